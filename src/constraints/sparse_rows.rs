//! The sparse rows lower ≤ Cx ≤ upper of a scaled problem.
//!
//! Each row is divided by a power of two near its length, which changes none of its digits. A row's *distance* is its
//! residual after that, and is within a factor of √2 of the Euclidean one.
//!
//! A metric B = RᵀR that couples the variables would fill C in. So C is then kept as it is, and acts on R⁻¹x.

use std::borrow::Cow;
use std::sync::Arc;

use super::feasibility::{MAPPING, Strictness, Tolerance, distance_rounding};
use super::row::{Row, Tail};
use crate::context::random::fill_normal;
use crate::context::{LOCAL, Space, check_available, vector_bytes};
use crate::error::Result;
use crate::linalg::Computed;
use crate::linalg::vector::{self, power_of_two};
use crate::linear_constraint::Planes;
use crate::operator::{Map, Maps, StoredMetric};
use crate::sparse::{Csr, Rectangular};
use crate::{ConstraintId, Kind};

/// One side of a row lower ≤ cᵀx ≤ upper. An equation counts as its upper side, with a multiplier of either sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Side {
    Lower,
    Upper,
}

impl Side {
    /// The sign s in the inequality s·(cᵀx − side) ≤ 0.
    pub fn sign(self) -> f64 {
        if self == Self::Lower { -1.0 } else { 1.0 }
    }
}

/// The linear map x ↦ CR⁻¹x of some sparse rows C, where R is the factor of a coupling metric, or I.
#[derive(Clone)]
pub(crate) struct RowMap {
    pub matrix: Rectangular,
    /// The metric B = RᵀR, if it couples the variables.
    pub metric: Option<Arc<StoredMetric>>,
}

impl RowMap {
    /// R⁻¹x: the vector that the stored entries of C multiply.
    pub fn unmapped<'x>(&self, x: &'x [f64]) -> Cow<'x, [f64]> {
        let mut x = Cow::Borrowed(x);
        self.metric.iter().for_each(|metric| metric.apply(Map::RInverse, x.to_mut()));
        x
    }

    /// The product of every row with x, as a new vector.
    pub fn product(&self, space: &Space, x: &[f64]) -> Vec<f64> {
        let mut y = vec![0.0; self.matrix.height()];
        self.matrix.multiply(space, &self.unmapped(x), &mut y);
        y
    }

    /// x ← x + weight·R⁻ᵀCᵀy.
    pub fn add_transposed(&self, space: &Space, x: &mut [f64], weight: f64, y: &[f64]) {
        let Some(metric) = &self.metric else { return self.matrix.add_transposed(space, x, weight, y) };
        let mut sum = vec![0.0; x.len()];
        self.matrix.add_transposed(space, &mut sum, 1.0, y);
        metric.apply(Map::RInverseTranspose, &mut sum);
        space.axpy(x, weight, &sum);
    }

    /// ‖ |C|ᵀ|y| ‖ in the metric's units: the size of the terms in R⁻ᵀCᵀy, which its rounding error is relative to.
    /// R⁻ᵀ may magnify those errors far more than its diagonal does, so it is also applied to a random sample of them.
    pub fn transposed_terms(&self, space: &Space, y: &[f64]) -> f64 {
        let terms = || (0..self.matrix.width()).map(|j| self.matrix.columns.row_terms(j, y));
        let Some(metric) = &self.metric else { return space.norm(&terms().collect::<Vec<_>>()) };
        let by_diagonal: Vec<f64> = terms().enumerate().map(|(j, terms)| terms / metric.root(j)).collect();
        let mut sample = vec![0.0; by_diagonal.len()];
        fill_normal(space, &mut sample, 0);
        sample.iter_mut().zip(terms()).for_each(|(error, terms)| *error = terms.copysign(*error));
        metric.apply(Map::RInverseTranspose, &mut sample);
        space.norm(&by_diagonal).max(space.norm(&sample))
    }
}

/// The sparse rows of a scaled problem: equations, and inequalities with one side or two.
#[derive(Clone)]
pub(crate) struct SparseRows {
    pub map: Arc<RowMap>,
    /// The lower side of each row, or −∞.
    pub lower: Vec<f64>,
    /// The upper side of each row, or +∞.
    pub upper: Vec<f64>,
    /// The caller's name for each row.
    pub ids: Vec<ConstraintId>,
    /// For each row, the power of two that it was divided by.
    pub units: Vec<f64>,
    /// The length of each row, which is near 1 or is 0. Under a coupling metric only the metric's diagonal enters it.
    pub lengths: Vec<f64>,
    /// For each row, the size of its terms at the origin that was moved to. Its sides carry their rounding error.
    moved: Vec<f64>,
    /// The relative error of an entry of C, or of R⁻¹x, that comes from the metric.
    pub entry_error: f64,
}

