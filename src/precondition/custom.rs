//! The caller's preconditioner, and the tests that it must pass before a proof may rest on it.
//!
//! The proof is that M = A − ℓI is positive definite, by conjugate gradients with the preconditioner P. A P that is
//! singular or useless keeps the proof from ending, and does no other harm. One that is not linear or not symmetric
//! shows that on random vectors.
//!
//! An indefinite P could give a false proof only if it has a negative eigenvalue for each of M's, as M⁻¹ has. The *sign
//! test* rules that out. If −τ is an eigenvalue of M, Lanczos on M finds it in about c√(‖M‖/τ) steps, and Lanczos on P
//! finds −1/τ in c√(‖P‖τ). So step counts whose product is c²√(‖M‖‖P‖) leave no τ unseen. M and P are both scaled by
//! the rows' sizes D, which keeps their inertia and brings ‖M‖ near 1.

use super::{Preconditioning, Request};
use crate::certify::least_residual;
use crate::constraints::{Projection, QrNullSpace};
use crate::context::Fingerprint;
use crate::error::{Error, Result};
use crate::hessian::{Hessian, Projected};
use crate::krylov::Probe;
use crate::linalg::vector;
use crate::operator::{Callback, LinearMap, PRECONDITIONER_PRODUCT, Shifted, Weighted, try_from_fn};

/// The relative error by which the caller's preconditioner may fail the tests of linearity, symmetry and positivity. It
/// allows for single precision, or an ill-conditioned solve.
const DEFECT_TOLERANCE: f64 = 1e-6;
/// The constant c in the c√(‖M‖/τ) Lanczos steps that reveal an eigenvalue −τ of a matrix M from a random start.
const STEP_FACTOR: f64 = 6.0;
/// The sign test takes equally many Lanczos steps on M = A − ℓI and on the preconditioner P, up to this many. The steps
/// on M go beyond it only once those on P have reached [`MOST_STEPS_ON_P`].
const USUAL_STEPS_ON_M: f64 = 100.0;
/// The most Lanczos steps on the preconditioner P in the sign test. More could only find negative eigenvalues that lie
/// within [`DEFECT_TOLERANCE`].
const MOST_STEPS_ON_P: f64 = STEP_FACTOR * 1e3;
/// The sign test asks for at least this many Lanczos steps, both on the preconditioner P and on M = A − ℓI.
const LEAST_STEPS: f64 = 8.0;

/// The scaling of the caller's own preconditioner P, and the results of the tests on it so far.
#[derive(Default)]
pub(super) struct Vetting {
    /// Whether the caller's preconditioner has passed the tests of linearity and symmetry on random vectors.
    is_linear_and_symmetric: bool,
    /// The factor on the caller's preconditioner P that brings the eigenvalues of P(A − ℓI) near 1. `None` until it has
    /// been calibrated.
    gain: Option<f64>,
    /// The Lanczos steps on M = A − ℓI that must precede a proof of definiteness. `None` until the preconditioner has
    /// passed its own Lanczos test for negative eigenvalues.
    steps_on_m: Option<usize>,
}

/// The error that rejects the caller's preconditioner for this `reason`.
fn refusal(reason: impl std::fmt::Display) -> Error {
    Error::invalid("preconditioner", format!("{reason}; it must be linear, symmetric and positive definite"))
}

impl Vetting {
    /// Applies the caller's preconditioner in the caller's variables, y ← gain·Px. It is an error if xᵀPx is clearly
    /// negative.
    pub fn apply(&self, Request { hessian, custom, .. }: Request, x: &[f64], y: &mut [f64]) -> Result<()> {
        let space = hessian.space();
        custom.map_or(Ok(()), |custom| custom.apply_block(hessian.context, 1, x, y))?;
        if space.dot(x, y) < -DEFECT_TOLERANCE * space.dot_magnitudes(x, y) {
            return Err(refusal("vᵀPv is negative for some v"));
        }
        space.scale(y, self.gain.unwrap_or(hessian.scale().recip()));
        Ok(())
    }
}

