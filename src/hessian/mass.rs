//! The matrix M of an eigenproblem Av = λMv, scaled to order 1.
//!
//! A *massless* node is a zero row of M. It is given the mass ε·|aᵢᵢ|/Λ, where Λ is the largest |aⱼⱼ|/mⱼⱼ of the other
//! nodes. That makes M definite, and changes A − λM about as much as rounding aᵢᵢ does, while |λ| is of order Λ or
//! less. The added mass moves eigenvalues towards zero, so a lower bound far below −Λ does not hold without it.

use std::cell::{Cell, OnceCell};

use super::{Hessian, Symmetry};
use crate::context::{Context, Fingerprint};
use crate::error::{Error, Result};
use crate::linalg::vector;
use crate::operator::{LinearMap, Weighted};

/// A row sum serves as a lumped mass if it is between 1 and this many times the diagonal entry, as for linear elements.
const LARGEST_ROW_SUM: f64 = 8.0;
/// The lumped mass of a massless node is this many times its mass. A preconditioner divides rounding errors by it.
const LUMPED_MASSLESS: f64 = 1e10;
/// While |λ| is at most this many times Λ, the added masses change A − λM by a few roundings of their aᵢᵢ.
const MASSLESS_REACH: f64 = 16.0;
/// The rows of a callback count as even if their estimated norms are within this factor, which covers the sampling.
const EVEN_ROWS: f64 = 100.0;
/// The most steps of evening them out. Each about halves the exponent of their spread.
const EQUILIBRATIONS: usize = 12;

/// The mass matrix M of one solve.
pub(crate) struct Mass<'a> {
    /// M as the caller gave it, scaled. Its context is not A's, so its products are not counted.
    pub operator: Hessian<'a>,
    /// The positive diagonal D that M is compared with: M's own or, for a callback, an estimate of that.
    pub sizes: Vec<f64>,
    /// The diagonal matrix that stands for M in a preconditioner.
    pub lumped: Vec<f64>,
    /// The masses that the massless nodes are given, with zeros elsewhere. Empty if there is no such node.
    added: Vec<f64>,
    /// The number of massless nodes on all ranks.
    pub massless: usize,
    /// The largest |λ| at which the added masses count as rounding errors. It is infinite if there is no massless node.
    pub reach: f64,
    /// Whether M is stored, and has no entry off its diagonal.
    pub is_diagonal: bool,
    /// What has been proved of M.
    pub floor: Cell<MassFloor>,
    /// The least nonzero and the largest |aᵢᵢ|/mᵢᵢ, cached by [`Self::row_ratios`].
    row_ratios: OnceCell<[f64; 2]>,
}

/// A proof that M ⪰ `share`·D, for the diagonal D of [`Mass::sizes`]. A share of zero proves nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct MassFloor {
    pub share: f64,
    /// Whether the proof rests on no random start.
    pub is_exact: bool,
}

impl<'a> Mass<'a> {
    /// Inspects and scales the caller's M, for the matrix A = `hessian`. `context` must be one of its own.
    pub fn new(map: &'a dyn LinearMap, context: &'a Context, hessian: &Hessian) -> Result<Self> {
        let space = &context.space;
        let mut operator = Hessian::new(map, context);
        operator.inspect(Symmetry::Test).map_err(Self::blamed)?;
        // M may have been built from an earlier answer, so A's random vectors are made to depend on it too.
        hessian.context.seed_from(Fingerprint::default().with_numbers(&operator.product(&operator.random_vector())?));
        // The eigenvectors are scaled by the root, which must be a power of two as well.
        operator.rescale(vector::power_of_two(operator.norm().sqrt()).powi(-2));
        let (mut sizes, is_diagonal) = diagonal(&operator)?;

        let massless = space.count(sizes.iter().filter(|&&size| size == 0.0).count());
        let row_sizes = if massless > 0 { diagonal_sizes(hessian)? } else { Vec::new() };
        let ratios = row_sizes.iter().zip(&sizes).filter(|(_, mass)| **mass > 0.0).map(|(row, mass)| row / mass);
        let largest = space.max(ratios).max(f64::EPSILON);
        let of_row = |(row, mass): (&f64, &f64)| if *mass == 0.0 { f64::EPSILON * row / largest } else { 0.0 };
        let added: Vec<f64> = row_sizes.iter().zip(&sizes).map(of_row).collect();

        let mut lumped = operator.product(&vec![1.0; sizes.len()])?;
        lumped.iter_mut().zip(&sizes).for_each(|(sum, &size)| *sum = sum.clamp(size, LARGEST_ROW_SUM * size));
        for ((size, lumped), added) in sizes.iter_mut().zip(&mut lumped).zip(&added) {
            *size += added;
            *lumped += LUMPED_MASSLESS * added;
        }
        if space.any(&sizes, |size| size < f64::MIN_POSITIVE) {
            return Err(Error::invalid("mass", "has a row of zeros where the matrix has one too; remove that node"));
        }
        let reach = if massless > 0 { MASSLESS_REACH * largest } else { f64::INFINITY };
        let (floor, row_ratios) = Default::default();
        Ok(Self { operator, sizes, lumped, added, massless, reach, is_diagonal, floor, row_ratios })
    }

