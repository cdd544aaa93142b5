//! The first look at an operator, which must come before any proof.
//!
//! It seeds the random starts from the operator. A callable shows nothing but its products, so it gets two or three with
//! random vectors. They also estimate ‖A‖, measure how inexact the products are, and test for symmetry.

use super::scaled::ScaledOperator;
use crate::context::fingerprint::Fingerprint;
use crate::error::{Error, Result};

/// uᵀAv and vᵀAu may differ by this share of ‖Au‖ + ‖Av‖, for unit u and v: room for a product by finite differences.
const OPERATOR_ASYMMETRY: f64 = 1e-7;
/// They may also differ by this many times the measured error of the products,
const ASYMMETRY_OVER_NOISE: f64 = 4.0;
/// unless that error is above this share of a product. Half precision stays below it.
const LARGEST_NOISE: f64 = 1e-2;
/// A(cu) is compared with cAu for this c. It is no power of two, so the two products round differently.
const RESCALING: f64 = 0.7;

/// Whether a first look includes the test for symmetry, which costs one product.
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
        let mut vectors = [(); 3].map(|()| self.context.zeros(self.dim()));
        let outcome = self.inspect_products(symmetry, &mut vectors);
        vectors.into_iter().for_each(|vector| self.context.recycle(vector));
        outcome
    }

    fn inspect_products(&self, symmetry: Symmetry, [u, image, other_image]: &mut [Vec<f64>; 3]) -> Result<()> {
        let space = self.space();
        self.context.random.draw(space, u);
        space.normalize(u);
        self.apply(u, image)?;
        self.context.seed_from(Fingerprint::default().with_numbers(image));
        let size = space.norm(image);
        self.observe_norm(size);

        // noise = ‖A(cu)/c − Au‖ / ‖Au‖
        space.scale(u, RESCALING);
        self.apply(u, other_image)?;
        space.blend(other_image, RESCALING.recip(), -1.0, image);
        self.observe_noise(space.norm(other_image) / size);
        if symmetry == Symmetry::Trust {
            return Ok(());
        }

        let v = other_image;
        self.context.random.draw(space, v);
        space.normalize(v);
        let vau = space.dot(v, image);
        self.apply(v, image)?;
        let uav = space.dot(u, image) / RESCALING;
        let other_size = space.norm(image);
        self.observe_norm(other_size);
        let allowed = OPERATOR_ASYMMETRY.max(ASYMMETRY_OVER_NOISE * self.noise().min(LARGEST_NOISE));
        if (uav - vau).abs() > allowed * (size + other_size) {
            return Err(Error::invalid("operator", format!("not symmetric: uᵀAv is {uav:e}, but vᵀAu is {vau:e}")));
        }
        Ok(())
    }
}
