//! Each family has the property that it is named for.

use ballqp::generate::{Family, Instance, Recipe};
use ballqp::io::read_vector;
use ballqp::{Kind, Matrix, Method, Problem, Search, Settings, Solution, Status, eig};

use crate::checker::*;

struct Opened {
    instance: Instance,
    matrix: Matrix,
    folder: tempfile::TempDir,
    solution: Solution,
}

impl Opened {
    fn new(recipe: &Recipe) -> Self {
        let (instance, folder) = (recipe.build().unwrap(), tempfile::tempdir().unwrap());
        let read = ballqp::io::read_problem(instance.write(folder.path()).unwrap(), Default::default()).unwrap();
        let solution = read.problem.solve(&Settings::default()).unwrap();
        assert_eq!(solution.status, Status::Optimal, "{recipe:?}");
        assert_eq!(solution.x, instance.problem.solve(&Settings::default()).unwrap().x);
        instance.optimum.inspect(|&optimum| assert_near(solution.objective, optimum, 1e-8 * optimum.abs()));
        Self { matrix: instance.problem.with_matrix(Matrix::clone).unwrap(), instance, folder, solution }
    }

    fn vector(&self, name: &str) -> Vec<f64> {
        read_vector(self.folder.path().join(name), self.matrix.dim()).unwrap()
    }

    /// The optimum over the unit ball, with the hole filled.
    fn unholed(&self) -> Solution {
        Problem::new(&self.matrix, self.vector("linear.mtx"))
            .ball(self.vector("ball1.mtx"), 1.0)
            .solve(&Settings::default())
            .unwrap()
    }

    /// μ + λ₁ for the first constraint.
    fn shift(&self) -> f64 {
        self.solution.multipliers[0] + eig(&self.matrix, &Settings::default()).unwrap().eigenvalue
    }

    fn active(&self) -> Vec<Kind> {
        self.solution.active.iter().map(|(id, _)| id.kind).collect()
    }
}

fn instances(family: Family) -> impl Iterator<Item = Opened> {
    [(21, 0.5), (30, 1.0), (400, 1e-6), (400, 0.05)].into_iter().zip(0..).map(move |((n, density), seed)| {
        let mut recipe = Recipe::new(family, n, density);
        recipe.seed = seed;
        let opened = Opened::new(&recipe);
        assert!(opened.matrix.nonzeros() >= n + n / 2, "{recipe:?} is nearly diagonal");
        opened
    })
}

#[test]
fn lngm_is_solved_by_the_local_nonglobal_minimiser() {
    for it in instances(Family::Lngm) {
        assert!(it.active() == [Kind::Ball] && it.shift() < -1e-6 && it.unholed().objective < it.solution.objective);
    }
}

#[test]
fn twin_is_hard_and_the_hole_costs_nothing() {
    for it in instances(Family::Twin) {
        assert_near(it.shift(), 0.0, 1e-7);
        assert_near(it.unholed().objective, it.solution.objective, 1e-7);
    }
}

#[test]
fn shell_is_convex_and_ends_on_the_inner_sphere() {
    for it in instances(Family::Shell) {
        assert!(it.active() == [Kind::Outside] && it.shift() > 0.0);
    }
}

#[test]
fn trs_is_easy_and_trs_hard_is_hard() {
    instances(Family::Trs).for_each(|it| assert!(it.shift() > 1e-6));
    instances(Family::TrsHard).for_each(|it| assert_near(it.shift(), 0.0, 1e-7 * it.solution.multipliers[0]));
}

#[test]
fn the_dual_method_removes_its_perturbation() {
    for (it, alpha) in instances(Family::TrsHard).flat_map(|it| {
        [1e-3, 1e-4].map(|alpha| {
            let mut settings = settings(Method::Dual, Search::Auto);
            settings.alpha = Some(alpha);
            ((it.instance.problem.solve(&settings).unwrap(), it.instance.optimum.unwrap()), alpha)
        })
    }) {
        assert!(it.0.status == Status::Optimal && it.0.dual.unwrap().alpha == alpha);
        assert_near(it.0.objective, it.1, 1e-9 * it.1.abs());
    }
}

#[test]
fn balls_and_boxes_have_active_constraints() {
    for class in 1..=4 {
        let mut recipe = Recipe::new(Family::Balls, 20, 1.0);
        recipe.class = class;
        assert!(Opened::new(&recipe).active().len() > 1);
    }
    assert!(Opened::new(&Recipe::new(Family::Box, 100, 0.1)).active().iter().any(|kind| *kind != Kind::Ball));
}

#[cfg(target_os = "linux")]
#[test]
fn a_size_beyond_memory_is_refused() {
    assert!(Recipe::new(Family::Shell, 10_000_000, 0.5).build().unwrap_err().to_string().contains("memory"));
}
