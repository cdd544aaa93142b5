//! Problems whose constraints meet exactly at a planted point. The data are whole numbers times powers of two, so that
//! point is feasible with no tolerance, and its value caps every lower bound.

use ballqp::Kind::{self, Ball, Halfspace, Hyperplane, Outside, Sphere};
use qd::Quad;

use crate::reference::{self, wide};
use crate::statement::{Constraint, Random, Statement, dot, is_round};

/// Vectors of whole numbers whose length is a whole number too.
const PYTHAGOREAN: [&[f64]; 10] = [
    &[1.0],
    &[3.0, 4.0],
    &[5.0, 12.0],
    &[8.0, 15.0],
    &[20.0, 21.0],
    &[1.0, 2.0, 2.0],
    &[2.0, 3.0, 6.0],
    &[1.0, 4.0, 8.0],
    &[1.0, 1.0, 1.0, 1.0],
    &[1.0, 2.0, 2.0, 4.0],
];

#[derive(Clone, Copy, Debug)]
pub enum Family {
    /// Spheres, planes and bounds pass through the point, often more than there are variables.
    Vertex,
    /// The point is the only feasible one.
    SinglePoint,
    /// A sphere of radius up to 3e10 passes through the point, in a box of width about 2.
    HugeBall,
    /// Two constraints touch at the point.
    Tangency,
    /// The point lies on the rim of a cap whose width is down to 3e-8 of the ball's.
    ThinCap,
}

pub struct Planted {
    pub statement: Statement,
    pub point: Vec<f64>,
    /// The problem is solved under the metric `root`²·I, with each radius `root` times as large.
    pub root: f64,
    /// A nonnegative combination of the constraints' inward normals at the point. With this gradient it is a KKT point.
    inward: Vec<f64>,
}

impl Planted {
    pub fn new(family: Family, random: &mut Random) -> Self {
        let n = random.pick(&[2, 2, 2, 3, 3, 4]);
        let size = random.pick(&[0, 0, 3, 40]);
        let mut planted = Self {
            statement: Statement::unconstrained(n, random),
            point: random.vector(n, size),
            root: 1.0,
            inward: vec![0.0; n],
        };
        match family {
            Family::Vertex => planted.add_vertex(random),
            Family::SinglePoint => planted.add_single_point(random),
            Family::HugeBall => planted.add_huge_ball(random),
            Family::Tangency => planted.add_tangency(random),
            Family::ThinCap => planted.add_thin_cap(random),
        }
        planted.enclose(random);
        planted.set_slopes(random);
        planted
    }

    /// The statement as the solver gets it.
    pub fn stated(&self) -> Statement {
        let mut stated = self.statement.clone();
        if self.root != 1.0 {
            stated.metric = vec![self.root * self.root; self.dim()];
            stated
                .constraints
                .iter_mut()
                .filter(|round| is_round(round.kind))
                .for_each(|round| round.level *= self.root);
        }
        stated
    }

    /// Whether the point lies exactly on every sphere and plane. Double-double arithmetic has room for all the digits.
    pub fn is_exact(&self) -> bool {
        self.statement.constraints.iter().all(|Constraint { kind, vector, level }| {
            if !is_round(*kind) {
                return reference::dot(&wide(vector), &wide(&self.point)) == Quad::from(*level);
            }
            let radial: Vec<_> = self.point.iter().zip(vector).map(|(&x, &c)| Quad::from(x) - Quad::from(c)).collect();
            reference::dot(&radial, &radial) == Quad::from(*level) * Quad::from(*level)
        })
    }

    fn dim(&self) -> usize {
        self.point.len()
    }

    /// A Pythagorean vector, with its entries in any places and of any signs.
    fn pythagorean(&self, random: &mut Random) -> Vec<f64> {
        let fitting: Vec<_> = PYTHAGOREAN.into_iter().filter(|entries| entries.len() <= self.dim()).collect();
        self.scattered(random.pick(&fitting), random)
    }

