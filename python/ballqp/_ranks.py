"""mpi4py's communicators and petsc4py's objects. Neither package is imported unless the caller has used it."""

import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_held = threading.local()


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
def together(comm: Any, on_others: type[Exception] = ValueError) -> Iterator[None]:
    """Makes an exception in the block on one rank an exception of the type `on_others` on the others."""
    try:
        yield
    except BaseException as error:
        if comm is not None:
            comm.allreduce([f"rank {comm.rank}: {error}"])
        raise
    if comm is not None and (messages := comm.allreduce([])):
        raise on_others(messages[0])


@contextlib.contextmanager
def holding_interrupts(comm: Any) -> Iterator[None]:
    """Keeps Ctrl-C for `release_interrupt`. Raised before a message, it would leave the other ranks waiting."""
    handler = None if comm is None else signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *given: setattr(_held, "interrupt", functools.partial(handler, *given)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        release_interrupt()


def release_interrupt() -> None:
    """Called at the end of a callback, whose failure the ranks share."""
    if interrupt := _held.__dict__.pop("interrupt", None):
        interrupt()
