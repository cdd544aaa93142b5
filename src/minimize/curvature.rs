//! The second-order test for a Hessian H that is known only by its products. `certify::verdict` says what must hold.
//!
//! The test uses the *probe*: Lanczos from a random start, which bounds the lowest eigenvalue λ₁ from both sides. It
//! runs on H itself first. If that is undecided and the rows differ in size, it runs on S(H + τI)S, whose rows the
//! diagonal S equilibrates (Ruiz, 2001). That keeps the inertia, and lets a stiff variable hide no other's curvature.

use super::dense_model;
use super::function::Function;
use crate::Settings;
use crate::certify::SecondOrderTest;
use crate::context::{Context, Seed, mix};
use crate::error::Result;
use crate::hessian::{Hessian, Projected};
use crate::krylov::Probe;
use crate::operator::{Callback, LinearMap, MATRIX_PRODUCT, Shifted, Weighted, try_from_fn};

/// The Hessian products that the Lanczos probe gets on the unscaled Hessian, before the sizes of its rows are sampled.
const FIRST_TRY: usize = 60;
/// The Hessian's rows need no equilibration if (largest sampled size)/(least) is at most this. Sampling error alone
/// makes equal rows differ by a tenth of this factor.
const EVEN: f64 = 1e3;
/// The limit on rounds of Ruiz's equilibration in the second-order test. Each round at least halves the logarithm of
/// the ratio between the largest and the least row size.
const ROUNDS: usize = 5;
/// The rounds of Ruiz's equilibration for a diagonal preconditioner. They bring a ratio of 1e32 between row sizes below
/// 2.
const PRECONDITIONER_ROUNDS: usize = 7;

/// The outcome of one second-order test of the Hessian.
pub(super) enum Curvature {
    /// The Hessian is positive semidefinite within the tolerances of [`SecondOrderTest`].
    Passes,
    /// The Hessian appears to have too negative a curvature along this direction. A product has yet to confirm that.
    Fails(Vec<f64>),
    /// The test ran out of Hessian products or Lanczos steps before it could decide.
    Undecided,
}

/// A context for one test or sampling of the Hessian. Its seed mixes in the count of products so far, so that each test
/// draws its own random vectors.
fn context(function: &Function, seed: u64) -> Context {
    let settings = Settings { seed: mix(seed, function.at.products), memory_mib: 0, ..Settings::default() };
    Context::new(function.space.clone(), &settings, Seed::new(settings.seed))
}

/// The ratio of the largest of `sizes` to the least that is not zero.
fn size_ratio(context: &Context, sizes: &[f64]) -> f64 {
    context.space.norm_inf(sizes) / context.space.least_nonzero(sizes)
}

/// The diagonal D for which D^-½HD^-½ has rows of length near 1, or `None` if the Hessian's row sizes are already
/// within a factor EVEN². For a definite H, D is near H's diagonal. The lengths of H's own rows are not, since each
/// shows the units of the stiffest variable.
pub(super) fn equilibrating_diagonal(function: &mut Function, seed: u64) -> Result<Option<Vec<f64>>> {
    let context = &context(function, seed);
    let n = function.dim();
    let mut hessian = try_from_fn(n, |v, product| Ok(function.apply(v, product)?));
    let hessian = &Callback::new(&mut hessian, MATRIX_PRODUCT);
    let mut weights = vec![1.0; n];
    let mut is_sampled = vec![false; n];
    for round in 0..PRECONDITIONER_ROUNDS {
        let sizes = weighted_row_sizes(hessian, &weights, context)?;
        let is_uneven = size_ratio(context, &sizes) > EVEN * EVEN;
        if round == 0 && !is_uneven {
            return Ok(None);
        }
        equilibrate(&mut weights, &sizes);
        is_sampled.iter_mut().zip(&sizes).for_each(|(is_sampled, size)| *is_sampled |= size.is_normal());
    }
    // dᵢ = 1/sᵢ², for the weights sᵢ. A row of zeros gets the least dᵢ of the other rows.
    let sizes: Vec<f64> = (0..weights.len()).map(|i| if is_sampled[i] { weights[i].powi(-2) } else { 0.0 }).collect();
    let least = context.space.least_nonzero(&sizes);
    Ok(Some(sizes.iter().map(|size| size.max(least)).collect()))
}

