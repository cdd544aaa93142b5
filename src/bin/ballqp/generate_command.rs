//! `ballqp generate`: writes a random test problem, or a table of sensors, to a folder.

use std::path::PathBuf;

use ballqp::Result;
use ballqp::generate::{Family, Recipe, sensors};
use ballqp::io::{check_writable, write_sensors};
use clap::builder::PossibleValuesParser;

use crate::manifest::Manifest;
use crate::options::{count, nonnegative};
use crate::report::{Table, number};
use crate::signals::catch_interrupts;

/// The nonzeros in each row of a generated matrix when `--density` is not given: density = min(`ROW_ENTRIES`/n, 1).
const ROW_ENTRIES: f64 = 10.0;

/// The arguments of `ballqp generate`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The kind of problem
    #[arg(value_parser = PossibleValuesParser::new(Family::ALL.iter().map(|family| family.name()).chain(["sensors"])))]
    family: String,
    /// The number of variables: 2 or 3 for sensors
    #[arg(long, value_parser = count)]
    n: usize,
    /// The fraction of matrix entries that are not zero [default: ten in a row]
    #[arg(long, value_parser = nonnegative, allow_negative_numbers = true)]
    density: Option<f64>,
    /// Seed of the random problem
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The folder for problem.toml and its files, or for sensors.csv
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Replace files in the folder that generate did not write, or that were changed since
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    shape: Shape,
    /// For sensors: the number of sensors
    #[arg(long, value_parser = count, default_value = "10")]
    sensors: usize,
    /// For sensors: the standard deviation of the noise
    #[arg(long, value_parser = nonnegative, default_value = "1")]
    noise: f64,
}

/// The flags that apply only to the problem family `balls`.
#[derive(clap::Args)]
pub struct Shape {
    /// For balls: the class of Almaadeed et al., 1 to 4
    #[arg(long, default_value_t = 2)]
    class: u8,
    /// For balls: the number of balls [default: 5, or n in class 4]
    #[arg(long, value_parser = count)]
    balls: Option<usize>,
    /// For balls: the number of half-spaces [default: none, or as many as balls in class 3]
    #[arg(long, value_parser = count)]
    halfspaces: Option<usize>,
}

impl Shape {
    /// The recipe for one random problem of this family, size, density and seed, with the flags for `balls` applied.
    pub fn recipe(&self, family: Family, n: usize, density: f64, seed: u64) -> Recipe {
        let mut recipe = Recipe::new(family, n, density);
        recipe.seed = seed;
        recipe.class = self.class;
        recipe.balls = self.balls;
        recipe.halfspaces = self.halfspaces;
        recipe
    }
}

/// Runs `ballqp generate`, and returns the exit code of the process.
pub fn run(arguments: &Arguments) -> Result<u8> {
    let Arguments { n, seed, ref out, .. } = *arguments;
    if out.as_os_str() == "-" {
        crate::refuse("--out names a folder, so it cannot be standard output");
    }
    let manifest = Manifest::read(out);
    // Makes the output folder, and checks that the files with these names may be written there.
    let prepare = |names: &[String]| {
        if let Err(error) = std::fs::create_dir_all(out) {
            let reason = error.kind();
            crate::refuse(&format!("{}: cannot be made a folder: {reason}; choose another path", out.display()));
        }
        if let Some(name) = names.iter().find(|name| !arguments.force && manifest.is_foreign(name)) {
            let advice = "choose another folder, or give --force to replace it";
            crate::refuse(&format!("{} is not as generate wrote it; {advice}", out.join(name).display()));
        }
        names.iter().try_for_each(|name| check_writable(out.join(name)))
    };
    let begin_writing = |names: &[String]| -> Result<()> {
        prepare(names)?;
        if !arguments.force {
            manifest.back_up(names)?;
        }
        // From here on a signal is only noted, so that all the files get written.
        catch_interrupts();
        Ok(())
    };
    let mut table = Table::default();
    let names;
    if arguments.family == "sensors" {
        let sensors = sensors(n, arguments.sensors, arguments.noise, seed)?;
        names = vec!["sensors.csv".to_owned()];
        begin_writing(&names)?;
        write_sensors(out.join(&names[0]), &sensors)?;
        table.row("wrote", out.join(&names[0]).display());
    } else {
        let density = arguments.density.unwrap_or((ROW_ENTRIES / n as f64).min(1.0));
        let recipe = arguments.shape.recipe(arguments.family.parse()?, n, density, seed);
        recipe.check()?;
        prepare(&["problem.toml".to_owned()])?;
        let instance = recipe.build()?;
        names = instance.file_names();
        begin_writing(&names)?;
        table.row("wrote", instance.write(out)?.display());
        instance.optimum.inspect(|&optimum| table.row("optimum", number(optimum, 12)));
    }
    manifest.record(&names)?;
    table.print(None);
    Ok(0)
}
