//! The smallest eigenpair, with a proved floor under it.

use crate::certify::accuracy::{Accuracy, EigenAim};
use crate::certify::rounding;
use crate::certify::verdict::{Defect, judge};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::linalg::vector;
use crate::operator::Operator;
use crate::operator::projected::{Projected, Subspace};
use crate::operator::scaled::{ScaledOperator, Source};
use crate::settings::{Method, Settings};
use crate::solution::{Proof, Status, Stop};
use crate::sphere::SolverSetup;
use crate::sphere::solver::SphereSolver;

/// The outcome of [`eig`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Eigenpair {
    /// `Optimal` if the residual is within `tol` and the lower bound within `gap`, both relative to the eigenvalue's
    /// size and floored at rounding level. Otherwise `Feasible`: the eigenvalue is then only an upper bound.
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
    /// Every vector that A was applied to, in any pass.
    pub products: u64,
    /// Seconds in all.
    pub solve_seconds: f64,
}

/// The smallest eigenpair of a symmetric operator, by [`Method::Lanczos`], `Dense`, `Factor` or `Auto`.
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
    settings.validate()?;
    if matches!(settings.method, Method::Gep | Method::Dual) {
        return Err(Error::invalid(
            "method",
            format!("{} solves spheres; use auto, lanczos, dense or factor", settings.method),
        ));
    }
    let context = Context::new(settings);
    Source::with(&mut operator, move |source| {
        let space = &context.space;
        let monitor = &context.monitor;
        let mut operator = ScaledOperator::new(source, &context);
        operator.estimate_norm()?;
        let unit = vector::power_of_two(operator.norm());
        operator.rescale(1.0 / unit);
        let setup = SolverSetup::new(&operator, settings.method, None)?;
        let subspace = Subspace::whole(operator.space());
        let op = Projected { operator: &operator, subspace: &subspace };
        let mut solver = SphereSolver::new(op, &setup, f64::NEG_INFINITY);
        let aim = |value: f64| EigenAim {
            residual: 0.5 * settings.tol * value.abs(),
            slack: 0.5 * settings.gap * value.abs(),
        };
        let mut vector = Vec::new();
        match solver.lowest(aim)? {
            Some(lowest) => vector = lowest.vector,
            None => op.draw(&mut vector),
        }
        space.normalize(&mut vector);
        let image = operator.product(&vector)?;
        let value = space.dot(&vector, &image);
        let residual = space.norm(&vector::sum(&image, -value, &vector));
        let floor = solver.floor().min(value);
        let defect = |size: f64| Defect { size, scale: value.abs(), rounding: rounding::in_residual(operator.norm()) };
        let accuracy = Accuracy::new(settings.tol, settings.gap, 0.0, 0.0);
        let optimal = judge(&accuracy, defect(residual), defect(value - floor)).is_optimal;
        Ok(Eigenpair {
            status: if optimal { Status::Optimal } else { Status::Feasible },
            stop: (!optimal).then(|| monitor.reason()),
            eigenvalue: unit * value,
            vector,
            residual: unit * residual,
            lower_bound: floor.is_finite().then_some(unit * floor),
            proof: floor.is_finite().then(|| monitor.proof()),
            method: setup.policy.method(),
            products: monitor.products.get(),
            solve_seconds: monitor.seconds(),
        })
    })
}
