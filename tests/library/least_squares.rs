//! Objectives ½‖Bx − d‖², against planted minimisers and against the same problem stated as a quadratic.

use std::cell::Cell;

use ballqp::{
    Kind, LinearConstraint, Matrix, Method, Metric, Problem, Proof, RectangularMatrix, RectangularOperator, Search,
    Settings, Status, TrustRegion, from_fn_pair,
};

use crate::checker::{Case, Random, assert_near, dot, norm, scaled, settings, sum};

/// A matrix B by its entries, and a target d.
pub struct Data {
    pub shape: [usize; 2],
    entries: Vec<(usize, usize, f64)>,
    pub target: Vec<f64>,
}

impl Data {
    /// A matrix with five entries in each row, at random places, and a random target.
    pub fn scattered([m, n]: [usize; 2], random: &mut Random) -> Self {
        let mut entry = |k: usize| (k / 5, random.between(0.0, n as f64) as usize, random.between(-1.0, 1.0));
        Self { shape: [m, n], entries: (0..5 * m).map(&mut entry).collect(), target: random.vector(m) }
    }

    /// Changes the target, so that the returned x minimises the objective in the ball through x, with this `multiplier`
    /// μ. The old target r becomes the residual: x = Bᵀr/μ, and d = Bx + r. Also returns the optimum.
    pub fn plant(&mut self, multiplier: f64) -> (Vec<f64>, f64) {
        let x = scaled(multiplier.recip(), &self.transposed_product(&self.target));
        let optimum = 0.5 * dot(&self.target, &self.target);
        self.target = sum(&self.target, 1.0, &self.product(&x));
        (x, optimum)
    }

    pub fn product(&self, x: &[f64]) -> Vec<f64> {
        let mut y = vec![0.0; self.shape[0]];
        self.entries.iter().for_each(|&(i, j, value)| y[i] += value * x[j]);
        y
    }

    pub fn transposed_product(&self, u: &[f64]) -> Vec<f64> {
        let mut v = vec![0.0; self.shape[1]];
        self.entries.iter().for_each(|&(i, j, value)| v[j] += value * u[i]);
        v
    }

    fn value(&self, x: &[f64]) -> f64 {
        0.5 * norm(&sum(&self.product(x), -1.0, &self.target)).powi(2)
    }

    fn stored(&self) -> RectangularMatrix {
        RectangularMatrix::from_triplets(self.shape[0], self.shape[1], self.entries.iter().copied()).unwrap()
    }

    /// B as a sparse matrix, as a dense one, and as two closures.
    fn forms(&self) -> [Box<dyn RectangularOperator + Send + '_>; 3] {
        let [m, n] = self.shape;
        let mut dense = vec![0.0; m * n];
        self.entries.iter().for_each(|&(i, j, value)| dense[i * n + j] += value);
        let closures = from_fn_pair(
            self.shape,
            |x, y| y.copy_from_slice(&self.product(x)),
            |u, v| v.copy_from_slice(&self.transposed_product(u)),
        );
        [Box::new(self.stored()), Box::new(RectangularMatrix::from_dense(m, n, dense).unwrap()), Box::new(closures)]
    }

    /// The objective of `case` with this term added, but for the constant ½‖d‖².
    fn added_to(&self, case: &Case) -> Case {
        let axis = |j: usize| (0..self.shape[1]).map(|i| f64::from(i == j)).collect::<Vec<_>>();
        let row = |(j, row): (usize, &Vec<f64>)| sum(row, 1.0, &self.transposed_product(&self.product(&axis(j))));
        let linear = sum(&case.linear, -1.0, &self.transposed_product(&self.target));
        Case { rows: case.rows.iter().enumerate().map(row).collect(), linear, ..case.clone() }
    }
}

