//! The error of products by differences, measured from two increments, and the increments that make it small.
//!
//! Let p(h) be the difference quotient for Hv with the increments h, and v have the shape of h. The error in row i is estimated by
//!
//! ```text
//! eᵢ = |p(h) − p(h/4)|ᵢ.
//! ```
//!
//! Truncation error falls with h and rounding error rises, so p(h/16) tells whether hᵢ should be narrower or wider. Two
//! increments that both step over a narrow feature can agree, so a far finer one is tried as well.
//!
//! An error that remains beyond the tolerances of the curvature test counts against that test. It becomes a *margin* mᵢ, and
//! H − diag(m) is tested in place of H.

use super::function::{Function, Hessian};
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;

/// The second increment is this share of the first, and the third of the second.
const FINER: f64 = 0.25;
/// The increment of variable i is corrected while eᵢ exceeds this share of |pᵢ|.
const TARGET: f64 = 1e-5;
/// A correction multiplies or divides an increment by this.
const CORRECTION: f64 = 16.0;
/// A row that is unresolved after this many widenings is not so from rounding, which would have fallen 4,096-fold.
const FUTILE_WIDENINGS: u32 = 3;
/// The most corrections of one variable at one point. They span fourteen orders of magnitude.
const ROUNDS: usize = 12;
/// The true error is taken to be at most this many times eᵢ. For a forward difference's truncation error the factor is 4/3.
const SAFETY: f64 = 2.0;
/// An error within this share of its row needs no margin. It is the largest ρ of the curvature test.
const TOLERATED: f64 = 1e-3;
/// The far finer increment is this many times the relative error of the gradient, so its quotient has about four digits.
const FINEST: f64 = 1e4;
/// Quotients at fine increments are believed if two of them agree within this share. Noise rarely does.
const AGREEMENT: f64 = 0.01;
/// Two quotients differ grossly if they are apart by this share of one of them.
const GROSS: f64 = 0.25;
/// Over this share of an increment, a quotient of noise grows by about the reciprocal.
const FAR_FINER: f64 = 1.0 / 65536.0;
/// A quotient that grows by less than this factor is taken to be no noise. About one in sixty is, and the next round corrects that.
const SATURATED_GROWTH: f64 = 1024.0;
/// A move is safe from rounding in terms of size 1 or |x| if it is this share of the larger.
const SAFE_MOVE: f64 = 1e3 * f64::EPSILON;
/// Variables are measured together if their increments are within this factor. A shorter move would not show in its own row.
const BAND: f64 = 16.0;
/// The number of the last band of increments, which takes all variables with narrower ones too.
const LAST_BAND: f64 = 20.0;

/// The measured errors of products by differences at one point.
#[derive(Default)]
pub(super) struct ProductErrors {
    /// What the curvature test takes off each diagonal entry Hᵢᵢ, to allow for the error in row i. It is infinite where the
    /// differences are not finite. The vector is empty before the first measurement.
    pub margins: Vec<f64>,
    /// The error 2eᵢ/|pᵢ| of each row, over the size of that row.
    pub relative: Vec<f64>,
    /// The error 2eᵢ/|vᵢ| of each row, as a curvature. Empty before the first measurement.
    pub rows: Vec<f64>,
}

/// What a round of calibration does beside measuring the errors.
#[derive(Clone, Copy, PartialEq)]
enum Task {
    /// It tries far finer increments, and corrects the bands in which those show nothing new.
    SeekFineFeatures,
    Correct,
    /// It corrects nothing, so that the errors are those of the final increments.
    Measure,
}

/// The corrections of an increment so far. Noise can pass for truncation error by chance, so a narrowing may still be undone.
#[derive(Clone, Copy, PartialEq)]
enum Trend {
    NeverWidened,
    /// It has been widened this many times, from this increment.
    Widened {
        times: u32,
        from: f64,
    },
    /// Widening did not resolve the row, so it started again from a narrower increment. That happens once.
    Restarted,
    /// It was narrowed after a widening, so it is near its best.
    Settled,
}

/// What the earlier rounds of one calibration have found.
struct History {
    trends: Vec<Trend>,
    /// The bands in which the last round changed no increment. They are measured again only if their members change.
    finished: Vec<Vec<usize>>,
}

/// The quotients p(h) and p(h/4) for the direction v of one band.
struct Quotients {
    direction: Vec<f64>,
    coarse: Vec<f64>,
    fine: Vec<f64>,
}

impl Quotients {
    /// The estimated error eᵢ = |p(h) − p(h/4)|ᵢ in entry i of the product.
    fn error(&self, i: usize) -> f64 {
        (self.coarse[i] - self.fine[i]).abs()
    }

