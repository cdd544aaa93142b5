//! Brute force in double-double arithmetic: every face, Jacobi's eigenvalue method, and bisection.

use ballqp::Kind::{Ball, Halfspace, Hyperplane, Outside, Sphere};
use qd::Quad;

use crate::statement::{Constraint, Statement, is_round};

pub type Vector = Vec<Quad>;

/// What is zero in 32 digits, for data that are small whole numbers.
const TINY: f64 = 1e-24;
/// A point may miss a constraint that it was not put on by this share of that constraint's terms.
const ROUNDING: f64 = 1e-28;
/// A point this near a tangency misses its constraints by the square, which 32 digits cannot tell from zero.
const UNRESOLVED: f64 = 1e-12;
const BISECTIONS: usize = 110;

pub fn wide(x: &[f64]) -> Vector {
    x.iter().map(|&entry| Quad::from(entry)).collect()
}

pub fn dot(x: &[Quad], y: &[Quad]) -> Quad {
    x.iter().zip(y).fold(Quad::ZERO, |sum, (x, y)| sum.add_accurate(*x * *y))
}

/// x + a·y
fn sum(x: &[Quad], a: Quad, y: &[Quad]) -> Vector {
    x.iter().zip(y).map(|(x, y)| x.add_accurate(a * *y)).collect()
}

fn root(square: Quad) -> Quad {
    if square.0 > 0.0 { square.sqrt() } else { Quad::ZERO }
}

pub fn norm(x: &[Quad]) -> Quad {
    root(dot(x, x))
}

/// The residuals Bx − d.
pub fn residuals(problem: &Statement, x: &[Quad]) -> Vector {
    problem.squares.iter().map(|square| dot(&wide(&square.row), x).sub_accurate(square.target.into())).collect()
}

/// Ax
fn quadratic_product(problem: &Statement, x: &[Quad]) -> Vector {
    problem.matrix.iter().map(|row| dot(&wide(row), x)).collect()
}

/// xᵀAy + (Bx)ᵀ(By)
fn hessian_form(problem: &Statement, x: &[Quad], y: &[Quad]) -> Quad {
    let image = |x: &[Quad]| problem.squares.iter().map(|square| dot(&wide(&square.row), x)).collect::<Vector>();
    dot(x, &quadratic_product(problem, y)).add_accurate(dot(&image(x), &image(y)))
}

/// Ax + a + Bᵀ(Bx − d)
pub fn gradient(problem: &Statement, x: &[Quad]) -> Vector {
    let of_quadratic = sum(&quadratic_product(problem, x), Quad::ONE, &wide(&problem.linear));
    let parts = problem.squares.iter().zip(residuals(problem, x));
    parts.fold(of_quadratic, |total, (square, residual)| sum(&total, residual, &wide(&square.row)))
}

/// ½xᵀAx + aᵀx + ½‖Bx − d‖² + constant
pub fn value(problem: &Statement, x: &[Quad]) -> Quad {
    let (half, residuals) = (Quad::from(0.5), residuals(problem, x));
    dot(x, &sum(&wide(&problem.linear), half, &quadratic_product(problem, x)))
        .add_accurate(half * dot(&residuals, &residuals))
        .add_accurate(problem.constant.into())
}

/// The constraints, with each finite bound as a half-space.
fn all_constraints(problem: &Statement) -> Vec<Constraint> {
    let side = |i: usize, sign: f64, bound: f64| Constraint {
        kind: Halfspace,
        vector: (0..problem.dim()).map(|j| sign * f64::from(i == j)).collect(),
        level: sign * bound,
    };
    let sides =
        problem.bounds.iter().enumerate().flat_map(|(i, [lower, upper])| [side(i, -1.0, *lower), side(i, 1.0, *upper)]);
    problem.constraints.iter().cloned().chain(sides.filter(|side| side.level.is_finite())).collect()
}

pub fn violation(problem: &Statement, x: &[Quad]) -> f64 {
    let excess = |Constraint { kind, vector, level }: &Constraint| {
        let measure = if is_round(*kind) { norm(&sum(x, -Quad::ONE, &wide(vector))) } else { dot(x, &wide(vector)) };
        let beyond = measure.sub_accurate((*level).into()).0;
        match kind {
            Ball | Halfspace => beyond,
            Outside => -beyond,
            _ => beyond.abs(),
        }
    };
    all_constraints(problem).iter().map(excess).fold(0.0, f64::max)
}

