"""A hanging chain by sequential quadratic programming: minimise f(x) subject to c(x) = 0.

The variables are the positions of the joints between the two fixed ends. f is their mean height, and c has an entry
|e|^2/(2h) - h/2 for each link e of length h. The start is an arch, near the *maximum* of f, so the Hessian of the
Lagrangian is indefinite on the way.
"""

from typing import Any

import ballqp
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint

Vector = NDArray[np.float64]

LINKS = 200
# The chain has length 1, and its ends are this far apart at height 0.
SPAN = 0.8
# The links are D x + ENDS, with each link's two coordinates side by side.
D = sp.kron(sp.eye(LINKS, LINKS - 1) - sp.eye(LINKS, LINKS - 1, -1), sp.eye(2), format="csr")
ENDS = np.r_[np.zeros(2 * LINKS - 2), SPAN, 0]
# Adds the two coordinates of each link.
PAIRS = sp.kron(sp.eye(LINKS), np.ones((1, 2)), format="csr")
GRADIENT = np.tile([0, 1 / LINKS], LINKS - 1)


def constraints(x: Vector) -> tuple[Vector, Any]:
    """c(x) and its Jacobian J."""
    links = D @ x + ENDS
    return (PAIRS @ links**2 * LINKS - 1 / LINKS) / 2, PAIRS @ sp.diags(LINKS * links) @ D


def shortest(jacobian: Any, right_side: Vector) -> Vector:
    """The shortest d with Jd = `right_side`. It is a convex problem, and needs no ball."""
    found = ballqp.solve(sp.eye(D.shape[1]), constraints=LinearConstraint(jacobian, right_side, right_side))
    assert found.x is not None
    return found.x


def sqp_step(x: Vector, multipliers: Vector, radius: float) -> tuple[ballqp.Step, float]:
    """The global minimiser of the model within the radius and Jd = -share c, and that share."""
    c, jacobian = constraints(x)
    hessian = D.T @ sp.diags(LINKS * PAIRS.T @ multipliers) @ D
    # Jd = -c may have no solution within the radius. So ask only for as much as 0.8 of the radius allows.
    share = 0.8 * radius / max(float(np.linalg.norm(shortest(jacobian, -c))), 0.8 * radius)
    rows = LinearConstraint(jacobian, -share * c, -share * c)
    return ballqp.trust_region(hessian, GRADIENT, radius, constraints=rows), share


def hang() -> Vector:
    """The joints of the chain at rest. Steps are judged by the merit function f + penalty |c|."""
    along = np.arange(1, LINKS) / LINKS
    x: Vector = np.c_[SPAN * along, along * (1 - along)].ravel()
    multipliers = np.zeros(LINKS)
    radius, penalty = 0.1, 0.0
    for _ in range(1000):
        step, share = sqp_step(x, multipliers, radius)
        if np.linalg.norm(step.x) < 1e-7:
            return x
        c, jacobian = constraints(x)
        penalty = max(penalty, 2 * float(np.linalg.norm(step.row_multipliers)))
        predicted = step.predicted_decrease + penalty * share * np.linalg.norm(c)
        # A second-order correction takes back what the curvature of c has added to the step's violation.
        trial = x + step.x + shortest(jacobian, (1 - share) * c - constraints(x + step.x)[0])
        actual = GRADIENT @ (x - trial) + penalty * (np.linalg.norm(c) - np.linalg.norm(constraints(trial)[0]))
        if actual > 0.1 * predicted:
            x, multipliers, radius = trial, step.row_multipliers, radius * (2 if step.on_boundary else 1)
        else:
            radius = float(np.linalg.norm(step.x)) / 4
    raise RuntimeError("the chain did not come to rest")


if __name__ == "__main__":
    print(f"The chain sags by {-hang()[1::2].min():.6f}.")
