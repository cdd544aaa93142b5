//! Vector kernels. Every inner product of length n goes through here.
//!
//! Work is cut into fixed chunks, whose sums are added along a fixed binary tree, and no multiply is fused with an
//! add. So a result has the same bits on any number of threads and any instruction set, which a second Lanczos pass
//! depends on. The widest instruction set is chosen at run time. Nothing here allocates, except to return a vector.

use std::array::from_fn;
use std::ops::Range;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rayon::prelude::*;

/// Entries in a chunk: a few such slices stay in the first-level cache between two loops.
const CHUNK: usize = 1024;
/// Independent partial sums in a dot product, enough to hide the latency of an addition.
const LANES: usize = 16;
/// Entries from which sharing a pass pays: on a thread of the pool, and on one that has to wake the pool.
const SHARED_INSIDE: usize = 1 << 15;
const SHARED_OUTSIDE: usize = 1 << 19;
/// A sum of squares below this may have lost terms to underflow.
const SAFE_SQUARE: f64 = 1e-280;

/// Whether a pass over this many entries should be shared among threads.
pub(crate) fn worth_sharing(work: usize) -> bool {
    work >= SHARED_INSIDE
        && (work >= SHARED_OUTSIDE || rayon::current_thread_index().is_some())
        && !crate::context::tuner::is_serial()
        && rayon::current_num_threads() > 1
}

/// Runs `leaf` on each of `pieces`, piece p owning entries `start(p)..start(p + 1)` of `outputs`, and adds the results.
pub(crate) fn fold_pieces<const M: usize, const K: usize>(
    pieces: Range<usize>,
    start: &(impl Fn(usize) -> usize + Sync),
    outputs: [&mut [f64]; M],
    shared: bool,
    leaf: &(impl Fn(usize, [&mut [f64]; M]) -> [f64; K] + Sync),
) -> [f64; K] {
    if pieces.len() <= 1 {
        return pulp::Arch::new().dispatch(
            #[inline(always)]
            || leaf(pieces.start, outputs),
        );
    }
    let middle = pieces.start + pieces.len() / 2;
    let cut = start(middle) - start(pieces.start);
    let mut halves = outputs.map(|output| output.split_at_mut(cut));
    let heads = halves.each_mut().map(|half| std::mem::take(&mut half.0));
    let tails = halves.map(|half| half.1);
    let shared = shared && pieces.len() > 2;
    let head = || fold_pieces(pieces.start..middle, start, heads, shared, leaf);
    let tail = || fold_pieces(middle..pieces.end, start, tails, shared, leaf);
    let (head, tail) = if shared { rayon::join(head, tail) } else { (head(), tail()) };
    from_fn(|k| head[k] + tail[k])
}

/// One fused pass over vectors of length `n`, of which it reads `streams`. `leaf` gets each range and its outputs.
pub(crate) fn fold_chunks<const M: usize, const K: usize>(
    n: usize,
    streams: usize,
    outputs: [&mut [f64]; M],
    leaf: impl Fn(Range<usize>, [&mut [f64]; M]) -> [f64; K] + Sync,
) -> [f64; K] {
    let start = |chunk: usize| (chunk * CHUNK).min(n);
    fold_pieces(
        0..n.div_ceil(CHUNK),
        &start,
        outputs,
        worth_sharing(n * streams / 2),
        &inlined(
            #[inline(always)]
            |chunk, outputs| leaf(start(chunk)..start(chunk + 1), outputs),
        ),
    )
}

/// Fixes the signature of a leaf, and gives its `#[inline(always)]` a place to stand. A leaf that is not inlined is
/// compiled for the baseline instruction set.
pub(crate) fn inlined<const M: usize, const K: usize, F: Fn(usize, [&mut [f64]; M]) -> [f64; K]>(leaf: F) -> F {
    leaf
}

/// xᵀy within one piece.
#[inline(always)]
pub(crate) fn dot_piece(x: &[f64], y: &[f64]) -> f64 {
    let (x, x_rest) = x.as_chunks::<LANES>();
    let (y, y_rest) = y.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    for (x, y) in x.iter().zip(y) {
        sums = from_fn(|lane| sums[lane] + x[lane] * y[lane]);
    }
    let rest: f64 = x_rest.iter().zip(y_rest).map(|(x, y)| x * y).sum();
    if x.is_empty() { rest } else { add_lanes(&sums) + rest }
}

