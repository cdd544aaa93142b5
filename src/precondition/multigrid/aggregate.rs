//! Aggregates: small groups of strongly coupled rows, each of which becomes one row of the next level.
//!
//! Strength is judged against a row's own strongest coupling. So on stretched cells the aggregates lie along the strong
//! direction, and none reaches across a jump in the coefficients.

use crate::context::space::Space;
use crate::sparse::csr::Csr;

/// A coupling is strong for a row from this share of its strongest.
const STRONG: f64 = 0.2;
/// A row whose couplings add up to less than this share of its diagonal, as a penalised one's do, is left to the smoother.
const DOMINATED: f64 = 1e-7;

pub(super) const NO_AGGREGATE: u32 = u32::MAX;

/// The couplings −sᵢkᵢⱼsⱼ of one level, where s is its smooth vector.
pub(super) struct Couplings<'c> {
    pub rows: &'c Csr,
    /// Empty for ones.
    smooth: &'c [f64],
    /// The least coupling that is strong for each row. Infinite for a row that is left to the smoother.
    thresholds: Vec<f64>,
}

impl<'c> Couplings<'c> {
    /// `lift` gives what the shift adds to each diagonal entry.
    pub fn new(space: &Space, rows: &'c Csr, smooth: &'c [f64], lift: impl Fn(usize) -> f64 + Sync) -> Self {
        let mut couplings = Self { rows, smooth, thresholds: Vec::new() };
        let mut thresholds = vec![0.0; rows.dim()];
        space.fold_chunks(rows.dim(), 8, [&mut thresholds], |at, [thresholds]| {
            for (i, threshold) in at.zip(thresholds) {
                let mut diagonal = lift(i) * couplings.smooth(i).powi(2);
                let mut strongest = 0.0f64;
                let mut total = 0.0;
                for (j, coupling) in couplings.of(i) {
                    if i == j {
                        diagonal -= coupling;
                    } else {
                        strongest = strongest.max(coupling);
                        total += coupling.max(0.0);
                    }
                }
                *threshold = if total > DOMINATED * diagonal.max(0.0) { STRONG * strongest } else { f64::INFINITY };
            }
            []
        });
        couplings.thresholds = thresholds;
        couplings
    }

    #[inline(always)]
    pub fn smooth(&self, i: usize) -> f64 {
        self.smooth.get(i).copied().unwrap_or(1.0)
    }

    /// Those of row i, the diagonal's included.
    #[inline(always)]
    pub fn of(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let own = -self.smooth(i);
        self.rows.row(i).map(move |(j, value)| (j, own * value * self.smooth(j)))
    }

    /// Those that are strong for row i.
    #[inline(always)]
    pub fn strong(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let threshold = self.thresholds[i];
        self.of(i).filter(move |&(j, coupling)| coupling >= threshold && j != i)
    }

    /// The neighbours whose coupling is strong for both rows.
    #[inline(always)]
    fn mutual(&self, i: usize) -> impl Iterator<Item = usize> {
        self.strong(i).filter(|&(j, coupling)| coupling >= self.thresholds[j]).map(|(j, _)| j)
    }

    /// Each row's aggregate, and their number.
    pub fn aggregate(&self) -> (Vec<u32>, usize) {
        let n = self.rows.dim();
        let mut aggregates = vec![NO_AGGREGATE; n];
        let mut count = 0;
        // A row whose neighbours are all free starts an aggregate with them.
        for i in 0..n {
            if aggregates[i] == NO_AGGREGATE
                && self.mutual(i).all(|j| aggregates[j] == NO_AGGREGATE)
                && self.mutual(i).next().is_some()
            {
                self.mutual(i).chain([i]).for_each(|j| aggregates[j] = count);
                count += 1;
            }
        }
        // The others join their strongest neighbour's. A second round reaches those that hang on one of them.
        let is_left = |i: &usize, aggregates: &[u32]| aggregates[*i] == NO_AGGREGATE && self.thresholds[*i].is_finite();
        let mut left: Vec<usize> = (0..n).filter(|i| is_left(i, &aggregates)).collect();
        for _ in 0..2 {
            let choice = |&i: &usize| {
                let placed = self.strong(i).filter(|&(j, _)| aggregates[j] != NO_AGGREGATE);
                placed.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(NO_AGGREGATE, |(j, _)| aggregates[j])
            };
            let choices: Vec<u32> = left.iter().map(choice).collect();
            left.iter().zip(choices).for_each(|(&i, choice)| aggregates[i] = choice);
            left.retain(|i| is_left(i, &aggregates));
        }
        for i in left {
            aggregates[i] = count;
            count += 1;
        }
        (aggregates, count as usize)
    }
}
