//! The solver of one subspace. It runs the method in force, changes over under `auto`, and measures every answer on
//! the true operator. Spheres in the same subspace share what it has learnt of λ₁.

use super::cache::Toolbox;
use super::deflated::Deflated;
use super::dense::Eigenbasis;
use super::dual;
use super::factor::{Factor, SUB_ROUNDING};
use super::gep::Pencil;
use super::lanczos::{Lanczos, Limits};
use super::question::{Aim, Estimate, Iterate, Lowest, Question, Second, error_bound};
use super::secular::leg;
use crate::error::Result;
use crate::krylov::lanczos::Recurrence;
use crate::krylov::probe::{CLOSEST_FLOOR, LEAST_RESIDUAL, Probe};
use crate::linalg::vector;
use crate::operator::projected::Projected;
use crate::settings::Method;
use crate::solution::Stop;

/// A minimiser, measured.
pub(crate) struct Minimiser {
    pub x: Vec<f64>,
    /// Ax, not projected.
    pub image: Vec<f64>,
    pub multiplier: f64,
    pub value: f64,
    /// The true minimiser's value is at most this much lower. Infinite where nothing is proved.
    pub error: f64,
    /// Whether x can stand for the true minimiser.
    pub converged: bool,
    pub residual: f64,
}

pub(crate) struct SphereSolver<'p, 'a> {
    op: Projected<'p, 'a>,
    toolbox: &'p Toolbox,
    floor: f64,
    /// The operator's count of products when this solver was made.
    first_product: usize,
    lanczos: Lanczos,
    basis: Option<Eigenbasis>,
    factor: Option<Factor>,
    pencil: Option<Pencil>,
}

impl<'p, 'a> SphereSolver<'p, 'a> {
    /// `floor` lies under λ₁ of a larger subspace, and so under this one's. The subspace must not be a point.
    pub fn new(op: Projected<'p, 'a>, toolbox: &'p Toolbox, floor: f64) -> Self {
        Self {
            op,
            toolbox,
            floor,
            first_product: op.context().products(),
            lanczos: Lanczos::default(),
            basis: None,
            factor: None,
            pencil: None,
        }
    }

    /// The best floor under λ₁ so far.
    pub fn floor(&mut self) -> f64 {
        let exact =
            self.basis.as_ref().map(|basis| basis.values[0]).or(self.factor.as_ref().map(|factor| factor.floor));
        let found = exact.unwrap_or_else(|| self.lanczos.probe.floor(self.op));
        self.floor = self.floor.max(found);
        self.floor
    }

    /// Takes a floor that was proved elsewhere.
    pub fn inherit(&mut self, floor: f64) {
        self.floor = self.floor.max(floor);
    }

    /// An upper bound on λ₂.
    pub fn second_ceiling(&mut self) -> f64 {
        match &self.basis {
            Some(basis) => basis.values.get(1).copied().unwrap_or(f64::INFINITY),
            None => self.lanczos.probe.second_ceiling(self.op),
        }
    }

    /// Says that λ₁'s vector will probably be asked for.
    pub fn expect_second(&mut self) {
        if self.toolbox.method() == Method::Lanczos {
            self.lanczos.probe.recurrence(self.op).store_vectors();
        }
    }

    /// Frees the memory that only the last question needed.
    pub fn rest(&mut self) {
        self.lanczos.recurrence = Recurrence::default();
        self.lanczos.probe.recurrence.free_scratch();
    }

    fn budget(&self) -> usize {
        self.first_product.saturating_add(self.toolbox.patience())
    }

    /// After a Lanczos iteration has ended short: whether to go on, by this method or another.
    fn may_retry(&mut self) -> Result<bool> {
        let operator = self.op.operator;
        let before = self.toolbox.method();
        let stuck = operator.context.products() + 2 <= self.budget();
        if !operator.context.monitor.halted() && self.toolbox.patience() != usize::MAX {
            let lanczos = &mut self.lanczos;
            let spent =
                (operator.context.products() - self.first_product).max(if stuck { 0 } else { self.toolbox.patience() });
            self.toolbox.reconsider(operator, spent, stuck, || {
                lanczos.recurrence.release();
                lanczos.probe.recurrence.release();
            })?;
            if !stuck || self.toolbox.method() != before {
                return Ok(true);
            }
        }
        operator.context.monitor.note(Stop::IterationLimit);
        Ok(false)
    }

