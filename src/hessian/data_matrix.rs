//! The matrix B of a least-squares term ½‖Bx − d‖², whose Hessian BᵀB is a part of the objective's, or all of it.
//!
//! The solvers see it as √s·BR⁻¹, for the Hessian's scale s and a metric's factor R. Values and gradients come from
//! the residual r = Bx − d. Their rounding errors are then relative to ‖r‖, where those of BᵀB would be relative to
//! ‖d‖.

use faer::Mat;

use super::{Hessian, Terms};
use crate::error::{Error, Result};
use crate::linalg::vector;
use crate::operator::{Map, Maps, RectangularMap};
use crate::sparse::{AccurateProduct, RectangularMatrix, RectangularUpdate, Transpose};

/// A plain product Bᵀu is taken to be off by at most PRODUCT_ROUNDING·‖B‖‖u‖.
const PRODUCT_ROUNDING: f64 = 4.0 * f64::EPSILON;

/// The least-squares term of an objective, as the caller gave it.
pub(crate) struct Squares<'a> {
    /// The caller's B, with no scale and no metric.
    pub map: &'a dyn RectangularMap,
    /// The caller's d.
    pub target: &'a [f64],
    /// The rest A of the Hessian A + BᵀB, unless it is zero.
    pub quadratic: Option<Box<Hessian<'a>>>,
}

/// The matrix √s·BR⁻¹ of a Hessian's least-squares term.
#[derive(Clone, Copy)]
pub(crate) struct DataMatrix<'a> {
    pub(super) hessian: &'a Hessian<'a>,
    pub(super) squares: &'a Squares<'a>,
    /// The maps of R, or of the identity where the matrix acts on the caller's variables.
    maps: Maps<'a>,
}

/// The term ½‖r‖² at one point, where r = Bx − d.
pub(crate) struct TermAtPoint {
    pub value: f64,
    /// The gradient Bᵀr.
    pub gradient: Vec<f64>,
    /// A bound on the distance from `gradient` to the exact product of Bᵀ with the computed r.
    pub gradient_error: f64,
    /// With t = |B||x| + |d|, the magnitudes ‖r‖‖t‖ for the value and ‖ |B|ᵀt ‖ for the gradient. Zero if they were not
    /// computed.
    pub terms: Terms,
}

impl<'a> Hessian<'a> {
    /// The matrix of the least-squares term, if the objective has one.
    pub fn data_matrix(&'a self) -> Option<DataMatrix<'a>> {
        self.squares.as_ref().map(|squares| DataMatrix { hessian: self, squares, maps: self.maps })
    }

    /// The matrix of the least-squares term, if the Hessian is BᵀB and nothing else.
    pub fn gram_root(&'a self) -> Option<DataMatrix<'a>> {
        self.data_matrix().filter(|matrix| matrix.squares.quadratic.is_none())
    }

    /// The part A of the Hessian that does not come from a least-squares term. `None` if there is no such part.
    pub fn quadratic_part(&self) -> Option<&Hessian<'a>> {
        self.squares.as_ref().map_or(Some(self), |squares| squares.quadratic.as_deref())
    }

    /// The error (2 + √m)·ε‖A‖ of an eigenvalue that is found from products with BᵀB, each entry of which may be a sum
    /// over all m rows. Zero with no least-squares term.
    pub fn gram_error(&self) -> f64 {
        self.data_matrix().map_or(0.0, |matrix| (2.0 + (matrix.global_rows() as f64).sqrt()) * self.rounding())
    }
}

impl<'a> DataMatrix<'a> {
    /// This matrix without the metric: √s·B, which acts on the caller's variables.
    pub fn unmapped(self) -> Self {
        Self { maps: Maps::EUCLIDEAN, ..self }
    }

    /// The number of rows of B on this rank.
    pub fn rows(self) -> usize {
        self.squares.map.shape()[0]
    }

    /// The number of rows of B on all ranks together.
    pub fn global_rows(self) -> usize {
        self.hessian.space().count(self.rows())
    }

    /// The caller's B, if it is stored.
    pub fn stated(self) -> Option<&'a RectangularMatrix> {
        self.squares.map.stored()
    }

    /// The caller's B and the weights w for which this matrix is B·diag(w). `None` unless B is stored and the metric is
    /// diagonal.
    pub fn stored(self) -> Result<Option<(&'a RectangularMatrix, Vec<f64>)>> {
        let weights = || self.maps.image(Map::RInverse, vec![self.scale(); self.hessian.dim()]);
        self.stated().filter(|_| !self.maps.couples).map(|matrix| Ok((matrix, weights()?))).transpose()
    }

    /// The factor √s on B. It is a power of two, since s is a power of four.
    pub fn scale(self) -> f64 {
        self.hessian.scale().sqrt()
    }

