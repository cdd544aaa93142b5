"""What the calls return. The fields mean what those of the Rust library do."""

from dataclasses import dataclass
from typing import TypeAlias

from ._convert import Vector

ConstraintId: TypeAlias = tuple[str, int]
"""A kind, such as "ball", and a place among that kind or, for a bound, the variable. Counted from 0."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The outcome of `solve`."""

    status: str
    """"optimal", "feasible", "unknown" or "infeasible"."""
    stop: str | None
    """Why the status is "feasible" or "unknown"; `hint` says what to try."""
    hint: str | None
    x: Vector | None
    """The best feasible point. Without one, its measures are NaN."""
    objective: float
    lower_bound: float | None
    gap: float | None
    proof: str | None
    """"exact"; "probabilistic": wrong with probability below 1e-6; or "assumed": it rests on `floor`."""
    multipliers: Vector
    """For the balls, holes, spheres, half-spaces and hyperplanes, in that order."""
    active: list[tuple[ConstraintId, float]]
    """The constraints that hold with equality, bounds included, each with its multiplier."""
    residual: float
    violation: float
    conflict: list[ConstraintId]
    """If infeasible, constraints that cannot all hold."""
    method: str
    preconditioner: str | None = None
    """That of the method "davidson": "diagonal", "multigrid", "cholesky" or "custom"."""
    fallback: bool = False
    """Whether x comes from the fall-back of the method "gep", and not from its eigenproblem."""
    search: str
    products: int
    nodes: int
    solve_seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """A trust-region or cubic step. It is no worse than the Cauchy point."""

    x: Vector
    predicted_decrease: float
    multiplier: float
    on_boundary: bool
    proven: bool
    """Whether x is proved globally optimal."""
    lower_bound: float | None
    residual: float
    negative_curvature: Vector | None
    """A unit direction d with d'Ad < 0 and g'd <= 0, where one was seen."""
    products: int

    @property
    def objective(self) -> float:
        """The model's value at x."""
        return 0.0 - self.predicted_decrease

    @property
    def status(self) -> str:
        """As in a `Solution`: "optimal" if proven, and otherwise "feasible"."""
        return "optimal" if self.proven else "feasible"


@dataclass(frozen=True, eq=False, kw_only=True)
class Eigenpair:
    """The outcome of `eig`. Unless the status is "optimal", the eigenvalue is only an upper bound."""

    status: str
    stop: str | None
    hint: str | None = None
    eigenvalue: float
    vector: Vector
    residual: float
    lower_bound: float | None
    proof: str | None
    method: str
    preconditioner: str | None = None
    products: int
    solve_seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Location:
    """The outcome of `locate`."""

    position: Vector
    objective: float
    misfits: Vector
    """For each sensor, its distance from `position` less the measured one."""
    mirror: Vector | None
    """If the sensors lie near a line or a plane: a point on its other side that fits as well, within the noise."""
    stop: str | None = None
    """"time_limit" if `position` is only the best point so far."""
