//! Settings, by name.

use std::ffi::{c_char, c_int, c_void};
use std::time::Duration;

use ballqp::{Error, Ranks, Reduction, Result, StepSettings};

use crate::boundary::{Refusals, code, exclusive, free, handle, null, text};
use crate::operator::{Context, outcome};

/// The two reductions.
pub const BALLQP_SUM: c_int = 0;
pub const BALLQP_MAX: c_int = 1;

/// Replaces each of `count` values by its BALLQP_SUM or BALLQP_MAX over all ranks, as MPI_Allreduce with MPI_IN_PLACE does.
/// Nonzero ends the solve on this rank.
pub type Reduce =
    Option<unsafe extern "C" fn(context: *mut c_void, values: *mut f64, count: usize, reduction: c_int) -> c_int>;

/// Settings of solves and of steps. After a value is refused, they cannot be used until that one is set.
#[derive(Clone, Default)]
pub struct Settings {
    pub(crate) solve: ballqp::Settings,
    pub(crate) step: StepSettings,
    pub(crate) refusals: Refusals,
}

/// Makes one rank's error an error on all.
pub(crate) fn agree<T>(settings: &ballqp::Settings, outcome: Result<T>) -> Result<T> {
    match &settings.ranks {
        Some(ranks) => ranks.agree(outcome),
        None => outcome,
    }
}

impl Settings {
    /// A copy, or the defaults.
    pub(crate) unsafe fn checked(settings: *const Self) -> Result<Self> {
        let settings = unsafe { settings.as_ref() }.cloned().unwrap_or_default();
        agree(&settings.solve, settings.refusals.check("settings")).map(|()| settings)
    }

    fn set_number(&mut self, name: &str, value: f64) -> Result<()> {
        let Self { solve, step, .. } = self;
        let only = |is_valid: bool, wanted: &str| {
            if is_valid { Ok(value) } else { Err(Error::invalid(name, format!("is {value}; it must be {wanted}"))) }
        };
        let fraction = || only(0.0 < value && value < 1.0, "between 0 and 1");
        let whole = || only(value >= 0.0 && value.fract() == 0.0, "a whole number from 0 up").map(|value| value as u64);
        match name {
            "tol" => solve.tol = fraction()?,
            "gap" => solve.gap = fraction()?,
            "abs_gap" => solve.abs_gap = only((0.0..f64::INFINITY).contains(&value), "finite, from 0 up")?,
            "floor" => {
                solve.floor = Some(only(value < f64::INFINITY, "below infinity")?).filter(|floor| floor.is_finite())
            }
            "time_limit" => solve.time_limit = Duration::try_from_secs_f64(only(value >= 0.0, "from 0 up")?).ok(),
            "memory_mib" => solve.memory_mib = whole()? as usize,
            "seed" => solve.seed = whole()?,
            "probe" => step.probe = whole()? != 0,
            "max_products" => step.max_products = Some(whole()?).filter(|&most| most > 0),
            _ => return Err(Error::invalid(name, "is not the name of a number")),
        }
        step.tol = solve.tol;
        step.floor = solve.floor;
        step.time_limit = solve.time_limit;
        step.memory_mib = solve.memory_mib;
        step.seed = solve.seed;
        Ok(())
    }

    fn set_word(&mut self, name: &str, word: &str) -> Result<()> {
        match name {
            "method" => self.solve.method = word.parse()?,
            "search" => self.solve.search = word.parse()?,
            "preconditioner" => self.solve.preconditioner = word.parse()?,
            _ => return Err(Error::invalid(name, "is not one of method, search, preconditioner")),
        }
        self.step.preconditioner = self.solve.preconditioner;
        Ok(())
    }
}

unsafe fn change(
    settings: *mut Settings,
    name: *const c_char,
    work: impl FnOnce(&mut Settings, &str) -> Result<()>,
) -> c_int {
    code(|| {
        let settings = unsafe { exclusive("settings", settings) }?;
        let name = unsafe { text("name", name) }?;
        let outcome = work(settings, &name);
        settings.refusals.record(&name, outcome)
    })
}

/// The defaults.
#[unsafe(no_mangle)]
pub extern "C" fn ballqp_settings_new() -> *mut Settings {
    handle(|| Ok(Settings::default()))
}

/// Frees settings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_settings_free(settings: *mut Settings) {
    unsafe { free(settings) }
}

/// Sets "tol", "floor", "time_limit", "memory_mib" or "seed"; for solves "gap" or "abs_gap"; or for steps "probe" or
/// "max_products". Infinity is no time limit, minus infinity no floor, and 0 no cap on the products.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_settings_set_number(settings: *mut Settings, name: *const c_char, value: f64) -> c_int {
    unsafe { change(settings, name, |settings, name| settings.set_number(name, value)) }
}

/// Sets "method", "search" or "preconditioner" to a word of the command line, such as "davidson".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_settings_set_word(
    settings: *mut Settings,
    name: *const c_char,
    word: *const c_char,
) -> c_int {
    unsafe { change(settings, name, |settings, name| settings.set_word(name, &text("word", word)?)) }
}

/// Spreads the vectors over `size` ranks, of which this is number `rank`. Each has its own rows, after those of the ranks before
/// it. All must then make the same calls to solve, and to a model.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_settings_set_ranks(
    settings: *mut Settings,
    rank: c_int,
    size: c_int,
    reduce: Reduce,
    context: *mut c_void,
) -> c_int {
    let work = |settings: &mut Settings, _: &str| {
        let reduce = reduce.ok_or_else(|| null("reduce"))?;
        let context = Context::new(context);
        let count =
            |number: c_int| usize::try_from(number).map_err(|_| Error::invalid("rank or size", format!("is {number}")));
        let call = move |values: &mut [f64], reduction| {
            let reduction = if reduction == Reduction::Sum { BALLQP_SUM } else { BALLQP_MAX };
            outcome(unsafe { reduce(context.get(), values.as_mut_ptr(), values.len(), reduction) })
        };
        settings.solve.ranks = Some(Ranks::new(count(rank)?, count(size)?, call)?);
        Ok(())
    };
    unsafe { change(settings, c"ranks".as_ptr(), work) }
}
