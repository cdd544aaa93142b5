//! Lower bounds from a point, its residual ρ, and a floor under λ₁.

/// With λ₁ above −μ times this, the cubic term outweighs the negative curvature. See [`cubic_diameter`].
pub(crate) const CUBIC_FLOOR: f64 = 1.08;

/// ρᵀK⁻¹ρ is raised by this factor. At a poor point it is nearly all of the value, and their difference would be noise.
const ENERGY_MARGIN: f64 = 1.01;

/// What a bound needs to know of a point.
#[derive(Clone, Copy)]
pub(crate) struct Stationarity<'s> {
    /// ρ, the gradient of the Lagrangian, in the subspace.
    pub kkt_residual: &'s [f64],
    /// μ: the Lagrangian's Hessian is A + μI.
    pub multiplier: f64,
    /// No point that competes is farther from this one.
    pub diameter: f64,
}

/// As [`error_bound`], from a factor of K = A + σI ≻ 0. `energy` is ρᵀK⁻¹ρ, and `excess` is σ − μ.
///
/// Moving by d gains −ρᵀd − ½dᵀKd + ½(σ − μ)‖d‖², and the first two terms are at most ½ρᵀK⁻¹ρ. Nothing here changes
/// when the variables are scaled, so large entries do no harm.
pub(crate) fn factor_bound(energy: f64, excess: f64, diameter: f64) -> f64 {
    let concavity = if excess > 0.0 { excess * diameter * diameter } else { 0.0 };
    if energy.is_finite() { 0.5 * (ENERGY_MARGIN * energy + concavity) } else { f64::INFINITY }
}

/// How much better than x any point within `diameter` can be.
///
/// With ρ = (A + μI)x + g, moving by δ on the sphere gains at most ‖ρ‖δ − ½(λ₁ + μ)δ². `curvature` is a lower bound
/// on λ₁ + μ.
pub(crate) fn error_bound(residual: f64, curvature: f64, diameter: f64) -> f64 {
    let reach = if curvature * diameter > residual { residual / curvature } else { diameter };
    if reach == 0.0 { 0.0 } else { (residual - 0.5 * curvature * reach) * reach }
}

/// How far from x, which has this length and residual, the cubic model's global minimiser z can lie.
///
/// With μ = σ‖x‖ and d = z − x,
/// m(z) − m(x) = ρᵀd + ½dᵀ(A + μI)d + (σ/6)(‖z‖ − ‖x‖)²(2‖z‖ + ‖x‖). Beyond ‖z‖ = 3‖x‖ the last term exceeds
/// 0.29μ‖d‖², which outweighs small enough errors in the other two. In any case σ‖z‖² + λ₁‖z‖ ≤ ‖g‖.
pub(crate) fn cubic_diameter(weight: f64, gradient_length: f64, length: f64, residual: f64, floor: f64) -> f64 {
    let multiplier = weight * length;
    if floor >= -CUBIC_FLOOR * multiplier && residual <= 0.5 * multiplier * length {
        4.0 * length
    } else {
        length + (-floor).max(0.0) / weight + (gradient_length / weight).sqrt()
    }
}

/// What to add to an `error` for a point that misses its face's planes by `miss`. The error holds on the parallel planes
/// through the point. `slope` is the length of the Lagrangian's gradient, across the planes too, and `norm` is ‖A + μI‖.
pub(crate) fn off_plane_error(miss: f64, slope: f64, error: f64, norm: f64) -> f64 {
    if miss > 0.0 { miss * (slope + (2.0 * error * norm).sqrt()) } else { 0.0 }
}
