//! Matrices that are stored as one triangle: large ones with scattered entries, in tiles, and dense ones.

use std::collections::BTreeMap;

use ballqp::io::{Repair, read_matrix};
use ballqp::{Matrix, Method, Operator, Pattern, Preconditioner, Problem, Settings, Status, TrustRegion};

use crate::checker::{Random, norm};

/// The entries of a matrix, by row and column.
type Entries = BTreeMap<(usize, usize), f64>;

/// Small whole numbers at random places, so that every product with small whole numbers is exact. A third of the
/// diagonal is not stored, and a few stored entries are zero.
fn scattered(n: usize, in_row: usize) -> Entries {
    let mut random = Random::new(n as u64);
    let mut draw = |end: usize| random.between(0.0, end as f64) as usize % end;
    let mut entries: Entries = (0..n).filter(|i| i % 3 > 0).map(|i| ((i, i), (i % 7) as f64 - 2.0)).collect();
    for _ in 0..n * in_row / 2 {
        let (i, j, value) = (draw(n), draw(n), draw(19) as f64 - 9.0);
        entries.extend([((i, j), value), ((j, i), value)]);
    }
    entries
}

fn compressed(n: usize, entries: &Entries) -> (Vec<i32>, Vec<i32>, Vec<f64>) {
    let mut starts = vec![0; n + 1];
    entries.keys().for_each(|&(i, _)| starts[i + 1] += 1);
    (0..n).for_each(|i| starts[i + 1] += starts[i]);
    (starts, entries.keys().map(|&(_, j)| j as i32).collect(), entries.values().copied().collect())
}

fn matrix(n: usize, entries: &Entries) -> ballqp::Result<Matrix> {
    let (starts, columns, values) = compressed(n, entries);
    Matrix::from_compressed_rows(&starts, &columns, &values)
}

/// These sizes give quads and single entries, one panel in a tile and several, far columns, sampled counts, and one
/// matrix too small for tiles.
const SHAPES: [(usize, usize); 8] =
    [(30_001, 17), (140_001, 2), (50, 4), (40_003, 12), (700, 100), (2048, 200), (9001, 6), (70_001, 1)];

#[test]
fn products_and_entries_are_those_of_the_rows() {
    for (n, in_row) in SHAPES {
        let entries = scattered(n, in_row);
        assert_holds(matrix(n, &entries).unwrap(), &entries);
    }
}

/// A minimiser x and its linear term a = −(A + μI)x. With μ above every row's sum of magnitudes, x is the only
/// minimiser on its sphere. The third result is ‖x‖.
fn planted(n: usize, in_row: usize, entries: &Entries) -> (Vec<f64>, Vec<f64>, f64) {
    let x: Vec<f64> = (0..n).map(|i| (i as f64).sin()).collect();
    let mut linear: Vec<f64> = x.iter().map(|x| -20.0 * (in_row + 10) as f64 * x).collect();
    entries.iter().for_each(|(&(i, j), value)| linear[i] -= value * x[j]);
    let radius = norm(&x);
    (x, linear, radius)
}

/// Lanczos vectors are woven together at moderate scales and held apart at others. With no memory they are made again
/// in a second pass, which must repeat the first.
#[test]
fn a_planted_step_is_found_at_any_scale_and_with_no_stored_vectors() {
    let (n, in_row) = (9001, 14);
    let entries = scattered(n, in_row);
    let (x, linear, radius) = planted(n, in_row, &entries);
    for unit in [1e-100, 1e-40, 1.0, 1e38, 1e100] {
        let scaled: Entries = entries.iter().map(|(&place, value)| (place, unit * value)).collect();
        let step = |memory_mib: usize| {
            let gradient: Vec<f64> = linear.iter().map(|entry| unit * entry).collect();
            let mut model = TrustRegion::new(matrix(n, &scaled).unwrap(), gradient).unwrap();
            model.settings.memory_mib = memory_mib;
            model.step(radius).unwrap()
        };
        let (stored, remade) = (step(100), step(0));
        assert!(stored.proven && stored.x.iter().zip(&x).all(|(found, x)| (found - x).abs() < 1e-5), "{unit}");
        assert!(remade.proven && remade.x == stored.x && remade.products > stored.products, "{unit}");
    }
}

