//! From compressed rows to the [`Tiled`] layout, with no copy in between.
//!
//! A first pass, over a sample of the rows, estimates the size of each panel. A second moves the lower triangle into
//! its panels. On the way it checks the entries, finds Gershgorin's discs, and sums the hash that tests for symmetry.
//! Each block of rows, or *strip*, is a job of its own.

use std::ops::Range;

use super::batch::{BATCH, Batch, Sorted, batches};
use super::borrowed::CompressedRows;
use super::choice::{Triangles, suits_tiles};
use super::discs::{Discs, largest_magnitude};
use super::gather::fetch;
use super::grid::Grid;
use super::scatter::{QUAD, QuadPlace};
use super::survey::Survey;
use super::tiled::{NOT_STORED, Panel, Tiled};
use crate::context::{Buffer, LOCAL, Unit, in_widest_registers};

/// The sizes of the panels are estimated from a sample that has about this many entries in each.
const SAMPLED_IN_PANEL: usize = 2500;
/// That sample has at least this many batches of rows from each strip.
const SAMPLED_BATCHES: usize = 64;
/// A panel gets room for this many standard deviations above its estimated size.
const DEVIATIONS: f64 = 4.0;
/// The distance, in entries, at which a panel's arrays are prefetched ahead of the entry that is written.
const WRITTEN_AHEAD: usize = 24;

/// Lays out the diagonal and the lower triangle of `rows` in tiles, and surveys the rows as they are given. `None` if
/// slices suit the matrix better, or unless it is finite and the columns of each row rise within it.
pub(super) fn to_tiles(rows: &impl CompressedRows, stored: Triangles) -> Option<(Tiled, Survey)> {
    if !suits_tiles(rows, stored) {
        return None;
    }
    let dim = rows.dim();
    // The grid needs only a rough count, so the diagonal is taken to be full, and the triangle never to be empty.
    let below = stored.multiplicity() * rows.len().saturating_sub(dim) / 2 + dim / 4;
    let grid = Grid::new(dim, below)?;
    let batches_in_strip = (rows.len() / BATCH).min(dim) / grid.blocks.count();
    let sampling = (below / grid.panel_count() / SAMPLED_IN_PANEL).min(batches_in_strip / SAMPLED_BATCHES).max(1);
    try_fill(rows, grid, sampling).or_else(|| if sampling > 1 { try_fill(rows, grid, 1) } else { None })
}

/// Lays out the rows in panels whose sizes are estimated from one batch in `sampling`. `None` if a panel overflows, an
/// entry is not finite, or a row's columns do not rise within the matrix.
fn try_fill(rows: &impl CompressedRows, grid: Grid, sampling: usize) -> Option<(Tiled, Survey)> {
    let dim = rows.dim();
    let strips: Vec<usize> = (0..grid.blocks.count()).collect();
    let capacities = LOCAL.map(&strips, rows.len() / sampling, |&strip| {
        in_widest_registers(
            #[inline(always)]
            || capacities(rows, grid, strip, sampling),
        )
    });
    let capacity: usize = capacities.iter().flatten().sum();

    let mut arrays = Buffer::unset(dim + capacity + capacity.div_ceil(2));
    let (diagonal, rest) = arrays.split_at_mut(dim);
    let (mut values, offsets) = rest.split_at_mut(capacity);
    let mut offsets: &mut [u16] = bytemuck::cast_slice_mut(offsets);
    let mut jobs = Vec::new();
    let mut first = 0;
    for ((strip, capacities), diagonal) in capacities.iter().enumerate().zip(diagonal.chunks_mut(grid.blocks.size)) {
        let len = capacities.iter().sum();
        let (values, offsets) = (values.split_off_mut(..len)?, offsets.split_off_mut(..2 * len)?);
        jobs.push(Strip { rows: grid.blocks.range(strip), capacities, first, diagonal, values, offsets });
        first += len;
    }
    let unit = Unit::of(rows.arrays().1);
    let filled = LOCAL.map_owned(jobs, rows.len(), |strip| {
        in_widest_registers(
            #[inline(always)]
            || strip.fill(rows, grid, unit),
        )
    });
    let (strips, surveys): (Vec<_>, Vec<_>) = filled.into_iter().collect::<Option<_>>()?;
    Some((Tiled::new(grid, strips, arrays, capacity), surveys.into_iter().fold(Survey::NONE, Survey::join)))
}

