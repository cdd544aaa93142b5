"""The trust-region subproblem and the smallest eigenpair."""

import json
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import galahad_peers
import numpy as np
import scipy.io
import scipy.sparse
from harness import RIGHT, Bench, Instance, Vector, geometric_mean, heading, load, read_matrix, read_vector, row
from scipy.optimize._trlib import get_trlib_quadratic_subproblem
from scipy.sparse.linalg import eigsh

N = 100_000
# GLTR may store as much as we may.
STORED_BYTES = 1 << 30


def grid(bench: Bench) -> Path:
    """The Laplacian of a square grid, shifted so that it is indefinite. Its lowest eigenvalues are crowded."""
    side = round(N**0.5)
    path = scipy.sparse.diags([-1.0, 1.5, -1.0], [-1, 0, 1], shape=(side, side))
    scipy.io.mmwrite(bench.folder / "grid.mtx", scipy.sparse.kronsum(path, path), symmetry="symmetric")
    return bench.folder / "grid.mtx"


def around(bench: Bench, path: Path) -> Instance:
    """A problem for a bare matrix: the unit ball, and a random gradient as long as a tenth of a typical product."""
    matrix = read_matrix(path)
    gradient = np.random.default_rng(0).normal(size=matrix.shape[0])
    gradient *= 0.1 * np.linalg.norm(matrix @ gradient) / (gradient @ gradient)
    scipy.io.mmwrite(bench.folder / "gradient.mtx", gradient[:, None])
    problem = bench.folder / "problem.toml"
    problem.write_text(f'matrix = {json.dumps(str(path.resolve()))}\nlinear = "gradient.mtx"\n[[ball]]\nradius = 1\n')
    return load(path.stem, problem)


def instances(bench: Bench, families: list[str]) -> Iterator[Instance]:
    for family in families:
        for n, density in (2000, 1e-2), (N, 1e-5), (N, 1e-4):
            yield load(f"{family}, n = {n}, density {density:.0e}", bench.generate(family, n, density))
    for path in [grid(bench), *bench.files]:
        yield around(bench, path)


def trust_krylov(matrix: Any, gradient: Vector, radius: float) -> Vector:
    subproblem = get_trlib_quadratic_subproblem(galahad_peers.TOLERANCE, galahad_peers.TOLERANCE)
    model = subproblem(np.zeros_like(gradient), lambda _: 0.0, lambda _: gradient, None, lambda _, v: matrix @ v)
    return np.array(model.solve(radius)[0])


def steps(bench: Bench) -> None:
    peers: dict[str, Callable[[Any, Vector, float], Vector]] = {
        "GLTR": partial(galahad_peers.gltr, stored_vectors=0),
        "GLTR, stored": lambda a, g, r: galahad_peers.gltr(a, g, r, min(STORED_BYTES // g.nbytes, g.size)),
        "TRS": galahad_peers.trs,
        "trust-krylov": trust_krylov,
    }
    ratios: dict[str, list[float]] = {name: [] for name in peers}
    heading("seconds", "ballqp", *peers)
    for instance in instances(bench, ["trs", "trs-hard"]):
        ours = bench.ours("solve", instance.path, "--out", bench.folder / "x.mtx")
        runs: list[tuple[float, Vector | None]] = [(ours["solve_seconds"], read_vector(bench.folder / "x.mtx"))]
        runs += [
            bench.theirs(partial(peer, instance.matrix, instance.linear, instance.balls[0][1]))
            for peer in peers.values()
        ]
        values = [instance.value(x) for _, x in runs]
        best = min(values)
        errors = [(value - best) / abs(best) for value in values]
        cells = [
            "no answer" if x is None else f"{seconds:.3g}" + ("" if error <= RIGHT else f", wrong by {error:.1e}")
            for (seconds, x), error in zip(runs, errors, strict=True)
        ]
        if ours["status"] != "optimal":
            cells[0] += f", {ours['status']}"
        if (ours["lower_bound"] or -np.inf) > best + 1e-10 * abs(best):
            cells[0] += ", FALSE BOUND"
        row([instance.name, *cells])
        for name, (seconds, _), error in zip(peers, runs[1:], errors[1:], strict=True):
            if max(error, errors[0]) <= RIGHT:
                ratios[name].append(runs[0][0] / seconds)
    row(["ours over theirs, where right", "", *map(geometric_mean, ratios.values())])


def eigenpairs(bench: Bench) -> None:
    """eigsh is asked for the residual that we reached, and both pairs are measured afresh."""
    heading("matrix", "ballqp, s", "residual", "eigsh, s", "residual", "ratio")
    for instance in instances(bench, ["trs"]):
        matrix, source = instance.matrix, instance.path.parent / tomllib.loads(instance.path.read_text())["matrix"]
        ours = bench.ours("eig", source, "--out", bench.folder / "v.mtx")
        start, tol = np.random.default_rng(0).normal(size=matrix.shape[0]), ours["residual"] / abs(ours["eigenvalue"])
        seconds, theirs = bench.theirs(partial(eigsh, matrix, 1, which="SA", tol=tol, v0=start))
        value, residual = rayleigh(matrix, read_vector(bench.folder / "v.mtx"))
        cells: list[object] = ["no answer", "", ""]
        if theirs is not None:
            other, their_residual = rayleigh(matrix, theirs[1].ravel())
            is_same = abs(value - other) <= residual + their_residual
            cells = [
                seconds,
                their_residual,
                ours["solve_seconds"] / seconds if is_same else f"{value} against {other}",
            ]
        row([instance.name, ours["solve_seconds"], residual, *cells])


def rayleigh(matrix: Any, vector: Vector) -> tuple[float, float]:
    unit = vector / np.linalg.norm(vector)
    value = float(unit @ (matrix @ unit))
    return value, float(np.linalg.norm(matrix @ unit - value * unit))