/// The last two variables form the block [[0, b], [b, 0]], whose eigenvalue −b lies just below every other row's disc.
/// With no gradient along it, only a bound that has seen these short rows leads to the hard case.
#[test]
fn the_lowest_disc_is_found_in_the_last_rows() {
    let n = 9001;
    let mut entries = scattered(n - 2, 6);
    let mut radii = vec![0.0; n];
    entries.iter().for_each(|(&(i, _), value)| radii[i] += value.abs());
    let widest = radii.into_iter().fold(0.0, f64::max);
    entries.extend([((n - 1, n - 2), widest + 2.0), ((n - 2, n - 1), widest + 2.0)]);
    // Without the block the multiplier would be `widest` + 1.
    let x: Vec<f64> = (0..n).map(|i| if i < n - 2 { (i as f64).sin() } else { 0.0 }).collect();
    let mut gradient: Vec<f64> = x.iter().map(|x| -(widest + 1.0) * x).collect();
    entries.iter().for_each(|(&(i, j), value)| gradient[i] -= value * x[j]);
    let step = ballqp::trust_region(matrix(n, &entries).unwrap(), &gradient, norm(&x)).unwrap();
    assert!(step.proven && (step.multiplier - (widest + 2.0)).abs() < 1e-5, "{}", step.multiplier);
}

#[test]
fn a_planted_minimiser_is_found_with_the_same_bits_on_any_threads() {
    for (n, in_row) in SHAPES {
        let entries = scattered(n, in_row);
        let (x, linear, radius) = planted(n, in_row, &entries);
        let solve = |threads: usize, preconditioner: Preconditioner| {
            let mut settings = Settings::default();
            settings.method = if preconditioner == Preconditioner::Auto { Method::Lanczos } else { Method::Davidson };
            settings.preconditioner = preconditioner;
            let solve =
                || Problem::new(matrix(n, &entries).unwrap(), &linear).ball([], radius).solve(&settings).unwrap();
            let found = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(solve);
            assert_eq!(found.status, Status::Optimal);
            assert!(found.x.iter().zip(&x).all(|(found, x)| (found - x).abs() < 1e-5), "n = {n}");
            found.x
        };
        assert!(solve(1, Preconditioner::Auto) == solve(3, Preconditioner::Auto), "n = {n}");
        solve(2, Preconditioner::Multigrid);
    }
}

/// The Laplacian of a graph has the lowest eigenvalue 0, and so does Gershgorin's bound. No valid bound lies above.
#[test]
fn the_bound_of_a_laplacian_is_not_above_zero() {
    let n = 9001;
    let mut entries: Entries = scattered(n, 6).into_keys().filter(|(i, j)| i != j).map(|place| (place, -1.0)).collect();
    for (i, _) in entries.clone().into_keys() {
        *entries.entry((i, i)).or_default() += 1.0;
    }
    let lowest = ballqp::eig(matrix(n, &entries).unwrap(), &Settings::default()).unwrap();
    assert!(
        lowest.eigenvalue.abs() < 1e-9 && (-1e-9..=0.0).contains(&lowest.lower_bound.unwrap()),
        "{:?}",
        lowest.lower_bound
    );
}

