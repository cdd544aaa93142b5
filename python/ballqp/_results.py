"""The classes of the results. Their fields mean what the fields of the same names do in the Rust library."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ._convert import Vector

ConstraintId: TypeAlias = tuple[str, int]
"""A constraint's kind, such as "ball", and its index among that kind or, for a bound, the variable's. From 0.

The rows of all `LinearConstraint`s are of the kind "row", and are counted one table after another.
"""


@dataclass(frozen=True)
class MethodRun:
    """One method that ran during a solve, with its preconditioner and the number of products that it made."""

    method: str
    """The name of the method, such as "lanczos". Never "auto"."""
    preconditioner: str | None
    """The preconditioner that the method ran with. None unless the method is "davidson"."""
    products: int
    """The number of matrix-vector products with A that the method made."""


def with_method_runs(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result from the Rust core, with each tuple under "methods" made a `MethodRun`."""
    return fields | {"methods": [MethodRun(*run) for run in fields["methods"]]}


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The outcome of `solve`: the best point, a lower bound on the optimal value, and the work done."""

    status: str
    """What is claimed: "optimal" (a proved global minimiser), "feasible", "unknown" or "infeasible"."""
    stop: str | None
    """Why the solve ended without a proof, such as "time_limit". None if the status is "optimal" or "infeasible"."""
    hint: str | None
    """Advice on what to try, if the solve ended without a proof."""
    x: Vector | None
    """The best feasible point. If there is none, x is None, and `objective`, `residual` and `violation` are NaN."""
    objective: float
    """The objective x'Ax/2 + a'x + constant at x."""
    lower_bound: float | None
    """A proved lower bound on the objective at every feasible point, if one was found."""
    gap: float | None
    """The relative gap between `objective` and `lower_bound`."""
    proof: str | None
    """The bound's evidence: "exact", "probabilistic" (wrong with probability below 1e-6) or "assumed" (`floor`)."""
    multipliers: Vector
    """The Lagrange multipliers of the balls, holes, spheres, half-spaces and hyperplanes, in that order."""
    row_multipliers: Vector = field(default_factory=lambda: np.empty(0))
    """The Lagrange multiplier of each row of `constraints`: positive at its upper side, and negative at its lower."""
    active: list[tuple[ConstraintId, float]]
    """The constraints that hold with equality at x, bounds included, each with its Lagrange multiplier."""
    residual: float
    """The relative residual of the KKT conditions at x."""
    violation: float
    """The largest distance by which x violates a constraint."""
    conflict: list[ConstraintId]
    """If the problem is infeasible, a set of its constraints that cannot all hold."""
    method: str
    """The method that solved the trust-region subproblems. If "auto" switched methods, the one switched to."""
    preconditioner: str | None = None
    """The preconditioner, if the method is "davidson": "diagonal", "multigrid", "cholesky" or "custom"."""
    fallback: bool = False
    """Whether x comes from the deflated solve that the method "gep" falls back on, and not from its eigenproblem."""
    methods: list[MethodRun] = field(default_factory=list)
    """Every method that ran, in the order in which they began, each with its share of `products`."""
    search: str
    """The last search over the constraints that ran: "faces", "spatial", "split", "admm", "boxed" or "convex"."""
    searches: list[str] = field(default_factory=list)
    """The searches that ran, in order. One may hand over to another, and a retry lists its searches again."""
    retried: bool = False
    """Whether the first attempt ended unproved, so that the search was repeated with tighter tolerances."""
    products: int
    """The number of matrix-vector products with A in the whole solve."""
    nodes: int
    """The number of branch-and-bound nodes (active sets or boxes) that were examined."""
    solve_seconds: float
    """The wall-clock time of the solve, in seconds."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """A trust-region or cubic step for the model x'Ax/2 + g'x. The step is no worse than the Cauchy point."""

    x: Vector
    """The step itself."""
    predicted_decrease: float
    """The model's value at 0 less its value at x, a cubic term included."""
    model_value: float | None = field(default=None, repr=False)
    """The value that `objective` gives, where a least-squares term makes it other than -predicted_decrease."""
    multiplier: float
    """The Lagrange multiplier mu in (A + mu I)x = -g. For a cubic step it is sigma |x|."""
    row_multipliers: Vector = field(default_factory=lambda: np.empty(0))
    """The Lagrange multipliers nu of the equations Cx = b, if there are any: (A + mu I)x + C'nu = -g."""
    on_boundary: bool
    """Whether x lies on the boundary of the trust region. Never true of a cubic step."""
    proven: bool
    """Whether x is proved globally optimal."""
    lower_bound: float | None
    """A proved lower bound on the model in the whole region, if one was found."""
    residual: float
    """The relative norm of the residual (A + mu I)x + g."""
    negative_curvature: Vector | None
    """A unit direction d with d'Ad < 0 and g'd <= 0, where one was seen."""
    products: int
    """The number of matrix-vector products with A that this step made."""
    methods: list[MethodRun] = field(default_factory=list)
    """Every method that ran in this step, in the order in which they began, each with its share of `products`."""

    @property
    def objective(self) -> float:
        """The model's value at x."""
        return 0.0 - self.predicted_decrease if self.model_value is None else self.model_value

    @property
    def status(self) -> str:
        """The step's status in the words of a `Solution`: "optimal" if it is proven, and otherwise "feasible"."""
        return "optimal" if self.proven else "feasible"


