//! The branch and bound of Beck and Pan (2017), best first.
//!
//! Constraints enter an *order* one at a time. The tree holds every independent active set among them, and the
//! minimisers of those faces that satisfy them all. The lowest such point solves the problem with those constraints
//! alone. If it breaks others, one of them enters, and every open face gains a child on which it is active. A face's
//! global minimum bounds all faces below it.
//!
//! The anchor ball is in force from the start: a face with no sphere is a section of it, boundary included.

use std::collections::HashMap;

use crate::error::Result;
use crate::search::face::Face;
use crate::search::queue::Queue;
use crate::search::scaled::Wall;
use crate::search::state::{Finding, Ledger};
use crate::solution::Stop;
use crate::sphere::question::Second;
use crate::sphere::solver::Oracle;

#[derive(Clone)]
struct Node {
    /// The active set, apart from the equalities, sorted.
    walls: Vec<Wall>,
    /// Children take their new wall from this place in the order onwards.
    next: usize,
    /// Under λ₁ of its subspace.
    floor: f64,
    /// The first sphere came with this node, so it also has a child with the anchor.
    is_first_round: bool,
}

enum Task {
    Face(Node),
    Point(Vec<f64>),
}

struct Tree<'t, 'l, 'a> {
    ledger: &'t mut Ledger<'l, 'a>,
    root: &'t Face,
    order: Vec<Wall>,
    queue: Queue<Task>,
    /// The faces that were solved and are open, with their bounds.
    open: Vec<(Node, f64)>,
    /// The bound of every face that was solved. Infinite if it is closed.
    solved: HashMap<Vec<Wall>, f64>,
    solved_bytes: usize,
}

/// `root` is the face of the equalities, and `oracle` its oracle.
pub(crate) fn search(ledger: &mut Ledger, root: &Face, oracle: &mut Oracle) -> Result<()> {
    let (engine, allowance) = (ledger.engine, ledger.tree_bytes());
    let mut tree = Tree {
        ledger,
        root,
        order: Vec::new(),
        queue: Queue::default(),
        open: Vec::new(),
        solved: HashMap::new(),
        solved_bytes: 0,
    };
    tree.solve(
        Node { walls: Vec::new(), next: 0, floor: f64::NEG_INFINITY, is_first_round: root.is_round },
        f64::NEG_INFINITY,
        oracle,
    )?;
    loop {
        tree.ledger.settle(tree.queue.least());
        engine.monitor.show(|now| now.phase = "faces");
        if tree.queue.least() >= tree.ledger.cutoff()
            || tree.ledger.bound >= tree.ledger.cutoff()
            || engine.monitor.halted()
        {
            return Ok(());
        }
        if tree.queue.bytes() + tree.solved_bytes > allowance {
            engine.monitor.note(Stop::MemoryLimit);
            return Ok(());
        }
        let record = tree.ledger.record;
        match tree.queue.pop() {
            Some((bound, Task::Face(node))) => tree.solve(node, bound, oracle)?,
            Some((_, Task::Point(x))) => tree.cut_off(&x),
            None => return Ok(()),
        }
        if tree.ledger.record < record && tree.ledger.certify(oracle)? {
            return Ok(());
        }
    }
}