/// The eigenvalues of A + BᵀB on the span of the orthonormal `basis`, in rising order, each with its vector.
pub fn eigenpairs(problem: &Statement, mut basis: Vec<Vector>) -> Vec<(Quad, Vector)> {
    let form = |x: &Vector, y: &Vector| hessian_form(problem, x, y);
    for _ in 0..8 {
        for (p, q) in (0..basis.len()).flat_map(|q| (0..q).map(move |p| (p, q))) {
            let coupling = form(&basis[p], &basis[q]);
            let half = (form(&basis[q], &basis[q]) - form(&basis[p], &basis[p])) * Quad::from(0.5);
            if coupling.0.abs() > 1e-100 {
                let hypotenuse = root(half * half + coupling * coupling);
                let tangent = coupling / if half.0 < 0.0 { half - hypotenuse } else { half + hypotenuse };
                let cosine = Quad::ONE / root(Quad::ONE + tangent * tangent);
                let turned = [sum(&basis[p], -tangent, &basis[q]), sum(&basis[q], tangent, &basis[p])];
                [basis[p], basis[q]] = turned.map(|vector| vector.iter().map(|entry| *entry * cosine).collect());
            }
        }
    }
    let mut pairs: Vec<_> = basis.into_iter().map(|vector| (form(&vector, &vector), vector)).collect();
    pairs.sort_by(|a, b| a.0.partial_cmp(b.0).unwrap());
    pairs
}

pub fn axes(n: usize) -> Vec<Vector> {
    (0..n).map(|i| (0..n).map(|j| f64::from(i == j).into()).collect()).collect()
}

/// The least s in `low..high` that is not `too_small`, by its logarithm.
pub fn bisect(mut low: Quad, mut high: Quad, too_small: impl Fn(Quad) -> bool) -> Quad {
    for _ in 0..BISECTIONS {
        let middle = root(low) * root(high);
        if too_small(middle) { low = middle } else { high = middle }
    }
    high
}

/// The coordinates of the stationary point at which μ + λ₁ is `shift`. A slope of zero along v₁ is made tiny.
pub fn stationary(values: &[Quad], slopes: &[Quad], shift: Quad) -> Vector {
    let slope = |j: usize| if j == 0 && slopes[0].0.abs() < 1e-60 { 1e-60.into() } else { slopes[j] };
    (0..values.len()).map(|j| -slope(j) / (values[j].sub_accurate(values[0]) + shift)).collect()
}

/// The global and the local minimiser of a diagonal quadratic on a sphere.
fn on_sphere(values: &[Quad], slopes: &[Quad], radius: Quad) -> Vec<Vector> {
    if values.len() == 1 {
        return vec![vec![radius], vec![-radius]];
    }
    let at = |shift: Quad| stationary(values, slopes, shift);
    let least = Quad::from(1e-80);
    let mut shifts = vec![bisect(least, 1e60.into(), |shift| norm(&at(shift)) > radius)];
    let spacing = values[1].sub_accurate(values[0]);
    if spacing > least {
        let is_falling = |depth: Quad| {
            let weighted =
                at(-depth).into_iter().zip(values).map(|(y, value)| y * y / (value.sub_accurate(values[0]) - depth));
            weighted.fold(Quad::ZERO, |sum, term| sum + term).0 < 0.0
        };
        let shortest = bisect(least, spacing * Quad::from(1.0 - 1e-15), is_falling);
        if norm(&at(-shortest)) < radius {
            shifts.push(-bisect(least, shortest, |depth| norm(&at(-depth)) > radius));
        }
    }
    shifts.into_iter().map(at).map(|y| y.iter().map(|entry| *entry * radius / norm(&y)).collect()).collect()
}

