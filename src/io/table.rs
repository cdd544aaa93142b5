//! Tables as people type them and spreadsheets save them: any usual separator, quotes, and decimal commas.

use std::borrow::Cow;
use std::path::Path;

use super::number;
use super::text::{check_room, quote, refuse};
use crate::error::Result;

/// What a table writes for a value that it lacks.
const MISSING: [&str; 11] = ["na", "n/a", "n.a.", "<na>", "null", "none", "nil", "missing", "-", "--", "?"];
/// The bytes that a reader may keep for each line and each cell.
const LINE_BYTES: usize = 200;
const CELL_BYTES: usize = 60;

/// A row with something in it.
pub(super) struct Row<'t> {
    pub line: u64,
    /// The whole line.
    pub text: &'t str,
    /// Trimmed and unquoted, with no empty ones at the end.
    pub cells: Vec<&'t str>,
}

impl<'t> Row<'t> {
    /// Empty beyond the last.
    pub fn cell(&self, place: usize) -> &'t str {
        self.cells.get(place).copied().unwrap_or_default()
    }
}

/// A cell and its line.
pub(super) type Cell<'t> = (u64, &'t str);

fn trimmed(line: &str) -> &str {
    line.trim_matches([' ', '\r', '\u{a0}'])
}

fn has_content(line: &str) -> bool {
    let is_blank = line.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c));
    !is_blank && !line.starts_with("```") && !line.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("sep="))
}

/// Refuses a text whose cells could not all be held at once.
pub(super) fn check_size(path: &Path, text: &str) -> Result<()> {
    let count = |marks: &[u8]| text.bytes().filter(|byte| marks.contains(byte)).count();
    let words = text.split_ascii_whitespace().count();
    check_room(path, LINE_BYTES * count(b"\n") + CELL_BYTES * words.max(count(b",;|\t")))
}

/// Refuses a table whose numbers may not mean what they say: under a common factor, or with points between thousands.
pub(super) fn check_meaning(path: &Path, text: &str, separator: char) -> Result<()> {
    let is_factor = |line: &str| (starts_numeric(line) && line.ends_with('*')) || line.contains("scale factor is");
    if let Some((line, _)) = lines(text).find(|(_, line)| is_factor(line) && !is_comment(line)) {
        return Err(refuse(
            path,
            line,
            "this factor scales the printed numbers, which are rounded; save the values themselves",
        ));
    }
    let numbers = || {
        rows(text, separator)
            .flat_map(|row| row.cells.into_iter().map(move |cell| (row.line, cell)))
            .filter(|cell| starts_numeric(cell.1))
    };
    if separator == ';'
        && let Some((line, cell)) = numbers().find(|cell| cell.1.contains('.'))
        && numbers().all(|(_, cell)| !cell.contains(['.', ',']) || may_group(cell, '.'))
        && numbers().any(|(_, cell)| !cell.contains('.'))
    {
        let cell = quote(cell.as_bytes());
        return Err(refuse(
            path,
            line,
            format!("the point in {cell} could mark decimals or thousands; use a decimal comma, or no mark"),
        ));
    }
    Ok(())
}

/// Whether the cell has one `mark`, which could stand between thousands.
fn may_group(cell: &str, mark: char) -> bool {
    cell.trim_start_matches(['-', '+', '−']).split_once(mark).is_some_and(|(whole, part)| {
        (1..=3).contains(&whole.len())
            && !whole.starts_with('0')
            && part.len() == 3
            && part.bytes().all(|byte| byte.is_ascii_digit())
    })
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
        text.lines().rev().map(trimmed).filter(|line| has_content(line) && !is_comment(line)).take(20).collect();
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

fn lines(text: &str) -> impl Iterator<Item = (u64, &str)> {
    (1..).zip(text.lines().map(trimmed)).filter(|(_, line)| has_content(line))
}

/// The rows that are not comments.
pub(super) fn rows(text: &str, separator: char) -> impl Iterator<Item = Row<'_>> {
    let rows = lines(text).filter(|(_, text)| !is_comment(text));
    rows.map(move |(line, text)| Row { line, text, cells: split(text, separator) }).filter(|row| !row.cells.is_empty())
}

/// The comments, read as rows after their mark.
pub(super) fn comments(text: &str, separator: char) -> impl Iterator<Item = Row<'_>> {
    lines(text).filter(|(_, text)| is_comment(text)).map(move |(line, text)| Row {
        line,
        text,
        cells: split(text[1..].trim_start_matches(['#', '%', ' ']), separator),
    })
}

