"""One rank against two, and PETSc's GLTR, on the cube of the PETSc example: python benches/ranks.py [points a side]

It needs petsc4py and mpi4py, and starts its own ranks with mpiexec.
"""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[1] / "python" / "examples"))

# Where the linear term changes sign. In the middle it misses the lowest mode.
CASES = {"easy": 0.25, "hard": 0.5}
REPEATS = 3
# PETSc's GLTR stops on the sphere unless it meets negative curvature first, which at this radius it does.
RADIUS = 30.0
# It then takes a set number of steps. It gets the fewest of these that come within the gap of its best value.
STEPS, GAP = [round(25 * 2 ** (k / 2)) for k in range(13)], 1e-6


class Counting:
    """A communicator that counts the solver's reductions."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.reductions = comm, 0
        self.rank, self.size, self.allreduce = comm.rank, comm.size, comm.allreduce

    def Allreduce(self, *arguments: Any) -> None:
        self.reductions += 1
        self.comm.Allreduce(*arguments)


def gltr(matrix: Any, linear: Any, steps: int) -> dict[str, Any]:
    """With no preconditioner, which would change the ball."""
    from petsc4py import PETSc

    options = PETSc.Options()
    options["ksp_cg_radius"] = RADIUS
    options["ksp_cg_gltr_max_lanczos_its"] = steps
    options["ksp_cg_gltr_max_newton_its"] = 100
    options["ksp_cg_gltr_newton_tol"] = 1e-9
    solver = PETSc.KSP().create()
    solver.setOperators(matrix)
    solver.setType("gltr")
    solver.getPC().setType("none")
    solver.setFromOptions()
    x = linear.duplicate()
    solver.solve(-linear, x)
    return {"x": x.array_r.copy(), "status": "no proof", "steps": solver.getIterationNumber()}


def timed(matrix: Any, linear: Any, solve: Callable[[], dict[str, Any]], repeats: int) -> dict[str, Any]:
    """The least time on the slowest rank, and the value of the point, pulled into the ball."""
    from mpi4py import MPI

    seconds = math.inf
    for _ in range(repeats):
        MPI.COMM_WORLD.Barrier()
        start = time.perf_counter()
        found = solve()
        seconds = min(seconds, MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    x = linear.duplicate()
    x.array[:] = found.pop("x")
    x.scale(min(1, RADIUS / x.norm()))
    return found | {"seconds": seconds, "value": 0.5 * x.dot(matrix * x) + x.dot(linear)}


def measure(side: int, case: str) -> list[dict[str, Any]]:
    import ballqp
    import petsc_grid
    from mpi4py import MPI

    stiffness = petsc_grid.laplacian(side)
    matrix = petsc_grid.shifted(stiffness)
    linear = petsc_grid.ramp(stiffness, side, CASES[case])

    def ours(has_gamg: bool) -> dict[str, Any]:
        comm = Counting(MPI.COMM_WORLD)
        gamg = petsc_grid.multigrid(stiffness) if has_gamg else None
        found = ballqp.solve(matrix, linear, balls=[(None, RADIUS)], preconditioner=gamg, comm=comm)
        return {"x": found.x, "status": found.status, "products": found.products, "reductions": comm.reductions}

    rows = {
        "lanczos": timed(matrix, linear, lambda: ours(False), REPEATS),
        "davidson with GAMG": timed(matrix, linear, lambda: ours(True), REPEATS),
    }
    best = min(row["value"] for row in rows.values())
    values = {}
    for steps in STEPS:
        values[steps] = timed(matrix, linear, partial(gltr, matrix, linear, steps), 1)["value"]
        if values[steps] <= best + GAP * abs(best):
            break
    least = min(values.values())
    steps = next(steps for steps, value in values.items() if value <= least + GAP * abs(least))
    rows["PETSc's GLTR"] = timed(matrix, linear, partial(gltr, matrix, linear, steps), REPEATS)
    return [row | {"case": case, "solver": name} for name, row in rows.items() if MPI.COMM_WORLD.rank == 0]


def on_ranks(size: int, side: int) -> Any:
    command = ["mpiexec", "-n", str(size), sys.executable, __file__, "--inside", str(side)]
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}
    return json.loads(subprocess.run(command, env=os.environ | one_thread, stdout=subprocess.PIPE, check=True).stdout)


def report(side: int) -> None:
    print("| case | solver | status | value | one rank, s | two ranks, s | speed-up | products | reductions |")
    print("| --- " * 9 + "|")
    for one, two in zip(on_ranks(1, side), on_ranks(2, side), strict=True):
        times = [f"{figure:.3g}" for figure in (one["seconds"], two["seconds"], one["seconds"] / two["seconds"])]
        counts = two.get("products", f"{two.get('steps')} steps"), two.get("reductions", "")
        cells = two["case"], two["solver"], two["status"], f"{two['value']:.2f}", *times, *counts
        print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    if sys.argv[1:2] != ["--inside"]:
        report(int(sys.argv[1]) if sys.argv[1:] else 100)
    elif measured := [row for case in CASES for row in measure(int(sys.argv[2]), case)]:
        print(json.dumps(measured))
