//! A ball, hole, sphere, half-space or hyperplane of the scaled problem.
//!
//! Moving the origin and scaling a normal to length 1 both round the data. A row keeps what was rounded off, so that a
//! distance to the constraint *as it was stated* can be found to about ε² of its terms.

use std::sync::Arc;

use super::feasibility::{COMPENSATED, PARALLEL, distance_rounding};
use crate::context::space::Space;
use crate::linalg::compensated::{Computed, Sum, quotient, square, two_product, two_sum};
use crate::linalg::vector::power_of_two;
use crate::solution::{ConstraintId, Kind};

/// A constraint other than a bound.
#[derive(Clone)]
pub(crate) struct Row {
    /// `None` if it is ours: a ball around the feasible set, or a plane between the pieces of a split.
    pub id: Option<ConstraintId>,
    pub kind: Kind,
    /// The centre, or the unit normal.
    vector: Arc<Vec<f64>>,
    pub level: f64,
    /// The size of its data, before the origin was moved. A plain distance to it is known to ε of this.
    pub size: f64,
    pub tail: Arc<Tail>,
}

/// The stated data of a row less the stored ones.
#[derive(Default)]
pub(crate) struct Tail {
    /// What rounding took from the centre or the normal. Empty for zero.
    pub vector: Vec<f64>,
    /// What rounding took from a plane's offset. A radius is stored exactly.
    pub level: f64,
    /// The error that is left in the level, or in the centre and the radius together.
    pub error: f64,
    /// The relative error that is left in each entry of a normal.
    pub normal_error: f64,
}

impl Tail {
    fn entry(&self, i: usize) -> f64 {
        self.vector.get(i).copied().unwrap_or(0.0)
    }
}

/// Splits a vector in twice the working precision into its leading doubles and their remainders. The second vector is empty
/// if every remainder is zero.
fn unzipped(n: usize, entry: impl Fn(usize) -> [f64; 2]) -> (Vec<f64>, Vec<f64>) {
    let mut heads = vec![0.0; n];
    let mut tails = Vec::new();
    for (i, [head, tail]) in (0..n).map(entry).enumerate().filter(|(_, entry)| *entry != [0.0; 2]) {
        heads[i] = head;
        if tail != 0.0 {
            if tails.is_empty() {
                tails = vec![0.0; n];
            }
            tails[i] = tail;
        }
    }
    (heads, tails)
}

impl Row {
    /// A row whose data are exact.
    pub fn new(space: &Space, id: Option<ConstraintId>, kind: Kind, vector: Vec<f64>, level: f64) -> Self {
        Self::with_tail(space, id, kind, vector, level, Tail::default())
    }

    pub fn with_tail(
        space: &Space,
        id: Option<ConstraintId>,
        kind: Kind,
        vector: Vec<f64>,
        level: f64,
        tail: Tail,
    ) -> Self {
        let size = if kind.is_round() { space.norm(&vector) + level } else { level.abs() };
        let row = Self { id, kind, vector: Arc::new(vector), level, size, tail: Arc::new(tail) };
        if kind.is_round() { row } else { row.with_unit_normal(space) }
    }

    /// This plane with its normal scaled to length 1, unless that is zero.
    pub fn with_unit_normal(self, space: &Space) -> Self {
        let length = space.norm(&self.vector);
        if length == 0.0 {
            return self;
        }
        let (vector, vector_tail) = unzipped(self.vector.len(), |i| quotient(self.entry(i), length));
        let [level, level_tail] = quotient([self.level, self.tail.level], length);
        let is_exact = level_tail == 0.0 && space.on_all_ranks(vector_tail.is_empty());
        let rounding = if is_exact { 0.0 } else { COMPENSATED };
        let tail = Tail {
            vector: vector_tail,
            level: level_tail,
            error: self.tail.error / length + rounding * level.abs(),
            normal_error: self.tail.normal_error + rounding,
        };
        Self { vector: Arc::new(vector), level, size: self.size / length, tail: Arc::new(tail), ..self }
    }

    /// Entry i of a sphere's centre or a plane's normal, as the stored double and what rounding took from it.
    pub fn entry(&self, i: usize) -> [f64; 2] {
        [self.vector[i], self.tail.entry(i)]
    }

    /// The centre c of a ball, hole or sphere.
    pub fn center(&self) -> &[f64] {
        &self.vector
    }

    /// The normal b of a plane, as a new dense vector.
    pub fn dense_normal(&self) -> Vec<f64> {
        self.vector.to_vec()
    }

    /// The variables in which a plane's normal, or a sphere's centre, is not zero.
    pub fn support(&self) -> impl Iterator<Item = usize> {
        (0..self.vector.len()).filter(|&i| self.vector[i] != 0.0)
    }

    /// bᵀx, for a plane's normal b.
    pub fn normal_dot(&self, space: &Space, x: &[f64]) -> f64 {
        space.dot(&self.vector, x)
    }

    /// |b|ᵀ|x|, the size of the terms in [`Self::normal_dot`].
    pub fn normal_terms(&self, space: &Space, x: &[f64]) -> f64 {
        space.dot_magnitudes(&self.vector, x)
    }

    /// y += weight·b, for a plane's normal b.
    pub fn add_normal(&self, space: &Space, y: &mut [f64], weight: f64) {
        space.axpy(y, weight, &self.vector);
    }

    /// The length of a sphere's centre or a plane's normal. That of a normal is 1, or 0 if the plane has none.
    pub fn norm(&self, space: &Space) -> f64 {
        space.norm(&self.vector)
    }

