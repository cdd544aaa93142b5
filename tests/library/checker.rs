//! The one optimality checker. It holds a problem as plain numbers, and shares no arithmetic with the library.

use ballqp::{Kind, Matrix, Method, Problem, Search, Settings, Solution, Status};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub const METHODS: [Method; 6] =
    [Method::Dense, Method::Lanczos, Method::Gep, Method::Dual, Method::Factor, Method::Davidson];

pub fn settings(method: Method, search: Search) -> Settings {
    let mut settings = Settings::default();
    (settings.method, settings.search) = (method, search);
    settings
}

/// Property tests draw the same cases on every run.
pub fn cases(count: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0);
    let cases = std::env::var("PROPTEST_CASES").ok().and_then(|count| count.parse().ok()).unwrap_or(count);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Default::default()
    }
}

pub fn dot(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| x * y).sum()
}

pub fn norm(x: &[f64]) -> f64 {
    x.iter().fold(0.0, |length, x| x.hypot(length))
}

/// x + a·y
pub fn sum(x: &[f64], a: f64, y: &[f64]) -> Vec<f64> {
    x.iter().zip(y).map(|(x, y)| x + a * y).collect()
}

pub fn scaled(a: f64, x: &[f64]) -> Vec<f64> {
    x.iter().map(|x| a * x).collect()
}

#[track_caller]
pub fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value:e} is not within {tolerance:e} of {expected:e}");
}

pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..high)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    pub fn vector(&mut self, n: usize) -> Vec<f64> {
        (0..n).map(|_| self.between(-1.0, 1.0)).collect()
    }
}

#[derive(Clone, Debug)]
pub struct Case {
    pub rows: Vec<Vec<f64>>,
    pub linear: Vec<f64>,
    /// The first is a ball or a sphere.
    pub constraints: Vec<(Kind, Vec<f64>, f64)>,
}

impl Case {
    pub fn diagonal(diagonal: &[f64], linear: &[f64]) -> Self {
        let row = |i: usize| (0..diagonal.len()).map(|j| if i == j { diagonal[i] } else { 0.0 }).collect();
        Self { rows: (0..diagonal.len()).map(row).collect(), linear: linear.to_vec(), constraints: Vec::new() }
    }

    /// A diagonal objective that is often hard, nearly hard, singular or has a repeated λ₁.
    pub fn awkward(n: usize, random: &mut Random) -> Self {
        let (mut diagonal, mut linear) =
            (random.vector(n), scaled(random.pick(&[0.0, 0.1, 0.3, 1.0]), &random.vector(n)));
        diagonal.sort_by(f64::total_cmp);
        let (repeats, shift) = (random.pick(&[1, 1, 1, 2]).min(n), random.pick(&[0.0, 0.0, 1.0, -diagonal[0]]));
        let (lowest, share) = (diagonal[0], random.pick(&[1.0, 1.0, 1e-4, 1e-9, 0.0]));
        (0..repeats).for_each(|i| (diagonal[i], linear[i]) = (lowest, share * linear[i]));
        Self::diagonal(&sum(&diagonal, shift, &vec![1.0; n]), &linear)
    }

    pub fn with(mut self, kind: Kind, vector: &[f64], level: f64) -> Self {
        self.constraints.push((
            kind,
            if vector.is_empty() { vec![0.0; self.linear.len()] } else { vector.to_vec() },
            level,
        ));
        self
    }

    pub fn product(&self, x: &[f64]) -> Vec<f64> {
        self.rows.iter().map(|row| dot(row, x)).collect()
    }

    pub fn value(&self, x: &[f64]) -> f64 {
        0.5 * dot(x, &self.product(x)) + dot(x, &self.linear)
    }

    /// The same problem in y = length·Hx + shift, for a random reflection H, with the objective times `weight`.
    /// Also returns the constant that the objective has lost.
    pub fn moved(&self, random: &mut Random, length: f64, shift: &[f64], weight: f64) -> (Self, f64) {
        let normal = random.vector(shift.len());
        let reflect = |x: &[f64]| sum(x, -2.0 * dot(x, &normal) / dot(&normal, &normal), &normal);
        let half: Vec<_> = self.rows.iter().map(|row| reflect(row)).collect();
        let full: Vec<_> =
            (0..half.len()).map(|j| reflect(&half.iter().map(|row| row[j]).collect::<Vec<_>>())).collect();
        let entry = |i: usize, j: usize| weight / length / length * full[i.max(j)][i.min(j)];
        let rows = (0..full.len()).map(|i| (0..full.len()).map(|j| entry(i, j)).collect()).collect();
        let mut moved = Self { rows, linear: scaled(weight / length, &reflect(&self.linear)), constraints: Vec::new() };
        moved.linear = sum(&moved.linear, -1.0, &moved.product(shift));
        for (kind, vector, level) in &self.constraints {
            let vector = reflect(vector);
            moved = match kind {
                Kind::Halfspace | Kind::Hyperplane => moved.with(*kind, &vector, length * level + dot(&vector, shift)),
                _ => moved.with(*kind, &sum(shift, length, &vector), length * level),
            };
        }
        let lost = -moved.value(shift);
        (moved, lost)
    }

