//! Removes constraints that others imply, and finds those that cannot hold together.

use crate::linalg::vector;
use crate::search::scaled::{Frame, Row, Wall};
use crate::solution::{ConstraintId, Kind};

/// Every pair of rows is compared while that takes no more multiplications than this. Beyond, only those with the anchor.
const PAIR_WORK: usize = 1 << 30;
/// Unit normals this close are parallel: across the anchor ball they differ by rounding.
const PARALLEL: f64 = 4.0 * f64::EPSILON;

/// Constraints that cannot all hold.
pub(crate) struct Conflict(pub Vec<ConstraintId>);

enum Relation {
    Implies,
    Excludes,
    Neither,
}

pub(crate) fn conflict(frame: &Frame, walls: impl IntoIterator<Item = Wall>) -> Conflict {
    Conflict(walls.into_iter().filter_map(|wall| frame.id(wall)).collect())
}

pub(crate) fn presolve(frame: &Frame) -> Result<Frame, Conflict> {
    let mut reduced = frame.clone();
    reduce_bounds(&mut reduced)?;
    let (rows, margin) = (&frame.rows, 2.0 * frame.slack);
    let mut kept = vec![true; rows.len()];
    for (j, row) in rows.iter().enumerate().filter(|(_, row)| !row.kind.is_round() && vector::norm(&row.vector) == 0.0)
    {
        if row.level < 0.0 || (row.level > 0.0 && row.kind.is_equality()) {
            return Err(conflict(frame, [Wall::Row(j)]));
        }
        kept[j] = false;
    }
    let others = if rows.len().pow(2).saturating_mul(frame.dim() + 64) <= PAIR_WORK { rows.len() } else { 0 };
    for i in std::iter::once(frame.anchor).chain((0..others).filter(|&i| i != frame.anchor)) {
        for j in 0..rows.len() {
            if i == j || !kept[i] || !kept[j] {
                continue;
            }
            match relation(&rows[i], &rows[j], margin + rows[i].rounding + rows[j].rounding) {
                Relation::Excludes => return Err(conflict(frame, [Wall::Row(i.min(j)), Wall::Row(i.max(j))])),
                Relation::Implies if j != frame.anchor => kept[j] = false,
                _ => {}
            }
        }
    }
    reduced.anchor = kept[..frame.anchor].iter().filter(|&&kept| kept).count();
    reduced.rows = rows.iter().zip(kept).filter(|(_, kept)| *kept).map(|(row, _)| row.clone()).collect();
    Ok(reduced)
}

/// What `given` says of `other`, from the range of the distance to `other`'s boundary over the set that `given` allows.
fn relation(given: &Row, other: &Row, margin: f64) -> Relation {
    let (low, high) = match (given.kind, other.kind.is_round()) {
        (Kind::Ball | Kind::Sphere, true) => {
            let apart = vector::distance(&given.vector, &other.vector);
            let nearest =
                if given.kind == Kind::Ball { (apart - given.level).max(0.0) } else { (apart - given.level).abs() };
            (nearest, apart + given.level)
        }
        (Kind::Ball | Kind::Sphere, false) => {
            let middle = vector::dot(&given.vector, &other.vector);
            (middle - given.level, middle + given.level)
        }
        (Kind::Outside, true) => (given.level - vector::distance(&given.vector, &other.vector), f64::INFINITY),
        (Kind::Outside, false) | (_, true) => return Relation::Neither,
        (_, false) => {
            let sign = vector::dot(&given.vector, &other.vector).signum();
            if given.vector.iter().zip(other.vector.iter()).any(|(a, b)| (a - sign * b).abs() > PARALLEL * a.abs()) {
                return Relation::Neither;
            }
            let ends = [given.level, if given.kind.is_equality() { given.level } else { f64::NEG_INFINITY }]
                .map(|end| sign * end);
            (ends[0].min(ends[1]), ends[0].max(ends[1]))
        }
    };
    let (low, high) = (low - other.level, high - other.level);
    let (least, most) = if other.kind == Kind::Outside { (-high, -low) } else { (low, high) };
    if least > margin || (other.kind.is_equality() && most < -margin) {
        Relation::Excludes
    } else if most <= 0.0 && (!other.kind.is_equality() || least >= 0.0) {
        Relation::Implies
    } else {
        Relation::Neither
    }
}

/// Opens the bounds that miss the anchor ball, which is centred at the origin.
fn reduce_bounds(frame: &mut Frame) -> Result<(), Conflict> {
    let (radius, margin) = (frame.radius(), 2.0 * frame.slack);
    if let Some(i) = frame.lower.iter().zip(&frame.upper).position(|(lower, upper)| *lower > upper + margin) {
        return Err(conflict(frame, [Wall::Lower(i), Wall::Upper(i)]));
    }
    let origin = vec![0.0; if frame.lower.is_empty() && frame.upper.is_empty() { 0 } else { frame.dim() }];
    let bounds = frame.walls().filter(|wall| !matches!(wall, Wall::Row(_)));
    let (walls, distances): (Vec<_>, Vec<_>) =
        bounds.map(|wall| (wall, frame.distance(wall, &origin))).filter(|pair| pair.1 > 0.0).unzip();
    if vector::norm(&distances) > radius + margin {
        return Err(conflict(frame, std::iter::once(Wall::Row(frame.anchor)).chain(walls)));
    }
    frame.lower.iter_mut().filter(|lower| **lower <= -radius).for_each(|lower| *lower = f64::NEG_INFINITY);
    frame.upper.iter_mut().filter(|upper| **upper >= radius).for_each(|upper| *upper = f64::INFINITY);
    Ok(())
}
