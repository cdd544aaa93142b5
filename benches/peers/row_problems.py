"""Problems with sparse linear constraints, lower <= Cx <= upper, and their files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from harness import RIGHT, Vector


@dataclass
class RowProblem:
    """Minimise x'Ax/2 + a'x under the rows, and within the unit ball if `has_ball`."""

    name: str
    matrix: Any
    linear: Vector
    rows: Any
    lower: Vector
    upper: Vector
    has_ball: bool = False

    def write(self, folder: Path) -> Path:
        for name, matrix in ("A", self.matrix), ("C", self.rows):
            sp.save_npz(folder / name, sp.csr_array(matrix), compressed=False)
        for name, vector in ("a", self.linear), ("lower", self.lower), ("upper", self.upper):
            np.save(folder / name, vector)
        table = '[[linear_constraints]]\nmatrix = "C.npz"\nlower = "lower.npy"\nupper = "upper.npy"\n'
        ball = "[[ball]]\nradius = 1\n" if self.has_ball else ""
        (folder / "problem.toml").write_text(f'matrix = "A.npz"\nlinear = "a.npy"\n{table}{ball}')
        return folder / "problem.toml"

    def value(self, x: Vector | None) -> float:
        """The objective at x, or infinity if x is missing or misses a row by over RIGHT of its typical terms."""
        if x is None or not np.isfinite(x).all() or (self.has_ball and np.linalg.norm(x) > 1 + RIGHT):
            return np.inf
        values, typical_terms = self.rows @ x, abs(self.rows).sum(axis=1) * np.sqrt(np.mean(x * x))
        if np.any(np.maximum(self.lower - values, values - self.upper) > RIGHT * typical_terms):
            return np.inf
        return float(x @ (self.matrix @ x) / 2 + self.linear @ x)


def gradient(*sides: int) -> Any:
    """The differences along every edge of a grid with these sides."""
    rows = sp.csr_array((0, 1))
    for side in sides:
        along = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
        rows = sp.vstack([sp.kron(rows, sp.eye_array(side)), sp.kron(sp.eye_array(rows.shape[1]), along)])
    return sp.csr_array(rows)


def laplacian(*sides: int) -> Any:
    return gradient(*sides).T @ gradient(*sides)


def on_equations(name: str, rows: Any, matrix: Any = None) -> RowProblem:
    """An indefinite problem in the unit ball, on equations that pass near its centre. The multiplier of the ball at the
    planted minimiser exceeds minus the least eigenvalue by a two-hundredth of the spectrum's width. The spectrum of
    `matrix` must lie in [-2, 2]. Gershgorin's discs show that for the default one."""
    rng, n = np.random.default_rng(0), rows.shape[1]
    x = rng.standard_normal(n)
    x /= np.linalg.norm(x)
    matrix = laplacian(n) - 2 * sp.eye_array(n) if matrix is None else matrix
    push = rows.T @ rng.standard_normal(rows.shape[0])
    linear = -(matrix @ x + 2.02 * x) - 2 * push / np.linalg.norm(push)
    return RowProblem(name, sp.csr_array(matrix), linear, sp.csr_array(rows), rows @ x, rows @ x, has_ball=True)


def flow(n: int, dimension: int = 2) -> RowProblem:
    """Conservation at every node of a grid with about n edges. One row is redundant."""
    side = round((n / dimension) ** (1 / dimension))
    return on_equations("flow" if dimension == 2 else "flow in space", gradient(*[side] * dimension).T)


def probed_flow(n: int) -> RowProblem:
    """As `flow`, with a matrix whose Gershgorin discs are too wide for a proof."""
    rows = flow(n).rows
    size = rows.shape[1]
    # A rotation of each pair of variables keeps the spectrum, and spreads each row over more entries.
    rotation = sp.kron(sp.eye_array(size // 2), np.array([[0.6, 0.8], [-0.8, 0.6]]))
    return on_equations("flow, probed", rows, rotation.T @ (laplacian(size) - 2 * sp.eye_array(size)) @ rotation)


def control(n: int) -> RowProblem:
    """A state equation Ku = f/100 on a square grid."""
    side = round((n / 2) ** 0.5)
    return on_equations("control", sp.hstack([laplacian(side, side), -0.01 * sp.eye_array(side * side)]))


def budget(n: int) -> RowProblem:
    """Groups of four variables that share the first one, and one dense row."""
    groups = sp.kron(sp.eye_array(n // 4), np.ones((1, 4)), format="csc")
    shared = sp.hstack([np.ones((n // 4, 1)), groups[:, 1:]])
    return on_equations("budget", sp.vstack([shared, np.random.default_rng(1).uniform(0.5, 2, (1, n))]))


def scattered(n: int) -> RowProblem:
    """Random rows of six entries, whose factor fills in."""
    rng = np.random.default_rng(1)
    places = np.arange(3 * n) // 6, rng.integers(n, size=3 * n)
    return on_equations("scattered", sp.csr_array((rng.standard_normal(3 * n), places), shape=(n // 2, n)))


def convex(name: str, matrix: Any, linear: Vector, *tables: tuple[Any, Any, Any]) -> RowProblem:
    """A problem with no ball, from tables (C, lower, upper) in which one number may serve as all of a side."""
    lower, upper = (np.concatenate([np.broadcast_to(t[side], t[0].shape[0]) for t in tables]) for side in (1, 2))
    rows = sp.csr_array(sp.vstack([table[0] for table in tables]))
    return RowProblem(name, sp.csr_array(matrix), linear, rows, lower.astype(float), upper.astype(float))


def rising_fit(n: int) -> RowProblem:
    """The rising sequence nearest to a noisy one."""
    noisy = np.log1p(np.arange(n)) + np.random.default_rng(0).standard_normal(n)
    return convex("rising fit", sp.eye_array(n), -noisy, (gradient(n), 0, np.inf))


def obstacle(side: int) -> RowProblem:
    """A loaded membrane on a wavy floor."""
    string, n = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)), side * side
    floor = 0.1 * np.sin(np.arange(n) // side * 9 / side) - 0.2
    return convex("obstacle", sp.kronsum(string, string), np.full(n, 8 / n), (sp.eye_array(n), floor, 1))


def cheapest_flow(side: int) -> RowProblem:
    """A linear program: the flow of least cost on a grid, within capacities."""
    rng, rows = np.random.default_rng(0), gradient(side, side).T
    n = rows.shape[1]
    supplies = rows @ rng.uniform(-1, 1, n)
    tables = (rows, supplies, supplies), (sp.eye_array(n), -1, 1)
    return convex("cheapest flow", sp.csr_array((n, n)), rng.standard_normal(n), *tables)


def portfolio(assets: int, factors: int) -> RowProblem:
    """Holdings x on the simplex, with the risk of a factor model. The exposures y = F'x are variables too."""
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((factors, assets)) * (rng.random((factors, assets)) < 0.2)
    holdings = sp.eye_array(assets, assets + factors)
    return convex(
        "portfolio",
        sp.diags_array(np.r_[rng.uniform(1, 10, assets), np.ones(factors)]),
        np.r_[-0.1 * rng.random(assets), np.zeros(factors)],
        (sp.hstack([sp.csr_array(loadings), -sp.eye_array(factors)]), 0, 0),
        (sp.csr_array(np.ones((1, assets))) @ holdings, 1, 1),
        (holdings, 0, np.inf),
    )


def cuts(n: int) -> RowProblem:
    """Random two-sided rows, whose factor fills in."""
    rows = scattered(n).rows
    return convex("cuts", laplacian(n) + sp.eye_array(n), np.random.default_rng(0).standard_normal(n), (rows, -1, 1))
