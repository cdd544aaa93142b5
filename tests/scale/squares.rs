//! Statements whose objective has a least-squares term ½‖Bx − d‖².

use ballqp::{RectangularMatrix, RectangularOperator};

use crate::reference::{self, wide};
use crate::statement::{Random, Square, Statement, dot};

/// The constraints of `statement`, with these `squares` as the whole objective.
fn fit(statement: Statement, squares: Vec<Square>) -> Statement {
    let n = statement.dim();
    Statement { matrix: vec![vec![0.0; n]; n], linear: vec![0.0; n], squares, ..statement }
}

/// One to five squares of small whole numbers, in place of the statement's objective or beside it. Wide matrices, equal
/// columns and exact fits are common.
pub fn with_whole_numbers(statement: Statement, random: &mut Random) -> Statement {
    let (n, noise) = (statement.dim(), random.pick(&[0, 3, 3]));
    let fitted = random.vector(n, 2);
    let rows: Vec<_> = (0..random.whole(1, 5)).map(|_| random.vector(n, 2)).collect();
    let square = |row: Vec<f64>| Square { target: dot(&row, &fitted) + f64::from(random.whole(-noise, noise)), row };
    let squares = rows.into_iter().map(square).collect();
    if random.whole(0, 2) == 0 { Statement { squares, ..statement } } else { fit(statement, squares) }
}

/// A sum of squares in place of the statement's objective, whose BᵀB double precision may not tell from a singular
/// matrix: the columns are nearly equal, or the rows or the columns are in very different units. The least residual may
/// be tiny. A column's unit lies between 2⁻²⁴ and 2^`largest_power`.
pub fn ill_conditioned(statement: Statement, largest_power: i32, random: &mut Random) -> Statement {
    let (n, form) = (statement.dim(), random.whole(0, 3));
    let (spread, noise) = (random.power(-34, -8), random.power(-34, 1));
    let units: Vec<f64> = (0..n).map(|_| random.power(-24, largest_power)).collect();
    let fitted: Vec<f64> = random.vector(n, 7).iter().map(|entry| entry / 4.0).collect();
    let square = |_| {
        let (mut row, common, weight) = (random.vector(n, 3), f64::from(random.whole(-3, 3)), random.power(-20, 12));
        match form {
            0 => row.iter_mut().zip(&units).for_each(|(entry, unit)| *entry *= unit),
            1 => row.iter_mut().for_each(|entry| *entry *= weight),
            _ => row.iter_mut().for_each(|entry| *entry = common + spread * *entry),
        }
        Square { target: dot(&row, &fitted) + noise * f64::from(random.whole(-3, 3)), row }
    };
    let squares = (0..n + 2).map(square).collect();
    fit(statement, squares)
}

/// The statement's B, stored or as two closures.
pub fn matrix(statement: &Statement, is_callable: bool) -> Box<dyn RectangularOperator + Send + '_> {
    let (squares, n) = (&statement.squares, statement.dim());
    if !is_callable {
        let entries = squares.iter().flat_map(|square| square.row.clone()).collect();
        return Box::new(RectangularMatrix::from_dense(squares.len(), n, entries).unwrap());
    }
    let column = move |j: usize, u: &[f64]| squares.iter().zip(u).map(|(square, u)| square.row[j] * u).sum();
    Box::new(ballqp::from_fn_pair(
        [squares.len(), n],
        move |x, y| y.iter_mut().zip(squares).for_each(|(y, square)| *y = dot(&square.row, x)),
        move |u, v| v.iter_mut().enumerate().for_each(|(j, v)| *v = column(j, u)),
    ))
}

/// The statement's d.
pub fn target(statement: &Statement) -> Vec<f64> {
    statement.squares.iter().map(|square| square.target).collect()
}

/// How much ½‖Bx − d‖² changes when every entry of B and d is off by this `share`. The residual r then moves by at most
/// δ = share·‖ |B||x| + |d| ‖, and the value by ‖r‖δ + ½δ².
pub fn rounding(statement: &Statement, x: &[f64], share: f64) -> f64 {
    let terms =
        |Square { row, target }: &Square| row.iter().zip(x).map(|(b, x)| (b * x).abs()).sum::<f64>() + target.abs();
    let terms: Vec<f64> = statement.squares.iter().map(terms).collect();
    let moved = share * dot(&terms, &terms).sqrt();
    (reference::norm(&reference::residuals(statement, &wide(x))).0 + 0.5 * moved) * moved
}
