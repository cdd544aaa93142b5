//! Seeded test problems: the families of the papers, sparse at any size.
//!
//! ```
//! use ballqp::generate::{Family, Recipe};
//!
//! let instance = Recipe::new(Family::Twin, 500, 0.01).build()?;
//! let solution = instance.problem.solve(&Default::default())?;
//! assert!((solution.objective - instance.optimum.unwrap()).abs() < 1e-7);
//! # Ok::<(), ballqp::Error>(())
//! ```

mod families;
mod sampling;

use std::path::{Path, PathBuf};

use crate::context::{LOCAL, WORK_VECTORS, check_available};
use crate::error::{Error, Result, check_nonnegative};
use crate::locate::Sensor;
use crate::names::named_enum;
use crate::problem::Problem;
use crate::sparse::MAX_DIM;
use sampling::Random;

named_enum! {
    /// The families of random test problems that a [`Recipe`] can generate.
    Family, "family" {
        /// Class 1 of Hamdi et al. (2025): a ball with a hole (an excluded ball) that covers the ball's global
        /// minimiser, so that its local, non-global minimiser is optimal.
        Lngm = "lngm",
        /// Class 2 of Hamdi et al. (2025): a trust-region problem in the hard case, with one of its two minimisers
        /// inside a hole (an excluded ball).
        Twin = "twin",
        /// Class 3 of Hamdi et al. (2025): A is positive definite, and its unconstrained minimiser lies in a hole (an
        /// excluded ball) concentric with the ball.
        Shell = "shell",
        /// The trust-region subproblem in the general case of Chen and Gao (2013): one ball, and integer data.
        Trs = "trs",
        /// The trust-region subproblem in the hard case of Chen and Gao (2013): one ball, and a linear term orthogonal
        /// to the lowest eigenvector.
        TrsHard = "trs-hard",
        /// An intersection of many balls, and perhaps half-spaces (Almaadeed et al., 2022).
        Balls = "balls",
        /// The unit ball, with lower and upper bounds on every variable.
        Box = "box",
    }
}

/// The parameters of a random test problem. Equal recipes build equal instances.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recipe {
    /// The family of test problems to draw from.
    pub family: Family,
    /// The number of variables, at least 2.
    pub n: usize,
    /// The expected share of nonzeros among A's off-diagonal entries. A value below 1/n acts as 1/n. The diagonal is
    /// full.
    pub density: f64,
    /// The seed of the random number generator. Default 0.
    pub seed: u64,
    /// The problem class of Almaadeed et al., 1 to 4, for the family `Balls`. In class 1, A's lowest eigenvalue is
    /// repeated more often than there are balls, so the relaxation is exact. Class 2, the default, is general. Class 3
    /// adds half-spaces, and class 4 has at least n balls.
    pub class: u8,
    /// The number of balls, for the family `Balls`. By default 5, or n in class 4.
    pub balls: Option<usize>,
    /// The number of half-spaces, for the family `Balls`. By default none, or as many as there are balls in class 3.
    pub halfspaces: Option<usize>,
}

/// A generated test problem, with its optimal value if that is known.
#[derive(Debug)]
#[non_exhaustive]
pub struct Instance {
    /// The generated problem, whose A is a stored [`Matrix`](crate::Matrix).
    pub problem: Problem<'static>,
    /// The problem's optimal value, or `None` if the construction does not determine it.
    pub optimum: Option<f64>,
    /// The recipe and the optimum in words, for the comment at the top of `problem.toml`.
    comment: String,
}

impl Recipe {
    /// A recipe for `n` variables and a matrix of this density, with the seed and every other field at its default.
    pub fn new(family: Family, n: usize, density: f64) -> Self {
        Self { family, n, density, seed: 0, class: 2, balls: None, halfspaces: None }
    }

    /// The numbers of balls and of half-spaces. Families other than `Balls` count as two balls, for the memory
    /// estimate.
    fn counts(&self) -> [usize; 2] {
        let balls = self.balls.unwrap_or(if self.class == 4 { self.n } else { 5 });
        if self.family == Family::Balls {
            [balls, self.halfspaces.unwrap_or(if self.class == 3 { balls } else { 0 })]
        } else {
            [2, 0]
        }
    }

