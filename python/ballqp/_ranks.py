"""mpi4py's communicators and petsc4py's objects. Neither package is imported unless the caller has used it."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


def is_petsc(value: Any, *kinds: str) -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(value, tuple(getattr(petsc, kind) for kind in kinds))


def petsc_product(value: Any) -> tuple[int, Callable[[NDArray[np.float64]], Any]]:
    """This rank's rows of a Mat or a PC, and its product on them."""
    is_matrix = is_petsc(value, "Mat")
    x, y = (value if is_matrix else value.getOperators()[1]).createVecs()

    def product(rows: NDArray[np.float64]) -> Any:
        x.array[:] = rows
        (value.mult if is_matrix else value.apply)(x, y)
        return y.array_r.copy()

    return x.getLocalSize(), product


def communicator(comm: Any, matrix: Any = None) -> Any:
    """That of mpi4py: the one given, or else that of a Mat on several ranks."""
    if comm is None and is_petsc(matrix, "Mat") and matrix.getComm().size > 1:
        comm = matrix.getComm()
    if is_petsc(comm, "Comm"):
        return comm.tompi4py()
    if comm is not None and not hasattr(comm, "Allreduce"):
        raise ValueError(f"comm: is {comm!r}; an mpi4py communicator is needed")
    return comm


def ranks(comm: Any) -> tuple[int, int, Callable[..., None]] | None:
    """What the core takes."""
    if comm is None:
        return None
    from mpi4py import MPI

    return comm.rank, comm.size, lambda values, adds: comm.Allreduce(MPI.IN_PLACE, values, MPI.SUM if adds else MPI.MAX)


@contextlib.contextmanager
def together(comm: Any) -> Iterator[None]:
    """Makes an exception in the block on one rank a ValueError on the others."""
    try:
        yield
    except Exception as error:
        if comm is not None:
            comm.allreduce([f"rank {comm.rank}: {error}"])
        raise
    if comm is not None and (messages := comm.allreduce([])):
        raise ValueError(messages[0])
