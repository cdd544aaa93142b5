//! The k lowest eigenpairs. A *round* runs the block method that the policy names, measures its pairs, and tries to
//! prove that none was missed. A proof that fails for a missed eigenvalue starts another round, with a wider block.

use super::run::Bounded;
use crate::certify::{Accuracy, MeasuredPair};
use crate::context::{Buffer, WORK_VECTORS, vector_bytes};
use crate::error::{Error, Halt, Result, unless_halted};
use crate::hessian::{Mass, Projected};
use crate::spectrum::block::{
    BlockLanczos, BlockMethod, Chebyshev, Findings, Goal, Inverted, Lobpcg, Pairs, Start, complement, copy_of, inertia,
    whole_space,
};
use crate::spectrum::{Attempt, Budget, Interruption, Task};
use crate::sphere::{Choice, SolverSetup};
use crate::{Method, MethodRun, Preconditioner};

/// The least number of guards: pairs beyond the wanted ones.
const LEAST_GUARDS: usize = 2;
/// There is a guard for every this many wanted pairs.
const PAIRS_PER_GUARD: usize = 5;
/// The width of the first block. Symmetry makes double eigenvalues common, and two vectors share each pass over A.
const FIRST_WIDTH: usize = 2;
/// The work ends after this many rounds that lower no eigenvalue and close no gap.
const IDLE_ROUNDS: i32 = 3;
/// Each such round makes the next proof keep this many times as far from θₖ, in case rounding was at fault.
const RETREAT: f64 = 4.0;
/// A polish of pairs that rounding has left short of `tol` may take this many products for each pair.
const POLISH_PRODUCTS: usize = 40;
/// The most vectors of length n that any method keeps for each pair, guards included.
const VECTORS_PER_PAIR: usize = 16;

/// Finds the `count` lowest eigenpairs of `op`, beginning with the vectors `start`, and bounds their eigenvalues.
pub(super) fn lowest(
    solvers: &SolverSetup,
    op: Projected,
    accuracy: &Accuracy,
    count: usize,
    start: impl Iterator<Item = Vec<f64>>,
) -> Result<Bounded> {
    let finite = op.hessian.global_dim() - op.hessian.mass.map_or(0, |mass| mass.massless);
    let kept = finite.min(count + LEAST_GUARDS.max(count / PAIRS_PER_GUARD));
    let vectors = (VECTORS_PER_PAIR * kept).min(8 * finite) + WORK_VECTORS;
    op.space().check_available("the eigenpairs", vector_bytes(vectors, op.hessian.dim()))?;
    // The k residuals together may take a quarter of the gap.
    let residual = |value: f64| {
        (0.5 * accuracy.tol * value.abs()).min(0.5 * accuracy.allowed_gap(0.5 * value) / (count as f64).sqrt())
    };
    let mut search = Search {
        solvers,
        op,
        accuracy,
        goal: Goal { count, kept, residual: &residual },
        first_product: op.context().products(),
        pairs: Pairs::default(),
        bounds: vec![f64::NEG_INFINITY; count],
        missed: None,
        width: FIRST_WIDTH,
        idle_rounds: 0,
    };
    let start: Vec<Buffer> = start.map(|vector| copy_of(&vector)).collect();
    if !start.is_empty() {
        search.measure(start)?;
    }
    unless_halted(search.run()).map_err(|error| match (error, op.hessian.mass) {
        (Error::Invalid { is_overflow: true, .. }, Some(mass)) if mass.floor.get().share == 0.0 => {
            Mass::indefinite("it seems singular: a vector that was scaled by it overflowed")
        }
        (other, _) => other,
    })?;
    search.finish()
}

/// The search for the k lowest pairs, between its rounds.
struct Search<'s> {
    solvers: &'s SolverSetup<'s>,
    op: Projected<'s>,
    accuracy: &'s Accuracy,
    goal: Goal<'s>,
    /// The context's count of products when the search began.
    first_product: usize,
    /// The best pairs so far.
    pairs: Pairs,
    /// The highest lower bound on each wanted eigenvalue that any round has proved.
    bounds: Vec<f64>,
    /// The direction that the last proof found missing.
    missed: Option<Vec<f64>>,
    /// The width of the next block.
    width: usize,
    /// The number of rounds that have neither lowered an eigenvalue nor closed the gaps.
    idle_rounds: i32,
}

impl<'s> Search<'s> {
    /// Runs rounds until the pairs are proved, or no further round can help.
    fn run(&mut self) -> Result<()> {
        while self.idle_rounds < IDLE_ROUNDS {
            let before: Vec<f64> = self.pairs.wanted().iter().map(|pair| pair.value).collect();
            let has_converged = self.find_pairs()?;
            self.op.monitor().check_not_halted()?;
            if has_converged && !self.pairs.are_converged() {
                if self.switch_to_entrywise()? {
                    continue;
                }
                self.polish()?;
            }
            self.pairs.check_finite(self.task())?;
            let is_lower = |(pair, before): (&MeasuredPair, &f64)| pair.value < before - 0.1 * pair.allowed_gap();
            let has_gained = before.is_empty() || self.pairs.wanted().iter().zip(&before).any(is_lower);
            self.idle_rounds += i32::from(!has_gained);

            let has_missed = self.prove()?;
            self.op.monitor().check_not_halted()?;
            if has_missed && has_converged && self.idle_rounds + 1 < IDLE_ROUNDS {
                self.width = (2 * self.width).min(self.goal.count.max(FIRST_WIDTH));
            } else if self.is_accurate()? || !self.switch_to_entrywise()? {
                break;
            }
        }
        Ok(())
    }

