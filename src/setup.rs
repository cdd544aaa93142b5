//! The set-up that every entry point shares: from the caller's operators to the [`Hessian`] that the solvers run on.
//!
//! | The caller's A | One solve applies | A series of steps applies |
//! |---|---|---|
//! | a [`Matrix`] | A, in its stored ordering of the variables | A, in that ordering |
//! | an sprs or faer matrix | a copy as a [`Matrix`] | A, in place |
//! | stored, under a diagonal metric | a copy that holds R⁻ᵀAR⁻¹ | R⁻¹, A and R⁻ᵀ in turn |
//! | a callable, or any A under another metric | R⁻¹, A and R⁻ᵀ in turn | R⁻¹, A and R⁻ᵀ in turn |
//!
//! The metric is B = RᵀR, and R = I if there is none. With a least-squares term, its matrix and that one's transpose
//! are applied beside A, always in the caller's variables.

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt::Debug;

use crate::Settings;
use crate::context::{Context, Seed, Space, has_threads};
use crate::error::{Error, Result};
use crate::hessian::{Hessian, Mass, Squares, Stated};
use crate::operator::{
    Callback, CallbackPair, Entries, Gram, InSitu, LinearMap, MATRIX_PRODUCT, Map, Maps, Operator,
    PRECONDITIONER_PRODUCT, RectangularMap, RectangularOperator, UnderMetric, check_least_squares, check_operator,
};
use crate::sparse::{Matrix, Numbering};
use crate::spectrum::KnownFloor;
use crate::sphere::{Choice, SolverOptions, SolverSetup, Start};

/// A solve on a stored matrix runs on a thread of the rayon pool if nonzeros + 4n exceeds this. Parallel loops that
/// start inside the pool need not wake a sleeping thread.
const POOL_WORK: usize = 1 << 16;

/// The task that the caller's operators are prepared for, which decides whether the matrix may be copied or reordered.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// One whole solve, which is long enough to pay for a copy of the matrix in the fastest layout.
    Solve,
    /// The evaluation of one point. The matrix may be copied, but the variables keep the caller's ordering.
    Evaluate,
    /// One of a series of trust-region steps, which must allocate nothing of size n. The matrix has been checked
    /// already.
    Step,
    /// Such a step within equations. Their factor outlives the matrix, so the variables keep the caller's ordering.
    StepInEquations,
}

impl Purpose {
    fn is_step(self) -> bool {
        matches!(self, Self::Step | Self::StepInEquations)
    }
}

/// The matrix, preconditioner and metric of a problem, as the caller gave them.
pub(crate) struct Operands<'a> {
    /// The objective's symmetric matrix A.
    pub matrix: &'a mut dyn Operator,
    /// The matrix and the target of the objective's least-squares term, if it has one.
    pub squares: Option<(&'a mut dyn RectangularOperator, &'a [f64])>,
    /// The caller's approximate inverse of A + σB, if one was given.
    pub preconditioner: Option<&'a mut dyn Operator>,
    /// The matrix M of an eigenproblem Av = λMv, if it has one.
    pub mass: Option<&'a mut dyn Operator>,
    /// The products and solves with the factor R of the metric B = RᵀR.
    pub maps: Maps<'a>,
}

/// The Hessian and the preconditioner in the form that the solvers take. The caller's vectors must be transformed by
/// the metric's factor, or permuted by `numbering`, to match.
pub(crate) struct Setup<'a> {
    /// The objective's matrix in the solvers' variables: R⁻ᵀAR⁻¹ for the metric B = RᵀR.
    pub hessian: Hessian<'a>,
    /// The caller's own preconditioner, if one was given.
    pub preconditioner: Option<&'a dyn LinearMap>,
    /// The caller's mass matrix, if one was given.
    pub mass: Option<&'a dyn LinearMap>,
    /// The permutation of the variables that the Hessian is stored in. `None` if it is in the caller's ordering.
    pub numbering: Option<&'a Numbering>,
}

impl<'a> Operands<'a> {
    /// The operands of a problem in the Euclidean norm: a matrix, and perhaps a preconditioner.
    pub fn new<'p: 'a>(matrix: &'a mut dyn Operator, preconditioner: Option<&'a mut (dyn Operator + 'p)>) -> Self {
        let preconditioner = preconditioner.map(|preconditioner| preconditioner as &mut dyn Operator);
        Self { matrix, squares: None, preconditioner, mass: None, maps: Maps::EUCLIDEAN }
    }

    /// These operands with a least-squares term of this matrix and target, or with none.
    pub fn with_squares<'s: 'a>(self, squares: Option<(&'a mut (dyn RectangularOperator + 's), &'a [f64])>) -> Self {
        Self { squares: squares.map(|(matrix, target)| (matrix as &mut dyn RectangularOperator, target)), ..self }
    }

    /// These operands under the metric that `maps` apply.
    pub fn under<'m>(self, maps: Maps<'m>) -> Operands<'m>
    where
        'a: 'm,
    {
        Operands { maps, ..Operands::new(self.matrix, self.preconditioner).with_squares(self.squares) }
    }