    /// The sign s for which this plane's normal is s times that of `other`, up to rounding. `None` if they are not parallel.
    pub fn parallel_sign(&self, space: &Space, other: &Self) -> Option<f64> {
        let sign = space.dot(&self.vector, &other.vector).signum();
        let excess =
            self.vector.iter().zip(other.vector.iter()).map(|(a, b)| (a - sign * b).abs() - PARALLEL * a.abs());
        (space.max(excess) <= 0.0).then_some(sign)
    }

    /// This row, with `size` as the size of its data.
    pub fn with_size(self, size: f64) -> Self {
        Self { size, ..self }
    }

    /// The error of [`Self::distance`] that comes from the row's data.
    pub fn rounding(&self) -> f64 {
        distance_rounding(self.size)
    }

    /// −1 for a hole, which keeps the side that the others exclude.
    pub fn sign(&self) -> f64 {
        if self.kind == Kind::Outside { -1.0 } else { 1.0 }
    }

    /// The signed distance to the boundary: positive on the side that an inequality excludes.
    pub fn distance(&self, space: &Space, x: &[f64]) -> f64 {
        let measure = if self.kind.is_round() { space.distance(x, &self.vector) } else { space.dot(x, &self.vector) };
        self.sign() * (measure - self.level)
    }

    /// As [`Self::distance`], for the constraint as it was stated, and in twice the working precision.
    pub fn accurate_distance(&self, space: &Space, x: &[f64]) -> Computed {
        if self.kind.is_round() {
            // ‖x − c‖ − r = (‖x − c‖² − r²)/(‖x − c‖ + r).
            let from_center = space.distance(x, &self.vector);
            let unit = power_of_two(from_center + self.level);
            let (power, length) = self.power(space, x, from_center, unit);
            let Computed { value, error } = power.rounded();
            let factor = unit / (length + self.level / unit).max(f64::MIN_POSITIVE);
            let distance = factor * value;
            let error = factor * error + distance_rounding(distance.abs()) + self.tail.error;
            return Computed { value: self.sign() * distance, error };
        }
        let terms = space.dot_magnitudes(&self.vector, x);
        let product = Sum::new(space, x.len(), terms, |i| {
            let [head, error] = two_product(self.vector[i], x[i]);
            [head, error + self.tail.entry(i) * x[i]]
        });
        let Computed { value, error } = product.minus([self.level, self.tail.level]).rounded();
        Computed { value, error: error + self.tail.error + self.tail.normal_error * terms }
    }

    /// The power ‖x − c‖² − r² of x with respect to this sphere, and ‖x − c‖. Both are in `unit`, a power of two.
    /// `from_center` is ‖x − c‖ in working precision.
    fn power(&self, space: &Space, x: &[f64], from_center: f64, unit: f64) -> (Sum, f64) {
        let size = (from_center / unit).powi(2) + f64::EPSILON;
        let squares = Sum::new(space, x.len(), size, |i| {
            let [head, tail] = two_sum(x[i], -self.vector[i]);
            square([head / unit, (tail - self.tail.entry(i)) / unit])
        });
        (squares.minus(square([self.level / unit, 0.0])), squares.parts[0].max(0.0).sqrt())
    }

    /// The gradient of ±½‖x − c‖², or the normal.
    pub fn gradient(&self, x: &[f64]) -> Vec<f64> {
        if !self.kind.is_round() {
            return self.vector.to_vec();
        }
        (0..x.len()).map(|i| self.sign() * (x[i] - self.vector[i] - self.tail.entry(i))).collect()
    }

    /// The half-space in which the power with respect to this sphere is at most that with respect to `other`. The two
    /// spheres meet on its boundary, their radical plane. Its normal is not scaled to length 1.
    ///
    /// ```text
    /// (c₂ − c₁)ᵀx ≤ ½(‖c₂‖² − r₂²) − ½(‖c₁‖² − r₁²).
    /// ```
    pub fn radical_plane(&self, space: &Space, other: &Self) -> Self {
        let (normal, normal_tail) = unzipped(self.vector.len(), |i| {
            let [head, tail] = two_sum(other.vector[i], -self.vector[i]);
            two_sum(head, tail + (other.tail.entry(i) - self.tail.entry(i)))
        });
        let origin = vec![0.0; normal.len()];
        let unit = power_of_two(self.size.max(other.size));
        let [own, others] =
            [self, other].map(|row| row.power(space, &origin, space.distance(&origin, &row.vector), unit).0);
        let difference = others.minus(own.parts);
        let halved = |square: f64| 0.5 * square * unit * unit;
        let [level, level_tail] = difference.parts.map(halved);
        let size = (self.size + other.size) * other.level;
        let inherited = self.tail.error * self.level + other.tail.error * other.level;
        // Adding the centres' tails rounds each entry by ε of them, which is not small beside a difference of close centres.
        let of_tails = f64::EPSILON * (space.norm(&self.tail.vector) + space.norm(&other.tail.vector));
        let error =
            halved(difference.error + own.error) + inherited + of_tails * (space.norm(&self.vector) + self.level);
        let normal_error = if of_tails > 0.0 { COMPENSATED } else { 0.0 };
        let tail = Tail { vector: normal_tail, level: level_tail, error, normal_error };
        Self { id: None, kind: Kind::Halfspace, vector: Arc::new(normal), level, size, tail: Arc::new(tail) }
    }
}
