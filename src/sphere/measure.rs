//! From a method's iterate to a minimiser whose value and residual come from a fresh product.

use super::subproblem::{Iterate, Minimiser, Region, Subproblem};
use crate::certify::Point;
use crate::context::CHUNK;
use crate::error::Result;
use crate::linalg::vector::{SAFE_SQUARE, dot_piece};
use crate::spectrum::{Attempt, Task};

impl Task<'_> {
    /// A feasible point for when there was no time to find a better one: the centre, or on a sphere the point in the
    /// direction of steepest descent (a random one if g = 0).
    pub(super) fn any_point(&self, subproblem: &Subproblem) -> Iterate {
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

    /// Ends a solve that found no iterate: reports the shortfall, and evaluates a feasible point in its place.
    pub(super) fn give_up(&self, subproblem: &Subproblem) -> Attempt<Minimiser> {
        self.fall_short()?;
        Ok(self.measure(subproblem, self.any_point(subproblem))?)
    }

    /// Scales the iterate into the region, adds the centre, and computes its value and residual with a fresh product.
    /// Nothing is proved of the result yet.
    pub(super) fn measure(&self, subproblem: &Subproblem, iterate: Iterate) -> Result<Minimiser> {
        let space = self.op.space();
        let Iterate { mut x, mut multiplier, mut converged } = iterate;
        let length = space.norm(&x);
        let radius = subproblem.region.radius(multiplier);
        let is_on_sphere = multiplier != subproblem.region.least_multiplier();
        // The error bound assumes that a point with a multiplier lies on the sphere. The centre cannot be scaled onto
        // it, so it is replaced.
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

    /// Moves x back onto the face's planes, and computes its value and residual with a fresh product. x is the point
    /// itself, not a displacement from the centre.
    pub(super) fn measure_at(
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

    /// Computes, with a fresh product, the value and residual of an x that is known to lie on the face's planes.
    pub(super) fn measure_in_place(
        &self,
        subproblem: &Subproblem,
        x: Vec<f64>,
        multiplier: f64,
        converged: bool,
    ) -> Result<Minimiser> {
        let objective = subproblem.objective(self.op.hessian);
        let point = if self.is_thorough() { objective.at(x) } else { objective.at_one_product(x) }?;
        let residual = self.residual_norm(subproblem, &point, multiplier);
        Ok(Minimiser::new(point, multiplier, residual, converged))
    }

    /// The norm of [`Self::kkt_residual`]. With no projection it takes one pass, and no vector of its own.
    fn residual_norm(&self, subproblem: &Subproblem, point: &Point, multiplier: f64) -> f64 {
        let space = self.op.space();
        if self.op.null_space.codimension() == 0 {
            let [square] = space.fold_chunks(
                point.x.len(),
                3,
                [],
                #[inline(always)]
                |at, []| {
                    let center = subproblem.center.get(at.clone()).unwrap_or(&[0.0; CHUNK]);
                    let entries = point.x[at.clone()].iter().zip(center).zip(&point.gradient[at.clone()]);
                    let piece = &mut [0.0; CHUNK][..at.len()];
                    piece.iter_mut().zip(entries).for_each(|(entry, ((x, c), g))| *entry = multiplier * (x - c) + g);
                    [dot_piece(piece, piece)]
                },
            );
            if (SAFE_SQUARE..f64::INFINITY).contains(&square) {
                return square.sqrt();
            }
        }
        let kkt_residual = self.kkt_residual(subproblem, point, multiplier);
        let norm = space.norm(&kkt_residual);
        self.op.context().recycle(kkt_residual);
        norm
    }

    /// Replaces the multiplier of a point on a sphere by the least-squares one, μ − (x − c)ᵀρ/r², for the centre c and
    /// the KKT residual ρ. That comes from the computed gradient, so it is accurate entry by entry even where the
    /// method's own multiplier is not.
    pub(super) fn refit_multiplier(&self, subproblem: &Subproblem, found: &mut Minimiser) {
        let space = self.op.space();
        let Region::Round { radius, least } = subproblem.region else { return };
        let kkt_residual = self.kkt_residual(subproblem, &found.point, found.multiplier);
        let multiplier =
            found.multiplier - space.dot(&subproblem.displacement(&found.point.x), &kkt_residual) / radius / radius;
        if found.multiplier > least && multiplier > least && multiplier.is_finite() {
            found.multiplier = multiplier;
            found.residual = self.residual_norm(subproblem, &found.point, multiplier);
        }
    }

    /// The gradient of the Lagrangian, ∇f(x) + μ(x − c) for the centre c. It is not projected onto the face.
    pub(super) fn lagrangian_gradient(&self, subproblem: &Subproblem, point: &Point, multiplier: f64) -> Vec<f64> {
        let mut gradient = self.op.context().copy(&point.x);
        if !subproblem.center.is_empty() {
            self.op.space().axpy(&mut gradient, -1.0, subproblem.center);
        }
        self.op.space().axpby(&mut gradient, multiplier, 1.0, &point.gradient);
        gradient
    }

    /// The KKT residual ρ: the gradient of the Lagrangian, ∇f(x) + μ(x − c), projected onto the face's null space.
    pub(super) fn kkt_residual(&self, subproblem: &Subproblem, point: &Point, multiplier: f64) -> Vec<f64> {
        let mut kkt_residual = self.lagrangian_gradient(subproblem, point, multiplier);
        self.op.null_space.project(&mut kkt_residual);
        kkt_residual
    }
}
