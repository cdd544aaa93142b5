//! What each way of solving a sphere is predicted to cost, counted in Lanczos products on the same operator.

use std::cell::OnceCell;

use super::policy::{Choice, Decision, Fact, Facts, Offer};
use crate::context::memory::vector_bytes;
use crate::error::Result;
use crate::factor::cache::{MatrixCache, has_memory_for_dense};
use crate::factor::inverse::is_factored_densely;
use crate::hessian::Hessian;
use crate::krylov::step_cost::step_cost;
use crate::precondition::multigrid;
use crate::settings::{Method, Preconditioner, Settings};
use crate::spectrum::davidson;

/// Costs in units of one sparse entry. That of a factorisation, for each multiplication, and that of a solve with it,
/// for each entry of the factor and each variable.
const FACTORISATION: f64 = 0.25;
const SOLVE: [f64; 2] = [10.0, 120.0];
/// That of an eigendecomposition, over n³.
const DENSE: f64 = 0.5;
/// That of Davidson's passes over its basis, for each variable.
const BASIS: f64 = 40.0;
/// That of a V-cycle, over that of a product and for each variable. Making the levels costs this many cycles.
const CYCLE: [f64; 2] = [8.0, 30.0];
const LEVELS: f64 = 30.0;
/// The factorisations and solves of the factor method, and of Davidson's with a Cholesky factor.
const BY_FACTOR: [f64; 2] = [6.0, 50.0];
const BY_CHOLESKY: [f64; 2] = [3.0, 100.0];
/// The steps of Davidson's method with multigrid. With the diagonal they cannot be predicted, and this many are a fair trial.
const MULTIGRID_STEPS: f64 = 80.0;
const DIAGONAL_STEPS: f64 = 1000.0;
/// The diagonal pays where the largest row is this many times the geometric mean of all.
const UNEVEN: f64 = 100.0;

/// Measures the [`Facts`] that the policy asks for.
pub(super) struct Costs<'a> {
    pub hessian: &'a Hessian<'a>,
    pub cache: &'a MatrixCache,
    /// Whether multigrid suits the matrix, once that has been looked at.
    pub suits_multigrid: &'a OnceCell<bool>,
}

impl Costs<'_> {
    /// Applies a rule of the policy, and measures each fact that it turns out to need.
    pub fn decide<T>(&self, rule: impl Fn(&Facts) -> Decision<T>) -> Result<T> {
        let hessian = self.hessian;
        let mut facts = Facts {
            dim: hessian.global_dim(),
            is_distributed: hessian.space().is_distributed(),
            is_sparse: hessian.pattern().is_some_and(|matrix| !matrix.is_dense()),
            is_thin: hessian.stored().is_some_and(|(matrix, _)| matrix.is_thin()),
            has_exact_entries: !hessian.is_coupled() && hessian.noise() == 0.0,
            davidson_step: self.davidson(Preconditioner::Diagonal, 0.0, 0.0, 0.0).per_product,
            ..Facts::default()
        };
        let suits_multigrid = || hessian.pattern().is_some_and(multigrid::suits);
        loop {
            match rule(&facts) {
                Ok(decision) => return Ok(decision),
                Err(Fact::Multigrid) => facts.multigrid = Some(self.multigrid()),
                Err(Fact::SuitsMultigrid) => {
                    facts.suits_multigrid = Some(*self.suits_multigrid.get_or_init(suits_multigrid))
                }
                Err(Fact::Diagonal) => facts.diagonal = Some(self.diagonal()?),
                Err(Fact::Direct) => facts.direct = Some(self.direct()?),
                Err(Fact::FactorMayFit) => facts.factor_may_fit = Some(self.factor_may_fit()?),
            }
        }
    }

    /// Whether a Cholesky factor is predicted to fit in the whole allowance. A sparse matrix is ordered to find out.
    fn factor_may_fit(&self) -> Result<bool> {
        self.hessian.copy_entries()?;
        if is_factored_densely(self.hessian) {
            return Ok(has_memory_for_dense(self.hessian));
        }
        Ok(self.cache.predict_factor(self.hessian)?.is_some())
    }

    /// Davidson's method, where one application of the preconditioner and making it have these costs in entries.
    fn davidson(&self, preconditioner: Preconditioner, steps: f64, apply: f64, make: f64) -> Offer {
        let unit = step_cost(self.hessian);
        let per_product = 1.0 + (BASIS * self.hessian.global_dim() as f64 + apply) / unit;
        Offer { choice: Choice::davidson(preconditioner), cost: steps * per_product + make / unit, per_product }
    }

    /// Whether the system has these bytes, beside the vectors of Davidson's method on two faces.
    fn has_room(&self, bytes: f64) -> bool {
        self.hessian.space().is_available(bytes + vector_bytes(2 * davidson::VECTORS, self.hessian.dim()))
    }

    /// Its levels are not counted against the allowance, unless that was lowered.
    fn multigrid(&self) -> Option<Offer> {
        let (work, bytes) = self.hessian.pattern().map(|matrix| (matrix.work(), multigrid::bytes(matrix)))?;
        let usual = (Settings::default().memory_mib << 20) as f64;
        let fits = self.hessian.context.memory.total() as f64 >= bytes.min(usual) && self.has_room(bytes);
        let cycle = CYCLE[0] * work + CYCLE[1] * self.hessian.dim() as f64;
        fits.then(|| self.davidson(Preconditioner::Multigrid, MULTIGRID_STEPS, cycle, LEVELS * cycle))
    }

    /// A metric that couples the variables evens the rows out.
    fn diagonal(&self) -> Result<Option<Offer>> {
        if self.hessian.is_coupled() {
            return Ok(None);
        }
        let space = self.hessian.space();
        let sizes = self.cache.row_sizes(self.hessian)?;
        let [logarithms, count] = space.fold_chunks(sizes.len(), 8, [], |at, []| {
            sizes[at]
                .iter()
                .filter(|&&size| size > 0.0)
                .fold([0.0; 2], |[sum, count], size| [sum + size.ln(), count + 1.0])
        });
        let is_uneven = space.norm_inf(sizes) > UNEVEN * (logarithms / count).exp();
        Ok((is_uneven && self.has_room(0.0)).then(|| self.davidson(Preconditioner::Diagonal, DIAGONAL_STEPS, 0.0, 0.0)))
    }

    /// The ways that factor or diagonalise A, and fit in memory. A sparse matrix is ordered for this.
    fn direct(&self) -> Result<Vec<Offer>> {
        let n = self.hessian.dim() as f64;
        let unit = step_cost(self.hessian);
        let dense = DENSE * n.powi(3) / unit;
        Ok(match self.hessian.stored() {
            Some((matrix, _)) if matrix.is_dense() && has_memory_for_dense(self.hessian) => {
                vec![Offer::plain(Method::Dense, dense)]
            }
            Some(_) => self.cache.predict_factor(self.hessian)?.map_or_else(Vec::new, |size| {
                let factorisation = FACTORISATION * size.flops;
                let solve = SOLVE[0] * size.fill + SOLVE[1] * n;
                vec![
                    Offer::plain(Method::Factor, (BY_FACTOR[0] * factorisation + BY_FACTOR[1] * solve) / unit),
                    self.davidson(Preconditioner::Cholesky, BY_CHOLESKY[1], solve, BY_CHOLESKY[0] * factorisation),
                ]
            }),
            None => Vec::from_iter(has_memory_for_dense(self.hessian).then(|| Offer::plain(Method::Dense, n + dense))),
        })
    }
}
