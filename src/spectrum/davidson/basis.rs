//! The search space: an orthonormal basis V, its image W = AV on the face, and H = VᵀAV with its Ritz pairs.
//!
//! A full basis restarts on the lowest Ritz vectors and the marked points. Keeping the iterate before the last makes up
//! for what a restart forgets, as the last direction does in conjugate gradients (Stathopoulos and Saad, 1998).

use faer::Mat;

use crate::context::{Buffer, LOCAL, Space};
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::Eigenbasis;
use crate::linalg::vector::{axpy_piece, dot_piece};

/// The most vectors in Davidson's basis V. It is small because each step reads every vector five times.
const CAPACITY: usize = 10;
/// The number of lowest Ritz vectors that a restart of the basis keeps.
pub(super) const RITZ_KEPT: usize = 3;
/// A new basis vector v is orthogonalised again if max|Vᵀv| > ORTHOGONAL, or the loss of orthogonality would grow from
/// step to step.
const ORTHOGONAL: f64 = 8.0 * f64::EPSILON;
/// A vector is rejected as rounding error unless its part outside the basis V is longer than INDEPENDENT times its part
/// inside.
const INDEPENDENT: f64 = 1e-14;

/// Davidson's search space: an orthonormal basis V, its image W = AV, and H = VᵀAV with its Ritz pairs.
#[derive(Default)]
pub(crate) struct Basis {
    /// The orthonormal basis vectors V.
    vectors: Vec<Buffer>,
    /// The images W = AV of the basis vectors, projected onto the face's null space.
    images: Vec<Buffer>,
    /// Unused vectors of length n, kept to save allocations.
    spare: Vec<Buffer>,
    /// The projected matrix H = VᵀAV, by rows.
    projected: Vec<Vec<f64>>,
    /// The eigenpairs of H = VᵀAV: the Ritz values, and the Ritz vectors by their coordinates in V.
    pub ritz: Eigenbasis,
    /// The projected gradient Vᵀg.
    slopes: Vec<f64>,
    /// The points that a restart must keep in the span of the basis.
    pub marks: Marks,
}

/// The points that a restart keeps, by their coordinates in the basis V. Missing coordinates are zero.
#[derive(Default)]
pub(crate) struct Marks {
    /// The best solution so far of the subproblem in hand, by its coordinates in the basis V.
    pub answer: Vec<f64>,
    /// The last two iterates, of the subproblem or of the lowest eigenvector, by their coordinates in the basis V. The
    /// older comes first.
    pub iterates: [Vec<f64>; 2],
}

/// The vector AV·`of_images` + V·`of_vectors` + `gradient`, for Davidson's basis V. Every residual has this form.
pub(super) struct Combination<'c> {
    /// The coefficients of the images AV.
    pub of_images: &'c [f64],
    /// The coefficients of the basis vectors V.
    pub of_vectors: &'c [f64],
    /// The gradient g that is added to the combination. An empty slice stands for zero.
    pub gradient: &'c [f64],
}

impl Basis {
    pub fn len(&self) -> usize {
        self.vectors.len()
    }

    /// Ritz value number `index` from the lowest. Infinite if there is none.
    pub fn ritz_value(&self, index: usize) -> f64 {
        self.ritz.values.get(index).copied().unwrap_or(f64::INFINITY)
    }

    /// The components of the gradient g along the Ritz vectors.
    pub fn ritz_slopes(&self) -> Vec<f64> {
        self.ritz.coordinates(&self.slopes)
    }

    /// The basis vectors V. Just after a restart they are the Ritz vectors.
    pub fn vectors(&self) -> &[Buffer] {
        &self.vectors
    }

    /// Computes and stores the projected gradient Vᵀg for a new g.
    pub fn set_gradient(&mut self, space: &Space, gradient: &[f64]) {
        self.slopes = space.dots(&self.vectors, gradient);
    }

