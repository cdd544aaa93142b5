//! What every search shares: the incumbent, the lower bound, and the way to put a face to a solver.

use super::candidate::{FaceMinimiser, with_slope_error};
use super::doubt::Doubts;
use super::large_sphere::{self, Rank};
use super::multipliers::Multipliers;
use crate::certify::accuracy::Estimate;
use crate::certify::bound::{Stationarity, error_bound};
use crate::certify::objective::Point;
use crate::constraints::face::Face;
use crate::constraints::feasibility::{NEAR_MISS, Strictness, point_rounding};
use crate::constraints::set::{Constraint, Violation};
use crate::context::meter::Meter;
use crate::error::Result;
use crate::hessian::Hessian;
use crate::search::scaled_problem::ScaledProblem;
use crate::settings::Search;
use crate::sphere::solver::SphereSolver;
use crate::sphere::solver_setup::SolverSetup;
use crate::sphere::subproblem::{Minimiser, Region, Second, Subproblem};

/// A face is passed over unless it may beat the incumbent by this share of the gap.
const PRUNING_SHARE: f64 = 0.02;
/// The bound is final when it is within this share of the gap, which leaves room for rounding in the final check.
const CLOSING_SHARE: f64 = 0.9;
/// Where rounding sets the gap, a search takes this share of what the final check will concede.
const ROUNDING_SHARE: f64 = 0.5;
/// A multiplier of this many times the estimate of ‖A‖ makes the Lagrangian convex.
const CONVEXIFYING: f64 = 4.0;
/// A tree may take this much memory whatever the allowance.
const LEAST_TREE_BYTES: usize = 64 << 20;

pub(crate) struct SearchState<'a> {
    pub problem: &'a ScaledProblem,
    pub hessian: &'a Hessian<'a>,
    pub setup: &'a SolverSetup<'a>,
    /// The searches that have begun, in order.
    pub searches: Vec<Search>,
    /// The best feasible point so far.
    pub incumbent: Option<Point>,
    /// Whether that came from a method's fall-back.
    pub is_fallback: bool,
    /// The value to beat: the incumbent's, or that of a point known elsewhere.
    pub upper_bound: f64,
    /// The gap that is enough at that value.
    pub allowed_gap: f64,
    /// Over the whole feasible set. Infinite if that is proved empty.
    pub lower_bound: f64,
    /// The least bound over the parts of the feasible set that were closed, or given up.
    pub closed: f64,
    doubts: Doubts,
    /// Whether some point was so nearly feasible that infeasibility must not be claimed.
    pub near_miss: bool,
    /// Whether entries far below a point's length may be taken for rounding errors.
    pub may_clean: bool,
    /// Turns a value into the problem's objective, where progress is to be shown.
    pub display: Option<&'a dyn Fn(f64) -> f64>,
}

/// The objective restricted to a face.
pub(crate) struct Restriction<'f> {
    pub face: &'f Face,
    problem: &'f ScaledProblem,
    /// The value at the face's centre, and the gradient there, in its subspace.
    offset: f64,
    gradient: Vec<f64>,
    /// How much lower the objective can be where the stated constraints hold exactly than on the face as it was computed, whose
    /// centre, radius and normals carry rounding errors.
    misplacement: f64,
}

impl Restriction<'_> {
    fn subproblem(&self, cutoff: f64) -> Subproblem<'_> {
        Subproblem {
            linear: &self.problem.gradient,
            center: &self.face.center,
            base: &self.face.base,
            gradient: &self.gradient,
            offset: self.offset,
            region: if self.face.has_sphere {
                Region::sphere(self.face.radius)
            } else {
                Region::ball(self.face.radius)
            },
            accuracy: self.problem.accuracy,
            cutoff: cutoff + self.misplacement,
        }
    }
}

impl<'a> SearchState<'a> {
    pub fn new(problem: &'a ScaledProblem, setup: &'a SolverSetup) -> Self {
        Self {
            problem,
            hessian: setup.hessian,
            setup,
            searches: Vec::new(),
            incumbent: None,
            is_fallback: false,
            upper_bound: f64::INFINITY,
            allowed_gap: 0.0,
            lower_bound: f64::NEG_INFINITY,
            closed: f64::INFINITY,
            doubts: Doubts::new(),
            near_miss: false,
            may_clean: true,
            display: None,
        }
    }

