//! What is checked of the paths on a command line, before any work.

use std::path::Path;

use ballqp::Result;
use ballqp::io::{check_writable, is_standard_output};

use crate::report::{divert, warn};

/// Extensions of formats that we do not write: of pictures, and of data.
const PICTURES: [&str; 13] =
    ["png", "jpg", "jpeg", "gif", "bmp", "tif", "tiff", "webp", "pdf", "eps", "ps", "emf", "html"];
const CONTAINERS: [&str; 12] =
    ["npz", "mat", "h5", "hdf5", "xlsx", "json", "parquet", "zip", "tar", "bz2", "xz", "zst"];

fn extension(path: &Path) -> String {
    let name = path.to_string_lossy().to_ascii_lowercase();
    Path::new(name.trim_end_matches(".gz")).extension().unwrap_or_default().to_string_lossy().into_owned()
}

/// Refuses an output that cannot be written. One that is standard output sends the report to standard error.
pub fn check_output(path: Option<&Path>) -> Result<()> {
    let Some(path) = path else { return Ok(()) };
    if is_standard_output(path) && !divert() {
        crate::refuse("two outputs go to standard output; give one of them a file");
    }
    if CONTAINERS.contains(&extension(path).as_str()) {
        warn(&format!("{} will hold text, despite its name; only .npy and .gz change the format", path.display()));
    }
    check_writable(path)
}

/// As [`check_output`], for a vector.
pub fn check_vector_output(path: Option<&Path>) -> Result<()> {
    if let Some(path) = path.filter(|path| ["csv", "tsv"].contains(&extension(path).as_str())) {
        warn(&format!("{} will be a Matrix Market file, with two lines before the values", path.display()));
    }
    check_output(path)
}

pub fn check_plot(path: Option<&Path>) -> Result<()> {
    if let Some(path) = path.filter(|path| PICTURES.contains(&extension(path).as_str())) {
        crate::refuse(&format!(
            "{}: plots are drawn as SVG; name it {}",
            path.display(),
            path.with_extension("svg").display()
        ));
    }
    check_output(path)
}

/// Refuses to read standard input twice.
pub fn check_inputs<'p>(inputs: impl IntoIterator<Item = &'p Path>) {
    if inputs
        .into_iter()
        .filter(|path| ["-", "/dev/stdin", "/dev/fd/0"].iter().any(|name| path.as_os_str() == *name))
        .count()
        > 1
    {
        crate::refuse("two inputs come from standard input; give one of them a file");
    }
}

/// Refuses an output that would replace one of the inputs.
pub fn protect<'p>(output: Option<&Path>, inputs: impl IntoIterator<Item = &'p Path>) {
    let place = |path: &Path| {
        let path = if path.as_os_str() == "-" { Path::new("/dev/stdin") } else { path };
        path.canonicalize().ok().filter(|place| place.is_file())
    };
    if let Some(output) = output.filter(|path| path.as_os_str() != "-").and_then(place)
        && inputs.into_iter().any(|input| place(input).as_ref() == Some(&output))
    {
        crate::refuse(&format!("{} is an input, and would be overwritten; choose another path", output.display()));
    }
}
