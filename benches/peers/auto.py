"""The method auto beside the best of those that can be named."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mesh
import numpy as np
import one_ball
import scipy.io
import scipy.sparse
import solid
from harness import ALL_THREADS, Bench, Refused, geometric_mean, heading, limits, row

NAMED = {
    "lanczos": ["--method", "lanczos"],
    **{name: ["--method", "davidson", "--preconditioner", name] for name in ("multigrid", "diagonal", "cholesky")},
    "factor": ["--method", "factor"],
}
SOLIDS = [(20, 20, 20), (32, 32, 32), (100, 10, 10)]


def meshes(bench: Bench) -> Iterator[tuple[str, Path]]:
    for side in 100, 250, 500, 1000:
        instance = mesh.phase_field(bench.folder, side)
        yield instance.name, instance.path


def random_matrices(bench: Bench) -> Iterator[tuple[str, Path]]:
    for family in "trs", "trs-hard", "lngm", "shell":
        for density in 1e-5, 1e-4:
            yield f"{family}, density {density:.0e}", bench.generate(family, one_ball.N, density)


def solids(bench: Bench, has_motions: bool = False) -> Iterator[tuple[str, Path]]:
    """A step towards equilibrium under a random load, in a ball that holds a small part of the displacement."""
    for cells in SOLIDS:
        stiffness, motions = solid.block(cells)
        load = np.random.default_rng(0).normal(size=(len(motions), 1))
        scipy.io.mmwrite(bench.folder / "stiffness.mtx", scipy.sparse.tril(stiffness), symmetry="symmetric")
        np.save(bench.folder / "load.npy", load / np.linalg.norm(load))
        np.save(bench.folder / "motions.npy", motions)
        near_null = 'near_null = "motions.npy"\n' if has_motions else ""
        path = bench.folder / "problem.toml"
        path.write_text(f'matrix = "stiffness.mtx"\nlinear = "load.npy"\n{near_null}[[ball]]\nradius = 10\n')
        yield " by ".join(map(str, cells)), path


def files(bench: Bench) -> Iterator[tuple[str, Path]]:
    """The user's problem files as they are, and a ball for each of the user's matrices."""
    for path in bench.files:
        yield (path.parent.name, path) if path.suffix == ".toml" else (path.stem, one_ball.around(bench, path).path)


def fastest(bench: Bench, path: Path) -> tuple[dict[str, Any], str, dict[str, Any]]:
    """The report of auto, and the name and report of the fastest named method that proves its answer.

    A named method is stopped once it has clearly lost. Those that finish take turns with auto.
    """
    contenders, limit = {"auto": [], **NAMED}, bench.time_limit
    reports: dict[str, dict[str, Any]] = {}
    for _ in range(bench.repeats):
        for name, flags in list(contenders.items()):
            allowed = bench.time_limit if name == "auto" else limit
            try:
                report = bench.ours("solve", path, "--time-limit", allowed, *flags, repeats=1)
            except Refused:
                report = {"status": "refused"}
            if report["status"] != "optimal":
                assert name != "auto", f"auto proved nothing on {path}"
                del contenders[name]
                continue
            reports[name] = min(reports.get(name, report), report, key=lambda run: run["solve_seconds"])
            limit = min(limit, 3 * report["solve_seconds"] + 0.05)
    auto = reports.pop("auto")
    best = min(reports, key=lambda name: reports[name]["solve_seconds"], default="none")
    return auto, best, reports.get(best, auto)


def compare(bench: Bench) -> None:
    limits(f"{bench.time_limit:g} s a run", f"the fastest of {bench.repeats} turns", ALL_THREADS)
    heading("problem", "n", "auto ran", "auto, s", "best named", "its time, s", "ratio")
    kinds = {
        "mesh": meshes(bench),
        "random": random_matrices(bench),
        "solid": solids(bench),
        "solid with its rigid-body motions": solids(bench, has_motions=True),
        "file": files(bench),
    }
    for kind, problems in kinds.items():
        ratios = []
        for name, path in problems:
            auto, best, report = fastest(bench, path)
            ratios.append(auto["solve_seconds"] / report["solve_seconds"])
            ran = " + ".join(f"{run['preconditioner'] or run['method']} ({run['products']})" for run in auto["methods"])
            times = [auto["solve_seconds"], f"{best} ({report['products']})", report["solve_seconds"]]
            row([f"{kind}, {name}", f"{auto['n']:,}", ran, *times, f"{ratios[-1]:.2f}"])
        if ratios:
            row([f"{kind}, geometric mean", *[""] * 5, geometric_mean(ratios)])
