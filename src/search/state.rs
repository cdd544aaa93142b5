//! What every search shares: the incumbent (the best feasible point), the lower bound, and the solving of one face.

use super::ScaledProblem;
use super::candidate::FaceMinimiser;
use super::discarded::DiscardedMinimisers;
use super::large_sphere::{self, MinimiserKind};
use crate::Search;
use crate::certify::Point;
use crate::constraints::{Constraint, Face, NEAR_MISS, Strictness, Violation, point_rounding};
use crate::context::Meter;
use crate::error::Result;
use crate::hessian::Hessian;
use crate::sphere::{Minimiser, Region, Second, SolverSetup, SphereSolver, Subproblem};

/// A face or box is pruned unless its lower bound is below upper_bound − PRUNING_SHARE·allowed_gap.
const PRUNING_SHARE: f64 = 0.02;
/// The gap is closed when lower_bound ≥ upper_bound − CLOSING_SHARE·allowed_gap. The rest of the gap is left for
/// rounding in the final check.
pub(super) const CLOSING_SHARE: f64 = 0.9;
/// A search's allowed gap is at least ROUNDING_SHARE·(the rounding error that the final check will allow in the gap).
const ROUNDING_SHARE: f64 = 0.5;
/// A search tree may take this many bytes whatever the memory allowance.
const LEAST_TREE_BYTES: usize = 64 << 20;

/// The best feasible point and the lower bound of one problem, which all its searches read and update.
pub(crate) struct SearchState<'a> {
    pub problem: &'a ScaledProblem,
    pub hessian: &'a Hessian<'a>,
    /// The options and shared data from which each face's solver is made.
    pub setup: &'a SolverSetup<'a>,
    /// The searches that have begun, in order.
    pub searches: Vec<Search>,
    /// The best feasible point so far.
    pub incumbent: Option<Point>,
    /// Multipliers that a search has found for the incumbent, or for a point near it. They may serve where a fit
    /// cannot.
    pub hint: Vec<(Constraint, f64)>,
    /// Constraints that are proved not to hold together in the enclosing ball, if a search has found some.
    pub conflict: Option<Vec<Constraint>>,
    /// Whether the incumbent came from the fall-back of the chosen method, and not from that method itself.
    pub is_fallback: bool,
    /// The value to beat: the incumbent's, or that of a point found in another piece of a split problem.
    pub upper_bound: f64,
    /// The largest upper_bound − lower_bound at which the incumbent counts as optimal.
    pub allowed_gap: f64,
    /// A proved lower bound on the objective over the whole feasible set. +∞ if that set is proved empty.
    pub lower_bound: f64,
    /// The least lower bound among the parts of the feasible set that were closed, or given up.
    pub closed_bound: f64,
    /// The infeasible minimisers whose errors may still reduce the lower bound.
    discarded: DiscardedMinimisers,
    /// Whether some point was so nearly feasible that infeasibility must not be claimed.
    pub has_near_miss: bool,
    /// Whether the enclosing ball is only a trial, which a larger one may follow.
    pub is_trial: bool,
    /// Whether entries far below a point's length may be taken for rounding errors, and zeroed to make it feasible.
    pub may_zero_small_entries: bool,
    /// Converts a scaled value to the caller's objective, for progress reports. `None` if this search shows no
    /// progress.
    pub display: Option<&'a dyn Fn(f64) -> f64>,
}

/// The objective restricted to a face.
pub(crate) struct Restriction<'f> {
    pub face: &'f Face,
    problem: &'f ScaledProblem,
    /// The objective at the face's centre.
    offset: f64,
    /// The objective's gradient at the face's centre, projected on the face's subspace.
    gradient: Vec<f64>,
    /// How much lower the objective can be on the exact face than on the computed one, whose centre, radius and normals
    /// carry rounding errors.
    face_error: f64,
}

