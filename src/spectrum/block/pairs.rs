//! The Ritz pairs of a method's vectors, each measured with a fresh product, and the errors that a bound must allow
//! for.

use faer::Mat;

use super::orthonormal::{Orthonormal, copy_of, images, random_vector};
use crate::certify::{Accuracy, CLOSEST_FLOOR, Deflated, MeasuredPair, RITZ_VALUE};
use crate::context::Buffer;
use crate::error::Result;
use crate::spectrum::Task;

/// No bound is given unless each row of VᵀMV − I sums to less than this in magnitude.
const ORTHONORMAL: f64 = 1e-3;
/// Energies and couplings are raised by this factor. It covers [`ORTHONORMAL`], and the rounding in computing them.
pub(super) const MARGIN: f64 = 1.01;
/// If a vector has more than this share of its mass on massless nodes, A is singular to rounding on those.
const MASSLESS_SHARE: f64 = 1e-2;
/// The largest such share for an eigenvalue beyond [`Mass::reach`](crate::hessian::Mass::reach). It is the relative
/// change that the added masses make to the value.
const MASSLESS_SHARE_BEYOND_REACH: f64 = 1e-8;
/// The most Rayleigh-Ritz projections of one set of vectors. Each gains some fifteen digits on their terms.
const PROJECTIONS: usize = 4;
/// A vector is taken to lie in the zero rows of A if its other entries are together below this share of it.
const OFF_ZERO_ROWS: f64 = 1e-10;

/// Ritz pairs in increasing order, of which the first k are wanted.
#[derive(Default)]
pub(crate) struct Pairs {
    pub all: Vec<MeasuredPair>,
    /// The number k of wanted pairs. Zero if there are no pairs yet.
    pub count: usize,
}

impl Pairs {
    /// The `kept` lowest Ritz pairs on the span of `vectors`, of which `count` are wanted. Random vectors make up for
    /// any that are missing.
    pub fn measure(
        task: Task,
        accuracy: &Accuracy,
        mut vectors: Vec<Buffer>,
        count: usize,
        kept: usize,
    ) -> Result<Self> {
        vectors.resize_with(vectors.len().max(count), || random_vector(task.op.hessian));
        let mut pairs = Self { all: ritz_pairs(task, accuracy, vectors, kept)?, count };
        for _ in 1..PROJECTIONS {
            if pairs.are_uncoupled(task) {
                break;
            }
            let vectors = std::mem::take(&mut pairs).into_vectors();
            pairs = Self { all: ritz_pairs(task, accuracy, vectors, kept)?, count };
        }
        Ok(pairs)
    }

    /// The matrix of the dot products of the vectors with these `indices` and a `part` of the same pairs.
    fn products(&self, task: Task, indices: &[usize], part: fn(&MeasuredPair) -> &[f64]) -> Mat<f64> {
        let (vectors, parts): (Vec<_>, Vec<_>) =
            indices.iter().map(|&j| (&self.all[j].vector, part(&self.all[j]))).unzip();
        task.op.space().inner_products(&vectors, &parts)
    }

    /// Whether the values are Ritz values up to rounding, and so upper bounds. A coupling c = vᵢᵀrⱼ moves them by at
    /// most min(|c|, c²/|θᵢ − θⱼ|). It is too large where the vectors came from others with far larger terms.
    fn are_uncoupled(&self, task: Task) -> bool {
        let indices = Vec::from_iter(0..self.all.len());
        let couplings = self.products(task, &indices, |pair| &pair.residual_vector);
        let is_rounding = |i: usize, j: usize| {
            let coupling = couplings[(i, j)].abs().min(couplings[(j, i)].abs());
            let change = coupling * (coupling / (self.all[j].value - self.all[i].value)).min(1.0);
            change <= CLOSEST_FLOOR * self.rounding(task, i).max(self.rounding(task, j))
        };
        (0..self.count).all(|j| (0..j).all(|i| is_rounding(i, j)))
    }

