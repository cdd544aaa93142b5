//! Reads `problem.toml`.

use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::array::{self, Content};
use super::matrix_file::{self, Repair};
use super::text::{check_room, quote, refuse};
use super::{grid, place, plain, vector_file};
use crate::error::{Error, Result};
use crate::operator::metric::Metric;
use crate::problem::Problem;
use crate::solution::Kind;
use crate::sparse::matrix::Matrix;

const LONGEST_FILE: usize = 256 << 20;
/// What the TOML parser may take for each value, key and line.
const TOKEN_BYTES: usize = 320;
const KEYS: [&str; 11] = [
    "matrix",
    "linear",
    "constant",
    "metric",
    "lower",
    "upper",
    "ball",
    "outside",
    "sphere",
    "halfspace",
    "hyperplane",
];

type Value<'t> = Spanned<DeValue<'t>>;

/// What [`read_problem`] returns.
#[derive(Debug)]
#[non_exhaustive]
pub struct ProblemFile {
    /// The problem. Its constraints are in the order of the file.
    pub problem: Problem<'static>,
    /// The other files that were read.
    pub sources: Vec<PathBuf>,
}

/// Reads a problem file, and the files that it names. `repair` applies to its matrix.
///
/// ```
/// let problem = ballqp::io::read_problem("data/problem.toml", Default::default())?.problem;
/// assert_eq!(problem.solve(&Default::default())?.status, ballqp::Status::Optimal);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If any of the files is missing, broken or ambiguous, or a key is unknown.
pub fn read_problem(path: impl AsRef<Path>, repair: Repair) -> Result<ProblemFile> {
    let path = path.as_ref();
    let Content::Plain(text) = array::open(path)? else {
        return Err(refuse(path, 1, "this is a matrix, not a problem file; to solve with it, give --radius"));
    };
    let text = text.whole(LONGEST_FILE)?;
    if !text.contains('=') && text.contains(|c: char| c.is_ascii_digit()) {
        return Err(refuse(
            path,
            1,
            "this is a table, not a problem file; to solve with it as the matrix, give --radius",
        ));
    }
    check_room(path, 2 * text.len() + TOKEN_BYTES * text.bytes().filter(|byte| b",[{=\n".contains(byte)).count())?;
    let text = with_forward_slashes(&text);
    let mut reader = Reader { path, text: &text, dim: 0, sources: Vec::new() };
    let table = DeTable::parse(&text).map_err(|error| {
        let hint = "numbers are like 0.5 or 1e-3, and paths go in straight quotes";
        reader.refuse(
            error.span().map_or(0, |span| span.start),
            format!("not valid TOML: {}; {hint}", error.message().trim()),
        )
    })?;
    let problem = reader.problem(table.get_ref(), repair)?;
    Ok(ProblemFile { problem, sources: reader.sources })
}

/// Every string is a path, so a backslash in one is a Windows separator, unless it starts a `\u` escape.
fn with_forward_slashes(text: &str) -> String {
    let is_escape = |rest: &str| {
        rest.strip_prefix('u')
            .and_then(|rest| rest.get(..4))
            .is_some_and(|code| code.bytes().all(|byte| byte.is_ascii_hexdigit()))
    };
    let mut pieces = text.split('\\');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        let mark = if is_escape(piece) && !text.ends_with('/') { "\\" } else { "/" };
        text + mark + piece
    })
}

/// The keys of a constraint's vector and number.
pub(super) fn keys(kind: Kind) -> [&'static str; 2] {
    if kind.is_round() { ["center", "radius"] } else { ["normal", "offset"] }
}

struct Reader<'r> {
    path: &'r Path,
    text: &'r str,
    dim: usize,
    sources: Vec<PathBuf>,
}

