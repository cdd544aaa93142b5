//! Sparse LDLᵀ factors of A + σI, by faer, in a minimum-degree order that sets dense rows aside.

use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::perm::PermRef;
use faer::sparse::linalg::amd;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLdltRef;
use faer::sparse::linalg::cholesky::{LdltRef, factorize_symbolic_cholesky};
use faer::sparse::linalg::cholesky::{SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par, Side};

use super::csr::Csr;
use super::matrix::Matrix;
use crate::context::Context;
use crate::context::memory::{Lease, check_available, mebibytes};
use crate::context::monitor::Monitor;
use crate::error::{Error, Result};

/// Ordering a matrix, or analysing it, costs as much as this many multiplications for each entry.
const SYMBOLIC_WORK: f64 = 300.0;

/// The upper triangle by columns, with the diagonal last in each, and an order of elimination.
pub(crate) struct Ordered {
    starts: Vec<usize>,
    rows: Vec<usize>,
    values: Vec<f64>,
    forward: Vec<usize>,
    inverse: Vec<usize>,
    /// Predicted entries of the factor.
    pub fill: f64,
    /// Predicted multiplications of one factorisation.
    pub flops: f64,
}

/// An [`Ordered`] matrix with the pattern of its factor.
#[derive(Clone)]
pub(crate) struct Analysis {
    matrix: Arc<Ordered>,
    symbolic: Arc<SymbolicCholesky<usize>>,
}

/// The pivots of a factor.
pub(crate) struct Inertia {
    pub negative: usize,
    /// For each variable, what negative pivots add to the diagonal of |L||D||Lᵀ|, or nothing if there are none.
    /// Without pivoting, rounding errors are ε times this.
    pub growth: Vec<f64>,
    /// The least share of its diagonal entry that a pivot has kept.
    pub least_share: f64,
}

fn out_of_memory(_: impl Sized) -> Error {
    Error::invalid("matrix", "there is no memory for its factor")
}

impl Ordered {
    /// The bytes that ordering `matrix` takes.
    pub fn bytes(matrix: &Matrix) -> f64 {
        20.0 * matrix.nonzeros() as f64 + 120.0 * matrix.dim() as f64
    }

    /// Orders `scale`·A. Nothing of the factor's size is allocated.
    pub fn new(matrix: &Matrix, scale: f64, monitor: &Monitor) -> Result<Self> {
        check_available("ordering the matrix", Self::bytes(matrix))?;
        let lower = matrix.lower_triangle(|_, _, value| scale * value);
        monitor.wait_for(SYMBOLIC_WORK * lower.values.len() as f64, || Self::of_lower(lower))
    }

    fn of_lower(lower: Csr) -> Result<Self> {
        let n = lower.dim();
        let rows: Vec<usize> = lower.columns.into_iter().map(|i| i as usize).collect();
        let mut forward = vec![0; n];
        let mut inverse = vec![0; n];
        let mut buffer = MemBuffer::try_new(amd::order_scratch::<usize>(n, rows.len())).map_err(out_of_memory)?;
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &lower.starts, None, &rows);
        let count =
            amd::order(&mut forward, &mut inverse, pattern, amd::Control::default(), MemStack::new(&mut buffer))
                .map_err(out_of_memory)?;
        let fill = count.n_div + n as f64;
        let flops = count.n_div + count.n_mult_subs_ldl;
        Ok(Self { starts: lower.starts, rows, values: lower.values, forward, inverse, fill, flops })
    }

    /// The bytes that analysis and one factor are predicted to take: values, and indices or the padding of supernodes.
    pub fn factor_bytes(&self) -> f64 {
        16.0 * self.fill + 40.0 * self.rows.len() as f64 + 100.0 * self.forward.len() as f64
    }

    fn pattern(&self) -> SymbolicSparseColMatRef<'_, usize> {
        SymbolicSparseColMatRef::new_checked(self.forward.len(), self.forward.len(), &self.starts, None, &self.rows)
    }

    /// As [`Self::analyse`], with the memory for the analysis and one factor.
    pub fn analyse_within(self, context: &Context) -> Result<(Analysis, Lease)> {
        let lease = |bytes: f64| {
            // The first figure is an estimate, so the advice leaves room.
            let enough = mebibytes(1.5 * bytes);
            let reason = format!(
                "the factor needs up to {enough}; allow that much memory, or leave method and preconditioner at auto"
            );
            let lease = context.memory.take(bytes as usize).ok_or_else(|| Error::invalid("memory", reason))?;
            check_available("the factor", bytes).map(|()| lease)
        };
        lease(self.factor_bytes())?;
        let analysis = context.monitor.wait_for(SYMBOLIC_WORK * self.rows.len() as f64, || self.analyse())?;
        lease(analysis.bytes()).map(|lease| (analysis, lease))
    }

    pub fn analyse(self) -> Result<Analysis> {
        let order = SymmetricOrdering::Custom(PermRef::new_checked(&self.forward, &self.inverse, self.forward.len()));
        let symbolic = factorize_symbolic_cholesky(self.pattern(), Side::Upper, order, Default::default())
            .map_err(out_of_memory)?;
        Ok(Analysis { matrix: Arc::new(self), symbolic: Arc::new(symbolic) })
    }
}

impl Analysis {
    /// The bytes of one factor's values.
    pub fn factor_bytes(&self) -> usize {
        size_of::<f64>() * self.symbolic.len_val()
    }

