"""Minimise a nonconvex quadratic over balls, holes and half-spaces to proven global optimality."""

from ._convert import Factor
from ._core import VERSION
from ._minimize import minimize
from ._results import Eigenpair, Location, MethodRun, Solution, Step
from ._solve import eig, locate, solve
from ._step import TrustRegion, trust_region

__version__ = VERSION

__all__ = [
    "Eigenpair",
    "Factor",
    "Location",
    "MethodRun",
    "Solution",
    "Step",
    "TrustRegion",
    "eig",
    "locate",
    "minimize",
    "solve",
    "trust_region",
]
