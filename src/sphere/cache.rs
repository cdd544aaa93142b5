//! What the oracles of one solve share: the choice of method, and the work on A that every face can use.

use std::cell::{Cell, OnceCell, RefCell};

use faer::{Mat, MatRef};

use super::dense;
use crate::context::memory::{Lease, check_available, mebibytes};
use crate::error::{Error, Result};
use crate::operator::scaled::ScaledOperator;
use crate::settings::Method;
use crate::solution::DualReport;
use crate::sparse::cholesky::{Analysis, Ordered};

/// Up to this dimension `auto` is dense: the full spectrum takes under a millisecond, and its proof is exact.
const ALWAYS_DENSE: usize = 64;
/// The dense method may take this many bytes whatever the allowance, which is about Krylov vectors and factors.
const DENSE_BYTES: f64 = (1u64 << 30) as f64;
/// Products on one face after which `auto` orders the matrix. The ordering costs as much as a few hundred.
pub(crate) const FIRST_LOOK: usize = 1500;
/// The cost of the factor method in units of one sparse entry: per multiplication of one factorisation, per entry of
/// the factor, and per variable. It makes about six factorisations and fifty solves.
const FACTOR_COST: [f64; 3] = [1.5, 500.0, 4000.0];
/// The cost of an eigendecomposition in those units, over n³.
const DENSE_COST: f64 = 0.5;

pub(crate) struct Toolbox {
    method: Cell<Method>,
    /// Under `auto`, the products that Lanczos may spend on one face before the next look.
    patience: Cell<usize>,
    /// The whole allowance, in bytes.
    pub memory: usize,
    ordered: RefCell<Option<Ordered>>,
    analysis: OnceCell<(Analysis, Lease)>,
    entries: OnceCell<Mat<f64>>,
    /// The dual method's perturbation, in the solver's units.
    pub alpha: Option<f64>,
    pub dual: Cell<Option<DualReport>>,
}

fn dense_bytes(operator: &ScaledOperator) -> f64 {
    5.0 * size_of::<f64>() as f64 * (operator.dim() as f64).powi(2)
}

/// Whether A can be diagonalised within the memory allowed.
pub(crate) fn fits_dense(operator: &ScaledOperator) -> bool {
    dense_bytes(operator) <= DENSE_BYTES.max(operator.context.memory.left() as f64)
}

impl Toolbox {
    /// Refuses a named method that cannot run.
    pub fn new(operator: &ScaledOperator, method: Method, alpha: Option<f64>) -> Result<Self> {
        let (chosen, patience) = match method {
            Method::Auto if operator.dim() <= ALWAYS_DENSE => (Method::Dense, usize::MAX),
            Method::Auto => (Method::Lanczos, FIRST_LOOK),
            named => (named, usize::MAX),
        };
        let toolbox = Self {
            method: Cell::new(chosen),
            patience: Cell::new(patience),
            memory: operator.context.memory.left(),
            ordered: RefCell::default(),
            analysis: OnceCell::new(),
            entries: OnceCell::new(),
            alpha,
            dual: Cell::new(None),
        };
        if method == Method::Factor {
            toolbox.analysis(operator)?;
        }
        Ok(toolbox)
    }

    /// The method in force, which is never `Auto`.
    pub fn method(&self) -> Method {
        self.method.get()
    }

    /// The arguments that give another thread a toolbox like this one.
    pub fn choice(&self) -> (Method, Option<f64>) {
        (if self.patience() == usize::MAX { self.method() } else { Method::Auto }, self.alpha)
    }

    pub(super) fn patience(&self) -> usize {
        self.patience.get()
    }

    /// Called when Lanczos has spent `spent` products on one face without finishing, and is `stuck` or not.
    /// Changes over if a factorisation is predicted to cost no more. `release` frees the Krylov vectors for it.
    pub(super) fn reconsider(
        &self,
        operator: &ScaledOperator,
        spent: usize,
        stuck: bool,
        release: impl FnOnce(),
    ) -> Result<()> {
        let n = operator.dim() as f64;
        let budget = self.memory;
        let mut cost = f64::INFINITY;
        let mut method = Method::Dense;
        match operator.stored() {
            Some((matrix, scale)) if !(matrix.is_dense() && fits_dense(operator)) => {
                let order = || self.ordered.take().map_or_else(|| Ordered::new(matrix, scale), Ok);
                let ordered = (Ordered::bytes(matrix) <= budget as f64).then(order).transpose()?;
                if let Some(ordered) = ordered.filter(|ordered| ordered.factor_bytes() <= budget as f64) {
                    let work = FACTOR_COST[0] * ordered.flops + FACTOR_COST[1] * ordered.fill + FACTOR_COST[2] * n;
                    cost = work / operator.step_cost();
                    method = Method::Factor;
                    self.ordered.replace(Some(ordered));
                }
            }
            Some(_) => cost = DENSE_COST * n.powi(3) / operator.step_cost(),
            None if fits_dense(operator) => cost = n + DENSE_COST * n.powi(3) / operator.step_cost(),
            None => {}
        }
        self.patience.set(cost as usize);
        if cost.is_finite() && (stuck || cost <= spent as f64 + 1.0) {
            self.patience.set(usize::MAX);
            release();
            let left = operator.context.memory.left() as f64;
            if method == Method::Dense
                || self.ordered.borrow().as_ref().is_some_and(|ordered| ordered.factor_bytes() <= left)
            {
                self.method.set(method);
            }
        }
        Ok(())
    }

    pub fn entries(&self, operator: &ScaledOperator) -> Result<MatRef<'_, f64>> {
        if let Some(entries) = self.entries.get() {
            return Ok(entries.as_ref());
        }
        if !fits_dense(operator) {
            let n = operator.dim();
            let needed = mebibytes(dense_bytes(operator));
            let reason = format!(
                "diagonalising a {n} × {n} matrix needs {needed}; allow that much memory, or leave method and search at auto"
            );
            return Err(Error::invalid("memory", reason));
        }
        check_available("the dense matrix", dense_bytes(operator))?;
        let entries = dense::entries(operator)?;
        Ok(self.entries.get_or_init(|| entries).as_ref())
    }

    pub(super) fn analysis(&self, operator: &ScaledOperator) -> Result<&Analysis> {
        if let Some((analysis, _)) = self.analysis.get() {
            return Ok(analysis);
        }
        let Some((matrix, scale)) = operator.stored() else {
            return Err(Error::invalid("method", "factor needs a stored matrix, and no metric but a diagonal one"));
        };
        let ordered = self.ordered.take().map_or_else(|| Ordered::new(matrix, scale), Ok)?;
        let bytes = ordered.factor_bytes();
        let Some(lease) = operator.context.memory.take(bytes as usize) else {
            let reason =
                format!("the factor needs {}; allow that much memory, or use method lanczos", mebibytes(bytes));
            return Err(Error::invalid("memory", reason));
        };
        check_available("the factor", bytes)?;
        let analysis = ordered.analyse()?;
        Ok(&self.analysis.get_or_init(|| (analysis, lease)).0)
    }
}
