//! Calls that feed on each other's answers, and products that vary from call to call.
//!
//! Every matrix here is HΛH for a reflection H and a known diagonal Λ, so each optimum follows from a secular equation.

use std::cell::RefCell;

use ballqp::{Matrix, Method, Operator, Problem, Settings, Status, Step, TrustRegion};

use crate::claims::Outcome;
use crate::statement::Random;

/// The default relative gap.
const GAP: f64 = 1e-6;
/// What the test's own sums in double precision can be off by, relative to ‖A‖r² + ‖a‖r.
const OWN_ROUNDING: f64 = 1e-13;
/// The same for a value that was measured with a product in single precision.
const SINGLE_ROUNDING: f64 = 1e-6;

pub type Rows = Vec<Vec<f64>>;

pub fn dot(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| x * y).sum()
}

pub fn uniform(random: &mut Random) -> f64 {
    f64::from(random.whole(-1_000_000, 1_000_000)) / 1e6
}

/// How the products with a matrix are made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Products {
    Stored,
    Exact,
    /// Each row is summed from another column on, so the last bits vary.
    Reordered,
    Single,
    /// In single precision, on x scaled to a largest entry of 1. The error is then the same for every multiple of x.
    NormalisedSingle,
}

impl Products {
    pub fn is_single(self) -> bool {
        matches!(self, Self::Single | Self::NormalisedSingle)
    }
}

pub fn operator(rows: &Rows, products: Products) -> Box<dyn Operator + '_> {
    let n = rows.len();
    if products == Products::Stored {
        return Box::new(Matrix::from_dense(n, rows.concat()).unwrap());
    }
    let random = RefCell::new(Random::new(n as u64));
    Box::new(ballqp::from_fn(n, move |x, y| {
        let first = if products == Products::Reordered { random.borrow_mut().whole(0, n as i32) as usize } else { 0 };
        let largest = x.iter().fold(f64::MIN_POSITIVE, |largest, entry| entry.abs().max(largest));
        let unit = if products == Products::NormalisedSingle { largest } else { 1.0 };
        let in_single =
            |row: &[f64]| row.iter().zip(x).map(|(&entry, x)| entry as f32 * (x / unit) as f32).sum::<f32>();
        for (y, row) in y.iter_mut().zip(rows) {
            *y = match products {
                _ if products.is_single() => unit * f64::from(in_single(row)),
                _ => (first..n).chain(0..first).map(|j| row[j] * x[j]).sum(),
            };
        }
    }))
}

/// A = HΛH, with Λ in rising order.
struct Spectral {
    values: Vec<f64>,
    normal: Vec<f64>,
    rows: Rows,
}

impl Spectral {
    fn new(mut values: Vec<f64>, random: &mut Random) -> Self {
        values.sort_by(f64::total_cmp);
        let n = values.len();
        let mut matrix = Self { values, normal: (0..n).map(|_| 2.0 + uniform(random)).collect(), rows: Vec::new() };
        let axes: Rows =
            (0..n).map(|i| matrix.reflect(&(0..n).map(|j| f64::from(i == j)).collect::<Vec<_>>())).collect();
        let entry = |i: usize, j: usize| (0..n).map(|k| matrix.values[k] * (axes[i][k] * axes[j][k])).sum();
        matrix.rows = (0..n).map(|i| (0..n).map(|j| entry(i, j)).collect()).collect();
        matrix
    }

    fn reflect(&self, x: &[f64]) -> Vec<f64> {
        let along = 2.0 * dot(x, &self.normal) / dot(&self.normal, &self.normal);
        x.iter().zip(&self.normal).map(|(x, normal)| x - along * normal).collect()
    }

    fn norm(&self) -> f64 {
        self.values.iter().fold(0.0, |largest, value| value.abs().max(largest))
    }

    fn value(&self, linear: &[f64], x: &[f64]) -> f64 {
        self.rows.iter().zip(x).map(|(row, entry)| 0.5 * entry * dot(row, x)).sum::<f64>() + dot(linear, x)
    }

    /// The least value in the ball, as the greatest of its dual −½Σ γᵢ²/(λᵢ + μ) − ½μr² over μ > max(0, −λ₁).
    fn optimum(&self, linear: &[f64], radius: f64) -> f64 {
        let slopes = self.reflect(linear);
        let least = (-self.values[0]).max(0.0);
        let sum = |rise: f64, power: i32| -> f64 {
            slopes
                .iter()
                .zip(&self.values)
                .map(|(slope, value)| slope * slope / (value + least + rise).powi(power))
                .sum()
        };
        let [mut low, mut high] = [1e-30f64, 1e30];
        for _ in 0..100 {
            let middle = (low * high).sqrt();
            if sum(middle, 2) > radius * radius { low = middle } else { high = middle }
        }
        -0.5 * sum(high, 1) - 0.5 * (least + high) * radius * radius
    }
}

