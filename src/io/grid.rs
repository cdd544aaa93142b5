//! A dense matrix as a table: one row to a line, perhaps under a header and beside a column of labels.

use std::path::Path;

use super::market::BANNER;
use super::matrix_file::{self, Repair};
use super::number;
use super::table::{self, Numbers, Row};
use super::text::{check_room, refuse};
use crate::error::Result;
use crate::sparse::matrix::{Matrix, transpose};

pub(super) const LONGEST_FILE: usize = 2 << 30;

pub(super) fn read(path: &Path, text: &str, repair: Repair) -> Result<Matrix> {
    let separator = table::separator(text);
    table::check_meaning(path, text, separator)?;
    let rows = || table::rows(text, separator);
    let is_heading = |row: &Row| !row.cells[1..].iter().chain(row.cells.last()).any(|cell| table::looks_numeric(cell));
    let mut headings = rows().take_while(is_heading).count();
    let Some(first) = rows().nth(headings) else {
        let reason = if text.trim().is_empty() {
            "the file is empty".into()
        } else {
            format!("there is no table of numbers, and no Matrix Market banner such as `{BANNER}`")
        };
        return Err(refuse(path, 1, reason));
    };
    let width = rows().last().map_or(0, |last| last.cells.len());
    let mut n = rows().count() - headings;
    if width == 3 || (width == 2 && n > 3) {
        refuse_triplets(path, rows().skip(headings), n)?;
    }
    // pandas numbers the columns, beside a corner if it labels the rows too. Any other extra row is a title, or the size.
    let has_corner = !table::looks_numeric(first.cell(0)) && (first.cell(0).is_empty() || n == width);
    let names = || first.cells.iter().copied().skip(usize::from(has_corner));
    let is_named = rows().take(headings).any(|row| row.cells.len() == width);
    let is_numbered =
        if has_corner { table::is_rising(names()) } else { table::is_index(names()) && n == first.cells.len() + 1 };
    let is_size = first.cells.iter().all(|cell| number::whole(cell.as_bytes()) == Some(width as u64));
    let is_title = first.cells.len() != width && n > width && (is_size || !table::starts_numeric(first.cell(0)));
    let is_skipped = n > 1 && (is_title || (is_numbered && !is_named));
    headings += usize::from(is_skipped);
    n -= usize::from(is_skipped);
    let labels = || rows().skip(headings).map(|row| row.cell(0));
    let has_labels = width == n + 1
        && (table::is_index(labels())
            || labels().all(|cell| !table::looks_numeric(cell))
            || (has_corner && is_skipped));
    if width != n + usize::from(has_labels) {
        let reason =
            format!("the table has {n} rows of {width} cells; a matrix must be square, with all its zeros written out");
        return Err(refuse(path, first.line, reason));
    }
    if let Some(header) = rows().take(headings).last().filter(|_| has_labels) {
        check_order(path, &header, labels().collect())?;
    }
    check_room(path, 16 * n * n)?;
    let mut numbers = Numbers::default();
    for row in rows().skip(headings) {
        if row.cells.len() != width {
            return Err(refuse(
                path,
                row.line,
                format!("has {} cells, and the last row {width}; write every entry, zeros too", row.cells.len()),
            ));
        }
        row.cells[width - n..].iter().try_for_each(|&cell| numbers.push(path, (row.line, cell), false))?;
    }
    let mut entries = numbers.finish(path)?;
    transpose(n, &mut entries);
    matrix_file::dense(n, entries, repair).map_err(|reason| refuse(path, None, reason))
}

/// Refuses rows that have the columns' names, in another order.
fn check_order(path: &Path, header: &Row, mut labels: Vec<&str>) -> Result<()> {
    let mut names = header.cells[header.cells.len().saturating_sub(labels.len())..].to_vec();
    let differs = names != labels;
    names.sort_unstable();
    labels.sort_unstable();
    if differs && names == labels {
        return Err(refuse(
            path,
            header.line,
            "the rows and the columns are in different orders; put both in that of the variables",
        ));
    }
    Ok(())
}

/// Refuses a list of row, column and value, which has no size and may count from 0 or from 1.
fn refuse_triplets<'t>(path: &Path, rows: impl Iterator<Item = Row<'t>>, count: usize) -> Result<()> {
    let mut sides = [u64::MAX, 0];
    let mut first_rows = Vec::new();
    for row in rows {
        let [Some(i), Some(j)] = [0, 1].map(|place| number::whole(row.cell(place).as_bytes())) else { return Ok(()) };
        sides = [sides[0].min(i).min(j), sides[1].max(i).max(j)];
        first_rows.extend((first_rows.len() < 3).then_some(row));
    }
    let value = |i: usize, j: usize| number::parse(first_rows[i].cell(j).as_bytes());
    if count == 3 && [(1, 0), (2, 0), (2, 1)].into_iter().all(|(i, j)| value(i, j) == value(j, i)) {
        return Ok(());
    }
    let first = &first_rows[0];
    let field = if first.cells.len() == 2 { "pattern" } else { "real" };
    let banner = format!("`%%MatrixMarket matrix coordinate {field} general`");
    let has_sizes =
        value(0, 0) == Some(sides[1] as f64) && value(0, 1) == value(0, 0) && value(0, 2) == Some((count - 1) as f64);
    let n = sides[1].saturating_add(u64::from(sides[0] == 0));
    let mut cure = if has_sizes {
        format!("put the banner {banner} before it")
    } else {
        format!("put the lines {banner} and `{n} {n} {count}` before it")
    };
    cure += if sides[0] == 0 { ", add 1 to every index" } else { "" };
    cure += if first.text.contains([',', ';']) { ", part the numbers by spaces" } else { "" };
    cure += if first.line > 1 { ", drop its header" } else { "" };
    let other =
        if count == 3 { " If it is a 3 × 3 matrix that is not symmetric, save it with numpy.save." } else { "" };
    Err(refuse(
        path,
        first.line,
        format!(
            "this looks like a list of entries with no Matrix Market banner; {cure}, and write `symmetric` for `general` if it has one triangle.{other}"
        ),
    ))
}
