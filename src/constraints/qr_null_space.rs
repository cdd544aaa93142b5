//! The null space of a few dense rows, from the factorisation Cᵀ = QR. The projection is P = I − QQᵀ on the free
//! variables.

use std::array::from_fn;
use std::sync::Arc;

use super::echelon::{Echelon, Equation};
use super::feasibility::DRIFT;
use super::null_space::NullSpace;
use crate::context::Space;
use crate::linalg::vector::SAFE_SQUARE;
use crate::linalg::{Qr, Triangle, lanes, vector};

/// A projection y ← Py is repeated if ‖y − Py‖ > CANCELLATION·‖Py‖. Its rounding errors, which do not lie in the null
/// space, would otherwise be a visible part of the result.
pub(super) const CANCELLATION: f64 = 4.0;

/// The null space of active bounds and of a few dense rows C, held as the factorisation Cᵀ = QR.
#[derive(Clone)]
pub(crate) struct QrNullSpace {
    space: Space,
    /// The indices of the variables that active bounds fix, on this MPI rank.
    fixed: Vec<usize>,
    /// The number of fixed variables over all ranks.
    fixed_count: usize,
    /// The columns of Q in Cᵀ = QR, followed by any deflated directions. They are orthonormal, and zero in the fixed
    /// variables.
    basis: Vec<Vec<f64>>,
    /// The triangular factor R in Cᵀ = QR.
    triangle: Arc<Triangle>,
    /// The active rows as equations Cx = b. Each row of C has length at most 1.
    equations: Arc<[Equation]>,
}

impl QrNullSpace {
    /// The null space when no constraint is active.
    pub fn whole(space: &Space) -> Self {
        let (triangle, equations) = Default::default();
        Self { space: space.clone(), fixed: Vec::new(), fixed_count: 0, basis: Vec::new(), triangle, equations }
    }

    /// The null space when only the bounds of the `fixed` variables are active. Each MPI rank lists its own variables.
    pub fn of_bounds(space: &Space, fixed: Vec<usize>) -> Self {
        Self { fixed_count: space.count(fixed.len()), fixed, ..Self::whole(space) }
    }

    /// The null space of `equations` and of the `fixed` variables, where `qr` factors the equations' normals. `fixed`
    /// must be empty in a solve across ranks.
    pub fn new(space: &Space, fixed: Vec<usize>, equations: Arc<[Equation]>, qr: Qr) -> Self {
        let triangle = Arc::new(qr.triangle);
        Self { space: space.clone(), fixed_count: fixed.len(), fixed, basis: qr.basis, triangle, equations }
    }

    /// The part of this null space that is orthogonal to `direction`, a unit vector in it.
    pub(super) fn without(&self, direction: &[f64]) -> Self {
        let mut deflated = self.clone();
        deflated.basis.push(direction.to_vec());
        deflated
    }

    /// y ← P(y + weight·x) on `L` interleaved vectors (lanes), for the projection P. Returns the norm of each result.
    /// Each pass over y also takes the inner product that the next pass needs.
    fn axpy_and_project_lanes<const L: usize>(&self, y: &mut [f64], weights: [f64; L], x: &[f64]) -> [f64; L] {
        let space = &self.space;
        let column = |k: usize| self.basis.get(k).map(Vec::as_slice);
        self.fixed.iter().for_each(|&i| y[L * i..L * (i + 1)].fill(0.0));
        // y ← y + weight·x, and then y ← y − (qₖᵀy)qₖ for each column. The last pass returns yᵀy.
        let mut product = space.backward().axpy_then_dot::<L, L>(y, weights, x, column(0));
        let mut removed = [0.0f64; L];
        for (k, along) in self.basis.iter().enumerate() {
            removed = from_fn(|lane| removed[lane].hypot(product[lane]));
            product = space.axpy_then_dot::<L, 1>(y, product.map(|part| -part), along, column(k + 1));
        }
        from_fn(|lane| {
            let norm = product[lane].sqrt();
            if (SAFE_SQUARE..f64::INFINITY).contains(&product[lane]) && removed[lane] <= CANCELLATION * norm {
                return norm;
            }
            // The projection cancelled too much of y, or yᵀy is out of range: project again, and take a scaled norm.
            lanes::with_lane::<L, _>(y, lane, |y| {
                self.project(y);
                space.norm(y)
            })
        })
    }
}

impl NullSpace for QrNullSpace {
    fn codimension(&self) -> usize {
        self.fixed_count + self.basis.len()
    }

    fn fixed(&self) -> &[usize] {
        &self.fixed
    }

    fn has_rows(&self) -> bool {
        !self.basis.is_empty()
    }

    fn project(&self, x: &mut [f64]) {
        self.fixed.iter().for_each(|&i| x[i] = 0.0);
        if self.has_rows() {
            self.space.orthogonalize(x, &self.basis);
        }
    }

    fn axpy_and_project(&self, y: &mut [f64], weights: &[f64], x: &[f64], norms: &mut [f64]) {
        match *weights {
            [first, second] => norms.copy_from_slice(&self.axpy_and_project_lanes(y, [first, second], x)),
            _ => norms.copy_from_slice(&self.axpy_and_project_lanes(y, [weights[0]], x)),
        }
    }

    fn add_particular_solution(&self, right_side: &[f64], x: &mut [f64]) {
        self.triangle.add_solution(&self.space, &self.basis, right_side, x);
    }

    fn multipliers(&self, gradient: &[f64]) -> Vec<f64> {
        // ν = R⁻¹Qᵀg
        self.triangle.solve(self.space.dots(&self.basis[..self.equations.len()], gradient))
    }

    fn infeasibility(&self, x: &[f64]) -> f64 {
        self.equations.iter().map(|equation| equation.violation(&self.space, x)).sum()
    }

    fn undo_drift(&self, x: &mut [f64], member: &[f64]) {
        let space = &self.space;
        // x ← x − QQᵀ(x − member)
        let drift = space.dots(&self.basis, &vector::add_scaled(x, -1.0, member));
        let terms = |column: &[f64]| space.dot_magnitudes(column, x) + space.dot_magnitudes(column, member);
        if self.basis.iter().zip(&drift).any(|(column, drift)| drift.abs() > DRIFT * terms(column)) {
            space.add_terms(x, drift.len(), |k| (-drift[k], &self.basis[k]));
        }
    }

    fn deflated(&self, direction: &[f64]) -> Box<dyn NullSpace> {
        Box::new(self.without(direction))
    }

    fn range_basis(&self) -> &[Vec<f64>] {
        &self.basis
    }

    /// The line is found by projecting a coordinate axis. The axis with the least part outside the null space gives the
    /// most accurate direction.
    fn only_direction(&self, n: usize) -> Vec<f64> {
        let space = &self.space;
        let mut outside: Vec<f64> =
            (0..n).map(|i| self.basis.iter().map(|normal| normal[i] * normal[i]).sum()).collect();
        self.fixed.iter().for_each(|&i| outside[i] = 1.0);
        let least = -space.max(outside.iter().map(|part| -part));
        let place = |i: usize| (space.first_row() + i) as f64;
        let axis = space.max((0..n).filter(|&i| outside[i] == least).map(place));
        let mut direction: Vec<f64> = (0..n).map(|i| f64::from(place(i) == axis)).collect();
        self.project(&mut direction);
        space.normalize(&mut direction);
        direction
    }

    fn echelon(&self, weight: &dyn Fn(usize) -> f64, halts_after: &mut dyn FnMut(usize) -> bool) -> Option<Echelon> {
        Echelon::new(&self.equations, weight, halts_after)
    }
}
