//! The inspection of an operator, which must come before any proof.
//!
//! The inspection seeds the random starts from the operator's data. A callback shows nothing but its products, so it is
//! multiplied by three random vectors. These products also estimate ‖A‖, measure how inexact products are, and test for
//! symmetry.

use super::Hessian;
use crate::context::Fingerprint;
use crate::error::{Error, Result};
use crate::operator::Map;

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
