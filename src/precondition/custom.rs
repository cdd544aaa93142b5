//! The caller's preconditioner, and the tests that it must pass before a proof may rest on it.
//!
//! A P that is singular or useless keeps the proof from ending, and does no other harm. One that is not linear or not
//! symmetric shows that on random vectors. One that is indefinite could give a false proof only if it has a negative
//! eigenvalue for each of M's, as M⁻¹ has. If −τ is one of M's, Lanczos on M finds it in about c√(‖M‖/τ) steps, and Lanczos
//! on P finds −1/τ in c√(‖P‖τ). So step counts whose product is c²√(‖M‖‖P‖) leave no τ unseen. Both are scaled by the
//! rows' sizes D, which keeps their inertia and brings ‖M‖ near 1.

use super::{Preconditioning, Request};
use crate::certify::rounding::least_residual;
use crate::constraints::null_space::Projection;
use crate::constraints::qr_null_space::QrNullSpace;
use crate::context::fingerprint::Fingerprint;
use crate::error::{Error, Result};
use crate::hessian::Hessian;
use crate::hessian::projected::Projected;
use crate::krylov::probe::Probe;
use crate::linalg::vector;
use crate::operator::adapters::{Shifted, Weighted};
use crate::operator::linear_map::{Callback, LinearMap, PRECONDITIONER_PRODUCT};
use crate::operator::try_from_fn;

/// P may miss each of its laws by this share of the terms: room for single precision, or an ill-conditioned solve.
const LAW: f64 = 1e-6;
/// c, the steps in which Lanczos lifts an eigenvector out of a random start, for a gap as wide as the spectrum.
const LIFT: f64 = 6.0;
/// The steps on M and on P are alike, but those on M pass this many only once those on P have reached their limit.
const OPERATOR_STEPS: f64 = 100.0;
/// No more steps on P are of use: the eigenvalues that they could find lie within [`LAW`].
const OWN_STEPS: f64 = LIFT * 1e3;
const LEAST_STEPS: f64 = 8.0;

/// What is known of the caller's P.
#[derive(Default)]
pub(crate) struct Vetting {
    is_lawful: bool,
    /// What brings the eigenvalues of PM near 1.
    gain: Option<f64>,
    /// The Lanczos steps on M that must precede a proof, once P has had its own.
    operator_steps: Option<usize>,
}

fn refusal(reason: impl std::fmt::Display) -> Error {
    Error::invalid("preconditioner", format!("{reason}; it must be linear, symmetric and positive definite"))
}

impl Vetting {
    /// y ← Px, in the caller's variables.
    pub(super) fn apply(&self, Request { hessian, custom, .. }: Request, x: &[f64], y: &mut [f64]) -> Result<()> {
        let space = hessian.space();
        custom.map_or(Ok(()), |custom| custom.apply_block(hessian.context, 1, x, y))?;
        if space.dot(x, y) < -LAW * space.dot_magnitudes(x, y) {
            return Err(refusal("vᵀPv is negative for some v"));
        }
        space.scale(y, self.gain.unwrap_or(hessian.scale().recip()));
        Ok(())
    }
}

impl Preconditioning {
    /// y ← D^½PD^½x. That is of one scale throughout if P is any good, and has P's inertia.
    fn apply_scaled(&mut self, request: Request, roots: &[f64], x: &[f64]) -> Result<Vec<f64>> {
        let space = request.hessian.space();
        let [mut scaled, mut image] = [(); 2].map(|()| vec![0.0; x.len()]);
        space.zip(&mut scaled, x, roots, |entry, root| entry * root);
        self.apply(request, &scaled, &mut image)?;
        space.zip(&mut scaled, &image, roots, |entry, root| entry * root);
        Ok(scaled)
    }

    /// Refuses a P that three random vectors show to be zero, not linear or not symmetric. `sizes` are those of A's rows.
    pub fn check_laws(&mut self, request: Request, sizes: &[f64]) -> Result<()> {
        let hessian = request.hessian;
        if self.custom.is_lawful {
            return Ok(());
        }
        let space = hessian.space();
        let roots: Vec<f64> = sizes.iter().map(|size| size.sqrt()).collect();
        let [u, v] = [(); 2].map(|()| hessian.random_vector());
        let pu = self.apply_scaled(request, &roots, &u)?;
        // P may have been built from an earlier answer too.
        hessian.context.seed_from(Fingerprint::default().with_numbers(&pu));
        let pv = self.apply_scaled(request, &roots, &v)?;
        let of_sum = self.apply_scaled(request, &roots, &vector::add_scaled(&u, -0.75, &v))?;
        let terms = space.norm(&pu) + space.norm(&pv);
        if terms == 0.0 {
            return Err(refusal("it maps random vectors to zero"));
        }
        if space.distance(&of_sum, &vector::add_scaled(&pu, -0.75, &pv)) > LAW * terms {
            return Err(refusal("it is not linear, as an inner iteration or a random one is not"));
        }
        if (space.dot(&u, &pv) - space.dot(&v, &pu)).abs() > LAW * terms {
            return Err(refusal("uᵀPv differs from vᵀPu"));
        }
        self.custom.is_lawful = true;
        Ok(())
    }