impl Preconditioning {
    /// Returns D^½PD^½x for the preconditioner P, where `roots` is the diagonal of D^½, the square roots of the row
    /// sizes. The scaled matrix has P's inertia, and entries of one scale throughout if P is any good.
    fn apply_scaled(&mut self, request: Request, roots: &[f64], x: &[f64]) -> Result<Vec<f64>> {
        let space = request.hessian.space();
        let [mut scaled, mut image] = [(); 2].map(|()| vec![0.0; x.len()]);
        space.zip(&mut scaled, x, roots, |entry, root| entry * root);
        self.apply(request, &scaled, &mut image)?;
        space.zip(&mut scaled, &image, roots, |entry, root| entry * root);
        Ok(scaled)
    }

    /// Rejects the caller's preconditioner if three random vectors show it to be zero, not linear or not symmetric.
    /// `sizes` are the sizes of A's rows. Once passed, the test is not repeated.
    pub fn check_linear_and_symmetric(&mut self, request: Request, sizes: &[f64]) -> Result<()> {
        let hessian = request.hessian;
        if self.custom.is_linear_and_symmetric {
            return Ok(());
        }
        let space = hessian.space();
        let roots: Vec<f64> = sizes.iter().map(|size| size.sqrt()).collect();
        let [u, v] = [(); 2].map(|()| hessian.random_vector());
        let pu = self.apply_scaled(request, &roots, &u)?;
        // The preconditioner may have been built from an earlier answer, so later random vectors are made to depend on
        // it.
        hessian.context.seed_from(Fingerprint::default().with_numbers(&pu));
        let pv = self.apply_scaled(request, &roots, &v)?;
        // Linearity requires P(u − ¾v) = Pu − ¾Pv, and symmetry requires uᵀPv = vᵀPu.
        let of_sum = self.apply_scaled(request, &roots, &vector::add_scaled(&u, -0.75, &v))?;
        let terms = space.norm(&pu) + space.norm(&pv);
        if terms == 0.0 {
            return Err(refusal("it maps random vectors to zero"));
        }
        if space.distance(&of_sum, &vector::add_scaled(&pu, -0.75, &pv)) > DEFECT_TOLERANCE * terms {
            return Err(refusal("it is not linear, as an inner iteration or a random one is not"));
        }
        if (space.dot(&u, &pv) - space.dot(&v, &pu)).abs() > DEFECT_TOLERANCE * terms {
            return Err(refusal("uᵀPv differs from vᵀPu"));
        }
        self.custom.is_linear_and_symmetric = true;
        Ok(())
    }

    /// Scales the caller's preconditioner to suit M = A − `level`·I, and rejects it if Lanczos shows it indefinite.
    /// Returns the number of Lanczos steps on M that complete that test (see [`find_negative_curvature`]), or `None` if
    /// time ran out.
    pub fn check_sign(&mut self, request: Request, sizes: &[f64], level: f64) -> Result<Option<usize>> {
        let hessian = request.hessian;
        if self.custom.steps_on_m.is_some() {
            return Ok(self.custom.steps_on_m);
        }
        let roots: Vec<f64> = sizes.iter().map(|size| (size + level.abs()).sqrt()).collect();
        self.calibrate(request, &roots, level)?;
        let mut scaled = try_from_fn(sizes.len(), |x, y| {
            y.copy_from_slice(&self.apply_scaled(request, &roots, x)?);
            Ok(())
        });
        let steps_on_m = with_probe(hessian, &Callback::new(&mut scaled, PRECONDITIONER_PRODUCT), |op, probe| {
            let steps = loop {
                if hessian.context.monitor.halted() {
                    return Ok(None);
                }
                let has_advanced = probe.recurrence(op).advance(op, 1)?;
                // (steps on M)·(steps on P) must reach c²√(‖M‖‖P‖), where ‖M‖ ≈ 1. `steps` is the number on M.
                let product = STEP_FACTOR * STEP_FACTOR * op.hessian.norm().sqrt();
                let steps = product.sqrt().clamp(LEAST_STEPS, USUAL_STEPS_ON_M).max(product / MOST_STEPS_ON_P);
                if !has_advanced || probe.steps() as f64 >= (product / steps).max(LEAST_STEPS) {
                    break steps as usize;
                }
            };
            if probe.ritz_value() < -DEFECT_TOLERANCE * op.hessian.norm() {
                return Err(refusal("it has a negative eigenvalue, as the inverse of an indefinite matrix has"));
            }
            Ok(Some(steps))
        })?;
        self.custom.steps_on_m = steps_on_m;
        Ok(steps_on_m)
    }