impl Tree<'_, '_, '_> {
    fn solve(&mut self, node: Node, inherited: f64, root_oracle: &mut Oracle) -> Result<()> {
        let parent_bound = |k: usize| self.solved.get(&[&node.walls[..k], &node.walls[k + 1..]].concat()).copied();
        let bound = (0..node.walls.len()).filter_map(parent_bound).fold(inherited, f64::max);
        if bound > inherited {
            self.push_face(bound, node);
            return Ok(());
        }
        let (frame, walls) = (self.ledger.frame, [&self.root.walls[..], &node.walls].concat());
        let Some(face) = Face::new(frame, &walls) else {
            self.record(node.walls, f64::INFINITY);
            return Ok(());
        };
        if face.walls.len() < walls.len() {
            return Ok(());
        }
        if face.freedom() == self.root.freedom() {
            return self.examine(node, inherited, &face, root_oracle);
        }
        let mut oracle = self.ledger.oracle(&face, node.floor.max(root_oracle.floor()));
        self.examine(node, inherited, &face, &mut oracle)
    }

    fn examine(&mut self, mut node: Node, inherited: f64, face: &Face, oracle: &mut Oracle) -> Result<()> {
        let (frame, walls, on) = (self.ledger.frame, &face.walls, self.ledger.restrict(face)?);
        let Some(global) = self.ledger.open_minimiser(&on, oracle)? else {
            self.record(node.walls, f64::INFINITY);
            return Ok(());
        };
        let bound = global.bound.max(inherited);
        match self.ledger.second(&on, oracle, &global)? {
            Second::Found(second) => self.push_point(second, walls),
            Second::Unknown => self.ledger.close(bound),
            Second::Absent => {}
        }
        node.floor = oracle.floor();
        oracle.rest();
        self.push_point(global, walls);
        self.record(node.walls.clone(), bound);

        // A point has no smaller face, and neither has a sphere of two points.
        if face.radius > 0.0 && face.freedom() > usize::from(face.is_round) {
            let anchor = Wall::Row(frame.anchor);
            if node.is_first_round && !walls.contains(&anchor) {
                self.push_child(&node, bound, anchor, node.next);
            }
            (node.next..self.order.len()).for_each(|place| self.push_child(&node, bound, self.order[place], place + 1));
            self.open.push((node, bound));
        }
        Ok(())
    }

    /// Brings a constraint that x breaks into the order: by Beck and Pan's rule, the one that cuts off most candidates.
    fn cut_off(&mut self, x: &[f64]) {
        let (frame, slack) = (self.ledger.frame, self.ledger.frame.search_slack());
        if self.is_cut_off(x) {
            return;
        }
        let points = self.queue.iter().filter_map(|task| if let Task::Point(x) = task { Some(x) } else { None });
        let points: Vec<_> = points.filter(|x| !self.is_cut_off(x)).collect();
        let count = |wall: Wall| points.iter().filter(|x| frame.violation(wall, x, slack).is_some()).count();
        let ranked = frame.violations(x, slack).map(|(wall, by)| (count(wall), by, wall));
        let Some((.., wall)) = ranked.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))) else { return };
        self.order.push(wall);
        let (cutoff, mut open) = (self.ledger.cutoff(), std::mem::take(&mut self.open));
        open.iter().filter(|open| open.1 >= cutoff).for_each(|open| self.ledger.close(open.1));
        open.retain(|open| open.1 < cutoff);
        open.iter().for_each(|(node, bound)| self.push_child(node, *bound, wall, self.order.len()));
        self.open = open;
    }

    fn is_cut_off(&self, x: &[f64]) -> bool {
        let frame = self.ledger.frame;
        self.order
            .iter()
            .chain([&Wall::Row(frame.anchor)])
            .any(|&wall| frame.violation(wall, x, frame.search_slack()).is_some())
    }

    fn push_child(&mut self, parent: &Node, bound: f64, wall: Wall, next: usize) {
        let is_round = |wall: &Wall| self.ledger.frame.is_round(*wall);
        let is_first_round = is_round(&wall) && !self.root.is_round && !parent.walls.iter().any(is_round);
        let mut walls = parent.walls.clone();
        walls.insert(walls.partition_point(|other| *other < wall), wall);
        self.push_face(bound, Node { walls, next, floor: parent.floor, is_first_round });
    }

    fn push_face(&mut self, bound: f64, node: Node) {
        if bound < f64::INFINITY {
            self.queue.push(bound, size_of_val(&node.walls[..]), Task::Face(node));
        }
    }

    fn push_point(&mut self, found: Finding, own: &[Wall]) {
        // A point that strays from its own face by rounding proves nothing about the constraints that it breaks.
        let strays = own
            .iter()
            .any(|&wall| self.ledger.frame.violation(wall, &found.point.x, self.ledger.frame.search_slack()).is_some());
        if found.feasible || strays {
            self.ledger.close(found.bound);
        } else if !self.is_cut_off(&found.point.x) {
            self.queue.push(found.bound, size_of_val(&found.point.x[..]), Task::Point(found.point.x));
        }
    }

    fn record(&mut self, walls: Vec<Wall>, bound: f64) {
        self.solved_bytes += 2 * (size_of::<Node>() + size_of_val(&walls[..]));
        self.solved.insert(walls, bound);
    }
}
