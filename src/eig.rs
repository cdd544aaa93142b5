//! The smallest eigenpair, with a proved floor under it.

use crate::certify::accuracy::{Accuracy, EigenCriterion, Length};
use crate::certify::objective::{Objective, Sizes};
use crate::certify::verdict::judge;
use crate::constraints::qr_null_space::QrNullSpace;
use crate::context::memory::{LEAST_VECTORS, vector_bytes};
use crate::context::random::Seed;
use crate::error::{Error, Result};
use crate::hessian::inspect::Symmetry;
use crate::hessian::projected::Projected;
use crate::linalg::vector;
use crate::operator::Operator;
use crate::settings::{Method, Preconditioner, Settings};
use crate::setup::{Operands, Purpose};
use crate::solution::{MethodRun, Proof, Status, Stop};
use crate::sphere::is_eigensolver;
use crate::sphere::solver::SphereSolver;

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
    /// Every method that ran, with its products, as in [`Solution::methods`](crate::Solution::methods).
    pub methods: Vec<MethodRun>,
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
    lowest(Operands::new(&mut operator, None), settings, Seed::new(settings.seed))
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
    lowest(Operands::new(&mut operator, Some(&mut preconditioner)), settings, Seed::new(settings.seed))
}

/// The smallest eigenpair, with random starts from `seed`.
pub(crate) fn lowest(operands: Operands, settings: &Settings, seed: Seed) -> Result<Eigenpair> {
    let check = || {
        let reason = || format!("{} solves spheres; use auto, lanczos, davidson, dense or factor", settings.method);
        if is_eigensolver(settings.method) { Ok(()) } else { Err(Error::invalid("method", reason())) }
    };
    let context = operands.start(settings, seed, check, ())?;
    let space = context.space.clone();
    let outcome = operands.set_up(Purpose::Solve, context, |mut setup| {
        let context = setup.hessian.context;
        context.space.check_available("the solve", vector_bytes(LEAST_VECTORS, setup.hessian.dim()))?;
        setup.hessian.inspect(Symmetry::Test)?;
        let unit = vector::power_of_two(setup.hessian.norm());
        setup.hessian.rescale(1.0 / unit);
        let solvers = setup.for_solvers(settings, None)?;
        let op = Projected { hessian: &setup.hessian, null_space: &QrNullSpace::whole(&context.space) };
        let mut solver = SphereSolver::new(&solvers, op.null_space, f64::NEG_INFINITY);
        let accuracy = Accuracy {
            abs_gap: 0.5 * settings.abs_gap / unit,
            ..Accuracy::centred(settings.tol, settings.gap, 0.0, Length::Stated(1.0))
        };

        let mut found = Found::new(op, &mut solver, &accuracy)?;
        if !found.is_sharp && !context.monitor.halted() && solver.switch_to_entrywise()? {
            let sharper = Found::new(op, &mut solver, &accuracy)?;
            // A limit may have cut the second method short.
            if sharper.is_optimal || sharper.value <= found.value || !context.monitor.has_met_limit() {
                found = sharper;
            }
        }
        let Found { mut vector, value, residual, floor, is_optimal, .. } = found;
        solvers.options.known_floor.check_assumption(op.hessian, value)?;
        setup.numbering.inspect(|numbering| numbering.restore(&mut vector, &mut Vec::new()));
        Ok(Eigenpair {
            status: if is_optimal { Status::Optimal } else { Status::Feasible },
            stop: (!is_optimal).then(|| context.monitor.reason()),
            eigenvalue: unit * value,
            vector,
            residual: unit * residual,
            lower_bound: floor.is_finite().then_some(unit * floor),
            proof: floor.is_finite().then(|| context.monitor.proof()),
            method: solvers.running().method,
            preconditioner: solvers.running().reported_preconditioner(),
            methods: context.methods.take(),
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
        let criterion = |value: f64| EigenCriterion {
            residual: 0.5 * accuracy.tol * value.abs(),
            slack: accuracy.allowed_gap(0.5 * value),
        };
        let mut vector = Vec::new();
        match solver.lowest(criterion)? {
            Some(lowest) => vector = lowest.vector,
            None => op.draw(&mut vector),
        }
        space.normalize(&mut vector);
        let objective = Objective { hessian: op.hessian, linear: &vec![0.0; vector.len()], accuracy };
        let point = objective.at(vector)?;
        let value = 2.0 * point.value;
        let residual = space.norm(&vector::add_scaled(&point.gradient, -value, &point.x));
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
            || (is_optimal && objective.closes_despite_rounding(gap.size, sizes)?);
        if !is_sharp {
            op.monitor().note_rounding();
        }
        Ok(Self { vector: point.x, value, residual, floor, is_optimal, is_sharp })
    }
}
