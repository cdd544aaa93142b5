//! A primal-dual interior-point method, with Mehrotra's predictor and corrector, for the convex [`Program`]
//!
//! ```text
//! minimise  Σ ½λᵢsᵢ + aᵢzᵢ     over     ½κⱼ Σsᵢ + cⱼᵀz ≤ hⱼ,      zᵢ² ≤ sᵢ ≤ (lᵢ + uᵢ)zᵢ − lᵢuᵢ.
//! ```
//!
//! # Variables
//! The index i of a coordinate and j of a row are left out from here on. With m the middle of [l, u] and w its
//! half-width, z = m + wζ and s = m² + 2mwζ + w²σ turn a coordinate's constraints into ζ² ≤ σ ≤ 1. The slacks are
//!
//! ```text
//! p = σ − ζ²                with multiplier α     (the parabola),
//! q = 1 − σ                 with multiplier β     (the chord),
//! t = h − ½κΣs − cᵀz        with multiplier ν     (a row; for an equality, t = 0 and ν is free).
//! ```
//!
//! σ is held as 1 − q. p and t are variables of their own, which meet their definitions only in the limit.
//!
//! # The Newton system
//! With μ = Σνκ and g = a + Σνc, the residuals of the optimality conditions are
//!
//! ```text
//! r_ζ = w(g + (λ + μ)m) + 2αζ,          r_p = σ − ζ² − p,
//! r_σ = ½w²(λ + μ) − α + β,             r_t = ½κΣs + cᵀz − h + t.
//! ```
//!
//! Let J be the rows' gradients, as columns: J_ζ = w(c + κm) and J_σ = ½w²κ. A step towards pα = qβ = tν = τ solves
//!
//! ```text
//! (1)   2αΔζ + 2ζΔα + J_ζΔν  =  −r_ζ − 2Δα′Δζ′
//! (2)     −Δα + Δβ + J_σΔν   =  −r_σ
//! (3)                    Δp  =  Δσ − 2ζΔζ + e,        e = r_p − Δζ′²,        Δq = −Δσ
//! (4)      Jᵀ(Δζ, Δσ) + Δt   =  −r_t
//! (5)            αΔp + pΔα   =  e_p = τ − pα − Δp′Δα′,        and likewise e_q for (q, β) and e_t for (t, ν).
//! ```
//!
//! The primed terms are second-order: zero in the predictor, and taken from the predictor in the corrector.
//!
//! # Elimination
//! (3) and (5) give Δα and Δβ in terms of (Δζ, Δσ). Then (1) and (2) are one 2 × 2 system for each coordinate,
//!
//! ```text
//! (6)   H(Δζ, Δσ) = f − JΔν,        H = [ 2α + 4ζ²α/p    −2ζα/p    ]       f = [ −r_ζ − 2Δα′Δζ′ − 2ζd ]
//!                                       [ −2ζα/p         α/p + β/q ],          [ −r_σ + d − e_q/q     ],
//! ```
//!
//! where d = (e_p − αe)/p. Putting (6), and Δt from (5), into (4) leaves the normal equations
//!
//! ```text
//! (7)   (JᵀH⁻¹J + diag(t/ν))Δν = JᵀH⁻¹f + r_t + e_t/ν,        without the terms in 1/ν for an equality.
//! ```
//!
//! So an iteration costs one Cholesky factor of the order of the number of rows, which the predictor and the corrector
//! share.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatMut, Par};

use super::convex_program::{Inequality, Program};
use crate::context::LOCAL;
use crate::linalg::vector::{axpy_piece, dot_piece};

/// A step has length min(1, STEP_SHARE·(the length at which a slack or a multiplier would reach zero)).
const STEP_SHARE: f64 = 0.99;
/// The diagonal of JᵀH⁻¹J is multiplied by 1 + REGULARISATION, so that dependent rows can be factored.
const REGULARISATION: f64 = 1e-13;

/// The index in `Variables` of the slacks p = σ − ζ² and their multipliers α.
const PARABOLA: usize = 0;
/// The index in `Variables` of the slacks q = 1 − σ and their multipliers β.
const CHORD: usize = 1;
/// The index in `Variables` of the rows' slacks t and their multipliers ν.
const ROWS: usize = 2;

