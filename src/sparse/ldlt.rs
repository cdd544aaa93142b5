//! Sparse LDLᵀ factors of A + σI or of A + σM, by faer, in a minimum-degree order that sets dense rows aside.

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
use crate::context::{Context, Lease, Monitor, check_available, mebibytes};
use crate::error::{Error, Result};

/// The estimated cost of ordering a matrix, or of its symbolic analysis, in multiplications for each entry. It decides
/// whether that job runs on a thread of its own.
const SYMBOLIC_WORK: f64 = 300.0;

/// The most factorisations with which [`Analysis::factor_with_margin`] looks for a margin that covers their errors.
const MARGIN_TRIALS: usize = 3;
/// A margin that fell short becomes this many times the error that it has to cover.
const MARGIN_GROWTH: f64 = 8.0;

/// The stored matrices A and M of a pencil A + σM, each with the factor that its entries are multiplied by.
#[derive(Clone, Copy)]
pub(crate) struct StoredPencil<'p> {
    pub matrix: (&'p Matrix, f64),
    /// M and its factor. `None` for the identity.
    pub mass: Option<(&'p Matrix, f64)>,
}

impl StoredPencil<'_> {
    /// An estimate of the bytes of memory that ordering the pencil takes.
    pub fn ordering_bytes(self) -> f64 {
        Ordered::bytes(self.matrix.0) + self.mass.map_or(0.0, |(mass, _)| Ordered::bytes(mass))
    }
}

/// A symmetric matrix with a fill-reducing order of elimination. Its upper triangle is stored by columns, with the
/// diagonal entry last in each.
pub(crate) struct Ordered {
    /// The column pointers: column j holds positions `starts[j]..starts[j + 1]` of `rows` and `values`.
    starts: Vec<usize>,
    /// The row index of each entry of the upper triangle.
    rows: Vec<usize>,
    /// The value of each entry of the upper triangle.
    values: Vec<f64>,
    /// The value of M at each of those entries. Empty if M is the identity.
    mass: Vec<f64>,
    /// The order of elimination: `forward[k]` is the variable that step k eliminates.
    forward: Vec<usize>,
    /// The inverse of the order of elimination: `inverse[i]` is the step that eliminates variable i.
    inverse: Vec<usize>,
    /// The predicted number of entries in the factor, with its diagonal.
    pub fill: f64,
    /// The predicted number of multiplications in one factorisation.
    pub flops: f64,
}

/// An [`Ordered`] matrix with its symbolic factorisation, which serves the numerical factorisations at every shift.
#[derive(Clone)]
pub(crate) struct Analysis {
    matrix: Arc<Ordered>,
    /// The sparsity pattern of the factor L.
    symbolic: Arc<SymbolicCholesky<usize>>,
}

/// What the pivots of an LDLᵀ factorisation show: how many are negative, and how stable the factorisation was.
pub(crate) struct Inertia {
    /// The number of pivots that are not positive, which is the number of such eigenvalues of the factored matrix.
    pub negative: usize,
    /// For each variable, what negative pivots add to the diagonal of |L||D||Lᵀ|. Empty if there are no negative
    /// pivots. Without pivoting, rounding errors are ε times this growth.
    pub growth: Vec<f64>,
    /// The least ratio |pivot|/|diagonal entry of the factored matrix|, and at most 1. A small ratio shows
    /// cancellation.
    pub least_pivot_ratio: f64,
}

/// The error that is reported for any failure of faer to order, analyse or allocate.
fn out_of_memory(_: impl Sized) -> Error {
    Error::invalid("matrix", "there is no memory for its factor")
}

impl Ordered {
    /// An estimate of the bytes of memory that ordering `matrix` takes.
    pub fn bytes(matrix: &Matrix) -> f64 {
        20.0 * matrix.nonzeros() as f64 + 120.0 * matrix.dim() as f64
    }

    /// Copies `scale`·A and finds its order of elimination. Nothing of the factor's size is allocated.
    pub fn new(matrix: &Matrix, scale: f64, monitor: &Monitor) -> Result<Self> {
        check_available("ordering the matrix", Self::bytes(matrix))?;
        Self::of_triangle(matrix.lower_triangle(|_, _, value| scale * value), monitor)
    }

