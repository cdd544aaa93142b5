//! The test of M = A − ℓI for definiteness on a subspace, by preconditioned conjugate gradients from a random right-hand
//! side. `certify::definite` says what it proves. A step costs one product, and it stores five vectors.

use super::trend::Trend;
use crate::certify::cg_proof::Definiteness;
use crate::context::buffer::Buffer;
use crate::context::space::{CHUNK, Space};
use crate::error::{Error, Result};
use crate::hessian::projected::Projected;
use crate::linalg::vector::{axpy_piece, dot_piece};

pub(crate) enum Finding {
    Definite(Definiteness),
    /// The last direction has a curvature of at most ℓ.
    Indefinite,
    /// Out of time or steps, or rounding errors have taken over.
    Stopped,
}

pub(crate) struct DefinitenessTest {
    /// b, z and r.
    right: Buffer,
    solution: Buffer,
    residual: Buffer,
    direction: Buffer,
    /// Pr and Mp, in turn.
    image: Buffer,
    pub trend: Trend,
}

/// What is tested, and at what risk and cost.
#[derive(Clone, Copy)]
pub(crate) struct Hypothesis<'h> {
    /// ℓ.
    pub level: f64,
    /// The sizes of A's rows. D is these and |ℓ|.
    pub sizes: &'h [f64],
    pub risk: f64,
    /// The context's count of products at which to stop.
    pub budget: usize,
}

impl Hypothesis<'_> {
    /// Σ term(xᵢ, dᵢ)·xᵢ within one piece, which starts at entry `first`.
    #[inline(always)]
    fn weigh(&self, first: usize, x: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
        let mut terms = [0.0; CHUNK];
        let pairs = x.iter().zip(&self.sizes[first..]);
        terms.iter_mut().zip(pairs).for_each(|(entry, (x, size))| *entry = term(*x, size + self.level.abs()));
        dot_piece(&terms[..x.len()], x)
    }

    fn norm(&self, space: &Space, x: &[f64], term: impl Fn(f64, f64) -> f64 + Sync) -> f64 {
        space.fold_chunks(x.len(), 2, [], |at, []| [self.weigh(at.start, &x[at], &term)])[0].sqrt()
    }
}

impl DefinitenessTest {
    /// `room` gives vectors of length n.
    pub fn new(room: impl FnMut(usize) -> Buffer) -> Self {
        let [right, solution, residual, direction, image] = std::array::from_fn(room);
        Self { right, solution, residual, direction, image, trend: Trend::default() }
    }

    /// The last direction, and the other vectors.
    pub fn into_buffers(self) -> (Buffer, [Buffer; 4]) {
        (self.direction, [self.right, self.solution, self.residual, self.image])
    }

    /// `precondition` is y ← Px. It must be fixed, linear, symmetric and positive definite on the subspace.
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
            if op.monitor().halted() || op.context().products() + 2 > budget {
                break;
            }
            precondition(&self.residual, &mut self.image)?;
            let energy = space.dot(&self.residual, &self.image);
            if !(energy > 0.0 && energy.is_finite()) {
                break;
            }
            let kept = energy / std::mem::replace(&mut last_energy, energy);
            space.axpby(&mut self.direction, kept, 1.0, &self.image);
            match shifted_product(op, level, &self.direction, &mut self.image) {
                // Where M is singular to rounding, the directions may grow out of range. That is no fault of the data.
                Err(Error::Invalid { is_overflow: true, .. }) => break,
                outcome => outcome?,
            }
            let curvature = space.dot(&self.direction, &self.image);
            let length = energy / curvature;
            if !(length > 0.0 && length.is_finite()) {
                return Ok(Finding::Indefinite);
            }
            proof.note_step(length, kept);
            let residual = self.advance(op, hypothesis, length);
            op.monitor().show_iteration("proof", residual, proof.threshold());
            self.trend.note(step, residual / proof.threshold());
            if residual < proof.threshold() {
                return self.confirm(op, hypothesis, proof);
            }
        }
        Ok(Finding::Stopped)
    }

    fn start(&mut self, op: Projected, Hypothesis { level, sizes, .. }: Hypothesis) {
        let space = op.space();
        let Self { right, solution, residual, direction, image, trend } = self;

        op.context().random.draw(space, image);
        space.zip(right, image, sizes, |normal, size| normal * (size + level.abs()).sqrt());
        op.null_space.project(right);
        residual.copy_from_slice(right);
        solution.fill(0.0);
        direction.fill(0.0);
        *trend = Trend::default();
    }

    /// z += αp and r −= αMp. Returns ‖D^−½r‖.
    fn advance(&mut self, op: Projected, hypothesis: Hypothesis, length: f64) -> f64 {
        let Self { solution, residual, direction, image, .. } = self;
        let [square] = op.space().fold_chunks(
            residual.len(),
            7,
            [solution, residual],
            #[inline(always)]
            |at, [solution, residual]| {
                axpy_piece(solution, length, &direction[at.clone()]);
                axpy_piece(residual, -length, &image[at.clone()]);
                [hypothesis.weigh(at.start, residual, |entry, size| entry / size)]
            },
        );
        if op.null_space.codimension() == 0 {
            return square.sqrt();
        }
        op.null_space.project(residual);
        hypothesis.norm(op.space(), residual, |entry, size| entry / size)
    }

    fn confirm(&mut self, op: Projected, hypothesis: Hypothesis, proof: Definiteness) -> Result<Finding> {
        let space = op.space();
        shifted_product(op, hypothesis.level, &self.solution, &mut self.image)?;
        space.axpy(&mut self.image, -1.0, &self.right);
        op.null_space.project(&mut self.image);
        let residual = hypothesis.norm(space, &self.image, |entry, size| entry / size);
        let terms = hypothesis.norm(space, &self.solution, |entry, size| entry * size);
        Ok(if proof.is_confirmed(residual, terms) { Finding::Definite(proof) } else { Finding::Stopped })
    }
}

/// y ← Mx, not yet projected.
fn shifted_product(op: Projected, level: f64, x: &[f64], y: &mut [f64]) -> Result<()> {
    op.hessian.apply(x, y)?;
    op.space().axpy(y, -level, x);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::constraints::qr_null_space::QrNullSpace;
    use crate::context::Context;
    use crate::hessian::Hessian;
    use crate::sparse::matrix::Matrix;

    /// The proofs in so many runs on D^½CD^½, where D spans twelve decades and C is diagonal, with this least entry.
    fn proofs(least: f64, risk: f64, runs: usize) -> usize {
        let sizes: Vec<f64> = (0..6).map(|i| 10f64.powi(6 - 2 * i)).collect();
        let entry = |i: usize| (i, i, sizes[i] * if i == 3 { least } else { 1.0 });
        let matrix = Matrix::from_triplets(6, (0..6).map(entry)).unwrap();
        let context = Context::new(Space::default(), &Default::default());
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

    /// This is the worst case: one step removes all of r but its part ξ along a barely negative direction. So a false proof
    /// comes just when |ξ| < risk/1.6, which has the probability 0.0498 at a risk of 0.1.
    #[test]
    fn false_proofs_are_as_rare_as_the_normal_law_says() {
        let deviation = (20_000.0f64 * 0.0498 * 0.9502).sqrt();
        let count = proofs(-1e-3, 0.1, 20_000);
        assert!((count as f64 - 20_000.0 * 0.0498).abs() < 4.0 * deviation, "{count}");
        assert_eq!(proofs(1e-3, 1e-6, 1000), 1000);
    }
}
