"""Converts SciPy's `LinearConstraint`, lower <= Cx <= upper, to the form that the Rust core takes."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from . import _convert as convert
from ._convert import Vector

Constraints: TypeAlias = Any
"""A `scipy.optimize.LinearConstraint`, or a list of them. None stands for none."""


class Table(NamedTuple):
    """One `LinearConstraint` in the Rust core's form: the shape and the entries of C, and the two sides."""

    shape: tuple[int, int]
    rows: NDArray[np.uintp]
    columns: NDArray[np.uintp]
    values: Vector
    lower: Vector
    upper: Vector


def tables(constraints: Constraints) -> list[Table]:
    """Converts one `LinearConstraint` or several. The core checks their shapes and their numbers."""
    if constraints is None or (isinstance(constraints, dict) and not constraints):
        return []
    is_several = hasattr(constraints, "__iter__") and not isinstance(constraints, dict)
    return [_table(given, number) for number, given in enumerate(constraints if is_several else [constraints], 1)]


def _table(given: Any, number: int) -> Table:
    """Converts the `LinearConstraint` that has this `number` among the tables, counted from 1."""
    item = f"linear_constraints {number}"
    if not all(hasattr(given, name) for name in ("A", "lb", "ub")):
        raise ValueError(f"{item}: is a {type(given).__name__}; constraints must be scipy.optimize.LinearConstraint")
    matrix = given.A if scipy.sparse.issparse(given.A) else np.atleast_2d(convert.array(item, given.A))
    if len(matrix.shape) != 2:
        raise ValueError(f"{item}: has shape {matrix.shape}; a matrix is needed")
    entries = scipy.sparse.coo_array(matrix)
    values = np.require(convert.array(item, entries.data), requirements=["C", "A"])
    height = entries.shape[0]
    lower, upper = _side(f"{item} lower", given.lb, height), _side(f"{item} upper", given.ub, height)
    return Table(entries.shape, entries.row.astype(np.uintp), entries.col.astype(np.uintp), values, lower, upper)


def _side(item: str, value: Any, height: int) -> Vector:
    """Converts the lower or the upper sides to a vector. One number serves for all `height` rows."""
    numbers = convert.array(item, value)
    return np.full(height, numbers.item()) if numbers.size == 1 else convert.vector(item, numbers, may_be_empty=True)
