//! The Lanczos method: two recurrences that share their sweeps.
//!
//! The *gradient* recurrence starts at g and gives x, as in GLTR (Gould, Lucidi, Roma and Toint, 1999). It cannot see an
//! eigenvector that g misses. The *probe* starts at random. It proves A + μI ⪰ 0, or else its Ritz value enters the
//! secular equation as a pole of weight zero, and its Ritz vector carries x out to the sphere.

use super::deflated::complete_second;
use super::method::{Attempt, Spectrum, SphereMethod, Task};
use super::question::{Iterate, Lowest, Minimiser, Question, Second};
use super::secular::{self, Root, Secular, distance_to_sphere};
use crate::certify::accuracy::{Aim, Estimate};

use crate::certify::rounding::{CLOSEST_FLOOR, least_residual};
use crate::error::Result;
use crate::krylov::lanczos::{Recurrence, Summed, Tandem};
use crate::krylov::probe::Probe;
use crate::krylov::tail::Shifted;
use crate::krylov::trend::Trend;
use crate::linalg::vector;
use crate::operator::projected::Projected;

/// The probe's vectors are kept once its Ritz value is this close to −μ, as a share of ‖A‖: v₁ may then be needed.
const NEARLY_HARD: f64 = 2e-3;
/// The steps for which the probe waits, where a floor is at hand that may make it needless.
const HEAD_START: usize = 12;
/// The share of the residual that is left to each of the eigenvector and the norm correction.
const SIDE_SHARE: f64 = 0.5;

#[derive(Default)]
pub(crate) struct Lanczos {
    pub recurrence: Recurrence,
    pub probe: Probe,
    tandem: Tandem,
    /// That of the gradient recurrence, and that of the probe while x waits for its eigenvector.
    trend: Trend,
    probe_trend: Trend,
    /// Whether the gradient recurrence runs on the whole subspace, and so may serve another sphere with its centre.
    is_whole: bool,
    secular: Secular,
    /// Whether the next global minimiser is the one that the recurrences were last working on.
    pub is_resuming: bool,
}

/// What an iteration may rely on and spend.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Already proved to lie under λ₁.
    pub floor: f64,
    /// Whether to run the probe.
    pub probe: bool,
    /// The context's count of products at which to stop.
    pub budget: usize,
    /// Whether the budget must also cover a second pass.
    pub strict: bool,
}

/// Where an iteration ended.
#[derive(Clone, Copy)]
pub(crate) struct Convergence {
    pub root: Root,
    pub aim: Aim,
    /// The residual is within the aim.
    pub solved: bool,
    /// The floor under λ₁ is high enough.
    pub proved: bool,
    /// The value cannot get below the cutoff.
    pub is_cut_off: bool,
    /// The eigenvector that x needs, if any, is accurate enough.
    has_vector: bool,
}

/// How a point was put together.
pub(crate) enum Assembly {
    /// It is `stretch`·Qy, and y ends in `last`.
    Krylov { stretch: f64, last: f64 },
    /// In some way of which the Lanczos relation says nothing, such as by a move along the probe's Ritz vector.
    Otherwise,
}

