//! The test of a Hessian that shows only its products. `certify::verdict` says what must hold.
//!
//! The probe runs on H itself while that can tell. Where the rows differ in size, it runs on S(H + τI)S, whose rows the
//! diagonal S evens out (Ruiz, 2001). That keeps the inertia, and lets a stiff variable hide no other.

use super::function::Function;
use crate::certify::verdict::SecondOrderTest;
use crate::constraints::null_space::NullSpace;
use crate::constraints::qr_null_space::QrNullSpace;
use crate::context::Context;
use crate::context::random::mix;
use crate::error::Result;
use crate::hessian::Hessian;
use crate::hessian::projected::Projected;
use crate::krylov::probe::Probe;
use crate::operator::adapters::{Shifted, Weighted};
use crate::operator::linear_map::{Callback, LinearMap, MATRIX_PRODUCT};
use crate::operator::try_from_fn;
use crate::settings::Settings;

/// The products that the probe gets before the rows are sampled.
const FIRST_TRY: usize = 60;
/// Rows are even when their sampled sizes are within this factor. Sampling alone spreads like rows by a tenth of it.
const EVEN: f64 = 1e3;
/// Each round of scaling halves the logarithm of the rows' spread, at least.
const ROUNDS: usize = 5;
/// A preconditioner gets this many rounds, which bring a spread of 1e32 below 2.
const PRECONDITIONER_ROUNDS: usize = 7;

/// The outcome of one test of the Hessian.
pub(super) enum Curvature {
    /// The inequality of [`SecondOrderTest`] is proved.
    Passes,
    /// This direction appears to break it. A product along it has yet to confirm that.
    Fails(Vec<f64>),
    /// The test ran out of products or steps.
    Undecided,
}

/// Each test has random vectors of its own.
fn context(function: &Function, seed: u64) -> Context {
    let settings = Settings { seed: mix(seed, function.at.products), memory_mib: 0, ..Settings::default() };
    Context::new(function.space.clone(), &settings)
}

/// The largest of the sizes over the least that is not zero.
fn spread(context: &Context, sizes: &[f64]) -> f64 {
    context.space.norm_inf(sizes) / context.space.least_nonzero(sizes)
}

/// The sizes dᵢ for which D^-½HD^-½ has rows of length near 1, or `None` if the rows of H are even enough as they are. For a
/// definite H they are near its diagonal. The lengths of its own rows are not: each shows the units of the stiffest variable.
pub(super) fn equilibrating_diagonal(function: &mut Function, seed: u64) -> Result<Option<Vec<f64>>> {
    let context = &context(function, seed);
    let n = function.dim();
    let mut hessian = try_from_fn(n, |v, product| Ok(function.apply(v, product)?));
    let hessian = &Callback::new(&mut hessian, MATRIX_PRODUCT);
    let mut weights = vec![1.0; n];
    let mut is_sampled = vec![false; n];
    for round in 0..PRECONDITIONER_ROUNDS {
        let sizes = weighted_row_sizes(hessian, &weights, context)?;
        let is_uneven = spread(context, &sizes) > EVEN * EVEN;
        if round == 0 && !is_uneven {
            return Ok(None);
        }
        even_out(&mut weights, &sizes);
        is_sampled.iter_mut().zip(&sizes).for_each(|(is_sampled, size)| *is_sampled |= size.is_normal());
    }
    // A row of zeros gets the least size of the others.
    let sizes: Vec<f64> = (0..weights.len()).map(|i| if is_sampled[i] { weights[i].powi(-2) } else { 0.0 }).collect();
    let least = context.space.least_nonzero(&sizes);
    Ok(Some(sizes.iter().map(|size| size.max(least)).collect()))
}

/// The sampled sizes of the rows of SHS, where S = diag(`weights`).
fn weighted_row_sizes(inner: &dyn LinearMap, weights: &[f64], context: &Context) -> Result<Vec<f64>> {
    Hessian::new(&Weighted { inner, weights }, context).row_sizes()
}

