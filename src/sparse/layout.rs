//! From compressed rows to the [`Sliced`] layout, in the memory that they already have.

use super::csr::{Band, Csr, map_bands};
use super::discs::{Discs, RowSums};
use super::gather::SLICE;
use super::numbering::{Numbering, breadth_first, by_length, is_scattered};
use super::sliced::{BLOCK_ROWS, Block, Group, ROW_WORK, Sliced};
use crate::context::in_widest_registers;

/// A block of rows is closed once its entries + `ROW_WORK`·rows reach this number.
const BLOCK_WORK: usize = 16384;
/// A matrix counts as a thin band if some order gives it about this half-bandwidth or less. It then costs little more
/// to factor than to store.
const THIN: usize = 32;

/// Lays out a symmetric matrix for products. Returns the sliced matrix, the numbering of the variables that it is
/// stored in (`None` if that is the caller's), and its Gershgorin discs.
pub(super) fn lay_out(mut csr: Csr) -> (Sliced, Option<Numbering>, Discs) {
    let was_scattered = is_scattered(&csr);
    let (band_order, front) = was_scattered.then(|| breadth_first(&csr)).flatten().unzip();
    if let Some(order) = &band_order {
        csr.reorder_rows(order);
    }
    let is_scattered = was_scattered && band_order.is_none();
    let cuts = cut_into_blocks(&csr);
    let sorted = by_length(&csr, &cuts);
    // Compose the breadth-first order with the sort by length.
    let numbering = match (band_order, &sorted) {
        (Some(order), Some(sorted)) => Some(sorted.iter().map(|&k| order[k as usize]).collect()),
        (order, sorted) => order.or_else(|| sorted.clone()),
    };
    let numbering = numbering.map(|order: Vec<u32>| Numbering(order.into()));
    let places = numbering.as_ref().map(Numbering::inverse);

    let (blocks, lengths, discs) = arrange_blocks(&mut csr, &cuts, sorted.as_deref(), places.as_deref());
    let is_band = blocks.len() > 1 && blocks.iter().all(|block| block.columns.len() <= block.rows.len() + 2 * THIN);
    let mut sliced = Sliced::new(blocks, lengths, (csr.columns, csr.values), is_scattered);
    sliced.is_thin = is_band || front.is_some_and(|front| front <= THIN);
    (sliced, numbering, discs)
}

/// Lays out a matrix of any shape for products, with its columns as they are. Also returns the row of `csr` that each
/// row of the layout holds, unless that is the same. A row stays within its block.
pub(super) fn lay_out_rows(mut csr: Csr) -> (Sliced, Option<Vec<u32>>) {
    let cuts = cut_into_blocks(&csr);
    let sorted = by_length(&csr, &cuts);
    let (blocks, lengths, _) = arrange_blocks(&mut csr, &cuts, sorted.as_deref(), None);
    (Sliced::new(blocks, lengths, (csr.columns, csr.values), false), sorted)
}

/// Rewrites the entries of `csr` in place as the blocks between the `cuts`. Row k becomes the one that was `sorted[k]`,
/// and column j becomes `places[j]`. Returns the blocks, the lengths of the new rows, and the Gershgorin discs.
fn arrange_blocks(
    csr: &mut Csr,
    cuts: &[usize],
    sorted: Option<&[u32]>,
    places: Option<&[u32]>,
) -> (Vec<Block>, Vec<u32>, Discs) {
    let row = |k: usize| sorted.map_or(k, |sorted| sorted[k] as usize);
    let lengths: Vec<u32> = (0..csr.dim()).map(|k| (csr.starts[row(k) + 1] - csr.starts[row(k)]) as u32).collect();
    let arranged = map_bands(csr, cuts, |starts, band| {
        let first = band.entries.start;
        in_widest_registers(
            #[inline(always)]
            || arrange(&lengths[band.rows.clone()], band, |k| starts[row(k)] - first, places),
        )
    });
    let (blocks, discs): (Vec<Block>, Vec<Discs>) = arranged.into_iter().unzip();
    (blocks, lengths, discs.into_iter().fold(Discs::NONE, Discs::join))
}

/// The first row of each block of rows, followed by n. All but the last are multiples of `SLICE`.
fn cut_into_blocks(csr: &Csr) -> Vec<usize> {
    let n = csr.dim();
    let mut cuts = vec![0];
    let mut first = 0;
    for end in (SLICE..n).step_by(SLICE) {
        let rows = end - first;
        if rows == BLOCK_ROWS || csr.starts[end] - csr.starts[first] + ROW_WORK * rows >= BLOCK_WORK {
            cuts.push(end);
            first = end;
        }
    }
    cuts.push(n);
    cuts
}

