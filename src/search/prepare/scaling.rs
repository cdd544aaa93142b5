//! The change of variables between a [`Problem`] and its [`ScaledProblem`]:
//!
//! ```text
//! y = R(x − origin)/length,        f(x) = f(origin) + curvature·length²·(½yᵀÂy + gᵀy).
//! ```
//!
//! `length` and `curvature` are powers of two, so a change of units changes no digit of the answer.

use std::cell::RefCell;
use std::sync::Arc;

use crate::certify::accuracy::Accuracy;
use crate::certify::feasibility;
use crate::context::space::Space;
use crate::error::{Error, Result};
use crate::linalg::vector;
use crate::operator::metric::{Map, Metric};
use crate::operator::scaled::{ScaledOperator, Source};
use crate::operator::{Entries, Operator, try_from_fn};
use crate::problem::{Data, Problem};
use crate::search::scaled::{Row, ScaledProblem};
use crate::settings::Settings;
use crate::solution::{ConstraintId, Kind};
use crate::sparse::matrix::check_dim;

/// The ball that we put around a box is this much too large, so that it never binds.
const BOX_MARGIN: f64 = 1.0625;

pub(crate) struct Scaling<'m> {
    space: Space,
    map: &'m dyn Fn(Map, &mut [f64]) -> Result<()>,
    origin: Vec<f64>,
    pub length: f64,
    pub curvature: f64,
    /// R⁻ᵀa, and the constant, in the problem's units.
    linear: Vec<f64>,
    constant: f64,
    /// ‖R·origin‖ in those units.
    pub remoteness: f64,
    /// For each row, the length of its normal before that was scaled to 1.
    pub normal_lengths: Vec<f64>,
    /// R, where it is diagonal.
    pub roots: Option<&'m [f64]>,
}

/// A metric's maps, which `Scaling` borrows.
pub(crate) struct Maps<'m> {
    map: &'m dyn Fn(Map, &mut [f64]) -> Result<()>,
    roots: Option<&'m [f64]>,
    couples: bool,
}

/// Checks the data, and runs `work` on R⁻ᵀAR⁻¹ and the maps of R.
pub(crate) fn in_euclidean_norm<T: Send>(
    problem: &Problem,
    work: impl FnOnce(Source, &Data, Maps) -> Result<T> + Send,
) -> Result<T> {
    let reentered = |_| Error::invalid("problem", "is already being solved");
    let mut operator = problem.operator.try_borrow_mut().map_err(reentered)?;
    let data = &problem.data;
    let dim = operator.dim();
    check_dim(dim)?;
    data.validate(dim)?;
    let Some(metric) = &problem.metric else {
        return Source::with(&mut *operator, |source| {
            work(source, data, Maps { map: &|_, _| Ok(()), roots: None, couples: false })
        });
    };
    metric.borrow().check_dim(dim)?;
    let roots = metric.borrow().roots().map(<[f64]>::to_vec);
    let maps =
        Maps { map: &|map, x| metric.borrow_mut().map(map, x), roots: roots.as_deref(), couples: roots.is_none() };
    let weights = || roots.iter().flatten().map(|root| 1.0 / root).collect::<Vec<_>>();
    match operator.entries() {
        Entries::Ours(matrix) if roots.is_some() => work(Source::Stored(&matrix.scaled_by(&weights())?), data, maps),
        Entries::Foreign(matrix) if roots.is_some() => {
            work(Source::Stored(&matrix.to_matrix()?.scaled_by(&weights())?), data, maps)
        }
        entries => {
            if let Entries::Foreign(matrix) = entries {
                matrix.check()?;
            }
            work(Source::Opaque(&mut congruence(metric, &mut *operator)), data, maps)
        }
    }
}

fn congruence(metric: &RefCell<Metric>, operator: &mut dyn Operator) -> impl Operator {
    let mut scratch = Vec::new();
    try_from_fn(operator.dim(), move |x, y| Ok(metric.borrow_mut().congruence(operator, x, y, &mut scratch)?))
}