    fn scattered(&self, entries: &[f64], random: &mut Random) -> Vec<f64> {
        let mut vector = vec![0.0; self.dim() - entries.len()];
        for entry in entries {
            vector.insert(random.whole(0, vector.len() as i32) as usize, entry * random.pick(&[-1.0, 1.0]));
        }
        vector
    }

    fn note_normal(&mut self, inward: &[f64], random: &mut Random) {
        let weight = f64::from(random.whole(0, 2));
        self.inward.iter_mut().zip(inward).for_each(|(sum, entry)| *sum += weight * entry);
    }

    /// A constraint through the point, whose outward normal there is the Pythagorean vector `outward`. The radius of a
    /// round one is `stretch` times that vector's length.
    fn add(&mut self, kind: Kind, outward: &[f64], stretch: f64, random: &mut Random) {
        let center = |side: f64| self.point.iter().zip(outward).map(|(x, v)| x + side * stretch * v).collect();
        let radius = stretch * dot(outward, outward).sqrt();
        self.statement.constraints.push(match kind {
            Ball | Sphere => Constraint { kind, vector: center(-1.0), level: radius },
            Outside => Constraint { kind, vector: center(1.0), level: radius },
            _ => Constraint { kind, vector: outward.to_vec(), level: dot(outward, &self.point) },
        });
        self.note_normal(&negated(outward), random);
    }

    /// A lower bound (side 0) or an upper bound (side 1) through the point.
    fn add_bound(&mut self, i: usize, side: usize, random: &mut Random) {
        self.statement.bounds[i][side] = self.point[i];
        self.inward[i] += [1.0, -1.0][side] * f64::from(random.whole(0, 2));
    }

    /// Up to `most` constraints of any kind through the point.
    fn add_any(&mut self, most: i32, random: &mut Random) {
        for _ in 0..random.whole(0, most) {
            match random.pick(&[None, None, Some(Ball), Some(Outside), Some(Sphere), Some(Halfspace), Some(Hyperplane)])
            {
                None => self.add_bound(random.whole(0, self.dim() as i32 - 1) as usize, random.pick(&[0, 1]), random),
                Some(kind @ (Halfspace | Hyperplane)) => self.add(kind, &random.vector(self.dim(), 3), 1.0, random),
                Some(kind) => self.add(kind, &self.pythagorean(random), random.pick(&[1.0, 1.0, 2.0, 3.0]), random),
            }
        }
    }

    fn add_vertex(&mut self, random: &mut Random) {
        self.add(random.pick(&[Ball, Sphere, Sphere, Outside]), &self.pythagorean(random), 1.0, random);
        if random.whole(0, 1) == 0 {
            (0..self.dim()).for_each(|i| self.add_bound(i, random.pick(&[0, 1]), random));
        }
        self.add_any(3, random);
    }

    /// Convex constraints whose outward normals have a positive combination that vanishes.
    fn add_single_point(&mut self, random: &mut Random) {
        let n = self.dim();
        if random.whole(0, 1) == 0 {
            // The bounds leave an orthant, and one more constraint cuts off all of it but the corner.
            let kind = random.pick(&[Ball, Sphere, Halfspace, Hyperplane]);
            let outward = match kind {
                Ball | Sphere => self.pythagorean(random),
                _ => (0..n).map(|_| random.pick(&[-7.0, -3.0, -1.0, 1.0, 2.0, 5.0])).collect(),
            };
            (0..n).for_each(|i| self.add_bound(i, usize::from(outward[i] < 0.0), random));
            self.add(kind, &outward, 1.0, random);
        } else {
            let mut sum = vec![0.0; n];
            for kind in (0..n).map(|k| if k == 0 { Ball } else { Halfspace }) {
                let outward = if kind == Ball { self.pythagorean(random) } else { random.vector(n, 3) };
                sum.iter_mut().zip(&outward).for_each(|(sum, entry)| *sum += entry);
                self.add(kind, &outward, 1.0, random);
            }
            self.add(Halfspace, &negated(&sum), 1.0, random);
        }
        self.add_any(1, random);
    }

