//! The dense method: one eigendecomposition, in which the problem is the secular equation itself.

use super::deflated::complete_second;
use super::method::SphereMethod;
use super::question::{Iterate, Minimiser, Question, Second};
use super::secular::{self, Secular};
use crate::context::space::LOCAL;
use crate::spectrum::diagonalised::Diagonalised;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// The dense method on one face.
#[derive(Default)]
pub(super) struct Dense {
    spectrum: Diagonalised,
}

impl SphereMethod for Dense {
    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.spectrum
    }

    fn global(&mut self, task: Task, question: &Question) -> Attempt<Option<Minimiser>> {
        let basis = self.spectrum.basis(task)?;
        let (x, root) = secular::in_eigenbasis(basis, question.gradient, question.region, task.op.hessian.rounding());
        Ok(Some(task.measure(question, Iterate { x, multiplier: root.estimate.multiplier, converged: true })?))
    }

    fn second(
        &mut self,
        task: Task,
        question: &Question,
        global: &Minimiser,
        lowest: &Lowest,
        _: f64,
    ) -> Attempt<Second<Minimiser>> {
        let basis = self.spectrum.basis(task)?;
        let parts = basis.coordinates(question.gradient);
        let mut secular = Secular::default();
        let radius = question.region.radius(0.0);
        let Some(depth) = secular.second(basis.diagonal(1), &parts[1..], lowest.value, parts[0], radius) else {
            return Ok(Second::Absent);
        };
        let x = LOCAL.combine(question.gradient.len(), &secular.y, &basis.vectors[1..]);
        let rest = Iterate { x, multiplier: -depth - lowest.value, converged: true };
        Ok(complete_second(task, question, global, lowest, Second::Found(rest))?)
    }
}
