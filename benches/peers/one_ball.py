"""The trust-region subproblem and the smallest eigenpair."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import galahad_peers
import numpy as np
import scipy.io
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
    read_matrix,
    read_vector,
    row,
)
from scipy.optimize._trlib import get_trlib_quadratic_subproblem
from scipy.sparse.linalg import eigsh

N = 100_000
SIZES = [(2000, 1e-2), (N, 1e-5), (N, 1e-4)]
# Our default for --tol.
TOLERANCE = 1e-8
# GLTR may store as much as we may.
STORED_BYTES = 1 << 30
OURS = {"one thread": ["--threads", "1"], "all threads": []}
PEERS = ["GLTR", "TRS", "trust-krylov"]

# The seconds, and the point if there is one.
Run: TypeAlias = tuple[float, Vector | None]


def grid(bench: Bench) -> Path:
    """The Laplacian of a square grid, shifted so that it is indefinite. Its lowest eigenvalues are crowded."""
    side = round(N**0.5)
    path = scipy.sparse.diags([-1.0, 1.5, -1.0], [-1, 0, 1], shape=(side, side))
    scipy.io.mmwrite(bench.folder / "grid.mtx", scipy.sparse.kronsum(path, path), symmetry="symmetric")
    return bench.folder / "grid.mtx"


def around(bench: Bench, path: Path) -> Instance:
    """A problem for a bare matrix: the unit ball, and a random gradient as long as a tenth of a typical product."""
    matrix = read_matrix(path)
    gradient = np.random.default_rng(0).normal(size=matrix.shape[0])
    gradient *= 0.1 * np.linalg.norm(matrix @ gradient) / (gradient @ gradient)
    scipy.io.mmwrite(bench.folder / "gradient.mtx", gradient[:, None])
    problem = bench.folder / "problem.toml"
    problem.write_text(f'matrix = {json.dumps(str(path.resolve()))}\nlinear = "gradient.mtx"\n[[ball]]\nradius = 1\n')
    return load(path.stem, problem)


def instances(bench: Bench, families: dict[str, list[tuple[int, float]]]) -> Iterator[Instance]:
    for family, sizes in families.items():
        for n, density in sizes:
            yield load(f"{family}, n = {n}, density {density:.0e}", bench.generate(family, n, density))
    for path in [grid(bench), *bench.files]:
        yield around(bench, path)


def trust_krylov(matrix: Any, gradient: Vector, radius: float, tolerance: float) -> Vector:
    """With trlib's early termination off, for which SciPy has no option.

    That test compares the residual with the one of ten steps before, and never fires if the old one is zero.
    Nothing else reads the history of residuals, so each product erases it.
    """

    def product(_: Vector, v: Vector) -> Any:
        history[: model.iwork[1] + 1] = 0
        return matrix @ v

    subproblem = get_trlib_quadratic_subproblem(tolerance, tolerance)
    model = subproblem(np.zeros_like(gradient), lambda _: 0.0, lambda _: gradient, None, product)
    # The offsets are those of h and convhist in trlib_krylov.c, where iwork[1] is the step.
    assert model.h_pointer == 19 + 4 * model.itmax, "trlib's workspace has another layout"
    history = model.fwork[26 + 14 * model.itmax :]
    return np.array(model.solve(radius)[0])


def peer_tolerance(instance: Instance, x: Vector) -> float:
    """A peer's residual is relative to the gradient at the centre, ours to the larger of that and the one at x."""
    gradient = instance.linear
    return TOLERANCE * max(1.0, float(np.linalg.norm(instance.matrix @ x + gradient) / np.linalg.norm(gradient)))


