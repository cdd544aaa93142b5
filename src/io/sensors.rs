//! Tables of sensors: the columns x, y, perhaps z, and distance, and perhaps a weight or a standard deviation.

use std::path::Path;

use super::array::{self, Content};
use super::columns::{Role, Unit, mentions_angles, mentions_places, recognise};
use super::output::write_whole;
use super::table::{self, Row};
use super::text::{quote, refuse};
use crate::error::Result;
use crate::locate::Sensor;

const LONGEST_FILE: usize = 64 << 20;
/// The header is looked for among this many rows.
const PREAMBLE: usize = 200;
/// The labels of rows that a spreadsheet adds below its data.
const SUMMARIES: [&str; 7] = ["total", "sum", "mean", "average", "median", "min", "max"];
const IN_DEGREES: &str =
    "the positions are in degrees, which are not lengths; project them first, as to UTM, and name the columns x and y";

/// What [`read_sensor_table`] returns.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SensorTable {
    /// The sensors, with every length in the unit of the column x.
    pub sensors: Vec<Sensor>,
    /// Sentences for the user, on what the table has that was not used, or was assumed.
    pub notes: Vec<String>,
}

/// A column that is used.
struct Column {
    role: Role,
    place: usize,
    unit: Option<Unit>,
}

/// How the rows of a table are to be read.
struct Layout {
    columns: Vec<Column>,
    width: usize,
    notes: Vec<String>,
}

fn is_header(row: &Row) -> bool {
    let is_place = |cell: &&&str| {
        recognise(cell)
            .is_some_and(|(role, _)| matches!(role, Role::X | Role::Y | Role::Z | Role::Distance | Role::Angle))
    };
    row.cells.iter().filter(is_place).count() >= 2
}

fn numbers_in(row: &Row) -> usize {
    row.cells.iter().filter(|cell| table::looks_numeric(cell) || table::starts_numeric(cell)).count()
}

impl Layout {
    fn column(&self, role: Role) -> Option<&Column> {
        self.columns.iter().find(|column| column.role == role)
    }

    /// From a header, and perhaps the row of units under it.
    fn named(path: &Path, header: &Row, units: Option<&Row>, rows: &[Row]) -> Result<Self> {
        // R writes no heading over its row names.
        let firsts = || rows.iter().map(|row| row.cell(0));
        let are_names = rows
            .iter()
            .all(|row| row.text.starts_with('"') && !row.text.ends_with('"') || !table::looks_numeric(row.cell(0)))
            || (rows.len() > 2 && table::is_index(firsts()) && !header.text.contains(','));
        let offset = usize::from(rows.iter().all(|row| row.cells.len() == header.cells.len() + 1) && are_names);
        let mut layout = Self { columns: Vec::new(), width: header.cells.len() + offset, notes: Vec::new() };
        let has_x = header.cells.iter().any(|cell| recognise(cell).is_some_and(|(role, _)| role == Role::X));
        for (at, cell) in header.cells.iter().enumerate() {
            let place = at + offset;
            match recognise(cell) {
                Some((Role::Angle, _)) if !has_x => return Err(refuse(path, header.line, IN_DEGREES)),
                Some((Role::Label, _)) if !cell.is_empty() || at == 0 => {}
                Some((role, unit)) if !matches!(role, Role::Angle | Role::Label) => {
                    if layout.column(role).is_some() {
                        return Err(refuse(
                            path,
                            header.line,
                            format!("more than one column is named `{}`; keep one", role.name()),
                        ));
                    }
                    let unit = unit.or_else(|| Unit::new(units?.cell(at)));
                    layout.columns.push(Column { role, place, unit });
                }
                _ if rows.iter().any(|row| !row.cell(place).is_empty()) => {
                    layout.notes.push(format!("column {}, {}, was not used", place + 1, quote(cell.as_bytes())));
                }
                _ => {}
            }
        }
        if let Some(role) = [Role::X, Role::Y, Role::Distance].into_iter().find(|&role| layout.column(role).is_none()) {
            let reason =
                format!("no column is named `{}`; the header should be x,y,distance or x,y,z,distance", role.name());
            return Err(refuse(path, header.line, reason));
        }
        if layout.column(Role::Deviation).is_some() && layout.column(Role::Variance).is_some() {
            return Err(refuse(path, header.line, "one column is a deviation and another a variance; keep one"));
        }
        Ok(layout)
    }