impl SphereMethod for Lanczos {
    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.probe
    }

    fn global(&mut self, task: Task, question: &Question) -> Attempt<Option<Minimiser>> {
        let op = task.op;
        if !std::mem::replace(&mut self.is_resuming, true) {
            self.trend = Trend::default();
            self.probe_trend = Trend::default();
            if !(self.is_whole && self.recurrence.starts_at(op, question.gradient)) {
                self.set_gradient(op, question.gradient);
            }
        }
        let limits = Limits { floor: task.floor, probe: true, budget: task.budget, strict: false };
        let convergence = self.iterate(op, question, limits)?;
        if !convergence.is_some_and(|at| at.is_cut_off || at.is_finished()) {
            task.fall_short()?;
        }
        self.is_resuming = false;
        if convergence.is_some_and(|at| at.is_cut_off) {
            return Ok(None);
        }
        let mut iterate = task.any_point(question);
        if let Some(at) = convergence {
            self.recurrence.free_scratch();
            self.tandem = Tandem::default();
            let budget = if task.is_last_call { task.budget } else { usize::MAX };
            self.form(op, question, &at, Limits { budget, ..limits }, &mut iterate.x)?;
            self.recurrence.free_scratch();
            iterate.multiplier = at.root.estimate.multiplier;
            iterate.converged = at.is_finished() && !op.monitor().is_cancelled();
        }
        Ok(Some(task.measure(question, iterate)?))
    }

    fn second(
        &mut self,
        task: Task,
        question: &Question,
        global: &Minimiser,
        lowest: &Lowest,
        target: f64,
    ) -> Attempt<Second<Minimiser>> {
        let rest = self.second_off_lowest(task.op, question, lowest, 0.5 * target, task.budget)?;
        if matches!(rest, Second::Unknown) {
            task.fall_short()?;
        }
        Ok(complete_second(task, question, global, lowest, rest)?)
    }

    fn products_to_go(&self) -> f64 {
        let steps = self.recurrence.steps().max(1);
        let lanes = (steps + self.probe.steps().min(steps)) as f64 / steps as f64;
        (lanes * self.trend.steps_to_go()).max(self.probe_trend.steps_to_go())
    }

    fn deferred_products(&self) -> Option<usize> {
        let holds_vectors = self.recurrence.holds_vectors() || self.probe.recurrence.holds_vectors();
        (!holds_vectors).then(|| self.recurrence.steps().max(self.probe.steps()))
    }

    fn expect_second(&mut self, op: Projected) {
        self.probe.recurrence(op).store_vectors();
    }

    fn free_scratch(&mut self) {
        self.recurrence = Recurrence::default();
        self.tandem = Tandem::default();
        self.probe.recurrence.free_scratch();
    }

    fn release(&mut self) {
        self.recurrence.release();
        self.probe.recurrence.release();
    }
}

impl Convergence {
    pub fn is_finished(&self) -> bool {
        self.solved && self.proved
    }

    fn solution<'y>(&self, y: &'y [f64]) -> Shifted<'y> {
        Shifted { y, multiplier: self.root.estimate.multiplier, target: self.aim.residual }
    }
}

impl Lanczos {
    pub fn set_gradient(&mut self, op: Projected, gradient: &[f64]) {
        self.trend = Trend::default();
        self.is_whole = true;
        self.recurrence.start(op, |start| vector::assign(start, gradient));
        self.recurrence.store_vectors();
    }

    /// Steps until the global minimiser is known and proved, or the limits run out. `None` if no step could be taken.
    pub fn iterate(&mut self, op: Projected, question: &Question, limits: Limits) -> Result<Option<Convergence>> {
        let convergence = self.step_in_tandem(op, question, limits);
        self.tandem.part(op, &mut [&mut self.recurrence, &mut self.probe.recurrence]);
        convergence
    }

    fn step_in_tandem(&mut self, op: Projected, question: &Question, limits: Limits) -> Result<Option<Convergence>> {
        loop {
            let convergence = self.review(op, question, limits);
            if let Some(Convergence { root: Root { estimate, .. }, .. }) = convergence {
                op.operator.check_assumption(estimate.shift - estimate.multiplier)?;
            }
            let wants_gradient = convergence.is_none_or(|at| at.root.residual > at.aim.residual);
            let wants_probe = limits.probe
                && convergence.map_or(limits.floor == f64::NEG_INFINITY || !self.recurrence.can_advance(op), |at| {
                    // μ rises with the first steps, and may yet bring the floor at hand within reach.
                    let may_do = wants_gradient
                        && self.recurrence.steps() < HEAD_START
                        && limits.floor > -2.0 * at.root.estimate.multiplier;
                    !((at.proved || may_do) && at.has_vector)
                });
            if convergence.is_some_and(|at| at.is_cut_off) {
                return Ok(convergence);
            }
            if let Some(at) = convergence.filter(|_| wants_gradient) {
                self.recurrence.foresee(op, at.solution(&self.secular.y));
            }
            let mut steps = if wants_gradient { self.recurrence.interval(op) } else { usize::MAX };
            if wants_probe {
                let recurrence = self.probe.recurrence(op);
                steps = if wants_gradient { steps.max(recurrence.interval(op)) } else { recurrence.interval(op) };
                if limits.strict
                    || convergence.is_some_and(|at| at.root.estimate.shift < NEARLY_HARD * op.operator.norm())
                {
                    recurrence.store_vectors();
                }
            }
            let lanes = usize::from(wants_gradient) + usize::from(wants_probe);
            let affordable =
                limits.budget.saturating_sub(op.context().products() + self.reserve(limits)) / lanes.max(1);
            // A step whose vector finds no room is paid for twice.
            let is_stored = self.recurrence.is_stored() && (!wants_probe || self.probe.recurrence.is_stored());
            let safe = (affordable / 2).max(usize::from(affordable > 0 && is_stored));
            let steps = steps.min(if limits.strict { safe } else { affordable });
            let both = [&mut self.recurrence, &mut self.probe.recurrence];
            if !self.tandem.advance(op, both, [wants_gradient, wants_probe], steps)? {
                return Ok(convergence);
            }
        }
    }

