//! The C interface. `include/ballqp.h` is written from the comments and signatures here.
//!
//! # Safety
//! Every pointer is null or valid: a handle from this library that has not been freed, an array of the stated length,
//! or a string that ends in a zero. A callback and its context stay valid while any handle holds them.

#![allow(clippy::missing_safety_doc)]

mod boundary;
mod compressed;
mod eigenpairs;
mod model;
mod operator;
mod problem;
mod settings;
mod solution;
mod squares;
