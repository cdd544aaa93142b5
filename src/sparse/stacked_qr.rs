//! The triangular factor R of the stacked matrix [B; D] = QR, for a positive diagonal D. Then RᵀR = BᵀB + D²,
//! with errors of a few ε in each column of B. Forming that sum would square B's condition number. Q is not kept.

use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::perm::PermRef;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLltRef;
use faer::sparse::linalg::qr::supernodal::{self, SymbolicSupernodalQr};
use faer::sparse::linalg::{colamd, qr};
use faer::{Conj, Mat, MatMut, Par};

use super::csr::Csr;
use super::frontal_qr;
use super::rectangular_matrix::{RectangularEntries, RectangularMatrix};
use crate::context::Monitor;
use crate::error::{Error, Result};
use crate::linalg::triangular_factor;

/// A dense B is reduced to a triangle in bands of this many times n rows, so that it is never copied whole.
const BAND_HEIGHT: usize = 4;
/// A band of a dense B has at least this many rows.
const LEAST_BAND_HEIGHT: usize = 64;
/// The estimated cost of ordering and analysing a sparse B, in multiplications for each entry.
const SYMBOLIC_WORK: f64 = 1000.0;

/// What the factorisations of [B; D] share, whatever D is.
pub(crate) struct StackedQr {
    form: Form,
    /// The predicted number of entries in R.
    pub fill: f64,
    /// The predicted number of multiplications in one factorisation.
    pub flops: f64,
    /// The bytes that one factorisation takes.
    pub bytes: f64,
}

/// The form in which a [`StackedQr`] holds B.
enum Form {
    /// A dense B, and the n × n triangle that has the same Gram matrix, once the first factorisation has made it.
    Dense(RectangularMatrix, std::sync::OnceLock<Mat<f64>>),
    Sparse(Arc<Symbolic>),
}

/// A sparse [B; I], with a fill-reducing order of its columns and the pattern of its factors.
struct Symbolic {
    /// The rows of [B; I], with the columns numbered in their order of elimination.
    rows: Csr,
    /// The order of elimination: `forward[k]` is the variable that step k eliminates.
    forward: Vec<usize>,
    /// The inverse of the order of elimination.
    inverse: Vec<usize>,
    factors: SymbolicSupernodalQr<usize>,
}

/// A factor R whose columns may be permuted, so that it is triangular only in their order of elimination.
pub(crate) struct Triangular(Triangle);

enum Triangle {
    Dense(Mat<f64>),
    /// The pattern, and the entries of Rᵀ.
    Sparse(Arc<Symbolic>, Vec<f64>),
}

/// The error that is reported for any failure of faer to order, analyse or allocate.
fn out_of_memory(_: impl Sized) -> Error {
    Error::invalid("least_squares matrix", "there is no memory for its factor")
}

impl StackedQr {
    /// Prepares to factor [B; D], with nothing of a factor's size allocated. `None` if R alone would take more than
    /// `most_bytes`.
    pub fn new(matrix: &RectangularMatrix, most_bytes: f64, monitor: &Monitor) -> Result<Option<Self>> {
        let n = matrix.columns() as f64;
        let RectangularEntries::Sparse(sparse) = &*matrix.entries else {
            // The reduction to a triangle is made once, and counts here as if four factorisations shared it.
            let flops = (2.0 * n + 0.25 * matrix.rows() as f64) * n * n;
            let bytes = 8.0 * (2 * BAND_HEIGHT + 6) as f64 * n * n;
            let form = Form::Dense(matrix.clone(), Default::default());
            return Ok((bytes <= most_bytes).then_some(Self { form, fill: 0.5 * n * n, flops, bytes }));
        };
        if 100.0 * (matrix.nonzeros() as f64 + n) > most_bytes {
            return Ok(None);
        }
        let (mut rows, width) = (sparse.rows.clone(), matrix.columns());
        (0..width).for_each(|j| rows.push_row([(j, 1.0)]));
        monitor.wait_for(SYMBOLIC_WORK * rows.values.len() as f64, move || Self::analysed(rows, width, most_bytes))
    }

