//! A quadratic q under any number of constraints, by the proximal method of multipliers (Rockafellar, 1976) with
//! semismooth Newton steps, as in QPALM (Hermans, Themelis and Patrinos, 2022).
//!
//! Each constraint is a value v(x) between two sides, with a multiplier y and a penalty ρ. One iteration is
//!
//! ```text
//! 1. x ← a minimiser of φ(x) = q(x) + ½γ‖x − x₋‖² + Σ ŷ(x)²/(2ρ),   ŷ(x) = ρ·(distance of v(x) + y/ρ beyond a side)
//! 2. y ← ŷ(x)
//! 3. raise ρ if the constraints are not being met fast enough, and lower γ
//! ```
//!
//! φ has a continuous gradient and is piecewise quadratic, but for the spheres. So Newton's method finds thousands of
//! active constraints at once. For a convex problem the iteration converges to a global minimiser, and for any other
//! to a local one. It proves nothing: it proposes a point and multipliers.
//!
//! | File | Job |
//! |---|---|
//! | here | the outer iteration |
//! | `penalties` | the constraints as the terms of φ |
//! | `inner` | the inner iteration, which minimises φ |
//! | `newton`, `line_search` | one step of the inner iteration: its direction and its length |
//! | `newton_factor` | the preconditioner of that direction |
//! | `interior`, `interior_system` | a start for a convex program on which Newton's steps are slow |
//! | `nearest` | the nearest point of a polyhedron or of a cone, which is the case q(x) = ½‖x − z‖² |

mod inner;
mod interior;
mod interior_system;
mod line_search;
pub(crate) mod nearest;
mod newton;
mod newton_factor;
mod penalties;

use self::interior::Interior;
use self::newton::NewtonSystem;
use self::newton_factor::NewtonFactor;
use self::penalties::Penalties;
use crate::certify::least_residual;
use crate::constraints::{Constraint, ConstraintSet, NullSpace, Strictness};
use crate::context::Monitor;
use crate::error::{Result, unless_halted};
use crate::hessian::Hessian;
use crate::linalg::vector;

/// The first and the largest penalty ρ, as multiples of the objective's curvature. Beyond the largest, the Newton
/// system keeps too few digits of the objective.
const PENALTIES: [f64; 2] = [10.0, 1e9];
/// The first and the least weight γ of the proximal term, as multiples of the objective's curvature.
const PROXIMAL_WEIGHTS: [f64; 2] = [1e-2, 1e-15];
/// A penalty ρ that rises is multiplied by this, and γ is divided by it in every iteration.
const GROWTH: f64 = 10.0;
/// A penalty rises unless the violation of its constraints has fallen to this share since the last iteration: where the
/// Newton system has a factor, and where it has none and so suffers from a large penalty.
const PROGRESS: [f64; 2] = [0.05, 0.25];
/// The interior-point method takes at most this many balls. Each costs it a solve in every iteration.
const MOST_INTERIOR_BALLS: usize = 32;
/// The interior-point method starts from multipliers of each of these sizes in turn, as multiples of the objective's
/// slope, until it succeeds. Its steps are short if the true ones are far larger, as under ill-conditioned rows.
const FIRST_MULTIPLIERS: [f64; 3] = [1.0, 1e3, 1e6];
/// The penalty ρ and the proximal weight γ after the interior-point method, as multiples of the objective's curvature.
const AFTER_INTERIOR: [f64; 2] = [1e4, 1e-8];
/// The most iterations of one run.
const MOST_ITERATIONS: usize = 200;
/// A run ends after this many iterations in a row that halve neither the least violation nor the least residual, and
/// do not lower the objective.
const MOST_IDLE_ITERATIONS: usize = 12;
/// An idle iteration whose Newton steps ran out counts as this many.
const UNSOLVED_IDLE: usize = 3;
/// A run that stalls goes back to its best iterate if that had at most this share of the last one's residual and
/// violation.
const RELAPSE: f64 = 1e-3;
/// The penalty ρ after a saddle point is left, as a multiple of the objective's curvature. It keeps the point near.
const AFTER_SADDLE: f64 = 1e3;
/// The problem's length counts as at most this many times the typical distance of its constraints.
const LOOSE: f64 = 100.0;
/// A direction of negative curvature is searched along from this share of the problem's length.
const FIRST_ESCAPE: f64 = 1e-3;

