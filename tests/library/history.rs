//! What a result tells of the work behind it: the methods with their products, and the searches.

use std::cell::Cell;

use ballqp::{Failure, Matrix, Method, Operator, Problem, Search, Settings, Status, TrustRegion};

use crate::checker::assert_near;

fn diagonal(n: usize, entry: impl Fn(usize) -> f64) -> Matrix {
    Matrix::from_triplets(n, (0..n).map(|i| (i, i, entry(i)))).unwrap()
}

/// The square of the second difference, whose condition number grows as n⁴.
fn beam(n: usize) -> Matrix {
    let band = |i: usize| (i.saturating_sub(2)..n.min(i + 3)).map(move |j| (i, j, [6.0, -4.0, 1.0][i.abs_diff(j)]));
    Matrix::from_triplets(n, (0..n).flat_map(band)).unwrap()
}

#[test]
fn a_named_method_is_the_only_one_listed() {
    let problem = Problem::new(diagonal(300, |i| i as f64 - 10.0), vec![1.0; 300]).ball([], 1.0);
    for &method in Method::ALL.iter().filter(|&&method| method != Method::Auto) {
        let mut settings = Settings::default();
        settings.method = method;
        let found = problem.solve(&settings).unwrap();
        let [run] = found.methods[..] else { panic!("{method}: {:?}", found.methods) };
        assert_eq!((run.method, run.preconditioner), (method, found.preconditioner));
        assert!((1..found.products).contains(&run.products), "{method}: {run:?} of {}", found.products);
        assert_eq!((found.searches, found.retried), (vec![Search::Faces], false));
    }
}

#[test]
fn a_change_of_method_is_listed_in_order() {
    let matrix = beam(3000);
    let found = Problem::new(&matrix, vec![1.0; 3000]).ball([], 1e12).solve(&Settings::default()).unwrap();
    let lowest = ballqp::eig(&matrix, &Settings::default()).unwrap();
    let step = TrustRegion::new(&matrix, vec![1.0; 3000]).unwrap().step(1e12).unwrap();
    for (runs, products) in
        [(found.methods, found.products), (lowest.methods, lowest.products), (step.methods, step.products)]
    {
        assert!(runs.len() >= 2 && runs[0].method == Method::Lanczos, "{runs:?}");
        assert!(runs.iter().map(|run| run.products).sum::<u64>() <= products, "{runs:?} of {products}");
    }
}

/// Σ ½κxᵢ² − (3 + κ)xᵢ/2 on [0, 1] is least at 1 for the curvatures κ = ±1, where it is −3/2 in each variable.
#[test]
fn the_search_that_ran_is_named() {
    let boxed = |n: usize, curvature: f64| {
        let linear = vec![-0.5 * (3.0 + curvature); n];
        Problem::new(diagonal(n, |_| curvature), linear).lower(vec![0.0; n]).upper(vec![1.0; n])
    };
    for (n, curvature, named, ran) in [
        (2000, 1.0, Search::Auto, Search::Convex),
        (2000, -1.0, Search::Auto, Search::Boxed),
        (2000, 1.0, Search::Boxed, Search::Boxed),
        (3, 1.0, Search::Boxed, Search::Faces),
        (3, 1.0, Search::Spatial, Search::Spatial),
        (20, 1.0, Search::Auto, Search::Convex),
        (20, -1.0, Search::Auto, Search::Spatial),
    ] {
        let mut settings = Settings::default();
        settings.search = named;
        let found = boxed(n, curvature).solve(&settings).unwrap();
        assert_eq!((found.status, found.search, found.searches), (Status::Optimal, ran, vec![ran]), "{n} {named}");
        assert_near(found.objective, -1.5 * n as f64, 1e-6 * n as f64);
    }
}

#[test]
fn a_conflict_that_presolve_finds_lists_no_work() {
    let problem = Problem::new(diagonal(1, |_| 1.0), []).ball([], 1.0).ball([3.0], 1.0);
    let found = problem.solve(&Settings::default()).unwrap();
    assert_eq!((found.status, found.methods, found.searches), (Status::Infeasible, vec![], vec![]));
}

/// diag(−1, 0, 1, …), which counts the vectors that it gets alone and in blocks.
struct Counting<'c>(&'c [Cell<u64>; 2]);

impl Counting<'_> {
    const DIM: usize = 500;

    fn multiply(&self, count: usize, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        let counter = &self.0[usize::from(count > 1)];
        counter.set(counter.get() + count as u64);
        y.iter_mut().zip(x).enumerate().for_each(|(at, (y, x))| *y = ((at % Self::DIM) as f64 - 1.0) * x);
        Ok(())
    }
}

impl Operator for Counting<'_> {
    fn dim(&self) -> usize {
        Self::DIM
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        self.multiply(1, x, y)
    }

    fn apply_block(&mut self, count: usize, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        self.multiply(count, x, y)
    }
}

#[test]
fn an_operator_that_takes_blocks_gets_them_and_gives_the_same_bits() {
    let counts = Default::default();
    let one_by_one = ballqp::from_fn(Counting::DIM, |x, y| (0..x.len()).for_each(|i| y[i] = (i as f64 - 1.0) * x[i]));
    let linear = vec![1.0; Counting::DIM];
    let in_blocks = Problem::new(Counting(&counts), &linear).ball([], 1.0).solve(&Settings::default()).unwrap();
    let plain = Problem::new(one_by_one, &linear).ball([], 1.0).solve(&Settings::default()).unwrap();
    assert_eq!((in_blocks.status, &in_blocks.x), (Status::Optimal, &plain.x));
    let [alone, together] = counts.map(Cell::into_inner);
    assert!(together > 0 && alone + together == in_blocks.products, "{alone} + {together}");
}
