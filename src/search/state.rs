//! What every search shares: the best point, the bound, and the way to put a face to the solver.

use crate::certify::accuracy::{Accuracy, Estimate};
use crate::certify::bound::error_bound;
use crate::certify::feasibility::NEAR_MISS;
use crate::certify::rounding;
use crate::error::Result;
use crate::linalg::vector;
use crate::operator::projected::Projected;
use crate::operator::scaled::ScaledOperator;
use crate::search::face::Face;
use crate::search::multipliers::Multipliers;
use crate::search::scaled::ScaledProblem;
use crate::sphere::SolverSetup;
use crate::sphere::question::{Minimiser, Question, Second};
use crate::sphere::solver::SphereSolver;

/// A face is passed over unless it may beat the best point by this share of the gap.
const PRUNING_SHARE: f64 = 0.02;
/// The bound is final when it is within this share of the gap, which leaves room for rounding in the final check.
const CLOSED: f64 = 0.9;
/// Readers hold a bound against |f| alone. So where |f| is far below the gap's scale, searches aim at this multiple of
/// |f| instead, but at no less than the share of the scale that follows.
const OBJECTIVE_SIZES: f64 = 5.0;
const LEAST_SIZE_SHARE: f64 = 0.01;
/// A tree may take this much memory whatever the allowance.
const LEAST_TREE_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub(crate) struct Candidate {
    pub x: Vec<f64>,
    pub gradient: Vec<f64>,
    pub value: f64,
    /// As [`Minimiser::is_fallback`].
    pub is_fallback: bool,
}

pub(crate) struct SearchState<'l, 'a> {
    pub problem: &'l ScaledProblem,
    pub operator: &'l ScaledOperator<'a>,
    pub setup: &'l SolverSetup,
    pub incumbent: Option<Candidate>,
    /// The value to beat: the best point's, or that of one known elsewhere.
    pub upper_bound: f64,
    /// A lower bound over the whole feasible set. Infinite if that is proved empty.
    pub lower_bound: f64,
    /// The least bound over the parts of the feasible set that were closed, or given up.
    pub closed: f64,
    pub near_miss: bool,
    /// Turns a value into the problem's objective, where progress is to be shown.
    pub display: Option<&'l dyn Fn(f64) -> f64>,
}

/// The objective restricted to a face.
pub(crate) struct Restriction<'f> {
    pub face: &'f Face,
    at_center: Candidate,
    projected: Vec<f64>,
    accuracy: Accuracy,
}

/// A minimiser of a face, as the search sees it.
pub(crate) struct FaceMinimiser {
    pub point: Candidate,
    /// The true minimiser's value is at least this.
    pub bound: f64,
    pub feasible: bool,
    /// What the solver needs to look for the second minimiser. A face that is a point has none.
    minimiser: Option<Minimiser>,
}

impl Restriction<'_> {
    fn question(&self, cutoff: f64) -> Question<'_> {
        Question {
            gradient: &self.projected,
            region: self.face.region(),
            accuracy: Accuracy { cutoff, ..self.accuracy },
        }
    }
}

impl<'l, 'a> SearchState<'l, 'a> {
    pub fn new(problem: &'l ScaledProblem, operator: &'l ScaledOperator<'a>, setup: &'l SolverSetup) -> Self {
        let upper_bound = f64::INFINITY;
        let lower_bound = f64::NEG_INFINITY;
        let closed = f64::INFINITY;
        Self {
            problem,
            operator,
            setup,
            incumbent: None,
            upper_bound,
            lower_bound,
            closed,
            near_miss: false,
            display: None,
        }
    }

    /// The upper bound less this share of the gap, which is floored at half of what the final check takes for rounding.
    pub fn below_upper_bound(&self, share: f64) -> f64 {
        let accuracy = &self.problem.accuracy;
        let radius = self.problem.radius();
        if !self.upper_bound.is_finite() {
            return self.upper_bound;
        }
        let size = accuracy.size(self.upper_bound);
        let objective = (accuracy.base + self.upper_bound).abs();
        let aimed = size.min((OBJECTIVE_SIZES * objective).max(LEAST_SIZE_SHARE * size));
        let rounding = 0.5 * rounding::in_value(self.operator.norm() * radius * radius);
        self.upper_bound - share * (accuracy.gap * aimed).max(rounding)
    }

