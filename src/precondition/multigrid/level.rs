//! One level's smoother: Chebyshev's iteration of degree two, x ← x + ω·W(b − Kx) for each of two ω.
//!
//! K is the level's shifted matrix. W is the inverse of a diagonal that dominates K, so no eigenvalue of WK exceeds 1
//! (Baker, Falgout, Kolev and Yang, 2011).

use crate::context::{Buffer, Space};
use crate::sparse::{Csr, Matrix};

/// The relaxation weights ω of the two Chebyshev smoothing steps. The error polynomial (1 − ω₁t)(1 − ω₂t) is below 1 in
/// size on (0, 1], and least on the upper part of that interval.
const OMEGAS: [f64; 2] = [1.0 / 0.30, 1.0 / 0.86];

/// The shifted matrix of one multigrid level: K = `scale`·`matrix` + `shift`·diag(mass).
#[derive(Clone, Copy)]
pub(super) struct Shifted<'s> {
    pub matrix: &'s Matrix,
    pub scale: f64,
    pub shift: f64,
}

/// The Chebyshev smoother of one multigrid level, with the level's lumped mass.
pub(super) struct Level {
    /// The level's lumped (diagonal) mass matrix, which the shift multiplies. Empty for the identity.
    mass: Vec<f64>,
    /// The diagonal of the level's matrix, before any shift.
    diagonal: Buffer,
    /// Each row's weighted Gershgorin radius Σ|kᵢⱼ|uᵢ/uⱼ over j ≠ i. Added to |kᵢᵢ|, it gives a diagonal that dominates
    /// the level's matrix K.
    radii: Buffer,
    /// The smoother's diagonal scaling W, with wᵢ = 1/(|kᵢᵢ| + radiusᵢ) at the current shift.
    weights: Buffer,
    /// Workspace for the iterate between the two smoothing steps, and for the residual.
    workspace: Buffer,
}

impl Level {
    /// Prepares the smoother for the matrix `rows`. The square roots of the diagonal at this `shift` serve as the units
    /// of the variables. [`Self::set_shift`] must be called before smoothing.
    pub fn new(space: &Space, rows: &Csr, mass: Vec<f64>, shift: f64) -> Self {
        let n = rows.dim();
        let [mut diagonal, mut radii, weights, mut workspace] = [(); 4].map(|()| Buffer::zeros(n));
        // |kᵢⱼxᵢxⱼ| ≤ ½|kᵢⱼ|(xᵢ²uᵢ/uⱼ + xⱼ²uⱼ/uᵢ) for any positive u. With uᵢ = √kᵢᵢ the bound does not depend on the
        // units of the variables. Where kᵢᵢ is tiny or negative, the row's largest off-diagonal magnitude replaces it.
        space.fold_chunks(n, 8, [&mut diagonal, &mut workspace], |at, [diagonal, units]| {
            for ((i, diagonal), unit) in at.zip(diagonal).zip(units) {
                let mut largest = f64::MIN_POSITIVE;
                rows.row(i)
                    .for_each(|(j, value)| if i == j { *diagonal = value } else { largest = largest.max(value.abs()) });
                let shifted = *diagonal + shift * mass.get(i).unwrap_or(&1.0);
                *unit = if shifted > f64::EPSILON.sqrt() * largest { shifted } else { largest }.sqrt();
            }
            []
        });
        space.fold_chunks(n, 8, [&mut radii], |at, [radii]| {
            for (i, radius) in at.zip(radii) {
                let off = rows.row(i).filter(|&(j, _)| j != i);
                *radius = workspace[i] * off.map(|(j, value)| value.abs() / workspace[j]).sum::<f64>();
            }
            []
        });
        Self { mass, diagonal, radii, weights, workspace }
    }

    /// Entry i of the level's lumped mass, which is 1 if there is none.
    #[inline(always)]
    pub fn mass(&self, i: usize) -> f64 {
        self.mass.get(i).copied().unwrap_or(1.0)
    }

