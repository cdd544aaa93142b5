//! Finds and reads the one data file in a tar or zip archive. Nothing is ever unpacked under a name that the archive
//! gives.
//!
//! The SuiteSparse collection puts `name/name.mtx` beside its right-hand sides, so a file that is named after its
//! folder is preferred.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::path::Path;

use zip::ZipArchive;

use super::stream::{Stream, check_ratio, unreadable};
use super::text::{quote, refuse};
use crate::error::{Error, Result};

/// An archive with more members than this is refused.
const MOST_MEMBERS: usize = 10_000;
/// The most bytes that a member of an archive, or a whole zip archive, may have: 64 GiB.
const MOST_BYTES: u64 = 64 << 30;
/// The extensions that mark a member of an archive as a data file. The SuiteSparse collection uses the first two.
const EXTENSIONS: [&str; 13] = ["mtx", "rb", "mm", "hb", "rsa", "rua", "psa", "npy", "npz", "csv", "tsv", "txt", "dat"];

/// The priority of an archive's member as the data file, lowest first: 0 for SuiteSparse's `name/name.mtx` or `.rb`, 1
/// for a known extension, and 2 otherwise. `None` for a folder, a hidden file, a readme or a licence.
fn priority(name: &str) -> Option<usize> {
    let name = name.to_ascii_lowercase();
    let path = Path::new(name.trim_end_matches(".gz"));
    let stem = path.file_stem()?.to_str()?;
    let is_namesake = path.parent().and_then(Path::file_name).is_some_and(|folder| folder == stem);
    let is_other = name.ends_with('/') || stem.starts_with('.') || ["readme", "license", "licence"].contains(&stem);
    (!is_other).then_some(match EXTENSIONS.iter().position(|known| path.extension().is_some_and(|own| own == *known)) {
        Some(0 | 1) if is_namesake => 0,
        Some(_) => 1,
        None => 2,
    })
}

/// The members of an archive that are, so far, the likeliest to be its data file.
#[derive(Default)]
struct Candidates {
    /// The best (lowest) `priority` of any member so far. `None` before the first candidate.
    priority: Option<usize>,
    /// The names of the members that share the best priority.
    names: Vec<String>,
}

impl Candidates {
    /// Considers a member as the data file. Returns whether it has a better priority than every member before it.
    fn offer(&mut self, name: &str) -> bool {
        let Some(priority) = priority(name) else { return false };
        let is_better = self.priority.is_none_or(|best| priority < best);
        if is_better {
            *self = Self { priority: Some(priority), names: Vec::new() };
        }
        self.names.extend((self.priority == Some(priority)).then(|| name.to_owned()));
        is_better
    }

    /// The name of the one best candidate for the data file. Refuses the archive if there is none, or a tie.
    fn only(&self, path: &Path) -> Result<&str> {
        let reason = match &self.names[..] {
            [only] => return Ok(only),
            [] => "is an archive with no matrix or table in it; unpack it, and give the file itself".to_owned(),
            [first, second, ..] => {
                let [first, second] = [first, second].map(|name| quote(name.as_bytes()));
                format!("holds both {first} and {second}; unpack it, and give the one that you mean")
            }
        };
        Err(refuse(path, None, reason))
    }
}

/// The error for an archive with too many members, or with a member that is too large.
fn too_large(path: &Path) -> Error {
    refuse(path, None, format!("has over {MOST_MEMBERS} files, or one of over 64 GiB; unpack it yourself"))
}

/// Copies `source` to a nameless temporary file, and returns that file rewound to its start.
fn spool(source: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    if io::copy(&mut source.take(MOST_BYTES + 1), &mut file)? > MOST_BYTES {
        return Err(io::Error::other("it is over 64 GiB; unpack it yourself"));
    }
    file.rewind().map(|()| file)
}