    /// From the rows alone. `titles` come before them.
    fn unnamed(path: &Path, titles: &[Row], rows: &[Row]) -> Result<Self> {
        let first = &rows[0];
        let width = first.cells.len();
        let firsts = || rows.iter().map(|row| row.cell(0));
        let refusal = if let Some(row) = titles.last().filter(|row| row.cells.len() == width) {
            Some((row.line, "these headings are not known; name the columns x, y, perhaps z, and distance"))
        } else if first.cells.iter().copied().eq(["0", "1", "2", "3"].into_iter().take(width)) {
            Some((
                first.line,
                "this could be a sensor, or the numbers that pandas writes over columns; put x,y,distance or x,y,z,distance above it, or in its place",
            ))
        } else if width == 4 && (table::is_rising(firsts()) || table::is_index(firsts())) && rows.len() > 1 {
            Some((
                first.line,
                "the first column could be an index or a coordinate; add the header id,x,y,distance or x,y,z,distance",
            ))
        } else if !(3..=4).contains(&width) || !table::looks_numeric(first.cell(0)) {
            Some((first.line, "the columns cannot be told apart; add a header such as id,x,y,distance"))
        } else {
            None
        };
        if let Some((line, reason)) = refusal {
            return Err(refuse(path, line, reason));
        }
        let roles = [Role::X, Role::Y, Role::Z].into_iter().take(width - 1).chain([Role::Distance]);
        let columns = roles.enumerate().map(|(place, role)| Column { role, place, unit: None }).collect();
        let notes = Vec::from_iter(
            (width == 4).then(|| "there is no header, so the columns were taken as x,y,z,distance".to_owned()),
        );
        Ok(Self { columns, width, notes })
    }

    /// What each column's values are multiplied by, to be in the unit of the first that has one.
    fn factors(&mut self, path: &Path, line: Option<u64>) -> Result<Vec<f64>> {
        let is_length = |column: &&Column| !matches!(column.role, Role::Weight | Role::Variance);
        let unit_of = |role: Role| self.column(role).and_then(|column| column.unit.clone());
        let Some(base) = [Role::X, Role::Y, Role::Z, Role::Distance, Role::Deviation].into_iter().find_map(unit_of)
        else {
            return Ok(vec![1.0; self.columns.len()]);
        };
        let factor = |column: &Column| match column.unit.as_ref().filter(|_| is_length(&column)) {
            Some(unit) if unit.is_angle() => Err(refuse(path, line, IN_DEGREES)),
            Some(unit) if *unit != base => {
                unit.metres.zip(base.metres).map(|(own, base)| own / base).ok_or_else(|| {
                    refuse(
                        path,
                        line,
                        format!(
                            "one column is in {} and another in {}; convert them to one unit",
                            quote(base.name.as_bytes()),
                            quote(unit.name.as_bytes())
                        ),
                    )
                })
            }
            _ => Ok(1.0),
        };
        let factors = self.columns.iter().map(factor).collect::<Result<_>>()?;
        let base = quote(base.name.as_bytes());
        let bare: Vec<_> = self
            .columns
            .iter()
            .filter(is_length)
            .filter(|column| column.unit.is_none())
            .map(|column| column.role.name())
            .collect();
        self.notes.extend(
            (!bare.is_empty()).then(|| format!("no unit is given for {}, so {base} was assumed", bare.join(", "))),
        );
        if self.column(Role::Variance).is_some() {
            self.notes.push(format!("the variance was taken in {base} squared"));
        }
        Ok(factors)
    }

    /// Notes a title or a comment that speaks of units which the header does not give.
    fn note_remark(&mut self, remark: &Row) {
        let mut units = Unit::mentioned(remark.text);
        units.retain(|unit| !self.columns.iter().any(|column| column.unit.as_ref() == Some(unit)));
        let has_units = self.columns.iter().any(|column| column.unit.is_some());
        if let Some(unit) = units.iter().find(|unit| has_units || unit.metres != Some(1.0)) {
            self.notes.push(format!(
                "line {} speaks of {}, which was not used; give units in the header, as in `distance ({})`",
                remark.line, unit.name, unit.name
            ));
        }
        if mentions_angles(remark.text) {
            self.notes.push(format!("line {} speaks of degrees, but the positions were taken as lengths", remark.line));
        }
    }

