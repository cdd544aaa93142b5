//! The dense method: one eigendecomposition, in which the problem is the secular equation itself.

use faer::{Mat, MatRef};

use super::deflated::complete_second;
use super::method::{Attempt, Spectrum, SphereMethod, Task};
use super::question::{Iterate, Lowest, Minimiser, Question, Second};
use super::secular::{self, Secular};
use crate::certify::accuracy::EigenAim;
use crate::certify::rounding::in_dense_eigenvalue;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::operator::projected::Projected;

#[derive(Default)]
pub(super) struct Dense {
    basis: Option<Eigenbasis>,
}

impl Dense {
    fn basis(&mut self, task: Task) -> Result<&Eigenbasis> {
        let operator = task.op.operator;
        let basis = match self.basis.take() {
            Some(basis) => basis,
            None => diagonalise(task.setup.cache.entries(operator)?, task.op)?,
        };
        operator.observe_norm(basis.norm());
        Ok(self.basis.insert(basis))
    }
}

impl SphereMethod for Dense {
    fn spectrum(&mut self) -> &mut dyn Spectrum {
        self
    }

    fn global(&mut self, task: Task, question: &Question) -> Attempt<Option<Minimiser>> {
        let basis = self.basis(task)?;
        let (x, root) = secular::in_eigenbasis(basis, question.gradient, question.region, task.op.operator.rounding());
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
        let basis = self.basis(task)?;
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

impl Spectrum for Dense {
    fn floor(&mut self, op: Projected) -> f64 {
        let error = in_dense_eigenvalue(op.operator.dim(), op.operator.norm());
        self.lowest_estimate().map_or(f64::NEG_INFINITY, |lowest| lowest - error)
    }

    fn lowest_estimate(&mut self) -> Option<f64> {
        self.basis.as_ref().map(|basis| basis.values[0])
    }

    fn raise_floor(&mut self, task: Task, _: f64) -> Attempt<()> {
        Ok(self.basis(task).map(drop)?)
    }

    fn lowest(&mut self, task: Task, _: &dyn Fn(f64) -> EigenAim) -> Attempt<Option<Lowest>> {
        let basis = self.basis(task)?;
        Ok(Some(Lowest { value: basis.values[0], vector: basis.vectors[0].clone(), converged: true }))
    }

    fn second_ceiling(&mut self, _: Projected) -> f64 {
        self.basis.as_ref().and_then(|basis| basis.values.get(1).copied()).unwrap_or(f64::INFINITY)
    }
}

/// The eigenpairs of A on a subspace: those of PAP + c(I − P), with c so high that the normals come last.
fn diagonalise(matrix: MatRef<f64>, op: Projected) -> Result<Eigenbasis> {
    let subspace = op.subspace;
    if subspace.codimension() == 0 {
        return Eigenbasis::watched(matrix.to_owned(), op.monitor());
    }
    let n = matrix.nrows();
    let mut is_free = vec![true; n];
    subspace.fixed.iter().for_each(|&i| is_free[i] = false);
    let free: Vec<usize> = (0..n).filter(|&i| is_free[i]).collect();
    let mut part = Mat::from_fn(free.len(), free.len(), |i, j| matrix[(free[i], free[j])]);
    let normals = Mat::from_fn(free.len(), subspace.normals.len(), |i, k| subspace.normals[k][free[i]]);
    let bound = part.col_iter().map(|column| column.norm_l1()).fold(0.0, f64::max).min(part.norm_l2());
    let high = if bound > 0.0 { 2.0 * bound } else { 1.0 };
    part -= &normals * (normals.transpose() * &part);
    part -= (&part * &normals - &normals * faer::Scale(high)) * normals.transpose();
    let mut basis = Eigenbasis::watched(part, op.monitor())?;
    basis.values.truncate(n - subspace.codimension());
    basis.vectors.truncate(n - subspace.codimension());
    if bound == 0.0 {
        basis.values.fill(0.0);
    }
    for vector in &mut basis.vectors {
        let short = std::mem::replace(vector, vec![0.0; n]);
        free.iter().zip(short).for_each(|(&i, entry)| vector[i] = entry);
    }
    Ok(basis)
}