    /// Whether the two quotients of row i differ grossly.
    fn is_unresolved(&self, i: usize) -> bool {
        self.error(i) >= GROSS * self.coarse[i].abs()
    }

    /// (Hv)ᵢ/vᵢ: entry i of a product with the direction v, in the units of the Hessian's diagonal.
    fn curvature(&self, entry: f64, i: usize) -> f64 {
        entry / self.direction[i]
    }
}

impl Function<'_> {
    /// Corrects the increments of products by differences, measures their errors, and tells whether an increment has changed.
    /// It does so once for each iteration and kind of difference.
    pub fn calibrate_products(&mut self, test: SecondOrderTest) -> Result<bool> {
        self.detect_hessian()?;
        let occasion = Some((self.at.iterations, self.increments.differences));
        if self.hessian != Hessian::ByDifferences || self.calibrated_at == occasion {
            return Ok(false);
        }
        self.calibrated_at = occasion;
        self.note_precision()?;
        let before = self.product_increments(self.increments.differences);
        // Where the gradient is noisy, its measured noise has set the increments, and corrections would only follow chance.
        let rounds = if self.roughness.in_gradient > 0.0 { 0 } else { ROUNDS };
        let n = self.dim();
        self.product_errors = ProductErrors { margins: vec![0.0; n], rows: vec![0.0; n], relative: vec![0.0; n] };
        let mut history = History { trends: vec![Trend::NeverWidened; n], finished: Vec::new() };
        for round in 0..=rounds {
            let task = match round {
                _ if round == rounds => Task::Measure,
                0 => Task::SeekFineFeatures,
                _ => Task::Correct,
            };
            let has_changed = self.calibration_round(task, &mut history, test)?;
            if !has_changed {
                break;
            }
        }
        let is_unchanged = before == self.product_increments(self.increments.differences);
        Ok(!self.space.on_all_ranks(is_unchanged))
    }

    /// The variables that the curvature test may take in, in bands of like increments. All ranks get the same number of bands.
    fn bands(&self, increments: &[f64]) -> Vec<Vec<usize>> {
        let mut increments = increments.to_vec();
        self.pressed(self.gtol).into_iter().for_each(|i| increments[i] = 0.0);
        let widest = self.space.norm_inf(&increments);
        let band_of = |i: usize| (widest / increments[i]).log(BAND).floor().min(LAST_BAND) as usize;
        let members = |band| (0..self.dim()).filter(|&i| increments[i] > 0.0 && band_of(i) == band).collect::<Vec<_>>();
        (0..=LAST_BAND as usize).map(members).filter(|band| !self.space.on_all_ranks(band.is_empty())).collect()
    }

    /// Measures the errors of every band, corrects increments if the task allows that, and tells whether one has changed.
    ///
    /// A row also shows the errors of the other variables in its band, so a sound increment may be narrowed by mistake. The
    /// bands are therefore formed anew in each round. That variable soon leaves the band, and its own row then corrects it.
    fn calibration_round(&mut self, task: Task, history: &mut History, test: SecondOrderTest) -> Result<bool> {
        let before = self.product_increments(self.increments.differences);
        let mut bands = self.bands(&before);
        for band in &bands {
            let is_finished = self.space.on_all_ranks(history.finished.contains(band));
            if !is_finished {
                self.calibrate_band(band, task, &mut history.trends, test)?;
            }
        }
        let after = self.product_increments(self.increments.differences);
        bands.retain(|band| self.space.on_all_ranks(band.iter().all(|&i| before[i] == after[i])));
        history.finished = bands;
        Ok(!self.space.on_all_ranks(before == after))
    }

    fn calibrate_band(
        &mut self,
        band: &[usize],
        task: Task,
        trends: &mut [Trend],
        test: SecondOrderTest,
    ) -> Result<()> {
        let quotients = self.finite_quotients(band)?;
        self.record_errors(band, quotients.as_ref(), test);
        let Some(quotients) = quotients.filter(|_| task != Task::Measure) else { return Ok(()) };
        if task == Task::SeekFineFeatures {
            let has_narrowed = self.narrow_to_fine_features(band, &quotients)?;
            if has_narrowed {
                return Ok(());
            }
        }
        self.correct_increments(band, &quotients, trends, test)
    }

    /// Hv by differences, from this share of the increments.
    fn quotient(&mut self, direction: &[f64], share: f64) -> Result<Vec<f64>> {
        self.product_by_differences(direction, self.increments.differences, share)
    }

    /// The quotients of a band, whose increments are narrowed until those are finite. `None` if they never are.
    fn finite_quotients(&mut self, band: &[usize]) -> Result<Option<Quotients>> {
        for _ in 0..ROUNDS {
            let increments = self.product_increments(self.increments.differences);
            let line = self.line(|i| increments[i]);
            let mut direction = vec![0.0; self.dim()];
            band.iter().for_each(|&i| direction[i] = line[i]);
            let coarse = self.quotient(&direction, 1.0)?;
            let fine = self.quotient(&direction, FINER)?;
            if self.space.all_finite(&coarse) && self.space.all_finite(&fine) {
                return Ok(Some(Quotients { direction, coarse, fine }));
            }
            band.iter().for_each(|&i| self.set_increment(i, self.increment(i) / CORRECTION));
        }
        Ok(None)
    }

    /// Narrows the increments that step over a feature which far finer ones show, and tells whether there were any.
    ///
    /// Fine quotients also agree where rounding loses the move in some terms and keeps it in others. So they are followed only
    /// if they show a lower curvature from a move that is safe, or a larger one where the coarse quotients show nothing.
    fn narrow_to_fine_features(&mut self, band: &[usize], quotients: &Quotients) -> Result<bool> {
        let Quotients { direction, coarse, .. } = quotients;
        let x = self.at.x.clone();
        let best_share = self.best_share(self.increments.differences);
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

    /// Corrects the increment of each variable whose row misses the target.
    fn correct_increments(
        &mut self,
        band: &[usize],
        quotients: &Quotients,
        trends: &mut [Trend],
        test: SecondOrderTest,
    ) -> Result<()> {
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

    /// The increment of variable i for the present kind of difference.
    fn increment(&self, i: usize) -> f64 {
        self.increments.for_product(&self.at.x, i, self.best_share(self.increments.differences))
    }

    /// Gives variable i this increment, or the nearest that its limits allow.
    fn set_increment(&mut self, i: usize, increment: f64) {
        let uncorrected = self.best_share(self.increments.differences) * self.increments.scale(&self.at.x, i);
        self.increments.product_factors[i] = increment / uncorrected;
    }

    /// Narrows the increment of variable i, and returns its new trend.
    fn narrow(&mut self, i: usize, trend: Trend) -> Trend {
        let is_reversal = matches!(trend, Trend::Widened { .. });
        self.set_increment(i, self.increment(i) / if is_reversal { CORRECTION.sqrt() } else { CORRECTION });
        if is_reversal { Trend::Settled } else { trend }
    }

    /// Widens the increment of variable i, and returns its new trend. If the row stays unresolved however wide that is, then it
    /// was too wide from the start, and one that suits the variable's least plausible scale is tried.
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
        // With f alone, `slopes` has already found the scale.
        if !is_futile || !self.has_gradient {
            return Trend::Widened { times: times + 1, from };
        }
        let share = self.best_share(self.increments.differences);
        let plausible = share * self.increments.least_plausible_scale(&self.at.x, i);
        self.set_increment(i, plausible.min(from / CORRECTION));
        Trend::Restarted
    }

    /// Those of the `rows` whose increment is so wide that the gradient has levelled off.
    ///
    /// Their quotients grow as h falls, as those of noise do. But over a far finer move the gradient changes far less, while
    /// noise stays as large.
    fn saturated_rows(&mut self, rows: &[usize], quotients: &Quotients) -> Result<Vec<usize>> {
        let mut rows: Vec<usize> = rows.iter().copied().filter(|&i| quotients.is_unresolved(i)).collect();
        if !self.space.on_all_ranks(rows.is_empty()) {
            let far_finer = self.quotient(&quotients.direction, FAR_FINER)?;
            let growth = |i: usize| (far_finer[i] / quotients.coarse[i]).abs();
            rows.retain(|&i| (1.0 + GROSS..SATURATED_GROWTH).contains(&growth(i)));
        }
        Ok(rows)
    }

    /// Records the errors of a band, and its margins mᵢ = max(0, (2eᵢ − 1e-3·|pᵢ|)/|vᵢ| − `curvature_tol`).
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

    /// The error that differences leave in dᵀHd, for a unit vector d: Σ dᵢ²·(the error of Hᵢᵢ). It is zero if the caller gives H.
    pub fn curvature_error(&self, direction: &[f64]) -> f64 {
        let rows = &self.product_errors.rows;
        let weighted: Vec<f64> = (0..direction.len()).map(|i| rows.get(i).unwrap_or(&0.0) * direction[i]).collect();
        self.space.dot(direction, &weighted)
    }

    /// The margin that the curvature test takes off the diagonal entry of variable i.
    pub fn margin(&self, i: usize) -> f64 {
        self.product_errors.margins.get(i).copied().unwrap_or(0.0)
    }
}
