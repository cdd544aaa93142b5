//! The eigenpairs of a problem's matrix A, with a mass matrix if it has one.

use std::ffi::{c_int, c_void};

use ballqp::{Eigenproblem, Error, Result};

use crate::boundary::array;
use crate::operator::{Apply, Source};
use crate::problem::{Problem, change, run};
use crate::settings::{self, Settings};
use crate::solution::Solution;

/// Sets the mass matrix M of the eigenproblem Av = lambda Mv, which `apply` multiplies by. M must be positive definite,
/// apart from rows of zeros. A problem with a mass matrix serves only `ballqp_eig` and `ballqp_eigenpairs`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_mass(problem: *mut Problem, apply: Apply, context: *mut c_void) -> c_int {
    let work =
        |problem: &mut Problem| Source::callback(problem.dim, apply, context).map(|mass| problem.mass = Some(mass));
    unsafe { change(problem, "mass", work) }
}

/// Sets the mass matrix as `ballqp_set_mass` does, from compressed sparse rows with both triangles.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_mass_csr(
    problem: *mut Problem,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
) -> c_int {
    let work = |problem: &mut Problem| {
        problem.mass = Some(unsafe { Source::csr(problem.dim, starts, columns, values) }?);
        Ok(())
    };
    unsafe { change(problem, "mass", work) }
}

/// Finds the smallest eigenvalue of A, as the solution's objective, and its unit eigenvector, as the solution's x. Only
/// the problem's A, mass matrix and preconditioner are used, and the problem must have no metric.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_eig(
    problem: *const Problem,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { ballqp_eigenpairs(problem, 1, 0, 0, std::ptr::null(), settings, solution) }
}

/// Finds the `count` lowest eigenpairs as `ballqp_eig` finds one, or the largest if `largest` is not 0. The solution's
/// x holds the eigenvectors one after another. `start` holds `start_count` vectors to start from in the same way, and
/// may be NULL if there are none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_eigenpairs(
    problem: *const Problem,
    count: usize,
    largest: c_int,
    start_count: usize,
    start: *const f64,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    let find = |problem: &Problem, settings: &ballqp::Settings| {
        let start = problem.check_for_eigenpairs().and_then(|()| unsafe { vectors(start, start_count, problem.dim) });
        let mut pairs = Eigenproblem::new(problem.matrix.operator()).start(settings::agree(settings, start)?);
        pairs = problem.mass.iter().fold(pairs, |pairs, mass| pairs.mass(mass.operator()));
        pairs = problem.preconditioner.iter().fold(pairs, |pairs, inverse| pairs.preconditioner(inverse.operator()));
        pairs.count(count).largest(largest != 0).solve(settings)
    };
    unsafe { run(problem, settings, solution, find) }
}

/// The `count` vectors of length `dim` that lie one after another at `first`.
unsafe fn vectors<'v>(first: *const f64, count: usize, dim: usize) -> Result<Vec<&'v [f64]>> {
    let len = count.checked_mul(dim).filter(|_| count <= u16::MAX.into());
    let len = len.ok_or_else(|| Error::invalid("start", format!("cannot have {count} vectors")))?;
    let entries = unsafe { array("start", first, len) }?;
    Ok((0..count).map(|j| &entries[j * dim..][..dim]).collect())
}