impl Restriction<'_> {
    /// The trust-region subproblem on this face. Its solver may give up once the minimum is proved to exceed `cutoff`.
    fn subproblem(&self, cutoff: f64) -> Subproblem<'_> {
        let Face { center, base, radius, has_sphere, .. } = self.face;
        Subproblem {
            linear: &self.problem.gradient,
            misfit: self.problem.misfit.as_deref(),
            center,
            base,
            gradient: &self.gradient,
            offset: self.offset,
            region: if *has_sphere { Region::sphere(*radius) } else { Region::ball(*radius) },
            accuracy: self.problem.accuracy,
            cutoff: cutoff + self.face_error,
        }
    }
}

impl<'a> SearchState<'a> {
    /// A state with no incumbent, and no lower bound but the objective's own.
    pub fn new(problem: &'a ScaledProblem, setup: &'a SolverSetup) -> Self {
        Self {
            problem,
            hessian: setup.hessian,
            setup,
            searches: Vec::new(),
            incumbent: None,
            hint: Vec::new(),
            conflict: None,
            is_fallback: false,
            upper_bound: f64::INFINITY,
            allowed_gap: 0.0,
            lower_bound: problem.objective(setup.hessian).least_value(),
            closed_bound: f64::INFINITY,
            discarded: DiscardedMinimisers::new(),
            has_near_miss: false,
            is_trial: false,
            may_zero_small_entries: true,
            display: None,
        }
    }

    /// Adds `search` to the list of searches that the solution reports, unless it is the one that ran last.
    pub fn begin(&mut self, search: Search) {
        self.searches.push(search);
        self.searches.dedup();
    }

    /// The pruning threshold: a face or box whose lower bound is at least this cannot usefully beat the incumbent.
    pub fn cutoff(&self) -> f64 {
        self.upper_bound - PRUNING_SHARE * self.allowed_gap
    }

    /// The least lower bound that closes the gap, and so proves the incumbent optimal.
    pub fn closing_bound(&self) -> f64 {
        self.upper_bound - CLOSING_SHARE * self.allowed_gap
    }

    /// Whether the lower bound is near enough to the upper bound for the search to end.
    pub fn is_gap_closed(&self) -> bool {
        self.lower_bound >= self.closing_bound()
    }

    /// Whether the memory allowance on every rank admits a search tree of this many bytes.
    pub fn has_memory(&self, bytes: usize) -> bool {
        let bytes = bytes.saturating_add(self.discarded.bytes());
        self.hessian.space().on_all_ranks(self.hessian.context.memory.admits(bytes, LEAST_TREE_BYTES))
    }

    /// Records that a part of the feasible set, with this lower bound, will not be searched further.
    pub fn close_part(&mut self, bound: f64) {
        self.closed_bound = self.closed_bound.min(bound);
    }

    /// Raises the lower bound, given the least bound `open` among the parts of the feasible set that are not closed.
    /// The closed parts and the errors of discarded minimisers are allowed for.
    pub fn update_bound(&mut self, open: f64) {
        let bound = open.min(self.closed_bound).min(self.upper_bound);
        let charged = self.discarded.charge(bound, self.lower_bound);
        self.raise_bound(charged);
    }

    /// Records that the search moves on from a face's minimiser. If no constraint certainly cuts the minimiser off, its
    /// bound caps the lower bound. Otherwise only its error is charged.
    pub fn pass_over(&mut self, found: &FaceMinimiser) {
        if found.cuts.is_empty() {
            self.close_part(found.bound);
        } else {
            self.discarded.add(found.bound, found.minimiser.error, found.minimiser.is_rounding_limited);
        }
    }

    /// Records that no point is feasible, as the multipliers `conflict` have proved.
    pub fn set_infeasible(&mut self, conflict: Vec<(Constraint, f64)>) {
        self.conflict = Some(conflict.into_iter().map(|(constraint, _)| constraint).collect());
        self.has_near_miss = false;
        self.raise_bound(f64::INFINITY);
    }

