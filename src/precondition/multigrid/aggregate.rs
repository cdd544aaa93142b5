//! Aggregates: small groups of strongly coupled rows, each of which becomes one row of the next level.
//!
//! Strength is judged against a row's own strongest coupling. So on stretched cells the aggregates lie along the strong
//! direction, and none reaches across a jump in the coefficients.

use super::level::Level;
use crate::context::Space;
use crate::sparse::{Csr, NearNull};

/// A coupling counts as strong for a row if it is at least this share of the row's strongest coupling.
const STRONG: f64 = 0.2;
/// In a system the sign of an entry says nothing, and a coupling counts as strong from this share of the strongest on.
const STRONG_IN_SYSTEM: f64 = 1e-3;
/// A row whose positive couplings add up to at most this share of its diagonal, as under a large penalty, joins no
/// aggregate and is left to the smoother.
const DOMINATED: f64 = 1e-7;

/// The aggregate number of a row that belongs to no aggregate.
pub(super) const NO_AGGREGATE: u32 = u32::MAX;

/// The vectors that the next coarser level must reproduce.
#[derive(Clone, Copy)]
pub(super) enum Smooth<'s> {
    /// One positive vector, for one unknown at each node. Empty for a vector of ones.
    Scalar(&'s [f64]),
    /// The near-null vectors of a system, which has several unknowns at each node.
    System(&'s NearNull),
}

/// The couplings −sᵢkᵢⱼsⱼ between the rows of one multigrid level's matrix K, where s is its smooth (near-null) vector.
/// In a system they are |kᵢⱼ| off the diagonal.
pub(super) struct Couplings<'c> {
    /// The level's matrix, before the shift is added.
    pub rows: &'c Csr,
    /// The level's smoother, which holds its lumped mass.
    pub level: &'c Level,
    /// The multiple of the lumped mass that is added to `rows` to give the level's matrix K.
    shift: f64,
    pub smooth: Smooth<'c>,
    /// For each row, the least coupling that counts as strong. Infinite for a row that is left to the smoother.
    thresholds: Vec<f64>,
}

impl<'c> Couplings<'c> {
    /// Finds each row's threshold for a strong coupling, in the matrix K = `rows` + `shift`·diag(the level's mass).
    pub fn new(space: &Space, rows: &'c Csr, level: &'c Level, shift: f64, smooth: Smooth<'c>) -> Self {
        let mut couplings = Self { rows, level, shift, smooth, thresholds: Vec::new() };
        let share = if let Smooth::System(_) = smooth { STRONG_IN_SYSTEM } else { STRONG };
        let mut thresholds = vec![0.0; rows.dim()];
        space.fold_chunks(rows.dim(), 8, [&mut thresholds], |at, [thresholds]| {
            for (i, threshold) in at.zip(thresholds) {
                let mut diagonal = couplings.diagonal_shift(i) * couplings.smooth(i).powi(2);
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
                *threshold = if total > DOMINATED * diagonal.max(0.0) { share * strongest } else { f64::INFINITY };
            }
            []
        });
        couplings.thresholds = thresholds;
        couplings
    }

    /// The amount shift·massᵢ that the shift adds to diagonal entry i of the level's matrix.
    #[inline(always)]
    pub fn diagonal_shift(&self, i: usize) -> f64 {
        self.shift * self.level.mass(i)
    }

    /// Entry i of the smooth vector, which is 1 if none was given, and in a system.
    #[inline(always)]
    pub fn smooth(&self, i: usize) -> f64 {
        match self.smooth {
            Smooth::Scalar(vector) => vector.get(i).copied().unwrap_or(1.0),
            Smooth::System(_) => 1.0,
        }
    }

    /// The couplings of row i as pairs (column j, −sᵢkᵢⱼsⱼ), including the unshifted diagonal entry's.
    #[inline(always)]
    pub fn of(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let own = -self.smooth(i);
        let is_system = matches!(self.smooth, Smooth::System(_));
        self.rows
            .row(i)
            .map(move |(j, value)| (j, if is_system && j != i { value.abs() } else { own * value * self.smooth(j) }))
    }

    /// The off-diagonal couplings that are strong for row i, as pairs (column j, coupling).
    #[inline(always)]
    pub fn strong(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let threshold = self.thresholds[i];
        self.of(i).filter(move |&(j, coupling)| coupling >= threshold && j != i)
    }

    /// The neighbours j of row i whose coupling is strong both for row i and for row j.
    #[inline(always)]
    fn mutual(&self, i: usize) -> impl Iterator<Item = usize> {
        self.strong(i).filter(|&(j, coupling)| coupling >= self.thresholds[j]).map(|(j, _)| j)
    }

    /// Groups the rows into aggregates. Returns each row's aggregate number (or [`NO_AGGREGATE`]), and the number of
    /// aggregates.
    pub fn aggregate(&self) -> (Vec<u32>, usize) {
        let n = self.rows.dim();
        let mut aggregates = vec![NO_AGGREGATE; n];
        let mut count = 0;
        // A row that has mutually strong neighbours, none of them in an aggregate yet, starts an aggregate with them.
        for i in 0..n {
            if aggregates[i] == NO_AGGREGATE
                && self.mutual(i).all(|j| aggregates[j] == NO_AGGREGATE)
                && self.mutual(i).next().is_some()
            {
                self.mutual(i).chain([i]).for_each(|j| aggregates[j] = count);
                count += 1;
            }
        }
        // Each remaining row joins the aggregate of its strongest neighbour that has one. A second round places the
        // rows whose strong neighbours were only placed in the first.
        let is_left = |&i: &usize| aggregates[i] == NO_AGGREGATE && self.thresholds[i].is_finite();
        let mut left: Vec<usize> = (0..n).filter(is_left).collect();
        for _ in 0..2 {
            let choice = |&i: &usize| {
                let placed = self.strong(i).filter(|&(j, _)| aggregates[j] != NO_AGGREGATE);
                placed.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(NO_AGGREGATE, |(j, _)| aggregates[j])
            };
            let choices: Vec<u32> = left.iter().map(choice).collect();
            left.iter().zip(choices).for_each(|(&i, choice)| aggregates[i] = choice);
            left.retain(|&i| aggregates[i] == NO_AGGREGATE);
        }
        // A row that still has no aggregate becomes one by itself.
        for i in left {
            aggregates[i] = count;
            count += 1;
        }
        (aggregates, count as usize)
    }
}
