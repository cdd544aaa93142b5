//! Files: Matrix Market, plain vectors, problem files and tables of sensors. `docs/files.md` has the formats and limits.
//!
//! What is ambiguous or broken is refused with [`Error::Read`](crate::Error::Read), and files are written whole or not
//! at all.

mod entries;
mod market;
mod matrix;
mod number;
mod output;
mod problem_file;
mod problem_writer;
mod sensors;
mod table;
mod text;
mod vector;

pub use matrix::{Repair, read_matrix, write_matrix};
pub use output::{check_writable, write_whole};
pub use problem_file::{ProblemFile, read_problem};
pub use sensors::{read_sensors, write_sensors};
pub use vector::{read_vector, write_vector};

pub(crate) use problem_writer::write_problem;
