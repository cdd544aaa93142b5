//! The test of a Hessian that shows only its products. `certify::verdict` says what must hold.
//!
//! The probe runs on H itself while that can tell. Where the rows differ in size, it runs on S(H + τI)S, whose rows the
//! diagonal S evens out (Ruiz, 2001). That keeps the inertia, and lets a stiff variable hide no other.

use std::cell::RefCell;

use super::function::Function;
use crate::certify::verdict::SecondOrderTest;
use crate::context::Context;
use crate::context::random::mix;
use crate::error::Result;
use crate::krylov::probe::Probe;
use crate::operator::projected::{Projected, Subspace};
use crate::operator::scaled::{ScaledOperator, Source};
use crate::operator::try_from_fn;
use crate::settings::Settings;

/// The products that the probe gets before the rows are sampled.
const FIRST_TRY: usize = 60;
/// Rows are even when their sampled sizes are within this factor. Sampling alone spreads like rows by a tenth of it.
const EVEN: f64 = 1e3;
/// Each round of scaling halves the logarithm of the rows' spread, at least.
const ROUNDS: usize = 5;

pub(super) enum Curvature {
    Passes,
    /// A direction that shows it to fail.
    Negative(Vec<f64>),
}

/// Each test has random vectors of its own.
fn context(function: &Function, seed: u64) -> Context {
    let settings = Settings { seed: mix(seed, function.at.products), memory_mib: 0, ..Settings::default() };
    Context::new(function.space.clone(), &settings)
}

/// The largest of the sizes over the least that is not zero.
fn spread(context: &Context, sizes: &[f64]) -> f64 {
    context.space.largest(sizes) / context.space.least_nonzero(sizes)
}

pub(super) fn has_uneven_rows(function: &mut Function, seed: u64) -> Result<bool> {
    let context = context(function, seed);
    let mut hessian = try_from_fn(function.dim(), |v, product| Ok(function.apply(v, product)?));
    let sizes = ScaledOperator::new(Source::Opaque(&mut hessian), &context).row_sizes()?;
    Ok(spread(&context, &sizes) > EVEN * EVEN)
}

/// S and τ.
struct Scaling {
    weights: Vec<f64>,
    shift: f64,
}

pub(super) fn by_probe(function: &mut Function, held: &[usize], test: SecondOrderTest, seed: u64) -> Result<Curvature> {
    let context = &context(function, seed);
    let space = &context.space;
    let n = function.dim();
    let subspace = &Subspace::fixing(space, held.to_vec());
    let mut weights = vec![1.0; n];
    subspace.project(&mut weights);
    let scaling = RefCell::new(Scaling { weights, shift: 0.0 });
    let mut scaled = vec![0.0; n];
    let mut hessian = try_from_fn(n, |v, product| {
        let Scaling { weights, shift } = &*scaling.borrow();
        space.zip(&mut scaled, v, weights, |entry, weight| entry * weight);
        function.apply(&scaled, product)?;
        product
            .iter_mut()
            .zip(&scaled)
            .zip(weights)
            .for_each(|((image, entry), weight)| *image = weight * (*image + shift * entry));
        Ok(())
    });

    let operator = &ScaledOperator::new(Source::Opaque(&mut hessian), context);
    let op = Projected { operator, subspace };
    if op.freedom() == 0 {
        return Ok(Curvature::Passes);
    }
    let mut probe = Probe::default();
    if let Some(found) = run(op, &mut probe, FIRST_TRY, |norm| test.allowance(norm))? {
        return Ok(found);
    }
    let mut sizes = operator.row_sizes()?;
    if spread(context, &sizes) <= EVEN {
        let allowance = |norm: f64| test.allowance(norm) + test.in_own_units() * norm;
        return Ok(run(op, &mut probe, usize::MAX, allowance)?.unwrap_or(Curvature::Passes));
    }

    scaling.borrow_mut().shift = test.allowance(operator.norm());
    for _ in 0..ROUNDS {
        let weights = &mut scaling.borrow().weights.clone();
        weights
            .iter_mut()
            .zip(&sizes)
            .filter(|(_, size)| size.is_normal())
            .for_each(|(weight, size)| *weight /= size.sqrt());
        std::mem::swap(&mut scaling.borrow_mut().weights, weights);
        sizes = operator.row_sizes()?;
        if spread(context, &sizes) <= 0.1 * EVEN {
            break;
        }
    }
    let operator = &ScaledOperator::new(Source::Opaque(&mut hessian), context);
    let op = Projected { operator, subspace };
    let mut found =
        run(op, &mut Probe::default(), usize::MAX, |norm| test.in_own_units() * norm)?.unwrap_or(Curvature::Passes);
    if let Curvature::Negative(direction) = &mut found {
        direction.iter_mut().zip(&scaling.borrow().weights).for_each(|(entry, weight)| *entry *= weight);
    }
    Ok(found)
}

/// Runs the probe until it proves λ₁ ≥ −`allowance`(‖A‖), or finds half of that. `None` at the end of the budget, or of its steps.
fn run(op: Projected, probe: &mut Probe, budget: usize, allowance: impl Fn(f64) -> f64) -> Result<Option<Curvature>> {
    let mut passes = None;
    probe.run(op, budget, |probe| {
        let norm = op.operator.norm();
        let lowest = probe.ritz_value();
        passes = SecondOrderTest::passes(-allowance(norm), norm, lowest, |level| probe.proves(op, level));
        passes.is_some()
    })?;
    if passes != Some(false) {
        return Ok(passes.map(|_| Curvature::Passes));
    }
    // The first direction that fails is barely negative.
    let steps = probe.steps() / 4;
    probe.recurrence(op).advance(op, steps)?;
    Ok(Some(Curvature::Negative(probe.vector(op, 0.0)?.to_vec())))
}