/// The isolated local minimisers of one face, and whether the face is a point of tangency.
fn on_face(problem: &Statement, active: &[&Constraint]) -> (Vec<Vector>, bool) {
    let n = problem.dim();
    let sphere = active.iter().find(|constraint| is_round(constraint.kind));
    let center = sphere.map_or(vec![Quad::ZERO; n], |sphere| wide(&sphere.vector));
    let square = |level: f64| Quad::from(level) * Quad::from(level);
    let mut foot = center.clone();
    let mut basis: Vec<Vector> = Vec::new();
    let mut extend = |basis: &mut Vec<Vector>, vector: &Vector, level: Option<Quad>| {
        let rest =
            basis.iter().chain(basis.iter()).fold(vector.clone(), |rest, unit| sum(&rest, -dot(&rest, unit), unit));
        if norm(&rest).0 > 1e-12 {
            let unit: Vector = rest.iter().map(|entry| *entry / norm(&rest)).collect();
            if let Some(level) = level {
                foot = sum(&foot, (level - dot(vector, &foot)) / dot(vector, &unit), &unit);
            }
            basis.push(unit);
        }
    };
    for Constraint { kind, vector, level } in active {
        let vector = wide(vector);
        match sphere.filter(|_| is_round(*kind)) {
            Some(sphere) => {
                let offset = dot(&vector, &vector) - dot(&center, &center) + square(sphere.level) - square(*level);
                extend(&mut basis, &sum(&vector, -Quad::ONE, &center), Some(offset * Quad::from(0.5)));
            }
            None => extend(&mut basis, &vector, Some((*level).into())),
        }
    }
    let normals = basis.len();
    axes(n).iter().for_each(|axis| extend(&mut basis, axis, None));
    let (values, vectors): (Vector, Vec<Vector>) = eigenpairs(problem, basis.split_off(normals)).into_iter().unzip();
    let gradient = gradient(problem, &foot);
    let slopes: Vector = vectors.iter().map(|vector| dot(vector, &gradient)).collect();
    let depth = sum(&foot, -Quad::ONE, &center);
    let room = sphere.map(|sphere| square(sphere.level) - dot(&depth, &depth));
    let is_tangency = !values.is_empty() && room.is_some_and(|room| room.0.abs() <= TINY);
    let steps = match room {
        Some(room) if room.0 > TINY && !values.is_empty() => on_sphere(&values, &slopes, root(room)),
        None if values.first().is_some_and(|lowest| lowest.0 > 0.0) => {
            vec![slopes.iter().zip(&values).map(|(g, value)| -*g / *value).collect()]
        }
        _ => vec![Vec::new()],
    };
    let point =
        |step: &Vector| step.iter().zip(&vectors).fold(foot.clone(), |x, (along, vector)| sum(&x, *along, vector));
    (steps.iter().map(point).collect(), is_tangency)
}

/// Whether x violates an inequality by more than the rounding in its terms. Beside a tangency, a violation as small as
/// [`TINY`] would let a point stray by its square root.
fn strays(Constraint { kind, vector, level }: &Constraint, x: &[Quad]) -> bool {
    let vector = wide(vector);
    let level = Quad::from(*level);
    let length = norm(x).0;
    // ‖x − c‖² − r² = xᵀ(x − 2c) + (‖c‖² − r²), and the last term is exact.
    let (varying, constant) = match is_round(*kind) {
        true => (dot(x, &sum(x, Quad::from(-2.0), &vector)), dot(&vector, &vector).sub_accurate(level * level)),
        false => (dot(x, &vector), -level),
    };
    let excess = varying.add_accurate(constant).0 * if *kind == Outside { -1.0 } else { 1.0 };
    // A shorter x is the origin, blurred by rounding.
    length > ROUNDING && excess > ROUNDING * (length * (length + norm(&vector).0) + constant.0.abs())
}

/// A feasible minimiser of one face.
struct Candidate {
    x: Vector,
    is_tangency: bool,
    /// Whether it strays from an inequality that is not active on its face.
    is_stray: bool,
}

/// A global minimiser, or `None` if there is no feasible point.
pub fn solve(problem: &Statement) -> Option<Vector> {
    let constraints = all_constraints(problem);
    let is_equality = |constraint: &Constraint| matches!(constraint.kind, Sphere | Hyperplane);
    let (equalities, others): (Vec<_>, Vec<_>) = constraints.iter().partition(|constraint| is_equality(constraint));
    let is_feasible = |x: &Vector| x.iter().all(|entry| entry.0.abs() < 1e30) && violation(problem, x) <= TINY;
    let mut candidates = Vec::new();
    for set in (0..1u32 << others.len()).filter(|set| set.count_ones() as usize <= problem.dim()) {
        let (active, idle): (Vec<_>, Vec<_>) = (0..others.len()).partition(|k| set >> k & 1 == 1);
        let active: Vec<_> = equalities.iter().copied().chain(active.into_iter().map(|k| others[k])).collect();
        let (points, is_tangency) = on_face(problem, &active);
        for x in points.into_iter().filter(is_feasible) {
            let is_stray = idle.iter().any(|&k| strays(others[k], &x));
            candidates.push(Candidate { x, is_tangency, is_stray });
        }
    }
    let rank = |candidate: &Candidate| (candidate.is_stray, value(problem, &candidate.x));
    let best = candidates.iter().min_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap())?;
    let is_beside = |other: &&Candidate| other.is_tangency && norm(&sum(&other.x, -Quad::ONE, &best.x)).0 <= UNRESOLVED;
    Some(candidates.iter().find(is_beside).unwrap_or(best).x.clone())
}
