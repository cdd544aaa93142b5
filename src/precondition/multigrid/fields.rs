//! What kind of field a matrix discretises, judged from a sample of its rows. That tells whether multigrid is likely to
//! work, and which vectors its coarse levels must reproduce.

use std::collections::BTreeMap;

use crate::sparse::{Matrix, NearNull};

/// A scalar field suits multigrid if the ratio −Σaᵢⱼ/Σ|aᵢⱼ| over a row's off-diagonal entries exceeds this, on average.
/// The ratio is 1 for finite differences, over ½ for finite elements, and about 0 for random signs.
const NEGATIVE_SHARE: f64 = 0.47;
/// An inner row of elasticity sums to at most this share of its diagonal, which leaves room for a shift.
const IMBALANCE: f64 = 0.5;
/// Some entries of a row count as cancelling if |Σaᵢⱼ| < CANCELLED·Σ|aᵢⱼ|. Those of a scalar field come near that only
/// on cells that are stretched thousands of times.
const CANCELLED: f64 = 1e-7;

/// A way in which the variables of a vector field may be numbered.
#[derive(Clone, Copy)]
pub(crate) struct Components {
    /// The number of components at each node.
    count: usize,
    /// Whether the components take turns, node by node. Otherwise each follows the whole of the one before.
    take_turns: bool,
}

impl Components {
    /// The numberings that are recognised.
    const USUAL: [Self; 4] = [
        Self { count: 2, take_turns: true },
        Self { count: 3, take_turns: true },
        Self { count: 2, take_turns: false },
        Self { count: 3, take_turns: false },
    ];

    /// The component that variable i of n belongs to.
    fn of(self, i: usize, n: usize) -> usize {
        if self.take_turns { i % self.count } else { i * self.count / n }
    }

    /// The translations of the field along each axis, in the matrix's own numbering.
    pub(super) fn translations(self, matrix: &Matrix) -> NearNull {
        let component = |own: usize| self.of(matrix.original_index(own), matrix.dim());
        let entry = |at: usize| f64::from(component(at / self.count) == at % self.count);
        NearNull { count: self.count, entries: (0..self.count * matrix.dim()).map(entry).collect() }
    }
}

/// The kind of field that a matrix seems to discretise.
#[derive(Clone, Copy)]
pub(crate) enum Field {
    /// One unknown at each node, as in diffusion.
    Scalar,
    /// A displacement at each node, as in elasticity.
    Vector(Components),
    /// Nothing that multigrid is known to suit.
    Unknown,
}

/// The sum of some entries of a row, and the sum of their magnitudes.
type Sums = [f64; 2];

/// The sums over one row by which a field is recognised.
#[derive(Default)]
struct RowSums {
    diagonal: f64,
    off_diagonal: Sums,
    /// For each usual numbering, the sums over the columns of the other components.
    across: [Sums; Components::USUAL.len()],
}

impl RowSums {
    /// Adds the entry (i, j) of a matrix of dimension n.
    fn add(&mut self, n: usize, i: usize, j: usize, value: f64) {
        if i == j {
            self.diagonal = value;
            return;
        }
        let across = Components::USUAL.iter().zip(&mut self.across);
        let across = across.filter(|(numbering, _)| numbering.of(i, n) != numbering.of(j, n)).map(|(_, sums)| sums);
        for sums in across.chain([&mut self.off_diagonal]) {
            *sums = [sums[0] + value, sums[1] + value.abs()];
        }
    }

    /// Whether the row is like an inner row of elasticity in usual numbering k. A translation along one axis exerts no
    /// force along another, so the entries across components cancel. The others balance the diagonal, but for a shift.
    fn is_elastic(&self, k: usize) -> bool {
        let [sum, size] = self.across[k];
        sum.abs() < CANCELLED * size && (self.diagonal + self.off_diagonal[0]).abs() < IMBALANCE * self.diagonal
    }
}

impl Field {
    /// Recognises the field of a matrix by the signs and the sums of its entries.
    pub fn of(matrix: &Matrix) -> Self {
        if matrix.is_dense() {
            return Self::Unknown;
        }
        let n = matrix.dim();
        let mut rows: BTreeMap<usize, RowSums> = BTreeMap::new();
        matrix.for_each_in_sample(|i, j, value| rows.entry(i).or_default().add(n, i, j, value));
        rows.retain(|_, row| row.off_diagonal[1] > 0.0);
        let mean = |of_row: &dyn Fn(&RowSums) -> f64| rows.values().map(of_row).sum::<f64>() / rows.len() as f64;
        let is_vector = |k: usize| mean(&|row| f64::from(row.is_elastic(k))) > 0.5;
        match (0..Components::USUAL.len()).find(|&k| is_vector(k)) {
            Some(k) => Self::Vector(Components::USUAL[k]),
            None if mean(&|row| -row.off_diagonal[0] / row.off_diagonal[1]) > NEGATIVE_SHARE => Self::Scalar,
            None => Self::Unknown,
        }
    }
}

/// The number of near-null vectors that multigrid would use on the matrix: the caller's, or else those of its field.
/// `None` if multigrid is not likely to work well.
pub(crate) fn near_null_count(matrix: &Matrix) -> Option<usize> {
    if matrix.near_null().count > 0 && !matrix.is_dense() {
        return Some(matrix.near_null().count);
    }
    match Field::of(matrix) {
        Field::Scalar => Some(1),
        Field::Vector(components) => Some(components.count),
        Field::Unknown => None,
    }
}
