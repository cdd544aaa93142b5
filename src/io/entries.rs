//! Reads the entries of a Matrix Market file. Blocks of lines are parsed in parallel, while the previous blocks are
//! gathered and the next ones are read.
//!
//! The memory in use grows with the entries that are really there, never with those that the size line claims.

use std::path::Path;

use rayon::prelude::*;

use super::market::{Head, tokens};
use super::number::{self, Infinity};
use super::text::{Text, quote, refuse};
use crate::context::{has_threads, is_available};
use crate::error::Result;
use crate::sparse::{Triplet, Triplets};

/// The number of blocks of lines that are read, and then parsed in parallel, as one batch.
const BLOCKS: usize = 6;

/// The entries parsed from one block of lines of a Matrix Market file.
#[derive(Default)]
struct Parsed {
    /// The block's entries as (row, column, value), counted from 0, if the file has the coordinate format.
    triplets: Vec<Triplet>,
    /// The block's values, if the file has the array format.
    values: Vec<f64>,
    /// The number of lines in the block.
    lines: u64,
    /// The first line with a nonzero below the diagonal, and the first with one above, counted from the block's start.
    first_lines: [Option<u64>; 2],
}

/// All the entries of a matrix or a vector, as its file stores them.
#[derive(Default)]
pub(super) struct Entries {
    /// The entries of a sparse (coordinate) file as (row, column, value), counted from 0. Empty for a dense file.
    pub triplets: Triplets,
    /// The values of a dense (array) file, column after column. Empty for a sparse file.
    pub values: Vec<f64>,
    /// The first line with a nonzero below the diagonal, and the first with one above. `None` if that triangle has no
    /// nonzero, and 0 in a format whose lines are not tracked.
    pub first_lines: [Option<u64>; 2],
}

impl Entries {
    /// Adds a (row, column, value) entry from a format whose lines are not tracked, and notes which triangle it is in.
    pub fn push(&mut self, (i, j, value): Triplet) {
        if i != j && value != 0.0 {
            self.first_lines[usize::from(i < j)] = Some(0);
        }
        self.triplets.push((i, j, value));
    }
}

/// The entries of a Matrix Market file that have been gathered so far, block by block in the file's order.
struct Gathered {
    /// The entries of all the blocks gathered so far.
    all: Entries,
    /// The number of the last line gathered so far.
    line: u64,
    /// How many of the entries that the size line states are still to come.
    left: u64,
}

impl Gathered {
    /// Appends the entries `parsed` from `block`. If parsing failed (`None`) or gave too many entries, the block is
    /// parsed again with the true number of entries left, so that the error names the first bad line.
    fn add(
        &mut self,
        parsed: Option<Parsed>,
        block: &[u8],
        head: &Head,
        infinity: Infinity,
        path: &Path,
    ) -> Result<()> {
        let Self { all, line, left } = self;
        let count = |parsed: &Parsed| (parsed.triplets.len() + parsed.values.len()) as u64;
        let parsed = parsed
            .filter(|parsed| count(parsed) <= *left)
            .map_or_else(|| parse_block(block, head, infinity, *left), Ok);
        let parsed = parsed.map_err(|(at, reason)| refuse(path, *line + at, reason))?;
        all.first_lines = [0, 1].map(|side| all.first_lines[side].or(parsed.first_lines[side].map(|at| *line + at)));
        *line += parsed.lines;
        *left -= count(&parsed);
        all.values.extend(parsed.values);
        all.triplets.append(&parsed.triplets);
        Ok(())
    }
}

/// Reads all the entries of a Matrix Market file. `first` holds the lines after the size line that were read together
/// with the head, and `text` the rest.
pub(super) fn read(text: &mut Text, head: &Head, first: Vec<u8>, infinity: Infinity) -> Result<Entries> {
    let path = &text.path().to_owned();
    let mut gathered = Gathered { all: Entries::default(), line: head.line, left: head.entries };
    // Space is reserved for the stated entries only if 32 bytes for each are free.
    if !head.is_array && is_available(32.0 * head.entries as f64) {
        gathered.all.triplets.expect(head.entries as usize);
    }
    let mut blocks = vec![first];
    blocks.extend(text.block()?);
    let mut waiting: Vec<(Option<Parsed>, Vec<u8>)> = Vec::new();
    while !blocks.is_empty() || !waiting.is_empty() {
        let is_parallel = blocks.len() > 1 && has_threads();
        let parse = |block: Vec<u8>| (parse_block(&block, head, infinity, head.entries).ok(), block);
        let gather_and_read = || {
            for (parsed, block) in waiting {
                gathered.add(parsed, &block, head, infinity, path)?;
            }
            next_blocks(text)
        };
        let (next, parsed) = if is_parallel {
            rayon::join(gather_and_read, || blocks.into_par_iter().with_max_len(1).map(parse).collect())
        } else {
            (gather_and_read(), blocks.into_iter().map(parse).collect())
        };
        waiting = parsed;
        blocks = next?;
    }
    let Gathered { all, line, left } = gathered;
    if left > 0 {
        let claimed = head.entries;
        let found = claimed - left;
        let reason =
            format!("the file ends after {found} of its {claimed} entries; it is truncated, or the size line is wrong");
        return Err(refuse(path, line, reason));
    }
    Ok(all)
}