/// All primal and dual variables of an interior-point iterate, or a Newton direction in them.
#[derive(Clone)]
struct Variables {
    /// Each coordinate z mapped from its interval to ζ in [−1, 1].
    zeta: Vec<f64>,
    /// The slacks [p, q, t] of the parabolas, the chords and the rows.
    primal: [Vec<f64>; 3],
    /// The multipliers [α, β, ν] of the parabolas, the chords and the rows.
    dual: [Vec<f64>; 3],
}

/// The iterate of the interior-point method on one [`Program`], and the workspace for its Newton system.
pub(super) struct InteriorPoint<'p> {
    program: Program<'p>,
    /// The midpoint m of each coordinate's interval.
    middle: Vec<f64>,
    /// The half-width w of each coordinate's interval, and at least ε.
    half_width: Vec<f64>,
    /// The current iterate.
    at: Variables,
    /// The number of complementary pairs of slack and multiplier: two for each coordinate, one for each inequality row.
    pub pair_count: f64,
    /// [r_ζ, r_σ, r_p, r_t]: the residuals of stationarity in ζ and σ, of p = σ − ζ², and of the rows.
    residuals: [Vec<f64>; 4],
    /// The inverse of each coordinate's 2 × 2 Newton block, H⁻¹ = LDLᵀ, as [D₁₁, L₂₁, D₂₂].
    blocks: Vec<[f64; 3]>,
    /// The matrix G, with a column for each row of the program, whose Gram matrix GᵀG is JᵀH⁻¹J.
    weighted_gradients: Mat<f64>,
    /// The matrix of the normal equations, JᵀH⁻¹J + diag(t/ν), overwritten by its Cholesky factor.
    normal: Mat<f64>,
    /// faer's workspace for the Cholesky factorisation and its solves.
    buffer: MemBuffer,
}

impl<'p> InteriorPoint<'p> {
    /// Starts at the middle of the box, with positive slacks and equal products slack·multiplier.
    pub fn new(program: Program<'p>) -> Self {
        let n = program.linear.len();
        let m = program.rows.len();
        let middle: Vec<f64> = program.ranges.iter().map(|[low, high]| low.midpoint(*high)).collect();
        let half_width: Vec<f64> =
            program.ranges.iter().map(|[low, high]| (0.5 * (high - low)).max(f64::EPSILON)).collect();
        let size = LOCAL.norm(&half_width).min(1.0);
        // σ starts at no more than ½, and with Σw²σ ≤ 1, the order of the enclosing ball's squared radius.
        let sigma = (size / LOCAL.norm(&half_width)).powi(2).min(0.5);
        let product = 0.1 * size / (n as f64).sqrt();
        let square = LOCAL.dot(&middle, &middle) + sigma * LOCAL.dot(&half_width, &half_width);
        let slack =
            |row: &&Inequality| if row.is_equality { 0.0 } else { row.excess(&middle, square).abs().max(0.1 * size) };
        let primal = [vec![sigma; n], vec![1.0 - sigma; n], program.rows.iter().map(slack).collect()];
        let dual = primal
            .each_ref()
            .map(|values| values.iter().map(|&value| if value > 0.0 { product / value } else { 0.0 }).collect());
        Self {
            program,
            middle,
            half_width,
            pair_count: (2 * n + program.rows.iter().filter(|row| !row.is_equality).count()) as f64,
            at: Variables { zeta: vec![0.0; n], primal, dual },
            residuals: [n, n, n, m].map(|len| vec![0.0; len]),
            blocks: vec![[0.0; 3]; n],
            weighted_gradients: Mat::zeros(n + 1, m),
            normal: Mat::zeros(m, m),
            buffer: MemBuffer::new(llt::factor::cholesky_in_place_scratch::<f64>(m, Par::Seq, Default::default())),
        }
    }

    /// The multipliers ν of the rows.
    pub fn multipliers(&self) -> &[f64] {
        &self.at.dual[ROWS]
    }

    /// The slacks t of the rows.
    pub fn slacks(&self) -> &[f64] {
        &self.at.primal[ROWS]
    }

    /// sᵢ − zᵢ² = wᵢ²pᵢ for each coordinate: how far the iterate is from a point of the unrelaxed problem.
    pub fn excess(&self) -> Vec<f64> {
        self.at.primal[PARABOLA].iter().zip(&self.half_width).map(|(p, w)| p * w * w).collect()
    }

