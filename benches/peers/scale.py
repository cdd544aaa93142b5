"""Reading large files, and how time and memory grow with n."""

from functools import partial
from pathlib import Path

import scipy.io
import scipy.sparse
from harness import ALL_THREADS, Bench, heading, limits, matrix_file, row

MIB = 2**20


def matrix_bytes(n: int, nonzeros: int) -> int:
    return 12 * nonzeros + 6 * n


def count_entries(path: Path) -> int:
    return int(scipy.io.mmread(path).tocsr().nnz)


def count_triplets(path: Path) -> int:
    return int(scipy.io.mmread(path).nnz)


def reading(bench: Bench) -> None:
    """A hole that swallows the ball ends the solve at once, so the peak is the reader's."""
    limits(
        f"SciPy {bench.time_limit:g} s a run, and ballqp no time limit",
        f"the fastest of {bench.repeats} runs",
        f"ballqp and mmread on {ALL_THREADS}, and tocsr on one",
    )
    heading("file", "entries", "ballqp, s", "mmread, s", "ratio", "mmread + tocsr, s", "our peak over CSR's size")
    problem = bench.generate("trs", 1_000_000, 1.8e-5)
    symmetric = matrix_file(problem)
    general = symmetric.with_name("general.mtx")
    scipy.io.mmwrite(general, scipy.io.mmread(symmetric).tocsc(), symmetry="general")
    reals = symmetric.with_name("reals.mtx")
    scipy.io.mmwrite(reals, scipy.sparse.tril(scipy.io.mmread(symmetric).tocsc() / 7), symmetry="symmetric")
    for path in [symmetric, general, reals, *bench.files]:
        ours = bench.ours("solve", path, "--radius", 1, "--hole-radius", 2, key="read_seconds")
        seconds = ours["read_seconds"] + ours["setup_seconds"]
        alone, with_rows = (bench.theirs(partial(count, path))[0] for count in (count_triplets, count_entries))
        peak = ours["peak_bytes"] / matrix_bytes(ours["n"], ours["nonzeros"])
        row([path.name, scipy.io.mminfo(path)[2], seconds, alone, seconds / alone, with_rows, peak])


def growth(bench: Bench) -> None:
    limits("no time limit", f"the fastest of {bench.repeats} runs", ALL_THREADS)
    heading("n", "status", "products", "read, s", "solve, s", "peak, MiB", "stated, MiB")
    for n in 10**4, 10**5, 10**6, 10**7:
        ours = bench.ours("solve", bench.generate("trs", n, 9 / n))
        stated = (matrix_bytes(n, ours["nonzeros"]) + 40 * 8 * n) // MIB + 1024
        times = [ours["read_seconds"], ours["solve_seconds"]]
        row([f"{n:,}", ours["status"], ours["products"], *times, ours["peak_bytes"] // MIB, stated])