/// What a result claims of a minimisation, and what is true.
struct Claim {
    reported: f64,
    lower_bound: Option<f64>,
    is_optimal: bool,
    /// The true value at its point, and the true optimum.
    actual: f64,
    optimum: f64,
    /// The size of the terms in these.
    terms: f64,
}

impl Claim {
    /// Products in single precision need not give a proof, but must give a point within 1e-4 of the terms.
    fn judge(&self, products: Products, what: impl std::fmt::Debug) -> Outcome {
        let Self { reported, lower_bound, actual, optimum, terms, .. } = *self;
        let describe = |fault: &str| {
            format!(
                "{fault}: {what:?} {products:?}, {reported:e} worth {actual:e}, bound {lower_bound:?}, optimum {optimum:e}"
            )
        };
        let is_single = products.is_single();
        if (reported - actual).abs()
            > terms * if is_single { SINGLE_ROUNDING } else { OWN_ROUNDING } + 1e-8 * actual.abs()
        {
            Outcome::False(describe("misreported"))
        } else if lower_bound.is_some_and(|bound| bound > optimum + OWN_ROUNDING * terms) {
            Outcome::False(describe("no bound"))
        } else if self.is_optimal && actual > optimum + GAP * actual.abs() + OWN_ROUNDING * terms {
            Outcome::False(describe("not optimal"))
        } else if self.is_optimal || (is_single && actual <= optimum + 1e-4 * terms) {
            Outcome::Proved
        } else {
            Outcome::Unproved(describe("feasible"))
        }
    }
}

fn settings(random: &mut Random, methods: &[Method]) -> Settings {
    let mut settings = Settings::default();
    settings.method = random.pick(methods);
    settings.memory_mib = random.pick(&[0, 16]);
    settings
}

/// A spectrum whose lowest eigenvalue comes `repeats` times.
fn repeated_spectrum(repeats: usize, random: &mut Random) -> Vec<f64> {
    let lowest = f64::from(random.whole(-3, -1));
    let distinct = random.pick(&[1, 3, 30]);
    let rest = (0..random.whole(2, 24)).map(|_| 1.0 + f64::from(random.whole(0, distinct - 1)) / f64::from(distinct));
    rest.chain(vec![lowest; repeats]).collect()
}

/// The calls in one chain.
pub const CHAIN: usize = 3;

/// Finds an eigenvector of a repeated λ₁, lifts it out of the way, and asks again. The answer stays λ₁ throughout.
pub fn deflation(random: &mut Random) -> Vec<Outcome> {
    let matrix = Spectral::new(repeated_spectrum(CHAIN, random), random);
    let n = matrix.values.len();
    let settings = settings(random, &[Method::Lanczos, Method::Lanczos, Method::Davidson, Method::Factor]);
    let callables = [Products::Stored, Products::Exact, Products::Reordered];
    let products = if settings.method == Method::Factor { Products::Stored } else { random.pick(&callables) };
    let by_step = random.pick(&[false, true]);
    let mut rows = matrix.rows.clone();
    let mut call = |_| {
        let (x, reported, lower_bound, is_optimal) = if by_step {
            let step = ballqp::trust_region(operator(&rows, products), vec![0.0; n], 1.0).unwrap();
            (step.x, -step.predicted_decrease, step.lower_bound, step.proven)
        } else {
            let pair = ballqp::eig(operator(&rows, products), &settings).unwrap();
            (
                pair.vector,
                0.5 * pair.eigenvalue,
                pair.lower_bound.map(|bound| 0.5 * bound),
                pair.status == Status::Optimal,
            )
        };
        let actual = rows.iter().zip(&x).map(|(row, entry)| 0.5 * entry * dot(row, &x)).sum();
        (0..n).for_each(|i| (0..n).for_each(|j| rows[i][j] += 8.0 * (x[i] * x[j])));
        let claim = Claim { reported, lower_bound, is_optimal, actual, optimum: 0.5 * matrix.values[0], terms: 16.0 };
        claim.judge(products, ("deflation", by_step, settings.method))
    };
    (0..CHAIN).map(&mut call).collect()
}

/// Minimises on the sphere, orthogonally to all earlier answers. A repeated λ₁ keeps the optimum the same.
pub fn orthogonal(random: &mut Random) -> Vec<Outcome> {
    let matrix = Spectral::new(repeated_spectrum(CHAIN, random), random);
    let zeros = vec![0.0; matrix.values.len()];
    let settings = settings(random, &[Method::Lanczos, Method::Davidson, Method::Gep, Method::Dual]);
    let products = random.pick(&[Products::Stored, Products::Exact, Products::Reordered]);
    let mut answers: Rows = Vec::new();
    let mut call = |_| {
        let sphere = Problem::new(operator(&matrix.rows, products), &zeros).sphere([], 1.0);
        let found = answers.iter().fold(sphere, |problem, x| problem.hyperplane(x, 0.0)).solve(&settings).unwrap();
        let claim = Claim {
            reported: found.objective,
            lower_bound: found.lower_bound,
            is_optimal: found.status == Status::Optimal,
            actual: matrix.value(&zeros, &found.x),
            optimum: 0.5 * matrix.values[0],
            terms: matrix.norm(),
        };
        answers.push(found.x);
        claim.judge(products, ("orthogonal", settings.method))
    };
    (0..CHAIN).map(&mut call).collect()
}

