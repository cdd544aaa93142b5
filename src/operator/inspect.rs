//! The first look at an operator, which must come before any proof.
//!
//! It seeds the random starts from the operator. A callable shows nothing but its products, so it gets three with
//! random vectors. They also estimate ‖A‖, measure how inexact the products are, and test for symmetry.

use super::metric::Map;
use super::scaled::ScaledOperator;
use crate::context::fingerprint::Fingerprint;
use crate::error::{Error, Result};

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

impl ScaledOperator<'_> {
    /// Takes the first look.
    pub fn inspect(&self, symmetry: Symmetry) -> Result<()> {
        if let Some((matrix, _)) = self.stored() {
            self.context.seed_from(matrix.fingerprint());
            return Ok(());
        }
        let mut vectors = [(); 4].map(|()| self.context.zeros(self.dim()));
        let outcome = self.inspect_products(symmetry, &mut vectors);
        vectors.into_iter().for_each(|vector| self.context.recycle(vector));
        outcome
    }

    /// Only seeds the random starts, for one product. This is for a caller who knows the errors of its own products.
    pub fn seed_from_product(&self) -> Result<()> {
        let image = self.product(&self.random_vector())?;
        self.context.seed_from(Fingerprint::default().with_numbers(&image));
        Ok(())
    }

    /// The products are made in the caller's variables, so that a metric's own rounding is not taken for theirs.
    fn inspect_products(&self, symmetry: Symmetry, [u, v, au, av]: &mut [Vec<f64>; 4]) -> Result<()> {
        let space = self.space();
        for (x, image) in [(&mut *u, &mut *au), (&mut *v, &mut *av)] {
            self.context.random.draw(space, x);
            space.normalize(x);
            self.map(Map::Back, x)?;
            self.apply_unmapped(x, image)?;
            self.context.seed_from(Fingerprint::default().with_numbers(image));
        }
        let (uav, vau) = (space.dot(u, av), space.dot(v, au));

        // defect = A(au + bv) − aAu − bAv
        let [a, b] = WEIGHTS;
        space.axpby(u, a, b, v);
        let defect = v;
        defect.fill(0.0);
        if !self.has_entries() {
            self.apply_unmapped(u, defect)?;
            space.add_terms(defect, 2, |k| [(-a, &au[..]), (-b, &av[..])][k]);
        }
        let is_noisy = space.norm(defect) > ORDINARY_NOISE * space.norm(au).max(space.norm(av));
        [&mut *au, &mut *av, &mut *defect].into_iter().try_for_each(|image| self.map(Map::Gradient, image))?;
        let sizes = [space.norm(au), space.norm(av)];
        self.observe_norm(sizes[0].max(sizes[1]));
        if is_noisy {
            self.observe_noise(space.norm(defect) / sizes[0].max(sizes[1]));
        }

        let allowed = OPERATOR_ASYMMETRY.max(ASYMMETRY_OVER_NOISE * self.noise().min(LARGEST_NOISE));
        if symmetry == Symmetry::Test && (uav - vau).abs() > allowed * (sizes[0] + sizes[1]) {
            return Err(Error::invalid("operator", format!("not symmetric: uᵀAv is {uav:e}, but vᵀAu is {vau:e}")));
        }
        Ok(())
    }
}