    /// Notes for the result that this search begins, unless it is the one that ran last.
    pub fn begin(&mut self, search: Search) {
        self.searches.push(search);
        self.searches.dedup();
    }

    /// Values from here up are of no interest.
    pub fn cutoff(&self) -> f64 {
        self.upper_bound - PRUNING_SHARE * self.allowed_gap
    }

    /// Bounds from here up close the gap.
    pub fn sufficient(&self) -> f64 {
        self.upper_bound - CLOSING_SHARE * self.allowed_gap
    }

    pub fn is_closed(&self) -> bool {
        self.lower_bound >= self.sufficient()
    }

    /// Whether a tree of this size may go on growing.
    pub fn has_memory(&self, bytes: usize) -> bool {
        self.hessian.space().on_all_ranks(
            self.hessian.context.memory.admits(bytes.saturating_add(self.doubts.bytes()), LEAST_TREE_BYTES),
        )
    }

    /// Notes that a part of the feasible set, with this lower bound, gets no more attention.
    pub fn close(&mut self, bound: f64) {
        self.closed = self.closed.min(bound);
    }

    /// Raises the bound, given the least bound over all parts that are not closed.
    pub fn settle(&mut self, open: f64) {
        let bound = open.min(self.closed).min(self.upper_bound);
        let charged = self.doubts.charge(bound, self.lower_bound);
        self.raise(charged);
    }

    /// Notes that the search passes over a minimiser. Unless some constraint cuts it off, it stays in the bound.
    pub fn pass_over(&mut self, found: &FaceMinimiser) {
        if found.cuts.is_empty() {
            self.close(found.bound);
        } else {
            self.doubts.add(found.bound, found.minimiser.error, found.minimiser.is_rounding_limited);
        }
    }