    /// Checks, without building the instance, that the recipe is valid, and that the instance can be built and solved
    /// in the memory that is free.
    ///
    /// # Errors
    /// If a field is out of range, or too little memory is free.
    pub fn check(&self) -> Result<()> {
        let &Self { n, density, class, .. } = self;
        let [balls, halfspaces] = self.counts();
        let is_balls = self.family == Family::Balls;
        let is_share = density > 0.0 && density <= 1.0;
        let is_overconstrained = is_balls && class == 1 && balls.saturating_add(halfspaces) >= n;
        // Each fault is its condition, the field at fault, and the message.
        let faults = [
            (!(2..=MAX_DIM).contains(&n), "n", format!("is {n}; the limits are 2 and {MAX_DIM}")),
            (!is_share, "density", format!("is {density}; it is a share of the entries, above 0 and at most 1")),
            (!(1..=4).contains(&class), "class", format!("is {class}; the classes are 1 to 4")),
            (balls == 0, "balls", "there must be at least one".into()),
            (is_overconstrained, "balls", "class 1 needs fewer constraints than variables".into()),
            (is_balls && class == 4 && balls < n, "balls", "class 4 has at least as many balls as variables".into()),
        ];
        if let Some((_, item, reason)) = faults.into_iter().find(|fault| fault.0) {
            return Err(Error::invalid(item, reason));
        }
        let vectors = WORK_VECTORS as f64 + 2.0 * (balls as f64 + halfspaces as f64);
        let bytes = sampling::matrix_bytes(n, density) + 8.0 * (n as f64 + 16.0) * vectors;
        check_available(&format!("n = {n} at density {density:e}"), bytes)
    }

    /// Generates the test problem that the recipe describes. [The module](self) has an example.
    ///
    /// # Errors
    /// If [`Self::check`] refuses the recipe, or an eigenpair that the construction needs cannot be computed.
    pub fn build(&self) -> Result<Instance> {
        self.check()?;
        let (problem, optimum) = families::build(self, &mut Random::new(self.seed))?;
        let mut comment =
            format!("family {}, n = {}, density = {:e}, seed = {}", self.family, self.n, self.density, self.seed);
        if self.family == Family::Balls {
            comment += &format!(", class {}", self.class);
        }
        comment.extend(optimum.map(|optimum| format!("\noptimum = {optimum:?}")));
        Ok(Instance { problem, optimum, comment })
    }
}

impl Instance {
    /// The names of the files that [`Self::write`] writes.
    pub fn file_names(&self) -> Vec<String> {
        crate::io::file_names(&self.problem)
    }

    /// Writes `folder/problem.toml` and the data files that it names, and returns the path of `problem.toml`.
    ///
    /// # Errors
    /// If a file cannot be written. No file is replaced until all have been written in full.
    pub fn write(&self, folder: impl AsRef<Path>) -> Result<PathBuf> {
        crate::io::write_problem(folder.as_ref(), &self.problem, &self.comment)
    }
}

/// Generates the random sensors of Beck and Pan (2017), section 6.2, for a source at (−50, …, −50).
///
/// The positions are uniform in [−49, 51]ⁿ. Each distance has normal noise of standard deviation `noise`, and is at
/// least 1. The first distance is an outlier, with further noise of standard deviation 300.
///
/// ```
/// let found = ballqp::locate(&ballqp::generate::sensors(2, 30, 0.0, 1)?, ballqp::Model::Ssl)?;
/// assert!((found.position[0] + 50.0).abs() < 1e-6);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// Unless `dim` is 2 or 3, `count` is between 1 and a million, and `noise` is not negative.
pub fn sensors(dim: usize, count: usize, noise: f64, seed: u64) -> Result<Vec<Sensor>> {
    check_nonnegative("noise", noise)?;
    if !(2..=3).contains(&dim) || !(1..=1_000_000).contains(&count) {
        let reason = format!("{count} in {dim} dimensions; give up to a million, with n = 2 or 3");
        return Err(Error::invalid("sensors", reason));
    }
    let mut random = Random::new(seed);
    let source = vec![-50.0; dim];
    let sensor = |number: usize| {
        let position: Vec<f64> = (0..dim).map(|_| 100.0 * random.uniform() - 49.0).collect();
        let error = noise * random.normal() + if number == 0 { 300.0 * random.normal() } else { 0.0 };
        Sensor::new(&position, (LOCAL.distance(&position, &source) + error).max(1.0))
    };
    Ok((0..count).map(sensor).collect())
}
