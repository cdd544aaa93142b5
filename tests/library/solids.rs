//! Multigrid on a system: a plane truss, with its near-null vectors given or recognised.

use ballqp::{Matrix, Method, Metric, Preconditioner, Problem, Settings, Solution, Status};

use crate::checker::{norm, sum};

/// The nodes on each side of the truss.
const SIDE: usize = 80;
const N: usize = 2 * SIDE * SIDE;

/// The numbering of a node's two displacements.
type Numbering = fn(usize, usize) -> usize;
const BY_NODE: Numbering = |node, axis| 2 * node + axis;
const BY_AXIS: Numbering = |node, axis| axis * SIDE * SIDE + node;
/// The axes change places at every third node, so no usual numbering fits.
const IRREGULAR: Numbering = |node, axis| 2 * node + (axis + usize::from(node % 3 == 0)) % 2;

/// The stiffness of a square lattice of bars with both diagonals, whose first row of nodes is tied to the ground.
fn stiffness(number: Numbering) -> Vec<(usize, usize, f64)> {
    let mut entries: Vec<_> = (0..2 * SIDE).map(|k| number(k / 2, k % 2)).map(|i| (i, i, 1.0)).collect();
    for (row, column) in (0..SIDE * SIDE).map(|node| (node / SIDE, node % SIDE)) {
        for along in [[0, 1], [1, 0], [1, 1], [1, -1]] {
            let (other_row, other_column) = (row + along[0] as usize, column.wrapping_add_signed(along[1]));
            if other_row.max(other_column) >= SIDE {
                continue;
            }
            // A bar along d adds ddᵀ/‖d‖² at each of its ends, and takes that away between them.
            let ends = [row * SIDE + column, other_row * SIDE + other_column];
            for [p, q, a, b] in (0..16).map(|bits| [0, 1, 2, 3].map(|bit| bits >> bit & 1)) {
                let value = (along[a] * along[b]) as f64 / (along[0].abs() + along[1].abs()) as f64;
                entries.push((number(ends[p], a), number(ends[q], b), if p == q { value } else { -value }));
            }
        }
    }
    entries
}

/// The field `displacement(row, column)` at every node.
fn field(number: Numbering, displacement: impl Fn(f64, f64) -> [f64; 2]) -> Vec<f64> {
    let mut vector = vec![0.0; N];
    for node in 0..SIDE * SIDE {
        let moved = displacement((node / SIDE) as f64, (node % SIDE) as f64);
        (0..2).for_each(|axis| vector[number(node, axis)] = moved[axis]);
    }
    vector
}

fn rigid_motions(number: Numbering) -> Vec<f64> {
    [field(number, |_, _| [1.0, 0.0]), field(number, |_, _| [0.0, 1.0]), field(number, |x, y| [-y, x])].concat()
}

/// Solves for a planted interior minimiser x, with a = −Kx, and checks that it is found.
#[track_caller]
fn solve(
    number: Numbering,
    near_null: &[f64],
    preconditioner: Preconditioner,
    metric: Option<Metric<'static>>,
) -> Solution {
    let entries = stiffness(number);
    let x = field(number, |x, y| [x * x * y, (0.3 * x * y).sin() - 20.0 * x * x]);
    let mut linear = vec![0.0; N];
    entries.iter().for_each(|&(i, j, value)| linear[i] -= value * x[j]);
    let mut matrix = Matrix::from_triplets(N, entries).unwrap();
    matrix.set_near_null(near_null).unwrap();
    let mut settings = Settings::default();
    settings.preconditioner = preconditioner;
    settings.method = if preconditioner == Preconditioner::Auto { Method::Auto } else { Method::Davidson };
    let problem = metric.into_iter().fold(Problem::new(matrix, linear), Problem::metric);
    let found = problem.ball([], 10.0 * norm(&x)).solve(&settings).unwrap();
    assert_eq!(found.status, Status::Optimal);
    // The residual is within 1e-8, and K has a condition number below 1e6.
    assert!(norm(&sum(&found.x, -1.0, &x)) < 1e-2 * norm(&x));
    found
}

/// Unpreconditioned conjugate gradients need several times `SIDE` products. Multigrid should need a number that does
/// not grow with it.
#[test]
fn multigrid_takes_few_products_once_it_knows_the_rigid_motions() {
    let products =
        |number, near_null: &[f64], metric| solve(number, near_null, Preconditioner::Multigrid, metric).products;
    let few = SIDE as u64;
    assert!(products(IRREGULAR, &[], None) > 2 * few);
    assert!(products(IRREGULAR, &rigid_motions(IRREGULAR), None) < few);
    assert!(products(BY_NODE, &[], None) < 2 * few && products(BY_AXIS, &[], None) < 2 * few);

    let masses = Metric::diagonal((0..N).map(|i| 1.0 + (i % 5) as f64).collect::<Vec<_>>()).ok();
    assert!(products(IRREGULAR, &rigid_motions(IRREGULAR), masses) < few);
    assert!(products(IRREGULAR, &rigid_motions(IRREGULAR).repeat(2), None) < few);
}

#[test]
fn auto_soon_leaves_lanczos_on_a_solid() {
    let found = solve(BY_NODE, &[], Preconditioner::Auto, None);
    assert!(found.methods[0].products <= 128 && found.methods.len() == 2, "{:?}", found.methods);
}

#[test]
fn bad_near_null_vectors_are_refused() {
    let mut matrix = Matrix::from_dense(2, vec![1.0; 4]).unwrap();
    for vectors in [&[1.0][..], &[0.0, 0.0], &[1.0, f64::NAN], &[1.0; 34]] {
        assert!(matrix.set_near_null(vectors).unwrap_err().to_string().contains("near_null"));
    }
}

#[test]
fn near_null_vectors_are_the_columns_of_a_numpy_array_in_either_order() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (is_fortran, stored) in [("True", [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]), ("False", [1.0, 4.0, 2.0, 5.0, 3.0, 6.0])] {
        let header =
            format!("{:117}\n", format!("{{'descr': '<f8', 'fortran_order': {is_fortran}, 'shape': (3, 2), }}"));
        let values = stored.map(f64::to_le_bytes);
        std::fs::write(&file, [b"\x93NUMPY\x01\x00\x76\x00", header.as_bytes(), values.as_flattened()].concat())
            .unwrap();
        assert_eq!(ballqp::io::read_near_null(&file, 3).unwrap(), [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
    }
}
