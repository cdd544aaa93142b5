//! The operator as the solvers see it: scaled to order 1, with every product counted and checked.

use std::cell::{Cell, OnceCell, RefCell};

use super::entrywise::Rows;
use super::metric::{Map, Maps};
use super::{Entries, Operator};
use crate::context::Context;
use crate::context::space::{Space, has_threads};
use crate::error::{Error, OVERFLOW, Result};
use crate::linalg::{lanes, vector};
use crate::sparse::matrix::{Matrix, Update, finish_piece};
use crate::sparse::numbering::Numbering;

/// A curvature refutes the caller's floor when it is this share of ‖A‖ below: far more than a product's errors.
const FALSE_FLOOR: f64 = 1e-6;
/// Where the products are inexact, a curvature must lie this many times their error further below the floor to refute it.
const FALSE_FLOOR_ROUNDINGS: f64 = 16.0;
/// The first touch of a vector's memory costs as much as making it again with this many entries in each row.
const FRESH_MEMORY_WORK: f64 = 7.0;
/// Shorter vectors are always stored, in memory that the allocator has mostly at hand.
const LONG: usize = 1 << 13;

/// Where products come from.
pub(crate) enum Source<'a> {
    Stored(&'a Matrix),
    Opaque(&'a mut dyn Operator),
    /// R⁻ᵀAR⁻¹ for a metric's factor R, with room for one vector.
    Mapped(&'a mut dyn Operator, Maps<'a>, &'a mut Vec<f64>),
}

/// The caller's preconditioner, if there is one. Like an opaque operator, it binds the work to the caller's thread.
pub(crate) type Custom<'a> = Option<&'a mut dyn Operator>;

impl<'a> Source<'a> {
    /// A stored matrix in its own numbering, and that numbering, unless `custom` needs the stated one.
    pub fn renumbered(self, custom: &Custom) -> (Self, Option<&'a Numbering>) {
        match self {
            Self::Stored(matrix) if custom.is_none() => (Self::Stored(matrix.own().0), matrix.own().1),
            source => (source, None),
        }
    }

    /// Runs `work` on the operator's entries, in our layout, or else on the operator itself.
    pub fn with<T: Send>(
        operator: &mut dyn Operator,
        custom: Custom,
        work: impl FnOnce(Source, Custom) -> Result<T> + Send,
    ) -> Result<T> {
        match operator.entries() {
            Entries::Ours(matrix) => Source::Stored(matrix).enter(custom, work),
            Entries::Foreign(foreign) => Source::Stored(&foreign.to_matrix()?).enter(custom, work),
            Entries::Hidden => work(Source::Opaque(operator), custom),
        }
    }

    /// Runs `work`, on a thread of the pool if the matrix is stored and large. There a hand-off wakes nobody.
    pub fn enter<T: Send>(self, custom: Custom, work: impl FnOnce(Source, Custom) -> T + Send) -> T {
        match self {
            Self::Stored(matrix)
                if custom.is_none() && matrix.nonzeros() + 4 * matrix.dim() > 1 << 16 && has_threads() =>
            {
                rayon::scope(|_| work(Source::Stored(matrix), None))
            }
            source => work(source, custom),
        }
    }
}

pub(crate) struct ScaledOperator<'a> {
    stored: Option<&'a Matrix>,
    /// The entries of an operator that is multiplied where it lies, once a factorisation has asked for them.
    pub copy: OnceCell<Matrix>,
    pub(super) opaque: Option<RefCell<&'a mut dyn Operator>>,
    metric: Option<(Maps<'a>, RefCell<&'a mut Vec<f64>>)>,
    pub(super) rows: Cell<Option<Rows>>,
    pub custom: Option<RefCell<&'a mut dyn Operator>>,
    /// The maps from the caller's variables, whether they are applied here or were worked into the entries.
    pub maps: Maps<'a>,
    dim: usize,
    /// The solvers see `scale`·A.
    scale: f64,
    norm: Cell<f64>,
    noise: Cell<f64>,
    /// Before scaling.
    assumed_floor: f64,
    /// Whether Lanczos vectors are worth storing. If not, a second pass makes them again.
    pub stores_vectors: bool,
    pub context: &'a Context,
}

/// A scaled stored matrix, which other threads can make operators of their own from.
#[derive(Clone, Copy)]
pub(crate) struct SharedMatrix<'a> {
    matrix: &'a Matrix,
    scale: f64,
    norm: f64,
    assumed_floor: f64,
}

