//! The inspection of an operator, which must come before any proof.
//!
//! The inspection seeds the random starts from the operator's data. A callback shows nothing but its products, so it is
//! multiplied by three random vectors. These products also estimate ‖A‖, measure how inexact products are, and test for
//! symmetry. The callbacks of a least-squares term get three products each, which also test that they are transposes.

use super::{DataMatrix, Hessian};
use crate::context::Fingerprint;
use crate::error::{Error, Result};
use crate::operator::Map;
use crate::sparse::Transpose;

/// Products count as having only the rounding errors of double precision if, for random unit vectors u and v, ‖A(au +
/// bv) − aAu − bAv‖ ≤ ORDINARY_NOISE·max(‖Au‖, ‖Av‖).
const ORDINARY_NOISE: f64 = 256.0 * f64::EPSILON;
/// An operator passes as symmetric if |uᵀAv − vᵀAu| ≤ OPERATOR_ASYMMETRY·(‖Au‖ + ‖Av‖) for random unit vectors u and v.
/// The value admits a product by finite differences.
const OPERATOR_ASYMMETRY: f64 = 1e-7;
/// An operator whose products have the measured relative error η passes as symmetric if |uᵀAv − vᵀAu| ≤
/// ASYMMETRY_OVER_NOISE·η·(‖Au‖ + ‖Av‖).
const ASYMMETRY_OVER_NOISE: f64 = 4.0;
/// The symmetry test allows for a relative error η ≤ LARGEST_NOISE in a product, and no more. Half precision stays
/// below it.
const LARGEST_NOISE: f64 = 1e-2;
/// The weights [a, b] of the linearity test A(au + bv) ≈ aAu + bAv, which measures the products' error. They are cos 1
/// and sin 1. With simple fractions, aAu + bAv could fall on the very number that a coarse product rounds to.
const WEIGHTS: [f64; 2] = [0.540_302_305_868_139_8, 0.841_470_984_807_896_5];

/// Whether [`Hessian::inspect`] tests an operator for symmetry.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Symmetry {
    /// Refuse the operator if uᵀAv and vᵀAu differ by more than the products' errors, for random u and v.
    Test,
    /// Assume that the operator is symmetric.
    Trust,
}

impl Hessian<'_> {
    /// Prepares the Hessian for proofs: seeds the random starts from its data and, unless it is stored, spends up to
    /// three products to estimate ‖A‖, measure the products' error and test for symmetry.
    pub fn inspect(&self, symmetry: Symmetry) -> Result<()> {
        if let Some(matrix) = self.data_matrix() {
            matrix.inspect()?;
            let Some(quadratic) = self.quadratic_part() else { return Ok(()) };
            quadratic.inspect(symmetry)?;
            self.estimates.absorb(&quadratic.estimates);
            return Ok(());
        }
        if let Some((matrix, _)) = self.stored() {
            self.context.seed_from(matrix.fingerprint());
            return Ok(());
        }
        self.inspect_products(symmetry)
    }

    /// Seeds the random starts from one product with a random vector. It replaces [`Self::inspect`] for a caller who
    /// knows the errors of its own products.
    pub fn seed_from_product(&self) -> Result<()> {
        let image = self.product(&self.random_vector())?;
        self.context.seed_from(Fingerprint::default().with_numbers(&image));
        Ok(())
    }

    /// Estimates ‖A‖ and the products' error, tests for symmetry and seeds the random starts, from products with random
    /// vectors. They are made in the caller's variables, so that a metric's rounding is not taken for the operator's
    /// error.
    fn inspect_products(&self, symmetry: Symmetry) -> Result<()> {
        let space = self.space();
        let sample = || -> Result<[Vec<f64>; 2]> {
            let mut x = self.context.zeros(self.dim());
            self.context.random.draw(space, &mut x);
            space.normalize(&mut x);
            self.maps.apply(Map::RInverse, &mut x)?;
            let image = self.unmapped_product(&x)?;
            self.context.seed_from(Fingerprint::default().with_numbers(&image));
            Ok([x, image])
        };
        let [mut u, mut au] = sample()?;
        let [v, mut av] = sample()?;
        let (uav, vau) = (space.dot(&u, &av), space.dot(&v, &au));

        // defect = A(au + bv) − aAu − bAv. It is taken as zero for a matrix with stored entries.
        let [a, b] = WEIGHTS;
        space.axpby(&mut u, a, b, &v);
        self.context.recycle(v);
        let mut defect = if self.has_entries() { self.context.zeros(self.dim()) } else { self.unmapped_product(&u)? };
        if !self.has_entries() {
            space.add_terms(&mut defect, 2, |k| [(-a, &au[..]), (-b, &av[..])][k]);
        }
        let is_noisy = space.norm(&defect) > ORDINARY_NOISE * space.norm(&au).max(space.norm(&av));
        [&mut au, &mut av, &mut defect]
            .into_iter()
            .try_for_each(|image| self.maps.apply(Map::RInverseTranspose, image))?;
        let sizes = [space.norm(&au), space.norm(&av)];
        self.estimates.observe_norm(sizes[0].max(sizes[1]));
        if is_noisy {
            self.estimates.observe_noise(space.norm(&defect) / sizes[0].max(sizes[1]));
        }
        [u, au, av, defect].into_iter().for_each(|vector| self.context.recycle(vector));

        let allowed = OPERATOR_ASYMMETRY.max(ASYMMETRY_OVER_NOISE * self.noise().min(LARGEST_NOISE));
        if symmetry == Symmetry::Test && (uav - vau).abs() > allowed * (sizes[0] + sizes[1]) {
            return Err(Error::invalid("operator", format!("not symmetric: uᵀAv is {uav:e}, but vᵀAu is {vau:e}")));
        }
        Ok(())
    }
}

