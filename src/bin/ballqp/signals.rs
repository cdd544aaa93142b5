//! Ctrl-C, and the signals of schedulers and closed terminals. The first asks the work to stop and keep what it has.

use std::sync::{Once, OnceLock};
use std::time::{Duration, Instant};

/// One event often sends its signal twice. One that comes this much later ends the program.
const ECHO: Duration = Duration::from_millis(500);

static FIRST: OnceLock<Instant> = OnceLock::new();

pub fn is_interrupted() -> bool {
    FIRST.get().is_some()
}

/// `code` is the exit code of a program that this signal ends, if it may.
fn receive(code: Option<i32>) {
    if let Some(code) = code.filter(|_| FIRST.get().is_some_and(|first| first.elapsed() > ECHO)) {
        std::process::exit(code);
    }
    FIRST.get_or_init(Instant::now);
}

pub fn catch_interrupts() {
    static CAUGHT: Once = Once::new();
    CAUGHT.call_once(listen);
}

#[cfg(unix)]
fn listen() {
    use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

    // Under nohup, a hang-up stays ignored.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let heeds_hang_up = ignored.is_none_or(|mask| mask >> (SIGHUP - 1) & 1 == 0);
    let (ready, is_ready) = std::sync::mpsc::channel::<()>();
    // The handlers are set by the thread that serves them, so that there are none if it cannot start.
    let _ = std::thread::Builder::new().stack_size(1 << 18).spawn(move || {
        let signals = signal_hook::iterator::Signals::new(
            [SIGINT, SIGTERM, SIGXFSZ].into_iter().chain(heeds_hang_up.then_some(SIGHUP)),
        );
        drop(ready);
        let Ok(mut signals) = signals else { return };
        // A file that outgrows its limit is then an error of that write, which cleans up after itself.
        signals
            .forever()
            .filter(|&signal| signal != SIGXFSZ)
            .for_each(|signal| receive((signal != SIGHUP).then_some(128 + signal)));
    });
    let _ = is_ready.recv();
}

#[cfg(not(unix))]
fn listen() {
    let _ = ctrlc::set_handler(|| receive(Some(130)));
}
