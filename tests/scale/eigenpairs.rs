//! Several eigenpairs of pencils whose eigenvalues are planted, with repeats and clusters.
//!
//! A congruence (K, M) → (XᵀKX, XᵀMX) keeps the eigenvalues. So each pencil starts diagonal, and is mixed by rotations,
//! and by shears and scalings if it has a mass matrix.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use ballqp::{Eigenpairs, Eigenproblem, Method, Observer, Preconditioner, Settings, Status};

use crate::claims::Outcome;
use crate::embedded::{Products, Rows, dot, operator, uniform};
use crate::statement::Random;

/// What building a pencil in double precision can move an eigenvalue by, relative to the largest.
const OWN_ROUNDING: f64 = 2e-13;
/// The same for a value that was measured with products in single precision.
const SINGLE_ROUNDING: f64 = 1e-5;
/// The stiffness of a penalised node, relative to the largest eigenvalue.
const PENALTY: f64 = 1e20;

/// The kinds of mass matrix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mass {
    Identity,
    Diagonal,
    Coupled,
    /// Coupled, with variables whose units differ by up to 2⁶⁰.
    MixedUnits,
    /// Coupled, with further nodes that have no mass.
    Massless,
}

/// A pencil with known eigenvalues.
struct Pencil {
    stiffness: Rows,
    mass: Rows,
    /// The planted eigenvalues, in increasing order. Massless and penalised nodes add others far above them.
    values: Vec<f64>,
    /// The largest magnitude of a planted eigenvalue, or 1 if all are zero.
    size: f64,
}

/// n eigenvalues in increasing order. Each repeats the one before, lies in a cluster with it, or leaves a gap.
fn spectrum(n: usize, random: &mut Random) -> Vec<f64> {
    let (repeats, clusters) = (random.pick(&[0, 2, 5, 8]), random.pick(&[0, 2, 5]));
    let mut values = vec![0.0];
    for _ in 1..n {
        let gap = match random.whole(0, 9) {
            draw if draw < repeats => 0.0,
            draw if draw < repeats + clusters => 10f64.powi(random.whole(-14, -3)),
            _ => 1.001 + uniform(random),
        };
        values.push(values[values.len() - 1] + gap);
    }
    // Zero is the first eigenvalue, a later one, or none.
    let later = values[random.whole(0, n.min(12) as i32 - 1) as usize];
    let origin = random.pick(&[0.0, later, -1.0, -1e-4, -1000.0, 2.5]);
    let unit = random.pick(&[1.0, 1.0, 1e-12, 3e9]);
    values.iter().map(|value| unit * (value - origin)).collect()
}

fn diagonal(entries: &[f64]) -> Rows {
    (0..entries.len()).map(|i| (0..entries.len()).map(|j| if i == j { entries[i] } else { 0.0 }).collect()).collect()
}

/// The congruence that replaces the variables i and j by their combinations with the rows of `weights`.
fn mix(rows: &mut Rows, [i, j]: [usize; 2], [[a, b], [c, d]]: [[f64; 2]; 2]) {
    rows.iter_mut().for_each(|row| (row[i], row[j]) = (a * row[i] + b * row[j], c * row[i] + d * row[j]));
    (rows[i], rows[j]) = rows[i].iter().zip(&rows[j]).map(|(x, y)| (a * x + b * y, c * x + d * y)).unzip();
    rows[j][i] = rows[i][j];
}

/// Adds a node with this diagonal `entry`, which is coupled to node `other` by the entry `coupling`.
fn add_node(rows: &mut Rows, entry: f64, other: usize, coupling: f64) {
    rows.iter_mut().enumerate().for_each(|(i, row)| row.push(if i == other { coupling } else { 0.0 }));
    rows.push(rows.iter().map(|row| row[rows.len()]).chain([entry]).collect());
}

