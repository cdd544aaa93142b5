//! Units for the variables of a problem that has no ball.
//!
//! The geometry of faces is accurate only beside the length of a normal. So where the variables of a half-space come in
//! very different units, they are scaled. With no ball or sphere, any diagonal metric states the same problem.

use crate::constraints::LOOSE;
use crate::context::LOCAL;
use crate::linalg::vector::power_of_two;
use crate::operator::Metric;
use crate::problem::Data;

/// A diagonal metric in which all variables of half-spaces and hyperplanes have about the same range. `None` if they do
/// already, or if the problem has a round constraint or lacks lower or upper bounds. It is `None` with sparse rows too,
/// whose condition it could spoil.
pub(crate) fn equilibrating_metric(data: &Data) -> Option<Metric<'static>> {
    if data.sparse_planes.is_some() || data.constraints.iter().any(|row| row.kind.is_round()) {
        return None;
    }
    let widths: Vec<f64> =
        data.lower.as_ref()?.iter().zip(data.upper.as_ref()?).map(|(lower, upper)| 0.5 * upper - 0.5 * lower).collect();
    let mut units = vec![0.0f64; widths.len()];
    for row in &data.constraints {
        // A variable's unit is its half-width, but at most what makes its term `LOOSE` times the row's offset: beyond
        // that its bounds are loose. The largest such unit over the rows is taken.
        let terms: Vec<f64> = row.vector.iter().zip(&widths).map(|(entry, width)| (entry * width).abs()).collect();

        let typical = if row.level == 0.0 { LOCAL.least_nonzero(&terms) } else { row.level.abs() };
        for (i, entry) in row.vector.iter().enumerate().filter(|(i, entry)| **entry != 0.0 && widths[*i] > 0.0) {
            let unit = widths[i].min(LOOSE * typical / entry.abs());
            units[i] = units[i].max(unit);
        }
    }
    let known = || units.iter().copied().filter(|unit| unit.is_normal());
    let least = known().reduce(f64::min)?;
    let most = known().reduce(f64::max)?;
    if most <= LOOSE * least {
        return None;
    }
    let middle = least.sqrt() * most.sqrt();
    let weight = |unit: &f64| if unit.is_normal() { power_of_two(middle / unit).powi(2) } else { 1.0 };
    Metric::diagonal(units.iter().map(weight).collect::<Vec<_>>()).ok()
}