impl<'a> ScaledOperator<'a> {
    pub fn new<'s: 'a>(source: Source<'s>, context: &'a Context) -> Self {
        let (stored, opaque, metric) = match source {
            Source::Stored(matrix) => (Some(matrix), None, None),
            Source::Opaque(operator) => (None, Some(operator), None),
            Source::Mapped(operator, maps, scratch) => (None, Some(operator), Some((maps, RefCell::new(scratch)))),
        };
        let dim = opaque.as_ref().map_or_else(|| stored.map_or(0, Matrix::dim), |operator| operator.dim());
        let opaque = opaque.map(|operator| RefCell::new(operator as &mut dyn Operator));
        let norm = Cell::new(stored.map_or(0.0, Matrix::largest_entry));
        let stores_vectors = dim < LONG || stored.is_none_or(|matrix| matrix.work() > FRESH_MEMORY_WORK * dim as f64);
        let assumed_floor = f64::NEG_INFINITY;
        let maps = metric.as_ref().map_or(Maps::EUCLIDEAN, |(maps, _)| *maps);
        Self {
            stored,
            copy: OnceCell::new(),
            opaque,
            metric,
            rows: Cell::new(None),
            custom: None,
            maps,
            dim,
            scale: 1.0,
            norm,
            noise: Cell::new(0.0),
            assumed_floor,
            stores_vectors,
            context,
        }
    }

    pub fn set_custom<'s: 'a>(&mut self, custom: Custom<'s>) {
        self.custom = custom.map(|custom| RefCell::new(custom as &mut dyn Operator));
    }

    /// The factor by which the solvers see A scaled.
    pub fn scale(&self) -> f64 {
        self.scale
    }