    /// A workspace vector of length n with arbitrary entries: a spare one, or else a new one.
    pub fn take_buffer(&mut self, n: usize) -> Buffer {
        self.spare.pop().filter(|buffer| buffer.len() == n).unwrap_or_else(|| Buffer::zeros(n))
    }

    /// Keeps workspace vectors for later reuse.
    pub fn return_buffers(&mut self, buffers: impl IntoIterator<Item = Buffer>) {
        self.spare.extend(buffers);
    }

    /// Frees the spare workspace vectors.
    pub fn free_buffers(&mut self) {
        self.spare.clear();
    }

    /// Empties the basis, and keeps its memory.
    pub fn clear(&mut self) {
        let mut spare = std::mem::take(&mut self.spare);
        spare.extend(self.vectors.drain(..).chain(self.images.drain(..)));
        *self = Self { spare, ..Self::default() };
    }

    /// The linear combination V·`weights` of the basis vectors, as a new vector of length n.
    pub fn expand(&self, space: &Space, n: usize, weights: &[f64]) -> Vec<f64> {
        space.combine(n, weights, &self.vectors)
    }

    /// Writes the linear combination `parts` to `sum`, and returns its 2-norm.
    pub(super) fn combine(&self, space: &Space, parts: &Combination, sum: &mut [f64]) -> f64 {
        let [square] = space.fold_chunks(
            sum.len(),
            2 * self.len() + 2,
            [sum],
            #[inline(always)]
            |at, [sum]| {
                sum.fill(0.0);
                for (weights, basis) in [(parts.of_images, &self.images), (parts.of_vectors, &self.vectors)] {
                    LOCAL.add_terms(sum, weights.len(), |j| (weights[j], &basis[j][at.clone()]));
                }
                axpy_piece(sum, 1.0, parts.gradient.get(at).unwrap_or_default());
                [dot_piece(sum, sum)]
            },
        );
        space.norm_from_square(sum, square)
    }

    /// Extends the basis V by the part of `vector` outside it, for one product, and returns whether there was such a
    /// part. A full basis restarts first. `gradient` is g, or empty if Vᵀg is not needed before [`Self::set_gradient`].
    pub fn extend(&mut self, op: Projected, mut vector: Buffer, gradient: &[f64]) -> Result<bool> {
        let space = op.space();
        if self.len() == CAPACITY {
            self.restart(space);
        }
        let removed = LOCAL.norm(&space.orthogonalize(&mut vector, &self.vectors));
        op.null_space.project(&mut vector);
        let length = space.normalize(&mut vector);
        if !(length > INDEPENDENT * removed && length.is_finite()) || self.len() == op.nullity() {
            self.spare.push(vector);
            return Ok(false);
        }
        let mut image = self.take_buffer(vector.len());
        op.hessian.apply(&vector, &mut image)?;
        op.null_space.project(&mut image);
        self.vectors.push(vector);
        self.images.push(image);
        self.append_to_projection(space, gradient);
        op.hessian.estimates.observe_norm(self.ritz.norm());
        Ok(true)
    }

    /// Extends H = VᵀAV and Vᵀg to the newest basis vector, which is orthogonalised again if need be, and recomputes
    /// the Ritz pairs.
    fn append_to_projection(&mut self, space: &Space, gradient: &[f64]) {
        let last = self.len() - 1;
        let mut sums = self.sums_with_last(space, gradient);
        let errors = sums[CAPACITY..CAPACITY + last].to_vec();
        if LOCAL.norm_inf(&errors) > ORTHOGONAL {
            // v ← v − V(Vᵀv), and Av ← Av − W(Vᵀv).
            for basis in [&mut self.vectors, &mut self.images] {
                let (earlier, newest) = basis.split_at_mut(last);
                space.add_terms(&mut newest[0], last, |j| (-errors[j], &earlier[j]));
            }
            sums = self.sums_with_last(space, gradient);
        }
        self.projected.iter_mut().zip(sums).for_each(|(row, entry)| row.push(entry));
        self.projected.push(sums[..=last].to_vec());
        self.slopes.push(sums[2 * CAPACITY]);
        self.ritz = Eigenbasis::by_rotations(self.projected.clone());
    }

