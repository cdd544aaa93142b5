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

use crate::Search;
use crate::constraints::{Constraint, Face, NEAR_MISS, Violation};
use crate::error::Result;
use crate::search::{Branching, FaceMinimiser, Queue, SearchState, explore};
use crate::sphere::{Second, SphereSolver};

/// A face in the tree, given by the inequalities that are active on it.
#[derive(Clone)]
struct FaceNode {
    /// The face's active set, apart from the equalities, sorted.
    constraints: Vec<Constraint>,
    /// The index in `Tree::order` from which this face's children take their new active constraint.
    next: usize,
    /// A proved lower bound on the lowest eigenvalue of A on the face's subspace.
    floor: f64,
    /// Whether this face is the first on its path from the root to lie on a sphere. It then also has a child on which
    /// the enclosing ball is active.
    has_first_sphere: bool,
}

/// An entry in the tree's queue.
enum OpenNode {
    /// A face that is still to be solved.
    Face(FaceNode),
    /// An infeasible minimiser of a face, given by the constraints off that face which it violates, sorted.
    Point(Vec<Violation>),
}

/// The branch-and-bound tree over faces, the sets on which some of the constraints are active.
struct Tree<'t, 'a> {
    state: &'t mut SearchState<'a>,
    /// The face of the equalities, which holds every feasible point.
    root: &'t Face,
    /// The constraints that the tree branches on, in the order in which they entered.
    order: Vec<Constraint>,
    /// The unsolved faces and the infeasible minimisers, lowest bound first.
    queue: Queue<OpenNode>,
    /// The solved faces that gain a child when a constraint enters `order`, with their lower bounds.
    open: Vec<(FaceNode, f64)>,
    /// The lower bound of every solved face, by its active set. Infinite if the face is empty or closed.
    solved: HashMap<Vec<Constraint>, f64>,
    /// An estimate of the memory that the solved faces take.
    solved_bytes: usize,
}

/// Runs the branch and bound over faces. `root` is the face of the equalities, and `solver` the solver on its subspace.
pub(crate) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver) -> Result<()> {
    state.begin(Search::Faces);
    let (order, queue, open, solved) = Default::default();
    let tree = Tree { state, root, order, queue, open, solved, solved_bytes: 0 };
    let mut search = TreeSearch { tree, root_solver: solver };
    let floor = f64::NEG_INFINITY;
    let node = FaceNode { constraints: Vec::new(), next: 0, floor, has_first_sphere: root.has_sphere };
    search.tree.solve(node, f64::NEG_INFINITY, search.root_solver)?;
    let has_ended = explore(&mut search)?;
    if has_ended {
        // The errors of the faces may have left a gap that the Lagrangian closes.
        search.tree.state.bound_by_lagrangian(search.root_solver)?;
    }
    Ok(())
}

/// The tree of faces and the solver of its root. They are separate fields because the tree's methods borrow either this
/// solver or a smaller face's own.
struct TreeSearch<'t, 'a, 'p> {
    tree: Tree<'t, 'a>,
    root_solver: &'t mut SphereSolver<'p>,
}