/// The problem of minimising q(x) = ½xᵀAx + aᵀx within a set of constraints.
#[derive(Clone, Copy)]
pub(crate) struct Program<'p> {
    pub hessian: &'p Hessian<'p>,
    /// The linear term a.
    pub linear: &'p [f64],
    pub set: &'p ConstraintSet,
    /// The null space of all the linear equalities of `set`, if every step is to stay in it. A then has to be convex
    /// only there. With `None` the equalities are penalised like any other constraint.
    pub null_space: Option<&'p dyn NullSpace>,
    /// A typical distance between two points of interest.
    pub length: f64,
    /// The clock that the iteration obeys, which also counts its factorisations.
    pub monitor: &'p Monitor,
}

/// When a run has converged.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    /// The gradient of the Lagrangian must be within tol·max(`gradient_scale`, ‖∇q‖), or be rounding error.
    pub tol: f64,
    pub gradient_scale: f64,
    /// Every constraint must hold, and be active if it has a multiplier, within its tolerance or within this distance.
    pub distance: f64,
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ending {
    Converged,
    /// The iteration no longer gains. If the point is far from feasible, the multipliers may prove that none is.
    Stalled,
    /// The solve was told to stop.
    Halted,
}

/// The state of the method of multipliers on one program.
pub(crate) struct Augmented<'p> {
    program: Program<'p>,
    penalties: Penalties<'p>,
    factor: NewtonFactor,
    /// The current point.
    x: Vec<f64>,
    /// The objective's gradient Ax + a at the current point.
    gradient: Vec<f64>,
    /// The scale κ of the objective's curvature: ‖A‖, or the slope over the problem's length if that is larger.
    curvature: f64,
    /// The weight σ of the term ½σ‖x − c‖² that is added to q, where c is the centre of the enclosing ball.
    shift: f64,
    /// The weight γ of the proximal term.
    proximal: f64,
    /// Whether the program is convex, and the interior-point method has not run on it yet.
    is_interior_due: bool,
}

impl<'p> Augmented<'p> {
    /// Starts from the point x, with no multipliers. It must meet the equalities if the program has their null space.
    pub fn new(program: Program<'p>, x: Vec<f64>) -> Result<Self> {
        let Program { hessian, set, .. } = program;
        let gradient = vector::add_scaled(&hessian.product(&x)?, 1.0, program.linear);
        let mut penalties = Penalties::new(set, program.null_space.is_some(), &x, 0.0);
        let length = penalties.typical_distance().map_or(program.length, |typical| program.length.min(LOOSE * typical));
        let curvature = hessian.norm().max(set.space.norm(&gradient) / length);
        penalties.weights.fill(PENALTIES[0] * curvature);
        let factor = NewtonFactor::new(program, &penalties)?;
        let proximal = PROXIMAL_WEIGHTS[0] * curvature;
        Ok(Self { program, penalties, factor, x, gradient, curvature, shift: 0.0, proximal, is_interior_due: false })
    }

    /// Makes the program convex: adds ½σ(‖x − c‖² − r²) to the objective for the enclosing ball (c, r) and σ = `shift`,
    /// fills each sphere in, and leaves the holes out.
    pub fn convexify(&mut self, shift: f64) {
        self.shift = shift;
        self.is_interior_due = self.penalties.multipliers.len() - self.penalties.linear_terms() <= MOST_INTERIOR_BALLS;
        self.penalties.set_convex(true, &self.x);
    }

    /// Undoes [`Self::convexify`], and lowers the penalties so that the point is free to move again.
    pub fn restore(&mut self) {
        self.is_interior_due = false;
        self.penalties.set_convex(false, &self.x);
        self.penalties.transfer_shift(std::mem::take(&mut self.shift));
        self.restart(PENALTIES[0]);
    }

    /// Sets the penalties to this multiple of the objective's curvature, and the proximal weight to its first value.
    fn restart(&mut self, penalty: f64) {
        self.penalties.weights.fill(penalty * self.curvature);
        self.proximal = PROXIMAL_WEIGHTS[0] * self.curvature;
    }

    /// Whether the program has been made convex with no shift of the objective.
    pub fn is_exactly_convex(&self) -> bool {
        self.penalties.is_convex && self.shift == 0.0
    }

