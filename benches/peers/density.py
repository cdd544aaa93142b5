"""Time against density on random matrices: our step and GLTR's, from the same SciPy matrix."""

import os
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import ballqp
import numpy as np
import scipy.sparse
from harness import (
    ALL_THREADS,
    RIGHT,
    Bench,
    Instance,
    Vector,
    geometric_mean,
    heading,
    limits,
    load,
    matrix_file,
    row,
    save,
)
from one_ball import N, gltr_both_ways
from scipy.sparse.linalg import cg

SIZES = [*((N, density) for density in (1e-5, 3e-5, 1e-4, 2e-4, 5e-4)), (10_000, 1e-2), (1500, 1.0), (1_000_000, 1e-5)]
# The multiplier is this multiple of -lambda_1. The nearer it is to 1, the more steps a solve takes.
MULTIPLES = {"short": 1.5, "long": 1.01}
THREADS = {"one thread": 1, "all threads": os.cpu_count() or 1}


def solves(bench: Bench, n: int, density: float) -> Iterator[tuple[str, Instance]]:
    """A matrix of the family trs, with the radius that gives each multiplier."""
    instance = load(f"n = {n:,}, density {density:g}", bench.generate("trs", n, density))
    source = matrix_file(instance.path)
    lowest = bench.ours("eig", source, "--tol", 1e-4, "--gap", 1e-3, repeats=1)["eigenvalue"]
    matrix = instance.matrix.toarray() if density == 1 else instance.matrix
    for length, multiple in MULTIPLES.items():
        x = cg(instance.matrix - multiple * lowest * scipy.sparse.eye_array(n), -instance.linear, rtol=1e-3)[0]
        yield length, replace(instance, matrix=matrix, balls=[(np.zeros(n), float(np.linalg.norm(x)))])


def our_step(instance: Instance, threads: int) -> tuple[Vector, int]:
    """The whole call, and its products. It must be the first use of ballqp in its process, to set the threads."""
    os.environ["RAYON_NUM_THREADS"] = str(threads)
    step = ballqp.trust_region(instance.matrix, instance.linear, instance.balls[0][1])
    assert step.proven, f"no proof on {instance.name}"
    return step.x, step.products


def callable_overhead(instance: Instance) -> float:
    """The time of a step on a Python callable, over the time inside the callable."""
    os.environ["RAYON_NUM_THREADS"] = "1"
    inside = 0.0

    def product(v: Vector) -> Any:
        nonlocal inside
        start = time.perf_counter()
        image = instance.matrix @ v
        inside += time.perf_counter() - start
        return image

    start = time.perf_counter()
    ballqp.trust_region(product, instance.linear, instance.balls[0][1])
    return (time.perf_counter() - start) / inside


def take_turns(bench: Bench, instance: Instance) -> tuple[dict[str, float], int]:
    """The least time of each solver, and our products. A wrong answer ends the benchmark."""
    seconds: dict[str, float] = defaultdict(lambda: np.inf)
    values = []
    for turn in range(bench.repeats):
        for name, threads in THREADS.items():
            taken, answer = bench.theirs(partial(our_step, instance, threads), repeats=2)
            assert answer is not None, f"ballqp gave no answer on {instance.name}"
            x, products = answer
            seconds[name] = min(seconds[name], taken)
            values.append(instance.value(x))
        if turn == 0:
            peers = gltr_both_ways(bench, instance, x)
        for peer in peers:
            taken, point = bench.theirs(peer, repeats=2)
            seconds["GLTR"] = min(seconds["GLTR"], taken)
            values.append(instance.value(point))
    assert max(values) - min(values) <= RIGHT * abs(min(values)), f"the answers differ on {instance.name}"
    return seconds, products


def compare(bench: Bench) -> None:
    limits(
        f"{bench.time_limit:g} s a run",
        f"the fastest of {bench.repeats} turns, in which each solver runs twice in a new process",
        f"GLTR on one thread, and ballqp on one and on {ALL_THREADS}",
    )
    heading("matrix", "solve", "our products", "GLTR, s", *(f"ours over GLTR's, {name}" for name in THREADS))
    ratios: dict[str, list[float]] = defaultdict(list)
    curves: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    overheads = []
    for n, density in SIZES:
        for length, instance in solves(bench, n, density):
            seconds, products = take_turns(bench, instance)
            for name in THREADS:
                ratios[name].append(seconds[name] / seconds["GLTR"])
            row([instance.name, length, products, seconds["GLTR"], *(f"{ratios[name][-1]:.2f}" for name in THREADS)])
            if n == N:
                for name, taken in seconds.items():
                    curves[length, name].append((density, taken))
                overheads.append((density, length, bench.theirs(partial(callable_overhead, instance))[1]))
    row(["geometric mean", "", "", "", *(geometric_mean(ratios[name]) for name in THREADS)])
    row(["worst", "", "", "", *(f"{max(ratios[name]):.2f}" for name in THREADS)])
    print()
    heading(f"a callable at n = {N:,}: density", "solve", "the whole call over the callable's own time")
    for overhead in overheads:
        row(overhead)
    if bench.plot:
        draw(bench.plot, curves)


def draw(path: Path, curves: dict[tuple[str, str], list[tuple[float, float]]]) -> None:
    import matplotlib.figure

    figure = matplotlib.figure.Figure(figsize=(8, 3.6), layout="constrained")
    panels = figure.subplots(1, len(MULTIPLES), sharey=True)
    for axes, length in zip(panels, MULTIPLES, strict=True):
        for name, marker in zip(["GLTR", *THREADS], "^os", strict=True):
            label = "GLTR, one thread, no proof" if name == "GLTR" else f"ballqp, {name}"
            axes.loglog(*zip(*curves[length, name], strict=True), marker=marker, label=label)
        axes.set(xlabel="density", title=f"A {length} solve at n = {N:,}")
        axes.grid(color="0.9")
    panels[0].set(ylabel="seconds")
    panels[0].legend()
    save(figure, path)
