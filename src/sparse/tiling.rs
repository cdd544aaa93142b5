//! From compressed rows to the [`Tiled`] layout, with no copy in between.
//!
//! A first pass, over a sample of the rows, estimates the size of each panel. A second moves the lower triangle into
//! its panels. On the way it checks the entries, finds Gershgorin's discs, and sums the hash that tests for symmetry.
//! Each block of rows, or *strip*, is a job of its own.

use std::ops::Range;

use super::batch::{BATCH, Batch, batches};
use super::borrowed::CompressedRows;
use super::choice::{Triangles, suits_tiles};
use super::discs::{Discs, magnitudes};
use super::grid::Grid;
use super::scatter::{Place, QUAD};
use super::survey::Survey;
use super::tiled::{NOT_STORED, Panel, Tiled};
use crate::context::{Buffer, LOCAL, Unit, in_widest_registers};

/// The sizes of the panels are estimated from a sample that has about this many entries in each.
const SAMPLED_IN_PANEL: usize = 2500;
/// That sample has at least this many batches of rows from each strip.
const SAMPLED_BATCHES: usize = 64;
/// A panel gets room for this many standard deviations above its estimated size.
const DEVIATIONS: f64 = 4.0;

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
    let (mut values, places) = rest.split_at_mut(capacity);
    let mut places: &mut [Place] = bytemuck::cast_slice_mut(places);
    let mut jobs = Vec::new();
    let mut first = 0;
    for ((strip, capacities), diagonal) in capacities.iter().enumerate().zip(diagonal.chunks_mut(grid.blocks.size)) {
        let len = capacities.iter().sum();
        let (values, places) = (values.split_off_mut(..len)?, places.split_off_mut(..len)?);
        jobs.push(Strip { rows: grid.blocks.range(strip), capacities, first, diagonal, values, places });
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
    places: &'s mut [Place],
}

impl Strip<'_> {
    /// Moves the strip's diagonal and lower triangle into its arrays. `None` if an entry is not finite, or a row's
    /// columns do not rise within the matrix.
    #[inline(always)]
    fn fill(self, matrix: &impl CompressedRows, grid: Grid, unit: Unit) -> Option<(Vec<Panel>, Survey)> {
        let Self { rows: own_rows, capacities, first, diagonal, values, places } = self;
        let ends = || capacities.iter().scan(0, |end, count| Some(std::mem::replace(end, *end + count)..*end));
        let mut target = Target { gaps: ends().collect(), values, places };
        let mut survey = Survey::NONE;
        let mut batch = Batch::default();
        for rows in batches(matrix, own_rows.clone()) {
            let values = matrix.slices(rows.clone()).1;
            batch.load(matrix, rows.clone(), grid, capacities.len());
            if !batch.is_ordered(grid.blocks.dim) {
                return None;
            }
            let discs = Discs { largest_entry: magnitudes(values).1, ..Discs::NONE };
            survey = survey.join(Survey { discs, hashes: batch.hashes(values, unit) });
            let base = matrix.start(rows.start);
            for i in rows {
                let at = matrix.start(i) - base..matrix.start(i + 1) - base;
                let row = Row {
                    offset: (i - own_rows.start) as u16,
                    panels: &batch.panels()[at.clone()],
                    columns: &batch.columns()[at.clone()],
                    values: &values[at.clone()],
                };
                let below = if grid.has_quads {
                    target.add::<true>(row, grid.width)
                } else {
                    target.add::<false>(row, grid.width)
                }?;
                // Adding 0 turns −0, which stands for no entry, into 0.
                let center =
                    if row.columns.get(below) == Some(&(i as u32)) { row.values[below] + 0.0 } else { NOT_STORED };
                let radius = batch.radius(at.clone());
                if !(radius + center.abs()).is_finite() {
                    return None;
                }
                diagonal[i - own_rows.start] = center;
                survey.discs = survey.discs.join(Discs::of_row(center, radius, 0.0, at.len() as u32));
            }
        }

        // The invariant of `Tiled` needs each panel's entries to have stayed in its own room.
        let panel = |(gap, room): (Range<usize>, Range<usize>)| {
            let [singles, quads] =
                [room.start..gap.start, gap.end..room.end].map(|at| first + at.start..first + at.end);
            (gap.start <= gap.end).then_some(Panel { singles, quads })
        };
        let panels = target.gaps.into_iter().zip(ends()).map(panel).collect::<Option<_>>()?;
        Some((panels, survey))
    }
}

/// The entries of one row of a batch.
#[derive(Clone, Copy)]
struct Row<'r> {
    /// The row's index, counted from the first of its block.
    offset: u16,
    panels: &'r [u32],
    columns: &'r [u32],
    values: &'r [f64],
}

/// The arrays of a strip while they are filled.
struct Target<'t> {
    /// What is left to fill of each panel. Single entries are added at the front of its gap, and quads at the back.
    gaps: Vec<Range<usize>>,
    values: &'t mut [f64],
    places: &'t mut [Place],
}

impl Target<'_> {
    /// Adds a row's entries below the diagonal to their panels of this `width`, and returns how many they are. `None`
    /// if they do not fit what was counted.
    #[inline(always)]
    fn add<const HAS_QUADS: bool>(&mut self, row: Row, width: usize) -> Option<usize> {
        let Row { offset, panels, columns, values } = row;
        let (gaps, places) = (&mut self.gaps[..], &mut self.places[..self.values.len()]);
        let mut at = 0;
        // The entries from the diagonal on have a panel with no gap.
        while let Some(&panel) = panels.get(at)
            && let Some(gap) = gaps.get_mut(panel as usize)
        {
            let corner = panel * width as u32;
            let place = |j: u32| bytemuck::cast([offset, (j - corner) as u16]);
            if HAS_QUADS && panels.get(at + QUAD - 1) == Some(&panel) {
                let to = gap.end.checked_sub(QUAD)?;
                gap.end = to;
                *places.get_mut(to..)?.first_chunk_mut::<QUAD>()? = columns[at..].first_chunk::<QUAD>()?.map(place);
                *self.values[to..].first_chunk_mut::<QUAD>()? = *values[at..].first_chunk()?;
                at += QUAD;
            } else {
                let to = gap.start;
                gap.start = to + 1;
                *places.get_mut(to)? = place(columns[at]);
                self.values[to] = values[at];
                at += 1;
            }
        }
        Some(at)
    }
}
