//! The test of M = A − ℓI for definiteness on a face, by conjugate gradients on Mz = b with a preconditioner P.
//!
//! The right-hand side is b = D^½ξ, where ξ is standard normal and the diagonal D holds the sizes of M's rows.
//! `certify::cg_proof` says what convergence proves. A step costs one product, and the test stores five vectors.

use super::trend::Trend;
use crate::certify::Definiteness;
use crate::context::{Buffer, CHUNK, Space};
use crate::error::{Error, Result};
use crate::hessian::Projected;
use crate::linalg::vector::{axpy_piece, dot_piece, power_of_two, scaled};

/// A vector x with ‖x‖∞ > LARGEST_ARGUMENT is scaled down before the caller's callback multiplies it. The callback may
/// work in single precision, which overflows at 3e38, and search directions are huge where A − ℓI is nearly singular.
const LARGEST_ARGUMENT: f64 = 1e6;

/// The result of testing M = A − ℓI for positive definiteness.
pub(crate) enum Finding {
    /// M = A − ℓI is proved positive definite. The proof also bounds quadratic forms in M⁻¹.
    Definite(Definiteness),
    /// M = A − ℓI is not positive definite: the last search direction has a Rayleigh quotient in A of at most ℓ.
    Indefinite,
    /// The test is undecided: it ran out of time, products or steps, or rounding errors have taken over.
    Stopped,
}

/// The vectors of preconditioned conjugate gradients on Mz = b, which test M = A − ℓI for definiteness.
pub(crate) struct DefinitenessTest {
    /// The random right-hand side b of Mz = b.
    rhs: Buffer,
    /// The current approximation to the solution z of Mz = b.
    solution: Buffer,
    /// The residual r = b − Mz, as updated by the recurrence.
    residual: Buffer,
    /// The search direction p of conjugate gradients.
    direction: Buffer,
    /// Workspace that holds first the preconditioned residual Pr, then the product Mp with the search direction.
    image: Buffer,
    /// The history of the residual, which forecasts how many more steps the proof needs.
    pub trend: Trend,
}

/// The claim that A − ℓI is positive definite, with the risk and the cost that are allowed for its proof.
#[derive(Clone, Copy)]
pub(crate) struct Hypothesis<'h> {
    /// The level ℓ that is to be proved below every eigenvalue of A.
    pub level: f64,
    /// The sizes of A's rows. The diagonal scaling D of the test has the entries dᵢ = `sizes[i]` + |ℓ|.
    pub sizes: &'h [f64],
    /// The probability with which the test may wrongly prove definiteness.
    pub risk: f64,
    /// The context's count of products with A at which the test gives up.
    pub budget: usize,
}

impl Hypothesis<'_> {
    /// One chunk's part of a squared weighted norm: Σ term(xᵢ, dᵢ)·xᵢ, where dᵢ is the diagonal scaling D, and `x` is
    /// the chunk that starts at entry `first`.
    #[inline(always)]
    fn weighted_square(&self, first: usize, x: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
        let mut terms = [0.0; CHUNK];
        let pairs = x.iter().zip(&self.sizes[first..]);
        terms.iter_mut().zip(pairs).for_each(|(entry, (x, size))| *entry = term(*x, size + self.level.abs()));
        dot_piece(&terms[..x.len()], x)
    }

    /// The weighted norm √(Σ term(xᵢ, dᵢ)·xᵢ) for the diagonal scaling D. The term x/d gives ‖D^−½x‖, and x·d gives
    /// ‖D^½x‖.
    fn norm(&self, space: &Space, x: &[f64], term: impl Fn(f64, f64) -> f64 + Sync) -> f64 {
        space.fold_chunks(x.len(), 2, [], |at, []| [self.weighted_square(at.start, &x[at], &term)])[0].sqrt()
    }
}