/// The change of variables y = R(x − origin)/length, from the caller's x to the scaled y.
#[derive(Clone, Copy)]
pub(crate) struct Variables<'v> {
    pub maps: Maps<'v>,
    pub origin: &'v [f64],
    pub length: f64,
}

impl SparseRows {
    /// The caller's rows `planes`, in the scaled `variables`.
    pub fn new(planes: &Planes, Variables { maps, origin, length }: Variables) -> Result<Self> {
        let n = origin.len();
        let metric = maps.stored();
        let mut matrix = if metric.is_some() { planes.matrix.clone() } else { mapped_rows(&planes.matrix, maps, n)? };
        let mut this = Self {
            map: Arc::new(RowMap { matrix: Rectangular::new(Csr::with_capacity(0, 0), 0), metric: None }),
            lower: Vec::new(),
            upper: Vec::new(),
            ids: planes.ids.clone(),
            units: Vec::new(),
            lengths: Vec::new(),
            moved: Vec::new(),
            entry_error: if maps.is_exact(&LOCAL, n)? { 0.0 } else { MAPPING },
        };
        let has_moved = origin.iter().any(|&entry| entry != 0.0);
        let mut entries = Vec::new();
        for k in 0..planes.len() {
            entries.clear();
            entries.extend(matrix.row(k).map(|(j, value)| value / metric.as_ref().map_or(1.0, |b| b.root(j))));
            let row_length = vector::short_norm(&entries);
            let unit = power_of_two(row_length);
            matrix.values[matrix.starts[k]..matrix.starts[k + 1]].iter_mut().for_each(|value| *value /= unit);
            // side ← (side − cᵀorigin)/(unit·length). A side that overflows towards the far end stays finite.
            let from_origin = |side: f64| match has_moved && side.is_finite() {
                true => -planes.matrix.accurate_row_dot(k, origin, side).value / unit / length,
                false => side / unit / length,
            };
            this.lower.push(from_origin(planes.lower[k]).min(f64::MAX));
            this.upper.push(from_origin(planes.upper[k]).max(f64::MIN));
            this.moved.push(if has_moved { planes.matrix.row_terms(k, origin) / unit / length } else { 0.0 });
            this.units.push(unit);
            this.lengths.push(row_length / unit);
        }
        Ok(Self { map: Arc::new(RowMap { matrix: Rectangular::new(matrix, n), metric }), ..this })
    }

    /// These rows with other sides, which count as exact.
    pub fn with_sides(&self, lower: Vec<f64>, upper: Vec<f64>) -> Self {
        Self { lower, upper, moved: vec![0.0; self.len()], ..self.clone() }
    }

