//! The two ways to state a problem: a problem file, or a matrix and flags.

use std::path::{Path, PathBuf};

use ballqp::io::{
    read_linear_constraint, read_matrix, read_near_null, read_problem, read_rectangular_matrix, read_sides,
    read_target, read_vector,
};
use ballqp::{LinearConstraint, Matrix, Problem, Result};

use crate::options::{Symmetry, nonnegative};

/// The arguments that state a problem: a problem file, or a matrix file with a ball, a hole and linear constraints.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("region").args(["radius", "constraints", "target"]).multiple(true))]
#[command(group = clap::ArgGroup::new("sides").args(["equals", "row_lower", "row_upper"]).multiple(true))]
pub struct Input {
    /// A problem file, or a matrix with --radius, --target or --constraints; - is standard input
    #[arg(value_name = "PROBLEM")]
    file: PathBuf,
    /// Radius of the ball
    #[arg(long, value_name = "R", value_parser = nonnegative, allow_negative_numbers = true)]
    radius: Option<f64>,
    /// The vector d of least squares: minimise ½‖Bx − d‖², where the matrix B may have any shape
    #[arg(long, value_name = "FILE", conflicts_with_all = ["near_null", "symmetrize", "mirror"])]
    target: Option<PathBuf>,
    /// The linear term a [default: zero]
    #[arg(long, value_name = "FILE", requires = "region")]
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
    /// The matrix C of linear constraints, with --equals, or --row-lower and --row-upper
    #[arg(long, value_name = "FILE", requires = "sides")]
    constraints: Option<PathBuf>,
    /// The right side b of Cx = b: a file, or one number for all rows
    #[arg(long, value_name = "FILE", requires = "constraints", conflicts_with_all = ["row_lower", "row_upper"], allow_negative_numbers = true)]
    equals: Option<PathBuf>,
    /// The lower sides of Cx: a file, or one number for all rows
    #[arg(long, value_name = "FILE", requires = "constraints", allow_hyphen_values = true)]
    row_lower: Option<PathBuf>,
    /// The upper sides of Cx: a file, or one number for all rows
    #[arg(long, value_name = "FILE", requires = "constraints", allow_hyphen_values = true)]
    row_upper: Option<PathBuf>,
    /// Near-null vectors of the matrix for multigrid, such as rigid-body motions, as columns
    #[arg(long, value_name = "FILE", requires = "region")]
    near_null: Option<PathBuf>,
    #[command(flatten)]
    symmetry: Symmetry,
}

impl Input {
    /// Reads the problem, and returns it with the path of every file that was read. `other_input` is a file that the
    /// command will read later, so that standard input is not asked for twice.
    pub fn read(&self, other_input: Option<&Path>) -> Result<(Problem<'static>, Vec<PathBuf>)> {
        let of_rows = [&self.constraints, &self.equals, &self.row_lower, &self.row_upper];
        let vector_files = [&self.target, &self.linear, &self.center, &self.hole_center, &self.near_null]
            .into_iter()
            .chain(of_rows)
            .flatten();
        let mut files: Vec<_> = vector_files.chain([&self.file]).cloned().collect();
        crate::paths::check_inputs(files.iter().map(PathBuf::as_path).chain(other_input));
        if self.radius.is_none() && self.constraints.is_none() && self.target.is_none() {
            let file = read_problem(&self.file, self.symmetry.repair())?;
            files.extend(file.sources);
            return Ok((file.problem, files));
        }
        if self.file.extension().is_some_and(|extension| extension == "toml") {
            crate::refuse(match self.radius {
                Some(_) => "--radius goes with a matrix; a problem file gives its own, under [[ball]]",
                None if self.target.is_some() => {
                    "--target goes with a matrix; a problem file gives its own, under [least_squares]"
                }
                None => "--constraints goes with a matrix; a problem file gives its own, under [[linear_constraints]]",
            });
        }
        let problem = match &self.target {
            Some(path) => {
                let matrix = read_rectangular_matrix(&self.file)?;
                let target = read_target(path, matrix.rows())?;
                Problem::least_squares(matrix, target)
            }
            None => Problem::new(matrix_with_near_null(&self.file, &self.symmetry, self.near_null.as_deref())?, []),
        };
        let dim = problem.dim();
        let vector = |path: &Option<PathBuf>| path.as_ref().map_or(Ok(Vec::new()), |path| read_vector(path, dim));
        let mut problem = problem.linear(vector(&self.linear)?);
        if let Some(radius) = self.radius {
            problem = problem.ball(vector(&self.center)?, radius);
        }
        if let Some(hole_radius) = self.hole_radius {
            problem = problem.outside(vector(&self.hole_center)?, hole_radius);
        }
        if let Some(path) = &self.constraints {
            problem = problem.linear_constraint(self.rows(path, dim)?);
        }
        Ok((problem, files))
    }

    /// Reads the matrix of the linear constraints on `dim` variables from `path`, and their sides.
    fn rows(&self, path: &Path, dim: usize) -> Result<LinearConstraint> {
        let rows = read_linear_constraint(path, dim)?;
        let count = rows.rows();
        // A number stands for a constant vector, unless a file has that name.
        let sides = |given: Option<&PathBuf>, absent: f64| match given {
            Some(path) => match path.to_str().and_then(|text| text.parse().ok()).filter(|_| !path.exists()) {
                Some(number) => Ok(vec![number; count]),
                None => read_sides(path, count),
            },
            None => Ok(vec![absent; count]),
        };
        if self.equals.is_some() {
            return Ok(rows.equals(sides(self.equals.as_ref(), 0.0)?));
        }
        Ok(rows
            .lower(sides(self.row_lower.as_ref(), f64::NEG_INFINITY)?)
            .upper(sides(self.row_upper.as_ref(), f64::INFINITY)?))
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