    /// Values from here up are of no interest.
    pub fn cutoff(&self) -> f64 {
        self.below_upper_bound(PRUNING_SHARE)
    }

    /// Bounds from here up close the gap.
    pub fn sufficient(&self) -> f64 {
        self.below_upper_bound(CLOSED)
    }

    /// The bytes that a tree may take.
    pub fn tree_bytes(&self) -> usize {
        self.operator.context.memory.total().max(LEAST_TREE_BYTES)
    }

    pub fn is_closed(&self) -> bool {
        self.lower_bound >= self.sufficient()
    }

    /// Notes that a part of the feasible set, with this lower bound, gets no more attention.
    pub fn close(&mut self, bound: f64) {
        self.closed = self.closed.min(bound);
    }

    /// Raises the bound, given the least bound over all parts that are not closed.
    pub fn settle(&mut self, open: f64) {
        self.raise(open.min(self.closed));
    }

    pub fn raise(&mut self, bound: f64) {
        self.lower_bound = self.lower_bound.max(bound.min(self.upper_bound));
        if let Some(display) = self.display {
            let shown = |value: f64| value.is_finite().then(|| display(value));
            let gap = Some((self.upper_bound - self.lower_bound) / self.problem.accuracy.size(self.upper_bound))
                .filter(|gap| gap.is_finite());
            self.operator.context.monitor.show(|now| {
                (now.objective, now.lower_bound, now.gap) = (shown(self.upper_bound), shown(self.lower_bound), gap)
            });
        }
    }

    /// Keeps the point if it is feasible and the best so far. Tells whether it is feasible.
    pub fn offer(&mut self, point: &Candidate) -> bool {
        let worst = self.problem.violations(&point.x, self.problem.search_slack()).map(|(_, by)| by).reduce(f64::max);
        self.near_miss |= worst.is_some_and(|by| by <= NEAR_MISS * self.problem.slack);
        if worst.is_none() && point.value < self.upper_bound {
            self.incumbent = Some(point.clone());
            self.upper_bound = point.value;
            self.raise(f64::NEG_INFINITY);
        }
        worst.is_none()
    }

    /// The objective at x, for one product.
    pub fn candidate(&self, x: Vec<f64>) -> Result<Candidate> {
        let space = self.operator.space();
        let gradient = vector::sum(&self.operator.product(&x)?, 1.0, &self.problem.gradient);
        let value = 0.5 * (space.dot(&x, &gradient) + space.dot(&x, &self.problem.gradient));
        Ok(Candidate { x, gradient, value, is_fallback: false })
    }