    fn add_huge_ball(&mut self, random: &mut Random) {
        let stretch = 10f64.powi(random.whole(2, 9));
        self.add(random.pick(&[Ball, Ball, Outside, Sphere]), &self.pythagorean(random), stretch, random);
        self.add_box(random);
        self.add_any(1, random);
    }

    fn add_tangency(&mut self, random: &mut Random) {
        let outward = self.pythagorean(random);
        self.add(random.pick(&[Ball, Ball, Sphere, Outside]), &outward, random.pick(&[1.0, 2.0, 3.0]), random);
        let facing = if random.whole(0, 2) == 0 { outward } else { negated(&outward) };
        let kind = random.pick(&[Ball, Outside, Sphere, Halfspace, Hyperplane]);
        self.add(kind, &facing, random.pick(&[1.0, 4.0, 5.0]), random);
        self.add_any(2, random);
    }

    /// (m² − 1, 2m) has length m² + 1. So a plane across the first of those coordinates leaves a cap of height 2.
    fn add_thin_cap(&mut self, random: &mut Random) {
        let m = 2f64.powi(random.whole(8, 26));
        let unit = (m * m).recip();
        let outward = self.scattered(&[(m * m - 1.0) * unit, 2.0 * m * unit], random);
        let axis = (0..self.dim()).find(|&i| outward[i].abs() > 0.5).unwrap();
        // Any other point would leave the centre with more digits than a double has.
        self.point.fill(0.0);
        let kind = random.pick(&[Ball, Sphere]);
        self.statement.constraints.push(Constraint { kind, vector: negated(&outward), level: (m * m + 1.0) * unit });
        self.note_normal(&negated(&outward), random);
        let normal: Vec<f64> = (0..self.dim()).map(|i| -3.0 * outward[axis].signum() * f64::from(i == axis)).collect();
        match random.pick(&[None, Some(Halfspace), Some(Hyperplane)]) {
            Some(kind) => self.add(kind, &normal, 1.0, random),
            None => self.add_bound(axis, usize::from(outward[axis] < 0.0), random),
        }
    }

    /// Closes the open sides of the bounds, at most 2 from the point.
    fn add_box(&mut self, random: &mut Random) {
        for (i, side) in (0..self.dim()).flat_map(|i| [(i, 0), (i, 1)]) {
            match random.whole(0, 2) {
                _ if self.statement.bounds[i][side].is_finite() => {}
                0 => self.add_bound(i, side, random),
                distance => self.statement.bounds[i][side] = self.point[i] + [-1.0, 1.0][side] * f64::from(distance),
            }
        }
    }

    fn enclose(&mut self, random: &mut Random) {
        if !self.statement.constraints.iter().any(|constraint| matches!(constraint.kind, Ball | Sphere)) {
            self.add_box(random);
        }
    }

    /// Sets a = g − Ap, so that the gradient at the point p is g. Some or all of g's entries are small.
    fn set_slopes(&mut self, random: &mut Random) {
        let slopes = if random.whole(0, 2) == 0 { random.vector(self.dim(), 3) } else { self.inward.clone() };
        let small = 2f64.powi(-random.pick(&[0, 0, 7, 7, 14, 20]));
        let is_all_small = random.whole(0, 1) == 0;
        for (i, slope) in slopes.into_iter().enumerate() {
            let factor = if is_all_small { small } else { random.pick(&[1.0, small]) };
            self.statement.linear[i] = factor * slope - dot(&self.statement.matrix[i], &self.point);
        }
    }
}

fn negated(x: &[f64]) -> Vec<f64> {
    x.iter().map(|entry| -entry).collect()
}
