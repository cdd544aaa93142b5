"""The lowest vibration modes of a steel cantilever: K v = omega^2 M v.

Each node of the beam has a deflection and a slope, and each element is cubic. The mass matrix is the consistent one.
"""

from typing import Any

import ballqp
import numpy as np
import scipy.sparse as sp

ELEMENTS = 100
# A bar of 1 m with a square section of 1 cm: its bending stiffness EI in N m^2, and its mass in kg/m.
LENGTH, BENDING, DENSITY = 1.0, 210e9 * 0.01**4 / 12, 7850 * 0.01**2
# The roots of cos(x) cosh(x) = -1, from which beam theory gives the frequencies.
ROOTS = np.array([1.875104069, 4.694091133, 7.854757438, 10.99554073])


def assembled(element: Any) -> Any:
    """The matrix of the whole beam, without the clamped first node."""
    places = 2 * np.arange(ELEMENTS)[:, None] + np.arange(4)
    rows, columns = np.repeat(places, 4, axis=1).ravel(), np.tile(places, 4).ravel()
    return sp.csr_array((np.tile(element.ravel(), ELEMENTS), (rows, columns)))[2:, 2:]


h = LENGTH / ELEMENTS
units = np.outer([1, h, 1, h], [1, h, 1, h])
stiffness = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
K, M = assembled(BENDING / h**3 * units * stiffness), assembled(DENSITY * h / 420 * units * mass)

found = ballqp.eig(K, k=4, mass=M)
hertz = np.sqrt(found.eigenvalues) / (2 * np.pi)
theory = (ROOTS / LENGTH) ** 2 * np.sqrt(BENDING / DENSITY) / (2 * np.pi)

if __name__ == "__main__":
    print(f"{found.status}, with an {found.proof} proof")
    for ours, exact in zip(hertz, theory, strict=True):
        print(f"{ours:9.4f} Hz, and by beam theory {exact:9.4f} Hz")