    pub fn reflected(&self, random: &mut Random) -> Self {
        self.moved(random, 1.0, &vec![0.0; self.linear.len()], 1.0).0
    }

    pub fn matrix(&self) -> Matrix {
        Matrix::from_dense(self.rows.len(), self.rows.concat()).unwrap()
    }

    pub fn constrain<'a>(&self, problem: Problem<'a>) -> Problem<'a> {
        self.constraints.iter().fold(problem, |problem, (kind, vector, level)| match kind {
            Kind::Ball => problem.ball(vector, *level),
            Kind::Outside => problem.outside(vector, *level),
            Kind::Sphere => problem.sphere(vector, *level),
            Kind::Halfspace => problem.halfspace(vector, *level),
            _ => problem.hyperplane(vector, *level),
        })
    }

    pub fn problem(&self) -> Problem<'static> {
        self.constrain(Problem::new(self.matrix(), &self.linear))
    }

    pub fn violation(&self, x: &[f64]) -> f64 {
        let excess = |(kind, vector, level): &(Kind, Vec<f64>, f64)| {
            let (round, flat) = (norm(&sum(x, -1.0, vector)) - level, (dot(x, vector) - level) / norm(vector));
            match kind {
                Kind::Ball => round,
                Kind::Outside => -round,
                Kind::Sphere => round.abs(),
                Kind::Halfspace => flat,
                _ => flat.abs(),
            }
        };
        self.constraints.iter().map(excess).fold(0.0, f64::max)
    }

    /// The size of the objective's terms over the first ball.
    pub fn scale(&self) -> f64 {
        let reach = norm(&self.constraints[0].1) + self.constraints[0].2;
        (norm(&self.rows.concat()) * reach + norm(&self.linear)) * reach
    }

    /// Checks all that a solution claims of its own point.
    #[track_caller]
    pub fn check(&self, solution: &Solution) {
        let (Solution { x, objective, .. }, (_, center, radius)) = (solution, &self.constraints[0]);
        assert_eq!(x.is_empty(), matches!(solution.status, Status::Infeasible | Status::Unknown));
        if x.is_empty() {
            return;
        }
        assert!(self.violation(x) <= 1e-9 * radius + 1e-14 * norm(center), "{self:?} {solution:?}");
        assert_near(*objective, self.value(x), 1e-13 * self.scale());
        assert!(solution.lower_bound.is_none_or(|bound| bound <= *objective));
        if solution.status == Status::Optimal {
            let size = objective.abs().max(
                self.constraints
                    .iter()
                    .filter(|c| c.0 == Kind::Ball || c.0 == Kind::Sphere)
                    .map(|c| (objective - self.value(&c.1)).abs())
                    .fold(0.0, f64::max),
            );
            assert!(objective - solution.lower_bound.unwrap() <= 1e-6 * size + 1e-12 * self.scale(), "{solution:?}");
        }
    }

    /// The length of the Lagrangian's gradient.
    pub fn imbalance(&self, solution: &Solution) -> f64 {
        let mut gradient = sum(&self.product(&solution.x), 1.0, &self.linear);
        for ((kind, vector, _), &multiplier) in self.constraints.iter().zip(&solution.multipliers) {
            assert!(multiplier >= 0.0 || matches!(kind, Kind::Sphere | Kind::Hyperplane));
            gradient = match kind {
                Kind::Halfspace | Kind::Hyperplane => sum(&gradient, multiplier, vector),
                Kind::Outside => sum(&gradient, -multiplier, &sum(&solution.x, -1.0, vector)),
                _ => sum(&gradient, multiplier, &sum(&solution.x, -1.0, vector)),
            };
        }
        norm(&gradient)
    }

    /// Solves, checks, and insists on a proof of optimality or of infeasibility.
    #[track_caller]
    pub fn solve(&self, method: Method, search: Search) -> Solution {
        let solution = self.problem().solve(&settings(method, search)).unwrap();
        assert!(matches!(solution.status, Status::Optimal | Status::Infeasible), "{self:?} {solution:?}");
        self.check(&solution);
        solution
    }

    /// Checks a solution against a value that some feasible point has, or against the knowledge that there is none.
    #[track_caller]
    pub fn compare(&self, solution: &Solution, attained: Option<f64>) {
        let Some(attained) = attained else { return assert!(solution.x.is_empty(), "{self:?} {solution:?}") };
        assert_ne!(solution.status, Status::Infeasible, "{self:?}");
        let bound = solution.lower_bound.unwrap_or(f64::NEG_INFINITY);
        assert!(bound <= attained + 1e-9 * self.scale(), "{attained} {self:?} {solution:?}");
    }
}
