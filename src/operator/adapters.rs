//! Operators that are built from another operator A, which each calls `inner`.

use super::linear_map::{LinearMap, unless_overflowed};
use super::metric::{Map, Maps};
use crate::context::Context;
use crate::error::Result;
use crate::linalg::lanes;
use crate::sparse::{Update, finish_piece};

/// The identity operator of this dimension.
pub(crate) struct Identity(pub usize);

impl LinearMap for Identity {
    fn dim(&self) -> usize {
        self.0
    }

    fn apply_block(&self, _: &Context, _: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        y.copy_from_slice(x);
        Ok(())
    }
}

/// The operator `factor`·A.
#[derive(Clone, Copy)]
pub(crate) struct Scaled<'a> {
    pub inner: &'a dyn LinearMap,
    pub factor: f64,
}

impl Scaled<'_> {
    /// The fused product of a Lanczos step: y ← gain·(`factor`·A)x + keep·y on `L` interleaved vectors (lanes). Returns
    /// xᵀy for each lane.
    ///
    /// A stored matrix needs one pass. Any other operator is given the unit vectors gain·x as one block, in `scratch`.
    pub fn sweep<const L: usize>(
        &self,
        context: &Context,
        update: Update<L>,
        scratch: &mut Vec<f64>,
    ) -> Result<[f64; L]> {
        let space = &context.space;
        if let Some(matrix) = self.inner.as_stored() {
            let gain = update.gain.map(|gain| self.factor * gain);
            return unless_overflowed(matrix.sweep(space, Update { gain, ..update }, scratch));
        }
        let Update { x, y, gain, keep } = update;
        let n = self.dim();
        scratch.resize(2 * L * n, 0.0);
        let (block, images) = scratch.split_at_mut(L * n);
        let (first, second) = block.split_at_mut(n);
        if L == 1 {
            space.zip(first, x, x, |x, _| gain[0] * x);
        } else {
            space.fold_chunks(
                n,
                2 * L,
                [first, second],
                #[inline(always)]
                |at, [first, second]| {
                    for ((first, second), row) in first.iter_mut().zip(second).zip(&lanes::rows::<L>(x)[at]) {
                        (*first, *second) = (gain[0] * row[0], gain[L - 1] * row[L - 1]);
                    }
                    []
                },
            );
        }
        self.inner.apply_block(context, L, block, images)?;
        // y ← factor·images + keep·y, where images = A(gain·x).
        let factor = [self.factor; L];
        Ok(space.fold_rows(
            n,
            L,
            3 * L,
            [y],
            #[inline(always)]
            |at, [y]| {
                let x = &x[L * at.start..L * at.end];
                if L == 1 {
                    return finish_piece(x, y, factor, keep, &images[at]);
                }
                let pairs = images[at.clone()].iter().zip(&images[n..][at]);
                let is_kept = keep != [0.0; L];
                for (y, (first, second)) in y.as_chunks_mut::<2>().0.iter_mut().zip(pairs) {
                    let old = if is_kept { *y } else { [0.0; 2] };
                    *y = [keep[0] * old[0] + factor[0] * first, keep[L - 1] * old[1] + factor[0] * second];
                }
                lanes::dot_piece::<L, L>(x, y)
            },
        ))
    }
}

impl LinearMap for Scaled<'_> {
    fn dim(&self) -> usize {
        self.inner.dim()
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        if count == 1 && self.inner.as_stored().is_some() {
            let update = Update { x, y, gain: [1.0], keep: [0.0] };
            return self.sweep(context, update, &mut context.scratch.borrow_mut()).map(drop);
        }
        self.inner.apply_block(context, count, x, y)?;
        context.space.scale(y, self.factor);
        Ok(())
    }
}

/// The operator A + `shift`·I + diag(`diagonal`). An empty diagonal stands for zero.
#[derive(Clone, Copy)]
pub(crate) struct Shifted<'a> {
    pub inner: &'a dyn LinearMap,
    pub shift: f64,
    pub diagonal: &'a [f64],
}

impl LinearMap for Shifted<'_> {
    fn dim(&self) -> usize {
        self.inner.dim()
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.inner.apply_block(context, count, x, y)?;
        // yᵢ += (shift + dᵢ)xᵢ. The diagonal repeats for each vector of the block.
        let diagonal = self.diagonal.iter().cycle().chain(std::iter::repeat(&0.0));
        y.iter_mut().zip(x).zip(diagonal).for_each(|((y, x), entry)| *y += (self.shift + entry) * x);
        Ok(())
    }
}

/// The operator DAD, where D = diag(`weights`). It has the inertia of A on the variables whose weights are not zero.
pub(crate) struct Weighted<'a> {
    pub inner: &'a dyn LinearMap,
    pub weights: &'a [f64],
}

impl LinearMap for Weighted<'_> {
    fn dim(&self) -> usize {
        self.inner.dim()
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let weigh = |vector: &mut [f64]| {
            vector.iter_mut().zip(self.weights).for_each(|(entry, weight)| *entry *= weight);
            Ok(())
        };
        self.inner.apply_between(context, count, x, y, [&weigh, &weigh])
    }
}

/// The operator R⁻ᵀAR⁻¹, which is A in the variables y = Rx in which the metric RᵀR is Euclidean.
pub(crate) struct UnderMetric<'a> {
    pub inner: &'a dyn LinearMap,
    pub maps: Maps<'a>,
}

impl LinearMap for UnderMetric<'_> {
    fn dim(&self) -> usize {
        self.inner.dim()
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let left = |vector: &mut [f64]| self.maps.apply(Map::RInverseTranspose, vector);
        let right = |vector: &mut [f64]| self.maps.apply(Map::RInverse, vector);
        self.inner.apply_between(context, count, x, y, [&left, &right])
    }
}
