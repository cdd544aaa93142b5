//! `ballqp solve`

use std::path::PathBuf;
use std::time::Instant;

use ballqp::io::write_vector;
use ballqp::{Matrix, Method, Problem, Result, Search, Solution};
use serde_json::{Value, json};

use crate::input::Input;
use crate::options::{Effort, nonnegative, words};
use crate::paths::{check_vector_output, protect};
use crate::report::{Table, number, tagged, warn, what_ran};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Write x: Matrix Market, or .npy, or either with .gz; - is standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// How a sphere is solved
    #[arg(long, default_value = "auto", value_parser = words!(Method))]
    method: Method,
    /// How several constraints are handled
    #[arg(long, default_value = "auto", value_parser = words!(Search))]
    search: Search,
    /// The perturbation of --method dual [default: from Chen and Gao's theorem 4.1]
    #[arg(long, value_parser = nonnegative, allow_negative_numbers = true)]
    alpha: Option<f64>,
    /// Log the iterations on standard error
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    effort: Effort,
}

pub fn run(arguments: &Arguments) -> Result<u8> {
    check_vector_output(arguments.out.as_deref())?;
    if arguments.alpha.is_some() && arguments.method != Method::Dual {
        warn("--alpha has no effect without --method dual");
    }
    let start = Instant::now();
    let (problem, files) = arguments.input.read(None)?;
    // Laying the matrix out for products is part of the solve, although the reader does it.
    let layout = problem.with_matrix(Matrix::layout_seconds).unwrap_or(0.0);
    let read_seconds = start.elapsed().as_secs_f64() - layout;
    protect(arguments.out.as_deref(), files.iter().map(PathBuf::as_path));

    let mut settings = arguments.effort.settings();
    settings.method = arguments.method;
    settings.search = arguments.search;
    settings.alpha = arguments.alpha;
    let mut solution = crate::progress::watch(arguments.verbose, |observer| {
        settings.observer = Some(observer);
        problem.solve(&settings)
    })?;
    solution.setup_seconds += layout;
    solution.solve_seconds += layout;

    let written = match &arguments.out {
        Some(path) if solution.x.is_empty() => {
            warn(&format!("there is no feasible point, so {} was not written", path.display()));
            Ok(())
        }
        Some(path) => write_vector(path, &solution.x),
        None => Ok(()),
    };
    table(&problem, &solution, read_seconds).print(arguments.json.then(|| json(&problem, &solution, read_seconds)));
    written.map(|()| crate::exit_code(solution.status))
}

fn table(problem: &Problem, solution: &Solution, read_seconds: f64) -> Table {
    let mut table = Table::default();
    table.row(
        "problem",
        format!("n = {}, {} nonzeros", problem.dim(), problem.with_matrix(Matrix::nonzeros).unwrap_or(0)),
    );
    table.row("status", solution.status);
    table.stop(solution.stop);
    table.list("conflict", solution.conflict.iter().map(ToString::to_string));
    if !solution.x.is_empty() {
        table.row("objective", number(solution.objective, 12));
    }
    if let (Some(bound), Some(proof)) = (solution.lower_bound, solution.proof) {
        let gap = solution.gap.map(|gap| format!("gap {}, ", number(gap, 2))).unwrap_or_default();
        table.row("lower bound", format!("{} ({gap}{proof} proof)", number(bound, 12)));
    }
    if !solution.x.is_empty() {
        table
            .row("residual", format!("{} (violation {})", number(solution.residual, 2), number(solution.violation, 2)));
        table.active(&solution.active);
    }
    if let Some(dual) = solution.dual {
        table.row(
            "dual",
            format!(
                "{} bisection steps, alpha {}, sigma {}",
                dual.bisection_steps,
                number(dual.alpha, 3),
                number(dual.sigma, 6)
            ),
        );
    }
    if solution.fallback {
        table.row("fall-back", "the point comes from a deflated solve, not from the eigenproblem");
    }
    let factorizations =
        Some(solution.factorizations).filter(|&count| count > 0).map(|count| format!(", {count} factorisations"));
    let Solution { search, products, nodes, .. } = solution;
    let method = what_ran(solution.method, solution.preconditioner);
    table.row(
        "work",
        format!(
            "{method}, {search}: {products} products{}, {nodes} node{}",
            factorizations.unwrap_or_default(),
            if *nodes == 1 { "" } else { "s" }
        ),
    );
    table.row(
        "time",
        format!("{} s to read, {} s to solve", number(read_seconds, 2), number(solution.solve_seconds, 2)),
    );
    table
}

fn json(problem: &Problem, solution: &Solution, read_seconds: f64) -> Value {
    json!({
        "status": solution.status.name(),
        "stop": solution.stop.map(|stop| stop.name()),
        "hint": solution.stop.map(|stop| stop.hint()),
        "objective": solution.objective,
        "lower_bound": solution.lower_bound,
        "gap": solution.gap,
        "proof": solution.proof.map(|proof| proof.name()),
        "violation": solution.violation,
        "residual": solution.residual,
        "constraints": problem.constraints().map(|id| id.to_string()).collect::<Vec<_>>(),
        "multipliers": solution.multipliers,
        "active": tagged(&solution.active, "multiplier"),
        "conflict": solution.conflict.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "n": problem.dim(),
        "nonzeros": problem.with_matrix(Matrix::nonzeros),
        "method": solution.method.name(),
        "preconditioner": solution.preconditioner.map(|preconditioner| preconditioner.name()),
        "fallback": solution.fallback,
        "search": solution.search.name(),
        "products": solution.products,
        "factorizations": solution.factorizations,
        "nodes": solution.nodes,
        "bisection_steps": solution.dual.map(|dual| dual.bisection_steps),
        "alpha": solution.dual.map(|dual| dual.alpha),
        "sigma": solution.dual.map(|dual| dual.sigma),
        "read_seconds": read_seconds,
        "setup_seconds": solution.setup_seconds,
        "solve_seconds": solution.solve_seconds,
    })
}
