//! Which are the minimisers of ½xᵀAx + gᵀx on one sphere?
//!
//! A stationary point solves (A + μI)x = −g. With eigenvalues λ₁ ≤ λ₂ ≤ … and the *shift* s = μ + λ₁, the *global*
//! minimiser has s ≥ 0. There is at most one other isolated local minimiser (Martínez, 1994), the *second*, with
//! λ₁ − λ₂ < s ≤ 0. In the hard case both have s = 0, and are twins.

mod cost;
mod davidson;
mod deflated;
mod dense;
mod dual;
mod factored;
mod gep;
mod lanczos;
mod measure;
pub(crate) mod method;
pub(crate) mod policy;
#[cfg(test)]
mod policy_table;
pub(crate) mod secular;
pub(crate) mod solver;
pub(crate) mod solver_setup;
pub(crate) mod subproblem;

use self::dual::DualLink;
use self::method::SphereMethod;
use crate::settings::Method;

/// A fresh instance of the method with this name. Only [`Method::Dual`] takes the link.
fn build(name: Method, link: &DualLink) -> Box<dyn SphereMethod> {
    match name {
        Method::Dense => Box::<dense::Dense>::default(),
        Method::Auto | Method::Lanczos => Box::<lanczos::Lanczos>::default(),
        Method::Gep => Box::<gep::Gep>::default(),
        Method::Dual => Box::new(dual::Dual { probe: Default::default(), link: link.clone() }),
        Method::Factor => Box::<factored::Factor>::default(),
        Method::Davidson => Box::<davidson::Davidson>::default(),
    }
}

/// Whether the method with this name has its own way to find the lowest eigenpair.
pub(crate) fn is_eigensolver(name: Method) -> bool {
    build(name, &DualLink::default()).is_eigensolver()
}
