//! Rutherford-Boeing and Harwell-Boeing files: compressed columns, in fields whose widths are given as Fortran formats.

use super::array::Array;
use super::entries::Entries;
use super::market::{COMPLEX, Head, SKEW, tokens};
use super::number;
use super::text::{Text, quote, refuse};
use crate::error::{Error, Result};

/// Whether the third line starts with a type, such as `RSA`, after a line of counts.
pub(super) fn has_header(text: &mut Text) -> Result<bool> {
    let mut lines = text.first_lines()?.skip(1).filter(|line| !line.trim_ascii().is_empty());
    let has_counts = lines.next().is_some_and(|line| tokens(line).filter_map(number::whole).count() >= 4);
    let kind =
        lines.next().and_then(|line| line.first_chunk::<4>()).map(|kind| kind.map(|byte| byte.to_ascii_uppercase()));
    Ok(has_counts
        && matches!(
            kind,
            Some([b'R' | b'C' | b'P' | b'I' | b'Q', b'S' | b'U' | b'H' | b'Z' | b'R', b'A' | b'E', b' '])
        ))
}

struct Lines {
    text: Text,
    block: Vec<u8>,
    /// Where the next line starts in the block, and the number of the last.
    at: usize,
    line: u64,
}

impl Lines {
    fn refuse(&self, reason: impl Into<String>) -> Error {
        refuse(self.text.path(), self.line, reason)
    }

    /// The next line. After the first, blank ones are passed over.
    fn next(&mut self) -> Result<Vec<u8>> {
        loop {
            if self.at == self.block.len() {
                self.block =
                    self.text.block()?.ok_or_else(|| self.refuse("the file ends too soon; it is truncated"))?;
                self.at = 0;
            }
            let line = self.block[self.at..].split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
            self.at += line.len();
            self.line += 1;
            if self.line == 1 || !line.trim_ascii().is_empty() {
                return Ok(line.trim_ascii_end().to_vec());
            }
        }
    }

    /// Hands the next `count` fields to `take`.
    fn fields(&mut self, format: Format, count: u64, mut take: impl FnMut(&[u8]) -> Result<(), String>) -> Result<()> {
        let mut left = count;
        while left > 0 {
            let line = self.next()?;
            let wanted = left.min(format.fields as u64) as usize;
            // Some writers miss their own widths, so spaces decide wherever they part all the fields.
            let mut fields: Vec<&[u8]> = tokens(&line).collect();
            if fields.len() != wanted || fields.iter().any(|field| number::parse(field).is_none()) {
                fields = line.chunks(format.width).take(format.fields).map(<[u8]>::trim_ascii).collect();
            }
            if fields.len() != wanted {
                return Err(self.refuse(format!(
                    "has {} numbers, and the header asks for {wanted}; the file is damaged",
                    fields.len()
                )));
            }
            fields.into_iter().try_for_each(&mut take).map_err(|reason| self.refuse(reason))?;
            left -= wanted as u64;
        }
        Ok(())
    }
}

/// A format such as (16I5) or (1P,4E20.12).
#[derive(Clone, Copy)]
struct Format {
    fields: usize,
    width: usize,
    /// The digits after the point where none is written, and the scale factor, which counts where no exponent is.
    decimals: i32,
    scale: i32,
}

impl Format {
    fn parse(text: &str) -> Option<Self> {
        let text = text.to_ascii_uppercase().replace([' ', '(', ')'], "");
        let (scale, rest) = text.split_once('P').unwrap_or(("0", &text));
        let (fields, rest) = rest.trim_start_matches(',').split_once(['I', 'E', 'D', 'F', 'G'])?;
        let rest = rest.trim_start_matches(['S', 'N']).split('E').next()?;
        let (width, decimals) = rest.split_once('.').unwrap_or((rest, "0"));
        let fields = if fields.is_empty() { 1 } else { fields.parse::<u16>().ok()?.into() };
        let format = Self {
            fields,
            width: width.parse::<u8>().ok()?.into(),
            decimals: decimals.parse::<u8>().ok()?.into(),
            scale: scale.parse::<i8>().ok()?.into(),
        };
        (format.fields > 0 && format.width > 0).then_some(format)
    }

