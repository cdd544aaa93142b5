//! The error of Hessian products by finite differences, and the correction of the increments that makes it small.
//!
//! Let p(h) be the difference quotient for Hv with the increments h, where |vᵢ| is about hᵢ. The error in row i is
//! estimated by
//!
//! ```text
//! eᵢ = |p(h) − p(h/4)|ᵢ.
//! ```
//!
//! Truncation error falls with h and rounding error rises, so p(h/16) tells whether hᵢ should be narrower or wider. Two
//! increments that both step over a narrow feature of f can agree, so a far finer one is tried as well. Variables with
//! increments of like size form a *band*, and are measured together.
//!
//! An error beyond the tolerances of the second-order test counts against that test. It becomes a *margin* mᵢ, and
//! H − diag(m) is tested in place of H.

use super::function::{Function, ProductSource};
use crate::certify::SecondOrderTest;
use crate::error::Result;

/// The ratio between successive increments in the error estimate, which compares the quotients at h, h/4 and h/16.
const FINER: f64 = 0.25;
/// The increment of variable i is corrected while the estimated error of row i of a product exceeds this fraction of
/// that row's entry: eᵢ > TARGET·|pᵢ|, beyond a negligible absolute error.
const TARGET: f64 = 1e-5;
/// One correction multiplies or divides a finite-difference increment by this factor.
const CORRECTION: f64 = 16.0;
/// If a row's two quotients still differ grossly after this many widenings of its increment, the cause is not rounding
/// error, which would have fallen 4,096-fold.
const FUTILE_WIDENINGS: u32 = 3;
/// The limit on corrections of one variable's increment at one point. Together they span fourteen orders of magnitude.
const ROUNDS: usize = 12;
/// The true error of a difference quotient is taken to be at most this many times the estimate |p(h) − p(h/4)|. For a
/// forward difference's truncation error, the exact factor is 4/3.
const SAFETY: f64 = 2.0;
/// A finite-difference error within this fraction of its row's size needs no margin in the second-order test. It is the
/// largest relative tolerance ρ of that test.
const TOLERATED: f64 = 1e-3;
/// In the search for narrow features of f, the increment over the variable's scale is this many times the gradient's
/// relative error, so that the quotient has about four digits.
const FINEST: f64 = 1e4;
/// Difference quotients at two very fine increments are believed if their relative difference is below this. Noise
/// rarely agrees so well.
const AGREEMENT: f64 = 0.01;
/// Two difference quotients differ grossly if they are apart by this fraction of one of them.
const GROSS: f64 = 0.25;
/// The fraction of an increment at which `saturated_rows` tells noise from a gradient that has levelled off. A
/// difference quotient of noise grows there by about the reciprocal of this fraction.
const FAR_FINER: f64 = 1.0 / 65536.0;
/// A difference quotient that grows by less than this factor at [`FAR_FINER`] times its increment is taken not to be
/// noise. About one in sixty is noise after all, and the next round corrects that.
const SATURATED_GROWTH: f64 = 1024.0;
/// A move of xᵢ by at least SAFE_MOVE·max(|xᵢ|, 1) survives rounding in terms of size 1 or |xᵢ|.
const SAFE_MOVE: f64 = 1e3 * f64::EPSILON;
/// Variables form one band, and are measured together, if their increments are within this factor. A shorter move would
/// not show in its own row of the product.
const BAND: f64 = 16.0;
/// The index of the last band of increments, which also takes all variables with still narrower increments.
const LAST_BAND: f64 = 20.0;

/// The measured errors of Hessian products by finite differences, row by row, at one point.
#[derive(Default)]
pub(super) struct ProductErrors {
    /// The margin mᵢ that the second-order test subtracts from Hᵢᵢ, to allow for the error in row i. It is infinite
    /// where the differences are not finite. The vector is empty before the first measurement.
    pub margins: Vec<f64>,
    /// The relative error 2eᵢ/|pᵢ| of each row i of the product p, where eᵢ is the row's estimated error.
    pub relative: Vec<f64>,
    /// The absolute error 2eᵢ/|vᵢ| of each row i of the product Hv, in the units of Hᵢᵢ. Empty before the first
    /// measurement.
    pub rows: Vec<f64>,
}

