//! A basis V that is orthonormal in M, extended by blocks.
//!
//! A block W is made orthogonal to V by Gram and Schmidt, and orthonormal by the Cholesky factor of WᵀMW. Both steps
//! lose accuracy where they cancel, so they are repeated until they do not (Fukaya et al., 2020).

use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Mat, MatRef, Par};

use crate::context::{Buffer, Context, Space};
use crate::error::{Error, Result};
use crate::hessian::{Hessian, Mass};
use crate::linalg::Eigenbasis;
use crate::operator::LinearMap;

/// The most rounds for one block.
const ROUNDS: usize = 16;
/// A column that still cancels after this many rounds lies in the span of the others, and its rounding errors do too.
const DEPENDENT_ROUNDS: usize = 4;
/// A pivot of WᵀMW is raised to this share of its diagonal entry, since a smaller one is mostly rounding error.
const LEAST_PIVOT: f64 = 1e-13;
/// A column is scaled first if its squared length lies outside this range, lest the products in WᵀMW underflow.
const SAFE_SQUARES: std::ops::Range<f64> = 1e-100..1e100;
/// A callback is given at most this many vectors at a time.
const VECTORS_IN_CALL: usize = 8;

/// Vectors V with VᵀMV = I.
#[derive(Default)]
pub(super) struct Orthonormal {
    pub vectors: Vec<Buffer>,
    /// The products MV. Empty if M is the identity.
    weighted: Vec<Buffer>,
}

/// A copy of x as a member of a block.
pub(crate) fn copy_of(x: &[f64]) -> Buffer {
    let mut copy = Buffer::unset(x.len());
    copy.copy_from_slice(x);
    copy
}

/// A standard normal vector.
pub(super) fn random_vector(hessian: &Hessian) -> Buffer {
    let mut x = Buffer::unset(hessian.dim());
    hessian.context.random.draw(hessian.space(), &mut x);
    x
}

/// The products of `map` with a `block`. `is_stored` tells whether it multiplies a vector at a time anyway.
fn products(map: &dyn LinearMap, is_stored: bool, context: &Context, block: &[Buffer]) -> Result<Vec<Buffer>> {
    let (n, mut images) = (map.dim(), Vec::new());
    for group in block.chunks(if is_stored { 1 } else { VECTORS_IN_CALL }) {
        let mut joined = Buffer::unset(group.len() * n);
        if let [only] = group {
            map.apply_block(context, 1, only, &mut joined)?;
            images.push(joined);
        } else {
            let vectors: Vec<&[f64]> = group.iter().map(|vector| &vector[..]).collect();
            map.apply_block(context, group.len(), &vectors.concat(), &mut joined)?;
            images.extend((0..group.len()).map(|k| copy_of(&joined[k * n..][..n])));
        }
    }
    Ok(images)
}

/// The products AW with a `block` W.
pub(super) fn images(hessian: &Hessian, block: &[Buffer]) -> Result<Vec<Buffer>> {
    products(hessian, hessian.multiplied_matrix().is_some(), hessian.context, block)
}

/// The products MW with a `block` W. Empty if M is the identity.
fn weighted(hessian: &Hessian, block: &[Buffer]) -> Result<Vec<Buffer>> {
    let Some(mass) = hessian.mass else { return Ok(Vec::new()) };
    products(mass, mass.operator.multiplied_matrix().is_some(), hessian.context, block)
}

impl Orthonormal {
    pub fn len(&self) -> usize {
        self.vectors.len()
    }

    /// The products MV.
    pub fn weighted(&self) -> &[Buffer] {
        if self.weighted.is_empty() { &self.vectors } else { &self.weighted }
    }

    /// Keeps the first `count` vectors, and returns the others.
    pub fn split_off(&mut self, count: usize) -> Self {
        let weighted = self.weighted.split_off(count.min(self.weighted.len()));
        Self { vectors: self.vectors.split_off(count), weighted }
    }

    /// The vectors V, and the products MV unless M is the identity.
    pub fn into_parts(self) -> (Vec<Buffer>, Vec<Buffer>) {
        (self.vectors, self.weighted)
    }

    /// Appends vectors that are orthogonal to these already.
    pub fn append(&mut self, mut other: Self) {
        self.vectors.append(&mut other.vectors);
        self.weighted.append(&mut other.weighted);
    }

    /// Replaces the vectors from number `first` on by their combinations with the columns of `rotation`.
    pub fn rotate(&mut self, space: &Space, first: usize, rotation: MatRef<f64>) {
        for block in [&mut self.vectors, &mut self.weighted].into_iter().filter(|block| !block.is_empty()) {
            space.rotate(&mut block[first..], rotation);
            block.truncate(first + rotation.ncols());
        }
    }

