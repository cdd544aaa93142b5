//! `ballqp_settings`: the settings of solves and steps, which are set by name.

use std::ffi::{c_char, c_int, c_void};
use std::time::Duration;

use ballqp::{Error, Ranks, Reduction, Result, StepSettings};

use crate::boundary::{Refusals, code, exclusive, free, handle, null, text};
use crate::operator::{Context, outcome};

/// Asks a `ballqp_reduce` callback for the sum over all ranks.
pub const BALLQP_SUM: c_int = 0;
/// Asks a `ballqp_reduce` callback for the maximum over all ranks.
pub const BALLQP_MAX: c_int = 1;

/// A callback that replaces each of `count` values by its BALLQP_SUM or BALLQP_MAX over all ranks, as MPI_Allreduce
/// with MPI_IN_PLACE does, and returns 0. A nonzero return ends the solve on this rank.
pub type Reduce =
    Option<unsafe extern "C" fn(context: *mut c_void, values: *mut f64, count: usize, reduction: c_int) -> c_int>;

/// The settings of solves and of steps. After a value is refused, they cannot be used until that setting is set
/// successfully.
#[derive(Clone, Default)]
pub struct Settings {
    /// The settings for `ballqp_solve` and `ballqp_eig`, and the ranks.
    pub(crate) solve: ballqp::Settings,
    /// The settings for a model's steps. Those that a solve also has are kept equal to the solve's.
    pub(crate) step: StepSettings,
    /// The settings whose latest value was refused.
    pub(crate) refusals: Refusals,
}

/// In a distributed solve, makes an error in any rank's `outcome` an error on all ranks.
pub(crate) fn agree<T>(settings: &ballqp::Settings, outcome: Result<T>) -> Result<T> {
    match &settings.ranks {
        Some(ranks) => ranks.agree(outcome),
        None => outcome,
    }
}

impl Settings {
    /// A copy of the settings, or the defaults for a null pointer. Fails on all ranks if any holds a refused value.
    pub(crate) unsafe fn checked(settings: *const Self) -> Result<Self> {
        let settings = unsafe { settings.as_ref() }.cloned().unwrap_or_default();
        agree(&settings.solve, settings.refusals.check("settings")).map(|()| settings)
    }

    /// Sets the numeric setting called `name`, and refuses a value outside its range.
    fn set_number(&mut self, name: &str, value: f64) -> Result<()> {
        let Self { solve, step, .. } = self;
        let require = |is_valid: bool, wanted: &str| {
            if is_valid { Ok(value) } else { Err(Error::invalid(name, format!("is {value}; it must be {wanted}"))) }
        };
        let fraction = || require(0.0 < value && value < 1.0, "between 0 and 1");
        let whole =
            || require(value >= 0.0 && value.fract() == 0.0, "a whole number from 0 up").map(|value| value as u64);
        match name {
            "tol" => solve.tol = fraction()?,
            "gap" => solve.gap = fraction()?,
            "abs_gap" => solve.abs_gap = require((0.0..f64::INFINITY).contains(&value), "finite, from 0 up")?,
            "floor" => {
                solve.floor = Some(require(value < f64::INFINITY, "below infinity")?).filter(|floor| floor.is_finite())
            }
            "time_limit" => solve.time_limit = Duration::try_from_secs_f64(require(value >= 0.0, "from 0 up")?).ok(),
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

    /// Sets the method, the search or the preconditioner, as `name` says, to the one called `word`.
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

/// Runs `work` to change the setting called `name`, and records whether it was refused. Returns 0 or an error code.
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

/// Makes settings with the default values.
#[unsafe(no_mangle)]
pub extern "C" fn ballqp_settings_new() -> *mut Settings {
    handle(|| Ok(Settings::default()))
}

/// Frees settings. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_settings_free(settings: *mut Settings) {
    unsafe { free(settings) }
}

/// Sets a numeric setting by name: "tol", "floor", "time_limit", "memory_mib" or "seed"; for solves "gap" or "abs_gap";
/// or for steps "probe" or "max_products". Infinity is no time limit, minus infinity no floor (a lower bound on the
/// eigenvalues that you vouch for), and 0 no cap on the products.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_settings_set_number(settings: *mut Settings, name: *const c_char, value: f64) -> c_int {
    unsafe { change(settings, name, |settings, name| settings.set_number(name, value)) }
}

/// Sets "method", "search" or "preconditioner" to a word of the command line, such as "davidson". The searches are
/// "auto", "faces", "spatial", "split", "admm", "boxed" and "convex".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_settings_set_word(
    settings: *mut Settings,
    name: *const c_char,
    word: *const c_char,
) -> c_int {
    unsafe { change(settings, name, |settings, name| settings.set_word(name, &text("word", word)?)) }
}

/// Distributes the vectors over `size` ranks (processes), of which this is number `rank`. Each rank holds its own rows,
/// after those of the ranks before it. All ranks must then make the same calls to solve, and to a model.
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
        let context = Context(context);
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