    /// The products that a strict budget keeps back: those of a second pass, and one to measure a hard-case point.
    pub fn reserve(&self, limits: Limits) -> usize {
        if !limits.strict {
            return 0;
        }
        let probe_pass = if self.probe.steps() > 0 { self.probe.recurrence.second_pass_products() } else { 0 };
        let for_probe = if limits.probe { probe_pass + 1 } else { 0 };
        self.recurrence.second_pass_products() + for_probe
    }

    fn review(&mut self, op: Projected, question: &Question, limits: Limits) -> Option<Convergence> {
        let t = self.recurrence.tridiagonal();
        let rounding = op.operator.rounding();
        let lowest = [t.eigenvalue(0), if limits.probe { self.probe.ritz_value() } else { f64::INFINITY }];
        if t.len() == 0 && (self.recurrence.can_advance(op) || lowest[1] == f64::INFINITY) {
            return None;
        }
        let root = self.secular.global(t, &[self.recurrence.given_length()], lowest, question.region, rounding);
        let Estimate { multiplier, shift, .. } = root.estimate;
        let aim = question.aim(root.estimate, rounding);
        op.monitor().show_iteration("lanczos", root.residual, aim.residual);
        self.trend.note(t.len(), root.residual / aim.residual);

        let has_vector = root.missing == 0.0 || self.probe.is_within(op, SIDE_SHARE * aim.residual / root.missing);
        if root.missing > 0.0 {
            self.probe_trend
                .note(self.probe.steps(), self.probe.residual() * root.missing / (SIDE_SHARE * aim.residual));
        }
        let expected =
            root.residual.min(aim.residual) + if root.missing > 0.0 { SIDE_SHARE * aim.residual } else { 0.0 };
        let least = question.region.least_floor(multiplier);
        let level = aim.provable_floor(expected, lowest[0].min(lowest[1]), shift, CLOSEST_FLOOR * rounding, least);
        let proved = limits.floor >= level || self.probe.proves(op, level);
        let is_cut_off =
            root.missing == 0.0 && question.is_cut_off(op.operator, root.estimate, root.residual, limits.floor);
        Some(Convergence {
            root,
            aim,
            solved: root.residual <= aim.residual && has_vector,
            proved,
            is_cut_off,
            has_vector,
        })
    }

