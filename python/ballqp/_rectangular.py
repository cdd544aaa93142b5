"""Converts the matrix B and the target d of a least-squares term to the forms that the Rust core takes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from . import _convert as convert
from ._convert import Map, Vector
from ._core import RectangularMatrix
from ._ranks import is_petsc, petsc_product, petsc_transposed_product, release_interrupt

RectangularLike: TypeAlias = Any
"""A matrix of any shape: an array, any scipy.sparse matrix, a LinearOperator with `rmatvec`, a petsc4py Mat, or a pair
of callables for x -> Bx and u -> B'u."""

_ITEM = "least_squares matrix"


class CallbackPair(NamedTuple):
    """A matrix-free B in the Rust core's form."""

    shape: tuple[int, int]
    product: Map
    transposed: Map


def _checked(item: str, function: Callable[[Vector], Any], length: int) -> Map:
    """Wraps one of the user's two products, so that its result is a float64 vector of this length."""

    def call(x: Vector) -> Vector:
        try:
            result = convert.vector(item, function(x), may_be_empty=length == 0)
        except NotImplementedError as error:
            raise ValueError(f"{_ITEM}: a LinearOperator needs both matvec and rmatvec") from error
        release_interrupt()
        if result.size != length:
            raise ValueError(f"{item}: has {result.size} entries, but {length} are needed")
        return result

    return call


def _pair(shape: Any, product: Callable[[Vector], Any], transposed: Callable[[Vector], Any]) -> CallbackPair:
    """The matrix of this shape with these two products."""
    m, n = map(int, shape)
    return CallbackPair((m, n), _checked("the product Bx", product, m), _checked("the product B'u", transposed, n))


def stored(value: Any) -> RectangularMatrix:
    """Copies a dense or sparse matrix of any shape into the Rust core's storage."""
    matrix: Any = value if scipy.sparse.issparse(value) else convert.array(_ITEM, value)
    if len(matrix.shape) != 2:
        raise ValueError(f"{_ITEM}: has shape {matrix.shape}; a matrix is needed")
    if not scipy.sparse.issparse(matrix):
        return RectangularMatrix.dense(matrix.shape, np.require(matrix, requirements=["C", "A"]).reshape(-1))
    rows = matrix.tocsr()
    return RectangularMatrix.compressed(rows.shape[1], *convert.compressed_arrays(_ITEM, rows))


def matrix(value: RectangularLike, rows: int, columns: int | None) -> RectangularMatrix | CallbackPair:
    """B in the Rust core's form. A pair of callables has so many `rows`, and `columns` if that is given."""
    convert.refuse_complex(_ITEM, value)
    if is_petsc(value, "Mat"):
        n, product = petsc_product(value)
        m, transposed = petsc_transposed_product(value)
        return _pair((m, n), product, transposed)
    if hasattr(value, "matvec") and hasattr(value, "rmatvec"):
        return _pair(value.shape, value.matvec, value.rmatvec)
    if isinstance(value, tuple | list) and len(value) == 2 and all(map(callable, value)):
        return _pair((rows, np.size(value[1](np.zeros(rows))) if columns is None else columns), *value)
    if callable(value) or hasattr(value, "matvec"):
        raise ValueError(
            f"{_ITEM}: needs its transpose too; give a pair of callables, or a LinearOperator with rmatvec"
        )
    return stored(value)


def term(given: Any, columns: int | None, is_distributed: bool) -> tuple[RectangularMatrix | CallbackPair, Vector]:
    """The pair (B, d) in the Rust core's form. The core checks that they fit each other."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError("least_squares: a pair (B, d) is needed")
    target = convert.vector("least_squares target", given[1], may_be_empty=is_distributed)
    return matrix(given[0], target.size, columns), target
