//! A ball, hole, sphere, half-space or hyperplane of the scaled problem.
//!
//! Moving the origin and scaling a normal to length 1 both round the data. A row keeps what was rounded off, so that a
//! distance to the constraint *as it was stated* can be found to about ε² of its terms.

use std::sync::Arc;

use super::feasibility::{COMPENSATED, PARALLEL, distance_rounding};
use crate::context::Space;
use crate::linalg::vector::power_of_two;
use crate::linalg::{Computed, Sum, quotient, square, two_product, two_sum};
use crate::{ConstraintId, Kind};

/// A constraint other than a bound: a ball, hole (excluded ball) or sphere on ‖x − c‖, or a half-space or hyperplane on
/// bᵀx.
#[derive(Clone)]
pub(crate) struct Row {
    /// The caller's name for the constraint. `None` if the solver added it: a ball around the feasible set, or a plane
    /// between the pieces of a split.
    pub id: Option<ConstraintId>,
    pub kind: Kind,
    /// The centre c of a ball, hole or sphere, or the unit normal b of a plane.
    vector: Arc<Vec<f64>>,
    /// The radius of a ball, hole or sphere, or the offset of a plane bᵀx = level.
    pub level: f64,
    /// The magnitude of the row's data before the origin was moved. [`Self::distance`] has an error of a few ε·size.
    pub size: f64,
    pub tail: Arc<Tail>,
}

/// The low-order parts of a row's data: the exact values less the stored doubles, and bounds on the errors that remain.
#[derive(Default)]
pub(crate) struct Tail {
    /// The exact centre or normal less the stored one. Empty means all zero.
    pub vector: Vec<f64>,
    /// A plane's exact offset less the stored one. A radius is stored exactly.
    pub level: f64,
    /// A bound on the error that remains, with the low-order parts added, in a plane's offset, or in a sphere's centre
    /// and radius together.
    pub error: f64,
    /// A bound on the relative error that remains in each entry of a plane's normal, with its low-order part added.
    pub normal_error: f64,
}

impl Tail {
    /// The low-order part of entry i of the row's centre or normal.
    fn entry(&self, i: usize) -> f64 {
        self.vector.get(i).copied().unwrap_or(0.0)
    }
}

