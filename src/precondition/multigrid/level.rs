//! One level's smoother: Chebyshev's iteration of degree two, x ← x + ω·W(b − Kx) for each of two ω.
//!
//! W is the reciprocal of a diagonal that dominates K, so no eigenvalue of WK exceeds 1 (Baker, Falgout, Kolev and Yang, 2011).

use crate::context::buffer::Buffer;
use crate::context::space::Space;
use crate::sparse::csr::Csr;
use crate::sparse::matrix::Matrix;

/// The reciprocals of the two ω. The polynomial with these roots is below 1 in size on (0, 1], and least on its upper part.
const ROOTS: [f64; 2] = [0.30, 0.86];

/// K = `scale`·`matrix` + `shift`·diag(mass).
#[derive(Clone, Copy)]
pub(super) struct Shifted<'s> {
    pub matrix: &'s Matrix,
    pub scale: f64,
    pub shift: f64,
}

pub(super) struct Level {
    /// Empty for I.
    mass: Vec<f64>,
    /// Before any shift.
    diagonal: Buffer,
    /// What the entries off the diagonal add to the dominant one.
    radii: Buffer,
    /// W.
    weights: Buffer,
    spare: Buffer,
}

impl Level {
    /// `shift` is one at which the diagonal shows the variables' units.
    pub fn new(space: &Space, rows: &Csr, mass: Vec<f64>, shift: f64) -> Self {
        let n = rows.dim();
        let [mut diagonal, mut radii, weights, mut spare] = [(); 4].map(|()| Buffer::zeros(n));
        // |kᵢⱼxᵢxⱼ| ≤ ½|kᵢⱼ|(xᵢ²uᵢ/uⱼ + xⱼ²uⱼ/uᵢ) for any positive u. The roots of the diagonal make that hold in any units.
        space.fold_chunks(n, 8, [&mut diagonal, &mut spare], |at, [diagonal, units]| {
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
                *radius = spare[i] * off.map(|(j, value)| value.abs() / spare[j]).sum::<f64>();
            }
            []
        });
        Self { mass, diagonal, radii, weights, spare }
    }

    #[inline(always)]
    pub fn mass(&self, i: usize) -> f64 {
        self.mass.get(i).copied().unwrap_or(1.0)
    }

    pub fn set_shift(&mut self, space: &Space, shift: f64) {
        let mut weights = std::mem::take(&mut self.weights);
        let dominant = |i: usize| (self.diagonal[i] + shift * self.mass(i)).abs() + self.radii[i];
        space.fold_chunks(weights.len(), 4, [&mut weights], |at, [weights]| {
            // A row of zeros may take any weight.
            at.zip(weights).for_each(|(i, weight)| {
                *weight = Some(dominant(i).recip()).filter(|weight| weight.is_finite()).unwrap_or(1.0)
            });
            []
        });
        self.weights = weights;
    }

    /// Smooths Kx = b, from x = 0.
    pub fn smooth_from_zero(&mut self, space: &Space, shifted: Shifted, right: &[f64], x: &mut [f64]) {
        let Self { mass, weights, spare, .. } = self;
        space.zip(spare, right, weights, |entry, weight| entry * weight * ROOTS[0].recip());
        Sweep { space, shifted, mass, weights, right }.step(ROOTS[1], spare, x);
    }

    /// Smooths Kx = b, from the x that is given.
    pub fn smooth(&mut self, space: &Space, shifted: Shifted, right: &[f64], x: &mut [f64]) {
        let Self { mass, weights, spare, .. } = self;
        let sweep = Sweep { space, shifted, mass, weights, right };
        sweep.step(ROOTS[0], x, spare);
        sweep.step(ROOTS[1], spare, x);
    }

    /// b − Kx.
    pub fn residual(&mut self, space: &Space, shifted: Shifted, right: &[f64], x: &[f64]) -> &[f64] {
        let Self { mass, weights, spare, .. } = self;
        Sweep { space, shifted, mass, weights, right }.run(None, x, spare);
        spare
    }
}

/// What a pass over Kx = b reads.
struct Sweep<'s> {
    space: &'s Space,
    shifted: Shifted<'s>,
    mass: &'s [f64],
    weights: &'s [f64],
    right: &'s [f64],
}

impl Sweep<'_> {
    /// y ← x + W(b − Kx)/`root`.
    fn step(&self, root: f64, x: &[f64], y: &mut [f64]) {
        self.run(Some(root.recip()), x, y);
    }

    /// y ← b − Kx, and then x + ω·Wy if there is an ω.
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
                let terms = y.iter_mut().zip(sums).zip(&self.right[first..]).zip(x);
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
