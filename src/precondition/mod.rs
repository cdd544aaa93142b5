//! Preconditioners: fixed, symmetric, positive definite P ≈ (A + σI)⁻¹. To add one for stored matrices, implement
//! [`ApproximateInverse`] and name it in `Preconditioning::build`.
//!
//! With a mass matrix, the shift multiplies its lumped form.
//! Under a metric B = RᵀR, the solvers see R⁻ᵀAR⁻¹ + σI. A P for A + σB then serves them as RPRᵀ.

mod cholesky;
pub(crate) mod custom;
mod diagonal;
pub(crate) mod multigrid;
pub(crate) mod restricted;

use self::cholesky::Cholesky;
use self::diagonal::Diagonal;
use self::multigrid::Multigrid;
use crate::Preconditioner;
use crate::constraints::SparseEquations;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::hessian::Hessian;
use crate::operator::{LinearMap, Map, Maps};
use crate::sparse::Matrix;

/// A diagonal or multigrid preconditioner keeps its shift σ while σ + λ₁ is within this factor of the wanted value.
const SHIFT_TOLERANCE: f64 = 2.0;

/// A preconditioner P ≈ (A + σI)⁻¹ that the library builds itself, and whose shift σ can be changed.
trait ApproximateInverse: Send {
    /// Moves the preconditioner's shift σ towards the target if that pays, and returns whether it did. It must be
    /// called before the first `apply`.
    fn update_shift(&mut self, system: System, target: ShiftTarget) -> Result<bool>;

    /// Applies the preconditioner: y ← Px.
    fn apply(&mut self, system: System, x: &[f64], y: &mut [f64]);
}

/// The family of shifted matrices `scale`·`matrix` + σ·diag(`mass`) whose inverse a preconditioner approximates.
#[derive(Clone, Copy)]
struct System<'s> {
    context: &'s Context,
    /// The stored entries of A, before scaling. `None` if A is a callable (matrix-free).
    matrix: Option<&'s Matrix>,
    /// The factor by which the stored entries are multiplied to give the solvers' A.
    scale: f64,
    /// The lumped (diagonal) mass matrix that the shift σ multiplies. Empty for the identity.
    mass: &'s [f64],
}

impl<'s> System<'s> {
    /// The stored entries of A, or the error that this preconditioner cannot be built for a callable.
    fn stored(&self) -> Result<&'s Matrix> {
        self.matrix.ok_or_else(needs_entries)
    }

    /// Entry i of the lumped mass matrix, which is 1 if there is none.
    fn mass(&self, i: usize) -> f64 {
        self.mass.get(i).copied().unwrap_or(1.0)
    }
}

/// The error for a multigrid or Cholesky preconditioner that is asked of a matrix-free or distributed A.
pub(crate) fn needs_entries() -> Error {
    Error::invalid(
        "preconditioner",
        "multigrid and cholesky need a stored matrix in one process; otherwise give your own",
    )
}

/// What a solver knows about the shift σ that it wants for its preconditioner P ≈ (A + σI)⁻¹.
#[derive(Clone, Copy)]
pub(crate) struct ShiftTarget {
    /// The ideal shift σ of the preconditioner, which is used unless it is within `margin` of −λ₁.
    pub multiplier: f64,
    /// An upper bound on the lowest eigenvalue λ₁ of A, or infinity if none is known.
    pub lowest: f64,
    /// How far the shift σ should stay above −λ₁. Any nearer, and the preconditioner would magnify nothing but its own
    /// approximation to the lowest eigenvector.
    pub margin: f64,
}

impl ShiftTarget {
    /// The shift σ to change to. `None` if the `present` shift can stay, since its distance from −λ₁ is within `factor`
    /// of the wanted shift's distance.
    fn new_shift(self, present: Option<f64>, factor: f64) -> Option<f64> {
        let wanted = self.multiplier.max(self.margin - self.lowest);
        let distance = wanted + self.lowest;
        let is_close_enough = |shift: f64| (distance / factor..=distance * factor).contains(&(shift + self.lowest));
        (!present.is_some_and(|shift| shift == wanted || is_close_enough(shift))).then_some(wanted)
    }
}

/// The kind of preconditioner that a solver is to use, and the matrix that it is for.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub hessian: &'a Hessian<'a>,
    pub kind: Preconditioner,
    /// The caller's own preconditioner, if one was given.
    pub custom: Option<&'a dyn LinearMap>,
    /// The sparse equations that every face lies within, if there are any.
    pub equations: Option<&'a SparseEquations>,
}