    /// An estimate of ‖B‖ from below, if the Hessian is BᵀB. With a quadratic part it is the root of the whole norm.
    pub fn norm(self) -> f64 {
        self.hessian.norm().sqrt()
    }

    /// Records the lower bound ‖B‖ ≥ `at_least`.
    pub fn observe_norm(self, at_least: f64) {
        self.hessian.estimates.observe_norm(at_least * at_least);
    }

    /// The error of a plain product Bᵀu, where `length` is ‖u‖.
    pub fn product_error(self, length: f64) -> f64 {
        PRODUCT_ROUNDING.max(self.hessian.noise()) * self.norm() * length
    }

    /// Carries out y ← gain·Bx + keep·y, or the same with Bᵀ. A product with B is counted. One with Bᵀ is not, since it
    /// follows one with B.
    pub fn update(self, update: RectangularUpdate) -> Result<()> {
        let (context, map) = (self.hessian.context, self.squares.map);
        let update = RectangularUpdate { gain: update.gain * self.scale(), ..update };
        if update.transpose == Transpose::No {
            context.count_products(1);
        }
        if self.maps.is_euclidean() {
            return map.update(context, update);
        }
        let mapped = if update.transpose == Transpose::No {
            let mapped = self.maps.image(Map::RInverse, context.copy(update.x))?;
            map.update(context, RectangularUpdate { x: &mapped, ..update })?;
            mapped
        } else {
            let mut image = context.zeros(update.y.len());
            map.update(context, RectangularUpdate { keep: 0.0, y: &mut image, ..update })?;
            self.maps.apply(Map::RInverseTranspose, &mut image)?;
            context.space.axpby(update.y, update.keep, 1.0, &image);
            image
        };
        context.recycle(mapped);
        Ok(())
    }

    /// Carries out y ← gain·Bx + keep·y. Also returns Bᵀy if the same pass over a stored B can give it.
    pub fn update_and_transpose(self, x: &[f64], [gain, keep]: [f64; 2], y: &mut [f64]) -> Result<Option<Vec<f64>>> {
        let (context, stored) = (self.hessian.context, self.stated().filter(|_| self.maps.is_euclidean()));
        let fused =
            stored.and_then(|matrix| matrix.update_and_transpose(&context.space, x, [gain * self.scale(), keep], y));
        let Some(mut image) = fused else {
            return self.update(RectangularUpdate { transpose: Transpose::No, gain, x, keep, y }).map(|()| None);
        };
        context.count_products(1);
        context.space.scale(&mut image, self.scale());
        Ok(Some(image))
    }

    /// Bx or Bᵀx, as a new vector.
    pub fn product(self, transpose: Transpose, x: &[f64]) -> Result<Vec<f64>> {
        let mut y = vec![0.0; if transpose == Transpose::No { self.rows() } else { self.hessian.dim() }];
        self.update(RectangularUpdate { transpose, gain: 1.0, x, keep: 0.0, y: &mut y })?;
        Ok(y)
    }

    /// The caller's d, times √s/`length`: the target for variables in units of that length.
    pub fn target(self, length: f64) -> Vec<f64> {
        self.squares.target.iter().map(|entry| entry / length * self.scale()).collect()
    }

    /// The residual Bx − `target`, by a plain product. The zero vector costs none.
    pub fn residual(self, x: &[f64], target: &[f64]) -> Result<Vec<f64>> {
        let mut residual = vector::scaled(-1.0, target);
        if self.hessian.space().any(x, |entry| entry != 0.0) {
            self.update(RectangularUpdate { transpose: Transpose::No, gain: 1.0, x, keep: 1.0, y: &mut residual })?;
        }
        Ok(residual)
    }

    /// The residual Bx − `target` with its terms, in compensated arithmetic, for the stored `matrix` B.
    fn compensated_residual(self, matrix: &RectangularMatrix, x: &[f64], target: &[f64]) -> Result<AccurateProduct> {
        self.hessian.context.count_products(1);
        let stated = self.maps.image(Map::RInverse, vector::scaled(self.scale(), x))?;
        Ok(matrix.accurate_product(self.hessian.space(), &stated, vector::scaled(-1.0, target)))
    }

    /// The residual Bx − `target`, in compensated arithmetic if B is stored.
    pub fn accurate_residual(self, x: &[f64], target: &[f64]) -> Result<Vec<f64>> {
        match self.stated() {
            Some(matrix) => Ok(self.compensated_residual(matrix, x, target)?.sum),
            None => self.residual(x, target),
        }
    }

    /// The term ½‖Bx − `target`‖² and its gradient, by one plain product with B and one with Bᵀ.
    pub fn at(self, x: &[f64], target: &[f64]) -> Result<TermAtPoint> {
        let residual = self.residual(x, target)?;
        let length = self.hessian.space().norm(&residual);
        let gradient = self.product(Transpose::Yes, &residual)?;
        let terms = Terms::default();
        finite(
            TermAtPoint { value: 0.5 * length * length, gradient, gradient_error: self.product_error(length), terms },
            self,
        )
    }

