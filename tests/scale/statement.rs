//! Problems with small whole numbers as data, and ways to state them again that are exact in floating point.

use ballqp::Kind::{self, Ball, Halfspace, Hyperplane, Outside, Sphere};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn whole(&mut self, low: i32, high: i32) -> i32 {
        self.0.random_range(low..=high)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    pub fn vector(&mut self, n: usize, size: i32) -> Vec<f64> {
        (0..n).map(|_| f64::from(self.whole(-size, size))).collect()
    }

    pub fn power(&mut self, low: i32, high: i32) -> f64 {
        2f64.powi(self.whole(low, high))
    }
}

#[derive(Clone, Debug)]
pub struct Constraint {
    pub kind: Kind,
    pub vector: Vec<f64>,
    pub level: f64,
}

/// One row b of B with its entry d of the target, which add ½(bᵀx − d)² to the objective.
#[derive(Clone, Debug)]
pub struct Square {
    pub row: Vec<f64>,
    pub target: f64,
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub matrix: Vec<Vec<f64>>,
    pub linear: Vec<f64>,
    pub constant: f64,
    pub squares: Vec<Square>,
    pub constraints: Vec<Constraint>,
    pub bounds: Vec<[f64; 2]>,
    /// The diagonal of the metric, or nothing.
    pub metric: Vec<f64>,
    /// Variable i of the plain statement is (xᵢ − shiftᵢ)/unitᵢ. Any further variables are pinned at zero.
    pub shift: Vec<f64>,
    pub unit: Vec<f64>,
    /// How much higher the objective is than the plain one.
    pub raised: f64,
    pub how: Vec<Restatement>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Restatement {
    Plain,
    LooseBall,
    LooseBounds,
    /// A bound or radius that the optimum stays clear of becomes enormous.
    Loosened,
    Constant,
    Moved,
    Repeated,
    Multiplied,
    Units,
    Penalty,
    /// Two or three of the others.
    Several,
}

impl Restatement {
    pub const ALL: &[Self] = &[
        Self::Plain,
        Self::LooseBall,
        Self::LooseBounds,
        Self::Loosened,
        Self::Constant,
        Self::Moved,
        Self::Repeated,
        Self::Multiplied,
        Self::Units,
        Self::Penalty,
        Self::Several,
    ];
}

pub fn is_round(kind: Kind) -> bool {
    matches!(kind, Ball | Outside | Sphere)
}

pub fn dot(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| x * y).sum()
}

impl Statement {
    /// A matrix that is semidefinite, diagonal or any, with no linear term and no constraint.
    pub fn unconstrained(n: usize, random: &mut Random) -> Self {
        let half: Vec<_> = (0..n).map(|_| random.vector(n, 2)).collect();
        let form = random.whole(0, 3);
        let entry = |i: usize, j: usize| match form {
            0 => dot(&half[i], &half[j]),
            1 => half[i][j] * f64::from(i == j),
            _ => half[i.max(j)][i.min(j)],
        };
        Self {
            matrix: (0..n).map(|i| (0..n).map(|j| entry(i, j)).collect()).collect(),
            linear: vec![0.0; n],
            constant: 0.0,
            squares: Vec::new(),
            constraints: Vec::new(),
            bounds: vec![[f64::NEG_INFINITY, f64::INFINITY]; n],
            metric: Vec::new(),
            shift: vec![0.0; n],
            unit: vec![1.0; n],
            raised: 0.0,
            how: Vec::new(),
        }
    }

    /// Up to three variables, in a ball, on a sphere or in a box, with up to three more constraints. Ties, tangencies,
    /// singular matrices and zero optima are common.
    pub fn plain(random: &mut Random) -> Self {
        let n = random.pick(&[1, 2, 2, 3, 3]);
        let mut plain = Self::unconstrained(n, random);
        let Self { constraints, bounds, .. } = &mut plain;
        match random.pick(&[Some(Ball), Some(Ball), Some(Sphere), None, None]) {
            Some(kind) => {
                let size = random.pick(&[0, 0, 2]);
                constraints.push(Constraint { kind, vector: random.vector(n, size), level: 3.0 });
            }
            None => bounds.fill_with(|| [f64::from(random.whole(-2, 0)), f64::from(random.whole(1, 2))]),
        }
        for _ in 0..random.whole(0, 3) {
            let kind = random.pick(&[Ball, Outside, Outside, Halfspace, Halfspace, Halfspace, Hyperplane]);
            let level = f64::from(if is_round(kind) { random.whole(1, 4) } else { random.whole(-1, 2) });
            let vector = random.vector(n, 2);
            if is_round(kind) || vector.iter().any(|&entry| entry != 0.0) {
                constraints.push(Constraint { kind, vector, level });
            }
        }
        let size = random.pick(&[0, 3, 3, 3]);
        Self { linear: random.vector(n, size), ..plain }
    }

