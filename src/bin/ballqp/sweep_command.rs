//! `ballqp sweep`: times the solver on generated problems, and writes a CSV file and a plot.

use std::path::{Path, PathBuf};

use ballqp::generate::{Family, Instance, Recipe};
use ballqp::io::{is_stream, write_whole};
use ballqp::{Error, Matrix, Method, Preconditioner, Result, Search, Settings, Solution, Status};
use indicatif::{ProgressBar, ProgressStyle};

use crate::generate_command::Shape;
use crate::options::{Effort, count, nonnegative, words};
use crate::paths::{check_output, check_plot};
use crate::plot::{self, Curve};
use crate::progress::silent;
use crate::report::{Table, number, warn};
use crate::signals::{catch_interrupts, is_interrupted};

/// The first line of the sweep's CSV file, which names the columns.
const HEADER: &str = "family,n,density,method,nonzeros,repeats,median_seconds,min_seconds,max_seconds,products,nodes,status,objective,gap\n";

/// The arguments of `ballqp sweep`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Problem families, separated by commas
    #[arg(long, required = true, value_delimiter = ',', value_parser = words!(Family))]
    family: Vec<Family>,
    /// Numbers of variables, separated by commas
    #[arg(long, required = true, value_delimiter = ',', value_parser = count)]
    n: Vec<usize>,
    /// Fractions of nonzero matrix entries, separated by commas
    #[arg(long, required = true, value_delimiter = ',', value_parser = nonnegative)]
    density: Vec<f64>,
    /// Methods to time, separated by commas
    #[arg(long, default_value = "auto", value_delimiter = ',', value_parser = words!(Method))]
    method: Vec<Method>,
    /// The outer algorithm for a problem with several constraints
    #[arg(long, default_value = "auto", value_parser = words!(Search))]
    search: Search,
    /// The number of timed solves of each instance
    #[arg(long, alias = "repeat", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    /// Write the timings as CSV rows, each as soon as it is known
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Draw time against density, or against n if there is one density, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    effort: Effort,
}

/// The timings that the sweep has collected so far.
struct Results {
    /// The text of the CSV file, with its header.
    csv: String,
    /// The lines of the timing plot.
    curves: Vec<Curve>,
    /// Whether the plot shows time against n, and not against the density.
    is_by_size: bool,
    /// Whether every solve so far was proved optimal.
    all_optimal: bool,
}

/// Runs `ballqp sweep`, and returns the exit code of the process.
pub fn run(arguments: &Arguments) -> Result<u8> {
    let mut recipes = Vec::new();
    for (&family, &n) in arguments.family.iter().flat_map(|family| arguments.n.iter().map(move |n| (family, n))) {
        let recipe = |&density: &f64| arguments.shape.recipe(family, n, density, arguments.effort.seed);
        recipes.extend(arguments.density.iter().map(recipe));
    }
    recipes.iter().try_for_each(Recipe::check)?;
    check_output(arguments.csv.as_deref())?;
    check_plot(arguments.plot.as_deref())?;
    if arguments.csv.is_some() && arguments.csv == arguments.plot {
        crate::refuse("--csv and --plot name the same file");
    }

    catch_interrupts();
    let mut settings = arguments.effort.settings();
    let preconditioner = settings.preconditioner;
    settings.search = arguments.search;
    settings.observer = Some(silent());
    let style =
        ProgressStyle::with_template("{bar:30} {pos}/{len} {elapsed} {msg}").unwrap_or(ProgressStyle::default_bar());
    let bar = ProgressBar::new((recipes.len() * arguments.method.len()) as u64).with_style(style);
    let is_by_size = arguments.density.len() == 1 && arguments.n.len() > 1;
    let mut results = Results { csv: HEADER.into(), curves: Vec::new(), is_by_size, all_optimal: true };
    for recipe in recipes.iter().take_while(|_| !is_interrupted()) {
        bar.set_message(format!("{}, n = {}, density {:e}", recipe.family, recipe.n, recipe.density));
        let instance = recipe.build().or_else(|error| results.write_to_stream(arguments).and(Err(error)))?;
        for &method in &arguments.method {
            settings.method = method;
            let takes_preconditioner = matches!(method, Method::Auto | Method::Davidson);
            settings.preconditioner = if takes_preconditioner { preconditioner } else { Preconditioner::Auto };
            let timed = time(&instance, &settings, arguments.repeats);
            if is_interrupted() {
                break;
            }
            let table = bar
                .suspend(|| results.add(recipe, &instance, method, timed))
                .or_else(|error| results.write_to_stream(arguments).and(Err(error)))?;
            arguments.csv.iter().filter(|path| !is_stream(path)).try_for_each(|path| results.save(path))?;
            bar.suspend(|| table.print(None));
            bar.inc(1);
        }
    }
    bar.finish_and_clear();
    results.write_to_stream(arguments)?;
    if let Some(path) = arguments.plot.as_ref().filter(|_| !results.curves.is_empty()) {
        plot::timings(path, if is_by_size { "n" } else { "density" }, &results.curves)?;
    }
    Ok(if results.all_optimal && !is_interrupted() { 0 } else { 4 })
}

