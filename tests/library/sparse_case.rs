//! Problems with sparse rows, whose optimum is planted, and the checker of their solutions.
//!
//! For H ⪰ 0, a metric B and A = H − σB, a point x on the unit sphere with (A + μB)x + a + Cᵀν = 0, μ ≥ σ and
//! multipliers ν of the right signs minimises a convex Lagrangian. So it is a global minimiser in the unit ball.

use ballqp::{LinearConstraint, Matrix, Problem, Solution, Status};

use crate::checker::*;

/// A sparse matrix, as the (column, value) entries of each row.
#[derive(Clone, Default)]
pub struct Sparse(pub Vec<Vec<(usize, f64)>>);

impl Sparse {
    pub fn diagonal(n: usize, entry: impl Fn(usize) -> f64) -> Self {
        Self((0..n).map(|i| vec![(i, entry(i))]).collect())
    }

    /// The n − 1 rows xᵢ₊₁ − xᵢ.
    pub fn differences(n: usize) -> Self {
        Self((1..n).map(|i| vec![(i - 1, -1.0), (i, 1.0)]).collect())
    }

    /// The n/2 rows x₂ᵢ − x₂ᵢ₊₁.
    pub fn pairs(n: usize) -> Self {
        Self((0..n / 2).map(|i| vec![(2 * i, 1.0), (2 * i + 1, -1.0)]).collect())
    }

    /// Conservation at each node of a square grid, for a flow on its 2·side·(side − 1) edges. The rows add up to zero.
    pub fn flow(side: usize) -> Self {
        let mut rows = vec![Vec::new(); side * side];
        let across = (0..side * side).filter(|node| node % side > 0).map(|node| (node - 1, node));
        for (edge, (from, to)) in across.chain((side..side * side).map(|node| (node - side, node))).enumerate() {
            rows[from].push((edge, -1.0));
            rows[to].push((edge, 1.0));
        }
        Self(rows)
    }

    /// m rows with `per_row` random entries among n columns.
    pub fn scattered(m: usize, n: usize, per_row: usize, random: &mut Random) -> Self {
        let mut entry = |_| (random.between(0.0, n as f64) as usize, random.between(-1.0, 1.0));
        Self((0..m).map(|_| (0..per_row).map(&mut entry).collect()).collect())
    }

    /// The tridiagonal matrix with these entries on and beside its diagonal.
    pub fn tridiagonal(n: usize, on: f64, beside: f64) -> Self {
        let row = |i: usize| (i.max(1) - 1..n.min(i + 2)).map(|j| (j, if i == j { on } else { beside })).collect();
        Self((0..n).map(row).collect())
    }

    /// The same rows as a modeller writes them: in mixed units, with repeats, sums and an empty row.
    pub fn untidy(mut self, random: &mut Random) -> Self {
        for k in (1..self.0.len()).step_by(50) {
            self.0.extend([self.0[k].clone(), [&self.0[k - 1][..], &self.0[k]].concat()]);
        }
        self.0.push(Vec::new());
        for row in &mut self.0 {
            let unit = 2f64.powi(random.between(-20.0, 20.0) as i32);
            row.iter_mut().for_each(|entry| entry.1 *= unit);
        }
        self
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        self.0.iter().enumerate().flat_map(|(i, row)| row.iter().map(move |&(j, value)| (i, j, value)))
    }

    pub fn product(&self, x: &[f64]) -> Vec<f64> {
        self.0.iter().map(|row| row.iter().map(|&(j, value)| value * x[j]).sum()).collect()
    }

    /// x + Mᵀy
    pub fn add_transposed(&self, mut x: Vec<f64>, y: &[f64]) -> Vec<f64> {
        self.entries().for_each(|(i, j, value)| x[j] += value * y[i]);
        x
    }

    pub fn length(&self, row: usize) -> f64 {
        self.0[row].iter().fold(0.0, |length, entry| entry.1.hypot(length))
    }

    pub fn matrix(&self) -> Matrix {
        Matrix::from_triplets(self.0.len(), self.entries()).unwrap()
    }

    /// These rows as constraints on n variables, with no sides yet.
    pub fn table(&self, n: usize) -> LinearConstraint {
        LinearConstraint::from_triplets(self.0.len(), n, self.entries()).unwrap()
    }
}

/// Which rows bind at the planted point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Binding {
    /// All, as equations.
    Equations,
    /// About a third, at either side.
    Some,
    None,
}

/// What a problem is planted from.
#[derive(Clone)]
pub struct Recipe {
    /// The semidefinite matrix H.
    pub convex: Sparse,
    pub metric: Sparse,
    pub rows: Sparse,
    pub binding: Binding,
    /// The shift σ in A = H − σB.
    pub shift: f64,
    /// The ball's multiplier μ.
    pub multiplier: f64,
}

