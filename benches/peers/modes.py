"""The k lowest eigenpairs beside SciPy's `eigsh`, `lobpcg` with pyamg, and SLEPc: their times, and their misses."""

import json
import os
import subprocess
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyamg
import scipy.io
import scipy.sparse as sp
from harness import RIGHT, Bench, Vector, geometric_mean, heading, limits, matrix_file, read_matrix, row
from scipy.sparse.linalg import eigsh, lobpcg

COUNT = 10
# The relative residual asked of every solver. `lobpcg` takes an absolute one, so it is told the last eigenvalue.
TOLERANCE = 1e-8
# The interpreter that has slepc4py, such as one from conda-forge. SLEPc is left out if this is not set.
SLEPC_PYTHON = os.environ.get("SLEPC_PYTHON")

Run: TypeAlias = tuple[float, Vector | None]


@dataclass
class Pencil:
    name: str
    stiffness: Any
    mass: Any
    # The lowest eigenvalues, in order. None where there is no closed form, and ours are taken for them.
    values: Vector | None


def box(name: str, sides: tuple[int, ...], has_mass: bool = False) -> Pencil:
    """The Laplacian on a box, by differences, or by multilinear elements with their mass."""
    lines = [sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side)) for side in sides]
    masses = [sp.eye(line.shape[0]) - line * (has_mass / 6) for line in lines]
    sines = [4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2 for side in sides]

    def product(factors: list[Any]) -> Any:
        whole = sp.csr_array(reduce(sp.kron, factors))
        whole.eliminate_zeros()
        return whole

    stiffness = sum(product([*masses[:axis], line, *masses[axis + 1 :]]) for axis, line in enumerate(lines))
    values = reduce(np.add.outer, [sine / (1 - sine * (has_mass / 6)) for sine in sines])
    return Pencil(name, stiffness, product(masses) if has_mass else None, np.sort(values, axis=None))


def pencils(bench: Bench) -> Iterator[Pencil]:
    yield box("square", (316, 300))
    yield box("square, with mass", (316, 300), has_mass=True)
    yield box("cube", (46, 45, 47))
    yield box("cube, with mass", (30, 29, 31), has_mass=True)
    yield Pencil("random", read_matrix(matrix_file(bench.generate("trs", 100_000, 1e-4))), None, None)


def save(bench: Bench, pencil: Pencil) -> list[object]:
    """Writes the pencil for us and for SLEPc, and returns the words that name it on our command line."""
    (bench.folder / "M.npz").unlink(missing_ok=True)
    for name, matrix in (("K", pencil.stiffness), ("M", pencil.mass)):
        if matrix is not None:
            scipy.io.mmwrite(bench.folder / f"{name}.mtx", matrix)
            sp.save_npz(bench.folder / f"{name}.npz", matrix, compressed=False)
    return [bench.folder / "K.mtx", *([] if pencil.mass is None else ["--mass", bench.folder / "M.mtx"])]


def by_eigsh(pencil: Pencil, count: int, **options: Any) -> Vector:
    start = np.random.default_rng(0).normal(size=pencil.stiffness.shape[0])
    return np.sort(eigsh(pencil.stiffness.tocsc(), count, pencil.mass, tol=TOLERANCE, v0=start, **options)[0])


def by_lobpcg(pencil: Pencil, count: int, size: float) -> Vector:
    """With two vectors to spare, and smoothed aggregation."""
    stiffness = sp.csr_matrix(pencil.stiffness)
    start = np.random.default_rng(0).normal(size=(stiffness.shape[0], count + 2))
    inverse = pyamg.smoothed_aggregation_solver(stiffness).aspreconditioner()
    with warnings.catch_warnings(action="ignore"):
        found = lobpcg(stiffness, start, pencil.mass, inverse, tol=TOLERANCE * size, maxiter=40, largest=False)
    return np.sort(found[0])[:count]