/// Kept out of line, or the compiler vectorises the loop above for this sum and not for its own sake.
#[inline(never)]
fn add_lanes(sums: &[f64; LANES]) -> f64 {
    let quarter: [f64; 4] = from_fn(|lane| (sums[lane] + sums[lane + 4]) + (sums[lane + 8] + sums[lane + 12]));
    (quarter[0] + quarter[1]) + (quarter[2] + quarter[3])
}

/// y += a·x within one piece.
#[inline(always)]
pub(crate) fn add_piece(y: &mut [f64], a: f64, x: &[f64]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y += a * x);
}

pub(crate) fn dot(x: &[f64], y: &[f64]) -> f64 {
    fold_chunks(
        x.len(),
        2,
        [],
        #[inline(always)]
        |at, []| [dot_piece(&x[at.clone()], &y[at])],
    )[0]
}

/// ‖x‖, at any scale. NaN if an entry is not finite.
pub(crate) fn norm(x: &[f64]) -> f64 {
    norm_from_square(x, dot(x, x))
}

/// ‖x‖, given the xᵀx of a fused pass.
pub(crate) fn norm_from_square(x: &[f64], square: f64) -> f64 {
    if (SAFE_SQUARE..f64::INFINITY).contains(&square) || square.is_nan() {
        return square.sqrt();
    }
    let largest = largest(x);
    if largest == 0.0 {
        return 0.0;
    }
    let [scaled] = fold_chunks(x.len(), 1, [], |at, []| [x[at].iter().map(|x| (x / largest).powi(2)).sum()]);
    largest * scaled.sqrt()
}

/// The largest magnitude.
pub(crate) fn largest(x: &[f64]) -> f64 {
    x.iter().fold(0.0, |largest, x| if x.abs() > largest { x.abs() } else { largest })
}

/// A power of two near `size`, or 1 for zero. Scaling by it loses nothing, and its reciprocal is finite.
pub(crate) fn power_of_two(size: f64) -> f64 {
    if size > 0.0 { 2f64.powi(size.log2().round().clamp(-1020.0, 1020.0) as i32) } else { 1.0 }
}

/// ‖x − y‖.
pub(crate) fn distance(x: &[f64], y: &[f64]) -> f64 {
    let [square] = fold_chunks(
        x.len(),
        2,
        [],
        #[inline(always)]
        |at, []| {
            let mut sums = [0.0; LANES];
            for (x, y) in x[at.clone()].chunks(LANES).zip(y[at].chunks(LANES)) {
                sums.iter_mut().zip(x).zip(y).for_each(|((sum, x), y)| *sum += (x - y) * (x - y));
            }
            [add_lanes(&sums)]
        },
    );
    if (SAFE_SQUARE..f64::INFINITY).contains(&square) { square.sqrt() } else { norm(&sum(x, -1.0, y)) }
}

/// y ← keep·y + a·x.
pub(crate) fn blend(y: &mut [f64], keep: f64, a: f64, x: &[f64]) {
    fold_chunks(
        y.len(),
        2,
        [y],
        #[inline(always)]
        |at, [y]| {
            y.iter_mut().zip(&x[at]).for_each(|(y, x)| *y = keep * *y + a * x);
            []
        },
    );
}

/// y += a·x.
pub(crate) fn add(y: &mut [f64], a: f64, x: &[f64]) {
    blend(y, 1.0, a, x);
}

/// x + a·y, as a new vector.
pub(crate) fn sum(x: &[f64], a: f64, y: &[f64]) -> Vec<f64> {
    x.iter().zip(y).map(|(x, y)| x + a * y).collect()
}

/// a·x, as a new vector.
pub(crate) fn scaled(a: f64, x: &[f64]) -> Vec<f64> {
    x.iter().map(|x| a * x).collect()
}

pub(crate) fn scale(x: &mut [f64], a: f64) {
    fold_chunks(
        x.len(),
        1,
        [x],
        #[inline(always)]
        |_, [x]| {
            x.iter_mut().for_each(|x| *x *= a);
            []
        },
    );
}

/// Scales x to length 1, unless it is zero, and returns the length that it had.
pub(crate) fn normalize(x: &mut [f64]) -> f64 {
    let length = norm(x);
    if length >= f64::MIN_POSITIVE {
        scale(x, 1.0 / length);
    } else if length > 0.0 {
        x.iter_mut().for_each(|x| *x /= length);
    }
    length
}

