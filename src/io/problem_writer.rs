//! Writes a problem as `problem.toml`, with its matrix and long vectors in files beside it.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use super::output::Staged;
use super::problem_file::keys;
use super::{matrix_file, vector_file};
use crate::error::{Error, Result};
use crate::problem::Problem;

/// Vectors up to this length are written into the problem file itself.
const INLINE: usize = 20;
/// The name of the problem file that is written.
const PROBLEM: &str = "problem.toml";
/// The name of the file that the objective's matrix is written to.
const MATRIX: &str = "A.mtx";

/// The text of a problem file under this `comment`, and the file name and values of each vector that is too long to
/// stand in it. The problem must have no metric or constant.
fn problem_text<'p>(problem: &'p Problem, comment: &str) -> (String, Vec<(String, &'p [f64])>) {
    let mut text: String = comment.lines().map(|line| format!("# {line}\n")).collect();
    _ = writeln!(text, "matrix = \"{MATRIX}\"");
    let mut files = Vec::new();
    let mut add = |text: &mut String, key: &str, name: &str, values: &'p [f64]| match values {
        [] => {}
        [first, ..] if matches!(key, "lower" | "upper") && values.iter().all(|value| value == first) => {
            _ = writeln!(text, "{key} = {first:?}")
        }
        _ if values.len() <= INLINE => _ = writeln!(text, "{key} = {values:?}"),
        _ => {
            files.push((format!("{name}.mtx"), values));
            _ = writeln!(text, "{key} = \"{name}.mtx\"");
        }
    };
    let data = &problem.data;
    for (key, values) in
        [("linear", Some(&data.linear)), ("lower", data.lower.as_ref()), ("upper", data.upper.as_ref())]
    {
        add(&mut text, key, key, values.map_or(&[], |values| values));
    }
    for constraint in &data.constraints {
        let kind = constraint.id.kind;
        let keys = keys(kind);
        _ = writeln!(text, "\n[[{kind}]]");
        add(&mut text, keys[0], &format!("{kind}{}", constraint.id.index + 1), &constraint.vector);
        _ = writeln!(text, "{} = {:?}", keys[1], constraint.level);
    }
    (text, files)
}

/// The names of the files that [`write_problem`] writes for this problem.
pub(crate) fn file_names(problem: &Problem) -> Vec<String> {
    let vector_files = problem_text(problem, "").1.into_iter().map(|(name, _)| name);
    [PROBLEM, MATRIX].map(String::from).into_iter().chain(vector_files).collect()
}

/// Writes `folder/problem.toml` and the data files that it names, and returns its path. No file is replaced until all
/// have been written in full.
pub(crate) fn write_problem(folder: &Path, problem: &Problem, comment: &str) -> Result<PathBuf> {
    std::fs::create_dir_all(folder).map_err(|source| Error::Write { path: folder.to_owned(), source })?;
    let stored = problem.with_matrix(|matrix| Staged::new(&folder.join(MATRIX), |out| matrix_file::print(out, matrix)));
    let mut staged = vec![stored.ok_or_else(|| Error::invalid("matrix", "has no stored entries to write"))??];
    let (text, files) = problem_text(problem, comment);
    for (name, values) in files {
        staged.push(Staged::new(&folder.join(name), |out| vector_file::print(out, values))?);
    }
    let path = folder.join(PROBLEM);
    staged.push(Staged::new(&path, |out| out.write_all(text.as_bytes()))?);
    staged.into_iter().try_for_each(Staged::commit).map(|()| path)
}
