//! The two ways to state a problem: a problem file, or a matrix and flags.

use std::path::{Path, PathBuf};

use ballqp::io::{read_matrix, read_near_null, read_problem, read_vector};
use ballqp::{Matrix, Problem, Result};

use crate::options::{Symmetry, nonnegative};

/// The arguments that state a problem: a problem file, or a matrix file with a ball and perhaps a hole.
#[derive(clap::Args)]
pub struct Input {
    /// A problem file, or a matrix with --radius; - is standard input
    #[arg(value_name = "PROBLEM")]
    file: PathBuf,
    /// Radius of the ball
    #[arg(long, value_name = "R", value_parser = nonnegative, allow_negative_numbers = true)]
    radius: Option<f64>,
    /// The linear term a [default: zero]
    #[arg(long, value_name = "FILE", requires = "radius")]
    linear: Option<PathBuf>,
    /// Centre of the ball [default: the origin]
    #[arg(long, value_name = "FILE", alias = "centre", requires = "radius")]
    center: Option<PathBuf>,
    /// Radius of a hole: a ball that x must stay out of
    #[arg(long, value_name = "R", requires = "radius", value_parser = nonnegative, allow_negative_numbers = true)]
    hole_radius: Option<f64>,
    /// Centre of the hole [default: the origin]
    #[arg(long, value_name = "FILE", alias = "hole-centre", requires = "hole_radius")]
    hole_center: Option<PathBuf>,
    /// Near-null vectors of the matrix for multigrid, such as rigid-body motions, as columns
    #[arg(long, value_name = "FILE", requires = "radius")]
    near_null: Option<PathBuf>,
    #[command(flatten)]
    symmetry: Symmetry,
}

impl Input {
    /// Reads the problem, and returns it with the path of every file that was read. `other_input` is a file that the
    /// command will read later, so that standard input is not asked for twice.
    pub fn read(&self, other_input: Option<&Path>) -> Result<(Problem<'static>, Vec<PathBuf>)> {
        let vector_files = [&self.linear, &self.center, &self.hole_center, &self.near_null].into_iter().flatten();
        let mut files: Vec<_> = vector_files.chain([&self.file]).cloned().collect();
        crate::paths::check_inputs(files.iter().map(PathBuf::as_path).chain(other_input));
        let Some(radius) = self.radius else {
            let file = read_problem(&self.file, self.symmetry.repair())?;
            files.extend(file.sources);
            return Ok((file.problem, files));
        };
        if self.file.extension().is_some_and(|extension| extension == "toml") {
            crate::refuse("--radius goes with a matrix; a problem file gives its own, under [[ball]]");
        }
        let matrix = matrix_with_near_null(&self.file, &self.symmetry, self.near_null.as_deref())?;
        let dim = matrix.dim();
        let vector = |path: &Option<PathBuf>| path.as_ref().map_or(Ok(Vec::new()), |path| read_vector(path, dim));
        let mut problem = Problem::new(matrix, vector(&self.linear)?).ball(vector(&self.center)?, radius);
        if let Some(hole_radius) = self.hole_radius {
            problem = problem.outside(vector(&self.hole_center)?, hole_radius);
        }
        Ok((problem, files))
    }
}

/// Reads the matrix at `path`, and gives it the near-null vectors in the file `near_null`, if there is one.
pub fn matrix_with_near_null(path: &Path, symmetry: &Symmetry, near_null: Option<&Path>) -> Result<Matrix> {
    let mut matrix = read_matrix(path, symmetry.repair())?;
    if let Some(path) = near_null {
        matrix.set_near_null(&read_near_null(path, matrix.dim())?)?;
    }
    Ok(matrix)
}