    /// Recomputes the smoother's diagonal scaling W for the level's matrix plus `shift`·diag(mass).
    pub fn set_shift(&mut self, space: &Space, shift: f64) {
        let mut weights = std::mem::take(&mut self.weights);
        let dominant = |i: usize| (self.diagonal[i] + shift * self.mass(i)).abs() + self.radii[i];
        space.fold_chunks(weights.len(), 4, [&mut weights], |at, [weights]| {
            // A row of zeros has no finite reciprocal and may take any weight, so it gets 1.
            for (i, weight) in at.zip(weights) {
                *weight = Some(dominant(i).recip()).filter(|weight| weight.is_finite()).unwrap_or(1.0);
            }
            []
        });
        self.weights = weights;
    }

    /// Takes the two smoothing steps on Kx = `rhs` from x = 0, where the first needs no product.
    pub fn smooth_from_zero(&mut self, space: &Space, shifted: Shifted, rhs: &[f64], x: &mut [f64]) {
        let Self { mass, weights, workspace, .. } = self;
        space.zip(workspace, rhs, weights, |entry, weight| entry * weight * OMEGAS[0]);
        Sweep { space, shifted, mass, weights, rhs }.run(Some(OMEGAS[1]), workspace, x);
    }

    /// Takes the two smoothing steps on Kx = `rhs`, from the given x.
    pub fn smooth(&mut self, space: &Space, shifted: Shifted, rhs: &[f64], x: &mut [f64]) {
        let Self { mass, weights, workspace, .. } = self;
        let sweep = Sweep { space, shifted, mass, weights, rhs };
        sweep.run(Some(OMEGAS[0]), x, workspace);
        sweep.run(Some(OMEGAS[1]), workspace, x);
    }

    /// The residual `rhs` − Kx for the level's shifted matrix K. It is held in the level's workspace.
    pub fn residual(&mut self, space: &Space, shifted: Shifted, rhs: &[f64], x: &[f64]) -> &[f64] {
        let Self { mass, weights, workspace, .. } = self;
        Sweep { space, shifted, mass, weights, rhs }.run(None, x, workspace);
        workspace
    }
}

/// The inputs of one fused pass over a level's system Kx = b, which gives a residual or a smoothing step.
struct Sweep<'s> {
    space: &'s Space,
    shifted: Shifted<'s>,
    /// The level's lumped mass, which the shift multiplies. Empty for the identity.
    mass: &'s [f64],
    /// The smoother's diagonal scaling W.
    weights: &'s [f64],
    /// The right-hand side b of the level's system Kx = b.
    rhs: &'s [f64],
}

impl Sweep<'_> {
    /// With a relaxation weight ω, takes the smoothing step y ← x + ω·W(b − Kx). Without one, sets the residual y ← b −
    /// Kx.
    fn run(&self, omega: Option<f64>, x: &[f64], y: &mut [f64]) {
        let Shifted { matrix, scale, shift } = self.shifted;
        matrix.sweep_with(
            self.space,
            x,
            y,
            &mut Vec::new(),
            #[inline(always)]
            |first, sums, y| {
                let x = &x[first..];
                let terms = y.iter_mut().zip(sums).zip(&self.rhs[first..]).zip(x);
                match self.mass.get(first..).filter(|mass| !mass.is_empty()) {
                    Some(mass) => {
                        terms.zip(mass).for_each(|((((y, sum), b), x), m)| *y = b - scale * sum - shift * m * x)
                    }
                    None => terms.for_each(|(((y, sum), b), x)| *y = b - scale * sum - shift * x),
                }
                if let Some(omega) = omega {
                    y.iter_mut().zip(x).zip(&self.weights[first..]).for_each(|((y, x), w)| *y = x + omega * w * *y);
                }
                [0.0]
            },
        );
    }
}
