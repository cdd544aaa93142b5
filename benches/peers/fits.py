"""Nonlinear least squares beside SciPy's `least_squares`, on functions of Moré, Garbow and Hillstrom (1981)."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import ballqp
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from harness import RIGHT, Bench, Vector, geometric_mean, heading, limits, row

N = 100_000
# A cost below this share of the start's counts as zero.
ZERO = 1e-20
# SciPy's settings, which are tried in turn until its answer is right: its defaults, and its tightest.
SCIPY_SETTINGS: tuple[dict[str, Any], ...] = ({}, {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10**5})


@dataclass
class Fit:
    name: str
    residuals: Callable[[Vector], Any]
    start: Any
    options: dict[str, Any] = field(default_factory=dict)

    def cost(self, x: Any) -> float:
        return float(np.sum(np.square(self.residuals(np.asarray(x, dtype=float)))) / 2)


def small_fits() -> Iterator[Fit]:
    i, t = np.arange(1, 11), np.arange(1, 21) / 5
    yield Fit("Rosenbrock", lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1])
    yield Fit(
        "Powell, badly scaled", lambda x: np.array([1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001]), [0.0, 1.0]
    )
    yield Fit("Brown, badly scaled", lambda x: np.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1.0, 1.0])
    yield Fit("Jennrich and Sampson", lambda x: 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1]), [0.3, 0.4])
    yield Fit(
        "Brown and Dennis",
        lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2,
        [25.0, 5, -5, -1],
    )
    yield Fit(
        "Box",
        lambda x: np.exp(-i / 10 * x[0]) - np.exp(-i / 10 * x[1]) - x[2] * (np.exp(-i / 10) - np.exp(-i)),
        [0.0, 10, 20],
    )
    powers = np.vander(np.arange(1, 30) / 29, 12, increasing=True)

    def watson(x: Vector) -> Vector:
        slopes = powers[:, :-1] @ (np.arange(1, 12) * x[1:])
        return np.asarray(np.r_[slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1])

    yield Fit("Watson", watson, np.zeros(12))


def large_fits() -> Iterator[Fit]:
    band = sp.csr_array(sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)))

    def broyden(x: Vector) -> Vector:
        return np.asarray((3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1)

    def rosenbrock(x: Vector) -> Vector:
        return np.asarray(np.c_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]].ravel())

    yield Fit("Broyden, tridiagonal", broyden, -np.ones(N), {"jac_sparsity": band})
    yield Fit("Rosenbrock, extended", rosenbrock, np.tile([-1.2, 1], N // 2), {"jac_sparsity": band})
    yield Fit(
        "the same, x <= 0.9", rosenbrock, np.tile([-1.2, 0.5], N // 2), {"jac_sparsity": band, "bounds": (-2, 0.9)}
    )


def run(solver: Callable[..., Any], fit: Fit, settings: dict[str, Any]) -> tuple[Vector, int]:
    """The point, and every call of the residuals, those for differences included."""
    # The process is new, and makes its pool of threads at the first call.
    os.environ["RAYON_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore")
    calls = 0

    def counted(x: Vector) -> Any:
        nonlocal calls
        calls += 1
        return fit.residuals(x)

    return solver(counted, fit.start, **fit.options, **settings).x, calls


def compare(bench: Bench) -> None:
    limits(f"{bench.time_limit:g} s a run", f"the fastest of {bench.repeats} runs", "one thread", "no Jacobian given")
    heading("function", "n", "ballqp, ms", "calls", "SciPy's defaults", "its best", "ms", "calls", "ratio")
    ratios = []
    for fit in (*small_fits(), *large_fits()):
        methods = ["trf", "dogbox"] if fit.options else ["trf", "dogbox", "lm"]
        trials = [{"method": method} | settings for settings in SCIPY_SETTINGS for method in methods]
        ours = bench.theirs(partial(run, ballqp.least_squares, fit, {}))
        theirs = [bench.theirs(partial(run, scipy.optimize.least_squares, fit, settings)) for settings in trials]
        costs = [np.inf if answer is None else fit.cost(answer[0]) for _, answer in (ours, *theirs)]
        is_right = [cost <= (1 + RIGHT) * min(costs) + ZERO * fit.cost(fit.start) for cost in costs]

        cells: list[object] = [1e3 * ours[0], ours[1][1]] if ours[1] and is_right[0] else ["wrong", ""]
        cells.append("right" if is_right[1] else "wrong" if theirs[0][1] else "no answer")
        right = [(seconds, answer[1], k) for k, (seconds, answer) in enumerate(theirs) if answer and is_right[1 + k]]
        if right:
            seconds, calls, k = min(right)
            ratios += [ours[0] / seconds] * is_right[0]
            label = trials[k]["method"] + ", tight" * ("ftol" in trials[k])
            cells += [label, 1e3 * seconds, calls, ours[0] / seconds if is_right[0] else ""]
        row([fit.name, f"{len(fit.start):,}", *(cells + ["none", "", "", ""])[:7]])
    print(f"\nOur time over SciPy's best: {geometric_mean(ratios)}.")