    /// Copies A and M, and finds an order of elimination for the union of their patterns.
    pub fn of_pencil(pencil: StoredPencil, monitor: &Monitor) -> Result<Self> {
        let StoredPencil { matrix: (matrix, scale), mass } = pencil;
        let Some((mass, mass_scale)) = mass else { return Self::new(matrix, scale, monitor) };
        check_available("ordering the matrix", pencil.ordering_bytes())?;
        let of_matrix = matrix.lower_triangle(|_, _, value| scale * value);
        let (lower, mass) = of_matrix.merged(&mass.lower_triangle(|_, _, value| mass_scale * value));
        Ok(Self { mass, ..Self::of_triangle(lower, monitor)? })
    }

    /// Finds the order of elimination of the matrix with this `lower` triangle. Each row must be in order of increasing
    /// column, and end with its diagonal entry.
    pub fn of_triangle(lower: Csr, monitor: &Monitor) -> Result<Self> {
        monitor.wait_for(SYMBOLIC_WORK * lower.values.len() as f64, || Self::of_lower(lower))
    }

    /// Finds the approximate minimum degree order, given the lower triangle by rows, which is the upper by columns.
    fn of_lower(lower: Csr) -> Result<Self> {
        let n = lower.dim();
        let rows: Vec<usize> = lower.columns.into_iter().map(|i| i as usize).collect();
        let mut forward = vec![0; n];
        let mut inverse = vec![0; n];
        let mut buffer = MemBuffer::try_new(amd::order_scratch::<usize>(n, rows.len())).map_err(out_of_memory)?;
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &lower.starts, None, &rows);
        let stack = MemStack::new(&mut buffer);
        let count =
            amd::order(&mut forward, &mut inverse, pattern, Default::default(), stack).map_err(out_of_memory)?;
        let fill = count.n_div + n as f64;
        let flops = count.n_div + count.n_mult_subs_ldl;
        Ok(Self { starts: lower.starts, rows, values: lower.values, mass: Vec::new(), forward, inverse, fill, flops })
    }

    /// This order with the variables sorted by their `class`, and otherwise as they were. The predictions of fill and
    /// work no longer hold.
    pub fn sorted_by(mut self, class: &[u8]) -> Self {
        self.forward.sort_by_key(|&variable| class[variable]);
        self.forward.iter().enumerate().for_each(|(step, &variable)| self.inverse[variable] = step);
        self
    }

    /// The bytes that analysis and one factor are predicted to take: values, and indices or the padding of supernodes.
    pub fn factor_bytes(&self) -> f64 {
        16.0 * self.fill + 40.0 * self.rows.len() as f64 + 100.0 * self.forward.len() as f64
    }

    /// The sparsity pattern of the upper triangle, as faer takes it.
    fn pattern(&self) -> SymbolicSparseColMatRef<'_, usize> {
        SymbolicSparseColMatRef::new_checked(self.forward.len(), self.forward.len(), &self.starts, None, &self.rows)
    }

    /// Makes the symbolic factorisation, and leases the memory for it and for one factor from the context's allowance.
    /// Fails if that memory is not there, or if the solve is told to stop.
    pub fn analyse_within(self, context: &Context) -> Result<(Analysis, Lease)> {
        let lease = |bytes: f64| {
            // The first size asked for is only an estimate, so the message advises half as much again.
            let enough = mebibytes(1.5 * bytes);
            let reason = format!(
                "the factor needs up to {enough}; allow that much memory, or leave method and preconditioner at auto"
            );
            let lease = context.memory.take(bytes as usize).ok_or_else(|| Error::invalid("memory", reason))?;
            check_available("the factor", bytes).map(|()| lease)
        };
        // Check the predicted size before the analysis. This first lease is returned at once.
        lease(self.factor_bytes())?;
        let analysis = context.monitor.wait_for(SYMBOLIC_WORK * self.rows.len() as f64, || self.analyse())?;
        lease(analysis.bytes()).map(|lease| (analysis, lease))
    }

    /// As [`Self::analyse_within`], for a factor that the solve can do without. `None` if the memory is not there.
    pub fn analyse_if_it_fits(self, context: &Context) -> Result<Option<(Analysis, Lease)>> {
        match self.analyse_within(context) {
            Err(Error::Invalid { .. }) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Makes the symbolic factorisation, which finds the sparsity pattern of the factor, with no check of the
    /// allowance.
    pub fn analyse(self) -> Result<Analysis> {
        let order = SymmetricOrdering::Custom(PermRef::new_checked(&self.forward, &self.inverse, self.forward.len()));
        let symbolic = factorize_symbolic_cholesky(self.pattern(), Side::Upper, order, Default::default())
            .map_err(out_of_memory)?;
        Ok(Analysis { matrix: Arc::new(self), symbolic: Arc::new(symbolic) })
    }
}

impl Analysis {
    /// For each variable, the step that eliminates it.
    pub fn steps(&self) -> &[usize] {
        &self.matrix.inverse
    }

    /// The predicted number of entries in the factor.
    pub fn fill(&self) -> usize {
        self.matrix.fill as usize
    }

    /// The bytes that the values of one numerical factor take.
    pub fn factor_bytes(&self) -> usize {
        size_of::<f64>() * self.symbolic.len_val()
    }

    /// All the bytes that are held while a factor is made: the matrix and its shifted copy, the pattern, the values,
    /// and scratch.
    fn bytes(&self) -> f64 {
        let n = self.matrix.forward.len();
        let indices = match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(pattern) => pattern.row_idx().len(),
            SymbolicCholeskyRaw::Supernodal(pattern) => pattern.row_idx().len(),
        };
        let scratch = self.symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default()).size_bytes();
        (size_of::<usize>() * (3 * self.matrix.rows.len() + self.matrix.mass.len() + indices + 12 * n)
            + self.factor_bytes()
            + scratch) as f64
    }

    /// Writes to `factor` the LDLᵀ factors of A, changed so that each aᵢᵢ is `shifted(i, aᵢᵢ)` and the rows and columns
    /// `fixed` are those of the identity. Returns the inertia, or `None` on a zero pivot or an overflow.
    pub fn factor(
        &self,
        shifted: impl Fn(usize, f64) -> f64,
        fixed: &[usize],
        factor: &mut Vec<f64>,
        monitor: &Monitor,
    ) -> Result<Option<Inertia>> {
        let mut values = self.matrix.values.clone();
        self.matrix.starts[1..].iter().enumerate().for_each(|(i, end)| values[end - 1] = shifted(i, values[end - 1]));
        self.factor_without(values, fixed, factor, monitor)
    }

    /// As [`Self::factor`], for the matrix αA + βM + diag(`added`), where `weights` is [α, β].
    pub fn factor_pencil(
        &self,
        weights: [f64; 2],
        added: impl Fn(usize) -> f64,
        factor: &mut Vec<f64>,
        monitor: &Monitor,
    ) -> Result<Option<Inertia>> {
        let Ordered { starts, values, mass, .. } = &*self.matrix;
        let mut values: Vec<f64> = values.iter().map(|value| weights[0] * value).collect();
        values.iter_mut().zip(mass).for_each(|(value, mass)| *value += weights[1] * mass);
        let of_identity = if mass.is_empty() { weights[1] } else { 0.0 };
        starts[1..].iter().enumerate().for_each(|(i, end)| values[end - 1] += of_identity + added(i));
        self.factor_without(values, &[], factor, monitor)
    }

    /// Factors A + σM − diag(`margins`) for σ = `shift`, and raises the margins until they cover the errors of that
    /// factorisation. Then A + σM has no more negative eigenvalues than the factor has negative pivots. A factor with
    /// more than `most_negative` is returned as it is, and proves nothing. `None` if a factorisation broke down, or no
    /// margins would do.
    ///
    /// `error(growth, terms)` is the error in a row whose diagonal entry has the size `terms`, and to which negative
    /// pivots add this `growth`.
    pub fn factor_with_margin(
        &self,
        (shift, mut margins): (f64, Vec<f64>),
        most_negative: usize,
        error: fn(f64, f64) -> f64,
        factor: &mut Vec<f64>,
        monitor: &Monitor,
    ) -> Result<Option<Inertia>> {
        let terms = self.diagonal_terms(shift);
        for _ in 0..MARGIN_TRIALS {
            let Some(inertia) = self.factor_pencil([1.0, shift], |i| -margins[i], factor, monitor)? else { break };
            let errors = || inertia.growth.iter().zip(&terms).map(|(&growth, &terms)| error(growth, terms));
            if inertia.negative > most_negative || errors().zip(&margins).all(|(error, &margin)| error <= margin) {
                return Ok(Some(inertia));
            }
            errors().zip(&mut margins).for_each(|(error, margin)| *margin = margin.max(MARGIN_GROWTH * error).max(0.0));
            monitor.factorizations.add(1);
        }
        Ok(None)
    }

    /// Factors the matrix that has A's pattern and these `values`, with the rows and columns `fixed` of the identity.
    fn factor_without(
        &self,
        mut values: Vec<f64>,
        fixed: &[usize],
        factor: &mut Vec<f64>,
        monitor: &Monitor,
    ) -> Result<Option<Inertia>> {
        let Ordered { starts, rows, .. } = &*self.matrix;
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
        let mut owned = std::mem::take(factor);
        // The cost is reckoned as the multiplications, plus 50 for each entry of the factor.
        let work = self.matrix.flops + 50.0 * self.matrix.fill;
        let inertia;
        (inertia, *factor) =
            monitor.wait_for(work, move || Ok((analysis.factor_values(&values, &mut owned)?, owned)))?;
        Ok(inertia)
    }

    /// Writes to `factor` the LDLᵀ factors of the matrix that has A's pattern and these `values`. Returns the inertia,
    /// or `None` on a zero pivot or an overflow.
    fn factor_values(&self, values: &[f64], factor: &mut Vec<f64>) -> Result<Option<Inertia>> {
        let starts = &self.matrix.starts;
        factor.resize(self.symbolic.len_val(), 0.0);
        let scratch = self.symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
        let mut buffer = MemBuffer::try_new(scratch).map_err(out_of_memory)?;
        let matrix = SparseColMatRef::new(self.matrix.pattern(), values);
        let stack = MemStack::new(&mut buffer);
        // No pivot is replaced by a safer one, so the inertia is that of the given values.
        let regularization = Default::default();
        let params = Default::default();
        let outcome =
            self.symbolic.factorize_numeric_ldlt(factor, matrix, Side::Upper, regularization, Par::Seq, stack, params);
        if outcome.is_err() {
            return Ok(None);
        }
        let mut inertia = Inertia { negative: 0, growth: Vec::new(), least_pivot_ratio: 1.0 };
        self.for_each_column(factor, |variable, pivot, below| {
            inertia.least_pivot_ratio = inertia.least_pivot_ratio.min((pivot / values[starts[variable + 1] - 1]).abs());
            if pivot <= 0.0 || pivot.is_nan() {
                inertia.negative += 1;
                inertia.growth.resize(starts.len() - 1, 0.0);
                // growthᵢ += 2|d|·l² for this pivot d, and each entry l of its column of L, in row i.
                below.chain([(variable, 1.0)]).for_each(|(i, entry)| inertia.growth[i] -= 2.0 * pivot * entry * entry);
            }
        });
        Ok(Some(inertia).filter(|inertia| inertia.growth.iter().all(|growth| growth.is_finite())))
    }

    /// The diagonal of the matrix A that was analysed, with no shift.
    pub fn diagonal(&self) -> Vec<f64> {
        self.matrix.starts[1..].iter().map(|end| self.matrix.values[end - 1]).collect()
    }

    /// The diagonal of M.
    pub fn mass_diagonal(&self) -> Vec<f64> {
        self.matrix.starts[1..].iter().map(|end| self.matrix.mass.get(end - 1).copied().unwrap_or(1.0)).collect()
    }

    /// The sizes |aᵢᵢ| + |σ|mᵢᵢ of the terms in the diagonal of A + σM, for σ = `shift`.
    pub fn diagonal_terms(&self, shift: f64) -> Vec<f64> {
        self.diagonal().iter().zip(self.mass_diagonal()).map(|(entry, mass)| entry.abs() + shift.abs() * mass).collect()
    }

    /// Solves in place, x ← (A + σI)⁻¹x, where `factor` holds the factors of A + σI from [`Self::factor`].
    pub fn solve(&self, factor: &[f64], x: &mut [f64]) {
        let mut buffer = MemBuffer::new(self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq));
        let n = x.len();
        let x = MatMut::from_column_major_slice_mut(x, n, 1);
        let factor = LdltRef::new(&self.symbolic, factor);
        factor.solve_in_place_with_conj(Conj::No, x, Par::Seq, MemStack::new(&mut buffer));
    }

    /// Calls `visit` for each column of L in order of elimination, with the variable that is eliminated, its pivot, and
    /// the entries below the diagonal as (variable, value).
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
