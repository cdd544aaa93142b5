"""Runs ballqp beside its peers, checks every answer, and prints Markdown tables."""

import argparse
import os
import tempfile
from pathlib import Path

# BLAS and OpenMP read these once, as they are loaded. The ballqp command uses neither.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")

import auto
import cutest
import density
import fits
import many
import mesh
import modes
import one_ball
import optimisers
import papers
import pencil
import rows
import scale
import squares
from harness import Bench

PARTS = {
    "density": density.compare,
    "ball": one_ball.steps,
    "eig": one_ball.eigenpairs,
    "modes": modes.compare,
    "gep": pencil.compare,
    "mesh": mesh.compare,
    "equations": rows.equations,
    "convex": rows.convex,
    "lstr": squares.in_a_ball,
    "lsq_linear": squares.within_bounds,
    "fits": fits.compare,
    "auto": auto.compare,
    "read": scale.reading,
    "scip": many.against_scip,
    "optimisers": optimisers.compare,
    "cutest": cutest.compare,
    "growth": scale.growth,
    "clarabel": many.against_clarabel,
    "hamdi": papers.hamdi,
    "chen-gao": papers.chen_gao,
    "almaadeed": papers.almaadeed,
    "beck-pan": papers.beck_pan,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/peers/run", description=__doc__)
    parser.add_argument(
        "files",
        nargs="*",
        type=Path,
        help="Matrix Market files, for the parts ball, eig, gep, lstr, auto and read; auto takes problem files too",
    )
    parser.add_argument("--only", default="density,ball,eig,read,scip,optimisers", help=f"some of {','.join(PARTS)}")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each solver, of which the fastest counts")
    parser.add_argument("--time-limit", type=float, default=20, help="seconds for one run")
    parser.add_argument("--plot", type=Path, help="where the part density, mesh or cutest draws its plot, as SVG")
    arguments = parser.parse_args()
    parts = arguments.only.split(",")
    faults = [f"no such part: {part}" for part in parts if part not in PARTS]
    faults += [f"no such file: {path}" for path in arguments.files if not path.is_file()]
    if faults or arguments.repeats < 1:
        parser.error("; ".join(faults) or "--repeats must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        for part in parts:
            print(f"\n## {part}\n")
            PARTS[part](Bench(Path(folder), arguments.files, arguments.repeats, arguments.time_limit, arguments.plot))


if __name__ == "__main__":
    main()