/// One round of Ruiz's scaling: sᵢ ← sᵢ/√(size of row i of SHS). A row of zeros keeps its weight.
fn even_out(weights: &mut [f64], sizes: &[f64]) {
    weights
        .iter_mut()
        .zip(sizes)
        .filter(|(_, size)| size.is_normal())
        .for_each(|(weight, size)| *weight /= size.sqrt());
}

/// Tests the Hessian, less the margins for its errors, without the `held` variables. The probe stops after `budget` products.
pub(super) fn by_probe(
    function: &mut Function,
    held: &[usize],
    test: SecondOrderTest,
    seed: u64,
    budget: usize,
) -> Result<Curvature> {
    let context = &context(function, seed);
    let space = &context.space;
    let n = function.dim();
    let null_space = &QrNullSpace::of_bounds(space, held.to_vec());
    let mut weights = vec![1.0; n];
    null_space.project(&mut weights);
    let diagonal: Vec<f64> = (0..n).map(|i| -function.margin(i)).collect();
    let mut products = try_from_fn(n, |v, product| Ok(function.apply(v, product)?));
    // H − diag(m), where m holds the margins. The first weights only mask the held variables.
    let mut lowered = Shifted { inner: &Callback::new(&mut products, MATRIX_PRODUCT), shift: 0.0, diagonal: &diagonal };
    let masked = Weighted { inner: &lowered, weights: &weights };
    let hessian = &Hessian::new(&masked, context);
    let op = Projected { hessian, null_space };
    if op.nullity() == 0 {
        return Ok(Curvature::Passes);
    }
    hessian.seed_from_product()?;
    let mut probe = Probe::default();
    let first_try = run(op, &mut probe, FIRST_TRY.min(budget), |norm| test.allowance(norm))?;
    if !matches!(first_try, Curvature::Undecided) {
        return Ok(first_try);
    }
    let mut sizes = hessian.row_sizes()?;
    if spread(context, &sizes) <= EVEN {
        let allowance = |norm: f64| test.allowance(norm) + test.in_own_units() * norm;
        return run(op, &mut probe, budget, allowance);
    }

    // S(H + τI − diag(m))S
    lowered.shift = test.allowance(hessian.norm());
    for _ in 0..ROUNDS {
        even_out(&mut weights, &sizes);
        sizes = weighted_row_sizes(&lowered, &weights, context)?;
        if spread(context, &sizes) <= 0.1 * EVEN {
            break;
        }
    }
    let scaled = Weighted { inner: &lowered, weights: &weights };
    let op = Projected { hessian: &Hessian::new(&scaled, context), null_space };
    let mut found = run(op, &mut Probe::default(), budget, |norm| test.in_own_units() * norm)?;
    if let Curvature::Fails(direction) = &mut found {
        direction.iter_mut().zip(&weights).for_each(|(entry, weight)| *entry *= weight);
    }
    Ok(found)
}

/// Runs the probe until it proves λ₁ ≥ −`allowance`(‖A‖), finds a Ritz value below half of that, or runs out of products or steps.
fn run(op: Projected, probe: &mut Probe, budget: usize, allowance: impl Fn(f64) -> f64) -> Result<Curvature> {
    let mut passes = None;
    probe.run(op, budget, |probe| {
        let norm = op.hessian.norm();
        let lowest = probe.ritz_value();
        passes = SecondOrderTest::passes(-allowance(norm), norm, lowest, |level| probe.proves(op, level));
        passes.is_some()
    })?;
    match passes {
        Some(true) => return Ok(Curvature::Passes),
        None => return Ok(Curvature::Undecided),
        Some(false) => {}
    }
    // The first Ritz vector that fails is barely negative, so a few more steps improve it.
    let steps = probe.steps() / 4;
    probe.recurrence(op).advance(op, steps)?;
    Ok(Curvature::Fails(probe.vector(op, 0.0)?.to_vec()))
}
