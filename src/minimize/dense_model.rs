//! The model for few variables: a dense matrix B, on which steps are exact.
//!
//! B is carried from point to point by secant updates, and corrected by true products along the steps that it proposes, until
//! the step no longer changes. That takes far fewer than n products where the Hessian changes little.
//!
//! The last step's error e = ∇f(x + s) − ∇f(x) − Bs is half the third derivative along s. Where the next step goes the same way,
//! it is bent to cancel that error, and so follows a curved valley (Transtrum and Sethna, 2012).

use faer::Mat;

use super::curvature::Curvature;
use super::function::{Function, Hessian};
use super::model::{self, FaceStep, Model, Proposal};
use crate::certify::verdict::SecondOrderTest;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::linalg::vector::{self, axpy_piece};
use crate::sphere::secular;
use crate::sphere::subproblem::Region;

/// The model is dense from the start up to this dimension.
const PREFERRED_DIM: usize = 50;
/// Up to this dimension the dense model takes over where products alone prove wasteful, or leave the curvature test undecided.
const AFFORDABLE_DIM: usize = 300;
/// A step stands when a product along it changes it by less than this share, and shows this residual beside the gradient.
const STEP_CHANGE: f64 = 0.1;
const RESIDUAL: f64 = 0.5;
/// After this many corrections at one point, all n products cost less than more solves would.
const MOST_CORRECTIONS: usize = 12;
/// A run of more steps than this is on a hard problem, and gets whole Hessians.
const LONG_RUN: u64 = 50;
/// By differences, it gets corrections and bent steps after this many.
const SECANT_RUN: u64 = 150;
/// A direction is new if this share of it lies outside the known ones.
const NEW: f64 = 1e-8;
/// The update of rank one is taken while it is at most this many times as large as the error that it removes.
const RANK_ONE: f64 = 1e8;
/// A step is bent if its cosine with the last is at least this, by at most this share of its length.
const SAME_WAY: f64 = 0.9;
const BEND: f64 = 0.3;
/// B is graded if it has an eigenvalue below this share of the largest, of which the usual method leaves under six digits.
const GRADED: f64 = 1e-10;
/// A graded B is diagonalised by Jacobi's rotations up to this dimension. Above it they cost too much.
const ROTATED_DIM: usize = 100;
/// A graded B above that dimension has its eigenvalues below this share of the largest computed again, without the others. Their coupling of
/// ε‖B‖ to the others then moves them by ε²‖B‖ over this share.
const REFINED: f64 = 1e-6;
/// A step that moves no variable by more than this share of its size is taken to leave the Hessian as it is. Such steps
/// follow the rounding error in the gradient, where `gtol` is out of reach.
const NEGLIGIBLE_MOVE: f64 = 1e-11;
/// A step is also negligible below this share of x as a whole, in the units that B's diagonal sets. That covers an x with an
/// entry near zero, beside which no move is small.
const NEGLIGIBLE_SCALED_MOVE: f64 = 1e-9;

#[derive(Default)]
pub(super) struct Dense {
    /// B, by rows. Empty before the first product.
    rows: Vec<Vec<f64>>,
    /// Orthonormal directions along which B is the Hessian at the present point.
    known: Vec<Vec<f64>>,
    /// Whether every point gets its whole Hessian.
    is_thorough: bool,
    /// The last step and its error.
    error: Option<[Vec<f64>; 2]>,
    face: Face,
    /// Steps that were refused at the present point.
    refusals: usize,
}

/// The last face that was solved.
#[derive(Default)]
struct Face {
    free: Vec<usize>,
    /// Of B there. Empty once B has changed.
    basis: Eigenbasis,
    multiplier: f64,
}

/// Whether the run starts with the dense model.
pub(super) fn is_preferred(function: &Function) -> bool {
    !function.space.is_distributed() && function.dim() <= PREFERRED_DIM
}

/// Whether the whole Hessian may be formed and diagonalised.
pub(super) fn is_affordable(function: &Function) -> bool {
    !function.space.is_distributed() && function.dim() <= AFFORDABLE_DIM
}

fn others(held: &[usize], n: usize) -> Vec<usize> {
    (0..n).filter(|i| held.binary_search(i).is_err()).collect()
}

fn gather(x: &[f64], places: &[usize]) -> Vec<f64> {
    places.iter().map(|&i| x[i]).collect()
}

fn scatter(x: &[f64], places: &[usize], n: usize) -> Vec<f64> {
    let mut whole = vec![0.0; n];
    places.iter().zip(x).for_each(|(&i, entry)| whole[i] = *entry);
    whole
}