    fn sensor(&self, path: &Path, row: &Row, values: impl Iterator<Item = f64> + Clone) -> Result<Sensor> {
        let value = |role: Role| {
            self.columns.iter().zip(values.clone()).find(|(column, _)| column.role == role).map(|(_, value)| value)
        };
        let position: Vec<f64> = [Role::X, Role::Y, Role::Z].into_iter().filter_map(value).collect();
        let mut sensor = Sensor::new(position, value(Role::Distance).unwrap_or(0.0));
        sensor.weight = value(Role::Weight).unwrap_or(1.0);
        sensor.deviation = value(Role::Deviation).or(value(Role::Variance).map(f64::sqrt));
        let faults = [
            (
                row.cells.iter().any(|cell| SUMMARIES.iter().any(|word| cell.eq_ignore_ascii_case(word))),
                "this could be a sensor, or a summary of the rows above; delete it, or give it another name",
            ),
            (!values.clone().all(f64::is_finite), "a number is too large for floating point; use a larger unit"),
            (sensor.distance < 0.0, "the distance is negative; check the order of the columns"),
            (sensor.weight < 0.0, "the weight is negative; use 0 to leave a sensor out"),
            (
                sensor.deviation.is_some_and(|deviation| deviation <= 0.0 || deviation.is_nan()),
                "the deviation is not positive; give the true one",
            ),
        ];
        faults.into_iter().find(|fault| fault.0).map_or(Ok(sensor), |(_, reason)| Err(refuse(path, row.line, reason)))
    }
}

/// Reads sensors from a table with the columns `x,y,distance` or `x,y,z,distance`. [`read_sensor_table`] also tells what it
/// passed over.
///
/// ```
/// assert_eq!(ballqp::io::read_sensors("data/sensors.csv")?[0].position.len(), 2);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the file is missing, broken or ambiguous.
pub fn read_sensors(path: impl AsRef<Path>) -> Result<Vec<Sensor>> {
    read_sensor_table(path).map(|table| table.sensors)
}

/// As [`read_sensors`], with notes for the user.
///
/// ```
/// assert!(ballqp::io::read_sensor_table("data/sensors.csv")?.notes.is_empty());
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the file is missing, broken or ambiguous.
pub fn read_sensor_table(path: impl AsRef<Path>) -> Result<SensorTable> {
    let path = path.as_ref();
    let Content::Plain(text) = array::open(path)? else {
        return Err(refuse(path, None, "is a matrix; save the sensors as CSV, under the header x,y,distance"));
    };
    let text = text.whole(LONGEST_FILE)?;
    table::check_size(path, &text)?;
    let separator = table::separator(&text);
    table::check_meaning(path, &text, separator)?;
    let mut all: Vec<Row> = table::rows(&text, separator).collect();
    // Files that were joined repeat their header.
    if let Some(Row { line, text, .. }) = all.iter().take(PREAMBLE).find(|row| is_header(row)) {
        let (line, text) = (*line, *text);
        all.retain(|row| row.line == line || row.text != text);
    }
    let comments: Vec<Row> = table::comments(&text, separator).collect();
    let Parts { titles, header, units, rows } = Parts::new(path, &all, &comments)?;
    let mut layout = match &header {
        Some(header) => Layout::named(path, header, units, rows)?,
        None => Layout::unnamed(path, titles, rows)?,
    };
    let header_line = header.map(|header| header.line);
    let factors = layout.factors(path, header_line)?;
    for remark in titles.iter().chain(&comments).filter(|remark| Some(remark.line) != header_line).take(PREAMBLE) {
        layout.note_remark(remark);
        if header_line.is_none() && mentions_places(remark.text) {
            layout.notes.push(format!(
                "line {} was not understood as a header, so the columns were taken in the order x, y",
                remark.line
            ));
        }
    }
    // A label such as `#2` makes a row look like a comment.
    let has_labels = layout.columns.iter().all(|column| column.place > 0);
    let is_row = |comment: &&Row| {
        let cells = table::split(comment.text, separator);
        has_labels
            && layout
                .columns
                .iter()
                .all(|column| cells.get(column.place).is_some_and(|cell| table::looks_numeric(cell)))
    };
    let hidden = comments.iter().filter(is_row).take(PREAMBLE);
    let hidden: Vec<_> = hidden
        .map(|row| {
            format!(
                "line {} could be a sensor, but was taken as a comment; remove its {} to use it",
                row.line,
                &row.text[..1]
            )
        })
        .collect();
    if let Some(row) = rows.iter().find(|row| row.cells.len() > layout.width) {
        let reason = format!(
            "has {} cells for {} columns; name every column, and with decimal commas separate by semicolons",
            row.cells.len(),
            layout.width
        );
        return Err(refuse(path, row.line, reason));
    }
    let cells = rows.iter().flat_map(|row| layout.columns.iter().map(|column| (row.line, row.cell(column.place))));
    let values = table::numbers(path, cells, false)?;
    let sensor = |(values, row): (&[f64], &Row)| {
        layout.sensor(path, row, values.iter().zip(&factors).map(|(value, factor)| value * factor))
    };
    let sensors = values.chunks(factors.len()).zip(rows).map(sensor).collect::<Result<_>>()?;
    Ok(SensorTable { sensors, notes: [layout.notes, hidden].concat() })
}

