//! Files that are written whole or not at all: beside their place first, and then renamed into it.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempPath};

use super::place;
use crate::error::{Error, Result};

/// A file that is complete, and not yet in its place.
pub(super) struct Staged {
    path: PathBuf,
    /// With the place that it takes. A device or a pipe is written to directly.
    file: Option<(TempPath, PathBuf)>,
}

fn stand_in(path: &Path) -> io::Result<Option<(NamedTempFile, PathBuf)>> {
    if place::is_stream(path) {
        return Ok(None);
    }
    let existing = fs::metadata(path).ok();
    match &existing {
        Some(found) if found.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
        Some(_) => drop(File::options().append(true).open(path)?),
        None if path.file_name().is_none() || path.to_string_lossy().ends_with('/') => {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        None => {}
    }
    let target = place::target(path);
    let folder = target.parent().unwrap_or(&target);
    let create = |name: &Path| File::options().write(true).create_new(true).open(name);
    let file = tempfile::Builder::new().prefix(".ballqp-").make_in(folder, create)?;
    if let Some(found) = existing {
        file.as_file().set_permissions(found.permissions())?;
    }
    Ok(Some((file, target)))
}

/// Sends what `print` writes to the sink, compressed if the path says so.
fn send(path: &Path, sink: impl Write, print: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let buffered = |sink: &mut dyn Write| {
        let mut out = BufWriter::with_capacity(1 << 18, sink);
        print(&mut out).and_then(|()| out.flush())
    };
    let mut sink = sink;
    if !["gz", "svgz"].iter().any(|extension| place::has_format(path, extension)) {
        return buffered(&mut sink);
    }
    let mut gzip = flate2::write::GzEncoder::new(sink, flate2::Compression::fast());
    buffered(&mut gzip)?;
    gzip.finish()?.flush()
}

impl Staged {
    pub fn new(path: &Path, print: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<Self> {
        let stage = || match stand_in(path)? {
            Some((file, target)) => {
                send(path, file.as_file(), print)?;
                file.as_file().sync_data().map(|()| Some((file.into_temp_path(), target)))
            }
            // A reader of standard output may leave early, as `head` does.
            None if place::is_standard_output(path) => match send(path, io::stdout().lock(), print) {
                Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error),
                _ => Ok(None),
            },
            None => send(path, File::options().append(true).open(path)?, print).map(|()| None),
        };
        stage()
            .map(|file| Self { path: path.to_owned(), file })
            .map_err(|source| Error::Write { path: path.to_owned(), source })
    }

    pub fn commit(self) -> Result<()> {
        let Some((file, target)) = self.file else { return Ok(()) };
        file.persist(target).map_err(|failed| Error::Write { path: self.path, source: failed.error })
    }
}

/// Finds out, before the work, whether its result could be written to `path`. Nothing is left behind.
///
/// ```
/// assert!(ballqp::io::check_writable("no/such/folder/x.mtx").is_err());
/// ```
///
/// # Errors
/// [`Error::Invalid`] if it could not.
pub fn check_writable(path: impl AsRef<Path>) -> Result<()> {
    stand_in(path.as_ref()).map(drop).map_err(|error| {
        let cause = if error.kind() == io::ErrorKind::NotFound {
            "its folder does not exist".into()
        } else {
            error.kind().to_string()
        };
        Error::invalid(path.as_ref().display().to_string(), format!("cannot be written: {cause}; choose another path"))
    })
}

/// Replaces the file with what `print` writes, or leaves it as it was. A name that ends in `.gz` is compressed.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("note.txt");
/// ballqp::io::write_whole(&path, |out| writeln!(out, "kept"))?;
/// assert!(ballqp::io::write_whole(&path, |_| Err(std::io::Error::other("no room"))).is_err());
/// assert_eq!(std::fs::read_to_string(&path).unwrap(), "kept\n");
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// [`Error::Write`] if it cannot be written.
pub fn write_whole(path: impl AsRef<Path>, print: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    Staged::new(path.as_ref(), print)?.commit()
}