    /// For the newest basis vector v, in one pass: VᵀAv from index 0, Vᵀv from index CAPACITY, and gᵀv last.
    fn sums_with_last(&self, space: &Space, gradient: &[f64]) -> [f64; 2 * CAPACITY + 1] {
        let (vector, image) = (&self.vectors[self.len() - 1], &self.images[self.len() - 1]);
        space.fold_chunks(
            vector.len(),
            self.len() + 2,
            [],
            #[inline(always)]
            |at, []| {
                let mut sums = [0.0; 2 * CAPACITY + 1];
                for (j, other) in self.vectors.iter().enumerate() {
                    sums[j] = dot_piece(&other[at.clone()], &image[at.clone()]);
                    sums[CAPACITY + j] = dot_piece(&other[at.clone()], &vector[at.clone()]);
                }
                sums[2 * CAPACITY] = gradient.get(at.clone()).map_or(0.0, |slope| dot_piece(slope, &vector[at]));
                sums
            },
        )
    }

    /// Shrinks the basis V to the span of its lowest Ritz vectors and its marked points. The new basis vectors are the
    /// Ritz vectors of that span.
    pub fn restart(&mut self, space: &Space) {
        let size = self.len();
        let Marks { answer, iterates: [older, newer] } = &mut self.marks;
        let mut marks = [answer, newer, older];
        let mut kept: Vec<Vec<f64>> = self.ritz.vectors.iter().take(RITZ_KEPT).cloned().collect();
        for mark in &mut marks {
            mark.resize(size, 0.0);
            let mut rest = mark.clone();
            (0..2).for_each(|_| drop(LOCAL.orthogonalize(&mut rest, &kept)));
            if LOCAL.normalize(&mut rest) > f64::EPSILON * LOCAL.norm(mark) && kept.len() < size {
                kept.push(rest);
            }
        }
        let diagonalised = Eigenbasis::by_rotations(congruent(&self.projected, &kept));
        let mut kept: Vec<Vec<f64>> =
            diagonalised.vectors.iter().map(|weights| LOCAL.combine(size, weights, &kept)).collect();
        for weights in &mut kept {
            LOCAL.normalize(weights);
        }
        // With C the kept columns: V ← VC, W ← WC, y ← Cᵀy for the marks and for Vᵀg, and H ← CᵀHC.
        let rotation = Mat::from_fn(size, kept.len(), |i, j| kept[j][i]);
        for basis in [&mut self.vectors, &mut self.images] {
            space.rotate(basis, rotation.as_ref());
            self.spare.extend(basis.drain(kept.len()..));
        }
        marks.into_iter().chain([&mut self.slopes]).for_each(|weights| *weights = LOCAL.dots(&kept, weights));
        self.projected = congruent(&self.projected, &kept);
        self.ritz = Eigenbasis::by_rotations(self.projected.clone());
    }

    /// Restarts, and recomputes AV and VᵀAV with one product for each vector. This drops the rounding errors that
    /// restarts have accumulated.
    pub fn refresh(&mut self, op: Projected, gradient: &[f64]) -> Result<()> {
        self.restart(op.space());
        let vectors = std::mem::take(&mut self.vectors);
        self.clear();
        vectors.into_iter().try_for_each(|vector| self.extend(op, vector, gradient).map(drop))
    }
}

/// The congruence CᵀHC, for the symmetric H with these `rows` and the matrix C with these `columns`.
fn congruent(rows: &[Vec<f64>], columns: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let images: Vec<Vec<f64>> = columns.iter().map(|column| LOCAL.dots(rows, column)).collect();
    let entry = |i: usize, j: usize| LOCAL.dot(&columns[i.max(j)], &images[i.min(j)]);
    (0..columns.len()).map(|i| (0..columns.len()).map(|j| entry(i, j)).collect()).collect()
}
