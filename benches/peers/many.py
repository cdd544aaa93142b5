"""Many balls: whole solves against SCIP, and the convex subproblem against Clarabel."""

from functools import partial

import clarabel
import numpy as np
import pyscipopt
import scipy.sparse
from harness import RIGHT, Bench, Instance, Vector, heading, limits, load, read_vector, row

# Our search beside Clarabel stops here, for it has only to show what a node costs.
SEARCH_SECONDS = 3


def scip(instance: Instance, time_limit: float) -> tuple[float, Vector | None, float]:
    """Its own seconds, its best point and its lower bound. Each variable gets the bounds that the balls imply."""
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
    point = np.array([model.getVal(xi) for xi in x]) if model.getNSols() else None
    return model.getSolvingTime(), point, model.getDualbound()


def against_scip(bench: Bench) -> None:
    # SCIP must build its model and answer before its process is ended.
    time_limit, out = 0.9 * bench.time_limit, bench.folder / "x.mtx"
    limits(f"{time_limit:g} s a run", "one run", "one thread", f"a gap of {RIGHT:g}", "no limit on nodes")
    heading("n", "balls", "ballqp, s", "gap", "SCIP, s", "gap")
    for n, balls in (3, 5), (5, 5), (5, 20), (10, 10), (20, 20):
        instance = load("", bench.generate("balls", n, 1, "--balls", balls))
        ours = bench.ours("solve", instance.path, "--out", out, "--threads", 1, "--time-limit", time_limit, repeats=1)
        _, theirs = bench.theirs(partial(scip, instance, time_limit), repeats=1)
        seconds, point, their_bound = theirs or (np.inf, None, -np.inf)
        answers = [(read_vector(out), ours["lower_bound"]), (point, their_bound)]
        best = min(instance.value(x) for x, _ in answers)
        # SCIP's points are feasible only to its tolerance, so they may undercut a true bound by a little.
        gaps = [
            "FALSE BOUND" if bound > best + 10 * RIGHT * abs(best) else max(instance.value(x) - bound, 0) / abs(best)
            for x, bound in answers
        ]
        row([n, balls, ours["solve_seconds"], gaps[0], seconds, gaps[1]])


def clarabel_root(instance: Instance) -> tuple[float, float]:
    """Clarabel's own seconds for the root relaxation, in the eigenbasis z with t for |z|^2, and its bound."""
    values, basis = np.linalg.eigh(instance.matrix.toarray())
    n, lowest = len(values), min(values[0], 0)
    planes = np.array([np.r_[-2 * center @ basis, 1] for center, _ in instance.balls])
    levels = [radius**2 - center @ center for center, radius in instance.balls]
    cone = np.vstack([np.eye(n + 1)[[n, n]], 2 * np.eye(n + 1)[:n]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solution = clarabel.DefaultSolver(
        scipy.sparse.diags(np.r_[values - lowest, 0], format="csc"),
        np.r_[instance.linear @ basis, lowest / 2],
        scipy.sparse.csc_matrix(np.vstack([planes, -cone])),
        np.r_[levels, 1, -1, np.zeros(n)],
        [clarabel.NonnegativeConeT(len(levels)), clarabel.SecondOrderConeT(n + 2)],
        settings,
    ).solve()
    return solution.solve_time, solution.obj_val_dual


def against_clarabel(bench: Bench) -> None:
    """Our time for a node takes in everything, local searches too. Clarabel gets the root, the smallest node."""
    limits(
        f"ballqp {SEARCH_SECONDS} s, in one run",
        f"Clarabel {clarabel.DefaultSettings().max_iter} iterations and no time limit",
        f"the fastest of its {bench.repeats} runs",
        "one thread",
    )
    heading(
        "n",
        "balls",
        "our nodes",
        "ours, ms a node",
        "Clarabel, ms for the root",
        "its bound",
        f"our best value within {SEARCH_SECONDS} s",
        "our status",
        "our gap",
    )
    for n, balls in (20, 100), (50, 100), (50, 500), (200, 200):
        instance = load("", bench.generate("balls", n, 1, "--balls", balls))
        ours = bench.ours("solve", instance.path, "--threads", 1, "--time-limit", SEARCH_SECONDS, repeats=1)
        seconds, bound = min(clarabel_root(instance) for _ in range(bench.repeats))
        times = [1e3 * ours["solve_seconds"] / ours["nodes"], 1e3 * seconds]
        row([n, balls, ours["nodes"], *times, bound, ours["objective"], ours["status"], ours["gap"]])
