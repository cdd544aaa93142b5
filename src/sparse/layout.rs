//! From compressed rows to the [`Sliced`] layout, in the memory that they already have.

use std::ops::Range;

use super::csr::{Band, Csr, map_bands};
use super::discs::{Discs, RowSums};
use super::gather::SLICE;
use super::numbering::{Numbering, breadth_first, by_length, is_scattered};
use super::sliced::{BLOCK_ROWS, Block, Group, ROW_WORK, Sliced};
use crate::context::space::in_widest_registers;

/// Work at which a block is closed.
const BLOCK_WORK: usize = 16384;
/// A band of at most this width costs little more to factor than to store.
const THIN: usize = 32;

/// The matrix in a numbering that suits products, that numbering unless it is the stated one, and its discs.
pub(super) fn lay_out(mut csr: Csr) -> (Sliced, Option<Numbering>, Discs) {
    let was_scattered = is_scattered(&csr);
    let (band_order, front) = was_scattered.then(|| breadth_first(&csr)).flatten().unzip();
    if let Some(order) = &band_order {
        csr.reorder_rows(order);
    }
    let is_scattered = was_scattered && band_order.is_none();
    let cuts = cut_into_blocks(&csr);
    let sorted = by_length(&csr, &cuts);
    let numbering = match (band_order, &sorted) {
        (Some(order), Some(sorted)) => Some(sorted.iter().map(|&k| order[k as usize]).collect()),
        (order, sorted) => order.or_else(|| sorted.clone()),
    };
    let numbering = numbering.map(Numbering);
    let places = numbering.as_ref().map(Numbering::inverse);

    let row = |k: usize| sorted.as_ref().map_or(k, |sorted| sorted[k] as usize);
    let lengths: Vec<u32> = (0..csr.dim()).map(|k| (csr.starts[row(k) + 1] - csr.starts[row(k)]) as u32).collect();
    let arranged = map_bands(&mut csr, &cuts, |starts, band| {
        let first = starts[band.rows.start];
        in_widest_registers(
            #[inline(always)]
            || arrange(&lengths[band.rows.clone()], band, |k| starts[row(k)] - first, places.as_deref()),
        )
    });
    let discs = arranged.iter().map(|block| block.2).fold(Discs::NONE, Discs::join);
    let block = |(cut, (columns, groups, _)): (&[usize], _)| Block {
        rows: cut[0]..cut[1],
        entries: csr.starts[cut[0]]..csr.starts[cut[1]],
        columns,
        groups,
    };
    let blocks: Vec<Block> = cuts.windows(2).zip(arranged).map(block).collect();
    let is_band = blocks.len() > 1 && blocks.iter().all(|block| block.columns.len() <= block.rows.len() + 2 * THIN);
    let mut sliced = Sliced::new(blocks, lengths, (csr.columns, csr.values), is_scattered);
    sliced.is_thin = is_band || front.is_some_and(|front| front <= THIN);
    (sliced, numbering, discs)
}

/// The first row of each block, and the end. All are multiples of `SLICE` but the last.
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

/// Puts one block into storage order, with its columns renumbered by `places` and counted from the first. `start` gives
/// where each row's entries now are. Returns the range of the columns, the groups of slices, and the rows' discs.
#[inline(always)]
fn arrange(
    lengths: &[u32],
    band: Band,
    start: impl Fn(usize) -> usize,
    places: Option<&[u32]>,
) -> (Range<usize>, Vec<Group>, Discs) {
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
    // Where the entries of the last group's first row are.
    let mut group_start = 0;
    let mut column_at = 0;
    let mut value_at = 0;
    for (row, lengths) in band.rows.step_by(SLICE).zip(lengths.chunks(SLICE)) {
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

        // What a group stores once must hold for this slice too.
        let shape = |group: &Group| (group.steps, group.is_run, group.is_uniform, group.is_ragged);
        let continues = |group: &Group, step: usize| {
            let rows = SLICE as u32 * group.slices;
            (!slice.is_run || columns[starts[0] + step] == columns[group_start + step] + rows)
                && (!slice.is_uniform || values[starts[0] + step] == values[group_start + step])
        };
        let group = groups.last_mut().filter(|group| shape(group) == shape(&slice) && !slice.is_ragged);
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
    band.columns[column_at..].fill(0);
    (first as usize..end as usize, groups, discs)
}

/// Writes the first entries of the rows that begin at `starts` to the front of `room`, step after step.
#[inline(always)]
fn interleave<'r, T: Copy>(entries: &[T], starts: [usize; SLICE], steps: u32, room: &'r mut [T]) -> &'r [[T; SLICE]] {
    let room = &mut room.as_chunks_mut().0[..steps as usize];
    for (step, room) in room.iter_mut().enumerate() {
        for (room, start) in room.iter_mut().zip(starts) {
            *room = entries[start + step];
        }
    }
    room
}

/// Copies the entries to the front of `room`, and counts them.
#[inline(always)]
fn put<T: Copy>(entries: &[T], room: &mut [T]) -> usize {
    room.iter_mut().zip(entries).for_each(|(room, entry)| *room = *entry);
    entries.len()
}
