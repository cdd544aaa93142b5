//! Tables of sensors: the columns x, y, perhaps z, and distance.

use std::path::Path;

use super::output::write_whole;
use super::table::{self, Cell, Row};
use super::text::{Text, refuse};
use crate::error::Result;
use crate::locate::Sensor;

const LONGEST_FILE: usize = 64 << 20;
/// The columns, and the words that name each.
const COLUMNS: [&[&str]; 4] = [
    &["x", "easting"],
    &["y", "northing"],
    &["z", "height", "altitude", "elevation"],
    &["distance", "dist", "distances", "d", "range", "r", "radius"],
];
/// Words that may stand beside a column's name.
const FILLERS: [&str; 9] =
    ["sensor", "anchor", "pos", "position", "coord", "coordinate", "measured", "measurement", "in"];
const UNITS: [&str; 10] = ["m", "km", "cm", "mm", "ft", "feet", "mi", "meters", "metres", "yd"];

/// The column that a heading names, and its unit.
fn recognise(heading: &str) -> Option<(usize, Option<String>)> {
    let heading = heading.to_lowercase();
    let (name, note) = heading.split_once(['(', '[']).unwrap_or((&heading, ""));
    let mut words: Vec<_> =
        name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty() && !FILLERS.contains(word)).collect();
    let unit = words
        .pop_if(|word| UNITS.contains(word))
        .or(Some(note.trim_matches([')', ']', ' '])).filter(|note| !note.is_empty()));
    let [word] = words[..] else { return None };
    Some((COLUMNS.iter().position(|names| names.contains(&word))?, unit.map(str::to_owned)))
}

/// The places of the coordinates and then the distance, if the row is the header.
fn header_columns(path: &Path, row: &Row) -> Result<Option<Vec<usize>>> {
    let named: Vec<_> =
        row.cells.iter().enumerate().filter_map(|(place, cell)| Some((place, recognise(cell)?))).collect();
    let places = [0, 1, 2, 3]
        .map(|column| named.iter().filter(|(_, name)| name.0 == column).map(|&(place, _)| place).collect::<Vec<_>>());
    if named.len() < 2 {
        return Ok(None);
    }
    if let Some((column, places)) =
        places.iter().enumerate().find(|(column, places)| places.len() > 1 || (places.is_empty() && *column != 2))
    {
        let count = if places.is_empty() { "no" } else { "more than one" };
        return Err(refuse(
            path,
            row.line,
            format!(
                "{count} column is named `{}`; the header should be x,y,distance or x,y,z,distance",
                COLUMNS[column][0]
            ),
        ));
    }
    let units: Vec<_> = named.iter().filter_map(|(_, name)| name.1.as_ref()).collect();
    if let Some(other) = units.iter().find(|unit| **unit != units[0]) {
        return Err(refuse(
            path,
            row.line,
            format!("one column is in {} and another in {other}; convert them to one unit", units[0]),
        ));
    }
    Ok(Some(places.concat()))
}

/// Reads sensors from a CSV file with the columns `x,y,distance` or `x,y,z,distance`. Other columns are passed over.
///
/// ```
/// assert_eq!(ballqp::io::read_sensors("data/sensors.csv")?[0].position.len(), 2);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the file is missing, broken or ambiguous.
pub fn read_sensors(path: impl AsRef<Path>) -> Result<Vec<Sensor>> {
    let path = path.as_ref();
    let text = Text::open(path)?.whole(LONGEST_FILE)?;
    let (all, comments) = table::rows(&text, table::separator(&text));
    let is_data = |row: &Row| row.cells.iter().filter(|cell| table::looks_numeric(cell)).count() >= 2;
    let (headings, rows) = all.split_at(
        all.iter().position(is_data).ok_or_else(|| refuse(path, None, "has no sensors; each is a row x,y,distance"))?,
    );
    let mut header = None;
    for row in headings.iter().rev().chain(comments.iter().rev()) {
        if let Some(columns) = header_columns(path, row)? {
            header = Some((columns, row.cells.len()));
            break;
        }
    }
    let width = rows[0].cells.len();
    let (columns, width) = match (header, headings.last().filter(|row| row.cells.len() == width)) {
        (Some(header), _) => header,
        (None, Some(row)) => {
            return Err(refuse(
                path,
                row.line,
                "these headings are not known; name the columns x, y, perhaps z, and distance",
            ));
        }
        (None, None) if width == 3 || (width == 4 && !table::is_index(rows.iter().map(|row| row.cells[0]))) => {
            ((0..width).collect(), width)
        }
        (None, None) => {
            return Err(refuse(
                path,
                rows[0].line,
                "the columns cannot be told apart; add a header such as id,x,y,distance",
            ));
        }
    };
    let mut cells: Vec<Cell> = Vec::new();
    for row in rows {
        if row.cells.len() > width {
            return Err(refuse(
                path,
                row.line,
                format!(
                    "has {} cells for {width} columns; with decimal commas, separate by semicolons",
                    row.cells.len()
                ),
            ));
        }
        cells.extend(columns.iter().map(|&place| (row.line, row.cells.get(place).copied().unwrap_or_default())));
    }
    let values = table::numbers(path, &cells, false)?;
    let sensor = |(values, row): (&[f64], &Row)| match values.split_last() {
        Some((&distance, position)) if distance >= 0.0 => Ok(Sensor::new(position, distance)),
        _ => Err(refuse(path, row.line, "the distance is negative; check the order of the columns")),
    };
    values.chunks(columns.len()).zip(rows).map(sensor).collect()
}

/// Writes sensors in the form that [`read_sensors`] reads.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("sensors.csv");
/// let sensors = ballqp::io::read_sensors("data/sensors.csv")?;
/// ballqp::io::write_sensors(&path, &sensors)?;
/// assert_eq!(ballqp::io::read_sensors(&path)?, sensors);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the sensors are not all in the plane or all in space, or the file cannot be written.
pub fn write_sensors(path: impl AsRef<Path>, sensors: &[Sensor]) -> Result<()> {
    let dim = crate::locate::check_sensors(sensors)?;
    write_whole(path, |out| {
        writeln!(out, "{},distance", ["x", "y", "z"][..dim].join(","))?;
        sensors.iter().try_for_each(|sensor| {
            sensor.position.iter().try_for_each(|coordinate| write!(out, "{coordinate:?},"))?;
            writeln!(out, "{:?}", sensor.distance)
        })
    })
}