#[test]
fn a_planted_minimiser_is_proved_exactly_in_every_form() {
    for shape in [[900, 300], [150, 400], [300, 300]] {
        let mut data = Data::scattered(shape, &mut Random::new(0));
        let (x, optimum) = data.plant(0.05);
        for (method, memory_mib) in
            [(Method::Auto, 1024), (Method::Lanczos, 1024), (Method::Lanczos, 0), (Method::Dense, 1024)]
        {
            for matrix in data.forms() {
                let mut settings = settings(method, Search::Auto);
                settings.memory_mib = memory_mib;
                let found = Problem::least_squares(matrix, &data.target).ball([], norm(&x)).solve(&settings).unwrap();
                assert_eq!((found.status, found.proof), (Status::Optimal, Some(Proof::Exact)), "{shape:?} {method}");
                assert_near(found.objective, optimum, 1e-6 * optimum);
                assert_near(found.objective, data.value(&found.x), 1e-11 * optimum);
                assert_near(found.multipliers[0], 0.05, 1e-5);
                assert!(found.lower_bound.unwrap() <= optimum * (1.0 + 1e-11));
            }
        }
    }
}

/// One mebibyte holds 32 of these vectors. The others are made again, and not the whole recurrence.
#[test]
fn a_second_pass_repeats_only_what_was_not_stored() {
    let mut data = Data::scattered([6000, 4096], &mut Random::new(5));
    let (x, optimum) = data.plant(0.2);
    let [whole, short] = [1024, 1].map(|memory_mib| {
        let mut settings = settings(Method::Lanczos, Search::Auto);
        settings.memory_mib = memory_mib;
        Problem::least_squares(data.stored(), &data.target).ball([], norm(&x)).solve(&settings).unwrap()
    });
    assert!(short.status == Status::Optimal && (whole.products + 1..2 * whole.products - 30).contains(&short.products));
    assert_near(short.objective, optimum, 1e-6 * optimum);
}

#[test]
fn constraints_of_every_kind_give_the_optimum_of_the_expanded_quadratic() {
    for seed in 0..60 {
        let random = &mut Random::new(seed);
        let n = random.pick(&[3, 8, 70]);
        let data = Data::scattered([random.pick(&[2, n, 3 * n]), n], random);
        let has_quadratic = seed % 2 == 1;
        let zero = Case::diagonal(&vec![0.0; n], &vec![0.0; n]);
        let mut case = if has_quadratic { Case::awkward(n, random).reflected(random) } else { zero };
        case = case.with(random.pick(&[Kind::Ball, Kind::Ball, Kind::Sphere]), &[], 1.0);
        for _ in 0..seed % 3 {
            let kind = random.pick(&[Kind::Ball, Kind::Outside, Kind::Halfspace, Kind::Hyperplane]);
            let direction = random.vector(n);
            let level = if matches!(kind, Kind::Ball | Kind::Outside) { 1.1 } else { random.between(-0.3, 0.3) };
            case = case.with(kind, &scaled(0.7 / norm(&direction), &direction), level);
        }
        let expanded = data.added_to(&case);
        let dense = expanded.solve(Method::Dense, Search::Faces);
        for matrix in data.forms() {
            let problem = match has_quadratic {
                true => Problem::new(case.matrix(), &case.linear).with_least_squares(matrix, &data.target),
                false => Problem::least_squares(matrix, &data.target),
            };
            let found = case.constrain(problem).solve(&Settings::default()).unwrap();
            assert_eq!(found.status, dense.status, "{seed} {found:?}");
            if found.status == Status::Optimal {
                assert!(case.violation(&found.x) < 1e-8);
                assert_near(found.objective, case.value(&found.x) + data.value(&found.x), 1e-13 * expanded.scale());
                assert_near(expanded.value(&found.x), dense.objective, 2e-6 * expanded.scale());
            }
        }
    }
}

