//! The first look at an operator, which must come before any proof.
//!
//! It seeds the random starts from the operator. A callable shows nothing but its products, so it gets three with
//! random vectors. They also estimate ‖A‖, measure how inexact the products are, and test for symmetry.

use super::Hessian;
use crate::context::fingerprint::Fingerprint;
use crate::error::{Error, Result};
use crate::operator::metric::Map;

/// A product whose relative error is below this has only the rounding of sums in double precision.
const ORDINARY_NOISE: f64 = 256.0 * f64::EPSILON;
/// uᵀAv and vᵀAu may differ by this share of ‖Au‖ + ‖Av‖, for unit u and v: room for a product by finite differences.
const OPERATOR_ASYMMETRY: f64 = 1e-7;
/// uᵀAv and vᵀAu may also differ by this many times the measured error of the products.
const ASYMMETRY_OVER_NOISE: f64 = 4.0;
/// The symmetry test excuses no relative error of a product above this. Half precision stays below it.
const LARGEST_NOISE: f64 = 1e-2;
/// A(au + bv) is compared with aAu + bAv for these a and b. Neither is a power of two, so all three products round differently.
const WEIGHTS: [f64; 2] = [0.6, 0.8];

/// Whether a first look refuses an operator that it sees to be unsymmetric.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Symmetry {
    Test,
    Trust,
}

impl Hessian<'_> {
    /// Takes the first look.
    pub fn inspect(&self, symmetry: Symmetry) -> Result<()> {
        if let Some((matrix, _)) = self.stored() {
            self.context.seed_from(matrix.fingerprint());
            return Ok(());
        }
        self.inspect_products(symmetry)
    }

    /// Only seeds the random starts, for one product. This is for a caller who knows the errors of its own products.
    pub fn seed_from_product(&self) -> Result<()> {
        let image = self.product(&self.random_vector())?;
        self.context.seed_from(Fingerprint::default().with_numbers(&image));
        Ok(())
    }

    /// The products are made in the caller's variables, so that a metric's own rounding is not taken for theirs.
    fn inspect_products(&self, symmetry: Symmetry) -> Result<()> {
        let space = self.space();
        let sample = || -> Result<[Vec<f64>; 2]> {
            let mut x = self.context.zeros(self.dim());
            self.context.random.draw(space, &mut x);
            space.normalize(&mut x);
            self.maps.apply(Map::Back, &mut x)?;
            let image = self.unmapped_product(&x)?;
            self.context.seed_from(Fingerprint::default().with_numbers(&image));
            Ok([x, image])
        };
        let [mut u, mut au] = sample()?;
        let [v, mut av] = sample()?;
        let (uav, vau) = (space.dot(&u, &av), space.dot(&v, &au));

        // defect = A(au + bv) − aAu − bAv
        let [a, b] = WEIGHTS;
        space.axpby(&mut u, a, b, &v);
        self.context.recycle(v);
        let mut defect = if self.has_entries() { self.context.zeros(self.dim()) } else { self.unmapped_product(&u)? };
        if !self.has_entries() {
            space.add_terms(&mut defect, 2, |k| [(-a, &au[..]), (-b, &av[..])][k]);
        }
        let is_noisy = space.norm(&defect) > ORDINARY_NOISE * space.norm(&au).max(space.norm(&av));
        [&mut au, &mut av, &mut defect].into_iter().try_for_each(|image| self.maps.apply(Map::Gradient, image))?;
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
