//! The branch and bound of Beck and Pan (2017), best first.
//!
//! Constraints enter an *order* one at a time. The tree holds every independent active set among them, and the
//! minimisers of those faces that satisfy them all. The lowest such point solves the problem with those constraints
//! alone. If it breaks others, one of them enters, and every open face gains a child on which it is active. A face's
//! global minimum bounds all faces below it.
//!
//! The enclosing ball is in force from the start: a face with no sphere is a section of it, boundary included.

use std::collections::HashMap;
use std::ops::ControlFlow;

use crate::constraints::face::Face;
use crate::constraints::feasibility::NEAR_MISS;
use crate::constraints::set::{Constraint, Violation};
use crate::error::Result;
use crate::search::best_first::{Branching, Queue, explore};
use crate::search::candidate::FaceMinimiser;
use crate::search::state::SearchState;
use crate::settings::Search;
use crate::sphere::solver::SphereSolver;
use crate::sphere::subproblem::Second;

#[derive(Clone)]
struct Node {
    /// The active set, apart from the equalities, sorted.
    constraints: Vec<Constraint>,
    /// Children take their new constraint from this place in the order onwards.
    next: usize,
    /// A floor under λ₁ of its subspace.
    floor: f64,
    /// The first sphere came with this node, so it also has a child with the enclosing ball.
    is_first_sphere: bool,
}

enum Task {
    Face(Node),
    /// A minimiser of a face, as the other constraints that it violates, in their order.
    Point(Vec<Violation>),
}

struct Tree<'t, 'a> {
    state: &'t mut SearchState<'a>,
    root: &'t Face,
    order: Vec<Constraint>,
    queue: Queue<Task>,
    /// The faces that were solved and are open, with their bounds.
    open: Vec<(Node, f64)>,
    /// The bound of every face that was solved. Infinite if it is closed.
    solved: HashMap<Vec<Constraint>, f64>,
    solved_bytes: usize,
}

/// `root` is the face of the equalities, and `solver` its solver.
pub(crate) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver) -> Result<()> {
    state.begin(Search::Faces);
    let (order, queue, open, solved) = Default::default();
    let mut tree = Tree { state, root, order, queue, open, solved, solved_bytes: 0 };
    let node = Node { constraints: Vec::new(), next: 0, floor: f64::NEG_INFINITY, is_first_sphere: root.has_sphere };
    tree.solve(node, f64::NEG_INFINITY, solver)?;
    if explore(&mut (&mut tree, &mut *solver))? {
        // The errors of the faces may have left a gap that the Lagrangian closes.
        tree.state.bound_by_lagrangian(solver)?;
    }
    Ok(())
}