    /// Scales P to suit M = A − `level`·I, and refuses it if Lanczos shows it indefinite. Returns the Lanczos steps on M that
    /// complete that test, or `None` if there was no time.
    pub fn check_sign(&mut self, request: Request, sizes: &[f64], level: f64) -> Result<Option<usize>> {
        let hessian = request.hessian;
        if self.custom.operator_steps.is_some() {
            return Ok(self.custom.operator_steps);
        }
        let roots: Vec<f64> = sizes.iter().map(|size| (size + level.abs()).sqrt()).collect();
        self.calibrate(request, &roots, level)?;
        let mut scaled = try_from_fn(sizes.len(), |x, y| {
            y.copy_from_slice(&self.apply_scaled(request, &roots, x)?);
            Ok(())
        });
        let operator_steps = with_probe(hessian, &Callback::new(&mut scaled, PRECONDITIONER_PRODUCT), |op, probe| {
            let steps = loop {
                if hessian.context.monitor.halted() {
                    return Ok(None);
                }
                let goes_on = probe.recurrence(op).advance(op, 1)?;
                let product = LIFT * LIFT * op.hessian.norm().sqrt();
                let steps = product.sqrt().clamp(LEAST_STEPS, OPERATOR_STEPS).max(product / OWN_STEPS);
                if !goes_on || probe.steps() as f64 >= (product / steps).max(LEAST_STEPS) {
                    break steps as usize;
                }
            };
            if probe.ritz_value() < -LAW * op.hessian.norm() {
                return Err(refusal("it has a negative eigenvalue, as the inverse of an indefinite matrix has"));
            }
            Ok(Some(steps))
        })?;
        self.custom.operator_steps = operator_steps;
        Ok(operator_steps)
    }

    /// Sets the gain at which one step along Pb, for a random b, is the best step.
    fn calibrate(&mut self, request: Request, roots: &[f64], level: f64) -> Result<()> {
        let hessian = request.hessian;
        let space = hessian.space();
        let [mut right, mut direction] = [(); 2].map(|()| vec![0.0; roots.len()]);
        space.zip(&mut right, &hessian.random_vector(), roots, |normal, root| normal * root);
        self.apply(request, &right, &mut direction)?;
        let length = space.normalize(&mut direction);
        let curvature = space.dot(&direction, &hessian.product(&direction)?) - level;
        let present = self.custom.gain.unwrap_or(hessian.scale().recip());
        let gain = present / length * (space.dot(&right, &direction) / curvature).abs();
        self.custom.gain = Some(if gain.is_normal() { gain } else { present });
        self.version += 1;
        Ok(())
    }
}

/// What Lanczos on M finds, with no help from P.
pub(crate) enum Hidden {
    Nothing,
    /// A direction along which M is negative.
    Direction(Vec<f64>),
    /// Out of time or products.
    Unknown,
}

/// Takes the `steps` on M = A − `level`·I that [`Preconditioning::check_sign`] asked for, within `budget` products.
pub(crate) fn look_below(op: Projected, sizes: &[f64], level: f64, steps: usize, budget: usize) -> Result<Hidden> {
    let weights: Vec<f64> = sizes.iter().map(|size| (size + level.abs()).sqrt().recip()).collect();
    let shifted = Shifted { inner: op.hessian, shift: -level, diagonal: &[] };
    let projected = Projection { inner: &shifted, null_space: op.null_space };
    with_probe(op.hessian, &Weighted { inner: &projected, weights: &weights }, |scaled, probe| {
        // The rows' sizes may be estimates, so ‖M‖ is measured. On a mesh it is 2.
        while (probe.steps() as f64) < steps as f64 * (0.5 * scaled.hessian.norm()).sqrt().max(1.0) {
            // Forming a direction takes as many products again.
            if op.monitor().halted() || op.context().products() + probe.steps() + 2 >= budget {
                return Ok(Hidden::Unknown);
            }
            if !probe.recurrence(scaled).advance(scaled, 1)? {
                break;
            }
        }
        if probe.ritz_value() >= -least_residual(scaled.hessian.rounding(), 1.0) {
            return Ok(Hidden::Nothing);
        }
        // One product is kept for taking the direction in.
        let left = budget.saturating_sub(op.context().products() + 1);
        let ritz_vector = probe.vector_within(scaled, 0.0, scaled.context().products().saturating_add(left))?;
        let mut direction: Vec<f64> = ritz_vector.iter().zip(&weights).map(|(entry, weight)| entry * weight).collect();
        op.null_space.project(&mut direction);
        Ok(Hidden::Direction(direction))
    })
}

/// Runs `work` with a probe of `other`, an operator that is not A. Its products are counted apart from those with A.
fn with_probe<T>(
    hessian: &Hessian,
    other: &dyn LinearMap,
    work: impl FnOnce(Projected, &mut Probe) -> Result<T>,
) -> Result<T> {
    let context = hessian.context.auxiliary();
    let other = Hessian::new(other, &context);
    work(Projected { hessian: &other, null_space: &QrNullSpace::whole(&context.space) }, &mut Probe::default())
}
