//! The library, through its public interface.

mod checker;
mod files;
mod generate;
mod layout;
mod locate;
mod minimize;
mod preconditioned;
mod properties;
mod situations;
mod step;
