"""Linear least squares: in a ball beside GALAHAD's LSTR, and within bounds beside SciPy's `lsq_linear`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import galahad_peers
import numpy as np
import scipy.optimize
import scipy.sparse as sp
import square_problems as families
from harness import RIGHT, Bench, Vector, geometric_mean, heading, limits, read_matrix, row
from one_ball import STORED_BYTES, TOLERANCE
from square_problems import SquareProblem

N = 100_000
SIDE = 316
# The accuracies that a peer is asked for, in turn, until its answer is right.
LSTR_TOLERANCES = (TOLERANCE, 1e-11, 1e-14)
SCIPY_TOLERANCES = (1e-7, 1e-10, 1e-13)


def ours(bench: Bench, problem: SquareProblem) -> tuple[dict[str, Any], float]:
    """Our report on one thread, and the value of our point."""
    out = bench.folder / "x.npy"
    report = bench.ours("solve", problem.write(bench.folder), "--out", out, "--threads", 1)
    return report, problem.value(np.load(out).ravel())


def sizes(problem: SquareProblem) -> list[str]:
    return [f"{size:,}" for size in problem.matrix.shape]


def problems_in_a_ball(bench: Bench) -> Iterator[SquareProblem]:
    yield families.blur(SIDE, 1e-2)
    yield families.blur(SIDE, 1e-3)
    yield families.tomography(SIDE // 2, 60)
    yield families.regression("tall", 4 * N, N)
    yield families.regression("wide", N // 2, N)
    yield families.levelling(SIDE)
    yield families.dense(4000, 1000)
    for path in bench.files:
        matrix = read_matrix(path)
        yield families.measured(path.stem, matrix, np.ones(matrix.shape[1]), 0.01, 0.9)


def by_lstr(bench: Bench, problem: SquareProblem, our_value: float) -> tuple[float | str, int | str, float]:
    """LSTR's seconds, products and value, at the loosest tolerance that gives a right answer.

    It runs plain, and with just the stored vectors that spare its second pass. Its transpose is made beforehand.
    """
    transposed = sp.csr_array(problem.matrix.T) if sp.issparse(problem.matrix) else problem.matrix.T
    for tolerance in LSTR_TOLERANCES:
        run = partial(galahad_peers.lstr, problem.matrix, transposed, problem.target, problem.radius, tolerance)
        plain = bench.theirs(partial(run, 0))
        if plain[1] is None:
            return "no answer", "", np.inf
        x, products = plain[1]
        stored = bench.theirs(partial(run, min(products // 2 + 2, STORED_BYTES // x.nbytes)))
        runs = [(seconds, answer[1], problem.value(answer[0])) for seconds, answer in (plain, stored) if answer]
        right = [run for run in runs if run[2] <= (1 + RIGHT) * our_value]
        if right:
            return min(right)
    return "wrong", "", np.inf


def in_a_ball(bench: Bench) -> None:
    limits(f"LSTR {bench.time_limit:g} s a run", f"the fastest of {bench.repeats} runs", "one thread")
    heading("problem", "m", "n", "status", "ballqp, s", "products", "LSTR, s", "products", "ratio")
    ratios = []
    for problem in problems_in_a_ball(bench):
        report, value = ours(bench, problem)
        seconds, products, their_value = by_lstr(bench, problem, value)
        status = report["status"] if value <= (1 + RIGHT) * their_value else "wrong"
        ratio = [report["solve_seconds"] / seconds] if isinstance(seconds, float) else []
        ratios += ratio
        cost = [report["solve_seconds"], report["products"], seconds, products]
        row([problem.name, *sizes(problem), status, *cost, *(ratio or [""])])
    print(f"\nOur time over LSTR's: {geometric_mean(ratios)}, and at worst {max(ratios, default=np.nan):.2f}.")


def by_scipy(problem: SquareProblem, method: str, tolerance: float) -> Vector:
    """By `lsq_linear` with this method, or by `nnls`."""
    if method == "nnls":
        return np.asarray(scipy.optimize.nnls(problem.matrix, problem.target, maxiter=10**6)[0])
    options = {"tol": tolerance, "lsmr_tol": "auto", "max_iter": 10**6}
    return np.asarray(scipy.optimize.lsq_linear(problem.matrix, problem.target, problem.bounds, method, **options).x)


def scipy_seconds(bench: Bench, problem: SquareProblem, method: str, our_value: float) -> tuple[float | str, float]:
    """The time and the value of a method of SciPy's, at the loosest tolerance that gives a right answer."""
    for tolerance in SCIPY_TOLERANCES:
        seconds, x = bench.theirs(partial(by_scipy, problem, method, tolerance))
        if x is None or problem.value(x) <= (1 + RIGHT) * our_value:
            return "no answer" if x is None else seconds, problem.value(x)
    return "wrong", np.inf


def within_bounds(bench: Bench) -> None:
    limits(f"SciPy {bench.time_limit:g} s a run", f"the fastest of {bench.repeats} runs", "one thread")
    heading("problem", "m", "n", "bounds", "status", "ballqp, s", "trf, s", "bvls, s", "nnls, s")
    for problem in (
        families.blur(100, 1e-2).between(0, 1),
        families.tomography(64, 90).between(0, np.inf),
        families.regression("tall", 4 * N, N).between(0, np.inf),
        families.dense(2000, 500).between(0, np.inf),
        families.decays(1000, 300).between(0, np.inf),
    ):
        report, value = ours(bench, problem)
        methods = ["trf"] if sp.issparse(problem.matrix) else ["trf", "bvls", "nnls"]
        seconds, values = zip(*(scipy_seconds(bench, problem, method, value) for method in methods), strict=True)
        status = report["status"] if value <= (1 + RIGHT) * min(values) else "wrong"
        bounds = "{:g} to {:g}".format(*problem.bounds)
        row([problem.name, *sizes(problem), bounds, status, report["solve_seconds"], *(*seconds, "", "")[:3]])