/// Solves the instance `repeats` times, and returns the solutions without their x, fastest first. Each time includes
/// converting the matrix to its layout for products.
fn time(instance: &Instance, settings: &Settings, repeats: u16) -> Result<Vec<Solution>> {
    let solve = |_| {
        let mut solution = instance.problem.solve(settings)?;
        solution.solve_seconds += instance.problem.with_matrix(Matrix::layout_seconds).unwrap_or(0.0);
        solution.x = Vec::new();
        Ok(solution)
    };
    let mut solutions = (0..repeats).map(solve).collect::<Result<Vec<_>>>()?;
    solutions.sort_by(|a, b| a.solve_seconds.total_cmp(&b.solve_seconds));
    Ok(solutions)
}

impl Results {
    /// Writes all CSV rows so far to `path`, replacing what it held.
    fn save(&self, path: &Path) -> Result<()> {
        write_whole(path, |out| out.write_all(self.csv.as_bytes()))
    }

    /// Writes all CSV rows if `--csv` names a pipe or another stream. A stream cannot be rewritten after each row, so
    /// this is called once, at the end.
    fn write_to_stream(&self, arguments: &Arguments) -> Result<()> {
        arguments.csv.iter().filter(|path| is_stream(path)).try_for_each(|path| self.save(path))
    }

    /// Adds the `timed` solves of one instance by one method to the CSV text and the plot, and returns their line of
    /// the text report. A method that refuses the instance gets a CSV row that says so, and no line.
    fn add(
        &mut self,
        recipe: &Recipe,
        instance: &Instance,
        method: Method,
        timed: Result<Vec<Solution>>,
    ) -> Result<Table> {
        let &Recipe { family, n, density, .. } = recipe;
        let mut table = Table::default();
        let nonzeros = instance.problem.with_matrix(Matrix::nonzeros).unwrap_or(0);
        self.csv += &format!("{family},{n},{density:e},{method},{nonzeros},");
        let solutions = match timed {
            Err(error @ Error::Invalid { .. }) => {
                warn(&format!("{method} refuses {family} at n = {n}: {error}"));
                self.all_optimal = false;
                self.csv.push_str("0,,,,,,refused,,\n");
                return Ok(table);
            }
            other => other?,
        };
        let last = solutions.len() - 1;
        let seconds = |k: usize| solutions[k].solve_seconds;
        let median = seconds(last / 2).midpoint(seconds(last.div_ceil(2)));
        let Solution { status, products, nodes, objective, gap, .. } =
            solutions.iter().find(|run| run.status != Status::Optimal).unwrap_or(&solutions[0]);
        let cell = |value: Option<f64>| {
            value.filter(|value| value.is_finite()).map(|value| format!("{value:?}")).unwrap_or_default()
        };
        let times = [median, seconds(0), seconds(last)].map(|seconds| number(seconds, 4)).join(",");
        self.csv +=
            &format!("{},{times},{products},{nodes},{status},{},{}\n", last + 1, cell(Some(*objective)), cell(*gap));
        self.all_optimal &= *status == Status::Optimal;

        let (label, abscissa) = match self.is_by_size {
            true => (format!("{family}, {method}"), n as f64),
            false => (format!("{family}, n = {n}, {method}"), density),
        };
        let place = self.curves.iter().position(|curve| curve.label == label).unwrap_or_else(|| {
            self.curves.push(Curve { label, points: Vec::new() });
            self.curves.len() - 1
        });
        self.curves[place].points.push((abscissa, median, *status == Status::Optimal));
        table.row(
            family.name(),
            format!("n = {n:<9} density {density:<7e} {method:<8} {median:>9.4} s {products:>7} products  {status}"),
        );
        Ok(table)
    }
}
