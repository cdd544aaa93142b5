//! The smallest eigenpair of A, with a floor: a proved lower bound on the smallest eigenvalue.
//!
//! The pair (λ, v) is found and judged as the minimiser v of ½vᵀAv on the unit sphere, whose value is ½λ.

use crate::certify::{Accuracy, EigenCriterion, Length, Objective, Sizes, judge};
use crate::constraints::QrNullSpace;
use crate::context::{LEAST_VECTORS, Seed, vector_bytes};
use crate::error::{Error, Result};
use crate::hessian::{Projected, Symmetry};
use crate::linalg::vector;
use crate::operator::Operator;
use crate::setup::{Operands, Purpose};
use crate::sphere::SphereSolver;
use crate::{Method, MethodRun, Preconditioner, Proof, Settings, Status, Stop};

/// The smallest eigenvalue λ of A, its eigenvector v and a proved lower bound, as [`eig`] returns them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Eigenpair {
    /// `Optimal` if the residual is within `tol` and the lower bound within `gap`, both relative to |λ|, where errors
    /// at the level of rounding always pass. Otherwise `Feasible`: `eigenvalue` is then only an upper bound.
    pub status: Status,
    /// Why the eigenvalue was not proved to be the smallest. `None` if the status is `Optimal`.
    pub stop: Option<Stop>,
    /// The estimate λ of the smallest eigenvalue: the Rayleigh quotient vᵀAv of `vector`.
    pub eigenvalue: f64,
    /// The approximate eigenvector v, with ‖v‖ = 1.
    pub vector: Vec<f64>,
    /// The absolute residual norm ‖Av − λv‖ of the eigenpair.
    pub residual: f64,
    /// A proved lower bound on every eigenvalue of A, if one was found.
    pub lower_bound: Option<f64>,
    /// The kind of evidence behind `lower_bound`, if there is a bound.
    pub proof: Option<Proof>,
    /// The method that computed the eigenpair. If `Auto` switched methods, this is the one switched to.
    pub method: Method,
    /// The preconditioner that `method` ran with. `None` unless the method is [`Method::Davidson`].
    pub preconditioner: Option<Preconditioner>,
    /// Every method that ran, in the order in which they began, each with its count of products.
    pub methods: Vec<MethodRun>,
    /// The number of matrix-vector products with A, including those of checks and repeated passes.
    pub products: u64,
    /// The wall-clock time of the whole computation, in seconds.
    pub solve_seconds: f64,
}

/// Finds the smallest eigenpair of a symmetric operator, and proves a lower bound on its eigenvalues. The method must
/// be [`Method::Lanczos`], `Davidson`, `Dense`, `Factor` or `Auto`.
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

/// Finds the smallest eigenpair of a symmetric operator A, as [`eig`] does, with the caller's own preconditioner: an
/// approximate inverse of the shifted matrix A + σI. [`Problem::preconditioner`](crate::Problem::preconditioner) says
/// what it must satisfy.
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
/// In the cases that [`eig`] lists, and if the preconditioner fails, or is seen not to be linear, symmetric and
/// positive definite.
pub fn eig_preconditioned(
    mut operator: impl Operator,
    mut preconditioner: impl Operator,
    settings: &Settings,
) -> Result<Eigenpair> {
    lowest(Operands::new(&mut operator, Some(&mut preconditioner)), settings, Seed::new(settings.seed))
}

