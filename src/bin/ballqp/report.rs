//! Results on standard output, as a short table or as JSON, and notes on standard error.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ballqp::{ConstraintId, Method, Preconditioner, Stop};
use serde_json::{Value, json};

/// A list in the table shows at most this many items.
const LISTED: usize = 6;

static IS_DIVERTED: AtomicBool = AtomicBool::new(false);

/// Sends reports to standard error from now on, and tells whether standard output was still free.
pub fn divert() -> bool {
    !IS_DIVERTED.swap(true, Relaxed)
}

/// The lines of the readable report.
#[derive(Default)]
pub struct Table(String);

impl Table {
    pub fn row(&mut self, name: &str, value: impl std::fmt::Display) {
        self.0 += &format!("{name:<13}{value}\n");
    }

    /// A row that lists the first few of `items`, if there are any.
    pub fn list(&mut self, name: &str, items: impl ExactSizeIterator<Item = String>) {
        let count = items.len();
        let shown = items.take(LISTED).collect::<Vec<_>>().join(", ");
        match count {
            0 => {}
            1..=LISTED => self.row(name, shown),
            _ => self.row(name, format!("{shown}, and {} more", count - LISTED)),
        }
    }

    pub fn stop(&mut self, stop: Option<Stop>) {
        if let Some(stop) = stop {
            self.row("stopped", format!("{}: {}", stop.name().replace('_', " "), stop.hint()));
        }
    }

    pub fn active(&mut self, active: &[(ConstraintId, f64)]) {
        self.list(
            "active",
            active.iter().map(|(id, multiplier)| format!("{id} (multiplier {})", number(*multiplier, 6))),
        );
    }

    /// Prints the table, or else `json`. A reader that has gone away is no error.
    pub fn print(self, json: Option<Value>) {
        let text = json.map_or(self.0, |json| format!("{json}\n"));
        if IS_DIVERTED.load(Relaxed) {
            return note(text.trim_end());
        }
        let mut out = io::stdout().lock();
        match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                note(&format!("error: cannot write to standard output: {error}"));
                std::process::exit(1)
            }
            _ => {}
        }
    }
}

/// `digits` significant digits, with an exponent only where that is shorter.
pub fn number(value: f64, digits: usize) -> String {
    let rounded: f64 = format!("{value:.*e}", digits - 1).parse().unwrap_or(value);
    if rounded == 0.0 || (1e-3..1e9).contains(&rounded.abs()) {
        format!("{}", rounded + 0.0)
    } else {
        format!("{rounded:e}")
    }
}

/// What ran, as in `davidson with multigrid`.
pub fn what_ran(method: Method, preconditioner: Option<Preconditioner>) -> String {
    preconditioner.map_or_else(|| method.to_string(), |preconditioner| format!("{method} with {preconditioner}"))
}

/// Constraints, each with a number under `key`.
pub fn tagged(items: &[(ConstraintId, f64)], key: &str) -> Value {
    items.iter().map(|(id, value)| json!({ "constraint": id.to_string(), key: value })).collect()
}

pub fn note(message: &str) {
    let _ = writeln!(io::stderr(), "{message}");
}

pub fn warn(message: &str) {
    note(&format!("warning: {message}"));
}