    /// Extends V so that its span holds the `block` W, and returns the coordinates VᵀMW. V gains a vector for each of
    /// W's until it spans the whole space. Where W is dependent, some of those are arbitrary.
    pub fn extend(&mut self, hessian: &Hessian, mut block: Vec<Buffer>) -> Result<Mat<f64>> {
        let space = hessian.space();
        let surplus = block.split_off(block.len().min(hessian.global_dim() - self.len()));
        let (known, added) = (self.len(), block.len());
        // The given block stays equal to V·`along` + W·`triangle`.
        let (mut along, mut triangle) = (Mat::zeros(known, added), Mat::identity(added, added));
        let mut new = Self { vectors: block, weighted: Vec::new() };
        let mut rounds = 0;
        let mut is_orthonormal = added == 0;
        while !is_orthonormal {
            rounds += 1;
            if rounds > ROUNDS {
                let singular = |_| Mass::indefinite("no vectors are orthonormal in it");
                return Err(hessian.mass.map_or_else(Error::overflow, singular));
            }
            let parts = space.inner_products(self.weighted(), &new.vectors);
            space.subtract_combinations(&mut new.vectors, &self.vectors, parts.as_ref());
            along += &parts * &triangle;
            new.weighted = weighted(hessian, &new.vectors)?;
            let gram = space.inner_products(&new.vectors, new.weighted());
            if new.rescale_extremes(hessian, &gram, &mut triangle) {
                continue;
            }
            // W ← WU⁻¹, for WᵀMW = UᵀU.
            let factor = cholesky(&gram);
            let mut inverse = Mat::identity(added, added);
            solve_upper_triangular_in_place(factor.as_ref(), inverse.as_mut(), Par::Seq);
            new.rotate(space, 0, inverse.as_ref());
            triangle = &factor * &triangle;

            // A column has cancelled if it kept less than half of its squared length.
            let has_cancelled =
                |&j: &usize| 2.0 * factor[(j, j)].powi(2) < gram[(j, j)] + parts.col(j).squared_norm_l2();
            is_orthonormal = !(0..added).any(|j| has_cancelled(&j));
            for j in (0..added).filter(|j| rounds % DEPENDENT_ROUNDS == 0 && has_cancelled(j)) {
                new.vectors[j] = random_vector(hessian);
                triangle.row_mut(j).fill(0.0);
            }
        }
        self.append(new);
        let of_surplus = space.inner_products(self.weighted(), &surplus);
        Ok(Mat::from_fn(self.len(), added + surplus.len(), |i, j| match (i.checked_sub(known), j.checked_sub(added)) {
            (_, Some(j)) => of_surplus[(i, j)],
            (Some(i), None) => triangle[(i, j)],
            (None, None) => along[(i, j)],
        }))
    }

    /// Normalises each vector whose squared length in `gram` is extreme, and scales its row of `triangle` to match. A
    /// zero vector becomes a random one. Returns whether there was any.
    fn rescale_extremes(&mut self, hessian: &Hessian, gram: &Mat<f64>, triangle: &mut Mat<f64>) -> bool {
        let extremes: Vec<usize> = (0..self.len()).filter(|&j| !SAFE_SQUARES.contains(&gram[(j, j)])).collect();
        for &j in &extremes {
            let mut length = gram[(j, j)].sqrt();
            if length.is_normal() {
                hessian.space().scale(&mut self.vectors[j], length.recip());
            } else {
                length = hessian.space().normalize(&mut self.vectors[j]);
            }
            if !(length > 0.0 && length.is_finite()) {
                (self.vectors[j], length) = (random_vector(hessian), 0.0);
            }
            triangle.row_mut(j).iter_mut().for_each(|entry| *entry *= length);
        }
        !extremes.is_empty()
    }

    /// The Ritz pairs of A on the span of V, whose products with A are `images`.
    pub fn ritz_pairs(&self, space: &Space, images: &[Buffer]) -> Result<Eigenbasis> {
        Eigenbasis::of_graded(symmetrised(&space.inner_products(&self.vectors, images)).as_ref(), None)
    }
}

/// The mean of a square matrix and its transpose.
pub(super) fn symmetrised(matrix: &Mat<f64>) -> Mat<f64> {
    Mat::from_fn(matrix.nrows(), matrix.nrows(), |i, j| matrix[(i, j)].midpoint(matrix[(j, i)]))
}

/// The upper triangular U with UᵀU = `gram`, as far as that is definite. A column whose pivot is lost to rounding gets
/// a small one, and is not subtracted from the later columns.
fn cholesky(gram: &Mat<f64>) -> Mat<f64> {
    let n = gram.nrows();
    let (mut factor, mut is_lost) = (Mat::<f64>::zeros(n, n), vec![false; n]);
    for j in 0..n {
        let rest = |factor: &Mat<f64>, i: usize| gram[(i, j)] - factor.get(..i, i).transpose() * factor.get(..i, j);
        for i in (0..j).filter(|&i| !is_lost[i]) {
            factor[(i, j)] = rest(&factor, i) / factor[(i, i)];
        }
        let (pivot, least) = (rest(&factor, j), LEAST_PIVOT * gram[(j, j)]);
        is_lost[j] = pivot < least;
        factor[(j, j)] = pivot.max(least).sqrt();
    }
    factor
}
