//! The dense method: one eigendecomposition, in which the problem is the secular equation itself. For least squares it
//! is the singular value decomposition of B.

use super::deflated::complete_second;
use super::least_squares::Refinement;
use super::method::{BoxedInverse, SphereMethod};
use super::secular::Secular;
use super::subproblem::{Iterate, Minimiser, Second, SecondSearch, Subproblem};
use crate::context::LOCAL;
use crate::error::Result;
use crate::spectrum::{Attempt, Diagonalised, Spectrum, Task};

/// The dense method on one face: it diagonalises A once, and solves the secular equation in the eigenbasis.
#[derive(Default)]
pub(super) struct Dense {
    spectrum: Diagonalised,
}

impl Dense {
    /// The coordinates Vᵀg of the gradient at the centre, in the eigenbasis V. The part of a least-squares term is
    /// (BV)ᵀr for its residual r, since the rounding in Bᵀr would swamp the coordinates of small singular values.
    fn gradient_parts(&mut self, task: Task, subproblem: &Subproblem) -> Result<Vec<f64>> {
        let basis = self.spectrum.basis(task)?;
        let Some((misfit, matrix)) = subproblem.misfit.zip(task.op.hessian.gram_root()) else {
            return Ok(basis.coordinates(subproblem.gradient));
        };
        let mut parts = basis.coordinates(misfit.own_linear());
        let residual = matrix.residual(subproblem.center, &misfit.target)?;
        self.spectrum
            .singular
            .iter()
            .for_each(|singular| LOCAL.axpy(&mut parts, 1.0, &LOCAL.dots(&singular.images, &residual)));
        Ok(parts)
    }
}

impl SphereMethod for Dense {
    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.spectrum
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        let parts = self.gradient_parts(task, subproblem)?;
        // The singular values keep their digits when they are squared, so a shift far below their error is still sound.
        let singular_error = self.spectrum.singular.as_ref().map(|singular| singular.error);
        let basis = self.spectrum.basis(task)?;
        let lowest = basis.values[0];
        let rounding =
            singular_error.map_or(task.op.hessian.rounding(), |error| f64::EPSILON * (lowest + error * error));
        let mut secular = Secular::default();
        let root = secular.global(basis.diagonal(0), &parts, [lowest, f64::INFINITY], subproblem.region, rounding);
        let multiplier = root.estimate.multiplier;
        let found = task.measure(subproblem, Iterate { x: basis.expand(&secular.y), multiplier, converged: true })?;

        let Some(matrix) = subproblem.misfit.and(task.op.hessian.gram_root()).filter(|_| multiplier >= 0.0) else {
            return Ok(Some(found));
        };
        let inverse = self.gram_inverse(task, multiplier)?;
        Ok(Some(Refinement { task, subproblem, matrix, preconditioner: inverse.as_deref() }.run(found)?.0))
    }

    fn gram_inverse(&mut self, task: Task, shift: f64) -> Result<Option<BoxedInverse<'_>>> {
        let basis = self.spectrum.basis(task)?;
        Ok(Some(Box::new(move |x| {
            // A singular value that counts as zero is left out, unless the shift stands in for it.
            let divided = |(part, value): (f64, &f64)| if value + shift > 0.0 { part / (value + shift) } else { 0.0 };
            basis.expand(&basis.coordinates(x).into_iter().zip(&basis.values).map(divided).collect::<Vec<_>>())
        })))
    }

    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
        let SecondSearch { subproblem, lowest, .. } = search;
        let parts = self.gradient_parts(task, subproblem)?;
        let basis = self.spectrum.basis(task)?;
        let mut secular = Secular::default();
        let radius = subproblem.region.radius(0.0);
        let Some(depth) = secular.second(basis.diagonal(1), &parts[1..], lowest.value, parts[0], radius) else {
            return Ok(Second::Absent);
        };
        let x = LOCAL.combine(subproblem.gradient.len(), &secular.y, &basis.vectors[1..]);
        let rest = Iterate { x, multiplier: -depth - lowest.value, converged: true };
        complete_second(task, search, Second::Found(rest))
    }
}