    /// All the bytes that are held while a factor is made: the matrix and its shifted copy, the pattern, the values, and scratch.
    fn bytes(&self) -> f64 {
        let n = self.matrix.forward.len();
        let indices = match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(pattern) => pattern.row_idx().len(),
            SymbolicCholeskyRaw::Supernodal(pattern) => pattern.row_idx().len(),
        };
        let scratch = self.symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default()).size_bytes();
        (size_of::<usize>() * (3 * self.matrix.rows.len() + indices + 12 * n) + self.factor_bytes() + scratch) as f64
    }

    /// Factors A into `factor`, with each diagonal entry `shifted`, and with the identity in the rows and columns
    /// `fixed`. `None` on a zero pivot.
    pub fn factor(
        &self,
        shifted: impl Fn(usize, f64) -> f64,
        fixed: &[usize],
        factor: &mut Vec<f64>,
        monitor: &Monitor,
    ) -> Result<Option<Inertia>> {
        let Ordered { starts, rows, values, .. } = &*self.matrix;
        let mut values = values.clone();
        starts[1..].iter().enumerate().for_each(|(i, end)| values[end - 1] = shifted(i, values[end - 1]));
        if !fixed.is_empty() {
            let mut is_fixed = vec![false; starts.len() - 1];
            fixed.iter().for_each(|&i| is_fixed[i] = true);
            for (j, column) in starts.windows(2).enumerate() {
                for at in (column[0]..column[1]).filter(|&at| is_fixed[j] || is_fixed[rows[at]]) {
                    values[at] = f64::from(rows[at] == j);
                }
            }
        }
        let analysis = self.clone();
        let mut room = std::mem::take(factor);
        let work = self.matrix.flops + 50.0 * self.matrix.fill;
        let inertia;
        (inertia, *factor) = monitor.wait_for(work, move || Ok((analysis.factor_values(&values, &mut room)?, room)))?;
        Ok(inertia)
    }

    /// Factors the matrix that has A's pattern and these values.
    fn factor_values(&self, values: &[f64], factor: &mut Vec<f64>) -> Result<Option<Inertia>> {
        let starts = &self.matrix.starts;
        factor.resize(self.symbolic.len_val(), 0.0);
        let scratch = self.symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
        let mut buffer = MemBuffer::try_new(scratch).map_err(out_of_memory)?;
        let matrix = SparseColMatRef::new(self.matrix.pattern(), values);
        let stack = MemStack::new(&mut buffer);
        let outcome = self.symbolic.factorize_numeric_ldlt(
            factor,
            matrix,
            Side::Upper,
            Default::default(),
            Par::Seq,
            stack,
            Default::default(),
        );
        if outcome.is_err() {
            return Ok(None);
        }
        let mut inertia = Inertia { negative: 0, growth: Vec::new(), least_share: 1.0 };
        self.for_each_column(factor, |variable, pivot, below| {
            inertia.least_share = inertia.least_share.min((pivot / values[starts[variable + 1] - 1]).abs());
            if pivot <= 0.0 || pivot.is_nan() {
                inertia.negative += 1;
                inertia.growth.resize(starts.len() - 1, 0.0);
                below.chain([(variable, 1.0)]).for_each(|(i, entry)| inertia.growth[i] -= 2.0 * pivot * entry * entry);
            }
        });
        Ok(Some(inertia).filter(|inertia| inertia.growth.iter().all(|growth| growth.is_finite())))
    }

    /// The diagonal of A.
    pub fn diagonal(&self) -> Vec<f64> {
        self.matrix.starts[1..].iter().map(|end| self.matrix.values[end - 1]).collect()
    }

    /// x ← (A + σI)⁻¹x.
    pub fn solve(&self, factor: &[f64], x: &mut [f64]) {
        let mut buffer = MemBuffer::new(self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq));
        let n = x.len();
        let x = MatMut::from_column_major_slice_mut(x, n, 1);
        LdltRef::new(&self.symbolic, factor).solve_in_place_with_conj(
            Conj::No,
            x,
            Par::Seq,
            MemStack::new(&mut buffer),
        );
    }

    /// Visits the columns of L in order of elimination: the variable, the pivot, and the entries below it by variable.
    pub fn for_each_column(
        &self,
        factor: &[f64],
        mut visit: impl FnMut(usize, f64, &mut dyn Iterator<Item = (usize, f64)>),
    ) {
        let variable = &self.matrix.forward;
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(pattern) => {
                for (j, column) in pattern.col_ptr().windows(2).enumerate() {
                    let mut below = (column[0] + 1..column[1]).map(|at| (variable[pattern.row_idx()[at]], factor[at]));
                    visit(variable[j], factor[column[0]], &mut below);
                }
            }
            SymbolicCholeskyRaw::Supernodal(pattern) => {
                for node in (0..pattern.n_supernodes()).map(|s| SupernodalLdltRef::new(pattern, factor).supernode(s)) {
                    let block = node.val();
                    let first = node.start();
                    let row =
                        |i: usize| i.checked_sub(block.ncols()).map_or(first + i, |beyond| node.pattern()[beyond]);
                    for j in 0..block.ncols() {
                        let mut below = (j + 1..block.nrows()).map(|i| (variable[row(i)], block[(i, j)]));
                        visit(variable[first + j], block[(j, j)], &mut below);
                    }
                }
            }
        }
    }
}