impl DataMatrix<'_> {
    /// Seeds the random starts from B and d, and estimates ‖B‖. It is an error if B is a pair of callbacks that are not
    /// transposes of each other.
    fn inspect(self) -> Result<()> {
        let Self { hessian, squares, .. } = self;
        hessian.context.seed_from(Fingerprint::default().with_numbers(squares.target));
        match self.stated() {
            Some(matrix) if hessian.maps.is_euclidean() => self.observe_norm(self.scale() * matrix.largest_entry()),
            Some(_) => drop(self.sample(Transpose::No)?),
            None => return self.inspect_products(),
        }
        self.stated().inspect(|matrix| hessian.context.seed_from(matrix.fingerprint()));
        Ok(())
    }

    /// A random vector, and its product with the caller's B or Bᵀ. It has unit length, in the metric if it is an x. The
    /// product seeds the random starts, and raises the estimate of ‖B‖.
    fn sample(self, transpose: Transpose) -> Result<[Vec<f64>; 2]> {
        let Hessian { context, maps, .. } = self.hessian;
        let mut x = if transpose == Transpose::No { self.hessian.random_vector() } else { self.random_image() };
        context.space.normalize(&mut x);
        if transpose == Transpose::No {
            maps.apply(Map::RInverse, &mut x)?;
        }
        let image = self.unmapped().product(transpose, &x)?;
        context.seed_from(Fingerprint::default().with_numbers(&image));
        if transpose == Transpose::No || maps.is_euclidean() {
            self.observe_norm(context.space.norm(&image));
        }
        Ok([x, image])
    }

    /// Two samples of B or Bᵀ, as [vector, product]. A third product measures their error, by the test of linearity.
    fn sample_twice(self, transpose: Transpose) -> Result<[[Vec<f64>; 2]; 2]> {
        let space = self.hessian.space();
        let samples = [self.sample(transpose)?, self.sample(transpose)?];
        let [[u, of_u], [v, of_v]] = &samples;
        let mut defect = self.unmapped().product(transpose, &space.combine(u.len(), &WEIGHTS, &[u, v]))?;
        space.add_terms(&mut defect, 2, |k| (-WEIGHTS[k], [of_u, of_v][k]));
        // A sum of k terms is off by about √k roundings.
        let terms = if transpose == Transpose::No { self.hessian.global_dim() } else { self.global_rows() };
        let error = space.norm(&defect) / space.norm(of_u).max(space.norm(of_v));
        if error > ORDINARY_NOISE + (terms as f64).sqrt() * f64::EPSILON {
            self.hessian.estimates.observe_noise(error);
        }
        Ok(samples)
    }

    /// Measures the errors of both callbacks, and tests uᵀ(Bv) = vᵀ(Bᵀu) for random u and v. A difference that passes
    /// the test, but is more than rounding, counts as an error of the products.
    fn inspect_products(self) -> Result<()> {
        let space = self.hessian.space();
        let (forward, backward) = (self.sample_twice(Transpose::No)?, self.sample_twice(Transpose::Yes)?);
        let allowed = OPERATOR_ASYMMETRY.max(ASYMMETRY_OVER_NOISE * self.hessian.noise().min(LARGEST_NOISE));
        // A random unit vector of length k sees only about 1/√k of an error.
        let dilution = (self.hessian.global_dim().min(self.global_rows()) as f64).sqrt();
        for ([v, of_v], [u, of_u]) in forward.iter().zip(&backward) {
            let (by_product, by_transpose) = (space.dot(u, of_v), space.dot(v, of_u));
            let terms = space.norm(of_v) + space.dot_magnitudes(v, of_u);
            let difference = (by_product - by_transpose).abs() / terms;
            if difference > allowed {
                let reason = format!(
                    "its transpose does not match: uᵀ(Bv) is {by_product:e}, but vᵀ(Bᵀu) is {by_transpose:e}, for random u and v"
                );
                return Err(Error::invalid("least_squares matrix", reason));
            }
            if difference > ORDINARY_NOISE {
                self.hessian.estimates.observe_noise(dilution * difference);
            }
        }
        Ok(())
    }
}
