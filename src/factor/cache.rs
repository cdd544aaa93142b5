//! The work on A that every face can use: its dense form, its rows' sizes, and the pattern of its Cholesky factor.

use std::cell::{OnceCell, RefCell};

use faer::{Mat, MatRef};

use super::store::FactorStore;
use crate::context::memory::{Lease, check_available, is_available, mebibytes};
use crate::error::{Error, Halt, Result, unless_halted};
use crate::hessian::Hessian;
use crate::sparse::ldlt::{Analysis, Ordered};

/// The dense method may take this many bytes whatever the allowance, which is about Krylov vectors and factors.
const DENSE_BYTES: f64 = (1u64 << 30) as f64;

/// The system must have this many times what the dense method keeps, for the scratch of its eigendecomposition.
const WITH_SCRATCH: f64 = 1.4;

#[derive(Default)]
pub(crate) struct MatrixCache {
    ordered: RefCell<Option<Ordered>>,
    analysis: OnceCell<(Analysis, Lease)>,
    pub(crate) factors: RefCell<FactorStore>,
    entries: OnceCell<Mat<f64>>,
    row_sizes: OnceCell<Vec<f64>>,
}

/// The predicted entries of a factor, and multiplications of one factorisation.
pub(crate) struct FactorSize {
    pub fill: f64,
    pub flops: f64,
}

fn dense_bytes(hessian: &Hessian) -> f64 {
    5.0 * size_of::<f64>() as f64 * (hessian.dim() as f64).powi(2)
}

/// Whether A can be diagonalised within the memory allowed.
pub(crate) fn fits_dense(hessian: &Hessian) -> bool {
    !hessian.space().is_distributed() && dense_bytes(hessian) <= DENSE_BYTES.max(hessian.context.memory.left() as f64)
}

/// As [`fits_dense`], if the system has that much just now.
pub(crate) fn has_memory_for_dense(hessian: &Hessian) -> bool {
    fits_dense(hessian) && is_available(WITH_SCRATCH * dense_bytes(hessian))
}

impl MatrixCache {
    /// Orders a stored A. `None` if its factor would not fit in the whole allowance.
    pub(crate) fn predict_factor(&self, hessian: &Hessian) -> Result<Option<FactorSize>> {
        let allowance = hessian.context.memory.total() as f64;
        let Some((matrix, scale)) = hessian
            .stored()
            .filter(|(matrix, _)| Ordered::bytes(matrix) <= allowance && is_available(Ordered::bytes(matrix)))
        else {
            return Ok(None);
        };
        let ordered = self.ordered.take().map_or_else(|| Ordered::new(matrix, scale, &hessian.context.monitor), Ok);
        let Some(ordered) = unless_halted(ordered)?.filter(|ordered| ordered.factor_bytes() <= allowance) else {
            return Ok(None);
        };
        let size = FactorSize { fill: ordered.fill, flops: ordered.flops };
        self.ordered.replace(Some(ordered));
        Ok(Some(size))
    }

    /// Whether the factor that was last predicted fits in what is left of the allowance. The analysis that tells is not kept.
    pub(crate) fn has_memory_for_factor(&self, hessian: &Hessian) -> bool {
        self.ordered.take().is_some_and(|ordered| ordered.analyse_within(hessian.context).is_ok())
    }

    pub(crate) fn row_sizes(&self, hessian: &Hessian) -> Result<&[f64]> {
        if let Some(sizes) = self.row_sizes.get() {
            return Ok(sizes);
        }
        let sizes = hessian.row_sizes()?;
        Ok(self.row_sizes.get_or_init(|| sizes))
    }

    pub fn entries(&self, hessian: &Hessian) -> Result<MatRef<'_, f64>> {
        if let Some(entries) = self.entries.get() {
            return Ok(entries.as_ref());
        }
        if !fits_dense(hessian) {
            let n = hessian.dim();
            let needed = mebibytes(dense_bytes(hessian));
            let reason = format!(
                "diagonalising a {n} × {n} matrix needs {needed}; allow that much memory, or leave method and search at auto"
            );
            return Err(Error::invalid("memory", reason));
        }
        check_available("the dense matrix", WITH_SCRATCH * dense_bytes(hessian))?;
        let entries = dense_entries(hessian)?;
        Ok(self.entries.get_or_init(|| entries).as_ref())
    }

    pub(crate) fn analysis(&self, hessian: &Hessian) -> Result<&Analysis> {
        if let Some((analysis, _)) = self.analysis.get() {
            return Ok(analysis);
        }
        let Some((matrix, scale)) = hessian.stored() else {
            return Err(Error::invalid("method", "a sparse factor needs a stored matrix"));
        };
        let ordered = self.ordered.take().map_or_else(|| Ordered::new(matrix, scale, &hessian.context.monitor), Ok)?;
        let analysis = ordered.analyse_within(hessian.context)?;
        Ok(&self.analysis.get_or_init(|| analysis).0)
    }
}

/// All entries of A: copied if they are stored, and otherwise found by n products.
fn dense_entries(hessian: &Hessian) -> Result<Mat<f64>> {
    let n = hessian.dim();
    let mut matrix = Mat::zeros(n, n);
    if let Some((stored, scale)) = hessian.stored() {
        stored.for_each_entry(|i, j, value| matrix[(j, i)] = scale * value);
        return Ok(matrix);
    }
    let mut unit = vec![0.0; n];
    for j in 0..n {
        if hessian.context.monitor.halted() {
            return Err(Error::Halted(Halt));
        }
        unit[j] = 1.0;
        hessian.apply(&unit, matrix.col_as_slice_mut(j))?;
        unit[j] = 0.0;
    }
    Ok(Mat::from_fn(n, n, |i, j| matrix[(i, j)].midpoint(matrix[(j, i)])))
}
