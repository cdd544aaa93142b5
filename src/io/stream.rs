//! The bytes of an input: from a file or standard input, out of gzip, and out of an archive.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::text::refuse;
use super::{archive, place};
use crate::error::{Error, Result};

/// Compressed data may unpack to this many bytes, and so many more for each byte of its own. Deflate reaches 1,000.
const FREE_BYTES: u64 = 1 << 30;
const LARGEST_RATIO: u64 = 200;
/// The first bytes, by which a format is known.
const HEAD: u64 = 4096;

pub(super) type Stream = Box<dyn Read + Send>;

/// A stream, and its first bytes, which are still to be read from it.
pub(super) struct Peeked {
    pub head: Vec<u8>,
    pub stream: Stream,
}

pub(super) fn peek(mut stream: Stream) -> io::Result<Peeked> {
    let mut head = Vec::new();
    (&mut stream).take(HEAD).read_to_end(&mut head)?;
    Ok(Peeked { stream: Box::new(Cursor::new(head.clone()).chain(stream)), head })
}

/// The bytes at `path`, with gzip and tar undone.
pub(super) fn open(path: &Path) -> Result<Peeked> {
    let failed = |error| unreadable(path, &error);
    let source: Stream =
        if place::is_dash(path) { Box::new(io::stdin()) } else { Box::new(File::open(path).map_err(failed)?) };
    let peeked = gunzip(source).map_err(failed)?;
    if peeked.head.get(257..262).is_some_and(|magic| magic == b"ustar") {
        return gunzip(archive::from_tar(path, peeked.stream)?).map_err(failed);
    }
    Ok(peeked)
}

pub(super) fn gunzip(stream: Stream) -> io::Result<Peeked> {
    let peeked = peek(stream)?;
    if !peeked.head.starts_with(b"\x1f\x8b") {
        return Ok(peeked);
    }
    let packed = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&packed);
    let source = Counted::new(peeked.stream, move |count| {
        counter.store(count, Relaxed);
        Ok(())
    });
    peek(Box::new(Counted::new(flate2::read::MultiGzDecoder::new(source), move |count| {
        check_ratio(count, packed.load(Relaxed))
    })))
}

pub(super) fn check_ratio(unpacked: u64, packed: u64) -> io::Result<()> {
    if unpacked <= FREE_BYTES.saturating_add(packed.saturating_mul(LARGEST_RATIO)) {
        return Ok(());
    }
    Err(io::Error::other(format!("it unpacks to over 1 GiB and {LARGEST_RATIO} times its size; unpack it yourself")))
}

/// Tells `note` the count of bytes so far.
struct Counted<R, F> {
    inner: R,
    count: u64,
    note: F,
}

impl<R: Read, F: FnMut(u64) -> io::Result<()>> Counted<R, F> {
    fn new(inner: R, note: F) -> Self {
        Self { inner, count: 0, note }
    }
}

impl<R: Read, F: FnMut(u64) -> io::Result<()>> Read for Counted<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.count += count as u64;
        (self.note)(self.count).map(|()| count)
    }
}

pub(super) fn unreadable(path: &Path, error: &io::Error) -> Error {
    let reason = match error.kind() {
        ErrorKind::NotFound => "no such file; check the path".to_owned(),
        ErrorKind::UnexpectedEof | ErrorKind::InvalidInput | ErrorKind::InvalidData => {
            format!("is truncated or damaged ({error}); fetch it again")
        }
        _ => format!("cannot be read: {error}"),
    };
    refuse(path, None, reason.replace(char::is_control, "?"))
}