impl Reader<'_> {
    fn refuse(&self, offset: usize, reason: impl Into<String>) -> Error {
        refuse(self.path, 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() as u64, reason)
    }

    fn check_keys(&self, table: &DeTable, known: &[&str]) -> Result<()> {
        let Some(key) =
            table.keys().filter(|key| !known.contains(&key.get_ref().as_ref())).min_by_key(|key| key.span().start)
        else {
            return Ok(());
        };
        let cure = match KEYS.contains(&key.get_ref().as_ref()) {
            true => "move it above the first [[table]]".to_owned(),
            false => format!("the keys here are {}", known.join(", ")),
        };
        Err(self.refuse(key.span().start, format!("unknown key {}; {cure}", quote(key.get_ref().as_bytes()))))
    }

    fn problem(&mut self, table: &DeTable, repair: Repair) -> Result<Problem<'static>> {
        self.check_keys(table, &KEYS)?;
        let mut constraints = Vec::new();
        for &kind in Kind::ALL.iter().filter(|kind| !matches!(kind, Kind::Lower | Kind::Upper)) {
            let Some(value) = table.get(kind.name()) else { continue };
            for entry in value.get_ref().as_array().map_or(std::slice::from_ref(value), |entries| entries) {
                let keys = keys(kind);
                let fields = entry.get_ref().as_table().ok_or_else(|| {
                    self.refuse(entry.span().start, format!("`{kind}` is a table; start it with [[{kind}]]"))
                })?;
                self.check_keys(fields, &keys)?;
                let missing =
                    |key: &str| self.refuse(entry.span().start, format!("this {kind} has no `{key}`; add one"));
                let vector = fields.get(keys[0]);
                let level = fields.get(keys[1]).ok_or_else(|| missing(keys[1]))?;
                if vector.is_none() && !kind.is_round() {
                    return Err(missing(keys[0]));
                }
                let number = self.number(level, keys[1], false)?;
                if kind.is_round() && number < 0.0 {
                    return Err(
                        self.refuse(level.span().start, format!("the radius is {number}; it must not be negative"))
                    );
                }
                constraints.push((level.span().start, kind, keys[0], vector, number));
            }
        }
        constraints.sort_by_key(|constraint| constraint.0);

        let matrix = table
            .get("matrix")
            .ok_or_else(|| refuse(self.path, None, "has no `matrix`; add a line such as matrix = \"A.mtx\""))?;
        let matrix = match matrix.get_ref() {
            DeValue::String(_) => matrix_file::read_matrix(self.resolve(matrix)?, repair)?,
            _ => self.inline_matrix(matrix, "matrix", repair)?,
        };
        self.dim = matrix.dim();
        let mut problem = Problem::new(matrix, self.vector(table.get("linear"), "linear", false)?);
        problem.data.constant = table.get("constant").map_or(Ok(0.0), |value| self.number(value, "constant", false))?;
        problem.data.lower = self.bounds(table, "lower")?;
        problem.data.upper = self.bounds(table, "upper")?;
        if let Some(value) = table.get("metric") {
            problem = problem.metric(self.metric(value)?);
        }
        for (_, kind, key, vector, level) in constraints {
            problem = problem.with(kind, self.vector(vector, key, false)?, level);
        }
        Ok(problem)
    }

    fn resolve(&mut self, value: &Value) -> Result<PathBuf> {
        let folder = self.path.parent().filter(|_| !place::is_stream(self.path)).unwrap_or(Path::new(""));
        let path = folder.join(value.get_ref().as_str().unwrap_or_default().trim());
        let path = if place::is_dash(&path) { Path::new(".").join(path) } else { path };
        if !path.exists() {
            return Err(self.refuse(
                value.span().start,
                format!("there is no file {}; a relative path starts at this file's folder", path.display()),
            ));
        }
        self.sources.push(path.clone());
        Ok(path)
    }

    fn number(&self, value: &Value, key: &str, infinite: bool) -> Result<f64> {
        let number = match value.get_ref() {
            DeValue::Integer(whole) => {
                i128::from_str_radix(whole.as_str(), whole.radix()).ok().map(|whole| whole as f64)
            }
            DeValue::Float(float) => float.as_str().parse().ok(),
            _ => None,
        };
        let shown = || quote(self.text[value.span()].as_bytes());
        number.filter(|number: &f64| number.is_finite() || (infinite && number.is_infinite())).ok_or_else(|| {
            self.refuse(
                value.span().start,
                format!("`{key}` has {} where a finite number should be, with no quotes", shown()),
            )
        })
    }

    fn numbers(&self, value: &Value, key: &str, len: usize, infinite: bool) -> Result<Vec<f64>> {
        match value.get_ref().as_array() {
            Some(items) if items.len() == len => items.iter().map(|item| self.number(item, key, infinite)).collect(),
            Some(items) => Err(self
                .refuse(value.span().start, format!("`{key}` has {} numbers here, but {len} are needed", items.len()))),
            None => Err(self
                .refuse(value.span().start, format!("`{key}` needs an array in brackets here, or a path in quotes"))),
        }
    }

    fn inline_matrix(&self, value: &Value, key: &str, repair: Repair) -> Result<Matrix> {
        let Some(rows) = value.get_ref().as_array().filter(|rows| !rows.is_empty()) else {
            return Err(self.refuse(
                value.span().start,
                format!("`{key}` needs a path in quotes, or rows such as [[2, 0], [0, -1]]"),
            ));
        };
        let rows = rows.iter().map(|row| self.numbers(row, key, rows.len(), false)).collect::<Result<Vec<_>>>()?;
        let by_columns = (0..rows.len()).flat_map(|j| rows.iter().map(move |row| row[j])).collect();
        matrix_file::dense(rows.len(), by_columns, repair).map_err(|reason| self.refuse(value.span().start, reason))
    }

    /// Empty if the key is absent.
    fn vector(&mut self, value: Option<&Value>, key: &str, infinite: bool) -> Result<Vec<f64>> {
        match value {
            None => Ok(Vec::new()),
            Some(value) if value.get_ref().is_str() => vector_file::read(&self.resolve(value)?, self.dim, infinite),
            Some(value) => self.numbers(value, key, self.dim, infinite),
        }
    }

    fn bounds(&mut self, table: &DeTable, key: &str) -> Result<Option<Vec<f64>>> {
        let read = |value: &Value| match value.get_ref() {
            DeValue::String(_) | DeValue::Array(_) => self.vector(Some(value), key, true),
            _ => Ok(vec![self.number(value, key, true)?; self.dim]),
        };
        table.get(key).map(read).transpose()
    }

    /// A matrix, or a vector for its diagonal.
    fn metric(&mut self, value: &Value) -> Result<Metric<'static>> {
        let metric = match value.get_ref() {
            DeValue::String(_) => {
                let path = self.resolve(value)?;
                match array::open(&path)? {
                    Content::Array(array) if array.head.rows == array.head.columns => {
                        Metric::matrix(matrix_file::from_array(array, Repair::Refuse)?)
                    }
                    Content::Array(array) => Metric::diagonal(vector_file::from_array(array, self.dim, false)?),
                    Content::Plain(text) => {
                        let text = text.whole(grid::LONGEST_FILE)?;
                        match plain::read(&path, &text, self.dim, false) {
                            Ok(diagonal) => Metric::diagonal(diagonal),
                            Err(error) => Metric::matrix(grid::read(&path, &text, Repair::Refuse).map_err(|_| error)?),
                        }
                    }
                }
            }
            DeValue::Array(items) if !items.iter().any(|item| item.get_ref().is_array()) => {
                Metric::diagonal(self.numbers(value, "metric", self.dim, false)?)
            }
            _ => Metric::matrix(self.inline_matrix(value, "metric", Repair::Refuse)?),
        };
        metric
            .and_then(|metric| metric.check(self.dim, false).map(|()| metric))
            .map_err(|error| self.refuse(value.span().start, error.to_string()))
    }
}
