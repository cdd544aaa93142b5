//! Solves across ranks, which threads stand in for. The reduction here checks that all ranks make the same calls.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use ballqp::{
    Eigenproblem, Ending, Error, Failure, Kind, LinearConstraint, Method, Metric, NewtonSettings, Objective, Observer,
    Problem, Ranks, Reduction, Search, Settings, Status, Stop, TrustRegion, from_fn, from_fn_pair, try_from_fn,
};

use crate::checker::{Case, Random, assert_near, norm, scaled, settings};
use crate::least_squares::Data;

/// What each rank has brought to the present meeting, and to the last.
#[derive(Default)]
struct Meeting {
    round: usize,
    brought: Vec<(usize, Vec<f64>)>,
    last: Vec<(usize, Vec<f64>)>,
}

#[derive(Clone)]
struct Rank {
    number: usize,
    size: usize,
    rows: Range<usize>,
    meeting: Arc<(Mutex<Meeting>, Condvar)>,
    reductions: Arc<AtomicUsize>,
}

impl Rank {
    /// Every rank's numbers, in order. `purpose` must be the same on all.
    fn gather(&self, purpose: f64, own: &[f64]) -> Vec<Vec<f64>> {
        let (meeting, signal) = &*self.meeting;
        let mut meeting = meeting.lock().unwrap();
        let round = meeting.round;
        meeting.brought.push((self.number, [&[purpose], own].concat()));
        if meeting.brought.len() == self.size {
            meeting.last = std::mem::take(&mut meeting.brought);
            meeting.last.sort_by_key(|brought| brought.0);
            meeting.round += 1;
            signal.notify_all();
        }
        let (meeting, _) =
            signal.wait_timeout_while(meeting, Duration::from_secs(60), |meeting| meeting.round == round).unwrap();
        assert!(
            meeting.round > round && meeting.last.iter().all(|brought| brought.1[0] == purpose),
            "the ranks are out of step"
        );
        meeting.last.iter().map(|brought| brought.1[1..].to_vec()).collect()
    }

    fn whole(&self, own: &[f64]) -> Vec<f64> {
        self.gather(-1.0, own).concat()
    }

    fn own(&self, whole: &[f64]) -> Vec<f64> {
        whole[self.rows.clone()].to_vec()
    }

    fn ranks(&self) -> Option<Ranks> {
        let this = self.clone();
        let reduce = move |values: &mut [f64], reduction| {
            let is_sum = reduction == Reduction::Sum;
            let all = this.gather((2 * values.len() + usize::from(is_sum)) as f64, values);
            for (k, value) in values.iter_mut().enumerate() {
                *value = all.iter().map(|own| own[k]).reduce(|a, b| if is_sum { a + b } else { a.max(b) }).unwrap();
            }
            this.reductions.fetch_add(1, Relaxed);
            Ok(())
        };
        Ranks::new(self.number, self.size, reduce).ok()
    }

    fn settings(&self, method: Method) -> Settings {
        let mut settings = settings(method, Search::Auto);
        settings.ranks = self.ranks();
        settings
    }
}

