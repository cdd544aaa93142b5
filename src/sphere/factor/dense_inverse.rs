//! The inverse of K = A + σI on a subspace, by a dense Cholesky factor.
//!
//! Each normal eliminates one *basic* variable, so the subspace is the range of Z = [I; W], and the inverse there is
//! Z(ZᵀKZ)⁻¹Zᵀ. The basic variables are those that K resists least, so that W mixes no large entry into small ones.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::{ColRef, Mat, MatMut, MatRef, Par};

use super::inverse::Shift;
use crate::operator::projected::Subspace;

pub(super) struct DenseInverse {
    basic: Vec<usize>,
    others: Vec<usize>,
    /// W: the basic variables in terms of the others.
    weights: Mat<f64>,
    factor: Mat<f64>,
}

impl DenseInverse {
    /// `None` unless K is positive definite on the subspace. `least_row` is the size of A's smallest row.
    pub fn new(matrix: MatRef<f64>, subspace: &Subspace, shift: Shift, least_row: f64) -> Option<Self> {
        let stiffness = |i: usize| (matrix[(i, i)].abs() + shift.value.abs()).max(least_row).sqrt();
        let mut inverse = Self::eliminate(matrix.nrows(), subspace, stiffness);
        let Self { basic, others, weights, factor } = &mut inverse;
        let block = |rows: &[usize], columns: &[usize]| {
            let entry = |i: usize, j: usize| matrix[(i, j)] + if i == j { shift.value } else { 0.0 };
            Mat::from_fn(rows.len(), columns.len(), |i, j| entry(rows[i], columns[j]))
        };
        *factor = block(others, others);
        let coupling = block(basic, others);
        let corner = block(basic, basic);
        if !basic.is_empty() {
            *factor += weights.transpose() * (&coupling + &corner * &*weights) + coupling.transpose() * &*weights;
        }
        for (j, &i) in others.iter().enumerate().filter(|_| shift.concedes) {
            let size = |k: usize, l: usize| matrix[(basic[k], basic[l])].abs() + shift.value.abs() * f64::from(k == l);
            let row = |k: usize| (0..basic.len()).map(|l| size(k, l) * weights[(l, j)].abs()).sum::<f64>();
            let mixed: f64 =
                (0..basic.len()).map(|k| weights[(k, j)].abs() * (2.0 * coupling[(k, j)].abs() + row(k))).sum();
            factor[(j, j)] += shift.concession(matrix[(i, i)].abs() + mixed);
        }
        let scratch = llt::factor::cholesky_in_place_scratch::<f64>(others.len(), Par::Seq, Default::default());
        let mut buffer = MemBuffer::new(scratch);
        let stack = MemStack::new(&mut buffer);
        llt::factor::cholesky_in_place(factor.as_mut(), Default::default(), Par::Seq, stack, Default::default())
            .ok()?;
        Some(inverse)
    }

    /// Gauss-Jordan elimination on the normals, with complete pivoting in the variables that equilibrate K.
    fn eliminate(n: usize, subspace: &Subspace, stiffness: impl Fn(usize) -> f64) -> Self {
        let mut is_other = vec![true; n];
        subspace.fixed.iter().for_each(|&i| is_other[i] = false);
        let mut rows = subspace.normals.clone();
        let mut basic = Vec::new();
        let softness: Vec<f64> = (0..n).map(|i| stiffness(i).recip()).collect();
        for k in 0..rows.len() {
            let size = |&(row, i): &(usize, usize)| rows[row][i].abs() * softness[i];
            let places = (k..rows.len()).flat_map(|row| (0..n).filter(|&i| is_other[i]).map(move |i| (row, i)));
            let Some((row, variable)) = places.max_by(|a, b| size(a).total_cmp(&size(b))) else { break };
            rows.swap(k, row);
            let pivot: Vec<f64> = rows[k].iter().map(|entry| entry / rows[k][variable]).collect();
            for row in &mut rows {
                let multiple = row[variable];
                crate::linalg::vector::add_piece(row, -multiple, &pivot);
            }
            rows[k] = pivot;
            is_other[variable] = false;
            basic.push(variable);
        }
        let others: Vec<usize> = (0..n).filter(|&i| is_other[i]).collect();
        let weights = Mat::from_fn(basic.len(), others.len(), |k, j| -rows[k][others[j]]);
        Self { basic, others, weights, factor: Mat::new() }
    }

    pub fn solve(&self, x: &mut [f64]) {
        let at_basic: Vec<f64> = self.basic.iter().map(|&i| x[i]).collect();
        let pulled = self.weights.transpose() * ColRef::from_slice(&at_basic);
        let mut reduced: Vec<f64> = self.others.iter().zip(pulled.iter()).map(|(&i, pull)| x[i] + pull).collect();
        let column = MatMut::from_column_major_slice_mut(&mut reduced, self.others.len(), 1);
        llt::solve::solve_in_place(self.factor.as_ref(), column, Par::Seq, MemStack::new(&mut []));
        let at_basic = &self.weights * ColRef::from_slice(&reduced);
        x.fill(0.0);
        self.others
            .iter()
            .zip(&reduced)
            .chain(self.basic.iter().zip(at_basic.iter()))
            .for_each(|(&i, &entry)| x[i] = entry);
    }
}