    fn into_vectors(self) -> Vec<Buffer> {
        self.all.into_iter().map(|pair| copy_of(&pair.vector)).collect()
    }

    /// The k wanted pairs.
    pub fn wanted(&self) -> &[MeasuredPair] {
        &self.all[..self.count]
    }

    /// Copies of all the vectors.
    pub fn vectors(&self) -> Vec<Buffer> {
        self.all.iter().map(|pair| copy_of(&pair.vector)).collect()
    }

    /// Whether the residual of every wanted pair meets `tol`.
    pub fn are_converged(&self) -> bool {
        self.wanted().iter().all(MeasuredPair::is_converged)
    }

    /// Whether these lower `bounds` close the gap of every wanted pair.
    pub fn are_closed_by(&self, bounds: &[f64]) -> bool {
        bounds.len() == self.count
            && self.wanted().iter().zip(bounds).all(|(pair, bound)| pair.value - bound <= pair.allowed_gap())
    }

    /// Fails if a wanted pair that has converged lies on the massless nodes, where A is then not positive definite.
    pub fn check_finite(&self, task: Task) -> Result<()> {
        let Some(mass) = task.op.hessian.mass.filter(|mass| mass.massless > 0) else { return Ok(()) };
        let is_infinite = |pair: &MeasuredPair| {
            let most = if pair.value.abs() <= mass.reach { MASSLESS_SHARE } else { MASSLESS_SHARE_BEYOND_REACH };
            pair.is_converged() && mass.massless_share(&pair.vector) > most
        };
        if self.wanted().iter().any(is_infinite) { Err(mass.indefinite_on_massless()) } else { Ok(()) }
    }

    /// Fails if sᵀAs < 0 for the part s of the lowest vector that lies on the massless nodes. An iteration runs off
    /// towards such a vector without converging.
    pub fn check_massless_curvature(&self, task: Task) -> Result<()> {
        let (hessian, lowest) = (task.op.hessian, &self.all[0]);
        let Some(mass) = hessian.mass.filter(|mass| lowest.value < -mass.reach) else { return Ok(()) };
        let part = mass.massless_part(&lowest.vector);
        let is_negative = task.op.space().dot(&part, &hessian.product(&part)?) < 0.0;
        if is_negative { Err(mass.indefinite_on_massless()) } else { Ok(()) }
    }

    /// The rounding error of pair j's value. Inexact products raise it to their own error.
    pub(super) fn rounding(&self, task: Task, j: usize) -> f64 {
        f64::EPSILON.max(task.op.hessian.noise()) * self.all[j].terms
    }

    /// For each pair, an upper bound on rᵀM⁻¹r for its residual r. It is not finite unless M has a proved floor.
    pub(super) fn residual_squares(&self, task: Task) -> Vec<f64> {
        let square = |pair: &MeasuredPair| match task.op.hessian.mass {
            Some(mass) => {
                let (r, sizes) = (&pair.residual_vector, &mass.sizes);
                let sum = |at: std::ops::Range<usize>| [at.map(|i| r[i] * (r[i] / sizes[i])).sum()];
                task.op.space().fold_chunks(r.len(), 2, [], |at, []| sum(at))[0] / mass.floor.get().share
            }
            None => pair.residual.size.powi(2),
        };
        self.all.iter().map(|pair| MARGIN * square(pair)).collect()
    }