def gltr_both_ways(bench: Bench, instance: Instance, x: Vector) -> list[Callable[[], Vector]]:
    """GLTR plain, and GLTR with just the stored vectors that spare its second pass."""
    gradient = instance.linear
    gltr = partial(galahad_peers.gltr, instance.matrix, gradient, instance.balls[0][1], peer_tolerance(instance, x))
    _, trial = bench.theirs(partial(gltr, 0), repeats=1)
    products = trial[1] if trial else 2 * galahad_peers.STEPS
    stored = min(products // 2 + 2, STORED_BYTES // gradient.nbytes)
    return [lambda: gltr(0)[0], lambda: gltr(stored)[0]]


def krylov_peers(bench: Bench, instance: Instance, x: Vector) -> list[tuple[str, Callable[[], Vector]]]:
    scipys = partial(trust_krylov, instance.matrix, instance.linear, instance.balls[0][1], peer_tolerance(instance, x))
    return [*(("GLTR", gltr) for gltr in gltr_both_ways(bench, instance, x)), ("trust-krylov", scipys)]


def take_turns(bench: Bench, instance: Instance) -> tuple[dict[str, Run], list[dict[str, Any]]]:
    """The fastest run for each column, and all our reports. Taking turns spreads a busy spell over both sides."""
    runs: dict[str, list[Run]] = {name: [] for name in [*OURS, *PEERS]}
    out, reports = bench.folder / "x.mtx", []
    for turn in range(bench.repeats):
        for name, flags in OURS.items():
            report = bench.ours(
                "solve", instance.path, "--out", out, "--time-limit", bench.time_limit, *flags, repeats=1
            )
            reports.append(report)
            runs[name].append((report["solve_seconds"], read_vector(out)))
        if turn == 0:
            peers = krylov_peers(bench, instance, read_vector(out))
        for name, peer in list(peers):
            # The first run in a new process also loads the peer's libraries.
            runs[name].append(bench.theirs(peer, repeats=2))
            if runs[name][-1][1] is None:
                peers.remove((name, peer))
    runs["TRS"].append(bench.theirs(partial(galahad_peers.trs, instance.matrix, instance.linear, instance.balls[0][1])))
    return {name: min(timed, key=lambda run: run[0]) for name, timed in runs.items()}, reports


def steps(bench: Bench) -> None:
    """A case that we get wrong, or do not prove, makes the means infinite."""
    limits(
        f"{bench.time_limit:g} s a run",
        f"the fastest of {bench.repeats} turns, in which GLTR and trust-krylov run twice",
        f"the fastest of {bench.repeats} runs of TRS",
        f"peers on one thread, and ballqp on one and on {ALL_THREADS}",
        f"a residual of {TOLERANCE:g} by our measure, and TRS at its defaults",
        f"GLTR {galahad_peers.STEPS:,} steps, and trust-krylov min(1e9/n, 2n) with no early termination",
        f"{STORED_BYTES >> 20} MiB of stored vectors for ballqp and GLTR",
    )
    heading("seconds", *(f"ballqp, {name}" for name in OURS), "GLTR, better of plain and stored", *PEERS[1:])
    ratios: dict[tuple[str, str, str], list[float]] = defaultdict(list)
    for instance in instances(bench, {"trs": SIZES, "trs-hard": SIZES}):
        runs, reports = take_turns(bench, instance)
        values = {name: instance.value(x) for name, (_, x) in runs.items()}
        best = min(values.values())
        errors = {name: (value - best) / abs(best) for name, value in values.items()}
        faults = {report["status"] for report in reports} - {"optimal"}
        if any((report["lower_bound"] or -np.inf) > best + 1e-10 * abs(best) for report in reports):
            faults.add("FALSE BOUND")
        row([", ".join([instance.name, *sorted(faults)]), *(cell(runs[name], errors[name]) for name in runs)])
        if not N / 2 <= instance.linear.size <= 2 * N:
            continue
        for ours, peer in ((ours, peer) for ours in OURS for peer in PEERS if runs[peer][1] is not None):
            ratio = np.inf if faults or errors[ours] > RIGHT else runs[ours][0] / runs[peer][0]
            ratios[ours, "right" if errors[peer] <= RIGHT else "wrong", peer].append(ratio)
    for ours, verdict in ((ours, verdict) for ours in OURS for verdict in ("right", "wrong")):
        means = [geometric_mean(ratios[ours, verdict, peer]) for peer in PEERS]
        row([f"ours on {ours} over theirs, n near {N:,}, where they are {verdict}", "", "", *means])


def cell(run: Run, error: float) -> str:
    seconds, x = run
    return "no answer" if x is None else f"{seconds:.3g}" + ("" if error <= RIGHT else f", wrong by {error:.1e}")


def eigenpairs(bench: Bench) -> None:
    """eigsh is asked for the residual that we reached, and both pairs are measured afresh."""
    limits(
        f"{bench.time_limit:g} s a run",
        f"the fastest of {bench.repeats} runs",
        f"eigsh on one thread, and ballqp on one and on {ALL_THREADS}",
        "eigsh at its default of 20 vectors and 10n restarts",
        f"{STORED_BYTES >> 20} MiB of stored vectors for ballqp",
    )
    heading("matrix", *(f"ballqp, {name}, s" for name in OURS), "residual", "eigsh, s", "residual", "ratio, one thread")
    for instance in instances(bench, {"trs": SIZES}):
        matrix, source = instance.matrix, matrix_file(instance.path)
        words = ["eig", source, "--out", bench.folder / "v.mtx", "--time-limit", bench.time_limit]
        threaded = bench.ours(*words, *OURS["all threads"])
        ours = bench.ours(*words, *OURS["one thread"])
        start, tol = np.random.default_rng(0).normal(size=matrix.shape[0]), ours["residual"] / abs(ours["eigenvalue"])
        seconds, theirs = bench.theirs(partial(eigsh, matrix, 1, which="SA", tol=tol, v0=start))
        value, residual = rayleigh(matrix, read_vector(bench.folder / "v.mtx"))
        cells: list[object] = ["no answer", "", ""]
        if theirs is not None:
            other, their_residual = rayleigh(matrix, theirs[1].ravel())
            is_same = abs(value - other) <= residual + their_residual
            cells = [
                seconds,
                their_residual,
                ours["solve_seconds"] / seconds if is_same else f"{value} against {other}",
            ]
        row([instance.name, ours["solve_seconds"], threaded["solve_seconds"], residual, *cells])


def rayleigh(matrix: Any, vector: Vector) -> tuple[float, float]:
    unit = vector / np.linalg.norm(vector)
    value = float(unit @ (matrix @ unit))
    return value, float(np.linalg.norm(matrix @ unit - value * unit))
