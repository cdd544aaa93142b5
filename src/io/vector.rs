//! Vectors: Matrix Market, or plain numbers in a row or a column.

use std::io::{self, Write};
use std::path::Path;

use super::entries;
use super::market::{Head, has_banner};
use super::output::write_whole;
use super::table::{self, Cell, Row};
use super::text::{Text, refuse};
use crate::error::{Result, check_vector};

/// A plain file may take this many bytes, and so many more for each entry.
const FREE_BYTES: usize = 1 << 20;
const BYTES_PER_ENTRY: usize = 100;

/// Reads a vector of length `dim`. Knowing the length is what settles whether `1,5` is one number or two.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("g.csv");
/// std::fs::write(&path, "gradient\r\n1,5\r\n-0,25\r\n").unwrap();
/// assert_eq!(ballqp::io::read_vector(&path, 2)?, [1.5, -0.25]);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the file is missing, broken or ambiguous, has another length, or holds a number that is not finite.
pub fn read_vector(path: impl AsRef<Path>, dim: usize) -> Result<Vec<f64>> {
    read(Text::open(path.as_ref())?, dim, false)
}

pub(super) fn read(mut text: Text, dim: usize, infinite: bool) -> Result<Vec<f64>> {
    if has_banner(&mut text)? {
        let (head, first) = Head::read(&mut text)?;
        return read_body(&mut text, &head, first, dim, infinite);
    }
    let path = text.path().to_owned();
    let text = text.whole(dim.saturating_mul(BYTES_PER_ENTRY).saturating_add(FREE_BYTES).min(usize::MAX - 1))?;
    let text = if text.trim_start().starts_with('[') && text.trim_end().ends_with(']') {
        text.replace(['[', ']'], " ")
    } else {
        text
    };
    table::numbers(&path, &plain_cells(&path, &text, dim)?, infinite)
}

pub(super) fn read_body(text: &mut Text, head: &Head, first: Vec<u8>, dim: usize, infinite: bool) -> Result<Vec<f64>> {
    let Head { rows, columns, .. } = *head;
    if rows.min(columns) != 1 || rows.max(columns) != dim {
        return Err(refuse(
            text.path(),
            head.line,
            format!("the size is {rows} × {columns}, but a vector of {dim} is needed, one for each variable"),
        ));
    }
    let entries = entries::read(text, head, first, infinite)?;
    if head.is_array {
        return Ok(entries.values);
    }
    let mut vector = vec![0.0; dim];
    entries.triplets.iter().for_each(|(i, j, value)| vector[i.max(j) as usize] += value);
    Ok(vector)
}

/// The `dim` cells that hold the values.
fn plain_cells<'t>(path: &Path, text: &'t str, dim: usize) -> Result<Vec<Cell<'t>>> {
    let separator = table::separator(text);
    let (all, _) = table::rows(text, separator);
    // A heading has no number in it, unless it is the name that pandas gives to a column beside an index.
    let is_heading = |row: &&Row| {
        row.cells == ["", "0"] || !row.cells.iter().all(|cell| cell.is_empty() || table::looks_numeric(cell))
    };
    let headings = all.iter().take_while(is_heading).count().min(all.len().saturating_sub(1));
    let header = all[..headings].last();
    let rows = &all[headings..];
    let is_column = rows.len() == dim;
    let column = |k: usize| rows.iter().map(move |row| (row.line, row.cells.get(k).copied().unwrap_or_default()));
    let width = rows.iter().map(|row| row.cells.len()).max().unwrap_or(0);

    if is_column && width > 1 && (0..width - 1).all(|k| column(k).all(|cell| cell.1.is_empty())) {
        return Ok(column(width - 1).collect());
    }
    if is_column && width == 2 {
        let is_indexed = rows.iter().all(|row| row.cells.len() == 2) && table::is_index(column(0).map(|cell| cell.1));
        let has_two_names = header.is_some_and(|header| header.cells.len() == 2);
        let may_be_decimal = separator == ','
            && !has_two_names
            && column(1).all(|cell| cell.1.is_empty() || cell.1.starts_with(|c: char| c.is_ascii_digit()))
            && !rows.iter().flat_map(|row| &row.cells).any(|cell| cell.contains('.'));
        match (is_indexed, may_be_decimal) {
            (true, false) if dim > 1 || has_two_names => return Ok(column(1).collect()),
            (false, true) => {
                let lines: Vec<_> = text.lines().collect();
                return Ok(rows.iter().map(|row| (row.line, lines[row.line as usize - 1].trim())).collect());
            }
            (true, true) => {
                return Err(refuse(
                    path,
                    rows[0].line,
                    "the commas could mark decimals or follow an index; use decimal points, or name the columns",
                ));
            }
            _ => {}
        }
    }
    let mut cells: Vec<Cell> = rows.iter().flat_map(|row| row.cells.iter().map(|&cell| (row.line, cell))).collect();
    if rows.len() == 1 && cells.len() == dim + 1 && !table::looks_numeric(cells[0].1) {
        cells.remove(0);
    }
    if cells.len() != dim {
        table::numbers(path, &cells, true)?;
        let found = cells.len();
        let skipped = header.map(|header| format!(" after the heading on line {}", header.line)).unwrap_or_default();
        return Err(refuse(
            path,
            None,
            format!("has {found} numbers{skipped}, but {dim} are needed, one for each variable"),
        ));
    }
    Ok(cells)
}

/// Writes an n × 1 Matrix Market array, with digits that round-trip.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("x.mtx");
/// ballqp::io::write_vector(&path, &[0.1, 1e-300])?;
/// assert_eq!(ballqp::io::read_vector(&path, 2)?, [0.1, 1e-300]);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If an entry is not finite, or the file cannot be written.
pub fn write_vector(path: impl AsRef<Path>, vector: &[f64]) -> Result<()> {
    check_vector("vector", vector, vector.len())?;
    write_whole(path, |out| print(out, vector))
}

pub(super) fn print(out: &mut dyn Write, vector: &[f64]) -> io::Result<()> {
    writeln!(out, "%%MatrixMarket matrix array real general\n{} 1", vector.len())?;
    vector.iter().try_for_each(|value| writeln!(out, "{value:?}"))
}