/// The number of entries to leave room for in each panel of one strip. It is estimated from every `sampling`th batch of
/// rows, and is exact if `sampling` is 1.
#[inline(always)]
fn capacities(matrix: &impl CompressedRows, grid: Grid, strip: usize, sampling: usize) -> Vec<usize> {
    /// Neighbouring entries go to this many different counters, so that none waits for the one before.
    const COUNTERS: usize = 8;
    let panel_count = (strip + 1) * grid.panels_in_tile;
    let mut counts = vec![[0; COUNTERS]; panel_count + 1];
    let mut batch = Batch::default();
    let mut sampled = 0;
    for rows in batches(matrix, grid.blocks.range(strip)).skip(sampling / 2).step_by(sampling) {
        batch.load(matrix, rows, grid, panel_count);
        let (groups, rest) = batch.panels().as_chunks::<COUNTERS>();
        for group in groups {
            (0..COUNTERS).for_each(|k| counts[group[k] as usize][k] += 1);
        }
        rest.iter().for_each(|&panel| counts[panel as usize][0] += 1);
        sampled += batch.panels().len();
    }
    // A sampled count c has the standard deviation √c, and a further share c/`SAMPLED_BATCHES` from the choice of rows.
    let ratio = matrix.slices(grid.blocks.range(strip)).1.len() as f64 / sampled.max(1) as f64;
    let estimate = |count: f64| {
        (ratio * (count + DEVIATIONS * ((count + DEVIATIONS).sqrt() + count / SAMPLED_BATCHES as f64))) as usize
    };
    let capacity = |count: usize| if sampling == 1 { count } else { estimate(count as f64) };
    counts[..panel_count].iter().map(|counters| capacity(counters.iter().sum())).collect()
}

/// One block of rows, with its parts of the arrays of a [`Tiled`] matrix.
struct Strip<'s> {
    rows: Range<usize>,
    /// The room for entries in each of the strip's panels.
    capacities: &'s [usize],
    /// The position of the strip's first entry in the whole matrix's arrays.
    first: usize,
    diagonal: &'s mut [f64],
    values: &'s mut [f64],
    offsets: &'s mut [u16],
}

impl Strip<'_> {
    /// Moves the strip's diagonal and lower triangle into its arrays. `None` if a panel overflows, an entry or a
    /// Gershgorin radius is not finite, or a row's columns do not rise within the matrix.
    #[inline(always)]
    fn fill(self, matrix: &impl CompressedRows, grid: Grid, unit: Unit) -> Option<(Vec<Panel>, Survey)> {
        let Self { rows: own_rows, capacities, first, diagonal, values, offsets } = self;
        let rooms = || capacities.iter().scan(0, |end, count| Some(std::mem::replace(end, *end + count)..*end));
        let gap = |room: Range<usize>| Gap { quad_offsets: 2 * room.end, values: room };
        let (gaps, first_row) = (rooms().map(gap).collect(), own_rows.start as u32);
        let mut target = Target { gaps, values, offsets, first_row, positions: [0; BATCH] };
        let mut survey = Survey::NONE;
        let mut batch = Batch::default();
        for rows in batches(matrix, own_rows.clone()) {
            let values = matrix.slices(rows.clone()).1;
            batch.load(matrix, rows.clone(), grid, capacities.len());
            let largest_entry = largest_magnitude(values);
            if !batch.is_ordered(grid.blocks.dim) || !largest_entry.is_finite() {
                return None;
            }
            let discs = Discs { largest_entry, ..Discs::NONE };
            survey = survey.join(Survey { discs, hashes: batch.hashes(values, unit) });
            let starts = rows.clone().map(|i| matrix.start(i) - matrix.start(rows.start));
            let sorted = match grid.has_quads {
                true => batch.sort_into_quads(starts, capacities.len()),
                false => batch.sort_into_singles(),
            };
            target.add_singles(&sorted, values, grid.width as u32)?;
            target.add_quads(&sorted, values, grid.width as u32)?;

            let centers = &mut diagonal[rows.start - own_rows.start..][..rows.len()];
            centers.fill(NOT_STORED);
            for &at in sorted.diagonal {
                // Adding 0 turns −0, which stands for no entry, into 0.
                centers[sorted.places[0][at as usize] as usize - rows.start] = values[at as usize] + 0.0;
            }
            let base = matrix.start(rows.start);
            for (i, &center) in rows.zip(&*centers) {
                let at = matrix.start(i) - base..matrix.start(i + 1) - base;
                let disc = |radius: f64| Discs::of_row(center, radius, 0.0, at.len() as u32);
                // A row is summed only if its disc could reach below all the strip's others so far, were each of its
                // entries the batch's largest.
                if disc(largest_entry * f64::from(at.len() as u32)).floor < survey.discs.floor {
                    survey.discs = survey.discs.join(disc(batch.radius(at.clone())));
                }
            }
        }

        // The invariant of `Tiled` needs each panel's entries to have stayed in its own room.
        let panel = |(Gap { values: gap, .. }, room): (Gap, Range<usize>)| {
            let [singles, quads] =
                [room.start..gap.start, gap.end..room.end].map(|at| first + at.start..first + at.end);
            (gap.start <= gap.end).then_some(Panel { singles, quads })
        };
        let panels = target.gaps.into_iter().zip(rooms()).map(panel).collect::<Option<_>>()?;
        survey.discs.floor.is_finite().then_some((panels, survey))
    }
}

