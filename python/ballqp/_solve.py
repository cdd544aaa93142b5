"""The public functions `solve`, `lstsq`, `eig` and `locate`."""

import warnings
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _convert as convert
from . import _core, _rectangular
from ._convert import Factor, MatrixLike, Vector
from ._ranks import communicator, holding_interrupts, ranks, together
from ._rectangular import RectangularLike
from ._results import Eigenpair, Location, Solution, with_method_runs
from ._rows import Constraints, tables

Pairs: TypeAlias = Iterable[tuple[ArrayLike | None, float]]


def solve(
    A: MatrixLike,
    a: ArrayLike | None = None,
    *,
    least_squares: tuple[RectangularLike, ArrayLike] | None = None,
    balls: Pairs = (),
    outside: Pairs = (),
    spheres: Pairs = (),
    halfspaces: Pairs = (),
    hyperplanes: Pairs = (),
    constraints: Constraints = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    constant: float = 0.0,
    metric: MatrixLike | Factor | None = None,
    n: int | None = None,
    symmetrize: bool = False,
    method: str = "auto",
    preconditioner: MatrixLike | str | None = None,
    near_null: ArrayLike | None = None,
    search: str = "auto",
    tol: float = 1e-8,
    gap: float = 1e-6,
    abs_gap: float = 0.0,
    floor: float | None = None,
    time_limit: float | None = None,
    memory_mib: int = 1024,
    seed: int = 0,
    alpha: float | None = None,
    comm: Any = None,
) -> Solution:
    """Minimise x'Ax/2 + a'x + constant globally, over balls, holes (`outside`), spheres, planes and bounds.

    A is an array, any scipy.sparse matrix, a LinearOperator, or a callable whose dimension is that of `a`, or `n`.
    `balls`, `outside` and `spheres` hold pairs (center, radius), where None is the origin. `halfspaces` and
    `hyperplanes` hold pairs (normal, offset). `constraints` is a `scipy.optimize.LinearConstraint`, or a list of them,
    for any number of sparse rows lower <= Cx <= upper. A bound is one number or a vector. `metric` gives the norm
    |v|^2 = v'Bv, as the diagonal of B, B itself, or a `Factor`. No ball is needed if the problem is convex and has a
    minimiser, or if the other constraints bound it. `least_squares` is a pair (B, d) as in `lstsq`, and adds
    |Bx - d|^2/2 to the objective. A may then be None.

    A point is "optimal" if its relative KKT residual is within `tol` and its relative gap to the lower bound within
    `gap`, or if that gap is within `abs_gap` in the objective's units. `floor` is a lower bound on the eigenvalues of A
    that you vouch for; a proof that uses it is "assumed".

    `method` solves each trust-region subproblem: "auto", "dense", "lanczos", "gep", "dual", "factor" or "davidson".
    `search` handles several constraints: "auto", "faces", "spatial", "split", "admm", "boxed" or "convex".
    `preconditioner` is "diagonal", "multigrid" or "cholesky", or your own approximate inverse of A + sigma B, in any
    form that A may take, like SciPy's M. It must be linear, symmetric and positive definite, and changes only the time.
    `near_null` has as its columns the vectors that multigrid must reproduce, such as a solid's rigid-body motions.
    `symmetrize` takes (A + A')/2. Running out of time is a status, and bad input a ValueError.

    With `comm`, an mpi4py communicator, every vector holds this rank's rows, and A is a callable on them. A petsc4py
    Mat brings its own communicator, and a Vec or a PC is taken as it is.

    >>> solve([[-2, 0], [0, 1]], [0.5, 0], balls=[(None, 1)], outside=[([-1, 0], 1.5)]).objective
    -0.5
    """
    comm = communicator(comm, A)
    if isinstance(least_squares, tuple | list) and least_squares:
        comm = communicator(comm, least_squares[0])
    with together(comm):
        linear = None if a is None else convert.vector("linear", a, may_be_empty=comm is not None)
        given_dim = _dimension(n) if linear is None else linear.size
        squares = None if least_squares is None else _rectangular.term(least_squares, given_dim, comm is not None)
        given_dim = given_dim if squares is None else squares[0].shape[1]
        matrix: _core.Matrix | convert.Callback | int
        if A is None and squares is not None:
            matrix = dim = squares[0].shape[1]
        else:
            matrix, dim = convert.operator(convert.symmetric(A, symmetrize), given_dim, in_place=True)
        convert.set_near_null(matrix, near_null)
        kinds = {
            "ball": balls,
            "outside": outside,
            "sphere": spheres,
            "halfspace": halfspaces,
            "hyperplane": hyperplanes,
        }
        name, inverse = convert.preconditioner(preconditioner, dim)
        statement = {
            "matrix": matrix,
            "linear": np.empty(0) if linear is None else linear,
            "least_squares": squares,
            "constant": convert.number("constant", constant),
            "metric": convert.metric(metric, dim),
            "inverse": inverse,
            "constraints": [row for kind, pairs in kinds.items() for row in _constraints(kind, pairs, dim)],
            "linear_constraints": tables(constraints),
            "lower": _bound("lower", lower, dim),
            "upper": _bound("upper", upper, dim),
        }
        options = _options(method, name, search, tol, gap, abs_gap, floor, time_limit, memory_mib, seed, alpha)
    with holding_interrupts(comm):
        return Solution(**with_method_runs(_core.solve(statement, options | {"ranks": ranks(comm)})))


