"""Sparse linear constraints: equations beside projected GLTR, and convex problems beside Clarabel and OSQP."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import clarabel
import galahad_peers
import numpy as np
import osqp
import row_problems
import scipy.sparse as sp
from harness import RIGHT, Bench, Vector, geometric_mean, heading, limits, row
from one_ball import STORED_BYTES, TOLERANCE
from row_problems import RowProblem
from scipy.sparse.linalg import splu

N = 100_000
# The shift of the diagonal that lets SuperLU take dependent rows, for rows of length 1.
REGULARISATION = 1e-13
# The forms of GLTR's factor: whether it is of [[I, C'], [C, 0]] in place of CC', and SuperLU's ordering.
FORMS = ((False, "MMD_AT_PLUS_A"), (True, "COLAMD"), (True, "MMD_AT_PLUS_A"))
# The accuracies that OSQP is asked for, in turn, until its answer is right.
OSQP_TOLERANCES = (1e-5, 1e-7, 1e-9)


def projected_gltr(problem: RowProblem, form: tuple[bool, str], tolerance: float, stored: int) -> tuple[Vector, int]:
    """GLTR on the null space, from the shortest solution of the equations. Returns x and the products.

    SuperLU makes one of the FORMS of the factor, in its symmetric mode. A product takes one projection, which is not
    refined.
    """
    is_bordered, ordering = form
    lengths = np.sqrt(problem.rows.power(2).sum(axis=1))
    rows = sp.csr_array(sp.diags_array(1 / lengths) @ problem.rows)
    columns, (m, n) = sp.csr_array(rows.T), rows.shape
    shift = REGULARISATION * sp.eye_array(m)
    system = sp.block_array([[sp.eye_array(n), columns], [rows, -shift]]) if is_bordered else rows @ columns + shift
    factor = splu(sp.csc_array(system), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})

    def shortest(right_side: Vector) -> Any:
        return factor.solve(np.r_[np.zeros(n), right_side])[:n] if is_bordered else columns @ factor.solve(right_side)

    def project(v: Vector) -> Any:
        return v - shortest(rows @ v)

    base = shortest(problem.upper / lengths)
    gradient = project(project(problem.matrix @ base + problem.linear))
    operator = sp.linalg.LinearOperator((n, n), lambda v: project(problem.matrix @ v), dtype=float)
    tolerance /= float(np.linalg.norm(gradient))
    step, products = galahad_peers.gltr(operator, gradient, np.sqrt(1 - base @ base), tolerance, stored)
    return base + project(step), products


def solve(bench: Bench, problem: RowProblem) -> tuple[dict[str, Any], Vector]:
    """Our report on one thread, and our point."""
    out = bench.folder / "x.npy"
    report = bench.ours("solve", problem.write(bench.folder), "--out", out, "--threads", 1)
    return report, np.load(out).ravel()


def verdict(problem: RowProblem, seconds: float, x: Vector | None, best: float) -> float | str:
    """A solver's seconds if its point is right, and otherwise what went wrong."""
    if x is None:
        return "no answer"
    return seconds if abs(problem.value(x) - best) <= RIGHT * abs(best) else "wrong"


