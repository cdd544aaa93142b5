//! The inverse of K = A + σI on a subspace, by a dense Cholesky factor.
//!
//! Each normal eliminates one *basic* variable, so the subspace is the range of Z = [I; W], and the inverse there is
//! Z(ZᵀKZ)⁻¹Zᵀ.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::{Mat, MatMut, MatRef, Par};

use super::inverse::Shift;
use crate::constraints::echelon::Echelon;
use crate::context::monitor::Monitor;
use crate::error::Result;

pub(crate) struct DenseInverse {
    /// The variables that are neither fixed nor basic.
    others: Vec<usize>,
    factor: Mat<f64>,
}

impl DenseInverse {
    /// `None` unless K is positive definite on the subspace.
    pub fn new(
        matrix: MatRef<f64>,
        fixed: &[usize],
        echelon: &Echelon,
        shift: Shift,
        monitor: &Monitor,
    ) -> Result<Option<Self>> {
        let basic = &echelon.basic;
        let mut is_other = vec![true; matrix.nrows()];
        fixed.iter().chain(basic).for_each(|&i| is_other[i] = false);
        let others: Vec<usize> = (0..matrix.nrows()).filter(|&i| is_other[i]).collect();
        let weights = Mat::from_fn(basic.len(), others.len(), |k, j| -echelon.rows[k].normal[others[j]]);
        let block = |rows: &[usize], columns: &[usize]| {
            let entry = |i: usize, j: usize| matrix[(i, j)] + if i == j { shift.value } else { 0.0 };
            Mat::from_fn(rows.len(), columns.len(), |i, j| entry(rows[i], columns[j]))
        };
        let mut factor = block(&others, &others);
        let coupling = block(basic, &others);
        let corner = block(basic, basic);
        if !basic.is_empty() {
            factor += weights.transpose() * (&coupling + &corner * &weights) + coupling.transpose() * &weights;
        }
        for (j, &i) in others.iter().enumerate().filter(|_| shift.concedes) {
            let size = |k: usize, l: usize| matrix[(basic[k], basic[l])].abs() + shift.value.abs() * f64::from(k == l);
            let row = |k: usize| (0..basic.len()).map(|l| size(k, l) * weights[(l, j)].abs()).sum::<f64>();
            let mixed: f64 =
                (0..basic.len()).map(|k| weights[(k, j)].abs() * (2.0 * coupling[(k, j)].abs() + row(k))).sum();
            factor[(j, j)] += shift.concession(matrix[(i, i)].abs() + mixed);
        }
        monitor.wait_for((others.len() as f64).powi(3) / 6.0, move || {
            let scratch = llt::factor::cholesky_in_place_scratch::<f64>(others.len(), Par::Seq, Default::default());
            let mut buffer = MemBuffer::new(scratch);
            let stack = MemStack::new(&mut buffer);
            let outcome = llt::factor::cholesky_in_place(
                factor.as_mut(),
                Default::default(),
                Par::Seq,
                stack,
                Default::default(),
            );
            Ok(outcome.ok().map(|_| Self { others, factor }))
        })
    }

    /// From a reduced gradient to a direction, but for its basic variables.
    pub fn solve(&self, x: &mut [f64]) {
        let mut reduced: Vec<f64> = self.others.iter().map(|&i| x[i]).collect();
        let column = MatMut::from_column_major_slice_mut(&mut reduced, self.others.len(), 1);
        llt::solve::solve_in_place(self.factor.as_ref(), column, Par::Seq, MemStack::new(&mut []));
        x.fill(0.0);
        self.others.iter().zip(reduced).for_each(|(&i, entry)| x[i] = entry);
    }
}