/// Reads the next batch of at most `BLOCKS` blocks of lines. Empty at the end of the file.
fn next_blocks(text: &mut Text) -> Result<Vec<Vec<u8>>> {
    std::iter::from_fn(|| text.block().transpose()).take(BLOCKS).collect()
}

/// Parses a block of whole lines, which may hold at most `most` entries. An error is the line's number within the
/// block, and the reason.
fn parse_block(mut block: &[u8], head: &Head, infinity: Infinity, most: u64) -> Result<Parsed, (u64, String)> {
    let mut parsed = Parsed::default();
    // The line feeds are counted in u8 sums, 128 bytes at a time, which the compiler can vectorise.
    let count = |piece: &[u8]| usize::from(piece.iter().map(|&byte| u8::from(byte == b'\n')).sum::<u8>());
    let lines = block.chunks(128).map(count).sum();
    if head.is_array {
        parsed.values.reserve_exact(lines)
    } else {
        parsed.triplets.reserve_exact(lines)
    }
    while !block.is_empty() {
        parsed.lines += 1;
        let line = parsed.lines;
        let (entry, rest) = match parse_line_fast(block, head) {
            Some((entry, rest)) => (Some(entry), rest),
            None => {
                let (content, rest) =
                    block.split_at(block.iter().position(|&byte| byte == b'\n').map_or(block.len(), |end| end + 1));
                (parse_line(content, head, infinity, &mut parsed.values).map_err(|reason| (line, reason))?, rest)
            }
        };
        match entry {
            Some((.., value)) if head.is_array => parsed.values.push(value),
            Some(entry) => {
                let first = &mut parsed.first_lines[usize::from(entry.0 < entry.1)];
                if first.is_none() && entry.0 != entry.1 && entry.2 != 0.0 {
                    *first = Some(line);
                }
                parsed.triplets.push(entry);
            }
            None => {}
        }
        if (parsed.triplets.len() + parsed.values.len()) as u64 > most {
            let reason =
                format!("this entry is beyond the {} that the size line gives; correct one or the other", head.entries);
            return Err((line, reason));
        }
        block = rest;
    }

    Ok(parsed)
}

/// The fast path for a line of a Matrix Market file: parses a valid entry as programs write it, and returns it with the
/// text after its line. `None` leaves the line to [`parse_line`].
#[inline(always)]
fn parse_line_fast<'t>(mut text: &'t [u8], head: &Head) -> Option<(Triplet, &'t [u8])> {
    let skip_spaces = |text: &mut &[u8]| {
        while let [b' ' | b'\t' | b'\r', rest @ ..] = *text {
            *text = rest;
        }
    };
    let mut index = |limit: usize| {
        skip_spaces(&mut text);
        let value = number::take_digits(&mut text)?;
        (text.first()?.is_ascii_whitespace() && (1..=limit as u64).contains(&value)).then(|| value as u32 - 1)
    };
    let (i, j) =
        if head.is_array { (0, 0) } else { (index(head.rows)?, if head.is_vector { 0 } else { index(head.columns)? }) };
    let mut value = 1.0;
    if !head.is_pattern {
        skip_spaces(&mut text);
        value = number::take_float(&mut text)?;
    }
    skip_spaces(&mut text);
    Some(((i, j, value), text.strip_prefix(b"\n").filter(|_| f64::is_finite(value))?))
}

/// The general parser for a line of a Matrix Market file. Returns the entry of a coordinate line. `None` for a blank
/// line or a comment, and for an array line, whose values are appended to `values`.
fn parse_line(line: &[u8], head: &Head, infinity: Infinity, values: &mut Vec<f64>) -> Result<Option<Triplet>, String> {
    let tokens: Vec<_> = tokens(line).collect();
    if head.is_array {
        if head.is_symmetric && tokens.len() > 1 {
            return Err("a symmetric array has one value on a line, down each column of its lower triangle".into());
        }
        for token in tokens {
            values.push(number::value(token, infinity)?);
        }
        return Ok(None);
    }
    let indices = if head.is_vector { 1 } else { 2 };
    if tokens.is_empty() {
        return Ok(None);
    }
    if tokens.len() != indices + usize::from(!head.is_pattern) {
        let indices = ["an index", "a row and a column"][indices - 1];
        let value = if head.is_pattern { "no value" } else { "a value" };
        let line = quote(line.trim_ascii());
        return Err(format!("{line} is not an entry; for this banner it has {indices}, and {value}, between spaces"));
    }
    let &Head { rows, columns, .. } = head;
    let index = |token: &[u8], limit: usize| match number::whole(token) {
        Some(0) => Err("an index is 0, but Matrix Market counts from 1; add 1 to every index".to_owned()),
        Some(index) if index <= limit as u64 => Ok(index as u32 - 1),
        Some(_) => {
            let index = String::from_utf8_lossy(token);
            Err(format!("index {index} is outside the {rows} × {columns} of the size line; correct one or the other"))
        }
        None => Err(format!("{} is not an index, which is a whole number from 1 up", quote(token))),
    };
    let i = index(tokens[0], rows)?;
    let j = if head.is_vector { 0 } else { index(tokens[1], columns)? };
    Ok(Some((i, j, tokens.get(indices).map_or(Ok(1.0), |token| number::value(token, infinity))?)))
}
