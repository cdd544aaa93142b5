//! What a solve, an eigenpair and a step have in common.

use std::ffi::{CString, c_char, c_int};

use ballqp::{Eigenpair, Proof, Status, Step, Stop};

use crate::boundary::{free, shared, value_or};

/// x is feasible, and no feasible point is better by more than the gap.
pub const BALLQP_OPTIMAL: c_int = 0;
/// x is feasible, and the lower bound is valid.
pub const BALLQP_FEASIBLE: c_int = 1;
/// Stopped with no feasible point.
pub const BALLQP_UNKNOWN: c_int = 2;
/// No point satisfies the constraints.
pub const BALLQP_INFEASIBLE: c_int = 3;

/// The result of a solve, of `ballqp_eig` or of a step. What it points to lasts until it is freed.
pub struct Solution {
    status: Status,
    stop: Option<CString>,
    proof: Option<CString>,
    x: Vec<f64>,
    objective: f64,
    lower_bound: Option<f64>,
    residual: f64,
    multipliers: Vec<f64>,
    negative_curvature: Option<Vec<f64>>,
    products: u64,
}

fn word(name: Option<&str>) -> Option<CString> {
    CString::new(name?).ok()
}

impl From<ballqp::Solution> for Solution {
    fn from(found: ballqp::Solution) -> Self {
        let ballqp::Solution {
            status, stop, proof, x, objective, lower_bound, residual, multipliers, products, ..
        } = found;
        let [stop, proof] = [stop.map(Stop::name), proof.map(Proof::name)].map(word);
        Self {
            status,
            stop,
            proof,
            x,
            objective,
            lower_bound,
            residual,
            multipliers,
            negative_curvature: None,
            products,
        }
    }
}

impl From<Eigenpair> for Solution {
    fn from(found: Eigenpair) -> Self {
        let Eigenpair {
            status, stop, proof, vector: x, eigenvalue: objective, lower_bound, residual, products, ..
        } = found;
        let [stop, proof] = [stop.map(Stop::name), proof.map(Proof::name)].map(word);
        Self {
            status,
            stop,
            proof,
            x,
            objective,
            lower_bound,
            residual,
            multipliers: Vec::new(),
            negative_curvature: None,
            products,
        }
    }
}

impl From<Step> for Solution {
    fn from(step: Step) -> Self {
        let Step { x, lower_bound, residual, negative_curvature, products, .. } = step;
        let status = if step.proven { Status::Optimal } else { Status::Feasible };
        let objective = 0.0 - step.predicted_decrease;
        Self {
            status,
            stop: None,
            proof: None,
            x,
            objective,
            lower_bound,
            residual,
            multipliers: vec![step.multiplier],
            negative_curvature,
            products,
        }
    }
}

unsafe fn read<T>(solution: *const Solution, failed: T, get: impl FnOnce(&Solution) -> T) -> T {
    value_or(failed, || unsafe { shared("solution", solution) }.map(get))
}

/// Frees a solution.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_free(solution: *mut Solution) {
    unsafe { free(solution) }
}

/// BALLQP_OPTIMAL, BALLQP_FEASIBLE, BALLQP_UNKNOWN or BALLQP_INFEASIBLE. It is -1 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_status(solution: *const Solution) -> c_int {
    unsafe {
        read(solution, -1, |found| match found.status {
            Status::Optimal => BALLQP_OPTIMAL,
            Status::Feasible => BALLQP_FEASIBLE,
            Status::Infeasible => BALLQP_INFEASIBLE,
            _ => BALLQP_UNKNOWN,
        })
    }
}

/// The best feasible point. NULL if there is none, or this rank has no rows.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_x(solution: *const Solution) -> *const f64 {
    unsafe {
        read(solution, std::ptr::null(), |found| if found.x.is_empty() { std::ptr::null() } else { found.x.as_ptr() })
    }
}

/// The value at x, or NaN. That of a step is its predicted decrease, negated.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_objective(solution: *const Solution) -> f64 {
    unsafe { read(solution, f64::NAN, |found| found.objective) }
}

/// No feasible point is better than this. Minus infinity if nothing is proved.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_lower_bound(solution: *const Solution) -> f64 {
    unsafe { read(solution, f64::NAN, |found| found.lower_bound.unwrap_or(f64::NEG_INFINITY)) }
}

/// The relative residual of the optimality conditions. That of an eigenpair is absolute.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_residual(solution: *const Solution) -> f64 {
    unsafe { read(solution, f64::NAN, |found| found.residual) }
}

/// The products with A that were made.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_products(solution: *const Solution) -> u64 {
    unsafe { read(solution, 0, |found| found.products) }
}

/// Why a solve ended short of a proof, such as "time_limit", or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_stop(solution: *const Solution) -> *const c_char {
    unsafe {
        read(solution, std::ptr::null(), |found| found.stop.as_ref().map_or(std::ptr::null(), |word| word.as_ptr()))
    }
}

/// What a solve's bound rests on: "exact", "probabilistic" or "assumed". NULL if it has none, and for a step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_proof(solution: *const Solution) -> *const c_char {
    unsafe {
        read(solution, std::ptr::null(), |found| found.proof.as_ref().map_or(std::ptr::null(), |word| word.as_ptr()))
    }
}

/// A unit direction of negative curvature that a step has seen, or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_negative_curvature(solution: *const Solution) -> *const f64 {
    unsafe {
        read(solution, std::ptr::null(), |found| {
            found
                .negative_curvature
                .as_ref()
                .filter(|direction| !direction.is_empty())
                .map_or(std::ptr::null(), Vec::as_ptr)
        })
    }
}

/// The multiplier of a constraint, counted from 0 in the order in which they were added. A step has one. NaN if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_multiplier(solution: *const Solution, index: usize) -> f64 {
    unsafe { read(solution, f64::NAN, |found| found.multipliers.get(index).copied().unwrap_or(f64::NAN)) }
}
