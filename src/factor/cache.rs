//! The work on A that every face can use: its dense form, its rows' sizes, and the pattern of its Cholesky factor.

use std::cell::{OnceCell, RefCell};

use faer::{Mat, MatRef};

use super::store::FactorStore;
use crate::context::{Lease, check_available, is_available, mebibytes};
use crate::error::{Error, Halt, Result, unless_halted};
use crate::hessian::{DataMatrix, Hessian};
use crate::sparse::{Analysis, Ordered, StackedQr};

/// The dense method may always take this many bytes, even above the memory allowance, which is meant to limit Krylov
/// vectors and sparse factors.
const DENSE_BYTES: f64 = (1u64 << 30) as f64;

/// The system must have this many times the memory that the dense method keeps, to cover the workspace of the
/// eigendecomposition.
const WITH_SCRATCH: f64 = 1.4;

/// The results of work on A that do not depend on the face. Each is computed when it is first needed.
#[derive(Default)]
pub(crate) struct MatrixCache {
    /// The fill-reducing ordering of A that a prediction left behind, until the symbolic analysis consumes it.
    ordered: RefCell<Option<Ordered>>,
    /// The size of a sparse factor, once an ordering has predicted it.
    predicted: OnceCell<FactorSize>,
    /// The symbolic factorisation of A, with the lease on the memory for one numerical factor.
    analysis: OnceCell<(Analysis, Lease)>,
    /// The storage for the numerical sparse factors of the faces.
    pub(super) factors: RefCell<FactorStore>,
    /// A as a dense matrix.
    entries: OnceCell<Mat<f64>>,
    /// B as a dense matrix, where A = BᵀB.
    root_entries: OnceCell<Mat<f64>>,
    /// What the QR factors of B share, where A = BᵀB. It holds `None` if B is not stored, or they do not fit in memory.
    stacked: OnceCell<Option<StackedQr>>,
    /// The size of each row of A.
    row_sizes: OnceCell<Vec<f64>>,
}

/// The predicted size and cost of a sparse Cholesky factor of A.
#[derive(Clone, Copy)]
pub(crate) struct FactorSize {
    /// The predicted number of entries in the sparse factor.
    pub fill: f64,
    /// The predicted number of multiplications in one factorisation.
    pub flops: f64,
    /// The predicted bytes of the analysis and one factor.
    bytes: f64,
}

/// The bytes that the dense method keeps, counted as five n × n matrices, and five of B's shape where A = BᵀB.
fn dense_bytes(hessian: &Hessian) -> f64 {
    let rows = hessian.dim() + hessian.gram_root().map_or(0, DataMatrix::rows);
    5.0 * size_of::<f64>() as f64 * hessian.dim() as f64 * rows as f64
}

/// Fails unless the dense method fits in the memory allowed, and in what the system has.
pub(crate) fn check_dense(hessian: &Hessian) -> Result<()> {
    if !fits_dense(hessian) {
        let (n, needed) = (hessian.dim(), mebibytes(dense_bytes(hessian)));
        let reason = format!(
            "diagonalising a {n} × {n} matrix needs {needed}; allow that much memory, or leave method and search at auto"
        );
        return Err(Error::invalid("memory", reason));
    }
    check_available("the dense matrix", WITH_SCRATCH * dense_bytes(hessian))
}

/// Whether A can be diagonalised as a dense matrix: it lies in one process, and the memory allowed suffices.
pub(super) fn fits_dense(hessian: &Hessian) -> bool {
    !hessian.space().is_distributed() && dense_bytes(hessian) <= DENSE_BYTES.max(hessian.context.memory.left() as f64)
}

/// Whether A can be diagonalised as a dense matrix within the memory allowed, and the system has that memory free now.
pub(crate) fn has_memory_for_dense(hessian: &Hessian) -> bool {
    fits_dense(hessian) && is_available(WITH_SCRATCH * dense_bytes(hessian))
}