/// Restores the digits of the small eigenvalues of a graded B, which is given by `rows`.
///
/// If the columns of Q are their vectors, then QᵀBQ = VΛVᵀ gives the eigenpairs (Λ, QV), whose errors are relative to ‖Λ‖ and
/// no longer to ‖B‖. This Rayleigh-Ritz step is repeated on the smallest of those.
fn refine_small_eigenpairs(mut basis: Eigenbasis, rows: &[Vec<f64>]) -> Result<Eigenbasis> {
    let n = rows.len();
    let matrix = Mat::from_fn(n, n, |i, j| rows[i][j]);
    let mut small: Vec<usize> = (0..n).collect();
    loop {
        let largest = LOCAL.norm_inf(&gather(&basis.values, &small));
        small.retain(|&k| basis.values[k].abs() < REFINED * largest);
        if small.is_empty() {
            break;
        }
        let q = Mat::from_fn(n, small.len(), |i, k| basis.vectors[small[k]][i]);
        let projected = Eigenbasis::new((q.transpose() * (&matrix * &q)).as_ref())?;
        let vectors: Vec<Vec<f64>> = small.iter().map(|&k| basis.vectors[k].clone()).collect();
        for ((&k, value), weights) in small.iter().zip(projected.values).zip(&projected.vectors) {
            basis.values[k] = value;
            basis.vectors[k] = LOCAL.combine(n, weights, &vectors);
        }
    }
    let mut pairs: Vec<(f64, Vec<f64>)> = basis.values.drain(..).zip(basis.vectors.drain(..)).collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    (basis.values, basis.vectors) = pairs.into_iter().unzip();
    Ok(basis)
}

impl Dense {
    pub fn thorough() -> Self {
        Self { is_thorough: true, ..Self::default() }
    }

    /// Where a product costs as much as a step, the secant updates stand alone until a step is refused.
    fn is_secant(&self, function: &Function) -> bool {
        function.hessian == Hessian::ByDifferences && !self.is_thorough && function.at.iterations <= SECANT_RUN
    }

    /// Whether the step is negligible beside x, where variable i is weighted by √|Bᵢᵢ|.
    fn is_lost_in(&self, step: &[f64], x: &[f64]) -> bool {
        let size = |v: &[f64]| (0..v.len()).map(|i| self.rows[i][i].abs().sqrt() * v[i].abs()).fold(0.0, f64::max);
        size(step) < NEGLIGIBLE_SCALED_MOVE * size(x)
    }

    fn times(&self, v: &[f64]) -> Vec<f64> {
        LOCAL.dots(&self.rows, v)
    }

    /// Powell's symmetric Broyden update, the least symmetric change of B that adds the `error` e to Bu, for a unit vector u:
    /// B += euᵀ + ueᵀ − (eᵀu)uuᵀ.
    fn psb_update(&mut self, u: &[f64], error: &[f64]) {
        let half = vector::add_scaled(error, -0.5 * LOCAL.dot(error, u), u);
        for (i, row) in self.rows.iter_mut().enumerate() {
            row.iter_mut().enumerate().for_each(|(j, entry)| *entry += half[i] * u[j] + u[i] * half[j]);
        }
        self.face.basis = Eigenbasis::default();
    }

    /// The symmetric rank-one update B += eeᵀ/(eᵀu), which spoils no earlier product. Where eᵀu is too small for it,
    /// [`Self::psb_update`] stands in.
    fn sr1_update(&mut self, u: &[f64], error: &[f64]) {
        let along = LOCAL.dot(error, u);
        if RANK_ONE * along.abs() <= LOCAL.norm(error) {
            return self.psb_update(u, error);
        }
        let root = vector::scaled(along.abs().sqrt().recip(), error);
        self.rows.iter_mut().zip(&root).for_each(|(row, entry)| axpy_piece(row, along.signum() * entry, &root));
        self.face.basis = Eigenbasis::default();
    }

    /// Makes B exact along a direction, for one product, and tells whether that was new.
    fn correct(&mut self, function: &mut Function, direction: &[f64]) -> Result<bool> {
        let mut u = direction.to_vec();
        (0..2).for_each(|_| drop(LOCAL.orthogonalize(&mut u, &self.known)));
        if LOCAL.normalize(&mut u) <= NEW * LOCAL.norm(direction) {
            return Ok(false);
        }
        let image = function.product(&u)?;
        if self.rows.is_empty() {
            let curvature = LOCAL.dot(&u, &image).abs();
            self.rows = (0..u.len()).map(|i| scatter(&[curvature], &[i], u.len())).collect();
        }
        let mut error = vector::add_scaled(&image, -1.0, &self.times(&u));
        LOCAL.orthogonalize(&mut error, &self.known);
        self.sr1_update(&u, &error);
        self.known.push(u);
        Ok(true)
    }

