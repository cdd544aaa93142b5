//! From the caller's operators to [`Eigenpairs`]: check, scale, solve, and report in the caller's units.

use super::{Eigenpairs, one_pair, several_pairs};
use crate::certify::{Accuracy, Length, MeasuredPair};
use crate::constraints::QrNullSpace;
use crate::context::{Fingerprint, LEAST_VECTORS, Seed, vector_bytes};
use crate::error::{Error, Result, check_length, check_vector};
use crate::factor::has_memory_for_dense;
use crate::hessian::{Hessian, Mass, Projected, Symmetry};
use crate::linalg::vector;
use crate::operator::{Operator, check_operator};
use crate::setup::{Operands, Purpose, Setup};
use crate::spectrum::block::mass_floor;
use crate::sphere::{SolverOptions, SolverSetup, Start};
use crate::{Method, Settings, Status};

/// `auto` takes the dense method once the pairs are more than this share of all.
const DENSE_SHARE: f64 = 0.2;

/// The eigenpairs that a caller wants.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'w> {
    pub count: usize,
    /// Whether the matrix is the negative of the caller's, so that its lowest eigenvalues stand for the largest.
    pub is_negated: bool,
    /// The vectors to start from.
    pub start: &'w [Vec<f64>],
}

/// The lowest eigenpairs of the scaled problem, with a lower bound on each eigenvalue that may be −∞.
pub(super) struct Bounded {
    pub pairs: Vec<MeasuredPair>,
    pub lower_bounds: Vec<f64>,
}

/// Finds the `wanted` eigenpairs of the `operands`, and draws random vectors from `seed`.
pub(super) fn solve(operands: Operands, wanted: Wanted, settings: &Settings, seed: Seed) -> Result<Eigenpairs> {
    let (dim, mass) = (operands.matrix.dim(), operands.mass.as_deref());
    let common = (wanted.count, wanted.is_negated, wanted.start.len(), mass.is_some());
    let context = operands.start(settings, seed, || check(wanted, dim, mass, settings), common)?;
    // The start may come from an earlier answer, so the proofs' random vectors are made to depend on it.
    wanted.start.iter().for_each(|vector| context.seed_from(Fingerprint::default().with_numbers(vector)));
    let space = context.space.clone();
    space.finish(operands.set_up(Purpose::Solve, context, |setup| solve_scaled(setup, wanted, settings)))
}

/// Refuses a method that finds no eigenpairs, and a count, a mass matrix or a start that does not fit `dim` variables.
fn check(wanted: Wanted, dim: usize, mass: Option<&dyn Operator>, settings: &Settings) -> Result<()> {
    if let method @ (Method::Gep | Method::Dual) = settings.method {
        let reason = format!("{method} solves spheres; use auto, lanczos, davidson, dense or factor");
        return Err(Error::invalid("method", reason));
    }
    if wanted.count == 0 {
        return Err(Error::invalid("count", "is 0; at least one eigenpair must be asked for"));
    }
    if let Some(mass) = mass {
        check_length("mass", mass.dim(), dim)?;
        check_operator(mass, None, settings.ranks.is_some()).map_err(Mass::blamed)?;
    }
    let name = |j: usize| format!("start vector {}", j + 1);
    wanted.start.iter().enumerate().try_for_each(|(j, vector)| check_vector(&name(j), vector, dim))
}

/// Refuses a request for more eigenvalues than there are, or for any that are infinite.
fn check_count(wanted: Wanted, hessian: &Hessian, method: Method) -> Result<()> {
    let (n, massless) = (hessian.global_dim(), hessian.mass.map_or(0, |mass| mass.massless));
    if wanted.count > n - massless {
        let cause = if massless > 0 { format!(", since {massless} of {n} nodes are massless") } else { String::new() };
        let reason = format!("is {}, but there are only {} eigenvalues{cause}", wanted.count, n - massless);
        return Err(Error::invalid("count", reason));
    }
    if massless > 0 && wanted.is_negated {
        return Err(Error::invalid("mass", "has massless nodes, so the largest eigenvalues are infinite"));
    }
    if massless > 0 && method == Method::Lanczos {
        return Err(Error::invalid("method", "lanczos takes no massless nodes; use auto, davidson, dense or factor"));
    }
    Ok(())
}

