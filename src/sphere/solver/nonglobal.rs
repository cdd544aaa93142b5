//! A sphere's other local minimiser: the reflection of the global one in the hard case, or else the second minimiser.

use super::{Optimality, SphereSolver};
use crate::certify::{error_bound, least_residual};
use crate::error::Result;
use crate::linalg::vector;
use crate::sphere::subproblem::{Minimiser, Second, SecondSearch, Subproblem};

impl SphereSolver<'_> {
    /// The absolute rounding error with which the method in force can know λ₁.
    fn rounding(&mut self) -> f64 {
        self.state.method.spectrum().rounding(self.op)
    }

    /// In the hard case, the other global minimiser: the mirror image of `global` along the lowest eigenvector v₁, with
    /// its error bound. `None` outside the hard case.
    pub fn twin(&mut self, subproblem: &Subproblem, global: &Minimiser) -> Result<Option<Minimiser>> {
        loop {
            let Some(mut twin) = self.reflect(subproblem, global)? else { return Ok(None) };
            self.bound_by_floor(subproblem, &mut twin);
            // The twin lies in the same region, so the global minimiser's lower bound on the value holds for it too.
            twin.error = twin.error.min((twin.point.value - global.point.value + global.error).max(0.0));
            if self.accept(subproblem, &mut twin, Optimality::Global)? {
                return Ok(Some(twin));
            }
        }
    }

    /// Reflects `global` along the lowest eigenvector v₁. `None` unless the reflection is stationary within the
    /// tolerance too, which needs the hard case μ + λ₁ ≈ 0.
    fn reflect(&mut self, subproblem: &Subproblem, global: &Minimiser) -> Result<Option<Minimiser>> {
        if !global.converged || global.multiplier == subproblem.region.least_multiplier() {
            return Ok(None);
        }
        let rounding = self.rounding();
        let criterion = subproblem.singular_criterion(global.multiplier, global.point.value, rounding);
        let radius = subproblem.region.radius(0.0);
        let tolerance = criterion.residual.max(least_residual(rounding, radius));
        let floor = self.floor();
        let estimate = self.method().spectrum().lowest_estimate().unwrap_or(floor);
        if floor.max(estimate) + global.multiplier > tolerance / radius {
            return Ok(None);
        }
        let Some(lowest) = self.lowest(|_| criterion.for_eigenpair())?.filter(|lowest| lowest.converged) else {
            return Ok(None);
        };
        // The reflection x − 2αv₁, with α = v₁ᵀ(x − c), changes the residual by 2α(λ₁ + μ)v₁.
        let along = self.op.space().dot(&lowest.vector, &subproblem.displacement(&global.point.x));
        if (2.0 * along * (lowest.value + global.multiplier)).abs() > tolerance {
            return Ok(None);
        }
        let x = vector::add_scaled(&global.point.x, -2.0 * along, &lowest.vector);
        let twin = self.task().measure_at(subproblem, x, global.multiplier, true)?;
        Ok(Some(Minimiser { is_fallback: global.is_fallback, ..twin }))
    }

    /// Finds and certifies the sphere's other local minimiser, given the `global` one: its twin in the hard case, or
    /// else the second (local, non-global) minimiser.
    pub fn second(&mut self, subproblem: &Subproblem, global: &Minimiser) -> Result<Second<Minimiser>> {
        if !global.converged {
            return Ok(Second::Unknown);
        }
        if let Some(twin) = self.twin(subproblem, global)? {
            return Ok(Second::Found(twin));
        }
        // The second minimiser's multiplier lies below −λ₁, and the region allows no multiplier below `least`.
        let least = subproblem.region.least_multiplier();
        if global.multiplier == least || self.floor() >= -least {
            return Ok(Second::Absent);
        }
        loop {
            let mut lowest_value = f64::NAN;
            let found = self.run(|method, task| {
                if method.spectrum().rules_out_second(task, global.multiplier, least)? {
                    return Ok(Second::Absent);
                }
                let rounding = method.spectrum().rounding(task.op);
                let criterion = subproblem.singular_criterion(global.multiplier, global.point.value, rounding);
                match method.spectrum().lowest(task, &|_| criterion.for_eigenpair())? {
                    Some(lowest) if lowest.converged => {
                        lowest_value = lowest.value;
                        let tolerance = criterion.residual;
                        method.second(task, SecondSearch { subproblem, global, lowest: &lowest, tolerance })
                    }
                    _ => Ok(Second::Unknown),
                }
            })?;
            let floor = self.floor();
            let mut second = match found {
                Second::Found(second) if second.multiplier >= least => second,
                Second::Unknown => return Ok(Second::Unknown),
                _ => return Ok(Second::Absent),
            };
            // The point is the exact second minimiser of a nearby problem, whose g is off by the residual, and whose λ₁
            // by the distance between the computed eigenvalue and its proved lower bound.
            let diameter = 2.0 * subproblem.region.radius(0.0);
            let by_residual = second.error.min(error_bound(second.residual, 0.0, diameter));
            let error_at = |floor: f64| by_residual + error_bound(0.0, (floor - lowest_value).min(0.0), diameter);
            // The lower bound on λ₁ was proved for the global minimiser, whose value may allow a far larger gap.
            let criterion = subproblem.singular_criterion(second.multiplier, second.point.value, 0.0);
            if error_at(floor) > 2.0 * criterion.error {
                let rounding = self.rounding();
                self.prove(lowest_value - criterion.slack().max(2.0 * rounding))?;
            }
            second.error = error_at(self.floor());
            if self.accept(subproblem, &mut second, Optimality::Local)? {
                return Ok(Second::Found(second));
            }
        }
    }
}
