"""A block of elastic material in trilinear elements, clamped at one end."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse
from harness import Vector

POISSON = 0.3


def element() -> Vector:
    """The 24 x 24 stiffness of a unit cube with Young's modulus 1, by Gauss's rule. Corner k is k in binary."""
    shear, lame = 1 / (2 + 2 * POISSON), POISSON / ((1 + POISSON) * (1 - 2 * POISSON))
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    stiffness = np.zeros((8, 3, 8, 3))
    for point in itertools.product((0.5 - 12**-0.5, 0.5 + 12**-0.5), repeat=3):
        factors = np.where(corners == 1, point, 1 - np.array(point))
        slopes = (2 * corners - 1) * factors.prod(axis=1)[:, None] / factors
        # K[a, i, b, j] = lame dN_a/dx_i dN_b/dx_j + shear (dN_a/dx_j dN_b/dx_i + [i = j] grad N_a . grad N_b)
        pairs = np.einsum("ai,bj->aibj", slopes, slopes)
        dots = np.einsum("ab,ij->aibj", slopes @ slopes.T, np.eye(3))
        stiffness += (lame * pairs + shear * (pairs.transpose(0, 3, 2, 1) + dots)) / 8
    return stiffness.reshape(24, 24)


def block(cells: tuple[int, int, int]) -> tuple[Any, Vector]:
    """The stiffness matrix of a block of unit cubes, and its six rigid-body motions as columns."""
    shape = tuple(count + 1 for count in cells)
    nodes = np.arange(np.prod(shape)).reshape(shape)
    offsets = itertools.product((0, 1), repeat=3)
    corners = np.stack([nodes[i:, j:, k:][: cells[0], : cells[1], : cells[2]].ravel() for i, j, k in offsets], axis=1)
    places = (3 * corners[:, :, None] + np.arange(3)).reshape(-1, 24)
    entries = np.tile(element().ravel(), len(places))
    matrix = scipy.sparse.csr_array((entries, (places.repeat(24, axis=1).ravel(), np.tile(places, 24).ravel())))
    points = np.indices(shape).reshape(3, -1).T
    translations = [np.tile(axis, len(points)) for axis in np.eye(3)]
    rotations = [np.cross(axis, points).ravel() for axis in np.eye(3)]
    clamped = 3 * shape[1] * shape[2]
    return (matrix + matrix.T)[clamped:, clamped:] / 2, np.column_stack(translations + rotations)[clamped:]