impl<'a> Branching<'a> for TreeSearch<'_, 'a, '_> {
    type Node = OpenNode;
    const PHASE: &'static str = "faces";

    fn state_and_queue(&mut self) -> (&mut SearchState<'a>, &mut Queue<OpenNode>) {
        (self.tree.state, &mut self.tree.queue)
    }

    fn cutoff(&self) -> f64 {
        self.tree.state.cutoff()
    }

    fn is_finished(&self) -> bool {
        self.tree.state.lower_bound >= self.cutoff()
    }

    fn other_bytes(&self) -> usize {
        self.tree.solved_bytes
    }

    fn expand(&mut self, nodes: Vec<(f64, OpenNode)>) -> Result<ControlFlow<()>> {
        let Self { tree, root_solver: solver } = self;
        let upper_bound = tree.state.upper_bound;
        for (bound, task) in nodes {
            match task {
                OpenNode::Face(node) => tree.solve(node, bound, solver)?,
                OpenNode::Point(violations) => tree.branch_on_violation(&violations),
            }
        }
        let is_proved = tree.state.upper_bound < upper_bound && tree.state.bound_by_lagrangian(solver)?;
        Ok(if is_proved { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}

impl Tree<'_, '_> {
    /// Builds the face of `node` and examines it. If a solved face with one active constraint fewer has a higher bound
    /// than `inherited`, the node is queued again with that bound instead. A dependent active set is dropped.
    fn solve(&mut self, node: FaceNode, inherited: f64, root_solver: &mut SphereSolver) -> Result<()> {
        let parent_bound =
            |k: usize| self.solved.get(&[&node.constraints[..k], &node.constraints[k + 1..]].concat()).copied();
        let bound = (0..node.constraints.len()).filter_map(parent_bound).fold(inherited, f64::max);
        if bound > inherited {
            self.push_face(bound, node);
            return Ok(());
        }
        // The root is not built again. Where two spheres touch, its own constraints may no longer show that.
        if node.constraints.is_empty() {
            let root = self.root;
            return self.examine(node, inherited, root, root_solver);
        }
        let constraints = [&self.root.constraints[..], &node.constraints].concat();
        let Some(face) = self.state.face(&constraints)? else {
            self.note_solved(node.constraints, f64::INFINITY);
            return Ok(());
        };
        if face.constraints.len() < constraints.len() {
            // Within ill-conditioned equations, the constraints may only seem dependent.
            if self.state.problem.are_equations_in_doubt() {
                self.state.close_part(bound);
            }
            return Ok(());
        }
        if face.nullity() == self.root.nullity() {
            return self.examine(node, inherited, &face, root_solver);
        }
        let mut solver = self.state.solver(&face, node.floor.max(root_solver.floor()));
        self.examine(node, inherited, &face, &mut solver)
    }

    /// Finds the face's global and second (local, non-global) minimisers. Unless the global one closes the face, the
    /// infeasible minimisers and the face's children are queued.
    fn examine(&mut self, mut node: FaceNode, inherited: f64, face: &Face, solver: &mut SphereSolver) -> Result<()> {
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
            Second::Unknown => self.state.close_part(bound),
            Second::Absent => {}
        }
        node.floor = solver.floor();
        solver.free_scratch();
        self.push_point(global, face)?;
        self.note_solved(node.constraints.clone(), bound);

        if !face.is_discrete() {
            let enclosing = Constraint::Row(problem.enclosing);
            if node.has_first_sphere && !constraints.contains(&enclosing) {
                self.push_child(&node, bound, enclosing, node.next);
            }
            (node.next..self.order.len()).for_each(|place| self.push_child(&node, bound, self.order[place], place + 1));
            self.open.push((node, bound));
        }
        Ok(())
    }

    /// Brings one of a minimiser's `violations` into the order, and gives every open face a child on which it is
    /// active. By Beck and Pan's rule it is the one that cuts off most queued minimisers. Ties go to the largest
    /// violation.
    fn branch_on_violation(&mut self, violations: &[Violation]) {
        if self.is_cut_off(violations) {
            return;
        }
        let points =
            self.queue.iter().filter_map(|task| if let OpenNode::Point(others) = task { Some(others) } else { None });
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
        open.iter().filter(|(_, bound)| *bound >= cutoff).for_each(|(_, bound)| self.state.close_part(*bound));
        open.retain(|(_, bound)| *bound < cutoff);
        open.iter().for_each(|(node, bound)| self.push_child(node, *bound, constraint, self.order.len()));
        self.open = open;
    }

    /// Whether `violations` include the enclosing ball or a constraint that is already in the order.
    fn is_cut_off(&self, violations: &[Violation]) -> bool {
        let enclosing = Constraint::Row(self.state.problem.enclosing);
        self.order.iter().chain([&enclosing]).any(|&constraint| is_violated(violations, constraint))
    }

    /// Queues the face on which `constraint` is active as well as those of `parent`. Its own children start at index
    /// `next` of the order.
    fn push_child(&mut self, parent: &FaceNode, bound: f64, constraint: Constraint, next: usize) {
        let is_round = |constraint: &Constraint| self.state.problem.is_round(*constraint);
        let has_first_sphere =
            is_round(&constraint) && !self.root.has_sphere && !parent.constraints.iter().any(is_round);
        let mut constraints = parent.constraints.clone();
        constraints.insert(constraints.partition_point(|other| *other < constraint), constraint);
        self.push_face(bound, FaceNode { constraints, next, floor: parent.floor, has_first_sphere });
    }

    /// Queues an unsolved face with its lower bound, unless that bound is infinite.
    fn push_face(&mut self, bound: f64, node: FaceNode) {
        if bound < f64::INFINITY {
            self.queue.push(bound, size_of_val(&node.constraints[..]), OpenNode::Face(node));
        }
    }

    /// Queues a face's minimiser if it is infeasible. One that no constraint certainly cuts off stays in the lower
    /// bound. Its violated constraints still enter the order, since their faces may give a point that can be accepted.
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
            self.queue.push(found.bound, size_of_val(&violated[..]), OpenNode::Point(violated));
        }
        Ok(())
    }

    /// Whether some constraint that cuts the minimiser off gives a smaller face, or an empty one. A constraint that is
    /// nearly dependent on the face's planes does neither, although the exact face may hold feasible points.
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

    /// Records the lower bound of the face with this active set, and counts its memory.
    fn note_solved(&mut self, constraints: Vec<Constraint>, bound: f64) {
        self.solved_bytes += 2 * (size_of::<FaceNode>() + size_of_val(&constraints[..]));
        self.solved.insert(constraints, bound);
    }
}

/// Whether `constraint` is among `violations`, which must be sorted by constraint.
fn is_violated(violations: &[Violation], constraint: Constraint) -> bool {
    violations.binary_search_by_key(&constraint, |miss| miss.constraint).is_ok()
}
