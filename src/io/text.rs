//! The one place where bytes become text: byte-order marks, UTF-16 and line ends.

use std::io::{self, Cursor, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::stream::{Peeked, Stream, peek, unreadable};
use crate::context::memory::check_available;
use crate::error::{Error, Result};

/// Text is handed on in blocks of whole lines, of about this many bytes.
const BLOCK: usize = 1 << 19;
/// The longest line of a Matrix Market file, in bytes.
const LONGEST_LINE: usize = 1 << 20;

/// Files that are mistaken for text, by their first bytes.
const NOT_TEXT: [(&[u8], &str); 8] = [
    (b"PK\x03\x04", "a zip archive inside an archive; unpack the outer one"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (b"BZh", "compressed with bzip2; unpack it first"),
    (b"\xfd7zXZ", "compressed with xz; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (b"\x89HDF", "an HDF5 file; save the matrix with scipy.io.mmwrite"),
    (b"MATLAB ", "a MATLAB file; load it with scipy.io.loadmat, and save the matrix with scipy.io.mmwrite"),
    (b"\xff\xfe\0\0", "in UTF-32; save it as UTF-8"),
];

pub(super) struct Text {
    path: PathBuf,
    stream: Stream,
    /// Read, and not yet handed on.
    pending: Vec<u8>,
    /// Lines end in a carriage return alone.
    bare_returns: bool,
}

pub(super) fn refuse(path: &Path, line: impl Into<Option<u64>>, reason: impl Into<String>) -> Error {
    Error::Read { path: path.to_owned(), line: line.into(), reason: reason.into() }
}

/// Refuses a file whose reading would take this many more bytes, unless they are free.
pub(super) fn check_room(path: &Path, bytes: usize) -> Result<()> {
    check_available("reading it", bytes as f64)
        .map_err(|error| refuse(path, None, error.to_string().replacen(": ", " ", 1)))
}

impl Text {
    pub fn new(path: &Path, Peeked { mut head, mut stream }: Peeked) -> Result<Self> {
        let failed = |error| unreadable(path, &error);
        if let Some((_, what)) = NOT_TEXT.iter().find(|(magic, _)| head.starts_with(magic)) {
            return Err(refuse(path, None, format!("is {what}")));
        }
        let decode: Option<fn([u8; 2]) -> u16> = match head[..] {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        if let Some(decode) = decode {
            Peeked { head, stream } =
                peek(Box::new(Utf16 { stream, decode, decoded: Cursor::default() })).map_err(failed)?;
        }
        if head.starts_with("\u{feff}".as_bytes()) {
            stream.read_exact(&mut [0; 3]).map_err(failed)?;
        }
        let bare_returns =
            head[..head.len().saturating_sub(1)].contains(&b'\r') && !head.windows(2).any(|pair| pair == b"\r\n");
        Ok(Self { path: path.to_owned(), stream, pending: Vec::new(), bare_returns })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Appends up to `count` bytes to those pending, and tells whether there were any.
    fn fill(&mut self, count: usize) -> Result<bool> {
        let from = self.pending.len();
        self.pending.reserve(count.min(BLOCK));
        (&mut self.stream)
            .take(count as u64)
            .read_to_end(&mut self.pending)
            .map_err(|error| unreadable(&self.path, &error))?;
        if self.bare_returns {
            self.pending[from..].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
        Ok(self.pending.len() > from)
    }

    /// The first bytes that are not white space. They stay unread.
    pub fn preview(&mut self) -> Result<&[u8]> {
        if self.pending.is_empty() {
            self.fill(4096)?;
        }
        Ok(self.pending.trim_ascii_start())
    }

    /// The first lines, which stay unread.
    pub fn first_lines(&mut self) -> Result<impl Iterator<Item = &[u8]>> {
        self.preview()?;
        Ok(self.pending.split(|&byte| byte == b'\n'))
    }

    /// The next lines, each with its line feed. `None` at the end.
    pub fn block(&mut self) -> Result<Option<Vec<u8>>> {
        while self.fill(BLOCK)? {
            if let Some(end) = self.pending.iter().rposition(|&byte| byte == b'\n') {
                let rest = self.pending.split_off(end + 1);
                return Ok(Some(std::mem::replace(&mut self.pending, rest)));
            }
            if self.pending.len() > LONGEST_LINE {
                return Err(refuse(
                    &self.path,
                    None,
                    format!("has a line of over {LONGEST_LINE} bytes; is it a text file?"),
                ));
            }
        }
        // An end-of-file mark from DOS is not text.
        self.pending.pop_if(|byte| *byte == 0x1a);
        Ok((!self.pending.is_empty()).then(|| [std::mem::take(&mut self.pending), vec![b'\n']].concat()))
    }

    /// All the text, which may take `limit` bytes. What is not UTF-8 is read as Latin-1.
    pub fn whole(mut self, limit: usize) -> Result<String> {
        while self.pending.len() <= limit
            && self.fill(self.pending.len().max(BLOCK).min(limit + 1 - self.pending.len()))?
        {
            check_room(&self.path, 3 * self.pending.len())?;
        }
        if self.pending.len() > limit {
            return Err(refuse(
                &self.path,
                None,
                format!("is longer than the {limit} bytes that such a file may have"),
            ));
        }
        if self.pending.contains(&0) {
            return Err(refuse(&self.path, None, "is not text, nor in any format that is known here"));
        }
        self.pending.pop_if(|byte| *byte == 0x1a);
        Ok(String::from_utf8(self.pending)
            .unwrap_or_else(|error| error.as_bytes().iter().map(|&byte| char::from(byte)).collect()))
    }
}

/// Reads UTF-16 as UTF-8.
struct Utf16 {
    stream: Stream,
    decode: fn([u8; 2]) -> u16,
    decoded: Cursor<Vec<u8>>,
}

impl Read for Utf16 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.position() as usize == self.decoded.get_ref().len() {
            let mut bytes = Vec::new();
            (&mut self.stream).take(BLOCK as u64).read_to_end(&mut bytes)?;
            if bytes.last_chunk().is_some_and(|&unit| (0xd800..0xdc00).contains(&(self.decode)(unit))) {
                (&mut self.stream).take(2).read_to_end(&mut bytes)?;
            }
            let (units, []) = bytes.as_chunks() else {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "half a UTF-16 character"));
            };
            let text = char::decode_utf16(units.iter().copied().map(self.decode))
                .map(|unit| unit.unwrap_or(char::REPLACEMENT_CHARACTER));
            self.decoded = Cursor::new(text.collect::<String>().into_bytes());
        }
        self.decoded.read(buffer)
    }
}

/// A piece of a file, fit to be quoted in a message.
pub(super) fn quote(bytes: &[u8]) -> String {
    const LONGEST: usize = 40;
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST)]).replace(char::is_control, "?");
    format!("`{text}{}`", if bytes.len() > LONGEST { "…" } else { "" })
}