    /// Orders the n columns of the sparse matrix with these `rows`, and finds the pattern of its factors.
    fn analysed(mut rows: Csr, n: usize, most_bytes: f64) -> Result<Option<Self>> {
        let widened = |indices: &[u32]| indices.iter().map(|&index| index as usize).collect::<Vec<_>>();
        let (m, transposed) = (rows.dim(), rows.transposed(n));
        let (columns, row_indices) = (widened(&rows.columns), widened(&transposed.columns));
        let by_columns = SymbolicSparseColMatRef::new_checked(m, n, &transposed.starts, None, &row_indices);
        let by_rows = SymbolicSparseColMatRef::new_checked(n, m, &rows.starts, None, &columns);
        let scratch = StackReq::any_of(&[
            colamd::order_scratch::<usize>(m, n, columns.len()),
            qr::col_etree_scratch::<usize>(m, n),
            qr::postorder_scratch::<usize>(n),
            qr::column_counts_aat_scratch::<usize>(n, m),
            supernodal::factorize_supernodal_symbolic_qr_scratch::<usize>(m, n),
        ]);
        let mut buffer = MemBuffer::try_new(scratch).map_err(out_of_memory)?;
        let stack = MemStack::new(&mut buffer);

        let [mut forward, mut inverse, mut parents, mut postorder, mut counts] = [(); 5].map(|()| vec![0; n]);
        let mut first_columns = vec![0; m];
        colamd::order(&mut forward, &mut inverse, by_columns, Default::default(), stack).map_err(out_of_memory)?;
        let order = Some(PermRef::new_checked(&forward, &inverse, n));
        let tree = qr::col_etree(by_columns, order, &mut parents, stack);
        qr::postorder(&mut postorder, tree, stack);
        qr::column_counts_ata(&mut counts, &mut first_columns, by_rows, order, tree, &postorder, stack);
        let fill: f64 = counts.iter().map(|&count| count as f64).sum();
        if 8.0 * fill > most_bytes {
            return Ok(None);
        }
        let params = Default::default();
        let factors = supernodal::factorize_supernodal_symbolic_qr(
            by_columns,
            order,
            first_columns,
            tree,
            &counts,
            stack,
            params,
        )
        .map_err(out_of_memory)?;

        // Each entry of a front takes part in about as many reflections as the front has columns.
        let (reflectors, triangle) = (factors.householder(), factors.R_adjoint());
        let lengths = |starts: &[usize]| starts.windows(2).map(|ends| (ends[1] - ends[0]) as f64).collect::<Vec<_>>();
        let heights = lengths(reflectors.col_ptr_for_householder_row_idx());
        let fronts = lengths(reflectors.col_ptr_for_householder_val()).into_iter().zip(heights);
        let flops = fronts.map(|(entries, height)| entries * (entries / height.max(1.0)).min(height)).sum();
        let values = reflectors.len_householder_val() + reflectors.len_tau_val() + triangle.len_val();
        let bytes = 8.0 * (values + 6 * reflectors.len_householder_row_idx() + 3 * columns.len()) as f64;
        rows.columns.iter_mut().for_each(|j| *j = inverse[*j as usize] as u32);
        let symbolic = Symbolic { rows, forward, inverse, factors };
        Ok(Some(Self { form: Form::Sparse(Arc::new(symbolic)), fill, flops, bytes }))
    }

    /// The factor of [B; diag(`diagonal`)], where the columns of B that are `left_out` are zero.
    pub fn factor(&self, diagonal: &[f64], left_out: &[usize], monitor: &Monitor) -> Result<Triangular> {
        monitor.factorizations.add(1);
        let mut is_kept = vec![true; diagonal.len()];
        left_out.iter().for_each(|&j| is_kept[j] = false);
        let triangle = match &self.form {
            Form::Dense(matrix, reduced) => {
                let top = match reduced.get() {
                    Some(top) => top,
                    None => {
                        let (matrix, work) = (matrix.clone(), (matrix.nonzeros() * matrix.columns()) as f64);
                        let top = monitor.wait_for(work, move || Ok(reduce(&matrix)))?;
                        reduced.get_or_init(|| top)
                    }
                };
                let n = diagonal.len();
                // The rows of the triangle and of the diagonal alternate, so column j ends after 2(j + 1) rows.
                let stacked = Mat::from_fn(2 * n, n, |i, j| match i % 2 {
                    0 => top[(i / 2, j)] * f64::from(is_kept[j]),
                    _ => diagonal[j] * f64::from(i / 2 == j),
                });
                let job = move || Ok(triangular_factor(stacked, |j| 2 * (j + 1)));
                Triangle::Dense(monitor.wait_for((n as f64).powi(3), job)?)
            }
            Form::Sparse(symbolic) => {
                let mut rows = symbolic.rows.clone();
                let (of_matrix, of_diagonal) = rows.values.split_at_mut(rows.columns.len() - diagonal.len());
                for (value, &step) in of_matrix.iter_mut().zip(&rows.columns) {
                    *value *= f64::from(is_kept[symbolic.forward[step as usize]]);
                }
                of_diagonal.copy_from_slice(diagonal);
                let shared = Arc::clone(symbolic);
                let job = move || Ok(frontal_qr::factor(shared.factors.R_adjoint(), &rows));
                Triangle::Sparse(Arc::clone(symbolic), monitor.wait_for(self.flops, job)?)
            }
        };
        Ok(Triangular(triangle))
    }
}

/// The n × n triangle R with RᵀR = BᵀB, for a dense B. Each band of rows in turn is stacked under the triangle so far.
fn reduce(matrix: &RectangularMatrix) -> Mat<f64> {
    let n = matrix.columns();
    let mut triangle = Mat::zeros(n, n);
    for band in matrix.values().chunks(n * (BAND_HEIGHT * n).max(LEAST_BAND_HEIGHT)) {
        let entry = |i: usize, j: usize| if i < n { triangle[(i, j)] } else { band[(i - n) * n + j] };
        let rows = n + band.len() / n;
        triangle = triangular_factor(Mat::from_fn(rows, n, entry), |_| rows);
    }
    triangle
}