/// Runs `work` on ranks with unequal shares of n rows, of which the first and the third are empty.
fn on_ranks<T: Send>(n: usize, work: impl Fn(Rank) -> T + Sync) -> Vec<T> {
    let cuts = [0, 0, n / 3, n / 3, n];
    let meeting = Arc::default();
    std::thread::scope(|scope| {
        let rank = |number: usize| Rank {
            number,
            size: 4,
            rows: cuts[number]..cuts[number + 1],
            meeting: Arc::clone(&meeting),
            reductions: Arc::default(),
        };
        let threads: Vec<_> = (0..4).map(rank).map(|rank| scope.spawn(|| work(rank))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn same<T: PartialEq + std::fmt::Debug>(mut results: Vec<T>) -> T {
    assert!(results.iter().all(|result| *result == results[0]), "{results:?}");
    results.remove(0)
}

/// diag(−1, 1, …, 2) and a gradient that misses its first axis. On the unit ball the optimum is −½ − ½Σgᵢ²/(dᵢ + 1).
fn hard_case(n: usize) -> (Vec<f64>, Vec<f64>, f64) {
    let diagonal: Vec<f64> = (0..n).map(|i| if i == 0 { -1.0 } else { 1.0 + i as f64 / n as f64 }).collect();
    let gradient: Vec<f64> = (0..n).map(|i| f64::from(i > 0) / (n as f64).sqrt()).collect();
    let optimum = -0.5 - 0.5 * (1..n).map(|i| gradient[i].powi(2) / (diagonal[i] + 1.0)).sum::<f64>();
    (diagonal, gradient, optimum)
}

fn times(diagonal: Vec<f64>) -> impl ballqp::Operator + Send {
    from_fn(diagonal.len(), move |x, y| y.iter_mut().zip(x).zip(&diagonal).for_each(|((y, x), d)| *y = d * x))
}

#[test]
fn constraints_of_every_kind_give_the_dense_optimum() {
    for seed in 0..24 {
        let random = &mut Random::new(seed);
        let n = random.pick(&[3, 8, 70]);
        let mut case = Case::awkward(n, random).reflected(random).with(Kind::Ball, &vec![0.0; n], 1.0);
        let mut rows = Vec::new();
        for _ in 0..seed % 4 {
            let kind = random.pick(&[Kind::Ball, Kind::Outside, Kind::Halfspace, Kind::Hyperplane, Kind::Sphere]);
            let direction = random.vector(n);
            let vector = scaled(0.7 / norm(&direction), &direction);
            let level =
                if matches!(kind, Kind::Halfspace | Kind::Hyperplane) { random.between(-0.3, 0.3) } else { 1.1 };
            case = case.with(kind, &vector, level);
            rows.push((kind, vector, level));
        }
        let dense = case.solve(Method::Dense, Search::Faces);
        for method in [Method::Auto, Method::Davidson] {
            let (status, x, bits) = same(on_ranks(n, |rank| {
                let product =
                    from_fn(rank.rows.len(), |x, y| y.copy_from_slice(&rank.own(&case.product(&rank.whole(x)))));
                let mut problem = Problem::new(product, rank.own(&case.linear)).ball([], 1.0);
                for (kind, vector, level) in &rows {
                    problem = match kind {
                        Kind::Ball => problem.ball(rank.own(vector), *level),
                        Kind::Outside => problem.outside(rank.own(vector), *level),
                        Kind::Sphere => problem.sphere(rank.own(vector), *level),
                        Kind::Halfspace => problem.halfspace(rank.own(vector), *level),
                        _ => problem.hyperplane(rank.own(vector), *level),
                    };
                }
                let found = problem.solve(&rank.settings(method)).unwrap();
                (
                    found.status,
                    rank.whole(&found.x),
                    format!("{:?}", (found.objective, found.lower_bound, found.products, found.solve_seconds)),
                )
            }));
            assert_eq!(status, dense.status, "{seed} {method} {bits}");
            if status == Status::Optimal {
                assert!(case.violation(&x) < 1e-8);
                assert_near(case.value(&x), dense.objective, 2e-6 * case.scale());
            }
        }
    }
}

/// The first rank has no variables and all the rows of B, and the others the reverse.
#[test]
fn least_squares_finds_the_planted_minimiser() {
    let mut data = Data::scattered([400, 150], &mut Random::new(0));
    let (x, optimum) = data.plant(0.1);
    let values = same(on_ranks(150, |rank| {
        let own_rows = |whole: &[f64]| if rank.number == 0 { whole.to_vec() } else { Vec::new() };
        let target = own_rows(&data.target);
        let matrix = || {
            from_fn_pair(
                [target.len(), rank.rows.len()],
                |x, y| y.copy_from_slice(&own_rows(&data.product(&rank.whole(x)))),
                |u, v| v.copy_from_slice(&rank.own(&data.transposed_product(&rank.whole(u)))),
            )
        };
        let problem = Problem::least_squares(matrix(), &target).ball([], norm(&x));
        let found = problem.outside(rank.own(&scaled(-1.0, &x)), 1.0).solve(&rank.settings(Method::Auto)).unwrap();
        let mut model = TrustRegion::least_squares_across(rank.ranks().as_ref(), matrix(), &target).unwrap();
        let step = model.step(norm(&x)).unwrap();
        assert!(found.status == Status::Optimal && step.proven);
        [found.objective, step.objective]
    }));
    values.into_iter().for_each(|value| assert_near(value, optimum, 1e-6 * optimum));
}

#[test]
fn the_step_and_the_eigenpair_see_the_hard_case() {
    let (diagonal, gradient, optimum) = hard_case(5000);
    let (values, lowest) = same(on_ranks(5000, |rank| {
        let mut model =
            TrustRegion::across(rank.ranks().as_ref(), times(rank.own(&diagonal)), rank.own(&gradient)).unwrap();
        let plain = model.step(1.0).unwrap();
        model.set_preconditioner(times(rank.own(&diagonal).iter().map(|d| 1.0 / (d + 2.0)).collect())).unwrap();
        model.set_metric(Metric::diagonal(vec![4.0; rank.rows.len()]).unwrap()).unwrap();
        let values = [plain, model.step(2.0).unwrap()].map(|step| (step.proven, step.predicted_decrease));
        (values, ballqp::eig(times(rank.own(&diagonal)), &rank.settings(Method::Auto)).unwrap().eigenvalue)
    }));
    values.into_iter().for_each(|(proven, decrease)| assert!(proven && (decrease + optimum).abs() < 1e-6));
    assert_near(lowest, -1.0, 1e-12);
}

/// The pencil is diagonal, with the eigenvalues 1, 1, 1, 2, 2, 2, 3 and so on, spread over the ranks.
#[test]
fn repeated_eigenvalues_are_counted_across_ranks() {
    let masses: Vec<f64> = (0..300).map(|i| f64::from(1 + i % 7)).collect();
    let values: Vec<f64> = (0..300).map(|i| f64::from(1 + i % 100)).collect();
    let weighted: Vec<f64> = values.iter().zip(&masses).map(|(value, mass)| value * mass).collect();
    let found = same(on_ranks(300, |rank| {
        let plain = Eigenproblem::new(times(rank.own(&values)));
        let with_mass = Eigenproblem::new(times(rank.own(&weighted))).mass(times(rank.own(&masses)));
        [plain, with_mass].map(|problem| {
            let found = problem.count(5).solve(&rank.settings(Method::Auto)).unwrap();
            assert!(found.status == Status::Optimal && found.vectors[4].len() == rank.rows.len());
            found.eigenvalues
        })
    }));
    for eigenvalues in found {
        eigenvalues
            .into_iter()
            .zip([1.0, 1.0, 1.0, 2.0, 2.0])
            .for_each(|(value, right)| assert_near(value, right, 1e-12));
    }
}

#[test]
fn a_lanczos_step_takes_two_reductions() {
    let diagonal: Vec<f64> = (0..3000).map(|i| 1.0 + f64::from(i * i)).collect();
    let (products, reductions) = same(on_ranks(3000, |rank| {
        let mut model =
            TrustRegion::across(rank.ranks().as_ref(), times(rank.own(&diagonal)), vec![1.0; rank.rows.len()]).unwrap();
        model.settings.probe = false;
        model.settings.max_products = Some(1000);
        (model.step(1e9).unwrap().products as usize, rank.reductions.load(Relaxed))
    }));
    assert!(products > 900 && reductions < 2 * products + 100, "{products} {reductions}");
}

#[test]
fn trouble_on_one_rank_ends_all() {
    let (diagonal, gradient, _) = hard_case(300);
    let solve = |spoil: &(dyn Fn(&mut Settings, &mut [f64]) + Sync), failing_call: usize| {
        on_ranks(300, |rank| {
            let mut settings = rank.settings(Method::Auto);
            let mut linear = rank.own(&gradient);
            if rank.number == 1 {
                spoil(&mut settings, &mut linear);
            }
            let mut calls = 0;
            let product = try_from_fn(linear.len(), |x, y| {
                let x = rank.whole(x);
                y.iter_mut().zip(rank.rows.clone()).for_each(|(y, i)| *y = diagonal[i] * x[i]);
                calls += 1;
                if rank.number == 1 && calls == failing_call { Err("no licence".into()) } else { Ok(()) }
            });
            Problem::new(product, linear).ball([], 1.0).solve(&settings).map(|found| (found.stop, found.products))
        })
    };
    let refused = |outcomes: Vec<ballqp::Result<_>>, words: &str| {
        outcomes.into_iter().for_each(|outcome| {
            assert!(outcome.is_err_and(|error: Error| error.to_string().contains(words)), "{words}")
        });
    };
    refused(solve(&|_, linear| linear[3] = f64::NAN, 0), "linear");
    refused(solve(&|settings, _| settings.seed = 7, 0), "differ");
    refused(solve(&|settings, _| settings.method = Method::Dense, 0), "dense needs the whole problem");
    let (_, products) = same(solve(&|_, _| (), 0).into_iter().map(Result::unwrap).collect());
    [1, 2, 5, 6, products as usize].into_iter().for_each(|call| refused(solve(&|_, _| (), call), "no licence"));

    let stop = |spoil: &(dyn Fn(&mut Settings, &mut [f64]) + Sync)| {
        same(solve(spoil, 0).into_iter().map(Result::unwrap).collect()).0
    };
    assert_eq!(stop(&|settings, _| settings.time_limit = Some(Duration::ZERO)), Some(Stop::TimeLimit));
    assert_eq!(
        stop(&|settings, _| settings.observer = Some(Observer::new(|_| ControlFlow::Break(())))),
        Some(Stop::Cancelled)
    );
}

#[test]
fn linear_constraints_on_any_rank_are_refused_on_all() {
    let messages = on_ranks(30, |rank| {
        let n = rank.rows.len();
        let tables = Vec::from_iter((rank.number == 1).then(|| LinearConstraint::from_dense(n, vec![1.0; n]).unwrap()));
        let problem = Problem::new(times(vec![1.0; n]), vec![1.0; n]).ball([], 1.0);
        let problem = tables.iter().cloned().fold(problem, Problem::linear_constraint);
        let mut model = TrustRegion::across(rank.ranks().as_ref(), times(vec![1.0; n]), vec![1.0; n]).unwrap();
        let mut settings = NewtonSettings::default();
        (settings.ranks, settings.linear_constraints) = (rank.ranks(), tables.clone());
        [
            problem.solve(&rank.settings(Method::Auto)).unwrap_err().to_string(),
            model.set_constraints(tables).unwrap_err().to_string(),
            ballqp::minimize(&mut Wells(rank.clone()), vec![0.0; n], &settings).unwrap_err().to_string(),
        ]
    });
    assert!(messages.concat().iter().all(|message| message.contains("cannot run across ranks")), "{messages:?}");
}

/// Σ ¼xᵢ⁴ − ½xᵢ², with no Hessian.
struct Wells(Rank);

impl Objective for Wells {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        Ok(self.0.whole(x).iter().map(|x| 0.25 * x.powi(4) - 0.5 * x * x).sum())
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        gradient.iter_mut().zip(x).for_each(|(slope, x)| *slope = x.powi(3) - x);
        Ok(())
    }
}

#[test]
fn the_minimiser_leaves_a_maximum_within_bounds() {
    let (ending, value) = same(on_ranks(30, |rank| {
        let mut settings = NewtonSettings::default();
        settings.ranks = rank.ranks();
        settings.lower = (rank.number == 1).then(|| vec![0.0; 10]);
        settings.upper = (rank.number == 1).then(|| vec![0.5; 10]);
        let found = ballqp::minimize(&mut Wells(rank.clone()), vec![0.0; rank.rows.len()], &settings).unwrap();
        (found.ending, found.objective)
    }));
    assert_eq!(ending, Ending::Converged);
    assert_near(value, 20.0 * -0.25 + 10.0 * (1.0 / 64.0 - 0.125), 1e-10);
}