/// Splits a vector in twice the working precision into its leading doubles and their remainders. The second vector is
/// empty if every remainder is zero.
fn split_heads_and_tails(n: usize, entry: impl Fn(usize) -> [f64; 2]) -> (Vec<f64>, Vec<f64>) {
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
    /// A row whose data are exact: `vector` is its centre or normal, and `level` its radius or offset. A plane is
    /// scaled to a unit normal.
    pub fn new(space: &Space, id: Option<ConstraintId>, kind: Kind, vector: Vec<f64>, level: f64) -> Self {
        Self::with_tail(space, id, kind, vector, level, Tail::default())
    }

    /// A row with the centre or normal `vector`, the radius or offset `level`, and their low-order parts in `tail`. A
    /// plane is scaled to a unit normal.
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

    /// This plane with its normal and offset divided by the normal's length. A zero normal is left as it is.
    pub fn with_unit_normal(self, space: &Space) -> Self {
        let length = space.norm(&self.vector);
        if length == 0.0 {
            return self;
        }
        let (vector, vector_tail) = split_heads_and_tails(self.vector.len(), |i| quotient(self.entry(i), length));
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

    /// Entry i of a sphere's centre or a plane's normal, as [stored double, low-order part].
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

    /// b|ᵀ|x| for a plane's normal b: the magnitude of the terms in bᵀx.
    pub fn normal_terms(&self, space: &Space, x: &[f64]) -> f64 {
        space.dot_magnitudes(&self.vector, x)
    }

    /// y += weight·b, for a plane's normal b.
    pub fn add_normal(&self, space: &Space, y: &mut [f64], weight: f64) {
        space.axpy(y, weight, &self.vector);
    }

    /// The norm of a sphere's centre or of a plane's normal. A normal has norm 1, or 0 if the plane is degenerate.
    pub fn norm(&self, space: &Space) -> f64 {
        space.norm(&self.vector)
    }

    /// The sign s for which this plane's normal is s times that of `other`, up to rounding. `None` if they are not
    /// parallel.
    pub fn parallel_sign(&self, space: &Space, other: &Self) -> Option<f64> {
        let sign = space.dot(&self.vector, &other.vector).signum();
        let excess =
            self.vector.iter().zip(other.vector.iter()).map(|(a, b)| (a - sign * b).abs() - PARALLEL * a.abs());
        (space.max(excess) <= 0.0).then_some(sign)
    }

    /// This row, with `size` as the magnitude of its data, which its rounding error is relative to.
    pub fn with_size(self, size: f64) -> Self {
        Self { size, ..self }
    }

    /// The rounding error in a distance to this constraint that comes from the constraint's own data.
    pub fn rounding(&self) -> f64 {
        distance_rounding(self.size)
    }

    /// The sign s in the inequality s·(‖x − c‖ − r) ≤ 0 or s·(bᵀx − level) ≤ 0: −1 for a hole (an excluded ball), and
    /// otherwise 1.
    pub fn sign(&self) -> f64 {
        if self.kind == Kind::Outside { -1.0 } else { 1.0 }
    }

    /// The signed distance from x to the constraint's boundary: positive on the side that an inequality excludes.
    pub fn distance(&self, space: &Space, x: &[f64]) -> f64 {
        let measure = if self.kind.is_round() { space.distance(x, &self.vector) } else { space.dot(x, &self.vector) };
        self.sign() * (measure - self.level)
    }

    /// The signed distance from x to the boundary of the constraint as the caller stated it, computed in twice the
    /// working precision, with an error bound.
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
        // The distance to a plane is bᵀx − level.
        let terms = space.dot_magnitudes(&self.vector, x);
        let product = Sum::new(space, x.len(), terms, |i| {
            let [head, error] = two_product(self.vector[i], x[i]);
            [head, error + self.tail.entry(i) * x[i]]
        });
        let Computed { value, error } = product.minus([self.level, self.tail.level]).rounded();
        Computed { value, error: error + self.tail.error + self.tail.normal_error * terms }
    }

    /// Returns (‖x − c‖² − r²)/unit², the power of x with respect to this sphere, and ‖x − c‖/unit. `unit` is a power
    /// of two, and `from_center` is ‖x − c‖ in working precision.
    fn power(&self, space: &Space, x: &[f64], from_center: f64, unit: f64) -> (Sum, f64) {
        let size = (from_center / unit).powi(2) + f64::EPSILON;
        let squares = Sum::new(space, x.len(), size, |i| {
            let [head, tail] = two_sum(x[i], -self.vector[i]);
            square([head / unit, (tail - self.tail.entry(i)) / unit])
        });
        (squares.minus(square([self.level / unit, 0.0])), squares.parts[0].max(0.0).sqrt())
    }

    /// The constraint's gradient at x: x − c for a ball or sphere, c − x for a hole, and the normal for a plane.
    pub fn gradient(&self, x: &[f64]) -> Vec<f64> {
        if !self.kind.is_round() {
            return self.vector.to_vec();
        }
        (0..x.len()).map(|i| self.sign() * (x[i] - self.vector[i] - self.tail.entry(i))).collect()
    }

    /// The half-space ‖x − c₁‖² − r₁² ≤ ‖x − c₂‖² − r₂², for this sphere (c₁, r₁) and `other` (c₂, r₂). The two spheres
    /// meet on its boundary, their radical plane. Its normal is not scaled to length 1.
    ///
    /// ```text
    /// (c₂ − c₁)ᵀx ≤ ½(‖c₂‖² − r₂²) − ½(‖c₁‖² − r₁²).
    /// ```
    pub fn radical_plane(&self, space: &Space, other: &Self) -> Self {
        let (normal, normal_tail) = split_heads_and_tails(self.vector.len(), |i| {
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
        // Adding the centres' low-order parts rounds each entry by ε times those parts, which is not small beside the
        // difference of two close centres.
        let of_tails = f64::EPSILON * (space.norm(&self.tail.vector) + space.norm(&other.tail.vector));
        let error =
            halved(difference.error + own.error) + inherited + of_tails * (space.norm(&self.vector) + self.level);
        let normal_error = if of_tails > 0.0 { COMPENSATED } else { 0.0 };
        let tail = Tail { vector: normal_tail, level: level_tail, error, normal_error };
        Self { id: None, kind: Kind::Halfspace, vector: Arc::new(normal), level, size, tail: Arc::new(tail) }
    }
}
