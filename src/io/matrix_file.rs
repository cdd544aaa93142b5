//! Symmetric matrices, from any format and to Matrix Market.

use std::io::{self, Write};
use std::path::Path;

use super::array::{self, Array, Content};
use super::entries::Entries;
use super::market::Head;
use super::output::write_whole;
use super::text::refuse;
use super::{grid, npy, place};
use crate::context::memory::check_available;
use crate::context::space::LOCAL;
use crate::error::{Error, Result};
use crate::sparse::matrix::{Matrix, lower_pairs, merge_triangles, settle_dense_symmetry};
use crate::sparse::symmetry::Asymmetry;

/// A file may have this many rows, and so many more for each entry. Then its size line alone cannot claim memory.
const FREE_ROWS: u64 = 2_000_000;
const ROWS_PER_ENTRY: u64 = 100;

/// A sparse matrix is written out in full up to this many rows.
const LARGEST_DENSE: usize = 10_000;

/// What to do with a `general` matrix that is not symmetric.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repair {
    /// Refuse it, unless it is symmetric up to rounding.
    #[default]
    Refuse,
    /// Take (A + Aᵀ)/2, which has the same quadratic form.
    Symmetrize,
    /// Only one triangle was stored: copy it to the other.
    Mirror,
}

/// Reads a real symmetric matrix: Matrix Market, Rutherford-Boeing, `.npy`, SciPy's `.npz` or a dense table, perhaps in an
/// archive.
///
/// ```
/// use ballqp::io::{Repair, read_matrix};
///
/// assert_eq!(read_matrix("data/lattice.mtx", Repair::Refuse)?.dim(), 10_000);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the file is missing, broken or ambiguous, or the matrix is not square, finite and symmetric.
pub fn read_matrix(path: impl AsRef<Path>, repair: Repair) -> Result<Matrix> {
    match array::open(path.as_ref())? {
        Content::Array(array) => from_array(array, repair),
        Content::Plain(text) => {
            let path = path.as_ref();
            grid::read(path, &text.whole(grid::LONGEST_FILE)?, repair)
        }
    }
}

pub(super) fn from_array(array: Array, repair: Repair) -> Result<Matrix> {
    let head = array.head;
    let n = head.rows;
    let entries = head.entries;
    if n != head.columns {
        return Err(array.refuse(format!("the matrix is {n} × {}; it must be square", head.columns)));
    }
    if n as u64 > FREE_ROWS + ROWS_PER_ENTRY * entries {
        return Err(array.refuse(format!(
            "{n} rows are too many for {entries} entries; check the size, or store the diagonal's zeros"
        )));
    }
    let bytes = if head.is_array { 12.0 * (n as f64).powi(2) } else { 28.0 * entries as f64 + 16.0 * n as f64 };
    check_available("a matrix of this size", bytes)
        .map_err(|error| array.refuse(format!("{error}; if the size is right, allow more")))?;
    let Array { path, body, .. } = array;
    let entries = body(false)?;
    let repair = if head.is_symmetric { Repair::Mirror } else { repair };
    if head.is_array {
        let values = if head.is_symmetric { unpack(n, &entries.values) } else { entries.values };
        return dense(n, values, repair).map_err(|reason| refuse(&path, None, reason));
    }
    sparse(&head, entries, repair).map_err(|(line, reason)| refuse(&path, line.filter(|&line| line > 0), reason))
}

fn unsymmetric(pair: Asymmetry) -> String {
    format!("the matrix is {pair}; use --symmetrize for (A + Aᵀ)/2, or --mirror if only one triangle was stored")
}

const BOTH_TRIANGLES: &str =
    "--mirror needs a matrix with one triangle, and this has both; leave it out, or use --symmetrize";

fn unpack(n: usize, packed: &[f64]) -> Vec<f64> {
    let mut entries = vec![0.0; n * n];
    let mut from = 0;
    for j in 0..n {
        entries[j * n + j..(j + 1) * n].copy_from_slice(&packed[from..from + n - j]);
        from += n - j;
    }
    entries
}

