//! Running the library without the GIL, so that exceptions and Ctrl-C come through unchanged.

use std::ops::ControlFlow;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use ballqp::{Error, Observer};
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use rayon::ThreadPool;

/// The time between checks for Python signals, such as Ctrl-C, while the library runs.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The allocator is led to reuse freed blocks of up to this many bytes.
const REUSED_BYTES: usize = 16 << 20;

/// The Python exception for a library error: the one that a callback raised, `ValueError` for bad input, and otherwise
/// `RuntimeError`.
pub fn exception(error: Error) -> PyErr {
    match error {
        Error::Callback(failure) => {
            failure.downcast().map_or_else(|other| PyRuntimeError::new_err(other.to_string()), |raised| *raised)
        }
        Error::Invalid { .. } => PyValueError::new_err(error.to_string()),
        other => PyRuntimeError::new_err(other.to_string()),
    }
}

/// The thread pool of this process. A forked child has none of its parent's threads, so it makes a pool of its own.
fn pool() -> PyResult<&'static ThreadPool> {
    static POOL: Mutex<Option<(u32, &ThreadPool)>> = Mutex::new(None);
    let mut slot = POOL.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, pool)) = slot.filter(|(process, _)| *process == std::process::id()) {
        return Ok(pool);
    }
    // glibc hands freed vectors back to the system, and pays for fresh pages in the next call, unless it has seen a
    // larger block freed. This block is never touched.
    drop(std::hint::black_box(Vec::<u8>::with_capacity(REUSED_BYTES)));
    let pool = rayon::ThreadPoolBuilder::new().build().map_err(|error| PyRuntimeError::new_err(error.to_string()))?;
    Ok(slot.insert((std::process::id(), Box::leak(Box::new(pool)))).1)
}

/// Runs `work` that never calls into Python on the thread pool, without the GIL. Its observer cancels it on Ctrl-C.
pub fn run_in_pool<T: Send>(py: Python, work: impl FnOnce(Observer) -> ballqp::Result<T> + Send) -> PyResult<T> {
    run(py, false, work)
}

/// Runs `work` without the GIL, and gives it an observer that cancels it when a Python signal handler raises.
///
/// Python runs signal handlers on its main thread alone. So work that `calls_back` into Python stays on the caller's
/// thread and checks for signals itself. Other work goes to the thread pool, while the caller's thread checks.
pub fn run<T: Send>(
    py: Python,
    calls_back: bool,
    work: impl FnOnce(Observer) -> ballqp::Result<T> + Send,
) -> PyResult<T> {
    let raised = Arc::new(OnceLock::new());
    let caller = std::thread::current().id();
    let pool = pool()?;
    let check_signals = Arc::new({
        let raised = Arc::clone(&raised);
        let last = Mutex::new(Instant::now());
        move || {
            if std::thread::current().id() == caller
                && let Ok(mut last) = last.try_lock()
                && last.elapsed() >= POLL_INTERVAL
            {
                *last = Instant::now();
                if let Err(error) = Python::attach(|py| py.check_signals()) {
                    raised.get_or_init(|| error);
                }
            }
            if raised.get().is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        }
    });
    let observer = Observer::new({
        let check_signals = Arc::clone(&check_signals);
        move |_| check_signals()
    });
    let outcome = py.detach(|| {
        if calls_back {
            return Some(work(observer));
        }
        let (sender, receiver) = channel();
        pool.in_place_scope(|scope| {
            scope.spawn(move |_| drop(sender.send(work(observer))));
            loop {
                match receiver.recv_timeout(POLL_INTERVAL) {
                    Err(RecvTimeoutError::Timeout) => drop(check_signals()),
                    received => return received.ok(),
                }
            }
        })
    });
    match (raised.get(), outcome) {
        (Some(error), _) => Err(error.clone_ref(py)),
        (None, Some(outcome)) => outcome.map_err(exception),
        (None, None) => Err(PyRuntimeError::new_err("the solver's thread ended without a result")),
    }
}
