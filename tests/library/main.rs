//! The library, through its public interface.

mod boxed;
mod checker;
mod degenerate_rows;
mod embedded;
mod equations;
mod files;
mod fit;
mod formats;
mod fuzz;
mod generate;
mod history;
mod inequalities;
mod layout;
mod least_squares;
mod locate;
mod minimize;
mod preconditioned;
mod properties;
mod ranks;
mod samples;
mod situations;
mod solids;
mod sparse_case;
mod step;
mod tiles;