/// The columns are the powers t⁰, …, t⁹ at t = 0, 1/16, …, 15/16, all exact. The tenth difference r of eleven points is
/// orthogonal to them. So with d = B·1 + r the least value is ½‖r‖², some 1e-17 of ½‖d‖².
#[test]
fn a_polynomial_fit_keeps_what_the_normal_equations_lose() {
    let binomial = |i: i32| (0..i).fold(1.0, |product, k| product * f64::from(10 - k) / f64::from(k + 1));
    let residual: Vec<f64> = (0..16).map(|i| (-1f64).powi(i) * binomial(i) * 2f64.powi(-34)).collect();
    let entries = (0..160).map(|k| (k / 10, k % 10, ((k / 10) as f64 / 16.0).powi(k as i32 % 10))).collect();
    let mut data = Data { shape: [16, 10], entries, target: Vec::new() };
    data.target = sum(&data.product(&[1.0; 10]), 1.0, &residual);
    let optimum = 0.5 * dot(&residual, &residual);
    for (method, forms) in [(Method::Auto, 3), (Method::Factor, 2)] {
        for (matrix, radius) in data.forms().into_iter().take(forms).zip([10.0, 1e3, 10.0]) {
            let problem = Problem::least_squares(matrix, &data.target).ball([], radius);
            let found = problem.solve(&settings(method, Search::Auto)).unwrap();
            assert_eq!(found.status, Status::Optimal, "{found:?}");
            // Rounding d by ε would move the value by ‖r‖·ε‖d‖, which is 1e-7 of it.
            assert_near(found.objective, optimum, 2e-6 * optimum);
        }
    }
}

/// B = H·diag(σ)·H/n for Hadamard's matrix H, with σ from 1 to 2⁻⁴⁶, has exact entries and a closed form. The ball binds
/// at √μ = 2⁻⁴⁵‖B‖, where a factor must keep every column and its solves magnify rounding errors most.
#[test]
fn a_multiplier_next_to_rounding_is_proved() {
    let n = 64;
    let sign = |i: usize, j: usize| if (i & j).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 };
    let singular = |k: usize| 0.5f64.powi([0, 1, 2, 3, 20, 43, 45, 46][k % 8]);
    let entry = |i: usize, j: usize| (0..n).map(|k| sign(i, k) * singular(k) * sign(k, j)).sum::<f64>() / n as f64;
    let entries = (0..n * n).map(|at| (at / n, at % n, entry(at / n, at % n))).collect();
    let parts = Random::new(3).vector(n);
    let target = (0..n).map(|i| (0..n).map(|k| sign(i, k) * parts[k]).sum::<f64>() / 8.0).collect();
    let data = Data { shape: [n, n], entries, target };
    let multiplier = 0.5f64.powi(90);
    let divided = |top: &dyn Fn(usize) -> f64| -> Vec<f64> {
        (0..n).map(|k| top(k) * parts[k] / (singular(k).powi(2) + multiplier)).collect()
    };
    let (radius, optimum) = (norm(&divided(&singular)), 0.5 * norm(&divided(&|_| multiplier)).powi(2));
    let found = Problem::least_squares(data.stored(), &data.target).ball([], radius);
    let found = found.solve(&settings(Method::Factor, Search::Auto)).unwrap();
    assert_eq!(found.status, Status::Optimal, "{found:?}");
    // Rounding x alone moves the residual by ε‖B‖‖x‖.
    assert_near(found.objective, optimum, (2.0 * optimum).sqrt() * f64::EPSILON * radius);
}

/// B = diag(σ)·(a sum of neighbours), with σ from 1 to 1e-9, has a banded factor. Golub-Kahan alone would not finish.
#[test]
fn auto_takes_an_ill_conditioned_matrix_to_its_factor() {
    let n = 2000;
    let size = |i: usize| 1e-9f64.powf(i as f64 / n as f64);
    let entries = (0..n).flat_map(|i| [(i, i, size(i)), (i, (i + 1) % n, 0.5 * size(i))]).collect();
    let mut data = Data { shape: [n, n], entries, target: (0..n).map(|i| 1e-9 * (i as f64).sin()).collect() };
    data.target.iter_mut().enumerate().for_each(|(i, residual)| *residual *= (1e-7 / size(i)).min(1.0));
    let (x, optimum) = data.plant(1e-14);
    let found = Problem::least_squares(data.stored(), &data.target).ball([], norm(&x));
    let found = found.solve(&Settings::default()).unwrap();
    assert!(found.status == Status::Optimal && found.method == Method::Factor && found.products < 1000, "{found:?}");
    assert_near(found.objective, optimum, 1e-6 * optimum);
}