    /// Makes B exact in these variables, for a product each. Then no entry has the rounding errors of a larger one.
    fn complete(&mut self, function: &mut Function, free: &[usize]) -> Result<()> {
        let n = function.dim();
        self.rows.resize(n, vec![0.0; n]);
        self.known = free.iter().map(|&i| scatter(&[1.0], &[i], n)).collect();
        for (done, &i) in free.iter().enumerate() {
            for (j, entry) in function.product(&self.known[done])?.into_iter().enumerate() {
                let entry =
                    if free[..done].binary_search(&j).is_ok() { entry.midpoint(self.rows[i][j]) } else { entry };
                self.rows[i][j] = entry;
                self.rows[j][i] = entry;
            }
        }
        self.face.basis = Eigenbasis::default();
        Ok(())
    }

    fn diagonalise(&self, free: &[usize]) -> Result<Eigenbasis> {
        let basis = Eigenbasis::new(Mat::from_fn(free.len(), free.len(), |i, j| self.rows[free[i]][free[j]]).as_ref())?;
        let is_graded = basis.values.iter().any(|value| value.abs() < GRADED * basis.norm());
        if !is_graded {
            return Ok(basis);
        }
        let rows: Vec<Vec<f64>> = free.iter().map(|&i| gather(&self.rows[i], free)).collect();
        if free.len() <= ROTATED_DIM {
            Ok(Eigenbasis::by_rotations(rows))
        } else {
            refine_small_eigenpairs(basis, &rows)
        }
    }

    /// Adds −(B + μI)⁻¹e to the step, at right angles to it.
    fn bend(&self, function: &Function, step: &mut [f64]) {
        let Face { free, basis, multiplier } = &self.face;
        let Some([last, error]) = self.error.as_ref().filter(|_| basis.values.len() > 1) else { return };
        let along = LOCAL.dot(step, last) / LOCAL.norm(last);
        if along.abs() < SAME_WAY * LOCAL.norm(step) {
            return;
        }
        let solve = |x: &[f64]| {
            let mut parts = basis.coordinates(x);
            let least = f64::EPSILON.sqrt() * multiplier;
            parts.iter_mut().zip(&basis.values).for_each(|(part, value)| *part /= (value + multiplier).max(least));
            basis.expand(&parts)
        };
        let own = gather(step, free);
        let [of_error, of_step] = [&gather(error, free), &own].map(|x| solve(x));
        let across = vector::add_scaled(&of_error, -LOCAL.dot(&own, &of_error) / LOCAL.dot(&own, &of_step), &of_step);
        let bend = vector::scaled(-(along / LOCAL.norm(last)).powi(2), &across);
        let bent = vector::add_scaled(step, 1.0, &scatter(&bend, free, step.len()));
        let fits = |&i: &usize| (function.lower[i]..=function.upper[i]).contains(&(function.at.x[i] + bent[i]));
        if LOCAL.norm(&bend) < BEND * LOCAL.norm(&own) && free.iter().all(fits) {
            step.copy_from_slice(&bent);
        }
    }
}

impl Model for Dense {
    fn step(&mut self, function: &mut Function, radius: f64) -> Result<Proposal> {
        let n = function.dim();
        let faces = 3 * n;
        let gradient = function.free_gradient();
        let free = others(&function.pressed(0.0), n);
        let is_thorough = self.is_thorough
            || match function.hessian {
                Hessian::Given => function.at.iterations > LONG_RUN,
                Hessian::QuasiNewton => true,
                Hessian::ByDifferences => false,
            };
        if self.known.is_empty() && is_thorough {
            self.complete(function, &free)?;
        } else if self.rows.is_empty() {
            self.correct(function, &gradient)?;
        }
        if self.rows.is_empty() {
            // A gradient of zero gives no direction to start B from.
            self.complete(function, &free)?;
        }
        let mut proposal = model::solve(self, function, radius, faces)?;
        for _ in 0..if self.is_secant(function) { self.refusals } else { n } {
            let mut residual = self.times(&proposal.step);
            if !self.correct(function, &proposal.step)? {
                break;
            }
            if self.known.len() == MOST_CORRECTIONS && free.len() > MOST_CORRECTIONS {
                self.complete(function, &free)?;
            }
            axpy_piece(&mut residual, -1.0, &self.times(&proposal.step));
            let before = std::mem::replace(&mut proposal, model::solve(self, function, radius, faces)?);
            let is_settled = LOCAL.distance(&before.step, &proposal.step) <= STEP_CHANGE * LOCAL.norm(&proposal.step);
            if is_settled && LOCAL.norm(&gather(&residual, &self.face.free)) <= RESIDUAL * LOCAL.norm(&gradient) {
                break;
            }
        }
        self.bend(function, &mut proposal.step);
        Ok(proposal)
    }

