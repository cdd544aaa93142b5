//! Writes `problem.toml`.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use super::output::Staged;
use super::problem_file::keys;
use super::{matrix, vector};
use crate::error::{Error, Result};
use crate::problem::Problem;

/// Vectors up to this length are written into the problem file itself.
const INLINE: usize = 20;

/// Writes `folder/problem.toml` and its files. None takes its place until all are complete. There must be no metric.
pub(crate) fn write_problem(folder: &Path, problem: &Problem, comment: &str) -> Result<PathBuf> {
    std::fs::create_dir_all(folder).map_err(|source| Error::Write { path: folder.to_owned(), source })?;
    let stored = problem.with_matrix(|matrix| Staged::new(&folder.join("A.mtx"), |out| matrix::print(out, matrix)));
    let mut staged = vec![stored.ok_or_else(|| Error::invalid("matrix", "has no stored entries to write"))??];
    let mut text: String =
        comment.lines().map(|line| format!("# {line}\n")).chain(["matrix = \"A.mtx\"\n".into()]).collect();
    let mut add = |text: &mut String, key: &str, name: &str, values: &[f64]| -> Result<()> {
        match values {
            [] => {}
            [first, ..] if matches!(key, "lower" | "upper") && values.iter().all(|value| value == first) => {
                _ = writeln!(text, "{key} = {first:?}")
            }
            _ if values.len() <= INLINE => _ = writeln!(text, "{key} = {values:?}"),
            _ => {
                staged.push(Staged::new(&folder.join(format!("{name}.mtx")), |out| vector::print(out, values))?);
                _ = writeln!(text, "{key} = \"{name}.mtx\"");
            }
        }
        Ok(())
    };
    let data = &problem.data;
    for (key, values) in
        [("linear", Some(&data.linear)), ("lower", data.lower.as_ref()), ("upper", data.upper.as_ref())]
    {
        add(&mut text, key, key, values.map_or(&[], |values| values))?;
    }
    for constraint in &data.constraints {
        let kind = constraint.id.kind;
        let number = constraint.id.index + 1;
        let keys = keys(kind);
        _ = writeln!(text, "\n[[{kind}]]");
        add(&mut text, keys[0], &format!("{kind}{number}"), &constraint.vector)?;
        _ = writeln!(text, "{} = {:?}", keys[1], constraint.level);
    }
    let path = folder.join("problem.toml");
    staged.push(Staged::new(&path, |out| out.write_all(text.as_bytes()))?);
    staged.into_iter().try_for_each(Staged::commit).map(|()| path)
}
