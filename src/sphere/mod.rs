//! Which are the minimisers of ½xᵀAx + gᵀx on one sphere?
//!
//! A stationary point solves (A + μI)x = −g. With eigenvalues λ₁ ≤ λ₂ ≤ … and the *shift* s = μ + λ₁, the *global*
//! minimiser has s ≥ 0. There is at most one other isolated local minimiser (Martínez, 1994), the *second*, with
//! λ₁ − λ₂ < s ≤ 0. In the hard case both have s = 0, and are twins.

pub(crate) mod auto;
pub(crate) mod cache;
mod cost;
mod davidson;
mod deflated;
mod dense;
mod dual;
pub(crate) mod effort;
mod factor;
mod gep;
mod lanczos;
pub(crate) mod method;
mod probed;
pub(crate) mod question;
pub(crate) mod secular;
pub(crate) mod solver;

use std::cell::{Cell, RefCell};

use self::auto::{Choice, Policy, Start};
use self::cache::MatrixCache;
use self::method::SphereMethod;
use crate::error::Result;
use crate::operator::scaled::ScaledOperator;
use crate::precondition::Preconditioning;
use crate::settings::Method;
use crate::solution::DualReport;

/// The method of this name, with nothing learnt yet.
fn build(name: Method) -> Box<dyn SphereMethod> {
    match name {
        Method::Dense => Box::<dense::Dense>::default(),
        Method::Auto | Method::Lanczos => Box::<lanczos::Lanczos>::default(),
        Method::Gep => Box::<gep::Gep>::default(),
        Method::Dual => Box::<dual::Dual>::default(),
        Method::Factor => Box::<factor::Factor>::default(),
        Method::Davidson => Box::<davidson::Davidson>::default(),
    }
}

pub(crate) fn is_eigensolver(name: Method) -> bool {
    build(name).is_eigensolver()
}

/// What the solvers of all faces share.
pub(crate) struct SolverSetup {
    pub policy: Policy,
    pub cache: MatrixCache,
    pub preconditioning: RefCell<Preconditioning>,
    /// The dual method's perturbation, in the solver's units.
    pub alpha: Option<f64>,
    /// What the dual method did on its first sphere.
    pub dual: Cell<Option<DualReport>>,
}

impl SolverSetup {
    /// Refuses a named method that cannot run.
    pub fn new(operator: &ScaledOperator, choice: Choice, alpha: Option<f64>) -> Result<Self> {
        Self::starting(operator, choice, Start::Cheapest, alpha)
    }

    /// As [`Self::new`], with a say in the method that `auto` starts with.
    pub fn starting(operator: &ScaledOperator, choice: Choice, start: Start, alpha: Option<f64>) -> Result<Self> {
        let cache = MatrixCache::default();
        let policy = Policy::new(choice, start, operator, &cache)?;
        let setup = Self { policy, cache, preconditioning: RefCell::default(), alpha, dual: Cell::new(None) };
        build(setup.policy.method()).check(operator, &setup)?;
        Ok(setup)
    }
}
