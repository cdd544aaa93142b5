//! The preconditioner of the Newton system H = K + CᵀWC, where K = A + sI + (the active bounds' penalties), C holds the
//! planes and W their penalties. It is the best of these that costs no more than conjugate gradients would without it:
//!
//! | Kind | Factors | Leaves conjugate gradients the condition of |
//! |---|---|---|
//! | whole | K, or only its diagonal if A is not stored, bordered by all the planes; one ordering serves every step | nothing, or K |
//! | active | the diagonal of K, bordered by the active planes, which are ordered anew when they change | K |
//! | diagonal | nothing: it is the diagonal of H | K and the penalties |
//!
//! A stored matrix B of a least-squares term borders the whole matrix too, with the weight 1, so BᵀB does not fill it
//! in.
//!
//! Under a coupling metric B = RᵀR, a multiple of B stands for K, and the factor acts between Rᵀ and R.

use super::Program;
use super::newton::NewtonSystem;
use super::penalties::Penalties;
use crate::context::{Context, Lease, is_available};
use crate::error::Result;
use crate::factor::trial_shifts;
use crate::hessian::DataMatrix;
use crate::operator::Map;
use crate::sparse::{Analysis, Csr, Ordered, Substitution};

/// A factorisation is always worth as much as this many steps of conjugate gradients.
const CHEAP_STEPS: f64 = 300.0;
/// A costlier factorisation is made if it costs at most this many times the steps of the last Newton direction.
const STEPS_WORTH: f64 = 2.0;
/// A multiplication in a sparse factorisation costs this share of one in a sparse product.
const FACTORISATION: f64 = 0.1;
/// The vector work in a step of conjugate gradients, in multiplications for each variable.
const VECTOR_WORK: f64 = 12.0;
/// The diagonal of K is raised to at least STABLE·ρ. A pivot 1/ρ adds terms of size ρ to it, which must leave it some
/// digits.
const STABLE: f64 = 64.0 * f64::EPSILON;
/// An equality that the null space keeps has this many times the penalty ρ, so that the projection changes little.
const KEPT: f64 = 1e3;
/// Where H is not positive definite, the first shift that is added to its factor is this share of ‖A‖.
const FIRST_SHIFT: f64 = 1e-4;
/// Each further shift is this many times the last.
const SHIFT_GROWTH: f64 = 4.0;
/// Active planes whose factor proved too costly are ordered again once their number has fallen to this share.
const FEWER_PLANES: f64 = 0.9;
/// The rows of a dense least-squares matrix are eliminated at once, unless it has this many times as many columns.
const WIDE: usize = 8;
/// The bytes that ordering and analysing take for each entry of a least-squares matrix.
const ORDERING_BYTES: usize = 100;
/// A least-squares matrix of more entries than this is ordered only once conjugate gradients have proved slow without
/// its factor. A random pattern takes seconds to order, and its factor would not fit.
const ALWAYS_ORDERED: usize = 500_000;

/// The preconditioner of the Newton systems of one program.
pub(super) struct NewtonFactor {
    /// The ordering of the whole bordered matrix, until it is analysed. `None` if its factor does not fit.
    ordered: Option<Ordered>,
    /// Whether the whole bordered matrix has yet to be ordered.
    is_ordering_due: bool,
    /// The analysis of the whole bordered matrix, once its factor is in use.
    whole: Option<(Analysis, Lease)>,
    /// The active planes that were last ordered, with their analysis.
    active: Option<(Vec<usize>, Analysis, Lease)>,
    /// The number of active planes whose factor last proved too costly, and its cost in steps of conjugate gradients.
    refused: Option<(usize, f64)>,
    /// Whether the whole bordered matrix holds A, and not a stand-in.
    is_stored: bool,
    /// The magnitudes of the diagonal entries of A, or ‖A‖ throughout if A is not stored.
    sizes: Vec<f64>,
    /// The multiplications of one step of conjugate gradients.
    step_work: f64,
    /// The factor in use. With `None`, the preconditioner is the diagonal.
    factor: Option<Substitution>,
    /// The diagonal of H.
    diagonal: Vec<f64>,
    /// The shift that last had to be added to make the factor positive definite.
    added_shift: f64,
    /// The steps of conjugate gradients since the last update.
    steps: f64,
}

