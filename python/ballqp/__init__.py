"""Minimise a nonconvex quadratic over balls, holes and half-spaces to proven global optimality."""

from ._convert import Factor
from ._core import VERSION
from ._fit import least_squares
from ._minimize import minimize
from ._results import Eigenpair, Location, MethodRun, Solution, Step
from ._solve import eig, locate, lstsq, solve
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
    "least_squares",
    "locate",
    "lstsq",
    "minimize",
    "solve",
    "trust_region",
]
