"""Small problems with many balls, against SCIP."""

from functools import partial

import numpy as np
import pyscipopt
from harness import RIGHT, Bench, Instance, Vector, heading, load, read_vector, row


def scip(instance: Instance, time_limit: float) -> tuple[Vector | None, float]:
    """Its best point and its lower bound. Each variable gets the bounds that the balls imply."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": time_limit, "limits/gap": RIGHT})
    lower = np.max([center - radius for center, radius in instance.balls], axis=0)
    upper = np.min([center + radius for center, radius in instance.balls], axis=0)
    x = [model.addVar(lb=low, ub=high) for low, high in zip(lower, upper, strict=True)]
    for center, radius in instance.balls:
        model.addCons(pyscipopt.quicksum((xi - ci) ** 2 for xi, ci in zip(x, center, strict=True)) <= radius**2)
    entries, level = instance.matrix.tocoo(), model.addVar(lb=None)
    terms = [value / 2 * x[i] * x[j] for i, j, value in zip(entries.row, entries.col, entries.data, strict=True)]
    model.addCons(pyscipopt.quicksum(terms + [ai * xi for ai, xi in zip(instance.linear, x, strict=True)]) <= level)
    model.setObjective(level)
    model.optimize()
    return np.array([model.getVal(xi) for xi in x]) if model.getNSols() else None, model.getDualbound()


def against_scip(bench: Bench) -> None:
    heading("n", "balls", "ballqp, s", "gap", "SCIP, s", "gap")
    for n, balls in (3, 5), (5, 5), (5, 20), (10, 10), (20, 20):
        instance = load("", bench.generate("balls", n, 1, "--balls", balls))
        ours = bench.ours("solve", instance.path, "--out", bench.folder / "x.mtx", "--time-limit", bench.time_limit)
        seconds, theirs = bench.theirs(partial(scip, instance, 0.9 * bench.time_limit), repeats=1)
        answers = [(read_vector(bench.folder / "x.mtx"), ours["lower_bound"]), theirs or (None, -np.inf)]
        best = min(instance.value(x) for x, _ in answers)
        # SCIP's points are feasible only to its tolerance, so they may undercut a true bound by a little.
        gaps = [
            "FALSE BOUND" if bound > best + 10 * RIGHT * abs(best) else max(instance.value(x) - bound, 0) / abs(best)
            for x, bound in answers
        ]
        row([n, balls, ours["solve_seconds"], gaps[0], seconds, gaps[1]])
