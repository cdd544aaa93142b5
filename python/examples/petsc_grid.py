"""A trust-region step on the unit cube, with PETSc's matrix and GAMG: mpiexec -n 2 python petsc_grid.py [points a side]

A is -Laplacian - 100, zero on the boundary. The linear term is odd in x, and misses the lowest mode: the hard case.
"""

import sys
from typing import Any

import ballqp
import numpy as np
from petsc4py import PETSc


def laplacian(side: int) -> Any:
    """The seven-point stencil. Each rank assembles its own rows."""
    first, last = PETSc.Vec().createMPI(side**3).getOwnershipRange()
    rows = np.arange(first, last)[:, None]
    offsets = np.array([-(side**2), -side, -1, 0, 1, side, side**2])
    neighbour = rows // np.maximum(1, abs(offsets)) % side + np.sign(offsets)
    inside = (neighbour >= 0) & (neighbour < side)
    stencil = np.broadcast_to(np.where(offsets == 0, 6.0, -1.0) * (side + 1) ** 2, inside.shape)
    starts = np.append(0, inside.sum(axis=1).cumsum())
    csr = starts.astype(PETSc.IntType), (rows + offsets)[inside].astype(PETSc.IntType), stencil[inside]
    return PETSc.Mat().createAIJ([(last - first, side**3)] * 2, csr=csr)


def shifted(matrix: Any) -> Any:
    indefinite = matrix.copy()
    indefinite.shift(-100.0)
    return indefinite


def ramp(matrix: Any, side: int, middle: float) -> Any:
    """The linear term, 100 (x - middle), scaled so that its length does not grow with the grid."""
    linear = matrix.createVecRight()
    x = (np.arange(*linear.getOwnershipRange()) % side + 1) / (side + 1)
    linear.array[:] = 100 * (x - middle) / side**1.5
    return linear


def multigrid(matrix: Any) -> Any:
    """It must be positive definite, so it is made for the Laplacian and not for A."""
    gamg = PETSc.PC().create()
    gamg.setOperators(matrix)
    gamg.setType("gamg")
    gamg.setUp()
    return gamg


if __name__ == "__main__":
    side = int(sys.argv[1]) if sys.argv[1:] else 50
    stiffness = laplacian(side)
    found = ballqp.solve(
        shifted(stiffness), ramp(stiffness, side, 0.5), balls=[(None, 1.0)], preconditioner=multigrid(stiffness)
    )
    PETSc.Sys.Print(f"{found.status} {found.objective:.8f} in {found.products} products, with n = {side**3}")