    /// The pairs with these `indices` as exact Ritz pairs of a matrix below A, and how far below A it can lie. `None`
    /// if their vectors are not orthonormal.
    ///
    /// Rounding leaves the couplings cᵢⱼ = vᵢᵀrⱼ. For any weights u, 2|cᵢⱼyᵢyⱼ| ≤ |cᵢⱼ|(yᵢ²√(uᵢ/uⱼ) + yⱼ²√(uⱼ/uᵢ)),
    /// which lowers θᵢ and θⱼ. The weights are the allowed gaps, so both lose the same share of theirs.
    pub(super) fn deflated(&self, task: Task, indices: &[usize]) -> Option<(Vec<Deflated>, f64)> {
        let gram = self.products(task, indices, MeasuredPair::weighted);
        let couplings = self.products(task, indices, |pair| &pair.residual_vector);
        let coupling = |i: usize, j: usize| couplings[(i, j)].abs().max(couplings[(j, i)].abs());
        // No weight is below a coupling, lest a pair that is allowed no gap spoil the others.
        let weight = |i: usize| {
            (0..indices.len()).fold(self.all[indices[i]].allowed_gap(), |most, j| most.max(couplings[(j, i)].abs()))
        };
        let roots = Vec::from_iter((0..indices.len()).map(|i| weight(i).max(f64::MIN_POSITIVE).sqrt()));
        let (mut deflated, mut largest) = (Vec::new(), 0.0f64);
        for (i, &index) in indices.iter().enumerate() {
            let defect: f64 = (0..indices.len()).map(|j| (gram[(i, j)] - f64::from(i == j)).abs()).sum();
            if defect > ORTHONORMAL || defect.is_nan() {
                return None;
            }
            let charge = |j: usize| coupling(i, j) * roots[i] / roots[j];
            let charges = MARGIN * (0..indices.len()).map(charge).sum::<f64>();
            largest = largest.max(charges);
            let value = self.all[index].value - charges - RITZ_VALUE * self.rounding(task, index);
            deflated.push(Deflated { index, value });
        }
        Some((deflated, 2.0 * largest))
    }
}

/// The `kept` lowest Ritz pairs on the span of `vectors`, in increasing order.
fn ritz_pairs(task: Task, accuracy: &Accuracy, vectors: Vec<Buffer>, kept: usize) -> Result<Vec<MeasuredPair>> {
    let (hessian, space) = (task.op.hessian, task.op.space());
    let mut basis = Orthonormal::default();
    basis.extend(hessian, vectors)?;
    let ritz = basis.ritz_pairs(space, &images(hessian, &basis.vectors)?)?;
    let (mut vectors, _) = basis.into_parts();
    let kept = kept.min(vectors.len());
    space.rotate(&mut vectors, ritz.first_vectors(kept).as_ref());
    let measure = |(mut vector, value): (Buffer, &f64)| {
        if value.abs() <= OFF_ZERO_ROWS * hessian.norm() && hessian.rows()?.has_zero {
            confine_to_zero_rows(task, &mut vector)?;
        }
        MeasuredPair::new(hessian, accuracy, vector.to_vec())
    };
    let mut all = vectors.into_iter().zip(&ritz.values[..kept]).map(measure).collect::<Result<Vec<_>>>()?;
    all.sort_by(|first, second| first.value.total_cmp(&second.value));
    Ok(all)
}

/// Clears the other entries of a `vector` that lies in the zero rows of A, as that of an isolated node does. Its value
/// is then exactly zero. No gap could be small beside a value that is made of rounding errors alone.
fn confine_to_zero_rows(task: Task, vector: &mut [f64]) -> Result<()> {
    let (hessian, space) = (task.op.hessian, task.op.space());
    let (sizes, mut outside) = (task.cache.row_sizes(hessian)?, vec![0.0; vector.len()]);
    space.zip(&mut outside, vector, sizes, |entry, size| if size == 0.0 { 0.0 } else { entry });
    let masses = hessian.mass.map(|mass| &mass.sizes);
    let square = |i: usize| masses.map_or(1.0, |masses| masses[i]) * outside[i] * outside[i];
    if space.fold_chunks(vector.len(), 2, [], |at, []| [at.map(square).sum()])[0] <= OFF_ZERO_ROWS.powi(2) {
        space.axpy(vector, -1.0, &outside);
    }
    Ok(())
}