    pub fn dim(&self) -> usize {
        self.linear.len()
    }

    /// Whether the objective is a sum of squares, with no quadratic or linear term beside it.
    pub fn is_plain_fit(&self) -> bool {
        !self.squares.is_empty() && self.matrix.iter().flatten().chain(&self.linear).all(|&entry| entry == 0.0)
    }

    /// Another problem, with the same constraints and entries of very different sizes.
    pub fn graded(mut self, random: &mut Random) -> Self {
        let n = self.dim();
        if random.whole(0, 1) == 0 {
            let i = random.whole(0, n as i32 - 1) as usize;
            self.matrix[i][i] = random.power(20, 56);
        } else {
            let sizes: Vec<f64> = (0..n).map(|_| random.power(-6, 20)).collect();
            for i in 0..n {
                (0..n).for_each(|j| self.matrix[i][j] *= sizes[i] * sizes[j]);
                self.linear[i] *= random.pick(&[1.0, sizes[i]]);
            }
        }
        self
    }

    pub fn restated(&self, how: Restatement, random: &mut Random) -> Self {
        let mut new = self.clone();
        let huge = 10f64.powi(random.pick(&[4, 6, 9, 12, 20, 20, 30, 100]));
        new.how.push(how);
        match how {
            Restatement::Plain => {}
            Restatement::LooseBall => {
                new.constraints.push(Constraint { kind: Ball, vector: self.shift_padded(), level: huge })
            }
            Restatement::LooseBounds => new.loosen_open_bounds(huge),
            Restatement::Loosened => new.add_loose_variable(huge, random),
            Restatement::Constant => {
                new.constant = random.power(10, 40);
                new.raised += new.constant;
            }
            Restatement::Moved => {
                new.move_by(&random.vector(self.dim(), 1).iter().map(|sign| sign * 8192.0).collect::<Vec<_>>())
            }
            Restatement::Repeated => new.repeat(random),
            Restatement::Multiplied => {
                for constraint in new.constraints.iter_mut().filter(|constraint| !is_round(constraint.kind)) {
                    let factor = 3.0 * random.power(-900, 900);
                    constraint.vector.iter_mut().for_each(|entry| *entry *= factor);
                    constraint.level *= factor;
                }
            }
            Restatement::Units => new.change_units(&(0..self.dim()).map(|_| random.power(-30, 30)).collect::<Vec<_>>()),
            Restatement::Penalty => new.add_pinned_variable(10f64.powi(random.pick(&[20, 24, 30])), random),
            Restatement::Several => {
                use Restatement::{
                    Constant, LooseBall, LooseBounds, Loosened, Moved, Multiplied, Penalty, Repeated, Units,
                };
                for how in [Repeated, Loosened, Penalty, LooseBounds, Moved, LooseBall, Constant, Units, Multiplied] {
                    if random.whole(0, 2) == 0 {
                        new = new.restated(how, random);
                    }
                }
            }
        }
        new
    }

    fn shift_padded(&self) -> Vec<f64> {
        (0..self.dim()).map(|i| self.shift.get(i).copied().unwrap_or(0.0)).collect()
    }

    fn loosen_open_bounds(&mut self, huge: f64) {
        self.bounds
            .iter_mut()
            .flatten()
            .filter(|bound| bound.is_infinite())
            .for_each(|bound| *bound = huge.copysign(*bound));
    }

