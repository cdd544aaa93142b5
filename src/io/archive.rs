//! The one data file in a tar or zip archive. Nothing is ever unpacked under a name that the archive gives.
//!
//! The SuiteSparse collection puts `name/name.mtx` beside its right-hand sides, so a file named as its folder is the one.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::path::Path;

use zip::ZipArchive;

use super::stream::{Stream, check_ratio, unreadable};
use super::text::{quote, refuse};
use crate::error::{Error, Result};

const MOST_MEMBERS: usize = 10_000;
/// The most bytes of a member, or of a zip archive.
const LARGEST: u64 = 64 << 30;
/// Members with these extensions hold data. The collection has the first two.
const EXTENSIONS: [&str; 13] = ["mtx", "rb", "mm", "hb", "rsa", "rua", "psa", "npy", "npz", "csv", "tsv", "txt", "dat"];

/// How likely a member is to be the data: 0 for the collection's own naming, and `None` for no chance.
fn rank(name: &str) -> Option<usize> {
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

/// The names of the likeliest members so far.
#[derive(Default)]
struct Candidates {
    rank: Option<usize>,
    names: Vec<String>,
}

impl Candidates {
    /// Tells whether this member is likelier than all before it.
    fn offer(&mut self, name: &str) -> bool {
        let Some(rank) = rank(name) else { return false };
        let is_better = self.rank.is_none_or(|best| rank < best);
        if is_better {
            *self = Self { rank: Some(rank), names: Vec::new() };
        }
        self.names.extend((self.rank == Some(rank)).then(|| name.to_owned()));
        is_better
    }

    fn only(&self, path: &Path) -> Result<&str> {
        match &self.names[..] {
            [only] => Ok(only),
            [] => Err(refuse(
                path,
                None,
                "is an archive with no matrix or table in it; unpack it, and give the file itself",
            )),
            [first, second, ..] => {
                let [first, second] = [first, second].map(|name| quote(name.as_bytes()));
                Err(refuse(
                    path,
                    None,
                    format!("holds both {first} and {second}; unpack it, and give the one that you mean"),
                ))
            }
        }
    }
}

fn too_large(path: &Path) -> Error {
    refuse(path, None, format!("has over {MOST_MEMBERS} files, or one of over 64 GiB; unpack it yourself"))
}

/// A nameless temporary file with the bytes of `source`.
fn spool(source: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    if io::copy(&mut source.take(LARGEST + 1), &mut file)? > LARGEST {
        return Err(io::Error::other("it is over 64 GiB; unpack it yourself"));
    }
    file.rewind().map(|()| file)
}

pub(super) fn from_tar(path: &Path, stream: Stream) -> Result<Stream> {
    let failed = |error| unreadable(path, &error);
    let mut archive = tar::Archive::new(stream);
    let mut candidates = Candidates::default();
    let mut spooled = None;
    let mut namesake = None;
    for (count, entry) in archive.entries().map_err(failed)?.enumerate() {
        let entry = entry.map_err(failed)?;
        if count == MOST_MEMBERS || entry.size() > LARGEST {
            return Err(too_large(path));
        }
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        if entry.header().entry_type().is_file() && candidates.offer(&name) {
            if candidates.rank == Some(0) {
                namesake = Some(entry.size());
                break;
            }
            spooled = Some(spool(entry).map_err(failed)?);
        }
    }
    // The archive has been read up to the first byte of the namesake, or else to its end.
    let mut member = Member(archive.into_inner().take(namesake.unwrap_or(0)));
    candidates.only(path)?;
    Ok(match spooled.filter(|_| namesake.is_none()) {
        Some(file) => Box::new(io::copy(&mut member, &mut io::sink()).map(|_| file).map_err(failed)?),
        None => Box::new(member),
    })
}

/// The next bytes of an archive. After them the rest is read too, since gzip's checksum comes last.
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

pub(super) struct Zip<'p> {
    path: &'p Path,
    archive: ZipArchive<io::BufReader<File>>,
    /// The archive's own bytes.
    size: u64,
}

impl<'p> Zip<'p> {
    /// A zip archive is read from its end, so the stream is copied first.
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

    pub fn has(&self, name: &str) -> bool {
        self.archive.index_for_name(name).is_some()
    }

    pub fn member(&mut self, name: &str) -> Result<impl Read> {
        let failed = |error| unreadable(self.path, &error);
        if !self.has(name) {
            return Err(refuse(self.path, None, format!("has no {}; save it again", quote(name.as_bytes()))));
        }
        let member = self.archive.by_name(name).map_err(|error| failed(error.into()))?;
        let size = member.size();
        check_ratio(size, self.size).map_err(failed)?;
        // One byte more lets the reader reach the end, where it checks the sum.
        Ok(member.take(size + 1))
    }

    pub fn only_member(mut self) -> Result<Stream> {
        let path = self.path;
        if self.has("[Content_Types].xml") || self.has("mimetype") {
            return Err(refuse(path, None, "is a workbook; save it as CSV"));
        }
        let mut candidates = Candidates::default();
        self.archive.file_names().flatten().for_each(|name| {
            candidates.offer(&name);
        });
        let file = spool(self.member(candidates.only(path)?)?).map_err(|error| unreadable(path, &error))?;
        Ok(Box::new(file))
    }
}
