"""SLEPc's Krylov-Schur on one pencil: slepc_peer.py FOLDER K MODE

FOLDER holds K.npz and perhaps M.npz. MODE is `plain`, or `inverted` for shift and invert at zero with MUMPS's or
PETSc's own Cholesky factor. It prints the seconds and the eigenvalues as JSON. SLEPc is not on PyPI as a wheel, so this
script runs in an interpreter of its own.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

TOLERANCE = 1e-8


def read(path: Path) -> Any:
    if not path.exists():
        return None
    rows = scipy.sparse.load_npz(path).tocsr()
    return PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))


def main(folder: Path, count: int, mode: str) -> None:
    stiffness, mass = read(folder / "K.npz"), read(folder / "M.npz")
    start = time.perf_counter()
    solver = SLEPc.EPS().create()
    solver.setOperators(stiffness, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP if mass is None else SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    solver.setTolerances(TOLERANCE, 10**6)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    if mode == "inverted":
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.setTarget(0.0)
        solver.getST().setType("sinvert")
        factor = solver.getST().getKSP().getPC()
        factor.setType("cholesky")
        factor.setFactorSolverType("mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc")
    solver.solve()
    values = sorted(solver.getEigenvalue(i).real for i in range(solver.getConverged()))
    print(json.dumps({"seconds": time.perf_counter() - start, "eigenvalues": values[:count]}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
