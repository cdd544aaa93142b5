//! The set-up that every entry point shares: from the caller's operators to the [`Hessian`] that the solvers run on.
//!
//! | The caller's A | One solve multiplies | A series of steps multiplies |
//! |---|---|---|
//! | a [`Matrix`] | it, in its own numbering | the same |
//! | an sprs or faer matrix | a copy in our layout | it, where it lies |
//! | stored, under a diagonal metric | a copy that is scaled by the metric | it, between the metric's maps |
//! | a callable, or any A under another metric | it, between the metric's maps | the same |

use std::fmt::Debug;

use crate::context::Context;
use crate::context::random::Seed;
use crate::context::space::{Space, has_threads};
use crate::error::Result;
use crate::hessian::{Hessian, Stated};
use crate::operator::adapters::UnderMetric;
use crate::operator::linear_map::{Callback, InSitu, LinearMap, MATRIX_PRODUCT, PRECONDITIONER_PRODUCT};
use crate::operator::metric::{Map, Maps};
use crate::operator::{Entries, Operator, check_operator};
use crate::settings::Settings;
use crate::sparse::matrix::Matrix;
use crate::sparse::numbering::Numbering;
use crate::spectrum::known_floor::KnownFloor;
use crate::sphere::policy::{Choice, Start};
use crate::sphere::solver_setup::{SolverOptions, SolverSetup};

/// A solve moves to a thread of the pool when its stored entries and four vectors hold more numbers than this. Handing work to
/// the other threads from there wakes nobody.
const POOL_WORK: usize = 1 << 16;

/// What the operators are set up for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// One solve, which pays for a copy of the entries in the fastest layout.
    Solve,
    /// Measuring one point. This is as for a solve, but in the caller's numbering.
    Evaluate,
    /// One of a series of steps, in which nothing of size n may be allocated. The matrix has been checked already.
    Step,
}

/// The caller's operators.
pub(crate) struct Operands<'a> {
    pub matrix: &'a mut dyn Operator,
    pub preconditioner: Option<&'a mut dyn Operator>,
    /// The maps of the metric.
    pub maps: Maps<'a>,
}

/// The caller's operators, ready for the solvers. Vectors must be mapped by the metric, or renumbered, to match.
pub(crate) struct Setup<'a> {
    pub hessian: Hessian<'a>,
    pub preconditioner: Option<&'a dyn LinearMap>,
    /// The numbering that the Hessian is in, unless that is the caller's.
    pub numbering: Option<&'a Numbering>,
}

impl<'a> Operands<'a> {
    /// A matrix and perhaps a preconditioner, in the Euclidean norm.
    pub fn new<'p: 'a>(matrix: &'a mut dyn Operator, preconditioner: Option<&'a mut (dyn Operator + 'p)>) -> Self {
        let preconditioner = preconditioner.map(|preconditioner| preconditioner as &mut dyn Operator);
        Self { matrix, preconditioner, maps: Maps::EUCLIDEAN }
    }

    /// Checks the settings, the operators and whatever else `check` looks at, and starts the clock of one solve. Across ranks all
    /// of them fail together, and they must agree on the settings and on `common`.
    pub fn start(
        &self,
        settings: &Settings,
        seed: Seed,
        check: impl FnOnce() -> Result<()>,
        common: impl Debug,
    ) -> Result<Context> {
        let preconditioner_dim = self.preconditioner.as_ref().map(|preconditioner| preconditioner.dim());
        let checked = settings
            .validate()
            .and_then(|()| check_operator(self.matrix, preconditioner_dim, settings.ranks.is_some()))
            .and_then(|()| check());
        let common = (settings.common(), common, preconditioner_dim.is_some());
        let space = Space::across(settings.ranks.as_ref(), self.matrix.dim(), checked, common)?;
        Ok(Context::seeded(space, settings, seed))
    }

    /// Runs `work` on the operators as the solvers need them. A callback is only ever called on the caller's thread.
    pub fn set_up<T: Send>(
        self,
        purpose: Purpose,
        context: Context,
        work: impl FnOnce(Setup) -> Result<T> + Send,
    ) -> Result<T> {
        let Self { matrix, preconditioner, maps } = self;
        let preconditioner = preconditioner.map(|operator| Callback::new(operator, PRECONDITIONER_PRODUCT));
        let preconditioner = preconditioner.as_ref().map(|callback| callback as &dyn LinearMap);
        let dim = matrix.dim();
        let may_copy = purpose != Purpose::Step && !maps.couples;
        let copy = if may_copy { copy_for_speed(matrix.entries(), maps, dim)? } else { None };
        let (callback, in_situ);
        let stated = match copy.as_ref().map_or(matrix.entries(), Entries::Ours) {
            Entries::Ours(stored) if maps.is_euclidean() && preconditioner.is_none() => {
                return on_stored(stored, purpose, context, work);
            }
            entries @ Entries::Ours(stored) => Stated { operator: stored, entries },
            entries @ Entries::Foreign(foreign) => {
                if purpose != Purpose::Step {
                    foreign.check()?;
                }
                in_situ = InSitu { matrix: foreign, dim };
                Stated { operator: &in_situ, entries }
            }
            Entries::Hidden => {
                callback = Callback::new(matrix, MATRIX_PRODUCT);
                Stated { operator: &callback, entries: Entries::Hidden }
            }
        };
        let under_metric = UnderMetric { inner: stated.operator, maps };
        let operator = if maps.is_euclidean() || copy.is_some() { stated.operator } else { &under_metric };
        work(Setup {
            hessian: Hessian::under_metric(operator, stated, maps, &context),
            preconditioner,
            numbering: None,
        })
    }
}

/// The entries of R⁻ᵀAR⁻¹ in our layout, for a diagonal R. `None` if A has no entries, or already is that matrix.
fn copy_for_speed(entries: Entries, maps: Maps, dim: usize) -> Result<Option<Matrix>> {
    let scaled = |matrix: &Matrix| matrix.scaled_by(&maps.image(Map::Back, vec![1.0; dim])?);
    match entries {
        Entries::Foreign(foreign) if maps.is_euclidean() => foreign.to_matrix().map(Some),
        Entries::Foreign(foreign) => scaled(&foreign.to_matrix()?).map(Some),
        Entries::Ours(matrix) if !maps.is_euclidean() => scaled(matrix).map(Some),
        _ => Ok(None),
    }
}

/// Runs `work` on a stored matrix when no callback takes part, so that both the numbering and the thread are ours to choose.
fn on_stored<T: Send>(
    matrix: &Matrix,
    purpose: Purpose,
    context: Context,
    work: impl FnOnce(Setup) -> Result<T> + Send,
) -> Result<T> {
    let (matrix, numbering) = if purpose == Purpose::Evaluate { (matrix, None) } else { matrix.own() };
    let run = move || work(Setup { hessian: Hessian::new(matrix, &context), preconditioner: None, numbering });
    if matrix.nonzeros() + 4 * matrix.dim() > POOL_WORK && has_threads() { rayon::scope(|_| run()) } else { run() }
}

impl Setup<'_> {
    /// The set-up of the solvers for these settings, once the Hessian has its final scale. `alpha` is the dual method's
    /// perturbation in the solver's units.
    pub fn for_solvers(&self, settings: &Settings, alpha: Option<f64>) -> Result<SolverSetup<'_>> {
        let choice = Choice { method: settings.method, preconditioner: settings.preconditioner };
        let known_floor = KnownFloor::new(&self.hessian, settings.floor);
        SolverSetup::new(
            &self.hessian,
            self.preconditioner,
            SolverOptions { choice, start: Start::Cheapest, known_floor, alpha },
        )
    }
}