/// The bytes of the one data file in the tar archive `stream`. A member named as in the SuiteSparse collection is
/// streamed. Any other is copied to a temporary file, since a better one may follow.
pub(super) fn from_tar(path: &Path, stream: Stream) -> Result<Stream> {
    let failed = |error| unreadable(path, &error);
    let mut archive = tar::Archive::new(stream);
    let mut candidates = Candidates::default();
    let mut spooled = None;
    let mut namesake_size = None;
    for (count, entry) in archive.entries().map_err(failed)?.enumerate() {
        let entry = entry.map_err(failed)?;
        if count == MOST_MEMBERS || entry.size() > MOST_BYTES {
            return Err(too_large(path));
        }
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        if entry.header().entry_type().is_file() && candidates.offer(&name) {
            if candidates.priority == Some(0) {
                namesake_size = Some(entry.size());
                break;
            }
            spooled = Some(spool(entry).map_err(failed)?);
        }
    }
    // The archive has been read up to the first byte of the member named after its folder, or else to its end.
    let mut member = Member(archive.into_inner().take(namesake_size.unwrap_or(0)));
    candidates.only(path)?;
    Ok(match spooled.filter(|_| namesake_size.is_none()) {
        Some(file) => Box::new(io::copy(&mut member, &mut io::sink()).map(|_| file).map_err(failed)?),
        None => Box::new(member),
    })
}

/// A reader of one member of a tar archive. At the member's end it reads the rest of the archive too, since gzip's
/// checksum comes last.
struct Member(io::Take<Stream>);

impl Read for Member {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if buffer.is_empty() => Ok(0),
            0 if self.0.limit() > 0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the archive ends inside a file")),
            0 => io::copy(self.0.get_mut(), &mut io::sink()).map(|_| 0),
            count => Ok(count),
        }
    }
}

/// An open zip archive, read from a temporary copy.
pub(super) struct Zip<'p> {
    path: &'p Path,
    archive: ZipArchive<io::BufReader<File>>,
    /// The compressed size of the whole archive in bytes, which limits what a member may unpack to.
    size: u64,
}

impl<'p> Zip<'p> {
    /// Opens the zip archive in `stream`. Its directory is at its end, so the stream is first copied to a temporary
    /// file.
    pub fn open(path: &'p Path, stream: Stream) -> Result<Self> {
        let failed = |error| unreadable(path, &error);
        let file = spool(stream).map_err(failed)?;
        let size = file.metadata().map_err(failed)?.len();
        let archive = ZipArchive::new(io::BufReader::new(file)).map_err(|error| failed(error.into()))?;
        if archive.len() > MOST_MEMBERS {
            return Err(too_large(path));
        }
        Ok(Self { path, archive, size })
    }

    /// Whether the archive has a member of this name.
    pub fn has(&self, name: &str) -> bool {
        self.archive.index_for_name(name).is_some()
    }

    /// A reader of the named member's unpacked bytes. Refuses a member that is missing, or that unpacks to too much.
    pub fn member(&mut self, name: &str) -> Result<impl Read> {
        let failed = |error| unreadable(self.path, &error);
        if !self.has(name) {
            return Err(refuse(self.path, None, format!("has no {}; save it again", quote(name.as_bytes()))));
        }
        let member = self.archive.by_name(name).map_err(|error| failed(error.into()))?;
        let size = member.size();
        check_ratio(size, self.size).map_err(failed)?;
        // Allowing one byte more lets the zip reader see the member's end, where it verifies the checksum.
        Ok(member.take(size + 1))
    }

    /// The bytes of the archive's one data file. Refuses a spreadsheet workbook, which is also a zip archive.
    pub fn only_member(mut self) -> Result<Stream> {
        let path = self.path;
        if self.has("[Content_Types].xml") || self.has("mimetype") {
            return Err(refuse(path, None, "is a workbook; save it as CSV"));
        }
        let mut candidates = Candidates::default();
        for name in self.archive.file_names().flatten() {
            candidates.offer(&name);
        }
        let file = spool(self.member(candidates.only(path)?)?).map_err(|error| unreadable(path, &error))?;
        Ok(Box::new(file))
    }
}