/// Whether the Hessian has entries that can border the planes of `penalties`: A, and the matrix of a least-squares
/// term.
fn is_stored(program: Program, penalties: &Penalties) -> bool {
    let hessian = program.hessian;
    let has_quadratic = hessian.quadratic_part().is_none_or(|part| part.stored().is_some());
    let has_squares = hessian.data_matrix().is_none_or(|matrix| matrix.stated().is_some() && !hessian.is_coupled());
    has_quadratic && has_squares && penalties.planes.metric.is_none()
}

/// The matrix that has the lower triangle `top`, bordered by the planes `border`.
fn bordered(penalties: &Penalties, mut top: Csr, border: impl Iterator<Item = usize>) -> Csr {
    border.for_each(|k| top.push_lower_row(penalties.planes.matrix.rows.row(k), 0.0));
    top
}

/// Orders the matrix with this `lower` triangle. `None` if its factor would not fit.
fn order(program: Program, lower: Csr) -> Result<Option<Ordered>> {
    let ordered = Ordered::of_triangle(lower, program.monitor)?;
    let bytes = ordered.factor_bytes();
    Ok((bytes <= program.hessian.context.memory.total() as f64 && is_available(bytes)).then_some(ordered))
}

/// Orders the stored Hessian, bordered by all the planes and then by the rows of any least-squares term.
fn order_whole(program: Program, penalties: &Penalties) -> Result<Option<Ordered>> {
    let hessian = program.hessian;
    let top = match hessian.quadratic_part().and_then(|part| part.stored()) {
        Some((matrix, scale)) => matrix.lower_triangle(|_, _, value| scale * value),
        None => Csr::of_diagonal(vec![0.0; hessian.dim()]),
    };
    let with_planes = |top: Csr| bordered(penalties, top, 0..penalties.planes.matrix.height());
    let Some((matrix, weights)) = hessian.data_matrix().map_or(Ok(None), DataMatrix::stored)? else {
        return order(program, with_planes(top));
    };
    let (m, n) = (matrix.rows(), matrix.columns());
    let is_eliminated = matrix.is_dense() && WIDE * m >= n;
    if ORDERING_BYTES * if is_eliminated { n * n / 2 } else { matrix.nonzeros() } > hessian.context.memory.total() {
        return Ok(None);
    }
    if is_eliminated {
        let (matrix, work) = (matrix.clone(), matrix.nonzeros() as f64 * n as f64);
        let top = program.monitor.wait_for(work, move || Ok(matrix.eliminated_from(&top, &weights)))?;
        return order(program, with_planes(top));
    }
    let mut lower = with_planes(top);
    (0..m).for_each(|i| lower.push_lower_row(matrix.row(i).map(|(j, value)| (j, value * weights[j])), -1.0));
    order(program, lower)
}

/// The lower triangle of the matrix that stands for K where A is not used: the coupling metric, or the identity.
fn stand_in(program: Program, penalties: &Penalties) -> Csr {
    let metric = penalties.planes.metric.as_ref();
    metric.map_or_else(
        || Csr::of_diagonal(vec![1.0; program.set.dim()]),
        |b| b.matrix.lower_triangle(|_, _, value| value),
    )
}

