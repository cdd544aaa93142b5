//! How well the machine is used, as ratios within one run. `cargo bench --bench machine`

use std::hint::black_box;
use std::time::Instant;

use ballqp::generate::{Family, Recipe};
use ballqp::{Matrix, Operator, TrustRegion};
use rayon::prelude::*;

/// Each of the runs that are compared takes its turn this often, and the fastest counts.
const ROUNDS: usize = 5;

fn fastest<const K: usize>(mut runs: [&mut (dyn FnMut() + Send); K]) -> [f64; K] {
    let mut best = [f64::INFINITY; K];
    for _ in 0..ROUNDS {
        for (best, run) in best.iter_mut().zip(&mut runs) {
            let start = Instant::now();
            run();
            *best = best.min(start.elapsed().as_secs_f64());
        }
    }
    best
}

/// A matrix with entries at these distances from the diagonal.
fn banded(n: usize, offsets: &[usize]) -> Matrix {
    let row = |i: usize| {
        let neighbours = offsets.iter().flat_map(move |&offset| [i.wrapping_sub(offset), i + offset]);
        neighbours.filter(move |&j| j < n).map(move |j| (i, j, ((i + j) as f64).cos())).chain([(
            i,
            i,
            (i as f64).sin(),
        )])
    };
    Matrix::from_triplets(n, (0..n).flat_map(row)).unwrap()
}

fn grid(n: usize) -> Matrix {
    banded(n, &[1, n.isqrt()])
}

/// A run of Lanczos steps that stores no vectors, and the products that it makes.
fn steps(matrix: &Matrix) -> (impl FnMut() + Send, usize) {
    let mut model = TrustRegion::new(matrix, (0..matrix.dim()).map(|i| (i as f64).sin()).collect::<Vec<_>>()).unwrap();
    (model.settings.max_products, model.settings.memory_mib, model.settings.probe) = (Some(40), 0, false);
    let mut run = move || {
        model.set_hessian(matrix);
        let step = model.step(1e6).unwrap();
        let products = step.products as usize;
        model.recycle(step);
        products
    };
    let products = run();
    (move || assert_eq!(run(), products), products)
}

fn product(mut matrix: &Matrix, count: usize) -> impl FnMut() + Send {
    let (x, mut y) = (vec![1.0; matrix.dim()], vec![0.0; matrix.dim()]);
    move || rayon::scope(|_| (0..count).for_each(|_| matrix.apply(black_box(&x), &mut y).unwrap()))
}

/// A product on a band must move 8 bytes an entry, and for each row 8 of x and 8 of y.
fn bandwidth() {
    let matrix = banded(4_000_000, &[1, 2, 3, 4, 5]);
    let bytes = 8 * matrix.nonzeros() + 16 * matrix.dim();
    let words = vec![1u64; bytes / 8];
    let mut read = || {
        drop(black_box(
            words.par_chunks(1 << 16).map(|chunk| chunk.iter().fold(0, |all, word| all ^ word)).collect::<Vec<_>>(),
        ))
    };
    let (mut run, products) = steps(&matrix);
    let [product, steps, plain] = fastest([&mut product(&matrix, 1), &mut run, &mut read]);
    // A step also reads the vector before, and then reads two and writes one.
    let step_bytes = bytes + 32 * matrix.dim();
    let [ours, step, plain] =
        [bytes as f64 / product, (products * step_bytes) as f64 / steps, bytes as f64 / plain].map(|rate| rate / 1e9);
    println!("banded Lanczos step {step:.1} GB/s: {:.0}%", 100.0 * step / plain);
    println!("banded product {ours:.1} GB/s, plain read {plain:.1} GB/s: {:.0}%", 100.0 * ours / plain);
}

fn threads() {
    let pools = [1, 2].map(|threads| rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap());
    let random = Recipe::new(Family::Trs, 1_000_000, 1e-5).build().unwrap().problem.with_matrix(Matrix::clone).unwrap();
    for (name, matrix) in [("random", random), ("grid", grid(1_000_000))] {
        let [mut one, mut two] = pools.each_ref().map(|pool| {
            let (mut run, _) = steps(&matrix);
            move || pool.install(&mut run)
        });
        let [one, two] = fastest([&mut one, &mut two]);
        println!(
            "{name} Lanczos steps at n = 1e6, one thread {one:.3} s, two {two:.3} s: {:.2} times as fast",
            one / two
        );
    }
}

fn size() {
    let (small, large) = (grid(1_000_000), grid(10_000_000));
    let (mut on_small, mut on_large) = (steps(&small), steps(&large));
    let nanoseconds = |seconds: [f64; 2], counts: [usize; 2]| {
        [0, 1].map(|k| 1e9 * seconds[k] / (counts[k] * [&small, &large][k].nonzeros()) as f64)
    };
    for (name, [small, large]) in [
        ("product", nanoseconds(fastest([&mut product(&small, 20), &mut product(&large, 2)]), [20, 2])),
        ("Lanczos step", nanoseconds(fastest([&mut on_small.0, &mut on_large.0]), [on_small.1, on_large.1])),
    ] {
        println!("grid {name} per nonzero, n = 1e6 {small:.3} ns, n = 1e7 {large:.3} ns: ratio {:.2}", large / small);
    }
}

fn main() {
    // `cargo test --all-targets` runs this too, without the flag.
    if std::env::args().any(|argument| argument == "--bench") {
        bandwidth();
        threads();
        size();
    }
}
