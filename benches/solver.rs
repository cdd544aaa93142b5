//! The product, the Lanczos step, whole solves, and time against density. `cargo bench --bench solver`

use std::hint::black_box;
use std::time::Duration;

use ballqp::generate::{Family, Instance, Recipe};
use ballqp::{Matrix, Operator, Settings, Status, TrustRegion};
use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};

const N: usize = 100_000;
/// The most products in one timed run of Lanczos steps.
const PRODUCTS: u64 = 100;

fn instance(family: Family, density: f64) -> Instance {
    Recipe::new(family, N, density).build().unwrap()
}

fn solve(instance: &Instance) {
    assert_eq!(instance.problem.solve(&Settings::default()).unwrap().status, Status::Optimal);
}

fn kernels(criterion: &mut Criterion) {
    let matrix = instance(Family::Trs, 1e-4).problem.with_matrix(Matrix::clone).unwrap();
    let (x, mut y): (Vec<_>, _) = ((0..N).map(|i| (i as f64).sin()).collect(), vec![0.0; N]);
    let mut group = criterion.benchmark_group("kernel");
    group.throughput(Throughput::Elements(matrix.nonzeros() as u64));
    group.bench_function("product", |bencher| rayon_iter(bencher, || (&matrix).apply(black_box(&x), &mut y).unwrap()));

    for (name, probe) in [("Lanczos steps", false), ("Lanczos steps with the probe", true)] {
        let mut model = TrustRegion::new(&matrix, &x).unwrap();
        (model.settings.probe, model.settings.max_products) = (probe, Some(PRODUCTS));
        group.throughput(Throughput::Elements(model.step(1e6).unwrap().products * matrix.nonzeros() as u64));
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                model.set_hessian(&matrix);
                let step = model.step(1e6).unwrap();

                model.recycle(step);
            })
        });
    }
}

/// Times `work` on a thread of the pool, as the solvers run it.
fn rayon_iter(bencher: &mut criterion::Bencher, mut work: impl FnMut() + Send) {
    bencher.iter_custom(|count| {
        rayon::scope(|_| {
            let start = std::time::Instant::now();
            (0..count).for_each(|_| work());
            start.elapsed()
        })
    });
}

fn solves(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("solve");
    for family in [Family::Trs, Family::TrsHard, Family::Lngm, Family::Twin, Family::Shell] {
        let instance = instance(family, 1e-4);
        group.bench_function(family.name(), |bencher| bencher.iter(|| solve(&instance)));
    }
}

fn density(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("density");
    for density in [1e-5, 3e-5, 1e-4, 3e-4, 1e-3] {
        let instance = instance(Family::Shell, density);
        group.bench_function(BenchmarkId::new("shell", density), |bencher| bencher.iter(|| solve(&instance)));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_secs(1));
    targets = kernels, solves, density
}
criterion_main!(benches);