/// Finds the smallest eigenpair of `operands.matrix`, drawing random start vectors from `seed` and not from the seed in
/// the settings.
pub(crate) fn lowest(operands: Operands, settings: &Settings, seed: Seed) -> Result<Eigenpair> {
    let check = || match settings.method {
        method @ (Method::Gep | Method::Dual) => Err(Error::invalid(
            "method",
            format!("{method} solves spheres; use auto, lanczos, davidson, dense or factor"),
        )),
        _ => Ok(()),
    };
    let context = operands.start(settings, seed, check, ())?;
    let space = context.space.clone();
    let outcome = operands.set_up(Purpose::Solve, context, |mut setup| {
        let context = setup.hessian.context;
        context.space.check_available("the solve", vector_bytes(LEAST_VECTORS, setup.hessian.dim()))?;
        setup.hessian.inspect(Symmetry::Test)?;
        // The solver works on A/unit, whose norm is near 1. Dividing by a power of two is exact.
        let unit = vector::power_of_two(setup.hessian.norm());
        setup.hessian.rescale(1.0 / unit);
        let solvers = setup.for_solvers(settings, None, None)?;
        let op = Projected { hessian: &setup.hessian, null_space: &QrNullSpace::whole(&context.space) };
        let mut solver = SphereSolver::new(&solvers, op.null_space, f64::NEG_INFINITY);
        let accuracy = Accuracy {
            // The gap is judged on ½λ/unit, the value of the scaled objective.
            abs_gap: 0.5 * settings.abs_gap / unit,
            ..Accuracy::centred(settings.tol, settings.gap, 0.0, Length::Stated(1.0))
        };

        let mut found = Candidate::new(op, &mut solver, &accuracy)?;
        // If norm-wise rounding errors spoil the eigenpair, a method with entry-wise errors gets a turn.
        let has_switched = !found.is_accurate && !context.monitor.halted() && solver.switch_to_entrywise()?;
        if has_switched {
            let entrywise = Candidate::new(op, &mut solver, &accuracy)?;
            // The second eigenpair is taken, unless a limit cut its method short at an unproved, higher value.
            if entrywise.is_optimal || entrywise.value <= found.value || !context.monitor.has_met_limit() {
                found = entrywise;
            }
        }
        let Candidate { mut vector, value, residual, floor, is_optimal, .. } = found;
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

/// An approximate smallest eigenpair (λ, v) of the scaled matrix, judged as the minimiser of ½vᵀAv on the unit sphere.
struct Candidate {
    /// The approximate eigenvector v, with ‖v‖ = 1.
    vector: Vec<f64>,
    /// The Rayleigh quotient λ = vᵀAv.
    value: f64,
    /// The residual norm ‖Av − λv‖.
    residual: f64,
    /// A proved lower bound on the smallest eigenvalue, or −∞.
    floor: f64,
    /// Whether the residual and the gap λ − `floor` both meet their relative tolerances, or else that gap is within a
    /// positive `abs_gap`.
    is_optimal: bool,
    /// Whether rounding errors are harmless here, so that a method with smaller ones could not do better.
    is_accurate: bool,
}

impl Candidate {
    /// Runs `solver` for the smallest eigenpair, and judges that pair against `accuracy` with a fresh product.
    fn new(op: Projected, solver: &mut SphereSolver, accuracy: &Accuracy) -> Result<Self> {
        let space = op.space();
        // The iteration ends once ‖Av − λv‖ ≤ ½·tol·|λ|, and λ − floor is within the gap allowed at the value ½λ.
        let criterion = |value: f64| EigenCriterion {
            residual: 0.5 * accuracy.tol * value.abs(),
            slack: accuracy.allowed_gap(0.5 * value),
        };
        let mut vector = Vec::new();
        // If the solver stopped before it had a vector, a random one still gives an upper bound on λ₁.
        match solver.lowest(criterion)? {
            Some(lowest) => vector = lowest.vector,
            None => op.draw(&mut vector),
        }
        space.normalize(&mut vector);
        let objective = Objective { hessian: op.hessian, linear: &vec![0.0; vector.len()], misfit: None, accuracy };
        let point = objective.at(vector)?;
        // λ = 2·(½vᵀAv), and the residual is Av − λv.
        let value = 2.0 * point.value;
        let residual = space.norm(&vector::add_scaled(&point.gradient, -value, &point.x));
        // floor = min(proved bound, λ), less the error that inexact products can cause in λ.
        let floor = solver.floor().min(value) - 2.0 * objective.noise_in_bound(1.0);

        let sizes = Sizes {
            value: point.value,
            terms: point.terms,
            point_norm: 1.0,
            length: 1.0,
            reach: 1.0,
            may_sample: true,
        };
        let gap = objective.final_gap(0.5 * (value - floor), sizes)?;
        let is_optimal = judge(accuracy, objective.residual(residual, value.abs(), sizes)?, gap).is_optimal;
        let is_accurate = objective.is_rounding_negligible(point.value, 1.0, value.abs())
            || (is_optimal && objective.closes_despite_rounding(gap.size, sizes)?);
        if !is_accurate {
            op.monitor().note_rounding();
        }
        Ok(Self { vector: point.x, value, residual, floor, is_optimal, is_accurate })
    }
}
