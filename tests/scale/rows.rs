//! A statement's planes as the sparse rows lower ≤ Cx ≤ upper.

use ballqp::{Kind, LinearConstraint};

use crate::statement::{Statement, is_round};

/// The solver keeps this many equations, or this many inequalities, as a sparse matrix even in one variable. Fewer it
/// may turn into dense vectors.
const MANY: usize = 720;

/// How the planes of a statement are given to the solver.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Planes {
    /// As half-spaces and hyperplanes.
    Vectors,
    /// As a table with one row for each.
    Table,
    /// As a table that empty rows make long.
    Padded,
    /// As a table that holds each many times, in other units and with either sign.
    Repeated,
    /// As a padded table that holds the bounds too, so that the solver may be left with no ball and no box.
    WithBounds,
}

/// A row of C, with its sides.
#[derive(Clone)]
struct Row {
    entries: Vec<f64>,
    sides: [f64; 2],
}

impl Row {
    /// The same constraint times a power of two, of either sign.
    fn times(&self, factor: f64) -> Self {
        let [lower, upper] = self.sides.map(|side| factor * side);
        let entries = self.entries.iter().map(|entry| factor * entry).collect();
        Self { entries, sides: if factor > 0.0 { [lower, upper] } else { [upper, lower] } }
    }
}

/// The table that states the planes of `statement` in this `form`. `None` if it has no rows.
pub fn table(statement: &Statement, form: Planes) -> Option<LinearConstraint> {
    let n = statement.dim();
    let planes = statement.constraints.iter().filter(|plane| !is_round(plane.kind) && form != Planes::Vectors);
    let mut rows: Vec<Row> = planes
        .map(|plane| {
            let lower = if plane.kind == Kind::Hyperplane { plane.level } else { f64::NEG_INFINITY };
            Row { entries: plane.vector.clone(), sides: [lower, plane.level] }
        })
        .collect();
    if form == Planes::WithBounds {
        let axis = |i: usize| (0..n).map(|j| f64::from(i == j)).collect();
        rows.extend(statement.bounds.iter().enumerate().map(|(i, &sides)| Row { entries: axis(i), sides }));
    }
    if form == Planes::Repeated {
        let factor = |copy: usize| (-2f64).powi(copy as i32 % 41 - 20);
        rows = (0..MANY).flat_map(|copy| rows.iter().map(move |row| row.times(factor(copy)))).collect();
    }
    if matches!(form, Planes::Padded | Planes::WithBounds) {
        for sides in [[0.0, 0.0], [-1.0, 1.0]] {
            rows.extend(vec![Row { entries: vec![0.0; n], sides }; MANY]);
        }
    }
    let side = |side: usize| rows.iter().map(|row| row.sides[side]).collect::<Vec<_>>();
    let entries: Vec<f64> = rows.iter().flat_map(|row| row.entries.clone()).collect();
    (!rows.is_empty()).then(|| LinearConstraint::from_dense(n, entries).unwrap().lower(side(0)).upper(side(1)))
}