    /// Writes the point of the last review to x. Where `limits` allow, the probe runs on to correct its length.
    pub fn form(
        &mut self,
        op: Projected,
        question: &Question,
        at: &Convergence,
        limits: Limits,
        x: &mut [f64],
    ) -> Result<Assembly> {
        let space = op.space();
        // A strict budget keeps one product to measure x.
        let budget = if limits.strict { limits.budget.saturating_sub(1) } else { usize::MAX };
        let summed = self.recurrence.form_solution(op, at.solution(&self.secular.y), budget, x)?;
        if summed == Summed::Cancelled {
            return self.form_within_grace(op, question, x).map(|()| Assembly::Otherwise);
        }
        op.subspace.project(x);
        let radius = at.root.estimate.length;
        let allowed = SIDE_SHARE * at.aim.residual;
        let mut length = space.norm(x);
        let mut moved = false;
        // The basis is not quite orthogonal, so x is not quite as long as y. Scaling x by 1 + δ adds δg to the
        // residual, and moving it by τv₁ adds τsv₁.
        let by_scaling = (length / radius - 1.0).abs() * self.recurrence.given_length();
        let reach = secular::leg(length.max(radius), length.min(radius));
        let is_scaling_harmful = by_scaling > allowed.max(least_residual(op.operator.rounding(), radius));
        let may_run_on = at.solved && at.root.on_boundary && limits.probe && !limits.strict;
        let mut has_direction = at.root.missing > 0.0;
        if !has_direction && is_scaling_harmful && may_run_on {
            has_direction = self.probe.converge(op, limits.budget, allowed / reach, f64::MAX)?;
        }
        if has_direction {
            let curvature = (self.probe.ritz_value() + at.root.estimate.multiplier).abs();
            let direction = self.probe.vector_within(op, allowed / reach, budget)?;
            let distance = distance_to_sphere(space, x, direction, radius);
            if let Some(distance) = distance.filter(|d| at.root.missing > 0.0 || d.abs() * curvature < by_scaling) {
                space.add(x, distance, direction);
                length = space.norm(x);
                moved = true;
            }
        }
        let stretch = if at.root.on_boundary && length > 0.0 { radius / length } else { 1.0 };
        space.scale(x, stretch);
        Ok(if moved || summed == Summed::Parted {
            Assembly::Otherwise
        } else {
            Assembly::Krylov { stretch, last: self.secular.y.last().copied().unwrap_or(0.0) }
        })
    }

    /// Writes to x the minimiser on as much of the Krylov space as a cancelled solve has the time to sum.
    fn form_within_grace(&mut self, op: Projected, question: &Question, x: &mut [f64]) -> Result<()> {
        let t = self.recurrence.part_within_grace(op);
        let lowest = [t.eigenvalue(0), f64::INFINITY];
        let size = self.recurrence.given_length();
        let root = self.secular.global(t, &[size], lowest, question.region, op.operator.rounding());
        let solution = Shifted { y: &self.secular.y, multiplier: root.estimate.multiplier, target: 0.0 };
        self.recurrence.form_solution(op, solution, usize::MAX, x)?;
        op.subspace.project(x);
        Ok(())
    }

    /// The second minimiser, less its part along v₁, by the gradient recurrence on the subspace orthogonal to v₁.
    ///
    /// The model's ‖x⊥‖ is a Gauss quadrature that falls short of the true one, so a model with no root settles it.
    fn second_off_lowest(
        &mut self,
        op: Projected,
        question: &Question,
        lowest: &Lowest,
        target: f64,
        budget: usize,
    ) -> Result<Second<Iterate>> {
        let space = op.space();
        let subspace = op.subspace.deflated(&lowest.vector);
        let op = Projected { subspace: &subspace, ..op };
        let along = space.dot(&lowest.vector, question.gradient);
        self.is_whole = false;
        self.trend = Trend::default();
        self.recurrence.start(op, |start| {
            vector::assign(start, question.gradient);
            subspace.project(start);
        });
        self.recurrence.store_vectors();
        loop {
            let t = self.recurrence.tridiagonal();
            let size = self.recurrence.given_length();
            let Some(depth) = self.secular.second(t, &[size], lowest.value, along, question.region.radius(0.0)) else {
                return Ok(Second::Absent);
            };
            let residual = if t.len() == 0 && self.recurrence.can_advance(op) {
                size
            } else {
                t.outside_residual(&self.secular.y)
            };
            op.monitor().show_iteration("second minimiser", residual, target);
            let solution = Shifted { y: &self.secular.y, multiplier: -depth - lowest.value, target };
            if residual <= target {
                let mut x = vec![0.0; op.operator.dim()];
                if self.recurrence.form_solution(op, solution, usize::MAX, &mut x)? == Summed::Cancelled {
                    return Ok(Second::Unknown);
                }
                subspace.project(&mut x);
                return Ok(Second::Found(Iterate { x, multiplier: solution.multiplier, converged: true }));
            }
            self.recurrence.foresee(op, solution);
            let steps = self.recurrence.interval(op);
            if op.context().products() >= budget || !self.recurrence.advance(op, steps)? {
                return Ok(Second::Unknown);
            }
        }
    }
}
