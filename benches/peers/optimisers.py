"""Whole minimisations. All methods run the same Python functions, from radius 1 to the same gradient norm."""

import ctypes
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import ballqp
import numpy as np
import scipy.optimize
from functions import Function, standard
from harness import RELEASE, Bench, Vector, geometric_mean, heading, limits, row

GTOL, MAX_RADIUS, MAX_ITERATIONS = 1e-5, 1e3, 10_000
# Two runs reach the same point if they end this close, relatively. Singular minima are located no better.
SAME_POINT = 1e-2

# The last point, the iterations and the products.
Outcome: TypeAlias = tuple[Vector, int, int]


def through_scipy(method: Any, function: Function) -> Outcome:
    function.products, options = 0, {"gtol": GTOL, "maxiter": MAX_ITERATIONS, "max_trust_radius": MAX_RADIUS}
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            function.value,
            function.start,
            method=method,
            jac=function.gradient,
            hessp=function.product,
            options=options,
        )
    return found.x, found.nit, function.products


def ours_on_one_thread(function: Function) -> Outcome:
    # The process is new, and makes its pool of threads at the first call.
    os.environ["RAYON_NUM_THREADS"] = "1"
    return through_scipy(ballqp.minimize, function)


def remembering(function: Function) -> Callable[[Vector, Vector], Vector]:
    """argmin asks for the same product twice in each CG step. The second is neither computed nor counted."""
    last: tuple[Vector, Vector, Vector] | None = None

    def product(x: Vector, v: Vector) -> Vector:
        nonlocal last
        if last is None or not np.array_equal(last[0], x):
            last = x.copy(), v.copy(), function.product(x, v)
        elif not np.array_equal(last[1], v):
            last = last[0], v.copy(), function.product(x, v)
        return last[2]

    return product


def steihaug(function: Function) -> Outcome:
    function.products, iterations, last, n = 0, -1, function.start.copy(), function.start.size
    product = remembering(function)

    def callback(what: int, at: Any, along: Any, out: Any) -> bool:
        nonlocal iterations
        x, v = np.ctypeslib.as_array(at, [n]), np.ctypeslib.as_array(along, [n])
        if what == 0:
            out[0], iterations = function.value(x), iterations + 1
            return iterations >= MAX_ITERATIONS or not np.isfinite(x).all()
        result = np.ctypeslib.as_array(out, [n])
        result[:] = product(x, v) if what == 2 else function.gradient(x)
        if what == 1:
            last[:] = x
        return what == 1 and bool(np.linalg.norm(result) <= GTOL)

    pointer, real = ctypes.POINTER(ctypes.c_double), ctypes.c_double
    wrapped = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_uint8, pointer, pointer, pointer)(callback)
    library = ctypes.CDLL(str(next(path for path in RELEASE.glob("libsteihaug.*") if path.suffix != ".d")))
    library.minimize(wrapped, np.ctypeslib.as_ctypes(function.start), ctypes.c_size_t(n), real(MAX_RADIUS))
    return last, iterations, function.products


def compare(bench: Bench) -> None:
    methods: dict[str, Callable[[Function], Outcome]] = {
        "ballqp": ours_on_one_thread,
        "trust-krylov": partial(through_scipy, "trust-krylov"),
        "trust-ncg": partial(through_scipy, "trust-ncg"),
        "Steihaug, repeated products cached": steihaug,
    }
    ratios: dict[str, tuple[list[float], list[float]]] = {name: ([], []) for name in methods}
    limits(
        f"{bench.time_limit:g} s a run",
        f"the fastest of {bench.repeats} runs",
        "one thread",
        f"{MAX_ITERATIONS:,} iterations, to a gradient norm of {GTOL:g}",
        f"a radius of at most {MAX_RADIUS:g}",
        "inner steps at each method's defaults, and at most n for Steihaug",
    )
    heading("iterations / products / s", *methods)
    for function in (function for n in (1000, 100_000) for function in standard(n)):
        runs = {name: bench.theirs(partial(method, function)) for name, method in methods.items()}
        best = min((function.value(outcome[0]) for _, outcome in runs.values() if outcome), default=np.inf)
        (our_seconds, ours), cells = runs["ballqp"], []
        for name, (seconds, outcome) in runs.items():
            if outcome is None:
                cells.append("out of time")
                continue
            x, iterations, products = outcome
            value, slope = function.value(x), np.linalg.norm(function.gradient(x))
            note = (
                f", f = {value:.4g}"
                if value > best + 1e-4 * max(1, abs(best))
                else f", gradient {slope:.0e}"
                if slope > GTOL
                else ""
            )
            cells.append(f"{iterations} / {products} / {seconds:.2g}{note}")
            if ours and np.abs(ours[0] - x).max() <= SAME_POINT * max(1, np.abs(x).max()):
                ratios[name][0].append(ours[2] / products)
                ratios[name][1].append(our_seconds / seconds)
        row([f"{function.name}, {function.start.size:,}", *cells])
    for k, measure in enumerate(["products", "time"]):
        row(
            [
                f"our {measure} over theirs, at the same point",
                "",
                *(geometric_mean(pair[k]) for pair in list(ratios.values())[1:]),
            ]
        )
