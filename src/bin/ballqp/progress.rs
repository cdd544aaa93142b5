//! What is shown while the solver runs.

use std::io::IsTerminal;
use std::ops::ControlFlow;
use std::sync::Mutex;

use ballqp::{Observer, Progress};
use indicatif::{ProgressBar, ProgressStyle};

use crate::report::{note, number};
use crate::signals::{catch_interrupts, is_interrupted};

/// Seconds before the spinner appears, between its updates, and at most between lines of the log.
const QUIET: f64 = 0.5;
const REFRESH: f64 = 0.1;
const LOG_INTERVAL: f64 = 1.0;

/// An observer that only passes a signal on.
pub fn silent() -> Observer {
    Observer::new(|_| verdict())
}

fn verdict() -> ControlFlow<()> {
    if is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

/// Runs `work` with an observer that logs if `verbose`, and otherwise shows a spinner or a bar on a terminal.
pub fn watch<T>(verbose: bool, work: impl FnOnce(Observer) -> T) -> T {
    catch_interrupts();
    if verbose {
        let last = Mutex::new(Progress::default());
        return work(Observer::new(move |now| {
            if let Ok(mut last) = last.try_lock()
                && !now.phase.is_empty()
                && is_news(&last, now)
            {
                note(&describe(now));
                *last = now.clone();
            }
            verdict()
        }));
    }
    if !std::io::stderr().is_terminal() {
        return work(silent());
    }
    let spinner = ProgressBar::new_spinner();
    let due = Mutex::new(QUIET);
    let shown = spinner.clone();
    let result = work(Observer::new(move |now| {
        if let Ok(mut due) = due.try_lock()
            && now.seconds >= *due
        {
            *due = now.seconds + REFRESH;
            match now.done {
                Some(done) => show_bar(&shown, done),
                None => shown.set_message(describe(now)),
            }
        }
        verdict()
    }));
    spinner.finish_and_clear();
    result
}

fn show_bar(bar: &ProgressBar, done: f64) {
    const STEPS: f64 = 1000.0;
    if bar.length().is_none() {
        bar.set_length(STEPS as u64);
        bar.set_style(
            ProgressStyle::with_template("{bar:30} {percent}% {elapsed}").unwrap_or(ProgressStyle::default_bar()),
        );
    }
    bar.set_position((STEPS * done) as u64);
}

fn is_news(last: &Progress, now: &Progress) -> bool {
    let work = |at: &Progress| at.products + at.nodes;
    last.phase.is_empty() || now.seconds >= last.seconds + LOG_INTERVAL || work(now) > work(last) + work(last) / 4 + 4
}

fn describe(now: &Progress) -> String {
    let mut text =
        format!("{:8.2} s  {:<17} {:>7} products {:>7} nodes", now.seconds, now.phase, now.products, now.nodes);
    for (name, value, digits) in [
        ("residual/aim", now.residual_ratio, 2),
        ("best", now.objective, 9),
        ("bound", now.lower_bound, 9),
        ("gap", now.gap, 2),
    ] {
        text.extend(value.map(|value| format!("  {name} {}", number(value, digits))));
    }
    text
}