    /// Validates the settings and the operators, runs the caller's further `check`, and returns the context of one
    /// solve, with its clock started. In a distributed solve all ranks fail together, and they must agree on the
    /// settings and on the data `common`.
    pub fn start(
        &self,
        settings: &Settings,
        seed: Seed,
        check: impl FnOnce() -> Result<()>,
        common: impl Debug,
    ) -> Result<Context> {
        let preconditioner_dim = self.preconditioner.as_ref().map(|preconditioner| preconditioner.dim());
        let (dim, is_distributed) = (self.matrix.dim(), settings.ranks.is_some());
        let check_squares = |(matrix, target): &(&mut dyn RectangularOperator, &[f64])| {
            check_least_squares(&**matrix, target, dim, is_distributed)
        };
        let checked = settings
            .validate()
            .and_then(|()| self.squares.as_ref().map_or(Ok(()), check_squares))
            .and_then(|()| check_operator(self.matrix, preconditioner_dim, is_distributed))
            .and_then(|()| check());
        let parts = (preconditioner_dim.is_some(), self.squares.is_some(), is_absent(self.matrix.entries()));
        let common = (settings.common(), common, parts);
        let space = Space::across(settings.ranks.as_ref(), dim, checked, common)?;
        Ok(Context::new(space, settings, seed))
    }

    /// Builds the [`Setup`] that the solvers need, copying the matrix where `purpose` allows, and returns the result of
    /// `work` on it. A callback is only ever called on the caller's thread.
    pub fn set_up<T: Send>(
        self,
        purpose: Purpose,
        context: Context,
        work: impl FnOnce(Setup) -> Result<T> + Send,
    ) -> Result<T> {
        let Self { matrix, squares, preconditioner, mass, maps } = self;
        let mass = mass.map(StoredOrCalled::new).transpose()?;
        let mass = mass.as_ref().map(StoredOrCalled::as_map);
        let preconditioner = preconditioner.map(|operator| Callback::new(operator, PRECONDITIONER_PRODUCT));
        let preconditioner = preconditioner.as_ref().map(|callback| callback as &dyn LinearMap);
        let dim = matrix.dim();
        let has_quadratic = !is_absent(matrix.entries());
        let is_bare = maps.is_euclidean() && preconditioner.is_none() && mass.is_none();
        if let Some((operator, target)) = &squares
            && let Some(stored) = operator.as_stored().filter(|_| is_bare && !has_quadratic)
        {
            let target = *target;
            return in_pool_if_large(2 * stored.nonzeros() + 4 * dim, move || {
                with_least_squares((stored, target), None, Maps::EUCLIDEAN, &context, |hessian| {
                    work(Setup { hessian, preconditioner: None, mass: None, numbering: None })
                })
            });
        }
        let may_copy = !purpose.is_step() && !maps.couples && (squares.is_none() || maps.is_euclidean());
        let copy = if may_copy { copy_for_speed(matrix.entries(), maps, dim)? } else { None };
        let (callback, in_situ);
        let stated = match copy.as_ref().map_or(matrix.entries(), Entries::Ours) {
            Entries::Ours(stored) if is_bare && squares.is_none() => {
                return on_stored(stored, purpose, context, work);
            }
            entries @ Entries::Ours(stored) => Stated { operator: stored, entries },
            entries @ Entries::Foreign(foreign) => {
                if !purpose.is_step() {
                    foreign.check()?;
                }
                in_situ = InSitu { matrix: foreign, dim };
                Stated { operator: &in_situ, entries }
            }
            Entries::Hidden | Entries::Zero => {
                callback = Callback::new(matrix, MATRIX_PRODUCT);
                Stated { operator: &callback, entries: Entries::Hidden }
            }
        };
        let under_metric = UnderMetric { inner: stated.operator, maps };
        // A copy has the metric in its entries already.
        let operator = if maps.is_euclidean() || copy.is_some() { stated.operator } else { &under_metric };
        let hessian = Hessian::under_metric(operator, stated, maps, &context);
        let Some((operator, target)) = squares else {
            return work(Setup { hessian, preconditioner, mass, numbering: None });
        };
        let stored = operator.as_stored().cloned();
        let callbacks = CallbackPair::new(operator);
        let map = stored.as_ref().map_or(&callbacks as &dyn RectangularMap, |stored| stored);
        let quadratic = has_quadratic.then_some((hessian, stated.operator));
        with_least_squares((map, target), quadratic, maps, &context, |hessian| {
            work(Setup { hessian, preconditioner, mass, numbering: None })
        })
    }
}

