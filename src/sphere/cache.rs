//! The work on A that every face can use: its dense form, its rows' sizes, and the pattern of its Cholesky factor.

use std::cell::{OnceCell, RefCell};

use faer::{Mat, MatRef};

use super::factor::FactorStore;
use crate::context::memory::{Lease, check_available, is_available, mebibytes};
use crate::error::{Error, Result, unless_halted};
use crate::operator::scaled::ScaledOperator;
use crate::precondition::multigrid;
use crate::sparse::ldlt::{Analysis, Ordered};

/// The dense method may take this many bytes whatever the allowance, which is about Krylov vectors and factors.
const DENSE_BYTES: f64 = (1u64 << 30) as f64;

/// The system must have this many times what the dense method keeps, for the scratch of its eigendecomposition.
const WITH_SCRATCH: f64 = 1.4;

#[derive(Default)]
pub(crate) struct MatrixCache {
    ordered: RefCell<Option<Ordered>>,
    analysis: OnceCell<(Analysis, Lease)>,
    pub(super) factors: RefCell<FactorStore>,
    entries: OnceCell<Mat<f64>>,
    row_sizes: OnceCell<Vec<f64>>,
    suits_multigrid: OnceCell<bool>,
}

/// The predicted entries of a factor, and multiplications of one factorisation.
pub(super) struct FactorSize {
    pub fill: f64,
    pub flops: f64,
}

fn dense_bytes(operator: &ScaledOperator) -> f64 {
    5.0 * size_of::<f64>() as f64 * (operator.dim() as f64).powi(2)
}

/// Whether A can be diagonalised within the memory allowed.
pub(crate) fn fits_dense(operator: &ScaledOperator) -> bool {
    !operator.space().is_spread() && dense_bytes(operator) <= DENSE_BYTES.max(operator.context.memory.left() as f64)
}

/// As [`fits_dense`], if the system has that much just now.
pub(crate) fn has_room_for_dense(operator: &ScaledOperator) -> bool {
    fits_dense(operator) && is_available(WITH_SCRATCH * dense_bytes(operator))
}

impl MatrixCache {
    /// Orders a stored A. `None` if its factor would not fit in the whole allowance.
    pub(super) fn predict_factor(&self, operator: &ScaledOperator) -> Result<Option<FactorSize>> {
        let allowance = operator.context.memory.total() as f64;
        let Some((matrix, scale)) = operator
            .stored()
            .filter(|(matrix, _)| Ordered::bytes(matrix) <= allowance && is_available(Ordered::bytes(matrix)))
        else {
            return Ok(None);
        };
        let ordered = self.ordered.take().map_or_else(|| Ordered::new(matrix, scale, &operator.context.monitor), Ok);
        let Some(ordered) = unless_halted(ordered)?.filter(|ordered| ordered.factor_bytes() <= allowance) else {
            return Ok(None);
        };
        let size = FactorSize { fill: ordered.fill, flops: ordered.flops };
        self.ordered.replace(Some(ordered));
        Ok(Some(size))
    }

    /// Whether the factor that was predicted fits in what is left of the allowance. It is analysed to find out, and that is
    /// kept if it is `for_factor_method`.
    pub(super) fn has_room_for_factor(&self, operator: &ScaledOperator, for_factor_method: bool) -> bool {
        if for_factor_method {
            return self.analysis(operator).is_ok();
        }
        self.ordered.take().is_some_and(|ordered| ordered.analyse_within(operator.context).is_ok())
    }

    pub(super) fn row_sizes(&self, operator: &ScaledOperator) -> Result<&[f64]> {
        if let Some(sizes) = self.row_sizes.get() {
            return Ok(sizes);
        }
        let sizes = operator.row_sizes()?;
        Ok(self.row_sizes.get_or_init(|| sizes))
    }

    pub(super) fn suits_multigrid(&self, operator: &ScaledOperator) -> bool {
        *self.suits_multigrid.get_or_init(|| operator.with_entries(multigrid::suits) == Some(true))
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
        check_available("the dense matrix", WITH_SCRATCH * dense_bytes(operator))?;
        let entries = dense_entries(operator)?;
        Ok(self.entries.get_or_init(|| entries).as_ref())
    }

    pub(super) fn analysis(&self, operator: &ScaledOperator) -> Result<&Analysis> {
        if let Some((analysis, _)) = self.analysis.get() {
            return Ok(analysis);
        }
        let Some((matrix, scale)) = operator.stored() else {
            return Err(Error::invalid("method", "a sparse factor needs a stored matrix"));
        };
        let ordered = self.ordered.take().map_or_else(|| Ordered::new(matrix, scale, &operator.context.monitor), Ok)?;
        let analysis = ordered.analyse_within(operator.context)?;
        Ok(&self.analysis.get_or_init(|| analysis).0)
    }
}

/// All entries of A: copied if they are stored, and otherwise found by n products.
fn dense_entries(operator: &ScaledOperator) -> Result<Mat<f64>> {
    let n = operator.dim();
    let mut matrix = Mat::zeros(n, n);
    if let Some((stored, scale)) = operator.stored() {
        stored.for_each_entry(|i, j, value| matrix[(j, i)] = scale * value);
        return Ok(matrix);
    }
    let mut unit = vec![0.0; n];
    for j in 0..n {
        if operator.context.monitor.halted() {
            return Err(Error::halt());
        }
        unit[j] = 1.0;
        operator.apply(&unit, matrix.col_as_slice_mut(j))?;
        unit[j] = 0.0;
    }
    Ok(Mat::from_fn(n, n, |i, j| matrix[(i, j)].midpoint(matrix[(j, i)])))
}
