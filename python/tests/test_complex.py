"""Complex data are refused wherever they enter, and never cut to their real part."""

import ballqp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, aslinearoperator

# Its eigenvalues are 0 and 2, and its real part is the identity.
HERMITIAN = np.array([[1, 1j], [-1j, 1]])
IDENTITY, ONES = np.eye(2), np.ones(2)


def as_objects(numbers):
    """An array of NumPy's complex scalars, which a cast to float accepts with a warning."""
    return np.array(list(numbers.flat), dtype=object).reshape(numbers.shape)


MATRICES = [
    HERMITIAN,
    HERMITIAN.tolist(),
    HERMITIAN.astype(np.complex64),
    IDENTITY.astype(complex),
    as_objects(HERMITIAN),
    *(sp.coo_matrix(HERMITIAN).asformat(form) for form in ("coo", "csr", "csc", "bsr", "dia", "dok", "lil")),
    sp.csr_array(HERMITIAN.astype(np.complex64)),
    aslinearoperator(HERMITIAN),
    LinearOperator((2, 2), HERMITIAN.dot, HERMITIAN.dot, dtype=float),
]
VECTORS = [ONES + 1j, [1, 1j], as_objects(ONES + 1j), sp.csr_matrix(ONES + 1j)]
NUMBERS = [1 + 1j, np.complex64(1 + 1j), np.array(1 + 1j), as_objects(np.array([1 + 1j]))]


def solve(**given):
    return ballqp.solve(**{"A": IDENTITY, "a": ONES, "balls": [(None, 1)]} | given)


def step(**given):
    return ballqp.trust_region(**{"A": IDENTITY, "g": ONES, "radius": 1} | given)


def minimize(**given):
    """In 60 variables, unless `x0` is given, so that a preconditioner is used."""
    return ballqp.minimize(**{"fun": lambda x: x @ x, "x0": np.ones(60), "jac": lambda x: 2 * x} | given)


def locate(**given):
    return ballqp.locate(**{"positions": IDENTITY, "distances": ONES} | given)


def refused():
    return pytest.raises(ValueError, match="is complex")


@pytest.mark.parametrize("symmetrize", [False, True])
@pytest.mark.parametrize("matrix", MATRICES)
def test_a_complex_hessian(matrix, symmetrize):
    for call in solve, step, ballqp.eig:
        with refused():
            call(A=matrix, symmetrize=symmetrize)
    with refused():
        minimize(x0=ONES, hess=lambda x: matrix, symmetrize=symmetrize)
    model = ballqp.TrustRegion(sp.coo_matrix(np.ones((2, 2))), ONES, symmetrize=symmetrize)
    with refused():
        model.set_hessian(matrix)
        model.step(1)


@pytest.mark.parametrize("matrix", MATRICES[:-1])
def test_a_complex_preconditioner_or_metric(matrix):
    for call in solve, step, lambda **given: minimize(x0=ONES, **given):
        with refused():
            call(preconditioner=matrix)
    for call in solve, step:
        with pytest.raises(ValueError, match="metric"):
            call(metric=matrix)


@pytest.mark.parametrize("vector", VECTORS)
def test_a_complex_vector(vector):
    pairs = [{kind: [(vector, 1)]} for kind in ("balls", "outside", "spheres", "halfspaces", "hyperplanes")]
    calls = [(solve, given) for given in pairs + [{name: vector} for name in ("a", "lower", "upper")]]
    calls += [(step, {"g": vector}), (minimize, {"x0": vector})]
    calls += [(locate, {name: vector}) for name in ("distances", "weights", "sigma")]
    calls += [(ballqp.TrustRegion(IDENTITY, ONES).set_gradient, {"g": vector})]
    for call, given in calls:
        with refused():
            call(**given)


@pytest.mark.parametrize("number", NUMBERS)
def test_a_complex_number(number):
    names = ("constant", "lower", "tol", "gap", "abs_gap", "floor", "time_limit", "memory_mib", "seed", "alpha")
    calls = [(solve, {name: number}) for name in names]
    calls += [(solve, {"balls": [(None, number)]}), (solve, {"halfspaces": [(ONES, number)]})]
    calls += [(step, {name: number}) for name in ("radius", "tol", "floor", "max_products")]
    calls += [(minimize, {name: number}) for name in ("gtol", "curvature_tol", "eta", "maxiter", "max_trust_radius")]
    calls += [(minimize, {"fun": lambda x: number})]
    for call, given in calls:
        with refused():
            call(**given)


def test_complex_bounds_positions_and_diagonals():
    for bounds in [(np.complex128(1j), None)], [(None, 2 + 1j)], Bounds(np.array([1j]), 2):
        with refused():
            minimize(bounds=bounds)
    with refused():
        locate(positions=HERMITIAN)
    with refused():
        solve(metric=as_objects(ONES + 1j))


@pytest.mark.parametrize("wrap", [np.asarray, list, as_objects])
def test_a_callable_with_a_complex_result(wrap):
    def turn(*arguments):
        return wrap(arguments[-1] * (1 + 1j))

    calls = [(call, {name: turn}) for call in (solve, step) for name in ("A", "preconditioner")]
    calls += [(call, {"metric": ballqp.Factor(turn, turn, turn)}) for call in (solve, step)]
    calls += [(minimize, {name: turn}) for name in ("jac", "hessp", "preconditioner")]
    calls += [(minimize, {"fun": lambda x: (x @ x, turn(x)), "jac": True})]
    for call, given in calls:
        with refused():
            call(**given)