@dataclass(frozen=True, eq=False, kw_only=True)
class Eigenpair:
    """The k eigenpairs from `eig`. Whatever the status, lower_bounds[i] <= eigenvalue i <= upper_bounds[i].

    The fields in the singular describe the first pair.
    """

    status: str
    """The claim: "optimal" if every eigenvalue is proved, so that none was missed, and otherwise "feasible"."""
    stop: str | None
    """Why the eigenvalues were not proved, such as "time_limit". None if they were."""
    hint: str | None = None
    """Advice on what to try, if the status is not "optimal"."""
    eigenvalues: Vector = field(default_factory=lambda: np.empty(0))
    """The Rayleigh quotient v'Av of each vector, in increasing order, or with `largest` in decreasing order."""
    vectors: Vector = field(default_factory=lambda: np.empty((0, 0)))
    """The approximate eigenvectors, as the columns of an n x k array. They are orthonormal in the mass matrix M."""
    residuals: Vector = field(default_factory=lambda: np.empty(0))
    """The norm |Av - eigenvalue Mv| for each pair."""
    lower_bounds: Vector = field(default_factory=lambda: np.empty(0))
    """A lower bound on each eigenvalue, which may be -inf. With `largest` these are the `eigenvalues`."""
    upper_bounds: Vector = field(default_factory=lambda: np.empty(0))
    """An upper bound on each eigenvalue, which may be inf. Without `largest` these are the `eigenvalues`."""
    eigenvalue: float
    """The first of the `eigenvalues`."""
    vector: Vector
    """The first of the `vectors`."""
    residual: float
    """The first of the `residuals`."""
    lower_bound: float | None
    """The first of the `lower_bounds`, if it is finite."""
    proof: str | None
    """The bound's evidence: "exact", "probabilistic" (wrong with probability below 1e-6) or "assumed" (`floor`)."""
    method: str
    """The method that computed the eigenpair. If "auto" switched methods, the one switched to."""
    preconditioner: str | None = None
    """The preconditioner, if the method is "davidson": "diagonal", "multigrid", "cholesky" or "custom"."""
    methods: list[MethodRun] = field(default_factory=list)
    """Every method that ran, in the order in which they began, each with its share of `products`."""
    products: int
    """The number of matrix-vector products with A."""
    solve_seconds: float
    """The wall-clock time of the computation, in seconds."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Location:
    """The position of a source, as `locate` estimates it from distances to sensors."""

    position: Vector
    """The estimated position of the source: a global minimiser of the model, unless there is a `stop`."""
    objective: float
    """The value of the model, "ssl" or "sls", at `position`."""
    misfits: Vector
    """For each sensor, its distance from `position` less the measured one."""
    mirror: Vector | None
    """If the sensors lie near a line or a plane: a point on its other side that fits as well, within the noise."""
    stop: str | None = None
    """Why the search was cut short, such as "time_limit". `position` is then only the best point so far."""