    /// The current point, with each variable on the bound that holds it or that it violates.
    pub fn point(&self) -> Vec<f64> {
        self.penalties.on_bounds(&self.x)
    }

    /// The current point as it is. Unlike [`Self::point`], it meets the equalities that a null space keeps.
    pub fn iterate(&self) -> &[f64] {
        &self.x
    }

    /// The nonzero multipliers, in the form that [`ConstraintSet::gradient`] goes with. The shift σ counts towards the
    /// enclosing ball's. Equalities that a null space keeps have none.
    pub fn multipliers(&self) -> Vec<(Constraint, f64)> {
        self.penalties.named_multipliers(self.shift)
    }

    /// Iterates until the `goal` is met, or no more is gained.
    pub fn run(&mut self, goal: Goal) -> Result<Ending> {
        let Program { set, monitor, .. } = self.program;
        let space = &set.space;
        let mut least = [f64::INFINITY; 2];
        let (mut idle, mut travelled, mut last_value) = (0, 0.0, f64::INFINITY);
        let (start, mut earlier_violations) = (self.x.clone(), Vec::new());
        let (mut best, mut defect) = ((f64::INFINITY, Vec::new(), Vec::new()), 0.0);
        for _ in 0..MOST_ITERATIONS {
            // 1. Minimise φ.
            let before = self.x.clone();
            let Some((residual, is_solved)) = self.minimise(&before, goal)? else { return Ok(Ending::Halted) };
            if !is_solved && self.can_use_interior() {
                return match unless_halted(self.use_interior(&start))? {
                    Some(()) => self.run(goal),
                    None => Ok(Ending::Halted),
                };
            }

            // 2. Update the multipliers, and test for convergence.
            let violations = self.penalties.update_multipliers();
            let violation = violations.iter().copied().fold(0.0, f64::max);
            let wanted = self.wanted_residual(goal);
            monitor.show_iteration("multipliers", residual, wanted);
            // Putting the point on its bounds changes the gradient.
            let of_bounds = self.program.hessian.norm() * space.distance(&self.x, &self.point());
            if residual.max(of_bounds) <= wanted && (violation <= goal.distance || self.is_complementary()) {
                return Ok(Ending::Converged);
            }
            defect = residual + self.curvature * violation;
            if defect < best.0 {
                best = (defect, self.x.clone(), self.penalties.multipliers.clone());
            }
            let value = 0.5 * (space.dot(&self.x, &self.gradient) + space.dot(&self.x, self.program.linear));
            let has_fallen = value < last_value - goal.tol * value.abs();
            let has_gained =
                has_fallen || violation < 0.5 * least[0] || (residual < 0.5 * least[1] && least[1] > wanted);
            (least, last_value) = ([least[0].min(violation), least[1].min(residual)], value);
            idle = if has_gained { 0 } else { idle + if is_solved { 1 } else { UNSOLVED_IDLE } };
            if idle >= MOST_IDLE_ITERATIONS || !(violation + residual).is_finite() {
                break;
            }

            // 3. Raise the penalties that are too weak, and lower the proximal weight.
            if is_solved {
                let progress = PROGRESS[usize::from(!self.factor.is_exact_in_rows())];
                for (group, (now, earlier)) in violations.iter().zip(&earlier_violations).enumerate() {
                    if *now > progress * earlier && *now >= progress * violation {
                        self.penalties.raise(group, GROWTH, PENALTIES[1] * self.curvature);
                    }
                }
                self.proximal = (self.proximal / GROWTH).max(PROXIMAL_WEIGHTS[1] * self.curvature);
            }
            earlier_violations = violations;

            // The values and the gradient are updated step by step, so their errors grow with the distance travelled.
            travelled += space.distance(&self.x, &before);
            if travelled > space.norm(&self.x) {
                travelled = 0.0;
                self.measure()?;
            }
        }
        // Under the largest penalties, rounding can throw away a point that was all but converged.
        if best.0 < RELAPSE * defect {
            (_, self.x, self.penalties.multipliers) = best;
            self.measure()?;
        }
        Ok(Ending::Stalled)
    }