    /// These rows with no sides but those of the equations.
    pub fn only_equations(&self) -> Self {
        let mut relaxed = self.clone();
        for k in (0..self.len()).filter(|&k| !self.is_equation(k)) {
            (relaxed.lower[k], relaxed.upper[k]) = (f64::NEG_INFINITY, f64::INFINITY);
        }
        relaxed
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// The stored entries, by rows.
    pub fn entries(&self) -> &Csr {
        &self.map.matrix.rows
    }

    pub fn is_equation(&self, k: usize) -> bool {
        self.lower[k] == self.upper[k]
    }

    /// The indices of the equations, apart from those with no entries.
    pub fn equations(&self) -> Vec<usize> {
        (0..self.len()).filter(|&k| self.is_equation(k) && self.lengths[k] > 0.0).collect()
    }

    /// The finite sides of all the rows that are not equations.
    pub fn inequalities(&self) -> impl Iterator<Item = (usize, Side)> {
        let sides =
            (0..self.len()).filter(|&k| !self.is_equation(k)).flat_map(|k| [(k, Side::Lower), (k, Side::Upper)]);
        sides.filter(|&(k, side)| self.level(k, side).is_finite())
    }

    /// The value of one side of row k.
    pub fn level(&self, k: usize, side: Side) -> f64 {
        if side == Side::Lower { self.lower[k] } else { self.upper[k] }
    }

    /// The magnitude of the data that one side of row k was computed from.
    fn size(&self, k: usize, side: Side) -> f64 {
        self.level(k, side).abs() + self.moved[k]
    }

    /// A bound on the distance from one side of row k to its exact value. It is zero unless the origin has moved.
    fn level_error(&self, k: usize, side: Side) -> f64 {
        let growth = (self.entries().columns_of(k).len() + 1) as f64 * f64::EPSILON;
        let of_sum = f64::EPSILON * self.level(k, side).abs() + 2.0 * growth * growth * self.size(k, side);
        if self.moved[k] > 0.0 { of_sum } else { 0.0 }
    }

    /// The signed distance s·(cᵀx − side) to one side of row k as the caller stated it, in twice the working precision
    /// and with an error bound. `unmapped` is R⁻¹x.
    pub fn accurate_distance(&self, k: usize, side: Side, unmapped: &[f64]) -> Computed {
        let Computed { value, error } = self.entries().accurate_row_dot(k, unmapped, self.level(k, side));
        let of_entries =
            if self.entry_error > 0.0 { self.entry_error * self.entries().row_terms(k, unmapped) } else { 0.0 };
        Computed { value: side.sign() * value, error: error + of_entries + self.level_error(k, side) }
    }

    /// For each row, the side that x is farther beyond, or nearer to, and the distance by which x violates it. That is
    /// negative if x lies strictly between the sides. `unmapped` is R⁻¹x.
    pub fn excesses(&self, unmapped: &[f64]) -> impl Iterator<Item = (usize, Side, f64)> {
        (0..self.len()).map(move |k| {
            let value = self.entries().row_dot(k, unmapped);
            let (below, above) = (self.lower[k] - value, value - self.upper[k]);
            let side = if below > above && !self.is_equation(k) { Side::Lower } else { Side::Upper };
            (k, side, if value.is_nan() { value } else { below.max(above) })
        })
    }

    /// The distance by which a point of norm `length` may violate one side of row k. `unmapped` is R⁻¹x.
    pub fn tolerance(
        &self,
        tolerance: &Tolerance,
        strictness: Strictness,
        (k, side): (usize, Side),
        unmapped: &[f64],
        length: f64,
    ) -> f64 {
        let stretch = if self.lengths[k] > 0.0 { self.lengths[k] } else { return 0.0 };
        let terms = self.entries().row_terms(k, unmapped) / stretch;
        stretch * tolerance.at(strictness, length, terms, distance_rounding(self.size(k, side)) / stretch)
    }

    /// The gradient of the distance to one side of row k, as a dense vector.
    pub fn gradient(&self, k: usize, side: Side) -> Vec<f64> {
        let mut gradient = vec![0.0; self.map.matrix.width()];
        self.entries().row(k).for_each(|(j, value)| gradient[j] = side.sign() * value);
        self.map.metric.iter().for_each(|metric| metric.apply(Map::RInverseTranspose, &mut gradient));
        gradient
    }

    /// One side of row k as a dense half-space, or the equation k as a dense hyperplane.
    pub fn plane(&self, space: &Space, k: usize, side: Side) -> Row {
        let kind = if self.is_equation(k) { Kind::Hyperplane } else { Kind::Halfspace };
        let normal = self.gradient(k, side);
        let size = self.size(k, side) / space.norm(&normal).max(f64::MIN_POSITIVE);
        let tail = Tail { error: self.level_error(k, side), normal_error: self.entry_error, ..Tail::default() };
        let level = side.sign() * self.level(k, side);
        Row::with_tail(space, Some(self.ids[k]), kind, normal, level, tail).with_size(size.min(f64::MAX))
    }

    /// The distances of the finite sides from the origin, in increasing order, without those that are rounding error.
    pub fn stated_lengths(&self) -> Vec<f64> {
        let sides =
            (0..self.len()).filter(|&k| self.lengths[k] > 0.0).flat_map(|k| [(k, Side::Lower), (k, Side::Upper)]);
        let is_stated = |&(k, side): &(usize, Side)| self.level(k, side).abs() > distance_rounding(self.size(k, side));
        let mut lengths: Vec<f64> = sides.filter(is_stated).map(|(k, side)| self.level(k, side).abs()).collect();
        lengths.sort_unstable_by(f64::total_cmp);
        lengths
    }
}

/// The rows of CR⁻¹ for the factor R of a metric. If R couples the n variables, each row may have n entries.
fn mapped_rows(rows: &Csr, maps: Maps, n: usize) -> Result<Csr> {
    if maps.is_euclidean() {
        return Ok(rows.clone());
    }
    let mut mapped = Csr::with_capacity(rows.dim(), rows.values.len());
    if !maps.couples {
        let roots = maps.image(Map::R, vec![1.0; n])?;
        (0..rows.dim()).for_each(|k| mapped.push_row(rows.row(k).map(|(j, value)| (j, value / roots[j]))));
        return Ok(mapped);
    }
    let item = "linear_constraints under a metric that is not a stored matrix";
    check_available(item, vector_bytes(6 * rows.dim(), n))?;
    for k in 0..rows.dim() {
        let mut normal = vec![0.0; n];
        rows.row(k).for_each(|(j, value)| normal[j] = value);
        mapped.push_row(maps.image(Map::RInverseTranspose, normal)?.into_iter().enumerate());
    }
    Ok(mapped)
}
