//! The body of a Matrix Market file. Blocks of lines are parsed in parallel, between the reading of the next and
//! the gathering of the last.
//!
//! Memory follows the entries that are there, never those that the size line claims.

use std::path::Path;

use rayon::prelude::*;

use super::market::{Head, tokens};
use super::number;
use super::text::{Text, quote, refuse};
use crate::context::memory::is_available;
use crate::context::space::has_threads;
use crate::error::Result;
use crate::sparse::triplets::{Triplet, Triplets};

/// Blocks in hand at a time.
const BLOCKS: usize = 6;

/// The entries of some lines. Line numbers count from their first.
#[derive(Default)]
struct Parsed {
    triplets: Vec<Triplet>,
    values: Vec<f64>,
    lines: u64,
    first_lines: [Option<u64>; 2],
}

#[derive(Default)]
pub(super) struct Entries {
    /// Of a coordinate file, counted from 0.
    pub triplets: Triplets,
    /// Of an array file.
    pub values: Vec<f64>,
    /// The first line with an entry below the diagonal, and the first with one above.
    pub first_lines: [Option<u64>; 2],
}

impl Entries {
    /// Adds an entry of a file that has no lines to speak of.
    pub fn push(&mut self, (i, j, value): Triplet) {
        if i != j && value != 0.0 {
            self.first_lines[usize::from(i < j)] = Some(0);
        }
        self.triplets.push((i, j, value));
    }
}

/// The entries so far, the last line that they take, and the entries that are still to come.
struct Gathered {
    all: Entries,
    line: u64,
    left: u64,
}

impl Gathered {
    /// On any fault the block is parsed again, now that it is known how many entries are left for it.
    fn add(&mut self, parsed: Option<Parsed>, block: &[u8], head: &Head, infinite: bool, path: &Path) -> Result<()> {
        let Self { all, line, left } = self;
        let count = |parsed: &Parsed| (parsed.triplets.len() + parsed.values.len()) as u64;
        let parsed = parsed
            .filter(|parsed| count(parsed) <= *left)
            .map_or_else(|| parse_block(block, head, infinite, *left), Ok);
        let parsed = parsed.map_err(|(at, reason)| refuse(path, *line + at, reason))?;
        all.first_lines = [0, 1].map(|side| all.first_lines[side].or(parsed.first_lines[side].map(|at| *line + at)));
        *line += parsed.lines;
        *left -= count(&parsed);
        all.values.extend(parsed.values);
        all.triplets.append(&parsed.triplets);
        Ok(())
    }
}

/// `first` is the lines that were read with the head.
pub(super) fn read(text: &mut Text, head: &Head, first: Vec<u8>, infinite: bool) -> Result<Entries> {
    let path = &text.path().to_owned();
    let mut gathered = Gathered { all: Entries::default(), line: head.line, left: head.entries };
    if !head.is_array && is_available(32.0 * head.entries as f64) {
        gathered.all.triplets.expect(head.entries as usize * if head.is_symmetric { 2 } else { 1 });
    }
    let mut blocks = vec![first];
    blocks.extend(text.block()?);
    let mut waiting = Vec::new();
    while !blocks.is_empty() || !waiting.is_empty() {
        let is_long = blocks.len() > 1 && has_threads();
        let parse = |block: Vec<u8>| (parse_block(&block, head, infinite, head.entries).ok(), block);
        let gather_and_read = || {
            waiting
                .into_iter()
                .try_for_each(|(parsed, block): (_, Vec<u8>)| gathered.add(parsed, &block, head, infinite, path))?;
            next_blocks(text)
        };
        let (next, parsed) = if is_long {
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
        let found = head.entries - left;
        return Err(refuse(
            text.path(),
            line,
            format!("the file ends after {found} of its {claimed} entries; it is truncated, or the size line is wrong"),
        ));
    }
    Ok(all)
}

fn next_blocks(text: &mut Text) -> Result<Vec<Vec<u8>>> {
    std::iter::from_fn(|| text.block().transpose()).take(BLOCKS).collect()
}

fn parse_block(mut block: &[u8], head: &Head, infinite: bool, most: u64) -> Result<Parsed, (u64, String)> {
    let mut parsed = Parsed::default();
    // Counting in bytes lets the compiler take many at a time.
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
        let (entry, rest) = match plain_line(block, head) {
            Some((entry, rest)) => (Some(entry), rest),
            None => {
                let (content, rest) =
                    block.split_at(block.iter().position(|&byte| byte == b'\n').map_or(block.len(), |end| end + 1));
                (any_line(content, head, infinite, &mut parsed.values).map_err(|reason| (line, reason))?, rest)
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
            return Err((
                line,
                format!("this entry is beyond the {} that the size line gives; correct one or the other", head.entries),
            ));
        }
        block = rest;
    }

    Ok(parsed)
}

/// A valid entry as programs write it, and the text after its line. Anything else is left to [`any_line`].
#[inline(always)]
fn plain_line<'t>(mut text: &'t [u8], head: &Head) -> Option<(Triplet, &'t [u8])> {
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

/// The entry of a coordinate line, if it has one. The values of an array line go to `values`.
fn any_line(line: &[u8], head: &Head, infinite: bool, values: &mut Vec<f64>) -> Result<Option<Triplet>, String> {
    let tokens: Vec<_> = tokens(line).collect();
    if head.is_array {
        if head.is_symmetric && tokens.len() > 1 {
            return Err("a symmetric array has one value on a line, down each column of its lower triangle".into());
        }
        return tokens
            .iter()
            .try_for_each(|token| number::value(token, infinite).map(|value| values.push(value)))
            .map(|()| None);
    }
    let indices = if head.is_vector { 1 } else { 2 };
    if tokens.is_empty() {
        return Ok(None);
    }
    if tokens.len() != indices + usize::from(!head.is_pattern) {
        let indices = ["an index", "a row and a column"][indices - 1];
        let value = if head.is_pattern { "no value" } else { "a value" };
        return Err(format!(
            "{} is not an entry; for this banner it has {indices}, and {value}, between spaces",
            quote(line.trim_ascii())
        ));
    }
    let index = |token: &[u8], limit: usize| match number::whole(token) {
        Some(0) => Err("an index is 0, but Matrix Market counts from 1; add 1 to every index".to_owned()),
        Some(index) if index <= limit as u64 => Ok(index as u32 - 1),
        Some(_) => Err(format!(
            "index {} is outside the {} × {} of the size line; correct one or the other",
            String::from_utf8_lossy(token),
            head.rows,
            head.columns
        )),
        None => Err(format!("{} is not an index, which is a whole number from 1 up", quote(token))),
    };
    let i = index(tokens[0], head.rows)?;
    let j = if head.is_vector { 0 } else { index(tokens[1], head.columns)? };
    Ok(Some((i, j, tokens.get(indices).map_or(Ok(1.0), |token| number::value(token, infinite))?)))
}