/// The centre and radius of the smallest ball or sphere, with its place, or else those of a ball around the bounds.
fn find_enclosing_ball(space: &Space, data: &Data, n: usize, maps: &Maps) -> Result<(Vec<f64>, f64, Option<usize>)> {
    let holders =
        data.constraints.iter().enumerate().filter(|(_, holder)| matches!(holder.id.kind, Kind::Ball | Kind::Sphere));
    if let Some((place, smallest)) = holders.min_by(|a, b| a.1.level.total_cmp(&b.1.level)) {
        return Ok((padded(&smallest.vector, n), smallest.level, Some(place)));
    }
    let (Some(lower), Some(upper)) =
        (data.lower.as_ref().filter(|v| space.all_finite(v)), data.upper.as_ref().filter(|v| space.all_finite(v)))
    else {
        return Err(Error::invalid("problem", "needs a ball, a sphere or finite bounds on every variable"));
    };
    let center: Vec<f64> = lower.iter().zip(upper).map(|(lower, upper)| lower.midpoint(*upper)).collect();
    let mut corner = vector::sum(upper, -1.0, &center);
    let radius = if maps.couples {
        let mut total = 0.0;
        for (i, half_width) in corner.iter().enumerate() {
            total += half_width.abs() * space.norm(&mapped_unit(maps, Map::Forward, n, i)?);
        }
        total
    } else {
        (maps.map)(Map::Forward, &mut corner)?;
        space.norm(&corner)
    };
    Ok((center, BOX_MARGIN * radius, None))
}

fn padded(vector: &[f64], n: usize) -> Vec<f64> {
    if vector.is_empty() { vec![0.0; n] } else { vector.to_vec() }
}

fn mapped_unit(maps: &Maps, map: Map, n: usize, i: usize) -> Result<Vec<f64>> {
    let mut unit = vec![0.0; n];
    unit[i] = 1.0;
    (maps.map)(map, &mut unit).map(|()| unit)
}

impl<'m> Scaling<'m> {
    /// Also rescales the operator to Â.
    pub fn new(
        data: &Data,
        maps: Maps<'m>,
        operator: &mut ScaledOperator,
        settings: &Settings,
    ) -> Result<(Self, ScaledProblem)> {
        let space = operator.space();
        let n = operator.dim();
        let finite_bounds = data.lower.iter().chain(&data.upper).flatten().filter(|bound| bound.is_finite()).count();
        if maps.couples
            && finite_bounds.saturating_mul(n * size_of::<f64>()) > operator.context.memory.left().max(1 << 26)
        {
            return Err(Error::invalid(
                "metric",
                "is not diagonal, so each bound takes a dense vector; allow more memory",
            ));
        }
        let (origin, radius, enclosing) = find_enclosing_ball(space, data, n, &maps)?;
        let mut center = origin.clone();
        let mut linear = padded(&data.linear, n);
        (maps.map)(Map::Forward, &mut center)?;
        (maps.map)(Map::Gradient, &mut linear)?;
        let length = vector::power_of_two(if radius > 0.0 { radius } else { space.norm(&center) });
        space.scale(&mut center, 1.0 / length);

        operator.estimate_norm()?;
        let curvature = vector::power_of_two(operator.norm().max(space.norm(&linear) / length));
        operator.rescale(1.0 / curvature);
        linear.iter_mut().for_each(|entry| *entry = *entry / length / curvature);
        let gradient = vector::sum(&operator.product(&center)?, 1.0, &linear);
        let constant = data.constant / curvature / length / length;
        let base = 0.5 * (space.dot(&center, &gradient) + space.dot(&center, &linear)) + constant;
        let remoteness = space.norm(&center);
        let mut scaling = Self {
            space: space.clone(),
            map: maps.map,
            origin,
            length,
            curvature,
            linear,
            constant,
            remoteness,
            normal_lengths: Vec::new(),
            roots: maps.roots,
        };

        let mut problem = ScaledProblem {
            space: space.clone(),
            accuracy: Accuracy::new(settings.tol, settings.gap, space.norm(&gradient), base),
            gradient: Arc::new(gradient),
            rows: Vec::new(),
            enclosing: enclosing.unwrap_or(data.constraints.len()),
            lower: Vec::new(),
            upper: Vec::new(),
            slack: feasibility::tolerance(radius / length, remoteness),
        };
        for constraint in &data.constraints {
            scaling.add_row(&mut problem, constraint.id, padded(&constraint.vector, n), constraint.level)?;
        }
        if enclosing.is_none() {
            problem.rows.push(Row::new(space, None, Kind::Ball, vec![0.0; n], radius / length));
            scaling.normal_lengths.push(1.0);
        }
        scaling.add_bounds(&mut problem, data, maps.couples)?;
        let is_finite = |row: &Row| row.rounding.is_finite() && !row.level.is_nan() && space.all_finite(&row.vector);
        if !(scaling.value(base).is_finite()
            && problem.accuracy.gradient_scale.is_finite()
            && problem.rows.iter().all(is_finite))
        {
            return Err(Error::invalid(
                "problem",
                "its scales differ by more than floating point can hold; rescale the data",
            ));
        }
        Ok((scaling, problem))
    }