    fn move_by(&mut self, shift: &[f64]) {
        // A pinned variable stays where it is, since its penalty times a shift would not be exact.
        let shift: Vec<f64> = (0..self.dim()).map(|i| if i < self.shift.len() { shift[i] } else { 0.0 }).collect();
        let image: Vec<f64> = self.matrix.iter().map(|row| dot(row, &shift)).collect();
        self.raised += dot(&self.linear, &shift) - 0.5 * dot(&shift, &image);
        for i in 0..self.dim() {
            self.linear[i] -= image[i];
            self.bounds[i] = self.bounds[i].map(|bound| bound + shift[i]);
        }
        self.squares.iter_mut().for_each(|square| square.target += dot(&square.row, &shift));
        for Constraint { kind, vector, level } in &mut self.constraints {
            match is_round(*kind) {
                true => vector.iter_mut().zip(&shift).for_each(|(center, shift)| *center += shift),
                false => *level += dot(vector, &shift),
            }
        }
        self.shift.iter_mut().zip(shift).for_each(|(total, shift)| *total += shift);
    }

    /// Repeats a constraint, and adds sums of flat ones with very different weights.
    fn repeat(&mut self, random: &mut Random) {
        let flats: Vec<_> = self.constraints.iter().filter(|constraint| !is_round(constraint.kind)).cloned().collect();
        self.constraints.extend(self.constraints.first().cloned());
        for pair in flats.windows(2) {
            let weight = random.power(0, 27);
            let kind = if pair.iter().all(|flat| flat.kind == Hyperplane) { Hyperplane } else { Halfspace };
            let vector = pair[0].vector.iter().zip(&pair[1].vector).map(|(u, v)| weight * u + v).collect();
            self.constraints.insert(0, Constraint { kind, vector, level: weight * pair[0].level + pair[1].level });
        }
    }

    fn change_units(&mut self, units: &[f64]) {
        for (i, unit) in units.iter().enumerate() {
            (0..units.len()).for_each(|j| self.matrix[i][j] /= unit * units[j]);
            self.linear[i] /= unit;
            self.squares.iter_mut().for_each(|square| square.row[i] /= unit);
            self.bounds[i] = self.bounds[i].map(|bound| bound * unit);
            for constraint in &mut self.constraints {
                constraint.vector[i] *= if is_round(constraint.kind) { *unit } else { unit.recip() };
            }
        }
        for ((shift, total), unit) in self.shift.iter_mut().zip(&mut self.unit).zip(units) {
            *shift *= unit;
            *total *= unit;
        }
        if self.constraints.iter().any(|constraint| is_round(constraint.kind)) {
            self.metric = units.iter().map(|unit| unit.powi(-2)).collect();
        }
    }

    /// One more variable. A sum of squares stays one: the variable gets a square of its own, and no coupling.
    fn add_variable(&mut self, mut coupling: Vec<f64>, mut diagonal: f64, bounds: [f64; 2]) {
        self.squares.iter_mut().for_each(|square| square.row.push(0.0));
        if self.is_plain_fit() {
            coupling.fill(0.0);
            self.squares.push(Square { row: [&coupling[..], &[diagonal.sqrt()]].concat(), target: 0.0 });
            diagonal = 0.0;
        }
        self.matrix.iter_mut().zip(&coupling).for_each(|(row, &entry)| row.push(entry));
        self.matrix.push([coupling, vec![diagonal]].concat());
        self.linear.push(0.0);
        self.bounds.push(bounds);
        self.constraints.iter_mut().for_each(|constraint| constraint.vector.push(0.0));
    }

    /// One more variable, with a huge upper bound and its best value at zero. It would open a way past a hole
    /// or a sphere, so it is left out where there is one.
    fn add_loose_variable(&mut self, huge: f64, random: &mut Random) {
        if self.constraints.iter().all(|constraint| !matches!(constraint.kind, Outside | Sphere)) {
            self.add_variable(
                vec![0.0; self.dim()],
                f64::from(random.whole(1, 3)),
                [random.pick(&[0.0, -1.0, -huge]), huge],
            );
        }
    }

    /// One more variable, which a penalty holds at zero to within its reciprocal. A ball of radius 3 becomes one of
    /// radius 5 whose centre is 4 off that plane, where nothing else depends on the variable.
    fn add_pinned_variable(&mut self, penalty: f64, random: &mut Random) {
        if self.constraints.iter().any(|constraint| matches!(constraint.kind, Outside | Sphere)) {
            return;
        }
        self.add_variable(random.vector(self.dim(), 2), penalty, [-8.0, 8.0]);
        if let [Constraint { kind: Ball, vector, level: level @ 3.0 }] = &mut self.constraints[..]
            && self.bounds[0][0].is_infinite()
        {
            *vector.last_mut().unwrap() = 4.0;
            *level = 5.0;
        }
    }
}
