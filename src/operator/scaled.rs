//! The operator as the solvers see it: scaled, counted and checked, with the resources of one thread of work.

use std::cell::{Cell, RefCell};

use super::{Entries, Operator};
use crate::context::memory::Allowance;
use crate::context::monitor::Monitor;
use crate::context::tuner::Tuner;
use crate::error::{Error, Result};
use crate::linalg::vector::{self, fold_chunks};
use crate::sparse::matrix::{Matrix, Update, all_finite, check_dim, finish_piece};

/// A residual below this many ε‖A‖‖x‖ is rounding error: that of a sum of some thousand Krylov vectors.
pub(crate) const RESIDUAL_ROUNDING: f64 = 256.0;
/// A gap below this share of the size of the objective's terms is rounding error.
pub(crate) const GAP_ROUNDING: f64 = 128.0 * f64::EPSILON;
/// The chance that any probabilistic claim of one solve is wrong.
const TOTAL_RISK: f64 = 1e-6;
/// Keeps our random starts apart from data that was drawn with the same seed.
const PROBE_STREAM: u64 = 0x0070_726f_6265;
/// uᵀAv and vᵀAu may differ by this share of ‖Au‖ + ‖Av‖, for unit u and v: room for a product by finite differences.
const OPERATOR_ASYMMETRY: f64 = 1e-7;

/// Where products come from.
pub(crate) enum Source<'a> {
    Stored(&'a Matrix),
    Opaque(&'a mut dyn Operator),
}

impl Source<'_> {
    /// Runs `work` on the operator's entries, in our layout, or else on the operator itself.
    pub fn with<T: Send>(operator: &mut dyn Operator, work: impl FnOnce(Source) -> Result<T> + Send) -> Result<T> {
        match operator.entries() {
            Entries::Ours(matrix) => Source::Stored(matrix).enter(work),
            Entries::Foreign(foreign) => Source::Stored(&foreign.to_matrix()?).enter(work),
            Entries::Hidden => {
                check_dim(operator.dim())?;
                work(Source::Opaque(operator))
            }
        }
    }

    /// Runs `work`, on a thread of the pool if the matrix is stored and large. There a hand-off wakes nobody.
    pub fn enter<T: Send>(self, work: impl FnOnce(Source) -> T + Send) -> T {
        match self {
            Self::Stored(matrix) if matrix.nonzeros() + 4 * matrix.dim() > 1 << 16 => {
                rayon::scope(|_| work(Source::Stored(matrix)))
            }
            source => work(source),
        }
    }
}

/// One vector's part in a Lanczos sweep: y ← gain·A·x + keep·y, where gain·x has length 1.
pub(crate) struct Product<'v> {
    pub update: Update<'v>,
    /// Room for an opaque operator's argument and result, or for two vectors interleaved.
    pub scratch: &'v mut Vec<f64>,
}

pub(crate) struct ScaledOperator<'a> {
    stored: Option<&'a Matrix>,
    opaque: Option<RefCell<&'a mut dyn Operator>>,
    dim: usize,
    /// The solvers see `scale`·A.
    scale: f64,
    norm: Cell<f64>,
    products: Cell<usize>,
    tuner: RefCell<Tuner>,
    seed: u64,
    draws: Cell<u64>,
    probes: Cell<u64>,
    risk: f64,
    /// Whether Lanczos vectors are worth storing. If not, a second pass makes them again.
    pub stores_vectors: bool,
    pub memory: Allowance,
    pub monitor: &'a Monitor,
}

/// What another thread needs to make an operator of its own for the same stored matrix.
#[derive(Clone, Copy)]
pub(crate) struct Blueprint<'a> {
    matrix: &'a Matrix,
    scale: f64,
    norm: f64,
    seed: u64,
    risk: f64,
    memory: usize,
    monitor: &'a Monitor,
}

impl<'a> ScaledOperator<'a> {
    pub fn new<'s: 'a>(source: Source<'s>, seed: u64, memory: Allowance, monitor: &'a Monitor) -> Self {
        let (dim, norm, stored, opaque) = match source {
            Source::Stored(matrix) => (matrix.dim(), matrix.largest_entry(), Some(matrix), None),
            Source::Opaque(operator) => (operator.dim(), 0.0, None, Some(RefCell::new(operator as &mut dyn Operator))),
        };
        Self {
            stored,
            opaque,
            dim,
            scale: 1.0,
            norm: Cell::new(norm),
            products: Cell::new(0),
            tuner: RefCell::new(Tuner::new()),
            seed: vector::mix(seed, PROBE_STREAM),
            draws: Cell::new(0),
            probes: Cell::new(0),
            risk: TOTAL_RISK,
            stores_vectors: !stored.is_some_and(Matrix::is_cheaper_than_memory),
            memory,
            monitor,
        }
    }

    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The stored matrix, and the factor by which the solvers see it scaled.
    pub fn stored(&self) -> Option<(&'a Matrix, f64)> {
        self.stored.map(|matrix| (matrix, self.scale))
    }

    /// Scales A so that the problem is of order 1. Beside that, an A below ε counts as that large: zero has no scale.
    pub fn rescale(&mut self, factor: f64) {
        self.scale *= factor;
        self.norm.set((self.norm() * factor).max(f64::EPSILON));
    }

    /// An estimate of ‖A‖ from below, which grows with what the products show.
    pub fn norm(&self) -> f64 {
        self.norm.get()
    }

    pub fn observe_norm(&self, at_least: f64) {
        self.norm.set(self.norm().max(at_least));
    }

    /// ε‖A‖: no eigenvalue is known better than this.
    pub fn rounding(&self) -> f64 {
        f64::EPSILON * self.norm()
    }

