//! The archives of `scipy.sparse.save_npz`, in each of its five layouts.

use std::path::Path;

use super::archive::Zip;
use super::array::Array;
use super::entries::Entries;
use super::market::Head;
use super::npy::{Header, check_numbers};
use super::text::{check_room, quote, refuse};
use crate::error::{Error, Result};

pub(super) fn is_sparse(zip: &Zip) -> bool {
    ["format.npy", "shape.npy", "data.npy"].iter().all(|name| zip.has(name))
}

struct Reader<'p> {
    path: &'p Path,
    zip: Zip<'p>,
    /// Rows and columns.
    sides: [usize; 2],
    entries: Entries,
    count: u64,
}

pub(super) fn read<'p>(path: &'p Path, zip: Zip<'p>) -> Result<Array> {
    let mut reader = Reader { path, zip, sides: [0; 2], entries: Entries::default(), count: 0 };
    let (rows, columns) = match reader.indices("shape")?[..] {
        [rows, columns] => (rows, columns),
        [length] => (1, length),
        _ => return Err(refuse(path, None, "has more than two axes; save a vector or a matrix")),
    };
    let sized = |count: u64| {
        Head::default().sized(rows as u64, columns as u64, count).map_err(|reason| refuse(path, None, reason))
    };
    sized(0)?;
    reader.sides = [rows, columns];
    let (header, data) = reader.numbers("data")?;
    check_numbers(path, &data, false)?;
    check_room(path, 32 * data.len())?;
    match (reader.format()?.as_str(), &header.shape[..]) {
        ("csr", [_]) => reader.compressed(&data, [1, 1], false)?,
        ("csc", [_]) => reader.compressed(&data, [1, 1], true)?,
        ("bsr", &[_, height, width]) if height > 0 && width > 0 => {
            reader.compressed(&data, [height as usize, width as usize], false)?
        }
        ("coo", [_]) => reader.coordinates(&data)?,
        ("dia", &[_, length]) => reader.diagonals(&data, length as usize)?,
        (other, _) => {
            return Err(refuse(
                path,
                None,
                format!("its format {} is not known; save it after .tocsr()", quote(other.as_bytes())),
            ));
        }
    }
    let Reader { entries, count, .. } = reader;
    Ok(Array { path: path.to_owned(), head: sized(count)?, body: Box::new(|_| Ok(entries)) })
}

impl Reader<'_> {
    fn damaged(&self) -> Error {
        refuse(self.path, None, "its indices do not fit its shape and its data; save it again")
    }

    fn format(&mut self) -> Result<String> {
        let mut member = self.zip.member("format.npy")?;
        Header::read(self.path, &mut member)?.word(self.path, member)
    }

    fn numbers(&mut self, name: &str) -> Result<(Header, Vec<f64>)> {
        let name = format!("{name}.npy");
        let mut member = self.zip.member(&name)?;
        let header = Header::read(self.path, &mut member)?;
        header.numbers(self.path, &mut member).map(|numbers| (header, numbers))
    }

    fn indices(&mut self, name: &str) -> Result<Vec<usize>> {
        let index = |value: f64| (value >= 0.0 && value.fract() == 0.0).then_some(value as usize);
        self.numbers(name)?.1.into_iter().map(index).collect::<Option<_>>().ok_or_else(|| self.damaged())
    }

    fn push(&mut self, i: usize, j: usize, value: f64) -> Result<()> {
        if i >= self.sides[0] || j >= self.sides[1] {
            return Err(self.damaged());
        }
        self.entries.push((i as u32, j as u32, value));
        self.count += 1;
        Ok(())
    }

    /// Compressed rows of blocks with these sides, or compressed columns.
    fn compressed(&mut self, data: &[f64], [height, width]: [usize; 2], is_by_columns: bool) -> Result<()> {
        let starts = self.indices("indptr")?;
        let places = self.indices("indices")?;
        let size = height.saturating_mul(width);
        let fits = starts.len() == self.sides[usize::from(is_by_columns)] / height + 1
            && starts[0] == 0
            && starts.is_sorted()
            && starts[starts.len() - 1] <= places.len()
            && places.len().saturating_mul(size) == data.len();
        if !fits {
            return Err(self.damaged());
        }
        for (outer, ends) in starts.windows(2).enumerate() {
            for at in size * ends[0]..size * ends[1] {
                let i = outer * height + at % size / width;
                let j = places[at / size].saturating_mul(width).saturating_add(at % width);
                if is_by_columns { self.push(j, i, data[at])? } else { self.push(i, j, data[at])? }
            }
        }
        Ok(())
    }

    fn coordinates(&mut self, data: &[f64]) -> Result<()> {
        let places = if self.zip.has("row.npy") {
            [self.indices("row")?, self.indices("col")?].concat()
        } else {
            self.indices("coords")?
        };
        let has_one_axis = places.len() == data.len() && self.sides[0] == 1;
        if places.len() != 2 * data.len() && !has_one_axis {
            return Err(self.damaged());
        }
        let (rows, columns) = places.split_at(places.len() - data.len());
        (0..data.len()).try_for_each(|k| self.push(rows.get(k).copied().unwrap_or(0), columns[k], data[k]))
    }

    /// Entry j of the diagonal with offset k lies in row j − k and column j.
    fn diagonals(&mut self, data: &[f64], length: usize) -> Result<()> {
        let offsets = self.numbers("offsets")?.1;
        if offsets.len().saturating_mul(length) != data.len() || offsets.iter().any(|offset| offset.fract() != 0.0) {
            return Err(self.damaged());
        }
        for (at, &value) in data.iter().enumerate() {
            let j = at % length;
            let i = j as f64 - offsets[at / length];
            if j < self.sides[1] && (0.0..self.sides[0] as f64).contains(&i) && value != 0.0 {
                self.push(i as usize, j, value)?;
            }
        }
        Ok(())
    }
}
