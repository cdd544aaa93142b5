//! Restarted Arnoldi for the rightmost eigenvalues of a real operator M. It maintains
//!
//! ```text
//! M Vₖ = Vₖ₊₁ H,        Vₖ₊₁ orthonormal,  H of size (k + 1) × k,
//! ```
//!
//! and restarts on an orthonormal basis of the rightmost Ritz vectors, which is a Krylov–Schur restart in another
//! basis (Stewart, 2001).

use faer::{Mat, c64};

use crate::context::{LOCAL, Space};
use crate::error::{Error, Result};

/// The Arnoldi basis is first restarted at this many vectors. A small basis suits a short run.
const FIRST_CAPACITY: usize = 8;
/// The Arnoldi basis may hold one more vector after every this many restarts.
const RESTARTS_TO_GROW: usize = 6;

/// A Ritz pair of Arnoldi's method: an approximate eigenvalue and eigenvector of the operator M.
pub(crate) struct Ritz {
    /// The Ritz value θ, an approximate eigenvalue of the operator M.
    pub value: c64,
    /// The residual norm ‖Mv − θv‖ of the unit Ritz vector v.
    pub residual: f64,
    /// The real part of the unit Ritz vector's coordinates in the Arnoldi basis V.
    real: Vec<f64>,
    /// The imaginary part of the unit Ritz vector's coordinates in the Arnoldi basis V.
    imaginary: Vec<f64>,
}

/// The state of restarted Arnoldi for the rightmost eigenvalues of an operator M: the relation M Vₖ = Vₖ₊₁ H.
pub(crate) struct Arnoldi {
    space: Space,
    /// The orthonormal Arnoldi vectors, which are the columns of Vₖ₊₁.
    basis: Vec<Vec<f64>>,
    /// Vectors that a restart dropped from the basis, kept to reuse their memory.
    spare: Vec<Vec<f64>>,
    /// The projected matrix H of M Vₖ = Vₖ₊₁ H, in the leading k + 1 rows and k columns.
    projection: Mat<f64>,
    restarts: usize,
    /// The Ritz pairs of the current basis, by decreasing real part of their values.
    pub ritz: Vec<Ritz>,
    /// Whether the basis spans an invariant subspace of the operator, so that it cannot be extended.
    pub exhausted: bool,
}

impl Arnoldi {
    /// Starts Arnoldi's method from the vector `start`. The basis will never hold more than `capacity` + 1 vectors.
    pub fn new(space: &Space, mut start: Vec<f64>, capacity: usize) -> Self {
        space.normalize(&mut start);
        let projection = Mat::zeros(capacity + 1, capacity);
        let space = space.clone();
        Self { space, basis: vec![start], spare: vec![], projection, restarts: 0, ritz: vec![], exhausted: false }
    }

    /// The number k of Arnoldi steps at which the basis is now full. It grows slowly with the restarts.
    fn capacity(&self) -> usize {
        (FIRST_CAPACITY + self.restarts / RESTARTS_TO_GROW).min(self.projection.ncols())
    }

    /// Runs one Arnoldi cycle: restarts if the basis is full, fills the basis, and recomputes the Ritz pairs.
    ///
    /// `apply` overwrites its second argument with M times its first. `confine` projects a vector into M's domain.
    pub fn cycle(
        &mut self,
        mut apply: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
        confine: impl Fn(&mut [f64]),
    ) -> Result<()> {
        if self.basis.len() > self.capacity() {
            self.restart();
        }
        while self.basis.len() <= self.capacity() && !self.exhausted {
            // hⱼ₊₁,ⱼ·vⱼ₊₁ = Mvⱼ − Σ hᵢⱼvᵢ, which fills column j of H.
            let j = self.basis.len() - 1;
            let mut next = self.spare.pop().unwrap_or_else(|| vec![0.0; self.basis[j].len()]);
            apply(&self.basis[j], &mut next)?;
            confine(&mut next);
            let parts = self.space.orthogonalize(&mut next, &self.basis);
            confine(&mut next);
            let length = self.space.normalize(&mut next);
            self.exhausted = length <= f64::EPSILON * LOCAL.norm(&parts);
            parts.iter().chain([&length]).enumerate().for_each(|(i, &part)| self.projection[(i, j)] = part);
            self.basis.push(next);
        }
        let k = self.basis.len() - 1;
        let eigen = self.projection.submatrix(0, 0, k, k).eigen().map_err(|_| Error::NoConvergence)?;
        let pair = |j: usize| {
            let column = eigen.U().col(j);
            // The eigenvector is normalised so that its largest entry is real. If it is nearly a real vector up to a
            // complex factor, its real part then stands for it.
            let largest = column.iter().copied().max_by(|a, b| a.norm().total_cmp(&b.norm())).unwrap_or_default();
            let phase = largest.conj() / (largest.norm() * column.norm_l2());
            // The residual of the Ritz vector Vₖy is |hᵀy|, where hᵀ is the last row of H.
            let residual = (0..k).map(|i| column[i] * phase * self.projection[(k, i)]).sum::<c64>().norm();
            let (real, imaginary) = column.iter().map(|entry| entry * phase).map(|entry| (entry.re, entry.im)).unzip();
            Ritz { value: eigen.S()[j], residual, real, imaginary }
        };
        self.ritz = (0..k).map(pair).filter(|pair| pair.residual.is_finite()).collect();
        self.ritz.sort_by(|a, b| b.value.re.total_cmp(&a.value.re));
        Ok(())
    }

    /// The real part of the Ritz vector of `self.ritz[index]`, as a full-length vector.
    pub fn vector(&self, index: usize) -> Vec<f64> {
        self.space.combine(self.basis[0].len(), &self.ritz[index].real, &self.basis)
    }

    /// Shrinks the basis to the span of the rightmost Ritz vectors, at most half as many as it holds. A complex
    /// conjugate pair is kept as its real and imaginary parts.
    fn restart(&mut self) {
        let k = self.capacity();
        self.restarts += 1;
        let mut kept = Vec::<Vec<f64>>::new();
        for pair in self.ritz.iter().filter(|pair| pair.value.im >= 0.0) {
            if kept.len() + 2 > k / 2 {
                break;
            }
            for part in [&pair.real, &pair.imaginary].into_iter().take(1 + usize::from(pair.value.im > 0.0)) {
                let mut part = part.clone();
                LOCAL.orthogonalize(&mut part, &kept);
                if LOCAL.normalize(&mut part) > 0.0 {
                    kept.push(part);
                }
            }
        }
        // With the kept vectors as the columns of Q:  Vₖ ← VₖQ,  and H ← QᵀHₖQ above the last row hᵀQ.
        let q = Mat::from_fn(k, kept.len(), |i, j| kept[j][i]);
        let image = self.projection.submatrix(0, 0, k + 1, k) * &q;
        self.projection.fill(0.0);
        self.projection.submatrix_mut(0, 0, kept.len(), kept.len()).copy_from(q.transpose() * image.subrows(0, k));
        self.projection.row_mut(kept.len()).subcols_mut(0, kept.len()).copy_from(image.row(k));
        self.space.rotate(&mut self.basis[..k], q.as_ref());
        self.spare.extend(self.basis.drain(kept.len()..k));
    }
}
