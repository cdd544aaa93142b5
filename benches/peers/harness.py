"""Instances, timed runs and tables."""

import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.io
import scipy.sparse
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
T = TypeVar("T")

RELEASE = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[2] / "target")) / "release"
# An answer is right if it is feasible, and as good as the best one, to this relative accuracy.
RIGHT = 1e-6
ALL_THREADS = f"all {os.cpu_count()} threads"
GO_BETWEEN = "import os, sys; print(os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)[2].ru_maxrss)"


class Refused(SystemExit):
    """The command gave no result. It has said why."""


@dataclass
class Instance:
    name: str
    path: Path
    matrix: Any
    linear: Vector
    balls: list[tuple[Vector, float]]

    def value(self, x: Vector | None) -> float:
        """The objective at x, or infinity if x is missing or infeasible."""
        if x is None or not all(np.linalg.norm(x - center) <= (1 + RIGHT) * radius for center, radius in self.balls):
            return np.inf
        # Leaving a ball by the tolerance must not pay.
        center, radius = self.balls[0]
        x = center + (x - center) * (radius / max(radius, float(np.linalg.norm(x - center))))
        return float(x @ (self.matrix @ x) / 2 + self.linear @ x)


def read_vector(path: Path) -> Vector:
    entries = scipy.io.mmread(path)
    return np.asarray(entries.toarray() if scipy.sparse.issparse(entries) else entries, dtype=float).ravel()


def read_matrix(path: Path) -> Any:
    return scipy.sparse.csr_array(scipy.io.mmread(path), dtype=float)


def matrix_file(problem: Path) -> Path:
    """The file that a problem file names as its matrix."""
    return problem.parent / str(tomllib.loads(problem.read_text())["matrix"])


def load(name: str, path: Path) -> Instance:
    table = tomllib.loads(path.read_text())
    matrix = read_matrix(path.parent / table["matrix"])

    def vector(entry: Any) -> Vector:
        if isinstance(entry, str):
            return read_vector(path.parent / entry)
        return np.zeros(matrix.shape[0]) if entry is None else np.array(entry, dtype=float)

    balls = [(vector(ball.get("center")), float(ball["radius"])) for ball in table["ball"]]
    return Instance(name, path, matrix, vector(table.get("linear")), balls)


@dataclass
class Bench:
    folder: Path
    files: list[Path]
    repeats: int
    time_limit: float
    plot: Path | None

    def generate(self, family: str, n: int, density: float, *flags: object) -> Path:
        out = self.folder / "generated"
        words = ["generate", family, "--n", n, "--density", density, "--out", out, *flags]
        subprocess.run([RELEASE / "ballqp", *map(str, words)], check=True, stdout=subprocess.DEVNULL)
        return out / "problem.toml"

    def ours(self, *words: object, key: str = "solve_seconds", repeats: int | None = None) -> dict[str, Any]:
        """The JSON of the run with the least `key`, and its peak memory."""

        def once() -> dict[str, Any]:
            # A child starts with its parent's peak memory, so a small go-between runs the command.
            command = [sys.executable, "-S", "-c", GO_BETWEEN, str(RELEASE / "ballqp"), *map(str, words), "--json"]
            lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
            if len(lines) != 2:
                raise Refused(f"ballqp {' '.join(map(str, words))} gave no result")
            return dict(json.loads(lines[0]), peak_bytes=int(lines[1]) * (1 if sys.platform == "darwin" else 1024))

        return min((once() for _ in range(repeats or self.repeats)), key=lambda report: report[key])

    def theirs(self, run: Callable[[], T], repeats: int | None = None) -> tuple[float, T | None]:
        """The least time of a peer, and its answer. It runs in a process of its own, which may crash or be ended."""
        receiver, sender = multiprocessing.Pipe(duplex=False)

        def child() -> None:
            for _ in range(repeats or self.repeats):
                start = time.perf_counter()
                answer = run()
                sender.send((time.perf_counter() - start, answer))

        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        sender.close()
        runs: list[tuple[float, T | None]] = [(np.inf, None)]
        with contextlib.suppress(EOFError):
            while receiver.poll(self.time_limit):
                runs.append(receiver.recv())
        process.kill()
        process.join()
        return min(runs, key=lambda timed: timed[0])


def limits(*clauses: str) -> None:
    print(f"Limits: {'; '.join(clauses)}.\n")


def heading(*names: str) -> None:
    row(names)
    row(["---"] * len(names))


def row(cells: Iterable[object]) -> None:
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def geometric_mean(ratios: list[float]) -> str:
    return f"{np.exp(np.mean(np.log(ratios))):.2f} over {len(ratios)}" if ratios else "no cases"


def save(figure: Any, path: Path) -> None:
    """As SVG that keeps its text, and is the same on every run."""
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ballqp"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
