//! `ballqp locate`

use std::path::PathBuf;
use std::time::Instant;

use ballqp::io::{check_writable, read_sensors};
use ballqp::{Model, Result};
use serde_json::json;

use crate::options::{protect, words};
use crate::report::{Table, number, warn};

#[derive(clap::Args)]
pub struct Arguments {
    /// A CSV file with the columns x,y,distance or x,y,z,distance
    sensors: PathBuf,
    /// ssl adds up the absolute misfits, and withstands outliers; sls adds up their squares
    #[arg(long, default_value = "ssl", value_parser = words!(Model))]
    model: Model,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Draw a case in the plane, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<u8> {
    arguments.plot.iter().try_for_each(check_writable)?;
    protect(arguments.plot.as_deref(), [arguments.sensors.as_path()]);
    let sensors = read_sensors(&arguments.sensors)?;
    let is_plane = sensors.iter().all(|sensor| sensor.position.len() == 2);
    if arguments.plot.is_some() && !is_plane {
        crate::refuse("--plot draws sensors in the plane, and these have a z column; leave it out");
    }
    let start = Instant::now();
    let found = ballqp::locate(&sensors, arguments.model)?;
    let solve_seconds = start.elapsed().as_secs_f64();

    let point = |x: &[f64]| x.iter().map(|&x| number(x, 10)).collect::<Vec<_>>().join(", ");
    if let Some(mirror) = &found.mirror {
        warn(&format!(
            "the sensors are {}, so the mirror image ({}) fits as well",
            if is_plane { "collinear" } else { "coplanar" },
            point(mirror)
        ));
    }
    let written = arguments.plot.iter().try_for_each(|path| crate::plot::location(path, &sensors, &found));
    let mut table = Table::default();
    table.row("position", point(&found.position));
    table.row("objective", format!("{} ({}, global minimum)", number(found.objective, 10), arguments.model));
    for (k, (sensor, misfit)) in (1..).zip(sensors.iter().zip(&found.misfits)) {
        table.row(
            &format!("sensor {k}"),
            format!("distance {:<12} misfit {}", number(sensor.distance, 8), number(*misfit, 4)),
        );
    }
    table.print(arguments.json.then(|| {
        json!({
            "model": arguments.model.name(),
            "position": found.position,
            "objective": found.objective,
            "misfits": found.misfits,
            "mirror": found.mirror,
            "solve_seconds": solve_seconds,
        })
    }));
    written.map(|()| 0)
}
