//! NumPy's `.npy`: a Python dictionary that gives the type, order and shape, and then the raw numbers.

use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use super::array::Array;
use super::entries::Entries;
use super::market::{COMPLEX, Head};
use super::stream::{Stream, unreadable};
use super::text::{check_room, quote, refuse};
use crate::error::Result;
use crate::sparse::matrix::transpose;

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
const LONGEST_HEADER: u64 = 1 << 16;
/// Numbers that are read at a time.
const BLOCK: usize = 1 << 14;

pub(super) struct Header {
    /// NumPy's letter for the type, and the bytes of one item.
    kind: u8,
    width: usize,
    is_big_endian: bool,
    is_by_columns: bool,
    pub shape: Vec<u64>,
}

/// The text after `'key':`.
fn field<'t>(dictionary: &'t str, key: &str) -> Option<&'t str> {
    Some(dictionary.split_once(key)?.1.split_once(':')?.1.trim_start())
}

impl Header {
    pub fn read(path: &Path, stream: &mut impl Read) -> Result<Self> {
        let mut read = || {
            let mut start = [0; 8];
            stream.read_exact(&mut start)?;
            let mut length = [0; 4];
            stream.read_exact(&mut length[..if start[6] == 1 { 2 } else { 4 }])?;
            let length = u64::from(u32::from_le_bytes(length));
            if !start.starts_with(MAGIC) || !(1..=3).contains(&start[6]) || length > LONGEST_HEADER {
                return Err(io::Error::new(ErrorKind::InvalidData, "no NumPy header"));
            }
            let mut dictionary = vec![0; length as usize];
            stream.read_exact(&mut dictionary).map(|()| dictionary)
        };
        let dictionary = read().map_err(|error| unreadable(path, &error))?;
        Self::parse(&String::from_utf8_lossy(&dictionary)).map_err(|reason| refuse(path, None, reason))
    }

    fn parse(dictionary: &str) -> Result<Self, String> {
        let broken = || "its NumPy header is damaged; save it again".to_owned();
        let descr = field(dictionary, "descr").ok_or_else(broken)?;
        if descr.starts_with('[') {
            return Err("is a NumPy array with named fields; save the one field that you mean".into());
        }
        let descr = descr.split(['\'', '"']).nth(1).ok_or_else(broken)?.as_bytes();
        let [order @ (b'<' | b'>' | b'|'), kind, width @ ..] = descr else { return Err(broken()) };
        let width = str::from_utf8(width).ok().and_then(|width| width.parse().ok()).unwrap_or(0);
        match (kind, width) {
            (b'f', 4 | 8) | (b'i' | b'u', 1 | 2 | 4 | 8) | (b'b', 1) | (b'S' | b'U', 1..=8) => {}
            (b'c', _) => return Err(COMPLEX.into()),
            (b'O', _) => return Err("holds Python objects; save a sparse matrix with scipy.sparse.save_npz".into()),
            _ => return Err(format!("has the NumPy type {}; save it after .astype(float)", quote(descr))),
        }
        let shape =
            field(dictionary, "shape").and_then(|rest| rest.strip_prefix('(')?.split_once(')')).ok_or_else(broken)?.0;
        let sides = shape.split(',').map(str::trim).filter(|side| !side.is_empty());
        let shape =
            sides.map(|side| side.trim_end_matches('L').parse().ok()).collect::<Option<_>>().ok_or_else(broken)?;
        let is_by_columns = match field(dictionary, "fortran_order") {
            Some(rest) if rest.starts_with("True") => true,
            Some(rest) if rest.starts_with("False") => false,
            _ => return Err(broken()),
        };
        Ok(Self { kind: *kind, width, is_big_endian: *order == b'>', is_by_columns, shape })
    }

    pub fn count(&self) -> u64 {
        self.shape.iter().fold(1, |count, side| count.saturating_mul(*side))
    }

