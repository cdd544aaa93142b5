//! Any input, by its first bytes. Every format that states its size becomes the head and entries of a Matrix Market file.

use std::path::{Path, PathBuf};

use super::archive::Zip;
use super::entries::{self, Entries};
use super::market::{Head, has_banner};
use super::stream::{self, Peeked, unreadable};
use super::text::{Text, refuse};
use super::{boeing, npy, npz};
use crate::error::{Error, Result};

/// Reads the entries. Its argument says whether they may be infinite.
type Body = Box<dyn FnOnce(bool) -> Result<Entries>>;

/// A matrix or a vector, whose size can be checked before its entries are read.
pub(super) struct Array {
    pub path: PathBuf,
    pub head: Head,
    pub body: Body,
}

pub(super) enum Content {
    Array(Array),
    /// A table, or a problem file.
    Plain(Text),
}

impl Array {
    /// Refuses it for its size.
    pub fn refuse(&self, reason: impl Into<String>) -> Error {
        refuse(&self.path, Some(self.head.line).filter(|&line| line > 0), reason)
    }
}

pub(super) fn open(path: &Path) -> Result<Content> {
    let mut peeked = stream::open(path)?;
    if peeked.head.starts_with(b"PK\x03\x04") {
        let zip = Zip::open(path, peeked.stream)?;
        if npz::is_sparse(&zip) {
            return npz::read(path, zip).map(Content::Array);
        }
        peeked = stream::gunzip(zip.only_member()?).map_err(|error| unreadable(path, &error))?;
    }
    from_bytes(path, peeked)
}

fn from_bytes(path: &Path, peeked: Peeked) -> Result<Content> {
    if peeked.head.starts_with(npy::MAGIC) {
        return npy::open(path, peeked.stream).map(Content::Array);
    }
    let mut text = Text::new(path, peeked)?;
    if has_banner(&mut text)? {
        let (head, first) = Head::read(&mut text)?;
        let body = Box::new(move |infinite| entries::read(&mut text, &head, first, infinite));
        return Ok(Content::Array(Array { path: path.to_owned(), head, body }));
    }
    if boeing::has_header(&mut text)? { boeing::open(text).map(Content::Array) } else { Ok(Content::Plain(text)) }
}
