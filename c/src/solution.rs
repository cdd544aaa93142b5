//! `ballqp_solution`: one handle for the result of a solve, an eigenpair or a step, and its accessors.

use std::ffi::{CString, c_char, c_int};
use std::ptr::null;

use ballqp::{Eigenpairs, MethodRun, Status, Step};

use crate::boundary::{free, shared, value_or};

/// Status: x is feasible, and no feasible point is better by more than the gap.
pub const BALLQP_OPTIMAL: c_int = 0;
/// Status: x is feasible but not proved optimal. The lower bound is still valid.
pub const BALLQP_FEASIBLE: c_int = 1;
/// Status: the solve stopped with neither a feasible point nor a proof that there is none.
pub const BALLQP_UNKNOWN: c_int = 2;
/// Status: no point satisfies the constraints.
pub const BALLQP_INFEASIBLE: c_int = 3;

/// The result of `ballqp_solve`, of `ballqp_eig`, of `ballqp_eigenpairs` or of a step. The arrays and strings that its
/// accessors return stay valid until it is freed.
#[derive(Default)]
pub struct Solution {
    /// One of `BALLQP_OPTIMAL`, `BALLQP_FEASIBLE`, `BALLQP_UNKNOWN` and `BALLQP_INFEASIBLE`.
    status: c_int,
    /// The name of the reason why the solve ended without a proof, if it did.
    stop: Option<CString>,
    /// The name of the kind of evidence behind the lower bound, if there is one.
    proof: Option<CString>,
    /// The best point, the eigenvectors or the step. Empty if there is none.
    x: Vec<f64>,
    /// The objective at `x`, the eigenvalue, or the model's value at the step.
    objective: f64,
    lower_bound: Option<f64>,
    residual: f64,
    multipliers: Vec<f64>,
    row_multipliers: Vec<f64>,
    /// The kind and the index of each constraint in a set that cannot hold together.
    conflict: Vec<(CString, usize)>,
    /// A unit direction d with dᵀAd < 0 that a step has seen. Empty if there is none.
    negative_curvature: Vec<f64>,
    products: u64,
    /// Every method that ran, in the order in which they began.
    methods: Vec<NamedRun>,
    /// The names of the searches that ran, in order.
    searches: Vec<CString>,
    /// Whether the search was repeated with tighter tolerances.
    retried: bool,
    /// The eigenvalues, their lower bounds, their upper bounds and their residuals. Empty unless eigenpairs were
    /// sought.
    eigenpairs: [Vec<f64>; 4],
}

/// One method that ran and its count of products: a [`MethodRun`] with its names as C strings.
struct NamedRun {
    method: CString,
    preconditioner: Option<CString>,
    products: u64,
}

/// The name of one of the library's enum values, as a C string.
fn word(value: impl ToString) -> CString {
    CString::new(value.to_string()).unwrap_or_default()
}

/// The methods that ran, with their names as C strings.
fn named_runs(runs: &[MethodRun]) -> Vec<NamedRun> {
    let named = |&MethodRun { method, preconditioner, products, .. }: &MethodRun| NamedRun {
        method: word(method),
        preconditioner: preconditioner.map(word),
        products,
    };
    runs.iter().map(named).collect()
}

/// The C constant for a status, such as `BALLQP_OPTIMAL`.
fn status_code(status: Status) -> c_int {
    match status {
        Status::Optimal => BALLQP_OPTIMAL,
        Status::Feasible => BALLQP_FEASIBLE,
        Status::Infeasible => BALLQP_INFEASIBLE,
        _ => BALLQP_UNKNOWN,
    }
}

impl From<ballqp::Solution> for Solution {
    fn from(found: ballqp::Solution) -> Self {
        Self {
            status: status_code(found.status),
            stop: found.stop.map(word),
            proof: found.proof.map(word),
            x: found.x,
            objective: found.objective,
            lower_bound: found.lower_bound,
            residual: found.residual,
            multipliers: found.multipliers,
            row_multipliers: found.row_multipliers,
            conflict: found.conflict.iter().map(|id| (word(id.kind), id.index)).collect(),
            negative_curvature: Vec::new(),
            products: found.products,
            methods: named_runs(&found.methods),
            searches: found.searches.into_iter().map(word).collect(),
            retried: found.retried,
            eigenpairs: Default::default(),
        }
    }
}