pub(super) fn split(line: &str, separator: char) -> Vec<&str> {
    let mut quoted = false;
    let is_cut = |c: char| {
        quoted ^= c == '"';
        !quoted && (c == separator || (separator == ' ' && c.is_whitespace()))
    };
    let cells = line.split(is_cut).map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\''));
    let mut cells: Vec<_> = cells.filter(|cell| separator != ' ' || !cell.is_empty()).collect();
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    // A unit in brackets belongs to the heading before it.
    let offset = |cell: &str| cell.as_ptr().addr() - line.as_ptr().addr();
    cells.dedup_by(|unit, name| {
        let is_unit = separator == ' '
            && unit.starts_with(['(', '['])
            && unit.ends_with([')', ']'])
            && name.ends_with(char::is_alphabetic);
        if is_unit {
            *name = &line[offset(name)..offset(unit) + unit.len()];
        }
        is_unit
    });
    cells
}

/// Whether a cell is meant as a number, well written or not, or stands for a missing one. Headers and titles are not.
pub(super) fn looks_numeric(cell: &str) -> bool {
    number::parse(cell.replace([',', '.'], "").as_bytes()).is_some()
        || (cell.starts_with('#') && cell.len() > 1)
        || MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether a cell starts as a number does, as `50.1 m` does.
pub(super) fn starts_numeric(cell: &str) -> bool {
    cell.trim_start_matches(['-', '+', '−', '.', '~', '<', '>']).starts_with(|c: char| c.is_ascii_digit())
}

/// Reads cells that share one decimal mark.
///
/// A comma before exactly three digits could also group thousands, so some cell has to settle which it is.
#[derive(Default)]
pub(super) struct Numbers<'t> {
    values: Vec<f64>,
    /// The first cell with a comma, and the first with a point.
    comma: Option<Cell<'t>>,
    point: Option<Cell<'t>>,
    is_comma_decimal: bool,
}

impl<'t> Numbers<'t> {
    pub fn push(&mut self, path: &Path, (line, cell): Cell<'t>, infinite: bool) -> Result<()> {
        let mut plain = Cow::from(cell);
        if cell.contains(',') {
            self.is_comma_decimal |= !may_group(cell, ',');
            self.comma.get_or_insert((line, cell));
            plain = cell.replacen(',', ".", 1).into();
        }
        self.point = self.point.or(cell.contains('.').then_some((line, cell)));
        if let (Some((line, comma)), Some((other, point))) = (self.comma, self.point) {
            let [comma, point] = [comma, point].map(|cell| quote(cell.as_bytes()));
            let reason = format!(
                "{comma} has a comma, and {point} on line {other} a point; use one decimal mark, and none for thousands"
            );
            return Err(refuse(path, line, reason));
        }
        let value = if cell.is_empty() {
            Err("a value is missing; fill it in".into())
        } else {
            number::value(plain.as_bytes(), infinite)
        };
        self.values.push(value.map_err(|reason| refuse(path, line, reason))?);
        Ok(())
    }

    pub fn finish(self, path: &Path) -> Result<Vec<f64>> {
        let Some((line, comma)) = self.comma.filter(|_| !self.is_comma_decimal) else { return Ok(self.values) };
        let comma = quote(comma.as_bytes());
        Err(refuse(
            path,
            line,
            format!("the comma in {comma} could mark decimals or thousands; use a decimal point, or no mark"),
        ))
    }
}

/// The values of all these cells.
pub(super) fn numbers<'t>(path: &Path, cells: impl IntoIterator<Item = Cell<'t>>, infinite: bool) -> Result<Vec<f64>> {
    let mut numbers = Numbers::default();
    cells.into_iter().try_for_each(|cell| numbers.push(path, cell, infinite))?;
    numbers.finish(path)
}

/// Whether these cells count 0, 1, 2, … or 1, 2, 3, …, in any notation.
pub(super) fn is_index<'t>(mut cells: impl Iterator<Item = &'t str>) -> bool {
    let whole = |cell: &str| number::whole(cell.as_bytes());
    cells
        .next()
        .and_then(whole)
        .is_some_and(|first| first <= 1 && cells.zip(first + 1..).all(|(cell, k)| whole(cell) == Some(k)))
}

/// Whether these cells are plain whole numbers that rise, as an index with gaps does.
pub(super) fn is_rising<'t>(cells: impl Iterator<Item = &'t str>) -> bool {
    cells.map(|cell| cell.parse::<u64>().ok()).is_sorted_by(|a, b| a.is_some() && a < b)
}
