"""Several eigenpairs, with a mass matrix."""

import runpy
from pathlib import Path

import ballqp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

N = 120
# A ring of springs and its consistent mass, whose eigenvalues are double but for the first and the last.
SHIFT = sp.csr_array(np.roll(np.eye(N), 1, axis=0))
K, M = 2 * sp.eye(N) - SHIFT - SHIFT.T, (4 * sp.eye(N) + SHIFT + SHIFT.T) / 6
COSINES = np.cos(2 * np.pi * np.arange(N) / N)
VALUES = np.sort(6 * (1 - COSINES) / (2 + COSINES))


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / name))


@pytest.mark.parametrize("form", [sp.csc_array, lambda A: A.toarray(), aslinearoperator, lambda A: lambda v: A @ v])
def test_every_form_gives_each_copy_and_its_bounds(form):
    found = ballqp.eig(form(K), 6, mass=form(M), n=N)
    assert found.status == "optimal" and found.eigenvalues == pytest.approx(VALUES[:6], abs=1e-13)
    assert np.all(found.lower_bounds <= VALUES[:6] + 1e-14) and np.array_equal(found.upper_bounds, found.eigenvalues)
    V = found.vectors
    assert np.abs(V.T @ M @ V - np.eye(6)).max() <= 1e-12
    assert np.linalg.norm(K @ V - M @ V * found.eigenvalues, axis=0) == pytest.approx(found.residuals, abs=1e-14)
    first = found.eigenvalues[0], found.lower_bounds[0], found.residuals[0]
    assert (found.eigenvalue, found.lower_bound, found.residual) == first and np.array_equal(found.vector, V[:, 0])


def test_the_largest_come_in_decreasing_order():
    found = ballqp.eig(K, 3, mass=M, largest=True)
    assert found.status == "optimal" and found.eigenvalues == pytest.approx(VALUES[:-4:-1], rel=1e-12)
    assert np.all(found.upper_bounds >= VALUES[:-4:-1] - 1e-13) and np.array_equal(
        found.lower_bounds, found.eigenvalues
    )


def test_a_vector_is_a_diagonal_mass():
    diagonal = np.linspace(1, 3, N)
    expected = scipy.linalg.eigvalsh(K.toarray(), np.diag(diagonal))[:4]
    assert ballqp.eig(K, 4, mass=diagonal).eigenvalues == pytest.approx(expected, abs=1e-13)


def test_a_start_saves_products_and_cannot_mislead():
    A = aslinearoperator(sp.diags(np.sqrt(np.arange(1.0, 3001))))
    cold = ballqp.eig(A, 5)
    assert ballqp.eig(A, 5, x0=cold.vectors).products < 0.7 * cold.products
    misled = ballqp.eig(A, 4, x0=cold.vectors[:, 1:])
    assert misled.status == "optimal" and misled.eigenvalues == pytest.approx(np.sqrt([1, 2, 3, 4]))


def test_an_operator_with_matmat_gets_blocks():
    widths = []
    A = LinearOperator((N, N), matvec=lambda v: K @ v, matmat=lambda V: widths.append(V.shape[1]) or K @ V, dtype=float)
    assert ballqp.eig(A, 8, method="davidson").status == "optimal" and max(widths) == 8


@pytest.mark.parametrize(
    ("given", "word"),
    [
        ({"k": 0}, "k: is 0; a whole number from 1 up"),
        ({"k": 2.5}, "whole number"),
        ({"k": N + 1}, f"k: is {N + 1}, but there are only {N}"),
        ({"mass": np.ones(N - 1)}, "mass"),
        ({"mass": M - 0.5 * sp.eye(N)}, "positive definite"),
        ({"mass": aslinearoperator(-M)}, "positive definite"),
        ({"mass": M + SHIFT}, "mass"),
        ({"mass": 1j * M}, "mass: is complex"),
        ({"x0": np.ones((3, N))}, "x0"),
        ({"x0": np.full(N, np.nan)}, "start vector 1"),
    ],
)
def test_bad_input_is_named(given, word):
    with pytest.raises(ValueError, match=word):
        ballqp.eig(K, **given)


def test_the_cantilever_sounds_as_beam_theory_says():
    modes = example("vibration.py")
    assert (modes["found"].status, modes["found"].proof) == ("optimal", "exact")
    assert modes["hertz"] == pytest.approx(modes["theory"], rel=1e-6)


def test_the_fiedler_vector_cuts_the_bridges():
    graph = example("fiedler.py")
    assert graph["is_connected"] and graph["cut"] == graph["BRIDGES"] and graph["part"].sum() == graph["SIDE"] ** 2
