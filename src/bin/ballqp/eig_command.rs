//! `ballqp eig`: finds the smallest eigenpair of a matrix file.

use std::path::PathBuf;
use std::time::Instant;

use ballqp::io::write_vector;
use ballqp::{Method, Result};
use serde_json::json;

use crate::input::matrix_with_near_null;
use crate::options::{Effort, Symmetry, one_of};
use crate::paths::{check_inputs, check_vector_output, protect};
use crate::report::{Table, method_runs, methods_json, number, what_ran};

/// The arguments of `ballqp eig`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The matrix, in any format of the manual; - is standard input
    matrix: PathBuf,
    /// Near-null vectors of the matrix for multigrid, such as rigid-body motions, as columns
    #[arg(long, value_name = "FILE")]
    near_null: Option<PathBuf>,
    #[command(flatten)]
    symmetry: Symmetry,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Write the eigenvector: Matrix Market, or .npy, or either with .gz; - is standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// How the eigenpair is found
    #[arg(long, default_value = "auto", value_parser = one_of::<Method>(["auto", "dense", "lanczos", "factor", "davidson"].into_iter()))]
    method: Method,
    /// Log the iterations on standard error
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    effort: Effort,
}

/// Runs `ballqp eig`, and returns the exit code of the process.
pub fn run(arguments: &Arguments) -> Result<u8> {
    check_vector_output(arguments.out.as_deref())?;
    let near_null = arguments.near_null.as_deref();
    let inputs = || [arguments.matrix.as_path()].into_iter().chain(near_null);
    check_inputs(inputs());
    protect(arguments.out.as_deref(), inputs());
    let start = Instant::now();
    let matrix = matrix_with_near_null(&arguments.matrix, &arguments.symmetry, near_null)?;
    // Converting the matrix to its layout for products counts as solve time, although the reader does it.
    let read_seconds = start.elapsed().as_secs_f64() - matrix.layout_seconds();
    let mut settings = arguments.effort.settings();
    settings.method = arguments.method;
    let pair = crate::progress::watch(arguments.verbose, |observer| {
        settings.observer = Some(observer);
        ballqp::eig(&matrix, &settings)
    })?;
    let solve_seconds = pair.solve_seconds + matrix.layout_seconds();
    let written = arguments.out.iter().try_for_each(|path| write_vector(path, &pair.vector));

    let mut table = Table::default();
    table.row("status", pair.status);
    table.stop(pair.stop);
    table.row("eigenvalue", number(pair.eigenvalue, 14));
    if let (Some(bound), Some(proof)) = (pair.lower_bound, pair.proof) {
        table.row("lower bound", format!("{} ({proof} proof)", number(bound, 14)));
    }
    table.row("residual", number(pair.residual, 2));
    let method =
        if pair.methods.len() > 1 { method_runs(&pair.methods) } else { what_ran(pair.method, pair.preconditioner) };
    table.row("work", format!("{method}: {} products in {} s", pair.products, number(solve_seconds, 2)));
    table.print(arguments.json.then(|| {
        json!({
            "status": pair.status.name(),
            "stop": pair.stop.map(|stop| stop.name()),
            "hint": pair.stop.map(|stop| stop.hint()),
            "eigenvalue": pair.eigenvalue,
            "lower_bound": pair.lower_bound,
            "proof": pair.proof.map(|proof| proof.name()),
            "residual": pair.residual,
            "n": matrix.dim(),
            "nonzeros": matrix.nonzeros(),
            "method": pair.method.name(),
            "preconditioner": pair.preconditioner.map(|preconditioner| preconditioner.name()),
            "methods": methods_json(&pair.methods),
            "products": pair.products,
            "read_seconds": read_seconds,
            "solve_seconds": solve_seconds,
        })
    }));
    written.map(|()| crate::exit_code(pair.status))
}
