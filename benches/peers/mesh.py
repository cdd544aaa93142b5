"""Time against n on a mesh: Lanczos, the factor, Davidson's method and GLTR."""

from functools import partial
from pathlib import Path

import galahad_peers
import numpy as np
import scipy.io
import scipy.sparse
from harness import ALL_THREADS, RIGHT, Bench, Instance, heading, limits, read_vector, row, save
from one_ball import STORED_BYTES, peer_tolerance

SIDES = [100, 250, 500, 1000, 2000, 3000]
WIDTH = 0.01
OURS = {
    "davidson with multigrid": ["--method", "davidson", "--preconditioner", "multigrid"],
    "auto": [],
    "lanczos": ["--method", "lanczos"],
    "factor": ["--method", "factor", "--memory", "8000"],
}


def phase_field(folder: Path, side: int) -> Instance:
    """A trust-region step on the Allen-Cahn energy of the unit square, from a small and lopsided state."""
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side)) * (WIDTH * (side + 1) ** 2)
    stiffness = scipy.sparse.kronsum(line, line, format="csr")
    t = np.arange(1, side + 1) / (side + 1)
    state = np.outer(t * (1 - t) * (0.4 - t), t * (1 - t) * np.exp(t)).ravel() * 10
    matrix = scipy.sparse.csr_array(stiffness + scipy.sparse.diags(3 * state**2 - 1))
    gradient = (stiffness @ state + state**3 - state) / (side + 1)
    scipy.io.mmwrite(folder / "hessian.mtx", scipy.sparse.tril(matrix), symmetry="symmetric")
    scipy.io.mmwrite(folder / "gradient.mtx", gradient[:, None])
    path = folder / "problem.toml"
    path.write_text('matrix = "hessian.mtx"\nlinear = "gradient.mtx"\n[[ball]]\nradius = 1\n')
    return Instance(f"{side} by {side}", path, matrix, gradient, [(np.zeros(side * side), 1.0)])


def by_gltr(bench: Bench, instance: Instance, x: np.ndarray) -> tuple[float, float, int]:
    """The seconds, value and products of the better of plain and stored vectors."""
    gradient = instance.linear
    gltr = partial(galahad_peers.gltr, instance.matrix, gradient, 1.0, peer_tolerance(instance, x))
    runs = [bench.theirs(partial(gltr, 0))]
    if runs[0][1] is not None:
        runs.append(bench.theirs(partial(gltr, min(runs[0][1][1] // 2 + 2, STORED_BYTES // gradient.nbytes))))
    seconds, answer = min(runs, key=lambda run: run[0])
    return (seconds, instance.value(answer[0]), answer[1]) if answer else (np.inf, np.inf, 0)


def compare(bench: Bench) -> None:
    limits(
        f"{bench.time_limit:g} s a run, and a solver that fails is not tried on larger grids",
        f"the fastest of {bench.repeats} runs",
        f"GLTR on one thread, and ballqp on one but for the last column, which has {ALL_THREADS}",
    )
    columns = {name: [*flags, "--threads", "1"] for name, flags in OURS.items()}
    columns |= {"GLTR": [], "auto, all threads": []}
    heading("n: seconds (products)", *columns)
    curves: dict[str, list[tuple[int, float]]] = {name: [] for name in columns}
    out = bench.folder / "x.mtx"
    for done, side in enumerate(SIDES):
        instance, runs, x = phase_field(bench.folder, side), {}, np.zeros(side * side)
        for name in [name for name in columns if len(curves[name]) == done]:
            if name == "GLTR":
                runs[name] = by_gltr(bench, instance, x)
                continue
            report = bench.ours("solve", instance.path, "--out", out, "--time-limit", bench.time_limit, *columns[name])
            if report["status"] == "optimal":
                x = read_vector(out)
                runs[name] = report["solve_seconds"], instance.value(x), report["products"]
        best = min((value for _, value, _ in runs.values()), default=np.inf)
        cells = dict.fromkeys(columns, "no answer")
        for name, (seconds, value, products) in runs.items():
            if value <= best + RIGHT * abs(best) < np.inf:
                curves[name].append((side * side, seconds))
                cells[name] = f"{seconds:.3g} ({products})"
            elif seconds < np.inf:
                cells[name] = "wrong"
        row([f"{side * side:,}", *cells.values()])
    if bench.plot:
        draw(bench.plot, {name: curves[name] for name in [*OURS, "GLTR"]})


def draw(path: Path, curves: dict[str, list[tuple[int, float]]]) -> None:
    import matplotlib.figure

    figure = matplotlib.figure.Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for (name, points), marker in zip(curves.items(), "osD^v", strict=False):
        axes.loglog([n for n, _ in points], [seconds for _, seconds in points], marker=marker, label=name)
    axes.set(xlabel="n", ylabel="seconds on one thread", title="A phase-field step on a square grid")
    axes.grid(color="0.9")
    axes.legend()
    save(figure, path)
