//! The predicted cost of each method for the sphere, counted in Lanczos products on the same operator.
//!
//! The constants count *work*, whose unit is one entry of a sparse product. Work over `step_cost` gives products.

use std::cell::OnceCell;

use super::policy::{Choice, DIAGONAL_STEPS, Decision, Fact, Facts, Offer};
use crate::context::vector_bytes;
use crate::error::{Result, unless_halted};
use crate::factor::{ALWAYS_DENSE_DIM, MatrixCache, has_memory_for_dense, is_factored_densely};
use crate::hessian::{DataMatrix, Hessian};
use crate::krylov::step_cost::step_cost;
use crate::precondition::multigrid;
use crate::spectrum::davidson;
use crate::{Method, Preconditioner, Settings};

/// The work in a Lanczos step that does not grow with n.
const STEP_OVERHEAD: f64 = 1e4;
/// The work for each multiplication of a sparse Cholesky factorisation, in units of one entry of a sparse product.
const FACTORISATION: f64 = 0.25;
/// A solve with a Cholesky factor costs as much as `SOLVE[0]`·(entries of the factor) + `SOLVE[1]`·n entries of a
/// sparse product.
const SOLVE: [f64; 2] = [8.0, 260.0];
/// The same for shift and invert on several eigenpairs, whose solves share passes over the factor.
const BLOCK_SOLVE: [f64; 2] = [4.0, 120.0];
/// A dense eigendecomposition costs as much as DENSE·n³ entries of a sparse product.
const DENSE: f64 = 0.5;
/// The passes over the basis in one Davidson step cost as much as BASIS·n entries of a sparse product.
const BASIS: f64 = 40.0;
/// A singular value decomposition of an m × n matrix costs as much as SINGULAR·(m + n)·n² entries of a sparse product.
const SINGULAR: f64 = 1.5;
/// The dense method counts as cheap for least squares up to this much work, which takes some tens of milliseconds.
const CHEAP_SINGULAR: f64 = 5e7;
/// The expected numbers of factorisations and of solves, in that order, for one subproblem by QR factors.
const BY_QR: [f64; 2] = [6.0, 60.0];
/// A multigrid V-cycle costs as much as `CYCLE[0]`·(work of a product) + `CYCLE[1]`·n entries of a sparse product.
const CYCLE: [f64; 2] = [8.0, 30.0];
/// Building the multigrid levels costs as much as `LEVELS[0]` V-cycles for each near-null vector, and `LEVELS[1]`
/// entries for the coarsest level.
const LEVELS: [f64; 2] = [30.0, 3e6];
/// The expected numbers of factorisations and of solves, in that order, for one subproblem by the factor method.
const BY_FACTOR: [f64; 2] = [4.0, 25.0];
/// The expected numbers of factorisations and of solves, in that order, for one subproblem by Davidson's method with a
/// Cholesky preconditioner.
const BY_CHOLESKY: [f64; 2] = [3.0, 100.0];
/// The expected number of steps of Davidson's method with multigrid.
const MULTIGRID_STEPS: f64 = 80.0;
/// A step of Davidson's method takes this many projections on the face, where a Lanczos step takes one.
const DAVIDSON_PROJECTIONS: f64 = 3.0;
/// The diagonal preconditioner is offered if the largest row size exceeds UNEVEN times the geometric mean of the
/// nonzero row sizes.
const UNEVEN: f64 = 100.0;
/// Each further eigenpair adds this share of the first one's products to any iteration.
const FURTHER_PAIR: f64 = 0.3;
/// Ordering a sparse matrix costs about this many products.
const ORDERING: f64 = 250.0;

/// The products that an iteration takes for this many eigenpairs, over those that it takes for one.
pub(super) fn products_over_one_pair(pairs: Option<usize>) -> f64 {
    pairs.map_or(1.0, |pairs| 1.0 + FURTHER_PAIR * (pairs - 1) as f64)
}