    fn decode(&self, bytes: &[u8]) -> f64 {
        let push = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        let bits = if self.is_big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) };
        let unused = 64 - 8 * self.width;
        match (self.kind, self.width) {
            (b'f', 8) => f64::from_bits(bits),
            (b'f', _) => f32::from_bits(bits as u32).into(),
            (b'i', _) => ((bits << unused) as i64 >> unused) as f64,
            _ => bits as f64,
        }
    }

    /// All the numbers, with the last index running fastest. Memory follows those that are really there.
    pub fn numbers(&self, path: &Path, stream: &mut impl Read) -> Result<Vec<f64>> {
        let stored = self.stored_numbers(path, stream)?;
        if !self.is_by_columns || self.shape.len() < 2 {
            return Ok(stored);
        }
        // An index's weight in the stored order is the product of the sides before it.
        let place = |mut index: usize| {
            self.shape.iter().rev().fold(0, |place, &side| {
                let digit = index % side as usize;
                index /= side as usize;
                place * side as usize + digit
            })
        };
        Ok((0..stored.len()).map(|index| stored[place(index)]).collect())
    }

    fn stored_numbers(&self, path: &Path, stream: &mut impl Read) -> Result<Vec<f64>> {
        if matches!(self.kind, b'S' | b'U') {
            return Err(refuse(path, None, "holds text; save it after .astype(float)"));
        }
        check_room(path, self.count().saturating_mul(12).try_into().unwrap_or(usize::MAX))?;
        let failed = |error| unreadable(path, &error);
        let mut numbers = Vec::new();
        let mut block = vec![0; BLOCK * self.width];
        while (numbers.len() as u64) < self.count() {
            let block = &mut block[..self.width * BLOCK.min(self.count() as usize - numbers.len())];
            stream.read_exact(block).map_err(failed)?;
            numbers.extend(block.chunks(self.width).map(|bytes| self.decode(bytes)));
        }
        if stream.read(&mut [0]).map_err(failed)? > 0 {
            return Err(refuse(path, None, "has more after its first array; save one array to a file"));
        }
        Ok(numbers)
    }

    /// The letters of a short string.
    pub fn word(&self, path: &Path, stream: impl Read) -> Result<String> {
        let mut bytes = Vec::new();
        stream.take(4 * self.width as u64).read_to_end(&mut bytes).map_err(|error| unreadable(path, &error))?;
        Ok(bytes.into_iter().filter(u8::is_ascii_alphabetic).map(char::from).collect())
    }
}

/// Refuses NaN, and infinity unless it is allowed.
pub(super) fn check_numbers(path: &Path, numbers: &[f64], infinite: bool) -> Result<()> {
    match numbers.iter().find(|value| value.is_nan() || (value.is_infinite() && !infinite)) {
        Some(value) => {
            Err(refuse(path, None, format!("holds {value}, which is not a finite number; replace it with one")))
        }
        None => Ok(()),
    }
}

pub(super) fn open(path: &Path, mut stream: Stream) -> Result<Array> {
    let header = Header::read(path, &mut stream)?;
    let [rows, columns] = match header.shape[..] {
        [] => [1, 1],
        [rows] => [rows, 1],
        [rows, columns] => [rows, columns],
        _ => return Err(refuse(path, None, format!("has {} axes; save a vector or a matrix", header.shape.len()))),
    };
    let head = Head { is_array: true, ..Head::default() }
        .sized(rows, columns, 0)
        .map_err(|reason| refuse(path, None, reason))?;
    let own_path = path.to_owned();
    let body = Box::new(move |infinite| {
        let mut values = header.stored_numbers(&own_path, &mut stream)?;
        check_numbers(&own_path, &values, infinite)?;
        if rows == columns && !header.is_by_columns {
            transpose(head.rows, &mut values);
        }
        Ok(Entries { values, ..Entries::default() })
    });
    Ok(Array { path: path.to_owned(), head, body })
}

/// Writes doubles with the last index running fastest.
pub(super) fn print(out: &mut dyn Write, shape: &[usize], values: &[f64]) -> io::Result<()> {
    let sides: String = shape.iter().map(|side| format!("{side}, ")).collect();
    // With the ten bytes before it and its line feed, the header fills two blocks of 64.
    let dictionary = format!("{:117}\n", format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({sides}), }}"));
    out.write_all(&[MAGIC, &[1, 0], &(dictionary.len() as u16).to_le_bytes(), dictionary.as_bytes()].concat())?;
    values.iter().try_for_each(|value| out.write_all(&value.to_le_bytes()))
}