    /// Products made through this operator.
    pub fn products(&self) -> usize {
        self.products.get()
    }

    /// The cost of a Lanczos step, in units of one sparse entry. An opaque operator is taken to be expensive.
    pub fn step_cost(&self) -> f64 {
        let vectors = 6.0 * self.dim as f64;
        match self.stored {
            Some(matrix) if matrix.is_dense() => 0.4 * matrix.nonzeros() as f64 + vectors,
            Some(matrix) => matrix.nonzeros() as f64 + vectors,
            None => 20.0 * vectors + 1e6,
        }
    }

    fn count(&self, products: usize) {
        self.products.set(self.products() + products);
        self.monitor.products.add(products);
        self.tuner.borrow_mut().tick(products);
    }

    /// y ← Ax.
    pub fn apply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.count(1);
        match self.stored {
            Some(matrix) => {
                check_products(matrix.sweep([Update { x, y, gain: self.scale, keep: 0.0 }], &mut Vec::new())).map(drop)
            }
            None => {
                self.call(x, y)?;
                vector::scale(y, self.scale);
                Ok(())
            }
        }
    }

    /// Ax as a new vector. The zero vector costs no product.
    pub fn product(&self, x: &[f64]) -> Result<Vec<f64>> {
        let mut y = vec![0.0; self.dim];
        if x.iter().any(|&x| x != 0.0) {
            self.apply(x, &mut y)?;
        }
        Ok(y)
    }

    fn call(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        if let Some(operator) = &self.opaque {
            operator.borrow_mut().apply(x, y).map_err(Error::from_failure)?;
        }
        if all_finite(y) { Ok(()) } else { crate::error::check_vector("the operator's product", y, self.dim) }
    }

    /// Carries out the updates, in one pass over a stored matrix, and returns xᵀy for each.
    pub fn sweep<const L: usize>(&self, updates: [Product; L]) -> Result<[f64; L]> {
        self.count(L);
        if let Some(matrix) = self.stored {
            let mut room = None;
            let updates = updates.map(|Product { update, scratch }| {
                room.get_or_insert(scratch);
                Update { gain: self.scale * update.gain, ..update }
            });
            return check_products(matrix.sweep(updates, room.unwrap_or(&mut Vec::new())));
        }
        let mut products = [0.0; L];
        for (product, Product { update: Update { x, y, gain, keep }, scratch }) in products.iter_mut().zip(updates) {
            scratch.resize(2 * self.dim, 0.0);
            let (unit, image) = scratch.split_at_mut(self.dim);
            vector::blend(unit, 0.0, gain, x);
            self.call(unit, image)?;
            let unit = &*unit;
            let image = &*image;
            let factors = (self.scale, keep);
            let [along_unit] = fold_chunks(
                self.dim,
                3,
                [y],
                #[inline(always)]
                |at, [y]| [finish_piece(&unit[at.clone()], y, factors, &image[at])],
            );
            *product = along_unit / gain;
        }
        Ok(products)
    }

    /// Fills x with fresh standard normal numbers.
    pub fn draw(&self, x: &mut [f64]) {
        vector::fill_normal(x, vector::mix(self.seed, self.draws.replace(self.draws.get() + 1)));
    }

    /// The chance of being wrong that one more probe may take. The shares 1/(j(j + 1)) add up to one.
    pub fn take_risk(&self) -> f64 {
        self.probes.set(self.probes.get() + 1);
        let j = self.probes.get() as f64;
        self.risk / (j * (j + 1.0))
    }

    /// Gives an opaque operator its first norm estimate, and refuses it if two random vectors show it unsymmetric.
    pub fn estimate_norm(&self) -> Result<()> {
        if self.stored.is_some() {
            return Ok(());
        }
        let [mut u, mut v] = [(); 2].map(|()| vec![0.0; self.dim]);
        for x in [&mut u, &mut v] {
            self.draw(x);
            vector::normalize(x);
        }
        let au = self.product(&u)?;
        let av = self.product(&v)?;
        let sizes = [vector::norm(&au), vector::norm(&av)];
        let uav = vector::dot(&u, &av);
        let vau = vector::dot(&v, &au);
        self.observe_norm(sizes[0].max(sizes[1]));
        if (uav - vau).abs() > OPERATOR_ASYMMETRY * (sizes[0] + sizes[1]) {
            return Err(Error::invalid("operator", format!("not symmetric: uᵀAv is {uav:e}, but vᵀAu is {vau:e}")));
        }
        Ok(())
    }

    /// A plan for `pieces` engines, of which `at_once` share the memory that is left. `None` if A is opaque.
    pub fn blueprint(&self, pieces: usize, at_once: usize) -> Option<Blueprint<'a>> {
        self.stored.map(|matrix| Blueprint {
            matrix,
            scale: self.scale,
            norm: self.norm(),
            seed: self.seed,
            risk: self.take_risk() / pieces as f64,
            memory: self.memory.left() / at_once,
            monitor: self.monitor,
        })
    }
}

impl<'a> Blueprint<'a> {
    pub fn build(&self, piece: usize) -> ScaledOperator<'a> {
        let seed = vector::mix(self.seed, piece as u64);
        let operator =
            ScaledOperator::new(Source::Stored(self.matrix), seed, Allowance::new(self.memory), self.monitor);
        ScaledOperator { scale: self.scale, norm: Cell::new(self.norm), risk: self.risk, ..operator }
    }
}

fn check_products<const L: usize>(products: [f64; L]) -> Result<[f64; L]> {
    if all_finite(&products) {
        Ok(products)
    } else {
        Err(Error::invalid("matrix", "a product overflowed; rescale the data"))
    }
}