    fn add_row(
        &mut self,
        problem: &mut ScaledProblem,
        id: ConstraintId,
        mut vector: Vec<f64>,
        level: f64,
    ) -> Result<()> {
        let space = &problem.space;
        if id.kind.is_round() {
            problem.rows.push(Row::new(space, Some(id), id.kind, self.to_scaled(&vector)?, level / self.length));
            self.normal_lengths.push(1.0);
            return Ok(());
        }
        let level = (level - space.dot(&vector, &self.origin)) / self.length;
        (self.map)(Map::Gradient, &mut vector)?;
        self.normal_lengths.push(space.norm(&vector));
        let kind = if id.kind == Kind::Hyperplane { id.kind } else { Kind::Halfspace };
        problem.rows.push(Row::new(space, Some(id), kind, vector, level));
        Ok(())
    }

    /// Bounds stay bounds unless the metric couples the variables. Then each becomes a half-space.
    fn add_bounds(&mut self, problem: &mut ScaledProblem, data: &Data, couples: bool) -> Result<()> {
        for (kind, sign, bounds) in [(Kind::Lower, -1.0, &data.lower), (Kind::Upper, 1.0, &data.upper)] {
            let Some(bounds) = bounds else { continue };
            if couples {
                for (index, bound) in bounds.iter().enumerate().filter(|(_, bound)| bound.is_finite()) {
                    let mut normal = vec![0.0; bounds.len()];
                    normal[index] = sign;
                    self.add_row(problem, ConstraintId { kind, index }, normal, sign * bound)?;
                }
            } else {
                *(if kind == Kind::Lower { &mut problem.lower } else { &mut problem.upper }) = (0..bounds.len())
                    .map(|i| (bounds[i] - self.origin[i]) * self.roots.map_or(1.0, |roots| roots[i]) / self.length)
                    .collect();
            }
        }
        Ok(())
    }

    pub fn to_scaled(&self, x: &[f64]) -> Result<Vec<f64>> {
        self.scale_down(vector::sum(x, -1.0, &self.origin))
    }

    fn scale_down(&self, mut x: Vec<f64>) -> Result<Vec<f64>> {
        let space = &self.space;
        (self.map)(Map::Forward, &mut x)?;
        space.scale(&mut x, 1.0 / self.length);
        Ok(x)
    }

    pub fn to_original(&self, mut y: Vec<f64>) -> Result<Vec<f64>> {
        let space = &self.space;
        (self.map)(Map::Back, &mut y)?;
        space.blend(&mut y, self.length, 1.0, &self.origin);
        Ok(y)
    }

    /// A value of the problem in the problem's units.
    pub fn value(&self, value: f64) -> f64 {
        value * self.length * self.curvature * self.length
    }

    /// The objective and its gradient at the problem's x, in the problem's units, from one fresh product Ax.
    pub fn evaluate(&self, operator: &ScaledOperator, x: &[f64]) -> Result<(f64, Vec<f64>)> {
        let space = operator.space();
        let x = self.scale_down(x.to_vec())?;
        let mut gradient = operator.product(&x)?;
        let value = 0.5 * space.dot(&x, &gradient) + space.dot(&x, &self.linear) + self.constant;
        space.add(&mut gradient, 1.0, &self.linear);
        Ok((value, gradient))
    }

    /// The size of the terms that make up a gradient at distance `reach` from the origin.
    pub fn gradient_terms(&self, operator: &ScaledOperator, reach: f64) -> f64 {
        let space = operator.space();
        operator.norm() * (self.remoteness + reach) + space.norm(&self.linear)
    }
}
