//! A sphere's other local minimiser: the reflection of the global one in the hard case, or else the second minimiser.

use super::SphereSolver;
use crate::certify::bound::error_bound;
use crate::certify::rounding::least_residual;
use crate::error::Result;
use crate::linalg::vector;
use crate::sphere::subproblem::{Minimiser, Second, Subproblem};

impl SphereSolver<'_> {
    /// The error with which the method in force knows λ₁.
    fn rounding(&mut self) -> f64 {
        let op = self.op;
        self.method().spectrum().rounding(op)
    }

    /// The twin of the global minimiser, if the hard case makes it a mere reflection.
    pub fn twin(&mut self, subproblem: &Subproblem, global: &Minimiser) -> Result<Option<Minimiser>> {
        loop {
            let Some(mut twin) = self.reflect(subproblem, global)? else { return Ok(None) };
            self.bound_by_floor(subproblem, &mut twin);
            // It lies in the same region, so the global one's bound holds for it.
            twin.error = twin.error.min((twin.point.value - global.point.value + global.error).max(0.0));
            if self.accept(subproblem, &mut twin, true)? {
                return Ok(Some(twin));
            }
        }
    }

    fn reflect(&mut self, subproblem: &Subproblem, global: &Minimiser) -> Result<Option<Minimiser>> {
        if !global.converged || global.multiplier == subproblem.region.least_multiplier() {
            return Ok(None);
        }
        let rounding = self.rounding();
        let criterion = subproblem.singular_criterion(global.multiplier, global.point.value, rounding);
        let radius = subproblem.region.radius(0.0);
        let target = criterion.residual.max(least_residual(rounding, radius));
        let floor = self.floor();
        let estimate = self.method().spectrum().lowest_estimate().unwrap_or(floor);
        if floor.max(estimate) + global.multiplier > target / radius {
            return Ok(None);
        }
        let Some(lowest) = self.lowest(|_| criterion.for_eigenpair())?.filter(|lowest| lowest.converged) else {
            return Ok(None);
        };
        let along = self.op.space().dot(&lowest.vector, &subproblem.displacement(&global.point.x));
        if (2.0 * along * (lowest.value + global.multiplier)).abs() > target {
            return Ok(None);
        }
        let x = vector::add_scaled(&global.point.x, -2.0 * along, &lowest.vector);
        let twin = self.task().measure_at(subproblem, x, global.multiplier, true)?;
        Ok(Some(Minimiser { is_fallback: global.is_fallback, ..twin }))
    }

    /// The second minimiser, given the global one.
    pub fn second(&mut self, subproblem: &Subproblem, global: &Minimiser) -> Result<Second<Minimiser>> {
        if !global.converged {
            return Ok(Second::Unknown);
        }
        if let Some(twin) = self.twin(subproblem, global)? {
            return Ok(Second::Found(twin));
        }
        // Its multiplier lies below −λ₁, and the region allows none below `least`.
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
                let criterion = subproblem.singular_criterion(
                    global.multiplier,
                    global.point.value,
                    method.spectrum().rounding(task.op),
                );
                match method.spectrum().lowest(task, &|_| criterion.for_eigenpair())? {
                    Some(lowest) if lowest.converged => {
                        lowest_value = lowest.value;
                        method.second(task, subproblem, global, &lowest, criterion.residual)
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
            // It is the exact second minimiser of a problem whose g is off by the residual, and whose λ₁ by the slack.
            let diameter = 2.0 * subproblem.region.radius(0.0);
            let by_residual = second.error.min(error_bound(second.residual, 0.0, diameter));
            let error_at = |floor: f64| by_residual + error_bound(0.0, (floor - lowest_value).min(0.0), diameter);
            // The floor was placed for the global minimiser, whose value may allow a far larger gap.
            let criterion = subproblem.singular_criterion(second.multiplier, second.point.value, 0.0);
            if error_at(floor) > 2.0 * criterion.error {
                let rounding = self.rounding();
                self.prove(lowest_value - criterion.slack().max(2.0 * rounding))?;
            }
            second.error = error_at(self.floor());
            if self.accept(subproblem, &mut second, false)? {
                return Ok(Second::Found(second));
            }
        }
    }
}