/// A caller's mass matrix, in the form that its products run on.
enum StoredOrCalled<'a> {
    Stored(Cow<'a, Matrix>),
    Called(Callback<'a>),
}

impl<'a> StoredOrCalled<'a> {
    /// Copies an sprs or faer matrix, and takes any other `operator` as it is.
    fn new(operator: &'a mut dyn Operator) -> Result<Self> {
        if matches!(operator.entries(), Entries::Hidden | Entries::Zero) {
            return Ok(Self::Called(Callback::new(operator, "the mass matrix's product")));
        }
        Ok(Self::Stored(match <dyn Operator>::entries(operator) {
            Entries::Ours(matrix) => Cow::Borrowed(matrix),
            Entries::Foreign(foreign) => Cow::Owned(foreign.to_matrix().map_err(Mass::blamed)?),
            Entries::Hidden | Entries::Zero => return Err(Error::invalid("mass", "has no entries")),
        }))
    }

    fn as_map(&self) -> &dyn LinearMap {
        match self {
            Self::Stored(matrix) => &**matrix,
            Self::Called(callback) => callback,
        }
    }
}

/// Whether the matrix with these `entries` is known to be zero.
fn is_absent(entries: Entries) -> bool {
    matches!(entries, Entries::Zero) || matches!(entries, Entries::Ours(matrix) if matrix.largest_entry() == 0.0)
}

/// Runs `work` on the Hessian A + BᵀB of an objective whose least-squares term has the matrix `map` and this `target`.
/// `quadratic` is A as a Hessian of its own and as the caller's operator, unless A is zero.
fn with_least_squares<T>(
    (map, target): (&dyn RectangularMap, &[f64]),
    quadratic: Option<(Hessian, &dyn LinearMap)>,
    maps: Maps,
    context: &Context,
    work: impl FnOnce(Hessian) -> Result<T>,
) -> Result<T> {
    let (quadratic, stated) = quadratic.unzip();
    let gram = &Gram { quadratic: stated, map, image: RefCell::default() };
    let under_metric = &UnderMetric { inner: gram, maps };
    let operator: &dyn LinearMap = if maps.is_euclidean() { gram } else { under_metric };
    let mut hessian =
        Hessian::under_metric(operator, Stated { operator: gram, entries: Entries::Hidden }, maps, context);
    hessian.squares = Some(Squares { map, target, quadratic: quadratic.map(Box::new) });
    work(hessian)
}

/// Runs a solve whose products each cost `work`, on a thread of the rayon pool if that exceeds [`POOL_WORK`].
fn in_pool_if_large<T: Send>(work: usize, run: impl FnOnce() -> T + Send) -> T {
    if work > POOL_WORK && has_threads() { rayon::scope(|_| run()) } else { run() }
}

/// A copy of R⁻ᵀAR⁻¹ as a [`Matrix`], where R is the diagonal factor of the metric. `None` if A is matrix-free, or is a
/// `Matrix` with R = I, so that no copy is needed.
fn copy_for_speed(entries: Entries, maps: Maps, dim: usize) -> Result<Option<Matrix>> {
    let scaled = |matrix: &Matrix| matrix.scaled_by(&maps.image(Map::RInverse, vec![1.0; dim])?);
    match entries {
        Entries::Foreign(foreign) if maps.is_euclidean() => foreign.to_matrix().map(Some),
        Entries::Foreign(foreign) => scaled(&foreign.to_matrix()?).map(Some),
        Entries::Ours(matrix) if !maps.is_euclidean() => scaled(matrix).map(Some),
        _ => Ok(None),
    }
}

/// Runs `work` on a stored matrix, when no callback takes part. The matrix can then be used in its stored ordering of
/// the variables, and a large solve can move into the thread pool.
fn on_stored<T: Send>(
    matrix: &Matrix,
    purpose: Purpose,
    context: Context,
    work: impl FnOnce(Setup) -> Result<T> + Send,
) -> Result<T> {
    let keeps_ordering = matches!(purpose, Purpose::Evaluate | Purpose::StepInEquations);
    let (matrix, numbering) = if keeps_ordering { (matrix, None) } else { matrix.own() };
    let run =
        move || work(Setup { hessian: Hessian::new(matrix, &context), preconditioner: None, mass: None, numbering });
    in_pool_if_large(matrix.nonzeros() + 4 * matrix.dim(), run)
}

impl Setup<'_> {
    /// Builds what the trust-region subproblem solvers share, from the method, preconditioner and eigenvalue bound in
    /// `settings`. Call it once the Hessian has its final scale. `alpha` is the dual method's perturbation, in scaled
    /// units. `projection_work` is the cost of a projection on the problem's sparse equations, if it has any.
    pub fn for_solvers(
        &self,
        settings: &Settings,
        alpha: Option<f64>,
        projection_work: Option<f64>,
    ) -> Result<SolverSetup<'_>> {
        SolverSetup::new(
            &self.hessian,
            self.preconditioner,
            SolverOptions { alpha, projection_work, ..self.options(settings) },
        )
    }

    /// The options of the solvers for one sphere or one eigenpair, from `settings`.
    pub fn options(&self, settings: &Settings) -> SolverOptions {
        let choice = Choice { method: settings.method, preconditioner: settings.preconditioner };
        let known_floor = KnownFloor::new(&self.hessian, settings.floor);
        SolverOptions { choice, start: Start::Cheapest, known_floor, alpha: None, projection_work: None, pairs: None }
    }
}