impl MatrixCache {
    /// Predicts the size of a sparse factor of A, from a fill-reducing ordering that is kept for later. `None` if A is
    /// not stored, if the ordering or the factor would not fit in the whole memory allowance, or if the solve was
    /// halted.
    pub fn predict_factor(&self, hessian: &Hessian) -> Result<Option<FactorSize>> {
        let allowance = hessian.context.memory.total() as f64;
        let fits = |bytes: f64| bytes <= allowance && is_available(bytes);
        let Some(pencil) = hessian.stored_pencil() else { return Ok(None) };
        if self.predicted.get().is_none() && fits(pencil.ordering_bytes()) {
            let Some(ordered) = unless_halted(Ordered::of_pencil(pencil, &hessian.context.monitor))? else {
                return Ok(None);
            };
            let size = FactorSize { fill: ordered.fill, flops: ordered.flops, bytes: ordered.factor_bytes() };
            self.ordered.replace(Some(ordered).filter(|_| size.bytes <= allowance));
            self.predicted.get_or_init(|| size);
        }
        Ok(self.predicted.get().copied().filter(|size| size.bytes <= allowance))
    }

    /// Whether the factor that was last predicted fits in what is left of the memory allowance. This uses up the
    /// ordering, and the symbolic analysis that gives the answer is not kept.
    pub fn has_memory_for_factor(&self, hessian: &Hessian) -> bool {
        self.take_ordering(hessian).and_then(|ordered| ordered.analyse_within(hessian.context)).is_ok()
    }

    /// The ordering that a prediction has left behind, or else a new one. It is an error if A is not stored.
    fn take_ordering(&self, hessian: &Hessian) -> Result<Ordered> {
        let Some(pencil) = hessian.stored_pencil() else {
            return Err(Error::invalid("method", "a sparse factor needs a stored matrix"));
        };
        self.ordered.take().map_or_else(|| Ordered::of_pencil(pencil, &hessian.context.monitor), Ok)
    }

    /// The size of each row of A, computed on the first call.
    pub fn row_sizes(&self, hessian: &Hessian) -> Result<&[f64]> {
        if let Some(sizes) = self.row_sizes.get() {
            return Ok(sizes);
        }
        let sizes = hessian.row_sizes()?;
        Ok(self.row_sizes.get_or_init(|| sizes))
    }

    /// A as a dense matrix, formed on the first call. It is an error if the dense method would not fit in memory.
    pub fn entries(&self, hessian: &Hessian) -> Result<MatRef<'_, f64>> {
        if let Some(entries) = self.entries.get() {
            return Ok(entries.as_ref());
        }
        check_dense(hessian)?;
        let entries = dense_entries(hessian)?;
        Ok(self.entries.get_or_init(|| entries).as_ref())
    }

    /// The matrix `root` of A = BᵀB as a dense matrix, formed on the first call. It is an error if the dense method
    /// would not fit in memory.
    pub fn root_entries(&self, hessian: &Hessian, root: DataMatrix) -> Result<MatRef<'_, f64>> {
        if let Some(entries) = self.root_entries.get() {
            return Ok(entries.as_ref());
        }
        check_dense(hessian)?;
        let entries = root.to_dense()?;
        Ok(self.root_entries.get_or_init(|| entries).as_ref())
    }

    /// What the QR factors of B share, found on the first call. `None` unless A = BᵀB for a stored B, the metric is
    /// diagonal, and a factor fits in the whole memory allowance.
    pub fn stacked(&self, hessian: &Hessian) -> Result<Option<&StackedQr>> {
        if let Some(stacked) = self.stacked.get() {
            return Ok(stacked.as_ref());
        }
        let allowance = hessian.context.memory.total() as f64;
        let stored = hessian.gram_root().and_then(DataMatrix::stated).filter(|_| !hessian.is_coupled());
        let stacked = stored.map_or(Ok(None), |matrix| StackedQr::new(matrix, allowance, &hessian.context.monitor))?;
        let stacked = stacked.filter(|stacked| stacked.bytes <= allowance && is_available(stacked.bytes));
        Ok(self.stacked.get_or_init(|| stacked).as_ref())
    }

    /// The symbolic factorisation of A, computed on the first call. It is an error if A is not stored, or its factor
    /// does not fit in memory.
    pub fn analysis(&self, hessian: &Hessian) -> Result<&Analysis> {
        if let Some((analysis, _)) = self.analysis.get() {
            return Ok(analysis);
        }
        let analysis = self.take_ordering(hessian)?.analyse_within(hessian.context)?;
        Ok(&self.analysis.get_or_init(|| analysis).0)
    }
}

/// A as a dense matrix: copied if its entries are stored, and otherwise found by n products and symmetrised.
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
