//! Tables as people type them and spreadsheets save them: any usual separator, quotes, and decimal commas.

use std::borrow::Cow;
use std::path::Path;

use super::number;
use super::text::{quote, refuse};
use crate::error::Result;

/// A row with something in it.
pub(super) struct Row<'t> {
    pub line: u64,
    /// Trimmed and unquoted, with no empty ones at the end.
    pub cells: Vec<&'t str>,
}

/// A cell and its line.
pub(super) type Cell<'t> = (u64, &'t str);

/// The lines with something in them, numbered.
fn lines(text: &str) -> impl DoubleEndedIterator<Item = (u64, &str)> {
    let numbered: Vec<_> = (1..).zip(text.lines().map(|line| line.trim_matches([' ', '\r', '\u{a0}']))).collect();
    let is_blank = |line: &str| line.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c));
    numbered.into_iter().filter(move |(_, line)| !is_blank(line) && !line.to_ascii_lowercase().starts_with("sep="))
}

fn is_comment(line: &str) -> bool {
    line.starts_with(['#', '%'])
        && !line.get(1..).is_some_and(|rest| {
            ["N/A", "DIV/", "VALUE", "REF!", "NUM!", "NAME", "##"]
                .iter()
                .any(|error| rest.starts_with(error) && !rest.contains(' '))
        })
}

/// The separator of the last rows, which hold numbers. A space stands for any run of white space.
pub(super) fn separator(text: &str) -> char {
    let sample: Vec<_> =
        lines(text).rev().filter(|(_, line)| !is_comment(line)).take(20).map(|(_, line)| line).collect();
    let unquoted = |line: &str| line.split('"').step_by(2).collect::<Vec<_>>().join("q");
    let is_common =
        |test: &dyn Fn(&str) -> bool| 2 * sample.iter().filter(|line| test(&unquoted(line))).count() > sample.len();
    // In `1,5 2,5` the spaces separate. In `1, 5, 2` the commas do.
    let has_decimal_commas = |line: &str| {
        let is_number = |word: &str| {
            word.matches(',').count() <= 1 && !word.starts_with(',') && !word.ends_with(',') && looks_numeric(word)
        };
        line.split_whitespace().count() > 1 && line.split_whitespace().all(is_number)
    };
    let marked =
        [';', '\t', '|'].into_iter().find(|&mark| is_common(&|line| line.contains(mark) && !line.contains(",\t")));
    marked.unwrap_or_else(|| {
        if !is_common(&has_decimal_commas) && sample.iter().any(|line| unquoted(line).contains(',')) {
            ','
        } else {
            ' '
        }
    })
}

/// The rows of the table, and the comment lines before its first, read as rows too.
pub(super) fn rows(text: &str, separator: char) -> (Vec<Row<'_>>, Vec<Row<'_>>) {
    let mut rows = Vec::new();
    let mut comments = Vec::new();
    for (line, content) in lines(text) {
        if !is_comment(content) {
            rows.push(Row { line, cells: split(content, separator) });
        } else if rows.is_empty() {
            comments.push(Row { line, cells: split(&content[1..], separator) });
        }
    }
    rows.retain(|row| !row.cells.is_empty());
    (rows, comments)
}

fn split(line: &str, separator: char) -> Vec<&str> {
    let mut quoted = false;
    let is_cut = |c: char| {
        quoted ^= c == '"';
        !quoted && (c == separator || (separator == ' ' && c.is_whitespace()))
    };
    let cells = line.split(is_cut).map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\''));
    let mut cells: Vec<_> = cells.filter(|cell| separator != ' ' || !cell.is_empty()).collect();
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

/// Whether a cell is meant as a number, well written or not. Headers and titles are not.
pub(super) fn looks_numeric(cell: &str) -> bool {
    number::parse(cell.replace([',', '.'], "").as_bytes()).is_some() || cell.starts_with('#') && cell.len() > 1
}

/// The values of cells that share one decimal mark.
///
/// A comma before exactly three digits could also group thousands, so some cell has to settle which it is.
pub(super) fn numbers(path: &Path, cells: &[Cell], infinite: bool) -> Result<Vec<f64>> {
    let is_ambiguous = |cell: &str| {
        let (whole, part) = cell.trim_start_matches(['-', '+', '−']).split_once(',').unwrap_or_default();
        whole.len() <= 3
            && !whole.starts_with('0')
            && !whole.is_empty()
            && part.len() == 3
            && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    if let Some(&(line, comma)) = cells.iter().find(|(_, cell)| cell.contains(',')) {
        let shown = quote(comma.as_bytes());
        if let Some((other, point)) = cells.iter().find(|(_, cell)| cell.contains('.')) {
            let reason = format!(
                "{shown} has a comma, and {} on line {other} a point; use one decimal mark, and none for thousands",
                quote(point.as_bytes())
            );
            return Err(refuse(path, line, reason));
        }
        if cells.iter().all(|(_, cell)| !cell.contains(',') || is_ambiguous(cell)) {
            return Err(refuse(
                path,
                line,
                format!("the comma in {shown} could mark decimals or thousands; use a decimal point, or no mark"),
            ));
        }
    }
    let value = |&(line, cell): &Cell| {
        let cell = if cell.contains(',') { Cow::from(cell.replacen(',', ".", 1)) } else { Cow::from(cell) };
        let value = if cell.is_empty() {
            Err("a value is missing; fill it in".into())
        } else {
            number::value(cell.as_bytes(), infinite)
        };
        value.map_err(|reason| refuse(path, line, reason))
    };
    cells.iter().map(value).collect()
}

/// Whether these cells count 0, 1, 2, … or 1, 2, 3, ….
pub(super) fn is_index<'t>(mut cells: impl Iterator<Item = &'t str>) -> bool {
    let whole = |cell: &str| cell.parse::<usize>().ok();
    cells
        .next()
        .and_then(whole)
        .is_some_and(|first| first <= 1 && cells.zip(first + 1..).all(|(cell, k)| whole(cell) == Some(k)))
}