def gltr_seconds(bench: Bench, problem: RowProblem, x: Vector) -> float | str:
    """The time of projected GLTR with its fastest form of the factor, and with the vectors that spare a second pass."""
    # Its residual is to be as small as ours, which is relative to the whole gradient.
    tolerance = TOLERANCE * float(np.linalg.norm(problem.matrix @ x + problem.linear))
    outcome, least, best_run = "no answer", bench.time_limit, None
    for form in FORMS:
        # A form is given up once it is slower than an earlier one.
        run = partial(projected_gltr, problem, form, tolerance)
        seconds, answer = replace(bench, time_limit=least).theirs(partial(run, 0), repeats=1)
        if answer is not None and verdict(problem, seconds, answer[0], problem.value(x)) == "wrong":
            outcome = "wrong"
        elif answer is not None:
            least, best_run = seconds, partial(run, min(answer[1] // 2 + 2, STORED_BYTES // x.nbytes))
    return outcome if best_run is None else min(least, bench.theirs(best_run)[0])


def equations(bench: Bench) -> None:
    limits(
        f"GLTR {bench.time_limit:g} s a run", f"the fastest of {bench.repeats} runs", "one thread", "factors included"
    )
    heading("problem", "n", "equations", "status", "ballqp, s", "ms a product", "peak, MiB", "GLTR, s", "ratio")
    families: list[Callable[[], RowProblem]] = [
        partial(row_problems.flow, N),
        partial(row_problems.flow, 10 * N),
        partial(row_problems.probed_flow, N),
        partial(row_problems.flow, N, 3),
        partial(row_problems.control, N),
        partial(row_problems.budget, N),
        partial(row_problems.scattered, N),
    ]
    ratios, per_product = [], []
    for problem in (family() for family in families):
        ours, x = solve(bench, problem)
        seconds, theirs = ours["solve_seconds"], gltr_seconds(bench, problem, x)
        ratio = [seconds / theirs] if isinstance(theirs, float) else []
        ratios += ratio
        per_product.append(1e3 * seconds / ours["products"])
        sizes = [f"{size:,}" for size in problem.rows.shape[::-1]]
        cost = [seconds, per_product[-1], ours["peak_bytes"] // 2**20]
        row([problem.name, *sizes, ours["status"], *cost, theirs, *(ratio or [""])])
    print(f"\nOur time over GLTR's: {geometric_mean(ratios)}, and at worst {max(ratios, default=np.nan):.2f}.")
    print(f"On flow, a product takes {per_product[1] / per_product[0]:.1f} times as long at ten times the size.")


def by_clarabel(problem: RowProblem) -> Vector:
    """With its default accuracy, which is 1e-8 like ours."""
    rows, lower, upper = problem.rows, problem.lower, problem.upper
    is_equation = lower == upper
    has_upper, has_lower = (np.isfinite(side) & ~is_equation for side in (upper, lower))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solver = clarabel.DefaultSolver(
        sp.csc_matrix(sp.triu(problem.matrix)),
        problem.linear,
        sp.csc_matrix(sp.vstack([rows[is_equation], rows[has_upper], -rows[has_lower]])),
        np.r_[upper[is_equation], upper[has_upper], -lower[has_lower]],
        [clarabel.ZeroConeT(int(is_equation.sum())), clarabel.NonnegativeConeT(int(has_upper.sum() + has_lower.sum()))],
        settings,
    )
    return np.array(solver.solve().x)


def by_osqp(problem: RowProblem, tolerance: float) -> Vector:
    """With polishing, and no limit on its iterations."""
    solver = osqp.OSQP()
    data = sp.csc_matrix(problem.matrix), problem.linear, sp.csc_matrix(problem.rows), problem.lower, problem.upper
    solver.setup(*data, eps_abs=tolerance, eps_rel=tolerance, polishing=True, max_iter=10**9, verbose=False)
    return np.array(solver.solve(raise_error=False).x, dtype=float)


def osqp_seconds(bench: Bench, problem: RowProblem, best: float) -> float | str:
    """OSQP's time at the loosest tolerance that gives a right answer."""
    times = (verdict(problem, *bench.theirs(partial(by_osqp, problem, asked)), best) for asked in OSQP_TOLERANCES)
    return next((time for time in times if time != "wrong"), "wrong")


def convex(bench: Bench) -> None:
    limits(f"each peer {bench.time_limit:g} s a run", f"the fastest of {bench.repeats} runs", "one thread")
    heading("problem", "n", "rows", "status", "ballqp, s", "Clarabel, s", "OSQP, s")
    for problem in (
        row_problems.rising_fit(N),
        row_problems.obstacle(200),
        row_problems.cheapest_flow(100),
        row_problems.portfolio(20_000, 100),
        row_problems.cuts(N // 5),
    ):
        ours, x = solve(bench, problem)
        best, sizes = problem.value(x), [f"{size:,}" for size in problem.rows.shape[::-1]]
        theirs = [
            verdict(problem, *bench.theirs(partial(by_clarabel, problem)), best),
            osqp_seconds(bench, problem, best),
        ]
        row([problem.name, *sizes, ours["status"], ours["solve_seconds"], *theirs])