/// What is left to fill of one panel. Single entries are added at the front, and quads at the back.
struct Gap {
    /// The free positions in the array of values.
    values: Range<usize>,
    /// The position in the array of offsets before which the next quad's place goes.
    quad_offsets: usize,
}

/// The arrays of a strip while they are filled.
struct Target<'t> {
    /// The gap of each panel.
    gaps: Vec<Gap>,
    values: &'t mut [f64],
    offsets: &'t mut [u16],
    /// The index of the strip's first row in the matrix.
    first_row: u32,
    /// Workspace for the positions that some single entries go to.
    positions: [usize; BATCH],
}

impl Target<'_> {
    /// Adds a batch's single entries to their panels of this `width`. `None` if they do not fit what was counted.
    #[inline(always)]
    fn add_singles(&mut self, sorted: &Sorted, values: &[f64], width: u32) -> Option<()> {
        let [rows, columns, panels] = sorted.places.map(|array| &array[..values.len()]);
        let (gaps, new_values, first_row) = (&mut self.gaps[..], &mut *self.values, self.first_row);
        let places = &mut self.offsets.as_chunks_mut().0[..new_values.len()];
        for singles in sorted.singles.chunks(BATCH) {
            // The positions are found in a loop of their own, or each would wait for the stores of the entry before.
            for (to, &at) in self.positions.iter_mut().zip(singles) {
                let next = &mut gaps[panels[at as usize] as usize].values.start;
                *to = std::mem::replace(next, *next + 1);
            }
            for (&to, at) in self.positions.iter().zip(singles.iter().map(|&at| at as usize)) {
                fetch(new_values, to + WRITTEN_AHEAD);
                fetch(places, to + WRITTEN_AHEAD);
                *places.get_mut(to)? = [(rows[at] - first_row) as u16, (columns[at] - panels[at] * width) as u16];
                new_values[to] = values[at];
            }
        }
        Some(())
    }

    /// Adds a batch's quads to their panels of this `width`. `None` if they do not fit what was counted.
    #[inline(always)]
    fn add_quads(&mut self, sorted: &Sorted, values: &[f64], width: u32) -> Option<()> {
        let [rows, columns, panels] = sorted.places.map(|array| &array[..values.len()]);
        let (gaps, new_values, offsets) = (&mut self.gaps[..], &mut *self.values, &mut *self.offsets);
        for at in sorted.quads.iter().map(|&at| at as usize) {
            let gap = &mut gaps[panels[at] as usize];
            let (to, to_offsets) = (gap.values.end.checked_sub(QUAD)?, gap.quad_offsets - (QUAD + 1));
            (gap.values.end, gap.quad_offsets) = (to, to_offsets);
            let [a, b, c, d] = columns[at..].first_chunk()?.map(|j| (j - panels[at] * width) as u16);
            let place: QuadPlace = [a, b, c, d, (rows[at] - self.first_row) as u16];
            *offsets[to_offsets..].first_chunk_mut()? = place;
            *new_values[to..].first_chunk_mut::<QUAD>()? = *values[at..].first_chunk()?;
        }
        Some(())
    }
}
