//! The operator of a problem in the variables in which its metric is Euclidean.

use std::cell::RefCell;

use super::equilibrate::equilibrating_metric;
use crate::error::{Error, Result};
use crate::operator::metric::{Map, Maps};
use crate::operator::scaled::{Custom, Source};
use crate::operator::{Entries, Operator};
use crate::problem::{Data, Problem};
use crate::sparse::matrix::check_dim;

/// Checks the data, and runs `work` on R⁻ᵀAR⁻¹ and the maps of R, with the caller's preconditioner.
pub(crate) fn in_euclidean_norm<T: Send>(
    problem: &Problem,
    work: impl FnOnce(Source, Custom, &Data, Maps) -> Result<T> + Send,
) -> Result<T> {
    let reentered = |_| Error::invalid("problem", "is already being solved");
    let mut operator = problem.operator.try_borrow_mut().map_err(reentered)?;
    let mut custom = problem.preconditioner.as_ref().map(RefCell::borrow_mut);
    let custom = custom.as_mut().map(|custom| &mut ***custom as &mut dyn Operator);
    let data = &problem.data;
    let dim = operator.dim();
    check_dim(dim)?;
    data.validate(dim)?;
    let own = if problem.metric.is_none() { equilibrating_metric(data).map(RefCell::new) } else { None };
    let Some(metric) = problem.metric.as_ref().or(own.as_ref()) else {
        return Source::with(&mut *operator, custom, |source, custom| work(source, custom, data, Maps::EUCLIDEAN));
    };
    metric.borrow().check_dim(dim)?;
    let mut maps = Maps::new(metric);
    maps.is_stated = own.is_none();
    let weights = || maps.image(Map::Back, vec![1.0; dim]);
    match operator.entries() {
        Entries::Ours(matrix) if !maps.couples => {
            work(Source::Stored(&matrix.scaled_by(&weights()?)?), custom, data, maps)
        }
        Entries::Foreign(matrix) if !maps.couples => {
            work(Source::Stored(&matrix.to_matrix()?.scaled_by(&weights()?)?), custom, data, maps)
        }
        entries => {
            if let Entries::Foreign(matrix) = entries {
                matrix.check()?;
            }
            work(Source::Mapped(&mut **operator, maps, &mut Vec::new()), custom, data, maps)
        }
    }
}
