//! Named