    fn basis(&mut self) -> Result<&Eigenbasis> {
        let basis = match self.basis.take() {
            Some(basis) => basis,
            None => Eigenbasis::on_subspace(self.toolbox.entries(self.op.operator)?, self.op.subspace)?,
        };
        self.op.operator.observe_norm(basis.norm());
        Ok(self.basis.insert(basis))
    }

    fn factor(&mut self) -> Result<&mut Factor> {
        let factor = self.factor.take().map_or_else(|| Factor::new(self.op, self.floor), Ok)?;
        Ok(self.factor.insert(factor))
    }

    /// The global minimiser, or `None` once it is proved to be no better than the cutoff.
    pub fn global(&mut self, question: &Question) -> Result<Option<Minimiser>> {
        let op = self.op;
        let toolbox = self.toolbox;
        let iterate = match toolbox.method() {
            Method::Dense => {
                self.basis()?;
                let (x, root) = self.basis()?.global(question.gradient, question.region, op.operator.rounding());
                Iterate { x, multiplier: root.estimate.multiplier, converged: true }
            }
            Method::Factor => self.factor()?.global(op, toolbox.analysis(op.operator)?, question)?,
            Method::Gep => return self.global_by_gep(question).map(Some),
            Method::Dual => self.global_by_dual(question)?,
            Method::Auto | Method::Lanczos => {
                self.lanczos.set_gradient(op, question.gradient);
                return self.global_by_lanczos(question);
            }
        };
        self.measure(question, iterate).map(Some)
    }

    /// As [`Self::global`], going on from recurrences that have made all of the operator's products so far.
    pub fn take_over(mut self, lanczos: &mut Lanczos, question: &Question) -> Result<Option<Minimiser>> {
        std::mem::swap(&mut self.lanczos, lanczos);
        self.first_product = 0;
        let found = if self.toolbox.method() == Method::Lanczos {
            self.global_by_lanczos(question)
        } else {
            self.global(question)
        };
        std::mem::swap(&mut self.lanczos, lanczos);
        found
    }

    fn global_by_lanczos(&mut self, question: &Question) -> Result<Option<Minimiser>> {
        let mut limits = Limits { floor: self.floor, probe: true, budget: 0, strict: false };
        let convergence = loop {
            limits.budget = self.budget();
            let convergence = self.lanczos.iterate(self.op, question, limits)?;
            if convergence.is_some_and(|at| at.is_cut_off) {
                return Ok(None);
            }
            if convergence.is_some_and(|at| at.solved && at.proved) || !self.may_retry()? {
                break convergence;
            }
            if self.toolbox.method() != Method::Lanczos {
                return self.global(question);
            }
        };
        let mut iterate = self.fallback(question);
        if let Some(at) = convergence {
            self.lanczos.recurrence.free_scratch();
            self.lanczos.form(self.op, &at, Limits { budget: usize::MAX, ..limits }, &mut iterate.x)?;
            self.lanczos.recurrence.free_scratch();
            iterate.multiplier = at.root.estimate.multiplier;
            iterate.converged = at.solved && at.proved;
        }
        self.measure(question, iterate).map(Some)
    }

    fn global_by_gep(&mut self, question: &Question) -> Result<Minimiser> {
        let reading = self.pencil.insert(Pencil::new(self.op)).read(self.op, question, 0)?;
        let guess = reading.as_ref().map_or(f64::NEG_INFINITY, |reading| reading.multiplier);
        if let Some(point) =
            reading.and_then(|reading| reading.point).filter(|_| guess >= question.region.least_multiplier())
        {
            let mut minimiser = self.measure(question, point)?;
            let aim = self.aim(question, &minimiser);
            if self.meets(&minimiser, aim.residual) && self.prove(aim.floor(minimiser.residual))? {
                minimiser.error = self.error(question, &minimiser);
                return Ok(minimiser);
            }
        }
        let iterate = self.with_lowest(question, |this, lowest| {
            Deflated::new(this.op, question, lowest, None).global(guess + lowest.value)
        })?;
        self.measure(question, iterate)
    }

