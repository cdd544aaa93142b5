//! The k lowest eigenpairs of Av = λMv, and proofs that none was missed. All work is in the inner product of M.
//!
//! | File | Finds Ritz vectors by |
//! |---|---|
//! | `block_lanczos` | block Lanczos on a polynomial of A (`chebyshev`), or on (A + σM)⁻¹M (`inverted`) |
//! | `lobpcg` | the preconditioned block method |
//! | `whole_space` | a dense eigendecomposition |
//!
//! | File | Proves |
//! |---|---|
//! | `complement` | a floor under A orthogonally to the Ritz vectors, by the probe or by conjugate gradients |
//! | `inertia` | how many eigenvalues lie below a level, by the pivots of a factor |
//! | `mass_floor` | that M is positive definite |
//!
//! `orthonormal` holds a basis, and `pairs` measures the vectors that a method has found.

mod block_lanczos;
mod chebyshev;
pub(crate) mod complement;
pub(crate) mod inertia;
mod inverted;
mod lobpcg;
pub(crate) mod mass_floor;
mod orthonormal;
mod pairs;
pub(crate) mod whole_space;

pub(crate) use self::block_lanczos::BlockLanczos;
pub(crate) use self::chebyshev::Chebyshev;
pub(crate) use self::inverted::Inverted;
pub(crate) use self::lobpcg::Lobpcg;
pub(crate) use self::orthonormal::copy_of;
pub(crate) use self::pairs::Pairs;

use super::{Attempt, Task};
use crate::context::Buffer;
use crate::error::Result;

/// The first pair beyond the wanted ones has converged once its residual is this share of its distance from them.
const GUARD_SHARE: f64 = 0.05;

/// The pairs that a block method is to find.
#[derive(Clone, Copy)]
pub(crate) struct Goal<'g> {
    /// The number k of wanted pairs.
    pub count: usize,
    /// The number of pairs to return. Those beyond k are *guards*, which speed up the others and the proof.
    pub kept: usize,
    /// The largest acceptable residual of a pair with a given value, apart from rounding.
    pub residual: &'g dyn Fn(f64) -> f64,
}

impl Goal<'_> {
    /// The residual that the pair number `rank` must reach, where `values` are all Ritz values in increasing order, and
    /// `rounding` is the least that it can. It is infinite from the second guard on, and for a copy of the last wanted
    /// pair.
    fn tolerance(&self, values: &[f64], rank: usize, rounding: f64) -> f64 {
        let wanted = (self.residual)(values[rank]).max(rounding).max(f64::MIN_POSITIVE);
        match rank.checked_sub(self.count) {
            None => wanted,
            Some(0) => Some(GUARD_SHARE * (values[rank] - values[rank - 1]))
                .filter(|&share| share > wanted)
                .unwrap_or(f64::INFINITY),
            Some(_) => f64::INFINITY,
        }
    }
}

/// What a block method starts from.
pub(crate) struct Start<'s> {
    /// The best pairs so far, of which there may be none.
    pub pairs: &'s Pairs,
    /// A direction that a proof has shown to be missing from those pairs.
    pub missed: Option<Vec<f64>>,
    /// The number of copies of a repeated eigenvalue that the method should be able to add.
    pub width: usize,
}

/// An iteration for several eigenpairs.
pub(crate) trait BlockMethod {
    /// Iterates until the `goal` is met, by the method's own estimates, and returns whether it is. After
    /// `OutOfBudget`, a further call goes on.
    fn iterate(&mut self, task: Task, goal: Goal) -> Attempt<bool>;

    /// Ends the method, and returns vectors that span its best approximations. There may be too few if it was halted.
    fn finish(self: Box<Self>, task: Task, goal: Goal) -> Result<Vec<Buffer>>;

    /// The forecast number of products until the goal is met, or zero if there is none.
    fn products_to_go(&self) -> f64;
}

/// What an attempt to bound the eigenvalues has shown.
#[derive(Default)]
pub(crate) struct Findings {
    /// A lower bound on each wanted eigenvalue. Empty if nothing was proved.
    pub bounds: Vec<f64>,
    /// Whether the proof failed for an eigenvalue below those of the pairs.
    pub has_missed: bool,
    /// A direction that has a part along the missed eigenvector, if the proof found one.
    pub direction: Option<Vec<f64>>,
}