impl DefinitenessTest {
    /// Sets up the test with five work vectors from `allocate`, which must return buffers of length n.
    pub fn new(allocate: impl FnMut(usize) -> Buffer) -> Self {
        let [rhs, solution, residual, direction, image] = std::array::from_fn(allocate);
        Self { rhs, solution, residual, direction, image, trend: Trend::default() }
    }

    /// Ends the test, and returns the last search direction and the four other work vectors, for reuse.
    pub fn into_buffers(self) -> (Buffer, [Buffer; 4]) {
        (self.direction, [self.rhs, self.solution, self.residual, self.image])
    }

    /// Tests the `hypothesis` by conjugate gradients from a new random right-hand side. `precondition(x, y)` sets y ←
    /// Px, where P must be fixed, linear, symmetric and positive definite on the face's null space.
    pub fn run(
        &mut self,
        op: Projected,
        hypothesis: Hypothesis,
        mut precondition: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
    ) -> Result<Finding> {
        let space = op.space();
        let Hypothesis { level, risk, budget, .. } = hypothesis;
        self.start(op, hypothesis);
        let mut proof = Definiteness::new(risk);
        let mut last_energy = f64::INFINITY;
        for step in 1..=op.step_limit() {
            // A step needs two products left in the budget: its own, and one to confirm the proof.
            if op.monitor().halted() || op.context().products() + 2 > budget {
                break;
            }
            precondition(&self.residual, &mut self.image)?;
            let energy = space.dot(&self.residual, &self.image);
            if !(energy > 0.0 && energy.is_finite()) {
                break;
            }
            // β = rᵀPr/r₋ᵀPr₋ for the previous residual r₋, and p ← Pr + βp.
            let beta = energy / last_energy;
            last_energy = energy;
            space.axpby(&mut self.direction, beta, 1.0, &self.image);
            match shifted_product(op, level, &self.direction, &mut self.image) {
                // Where M is singular to rounding, the search directions may overflow. That is no fault of the caller's
                // data.
                Err(Error::Invalid { is_overflow: true, .. }) => break,
                outcome => outcome?,
            }
            // α = rᵀPr/pᵀMp
            let curvature = space.dot(&self.direction, &self.image);
            let alpha = energy / curvature;
            if !(alpha > 0.0 && alpha.is_finite()) {
                return Ok(Finding::Indefinite);
            }
            proof.note_step(alpha, beta);
            let residual = self.advance(op, hypothesis, alpha);
            op.monitor().show_iteration("proof", residual, proof.threshold());
            self.trend.note(step, residual / proof.threshold());
            if residual < proof.threshold() {
                return self.confirm(op, hypothesis, proof);
            }
        }
        Ok(Finding::Stopped)
    }

    /// Draws the right-hand side b = D^½ξ for a standard normal ξ, projects it onto the face, and sets z = 0 and r = b.
    fn start(&mut self, op: Projected, Hypothesis { level, sizes, .. }: Hypothesis) {
        let space = op.space();
        let Self { rhs, solution, residual, direction, image, trend } = self;

        op.context().random.draw(space, image);
        space.zip(rhs, image, sizes, |normal, size| normal * (size + level.abs()).sqrt());
        op.null_space.project(rhs);
        residual.copy_from_slice(rhs);
        solution.fill(0.0);
        direction.fill(0.0);
        *trend = Trend::default();
    }

    /// Takes the step z ← z + αp, r ← r − αMp of conjugate gradients. Returns the scaled residual norm ‖D^−½r‖.
    fn advance(&mut self, op: Projected, hypothesis: Hypothesis, alpha: f64) -> f64 {
        let Self { solution, residual, direction, image, .. } = self;
        let [square] = op.space().fold_chunks(
            residual.len(),
            7,
            [solution, residual],
            #[inline(always)]
            |at, [solution, residual]| {
                axpy_piece(solution, alpha, &direction[at.clone()]);
                axpy_piece(residual, -alpha, &image[at.clone()]);
                [hypothesis.weighted_square(at.start, residual, |entry, size| entry / size)]
            },
        );
        if op.null_space.codimension() == 0 {
            return square.sqrt();
        }
        op.null_space.project(residual);
        hypothesis.norm(op.space(), residual, |entry, size| entry / size)
    }