    /// The iterate in the program's own coordinates, z = m + wζ.
    pub fn z(&self) -> Vec<f64> {
        (0..self.half_width.len()).map(|i| self.middle[i] + self.half_width[i] * self.at.zeta[i]).collect()
    }

    /// The mean of the products slack·multiplier, (pᵀα + qᵀβ + tᵀν)/`pair_count`.
    pub fn mean_complementarity(&self) -> f64 {
        (0..3).map(|k| dot_piece(&self.at.primal[k], &self.at.dual[k])).sum::<f64>() / self.pair_count
    }

    /// Computes the residuals of the iterate, given the Lagrangian's `shift` μ = Σνκ and `slopes` g = a + Σνc. Returns
    /// the objective, and the largest violation of a row or of zᵢ² ≤ sᵢ (summed over i).
    pub fn update_residuals(&mut self, shift: f64, slopes: &[f64]) -> (f64, f64) {
        let z = self.z();
        let Variables { zeta, primal: [p, q, slacks], dual: [alpha, beta, _] } = &self.at;
        let mut value = 0.0;
        let mut square = 0.0;
        let mut violation = 0.0;
        for i in 0..z.len() {
            let middle = self.middle[i];
            let w = self.half_width[i];
            let curvature = self.program.curvatures[i];
            // s = m² + 2mwζ + w²σ
            let s = middle * (2.0 * z[i] - middle) + w * w * (1.0 - q[i]);
            value = value + 0.5 * curvature * s + self.program.linear[i] * z[i];
            square += s;
            // r_ζ = w(g + (λ + μ)m) + 2αζ
            self.residuals[0][i] = w * (slopes[i] + (curvature + shift) * middle) + 2.0 * alpha[i] * zeta[i];
            // r_σ = ½w²(λ + μ) − α + β
            self.residuals[1][i] = 0.5 * w * w * (curvature + shift) - alpha[i] + beta[i];
            // r_p = σ − ζ² − p
            self.residuals[2][i] = 1.0 - q[i] - zeta[i] * zeta[i] - p[i];
            violation += (z[i] * z[i] - s).max(0.0);
        }
        for (j, row) in self.program.rows.iter().enumerate() {
            let excess = row.excess(&z, square);
            // r_t = ½κΣs + cᵀz − h + t
            self.residuals[3][j] = excess + slacks[j];
            violation = f64::max(violation, if row.is_equality { excess.abs() } else { excess });
        }
        (value, violation)
    }

    /// Forms the matrix JᵀH⁻¹J + diag(t/ν) of the normal equations (7), and factors it. False if Cholesky breaks down.
    fn factor(&mut self) -> bool {
        let Variables { zeta, primal: [p, q, slacks], dual: [alpha, beta, nu] } = &self.at;
        let n = self.half_width.len();
        let mut weights = vec![0.0; n];
        let mut offsets = vec![0.0; n];
        let mut sigma_weight = 0.0;
        for i in 0..n {
            // Invert the block H of (6) by eliminating σ. With a = α/p and b = β/q, H⁻¹ = LDLᵀ has
            // D₁₁ = 1/(2α + 4ζ²ab/(a + b)),   L₂₁ = 2aζ/(a + b),   D₂₂ = 1/(a + b).
            let a = alpha[i] / p[i];
            let b = beta[i] / q[i];
            let half_width = self.half_width[i];
            let block = [
                1.0 / (2.0 * alpha[i] + 4.0 * zeta[i] * zeta[i] * a * b / (a + b)),
                2.0 * a * zeta[i] / (a + b),
                1.0 / (a + b),
            ];
            weights[i] = half_width * block[0].sqrt();
            offsets[i] = self.middle[i] + 0.5 * half_width * block[1];
            self.blocks[i] = block;
            sigma_weight += 0.25 * half_width.powi(4) * block[2];
        }
        // G = √D·LᵀJ. Its entry for ζᵢ is w√D₁₁·(c + κ(m + ½wL₂₁)). Its entries ½w²√D₂₂·κ for the σᵢ are all multiples
        // of κ, so one entry κ√(Σ¼w⁴D₂₂) gives the same GᵀG.
        for (j, row) in self.program.rows.iter().enumerate() {
            let column = self.weighted_gradients.col_as_slice_mut(j);
            for (((entry, normal), weight), offset) in column.iter_mut().zip(&row.normal).zip(&weights).zip(&offsets) {
                *entry = weight * (normal + row.curvature * offset);
            }
            column[n] = row.curvature * sigma_weight.sqrt();
        }
        // The lower triangle of GᵀG + diag(t/ν).
        let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        let g = self.weighted_gradients.as_ref();
        triangular::matmul(&mut self.normal, lower, Accum::Replace, g.transpose(), full, g, full, 1.0, Par::Seq);
        for (j, row) in self.program.rows.iter().enumerate() {
            self.normal[(j, j)] =
                (1.0 + REGULARISATION) * self.normal[(j, j)] + if row.is_equality { 0.0 } else { slacks[j] / nu[j] };
        }
        let stack = MemStack::new(&mut self.buffer);
        llt::factor::cholesky_in_place(self.normal.as_mut(), Default::default(), Par::Seq, stack, Default::default())
            .is_ok()
    }