    /// Computes the constraints' values and the objective's gradient at the current point afresh.
    fn measure(&mut self) -> Result<()> {
        self.penalties.measure(&self.x);
        self.gradient = vector::add_scaled(&self.program.hessian.product(&self.x)?, 1.0, self.program.linear);
        Ok(())
    }

    /// Whether the interior-point method is due, and has the factor that it needs.
    fn can_use_interior(&self) -> bool {
        self.is_interior_due && self.factor.exact_analysis().is_some()
    }

    /// Runs the interior-point method from the current point, and moves to its result if that is of use. The way from
    /// the run's `start` to the current point gives it its scales.
    fn use_interior(&mut self, start: &[f64]) -> Result<()> {
        self.is_interior_due = false;
        self.factor.release();
        let Some(analysis) = self.factor.exact_analysis() else { return Ok(()) };
        let (space, multipliers) = (&self.program.set.space, self.penalties.trial_multipliers());
        let distance = space.distance(&self.x, start).max(self.penalties.total_violation());
        let slope = space.norm(&self.smooth_gradient(&self.x)).max(space.norm(&multipliers));
        let mut finished = None;
        for raised in FIRST_MULTIPLIERS.into_iter().filter(|_| distance * slope > 0.0) {
            let mut interior =
                Interior::new(self.program, self.shift, &self.x, &multipliers, [distance, raised * slope]);
            if interior.run(analysis)? {
                finished = Some(interior);
                break;
            }
        }
        let Some(interior) = finished else { return Ok(()) };
        self.x = interior.x;
        self.program.null_space.inspect(|null_space| null_space.undo_drift(&mut self.x, start));
        let taken = |(j, multiplier): (usize, f64)| if self.penalties.is_kept(j) { 0.0 } else { multiplier };
        self.penalties.multipliers = interior.penalties.multipliers.into_iter().enumerate().map(taken).collect();
        self.curvature = self.program.hessian.norm().max(slope / distance);
        self.penalties.weights.fill(AFTER_INTERIOR[0] * self.curvature);
        self.proximal = AFTER_INTERIOR[1] * self.curvature;
        self.measure()
    }

    /// The norm of the Lagrangian's gradient that meets the `goal` at the current point.
    fn wanted_residual(&self, goal: Goal) -> f64 {
        let Program { hessian, linear, set, .. } = self.program;
        let rounding = least_residual(hessian.rounding(), set.space.norm(&self.x))
            + least_residual(f64::EPSILON, set.space.norm(linear) + set.space.norm(&self.penalties.multipliers));
        (goal.tol * goal.gradient_scale.max(set.space.norm(&self.gradient))).max(rounding)
    }

    /// Whether the point is feasible, and every constraint with a multiplier is active there.
    fn is_complementary(&self) -> bool {
        let (set, x) = (self.program.set, self.point());
        let is_relaxed = |constraint: Constraint| self.penalties.is_relaxed(constraint);
        if !set.violations(&x, Strictness::Search).iter().all(|miss| is_relaxed(miss.constraint)) {
            return false;
        }
        let active = set.active(&x, 0.0);
        let is_active = |&(constraint, _): &(Constraint, f64)| {
            (set.is_equality(constraint) && !is_relaxed(constraint)) || active.binary_search(&constraint).is_ok()
        };
        self.penalties.named_multipliers(0.0).iter().all(is_active)
    }

    /// At a stationary point, looks for a direction of negative curvature along the active constraints, and moves along
    /// it. Returns whether there was one. The next run goes on from there.
    pub fn leave_saddle(&mut self) -> Result<bool> {
        let Program { hessian, set, length, .. } = self.program;
        let trial = self.penalties.trial_multipliers();
        let system = NewtonSystem::new(self.program, &self.penalties, &self.x, &trial, self.proximal);
        let Some(mut direction) = system.negative_curvature(&mut self.factor, hessian.random_vector())? else {
            return Ok(false);
        };
        set.space.normalize(&mut direction);
        let before = self.x.clone();
        for sign in [1.0, -1.0] {
            let direction = vector::scaled(sign, &direction);
            if self.search_along(&direction, &self.gradient.clone(), FIRST_ESCAPE * length)? > 0.0
                && set.space.distance(&self.x, &before) > FIRST_ESCAPE * FIRST_ESCAPE * length
            {
                self.restart(AFTER_SADDLE);
                return Ok(true);
            }
        }
        Ok(false)
    }
}
