//! The inner loops of a product with one tile of a sparse triangle: for each entry,
//!
//! ```text
//! yᵢ += gain·aᵢⱼxⱼ,        yⱼ += gain·aᵢⱼxᵢ.
//! ```
//!
//! No loop here has a branch that depends on the pattern. Indices are not checked, which saves a quarter of the
//! instructions. Each loop loads its indices one round ahead, so that a store's address is known before later loads
//! have to wait for it.
#![allow(unsafe_code)]

use std::array::from_fn;
use std::marker::PhantomData;

use super::gather::{FETCHED_AHEAD, fetch, fetch_at};
use super::triangle::multiply_add;

/// The row and the column of a single entry, counted from the corner of its panel.
pub(super) type Place = [u16; 2];
/// The number of entries in a *quad*: entries of one row, whose terms are added up before they are added to yᵢ.
pub(super) const QUAD: usize = 4;
/// The four columns of a quad and then its row, counted from the corner of its panel.
pub(super) type QuadPlace = [u16; QUAD + 1];

/// The distance, in entries, at which x and y are prefetched where they do not fit a near cache.
const VECTORS_AHEAD: usize = 48;

/// The entries of x and y in one block of variables, in `L` lanes (interleaved vectors). Those of consecutive variables
/// lie `STRIDE` rows of `L` numbers apart. On the diagonal a tile's rows and columns are the same block, so a side is
/// `Copy`.
#[derive(Clone, Copy)]
pub(super) struct Side<'v, const L: usize, const STRIDE: usize> {
    x: *const [f64; L],
    y: *mut [f64; L],
    /// The number of variables.
    pub len: usize,
    borrow: PhantomData<&'v mut [f64]>,
}

impl<'v, const L: usize> Side<'v, L, 1> {
    /// The side whose x and y are two arrays.
    pub fn apart(x: &'v [f64], y: &'v mut [f64]) -> Self {
        Self { len: x.len().min(y.len()) / L, x: x.as_ptr().cast(), y: y.as_mut_ptr().cast(), borrow: PhantomData }
    }
}

impl<'v, const L: usize> Side<'v, L, 2> {
    /// The side whose array holds, for each variable, its entries of y and then those of x.
    pub fn woven(both: &'v mut [f64]) -> Self {
        let y: *mut [f64; L] = both.as_mut_ptr().cast();
        Self { len: both.len() / (2 * L), x: y.wrapping_add(1), y, borrow: PhantomData }
    }
}

impl<const L: usize, const STRIDE: usize> Side<'_, L, STRIDE> {
    /// The variables of this side from number `first` on.
    #[inline(always)]
    pub fn from(self, first: usize) -> Self {
        let (x, y) = (self.x.wrapping_add(STRIDE * first), self.y.wrapping_add(STRIDE * first));
        Self { x, y, len: self.len.saturating_sub(first), ..self }
    }

    /// The entries of x of one variable.
    ///
    /// # Safety
    /// `offset` is below `len`.
    #[inline(always)]
    unsafe fn x(self, offset: usize) -> [f64; L] {
        // SAFETY: the caller's promise.
        unsafe { *self.x.add(STRIDE * offset) }
    }

    /// Adds a·b, lane by lane, to the entries of y of one variable.
    ///
    /// # Safety
    /// `offset` is below `len`.
    #[inline(always)]
    unsafe fn add_to_y<const IS_FUSED: bool>(self, offset: usize, a: [f64; L], b: [f64; L]) {
        // SAFETY: the caller's promise. The side borrows y uniquely, and no reference to it lives.
        unsafe {
            let y = self.y.add(STRIDE * offset);
            *y = plus::<L, IS_FUSED>(*y, a, b);
        }
    }

    /// Prefetches the entries of x and y of one variable. Woven ones share a cache line.
    #[inline(always)]
    fn fetch(self, offset: u16) {
        fetch_at(self.y.wrapping_add(STRIDE * usize::from(offset)));
        if STRIDE == 1 {
            fetch_at(self.x.wrapping_add(usize::from(offset)));
        }
    }
}

/// sum + a·b, lane by lane.
#[inline(always)]
fn plus<const L: usize, const IS_FUSED: bool>(mut sum: [f64; L], a: [f64; L], b: [f64; L]) -> [f64; L] {
    (0..L).for_each(|lane| sum[lane] = multiply_add::<IS_FUSED>(a[lane], b[lane], sum[lane]));
    sum
}

/// a·b, lane by lane.
#[inline(always)]
fn times<const L: usize>(mut a: [f64; L], b: [f64; L]) -> [f64; L] {
    (0..L).for_each(|lane| a[lane] *= b[lane]);
    a
}

/// Four offsets as one word, which takes one load and one register.
#[derive(Clone, Copy)]
struct Offsets(u64);

impl Offsets {
    /// The first four of these offsets.
    #[inline(always)]
    fn new(offsets: &[u16]) -> Self {
        Self(bytemuck::pod_read_unaligned(bytemuck::cast_slice(&offsets[..4])))
    }