/// A table, from the top down. Every row under the header and its units is data.
struct Parts<'r, 't> {
    titles: &'r [Row<'t>],
    header: Option<Row<'t>>,
    units: Option<&'r Row<'t>>,
    rows: &'r [Row<'t>],
}

impl<'r, 't> Parts<'r, 't> {
    fn new(path: &Path, all: &'r [Row<'t>], comments: &[Row<'t>]) -> Result<Self> {
        let empty = || {
            refuse(
                path,
                None,
                "has no sensors; each is a row x,y,distance, and a line that starts with # or % is a comment",
            )
        };
        let is_full = |row: &Row| row.cells.len() >= 3 && numbers_in(row) == row.cells.len();
        let is_heading = |row: &Row| is_header(row) && numbers_in(row) < 2;
        let first = all.iter().take(PREAMBLE).take_while(|row| !is_full(row)).position(is_heading);
        let before_data =
            all.iter().enumerate().skip(first.unwrap_or(all.len())).take_while(|(_, row)| numbers_in(row) < 2);
        let named = before_data.filter(|(_, row)| is_heading(row)).last();
        let (titles, header, mut rows) = match named {
            Some((at, row)) => (&all[..at], Some(Row { cells: row.cells.clone(), ..*row }), &all[at + 1..]),
            None => {
                let (titles, rows) = all.split_at(all.iter().position(|row| numbers_in(row) >= 2).ok_or_else(empty)?);
                // NumPy writes its header as a comment, and with any separator.
                let readings = |comment: &Row<'t>| {
                    let text = comment.text.trim_start_matches(['#', '%', ' ']).rsplit(':').next().unwrap_or_default();
                    [comment.cells.clone(), table::split(text, ','), table::split(text, ' ')]
                        .map(|cells| Row { cells, ..*comment })
                };
                let above = comments
                    .iter()
                    .rev()
                    .filter(|comment| comment.line < rows[0].line)
                    .take(PREAMBLE)
                    .chain(titles.last());
                let header =
                    above.flat_map(readings).find(|row| row.cells.len() == rows[0].cells.len() && is_header(row));
                (titles, header, rows)
            }
        };
        let is_ruler = |row: &Row| row.text.chars().all(|c| "-=:+|,; \t".contains(c));
        let mut units = None;
        while let [row, rest @ ..] = rows
            && header.is_some()
        {
            if !is_ruler(row) {
                let has_unit = row
                    .cells
                    .iter()
                    .filter_map(|cell| Unit::new(cell))
                    .any(|unit| unit.metres.is_some() || unit.is_angle());
                if units.is_some() || !has_unit || row.text.contains(|c: char| c.is_ascii_digit()) {
                    break;
                }
                units = Some(row);
            }
            rows = rest;
        }
        if rows.is_empty() { Err(empty()) } else { Ok(Self { titles, header, units, rows }) }
    }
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
    let has_weights = sensors.iter().any(|sensor| sensor.weight != 1.0);
    write_whole(path, |out| {
        let more = [(has_weights, ",weight"), (sensors[0].deviation.is_some(), ",sigma")]
            .map(|(has, name)| if has { name } else { "" });
        writeln!(out, "{},distance{}", ["x", "y", "z"][..dim].join(","), more.concat())?;
        sensors.iter().try_for_each(|sensor| {
            sensor.position.iter().try_for_each(|coordinate| write!(out, "{coordinate:?},"))?;
            write!(out, "{:?}", sensor.distance)?;
            has_weights
                .then_some(sensor.weight)
                .iter()
                .chain(&sensor.deviation)
                .try_for_each(|value| write!(out, ",{value:?}"))?;
            writeln!(out)
        })
    })
}