    fn global_by_dual(&mut self, question: &Question) -> Result<Iterate> {
        self.with_lowest(question, |this, lowest| {
            let spacing = (this.second_ceiling() - lowest.value).clamp(0.0, this.op.operator.norm());
            let (iterate, report) = dual::global(this.op, question, lowest, spacing, this.toolbox.alpha)?;
            this.toolbox.dual.set(this.toolbox.dual.get().or(Some(report)));
            Ok(iterate)
        })
    }

    /// Runs a method that starts from the lowest eigenpair, and runs it again if that proves too rough for its answer.
    fn with_lowest(
        &mut self,
        question: &Question,
        mut solve: impl FnMut(&mut Self, &Lowest) -> Result<Iterate>,
    ) -> Result<Iterate> {
        let space = self.op.space();
        let radius = question.region.radius(0.0);
        let aim_at = |multiplier: f64, value: f64| {
            let aim = question.aim(Estimate { multiplier, shift: 0.0, length: radius, value }, 0.0);
            (0.25 * aim.residual / radius, aim.slack())
        };
        let guess = |lowest: f64| aim_at(-lowest, 0.5 * lowest * radius * radius);
        let Some((lowest, converged)) = self.lowest(guess)? else { return Ok(self.fallback(question)) };
        let mut iterate = solve(self, &lowest)?;
        iterate.converged &= converged;
        let value = 0.5 * (space.dot(question.gradient, &iterate.x) - iterate.multiplier * radius * radius);
        let needed = aim_at(iterate.multiplier, value);
        let is_rough = !self.lanczos.probe.is_within(self.op, 2.0 * needed.0);
        if let Some((lowest, true)) = self.lowest(|_| needed)?.filter(|_| is_rough) {
            iterate = solve(self, &lowest)?;
        }
        if !iterate.converged {
            self.op.monitor().note(Stop::IterationLimit);
        }
        Ok(iterate)
    }

    /// Some point of the region, for when there was no time to find a better one.
    fn fallback(&self, question: &Question) -> Iterate {
        let space = self.op.space();
        let mut x = vector::scaled(-1.0, question.gradient);
        if space.normalize(&mut x) == 0.0 {
            self.op.draw(&mut x);
            space.normalize(&mut x);
        }
        space.scale(&mut x, question.region.radius(0.0));
        Iterate { x, multiplier: 0.0, converged: false }
    }

    fn measure(&mut self, question: &Question, Iterate { mut x, multiplier, converged }: Iterate) -> Result<Minimiser> {
        let space = self.op.space();
        let length = space.norm(&x);
        let radius = question.region.radius(multiplier);
        if length > 0.0 && (multiplier != question.region.least_multiplier() || length > radius) {
            space.scale(&mut x, radius / length);
        }
        let image = self.op.operator.product(&x)?;
        let value = 0.5 * space.dot(&x, &image) + space.dot(&x, question.gradient);
        let mut misfit = vector::sum(&image, 1.0, question.gradient);
        space.add(&mut misfit, multiplier, &x);
        self.op.subspace.project(&mut misfit);
        let mut minimiser =
            Minimiser { x, image, multiplier, value, error: 0.0, converged, residual: space.norm(&misfit) };
        minimiser.error = self.error(question, &minimiser);
        Ok(minimiser)
    }

    fn error(&mut self, question: &Question, at: &Minimiser) -> f64 {
        error_bound(at.residual, self.floor() + at.multiplier, 2.0 * question.region.radius(at.multiplier))
    }

