"""The trust-region Newton minimiser, as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from . import _convert as convert
from . import _core
from ._convert import Callback, Map, Vector
from ._ranks import communicator, holding_interrupts, is_petsc, petsc_product, petsc_product_in_place, ranks, together
from ._rows import Constraints, tables

# SciPy's names for forward and central finite differences.
_DIFFERENCES = ("2-point", "3-point")
# The status code and the message for each way in which the minimiser can end. The code is SciPy's where it has one.
_ENDINGS = {
    "converged": (0, "Optimization terminated successfully, at a second-order point."),
    "iteration_limit": (1, "Maximum number of iterations has been exceeded."),
    "stalled": (2, "No step makes progress: {}."),
    "unbounded": (4, "The function appears to be unbounded below."),
    "cancelled": (99, "`callback` raised `StopIteration`."),
}


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., ArrayLike] | None = None,
    bounds: Any = None,
    constraints: Constraints = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    initial_trust_radius: float = 1.0,
    max_trust_radius: float = np.inf,
    eta: float = 0.1,
    disp: bool = False,
    return_all: bool = False,
    curvature_tol: float | None = None,
    symmetrize: bool = True,
    preconditioner: Any = None,
    memory_mib: int = 1024,
    seed: int = 0,
    comm: Any = None,
    **unknown: Any,
) -> Any:
    """Find a local minimum, never a saddle point, and return an `OptimizeResult`.

    Pass it as `scipy.optimize.minimize(f, x0, jac=grad, hessp=hessp, method=ballqp.minimize)`. Give the derivatives
    that you have; differences stand in for the others. `hess` is a callable, "2-point", "3-point", `BFGS()` or `SR1()`.
    A matrix from it is replaced by (H + H')/2, unless `symmetrize` is False. `bounds` is a `Bounds`, or pairs in which
    None is no bound; f is never called outside them. `constraints` is a `LinearConstraint`, or a list of them. The
    start is then moved to the nearest feasible point, every iterate is feasible, and the result has `row_multipliers`.

    The options are those of trust-krylov; `gtol` defaults to `tol`, or else to 1e-6. `curvature_tol` is the most
    negative curvature that a minimum may have, and defaults to `gtol`. In the result, `products` counts products with
    the Hessian, and `nhev` the calls of `hess` or `hessp`.

    `preconditioner(x, v)` applies a symmetric positive definite approximate inverse of the Hessian at x. It gets `args`
    as `hessp` does. A matrix or a LinearOperator serves for every x.

    With `comm`, an mpi4py communicator, every vector is this rank's rows, and `fun` returns the value of the whole.

    >>> found = minimize(lambda x: x**4 / 4 - x**2 / 2, [0], jac=lambda x: x**3 - x, hess=lambda x: 3 * x**2 - 1)
    >>> found.success, round(found.fun, 9)
    (True, -0.25)
    """
    # scipy.optimize is imported here, because that takes longer than importing the rest of the package.
    from scipy.optimize import HessianUpdateStrategy, OptimizeResult, OptimizeWarning

    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    extra = args if isinstance(args, tuple) else (args,)
    comm = communicator(comm)
    if comm is not None and type(fun).__name__ == "MemoizeJac":
        # SciPy's wrapper for jac=True would skip the call on a rank whose rows have not moved.
        fun, jac = vars(fun)["fun"], True
    if jac is True:
        fun, jac = _split_value_and_gradient(fun, comm)
    is_quasi_newton = isinstance(hess, HessianUpdateStrategy)
    with together(comm):
        _check_derivatives(jac, None if is_quasi_newton else hess, hessp)
        if is_quasi_newton and comm is not None:
            raise ValueError("hess: a quasi-Newton matrix needs the whole problem in one process")
        start = convert.vector("x0", x0, may_be_empty=comm is not None)
        lower, upper = _bounds(bounds, start.size)
        precondition = None if preconditioner is None else _preconditioner(preconditioner, extra, start.size)
        options = {
            "gtol": convert.number("gtol", next(given for given in (gtol, tol, 1e-6) if given is not None)),
            "curvature_tol": None if curvature_tol is None else convert.number("curvature_tol", curvature_tol),
            "lower": None if bounds is None else lower,
            "upper": None if bounds is None else upper,
            "linear_constraints": tables(constraints),
            "differences": hess if isinstance(hess, str) else _DIFFERENCES[0],
            "initial_radius": convert.number("initial_trust_radius", initial_trust_radius),
            "max_radius": convert.number("max_trust_radius", max_trust_radius),
            "eta": convert.number("eta", eta),
            "max_iterations": None if maxiter is None or maxiter == np.inf else convert.count("maxiter", maxiter),
            "memory_mib": convert.count("memory_mib", memory_mib),
            "seed": convert.count("seed", seed),
        }
    path, hessians = [start.clip(lower, upper)], 0
    if is_quasi_newton:
        hess.initialize(start.size, "hess")

    def hessian(x: Vector) -> Callback:
        """The Hessian at x as an operator, from `hess`, `hessp` or the quasi-Newton matrix."""
        if is_quasi_newton:
            return Callback(x.size, convert.checked("hess", hess.dot, x.size))
        if hess is None and hessp is not None:
            return Callback(x.size, convert.checked("hessp", lambda v: counted(hessp, x.copy(), v), x.size))
        # The conversion and the products may communicate, so no rank starts either after another rank has failed.
        with together(comm, RuntimeError):
            matrix = counted(hess, x)
        with together(comm, RuntimeError):
            product = _product("hess", matrix, x.size, symmetrize)
            return Callback(x.size, product, into=petsc_product_in_place(matrix))

    def counted(derivative: Callable[..., Any], *at: Vector) -> Any:
        """Calls `hess` or `hessp` with the user's `args`, and counts the call for `nhev`."""
        nonlocal hessians
        hessians += 1
        return derivative(*at, *extra)

    takes_result = wants_result(callback)

    def observe(so_far: dict[str, Any]) -> bool:
        """Records an iterate and passes it to the user's callback. Returns True if the callback asks to stop."""
        if return_all:
            path.append(so_far["x"].copy())
        try:
            if callback is not None and takes_result:
                callback(intermediate_result=OptimizeResult(so_far))
            elif callback is not None:
                callback(so_far["x"])
        except StopIteration:
            return True
        return False

    function = {
        "value": lambda x: convert.number("fun", fun(x, *extra)),
        "gradient": convert.checked("jac", lambda x: jac(x, *extra), start.size) if callable(jac) else None,
        "hessian": None if isinstance(hess, str) or (hess is None and hessp is None) else hessian,
        "update": hess.update if is_quasi_newton else None,
        "precondition": precondition,
        "observe": observe if callback is not None or return_all else None,
    }
    with holding_interrupts(comm):
        ending, cause, found = _core.minimize(function, start, options | {"ranks": ranks(comm)})
    status, message = _ENDINGS[ending][0], _ENDINGS[ending][1].format(cause)
    result = OptimizeResult(found, success=status == 0, status=status, message=message)
    result.nhev = hessians
    if return_all:
        result.allvecs = path
    if disp:
        print(f"{message}\n  f = {result.fun:.12g} after {result.nit} iterations and {result.products} products")
    return result


def _check_derivatives(jac: Any, hess: Any, hessp: Any) -> None:
    """Raises ValueError if `jac`, `hess` or `hessp` has a form that `minimize` does not take."""
    if not (callable(jac) or jac in (None, False, *_DIFFERENCES)):
        raise ValueError(f"jac: is {jac!r}; a callable, True or None is needed")
    if not (hess is None or callable(hess) or (isinstance(hess, str) and hess in _DIFFERENCES)):
        raise ValueError(f"hess: is {hess!r}; a callable, '2-point', '3-point', BFGS(), SR1() or None is needed")
    if not (hessp is None or callable(hessp)):
        raise ValueError(f"hessp: is {hessp!r}; a callable or None is needed")


def _split_value_and_gradient(both: Callable[..., Any], comm: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Splits a function that returns (value, gradient) into one function for each, which share a call at each x."""
    last: tuple[Vector, Any] | None = None

    def at(x: Vector, *extra: Any) -> Any:
        nonlocal last
        has_moved = last is None or not np.array_equal(last[0], x)
        if (has_moved if comm is None else comm.allreduce(has_moved)) or last is None:
            last = x.copy(), both(x, *extra)
        return last[1]

    return lambda *given: at(*given)[0], lambda *given: at(*given)[1]


def _bounds(bounds: Any, dim: int) -> tuple[Vector, Vector]:
    """Converts SciPy's `Bounds`, or pairs, to vectors (lower, upper) of `dim` entries. A missing bound is infinite."""
    if dim == 0:
        return np.empty(0), np.empty(0)
    if hasattr(bounds, "lb"):
        sides = [np.ravel(bounds.lb), np.ravel(bounds.ub)]
    else:
        try:
            pairs = [(lower, upper) for lower, upper in ([(None, None)] if bounds is None else bounds)]
        except (TypeError, ValueError) as error:
            raise ValueError("bounds: a Bounds, or a pair (lower, upper) for each variable, is needed") from error
        sides = [np.array([pair[side] for pair in pairs], dtype=object).ravel() for side in (0, 1)]
    if any(side.size not in (1, dim) for side in sides):
        raise ValueError(f"bounds: there are {max(side.size for side in sides)}, but {dim} variables")
    lower, upper = (
        np.resize(convert.vector("bounds", np.where(np.equal(side, np.array(None)), absent, side)), dim)
        for side, absent in zip(sides, (-np.inf, np.inf), strict=True)
    )
    return lower, upper


def _preconditioner(given: Any, extra: tuple[Any, ...], dim: int) -> Callable[[Vector], Map]:
    """Converts the user's preconditioner to a function that takes x and returns the function v -> Pv there."""
    if isinstance(given, str):
        raise ValueError("preconditioner: the minimiser takes your own, as a callable (x, v) or a matrix")
    if callable(given) and not hasattr(given, "matvec") and not is_petsc(given, "Mat", "PC"):
        return lambda x: convert.checked("preconditioner", lambda v: given(x.copy(), v, *extra), dim)
    product = _product("preconditioner", given, dim, False)
    return lambda _: product


def _product(item: str, matrix: Any, dim: int, symmetrize: bool) -> Map:
    """The function v -> matrix @ v. The matrix is not copied to the core: too few products would use the copy."""
    convert.refuse_complex(item, matrix)
    if is_petsc(matrix, "Mat", "PC"):
        return convert.checked(item, petsc_product(matrix)[1], dim)
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr()
    elif not hasattr(matrix, "matvec"):
        matrix = np.atleast_2d(convert.array(item, matrix))
    if matrix.shape != (dim, dim):
        raise ValueError(f"{item}: has shape {matrix.shape}, but there are {dim} variables")
    if symmetrize and not hasattr(matrix, "matvec"):
        matrix = convert.symmetric_part(matrix)
    return convert.checked(item, lambda v: matrix @ v, dim)


def wants_result(callback: Callable[..., Any] | None) -> bool:
    """Whether the callback takes an `OptimizeResult` and not x.

    By SciPy's rule it does if its one parameter is named `intermediate_result`.
    """
    try:
        return callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Built-in functions may have no signature.
        return False