    /// The term ½‖Bx − `target`‖² and its gradient in compensated arithmetic, with their terms. `None` unless B is
    /// stored.
    pub fn accurately_at(self, x: &[f64], target: &[f64]) -> Result<Option<TermAtPoint>> {
        self.stated()
            .map(|matrix| self.with_gradient(matrix, self.compensated_residual(matrix, x, target)?))
            .transpose()
    }

    /// The term ½‖Bx − `target`‖² with its terms, at an x in the caller's variables.
    pub fn at_stated(self, x: &[f64], target: &[f64]) -> Result<TermAtPoint> {
        if let Some(matrix) = self.stated() {
            return self.with_gradient(matrix, self.unmapped().compensated_residual(matrix, x, target)?);
        }
        let term = self.unmapped().at(x, target)?;
        Ok(TermAtPoint { terms: self.sample_terms(&self.maps.image(Map::R, x.to_vec())?, target, term.value)?, ..term })
    }

    /// The term at a point with this `residual`, for the stored `matrix` B. Its gradient is a compensated sum.
    fn with_gradient(self, matrix: &RectangularMatrix, residual: AccurateProduct) -> Result<TermAtPoint> {
        let space = self.hessian.space();
        let (slope, of_terms) = matrix.accurate_transposed_product(&residual);
        let mapped = |mut gradient: Vec<f64>| {
            space.scale(&mut gradient, self.scale());
            self.maps.image(Map::RInverseTranspose, gradient)
        };
        let (gradient, length) = (mapped(slope.sum)?, space.norm(&residual.sum));
        // A compensated sum of m terms is off by ε|sum| + (mε)²·Σ|terms| (Ogita, Rump and Oishi, 2005).
        let growth = (self.rows() as f64 * f64::EPSILON).powi(2);
        let gradient_error = f64::EPSILON * space.norm(&gradient) + growth * space.norm(&mapped(slope.terms)?);
        let terms = Terms { value: length * space.norm(&residual.terms), gradient: space.norm(&mapped(of_terms)?) };
        finite(TermAtPoint { value: 0.5 * length * length, gradient, gradient_error, terms }, self)
    }

    /// Estimates the terms at x, where the term ½‖Bx − `target`‖² has this `value`, by products with B and Bᵀ. For a
    /// standard normal ξ, the entries of B(ξ ∘ x) are about as large as those of |B||x|, or smaller.
    pub fn sample_terms(self, x: &[f64], target: &[f64], value: f64) -> Result<Terms> {
        let context = self.hessian.context;
        let mut sample = self.maps.image(Map::RInverse, x.to_vec())?;
        sample.iter_mut().zip(self.hessian.random_vector()).for_each(|(entry, normal)| *entry *= normal);
        let mut sizes = self.unmapped().product(Transpose::No, &sample)?;
        sizes.iter_mut().zip(target).for_each(|(size, entry)| *size = size.abs() + entry.abs());
        let of_value = (2.0 * value).sqrt() * context.space.norm(&sizes);
        sizes.iter_mut().zip(self.random_image()).for_each(|(size, normal)| *size *= normal);
        Ok(Terms { value: of_value, gradient: context.space.norm(&self.product(Transpose::Yes, &sizes)?) })
    }

    /// A new vector of length m with independent standard normal entries.
    pub(super) fn random_image(self) -> Vec<f64> {
        let mut u = vec![0.0; self.rows()];
        self.hessian.context.random.draw(self.hessian.space(), &mut u);
        u
    }

    /// The matrix as a dense array: copied if it is stored, and otherwise found by n products.
    pub fn to_dense(self) -> Result<Mat<f64>> {
        let n = self.hessian.dim();
        let mut dense = Mat::zeros(self.rows(), n);
        if let Some((matrix, weights)) = self.stored()? {
            matrix.for_each_entry(|i, j, value| dense[(i, j)] = value * weights[j]);
            return Ok(dense);
        }
        for j in 0..n {
            self.hessian.context.monitor.check_not_halted()?;
            let x: &Vec<f64> = &(0..n).map(|i| f64::from(i == j)).collect();
            self.update(RectangularUpdate {
                transpose: Transpose::No,
                gain: 1.0,
                x,
                keep: 0.0,
                y: dense.col_as_slice_mut(j),
            })?;
        }
        Ok(dense)
    }
}

/// Returns `term`, or an overflow error if its value or its gradient is not finite.
fn finite(term: TermAtPoint, matrix: DataMatrix) -> Result<TermAtPoint> {
    let is_finite = term.value.is_finite() && matrix.hessian.space().all_finite(&term.gradient);
    if is_finite { Ok(term) } else { Err(Error::overflow()) }
}