/// A matrix from all its entries, column after column.
pub(super) fn dense(n: usize, mut entries: Vec<f64>, repair: Repair) -> Result<Matrix, String> {
    match repair {
        Repair::Refuse => settle_dense_symmetry(n, &mut entries).map_err(|pair| unsymmetric(pair.transposed()))?,
        Repair::Symmetrize => merge_triangles(n, &mut entries, f64::midpoint),
        Repair::Mirror if lower_pairs(n).any(|(i, j)| entries[i * n + j] != 0.0 && entries[j * n + i] != 0.0) => {
            return Err(BOTH_TRIANGLES.into());
        }
        Repair::Mirror => merge_triangles(n, &mut entries, |a, b| a + b),
    }
    Ok(Matrix::from_symmetric_dense(n, entries))
}

fn sparse(
    head: &Head,
    Entries { mut triplets, first_lines, .. }: Entries,
    repair: Repair,
) -> Result<Matrix, (Option<u64>, String)> {
    if let (Repair::Mirror, [Some(below), Some(above)]) = (repair, first_lines) {
        let stored = triplets.clone().assemble(head.rows);
        let is_twice = |&(i, j, value): &(usize, usize, f64)| {
            j < i && value != 0.0 && stored.get(j, i).is_some_and(|twin| twin != 0.0)
        };
        if let Some((i, j)) = stored.entries().find(is_twice).map(|(i, j, _)| (i + 1, j + 1)) {
            let banner = format!(
                "a symmetric file lists one triangle, and this has both, as at ({i}, {j}) and ({j}, {i}); write `general` in its banner, or RUA for its type"
            );
            return Err((Some(below.max(above)), if head.is_symmetric { banner } else { BOTH_TRIANGLES.into() }));
        }
    }
    let is_transposed = triplets.transpose_into_row_order();
    let mut csr = match repair {
        Repair::Refuse => triplets.assemble(head.rows),
        Repair::Symmetrize => triplets.assemble_mirrored(head.rows, 0.5),
        Repair::Mirror => triplets.assemble_mirrored(head.rows, 1.0),
    };
    if !LOCAL.all_finite(&csr.values) {
        return Err((None, "repeated entries add up to more than floating point can hold; rescale the data".into()));
    }
    if repair == Repair::Refuse {
        csr.settle_symmetry()
            .map_err(|pair| (None, unsymmetric(if is_transposed { pair.transposed() } else { pair })))?;
    }
    Ok(Matrix::from_symmetric_csr(csr))
}

/// Writes the lower triangle as a Matrix Market file, with digits that round-trip. A name that ends in `.npy` gets
/// a dense array.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("A.mtx");
/// ballqp::io::write_matrix(&path, &ballqp::Matrix::from_triplets(3, [(0, 2, 0.1), (2, 0, 0.1)])?)?;
/// assert!(std::fs::read_to_string(&path).unwrap().ends_with("3 3 1\n3 1 0.1\n"));
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the file cannot be written, or is a `.npy` for a sparse matrix of over 10,000 rows.
pub fn write_matrix(path: impl AsRef<Path>, matrix: &Matrix) -> Result<()> {
    if !place::has_format(path.as_ref(), "npy") {
        return write_whole(path, |out| print(out, matrix));
    }
    let n = matrix.dim();
    if n > LARGEST_DENSE && !matrix.is_dense() {
        return Err(Error::invalid(
            "path",
            format!("a .npy file is dense, and this matrix has {n} rows; name it .mtx"),
        ));
    }
    check_available("a dense copy", 8.0 * (n as f64).powi(2))?;
    let mut values = vec![0.0; n * n];
    matrix.for_each_entry(|i, j, value| values[i * n + j] = value);
    write_whole(path, |out| npy::print(out, &[n, n], &values))
}

pub(super) fn print(out: &mut dyn Write, matrix: &Matrix) -> io::Result<()> {
    let n = matrix.dim();
    let mut count = 0u64;
    let mut outcome = Ok(());
    if matrix.is_dense() {
        writeln!(out, "%%MatrixMarket matrix array real symmetric\n{n} {n}")?;
    } else {
        matrix.for_each_entry(|i, j, _| count += u64::from(j <= i));
        writeln!(out, "%%MatrixMarket matrix coordinate real symmetric\n{n} {n} {count}")?;
    }
    matrix.for_each_entry(|i, j, value| match (matrix.is_dense(), &outcome) {
        (true, Ok(())) if i <= j => outcome = writeln!(out, "{value:?}"),
        (false, Ok(())) if j <= i => outcome = writeln!(out, "{} {} {value:?}", i + 1, j + 1),
        _ => {}
    });
    outcome
}