/// Measures the [`Facts`] that the policy asks for.
pub(super) struct Costs<'a> {
    pub hessian: &'a Hessian<'a>,
    pub cache: &'a MatrixCache,
    /// The number of near-null vectors for multigrid, or `None` if it does not suit A, once that has been checked.
    pub near_null_count: &'a OnceCell<Option<usize>>,
    /// The multiplications of one projection on the sparse equations, if every face lies within some.
    pub projection_work: Option<f64>,
    /// The number of eigenpairs that the block methods are to find, if they are to run. Costs are counted for one pair.
    pub pairs: Option<usize>,
}

impl Costs<'_> {
    /// Applies a rule of the policy, and measures each fact that it turns out to need.
    pub fn decide<T>(&self, rule: impl Fn(&Facts) -> Decision<T>) -> Result<T> {
        let hessian = self.hessian;
        let root = hessian.gram_root().and_then(DataMatrix::stated);
        let mut facts = Facts {
            dim: hessian.global_dim(),
            is_distributed: hessian.space().is_distributed(),
            is_tall: hessian.gram_root().is_some() && self.dense_work() > CHEAP_SINGULAR,
            has_several_pairs: self.pairs.is_some(),
            is_sparse: hessian.pattern().is_some_and(|matrix| !matrix.is_dense()) || root.is_some(),
            is_scattered: hessian.pattern().is_some_and(|matrix| matrix.tiles().is_some()),
            is_thin: hessian.stored().is_some_and(|(matrix, _)| matrix.is_thin())
                || root.is_some_and(|root| root.is_dense()),
            has_exact_entries: self.has_exact_entries(),
            davidson_step: self.davidson(Preconditioner::Diagonal, 0.0, 0.0, 0.0).per_product,
            ..Facts::default()
        };
        loop {
            match rule(&facts) {
                Ok(decision) => return Ok(decision),
                Err(Fact::Multigrid) => facts.multigrid = Some(self.multigrid()),
                Err(Fact::SuitsMultigrid) => {
                    let count =
                        self.near_null_count.get_or_init(|| hessian.pattern().and_then(multigrid::near_null_count));
                    facts.suits_multigrid = Some(count.is_some());
                    facts.is_system = count.is_some_and(|count| count > 1);
                    // The price depends on the count.
                    facts.multigrid = None;
                }
                Err(Fact::Diagonal) => facts.diagonal = Some(self.diagonal()?),
                Err(Fact::Direct) => facts.direct = Some(self.direct()?),
                Err(Fact::FactorMayFit) => facts.factor_may_fit = Some(self.factor_may_fit()?),
            }
        }
    }

    /// Whether a method could work entry by entry: the products are exact, and a metric that mixes the variables is
    /// stored.
    pub fn has_exact_entries(&self) -> bool {
        let hessian = self.hessian;
        let is_exact = hessian.noise() == 0.0 && hessian.mass.is_none_or(|mass| mass.operator.noise() == 0.0);
        is_exact && (!hessian.is_coupled() || hessian.is_pencil())
    }

    /// Whether a Cholesky factor is predicted to fit in the whole memory allowance. A sparse matrix is ordered to find
    /// out.
    pub fn factor_may_fit(&self) -> Result<bool> {
        // The factor method takes no sparse equations.
        if self.projection_work.is_some() {
            return Ok(false);
        }
        if self.hessian.squares.is_some() {
            return Ok(self.by_qr()?.is_some());
        }
        self.hessian.copy_entries()?;
        if (self.hessian.is_pencil() || self.pairs.is_some()) && has_memory_for_dense(self.hessian) {
            unless_halted(self.hessian.probe_entries())?;
        } else if is_factored_densely(self.hessian) {
            return Ok(has_memory_for_dense(self.hessian));
        }
        Ok(self.cache.predict_factor(self.hessian)?.is_some())
    }

    /// Whether an exact count of the eigenvalues, by one factor and one more for a mass matrix, costs no more than the
    /// work of `spent` Lanczos products. A sparse matrix is ordered to find out, unless that alone is too costly.
    pub fn is_count_affordable(&self, spent: f64) -> Result<bool> {
        let Some(pencil) = self.hessian.stored_pencil() else { return Ok(false) };
        let is_small = self.hessian.dim() <= ALWAYS_DENSE_DIM;
        // A matrix in tiles is like a random graph's, whose factor is dense.
        if !is_small && (spent < ORDERING || pencil.matrix.0.tiles().is_some()) {
            return Ok(false);
        }
        let factorisations = if pencil.mass.is_some() { 2.0 } else { 1.0 };
        let is_cheap = |flops: f64| is_small || factorisations * FACTORISATION * flops <= spent * self.unit();
        Ok(self.cache.predict_factor(self.hessian)?.is_some_and(|size| is_cheap(size.flops))
            && self.cache.analysis(self.hessian).is_ok())
    }

    /// The share of some `work` that falls on one eigenpair, where all of them have it in common.
    fn shared(&self, work: f64) -> f64 {
        work / products_over_one_pair(self.pairs)
    }

    /// The work of the dense method's decomposition.
    fn dense_work(&self) -> f64 {
        let n = self.hessian.dim() as f64;
        n * n * self.hessian.gram_root().map_or(DENSE * n, |root| SINGULAR * (root.rows() as f64 + n))
    }

    /// The offer of QR factors, if A = BᵀB for a stored B whose factor fits in memory. A sparse B is ordered for this.
    /// The factor knows nothing of sparse equations, so it is not offered with them.
    fn by_qr(&self) -> Result<Option<Offer>> {
        if self.projection_work.is_some() {
            return Ok(None);
        }
        Ok(unless_halted(self.cache.stacked(self.hessian))?.flatten().map(|stacked| {
            let solve = SOLVE[0] * stacked.fill + SOLVE[1] * self.hessian.dim() as f64 + self.unit();
            Offer::plain(Method::Factor, (BY_QR[0] * FACTORISATION * stacked.flops + BY_QR[1] * solve) / self.unit())
        }))
    }

    /// The work of one Lanczos product, with its share of the work on the tridiagonal matrix.
    fn unit(&self) -> f64 {
        step_cost(self.hessian) + STEP_OVERHEAD + self.projection_work.unwrap_or(0.0)
    }

    /// The offer of Davidson's method for this many `steps`. `apply` and `setup` are the costs of applying the
    /// preconditioner once and of building it, in entries of a sparse product.
    fn davidson(&self, preconditioner: Preconditioner, steps: f64, apply: f64, setup: f64) -> Offer {
        let unit = self.unit();
        let projections = (DAVIDSON_PROJECTIONS - 1.0) * self.projection_work.unwrap_or(0.0);
        let per_product = 1.0 + (BASIS * self.hessian.global_dim() as f64 + apply + projections) / unit;
        Offer {
            choice: Choice::davidson(preconditioner),
            cost: steps * per_product + self.shared(setup) / unit,
            per_product,
        }
    }

    /// Whether the system has `bytes` of memory available, beside the vectors of Davidson's method on two faces.
    fn has_memory(&self, bytes: f64) -> bool {
        self.hessian.space().is_available(bytes + vector_bytes(2 * davidson::VECTORS, self.hessian.dim()))
    }

    /// The offer of Davidson's method with multigrid, if A is stored and the levels fit in memory. The levels count
    /// against the memory allowance only if that was set below its default. Multigrid knows nothing of sparse
    /// equations, so it is not offered with them.
    fn multigrid(&self) -> Option<Offer> {
        let (work, bytes) = self
            .hessian
            .pattern()
            .filter(|_| self.projection_work.is_none())
            .map(|matrix| (matrix.work(), multigrid::bytes(matrix)))?;
        let usual = (Settings::default().memory_mib << 20) as f64;
        let fits = self.hessian.context.memory.total() as f64 >= bytes.min(usual) && self.has_memory(bytes);
        let cycle = CYCLE[0] * work + CYCLE[1] * self.hessian.dim() as f64;
        let vectors = self.near_null_count.get().copied().flatten().unwrap_or(1) as f64;
        let levels = LEVELS[0] * vectors * cycle + LEVELS[1];
        fits.then(|| self.davidson(Preconditioner::Multigrid, MULTIGRID_STEPS, cycle, levels))
    }

    /// The offer of Davidson's method with the diagonal preconditioner, if the rows of A differ enough in size. There
    /// is none under a metric that couples the variables, since that evens the rows out.
    fn diagonal(&self) -> Result<Option<Offer>> {
        if self.hessian.is_coupled() {
            return Ok(None);
        }
        self.hessian.copy_entries()?;
        let space = self.hessian.space();
        let sizes = self.cache.row_sizes(self.hessian)?;
        let [logarithms, count] = space.fold_chunks(sizes.len(), 8, [], |at, []| {
            sizes[at]
                .iter()
                .filter(|&&size| size > 0.0)
                .fold([0.0; 2], |[sum, count], size| [sum + size.ln(), count + 1.0])
        });
        let is_uneven = space.norm_inf(sizes) > UNEVEN * (logarithms / count).exp();
        Ok((is_uneven && self.has_memory(0.0))
            .then(|| self.davidson(Preconditioner::Diagonal, DIAGONAL_STEPS, 0.0, 0.0)))
    }

    /// The offers of the methods that factor or diagonalise A, and fit in memory. A sparse matrix is ordered for this.
    fn direct(&self) -> Result<Vec<Offer>> {
        self.hessian.copy_entries()?;
        let n = self.hessian.dim() as f64;
        let unit = self.unit();
        let dense = self.shared(self.dense_work()) / unit;
        if let Some(offer) = self.by_qr()? {
            return Ok(vec![offer]);
        }
        // Within sparse equations, a pencil has no factor.
        let pencil =
            self.hessian.stored_pencil().filter(|_| self.projection_work.is_none() || !self.hessian.is_pencil());
        Ok(match pencil.map(|pencil| pencil.matrix) {
            Some((matrix, _)) if matrix.is_dense() && has_memory_for_dense(self.hessian) => {
                vec![Offer::plain(Method::Dense, dense)]
            }
            Some(_) => self.cache.predict_factor(self.hessian)?.map_or_else(Vec::new, |size| {
                // The Cholesky preconditioner is bordered by the sparse equations, which add about their own factor.
                let of_border = self.projection_work.unwrap_or(0.0);
                let factorisation = FACTORISATION * size.flops + SOLVE[0] * of_border;
                let [for_entry, for_row] = if self.pairs.is_some() { BLOCK_SOLVE } else { SOLVE };
                let solve = for_entry * size.fill + for_row * n + of_border;
                let factor = Offer::plain(
                    Method::Factor,
                    (self.shared(BY_FACTOR[0] * factorisation) + BY_FACTOR[1] * solve) / unit,
                );
                let cholesky =
                    self.davidson(Preconditioner::Cholesky, BY_CHOLESKY[1], solve, BY_CHOLESKY[0] * factorisation);
                // That preconditioner lumps a metric or a mass matrix, so a pencil is better off with its own factor.
                let offers = [(factor, self.projection_work.is_none()), (cholesky, !self.hessian.is_pencil())];
                offers.into_iter().filter_map(|(offer, is_possible)| is_possible.then_some(offer)).collect()
            }),
            None => Vec::from_iter(
                has_memory_for_dense(self.hessian).then(|| Offer::plain(Method::Dense, self.shared(n) + dense)),
            ),
        })
    }
}