/// Rewrites one band of rows in place as a block of the sliced layout, and returns that block and its Gershgorin discs.
/// Column j becomes `places[j]`, counted from the block's first column. `lengths` are the lengths of the block's rows,
/// and `start(k)` is where the entries of new row k now begin in the band.
#[inline(always)]
fn arrange(lengths: &[u32], band: Band, start: impl Fn(usize) -> usize, places: Option<&[u32]>) -> (Block, Discs) {
    let mut columns: Vec<u32> = match places {
        Some(places) => band.columns.iter().map(|&j| places[j as usize]).collect(),
        None => band.columns.to_vec(),
    };
    let values = band.values.to_vec();
    let end = columns.iter().fold(0, |end, &j| end.max(j + 1));
    let first = columns.iter().fold(end, |first, &j| first.min(j));
    columns.iter_mut().for_each(|j| *j -= first);

    let mut groups: Vec<Group> = Vec::new();
    let mut discs = Discs::NONE;
    // The position, in `columns` and `values`, of the first row of the latest group.
    let mut group_start = 0;
    let mut column_at = 0;
    let mut value_at = 0;
    for (row, lengths) in band.rows.clone().step_by(SLICE).zip(lengths.chunks(SLICE)) {
        // A slice has as many steps as its shortest row has entries. An incomplete last slice has none.
        let steps = <&[u32; SLICE]>::try_from(lengths).map_or(0, |all| all.iter().fold(u32::MAX, |a, &b| a.min(b)));
        let mut starts = [0; SLICE];
        (0..lengths.len()).zip(&mut starts).for_each(|(k, at)| *at = start(row + k));
        let step_columns = interleave(&columns, starts, steps, &mut band.columns[column_at..]);
        let step_values = interleave(&values, starts, steps, &mut band.values[value_at..]);

        let diagonal = |k: usize| ((row + k) as u32).wrapping_sub(first);
        let mut sums = RowSums::<SLICE>::EMPTY;
        let mut slice = Group { slices: 1, steps, is_run: steps > 0, is_uniform: true, is_ragged: false };
        for (columns, values) in step_columns.iter().zip(step_values) {
            for k in 0..SLICE {
                sums.add(k, columns[k] == diagonal(k), values[k]);
                slice.is_run &= columns[k] == columns[0] + k as u32;
                slice.is_uniform &= values[k] == values[0];
            }
        }
        slice.is_ragged = lengths.iter().fold(false, |is_ragged, &length| is_ragged | (length > steps));

        // The slice joins the latest group if it has the group's shape, and if the columns or values that the group
        // stores only once hold for this slice too.
        let shape = |group: &Group| (group.steps, group.is_run, group.is_uniform, group.is_ragged);
        let continues = |group: &Group, step: usize| {
            let rows = SLICE as u32 * group.slices;
            (!slice.is_run || columns[starts[0] + step] == columns[group_start + step] + rows)
                && (!slice.is_uniform || values[starts[0] + step] == values[group_start + step])
        };
        let group = groups.last_mut().filter(|group| shape(group) == shape(&slice) && !slice.is_ragged);
        // The entries that a run or a uniform slice must store: its first row if it starts a group, and else none.
        let once = match group.filter(|group| (0..steps as usize).all(|step| continues(group, step))) {
            Some(group) => {
                group.slices += 1;
                0..0
            }
            None => {
                groups.push(slice);
                group_start = starts[0];
                group_start..group_start + steps as usize
            }
        };
        let all = SLICE * steps as usize;
        column_at += if slice.is_run { put(&columns[once.clone()], &mut band.columns[column_at..]) } else { all };
        value_at += if slice.is_uniform { put(&values[once], &mut band.values[value_at..]) } else { all };

        // Each row's entries beyond the slice's steps follow, row after row.
        for (k, (&start, &length)) in starts.iter().zip(lengths).enumerate().filter(|_| slice.is_ragged) {
            for from in start + steps as usize..start + length as usize {
                sums.add(k, columns[from] == diagonal(k), values[from]);
                band.columns[column_at] = columns[from];
                band.values[value_at] = values[from];
                column_at += 1;
                value_at += 1;
            }
        }
        discs = discs.join(sums.discs(lengths));
    }
    // The unused positions must hold valid columns too, for the range check in `Sliced::new`.
    band.columns[column_at..].fill(0);
    (Block { rows: band.rows, entries: band.entries, columns: first as usize..end as usize, groups }, discs)
}

/// Writes the first `steps` entries of each row of a slice to the front of `out`: all first entries, then all second
/// entries, and so on. The rows begin at `starts` in `entries`. Returns the part that was written.
#[inline(always)]
fn interleave<'r, T: Copy>(entries: &[T], starts: [usize; SLICE], steps: u32, out: &'r mut [T]) -> &'r [[T; SLICE]] {
    let out = &mut out.as_chunks_mut().0[..steps as usize];
    for (step, out) in out.iter_mut().enumerate() {
        for (out, start) in out.iter_mut().zip(starts) {
            *out = entries[start + step];
        }
    }
    out
}

/// Copies `entries` to the front of `out`, and returns how many there are.
#[inline(always)]
fn put<T: Copy>(entries: &[T], out: &mut [T]) -> usize {
    out.iter_mut().zip(entries).for_each(|(out, entry)| *out = *entry);
    entries.len()
}