/// The sampled sizes of the rows of SHS, where H is `inner` and S = diag(`weights`).
fn weighted_row_sizes(inner: &dyn LinearMap, weights: &[f64], context: &Context) -> Result<Vec<f64>> {
    Hessian::new(&Weighted { inner, weights }, context).row_sizes()
}

/// One round of Ruiz's equilibration on the `weights` sᵢ: sᵢ ← sᵢ/√(size of row i of SHS). A row of zeros keeps its sᵢ.
fn equilibrate(weights: &mut [f64], sizes: &[f64]) {
    for (weight, size) in weights.iter_mut().zip(sizes).filter(|(_, size)| size.is_normal()) {
        *weight /= size.sqrt();
    }
}

/// Applies the second-order test by the Lanczos probe to H − diag(m), along the `held` constraints. Here H is the
/// Hessian, and m holds the margins for its finite-difference errors.
pub(super) fn by_probe(function: &mut Function, held: &[usize], test: SecondOrderTest, seed: u64) -> Result<Curvature> {
    let context = &context(function, seed);
    let n = function.dim();
    // After n products the dense test is cheaper, and always decides. Where it is too large, products are not limited.
    let budget = if dense_model::is_affordable(function) { n } else { usize::MAX };
    let null_space = &*function.null_space(held)?;
    let mut weights = vec![1.0; n];
    null_space.fixed().iter().for_each(|&i| weights[i] = 0.0);
    let diagonal: Vec<f64> = (0..n).map(|i| -function.margin(i)).collect();
    let mut products = try_from_fn(n, |v, product| Ok(function.apply(v, product)?));
    // `lowered` is H − diag(m), where m holds the margins. So far the weights only mask the held variables.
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
    // Linear constraints mix the rows, and scaling the variables would change their null space.
    if size_ratio(context, &sizes) <= EVEN || null_space.has_rows() {
        // With rows of like size, the test H + τI + ρD ⪰ 0 becomes λ₁ ≥ −τ − ρ‖H‖. The same probe continues.
        let allowance = |norm: f64| test.allowance(norm) + test.relative_allowance() * norm;
        return run(op, &mut probe, budget, allowance);
    }

    // The rows differ in size, so equilibrate A = S(H + τI − diag(m))S, and test λ₁(A) ≥ −ρ‖A‖ with a new probe.
    lowered.shift = test.allowance(hessian.norm());
    for _ in 0..ROUNDS {
        equilibrate(&mut weights, &sizes);
        sizes = weighted_row_sizes(&lowered, &weights, context)?;
        if size_ratio(context, &sizes) <= 0.1 * EVEN {
            break;
        }
    }
    let scaled = Weighted { inner: &lowered, weights: &weights };
    let op = Projected { hessian: &Hessian::new(&scaled, context), null_space };
    let mut found = run(op, &mut Probe::default(), budget, |norm| test.relative_allowance() * norm)?;
    if let Curvature::Fails(direction) = &mut found {
        direction.iter_mut().zip(&weights).for_each(|(entry, weight)| *entry *= weight);
    }
    Ok(found)
}

/// Runs the Lanczos probe on the operator A until it proves λ₁ ≥ −`allowance`(‖A‖) (`Passes`), finds a Ritz value below
/// half of that level (`Fails`), or runs out of steps or of its `budget` of products (`Undecided`).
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
    // The first Ritz vector that fails has barely negative curvature, so a quarter more Lanczos steps improve it.
    let steps = probe.steps() / 4;
    probe.recurrence(op).advance(op, steps)?;
    Ok(Curvature::Fails(probe.ritz_vector(op, 0.0, usize::MAX)?.to_vec()))
}
