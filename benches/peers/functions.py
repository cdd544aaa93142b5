"""Unconstrained test functions, as collected by Moré, Garbow and Hillstrom (1981) and in CUTEst (Gould et al., 2015).

Each is a sum of terms phi(r), where every r is a quadratic with no cross terms: r = Lx + Q(x*x) + c.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from harness import Vector

# The value of phi and of its two derivatives.
Phi: TypeAlias = Callable[[Vector], tuple[Any, Any, Any]]


def power(exponent: int, weight: Any = 1.0) -> Phi:
    def phi(r: Vector) -> tuple[Any, Any, Any]:
        low = weight * r ** max(exponent - 2, 0)
        return (
            (low * r * r, exponent * low * r, exponent * (exponent - 1) * low)
            if exponent > 1
            else (low * r, low, 0 * r)
        )

    return phi


@dataclass
class Terms:
    phi: Phi
    linear: Any
    square: Any
    constant: Any = 0.0

    def at(self, x: Vector) -> tuple[Any, Any, Any]:
        return self.phi(self.linear @ x + self.square @ (x * x) + self.constant)


class Function:
    def __init__(self, name: str, start: Vector, *terms: Terms) -> None:
        self.name, self.start, self.terms, self.products = name, start, terms, 0
        self.hessian: tuple[Vector, Any] | None = None

    def value(self, x: Vector) -> float:
        return float(sum(terms.at(x)[0].sum() for terms in self.terms))

    def gradient(self, x: Vector) -> Vector:
        slopes = [(terms, terms.at(x)[1]) for terms in self.terms]
        return np.asarray(sum(slope @ terms.linear + 2 * x * (slope @ terms.square) for terms, slope in slopes))

    def product(self, x: Vector, v: Vector) -> Vector:
        if self.hessian is None or not np.array_equal(self.hessian[0], x):
            self.hessian = x.copy(), sum(self._hessian(terms, x) for terms in self.terms)
        self.products += 1
        return np.asarray(self.hessian[1] @ v)

    @staticmethod
    def _hessian(terms: Terms, x: Vector) -> Any:
        _, slope, bend = terms.at(x)
        jacobian = terms.linear + terms.square @ scipy.sparse.diags_array(2 * x)
        return (
            jacobian.T @ scipy.sparse.diags_array(bend) @ jacobian + scipy.sparse.diags_array(2 * slope @ terms.square)
        ).tocsr()


def standard(n: int) -> Iterator[Function]:
    """n is a multiple of 4."""
    every, place = scipy.sparse.eye_array(n, format="csr"), np.arange(1.0, n + 1)
    head, tail, odd, even = every[:-1], every[1:], every[::2], every[1::2]
    a, b, c, d = (every[k::4] for k in range(4))
    first, last = every[np.zeros(n, dtype=int)], every[np.full(n - 1, n - 1)]

    def flat(phi: Phi, linear: Any, constant: Any = 0.0) -> Terms:
        return Terms(phi, linear, scipy.sparse.csr_array(linear.shape), constant)

    def starting(*pattern: float) -> Vector:
        return np.resize(np.array(pattern, dtype=float), n)

    yield Function("SROSENBR", starting(-1.2, 1), Terms(power(2, 100), even, -odd), flat(power(2), odd, -1))
    yield Function(
        "POWELLSG",
        starting(3, -1, 0, 1),
        flat(power(2), a + 10 * b),
        flat(power(2, 5), c - d),
        flat(power(4), b - 2 * c),
        flat(power(4, 10), a - d),
    )
    yield Function(
        "WOODS",
        starting(-3, -1),
        Terms(power(2, 100), b, -a),
        Terms(power(2, 90), d, -c),
        flat(power(2), odd, -1),
        flat(power(2, 10), b + d, -2),
        flat(power(2, 0.1), b - d),
    )
    yield Function("ARWHEAD", starting(1), Terms(power(2), 0 * head, head + last), flat(power(1), -4 * head, 3))
    yield Function("ENGVAL1", starting(2), Terms(power(2), 0 * head, head + tail), flat(power(1), -4 * head, 3))
    yield Function("LIARWHD", starting(4), Terms(power(2, 4), -first, every), flat(power(2), every, -1))
    yield Function("COSINE", starting(1), Terms(lambda r: (np.cos(r), -np.sin(r), -np.cos(r)), -0.5 * tail, head))
    neighbours = scipy.sparse.diags_array([-1.0, 3.0, -2.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    yield Function("BROYDN3D", starting(-1), Terms(power(2), neighbours, -2 * every, 1))
    if n <= 1000:  # The work on these two grows faster than n.
        yield Function("TRIDIA", starting(1), flat(power(2, place[1:]), 2 * tail - head), flat(power(2), every[:1], -1))
        yield Function("GENROSE", place / (n + 1), Terms(power(2, 100), tail, -head), flat(power(2), tail, -1))
    weights = np.r_[-1, np.linspace(1, 2, n - 1)]
    yield Function("ridge", np.r_[0, np.ones(n - 1)], flat(power(2, weights / 2), every), flat(power(4, 0.25), every))