    /// A call with no limit on the products. The methods that take no preconditioner get the diagonal one.
    fn task(&self) -> Task<'s> {
        let mut task = self.solvers.task(self.op);
        if self.solvers.running().method != Method::Davidson {
            task.preconditioner.kind = Preconditioner::Diagonal;
        }
        task
    }

    /// The products that the search has made.
    fn spent(&self) -> usize {
        self.op.context().products() - self.first_product
    }

    /// Runs `work`, and credits its products to the method in force.
    fn recorded<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let (choice, before) = (self.solvers.running(), self.spent());
        let outcome = work(self);
        let (preconditioner, products) = (choice.reported_preconditioner(), (self.spent() - before) as u64);
        if products > 0 {
            self.op.context().record(MethodRun { method: choice.method, preconditioner, products });
        }
        outcome
    }

    /// Replaces the pairs by the Ritz pairs on the span of `vectors`.
    fn measure(&mut self, vectors: Vec<Buffer>) -> Result<()> {
        self.pairs = Pairs::default();
        self.pairs = Pairs::measure(self.task(), self.accuracy, vectors, self.goal.count, self.goal.kept)?;
        Ok(())
    }

    /// Runs the methods that the policy names until one ends, and returns whether it met the goal by its own estimates.
    fn find_pairs(&mut self) -> Result<bool> {
        if self.solvers.until_review(self.first_product) == Budget::Review(self.op.context().products()) {
            self.solvers.review(self.spent(), f64::INFINITY, || Ok(()))?;
        }
        loop {
            if let Some(has_converged) = self.recorded(Self::run_method)? {
                return Ok(has_converged);
            }
        }
    }

    /// Runs the method in force, and measures its pairs. Returns whether it met the goal, or `None` if the policy has
    /// changed to another method.
    fn run_method(&mut self) -> Result<Option<bool>> {
        let (choice, task, goal) = (self.solvers.running(), self.task(), self.goal);
        self.op.monitor().check_not_halted()?;
        let start = Start { pairs: &self.pairs, missed: self.missed.take(), width: self.width };
        let mut method: Box<dyn BlockMethod> = match choice {
            Choice { method: Method::Dense, .. } => {
                let (vectors, bounds) = whole_space::lowest(task, goal.kept)?;
                self.measure(vectors)?;
                self.raise_bounds(&bounds);
                return Ok(Some(true));
            }
            Choice { method: Method::Davidson, .. } => Box::new(Lobpcg::new(task, goal, start, None)?),
            Choice { method: Method::Factor, .. } => {
                Box::new(BlockLanczos::new(task, Inverted::new(task, &self.pairs)?, start)?)
            }
            _ => Box::new(BlockLanczos::new(task, Chebyshev::default(), start)?),
        };
        let has_converged = loop {
            match method.iterate(Task { budget: self.solvers.until_review(self.first_product), ..task }, goal) {
                Ok(has_converged) => break Some(has_converged),
                Err(Interruption::Failed(Error::Halted(Halt))) => break Some(false),
                Err(Interruption::Failed(error)) => return Err(error),
                Err(Interruption::OutOfBudget) => self.review(method.products_to_go())?,
            }
            if self.solvers.running() != choice {
                break None;
            }
        };
        let mut vectors = method.finish(task, goal)?;
        // A method that was cut short may not have caught up with the pairs that it started from.
        if has_converged != Some(true) {
            vectors.extend(self.pairs.vectors());
        }
        self.measure(vectors).map(|()| has_converged)
    }

    /// Has the policy review the method in force, which expects `to_go` more products.
    fn review(&self, to_go: f64) -> Result<()> {
        self.solvers.review(self.spent(), to_go, || self.release_preconditioner())
    }

    /// Asks the policy for a method whose rounding errors are entry-wise, and returns whether it has changed to one.
    fn switch_to_entrywise(&self) -> Result<bool> {
        let before = self.solvers.running();
        self.solvers.review_rounding(self.spent(), || self.release_preconditioner())?;
        Ok(self.solvers.running() != before)
    }

    fn release_preconditioner(&self) -> Result<()> {
        self.solvers.shared.preconditioning.borrow_mut().release();
        Ok(())
    }

    /// Corrects pairs that rounding has left short of `tol`, by a few steps of the preconditioned method. Those start
    /// from fresh residuals, as iterative refinement does.
    fn polish(&mut self) -> Result<()> {
        self.recorded(|search| {
            let (task, goal) = (search.task(), search.goal);
            let is_factored = search.solvers.running().method == Method::Factor;
            let factor = is_factored.then(|| Inverted::new(task, &search.pairs)).transpose()?;
            let start = Start { pairs: &search.pairs, missed: None, width: search.width };
            let mut method = Box::new(Lobpcg::new(task, goal, start, factor)?);
            let budget = Budget::Review(task.op.context().products() + POLISH_PRODUCTS * goal.kept);
            if let Err(Interruption::Failed(error)) = method.iterate(Task { budget, ..task }, goal) {
                return Err(error);
            }
            search.measure(method.finish(task, goal)?)
        })
    }

    /// Tries to close the gaps, and returns whether that failed for an eigenvalue that the pairs have missed.
    fn prove(&mut self) -> Result<bool> {
        self.raise_by_known_floor();
        let (task, method) = (self.task(), self.solvers.running().method);
        let has_mass = self.op.hessian.mass.is_some();
        if self.pairs.are_closed_by(&self.bounds) || (method == Method::Dense && !has_mass) {
            return Ok(false);
        }
        if self.solvers.should_count_by_factor(self.spent())? {
            let has_missed = self.try_proof(|pairs, retreat| Ok(inertia::by_factor(task, pairs, retreat)?))?;
            if method == Method::Factor || self.pairs.are_closed_by(&self.bounds) {
                return Ok(has_missed);
            }
        }
        if has_mass || method == Method::Davidson {
            let has_missed =
                self.try_proof(|pairs, retreat| complement::by_conjugate_gradients(task, pairs, retreat))?;
            // Conjugate gradients cannot be confirmed on inexact products, which the probe allows for.
            if has_missed || has_mass || self.op.hessian.noise() == 0.0 {
                return Ok(has_missed);
            }
        }
        self.try_proof(|pairs, retreat| complement::by_probe(task, pairs, retreat))
    }

    /// Runs one `proof` on the pairs, and keeps what it finds. Returns whether it has shown an eigenvalue to be missed.
    fn try_proof(&mut self, proof: impl FnOnce(&Pairs, f64) -> Attempt<Findings>) -> Result<bool> {
        let findings = match self.recorded(|search| proof(&search.pairs, RETREAT.powi(search.idle_rounds))) {
            Ok(findings) => findings,
            Err(Interruption::Failed(error)) => return Err(error),
            Err(Interruption::OutOfBudget) => Findings::default(),
        };
        self.raise_bounds(&findings.bounds);
        self.missed = findings.direction;
        Ok(findings.has_missed)
    }

    /// Takes the `proved` lower bounds, less what inexact products may have moved them by. Nothing is proved while the
    /// mass matrix is not known to be definite.
    fn raise_bounds(&mut self, proved: &[f64]) {
        match self.op.hessian.mass.map(|mass| mass.floor.get()) {
            Some(floor) if floor.share == 0.0 || proved.is_empty() => return,
            Some(floor) if !floor.is_exact => self.op.monitor().note_random_proof(),
            _ => {}
        }
        let noise = self.pairs.wanted().iter().fold(0.0, |most: f64, pair| most.max(pair.noise));
        let mut highest = f64::NEG_INFINITY;
        for (bound, proved) in self.bounds.iter_mut().zip(proved) {
            highest = highest.max(proved - noise);
            *bound = bound.max(highest);
        }
    }

    /// Takes Gershgorin's floor or the caller's as a bound on every eigenvalue, if that alone closes the gaps.
    fn raise_by_known_floor(&mut self) {
        let floors = vec![self.solvers.options.known_floor.value(); self.goal.count];
        if self.pairs.are_closed_by(&floors) {
            self.take_known_floor();
        }
    }

    /// Takes Gershgorin's floor or the caller's as a bound on every eigenvalue, where it is the best.
    fn take_known_floor(&mut self) {
        let known = self.solvers.options.known_floor;
        if known.value() > self.bounds[0] {
            if known.is_assumption_above(self.bounds[0]) {
                self.op.monitor().note_assumption();
            }
            self.raise_bounds(&vec![known.value(); self.goal.count]);
        }
    }

    /// Whether rounding errors are harmless for every pair, so that a method with smaller ones could not do better.
    fn is_accurate(&self) -> Result<bool> {
        for (pair, &bound) in self.pairs.wanted().iter().zip(&self.bounds) {
            if !pair.is_accurate(self.op.hessian, bound.min(pair.value))? {
                self.op.monitor().note_rounding();
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The wanted pairs and their bounds. If no method had the time to find any, random vectors give upper bounds.
    fn finish(mut self) -> Result<Bounded> {
        if self.pairs.count == 0 {
            self.measure(Vec::new())?;
        }
        self.pairs.check_massless_curvature(self.task())?;
        if !self.pairs.are_closed_by(&self.bounds) {
            self.take_known_floor();
        }
        self.pairs.all.truncate(self.goal.count);
        let least = self.op.hessian.mass.map_or(f64::NEG_INFINITY, |mass| -mass.reach);
        let bounds = self.pairs.all.iter().zip(self.bounds).map(|(pair, bound)| bound.min(pair.value));
        let lower_bounds = bounds.map(|bound| if bound < least { f64::NEG_INFINITY } else { bound }).collect();
        Ok(Bounded { pairs: self.pairs.all, lower_bounds })
    }
}
