//! The operator of a problem in the variables in which its metric is Euclidean.

use std::cell::RefCell;

use super::equilibrate::equilibrating_metric;
use crate::context::Context;
use crate::context::ranks::needs_one_process;
use crate::context::space::Space;
use crate::error::{Error, Result};
use crate::operator::metric::{Map, Maps};
use crate::operator::scaled::{Custom, Source};
use crate::operator::{Entries, Operator, check_operator};
use crate::problem::{Data, Problem};
use crate::settings::Settings;

/// Checks the data, and runs `work` on R⁻ᵀAR⁻¹ and the maps of R, with the caller's preconditioner.
pub(crate) fn in_euclidean_norm<T: Send>(
    problem: &Problem,
    settings: &Settings,
    work: impl FnOnce(Source, Custom, &Data, Maps, &Context) -> Result<T> + Send,
) -> Result<T> {
    let reentered = |_| Error::invalid("problem", "is already being solved");
    let mut operator = problem.operator.try_borrow_mut().map_err(reentered)?;
    let mut custom = problem.preconditioner.as_ref().map(RefCell::borrow_mut);
    let custom = custom.as_mut().map(|custom| &mut ***custom as &mut dyn Operator);
    let data = &problem.data;
    let is_spread = settings.ranks.is_some();
    let check = || {
        settings.validate()?;
        check_operator(&**operator, custom.as_ref().map(|custom| custom.dim()), is_spread)?;
        if is_spread && (data.lower.is_some() || data.upper.is_some()) {
            return Err(needs_one_process("bounds", "a search over them"));
        }
        data.validate(operator.dim())?;
        problem.metric.as_ref().map_or(Ok(()), |metric| metric.borrow().check(operator.dim(), is_spread))
    };
    let levels: Vec<_> = data.constraints.iter().map(|row| (row.id, row.level)).collect();
    let common = (settings.common(), levels, data.constant, problem.metric.is_some(), custom.is_some());
    let space = Space::across(settings.ranks.as_ref(), operator.dim(), check(), common)?;
    let context = Context::new(space.clone(), settings);
    context.seed_from(data.fingerprint());
    space.finish(mapped(problem, &mut **operator, custom, move |source, custom, maps| {
        work(source, custom, data, maps, &context)
    }))
}

fn mapped<T: Send>(
    problem: &Problem,
    operator: &mut dyn Operator,
    custom: Custom,
    work: impl FnOnce(Source, Custom, Maps) -> Result<T> + Send,
) -> Result<T> {
    let data = &problem.data;
    let dim = operator.dim();
    let own = if problem.metric.is_none() { equilibrating_metric(data).map(RefCell::new) } else { None };
    let Some(metric) = problem.metric.as_ref().or(own.as_ref()) else {
        return Source::with(operator, custom, |source, custom| work(source, custom, Maps::EUCLIDEAN));
    };
    let mut maps = Maps::new(metric);
    maps.is_stated = own.is_none();
    let weights = || maps.image(Map::Back, vec![1.0; dim]);
    match operator.entries() {
        Entries::Ours(matrix) if !maps.couples => work(Source::Stored(&matrix.scaled_by(&weights()?)?), custom, maps),
        Entries::Foreign(matrix) if !maps.couples => {
            work(Source::Stored(&matrix.to_matrix()?.scaled_by(&weights()?)?), custom, maps)
        }
        entries => {
            if let Entries::Foreign(matrix) = entries {
                matrix.check()?;
            }
            work(Source::Mapped(operator, maps, &mut Vec::new()), custom, maps)
        }
    }
}