    /// Offset number k of the four.
    #[inline(always)]
    fn get(self, k: usize) -> usize {
        let position = if cfg!(target_endian = "little") { k } else { 3 - k };
        usize::from((self.0 >> (16 * position)) as u16)
    }
}

/// The operands of y += gain·(P + Pᵀ)x for the entries P of one panel.
#[derive(Clone, Copy)]
pub(super) struct Scatter<'v, const L: usize, const STRIDE: usize> {
    pub rows: Side<'v, L, STRIDE>,
    pub columns: Side<'v, L, STRIDE>,
    /// For each lane, the factor of the product.
    pub gain: [f64; L],
}

impl<const L: usize, const STRIDE: usize> Scatter<'_, L, STRIDE> {
    /// Adds the terms of entries that come in quads.
    ///
    /// # Safety
    /// Every place lies within `rows` and `columns`.
    #[inline(always)]
    pub unsafe fn add_quads<const IS_FUSED: bool>(self, places: &[QuadPlace], values: &[[f64; QUAD]]) {
        let Some(last) = places.len().checked_sub(1) else { return };
        let load = |place: &QuadPlace| (usize::from(place[QUAD]), Offsets::new(place));
        let mut next = load(&places[0]);
        for (place, values) in places[1..].iter().zip(values) {
            fetch(values, FETCHED_AHEAD);
            fetch(place, 2 * FETCHED_AHEAD);
            // SAFETY: the caller's promise.
            unsafe { self.add_quad::<IS_FUSED>(std::mem::replace(&mut next, load(place)), values) };
        }
        // SAFETY: the caller's promise.
        unsafe { self.add_quad::<IS_FUSED>(next, &values[last]) };
    }

    /// Adds the terms of one quad in row i.
    ///
    /// # Safety
    /// The row and the columns lie within `rows` and `columns`.
    #[inline(always)]
    unsafe fn add_quad<const IS_FUSED: bool>(self, (i, columns): (usize, Offsets), values: &[f64; QUAD]) {
        // SAFETY: the caller's promise.
        unsafe {
            let x_i = times(self.gain, self.rows.x(i));
            let mut sum = [0.0; L];
            for (k, &value) in values.iter().enumerate() {
                let (j, value) = (columns.get(k), [value; L]);
                let x_j = self.columns.x(j);
                sum = if k == 0 { times(value, x_j) } else { plus::<L, IS_FUSED>(sum, value, x_j) };
                self.columns.add_to_y::<IS_FUSED>(j, value, x_i);
            }
            self.rows.add_to_y::<IS_FUSED>(i, self.gain, sum);
        }
    }

    /// Adds the terms of entries one by one. `IS_FAR` says that x and y lie in a far cache, or in memory.
    ///
    /// # Safety
    /// Every place lies within `rows` and `columns`.
    #[inline(always)]
    pub unsafe fn add_singles<const IS_FUSED: bool, const IS_FAR: bool>(self, places: &[Place], values: &[f64]) {
        /// The number of entries in one round of the loop.
        const ROUND: usize = 4;
        let load = |round: &[Place; ROUND]| [0, 2].map(|k| Offsets::new(round[k..].as_flattened()));
        let rounds = places.as_chunks::<ROUND>().0;
        let ahead = rounds.get(if IS_FAR { VECTORS_AHEAD / ROUND } else { 1 }..).unwrap_or_default();
        if let Some(mut next) = rounds.first().map(load) {
            for ((round, ahead), values) in rounds[1..].iter().zip(ahead).zip(values.as_chunks::<ROUND>().0) {
                fetch(values, FETCHED_AHEAD);
                fetch(round, FETCHED_AHEAD);
                let offsets = std::mem::replace(&mut next, load(round));
                for k in 0..ROUND {
                    if IS_FAR {
                        self.rows.fetch(ahead[k][0]);
                        self.columns.fetch(ahead[k][1]);
                    }
                    let place = from_fn(|side| offsets[k / 2].get(2 * (k % 2) + side));
                    // SAFETY: the caller's promise.
                    unsafe { self.add_single::<IS_FUSED>(place, values[k]) };
                }
            }
        }
        let done = ROUND * ahead.len();
        for (place, &value) in places[done..].iter().zip(&values[done..]) {
            // SAFETY: the caller's promise.
            unsafe { self.add_single::<IS_FUSED>(place.map(usize::from), value) };
        }
    }

    /// Adds the two terms of the entry aᵢⱼ = `value`.
    ///
    /// # Safety
    /// i lies within `rows`, and j within `columns`.
    #[inline(always)]
    unsafe fn add_single<const IS_FUSED: bool>(self, [i, j]: [usize; 2], value: f64) {
        let value = times(self.gain, [value; L]);
        // SAFETY: the caller's promise.
        unsafe {
            let (x_i, x_j) = (self.rows.x(i), self.columns.x(j));
            self.rows.add_to_y::<IS_FUSED>(i, value, x_j);
            self.columns.add_to_y::<IS_FUSED>(j, value, x_i);
        }
    }
}