    fn value(self, field: &[u8]) -> Result<f64, String> {
        // Old compilers leave a blank for the plus of an exponent.
        let field: Vec<u8> = field.iter().copied().filter(|&byte| byte != b' ').collect();
        let value = number::value(&field, false)?;
        if !field.contains(&b'.') && self.decimals > 0 && value != 0.0 {
            return Err(format!(
                "{} has no point, so Fortran would divide it by 1e{}; write one",
                quote(&field),
                self.decimals
            ));
        }
        let has_exponent = field[1..].iter().any(|byte| b"EeDd+-".contains(byte));
        Some(if has_exponent { value } else { value / 10f64.powi(self.scale) })
            .filter(|value| value.is_finite())
            .ok_or_else(|| format!("{} is too large", quote(&field)))
    }
}

pub(super) fn open(text: Text) -> Result<Array> {
    let path = text.path().to_owned();
    let mut lines = Lines { text, block: Vec::new(), at: 0, line: 0 };
    lines.next()?;
    let has_right_sides = tokens(&lines.next()?).nth(4).and_then(number::whole).is_some_and(|count| count > 0);
    let sizes = lines.next()?.to_ascii_uppercase();
    let head = head(&sizes).map_err(|reason| lines.refuse(reason))?;
    let formats = String::from_utf8_lossy(&lines.next()?).into_owned();
    let mut formats = formats.split(')').filter(|format| format.contains('(')).map(Format::parse);
    let mut next_format =
        || formats.next().flatten().ok_or_else(|| lines.refuse("the formats should be like (16I5) (16I5) (4E20.12)"));
    let of_starts = next_format()?;
    let of_rows = next_format()?;
    let of_values = (!head.is_pattern).then(next_format).transpose()?;
    if has_right_sides {
        lines.next()?;
    }
    Ok(Array { path, head, body: Box::new(move |_| body(lines, head, [of_starts, of_rows], of_values)) })
}

fn head(line: &[u8]) -> Result<Head, String> {
    let sizes: Vec<u64> = tokens(line.get(3..).unwrap_or_default()).map_while(number::whole).collect();
    let (&[field, symmetry, assembly, ..], &[rows, columns, entries, ..]) = (line, &sizes[..]) else {
        return Err("the type should be followed by the rows, the columns and the entries".into());
    };
    match (field, symmetry, assembly) {
        (b'C', ..) => Err(COMPLEX.into()),
        (_, b'Z', _) => Err(SKEW.into()),
        (b'Q', ..) => Err("its values are in another file; get the matrix in Matrix Market form".into()),
        (.., b'E') => Err("it holds element matrices; assemble them first".into()),
        _ => {
            let is_symmetric = matches!(symmetry, b'S' | b'H');
            Head { is_pattern: field == b'P', is_symmetric, line: 3, ..Head::default() }.sized(rows, columns, entries)
        }
    }
}

fn body(mut lines: Lines, head: Head, [of_starts, of_rows]: [Format; 2], of_values: Option<Format>) -> Result<Entries> {
    let index = |field: &[u8], least: u64, most: u64| {
        let index = number::whole(field).filter(|index| (least..=most).contains(index));
        index.ok_or_else(|| {
            format!("{} should be a whole number from {least} to {most}; the file is damaged", quote(field))
        })
    };
    let end = head.entries + 1;
    let mut starts: Vec<u64> = Vec::new();
    lines.fields(of_starts, head.columns as u64 + 1, |field| {
        let least = if starts.len() == head.columns { end } else { starts.last().copied().unwrap_or(1) };
        index(field, least, if starts.is_empty() { 1 } else { end }).map(|start| starts.push(start))
    })?;
    let mut rows = Vec::new();
    lines.fields(of_rows, head.entries, |field| {
        index(field, 1, head.rows as u64).map(|row| rows.push(row as u32 - 1))
    })?;
    let columns = starts.windows(2).zip(0..).flat_map(|(ends, j)| (ends[0]..ends[1]).map(move |_| j));
    let mut places = rows.into_iter().zip(columns);
    let mut entries = Entries::default();
    match of_values {
        Some(format) => lines.fields(format, head.entries, |field| {
            let value = format.value(field)?;
            places.next().inspect(|&(i, j)| entries.push((i, j, value)));
            Ok(())
        })?,
        None => places.for_each(|(i, j)| entries.push((i, j, 1.0))),
    }
    // A checksum around the text comes at its end.
    while lines.text.block()?.is_some() {}
    Ok(entries)
}
