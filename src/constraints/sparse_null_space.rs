//! The null space of many sparse equations and a few dense rows. A vector is projected by the equations first. The
//! dense rows have been projected in the same way, so projecting by them second keeps it in the equations' null space.

use std::sync::Arc;

use super::echelon::Echelon;
use super::equations::SparseEquations;
use super::null_space::NullSpace;
use super::qr_null_space::{CANCELLATION, QrNullSpace};
use crate::context::Space;
use crate::linalg::lanes::{self, Lane};
use crate::linalg::vector;

/// The null space of sparse equations, and of dense rows that lie within it.
#[derive(Clone)]
pub(crate) struct SparseNullSpace {
    space: Space,
    equations: Arc<SparseEquations>,
    /// The null space of the fixed variables and the projected dense rows.
    dense: QrNullSpace,
    /// An orthonormal basis of the equations' null space, where the dense rows leave at most two of its dimensions.
    basis: Option<Arc<[Vec<f64>]>>,
}

impl SparseNullSpace {
    /// The null space of `equations` and of `dense`, whose rows lie in that of the equations.
    pub fn new(space: &Space, equations: &Arc<SparseEquations>, dense: QrNullSpace) -> Self {
        // A face of one or two points must be known as such, and so must one that a deflation leaves nothing of.
        let basis = equations.basis_below(dense.range_basis().len() + 3).map(Arc::from);
        Self { space: space.clone(), equations: Arc::clone(equations), dense, basis }
    }

    /// The null space of `equations` alone.
    pub fn of_equations(space: &Space, equations: &Arc<SparseEquations>) -> Self {
        Self::new(space, equations, QrNullSpace::of_bounds(space, equations.fixed.clone()))
    }

    /// Projects x, which lies in the equations' null space, by the dense rows, and returns its norm. If that cancels
    /// most of x, both projections are repeated.
    fn finish_projection(&self, x: &mut [f64]) -> f64 {
        let before = self.space.norm(x);
        if !self.dense.has_rows() {
            return before;
        }
        self.dense.project(x);
        if before > CANCELLATION * self.space.norm(x) {
            self.equations.project([&mut *x]);
            self.dense.project(x);
        }
        self.space.norm(x)
    }
}

impl NullSpace for SparseNullSpace {
    /// The rank of the equations is found only where few dimensions are left. Otherwise it counts as 1.
    fn codimension(&self) -> usize {
        let n = self.equations.rows().matrix.width();
        let of_equations = usize::from(self.equations.rows().matrix.height() > 0);
        match &self.basis {
            Some(basis) => (n - basis.len() + self.dense.range_basis().len()).min(n),
            None => self.dense.codimension() + of_equations,
        }
    }

    fn fixed(&self) -> &[usize] {
        self.dense.fixed()
    }

    fn has_rows(&self) -> bool {
        true
    }

    fn sparse_equations(&self) -> Option<&SparseEquations> {
        Some(&self.equations)
    }

    fn project(&self, x: &mut [f64]) {
        self.equations.project([&mut *x]);
        self.finish_projection(x);
    }

    fn axpy_and_project(&self, y: &mut [f64], weights: &[f64], x: &[f64], norms: &mut [f64]) {
        let &[first, second] = weights else {
            self.space.axpy(y, weights[0], x);
            self.equations.project([&mut *y]);
            norms[0] = self.finish_projection(y);
            return;
        };
        lanes::axpby_piece::<2, 2>(y, [1.0; 2], [first, second], x);
        let [mut first, mut second] = [0, 1].map(|lane| Lane::new(y, 2, lane).to_vec());
        self.equations.project([&mut first, &mut second]);
        norms.copy_from_slice(&[self.finish_projection(&mut first), self.finish_projection(&mut second)]);
        self.space.interleave(Some(&first), &second, y);
    }

    fn add_particular_solution(&self, right_side: &[f64], x: &mut [f64]) {
        self.dense.add_particular_solution(right_side, x);
    }

    fn multipliers(&self, gradient: &[f64]) -> Vec<f64> {
        self.dense.multipliers(gradient)
    }

    fn infeasibility(&self, x: &[f64]) -> f64 {
        self.dense.infeasibility(x)
    }

    fn undo_drift(&self, x: &mut [f64], member: &[f64]) {
        let mut from_member = vector::add_scaled(x, -1.0, member);
        if !self.equations.is_null(&from_member, self.space.norm(x) + self.space.norm(member)) {
            self.equations.project([&mut from_member]);
            self.space.zip(x, member, &from_member, |member, along| member + along);
        }
        self.dense.undo_drift(x, member);
    }

    fn deflated(&self, direction: &[f64]) -> Box<dyn NullSpace> {
        Box::new(Self { dense: self.dense.without(direction), ..self.clone() })
    }

    fn range_basis(&self) -> &[Vec<f64>] {
        self.dense.range_basis()
    }

    fn only_direction(&self, n: usize) -> Vec<f64> {
        let projected = |direction: &Vec<f64>| {
            let mut direction = direction.clone();
            self.project(&mut direction);
            (self.space.normalize(&mut direction), direction)
        };
        let longest =
            self.basis.iter().flat_map(|basis| basis.iter()).map(projected).max_by(|a, b| a.0.total_cmp(&b.0));
        longest.map_or_else(|| vec![0.0; n], |(_, direction)| direction)
    }

    fn echelon(&self, _: &dyn Fn(usize) -> f64, _: &mut dyn FnMut(usize) -> bool) -> Option<Echelon> {
        None
    }
}