/// The results for one matrix with inexact products.
pub const INEXACT: usize = 6;

/// A solve, an eigenpair and four steps of one model, in the easy, the nearly hard or the hard case.
pub fn inexact(random: &mut Random) -> Vec<Outcome> {
    let n = random.whole(2, 40) as usize;
    let decades = random.pick(&[1.0, 2.0, 4.0]);
    let mut values: Vec<f64> = (0..n).map(|i| 10f64.powf(decades * (i as f64 / n as f64 - 0.5))).collect();
    values[0] *= random.pick(&[1.0, -1.0, -10.0]);
    let matrix = Spectral::new(values, random);
    let mut slopes: Vec<f64> = (0..n).map(|_| uniform(random)).collect();
    slopes[0] *= random.pick(&[1.0, 1.0, 1e-6, 0.0]);
    let linear = matrix.reflect(&slopes);
    let products =
        random.pick(&[Products::Reordered, Products::Reordered, Products::Single, Products::NormalisedSingle]);
    let settings = settings(random, &[Method::Lanczos, Method::Lanczos, Method::Auto, Method::Davidson, Method::Dual]);
    let radius = random.pick(&[0.5, 10.0, 300.0]);
    let claim = |x: &[f64], radius: f64, reported: f64, lower_bound: Option<f64>, is_optimal: bool| {
        let length = dot(x, x).sqrt();
        assert!(length <= (1.0 + 1e-9) * radius);
        let terms = (matrix.norm() * length + dot(&linear, &linear).sqrt()) * length;
        let (actual, optimum) = (matrix.value(&linear, x), matrix.optimum(&linear, radius));
        Claim { reported, lower_bound, is_optimal, actual, optimum, terms }
    };

    let found = Problem::new(operator(&matrix.rows, products), &linear).ball([], radius).solve(&settings).unwrap();
    let solved = claim(&found.x, radius, found.objective, found.lower_bound, found.status == Status::Optimal);
    let mut outcomes = vec![solved.judge(products, ("solve", settings.method))];

    let mut for_eig = settings.clone();
    for_eig.method = if settings.method == Method::Dual { Method::Lanczos } else { settings.method };
    let pair = ballqp::eig(operator(&matrix.rows, products), &for_eig).unwrap();
    let lowest = Claim {
        reported: pair.eigenvalue,
        lower_bound: pair.lower_bound,
        is_optimal: pair.status == Status::Optimal,
        actual: 2.0 * matrix.value(&vec![0.0; n], &pair.vector),
        optimum: matrix.values[0],
        terms: matrix.norm(),
    };
    outcomes.push(lowest.judge(products, ("eig", for_eig.method)));

    let mut model = TrustRegion::new(operator(&matrix.rows, products), &linear).unwrap();
    model.settings.memory_mib = settings.memory_mib;
    for radius in [radius, 0.25 * radius, 2.0 * radius] {
        let step = model.step(radius).unwrap();
        let stepped = claim(&step.x, radius, -step.predicted_decrease, step.lower_bound, step.proven);
        outcomes.push(match hides_residual(&matrix, &linear, &step, products) {
            true => Outcome::False(format!("a residual that is not the step's: {products:?} {step:?}")),
            false => stepped.judge(products, "step"),
        });
    }

    // A loose step under a cap owes no proof, but its claims must hold all the same.
    let cap = random.pick(&[4, 9, 23, 40]);
    (model.settings.tol, model.settings.max_products) = (1e-2, Some(cap));
    model.set_hessian(operator(&matrix.rows, products));
    let step = model.step(radius).unwrap();
    let capped = claim(&step.x, radius, -step.predicted_decrease, step.lower_bound, step.proven);
    outcomes.push(match capped.judge(products, ("capped step", cap)) {
        Outcome::Unproved(_) if step.products <= cap => Outcome::Proved,
        _ if step.products > cap => Outcome::False(format!("over a cap of {cap}: {step:?}")),
        outcome => outcome,
    });
    outcomes
}

/// Whether ‖(A + μI)x + g‖ is larger than the step says, beyond the error of one product.
fn hides_residual(matrix: &Spectral, linear: &[f64], step: &Step, products: Products) -> bool {
    let Step { x, multiplier, .. } = step;
    let misfit: Vec<f64> = (0..x.len()).map(|i| dot(&matrix.rows[i], x) + multiplier * x[i] + linear[i]).collect();
    let length = dot(x, x).sqrt();
    let claimed = step.residual * dot(linear, linear).sqrt().max(multiplier.abs() * length);
    let rounding = if products.is_single() { SINGLE_ROUNDING } else { OWN_ROUNDING };
    dot(&misfit, &misfit).sqrt() > 1.01 * claimed + rounding * matrix.norm() * length
}