    /// Scales the caller's preconditioner P so that, for a random b, the step Pb on Mz = b has the length that an exact
    /// line search gives. M is A − `level`·I.
    fn calibrate(&mut self, request: Request, roots: &[f64], level: f64) -> Result<()> {
        let hessian = request.hessian;
        let space = hessian.space();
        let [mut rhs, mut direction] = [(); 2].map(|()| vec![0.0; roots.len()]);
        space.zip(&mut rhs, &hessian.random_vector(), roots, |normal, root| normal * root);
        self.apply(request, &rhs, &mut direction)?;
        let length = space.normalize(&mut direction);
        let curvature = space.dot(&direction, &hessian.product(&direction)?) - level;
        let present = self.custom.gain.unwrap_or(hessian.scale().recip());
        // With the unit direction d along Pb, the exact step is (bᵀd/dᵀMd)·d, and its length must equal ‖Pb‖.
        let gain = present / length * (space.dot(&rhs, &direction) / curvature).abs();
        self.custom.gain = Some(if gain.is_normal() { gain } else { present });
        self.version += 1;
        Ok(())
    }
}

/// The result of a search for negative curvature of M = A − ℓI by Lanczos, without the preconditioner.
pub(crate) enum NegativeCurvature {
    /// Lanczos found no negative eigenvalue of M = A − ℓI, beyond rounding error.
    Nothing,
    /// A direction d of negative curvature: dᵀ(A − ℓI)d < 0.
    Direction(Vec<f64>),
    /// The search for negative curvature ran out of time or products before it could decide.
    Unknown,
}

/// Searches for negative curvature of M = A − `level`·I on the face, scaled by the row `sizes`, with the Lanczos
/// `steps` that [`Preconditioning::check_sign`] asked for. `budget` is the context's count of products at which to
/// stop.
pub(crate) fn find_negative_curvature(
    op: Projected,
    sizes: &[f64],
    level: f64,
    steps: usize,
    budget: usize,
) -> Result<NegativeCurvature> {
    let weights: Vec<f64> = sizes.iter().map(|size| (size + level.abs()).sqrt().recip()).collect();
    let shifted = Shifted { inner: op.hessian, shift: -level, diagonal: &[] };
    let projected = Projection { inner: &shifted, null_space: op.null_space };
    with_probe(op.hessian, &Weighted { inner: &projected, weights: &weights }, |scaled, probe| {
        // The row sizes may be estimates, so the scaled ‖M‖ is measured. On a mesh it is 2, and above that the steps
        // grow by the factor √(‖M‖/2).
        while (probe.steps() as f64) < steps as f64 * (0.5 * scaled.hessian.norm()).sqrt().max(1.0) {
            // Forming the Ritz vector takes as many products again as the steps so far, so the budget must cover those
            // too.
            if op.monitor().halted() || op.context().products() + probe.steps() + 2 >= budget {
                return Ok(NegativeCurvature::Unknown);
            }
            if !probe.recurrence(scaled).advance(scaled, 1)? {
                break;
            }
        }
        if probe.ritz_value() >= -least_residual(scaled.hessian.rounding(), 1.0) {
            return Ok(NegativeCurvature::Nothing);
        }
        // One product of the budget is kept for the caller, to multiply the returned direction by A.
        let left = budget.saturating_sub(op.context().products() + 1);
        let ritz_vector = probe.ritz_vector(scaled, 0.0, scaled.context().products().saturating_add(left))?;
        let mut direction: Vec<f64> = ritz_vector.iter().zip(&weights).map(|(entry, weight)| entry * weight).collect();
        op.null_space.project(&mut direction);
        Ok(NegativeCurvature::Direction(direction))
    })
}

/// Runs `work` with a new probe (Lanczos from a random start) of `other`, an operator that is not A. Its products are
/// counted apart from those with A.
fn with_probe<T>(
    hessian: &Hessian,
    other: &dyn LinearMap,
    work: impl FnOnce(Projected, &mut Probe) -> Result<T>,
) -> Result<T> {
    let context = hessian.context.auxiliary();
    let other = Hessian::new(other, &context);
    work(Projected { hessian: &other, null_space: &QrNullSpace::whole(&context.space) }, &mut Probe::default())
}