def lstsq(B: RectangularLike, d: ArrayLike, **keywords: Any) -> Solution:
    """Minimise |Bx - d|^2/2 globally, under any constraints. The keywords and the result are those of `solve`.

    B has any shape and rank. It is an array, any scipy.sparse matrix, a LinearOperator with `rmatvec`, or a pair of
    callables for x -> Bx and u -> B'u. A transpose that does not match is refused. The value and the gap are measured
    from the residual, so they keep the digits that B'B would lose. With `comm`, each rank holds some entries of x and
    some of d, and B is a pair of callables on them, or a petsc4py Mat.

    >>> found = lstsq([[1, 0], [0, 1], [0, 0]], [3, 4, 2], balls=[(None, 1)])
    >>> found.status, round(found.objective, 9)
    ('optimal', 10.0)
    """
    return solve(None, least_squares=(B, d), **keywords)


def eig(
    A: MatrixLike,
    k: int = 1,
    *,
    mass: MatrixLike | None = None,
    largest: bool = False,
    x0: ArrayLike | None = None,
    n: int | None = None,
    symmetrize: bool = False,
    method: str = "auto",
    preconditioner: MatrixLike | str | None = None,
    near_null: ArrayLike | None = None,
    tol: float = 1e-8,
    gap: float = 1e-6,
    abs_gap: float = 0.0,
    floor: float | None = None,
    time_limit: float | None = None,
    memory_mib: int = 1024,
    seed: int = 0,
    comm: Any = None,
) -> Eigenpair:
    """The k lowest eigenpairs of Av = lambda Mv, with bounds on each eigenvalue that prove none was missed.

    `mass` is M: a matrix in any form, or its diagonal. It must be positive definite, apart from rows of zeros.
    `largest` asks for the k largest, in decreasing order. The columns of `x0` are vectors to start from. A callable A
    needs its dimension `n`. The other options mean what they do in `solve`. `method` is "auto", "dense", "lanczos",
    "factor" or "davidson".

    >>> round(eig([[2, -1], [-1, 2]]).eigenvalue, 12)
    1.0
    >>> eig([[2, -1], [-1, 2]], k=2, mass=[2, 2]).eigenvalues.round(12)
    array([0.5, 1.5])
    """
    comm = communicator(comm, A)
    with together(comm):
        matrix, dim = convert.operator(convert.symmetric(A, symmetrize), _dimension(n), in_place=True)
        convert.set_near_null(matrix, near_null)
        name, inverse = convert.preconditioner(preconditioner, dim)
        statement = {
            "matrix": matrix,
            "mass": convert.mass(mass, dim, symmetrize, comm is not None),
            "inverse": inverse,
            "count": convert.count("k", k, least=1),
            "largest": bool(largest),
            "start": [] if x0 is None else list(convert.columns("x0", x0, dim)),
        }
        options = _options(method, name, "auto", tol, gap, abs_gap, floor, time_limit, memory_mib, seed, None)
    with holding_interrupts(comm):
        found = with_method_runs(_core.eig(statement, options | {"ranks": ranks(comm)}))
    found["vectors"] = found["vectors"].reshape(len(found["eigenvalues"]), dim).T
    bound = float(found["lower_bounds"][0])
    return Eigenpair(
        eigenvalue=float(found["eigenvalues"][0]),
        vector=found["vectors"][:, 0],
        residual=float(found["residuals"][0]),
        lower_bound=bound if np.isfinite(bound) else None,
        **found,
    )


