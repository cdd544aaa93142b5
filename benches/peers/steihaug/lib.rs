//! argmin's trust-region method with its Steihaug step, callable through ctypes, so that every optimiser in the
//! comparison runs the same Python functions.

use std::rc::Rc;

use argmin::core::{CostFunction, Error, Executor, Gradient, Hessian};
use argmin::solver::trustregion::{Steihaug, TrustRegion};
use argmin_math::ArgminDot;

/// Given x and perhaps v, writes the value (0), the gradient (1) or the Hessian's product (2). True ends the run.
type Callback = extern "C" fn(what: u8, x: *const f64, v: *const f64, out: *mut f64) -> bool;

#[derive(Clone, Copy)]
struct Function(Callback);

impl Function {
    fn call(self, what: u8, x: &[f64], v: &[f64]) -> Result<Vec<f64>, Error> {
        let mut out = vec![0.0; if what == 0 { 1 } else { x.len() }];
        if self.0(what, x.as_ptr(), v.as_ptr(), out.as_mut_ptr()) { Err(Error::msg("ended")) } else { Ok(out) }
    }
}

impl CostFunction for Function {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, x: &Vec<f64>) -> Result<f64, Error> {
        Ok(self.call(0, x, x)?[0])
    }
}

impl Gradient for Function {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, x: &Vec<f64>) -> Result<Vec<f64>, Error> {
        self.call(1, x, x)
    }
}

#[derive(Clone)]
struct At(Function, Rc<[f64]>);

impl ArgminDot<Vec<f64>, Vec<f64>> for At {
    fn dot(&self, v: &Vec<f64>) -> Vec<f64> {
        self.0.call(2, &self.1, v).unwrap_or_else(|_| vec![0.0; v.len()])
    }
}

impl Hessian for Function {
    type Param = Vec<f64>;
    type Hessian = At;

    fn hessian(&self, x: &Vec<f64>) -> Result<At, Error> {
        Ok(At(*self, x[..].into()))
    }
}

/// Runs until the callback ends it, for argmin has no stopping test of its own.
///
/// # Safety
/// `start` points to `n` numbers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn minimize(callback: Callback, start: *const f64, n: usize, max_radius: f64) {
    let start = unsafe { std::slice::from_raw_parts(start, n) }.to_vec();
    // Its tolerance stays at the default: it also applies to the gradient's own norm, so a loose one ends all progress.
    let _ended = TrustRegion::new(Steihaug::new().with_max_iters(n as u64))
        .with_max_radius(max_radius)
        .and_then(|solver| Executor::new(Function(callback), solver).configure(|state| state.param(start)).run());
}
