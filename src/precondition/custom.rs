//! The caller's preconditioner, and the tests that it must pass before a proof may rest on it.
//!
//! A P that is singular or useless keeps the proof from ending, and does no other harm. One that is not linear or not
//! symmetric shows that on random vectors. One that is indefinite could give a false proof only if it has a negative
//! eigenvalue for each of M's, as M⁻¹ has. If −τ is one of M's, Lanczos on M finds it in about c√(‖M‖/τ) steps, and Lanczos
//! on P finds −1/τ in c√(‖P‖τ). So step counts whose product is c²√(‖M‖‖P‖) leave no τ unseen.

use std::sync::Arc;

use super::Preconditioning;
use crate::context::Context;
use crate::context::memory::Allowance;
use crate::context::monitor::Monitor;
use crate::context::random::Seed;
use crate::error::{Error, Result, check_vector};
use crate::krylov::lanczos::Recurrence;
use crate::linalg::vector;
use crate::operator::projected::{Projected, Subspace};
use crate::operator::scaled::{ScaledOperator, Source};
use crate::operator::try_from_fn;

/// P may miss each of its laws by this share of the terms: room for single precision, or an ill-conditioned solve.
const LAW: f64 = 1e-6;
/// c, the steps in which Lanczos lifts an eigenvector out of a random start, for a gap as wide as the spectrum.
const LIFT: f64 = 4.0;
/// The steps on M and on P are kept within these, so that they never rule the cost.
const OPERATOR_STEPS: [f64; 2] = [8.0, 100.0];
const OWN_STEPS: [f64; 2] = [8.0, 500.0];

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
    pub(super) fn apply(&self, operator: &ScaledOperator, x: &[f64], y: &mut [f64]) -> Result<()> {
        let space = operator.space();
        if let Some(custom) = &operator.custom {
            custom.borrow_mut().apply(x, y).map_err(Error::from_failure)?;
        }
        if !space.all_finite(y) {
            check_vector("the preconditioner's product", y, y.len())?;
        }
        if space.dot(x, y) < -LAW * space.dot_magnitudes(x, y) {
            return Err(refusal("vᵀPv is negative for some v"));
        }
        space.scale(y, self.gain.unwrap_or(operator.scale().recip()));
        Ok(())
    }
}

impl Preconditioning {
    /// y ← D^½PD^½x. That is of one scale throughout if P is any good, and has P's inertia.
    fn apply_scaled(&mut self, operator: &ScaledOperator, roots: &[f64], x: &[f64]) -> Result<Vec<f64>> {
        let space = operator.space();
        let [mut scaled, mut image] = [(); 2].map(|()| vec![0.0; x.len()]);
        space.zip(&mut scaled, x, roots, |entry, root| entry * root);
        self.apply(operator, &scaled, &mut image)?;
        space.zip(&mut scaled, &image, roots, |entry, root| entry * root);
        Ok(scaled)
    }

    /// Refuses a P that three random vectors show to be zero, not linear or not symmetric. `sizes` are those of A's rows.
    pub fn check_laws(&mut self, operator: &ScaledOperator, sizes: &[f64]) -> Result<()> {
        if self.custom.is_lawful {
            return Ok(());
        }
        let space = operator.space();
        let roots: Vec<f64> = sizes.iter().map(|size| size.sqrt()).collect();
        let [u, v] = [(); 2].map(|()| operator.random_vector());
        let pu = self.apply_scaled(operator, &roots, &u)?;
        let pv = self.apply_scaled(operator, &roots, &v)?;
        let of_sum = self.apply_scaled(operator, &roots, &vector::sum(&u, -0.75, &v))?;
        let terms = space.norm(&pu) + space.norm(&pv);
        if terms == 0.0 {
            return Err(refusal("it maps random vectors to zero"));
        }
        if space.distance(&of_sum, &vector::sum(&pu, -0.75, &pv)) > LAW * terms {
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
    pub fn check_sign(&mut self, operator: &ScaledOperator, sizes: &[f64], level: f64) -> Result<Option<usize>> {
        if self.custom.operator_steps.is_some() {
            return Ok(self.custom.operator_steps);
        }
        let roots: Vec<f64> = sizes.iter().map(|size| (size + level.abs()).sqrt()).collect();
        self.calibrate(operator, &roots, level)?;
        // These products are not A's, so they have a context of their own.
        let monitor = Arc::new(Monitor::new(None, None));
        let context = Context::from_parts(operator.space().clone(), Seed::new(0), monitor, Allowance::new(0));
        let mut scaled = try_from_fn(roots.len(), |x, y| {
            y.copy_from_slice(&self.apply_scaled(operator, &roots, x)?);
            Ok(())
        });
        let inverse = ScaledOperator::new(Source::Opaque(&mut scaled), &context);
        let op = Projected { operator: &inverse, subspace: &Subspace::whole(&context.space) };
        let mut recurrence = Recurrence::default();
        recurrence.start(op, |start| *start = operator.random_vector());
        let operator_steps = loop {
            if operator.context.monitor.halted() {
                return Ok(None);
            }
            let goes_on = recurrence.advance(op, 1)?;
            let product = LIFT * LIFT * inverse.norm().sqrt();
            let operator_steps = product.sqrt().clamp(OPERATOR_STEPS[0], OPERATOR_STEPS[1]);
            if !goes_on || recurrence.steps() as f64 >= (product / operator_steps).clamp(OWN_STEPS[0], OWN_STEPS[1]) {
                break operator_steps as usize;
            }
        };
        if recurrence.tridiagonal().eigenvalue(0) < -LAW * inverse.norm() {
            return Err(refusal("it has a negative eigenvalue, as the inverse of an indefinite matrix has"));
        }
        self.custom.operator_steps = Some(operator_steps);
        Ok(Some(operator_steps))
    }

    /// Sets the gain at which one step along Pb, for a random b, is the best step.
    fn calibrate(&mut self, operator: &ScaledOperator, roots: &[f64], level: f64) -> Result<()> {
        let space = operator.space();
        let [mut right, mut direction] = [(); 2].map(|()| vec![0.0; roots.len()]);
        space.zip(&mut right, &operator.random_vector(), roots, |normal, root| normal * root);
        self.apply(operator, &right, &mut direction)?;
        let length = space.normalize(&mut direction);
        let curvature = space.dot(&direction, &operator.product(&direction)?) - level;
        let present = self.custom.gain.unwrap_or(operator.scale().recip());
        let gain = present / length * (space.dot(&right, &direction) / curvature).abs();
        self.custom.gain = Some(if gain.is_normal() { gain } else { present });
        self.version += 1;
        Ok(())
    }
}