impl NewtonFactor {
    /// Orders the whole bordered matrix, unless it would be diagonal. Nothing is factored yet.
    pub fn new(program: Program, penalties: &Penalties) -> Result<Self> {
        let (hessian, planes) = (program.hessian, &penalties.planes.matrix);
        hessian.quadratic_part().map_or(Ok(()), |part| part.copy_entries())?;
        let (n, is_stored) = (hessian.dim(), is_stored(program, penalties));
        let mut sizes = vec![if is_stored { 0.0 } else { hessian.norm() }; n];
        let mut step_work = VECTOR_WORK * n as f64 + 2.0 * planes.nonzeros() as f64;
        let mut is_ordering_due = false;
        if let Some((matrix, scale)) = hessian.quadratic_part().and_then(|part| part.stored()).filter(|_| is_stored) {
            matrix.for_each_entry(|i, j, value| sizes[i] += if i == j { (scale * value).abs() } else { 0.0 });
            step_work += matrix.work();
        }
        if let Some((matrix, weights)) =
            hessian.data_matrix().filter(|_| is_stored).map_or(Ok(None), DataMatrix::stored)?
        {
            let columns = matrix.column_norms().into_iter().zip(weights);
            sizes.iter_mut().zip(columns).for_each(|(size, (norm, weight))| *size += (norm * weight).powi(2));
            step_work += 2.0 * matrix.work();
            is_ordering_due = matrix.nonzeros() > ALWAYS_ORDERED;
        }
        let ordered = match is_stored {
            true if !is_ordering_due => order_whole(program, penalties)?,
            false if planes.height() > 0 => {
                order(program, bordered(penalties, stand_in(program, penalties), 0..planes.height()))?
            }
            _ => None,
        };
        let (whole, active, refused, factor, diagonal) = Default::default();
        Ok(Self {
            ordered,
            is_ordering_due,
            whole,
            active,
            refused,
            is_stored,
            sizes,
            step_work,
            factor,
            diagonal,
            added_shift: 0.0,
            steps: 0.0,
        })
    }

    /// Whether the preconditioner in use inverts the planes' part of H, so that a large penalty costs nothing.
    pub fn is_exact_in_rows(&self) -> bool {
        self.factor.is_some()
    }

    /// The analysis of A itself bordered by all the planes, if that factor is in use.
    pub fn exact_analysis(&self) -> Option<&Analysis> {
        self.whole.as_ref().filter(|_| self.is_stored).map(|(analysis, _)| analysis)
    }

    /// Frees the factor in use. The next update makes another.
    pub fn release(&mut self) {
        self.factor = None;
    }

    /// The cost of factoring an `ordered` matrix, in steps of conjugate gradients.
    fn cost(&self, ordered: &Ordered) -> f64 {
        FACTORISATION * ordered.flops / self.step_work
    }

    /// Chooses the preconditioner for `system`, and makes it.
    pub fn update(&mut self, system: &NewtonSystem) -> Result<()> {
        let NewtonSystem { program, penalties, .. } = *system;
        let context = program.hessian.context;
        let affordable = CHEAP_STEPS.max(STEPS_WORTH * std::mem::take(&mut self.steps));
        self.factor = None;
        if self.is_ordering_due && affordable > CHEAP_STEPS {
            (self.is_ordering_due, self.ordered) = (false, order_whole(program, penalties)?);
        }
        if self.ordered.as_ref().is_some_and(|ordered| self.cost(ordered) <= affordable) {
            self.active = None;
            self.whole = self.ordered.take().map_or(Ok(None), |ordered| ordered.analyse_if_it_fits(context))?;
        }
        // An equality that the null space keeps counts as active here, so that the factor acts within that null space.
        let kept = KEPT * penalties.weights[0];
        let weight = |j: usize| if penalties.is_kept(j) { kept } else { system.weights[j] };
        let of_bound = |i: usize| if i < penalties.bounds { weight(i) } else { 0.0 };
        let planes = 0..penalties.planes.matrix.height();
        let (active, inactive): (Vec<usize>, Vec<usize>) = planes.partition(|k| weight(penalties.bounds + k) > 0.0);
        let n = self.sizes.len();
        let of_squares = if program.hessian.squares.is_some() { program.hessian.norm() } else { 0.0 };
        let least =
            STABLE * active.iter().map(|k| weight(penalties.bounds + k)).fold(of_squares, f64::max) + f64::MIN_POSITIVE;
        let of_sizes = |i: usize| self.sizes[i] + system.shift.abs() + least + of_bound(i);
        self.diagonal = (0..n).map(of_sizes).collect();

        // A plane that is left out has no weight, and any pivot will do.
        let border = |k: usize| -weight(penalties.bounds + k).max(penalties.weights[0]).recip();
        if let Some((analysis, _)) = &self.whole {
            let left_out: Vec<usize> = inactive.iter().map(|k| n + k).collect();
            if !self.is_stored {
                self.factor = self.factor_stand_in(system, analysis, &left_out, border)?;
            } else {
                let first = (self.added_shift / SHIFT_GROWTH).max(FIRST_SHIFT * program.hessian.norm());
                let none = (self.added_shift <= first).then_some(0.0);
                for added in none.into_iter().chain(trial_shifts(0.0, first, f64::INFINITY, [SHIFT_GROWTH; 2])) {
                    let shift = system.shift + least + added;
                    let diagonal = |i: usize, entry: f64| match i.checked_sub(n) {
                        None => entry + shift + of_bound(i),
                        Some(k) if k < penalties.planes.matrix.height() => border(k),
                        Some(_) => entry,
                    };
                    (self.factor, self.added_shift) =
                        (analysis.factor_bordered(n, diagonal, &left_out, program.monitor)?, added);
                    if self.factor.is_some() || added > penalties.weights[0] {
                        break;
                    }
                }
            }
        } else if !active.is_empty() {
            self.order_active(system, active.clone(), affordable, context)?;
            if let Some((_, analysis, _)) = &self.active {
                self.factor = self.factor_stand_in(system, analysis, &[], |k| border(active[k]))?;
            }
        }
        if self.factor.is_none() && penalties.planes.metric.is_none() {
            for (j, value) in active.into_iter().flat_map(|k| penalties.planes.matrix.rows.row(k)) {
                self.diagonal[j] += penalties.weights[0] * value * value;
            }
        }
        Ok(())
    }

