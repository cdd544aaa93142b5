//! Lower bounds from a point, its residual ρ, and a floor under λ₁.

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
    if floor >= -1.08 * multiplier && residual <= 0.5 * multiplier * length {
        4.0 * length
    } else {
        length + (-floor).max(0.0) / weight + (gradient_length / weight).sqrt()
    }
}