    /// A solver for the face's subspace, which inherits `floor`.
    pub fn solver<'f>(&self, face: &'f Face, floor: f64) -> SphereSolver<'f, 'a>
    where
        'l: 'f,
    {
        SphereSolver::new(Projected { operator: self.operator, subspace: &face.subspace }, self.setup, floor)
    }

    pub fn restrict<'f>(&self, face: &'f Face) -> Result<Restriction<'f>> {
        let at_center = self.candidate(face.center.clone())?;
        let mut projected = at_center.gradient.clone();
        face.subspace.project(&mut projected);
        Ok(Restriction {
            face,
            accuracy: Accuracy { offset: at_center.value, ..self.problem.accuracy },
            at_center,
            projected,
        })
    }

    fn find(&mut self, on: &Restriction, minimiser: Option<Minimiser>) -> FaceMinimiser {
        let space = self.operator.space();
        let mut point = on.at_center.clone();
        if let Some(minimiser) = &minimiser {
            space.add(&mut point.x, 1.0, &minimiser.x);
            space.add(&mut point.gradient, 1.0, &minimiser.image);
            point.value += minimiser.value;
            point.is_fallback = minimiser.is_fallback;
        }
        let bound = point.value - minimiser.as_ref().map_or(0.0, |minimiser| minimiser.error);
        FaceMinimiser { feasible: self.offer(&point), point, bound, minimiser }
    }

    /// The face's global minimiser, which is offered. `None` if it cannot get below `cutoff`.
    pub fn global(
        &mut self,
        on: &Restriction,
        solver: &mut SphereSolver,
        cutoff: f64,
    ) -> Result<Option<FaceMinimiser>> {
        self.operator.context.monitor.nodes.add(1);
        if on.face.radius == 0.0 {
            return Ok(Some(self.find(on, None)));
        }
        Ok(solver.global(&on.question(cutoff))?.map(|minimiser| self.find(on, Some(minimiser))))
    }

    /// The global minimiser's reflection, where that is as good. It is offered.
    pub fn twin(
        &mut self,
        on: &Restriction,
        solver: &mut SphereSolver,
        global: &FaceMinimiser,
    ) -> Result<Option<FaceMinimiser>> {
        let Some(global) = &global.minimiser else { return Ok(None) };
        Ok(solver.twin(&on.question(f64::INFINITY), global)?.map(|twin| self.find(on, Some(twin))))
    }

    /// The face's second minimiser, which is offered.
    pub fn second(
        &mut self,
        on: &Restriction,
        solver: &mut SphereSolver,
        global: &FaceMinimiser,
    ) -> Result<Second<FaceMinimiser>> {
        let Some(minimiser) = &global.minimiser else { return Ok(Second::Absent) };
        Ok(match solver.second(&on.question(f64::INFINITY), minimiser)? {
            Second::Found(second) => {
                let found = self.find(on, Some(second));
                Second::Found(FaceMinimiser { bound: found.bound.max(global.bound), ..found })
            }
            Second::Absent => Second::Absent,
            Second::Unknown => Second::Unknown,
        })
    }

    /// Whether a global minimiser leaves nothing more to find on its face, in which case the face is closed.
    pub fn exhausts(&mut self, global: &FaceMinimiser) -> bool {
        let converged = global.minimiser.as_ref().is_none_or(|minimiser| minimiser.converged);
        let exhausts = converged && (global.feasible || global.point.value >= self.cutoff());
        if exhausts || !converged {
            self.close(global.bound);
        }
        exhausts
    }

    /// The face's global minimiser, unless that closes the face.
    pub fn open_minimiser(&mut self, on: &Restriction, solver: &mut SphereSolver) -> Result<Option<FaceMinimiser>> {
        let cutoff = self.cutoff();
        let global = self.global(on, solver, cutoff)?;
        if global.is_none() {
            self.close(cutoff);
        }
        Ok(global.filter(|global| !self.exhausts(global)))
    }

    /// Raises the bound by the Lagrangian at the best point, and tells whether that closes the gap.
    ///
    /// A KKT point with A + μI ⪰ 0 minimises its Lagrangian, so it is global, whatever the constraints. `root` is the
    /// solver of a subspace that holds the difference of any two feasible points.
    pub fn certify(&mut self, root: &mut SphereSolver) -> Result<bool> {
        let space = self.operator.space();
        let (problem, Some(best)) = (self.problem, self.incumbent.as_ref().filter(|_| !self.is_closed())) else {
            return Ok(self.is_closed());
        };
        let fit = Multipliers::new(problem, &problem.active(&best.x, problem.slack), &best.x, &best.gradient, true);
        let multiplier = fit.curvature(problem);
        let misfit = space.norm(&fit.misfit);
        let radius = problem.radius();

        let aim =
            problem.accuracy.aim(Estimate { multiplier, shift: 0.0, length: radius, value: best.value }, radius, 0.0);
        if misfit <= problem.accuracy.gap.sqrt() * space.norm(&best.gradient).max(problem.accuracy.gradient_scale) {
            root.prove(aim.floor(misfit))?;
        }
        self.raise(
            best.value + fit.penalty(problem, &best.x) - error_bound(misfit, root.floor() + multiplier, 2.0 * radius),
        );
        Ok(self.is_closed())
    }
}
