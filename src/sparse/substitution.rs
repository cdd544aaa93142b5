//! Solves with a sparse factor LDLᵀ, in a layout for doing so thousands of times.
//!
//! A *supernode* is a run of columns of L, each of which has the pattern of the one before, less that one's first
//! entry. Its row indices are stored once, and its part of the solve is dense. Such a solve waits on memory, so the
//! zeros that the factorisation pads its own supernodes with are left out, and several vectors share each pass.

use super::gather::fetch_at;
use super::ldlt::Analysis;
use crate::context::in_widest_registers;
use crate::linalg::vector::{axpy_piece, dot_piece};

/// The distance, in entries, at which the values of L are prefetched. Back substitution reads each column forwards but
/// takes the columns backwards, which the processor's own prefetcher does not follow.
const FETCHED_AHEAD: isize = 2048;
/// The entries in a cache line.
const LINE: usize = 8;

/// A run of consecutive columns of L with one pattern.
#[derive(Clone, Copy)]
struct Supernode {
    /// The number of columns.
    width: u32,
    /// The number of entries below the diagonal in the first column. Each later column has one fewer.
    height: u32,
}

/// The factors of PMPᵀ = LDLᵀ for a sparse symmetric matrix M, laid out for forward and back substitution.
#[derive(Default)]
pub(crate) struct Substitution {
    /// The permutation P: the variable that each step eliminates.
    order: Vec<u32>,
    /// The reciprocals of the pivots D.
    reciprocals: Vec<f64>,
    supernodes: Vec<Supernode>,
    /// The row indices of each supernode's first column, one supernode after another.
    rows: Vec<u32>,
    /// The entries of L below its diagonal, column after column.
    values: Vec<f64>,
}

impl Substitution {
    /// Copies the numerical `factor` that `analysis` has made.
    pub fn new(analysis: &Analysis, factor: &[f64]) -> Self {
        let mut this = Self::default();
        this.values.reserve_exact(analysis.fill());
        let steps = analysis.steps();
        let mut pattern = Vec::new();
        analysis.for_each_column(factor, |variable, pivot, below| {
            pattern.clear();
            pattern.push(this.order.len() as u32);
            for (i, value) in below.filter(|(_, value)| *value != 0.0) {
                pattern.push(steps[i] as u32);
                this.values.push(value);
            }
            this.order.push(variable as u32);
            this.reciprocals.push(pivot.recip());
            match this.supernodes.last_mut() {
                Some(last)
                    if (last.height + 1 - last.width) as usize == pattern.len() && this.rows.ends_with(&pattern) =>
                {
                    last.width += 1;
                }
                _ => {
                    this.supernodes.push(Supernode { width: 1, height: pattern.len() as u32 - 1 });
                    this.rows.extend(&pattern[1..]);
                }
            }
        });
        this.values.shrink_to_fit();
        this
    }

    /// The dimension of the factored matrix M.
    pub fn dim(&self) -> usize {
        self.order.len()
    }

    /// The memory that the factors take.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.values[..]) + size_of_val(&self.rows[..]) + 20 * self.dim()
    }

    /// The multiplications of one solve.
    pub fn work(&self) -> f64 {
        (2 * self.values.len() + self.dim()) as f64
    }

    /// x ← M⁻¹x for each of `L` vectors. A vector's result does not depend on the others, or on `L`.
    pub fn solve<const L: usize>(&self, vectors: [&mut [f64]; L]) {
        let permute = |x: &&mut [f64]| self.order.iter().map(|&i| x[i as usize]).collect::<Vec<f64>>();
        let mut permuted = vectors.each_ref().map(permute);
        in_widest_registers(
            #[inline(always)]
            || {
                self.forward(&mut permuted);
                for x in &mut permuted {
                    x.iter_mut().zip(&self.reciprocals).for_each(|(x, reciprocal)| *x *= reciprocal);
                }
                self.backward(&mut permuted);
            },
        );
        for (x, permuted) in vectors.into_iter().zip(permuted) {
            self.order.iter().zip(permuted).for_each(|(&i, entry)| x[i as usize] = entry);
        }
    }

    /// x ← L⁻¹x for each of the `vectors`.
    #[inline(always)]
    fn forward<const L: usize>(&self, vectors: &mut [Vec<f64>; L]) {
        let mut dense = [(); L].map(|()| Vec::new());
        let (mut first, mut later_rows, mut later_values) = (0, &self.rows[..], &self.values[..]);
        for node in &self.supernodes {
            let rows;
            (rows, later_rows) = later_rows.split_at(node.height as usize);
            if node.width > 1 {
                gather(&mut dense, vectors, rows);
            }
            for k in 0..node.width as usize {
                let column;
                (column, later_values) = later_values.split_at(rows.len() - k);
                fetch_beside(column, FETCHED_AHEAD);
                for (x, dense) in vectors.iter_mut().zip(&mut dense) {
                    // Column k of the supernode acts on the rows `dense[k..]`, once `dense[k - 1]` is solved for.
                    let solved = if k == 0 { x[first] } else { dense[k - 1] };
                    match node.width {
                        1 => rows.iter().zip(column).for_each(|(&i, value)| x[i as usize] -= solved * value),
                        _ => axpy_piece(&mut dense[k..], -solved, column),
                    }
                }
            }
            for (x, dense) in vectors.iter_mut().zip(&dense).filter(|_| node.width > 1) {
                rows.iter().zip(dense).for_each(|(&i, entry)| x[i as usize] = *entry);
            }
            first += node.width as usize;
        }
    }

    /// x ← L⁻ᵀx for each of the `vectors`.
    #[inline(always)]
    fn backward<const L: usize>(&self, vectors: &mut [Vec<f64>; L]) {
        let mut dense = [(); L].map(|()| Vec::new());
        let (mut first, mut earlier_rows, mut earlier_values) = (self.dim(), &self.rows[..], &self.values[..]);
        for node in self.supernodes.iter().rev() {
            let rows;
            (earlier_rows, rows) = earlier_rows.split_at(earlier_rows.len() - node.height as usize);
            first -= node.width as usize;
            if node.width > 1 {
                gather(&mut dense, vectors, rows);
            }
            for k in (0..node.width as usize).rev() {
                let column;
                (earlier_values, column) = earlier_values.split_at(earlier_values.len() - (rows.len() - k));
                fetch_beside(column, -FETCHED_AHEAD);
                for (x, dense) in vectors.iter_mut().zip(&mut dense) {
                    x[first + k] -= match node.width {
                        1 => rows.iter().zip(column).fold(0.0, |sum, (&i, value)| sum + value * x[i as usize]),
                        _ => dot_piece(column, &dense[k..]),
                    };
                    if k > 0 {
                        dense[k - 1] = x[first + k];
                    }
                }
            }
        }
    }
}

/// Sets each of the `dense` vectors to these `rows` of one of the `vectors`.
#[inline(always)]
fn gather(dense: &mut [Vec<f64>], vectors: &[Vec<f64>], rows: &[u32]) {
    for (dense, x) in dense.iter_mut().zip(vectors) {
        dense.clear();
        dense.extend(rows.iter().map(|&i| x[i as usize]));
    }
}

/// Prefetches as many values as this `column` of L has, `distance` entries from it.
#[inline(always)]
fn fetch_beside(column: &[f64], distance: isize) {
    let start = column.as_ptr().wrapping_offset(distance);
    (0..column.len().div_ceil(LINE)).for_each(|line| fetch_at(start.wrapping_add(line * LINE)));
}