    /// Solves the Newton system (1)–(5) for the direction towards slack·multiplier = `target`. The corrector passes the
    /// `predictor`, which supplies the second-order terms. [`Self::factor`] must have succeeded at this iterate.
    fn direction(&mut self, target: f64, predictor: Option<&Variables>) -> Variables {
        let at = &self.at;
        let rows = self.program.rows;
        let n = self.half_width.len();
        let Variables { zeta, primal: [p, q, slacks], dual: [alpha, beta, nu] } = at;
        let [r_zeta, r_sigma, r_parabola, r_rows] = &self.residuals;
        // The right sides of (5): e_p = τ − pα − Δp′Δα′, and likewise e_q and e_t.
        let product_residual = |k: usize, i: usize| {
            target - at.primal[k][i] * at.dual[k][i] - predictor.map_or(0.0, |d| d.primal[k][i] * d.dual[k][i])
        };
        // The constant of (3): e = r_p − Δζ′².
        let parabola_residual = |i: usize| r_parabola[i] - predictor.map_or(0.0, |d| d.zeta[i] * d.zeta[i]);
        // Step 1. Eliminate Δα and Δβ. With d = (e_p − αe)/p, that leaves the right side of (6),
        // f = (−r_ζ − 2Δα′Δζ′ − 2ζd,  −r_σ + d − e_q/q).
        let right: Vec<[f64; 2]> = (0..n)
            .map(|i| {
                let dual_change = (product_residual(PARABOLA, i) - alpha[i] * parabola_residual(i)) / p[i];
                let second_order = predictor.map_or(0.0, |d| 2.0 * d.dual[PARABOLA][i] * d.zeta[i]);
                let f_zeta = -r_zeta[i] - second_order - 2.0 * zeta[i] * dual_change;
                [f_zeta, -r_sigma[i] + dual_change - product_residual(CHORD, i) / q[i]]
            })
            .collect();
        // Multiplies a pair by coordinate i's inverse block H⁻¹ = LDLᵀ.
        let invert = |i: usize, [first, second]: [f64; 2]| {
            let [zeta_pivot, coupling, sigma_pivot] = self.blocks[i];
            let d_zeta = zeta_pivot * (first + coupling * second);
            [d_zeta, coupling * d_zeta + sigma_pivot * second]
        };

        // Step 2. Take H⁻¹f, the step if Δν were zero, to Δz = wΔζ and ΣΔs = Σ(2mΔz + w²Δσ).
        let mut d_z = vec![0.0; n];
        let mut square = 0.0;
        for i in 0..n {
            let [d_zeta, d_sigma] = invert(i, right[i]);
            d_z[i] = self.half_width[i] * d_zeta;
            square += 2.0 * self.middle[i] * d_z[i] + self.half_width[i] * self.half_width[i] * d_sigma;
        }
        // Step 3. Solve the normal equations (7) for Δν. Their right side is ½κΣΔs + cᵀΔz + r_t + e_t/ν.
        let row_side = |(j, row): (usize, &&Inequality)| {
            let of_slack = if row.is_equality { 0.0 } else { product_residual(ROWS, j) / nu[j] };
            0.5 * row.curvature * square + dot_piece(&row.normal, &d_z) + r_rows[j] + of_slack
        };
        let mut d_nu: Vec<f64> = rows.iter().enumerate().map(row_side).collect();
        let column = MatMut::from_column_major_slice_mut(&mut d_nu, rows.len(), 1);
        llt::solve::solve_in_place(self.normal.as_ref(), column, Par::Seq, MemStack::new(&mut self.buffer));

        // Step 4. Form Δg = ΣΔν·c and Δμ = ΣΔν·κ, so that JΔν = (w(Δg + Δμ·m), ½w²Δμ).
        let mut slopes = d_z;
        let mut shift = 0.0;
        slopes.fill(0.0);
        for (row, &d_nu) in rows.iter().zip(&d_nu) {
            axpy_piece(&mut slopes, d_nu, &row.normal);
            shift += d_nu * row.curvature;
        }
        // Step 5. Substitute back. By (6), (Δζ, Δσ) = H⁻¹(f − JΔν).
        let mut step = at.clone();
        for i in 0..n {
            let half_width = self.half_width[i];
            let first = right[i][0] - half_width * (slopes[i] + shift * self.middle[i]);
            let second = right[i][1] - 0.5 * half_width * half_width * shift;
            let [d_zeta, d_sigma] = invert(i, [first, second]);
            step.zeta[i] = d_zeta;
            // By (3), Δp = Δσ − 2ζΔζ + e and Δq = −Δσ.
            step.primal[PARABOLA][i] = d_sigma - 2.0 * zeta[i] * d_zeta + parabola_residual(i);
            step.primal[CHORD][i] = -d_sigma;
            // By (5), Δα = (e_p − αΔp)/p and Δβ = (e_q + βΔσ)/q.
            step.dual[PARABOLA][i] = (product_residual(PARABOLA, i) - alpha[i] * step.primal[PARABOLA][i]) / p[i];
            step.dual[CHORD][i] = (product_residual(CHORD, i) + beta[i] * d_sigma) / q[i];
        }
        // By (5), Δt = (e_t − tΔν)/ν.
        for (j, row) in rows.iter().enumerate() {
            step.primal[ROWS][j] =
                if row.is_equality { 0.0 } else { (product_residual(ROWS, j) - slacks[j] * d_nu[j]) / nu[j] };
        }
        step.dual[ROWS] = d_nu;
        step
    }