/// The preconditioner of one Hessian, which is built on demand and shared by all faces.
#[derive(Default)]
pub(crate) struct Preconditioning {
    /// The built-in preconditioner and its kind, once one is built. While `None`, the caller's own is applied.
    built: Option<(Preconditioner, Box<dyn ApproximateInverse>)>,
    /// A copy of the caller's A and the row sums of the metric B, in the caller's variables. They are kept where A has
    /// entries although the solvers use it only through products, so that a preconditioner can still be built.
    unmapped: Option<(Matrix, Vec<f64>)>,
    /// The scaling of the caller's own preconditioner, and the tests that it has passed.
    custom: custom::Vetting,
    /// Counts the changes of the preconditioner, so that a face can tell when its Schur complement is out of date.
    version: u64,
    /// Workspace for the preconditioner's input, mapped to the caller's variables.
    scratch: Vec<f64>,
}

impl Preconditioning {
    /// Frees the built-in preconditioner, and the copy of A that it was built from.
    pub fn release(&mut self) {
        self.built = None;
        self.unmapped = None;
    }

    /// Builds the requested kind of preconditioner if need be, and moves its shift σ towards the `target`. The caller's
    /// own preconditioner has no shift, and is left alone.
    pub fn update_shift(
        &mut self,
        Request { hessian, kind, equations, .. }: Request,
        target: ShiftTarget,
    ) -> Result<()> {
        if kind == Preconditioner::Custom {
            return Ok(());
        }
        if self.built.as_ref().is_none_or(|(built, _)| *built != kind) {
            self.release();
            self.built = Some((kind, self.build(hessian, kind, equations)?));
        }
        if let Some((_, inverse)) = &mut self.built {
            self.version += u64::from(inverse.update_shift(system(hessian, &self.unmapped), target)?);
        }
        Ok(())
    }

    /// Builds a preconditioner of this `kind`: multigrid, Cholesky, or otherwise the diagonal. Its shift is not yet
    /// set.
    fn build(
        &mut self,
        hessian: &Hessian,
        kind: Preconditioner,
        equations: Option<&SparseEquations>,
    ) -> Result<Box<dyn ApproximateInverse>> {
        let ones = || vec![1.0; hessian.dim()];
        if let Some(matrix) = hessian.copy_unmapped()? {
            let mut mass = hessian.maps.image(Map::RTranspose, hessian.maps.image(Map::R, ones())?)?;
            let mean = mass.iter().sum::<f64>() / mass.len() as f64;
            // A row sum of the metric B can serve as a lumped mass only if it is positive. The others get the mean.
            mass.iter_mut().filter(|entry| **entry <= 0.0).for_each(|entry| *entry = mean);
            self.unmapped = Some((matrix, mass));
        }
        let system = system(hessian, &self.unmapped);
        Ok(match kind {
            Preconditioner::Multigrid => {
                // In variables that are scaled by the metric's factor R, the caller's constant vector is R·1.
                let is_scaled = self.unmapped.is_none() && !hessian.maps.is_euclidean();
                let smooth = if is_scaled { hessian.maps.image(Map::R, ones())? } else { Vec::new() };
                Box::new(Multigrid::new(system, &smooth)?)
            }
            Preconditioner::Cholesky => {
                // The stored rows of the equations multiply the caller's variables just where a metric couples them.
                let rows = equations.map(SparseEquations::rows);
                let border =
                    rows.filter(|rows| rows.metric.is_some() == self.unmapped.is_some() || hessian.maps.is_euclidean());
                Box::new(Cholesky::new(system, border.map(|rows| &rows.matrix.rows))?)
            }
            _ if system.matrix.is_some() => Box::new(Diagonal::of_stored(system)?),
            _ => Box::new(Diagonal::of_sizes(system, hessian.row_sizes()?)),
        })
    }

    /// Applies the preconditioner in the solvers' variables: y ← Px, or y ← RPRᵀx if P works in the caller's variables
    /// under a metric B = RᵀR.
    pub fn apply(&mut self, request: Request, x: &[f64], y: &mut [f64]) -> Result<()> {
        let hessian = request.hessian;
        let is_unmapped = self.built.is_none() || self.unmapped.is_some();
        let maps = if is_unmapped { hessian.maps } else { Maps::EUCLIDEAN };
        let mut x = x;
        if !maps.is_euclidean() {
            x.clone_into(&mut self.scratch);
            maps.apply(Map::RTranspose, &mut self.scratch)?;
            x = &self.scratch;
        }
        match &mut self.built {
            Some((_, inverse)) => inverse.apply(system(hessian, &self.unmapped), x, y),
            None => self.custom.apply(request, x, y)?,
        }
        maps.apply(Map::R, y)
    }
}

/// The matrix to build a preconditioner from: the `unmapped` copy with its mass if there is one, else the Hessian's
/// own.
fn system<'s>(hessian: &'s Hessian, unmapped: &'s Option<(Matrix, Vec<f64>)>) -> System<'s> {
    let (matrix, mass) = match unmapped {
        Some((matrix, mass)) => (Some(matrix), &mass[..]),
        None => (hessian.stored().map(|(matrix, _)| matrix), hessian.mass.map_or(&[][..], |mass| &mass.lumped)),
    };
    System { context: hessian.context, matrix, scale: hessian.scale(), mass }
}