    pub fn meter(&self) -> Meter<'a> {
        Meter::new(&self.hessian.context.monitor)
    }

    /// The face on which `constraints` are active, or `None` if it is empty. A halt is an error, which ends the search.
    pub fn face(&self, constraints: &[Constraint]) -> Result<Option<Face>> {
        Face::interruptible(self.problem, constraints, &mut self.meter())
    }

    pub fn raise(&mut self, bound: f64) {
        self.lower_bound = self.lower_bound.max(bound).min(self.upper_bound);
        if let Some(display) = self.display {
            let shown = |value: f64| value.is_finite().then(|| display(value));
            let gap = (self.upper_bound - self.lower_bound) / self.problem.accuracy.size(self.upper_bound);
            self.hessian.context.monitor.show(|now| {
                now.objective = shown(self.upper_bound);
                now.lower_bound = shown(self.lower_bound);
                now.gap = gap.is_finite().then_some(gap);
            });
        }
    }

    /// Keeps the point if it is feasible and the best so far. Returns the constraints that it violates.
    pub fn offer(&mut self, point: &Point, is_fallback: bool) -> Result<Vec<Violation>> {
        let problem = self.problem;
        let violations = problem.violations(&point.x, Strictness::Search);
        if !violations.is_empty() {
            self.near_miss |= violations.iter().all(|miss| miss.distance <= NEAR_MISS * miss.tolerance);
            self.offer_cleaned(point, &violations, is_fallback)?;
        } else if point.value < self.upper_bound {
            let rounding = problem.objective(self.hessian).gap(0.0, problem.sizes(point))?.rounding;
            self.allowed_gap = problem.accuracy.allowed_gap(point.value).max(ROUNDING_SHARE * rounding);
            self.incumbent = Some(point.clone());
            self.is_fallback = is_fallback;
            self.upper_bound = point.value;
            self.raise(f64::NEG_INFINITY);
        }
        Ok(violations)
    }

    /// Where a point misses by no more than its own rounding, entries that should be zero are usually to blame. The point
    /// without them is offered.
    fn offer_cleaned(&mut self, point: &Point, violations: &[Violation], is_fallback: bool) -> Result<()> {
        let space = &self.problem.space;
        let blur = point_rounding(space.norm(&point.x));
        let is_noise = |entry: f64| entry != 0.0 && entry.abs() <= blur;
        if self.may_clean
            && point.value < self.upper_bound
            && violations.iter().all(|miss| miss.distance <= blur)
            && space.any(&point.x, is_noise)
        {
            let mut x = point.x.clone();
            for miss in violations {
                match miss.constraint {
                    Constraint::Row(j) => {
                        self.problem.rows[j].support().filter(|&i| is_noise(point.x[i])).for_each(|i| x[i] = 0.0);
                    }
                    Constraint::Lower(i) => x[i] = self.problem.lower[i],
                    Constraint::Upper(i) => x[i] = self.problem.upper[i],
                }
            }
            if self.problem.violations(&x, Strictness::Search).is_empty() {
                self.offer(&self.evaluate(x)?, is_fallback)?;
            }
        }
        Ok(())
    }

    /// The objective at x.
    pub fn evaluate(&self, x: Vec<f64>) -> Result<Point> {
        self.problem.objective(self.hessian).at(x)
    }

    /// A solver for the face's subspace, which inherits `floor`.
    pub fn solver<'f>(&self, face: &'f Face, floor: f64) -> SphereSolver<'f>
    where
        'a: 'f,
    {
        SphereSolver::new(self.setup, face.null_space(), floor)
    }

    pub fn restrict<'f>(&self, face: &'f Face) -> Result<Restriction<'f>>
    where
        'a: 'f,
    {
        let problem = self.problem;
        if face.is_discrete() {
            return Ok(Restriction { face, problem, offset: 0.0, gradient: Vec::new(), misplacement: 0.0 });
        }
        let Point { mut gradient, value, .. } = problem.objective(self.hessian).roughly_at(face.center.clone())?;
        let slope = problem.space.norm(&gradient) + self.hessian.norm() * (face.radius + face.error());
        let misplacement = slope * face.error() + face.tilt(&gradient) * face.radius;
        face.null_space().project(&mut gradient);
        Ok(Restriction { face, problem, offset: value, gradient, misplacement })
    }

    fn take_in(&mut self, face: &Face, found: Minimiser, rank: Rank) -> Result<FaceMinimiser> {
        let found = large_sphere::sharpened(self, face, found, rank)?;
        let curvature = if let Rank::Global(floor) = rank { floor + found.multiplier } else { 0.0 };
        FaceMinimiser::new(self, face, found, curvature)
    }

    /// The face's global minimiser, which is offered. `None` if it cannot get below `cutoff`.
    pub fn global(
        &mut self,
        on: &Restriction,
        solver: &mut SphereSolver,
        cutoff: f64,
    ) -> Result<Option<FaceMinimiser>> {
        self.hessian.context.monitor.nodes.add(1);
        if on.face.is_discrete() {
            let points = on.face.points().into_iter().map(|x| FaceMinimiser::of_point(self, on.face, x));
            return Ok(points.collect::<Result<Vec<_>>>()?.into_iter().min_by(|a, b| a.bound.total_cmp(&b.bound)));
        }
        solver
            .global(&on.subproblem(cutoff))?
            .map(|found| self.take_in(on.face, found, Rank::Global(solver.floor())))
            .transpose()
    }

    /// The global minimiser's reflection, where that is as good. It is offered.
    pub fn twin(
        &mut self,
        on: &Restriction,
        solver: &mut SphereSolver,
        global: &FaceMinimiser,
    ) -> Result<Option<FaceMinimiser>> {
        if on.face.is_discrete() {
            return Ok(None);
        }
        solver
            .twin(&on.subproblem(f64::INFINITY), &global.minimiser)?
            .map(|twin| self.take_in(on.face, twin, Rank::Global(solver.floor())))
            .transpose()
    }

    /// The face's second minimiser, which is offered.
    pub fn second(
        &mut self,
        on: &Restriction,
        solver: &mut SphereSolver,
        global: &FaceMinimiser,
    ) -> Result<Second<FaceMinimiser>> {
        if on.face.radius == 0.0 {
            return Ok(Second::Absent);
        }
        let found = if on.face.is_discrete() {
            let distance = |x: &[f64]| self.problem.space.distance(x, global.x());
            let other = on.face.points().into_iter().max_by(|a, b| distance(a).total_cmp(&distance(b)));
            FaceMinimiser::of_point(self, on.face, other.unwrap_or_default())?
        } else {
            match solver.second(&on.subproblem(f64::INFINITY), &global.minimiser)? {
                Second::Found(twin) if twin.multiplier == global.minimiser.multiplier => {
                    self.take_in(on.face, twin, Rank::Global(solver.floor()))?
                }
                Second::Found(second) => self.take_in(on.face, second, Rank::Second)?,
                Second::Absent => return Ok(Second::Absent),
                Second::Unknown => return Ok(Second::Unknown),
            }
        };
        Ok(Second::Found(FaceMinimiser { bound: found.bound.max(global.bound), ..found }))
    }

    /// Whether a global minimiser leaves nothing more to find on its face, in which case the face is closed.
    pub fn exhausts(&mut self, global: &FaceMinimiser) -> bool {
        let converged = global.minimiser.converged;
        let exhausts = converged && (global.is_feasible() || global.bound >= self.cutoff());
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

    /// Raises the bound by the Lagrangian at the incumbent, and tells whether that closes the gap.
    ///
    /// A KKT point with A + μI ⪰ 0 minimises its Lagrangian, so it is global, whatever the constraints. `root` is the
    /// solver of a subspace that holds the difference of any two feasible points.
    ///
    /// Where the active normals are dependent, the multipliers are not unique. If they can give a ball any multiplier,
    /// as at a single feasible point, one that makes the Lagrangian convex is tried too.
    pub fn bound_by_lagrangian(&mut self, root: &mut SphereSolver) -> Result<bool> {
        let problem = self.problem;
        for is_convexified in [false, true] {
            let Some(best) = self.incumbent.as_ref().filter(|_| !self.is_closed() && root.has_freedom()) else { break };
            let fit = if is_convexified {
                // A point that was built from the ball misses the other constraints through it by the ball's rounding.
                let nearly_active = problem.active(&best.x, point_rounding(problem.radius()));
                let curvature = CONVEXIFYING * self.hessian.norm();
                Multipliers::with_curvature(problem, &nearly_active, best, curvature, &mut self.meter())
            } else {
                Some(Multipliers::new(problem, &problem.active(&best.x, 0.0), best, true, &mut self.meter()))
            };
            if let Some(fit) = fit {
                self.raise(self.least_of_lagrangian(&fit, best, root)?);
            }
        }
        Ok(self.is_closed())
    }

    /// A lower bound, within the enclosing ball, on the Lagrangian with the multipliers `fit`.
    fn least_of_lagrangian(&self, fit: &Multipliers, best: &Point, root: &mut SphereSolver) -> Result<f64> {
        let problem = self.problem;
        let space = &problem.space;
        let multiplier = fit.curvature(problem);
        let radius = problem.radius();
        let gradient_length = space.norm(&best.gradient);
        let gradient_scale = gradient_length.max(problem.accuracy.gradient_scale);
        let is_stationary = space.norm(&fit.kkt_residual) <= problem.accuracy.gap.sqrt() * gradient_scale;
        let mut criterion = problem.accuracy.criterion(
            Estimate { multiplier, shift: 0.0, length: radius, value: best.value },
            radius,
            0.0,
        );
        criterion.error = 0.5 * CLOSING_SHARE * self.allowed_gap;
        let diameter = 2.0 * radius;
        let at = Stationarity { kkt_residual: &fit.kkt_residual, multiplier, diameter };
        let error = root.lagrangian_error(&best.x, at, is_stationary.then_some(criterion))?;

        let [slope_error, curvature_error] = fit.cancellation(problem, gradient_length);
        let curvature = root.floor() + multiplier;
        let error = with_slope_error(error, slope_error, curvature, diameter);
        // An error δ in a curvature κ > 2δ raises the error by a factor below 1 + 2δ/κ.
        let of_curvature = if curvature > 2.0 * curvature_error {
            error * (2.0 * curvature_error / curvature)
        } else {
            error_bound(0.0, -curvature_error, diameter)
        };
        Ok(best.value + fit.penalty(problem, &best.x) - error - of_curvature)
    }
}