    /// The step length along `step` at which the first slack or multiplier of an inequality reaches zero.
    fn longest_step(&self, step: &Variables) -> f64 {
        let mut decay: f64 = 0.0;
        for k in 0..3 {
            for i in (0..step.primal[k].len()).filter(|&i| self.at.primal[k][i] > 0.0) {
                decay = decay.max(-step.primal[k][i] / self.at.primal[k][i]).max(-step.dual[k][i] / self.at.dual[k][i]);
            }
        }
        1.0 / decay
    }

    /// Takes one predictor-corrector step. False, with the iterate unchanged, if the factorisation fails or the
    /// direction is not finite.
    pub fn step(&mut self) -> bool {
        if !self.factor() {
            return false;
        }
        let mean = self.mean_complementarity();
        let mut predictor = self.direction(0.0, None);
        let affine_length = self.longest_step(&predictor).min(1.0);
        // Scaling the predictor by √length scales the second-order terms by the length of the step that it can take.
        predictor.for_each_part(|part| part.iter_mut().for_each(|entry| *entry *= affine_length.sqrt()));
        // The corrector's target is τ = mean·max((1 − the predictor's length)², 1e-4).
        let mut step = self.direction(mean * (1.0 - affine_length).powi(2).max(1e-4), Some(&predictor));
        let length = (STEP_SHARE * self.longest_step(&step)).min(1.0);
        let mut is_finite = true;
        step.for_each_part(|part| is_finite &= part.iter().sum::<f64>().is_finite());
        if is_finite {
            axpy_piece(&mut self.at.zeta, length, &step.zeta);
            for k in 0..3 {
                axpy_piece(&mut self.at.primal[k], length, &step.primal[k]);
                axpy_piece(&mut self.at.dual[k], length, &step.dual[k]);
            }
        }
        is_finite
    }
}

impl Variables {
    /// Calls `visit` on ζ, on each vector of slacks and on each vector of multipliers.
    fn for_each_part(&mut self, visit: impl FnMut(&mut Vec<f64>)) {
        std::iter::once(&mut self.zeta).chain(&mut self.primal).chain(&mut self.dual).for_each(visit);
    }
}
