//! The smallest eigenpair, with a proved floor under it.

use crate::certify::accuracy::{Accuracy, EigenAim, Length};
use crate::certify::objective::{Objective, Sizes};
use crate::certify::verdict::judge;
use crate::context::Context;
use crate::context::memory::{LEAST_VECTORS, vector_bytes};
use crate::context::random::Seed;
use crate::context::space::Space;
use crate::error::{Error, Result};
use crate::linalg::vector;
use crate::operator::inspect::Symmetry;
use crate::operator::projected::{Projected, Subspace};
use crate::operator::scaled::{Custom, ScaledOperator, Source};
use crate::operator::{Operator, check_operator};
use crate::settings::{Method, Preconditioner, Settings};
use crate::solution::{Proof, Status, Stop};
use crate::sphere::auto::Choice;
use crate::sphere::solver::SphereSolver;
use crate::sphere::{SolverSetup, is_eigensolver};

/// The outcome of [`eig`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Eigenpair {
    /// `Optimal` if the residual is within `tol` and the lower bound within `gap`, both relative to the eigenvalue's
    /// size and floored at the rounding in its own terms. Otherwise `Feasible`: the eigenvalue is then only an upper bound.
    pub status: Status,
    /// Why the status is not `Optimal`.
    pub stop: Option<Stop>,
    /// The Rayleigh quotient of `vector`.
    pub eigenvalue: f64,
    /// The eigenvector, of length 1.
    pub vector: Vec<f64>,
    /// ‖Av − λv‖.
    pub residual: f64,
    /// No eigenvalue lies below this.
    pub lower_bound: Option<f64>,
    /// What the lower bound rests on.
    pub proof: Option<Proof>,
    /// The method that ran.
    pub method: Method,
    /// The preconditioner that it ran with, if any.
    pub preconditioner: Option<Preconditioner>,
    /// Every vector that A was applied to, in any pass.
    pub products: u64,
    /// Seconds in all.
    pub solve_seconds: f64,
}

/// The smallest eigenpair of a symmetric operator, by [`Method::Lanczos`], `Davidson`, `Dense`, `Factor` or `Auto`.
///
/// ```
/// let path = ballqp::Matrix::from_dense(2, vec![2.0, -1.0, -1.0, 2.0])?;
/// let lowest = ballqp::eig(&path, &Default::default())?;
/// assert!((lowest.eigenvalue - 1.0).abs() < 1e-14 && lowest.lower_bound <= Some(lowest.eigenvalue));
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the operator is not finite and symmetric or fails, or the settings cannot be used.
pub fn eig(mut operator: impl Operator, settings: &Settings) -> Result<Eigenpair> {
    lowest(&mut operator, None, settings, Seed::new(settings.seed))
}

/// As [`eig`], with the caller's own preconditioner, as in [`Problem::preconditioner`](crate::Problem::preconditioner).
///
/// ```
/// let squares = ballqp::from_fn(1000, |x, y| (0..1000).for_each(|i| y[i] = (i * i + 3) as f64 * x[i]));
/// let inverse = ballqp::from_fn(1000, |x, y| (0..1000).for_each(|i| y[i] = x[i] / (i * i + 1) as f64));
/// let lowest = ballqp::eig_preconditioned(squares, inverse, &Default::default())?;
/// assert!((lowest.eigenvalue - 3.0).abs() < 1e-12 && lowest.products < 300);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// As [`eig`], or if the preconditioner fails, or is seen not to be linear, symmetric and positive definite.
pub fn eig_preconditioned(
    mut operator: impl Operator,
    mut preconditioner: impl Operator,
    settings: &Settings,
) -> Result<Eigenpair> {
    lowest(&mut operator, Some(&mut preconditioner), settings, Seed::new(settings.seed))
}

