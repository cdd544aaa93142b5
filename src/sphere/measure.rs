//! From a method's iterate to a minimiser whose value and residual come from a fresh product.

use super::subproblem::{Iterate, Minimiser, Region, Subproblem};
use crate::certify::objective::Point;
use crate::error::Result;
use crate::spectrum::task::Task;

impl Task<'_> {
    /// A point for when there was no time to find a better one: the centre, or on a sphere the way downhill from it.
    pub fn any_point(&self, subproblem: &Subproblem) -> Iterate {
        let space = self.op.space();
        let mut x = self.op.context().zeros(subproblem.gradient.len());
        if subproblem.region.least_multiplier() != 0.0 {
            space.axpy(&mut x, -1.0, subproblem.gradient);
            if space.normalize(&mut x) == 0.0 {
                self.op.draw(&mut x);
                space.normalize(&mut x);
            }
            space.scale(&mut x, subproblem.region.radius(0.0));
        }
        Iterate { x, multiplier: 0.0, converged: false }
    }

    /// Puts the point into the region, and measures it with a fresh product. Nothing is proved of it yet.
    pub fn measure(&self, subproblem: &Subproblem, iterate: Iterate) -> Result<Minimiser> {
        let space = self.op.space();
        let Iterate { mut x, mut multiplier, mut converged } = iterate;
        let length = space.norm(&x);
        let radius = subproblem.region.radius(multiplier);
        let is_on_sphere = multiplier != subproblem.region.least_multiplier();
        // A bound takes for granted that a point with a multiplier lies on the sphere, and the centre cannot be scaled onto it.
        if is_on_sphere && length == 0.0 && radius > 0.0 {
            Iterate { x, multiplier, converged } = self.any_point(subproblem);
        } else if length > 0.0 && (is_on_sphere || length > radius) {
            space.scale(&mut x, radius / length);
        }
        if !subproblem.center.is_empty() {
            space.axpy(&mut x, 1.0, subproblem.center);
        }
        self.measure_at(subproblem, x, multiplier, converged)
    }

    /// Measures x itself, which is not counted from the centre.
    pub fn measure_at(
        &self,
        subproblem: &Subproblem,
        mut x: Vec<f64>,
        multiplier: f64,
        converged: bool,
    ) -> Result<Minimiser> {
        if self.op.null_space.has_rows() {
            self.op.null_space.undo_drift(&mut x, &subproblem.base(subproblem.gradient.len()));
        }
        self.measure_in_place(subproblem, x, multiplier, converged)
    }

    /// Measures an x that is known to lie on the face's planes.
    pub fn measure_in_place(
        &self,
        subproblem: &Subproblem,
        x: Vec<f64>,
        multiplier: f64,
        converged: bool,
    ) -> Result<Minimiser> {
        let objective = subproblem.objective(self.op.hessian);
        let point = if self.is_thorough() { objective.at(x) } else { objective.roughly_at(x) }?;
        let kkt_residual = self.kkt_residual(subproblem, &point, multiplier);
        let residual = self.op.space().norm(&kkt_residual);
        self.op.context().recycle(kkt_residual);
        Ok(Minimiser::new(point, multiplier, residual, converged))
    }

    /// Replaces the multiplier of a point on a sphere by the one with the least residual, μ − (x − c)ᵀρ/r². That comes from the
    /// measured gradient, so it is accurate entry by entry even where the method's own is not.
    pub fn refit_multiplier(&self, subproblem: &Subproblem, found: &mut Minimiser) {
        let space = self.op.space();
        let Region::Round { radius, least } = subproblem.region else { return };
        let kkt_residual = self.kkt_residual(subproblem, &found.point, found.multiplier);
        let multiplier =
            found.multiplier - space.dot(&subproblem.displacement(&found.point.x), &kkt_residual) / radius / radius;
        if found.multiplier > least && multiplier > least && multiplier.is_finite() {
            found.multiplier = multiplier;
            found.residual = space.norm(&self.kkt_residual(subproblem, &found.point, multiplier));
        }
    }

    /// ∇f(x) + μ(x − c).
    pub fn lagrangian_gradient(&self, subproblem: &Subproblem, point: &Point, multiplier: f64) -> Vec<f64> {
        let mut gradient = self.op.context().copy(&point.x);
        if !subproblem.center.is_empty() {
            self.op.space().axpy(&mut gradient, -1.0, subproblem.center);
        }
        self.op.space().axpby(&mut gradient, multiplier, 1.0, &point.gradient);
        gradient
    }

    /// ρ: that gradient in the subspace.
    pub fn kkt_residual(&self, subproblem: &Subproblem, point: &Point, multiplier: f64) -> Vec<f64> {
        let mut kkt_residual = self.lagrangian_gradient(subproblem, point, multiplier);
        self.op.null_space.project(&mut kkt_residual);
        kkt_residual
    }
}
