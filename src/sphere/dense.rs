//! The dense method: one eigendecomposition, in which the problem is the secular equation itself.

use super::deflated::complete_second;
use super::method::SphereMethod;
use super::secular::{self, Secular};
use super::subproblem::{Iterate, Minimiser, Second, SecondSearch, Subproblem};
use crate::context::LOCAL;
use crate::spectrum::{Attempt, Diagonalised, Spectrum, Task};

/// The dense method on one face: it diagonalises A once, and solves the secular equation in the eigenbasis.
#[derive(Default)]
pub(super) struct Dense {
    spectrum: Diagonalised,
}

impl SphereMethod for Dense {
    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.spectrum
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        let basis = self.spectrum.basis(task)?;
        let (x, root) =
            secular::in_eigenbasis(basis, subproblem.gradient, subproblem.region, task.op.hessian.rounding());
        Ok(Some(task.measure(subproblem, Iterate { x, multiplier: root.estimate.multiplier, converged: true })?))
    }

    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
        let SecondSearch { subproblem, lowest, .. } = search;
        let basis = self.spectrum.basis(task)?;
        let parts = basis.coordinates(subproblem.gradient);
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