/// The smallest eigenpair, with random starts from `seed`.
pub(crate) fn lowest(
    operator: &mut dyn Operator,
    custom: Custom,
    settings: &Settings,
    seed: Seed,
) -> Result<Eigenpair> {
    let check = || {
        settings.validate()?;
        if !is_eigensolver(settings.method) {
            let reason = format!("{} solves spheres; use auto, lanczos, davidson, dense or factor", settings.method);
            return Err(Error::invalid("method", reason));
        }
        check_operator(operator, custom.as_ref().map(|custom| custom.dim()), settings.ranks.is_some())
    };
    let space = Space::across(settings.ranks.as_ref(), operator.dim(), check(), (settings.common(), custom.is_some()))?;
    let context = Context::seeded(space.clone(), settings, seed);
    let outcome = Source::with(operator, custom, move |source, custom| {
        let (source, numbering) = source.renumbered(&custom);
        let mut operator = ScaledOperator::new(source, &context);
        context.space.check_available("the solve", vector_bytes(LEAST_VECTORS, operator.dim()))?;
        operator.set_custom(custom);
        operator.assume_floor(settings.floor, false);
        operator.inspect(Symmetry::Test)?;
        let unit = vector::power_of_two(operator.norm());
        operator.rescale(1.0 / unit);
        let setup = SolverSetup::new(&operator, Choice::in_settings(settings), None)?;
        let whole = Subspace::whole(&context.space);
        let op = Projected { operator: &operator, subspace: &whole };
        let mut solver = SphereSolver::new(op, &setup, f64::NEG_INFINITY);
        let accuracy = Accuracy {
            abs_gap: 0.5 * settings.abs_gap / unit,
            ..Accuracy::centred(settings.tol, settings.gap, 0.0, Length::Stated(1.0))
        };

        let mut found = Found::new(op, &mut solver, &accuracy)?;
        if !found.is_sharp && !context.monitor.halted() && solver.hand_over()? {
            let sharper = Found::new(op, &mut solver, &accuracy)?;
            // A limit may have cut the second method short.
            if sharper.is_optimal || sharper.value <= found.value || !context.monitor.has_met_limit() {
                found = sharper;
            }
        }
        let Found { mut vector, value, residual, floor, is_optimal, .. } = found;
        operator.check_assumption(value)?;
        numbering.inspect(|numbering| numbering.restore(&mut vector, &mut Vec::new()));
        Ok(Eigenpair {
            status: if is_optimal { Status::Optimal } else { Status::Feasible },
            stop: (!is_optimal).then(|| context.monitor.reason()),
            eigenvalue: unit * value,
            vector,
            residual: unit * residual,
            lower_bound: floor.is_finite().then_some(unit * floor),
            proof: floor.is_finite().then(|| context.monitor.proof()),
            method: setup.policy.method(),
            preconditioner: setup.policy.reported_preconditioner(),
            products: context.monitor.products.get(),
            solve_seconds: context.seconds(),
        })
    });
    space.finish(outcome)
}

/// An eigenpair of the scaled operator, judged as the minimiser of ½vᵀAv on the unit sphere.
struct Found {
    vector: Vec<f64>,
    value: f64,
    residual: f64,
    floor: f64,
    is_optimal: bool,
    /// Whether a method with smaller rounding errors could not do better.
    is_sharp: bool,
}

impl Found {
    fn new(op: Projected, solver: &mut SphereSolver, accuracy: &Accuracy) -> Result<Self> {
        let space = op.space();
        let aim = |value: f64| EigenAim {
            residual: 0.5 * accuracy.tol * value.abs(),
            slack: accuracy.allowed_gap(0.5 * value),
        };
        let mut vector = Vec::new();
        match solver.lowest(aim)? {
            Some(lowest) => vector = lowest.vector,
            None => op.draw(&mut vector),
        }
        space.normalize(&mut vector);
        let objective = Objective { operator: op.operator, linear: &vec![0.0; vector.len()], accuracy };
        let point = objective.at(vector)?;
        let value = 2.0 * point.value;
        let residual = space.norm(&vector::sum(&point.gradient, -value, &point.x));
        let floor = solver.floor().min(value) - 2.0 * objective.noise_in_bound(1.0);

        let sizes = Sizes {
            value: point.value,
            terms: point.terms,
            own_length: 1.0,
            length: 1.0,
            reach: 1.0,
            may_sample: true,
        };
        let gap = objective.final_gap(0.5 * (value - floor), sizes)?;
        let is_optimal = judge(accuracy, objective.residual(residual, value.abs(), sizes)?, gap).is_optimal;
        let is_sharp = objective.is_rounding_negligible(point.value, 1.0, value.abs())
            || (is_optimal && objective.is_sharp(gap.size, sizes)?);
        if !is_sharp {
            op.monitor().note_rounding();
        }
        Ok(Self { vector: point.x, value, residual, floor, is_optimal, is_sharp })
    }
}