/// Scales A and M to order 1, and finds the eigenpairs. Dividing by powers of two is exact.
fn solve_scaled(mut setup: Setup, wanted: Wanted, settings: &Settings) -> Result<Eigenpairs> {
    let context = setup.hessian.context;
    context.space.check_available("the solve", vector_bytes(LEAST_VECTORS, setup.hessian.dim()))?;
    setup.hessian.inspect(Symmetry::Test)?;
    setup.hessian.rescale(1.0 / vector::power_of_two(setup.hessian.norm()));
    let mass_context = setup.mass.map(|_| context.auxiliary_within_limits());
    let mass = match setup.mass.zip(mass_context.as_ref()) {
        Some((map, own)) => Some(Mass::new(map, own, &setup.hessian)?),
        None => None,
    };
    let setup = Setup { hessian: setup.hessian.with_mass(mass.as_ref()), ..setup };
    let hessian = &setup.hessian;
    check_count(wanted, hessian, settings.method)?;
    mass.as_ref().map_or(Ok(()), |mass| mass_floor::prove(hessian, mass))?;

    // An eigenvalue of the scaled problem is the caller's divided by `unit`. A gap is judged on half of it.
    let mass_scale = mass.as_ref().map_or(1.0, |mass| mass.operator.scale());
    let unit = mass_scale / hessian.scale();
    if mass.is_some() && !unit.is_normal() {
        return Err(Error::invalid("mass", "makes the eigenvalues overflow or underflow; rescale the data"));
    }
    let accuracy = Accuracy::centred(settings.tol, settings.gap, 0.0, Length::Stated(1.0));
    let accuracy = Accuracy { abs_gap: 0.5 * settings.abs_gap / unit, ..accuracy };
    let op = Projected { hessian, null_space: &QrNullSpace::whole(&context.space) };
    let is_one_pair = wanted.count == 1 && mass.is_none() && wanted.start.is_empty();
    let pairs = (!is_one_pair).then_some(wanted.count);
    let options = SolverOptions { start: first_method(hessian, wanted), pairs, ..setup.options(settings) };
    let solvers = SolverSetup::new(hessian, setup.preconditioner, options)?;
    let Bounded { pairs, mut lower_bounds } = if is_one_pair {
        one_pair::lowest(&solvers, op, &accuracy)?
    } else {
        let to_own = |vector: &Vec<f64>| setup.numbering.map_or_else(|| vector.clone(), |order| order.to_own(vector));
        several_pairs::lowest(&solvers, op, &accuracy, wanted.count, wanted.start.iter().map(to_own))?
    };
    options.known_floor.check_assumption(hessian, pairs[0].value)?;

    let is_optimal = pairs.iter().zip(&lower_bounds).all(|(pair, &bound)| pair.is_optimal(bound));
    let has_bound = lower_bounds.iter().any(|bound| bound.is_finite());
    let signed_unit = if wanted.is_negated { -unit } else { unit };
    let eigenvalues: Vec<f64> = pairs.iter().map(|pair| signed_unit * pair.value + 0.0).collect();
    lower_bounds.iter_mut().for_each(|bound| *bound *= signed_unit);
    let mut bounds = [lower_bounds, eigenvalues.clone()];
    if wanted.is_negated {
        bounds.reverse();
    }
    if eigenvalues.iter().any(|value| !value.is_finite()) {
        return Err(Error::invalid("matrix", "its eigenvalues overflow; rescale the data"));
    }
    let [lower_bounds, upper_bounds] = bounds;
    let residuals = pairs.iter().map(|pair| pair.residual.size * mass_scale.sqrt() / hessian.scale()).collect();
    let stated = |mut pair: MeasuredPair| {
        setup.numbering.inspect(|numbering| numbering.restore(&mut pair.vector, &mut Vec::new()));
        mass.as_ref().inspect(|_| context.space.scale(&mut pair.vector, mass_scale.sqrt()));
        pair.vector
    };
    Ok(Eigenpairs {
        status: if is_optimal { Status::Optimal } else { Status::Feasible },
        stop: (!is_optimal).then(|| context.monitor.reason()),
        eigenvalues,
        vectors: pairs.into_iter().map(stated).collect(),
        residuals,
        lower_bounds,
        upper_bounds,
        proof: has_bound.then(|| context.monitor.proof()),
        method: solvers.running().method,
        preconditioner: solvers.running().reported_preconditioner(),
        methods: context.methods.take(),
        products: context.monitor.products.get(),
        solve_seconds: context.seconds(),
    })
}

/// The kind of method that `auto` starts with.
fn first_method(hessian: &Hessian, wanted: Wanted) -> Start {
    let are_many = wanted.count > 1 && wanted.count as f64 > DENSE_SHARE * hessian.global_dim() as f64;
    match hessian.mass {
        _ if are_many && has_memory_for_dense(hessian) => Start::Dense,
        Some(mass) if !mass.is_diagonal || mass.massless > 0 => Start::WithoutLanczos,
        _ => Start::Cheapest,
    }
}