    fn product(&mut self, function: &mut Function, v: &[f64]) -> Result<Vec<f64>> {
        // A step off a saddle can be tried while there is no B.
        if self.rows.is_empty() { function.product(v) } else { Ok(self.times(v)) }
    }

    fn on_face(&mut self, _: &mut Function, held: &[usize], gradient: &[f64], radius: f64) -> Result<FaceStep> {
        let free = others(held, gradient.len());
        if free.is_empty() {
            let proposal = Proposal { step: vec![0.0; gradient.len()], decrease: 0.0 };
            return Ok(FaceStep { proposal, multiplier: 0.0 });
        }
        if free != self.face.free || self.face.basis.values.is_empty() {
            self.face = Face { basis: self.diagonalise(&free)?, free, multiplier: 0.0 };
        }
        let Face { free, basis, .. } = &self.face;
        let rounding = f64::EPSILON * basis.values[0].abs();
        let (step, root) = secular::in_eigenbasis(basis, &gather(gradient, free), Region::ball(radius), rounding);
        let proposal = Proposal { step: scatter(&step, free, gradient.len()), decrease: -root.estimate.value };
        self.face.multiplier = root.estimate.multiplier;
        Ok(FaceStep { proposal, multiplier: root.estimate.multiplier })
    }

    fn test(&mut self, function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Curvature> {
        let n = function.dim();
        let free = others(held, n);
        self.complete(function, &free)?;
        let row_size = |&i: &usize| LOCAL.norm_inf(&gather(&self.rows[i], &free)).max(function.margin(i));
        let norm = free.iter().map(row_size).fold(0.0, f64::max);
        if norm == 0.0 {
            return Ok(Curvature::Passes);
        }
        let allowance = test.allowance(norm);
        // The test is λ₁(S(H + τI − diag(m))S) ≥ −ρ, with the margins m and Sᵢᵢ⁻² = |Hᵢᵢ| + τ + mᵢ.
        let least_size = (f64::EPSILON.powi(4) * norm).max(f64::MIN_POSITIVE);
        let weight = |&i: &usize| (self.rows[i][i].abs() + allowance + function.margin(i) + least_size).sqrt().recip();
        let weights: Vec<f64> = free.iter().map(weight).collect();
        let entry = |i: usize, j: usize| {
            let shift = if i == j { allowance - function.margin(free[i]) } else { 0.0 };
            weights[i] * (self.rows[free[i]][free[j]] + shift) * weights[j]
        };
        let basis = Eigenbasis::new(Mat::from_fn(free.len(), free.len(), entry).as_ref())?;
        if basis.values[0] >= -test.in_own_units() {
            return Ok(Curvature::Passes);
        }
        let direction: Vec<f64> = basis.vectors[0].iter().zip(&weights).map(|(entry, weight)| entry * weight).collect();
        Ok(Curvature::Fails(scatter(&direction, &free, n)))
    }

    fn learn(&mut self, function: &Function, step: &[f64], change: &[f64], has_moved: bool) {
        if function.hessian == Hessian::QuasiNewton || self.rows.is_empty() {
            return self.forget();
        }
        let is_whole = self.is_thorough && !self.known.is_empty();
        let is_negligible = step.iter().zip(&function.at.x).all(|(step, x)| step.abs() <= NEGLIGIBLE_MOVE * x.abs());
        if is_whole && (is_negligible || self.is_lost_in(step, &function.at.x)) {
            self.error = None;
            return;
        }
        let error = vector::add_scaled(change, -1.0, &self.times(step));
        let mut u = step.to_vec();
        let length = LOCAL.normalize(&mut u);
        self.refusals = if has_moved { 0 } else { self.refusals + 1 };
        if has_moved {
            self.known.clear();
            if self.is_secant(function) {
                self.sr1_update(&u, &vector::scaled(length.recip(), &error));
            } else {
                // The secant gives the Hessian half-way along the step, so the change up to its end is twice as large.
                self.psb_update(&u, &vector::scaled(2.0 / length, &error));
            }
        }
        self.error = (!self.is_secant(function)).then(|| [step.to_vec(), error]);
        if !self.rows.iter().all(|row| LOCAL.all_finite(row)) {
            self.forget();
        }
    }

    fn forget(&mut self) {
        *self = Self { is_thorough: self.is_thorough, ..Self::default() };
    }

    fn is_dense(&self) -> bool {
        true
    }

    fn sharpen(&mut self) -> bool {
        !std::mem::replace(&mut self.is_thorough, true)
    }
}