    pub fn space(&self) -> &'a Space {
        &self.context.space
    }

    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The rows of all ranks together.
    pub fn whole_dim(&self) -> usize {
        self.space().whole(self.dim)
    }

    /// The stored matrix, and the factor by which the solvers see it scaled.
    pub fn stored(&self) -> Option<(&Matrix, f64)> {
        self.stored.or(self.copy.get()).map(|matrix| (matrix, self.scale))
    }

    /// Scales A so that the problem is of order 1. Beside that, an A below ε counts as that large: zero has no scale.
    pub fn rescale(&mut self, factor: f64) {
        self.scale *= factor;
        self.rows.set(None);
        self.norm.set((self.norm() * factor).max(f64::EPSILON));
    }

    /// An estimate of ‖A‖ from below, which grows with what the products show.
    pub fn norm(&self) -> f64 {
        self.norm.get()
    }

    pub fn observe_norm(&self, at_least: f64) {
        self.norm.set(self.norm().max(at_least));
    }

    /// The relative error η of a product, where that is more than the rounding of double precision. Otherwise 0.
    pub fn noise(&self) -> f64 {
        self.noise.get()
    }

    /// Takes in that some product had this relative error.
    pub fn observe_noise(&self, error: f64) {
        self.noise.set(self.noise().max(error.min(1.0)));
    }

    /// max(ε, η)‖A‖: no eigenvalue is known better than this.
    pub fn rounding(&self) -> f64 {
        f64::EPSILON.max(self.noise()) * self.norm()
    }

    /// Whether A is known to be zero.
    pub fn is_zero(&self) -> bool {
        self.stored.is_some_and(|matrix| matrix.largest_entry() == 0.0)
    }

    /// A floor under λ₁ that takes no work to know, or −∞: Gershgorin's, or the caller's.
    pub fn known_floor(&self) -> f64 {
        self.disc_floor().max(self.scale * self.assumed_floor)
    }

    fn disc_floor(&self) -> f64 {
        self.stored.map_or(f64::NEG_INFINITY, |matrix| self.scale * matrix.floor())
    }

    /// Takes the caller's word for a floor under λ₁. Of that, a metric keeps only the sign.
    pub fn assume_floor(&mut self, floor: Option<f64>, has_metric: bool) {
        let in_metric = |floor: f64| if floor >= 0.0 { 0.0 } else { f64::NEG_INFINITY };
        self.assumed_floor = floor.map_or(f64::NEG_INFINITY, |floor| if has_metric { in_metric(floor) } else { floor });
    }

    /// Whether the caller's floor says more than Gershgorin's, and than this one.
    pub fn is_assumption_above(&self, floor: f64) -> bool {
        self.scale * self.assumed_floor > floor.max(self.disc_floor())
    }

    /// Refuses the caller's floor if this curvature, which some direction has, lies plainly below it.
    pub fn check_assumption(&self, curvature: f64) -> Result<()> {
        if curvature + FALSE_FLOOR * self.norm() + FALSE_FLOOR_ROUNDINGS * self.rounding()
            < self.scale * self.assumed_floor
        {
            let seen = curvature / self.scale;
            return Err(Error::invalid("floor", format!("is not one: some direction has the curvature {seen:e}")));
        }
        Ok(())
    }

    /// The cost of a Lanczos step, in units of one sparse entry. An opaque operator is taken to be expensive.
    pub fn step_cost(&self) -> f64 {
        let vectors = 6.0 * self.whole_dim() as f64;
        self.stored().map_or(20.0 * vectors + 1e6, |(matrix, _)| matrix.work() + vectors)
    }

    /// y ← Ax.
    pub fn apply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        let space = self.space();
        self.context.count_products(1);
        match self.stored {
            Some(matrix) => {
                check_products(matrix.sweep(space, Update { x, y, gain: [self.scale], keep: [0.0] }, &mut Vec::new()))
                    .map(drop)
            }
            None => {
                self.call(x, y)?;
                space.scale(y, self.scale);
                Ok(())
            }
        }
    }

    /// Ax as a new vector. The zero vector costs no product.
    pub fn product(&self, x: &[f64]) -> Result<Vec<f64>> {
        let space = self.space();
        let mut y = self.context.zeros(self.dim);
        if space.any(x, |entry| entry != 0.0) {
            self.apply(x, &mut y)?;
        }
        Ok(y)
    }

    /// Whether a metric mixes the variables, so that the entries of this operator are not those of the caller's.
    pub fn is_coupled(&self) -> bool {
        self.metric.as_ref().is_some_and(|(maps, _)| maps.couples)
    }

    /// Applies a map of the metric that this operator was put under, if there is one.
    pub(super) fn map(&self, map: Map, x: &mut [f64]) -> Result<()> {
        self.metric.as_ref().map_or(Ok(()), |(maps, _)| maps.apply(map, x))
    }

    /// The scaled product of an opaque operator in the caller's variables.
    pub fn unmapped_product(&self, x: &[f64]) -> Result<Vec<f64>> {
        let mut y = vec![0.0; self.dim];
        self.apply_unmapped(x, &mut y).map(|()| y)
    }

    /// As [`Self::unmapped_product`], into y.
    pub(super) fn apply_unmapped(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.context.count_products(1);
        self.call_unmapped(x, y)?;
        self.space().scale(y, self.scale);
        Ok(())
    }

    fn call(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        let Some((maps, scratch)) = &self.metric else { return self.call_unmapped(x, y) };
        let original = &mut **scratch.borrow_mut();
        vector::assign(original, x);
        maps.apply(Map::Back, original)?;
        self.call_unmapped(original, y)?;
        maps.apply(Map::Gradient, y)
    }

    fn call_unmapped(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        let Some(operator) = &self.opaque else { return Ok(()) };
        self.space()
            .call("the operator's product", y, |y| operator.borrow_mut().apply(x, y).map_err(Error::from_failure))
    }

    /// Carries out the update, in one pass over a stored matrix, and returns xᵀy for each lane. gain·x has length 1.
    pub fn sweep<const L: usize>(&self, update: Update<L>, scratch: &mut Vec<f64>) -> Result<[f64; L]> {
        let space = self.space();
        let n = self.dim;
        self.context.count_products(L);
        if let Some(matrix) = self.stored {
            let gain = update.gain.map(|gain| self.scale * gain);
            return check_products(matrix.sweep(space, Update { gain, ..update }, scratch));
        }
        let Update { x, y, gain, keep } = update;
        scratch.resize(if L == 1 { 2 * n } else { (2 + L) * n }, 0.0);
        let (unit, rest) = scratch.split_at_mut(n);
        let (image, images) = rest.split_at_mut(n);
        for lane in 0..L {
            unit.iter_mut().zip(lanes::rows::<L>(x)).for_each(|(unit, row)| *unit = gain[lane] * row[lane]);
            self.call(unit, image)?;
            images.as_chunks_mut::<L>().0.iter_mut().zip(&*image).for_each(|(row, entry)| row[lane] = *entry);
        }
        let scale = [self.scale; L];
        let images = if L == 1 { &*image } else { &*images };
        Ok(space.fold_rows(
            n,
            L,
            3 * L,
            [y],
            #[inline(always)]
            |at, [y]| {
                let at = L * at.start..L * at.end;
                finish_piece(&x[at.clone()], y, scale, keep, &images[at])
            },
        ))
    }

    /// `None` if the work is bound to the caller's thread.
    pub fn share(&self) -> Option<SharedMatrix<'a>> {
        self.stored.filter(|_| self.custom.is_none()).map(|matrix| SharedMatrix {
            matrix,
            scale: self.scale,
            norm: self.norm(),
            assumed_floor: self.assumed_floor,
        })
    }
}

impl<'a> SharedMatrix<'a> {
    pub fn operator(self, context: &'a Context) -> ScaledOperator<'a> {
        let unscaled = ScaledOperator::new(Source::Stored(self.matrix), context);
        ScaledOperator { scale: self.scale, norm: Cell::new(self.norm), assumed_floor: self.assumed_floor, ..unscaled }
    }
}

fn check_products<const L: usize>(products: [f64; L]) -> Result<[f64; L]> {
    if products.iter().all(|product| product.is_finite()) {
        Ok(products)
    } else {
        Err(Error::invalid("matrix", OVERFLOW))
    }
}