    /// The aim for a point at which A + μI may be singular.
    fn aim(&self, question: &Question, at: &Minimiser) -> Aim {
        let estimate =
            Estimate { multiplier: at.multiplier, shift: 0.0, length: question.region.radius(0.0), value: at.value };
        let share = if self.toolbox.method() == Method::Factor { SUB_ROUNDING } else { 1.0 };
        question.aim(estimate, share * self.op.operator.rounding())
    }

    fn meets(&self, at: &Minimiser, target: f64) -> bool {
        let space = self.op.space();
        at.residual <= target.max(LEAST_RESIDUAL * self.op.operator.rounding() * space.norm(&at.x))
    }

    /// Tries to raise the floor to `level`, as far as rounding allows. Gives up once λ₁ is seen to lie below it.
    pub fn prove(&mut self, level: f64) -> Result<bool> {
        let op = self.op;
        let toolbox = self.toolbox;
        let rounding = CLOSEST_FLOOR * op.operator.rounding();
        while self.floor() < level {
            match toolbox.method() {
                Method::Dense => drop(self.basis()?),
                Method::Factor => self.factor()?.prove(op, toolbox.analysis(op.operator)?, level - rounding)?,
                _ => {
                    let settled = |probe: &mut Probe| {
                        let lowest = probe.lowest();
                        lowest < level - rounding || probe.proves(op, level.min(lowest - rounding))
                    };
                    if !self.lanczos.probe.run(op, self.budget(), settled)? && self.may_retry()? {
                        continue;
                    }
                }
            }
            break;
        }
        Ok(self.floor() >= level - 2.0 * rounding)
    }

    /// The lowest eigenpair, and whether it has the residual, and its floor the slack, that `aim` gives for its value.
    pub fn lowest(&mut self, aim: impl Fn(f64) -> (f64, f64)) -> Result<Option<(Lowest, bool)>> {
        let op = self.op;
        let toolbox = self.toolbox;
        loop {
            match toolbox.method() {
                Method::Dense => {
                    let basis = self.basis()?;
                    return Ok(Some((Lowest { value: basis.values[0], vector: basis.vectors[0].clone() }, true)));
                }
                Method::Factor => return self.factor()?.lowest(op, toolbox.analysis(op.operator)?, aim).map(Some),
                _ => {
                    let converged = self.lanczos.probe.converge_to(op, self.budget(), &aim)?;
                    if !converged && self.may_retry()? {
                        continue;
                    }
                    if self.lanczos.probe.steps() == 0 {
                        return Ok(None);
                    }
                    let value = self.lanczos.probe.lowest();
                    return Ok(Some((
                        Lowest { value, vector: self.lanczos.probe.vector(op, aim(value).0)?.0.to_vec() },
                        converged,
                    )));
                }
            }
        }
    }

    /// The twin of the global minimiser, if the hard case makes it a mere reflection.
    pub fn twin(&mut self, question: &Question, global: &Minimiser) -> Result<Option<Minimiser>> {
        let space = self.op.space();
        let aim = self.aim(question, global);
        let radius = question.region.radius(0.0);
        let target = aim.residual.max(LEAST_RESIDUAL * self.op.operator.rounding() * radius);
        if !global.converged
            || self.floor() + global.multiplier > target / radius
            || global.multiplier == question.region.least_multiplier()
        {
            return Ok(None);
        }
        let shift = global.multiplier
            + match self.toolbox.method() {
                Method::Dense | Method::Factor => self.floor,
                _ => self.lanczos.probe.lowest(),
            };
        if shift > target / radius {
            return Ok(None);
        }
        let Some((lowest, true)) = self.lowest(|_| (0.25 * aim.residual / radius, aim.slack()))? else {
            return Ok(None);
        };
        let along = space.dot(&lowest.vector, &global.x);
        if (2.0 * along * (lowest.value + global.multiplier)).abs() > target {
            return Ok(None);
        }
        let x = vector::sum(&global.x, -2.0 * along, &lowest.vector);
        self.measure(question, Iterate { x, multiplier: global.multiplier, converged: true }).map(Some)
    }

