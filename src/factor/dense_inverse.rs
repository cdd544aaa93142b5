//! The inverse of K = A + σI on a face, by a dense Cholesky factor.
//!
//! Each of the face's normals eliminates one *basic* variable, so the face's null space is the range of Z = [I; W], and
//! the inverse there is Z(ZᵀKZ)⁻¹Zᵀ.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::cholesky::llt::solve::solve_in_place;
use faer::{Mat, MatMut, MatRef, Par};

use super::inverse::Shift;
use crate::constraints::Echelon;
use crate::context::Monitor;
use crate::error::Result;

/// The dense Cholesky factor of the reduced Hessian ZᵀKZ, where K = A + σI and Z spans the null space of a face.
pub(super) struct DenseInverse {
    /// The independent variables of the face: those that are neither fixed nor eliminated (basic).
    nonbasic: Vec<usize>,
    /// The Cholesky factor L of the reduced Hessian ZᵀKZ, in the lower triangle.
    factor: Mat<f64>,
}

impl DenseInverse {
    /// Forms and factors the reduced Hessian of K = `matrix` + σI on the face with these `fixed` variables and planes
    /// (`echelon`). `None` unless K is positive definite on the face.
    pub fn new(
        matrix: MatRef<f64>,
        fixed: &[usize],
        echelon: &Echelon,
        shift: Shift,
        monitor: &Monitor,
    ) -> Result<Option<Self>> {
        let basic = &echelon.basic;
        let mut is_nonbasic = vec![true; matrix.nrows()];
        fixed.iter().chain(basic).for_each(|&i| is_nonbasic[i] = false);
        let nonbasic: Vec<usize> = (0..matrix.nrows()).filter(|&i| is_nonbasic[i]).collect();
        let weights = Mat::from_fn(basic.len(), nonbasic.len(), |k, j| -echelon.rows[k].normal[nonbasic[j]]);
        let block = |rows: &[usize], columns: &[usize]| {
            let entry = |i: usize, j: usize| matrix[(i, j)] + if i == j { shift.value } else { 0.0 };
            Mat::from_fn(rows.len(), columns.len(), |i, j| entry(rows[i], columns[j]))
        };
        // ZᵀKZ = K_nn + Wᵀ(K_bn + K_bb·W) + K_bnᵀW, in the blocks of the nonbasic (n) and the basic (b) variables.
        let mut factor = block(&nonbasic, &nonbasic);
        let coupling = block(basic, &nonbasic);
        let corner = block(basic, basic);
        if !basic.is_empty() {
            factor += weights.transpose() * (&coupling + &corner * &weights) + coupling.transpose() * &weights;
        }
        // If the shift asks for it, each diagonal entry of ZᵀKZ is raised by a few ε of the size of its terms.
        for (j, &i) in nonbasic.iter().enumerate().filter(|_| shift.is_regularised) {
            let size = |k: usize, l: usize| matrix[(basic[k], basic[l])].abs() + shift.value.abs() * f64::from(k == l);
            let row = |k: usize| (0..basic.len()).map(|l| size(k, l) * weights[(l, j)].abs()).sum::<f64>();
            let mixed: f64 =
                (0..basic.len()).map(|k| weights[(k, j)].abs() * (2.0 * coupling[(k, j)].abs() + row(k))).sum();
            factor[(j, j)] += shift.concession(matrix[(i, i)].abs() + mixed);
        }
        monitor.wait_for((nonbasic.len() as f64).powi(3) / 6.0, move || {
            let scratch = cholesky_in_place_scratch::<f64>(nonbasic.len(), Par::Seq, Default::default());
            let mut buffer = MemBuffer::new(scratch);
            let stack = MemStack::new(&mut buffer);
            let outcome = cholesky_in_place(factor.as_mut(), Default::default(), Par::Seq, stack, Default::default());
            Ok(outcome.ok().map(|_| Self { nonbasic, factor }))
        })
    }

    /// Solves with the reduced Hessian, in place: x_n ← (ZᵀKZ)⁻¹x_n on the nonbasic variables. All other entries become
    /// zero, and the caller fills in the basic ones.
    pub fn solve(&self, x: &mut [f64]) {
        let mut reduced: Vec<f64> = self.nonbasic.iter().map(|&i| x[i]).collect();
        let column = MatMut::from_column_major_slice_mut(&mut reduced, self.nonbasic.len(), 1);
        solve_in_place(self.factor.as_ref(), column, Par::Seq, MemStack::new(&mut []));
        x.fill(0.0);
        self.nonbasic.iter().zip(reduced).for_each(|(&i, entry)| x[i] = entry);
    }
}
