//! Lower bounds on the optimum from a point x, its residual ρ = (A + μI)x + g, and a floor (a proved lower bound) under
//! λ₁.

/// If λ₁ ≥ −CUBIC_FLOOR·μ, the cubic term outweighs the negative curvature far from the step. See [`cubic_diameter`].
pub(crate) const CUBIC_FLOOR: f64 = 1.08;

/// A safety factor on ρᵀK⁻¹ρ in [`factor_bound`]. At a poor point that term is nearly all of the value, so without the
/// factor their difference, the lower bound, would be rounding error.
const ENERGY_MARGIN: f64 = 1.01;

/// The data of a nearly stationary point from which a lower bound on the optimum is computed.
#[derive(Clone, Copy)]
pub(crate) struct Stationarity<'s> {
    /// The gradient of the Lagrangian at the point. Its projection on the null space of the face is the residual ρ.
    pub kkt_residual: &'s [f64],
    /// The multiplier μ for which the Lagrangian's Hessian is A + μI.
    pub multiplier: f64,
    /// An upper bound on the distance from the point to any point that could be better.
    pub diameter: f64,
}

/// A bound on f(x) − f(z) over the feasible z within `diameter` of x, from a factorisation of K = A + σI ≻ 0. `energy`
/// is ρᵀK⁻¹ρ for x's residual ρ, and `excess` is σ − μ for its multiplier μ.
///
/// Moving by d lowers f by −ρᵀd − ½dᵀKd + ½(σ − μ)‖d‖², and the first two terms are at most ½ρᵀK⁻¹ρ. Unlike ‖ρ‖ in
/// [`error_bound`], that does not change when the variables are scaled, so large entries do no harm.
pub(crate) fn factor_bound(energy: f64, excess: f64, diameter: f64) -> f64 {
    let concavity = if excess > 0.0 { excess * diameter * diameter } else { 0.0 };
    if energy.is_finite() { 0.5 * (ENERGY_MARGIN * energy + concavity) } else { f64::INFINITY }
}

/// A bound on f(x) − f(z) over the feasible z within `diameter` of x: the maximum of ‖ρ‖δ − ½κδ² over 0 ≤ δ ≤
/// `diameter`.
///
/// `residual` is ‖ρ‖ for ρ = (A + μI)x + g, and `curvature` is a lower bound κ on λ₁ + μ. Moving by δ on the sphere
/// lowers f by at most ‖ρ‖δ − ½(λ₁ + μ)δ². The diameter may be infinite.
pub(crate) fn error_bound(residual: f64, curvature: f64, diameter: f64) -> f64 {
    if diameter == f64::INFINITY && curvature == 0.0 {
        return if residual == 0.0 { 0.0 } else { f64::INFINITY };
    }
    let distance = if curvature * diameter > residual { residual / curvature } else { diameter };
    if distance == 0.0 { 0.0 } else { (residual - 0.5 * curvature * distance) * distance }
}

/// A bound on f(x) − f(z) over the feasible z within `diameter` of x, where the Hessian is BᵀB. The residual of x is
/// split as ρ = ρ′ − Bᵀe, for any vector e. `image` is ‖e‖, `slope` is ‖ρ′‖, `floor` is a lower bound λ ≥ 0 on the
/// eigenvalues of BᵀB, and `multiplier` is μ.
///
/// Moving by d lowers f by −ρ′ᵀd + eᵀBd − ½‖Bd‖² − ½μ‖d‖². For any share t in (0, 1],
///
/// ```text
/// eᵀBd − ½‖Bd‖² ≤ ‖e‖²/(2t) − ½(1 − t)λ‖d‖²,
/// ```
///
/// and [`error_bound`] covers the rest. Rounding x alone gives ρ the size ε‖B‖²‖x‖, but e only the size ε‖B‖‖x‖. So
/// this bound does not square the condition number, and it holds however e was found.
pub(crate) fn least_squares_bound(image: f64, slope: f64, floor: f64, multiplier: f64, diameter: f64) -> f64 {
    let (mut least, mut share) = (f64::INFINITY, 1.0);
    loop {
        let of_image = 0.5 * image * (image / share);
        least = least.min(of_image + error_bound(slope, (1.0 - share) * floor + multiplier, diameter));
        share *= 0.5;
        if floor <= 0.0 || 2.0 * of_image >= least || share < f64::EPSILON {
            return least;
        }
    }
}

/// Enlarges the `error` in a minimiser's value, for a residual that may be longer by `slope_error` than was computed.
///
/// The error is at most quadratic in the residual. So if `slope_error` alone would give T, the two give (√error + √T)².
pub(crate) fn with_slope_error(error: f64, slope_error: f64, curvature: f64, diameter: f64) -> f64 {
    if slope_error == 0.0 {
        return error;
    }
    let alone = error_bound(slope_error, curvature.max(0.0), diameter);
    (error.sqrt() + alone.sqrt()).powi(2).min(error + slope_error * diameter)
}

/// A bound on ‖z − x‖ for the global minimiser z of the cubic model m. `weight` is σ, `gradient_length` is ‖g‖,
/// `length` is ‖x‖, `residual` is the norm of x's residual ρ, and `floor` is a lower bound on λ₁.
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

/// The amount to add to the bound `error` on f(x) − min f when x misses its active planes by `infeasibility`. `error`
/// holds on the parallel planes through x. `slope` is the norm of the Lagrangian's gradient, its part across the planes
/// included, and `norm` is ‖A + μI‖.
pub(crate) fn off_plane_error(infeasibility: f64, slope: f64, error: f64, norm: f64) -> f64 {
    if infeasibility > 0.0 { infeasibility * (slope + (2.0 * error * norm).sqrt()) } else { 0.0 }
}
