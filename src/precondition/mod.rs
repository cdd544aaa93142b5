//! Preconditioners: fixed, symmetric, positive definite P ≈ (A + σI)⁻¹. To add one for stored matrices, implement
//! [`ApproximateInverse`] and name it in `Preconditioning::build`.
//!
//! Under a metric B = RᵀR, the solvers see R⁻ᵀAR⁻¹ + σI. A P for A + σB then serves them as RPRᵀ.

mod cholesky;
pub(crate) mod custom;
mod diagonal;
pub(crate) mod multigrid;
pub(crate) mod restricted;

use self::cholesky::Cholesky;
use self::diagonal::Diagonal;
use self::multigrid::Multigrid;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::hessian::Hessian;
use crate::linalg::vector;
use crate::operator::linear_map::LinearMap;
use crate::operator::metric::{Map, Maps};
use crate::settings::Preconditioner;
use crate::sparse::matrix::Matrix;

/// σ is kept until its distance from −λ₁ is off by this factor.
const TOLERATED: f64 = 2.0;

trait ApproximateInverse: Send {
    /// Moves σ towards the target if that pays, and tells whether it did. It is called before the first `apply`.
    fn update_shift(&mut self, system: System, target: ShiftTarget) -> Result<bool>;

    /// y ← Px.
    fn apply(&mut self, system: System, x: &[f64], y: &mut [f64]);
}

/// The matrices `scale`·A + σ·diag(`mass`).
#[derive(Clone, Copy)]
struct System<'s> {
    context: &'s Context,
    /// `None` for a callable.
    matrix: Option<&'s Matrix>,
    scale: f64,
    /// Empty for I.
    mass: &'s [f64],
}

impl<'s> System<'s> {
    fn stored(&self) -> Result<&'s Matrix> {
        self.matrix.ok_or_else(needs_entries)
    }

    fn mass(&self, i: usize) -> f64 {
        self.mass.get(i).copied().unwrap_or(1.0)
    }
}

pub(crate) fn needs_entries() -> Error {
    Error::invalid(
        "preconditioner",
        "multigrid and cholesky need a stored matrix in one process; otherwise give your own",
    )
}

/// What a method knows of the σ that it wants.
#[derive(Clone, Copy)]
pub(crate) struct ShiftTarget {
    /// The best σ, unless it is too near −λ₁.
    pub multiplier: f64,
    /// An upper bound on λ₁, or infinity.
    pub lowest: f64,
    /// How far σ should stay from −λ₁, or P would magnify nothing but its own guess at v₁.
    pub margin: f64,
}

impl ShiftTarget {
    /// σ, unless the `present` one will do within this factor.
    fn new_shift(self, present: Option<f64>, factor: f64) -> Option<f64> {
        let wanted = self.multiplier.max(self.margin - self.lowest);
        let distance = wanted + self.lowest;
        let will_do = |shift: f64| (distance / factor..=distance * factor).contains(&(shift + self.lowest));
        (!present.is_some_and(|shift| shift == wanted || will_do(shift))).then_some(wanted)
    }
}

/// The preconditioner that a method is to use, and the matrix that it is for.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub hessian: &'a Hessian<'a>,
    pub kind: Preconditioner,
    /// The caller's own preconditioner, if one was given.
    pub custom: Option<&'a dyn LinearMap>,
}

/// The preconditioner of one operator, which all its faces share.
#[derive(Default)]
pub(crate) struct Preconditioning {
    built: Option<(Preconditioner, Box<dyn ApproximateInverse>)>,
    /// The caller's A and lumped B, where the solvers use A as an opaque operator although it has entries.
    unmapped: Option<(Matrix, Vec<f64>)>,
    pub custom: custom::Vetting,
    /// Counts the changes of P.
    version: u64,
    scratch: Vec<f64>,
}

impl Preconditioning {
    /// Frees what was built.
    pub fn release(&mut self) {
        self.built = None;
        self.unmapped = None;
    }

    /// Makes P the kind that is requested, for about this target.
    pub fn update_shift(&mut self, Request { hessian, kind, .. }: Request, target: ShiftTarget) -> Result<()> {
        if kind == Preconditioner::Custom {
            return Ok(());
        }
        if self.built.as_ref().is_none_or(|(built, _)| *built != kind) {
            self.release();
            self.built = Some((kind, self.build(hessian, kind)?));
        }
        if let Some((_, inverse)) = &mut self.built {
            self.version += u64::from(inverse.update_shift(system(hessian, &self.unmapped), target)?);
        }
        Ok(())
    }

    fn build(&mut self, hessian: &Hessian, kind: Preconditioner) -> Result<Box<dyn ApproximateInverse>> {
        let ones = || vec![1.0; hessian.dim()];
        if let Some(matrix) = hessian.copy_unmapped()? {
            let mut mass = hessian.maps.image(Map::GradientBack, hessian.maps.image(Map::Forward, ones())?)?;
            let mean = mass.iter().sum::<f64>() / mass.len() as f64;
            // The row sums of B stand for it only where they are positive.
            mass.iter_mut().filter(|entry| **entry <= 0.0).for_each(|entry| *entry = mean);
            self.unmapped = Some((matrix, mass));
        }
        let system = system(hessian, &self.unmapped);
        Ok(match kind {
            Preconditioner::Multigrid => {
                let is_scaled = self.unmapped.is_none() && !hessian.maps.is_euclidean();
                let smooth = if is_scaled { hessian.maps.image(Map::Forward, ones())? } else { Vec::new() };
                Box::new(Multigrid::new(system, &smooth)?)
            }
            Preconditioner::Cholesky => Box::new(Cholesky::new(system)?),
            _ if system.matrix.is_some() => Box::new(Diagonal::of_stored(system)?),
            _ => Box::new(Diagonal::of_sizes(hessian.row_sizes()?)),
        })
    }

    /// y ← Px.
    fn apply(&mut self, request: Request, x: &[f64], y: &mut [f64]) -> Result<()> {
        let hessian = request.hessian;
        let is_unmapped = self.built.is_none() || self.unmapped.is_some();
        let maps = if is_unmapped { hessian.maps } else { Maps::EUCLIDEAN };
        let mut x = x;
        if !maps.is_euclidean() {
            vector::assign(&mut self.scratch, x);
            maps.apply(Map::GradientBack, &mut self.scratch)?;
            x = &self.scratch;
        }
        match &mut self.built {
            Some((_, inverse)) => inverse.apply(system(hessian, &self.unmapped), x, y),
            None => self.custom.apply(request, x, y)?,
        }
        maps.apply(Map::Forward, y)
    }
}

fn system<'s>(hessian: &'s Hessian, unmapped: &'s Option<(Matrix, Vec<f64>)>) -> System<'s> {
    let (matrix, mass) = match unmapped {
        Some((matrix, mass)) => (Some(matrix), &mass[..]),
        None => (hessian.stored().map(|(matrix, _)| matrix), &[][..]),
    };
    System { context: hessian.context, matrix, scale: hessian.scale(), mass }
}
