//! One subproblem for each ball (Almaadeed, Ansary Karbasy, Salahi and Hamdi, 2022).

mod admm;
mod polyhedron;
pub(crate) mod split;