/// What a round of calibration does to the increments, besides measuring their errors.
#[derive(Clone, Copy, PartialEq)]
enum Task {
    /// Try far finer increments, to find narrow features of f. Correct as usual the bands in which none shows.
    SeekFineFeatures,
    /// Narrow or widen each increment whose error misses the target.
    Correct,
    /// Change no increment, so that the recorded errors are those of the final increments.
    Measure,
}

/// The corrections made so far to one variable's increment. Noise can pass for truncation error by chance, so a
/// narrowing may still be undone.
#[derive(Clone, Copy, PartialEq)]
enum Trend {
    /// The increment is unchanged, or has only been narrowed.
    NeverWidened,
    /// The increment has been widened `times` times, starting from the value `from`.
    Widened { times: u32, from: f64 },
    /// Widening did not make the row's quotients agree, so the increment restarted from a narrower value. That happens
    /// at most once.
    Restarted,
    /// The increment was narrowed after a widening, so it is near its best and is corrected no more.
    Settled,
}

/// The state that the rounds of one calibration of the increments share.
struct History {
    /// The second-order test, whose tolerances say which errors are negligible.
    test: SecondOrderTest,
    /// The corrections made so far to each variable's increment.
    trends: Vec<Trend>,
    /// The bands of variables in which the last round changed no increment. Such a band is measured again only if its
    /// members change.
    finished: Vec<Vec<usize>>,
}

/// Two difference quotients for the same Hessian product Hv, whose difference estimates their error.
struct Quotients {
    /// The vector v of the product Hv: of the size of the increments in one band of variables, and zero elsewhere.
    direction: Vec<f64>,
    /// The difference quotient p(h) for Hv, at the full increments h.
    coarse: Vec<f64>,
    /// The difference quotient p(h/4) for Hv, at a quarter of the increments h.
    fine: Vec<f64>,
}

impl Quotients {
    /// The estimated error eᵢ = |p(h) − p(h/4)|ᵢ in entry i of the product.
    fn error(&self, i: usize) -> f64 {
        (self.coarse[i] - self.fine[i]).abs()
    }

    /// Whether entry i of the coarse and of the fine quotient differ grossly: by a quarter of the coarse one or more.
    fn is_unresolved(&self, i: usize) -> bool {
        self.error(i) >= GROSS * self.coarse[i].abs()
    }

    /// Converts `entry` = (Hv)ᵢ to the units of the Hessian's diagonal, (Hv)ᵢ/vᵢ.
    fn curvature(&self, entry: f64, i: usize) -> f64 {
        entry / self.direction[i]
    }
}