/// Overwrites `buffer` with `x`, reusing its allocation.
pub(crate) fn assign(buffer: &mut Vec<f64>, x: &[f64]) {
    buffer.clear();
    buffer.extend_from_slice(x);
}

/// y += Σ weight·vector over the `count` terms that `term` gives, in order and in one pass.
pub(crate) fn add_terms<'v>(y: &mut [f64], count: usize, term: impl Fn(usize) -> (f64, &'v [f64]) + Sync) {
    fold_chunks(
        y.len(),
        count + 1,
        [y],
        #[inline(always)]
        |at, [y]| {
            for j in (0..count - count % 4).step_by(4) {
                let [(a, p), (b, q), (c, r), (d, s)] = from_fn(|k| term(j + k)).map(|(a, x)| (a, &x[at.clone()]));
                for ((((y, p), q), r), s) in y.iter_mut().zip(p).zip(q).zip(r).zip(s) {
                    *y = *y + a * p + b * q + c * r + d * s;
                }
            }
            for (a, x) in (count - count % 4..count).map(&term) {
                add_piece(y, a, &x[at.clone()]);
            }
            []
        },
    );
}

/// Σ weightⱼ·vectorⱼ, as a new vector of length n.
pub(crate) fn combine(n: usize, weights: &[f64], vectors: &[Vec<f64>]) -> Vec<f64> {
    let mut y = vec![0.0; n];
    add_terms(&mut y, weights.len(), |j| (weights[j], &vectors[j]));
    y
}

/// The product of x with each of `vectors`.
pub(crate) fn dots(vectors: &[impl AsRef<[f64]> + Sync], x: &[f64]) -> Vec<f64> {
    if worth_sharing(x.len() * vectors.len()) {
        vectors.par_iter().map(|v| dot(v.as_ref(), x)).collect()
    } else {
        vectors.iter().map(|v| dot(v.as_ref(), x)).collect()
    }
}

/// Removes from x its parts along the orthonormal `basis`, and returns them.
///
/// A pass that cancels most of x leaves rounding errors along the basis, so it is repeated. If that happens three
/// times, x lay in the span and becomes zero.
pub(crate) fn orthogonalize(x: &mut [f64], basis: &[Vec<f64>]) -> Vec<f64> {
    let mut total = vec![0.0; basis.len()];
    for _ in 0..3 {
        let parts = dots(basis, x);
        add_terms(x, basis.len(), |j| (-parts[j], &basis[j]));
        add(&mut total, 1.0, &parts);
        if norm(&parts) <= 4.0 * norm(x) {
            return total;
        }
    }
    x.fill(0.0);
    total
}

/// Fills x with independent standard normal numbers, which depend on `seed` alone.
pub(crate) fn fill_normal(x: &mut [f64], seed: u64) {
    fold_chunks(x.len(), 8, [x], |at, [x]| {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(mix(seed, at.start as u64));
        x.iter_mut().for_each(|x| *x = rng.sample(StandardNormal));
        []
    });
}

/// A seed for stream number `stream` of `seed`.
pub(crate) fn mix(seed: u64, stream: u64) -> u64 {
    let first: u64 = Xoshiro256PlusPlus::seed_from_u64(seed).random();
    Xoshiro256PlusPlus::seed_from_u64(first ^ stream).random()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn norms_survive_extreme_scales() {
        for unit in [1e-200, 1.0, 1e200] {
            assert!((norm(&[3.0 * unit, 4.0 * unit]) / unit - 5.0).abs() < 1e-14);
            assert!((distance(&[3.0 * unit, 0.0], &[0.0, 4.0 * unit]) / unit - 5.0).abs() < 1e-14);
        }
        assert!(norm(&[1.0, f64::INFINITY]).is_nan());
    }

    #[test]
    fn dot_covers_every_entry_at_awkward_lengths() {
        for n in [0, 1, LANES - 1, LANES, CHUNK + 1, 5 * CHUNK - 3] {
            let x: Vec<f64> = (0..n).map(|i| i as f64).collect();
            assert_eq!(dot(&x, &vec![2.0; n]), (n * n - n) as f64);
        }
    }

    #[test]
    fn a_vector_in_the_span_orthogonalizes_to_zero() {
        let basis = [vec![0.6, 0.8], vec![-0.8, 0.6]];
        let mut x = [0.1, 0.7];
        let parts = orthogonalize(&mut x, &basis);
        assert_eq!(x, [0.0; 2]);
        assert!(distance(&parts, &[0.62, 0.34]) < 1e-15);
    }
}