def by_slepc(bench: Bench, count: int, mode: str) -> Run:
    """The fastest run on the pencil that was saved last."""
    command = [str(SLEPC_PYTHON), str(Path(__file__).with_name("slepc_peer.py")), str(bench.folder), str(count), mode]
    try:
        outputs = [subprocess.check_output(command, timeout=bench.time_limit) for _ in range(bench.repeats)]
    except subprocess.TimeoutExpired:
        return np.inf, None
    best = min(map(json.loads, outputs), key=lambda report: report["seconds"])
    return best["seconds"], np.array(best["eigenvalues"])


def peers(bench: Bench, pencil: Pencil, right: Vector) -> dict[str, Callable[[], Run] | None]:
    """Each peer's run, or None where it does not apply: all but plain Lanczos need a definite matrix."""
    count, is_definite = len(right), right[0] > 0

    def timed(run: Callable[[], Vector]) -> Callable[[], Run]:
        return partial(bench.theirs, run)

    plain = timed(partial(by_eigsh, pencil, count, which="SA", ncv=max(40, 2 * count + 1)))
    return {
        "eigsh": plain if pencil.mass is None else None,
        "eigsh, inverted": timed(partial(by_eigsh, pencil, count, sigma=0)) if is_definite else None,
        "lobpcg": timed(partial(by_lobpcg, pencil, count, right[-1])) if is_definite else None,
        "SLEPc": partial(by_slepc, bench, count, "plain") if SLEPC_PYTHON and pencil.mass is None else None,
        "SLEPc, inverted": partial(by_slepc, bench, count, "inverted") if SLEPC_PYTHON and is_definite else None,
    }


def is_right(values: Vector | None, right: Vector) -> bool:
    return values is not None and len(values) == len(right) and np.allclose(values, right, rtol=RIGHT, atol=0)


def times(bench: Bench) -> None:
    limits(f"{bench.time_limit:g} s a run", f"the fastest of {bench.repeats} runs", "one thread", f"k = {COUNT}")
    ratios: list[float] = []
    for pencil in pencils(bench):
        report = bench.ours("eig", *save(bench, pencil), "--count", COUNT, "--threads", 1)
        ours = np.array(report["eigenvalues"])
        right = ours if pencil.values is None else pencil.values[:COUNT]
        runs = {name: run and run() for name, run in peers(bench, pencil, right).items()}
        if not ratios:
            heading("problem", "n", "proof", "ballqp", *runs, "ratio to the best")
        best = min((run[0] for run in runs.values() if run and is_right(run[1], right)), default=np.inf)
        ratios.append(report["solve_seconds"] / best)
        cells = [
            "" if run is None else "no answer" if run[1] is None else run[0] if is_right(run[1], right) else "wrong"
            for run in runs.values()
        ]
        proof = report["proof"] if report["status"] == "optimal" and is_right(ours, right) else "FAILED"
        row([pencil.name, f"{report['n']:,}", proof, report["solve_seconds"], *cells, ratios[-1]])
    print(f"\nOur time over the fastest right answer: {geometric_mean(ratios)}.\n")


def misses(bench: Bench) -> None:
    """The eigenvalues of a cube with equal sides come up to six times."""
    pencil, counts = box("cube", (16, 16, 16)), range(2, 21)
    assert pencil.values is not None
    words, bench = save(bench, pencil), replace(bench, repeats=1)
    wrong: dict[str, int] = {"ballqp": 0}
    for count in counts:
        right = pencil.values[:count]
        wrong["ballqp"] += not is_right(np.array(bench.ours("eig", *words, "--count", count)["eigenvalues"]), right)
        for name, run in peers(bench, pencil, right).items():
            if run:
                wrong[name] = wrong.get(name, 0) + (not is_right(run()[1], right))
    heading("", *wrong)
    row([f"wrong sets of {len(counts)}", *wrong.values()])


def compare(bench: Bench) -> None:
    times(bench)
    misses(bench)