impl Function<'_> {
    /// Corrects the increments of Hessian products by differences, and records their errors in `product_errors`.
    /// Returns whether an increment changed. It acts at most once for each iteration and difference formula.
    pub fn calibrate_products(&mut self, test: SecondOrderTest) -> Result<bool> {
        self.detect_hessian()?;
        let occasion = Some((self.at.iterations, self.increments.differences));
        if self.product_source != ProductSource::ByDifferences || self.calibrated_at == occasion {
            return Ok(false);
        }
        self.calibrated_at = occasion;
        self.note_precision()?;
        let before = self.product_increments(self.increments.differences);
        // If the gradient is noisy, its measured noise has set the increments, and corrections would only chase noise.
        let rounds = if self.noise.in_gradient > 0.0 { 0 } else { ROUNDS };
        let n = self.dim();
        self.product_errors = ProductErrors { margins: vec![0.0; n], rows: vec![0.0; n], relative: vec![0.0; n] };
        let mut history = History { test, trends: vec![Trend::NeverWidened; n], finished: Vec::new() };
        for round in 0..=rounds {
            let task = match round {
                _ if round == rounds => Task::Measure,
                0 => Task::SeekFineFeatures,
                _ => Task::Correct,
            };
            let has_changed = self.calibration_round(task, &mut history)?;
            if !has_changed {
                break;
            }
        }
        let after = self.product_increments(self.increments.differences);
        Ok(!self.space.on_all_ranks(before == after))
    }

    /// Groups the variables that the second-order test may include into bands, whose increments are within a factor
    /// [`BAND`]. All ranks get the same number of bands, so a band may be empty on this rank.
    fn bands(&self, increments: &[f64]) -> Vec<Vec<usize>> {
        let mut increments = increments.to_vec();
        self.pressed(self.gtol).into_iter().for_each(|i| increments[i] = 0.0);
        let widest = self.space.norm_inf(&increments);
        let band_of = |i: usize| (widest / increments[i]).log(BAND).floor().min(LAST_BAND) as usize;
        let members = |band| (0..self.dim()).filter(|&i| increments[i] > 0.0 && band_of(i) == band).collect::<Vec<_>>();
        (0..=LAST_BAND as usize).map(members).filter(|band| !self.space.on_all_ranks(band.is_empty())).collect()
    }

    /// Measures the errors of every unfinished band, and corrects increments if `task` allows. Returns whether an
    /// increment changed.
    ///
    /// A row also shows the errors of the other variables in its band, so a sound increment may be narrowed by mistake.
    /// The bands are therefore formed anew in each round. That variable soon leaves the band, and its own row then
    /// corrects it.
    fn calibration_round(&mut self, task: Task, history: &mut History) -> Result<bool> {
        let before = self.product_increments(self.increments.differences);
        let mut bands = self.bands(&before);
        for band in &bands {
            let is_finished = self.space.on_all_ranks(history.finished.contains(band));
            if !is_finished {
                self.calibrate_band(band, task, history)?;
            }
        }
        let after = self.product_increments(self.increments.differences);
        bands.retain(|band| self.space.on_all_ranks(band.iter().all(|&i| before[i] == after[i])));
        history.finished = bands;
        Ok(!self.space.on_all_ranks(before == after))
    }

    /// Records the errors of the variables in one band, and changes their increments as `task` says.
    fn calibrate_band(&mut self, band: &[usize], task: Task, history: &mut History) -> Result<()> {
        let quotients = self.finite_quotients(band)?;
        self.record_errors(band, quotients.as_ref(), history.test);
        let Some(quotients) = quotients.filter(|_| task != Task::Measure) else { return Ok(()) };
        if task == Task::SeekFineFeatures {
            let has_narrowed = self.narrow_to_fine_features(band, &quotients)?;
            if has_narrowed {
                return Ok(());
            }
        }
        self.correct_increments(band, &quotients, history)
    }

    /// The finite-difference quotient for H·`direction`, with the increments multiplied by `share`.
    fn quotient(&mut self, direction: &[f64], share: f64) -> Result<Vec<f64>> {
        self.product_by_differences(direction, self.increments.differences, share)
    }

    /// The coarse and fine difference quotients of a band of variables, whose increments are narrowed until both are
    /// finite. `None` if they never are.
    fn finite_quotients(&mut self, band: &[usize]) -> Result<Option<Quotients>> {
        for _ in 0..ROUNDS {
            let increments = self.product_increments(self.increments.differences);
            let inward = self.inward_direction(|i| increments[i]);
            let mut direction = vec![0.0; self.dim()];
            band.iter().for_each(|&i| direction[i] = inward[i]);
            let coarse = self.quotient(&direction, 1.0)?;
            let fine = self.quotient(&direction, FINER)?;
            if self.space.all_finite(&coarse) && self.space.all_finite(&fine) {
                return Ok(Some(Quotients { direction, coarse, fine }));
            }
            band.iter().for_each(|&i| self.set_increment(i, self.increment(i) / CORRECTION));
        }
        Ok(None)
    }

    /// Narrows each increment in the band that steps over a feature of f which far finer increments reveal. Returns
    /// whether any was narrowed.
    ///
    /// Fine quotients also agree where rounding loses the move in some terms and keeps it in others. So they are
    /// followed only if they show a lower curvature from a move that is safe from rounding, or a larger one where the
    /// coarse quotients are unresolved.
    fn narrow_to_fine_features(&mut self, band: &[usize], quotients: &Quotients) -> Result<bool> {
        let Quotients { direction, coarse, .. } = quotients;
        let x = self.at.x.clone();
        let best_share = self.best_share(self.increments.differences);
        // Two fractions of the increments are tried: the finest that leaves four digits, and one that suits the size of
        // the band's tiniest variable.
        let finest_share = FINEST * self.gradient_error() / best_share;
        let share_for_size = |&i: &usize| best_share * self.increments.least_plausible_scale(&x, i) / self.increment(i);
        let tiny = band.iter().filter(|&&i| self.increments.is_tiny(i));
        let tiny_share = -self.space.max(tiny.map(|i| -share_for_size(i)));

        for share in [finest_share, tiny_share].into_iter().filter(|&share| share < FINER * FINER) {
            let finest = self.quotient(direction, share)?;
            let is_suspect = |&i: &usize| {
                let is_safe = share * direction[i].abs() >= SAFE_MOVE * x[i].abs().max(1.0);
                let drop = quotients.curvature(coarse[i] - finest[i], i);
                let is_lower = drop > GROSS * quotients.curvature(coarse[i], i).abs();
                let is_larger = GROSS * finest[i].abs() > coarse[i].abs();
                (is_safe && is_lower) || (quotients.is_unresolved(i) && is_larger)
            };
            let mut suspects: Vec<usize> = band.iter().copied().filter(is_suspect).collect();
            if self.space.on_all_ranks(suspects.is_empty()) {
                continue;
            }
            let second = self.quotient(direction, share / FINER)?;
            suspects.retain(|&i| (finest[i] - second[i]).abs() < AGREEMENT * finest[i].abs());
            suspects.iter().for_each(|&i| self.set_increment(i, self.increment(i) * share / FINER));
            if !self.space.on_all_ranks(suspects.is_empty()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Narrows or widens the increment of each variable in the band whose row misses the [`TARGET`] accuracy: narrower
    /// for truncation error or a gradient that has levelled off, and otherwise wider.
    fn correct_increments(&mut self, band: &[usize], quotients: &Quotients, history: &mut History) -> Result<()> {
        let History { test, trends, .. } = history;
        let Quotients { direction, coarse, fine } = quotients;
        let norm = self.space.max(band.iter().map(|&i| quotients.curvature(coarse[i], i).abs()));
        let negligible = test.allowance(norm) / SAFETY;
        let scale = |i: usize| self.increments.product_factors[i] * self.increments.scale(&self.at.x, i);
        let misses_target = |&i: &usize| {
            // A gradient that does not change at all may have lost a short move to rounding.
            let may_be_lost = coarse[i] == 0.0 && scale(i) < 1.0;
            let is_inaccurate = quotients.error(i) > TARGET * coarse[i].abs() + negligible * direction[i].abs();
            trends[i] != Trend::Settled && (may_be_lost || is_inaccurate)
        };
        let missing: Vec<usize> = band.iter().copied().filter(misses_target).collect();
        if self.space.on_all_ranks(missing.is_empty()) {
            return Ok(());
        }

        let finer = self.quotient(direction, FINER * FINER)?;
        let saturated = self.saturated_rows(&missing, quotients)?;
        for &i in &missing {
            // Truncation error keeps its sign, and falls to a quarter or less with each finer increment.
            let decay = (fine[i] - finer[i]) / (coarse[i] - fine[i]);
            let is_truncation = finer[i] != 0.0 && (0.0..2.0 * FINER).contains(&decay);
            trends[i] = if is_truncation || saturated.binary_search(&i).is_ok() {
                self.narrow(i, trends[i])
            } else {
                self.widen(i, trends[i], quotients.is_unresolved(i) && coarse[i] != 0.0)
            };
        }
        Ok(())
    }

    /// The increment of variable i in a Hessian product, for the difference formula now in use.
    fn increment(&self, i: usize) -> f64 {
        self.increments.for_product(&self.at.x, i, self.best_share(self.increments.differences))
    }

    /// Sets the increment of variable i in Hessian products. It is still clipped to its limits when it is used.
    fn set_increment(&mut self, i: usize, increment: f64) {
        let uncorrected = self.best_share(self.increments.differences) * self.increments.scale(&self.at.x, i);
        self.increments.product_factors[i] = increment / uncorrected;
    }

    /// Narrows the increment of variable i, and returns its new trend. After a widening it goes back only half-way, on
    /// a logarithmic scale.
    fn narrow(&mut self, i: usize, trend: Trend) -> Trend {
        let is_reversal = matches!(trend, Trend::Widened { .. });
        self.set_increment(i, self.increment(i) / if is_reversal { CORRECTION.sqrt() } else { CORRECTION });
        if is_reversal { Trend::Settled } else { trend }
    }

    /// Widens the increment of variable i, and returns its new trend. `is_unresolved` says that the row's quotients
    /// differ grossly. If widening does not cure that, the increment was too wide from the start, and it restarts from
    /// one that suits the variable's least plausible scale.
    fn widen(&mut self, i: usize, trend: Trend, is_unresolved: bool) -> Trend {
        let present = self.increment(i);
        self.set_increment(i, CORRECTION * present);
        let (times, from) = match trend {
            Trend::NeverWidened => (0, present),
            Trend::Widened { times, from } => (times, from),
            Trend::Restarted | Trend::Settled => return trend,
        };
        let is_at_limit = self.increment(i) < CORRECTION.sqrt() * present;
        let is_futile = is_unresolved && (is_at_limit || times >= FUTILE_WIDENINGS);
        // Without the caller's gradient, `slopes` has already found the variable's scale, so there is no restart.
        if !is_futile || !self.has_gradient {
            return Trend::Widened { times: times + 1, from };
        }
        let share = self.best_share(self.increments.differences);
        let plausible = share * self.increments.least_plausible_scale(&self.at.x, i);
        self.set_increment(i, plausible.min(from / CORRECTION));
        Trend::Restarted
    }

    /// The members of `rows` whose increment is so wide that the gradient has levelled off within it.
    ///
    /// Their quotients grow as the increment falls, as those of noise do. But over a far finer move the gradient
    /// changes far less, while noise stays as large.
    fn saturated_rows(&mut self, rows: &[usize], quotients: &Quotients) -> Result<Vec<usize>> {
        let mut rows: Vec<usize> = rows.iter().copied().filter(|&i| quotients.is_unresolved(i)).collect();
        if !self.space.on_all_ranks(rows.is_empty()) {
            let far_finer = self.quotient(&quotients.direction, FAR_FINER)?;
            let growth = |i: usize| (far_finer[i] / quotients.coarse[i]).abs();
            rows.retain(|&i| (1.0 + GROSS..SATURATED_GROWTH).contains(&growth(i)));
        }
        Ok(rows)
    }

    /// Records the error of each row in a band, and its margin mᵢ = max(0, (2eᵢ − 1e-3·|pᵢ|)/|vᵢ| − `curvature_tol`).
    /// If there are no finite `quotients`, the margins are infinite.
    fn record_errors(&mut self, band: &[usize], quotients: Option<&Quotients>, test: SecondOrderTest) {
        let errors = &mut self.product_errors;
        let Some(quotients) = quotients else {
            return band.iter().for_each(|&i| errors.margins[i] = f64::INFINITY);
        };
        let error = |i: usize| SAFETY * quotients.curvature(quotients.error(i), i).abs();
        let size = |i: usize| quotients.curvature(quotients.coarse[i], i).abs();
        for &i in band {
            errors.rows[i] = error(i);
            errors.relative[i] = error(i) / size(i).max(f64::MIN_POSITIVE);
            errors.margins[i] = (error(i) - TOLERATED * size(i) - test.curvature_tol()).max(0.0);
        }
    }

    /// The error that finite differences leave in the curvature dᵀHd along a unit `direction` d: Σ dᵢ²·(error of Hᵢᵢ).
    /// It is zero if the caller gives H.
    pub fn curvature_error(&self, direction: &[f64]) -> f64 {
        let rows = &self.product_errors.rows;
        let weighted: Vec<f64> = (0..direction.len()).map(|i| rows.get(i).unwrap_or(&0.0) * direction[i]).collect();
        self.space.dot(direction, &weighted)
    }

    /// The amount that the second-order test subtracts from Hᵢᵢ for finite-difference errors. Zero if none were
    /// measured.
    pub fn margin(&self, i: usize) -> f64 {
        self.product_errors.margins.get(i).copied().unwrap_or(0.0)
    }
}
