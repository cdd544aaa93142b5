//! What kind of field a matrix discretises, judged from a sample of its rows. That tells whether multigrid is likely to
//! work, and which vectors its coarse levels must reproduce.

use std::collections::BTreeMap;

use crate::sparse::{Matrix, NearNull};

/// A scalar field suits multigrid if the ratio −Σaᵢⱼ/Σ|aᵢⱼ| over a row's off-diagonal entries exceeds this, on average.
/// The ratio is 1 for finite differences, over ½ for finite elements, and about 0 for random signs.
const NEGATIVE_SHARE: f64 = 0.47;
/// A vector field needs this ratio over the entries within one component. It is ½ for trilinear elasticity.
const NEGATIVE_SHARE_IN_COMPONENT: f64 = 0.2;
/// Some entries of a row count as cancelling if |Σaᵢⱼ| < CANCELLED·Σ|aᵢⱼ|. Those of a scalar field come near that only on
/// cells that are stretched thousands of times.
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
        let component =
            |own: usize| self.of(matrix.own().1.map_or(own, |numbering| numbering.stated(own)), matrix.dim());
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

impl Field {
    /// Recognises the field of a matrix by the signs and the sums of its entries.
    pub fn of(matrix: &Matrix) -> Self {
        if matrix.is_dense() {
            return Self::Unknown;
        }
        let n = matrix.dim();
        // For each sampled row, the sums off the diagonal, and for each numbering those in other components' columns.
        let mut rows: BTreeMap<usize, (Sums, [Sums; Components::USUAL.len()])> = BTreeMap::new();
        matrix.for_each_in_sample(|i, j, value| {
            let add = |sums: &mut Sums| *sums = [sums[0] + value, sums[1] + value.abs()];
            if i != j && value != 0.0 {
                let (all, across) = rows.entry(i).or_default();
                add(all);
                let numberings = Components::USUAL.iter().zip(across);
                numberings
                    .filter(|(numbering, _)| numbering.of(i, n) != numbering.of(j, n))
                    .for_each(|(_, sums)| add(sums));
            }
        });
        let mean = |of_row: &dyn Fn(Sums, &[Sums]) -> f64| {
            rows.values().map(|(all, across)| of_row(*all, across)).sum::<f64>() / rows.len() as f64
        };
        let negative_share = |[sum, size]: Sums| if size > 0.0 { -sum / size } else { 0.0 };
        // A translation along one axis exerts no force along another, so in most rows the entries across components cancel.
        let is_vector = |k: usize| {
            let cancelling = mean(&|_, across| f64::from(across[k][0].abs() < CANCELLED * across[k][1]));
            let within = mean(&|all, across| negative_share([all[0] - across[k][0], all[1] - across[k][1]]));
            cancelling > 0.5 && within > NEGATIVE_SHARE_IN_COMPONENT
        };
        match (0..Components::USUAL.len()).find(|&k| is_vector(k)) {
            Some(k) => Self::Vector(Components::USUAL[k]),
            None if mean(&|all, _| negative_share(all)) > NEGATIVE_SHARE => Self::Scalar,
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
