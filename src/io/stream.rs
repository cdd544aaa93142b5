//! The bytes of an input: from a file or standard input, out of gzip, and out of an archive.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::text::refuse;
use super::{archive, place};
use crate::error::{Error, Result};

/// The bytes that any compressed input may unpack to. Against decompression bombs, an input is refused unless unpacked
/// ≤ FREE_BYTES + LARGEST_RATIO·packed.
const FREE_BYTES: u64 = 1 << 30;
/// The bytes that each compressed byte may unpack to, beyond `FREE_BYTES` in all. Deflate can reach 1,000.
const LARGEST_RATIO: u64 = 200;
/// The number of bytes at the start of an input from which its format is recognised.
const HEAD: u64 = 4096;

/// A source of input bytes: a file, standard input, or a decoder around one.
pub(super) type Stream = Box<dyn Read + Send>;

/// An input stream, with a copy of its first bytes from which to recognise its format.
pub(super) struct Peeked {
    /// A copy of the stream's first `HEAD` bytes, or of all if it is shorter.
    pub head: Vec<u8>,
    /// The whole input, including the bytes that `head` copies.
    pub stream: Stream,
}

/// Copies the first bytes of a stream without consuming them.
pub(super) fn peek(mut stream: Stream) -> io::Result<Peeked> {
    let mut head = Vec::new();
    (&mut stream).take(HEAD).read_to_end(&mut head)?;
    Ok(Peeked { stream: Box::new(Cursor::new(head.clone()).chain(stream)), head })
}

/// Opens the file at `path`, or standard input for `-`, and unpacks any gzip and tar around the data.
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

/// Decompresses a stream if it is in gzip format, under the limit of `check_ratio`, and peeks at the result.
pub(super) fn gunzip(stream: Stream) -> io::Result<Peeked> {
    let peeked = peek(stream)?;
    if !peeked.head.starts_with(b"\x1f\x8b") {
        return Ok(peeked);
    }
    let packed = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&packed);
    let record = move |count: u64| {
        counter.store(count, Relaxed);
        Ok(())
    };
    let check = move |count: u64| check_ratio(count, packed.load(Relaxed));
    let decoder = flate2::read::MultiGzDecoder::new(Counted { inner: peeked.stream, count: 0, on_read: record });
    peek(Box::new(Counted { inner: decoder, count: 0, on_read: check }))
}

/// Refuses a likely decompression bomb: fails unless unpacked ≤ FREE_BYTES + LARGEST_RATIO·packed, in bytes.
pub(super) fn check_ratio(unpacked: u64, packed: u64) -> io::Result<()> {
    if unpacked <= FREE_BYTES.saturating_add(packed.saturating_mul(LARGEST_RATIO)) {
        return Ok(());
    }
    Err(io::Error::other(format!("it unpacks to over 1 GiB and {LARGEST_RATIO} times its size; unpack it yourself")))
}

/// A reader that counts the bytes read from `inner`, and reports the total after each read.
struct Counted<R, F> {
    inner: R,
    /// The number of bytes read so far.
    count: u64,
    /// Called with the total number of bytes after each read. An error from it fails the read.
    on_read: F,
}

impl<R: Read, F: FnMut(u64) -> io::Result<()>> Read for Counted<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.count += count as u64;
        (self.on_read)(self.count).map(|()| count)
    }
}

/// Turns an I/O error on reading `path` into an [`Error::Read`] that says what to do about it.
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
