//! Matrices from compressed rows. Large ones with scattered entries are stored as one triangle, in tiles.

use std::collections::BTreeMap;

use ballqp::{Matrix, Method, Operator, Preconditioner, Problem, Settings, Status};

use crate::checker::Random;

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

/// These sizes give odd and even numbers of blocks, short and long rows in a tile, and one matrix too small for tiles.
const SHAPES: [(usize, usize); 5] = [(50, 4), (700, 100), (2048, 200), (9001, 6), (70_001, 1)];

#[test]
fn products_and_entries_are_those_of_the_rows() {
    for (n, in_row) in SHAPES {
        let mut entries = scattered(n, in_row);
        let mut stored = matrix(n, &entries).unwrap();
        assert_eq!(stored.nonzeros(), entries.len());
        let x: Vec<f64> = (0..n).map(|i| (i % 11) as f64 - 4.0).collect();
        let (mut product, mut expected) = (vec![f64::NAN; n], vec![0.0; n]);
        stored.apply(&x, &mut product).unwrap();
        entries.iter().for_each(|(&(i, j), value)| expected[i] += value * x[j]);
        assert!(product == expected, "n = {n}");
        stored.for_each_entry(|i, j, value| assert_eq!(entries.remove(&(i, j)), Some(value)));
        assert!(entries.values().all(|&value| value == 0.0));
    }
}

/// With μ above every row's sum of magnitudes, x is the only minimiser on its sphere for a = −(A + μI)x.
#[test]
fn a_planted_minimiser_is_found_with_the_same_bits_on_any_threads() {
    for (n, in_row) in SHAPES {
        let entries = scattered(n, in_row);
        let x: Vec<f64> = (0..n).map(|i| (i as f64).sin()).collect();
        let mut linear: Vec<f64> = x.iter().map(|x| -20.0 * (in_row + 10) as f64 * x).collect();
        entries.iter().for_each(|(&(i, j), value)| linear[i] -= value * x[j]);
        let radius = x.iter().map(|x| x * x).sum::<f64>().sqrt();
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
