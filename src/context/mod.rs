//! What one solve owns.

pub(crate) mod memory;
pub(crate) mod monitor;
pub(crate) mod tuner;
