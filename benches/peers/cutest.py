"""Performance profiles on CUTEst (Gould, Orban and Toint, 2015), in the translation S2MPJ (Gratton and Toint)."""

import contextlib
import csv
import functools
import importlib
import importlib.util
import io
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ballqp
import galahad_peers
import numpy as np
import scipy.optimize
from harness import Bench, Vector, geometric_mean, heading, limits, row, save

GTOL, BUDGET = 1e-6, 1000
LARGEST, EVERY = 20, 3
# A point solves a problem if its gradient is within this, and no curvature in the variables' own units is below this.
STATIONARY, SADDLE = 10 * GTOL, -1e-3
PEERS = {
    "no bounds": ["trust-krylov", "trust-exact", "TRU"],
    "bounds": ["L-BFGS-B", "TNC", "TRB"],
    "gradient only": ["BFGS", "L-BFGS-B"],
}


class Spent(Exception):
    """The budget of points is used up."""


def collection() -> Path:
    found = importlib.util.find_spec("optiprofiler")
    assert found and found.origin
    return Path(found.origin).parent / "problem_libs" / "s2mpj"


class Problem:
    """Counts the points at which the value or the gradient is asked for, and keeps the best."""

    def __init__(self, name: str) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self.source = getattr(importlib.import_module(name), name)()
        sides = self.source.xlower.ravel(), self.source.xupper.ravel()
        self.lower, self.upper = (np.where(abs(side) >= 1e20, side * np.inf, side) for side in sides)
        self.start = self.source.x0.ravel().clip(self.lower, self.upper)
        self.points, self.least, self.best = 0, np.inf, self.start
        self.first = functools.lru_cache(4)(self._first)
        self.second = functools.lru_cache(2)(lambda key: self.source.fgHx(np.frombuffer(key)[:, None])[2].toarray())

    def _first(self, key: bytes) -> tuple[float, Vector]:
        self.points += 1
        if self.points > BUDGET:
            raise Spent
        x = np.frombuffer(key)
        value, gradient = self.source.fgx(x[:, None])
        value = float(np.ravel(value)[0])
        if value < self.least and np.array_equal(x, x.clip(self.lower, self.upper)):
            self.least, self.best = value, x
        return value, gradient.ravel()

    def value(self, x: Vector) -> float:
        return self.first(x.tobytes())[0]

    def gradient(self, x: Vector) -> Vector:
        return self.first(x.tobytes())[1].copy()

    def hessian(self, x: Vector) -> Any:
        return self.second(x.tobytes()).copy()

    def is_solved_by(self, x: Vector) -> bool:
        self.points = 0
        if not abs(x - (x - self.gradient(x)).clip(self.lower, self.upper)).max() <= STATIONARY:
            return False
        inside = np.minimum(x - self.lower, self.upper - x) > np.sqrt(GTOL)
        block = self.hessian(x)[np.ix_(inside, inside)]
        units = np.sqrt(np.maximum(1, abs(block.diagonal())))
        scaled = block / np.outer(units, units)
        return bool(np.isfinite(block).all() and np.linalg.eigvalsh(scaled).min(initial=0) >= SADDLE)


def minimise(problem: Problem, solver: str, kind: str) -> Vector:
    if solver in ("TRU", "TRB"):
        bounds = (problem.lower, problem.upper) if kind == "bounds" else None
        return galahad_peers.minimise(problem.value, problem.gradient, problem.hessian, problem.start, bounds, GTOL)
    given: dict[str, Any] = {"bounds": scipy.optimize.Bounds(problem.lower, problem.upper)} if kind == "bounds" else {}
    if solver == "trust-exact":
        given["hess"] = problem.hessian
    elif solver in ("ballqp", "trust-krylov") and kind != "gradient only":
        given["hessp"] = lambda x, v: problem.hessian(x) @ v
    # No test but that of the gradient may end a run.
    only_gtol: dict[str, Any] = {"L-BFGS-B": {"ftol": 0}, "TNC": {"ftol": 0, "xtol": 0, "maxfun": BUDGET}}
    options = only_gtol.get(solver, {"maxiter": BUDGET}) | {"gtol": GTOL}
    method: str | Callable[..., Any] = ballqp.minimize if solver == "ballqp" else solver
    found = scipy.optimize.minimize(
        problem.value, problem.start, jac=problem.gradient, method=method, options=options, **given
    )
    return np.asarray(found.x)


def cost(name: str, solver: str, kind: str) -> float:
    """The points that a solver needs. Infinite if it ends at no solution."""
    with warnings.catch_warnings(action="ignore"):
        problem = Problem(name)
        try:
            x = minimise(problem, solver, kind)
        except (Spent, ValueError, ArithmeticError, SystemError):
            x = problem.best
        points = min(problem.points, BUDGET)
        return points if problem.is_solved_by(x) else np.inf


def compare(bench: Bench) -> None:
    sys.path += [str(collection() / "src"), str(collection() / "src" / "python_problems")]
    with (collection() / "probinfo_python.csv").open() as table:
        listed = [entry for entry in csv.DictReader(table) if int(entry["dim"]) <= LARGEST]
    limits(f"one problem in {EVERY} of those with n ≤ {LARGEST}", f"{BUDGET} points and {bench.time_limit:g} s a run")
    heading("problems", "solver", "solved", "fewest points", "our points over its, where both solve")
    costs = {}
    for kind, peers in PEERS.items():
        names = sorted(
            entry["problem_name"] for entry in listed if entry["ptype"] == ("b" if kind == "bounds" else "u")
        )[::EVERY]
        runs = [
            [bench.theirs(functools.partial(cost, name, solver, kind), 1)[1] for name in names]
            for solver in ["ballqp", *peers]
        ]
        costs[kind] = np.array([[np.inf if points is None else points for points in run] for run in runs])
        for solver, own in zip(["ballqp", *peers], costs[kind], strict=True):
            both = np.isfinite(own + costs[kind][0])
            ratio = "" if solver == "ballqp" else geometric_mean(list(costs[kind][0][both] / own[both]))
            fewest = np.isfinite(own) & (own == costs[kind].min(axis=0))
            row([f"{kind}, {len(names)}", solver, np.isfinite(own).sum(), fewest.sum(), ratio])
    if bench.plot:
        draw(bench.plot, costs)


def draw(path: Path, costs: dict[str, Any]) -> None:
    """The share of the problems that a solver solves within each factor of the best (Dolan and Moré, 2002)."""
    import matplotlib.figure

    figure = matplotlib.figure.Figure(figsize=(10, 3.6), layout="constrained")
    factors = np.geomspace(1, 32, 60)
    for axes, (kind, table) in zip(figure.subplots(1, len(costs), sharey=True), costs.items(), strict=True):
        for solver, own, style in zip(["ballqp", *PEERS[kind]], table, ["-", "--", "-.", ":"], strict=False):
            shares = [np.mean(np.isfinite(own) & (own <= factor * table.min(axis=0))) for factor in factors]
            axes.semilogx(factors, shares, style, label=solver, base=2)
        axes.set(title=kind, xlabel="points, over the fewest of any solver", ylim=(0, 1))
        axes.grid(color="0.9")
        axes.legend(loc="lower right")
    figure.axes[0].set_ylabel("share of the problems solved")
    save(figure, path)
