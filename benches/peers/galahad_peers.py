"""GALAHAD's GLTR and TRS for a quadratic in a ball, LSTR for least squares in one, and its minimisers TRU and TRB."""

import ctypes
import os
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from harness import Vector

STEPS = 20_000
# What GLTR asks of its caller, from galahad_gltr.h.
START, MULTIPLY, RESTORE_GRADIENT = 1, 3, 5
# What LSTR asks of its caller, from galahad_lstr.h.
ADD_PRODUCT, ADD_TRANSPOSED_PRODUCT, RESTORE_TARGET = 2, 3, 4


class Control(ctypes.Structure):
    """The head of gltr_control_type, and room for the rest."""

    _fields_ = [
        ("f_indexing", ctypes.c_bool),
        ("error_out_and_print_level", ctypes.c_int * 3),
        ("itmax", ctypes.c_int),
        ("lanczos_itmax", ctypes.c_int),
        ("extra_vectors", ctypes.c_int),
        ("ritz_printout_device", ctypes.c_int),
        ("stop_relative", ctypes.c_double),
        ("other_reals", ctypes.c_double * 5),
        ("unitm", ctypes.c_bool),
        ("tail", ctypes.c_char * 512),
    ]


class LstrControl(ctypes.Structure):
    """The head of lstr_control_type, and room for the rest."""

    _fields_ = [
        ("f_indexing", ctypes.c_bool),
        ("error_out_and_print_level", ctypes.c_int * 3),
        ("printed_iterations", ctypes.c_int * 3),
        ("itmin", ctypes.c_int),
        ("itmax", ctypes.c_int),
        ("itmax_on_boundary", ctypes.c_int),
        ("bitmax", ctypes.c_int),
        ("extra_vectors", ctypes.c_int),
        ("stop_relative", ctypes.c_double),
        ("tail", ctypes.c_char * 512),
    ]


def c_library() -> ctypes.CDLL:
    return ctypes.CDLL(str(next(Path(sysconfig.get_path("platlib")).glob("*galahad*/libgalahad_double.*"))))


def gltr(matrix: Any, gradient: Vector, radius: float, tolerance: float, stored_vectors: int) -> tuple[Vector, int]:
    """x and the products, by the C interface: the Python wrapper does not keep x between calls, and returns garbage."""
    library = c_library()
    control, status = Control(), ctypes.c_int()
    data, at_control, at_status = ctypes.pointer(ctypes.c_void_p()), ctypes.pointer(control), ctypes.pointer(status)
    library.gltr_initialize(data, at_control, at_status)
    control.error_out_and_print_level[:] = [0, 0, 0]
    control.itmax, control.stop_relative, control.extra_vectors, control.unitm = STEPS, tolerance, stored_vectors, True
    library.gltr_import_control(at_control, data, at_status)
    x, residual, exchange = np.zeros_like(gradient), gradient.copy(), np.zeros_like(gradient)
    buffers = [np.ctypeslib.as_ctypes(buffer) for buffer in (x, residual, exchange)]
    status.value, products = START, 0
    while True:
        library.gltr_solve_problem(data, at_status, x.size, ctypes.c_double(radius), *buffers)
        if status.value == MULTIPLY:
            np.copyto(exchange, matrix @ exchange)
            products += 1
        elif status.value == RESTORE_GRADIENT:
            np.copyto(residual, gradient)
        elif status.value <= 0:
            break
    library.gltr_terminate(data, at_control, ctypes.create_string_buffer(4096))
    return x, products


def lstr(
    matrix: Any, transposed: Any, target: Vector, radius: float, tolerance: float, stored_vectors: int
) -> tuple[Vector, int]:
    """x and the products with B, for min |Bx - d| in |x| <= radius. It goes by the C interface, as `gltr` does."""
    library, (m, n) = c_library(), matrix.shape
    control, status = LstrControl(), ctypes.c_int()
    data, at_control, at_status = ctypes.pointer(ctypes.c_void_p()), ctypes.pointer(control), ctypes.pointer(status)
    library.lstr_initialize(data, at_control, at_status)
    control.error_out_and_print_level[:] = [0, 0, 0]
    control.itmax, control.itmax_on_boundary = STEPS, STEPS
    control.stop_relative, control.extra_vectors = tolerance, stored_vectors
    library.lstr_import_control(at_control, data, at_status)
    x, left, right = np.zeros(n), target.copy(), np.zeros(n)
    buffers = [np.ctypeslib.as_ctypes(buffer) for buffer in (x, left, right)]
    status.value, products = START, 0
    while status.value > 0:
        library.lstr_solve_problem(data, at_status, m, n, ctypes.c_double(radius), *buffers)
        if status.value == ADD_PRODUCT:
            left += matrix @ right
            products += 1
        elif status.value == ADD_TRANSPOSED_PRODUCT:
            right += transposed @ left
        elif status.value == RESTORE_TARGET:
            np.copyto(left, target)
    library.lstr_terminate(data, at_control, ctypes.create_string_buffer(4096))
    return x, products


def trs(matrix: Any, gradient: Vector, radius: float) -> Vector:
    # Its factorisations fail without these. Set in its own process, they bind no other solver's threads.
    os.environ.update(OMP_CANCELLATION="TRUE", OMP_PROC_BIND="TRUE")
    from galahad import trs as package

    lower, n = scipy.sparse.tril(matrix, format="coo"), gradient.size
    options = package.initialize()
    options["error"] = 0
    package.load(n, "coordinate", lower.nnz, lower.row.astype(np.int64), lower.col.astype(np.int64), None, options)
    x = package.solve_problem(n, radius, 0.0, gradient, lower.nnz, lower.data)
    package.terminate()
    return np.array(x)


def minimise(
    value: Any, gradient: Any, hessian: Any, start: Vector, bounds: tuple[Vector, Vector] | None, gtol: float
) -> Vector:
    """By TRU, or with bounds by TRB, on a dense Hessian."""
    os.environ.update(OMP_CANCELLATION="TRUE", OMP_PROC_BIND="TRUE")
    from galahad import trb, tru

    package, n = trb if bounds else tru, start.size
    lower = np.tril_indices(n)
    stop = "stop_pg" if bounds else "stop_g"
    options = package.initialize() | {
        "error": 0,
        "out": 0,
        "maxit": STEPS,
        # Or it leaves a file in the working folder.
        "alive_unit": 0,
        f"{stop}_absolute": gtol,
        f"{stop}_relative": 0.0,
    }
    for solver in ("trs_options", "psls_options"):
        options[solver]["definite_linear_solver"] = "potr"
    options["trs_options"]["symmetric_linear_solver"] = "sytr"
    package.load(n, "dense", lower[0].size, None, None, None, options)
    x = package.solve(n, lower[0].size, *(bounds or ()), start.copy(), value, gradient, lambda x: hessian(x)[lower])[0]
    package.terminate()
    return np.array(x)