impl Triangular {
    /// R⁻ᵀx, as a new vector.
    pub fn solve_transposed(&self, x: &[f64]) -> Vec<f64> {
        let n = x.len();
        match &self.0 {
            Triangle::Dense(triangle) => {
                let mut y = x.to_vec();
                solve_lower_triangular_in_place(triangle.transpose(), column(&mut y), Par::Seq);
                y
            }
            Triangle::Sparse(symbolic, values) => {
                let mut y: Vec<f64> = symbolic.forward.iter().map(|&j| x[j]).collect();
                let lower = SupernodalLltRef::new(symbolic.factors.R_adjoint(), values);
                lower.l_solve_with_conj(Conj::No, column(&mut y), Par::Seq, MemStack::new(&mut solve_scratch(n)));
                y
            }
        }
    }

    /// R⁻¹y.
    pub fn solve(&self, mut y: Vec<f64>) -> Vec<f64> {
        let n = y.len();
        match &self.0 {
            Triangle::Dense(triangle) => {
                solve_upper_triangular_in_place(triangle.as_ref(), column(&mut y), Par::Seq);
                y
            }
            Triangle::Sparse(symbolic, values) => {
                let lower = SupernodalLltRef::new(symbolic.factors.R_adjoint(), values);
                lower.l_transpose_solve_with_conj(
                    Conj::No,
                    column(&mut y),
                    Par::Seq,
                    MemStack::new(&mut solve_scratch(n)),
                );
                symbolic.inverse.iter().map(|&step| y[step]).collect()
            }
        }
    }
}

/// A vector as faer takes it.
fn column(x: &mut [f64]) -> MatMut<'_, f64> {
    let n = x.len();
    MatMut::from_column_major_slice_mut(x, n, 1)
}

/// The workspace of a supernodal solve with one vector of length n.
fn solve_scratch(n: usize) -> MemBuffer {
    MemBuffer::new(faer::linalg::temp_mat_scratch::<f64>(n, 1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::LOCAL;

    /// Läuchli's matrix [1ᵀ; δI] has BᵀB = 11ᵀ + δ²I, which rounds to a singular matrix. A vector orthogonal to 1 has
    /// the eigenvalue δ², and the stacked diagonal δI doubles that.
    #[test]
    fn a_factor_keeps_what_the_gram_matrix_rounds_away() {
        let (delta, monitor) = (1e-9, Monitor::new(None, None));
        let entries = || (0..3).flat_map(|j| [(0, j, 1.0), (j + 1, j, delta)]);
        let mut dense = vec![0.0; 12];
        entries().for_each(|(i, j, value)| dense[3 * i + j] = value);
        for matrix in [RectangularMatrix::from_dense(4, 3, dense), RectangularMatrix::from_triplets(4, 3, entries())] {
            let stacked = StackedQr::new(&matrix.unwrap(), 1e9, &monitor).unwrap().unwrap();
            let factor = stacked.factor(&[delta; 3], &[], &monitor).unwrap();
            let solution = factor.solve(factor.solve_transposed(&[1.0, 1.0, -2.0].map(|x| 2.0 * delta * delta * x)));
            assert!(LOCAL.distance(&solution, &[1.0, 1.0, -2.0]) < 1e-6, "{solution:?}");
        }
    }

    /// The columns of the 1000 × 2 matrix of ones are equal, so the second pivot of [B; δI] is √2·δ up to O(δ³). With δ
    /// at 200ε of a column's norm, a backward error of some ε leaves it a correct first digit.
    #[test]
    fn no_column_is_dropped_for_being_nearly_dependent() {
        let (delta, monitor) = (200.0 * f64::EPSILON * 1000f64.sqrt(), Monitor::new(None, None));
        let entries = (0..1000).flat_map(|i| [(i, 0, 1.0), (i, 1, 1.0)]).chain([(1000, 2, 1.0), (1001, 3, 1.0)]);
        for matrix in [
            RectangularMatrix::from_dense(1000, 2, vec![1.0; 2000]),
            RectangularMatrix::from_triplets(1002, 9, entries),
        ] {
            let matrix = matrix.unwrap();
            let stacked = StackedQr::new(&matrix, 1e9, &monitor).unwrap().unwrap();
            let factor = stacked.factor(&vec![delta; matrix.columns()], &[], &monitor).unwrap();
            let mut null_vector = vec![0.0; matrix.columns()];
            null_vector[..2].copy_from_slice(&[1.0, -1.0]);
            let length = LOCAL.norm(&factor.solve_transposed(&null_vector));
            assert!((length * delta / 2f64.sqrt() - 1.0).abs() < 0.1, "{length:e}");
        }
    }
}