    /// A counter of work, by which a long dense computation checks for a halt.
    pub fn meter(&self) -> Meter<'a> {
        Meter::new(&self.hessian.context.monitor)
    }

    /// The face on which `constraints` are active, or `None` if it is empty. A halt is an error, which ends the search.
    pub fn face(&self, constraints: &[Constraint]) -> Result<Option<Face>> {
        Face::interruptible(self.problem, constraints, &mut self.meter())
    }

    /// Raises the lower bound to `bound`, but not above the upper bound, and reports the progress.
    pub fn raise_bound(&mut self, bound: f64) {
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

    /// Makes `point` the incumbent if it is feasible and the best so far. Returns the constraints that it violates.
    /// `is_fallback` says that a method's fall-back computed it.
    pub fn offer(&mut self, point: &Point, is_fallback: bool) -> Result<Vec<Violation>> {
        let problem = self.problem;
        let violations = problem.violations(&point.x, Strictness::Search);
        if !violations.is_empty() {
            self.has_near_miss |= violations.iter().all(|miss| miss.distance <= NEAR_MISS * miss.tolerance);
            self.offer_cleaned(point, &violations, is_fallback)?;
        } else if point.value < self.upper_bound {
            let rounding = problem.objective(self.hessian).gap(0.0, problem.sizes(point))?.rounding;
            self.allowed_gap = problem.accuracy.allowed_gap(point.value).max(ROUNDING_SHARE * rounding);
            let [x, gradient] = [&point.x, &point.gradient].map(|vector| self.hessian.context.copy(vector));
            self.incumbent = Some(Point { x, gradient, ..*point });
            self.is_fallback = is_fallback;
            self.upper_bound = point.value;
            self.raise_bound(f64::NEG_INFINITY);
        }
        Ok(violations)
    }

    /// Offers a repaired copy of a point whose `violations` are within its own rounding error. Entries that should be
    /// zero are usually to blame, so the tiny entries in each violated row are zeroed, and violated bounds are met.
    fn offer_cleaned(&mut self, point: &Point, violations: &[Violation], is_fallback: bool) -> Result<()> {
        let space = &self.problem.space;
        let rounding = point_rounding(space.norm(&point.x));
        let is_noise = |entry: f64| entry != 0.0 && entry.abs() <= rounding;
        if self.may_zero_small_entries
            && point.value < self.upper_bound
            && violations.iter().all(|miss| miss.distance <= rounding)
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
                    Constraint::Sparse(..) => {
                        let entries = self.problem.plane_entries(miss.constraint).into_iter();
                        entries.filter(|&(i, _)| is_noise(point.x[i])).for_each(|(i, _)| x[i] = 0.0);
                    }
                }
            }
            if self.problem.violations(&x, Strictness::Search).is_empty() {
                self.offer(&self.evaluate(x)?, is_fallback)?;
            }
        }
        Ok(())
    }

    /// The point x with the objective's value and gradient there.
    pub fn evaluate(&self, x: Vec<f64>) -> Result<Point> {
        self.problem.objective(self.hessian).at(x)
    }

    /// A sphere solver on the face's subspace. `floor` is a proved lower bound on the lowest eigenvalue of A there, or
    /// −∞.
    pub fn solver<'f>(&self, face: &'f Face, floor: f64) -> SphereSolver<'f>
    where
        'a: 'f,
    {
        SphereSolver::new(self.setup, face.null_space(), floor)
    }

    /// Restricts the objective to `face`, by evaluating it at the face's centre. A face of one or two points needs no
    /// product.
    pub fn restrict<'f>(&self, face: &'f Face) -> Result<Restriction<'f>>
    where
        'a: 'f,
    {
        let problem = self.problem;
        if face.is_discrete() {
            return Ok(Restriction { face, problem, offset: 0.0, gradient: Vec::new(), face_error: 0.0 });
        }
        let Point { mut gradient, value, .. } = problem.objective(self.hessian).at_one_product(face.center.clone())?;
        // The face's error in value is (the largest gradient on it)·(its error in position) + (the tilt of its
        // planes)·radius.
        let slope = problem.space.norm(&gradient) + self.hessian.norm() * (face.radius + face.error());
        let face_error = slope * face.error() + face.projection_error(&gradient) * face.radius;
        face.null_space().project(&mut gradient);
        Ok(Restriction { face, problem, offset: value, gradient, face_error })
    }

    /// Refines a solver's minimiser if its face is a large sphere, offers it as incumbent, and bounds the exact face.
    fn offer_minimiser(&mut self, face: &Face, found: Minimiser, kind: MinimiserKind) -> Result<FaceMinimiser> {
        let found = large_sphere::improved(self, face, found, kind)?;
        let curvature = if let MinimiserKind::Global(floor) = kind { floor + found.multiplier } else { 0.0 };
        FaceMinimiser::new(self, face, found, curvature)
    }

    /// Finds the face's global minimiser, and offers it as incumbent. `None` if its value cannot be below `cutoff`.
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
        let Some(found) = solver.global(&on.subproblem(cutoff))? else { return Ok(None) };
        // With one constraint no other minimiser will be asked for, so the Krylov vectors make room for the incumbent.
        if self.problem.constraints().chain(self.problem.sparse_inequalities()).nth(1).is_none() {
            solver.free_scratch();
        }
        self.offer_minimiser(on.face, found, MinimiserKind::Global(solver.floor())).map(Some)
    }

    /// The reflection of the face's `global` minimiser, if that is a global minimiser too (the hard case). It is
    /// offered as incumbent.
    pub fn twin(
        &mut self,
        on: &Restriction,
        solver: &mut SphereSolver,
        global: &FaceMinimiser,
    ) -> Result<Option<FaceMinimiser>> {
        if on.face.is_discrete() {
            return Ok(None);
        }
        let Some(twin) = solver.twin(&on.subproblem(f64::INFINITY), &global.minimiser)? else { return Ok(None) };
        self.offer_minimiser(on.face, twin, MinimiserKind::Global(solver.floor())).map(Some)
    }

    /// Finds the face's second minimiser, the local one that is not `global`, and offers it as incumbent. On a face of
    /// two points it is the other point.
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
                    self.offer_minimiser(on.face, twin, MinimiserKind::Global(solver.floor()))?
                }
                Second::Found(second) => self.offer_minimiser(on.face, second, MinimiserKind::Second)?,
                Second::Absent => return Ok(Second::Absent),
                Second::Unknown => return Ok(Second::Unknown),
            }
        };
        Ok(Second::Found(FaceMinimiser { bound: found.bound.max(global.bound), ..found }))
    }

    /// Whether a face's global minimiser leaves nothing more to find there: it converged, and is feasible or above the
    /// cutoff. The face is then closed. If the solver did not converge, the result is false but the minimiser's bound
    /// caps the lower bound.
    pub fn close_if_exhausted(&mut self, global: &FaceMinimiser) -> bool {
        let converged = global.minimiser.converged;
        let exhausts = converged && (global.is_feasible() || global.bound >= self.cutoff());
        if exhausts || !converged {
            self.close_part(global.bound);
        }
        exhausts
    }

    /// Finds the face's global minimiser, and returns it if the face needs further search. `None` if the face is
    /// closed.
    pub fn open_minimiser(&mut self, on: &Restriction, solver: &mut SphereSolver) -> Result<Option<FaceMinimiser>> {
        let cutoff = self.cutoff();
        let Some(global) = self.global(on, solver, cutoff)? else {
            self.close_part(cutoff);
            return Ok(None);
        };
        let is_exhausted = self.close_if_exhausted(&global);
        Ok((!is_exhausted).then_some(global))
    }
}