/// The tree of faces, with the solver of its root.
impl<'a> Branching<'a> for (&mut Tree<'_, 'a>, &mut SphereSolver<'_>) {
    type Node = Task;
    const PHASE: &'static str = "faces";

    fn parts(&mut self) -> (&mut SearchState<'a>, &mut Queue<Task>) {
        (self.0.state, &mut self.0.queue)
    }

    fn cutoff(&self) -> f64 {
        self.0.state.cutoff()
    }

    fn is_finished(&self) -> bool {
        self.0.state.lower_bound >= self.cutoff()
    }

    fn other_bytes(&self) -> usize {
        self.0.solved_bytes
    }

    fn expand(&mut self, nodes: Vec<(f64, Task)>) -> Result<ControlFlow<()>> {
        let (tree, solver) = self;
        let upper_bound = tree.state.upper_bound;
        for (bound, task) in nodes {
            match task {
                Task::Face(node) => tree.solve(node, bound, solver)?,
                Task::Point(violations) => tree.cut_off(&violations),
            }
        }
        let is_proved = tree.state.upper_bound < upper_bound && tree.state.bound_by_lagrangian(solver)?;
        Ok(if is_proved { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}

impl Tree<'_, '_> {
    fn solve(&mut self, node: Node, inherited: f64, root_solver: &mut SphereSolver) -> Result<()> {
        let parent_bound =
            |k: usize| self.solved.get(&[&node.constraints[..k], &node.constraints[k + 1..]].concat()).copied();
        let bound = (0..node.constraints.len()).filter_map(parent_bound).fold(inherited, f64::max);
        if bound > inherited {
            self.push_face(bound, node);
            return Ok(());
        }
        let constraints = [&self.root.constraints[..], &node.constraints].concat();
        let Some(face) = self.state.face(&constraints)? else {
            self.note_solved(node.constraints, f64::INFINITY);
            return Ok(());
        };
        if face.constraints.len() < constraints.len() {
            return Ok(());
        }
        if face.nullity() == self.root.nullity() {
            return self.examine(node, inherited, &face, root_solver);
        }
        let mut solver = self.state.solver(&face, node.floor.max(root_solver.floor()));
        self.examine(node, inherited, &face, &mut solver)
    }

    fn examine(&mut self, mut node: Node, inherited: f64, face: &Face, solver: &mut SphereSolver) -> Result<()> {
        let problem = self.state.problem;
        let constraints = &face.constraints;
        let on = self.state.restrict(face)?;
        let Some(global) = self.state.open_minimiser(&on, solver)? else {
            self.note_solved(node.constraints, f64::INFINITY);
            return Ok(());
        };
        let bound = global.bound.max(inherited);
        match self.state.second(&on, solver, &global)? {
            Second::Found(second) => self.push_point(second, face)?,
            Second::Unknown => self.state.close(bound),
            Second::Absent => {}
        }
        node.floor = solver.floor();
        solver.free_scratch();
        self.push_point(global, face)?;
        self.note_solved(node.constraints.clone(), bound);

        if !face.is_discrete() {
            let enclosing = Constraint::Row(problem.enclosing);
            if node.is_first_sphere && !constraints.contains(&enclosing) {
                self.push_child(&node, bound, enclosing, node.next);
            }
            (node.next..self.order.len()).for_each(|place| self.push_child(&node, bound, self.order[place], place + 1));
            self.open.push((node, bound));
        }
        Ok(())
    }

    /// Brings a violated constraint into the order: by Beck and Pan's rule, the one that cuts off most candidates.
    fn cut_off(&mut self, violations: &[Violation]) {
        if self.is_cut_off(violations) {
            return;
        }
        let points =
            self.queue.iter().filter_map(|task| if let Task::Point(others) = task { Some(others) } else { None });
        let points: Vec<_> = points.filter(|others| !self.is_cut_off(others)).collect();
        let count = |constraint: Constraint| points.iter().filter(|others| is_violated(others, constraint)).count();
        let ranked = violations.iter().map(|miss| (count(miss.constraint), miss));
        let best = ranked.max_by(|(cuts, miss), (other_cuts, other)| {
            cuts.cmp(other_cuts).then(miss.distance.total_cmp(&other.distance))
        });
        let Some((_, &Violation { constraint, .. })) = best else { return };
        self.order.push(constraint);
        let cutoff = self.state.cutoff();
        let mut open = std::mem::take(&mut self.open);
        open.iter().filter(|(_, bound)| *bound >= cutoff).for_each(|(_, bound)| self.state.close(*bound));
        open.retain(|(_, bound)| *bound < cutoff);
        open.iter().for_each(|(node, bound)| self.push_child(node, *bound, constraint, self.order.len()));
        self.open = open;
    }

    fn is_cut_off(&self, violations: &[Violation]) -> bool {
        let enclosing = Constraint::Row(self.state.problem.enclosing);
        self.order.iter().chain([&enclosing]).any(|&constraint| is_violated(violations, constraint))
    }

    fn push_child(&mut self, parent: &Node, bound: f64, constraint: Constraint, next: usize) {
        let is_round = |constraint: &Constraint| self.state.problem.is_round(*constraint);
        let is_first_sphere =
            is_round(&constraint) && !self.root.has_sphere && !parent.constraints.iter().any(is_round);
        let mut constraints = parent.constraints.clone();
        constraints.insert(constraints.partition_point(|other| *other < constraint), constraint);
        self.push_face(bound, Node { constraints, next, floor: parent.floor, is_first_sphere });
    }

    fn push_face(&mut self, bound: f64, node: Node) {
        if bound < f64::INFINITY {
            self.queue.push(bound, size_of_val(&node.constraints[..]), Task::Face(node));
        }
    }

    /// Queues a minimiser that is not feasible. One that no constraint cuts off stays in the bound, and its violated
    /// constraints still enter the order, since their faces may give a point that can be accepted.
    fn push_point(&mut self, mut found: FaceMinimiser, face: &Face) -> Result<()> {
        if !self.has_child_for_a_cut(&found, face)? {
            found.cuts.clear();
        }
        self.state.pass_over(&found);
        let mut violated = if found.cuts.is_empty() { found.violations } else { found.cuts };
        let problem = self.state.problem;
        // A point that is off an equality, or off a constraint of its own face, calls for no new constraint.
        let is_in_force =
            |constraint: Constraint| face.constraints.contains(&constraint) || problem.is_equality(constraint);
        violated.retain(|miss| !is_in_force(miss.constraint));
        if !violated.is_empty() && !self.is_cut_off(&violated) {
            self.queue.push(found.bound, size_of_val(&violated[..]), Task::Point(violated));
        }
        Ok(())
    }

    /// Whether some constraint that cuts the minimiser off leaves a smaller face, or none. One that is nearly dependent on the
    /// face's planes does neither, although the exact face may hold feasible points.
    fn has_child_for_a_cut(&self, found: &FaceMinimiser, face: &Face) -> Result<bool> {
        let problem = self.state.problem;
        let unresolved = face.unresolved_variation(problem.diameter(found.x()));
        if face.is_discrete() || found.cuts.iter().any(|cut| cut.distance > unresolved + NEAR_MISS * cut.tolerance) {
            return Ok(true);
        }
        for cut in &found.cuts {
            let child = self.state.face(&[&face.constraints[..], &[cut.constraint]].concat())?;
            if child.is_none_or(|child| child.constraints.len() > face.constraints.len()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn note_solved(&mut self, constraints: Vec<Constraint>, bound: f64) {
        self.solved_bytes += 2 * (size_of::<Node>() + size_of_val(&constraints[..]));
        self.solved.insert(constraints, bound);
    }
}

fn is_violated(violations: &[Violation], constraint: Constraint) -> bool {
    violations.binary_search_by_key(&constraint, |miss| miss.constraint).is_ok()
}