impl From<Eigenpairs> for Solution {
    fn from(found: Eigenpairs) -> Self {
        Self {
            status: status_code(found.status),
            stop: found.stop.map(word),
            proof: found.proof.map(word),
            x: found.vectors.concat(),
            objective: found.eigenvalues[0],
            lower_bound: Some(found.lower_bounds[0]),
            residual: found.residuals[0],
            eigenpairs: [found.eigenvalues, found.lower_bounds, found.upper_bounds, found.residuals],
            products: found.products,
            methods: named_runs(&found.methods),
            ..Self::default()
        }
    }
}

impl From<Step> for Solution {
    fn from(step: Step) -> Self {
        Self {
            status: if step.proven { BALLQP_OPTIMAL } else { BALLQP_FEASIBLE },
            x: step.x,
            objective: step.objective,
            lower_bound: step.lower_bound,
            residual: step.residual,
            multipliers: vec![step.multiplier],
            row_multipliers: step.row_multipliers,
            negative_curvature: step.negative_curvature.unwrap_or_default(),
            products: step.products,
            methods: named_runs(&step.methods),
            ..Self::default()
        }
    }
}

/// Returns `get(solution)`. For a null pointer it records the error, and returns `failed`.
unsafe fn read<T>(solution: *const Solution, failed: T, get: impl FnOnce(&Solution) -> T) -> T {
    value_or(failed, || unsafe { shared("solution", solution) }.map(get))
}

/// A pointer to the string that `get` picks from a solution. Null if it picks none, or the solution is null.
unsafe fn read_word(solution: *const Solution, get: impl FnOnce(&Solution) -> Option<&CString>) -> *const c_char {
    unsafe { read(solution, null(), |found| get(found).map_or(null(), |word| word.as_ptr())) }
}

/// A pointer to the entries of a vector, or null if it has none.
fn pointer_or_null(vector: &[f64]) -> *const f64 {
    if vector.is_empty() { null() } else { vector.as_ptr() }
}

/// Frees a solution. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_free(solution: *mut Solution) {
    unsafe { free(solution) }
}

/// Returns the solution's status: BALLQP_OPTIMAL, BALLQP_FEASIBLE, BALLQP_UNKNOWN or BALLQP_INFEASIBLE. Returns -1 for
/// NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_status(solution: *const Solution) -> c_int {
    unsafe { read(solution, -1, |found| found.status) }
}

/// The best feasible point, the step, or the eigenvectors one after another. NULL if there is none, or this rank has no
/// rows.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_x(solution: *const Solution) -> *const f64 {
    unsafe { read(solution, null(), |found| pointer_or_null(&found.x)) }
}

/// The objective at x, or NaN if there is no x. For eigenpairs this is the first eigenvalue, and for a step the
/// predicted decrease, negated.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_objective(solution: *const Solution) -> f64 {
    unsafe { read(solution, f64::NAN, |found| found.objective) }
}

/// A proved lower bound on the objective at every feasible point. Minus infinity if nothing is proved.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_lower_bound(solution: *const Solution) -> f64 {
    unsafe { read(solution, f64::NAN, |found| found.lower_bound.unwrap_or(f64::NEG_INFINITY)) }
}

/// The relative residual of the KKT conditions at x. For an eigenpair it is the absolute residual |Ax - lambda x|.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_residual(solution: *const Solution) -> f64 {
    unsafe { read(solution, f64::NAN, |found| found.residual) }
}

/// The eigenvalues from `ballqp_eigenpairs`: in increasing order, or the largest in decreasing order. NULL for a solve
/// or a step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_eigenvalues(solution: *const Solution) -> *const f64 {
    unsafe { read(solution, null(), |found| pointer_or_null(&found.eigenpairs[0])) }
}

/// A lower bound on each eigenvalue, whatever the status. It may be minus infinity. NULL for a solve or a step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_lower_bounds(solution: *const Solution) -> *const f64 {
    unsafe { read(solution, null(), |found| pointer_or_null(&found.eigenpairs[1])) }
}

