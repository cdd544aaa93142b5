//! Restarted Arnoldi for the rightmost eigenvalues of a real operator M. It maintains
//!
//! ```text
//! M Vₖ = Vₖ₊₁ H,        Vₖ₊₁ orthonormal,  H of size (k + 1) × k,
//! ```
//!
//! and restarts on an orthonormal basis of the rightmost Ritz vectors, which is a Krylov–Schur restart in another
//! basis (Stewart, 2001).

use faer::{Mat, c64};

use crate::context::space::{LOCAL, Space};
use crate::error::{Error, Result};

/// The basis starts small, which suits a short run, and gains a vector after this many restarts.
const FIRST_CAPACITY: usize = 8;
const RESTARTS_TO_GROW: usize = 6;

/// A Ritz value, the real part of its unit vector in the basis V, and its residual.
pub(crate) struct Ritz {
    pub value: c64,
    pub residual: f64,
    real: Vec<f64>,
    imaginary: Vec<f64>,
}

pub(crate) struct Arnoldi {
    space: Space,
    basis: Vec<Vec<f64>>,
    spare: Vec<Vec<f64>>,
    projection: Mat<f64>,
    restarts: usize,
    /// The Ritz pairs of the present basis, from the right.
    pub ritz: Vec<Ritz>,
    /// The basis spans an invariant subspace.
    pub exhausted: bool,
}

impl Arnoldi {
    /// It will hold at most `capacity` + 1 vectors like `start`.
    pub fn new(space: &Space, mut start: Vec<f64>, capacity: usize) -> Self {
        space.normalize(&mut start);
        let projection = Mat::zeros(capacity + 1, capacity);
        Self {
            space: space.clone(),
            basis: vec![start],
            spare: Vec::new(),
            projection,
            restarts: 0,
            ritz: Vec::new(),
            exhausted: false,
        }
    }

    fn capacity(&self) -> usize {
        (FIRST_CAPACITY + self.restarts / RESTARTS_TO_GROW).min(self.projection.ncols())
    }

    /// Restarts if the basis is full, fills it, and renews the Ritz pairs.
    ///
    /// `apply` overwrites its second argument with M times its first. `confine` keeps a vector in M's domain.
    pub fn cycle(
        &mut self,
        mut apply: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
        confine: impl Fn(&mut [f64]),
    ) -> Result<()> {
        if self.basis.len() > self.capacity() {
            self.restart();
        }
        while self.basis.len() <= self.capacity() && !self.exhausted {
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
            // Turned so that its largest entry is real: the real part then stands for a nearly real vector.
            let largest = column.iter().copied().max_by(|a, b| a.norm().total_cmp(&b.norm())).unwrap_or_default();
            let turn = largest.conj() / (largest.norm() * column.norm_l2());
            let residual = (0..k).map(|i| column[i] * turn * self.projection[(k, i)]).sum::<c64>().norm();
            let (real, imaginary) = column.iter().map(|entry| entry * turn).map(|entry| (entry.re, entry.im)).unzip();
            Ritz { value: eigen.S()[j], residual, real, imaginary }
        };
        self.ritz = (0..k).map(pair).filter(|pair| pair.residual.is_finite()).collect();
        self.ritz.sort_by(|a, b| b.value.re.total_cmp(&a.value.re));
        Ok(())
    }

    /// The real part of Ritz vector number `index`.
    pub fn vector(&self, index: usize) -> Vec<f64> {
        self.space.combine(self.basis[0].len(), &self.ritz[index].real, &self.basis)
    }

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
        let turn = Mat::from_fn(k, kept.len(), |i, j| kept[j][i]);
        let image = self.projection.submatrix(0, 0, k + 1, k) * &turn;
        self.projection.fill(0.0);
        self.projection.submatrix_mut(0, 0, kept.len(), kept.len()).copy_from(turn.transpose() * image.subrows(0, k));
        self.projection.row_mut(kept.len()).subcols_mut(0, kept.len()).copy_from(image.row(k));
        self.space.rotate(&mut self.basis[..k], turn.as_ref());
        self.spare.extend(self.basis.drain(kept.len()..k));
    }
}
