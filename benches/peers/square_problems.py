"""Linear least-squares problems, and their files."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from harness import RIGHT, Vector
from row_problems import gradient


@dataclass
class SquareProblem:
    """Minimise |Bx - d|^2/2 within the radius, and with every variable between the bounds."""

    name: str
    matrix: Any
    target: Vector
    radius: float = np.inf
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def write(self, folder: Path) -> Path:
        name = "B.npz" if sp.issparse(self.matrix) else "B.npy"
        if sp.issparse(self.matrix):
            sp.save_npz(folder / name, self.matrix, compressed=False)
        else:
            np.save(folder / name, self.matrix)
        np.save(folder / "d.npy", self.target)
        bounds = "".join(f"{key} = {side}\n" for key, side in zip(("lower", "upper"), self.bounds, strict=True))
        ball = f"[[ball]]\nradius = {self.radius!r}\n" if self.radius < np.inf else ""
        (folder / "problem.toml").write_text(f'{bounds}[least_squares]\nmatrix = "{name}"\ntarget = "d.npy"\n{ball}')
        return folder / "problem.toml"

    def value(self, x: Vector | None) -> float:
        """The objective at x once that is moved into the constraints, or infinity if x is missing or far outside."""
        if x is None or not np.isfinite(x).all():
            return np.inf
        inside = x.clip(*self.bounds) * min(1.0, self.radius / float(np.linalg.norm(x)))
        is_near = np.linalg.norm(inside - x) <= RIGHT * np.linalg.norm(x)
        return float(np.sum((self.matrix @ inside - self.target) ** 2) / 2) if is_near else np.inf

    def between(self, lower: float, upper: float) -> "SquareProblem":
        """The same objective with these bounds, and no ball."""
        return replace(self, radius=np.inf, bounds=(lower, upper))


def measured(name: str, matrix: Any, truth: Vector, noise: float, share: float = 1.0) -> SquareProblem:
    """The data are B times the truth, with this relative noise. The radius is a share of the truth's length."""
    clean = matrix @ truth
    errors = np.random.default_rng(1).standard_normal(clean.size)
    target = clean + noise * np.linalg.norm(clean) / np.linalg.norm(errors) * errors
    return SquareProblem(name, matrix, target, share * float(np.linalg.norm(truth)))


def picture(side: int) -> Vector:
    """A disc with a hole, and a bar, on a dark ground."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    ring = abs(np.hypot(x + 0.2, y) - 0.4) < 0.15
    return np.asarray(ring + 0.5 * ((abs(x - 0.7) < 0.1) & (abs(y) < 0.6)), dtype=float).ravel()


def blur(side: int, noise: float) -> SquareProblem:
    """A picture under a binomial blur of 5 x 5 pixels."""
    line = sp.diags_array(np.array([1, 4, 6, 4, 1]) / 16, offsets=range(-2, 3), shape=(side, side))
    return measured(f"blur, noise {noise:g}", sp.csr_array(sp.kron(line, line)), picture(side), noise)


def tomography(side: int, angles: int) -> SquareProblem:
    """Sums of a picture along parallel rays. Each pixel counts for the nearest ray at each angle."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(side) - side / 2] * 2))
    turns = np.pi * np.arange(angles)[:, None] / angles
    rays = np.rint(x * np.cos(turns) + y * np.sin(turns) + side).astype(int) + 2 * side * np.arange(angles)[:, None]
    matrix = sp.csr_array((np.ones(rays.size), (rays.ravel(), np.tile(np.arange(side * side), angles))))
    return measured("tomography", matrix[np.diff(matrix.indptr) > 0], picture(side), 0.01, 0.97)


def regression(name: str, m: int, n: int) -> SquareProblem:
    """Eight entries in each row, at random places."""
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(m), 8), rng.integers(n, size=8 * m)
    return measured(name, sp.csr_array((rng.standard_normal(8 * m), places), (m, n)), rng.standard_normal(n), 0.1, 0.6)


def levelling(side: int) -> SquareProblem:
    """Heights on a grid from their differences, which leave a constant open."""
    return measured("levelling", gradient(side, side), picture(side) - picture(side).mean(), 0.1, 0.9)


def dense(m: int, n: int) -> SquareProblem:
    """A dense random matrix whose columns fall in size from 1 to 0.01."""
    rng = np.random.default_rng(0)
    return measured("dense", rng.standard_normal((m, n)) * np.logspace(0, -2, n), rng.standard_normal(n), 0.01, 0.9)


def decays(m: int, n: int) -> SquareProblem:
    """A signal as a sum of decaying exponentials, whose matrix is singular to working precision."""
    truth = np.isin(np.arange(n), [n // 5, n // 2, 3 * n // 4]).astype(float)
    return measured("decays", np.exp(-np.outer(np.linspace(0, 8, m), np.logspace(-1, 1, n))), truth, 1e-3)
