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

# Holds, as `interrupt`, the handler call of a Ctrl-C that `holding_interrupts` has deferred on this thread.
_held = threading.local()
# The types of Mat whose products run in PETSc's own code on the host, and so keep no pointer to their vectors.
_PLAIN_TYPES = {where + layout for where in ("seq", "mpi") for layout in ("aij", "baij", "sbaij", "sell", "dense")}


def is_petsc(value: Any, *kinds: str) -> bool:
    """Whether the value is an instance of one of the named petsc4py classes, such as "Mat" or "Vec"."""
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(value, tuple(getattr(petsc, kind) for kind in kinds))


def petsc_product(value: Any) -> tuple[int, Callable[[NDArray[np.float64]], Any]]:
    """The number of this rank's rows of a PETSc Mat or PC, and a function that applies it to a vector's local rows."""
    is_matrix = is_petsc(value, "Mat")
    x, y = (value if is_matrix else value.getOperators()[1]).createVecs()

    def product(rows: NDArray[np.float64]) -> Any:
        x.array[:] = rows
        (value.mult if is_matrix else value.apply)(x, y)
        return y.array_r.copy()

    return x.getLocalSize(), product


def petsc_transposed_product(value: Any) -> tuple[int, Callable[[NDArray[np.float64]], Any]]:
    """The number of this rank's rows of a PETSc Mat, and a function that applies its transpose to so many entries."""
    v, u = value.createVecs()

    def product(rows: NDArray[np.float64]) -> Any:
        u.array[:] = rows
        value.multTranspose(u, v)
        return v.array_r.copy()

    return u.getLocalSize(), product


def petsc_product_in_place(value: Any) -> Callable[[NDArray[np.float64], NDArray[np.float64]], None] | None:
    """A function (x, y) that writes a PETSc Mat's product to y with no copy. None unless its type is plain."""
    if not is_petsc(value, "Mat") or value.getType() not in _PLAIN_TYPES:
        return None
    x, y = value.createVecs()
    if x.array_r.dtype != np.float64 or x.getLocalSize() != y.getLocalSize() or x.getLocalSize() == 0:
        return None

    def product(rows: NDArray[np.float64], image: NDArray[np.float64]) -> None:
        with contextlib.ExitStack() as placed:
            for vector, entries in (x, rows), (y, image):
                vector.placeArray(entries)
                placed.callback(vector.resetArray)
            value.mult(x, y)
        release_interrupt()

    return product


def communicator(comm: Any, matrix: Any = None) -> Any:
    """The mpi4py communicator of a call: `comm` if given, or else that of a PETSc Mat on several ranks, or None."""
    if comm is None and is_petsc(matrix, "Mat") and matrix.getComm().size > 1:
        comm = matrix.getComm()
    if is_petsc(comm, "Comm"):
        return comm.tompi4py()
    if comm is not None and not hasattr(comm, "Allreduce"):
        raise ValueError(f"comm: is {comm!r}; an mpi4py communicator is needed")
    return comm


def ranks(comm: Any) -> tuple[int, int, Callable[..., None]] | None:
    """A communicator as the Rust core takes it: (rank, size, reduce), where `reduce(values, adds)` works in place."""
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
    """In a distributed run, defers Ctrl-C in the block until `release_interrupt` is called.

    A KeyboardInterrupt just before a collective call would leave the other ranks waiting for ever.
    """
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
    """Runs the handler of a deferred Ctrl-C. This is safe at the end of a callback, whose failure all ranks share."""
    if interrupt := _held.__dict__.pop("interrupt", None):
        interrupt()