impl Pencil {
    fn new(kind: Mass, has_penalty: bool, random: &mut Random) -> Self {
        let most = random.pick(&[6, 20, 40, 40, 90, 160]);
        let n = random.whole(1, most) as usize;
        let values = spectrum(n, random);
        let size = Some(values[0].abs().max(values[n - 1].abs())).filter(|&size| size > 0.0).unwrap_or(1.0);
        let mut pencil = Self { size, stiffness: diagonal(&values), mass: diagonal(&vec![1.0; n]), values };
        let node = |random: &mut Random| random.whole(0, n as i32 - 1) as usize;
        for _ in 0..random.pick(&[0, 1, 1, 3]) * n {
            let (pair, (sine, cosine)) = ([node(random), node(random)], (3.0 * uniform(random)).sin_cos());
            if pair[0] != pair[1] {
                mix(&mut pencil.stiffness, pair, [[cosine, sine], [-sine, cosine]]);
            }
        }
        if !matches!(kind, Mass::Identity | Mass::Diagonal) {
            for i in 1..n {
                let weights = [[1.0, 0.0], [0.5 * uniform(random), 1.0]];
                [&mut pencil.stiffness, &mut pencil.mass].into_iter().for_each(|rows| mix(rows, [i - 1, i], weights));
            }
        }
        for _ in 0..if kind == Mass::Massless { random.whole(1, 2 * n.min(30) as i32) } else { 0 } {
            add_node(&mut pencil.stiffness, size, 0, 0.0);
            add_node(&mut pencil.mass, 0.0, 0, 0.0);
            let pair = [node(random), pencil.mass.len() - 1];
            mix(&mut pencil.stiffness, pair, [[1.0, 0.5 * uniform(random)], [0.0, 1.0]]);
        }
        for _ in 0..if has_penalty { random.whole(1, 3) } else { 0 } {
            let other = node(random);
            add_node(&mut pencil.stiffness, PENALTY * size, other, size);
            add_node(&mut pencil.mass, 1.0, other, if kind == Mass::Coupled { 0.125 } else { 0.0 });
        }
        if kind != Mass::Identity {
            let spread = if kind == Mass::MixedUnits { 30 } else { 2 };
            let units: Vec<f64> = pencil.mass.iter().map(|_| 2f64.powi(random.whole(-spread, spread))).collect();
            for (i, row) in pencil.stiffness.iter_mut().enumerate().chain(pencil.mass.iter_mut().enumerate()) {
                row.iter_mut().zip(&units).for_each(|(entry, unit)| *entry *= unit * units[i]);
            }
        }
        pencil
    }

    /// Checks the bounds whatever the status, and the values and the vectors if it is `Optimal`. `right` are the true
    /// eigenvalues in the order of the result.
    fn check(&self, found: &Eigenpairs, right: &[f64], gap: f64, rounding: f64) -> Result<(), String> {
        let error = rounding * self.size;
        let product = |rows: &Rows, x: &[f64]| -> Vec<f64> { rows.iter().map(|row| dot(row, x)).collect() };
        for (i, &right) in right.iter().enumerate() {
            let (lower, value, upper) = (found.lower_bounds[i], found.eigenvalues[i], found.upper_bounds[i]);
            if !(lower <= right + error && right - error <= upper && lower <= value && value <= upper) {
                return Err(format!("eigenvalue {i} is {right:e}, not {value:e} in [{lower:e}, {upper:e}]"));
            }
            if found.status != Status::Optimal {
                continue;
            }
            if upper - lower > gap * value.abs() + 100.0 * error {
                return Err(format!("the gap of eigenvalue {i} is open: [{lower:e}, {upper:e}]"));
            }
            let (vector, weighted) = (&found.vectors[i], product(&self.mass, &found.vectors[i]));
            if (dot(vector, &product(&self.stiffness, vector)) - value).abs() > error {
                return Err(format!("eigenvalue {i} is not the Rayleigh quotient of its vector"));
            }
            let is_off =
                |(j, other): (usize, &Vec<f64>)| (dot(other, &weighted) - f64::from(i == j)).abs() > 1e3 * rounding;
            if found.vectors.iter().enumerate().any(is_off) {
                return Err(format!("vector {i} is not orthonormal to the others"));
            }
        }
        Ok(())
    }
}