impl Recipe {
    /// A nonconvex problem in n variables on these rows, in which the ball binds.
    pub fn new(n: usize, rows: Sparse, binding: Binding) -> Self {
        let (convex, metric) = (Sparse::tridiagonal(n, 2.0, -1.0), Sparse::diagonal(n, |_| 1.0));
        Self { convex, metric, rows, binding, shift: 2.0, multiplier: 2.05 }
    }

    pub fn plant(self, random: &mut Random) -> SparseCase {
        let Self { convex, metric, rows, binding, shift, multiplier } = self;
        let (n, m) = (convex.0.len(), rows.0.len());
        let point = random.vector(n);
        let point = scaled(dot(&point, &metric.product(&point)).sqrt().recip(), &point);
        let mut hessian = convex;
        metric.entries().for_each(|(i, j, value)| hessian.0[i].push((j, -shift * value)));
        let (mut lower, mut upper, mut pulls) = (rows.product(&point), rows.product(&point), vec![0.0; m]);
        let typical = (n as f64).sqrt().recip();
        for k in (0..m).filter(|&k| rows.length(k) > 0.0) {
            let signs: &[f64] = match binding {
                Binding::Equations => &[-1.0, 1.0],
                Binding::Some => &[0.0, 0.0, 0.0, 0.0, -1.0, 1.0],
                Binding::None => &[0.0],
            };
            pulls[k] = random.pick(signs) * random.between(0.2, 1.0) * typical / rows.length(k);
            let slack = f64::from(binding != Binding::Equations) * random.between(0.2, 2.0) * typical * rows.length(k);
            lower[k] -= if pulls[k] < 0.0 { 0.0 } else { slack };
            upper[k] += if pulls[k] > 0.0 { 0.0 } else { slack };
        }
        let balanced = sum(&hessian.product(&point), multiplier, &metric.product(&point));
        let linear = scaled(-1.0, &rows.add_transposed(balanced, &pulls));
        SparseCase { hessian, metric, linear, rows, lower, upper, point }
    }
}

#[derive(Clone)]
pub struct SparseCase {
    pub hessian: Sparse,
    pub metric: Sparse,
    pub linear: Vec<f64>,
    pub rows: Sparse,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// A global minimiser.
    pub point: Vec<f64>,
}

impl SparseCase {
    pub fn table(&self) -> LinearConstraint {
        self.rows.table(self.point.len()).lower(&self.lower).upper(&self.upper)
    }

    /// The problem with no ball and no metric.
    pub fn unenclosed(&self) -> Problem<'static> {
        Problem::new(self.hessian.matrix(), &self.linear).linear_constraint(self.table())
    }

    /// The problem in the unit ball, with no metric.
    pub fn problem(&self) -> Problem<'static> {
        self.unenclosed().ball([], 1.0)
    }

    pub fn value(&self, x: &[f64]) -> f64 {
        0.5 * dot(x, &self.hessian.product(x)) + dot(x, &self.linear)
    }

    /// Checks that x is feasible, and a KKT point with the ball's `multiplier` and these multipliers of the rows.
    #[track_caller]
    pub fn check_stationary(&self, x: &[f64], multiplier: f64, of_rows: &[f64]) {
        assert_eq!(of_rows.len(), self.rows.0.len());
        for (k, value) in self.rows.product(x).into_iter().enumerate() {
            let tolerance = 1e-9 * self.rows.length(k);
            assert!(self.lower[k] - tolerance <= value && value <= self.upper[k] + tolerance, "row {k}");
            assert!(of_rows[k] <= 0.0 || value >= self.upper[k] - tolerance, "row {k}");
            assert!(of_rows[k] >= 0.0 || value <= self.lower[k] + tolerance, "row {k}");
        }
        let gradient = sum(&sum(&self.hessian.product(x), 1.0, &self.linear), multiplier, &self.metric.product(x));
        assert_near(norm(&self.rows.add_transposed(gradient, of_rows)), 0.0, 1e-7 * norm(&self.linear));
    }

    /// Checks that a solution is proved, has the planted value, and has multipliers that balance its gradient.
    #[track_caller]
    pub fn check(&self, found: &Solution) {
        assert_eq!(found.status, Status::Optimal, "{:?} {:?} {:?}", found.stop, found.gap, found.searches);
        let optimum = self.value(&self.point);
        assert_near(self.value(&found.x), optimum, 1e-6 * optimum.abs());
        assert_near(found.objective, self.value(&found.x), 1e-12 * optimum.abs());
        assert!(found.lower_bound.unwrap() <= optimum + 1e-12 * optimum.abs());
        let multiplier = found.multipliers.first().copied().unwrap_or(0.0);
        self.check_stationary(&found.x, multiplier, &found.row_multipliers);
    }
}
