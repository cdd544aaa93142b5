//! Atomic output: a file is written under a temporary name in its folder, and then renamed, so it appears whole or not
//! at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempPath};

use super::place;
use crate::error::{Error, Result};

/// An output that has been written in full to a temporary file, and that `commit` renames to its destination.
pub(super) struct Staged {
    /// The destination as the caller named it, for error messages.
    path: PathBuf,
    /// The temporary file, and the path that it will be renamed to. `None` for a device or a pipe, which is written to
    /// directly.
    file: Option<(TempPath, PathBuf)>,
}

/// Creates an empty temporary file beside the destination, with the permissions of any file that it will replace.
/// Returns it and the destination, with links resolved. `None` if `path` is a stream, which cannot be replaced.
fn create_temporary(path: &Path) -> io::Result<Option<(NamedTempFile, PathBuf)>> {
    if place::is_stream(path) {
        return Ok(None);
    }
    let existing = fs::metadata(path).ok();
    match &existing {
        Some(found) if found.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
        // Opening the existing file fails if it is not writable.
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

/// Buffers what `print` writes into `sink`, compressed with gzip if `path` ends in `.gz` or `.svgz`.
fn write_buffered(
    path: &Path,
    mut sink: impl Write,
    print: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let buffered = |sink: &mut dyn Write| {
        let mut out = BufWriter::with_capacity(1 << 18, sink);
        print(&mut out).and_then(|()| out.flush())
    };
    if !["gz", "svgz"].iter().any(|extension| place::has_format(path, extension)) {
        return buffered(&mut sink);
    }
    let mut gzip = flate2::write::GzEncoder::new(sink, flate2::Compression::fast());
    buffered(&mut gzip)?;
    gzip.finish()?.flush()
}

impl Staged {
    /// Writes what `print` produces to a temporary file beside `path`, or directly to `path` if that is a stream.
    pub fn new(path: &Path, print: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<Self> {
        let stage = || match create_temporary(path)? {
            Some((file, target)) => {
                write_buffered(path, file.as_file(), print)?;
                file.as_file().sync_data().map(|()| Some((file.into_temp_path(), target)))
            }
            // A reader of standard output may leave early, as `head` does.
            None if place::is_standard_output(path) => match write_buffered(path, io::stdout().lock(), print) {
                Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error),
                _ => Ok(None),
            },
            None => write_buffered(path, File::options().append(true).open(path)?, print).map(|()| None),
        };
        stage()
            .map(|file| Self { path: path.to_owned(), file })
            .map_err(|source| Error::Write { path: path.to_owned(), source })
    }

    /// Renames the temporary file to its destination, replacing any file there.
    pub fn commit(self) -> Result<()> {
        let Some((file, target)) = self.file else { return Ok(()) };
        file.persist(target).map_err(|failed| Error::Write { path: self.path, source: failed.error })
    }
}

/// Checks that a file could be written to `path`, so that a long computation need not fail at its end. Nothing is left
/// behind.
///
/// ```
/// assert!(ballqp::io::check_writable("no/such/folder/x.mtx").is_err());
/// ```
///
/// # Errors
/// [`Error::Invalid`] if `path` cannot be written.
pub fn check_writable(path: impl AsRef<Path>) -> Result<()> {
    create_temporary(path.as_ref()).map(drop).map_err(|error| {
        let cause = match error.kind() {
            io::ErrorKind::NotFound => "its folder does not exist".into(),
            kind => kind.to_string(),
        };
        Error::invalid(path.as_ref().display().to_string(), format!("cannot be written: {cause}; choose another path"))
    })
}

/// Replaces the file at `path` with what `print` writes, atomically: after an error the file is as it was. A name that
/// ends in `.gz` is compressed.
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
/// [`Error::Write`] if the file cannot be written, or `print` fails.
pub fn write_whole(path: impl AsRef<Path>, print: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    Staged::new(path.as_ref(), print)?.commit()
}