/// An upper bound on each eigenvalue, whatever the status. It may be infinity. NULL for a solve or a step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_upper_bounds(solution: *const Solution) -> *const f64 {
    unsafe { read(solution, null(), |found| pointer_or_null(&found.eigenpairs[2])) }
}

/// The residual |Av - lambda Mv| of each eigenpair. NULL for a solve or a step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_residuals(solution: *const Solution) -> *const f64 {
    unsafe { read(solution, null(), |found| pointer_or_null(&found.eigenpairs[3])) }
}

/// The number of matrix-vector products with A that were made in all.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_products(solution: *const Solution) -> u64 {
    unsafe { read(solution, 0, |found| found.products) }
}

/// Why a solve ended without a proof, such as "time_limit". NULL if it ended with one, and for a step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_stop(solution: *const Solution) -> *const c_char {
    unsafe { read_word(solution, |found| found.stop.as_ref()) }
}

/// The kind of evidence behind a solve's lower bound: "exact", "probabilistic" or "assumed". NULL if there is no bound,
/// and for a step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_proof(solution: *const Solution) -> *const c_char {
    unsafe { read_word(solution, |found| found.proof.as_ref()) }
}

/// A unit direction d with d'Ad < 0 that was seen while computing a step, or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_negative_curvature(solution: *const Solution) -> *const f64 {
    unsafe { read(solution, null(), |found| pointer_or_null(&found.negative_curvature)) }
}

/// The Lagrange multiplier of constraint number `index`, counted from 0 in the order in which the constraints were
/// added. The rows of `ballqp_add_rows` do not count. A step has one, for its radius or cubic term. NaN if there is no
/// such multiplier.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_multiplier(solution: *const Solution, index: usize) -> f64 {
    unsafe { read(solution, f64::NAN, |found| found.multipliers.get(index).copied().unwrap_or(f64::NAN)) }
}

/// The Lagrange multipliers of the rows of every `ballqp_add_rows` in turn, or of a model's equations. Each is positive
/// at its row's upper side, and negative at its lower. NULL if there are no rows, or there is no x.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_row_multipliers(solution: *const Solution) -> *const f64 {
    unsafe { read(solution, null(), |found| pointer_or_null(&found.row_multipliers)) }
}

/// The kind, such as "row" or "ball", of a constraint in a set that makes the problem infeasible. `index` counts the
/// members of that set from 0. NULL past the last. Unless `which` is NULL, it receives the constraint's index among its
/// kind, or for "lower" and "upper" the variable's, counted from 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_conflict(
    solution: *const Solution,
    index: usize,
    which: *mut usize,
) -> *const c_char {
    unsafe {
        read_word(solution, |found| {
            let (kind, among_kind) = found.conflict.get(index)?;
            which.as_mut().into_iter().for_each(|which| *which = *among_kind);
            Some(kind)
        })
    }
}

/// The name of a method that ran, such as "lanczos". `index` counts the methods from 0, in the order in which they
/// began. NULL past the last.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_method(solution: *const Solution, index: usize) -> *const c_char {
    unsafe { read_word(solution, |found| found.methods.get(index).map(|run| &run.method)) }
}

/// The name of the preconditioner that method number `index` ran with, such as "multigrid". NULL if it had none, or
/// past the last method.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_method_preconditioner(
    solution: *const Solution,
    index: usize,
) -> *const c_char {
    unsafe { read_word(solution, |found| found.methods.get(index)?.preconditioner.as_ref()) }
}

/// The number of matrix-vector products with A that method number `index` made. 0 past the last method.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_method_products(solution: *const Solution, index: usize) -> u64 {
    unsafe { read(solution, 0, |found| found.methods.get(index).map_or(0, |run| run.products)) }
}

/// The name of a search over the constraints that ran: "faces", "spatial", "split", "admm", "boxed" or "convex".
/// `index` counts the searches from 0, in order. NULL past the last, and for an eigenpair or a step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_search(solution: *const Solution, index: usize) -> *const c_char {
    unsafe { read_word(solution, |found| found.searches.get(index)) }
}

/// Returns 1 if a solve's first attempt ended unproved, so that the search was repeated with tighter tolerances, and
/// otherwise 0. Returns -1 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solution_retried(solution: *const Solution) -> c_int {
    unsafe { read(solution, -1, |found| found.retried.into()) }
}
