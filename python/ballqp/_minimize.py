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
from ._convert import Map, Vector

# SciPy's status codes, where it has one for the ending.
_ENDINGS = {
    "converged": (0, "Optimization terminated successfully, at a second-order point."),
    "iteration_limit": (1, "Maximum number of iterations has been exceeded."),
    "stalled": (2, "No step makes progress: gtol is below rounding level, or the derivatives are wrong."),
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
    constraints: Any = (),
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
    preconditioner: Any = None,
    memory_mib: int = 1024,
    seed: int = 0,
    **unknown: Any,
) -> Any:
    """Find a local minimum, never a saddle point, and return an `OptimizeResult`.

    Pass it as `scipy.optimize.minimize(f, x0, jac=grad, hessp=hessp, method=ballqp.minimize)`. It needs `jac`, and
    `hess` or `hessp`. The options are those of trust-krylov; `gtol` defaults to `tol`, or else to 1e-6. In the result,
    `products` counts products with the Hessian, and `nhev` the calls of `hess` or `hessp`.

    `preconditioner(x, v)` applies a symmetric positive definite approximate inverse of the Hessian at x. It gets `args`
    as `hessp` does. A matrix or a LinearOperator serves for every x.

    >>> found = minimize(lambda x: x**4 / 4 - x**2 / 2, [0], jac=lambda x: x**3 - x, hess=lambda x: 3 * x**2 - 1)
    >>> found.success, round(found.fun, 9)
    (True, -0.25)
    """
    # Imported here, because it takes longer than the rest of the package.
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if bounds is not None or constraints:
        raise ValueError("ballqp.minimize takes no bounds or constraints")
    if not callable(jac):
        raise ValueError("jac: a callable for the gradient is needed")
    if not callable(hess) and not (hess is None and callable(hessp)):
        raise ValueError("hess or hessp: a callable for the Hessian, or for its product, is needed")
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    extra = args if isinstance(args, tuple) else (args,)
    start = convert.vector("x0", x0)
    path, hessians = [start.copy()], 0

    def hessian(x: Vector) -> Map:
        nonlocal hessians
        hessians += 1
        if hess is None and hessp is not None:
            return convert.checked("hessp", lambda v: hessp(x, v, *extra), x.size)
        return _product("hess", hess(x, *extra), x.size)

    wants_result = _wants_result(callback)

    def observe(so_far: dict[str, Any]) -> bool:
        if return_all:
            path.append(so_far["x"].copy())
        try:
            if callback is not None and wants_result:
                callback(intermediate_result=OptimizeResult(so_far))
            elif callback is not None:
                callback(so_far["x"])
        except StopIteration:
            return True
        return False

    function = {
        "value": lambda x: convert.number("fun", fun(x, *extra)),
        "gradient": convert.checked("jac", lambda x: jac(x, *extra), start.size),
        "hessian": hessian,
        "precondition": None if preconditioner is None else _preconditioner(preconditioner, extra, start.size),
        "observe": observe if callback is not None or return_all else None,
    }
    options = {
        "gtol": convert.number("gtol", next(given for given in (gtol, tol, 1e-6) if given is not None)),
        "initial_radius": convert.number("initial_trust_radius", initial_trust_radius),
        "max_radius": convert.number("max_trust_radius", max_trust_radius),
        "eta": convert.number("eta", eta),
        "max_iterations": None if maxiter is None or maxiter == np.inf else convert.count("maxiter", maxiter),
        "memory_mib": convert.count("memory_mib", memory_mib),
        "seed": convert.count("seed", seed),
    }
    ending, found = _core.minimize(function, start, options)
    status, message = _ENDINGS[ending]
    result = OptimizeResult(found, success=status == 0, status=status, message=message)
    result.nhev = result.products if hess is None else hessians
    if return_all:
        result.allvecs = path
    if disp:
        print(f"{message}\n  f = {result.fun:.12g} after {result.nit} iterations and {result.products} products")
    return result


def _preconditioner(given: Any, extra: tuple[Any, ...], dim: int) -> Callable[[Vector], Map]:
    """From x to the products there."""
    if isinstance(given, str):
        raise ValueError("preconditioner: the minimiser takes your own, as a callable (x, v) or a matrix")
    if callable(given) and not hasattr(given, "matvec"):
        return lambda x: convert.checked("preconditioner", lambda v: given(x, v, *extra), dim)
    product = _product("preconditioner", given, dim)
    return lambda _: product


def _product(item: str, matrix: Any, dim: int) -> Map:
    """Products with a matrix where it lies: one Hessian serves too few to pay for a copy."""
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr()
    elif not hasattr(matrix, "matvec"):
        matrix = np.atleast_2d(convert.array(item, matrix))
    if matrix.shape != (dim, dim):
        raise ValueError(f"{item}: has shape {matrix.shape}, but there are {dim} variables")
    return convert.checked(item, lambda v: matrix @ v, dim)


def _wants_result(callback: Callable[..., Any] | None) -> bool:
    """SciPy's rule: a callback whose one parameter is named `intermediate_result` gets more than x."""
    try:
        return callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Built-in functions may have no signature.
        return False