#[test]
fn one_bad_entry_among_many_is_refused() {
    let n = 9001;
    let good = scattered(n, 6);
    let place = *good.keys().rfind(|(i, j)| i != j).unwrap();
    for (place, value, cause) in [(place, 9.5, "not symmetric"), (place, f64::NAN, "finite"), ((5, n), 1.0, "outside")]
    {
        let mut entries = good.clone();
        entries.insert(place, value);
        let message = matrix(n, &entries).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    // Each row and each column of a cycle has the same sum, which a weak hash would not tell from symmetry.
    let mut entries = good.clone();
    [(1, 8000), (8000, 4000), (4000, 1)].into_iter().for_each(|place| *entries.entry(place).or_default() += 1.0);
    assert!(matrix(n, &entries).unwrap_err().to_string().contains("not symmetric"));
}

#[test]
fn row_pointers_must_rise_over_all_entries() {
    for starts in [&[][..], &[0], &[1, 2], &[0, 1], &[0, 3, 2], &[0, -1, 2]] {
        assert!(Matrix::from_compressed_rows(starts, &[0, 0], &[1.0, 1.0]).is_err(), "{starts:?}");
    }
    assert!(Matrix::from_compressed_rows(&[0, 1], &[-1], &[1.0]).is_err());
}

#[test]
fn repeats_add_up_and_columns_may_come_in_any_order() {
    let n = 9001;
    let entries = scattered(n, 6);
    let (starts, columns, values) = compressed(n, &entries);
    let starts: Vec<i32> = starts.iter().map(|start| 2 * start).collect();
    let rows = || starts.windows(2).map(|row| row[0] as usize / 2..row[1] as usize / 2);
    let order: Vec<usize> = rows().flat_map(|row| row.clone().chain(row.rev())).collect();
    let (columns, values): (Vec<_>, Vec<_>) = order.iter().map(|&at| (columns[at], 0.5 * values[at])).unzip();
    let stored = Matrix::from_compressed_rows(&starts, &columns, &values).unwrap();
    assert_eq!(stored.nonzeros(), entries.len());
    stored.for_each_entry(|i, j, value| assert_eq!(entries[&(i, j)], value));
}

/// Fails unless the matrix multiplies whole numbers as `entries` do, and holds just those.
#[track_caller]
fn assert_holds(mut stored: Matrix, entries: &Entries) {
    let n = stored.dim();
    let x: Vec<f64> = (0..n).map(|i| (i % 11) as f64 - 4.0).collect();
    let (mut product, mut expected) = (vec![f64::NAN; n], vec![0.0; n]);
    stored.apply(&x, &mut product).unwrap();
    entries.iter().for_each(|(&(i, j), value)| expected[i] += value * x[j]);
    assert!(product == expected, "n = {n}");
    assert_eq!(stored.nonzeros(), entries.len());
    let mut found = Entries::new();
    stored.for_each_entry(|i, j, value| assert!(found.insert((i, j), value).is_none()));
    assert!(found == *entries, "n = {n}");
}

/// The panels' sizes are estimated from some rows. These long rows all fill the first panel, and most escape the
/// sample.
#[test]
fn rows_that_a_sample_misses_are_stored_all_the_same() {
    let n = 40_003;
    let mut entries = scattered(n, 16);
    for (i, j) in (30_000..30_003).flat_map(|i| (0..4000).map(move |j| (i, j))) {
        entries.extend([((i, j), 2.0), ((j, i), 2.0)]);
    }
    assert_holds(matrix(n, &entries).unwrap(), &entries);
}

#[test]
fn every_way_in_gives_the_same_entries() {
    let n = 9001;
    let entries = scattered(n, 8);
    let triplets = || entries.iter().map(|(&(i, j), &value)| (i, j, value));
    assert_holds(Matrix::from_triplets(n, triplets().rev()).unwrap(), &entries);
    let values: Vec<f64> = entries.values().copied().collect();
    assert_holds(Pattern::new(n, entries.keys().copied()).unwrap().matrix(&values).unwrap(), &entries);

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("A.mtx");
    type Filter = fn(usize, usize) -> bool;
    let files: [(&str, Filter, Repair); 5] = [
        ("symmetric", |i, j| j <= i, Repair::Refuse),
        ("symmetric", |i, j| j >= i, Repair::Refuse),
        ("general", |_, _| true, Repair::Refuse),
        ("general", |_, _| true, Repair::Symmetrize),
        ("general", |i, j| i == j || (i < j) == ((i + j) % 2 == 0), Repair::Mirror),
    ];
    for (kind, is_kept, repair) in files {
        let lines: Vec<String> = triplets()
            .filter(|&(i, j, _)| is_kept(i, j))
            .map(|(i, j, value)| format!("{} {} {value:?}\n", i + 1, j + 1))
            .collect();
        let head = format!("%%MatrixMarket matrix coordinate real {kind}\n{n} {n} {}\n", lines.len());
        std::fs::write(&path, head + &lines.concat()).unwrap();
        assert_holds(read_matrix(&path, repair).unwrap(), &entries);
    }
}

/// Two skew pairs have hashes that cancel if the hash is nearly linear in the place or in the sign.
#[test]
fn no_two_skew_pairs_pass_for_symmetry() {
    let pairs: Vec<(usize, usize)> = (0..7).flat_map(|i| (0..i).map(move |j| (i, j))).collect();
    for (first, second) in pairs.iter().flat_map(|first| pairs.iter().map(move |second| (first, second))) {
        for value in [1.0, 2.0, 3.0].into_iter().filter(|_| first != second) {
            let mut entries: Entries = (0..7).map(|i| ((i, i), 1.0)).collect();
            for (&(i, j), value) in [(first, value), (second, -value)] {
                entries.extend([((i, j), value), ((j, i), -value)]);
            }
            let dense = (0..49).map(|at| entries.get(&(at / 7, at % 7)).copied().unwrap_or(0.0)).collect();
            assert!(matrix(7, &entries).is_err() && Matrix::from_dense(7, dense).is_err());
        }
    }
}

/// All n² entries, as small whole numbers.
fn full(n: usize) -> Entries {
    (0..n * n).map(|at| (at / n, at % n)).map(|(i, j)| ((i, j), ((i * j + 3 * (i + j)) % 13) as f64 - 6.0)).collect()
}

/// These sizes give every remainder of rows and of columns, in one band and in several.
#[test]
fn a_dense_matrix_is_multiplied_by_its_lower_triangle() {
    for n in (1..=18).chain([256, 257, 301, 530, 803]) {
        let entries = full(n);
        let values: Vec<f64> = entries.values().copied().collect();
        assert_holds(Matrix::from_shared_dense(n, values.clone()).unwrap(), &entries);
        for (at, value, cause) in
            [(n - 1, 7.0, "not symmetric"), (n * n - 1, f64::NAN, "finite"), (n - 1, f64::INFINITY, "finite")]
        {
            let mut spoilt = values.clone();
            spoilt[at] = value;
            let refusal = Matrix::from_shared_dense(n, spoilt).err().map(|error| error.to_string());
            assert!(refusal.is_some_and(|message| message.contains(cause)) || (n, value) == (1, 7.0), "n = {n}");
        }
    }
}

/// The hard case needs a second pass on one lane, which must repeat the first on two.
#[test]
fn the_step_has_the_same_digits_on_any_threads_and_in_any_units() {
    for (n, mut entries) in [(301, full(301)), (9001, scattered(9001, 6)), (2048, scattered(2048, 200))] {
        // Variable 0 is cut off, with the lowest eigenvalue by far, and g has no part along it.
        entries.iter_mut().filter(|((i, j), _)| i * j == 0).for_each(|(_, value)| *value = 0.0);
        entries.insert((0, 0), -4096.0);
        let step = |threads: usize, unit: f64| {
            let scaled: Entries = entries.iter().map(|(&place, value)| (place, unit * value)).collect();
            let gradient: Vec<f64> = (0..n).map(|i| unit * (i as f64).sin()).collect();
            let step = || ballqp::trust_region(matrix(n, &scaled).unwrap(), &gradient, 1.0).unwrap();
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(step)
        };
        let found = step(1, 1.0);
        assert!(found.proven && (found.multiplier - 4096.0).abs() < 1e-5, "n = {n}");
        assert!(found.x == step(3, 1.0).x && found.x == step(1, 0.0625).x, "n = {n}");
    }
}