def locate(
    positions: ArrayLike,
    distances: ArrayLike,
    model: str = "ssl",
    *,
    weights: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    time_limit: float | None = None,
) -> Location:
    """Find the position of the source that best explains the distances to sensors, one at each row of `positions`.

    The model "ssl" adds up the absolute misfits of the squared distances, and withstands outliers. "sls" adds their
    squares. `weights` multiply the terms, and `sigma` gives the standard deviations of the distances.

    >>> locate([[0, 0], [6, 0], [0, 8], [6, 8], [3, 0]], [5, 5, 5, 5, 40]).position.round(9)
    array([3., 4.])
    """
    rows, lengths = convert.array("positions", positions), convert.vector("distances", distances)
    if rows.ndim != 2 or len(rows) != lengths.size:
        raise ValueError(f"positions: has shape {rows.shape}; one row is needed for each of {lengths.size} distances")
    factors = _for_each("weights", 1.0 if weights is None else weights, lengths.size)
    deviations = [None] * lengths.size if sigma is None else _for_each("sigma", sigma, lengths.size)
    places = [convert.vector("positions", row) for row in rows]
    sensors = list(zip(places, lengths.tolist(), factors, deviations, strict=True))
    found = Location(**_core.locate(sensors, str(model), convert.seconds(time_limit)))
    if found.mirror is not None:
        warnings.warn("the sensors lie on or near a line or a plane, so the mirror image fits as well", stacklevel=2)
    return found


def _for_each(item: str, value: ArrayLike, count: int) -> list[float]:
    """Converts `value` to one number for each of `count` sensors. A single number serves for all."""
    numbers = convert.vector(item, value)
    if numbers.size not in (1, count):
        raise ValueError(f"{item}: has {numbers.size} entries, but there are {count} sensors")
    return [float(number) for number in np.broadcast_to(numbers, count)]


def _dimension(n: int | None) -> int | None:
    """Checks the user's number of variables `n`, which may be None."""
    return None if n is None else convert.count("n", n)


def _constraints(kind: str, pairs: Pairs | None, dim: int) -> list[tuple[str, Vector, float]]:
    """Converts the constraints of one kind to triples (kind, center or normal, radius or offset) for the Rust core."""
    is_round = kind in ("ball", "outside", "sphere")
    first, second = ("center", "radius") if is_round else ("normal", "offset")
    try:
        unpacked = [(vector, level) for vector, level in (() if pairs is None else pairs)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{kind}: a list of pairs ({first}, {second}) is needed") from error
    return [
        (
            kind,
            np.empty(0)
            if vector is None and is_round
            else convert.vector(f"{kind} {place} {first}", vector, may_be_empty=dim == 0),
            convert.number(f"{kind} {place} {second}", level),
        )
        for place, (vector, level) in enumerate(unpacked, 1)
    ]


def _bound(item: str, value: ArrayLike | None, dim: int) -> Vector | None:
    """Converts lower or upper bounds to a vector. One number serves for all `dim` variables, and None stays None."""
    if value is None:
        return None
    numbers = convert.array(item, value)
    return np.full(dim, numbers) if numbers.ndim == 0 else convert.vector(item, numbers)


def _options(
    method: str,
    preconditioner: str,
    search: str,
    tol: float,
    gap: float,
    abs_gap: float,
    floor: float | None,
    time_limit: float | None,
    memory_mib: int,
    seed: int,
    alpha: float | None,
) -> dict[str, Any]:
    """Checks the options of `solve` and `eig`, and returns them as the dictionary that the Rust core takes."""
    return {
        "method": str(method),
        "preconditioner": preconditioner,
        "search": str(search),
        "tol": convert.number("tol", tol),
        "gap": convert.number("gap", gap),
        "abs_gap": convert.number("abs_gap", abs_gap),
        "floor": None if floor is None else convert.number("floor", floor),
        "time_limit": convert.seconds(time_limit),
        "memory_mib": convert.count("memory_mib", memory_mib),
        "seed": convert.count("seed", seed),
        "alpha": None if alpha is None else convert.number("alpha", alpha),
    }