#[test]
fn a_metric_is_a_change_of_variables() {
    let mut data = Data::scattered([300, 100], &mut Random::new(1));
    let (y, optimum) = data.plant(0.1);
    // With y = Rx for a bidiagonal R, the matrix becomes BR, and the metric RᵀR.
    for coupling in [0.0, 0.5] {
        let diagonal = |j: usize| 1.0 + j as f64;
        let of_entry = |&(i, j, value): &(usize, usize, f64)| {
            [(i, j, value * diagonal(j)), (i, (j + 1) % 100, if j < 99 { value * coupling } else { 0.0 })]
        };
        let entries = data.entries.iter().flat_map(of_entry).collect();
        let mapped = Data { entries, target: data.target.clone(), ..data };
        let beside = (0..99).flat_map(|j| {
            let entry = diagonal(j) * coupling;
            [(j, j + 1, entry), (j + 1, j, entry), (j + 1, j + 1, coupling * coupling)]
        });
        let metric = Matrix::from_triplets(100, beside.chain((0..100).map(|j| (j, j, diagonal(j).powi(2))))).unwrap();
        for matrix in mapped.forms() {
            let problem = Problem::least_squares(matrix, &data.target).metric(Metric::matrix(&metric).unwrap());
            let found = problem.ball([], norm(&y)).solve(&Settings::default()).unwrap();
            assert_eq!(found.status, Status::Optimal);
            assert_near(found.objective, optimum, 1e-6 * optimum);
        }
    }
}

/// With d = Bx + r, the gradient at x is −Bᵀr. Bounds that hold each variable against it make x the minimiser.
#[test]
fn bounds_and_rows_need_no_ball() {
    let (random, n) = (&mut Random::new(2), 150);
    let mut data = Data::scattered([600, n], random);
    let (x, optimum) = data.plant(1.0);
    let side = |sign: f64| x.iter().map(|&x| if sign * x > 0.0 { x } else { sign * f64::INFINITY }).collect::<Vec<_>>();
    let rows = LinearConstraint::from_triplets(n, n, (0..n).map(|j| (j, j, 1.0))).unwrap();
    let plane = LinearConstraint::from_dense(n, x.clone()).unwrap().equals([dot(&x, &x)]);
    for constraint in [None, Some(rows.lower(side(-1.0)).upper(side(1.0))), Some(plane)] {
        for matrix in data.forms() {
            let problem = Problem::least_squares(matrix, &data.target);
            let problem = match constraint.clone() {
                Some(constraint) => problem.linear_constraint(constraint),
                None => problem.lower(side(-1.0)).upper(side(1.0)),
            };
            let found = problem.solve(&Settings::default()).unwrap();
            assert_eq!(found.status, Status::Optimal);
            assert_near(found.objective, optimum, 1e-6 * optimum);
        }
    }
}

/// A point misses the plane by its rounding error, which the stiff first column turns into a large part of the
/// residual. The first optimum was found in exact fractions. The others are those of square systems.
#[test]
fn a_plane_across_stiff_columns_gives_no_false_bound() {
    for (entries, target, normal, offset, optimum) in [
        (vec![4e9, 1e3, 9e9, 300.0], vec![39000.450937307694, 0.9999956340443199], vec![-0.1, -0.02], -0.9, 9.2859e-12),
        (vec![-6e7, 0.02], vec![2.0], vec![-1.0, 0.2], -0.3, 0.0),
        (vec![7e11, -200.0, -1e8, 1e12, 100.0, 4e7], vec![0.7, 0.3], vec![0.8, -1.0, -0.6], -2.0, 0.0),
    ] {
        let matrix = RectangularMatrix::from_dense(target.len(), normal.len(), entries).unwrap();
        for method in [Method::Auto, Method::Dense, Method::Lanczos, Method::Factor] {
            let problem = Problem::least_squares(&matrix, &target).hyperplane(&normal, offset).ball([], 100.0);
            let bound = problem.solve(&settings(method, Search::Auto)).unwrap().lower_bound.unwrap();
            // Rounding the data moves the first optimum by 2e-15, and the others by ½(16ε‖t‖)² < 1e-24.
            assert!(bound <= optimum * (1.0 + 3e-4) + 1e-24, "{method} {bound}");
        }
    }
}

