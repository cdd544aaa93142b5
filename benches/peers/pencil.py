"""The method `gep` beside ARPACK on the same 2n x 2n eigenproblem."""

from functools import partial

import numpy as np
from harness import RIGHT, Bench, Instance, Vector, geometric_mean, heading, limits, read_vector, row
from one_ball import SIZES, TOLERANCE, cell, instances
from scipy.sparse.linalg import LinearOperator, eigs

# Sizes of ARPACK's basis: a small one, its default, and a large one.
BASES = [10, 20, 40]


def arpack(instance: Instance, basis: int) -> Vector:
    """The point of the rightmost eigenvector (Adachi et al., 2017), for a ball at the origin."""
    matrix, gradient, radius = instance.matrix, instance.linear, instance.balls[0][1]
    n = gradient.size

    def product(pair: Vector) -> Vector:
        image = np.empty_like(pair)
        np.subtract(gradient * (gradient @ pair[n:] / radius**2), matrix @ pair[:n], out=image[:n])
        np.subtract(pair[:n], matrix @ pair[n:], out=image[n:])
        return image

    pencil = LinearOperator((2 * n, 2 * n), product, dtype=float)
    start = np.random.default_rng(0).normal(size=2 * n)
    pair = eigs(pencil, 1, which="LR", tol=TOLERANCE, ncv=basis, v0=start)[1].real.ravel()
    return np.array(pair[:n] * -np.copysign(radius / np.linalg.norm(pair[:n]), gradient @ pair[n:]))


def compare(bench: Bench) -> None:
    limits(
        f"{bench.time_limit:g} s a run",
        f"the fastest of {bench.repeats} runs",
        "one thread each",
        f"ARPACK to {TOLERANCE:g}, with the best of {BASES} vectors",
    )
    heading("seconds", "gep, with proof", "ARPACK", "ratio")
    ratios = []
    for instance in instances(bench, {"trs": SIZES, "trs-hard": SIZES[:2]}):
        out = bench.folder / "x.mtx"
        flags = ["--method", "gep", "--threads", 1, "--time-limit", bench.time_limit]
        ours = bench.ours("solve", instance.path, "--out", out, *flags)
        runs = [bench.theirs(partial(arpack, instance, basis)) for basis in BASES]
        value = instance.value(read_vector(out))
        best = min(value, *(instance.value(x) for _, x in runs))
        judged = [(run, (instance.value(run[1]) - best) / abs(best)) for run in runs]
        run, error = min(judged, key=lambda pair: (pair[1] > RIGHT, pair[0][0]))
        is_right = ours["status"] == "optimal" and value - best <= RIGHT * abs(best)
        seconds = ours["solve_seconds"] if is_right else np.inf
        ratios += [seconds / run[0]] * (error <= RIGHT)
        row([instance.name, seconds, cell(run, error), ratios[-1] if error <= RIGHT else ""])
    row(["where ARPACK is right", "", "", geometric_mean(ratios)])