    /// The second minimiser, given the global one.
    pub fn second(&mut self, question: &Question, global: &Minimiser) -> Result<Second<Minimiser>> {
        let space = self.op.space();
        if !global.converged {
            return Ok(Second::Unknown);
        }
        if let Some(twin) = self.twin(question, global)? {
            return Ok(Second::Found(twin));
        }
        if self.rules_out_second(question, global)? {
            return Ok(Second::Absent);
        }
        let aim = self.aim(question, global);
        let radius = question.region.radius(0.0);
        let Some((lowest, true)) = self.lowest(|_| (0.25 * aim.residual / radius, aim.slack()))? else {
            return Ok(Second::Unknown);
        };
        let mut found = self.second_by_gep(question, &lowest, aim.residual)?;
        if found.is_none() {
            let mut rest = match self.second_off_lowest(question, &lowest, 0.5 * aim.residual)? {
                Second::Found(rest) => rest,
                Second::Absent => return Ok(Second::Absent),
                Second::Unknown if self.may_retry()? => return self.second(question, global),
                Second::Unknown => return Ok(Second::Unknown),
            };
            // Along v₁ it lies opposite the global one.
            let along = leg(radius, space.norm(&rest.x)).copysign(-space.dot(&lowest.vector, &global.x));
            space.add(&mut rest.x, along, &lowest.vector);
            found = Some(self.measure(question, rest)?);
        }
        // It is the exact second minimiser of a problem whose g is off by the residual, and whose λ₁ by the slack.
        let slack = (lowest.value - self.floor()).max(0.0);
        let found = found.filter(|second| second.multiplier >= question.region.least_multiplier());
        Ok(found.map_or(Second::Absent, |second| {
            Second::Found(Minimiser { error: error_bound(second.residual, -slack, 2.0 * radius), ..second })
        }))
    }

    /// There is no second minimiser if its multiplier would be too small, or if μ + λ₁ ≥ λ₂ − λ₁ at the global one.
    fn rules_out_second(&mut self, question: &Question, global: &Minimiser) -> Result<bool> {
        let op = self.op;
        let least = question.region.least_multiplier();
        if global.multiplier == least || self.floor() >= -least {
            return Ok(true);
        }
        if matches!(self.toolbox.method(), Method::Dense | Method::Factor) {
            return Ok(false);
        }
        let floor = self.floor;
        let budget = self.budget();
        let mut ruled_out = false;
        self.lanczos.probe.recurrence(op).store_vectors();
        self.lanczos.probe.run(op, budget, |probe| {
            let level = (0.5 * (probe.second_ceiling(op) - global.multiplier)).min(-least);
            ruled_out = floor >= level || probe.proves(op, level);
            ruled_out || probe.has_ghosts(op)
        })?;
        self.floor();
        Ok(ruled_out)
    }

    fn second_by_gep(&mut self, question: &Question, lowest: &Lowest, target: f64) -> Result<Option<Minimiser>> {
        let reading = self.pencil.take().map(|mut pencil| pencil.read(self.op, question, 1)).transpose()?.flatten();
        let point = reading
            .filter(|reading| reading.is_rising && reading.multiplier < -lowest.value)
            .and_then(|reading| reading.point);
        Ok(point.map(|point| self.measure(question, point)).transpose()?.filter(|second| self.meets(second, target)))
    }

    fn second_off_lowest(&mut self, question: &Question, lowest: &Lowest, target: f64) -> Result<Second<Iterate>> {
        let op = self.op;
        let budget = self.budget();
        match (self.toolbox.method(), &self.basis, &self.factor) {
            (Method::Dense, Some(basis), _) => {
                Ok(basis.second(question.gradient, question.region.radius(0.0)).map_or(Second::Absent, Second::Found))
            }
            (Method::Factor, _, Some(factor)) => {
                let analysis = self.toolbox.analysis(op.operator)?;
                Deflated::new(op, question, lowest, Some(&|x| factor.precondition(op, analysis, x))).second(target)
            }
            (Method::Gep | Method::Dual, ..) => Deflated::new(op, question, lowest, None).second(target),
            _ => self.lanczos.second(op, question, lowest, target, budget),
        }
    }
}
