//! What each way of solving a sphere is predicted to cost, counted in Lanczos products on the same operator.

use super::auto::Choice;
use super::cache::{MatrixCache, has_room_for_dense};
use super::davidson;
use crate::context::memory::vector_bytes;
use crate::error::Result;
use crate::operator::scaled::ScaledOperator;
use crate::precondition::multigrid;
use crate::settings::{Method, Preconditioner, Settings};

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

/// A way of solving, and its predicted cost.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub choice: Choice,
    pub cost: f64,
    /// The part of that which comes with each of its products.
    pub per_product: f64,
}

pub(super) struct Costs<'c, 'a> {
    pub operator: &'c ScaledOperator<'a>,
    pub cache: &'c MatrixCache,
}

impl Costs<'_, '_> {
    /// Davidson's method, where one application of the preconditioner and making it have these costs in entries.
    fn davidson(&self, preconditioner: Preconditioner, steps: f64, apply: f64, make: f64) -> Offer {
        let unit = self.operator.step_cost();
        let per_product = 1.0 + (BASIS * self.operator.whole_dim() as f64 + apply) / unit;
        Offer {
            choice: Choice { method: Method::Davidson, preconditioner },
            cost: steps * per_product + make / unit,
            per_product,
        }
    }

    /// Whether the system has these bytes, beside the vectors of Davidson's method on two faces.
    fn has_room(&self, bytes: f64) -> bool {
        self.operator.space().is_available(bytes + vector_bytes(2 * davidson::VECTORS, self.operator.dim()))
    }

    /// The cost of one of Davidson's steps, its preconditioner apart.
    pub fn least_davidson_step(&self) -> f64 {
        self.davidson(Preconditioner::Diagonal, 0.0, 0.0, 0.0).per_product
    }

    /// Its levels are not counted against the allowance, unless that was lowered.
    pub fn multigrid(&self) -> Option<Offer> {
        let (work, bytes) = self.operator.with_entries(|matrix| (matrix.work(), multigrid::bytes(matrix)))?;
        let usual = (Settings::default().memory_mib << 20) as f64;
        let fits = self.operator.context.memory.total() as f64 >= bytes.min(usual) && self.has_room(bytes);
        let cycle = CYCLE[0] * work + CYCLE[1] * self.operator.dim() as f64;
        fits.then(|| self.davidson(Preconditioner::Multigrid, MULTIGRID_STEPS, cycle, LEVELS * cycle))
    }

    /// A metric that couples the variables evens the rows out.
    pub fn diagonal(&self) -> Result<Option<Offer>> {
        if self.operator.is_coupled() {
            return Ok(None);
        }
        let space = self.operator.space();
        let sizes = self.cache.row_sizes(self.operator)?;
        let [logarithms, count] = space.fold_chunks(sizes.len(), 8, [], |at, []| {
            sizes[at]
                .iter()
                .filter(|&&size| size > 0.0)
                .fold([0.0; 2], |[sum, count], size| [sum + size.ln(), count + 1.0])
        });
        let is_uneven = space.largest(sizes) > UNEVEN * (logarithms / count).exp();
        Ok((is_uneven && self.has_room(0.0)).then(|| self.davidson(Preconditioner::Diagonal, DIAGONAL_STEPS, 0.0, 0.0)))
    }

    /// The ways that factor or diagonalise A, and fit in memory. A sparse matrix is ordered for this.
    pub fn direct(&self) -> Result<Vec<Offer>> {
        let n = self.operator.dim() as f64;
        let unit = self.operator.step_cost();
        let direct = |method: Method, cost: f64| Offer { choice: Choice::of(method), cost, per_product: 1.0 };
        let dense = DENSE * n.powi(3) / unit;
        Ok(match self.operator.stored() {
            Some((matrix, _)) if matrix.is_dense() && has_room_for_dense(self.operator) => {
                vec![direct(Method::Dense, dense)]
            }
            Some(_) => self.cache.predict_factor(self.operator)?.map_or_else(Vec::new, |size| {
                let factorisation = FACTORISATION * size.flops;
                let solve = SOLVE[0] * size.fill + SOLVE[1] * n;
                vec![
                    direct(Method::Factor, (BY_FACTOR[0] * factorisation + BY_FACTOR[1] * solve) / unit),
                    self.davidson(Preconditioner::Cholesky, BY_CHOLESKY[1], solve, BY_CHOLESKY[0] * factorisation),
                ]
            }),
            None => Vec::from_iter(has_room_for_dense(self.operator).then(|| direct(Method::Dense, n + dense))),
        })
    }
}