/// How a pencil is given and solved.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub method: Method,
    pub preconditioner: Preconditioner,
    pub products: Products,
    /// Whether the pencil may have penalties and mixed units.
    pub is_graded: bool,
    /// Whether the solve is cancelled at some point, so that only its bounds are judged.
    pub is_cancelled: bool,
}

impl Route {
    pub const fn new(method: Method, products: Products) -> Self {
        Self { method, preconditioner: Preconditioner::Auto, products, is_graded: false, is_cancelled: false }
    }
}

/// Draws a pencil, finds some of its eigenpairs along the `route`, and judges every claim.
pub fn planted(route: Route, random: &mut Random) -> Outcome {
    let kinds = [Mass::Identity, Mass::Identity, Mass::Diagonal, Mass::Coupled, Mass::Massless, Mass::MixedUnits];
    let kind = match random.pick(&kinds[..5 + usize::from(route.is_graded)]) {
        Mass::Massless if route.method == Method::Lanczos => Mass::Coupled,
        kind => kind,
    };
    let has_penalty = route.is_graded && random.whole(0, 1) == 0;
    let pencil = Pencil::new(kind, has_penalty, random);
    let most = random.pick(&[3, 8, 24]);
    let count = random.whole(1, most.min(pencil.values.len() as i32)) as usize;
    let is_largest = !has_penalty && kind != Mass::Massless && random.whole(0, 4) == 0;
    let mut right = pencil.values.clone();
    if is_largest {
        right.reverse();
    }

    let mut settings = Settings::default();
    (settings.method, settings.preconditioner) = (route.method, route.preconditioner);
    (settings.tol, settings.gap) = random.pick(&[(1e-8, 1e-6), (1e-8, 1e-6), (1e-3, 1e-2), (1e-4, 1e-9)]);
    if route.products.is_single() {
        (settings.tol, settings.gap) = (1e-3, 1e-2);
    }
    if route.is_cancelled {
        let (calls, most) = (AtomicU32::new(0), 2f64.powf(4.0 + 4.0 * uniform(random)) as u32);
        let observer = move |_: &_| if calls.fetch_add(1, Relaxed) + 1 < most { Continue(()) } else { Break(()) };
        settings.observer = Some(Observer::new(observer));
    }
    let problem = |count: usize| {
        let mut problem =
            Eigenproblem::new(operator(&pencil.stiffness, route.products)).count(count).largest(is_largest);
        if kind != Mass::Identity {
            problem = problem.mass(operator(&pencil.mass, route.products));
        }
        if route.preconditioner == Preconditioner::Custom {
            let size = |i: usize| pencil.stiffness[i][i].abs() + pencil.size * pencil.mass[i][i];
            let divide = move |x: &[f64], y: &mut [f64]| (0..x.len()).for_each(|i| y[i] = x[i] / size(i));
            problem = problem.preconditioner(ballqp::from_fn(pencil.mass.len(), divide));
        }
        problem
    };
    // The most misleading start is a set of exact eigenvectors that leaves out a wanted one.
    let mut start = Vec::new();
    if count < right.len() && random.whole(0, 3) == 0 {
        start = problem(count + 1).solve(&settings).map_or(Vec::new(), |earlier| earlier.vectors);
        let left_out = random.whole(0, count as i32) as usize;
        start = start.into_iter().enumerate().filter(|(j, _)| *j != left_out).map(|(_, vector)| vector).collect();
    }
    let case = format!("{kind:?}, n = {}, k = {count}, penalty {has_penalty}, start {}", right.len(), start.len());
    let found = match problem(count).start(start).solve(&settings) {
        Ok(found) => found,
        Err(error) => return Outcome::False(format!("{case}: refused: {error}")),
    };
    let rounding = if route.products.is_single() { SINGLE_ROUNDING } else { OWN_ROUNDING };
    match pencil.check(&found, &right[..count], settings.gap, rounding) {
        Err(why) => Outcome::False(format!("{case}, {:?}: {why}", found.methods)),
        Ok(()) if found.status == Status::Optimal || route.is_cancelled => Outcome::Proved,
        Ok(()) => {
            Outcome::Unproved(format!("{case}, gap {}: {:?} after {:?}", settings.gap, found.stop, found.methods))
        }
    }
}
