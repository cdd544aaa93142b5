//! `ballqp check`: measures the objective, the violations and the KKT residual of a given point.

use std::path::PathBuf;

use ballqp::io::read_vector;
use ballqp::{Result, Settings};
use serde_json::json;

use crate::input::Input;
use crate::options::nonnegative;
use crate::report::{Table, number, tagged};

/// The arguments of `ballqp check`.
#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// The point to measure: a vector file
    point: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Largest relative KKT residual of a stationary point [default: 1e-8]
    #[arg(long, value_parser = nonnegative)]
    tol: Option<f64>,
}

/// Runs `ballqp check`, and returns the exit code of the process.
pub fn run(arguments: &Arguments) -> Result<u8> {
    let (problem, _) = arguments.input.read(Some(&arguments.point))?;
    let mut settings = Settings::default();
    settings.tol = arguments.tol.unwrap_or(settings.tol);
    let at = problem.evaluate(&read_vector(&arguments.point, problem.dim())?, &settings)?;

    let mut table = Table::default();
    let word = |truth| if truth { "yes" } else { "no" };
    table.row("objective", number(at.objective, 12));
    table.row("feasible", format!("{} (violation {})", word(at.feasible), number(at.violation, 2)));
    table.list("violated", at.violated.iter().map(|(id, by)| format!("{id} by {}", number(*by, 3))));
    table.row("stationary", format!("{} (residual {})", word(at.stationary), number(at.residual, 2)));
    table.active(&at.active);
    table.print(arguments.json.then(|| {
        json!({
            "objective": at.objective,
            "feasible": at.feasible,
            "violation": at.violation,
            "violated": tagged(&at.violated, "distance"),
            "stationary": at.stationary,
            "residual": at.residual,
            "constraints": problem.constraints().map(|id| id.to_string()).collect::<Vec<_>>(),
            "multipliers": at.multipliers,
            "row_multipliers": at.row_multipliers,
            "active": tagged(&at.active, "multiplier"),
        })
    }));
    Ok(0)
}
