//! Robust losses. The cost is ½C²Σρ(zᵢ) for zᵢ = rᵢ²/C², and its gradient is Σρ′·rᵢ∇rᵢ. Leaving out the second
//! derivatives of r, its Hessian is Σ(ρ′ + 2zρ″)∇rᵢ∇rᵢᵀ (Triggs et al., 2000). So the model is a sum of squares again,
//! with each row of the Jacobian weighted by w = √(ρ′ + 2zρ″), and each residual by ρ′/w.

use crate::names::named_enum;

/// A row's squared weight is at least LEAST_CURVATURE·ρ′. An outlier's own curvature is zero or negative, and its
/// weighted residual would be infinite.
const LEAST_CURVATURE: f64 = 0.02;

named_enum! {
    /// The loss ρ(z) that a squared residual z enters the cost by. All but the first give less weight to outliers.
    Loss, "loss" {
        /// ρ(z) = z: plain least squares.
        Linear = "linear",
        /// ρ(z) = 2(√(1 + z) − 1): a smooth form of the absolute value.
        SoftL1 = "soft_l1",
        /// ρ(z) = z up to 1, and 2√z − 1 beyond.
        Huber = "huber",
        /// ρ(z) = ln(1 + z).
        Cauchy = "cauchy",
        /// ρ(z) = arctan z, which bounds the cost of any one residual.
        Arctan = "arctan",
    }
}

impl Loss {
    /// [ρ(z), ρ′(z), ρ″(z)].
    pub(super) fn at(self, z: f64) -> [f64; 3] {
        match self {
            Self::Huber if z > 1.0 => [2.0 * z.sqrt() - 1.0, z.sqrt().recip(), -0.5 * z.powf(-1.5)],
            Self::Linear | Self::Huber => [z, 1.0, 0.0],
            Self::SoftL1 => {
                let root = (1.0 + z).sqrt();
                [2.0 * z / (root + 1.0), root.recip(), -0.5 / (root * (1.0 + z))]
            }
            Self::Cauchy => [z.ln_1p(), (1.0 + z).recip(), -(1.0 + z).powi(-2)],
            Self::Arctan => [z.atan(), (1.0 + z * z).recip(), -2.0 * z * (1.0 + z * z).powi(-2)],
        }
    }
}

/// The weights [w, ρ′/w] of a row of the Jacobian and of its residual, from the loss's derivatives at z.
pub(super) fn weights(z: f64, [_, slope, curvature]: [f64; 3]) -> [f64; 2] {
    let weight = (slope + 2.0 * z * curvature).max(LEAST_CURVATURE * slope).max(0.0).sqrt();
    [weight, if weight > 0.0 { slope / weight } else { 0.0 }]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_derivative_is_the_slope_of_the_one_before() {
        for (&loss, z) in Loss::ALL.iter().flat_map(|loss| [0.3, 2.0, 40.0].map(|z| (loss, z))) {
            let [below, at, above] = [-1e-5, 0.0, 1e-5].map(|step| loss.at(z + step));
            assert!((0..2).all(|k| ((above[k] - below[k]) / 2e-5 - at[k + 1]).abs() < 1e-8), "{loss} at {z}");
        }
    }
}
