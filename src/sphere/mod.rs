//! Which are the minimisers of ½xᵀAx + gᵀx on one sphere?
//!
//! A stationary point solves (A + μI)x = −g. With eigenvalues λ₁ ≤ λ₂ ≤ … and the *shift* s = μ + λ₁, the *global*
//! minimiser has s ≥ 0. There is at most one other isolated local minimiser (Martínez, 1994), the *second*, with
//! λ₁ − λ₂ < s ≤ 0. In the hard case both have s = 0, and are twins: mirror images along the eigenvector v₁.
//!
//! | File | Job |
//! |---|---|
//! | `subproblem`, `method` | what a method is asked and answers, and the trait that it implements |
//! | `solver`, `solver_setup` | run the methods on a face, and certify their answers |
//! | `policy`, `cost` | choose the method and the preconditioner |
//! | `dense`, `lanczos`, `davidson`, `factored`, `gep`, `dual` | the methods |
//! | `least_squares` | the forms that `lanczos` and `factored` take where A = BᵀB |
//! | `secular`, `deflated`, `measure` | shared steps: the small problem, solves orthogonal to v₁, evaluating a point |
//!
//! The eigensolvers, which prove floors (lower bounds on λ₁), are in [`crate::spectrum`].

mod cost;
mod davidson;
mod deflated;
mod dense;
mod dual;
mod factored;
mod gep;
mod lanczos;
mod least_squares;
mod measure;
mod method;
mod policy;
#[cfg(test)]
mod policy_table;
pub(crate) mod secular;
mod solver;
mod solver_setup;
mod subproblem;

pub(crate) use self::policy::{Choice, Start};
pub(crate) use self::secular::Secular;
pub(crate) use self::solver::{SolverState, SphereSolver};
pub(crate) use self::solver_setup::{SharedWork, SolverOptions, SolverSetup};
pub(crate) use self::subproblem::{Minimiser, Region, Second, Subproblem};

use self::dual::DualLink;
use self::least_squares::{ByBidiagonal, ByQr, ConvexFirst};
use self::method::SphereMethod;
use crate::Method;
use crate::factor::has_memory_for_dense;
use crate::hessian::Hessian;

/// Up to this dimension, the QR method leaves a negative multiplier to the singular value decomposition, which then
/// takes some seconds at most. Beyond, it leaves it to Lanczos.
const DECOMPOSED_DIM: usize = 1500;

/// A fresh instance of the method with this name, for `hessian`. `link` carries the setting and report of
/// [`Method::Dual`] alone.
fn build(name: Method, hessian: &Hessian, link: &DualLink) -> Box<dyn SphereMethod> {
    match name {
        Method::Dense => Box::<dense::Dense>::default(),
        Method::Auto | Method::Lanczos => build_lanczos(),
        Method::Gep => Box::<gep::Gep>::default(),
        Method::Dual => Box::new(dual::Dual { probe: Default::default(), link: link.clone() }),
        Method::Factor if hessian.squares.is_some() => {
            let is_small = hessian.dim() <= DECOMPOSED_DIM && has_memory_for_dense(hessian);
            let general = if is_small { Method::Dense } else { Method::Lanczos };
            Box::new(ConvexFirst::<ByQr>::new(build(general, hessian, link)))
        }
        Method::Factor => Box::<factored::Factor>::default(),
        Method::Davidson => Box::<davidson::Davidson>::default(),
    }
}

/// A fresh instance of the Lanczos method, which serves any Hessian.
fn build_lanczos() -> Box<dyn SphereMethod> {
    Box::new(ConvexFirst::<ByBidiagonal>::new(Box::<lanczos::Lanczos>::default()))
}
