//! Minimises a nonconvex quadratic over balls, reverse balls and half-spaces to proven global optimality.
#![deny(unsafe_code)]
#![warn(missing_docs)]

mod error;
mod memory;
mod monitor;
mod names;
mod problem;
mod settings;
mod solution;

mod operator;

mod krylov;

mod sphere;

mod search;

mod step;

mod locate;

pub mod io;

pub mod generate;

pub use error::{Error, Failure, Result};
pub use locate::{Location, Model, Sensor, locate};
pub use operator::matrix::Matrix;
pub use operator::metric::{Metric, MetricFactor};
pub use operator::{FnOperator, IntoOperator, Operator, from_fn, try_from_fn};
pub use problem::Problem;
pub use settings::{Method, Observer, Progress, Search, Settings};
pub use solution::{ConstraintId, DualReport, Evaluation, Kind, Proof, Solution, Status, Stop};
pub use sphere::eig::{Eigenpair, eig};
#[cfg(feature = "argmin")]
pub use step::argmin::ArgminStep;
pub use step::model::{TrustRegion, trust_region};
pub use step::newton::{Ending, Minimum, NewtonSettings, Objective, minimize};
pub use step::{Step, StepSettings};