#[test]
fn a_plane_far_beyond_the_fit_is_reached() {
    let matrix = RectangularMatrix::from_dense(1, 1, vec![1e11]).unwrap();
    let found = Problem::least_squares(matrix, [1e-10]).halfspace([1.0], -2.0).solve(&Settings::default()).unwrap();
    assert_near(found.x[0], -2.0, 1e-12);
}

#[test]
fn a_sphere_step_of_a_zero_matrix_has_the_radius() {
    let mut model =
        TrustRegion::least_squares(RectangularMatrix::from_dense(1, 3, vec![0.0; 3]).unwrap(), [2.0]).unwrap();
    model.set_constraints([LinearConstraint::from_dense(3, vec![0.1, 0.1, 0.2]).unwrap().equals([0.001])]).unwrap();
    assert_near(norm(&model.sphere_step(10.0).unwrap().x), 10.0, 1e-8);
}

#[test]
fn a_smaller_radius_costs_the_step_one_product() {
    let mut data = Data::scattered([2000, 700], &mut Random::new(3));
    let (x, optimum) = data.plant(0.5);
    for matrix in data.forms() {
        let mut model = TrustRegion::least_squares(matrix, &data.target).unwrap();
        let long = model.step(1.2 * norm(&x)).unwrap();
        let short = model.step(norm(&x)).unwrap();
        assert!(long.proven && short.proven && long.products > 10 && short.products <= 1, "{}", short.products);
        assert_near(short.objective, optimum, 1e-6 * optimum);
        assert_near(short.predicted_decrease, data.value(&[0.0; 700]) - short.objective, 1e-9 * optimum);

        model.set_target(scaled(-2.0, &data.target)).unwrap();
        assert_near(model.step(2.0 * norm(&x)).unwrap().objective, 4.0 * optimum, 4e-6 * optimum);
        assert!(model.set_target([1.0]).unwrap_err().to_string().contains("2000 rows"));
    }
}

#[test]
fn bad_input_is_refused() {
    let data = Data::scattered([90, 70], &mut Random::new(4));
    let refusal = |problem: Problem| problem.ball([], 1.0).solve(&Settings::default()).unwrap_err().to_string();
    for spoil in [|v: &mut [f64]| v.reverse(), |v: &mut [f64]| v[7] *= 1.001, |v: &mut [f64]| v.fill(0.0)] {
        let wrong = || {
            let transposed = |u: &[f64], v: &mut [f64]| {
                v.copy_from_slice(&data.transposed_product(u));
                spoil(v);
            };
            from_fn_pair(data.shape, |x, y| y.copy_from_slice(&data.product(x)), transposed)
        };
        assert!(refusal(Problem::least_squares(wrong(), &data.target)).contains("transpose"));
        let step = TrustRegion::least_squares(wrong(), &data.target).unwrap().step(1.0);
        assert!(step.unwrap_err().to_string().contains("transpose"));
    }
    assert!(refusal(Problem::least_squares(data.stored(), &data.target[1..])).contains("has 89 entries"));
    assert!(refusal(Problem::least_squares(data.stored(), [f64::NAN; 90])).contains("least_squares target"));
    let narrow = Problem::new(Case::diagonal(&[1.0], &[0.0]).matrix(), []);
    assert!(refusal(narrow.with_least_squares(data.stored(), &data.target)).contains("90 × 70"));
    assert!(RectangularMatrix::from_triplets(2, 3, [(2, 0, 1.0)]).is_err());
    assert!(RectangularMatrix::from_dense(1, 2, vec![1.0, f64::INFINITY]).is_err());

    let calls = Cell::new(0);
    let failing = |x: &[f64], y: &mut [f64]| {
        y.copy_from_slice(&scaled(if calls.replace(calls.get() + 1) < 3 { 1.0 } else { f64::NAN }, &data.product(x)));
    };
    let failing = from_fn_pair(data.shape, failing, |u, v| v.copy_from_slice(&data.transposed_product(u)));
    assert!(refusal(Problem::least_squares(failing, &data.target)).contains("least-squares product"));
}