    /// Orders and analyses the `active` planes, unless that is done, or their factor would cost more than `affordable`
    /// steps.
    fn order_active(
        &mut self,
        system: &NewtonSystem,
        active: Vec<usize>,
        affordable: f64,
        context: &Context,
    ) -> Result<()> {
        let NewtonSystem { program, penalties, .. } = *system;
        if self.active.as_ref().is_some_and(|(planes, ..)| *planes == active) {
            return Ok(());
        }
        self.active = None;
        if self
            .refused
            .is_some_and(|(count, cost)| active.len() as f64 > FEWER_PLANES * count as f64 && cost > affordable)
        {
            return Ok(());
        }
        let ordered = order(program, bordered(penalties, stand_in(program, penalties), active.iter().copied()))?;
        let cost = ordered.as_ref().map_or(f64::INFINITY, |ordered| self.cost(ordered));
        let analysis =
            ordered.filter(|_| cost <= affordable).map_or(Ok(None), |ordered| ordered.analyse_if_it_fits(context))?;
        self.refused = analysis.is_none().then_some((active.len(), cost));
        self.active = analysis.map(|(analysis, lease)| (active, analysis, lease));
        Ok(())
    }

    /// Factors a bordered matrix whose leading block stands for K, without the rows `left_out`. `border(k)` is the
    /// diagonal entry of row k of the border.
    fn factor_stand_in(
        &self,
        system: &NewtonSystem,
        analysis: &Analysis,
        left_out: &[usize],
        border: impl Fn(usize) -> f64,
    ) -> Result<Option<Substitution>> {
        let n = self.diagonal.len();
        // Under a coupling metric K is κB, for one number κ, and the whole matrix is divided by κ.
        let diagonal = |i: usize, entry: f64| match (system.penalties.planes.metric.is_some(), i < n) {
            (false, true) => self.diagonal[i],
            (false, false) => border(i - n),
            (true, true) => entry,
            (true, false) => self.diagonal[0] * border(i - n),
        };
        analysis.factor_bordered(n, diagonal, left_out, system.program.monitor)
    }

    /// The preconditioner of `system` times a `residual`, as a new vector.
    pub fn apply(&mut self, system: &NewtonSystem, residual: &[f64]) -> Vec<f64> {
        self.steps += 1.0;
        let Some(factor) = &self.factor else {
            return residual.iter().zip(&self.diagonal).map(|(residual, diagonal)| residual / diagonal).collect();
        };
        let metric = system.penalties.planes.metric.as_ref();
        let mut x = Vec::with_capacity(factor.dim());
        x.extend_from_slice(residual);
        metric.inspect(|metric| metric.apply(Map::RTranspose, &mut x));
        x.resize(factor.dim(), 0.0);
        factor.solve([&mut x]);
        x.truncate(residual.len());
        metric.inspect(|metric| metric.apply(Map::R, &mut x));
        x
    }
}