    /// The least nonzero and the largest ratio |aᵢᵢ|/mᵢᵢ at the nodes that have mass, for A = `hessian`. These are the
    /// sizes of A's rows in the variables in which M has a unit diagonal, so no change of units alters them. For a
    /// callback they are estimates, which hold only up to about the factor [`EVEN_ROWS`].
    pub fn row_ratios(&self, hessian: &Hessian) -> Result<[f64; 2]> {
        if let Some(&known) = self.row_ratios.get() {
            return Ok(known);
        }
        let mut ratios = diagonal_sizes(hessian)?;
        ratios.iter_mut().zip(&self.sizes).for_each(|(row, mass)| *row /= mass);
        ratios.iter_mut().zip(&self.added).filter(|(_, added)| **added > 0.0).for_each(|(ratio, _)| *ratio = 0.0);
        let range = [hessian.space().least_nonzero(&ratios), hessian.space().norm_inf(&ratios)];
        Ok(*self.row_ratios.get_or_init(|| range))
    }

    /// `error` with the mass matrix as the item at fault.
    pub fn blamed(error: Error) -> Error {
        match error {
            Error::Invalid { reason, .. } => Error::invalid("mass", reason),
            other => other,
        }
    }

    /// The error for a mass matrix that is not definite, with `evidence` as the reason.
    pub fn indefinite(evidence: &str) -> Error {
        Error::invalid("mass", format!("must be positive definite, apart from rows of zeros, but {evidence}"))
    }

    /// The error for a matrix A that is not positive definite on the massless nodes.
    pub fn indefinite_on_massless(&self) -> Error {
        let fault = "the matrix is not positive definite on them, or is nearly singular there";
        Error::invalid("mass", format!("has {} massless nodes, and {fault}", self.massless))
    }

    /// x with zeros at every node that has mass.
    pub fn massless_part(&self, x: &[f64]) -> Vec<f64> {
        self.added.iter().zip(x).map(|(&mass, &x)| if mass > 0.0 { x } else { 0.0 }).collect()
    }

    /// The part of xᵀMx that comes from the massless nodes.
    pub fn massless_share(&self, x: &[f64]) -> f64 {
        let own = self.added.iter().zip(x).map(|(mass, x)| mass * x * x).sum();
        let mut share = [own];
        self.operator.space().sum_over_ranks(&mut share);
        share[0]
    }
}

/// The diagonal of a stored M, or an estimate of a callback's, and whether M is stored and diagonal. It is an error
/// if the diagonal shows M to be indefinite.
fn diagonal(operator: &Hessian) -> Result<(Vec<f64>, bool)> {
    let Some((matrix, scale)) = operator.stored() else { return Ok((estimated_diagonal(operator)?, false)) };
    let (mut diagonal, mut is_coupled) = (vec![0.0; matrix.dim()], vec![false; matrix.dim()]);
    matrix.for_each_entry(|i, j, value| if i == j { diagonal[i] = value } else { is_coupled[i] |= value != 0.0 });
    match (0..diagonal.len()).find(|&i| diagonal[i] < 0.0 || (diagonal[i] == 0.0 && is_coupled[i])) {
        Some(i) => Err(Mass::indefinite(&format!("diagonal entry {} is {}", i + 1, diagonal[i]))),
        None => Ok((vector::scaled(scale, &diagonal), !is_coupled.contains(&true))),
    }
}

/// The magnitudes |aᵢᵢ| for a stored A, or estimates of them for a callback.
fn diagonal_sizes(hessian: &Hessian) -> Result<Vec<f64>> {
    if hessian.stored().is_some() { hessian.row_sizes() } else { estimated_diagonal(hessian) }
}

/// A diagonal D for which the rows of D^−½·M·D^−½ have norms of order 1, for M = `operator`, by the iteration of Ruiz
/// (2001). The norms of M's own rows would not do where variables have mixed units: a row's norm goes with the unit of
/// its variable, and its diagonal entry with the square.
fn estimated_diagonal(operator: &Hessian) -> Result<Vec<f64>> {
    let space = operator.space();
    let mut sizes = operator.row_sizes()?;
    let mut norms = sizes.clone();
    for _ in 0..EQUILIBRATIONS {
        if space.norm_inf(&norms) <= EVEN_ROWS * space.least_nonzero(&norms) {
            break;
        }
        let weights: Vec<f64> = sizes.iter().map(|&size| if size > 0.0 { size.sqrt().recip() } else { 0.0 }).collect();
        let weighted = Weighted { inner: &operator.uncounted(), weights: &weights };
        norms = Hessian::new(&weighted, operator.context).row_sizes()?;
        sizes.iter_mut().zip(&norms).for_each(|(size, norm)| *size *= norm);
    }
    Ok(sizes)
}

/// Multiplies by M with the masses of the massless nodes. The products are not counted.
impl LinearMap for Mass<'_> {
    fn dim(&self) -> usize {
        self.sizes.len()
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let n = self.dim();
        if self.is_diagonal {
            for at in (0..count).map(|k| k * n..(k + 1) * n) {
                context.space.zip(&mut y[at.clone()], &x[at], &self.sizes, |x, mass| mass * x);
            }
            return Ok(());
        }
        self.operator.uncounted().apply_block(context, count, x, y)?;
        y.iter_mut().zip(x).zip(self.added.iter().cycle()).for_each(|((y, x), mass)| *y += mass * x);
        Ok(())
    }
}