    /// Recomputes the residual Mz − b with a fresh product, and accepts the `proof` only if that residual is small too.
    fn confirm(&mut self, op: Projected, hypothesis: Hypothesis, proof: Definiteness) -> Result<Finding> {
        let space = op.space();
        shifted_product(op, hypothesis.level, &self.solution, &mut self.image)?;
        space.axpy(&mut self.image, -1.0, &self.rhs);
        op.null_space.project(&mut self.image);
        let residual = hypothesis.norm(space, &self.image, |entry, size| entry / size);
        let terms = hypothesis.norm(space, &self.solution, |entry, size| entry * size);
        Ok(if proof.is_confirmed(residual, terms) { Finding::Definite(proof) } else { Finding::Stopped })
    }
}

/// y ← (A − `level`·I)x, not yet projected onto the face.
fn shifted_product(op: Projected, level: f64, x: &[f64], y: &mut [f64]) -> Result<()> {
    let space = op.space();
    let largest = if op.hessian.has_entries() { 0.0 } else { space.norm_inf(x) };
    if !largest.is_finite() {
        return Err(Error::overflow());
    } else if largest > LARGEST_ARGUMENT {
        // Ax = s·A(x/s), and a power of two s changes no digit.
        let unit = power_of_two(largest);
        op.hessian.apply(&scaled(unit.recip(), x), y)?;
        space.scale(y, unit);
        if !space.all_finite(y) {
            return Err(Error::overflow());
        }
    } else {
        op.hessian.apply(x, y)?;
    }
    space.axpy(y, -level, x);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::constraints::QrNullSpace;
    use crate::context::{Context, Seed};
    use crate::hessian::Hessian;
    use crate::sparse::Matrix;

    /// Counts the `runs` that prove D^½CD^½ definite. D spans twelve decades, and C is diagonal with this `least`
    /// entry.
    fn proofs(least: f64, risk: f64, runs: usize) -> usize {
        let sizes: Vec<f64> = (0..6).map(|i| 10f64.powi(6 - 2 * i)).collect();
        let entry = |i: usize| (i, i, sizes[i] * if i == 3 { least } else { 1.0 });
        let matrix = Matrix::from_triplets(6, (0..6).map(entry)).unwrap();
        let context = Context::new(Space::default(), &Default::default(), Seed::new(0));
        let hessian = Hessian::new(&matrix, &context);
        let op = Projected { hessian: &hessian, null_space: &QrNullSpace::whole(&context.space) };
        let hypothesis = Hypothesis { level: 0.0, sizes: &sizes, risk, budget: usize::MAX };
        let mut test = DefinitenessTest::new(|_| Buffer::zeros(6));
        let diagonal = |x: &[f64], y: &mut [f64]| {
            context.space.zip(y, x, &sizes, |entry, size| entry / size);
            Ok(())
        };
        (0..runs).filter(|_| matches!(test.run(op, hypothesis, diagonal).unwrap(), Finding::Definite(_))).count()
    }

    /// The worst case for a false proof: one step removes all of r but its part ξ along a barely negative direction. So
    /// a false proof comes just when |ξ| < risk/1.6, which has the probability 0.0498 at a risk of 0.1.
    #[test]
    fn false_proofs_are_as_rare_as_the_normal_law_says() {
        let deviation = (20_000.0f64 * 0.0498 * 0.9502).sqrt();
        let count = proofs(-1e-3, 0.1, 20_000);
        assert!((count as f64 - 20_000.0 * 0.0498).abs() < 4.0 * deviation, "{count}");
        assert_eq!(proofs(1e-3, 1e-6, 1000), 1000);
    }
}
