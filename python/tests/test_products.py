"""How a matrix is multiplied: in blocks where its author allows, and in place where it is dense or PETSc's."""

import tracemalloc

import ballqp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

# The hard case: A = diag(-2, 1, ...), and g = 1.2 e2. The optimum in the unit ball is -1 - 1.2^2 / 6.
N, OPTIMUM = 3000, -1.24
DIAGONAL = np.r_[-2, 1 + np.arange(N - 1) / N]
G = np.r_[0, 1.2, np.zeros(N - 2)]


def test_an_operator_with_its_own_matmat_gets_two_vectors_a_call():
    shapes = []

    def matmat(X):
        shapes.append(X.shape)
        return DIAGONAL[:, None] * X

    class Subclass(LinearOperator):
        def _matmat(self, X):
            return matmat(X)

    class Duck:
        shape, matvec = (N, N), DIAGONAL.__mul__

        def matmat(self, X):
            return matmat(X)

    for A in LinearOperator((N, N), DIAGONAL.__mul__, matmat=matmat, dtype=float), Subclass(float, (N, N)), Duck():
        for found in (lambda A: ballqp.trust_region(A, G, 1), lambda A: ballqp.solve(A, G, balls=[(None, 1)])):
            shapes.clear()
            result = found(A)
            assert result.status == "optimal" and result.objective == pytest.approx(OPTIMUM, rel=1e-8)
            assert (N, 2) in shapes


def test_an_operator_without_one_gets_flat_vectors():
    def matvec(x):
        assert x.shape == (N,)
        return DIAGONAL * x

    step = ballqp.trust_region(2 * LinearOperator((N, N), matvec, dtype=float) * 0.5, G, 1)
    assert step.proven and step.objective == pytest.approx(OPTIMUM, rel=1e-8)


@pytest.mark.parametrize(("spoil", "word"), [(lambda X: X * np.nan, "finite"), (lambda X: 1j * X, "complex")])
def test_a_bad_block_is_refused(spoil, word):
    with pytest.raises(ValueError, match=word):
        ballqp.trust_region(LinearOperator((N, N), DIAGONAL.__mul__, matmat=spoil, dtype=float), G, 1)


@pytest.mark.parametrize("order", "CF")
def test_a_dense_array_is_left_as_it_was_and_a_model_keeps_its_own_copy(order):
    A = np.diag(DIAGONAL[:500]).copy(order)
    A.flags.writeable = False
    tracemalloc.start()
    step = ballqp.trust_region(A, G[:500], 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert step.proven and step.objective == pytest.approx(OPTIMUM, rel=1e-8) and peak < A.nbytes / 4

    A = A.copy(order)
    model = ballqp.TrustRegion(A, G[:500])
    A[:] = 0
    assert model.step(1).objective == pytest.approx(OPTIMUM, rel=1e-8)

    A[3, 7] = 1
    with pytest.raises(ValueError, match=r"\(8, 4\) is 0.0, but entry \(4, 8\) is 1.0"):
        ballqp.trust_region(A, G[:500], 1)


@pytest.mark.parametrize("kind", ["aij", "dense", "python"])
def test_a_petsc_matrix_can_be_used_again_after_a_solve(kind):
    PETSc = pytest.importorskip("petsc4py.PETSc")

    class Shell:
        def mult(self, _, x, y):
            y.array[:] = DIAGONAL[:300] * x.array_r

    rows = sp.diags(DIAGONAL[:300]).tocsr()
    A = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data), comm=PETSc.COMM_SELF)
    A = PETSc.Mat().createPython(rows.shape, Shell(), comm=PETSc.COMM_SELF) if kind == "python" else A.convert(kind)
    A.setUp()
    for _ in range(2):
        step = ballqp.trust_region(A, G[:300], 1)
        assert step.proven and step.objective == pytest.approx(OPTIMUM, rel=1e-8)


def test_the_minimiser_takes_a_petsc_hessian():
    """The minimum of sum(x^4/4 - x^2/2) is -1/4 for each variable, and the start is a maximum."""
    PETSc = pytest.importorskip("petsc4py.PETSc")

    def hess(x):
        rows = sp.diags(3 * x**2 - 1).tocsr()
        return PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data), comm=PETSc.COMM_SELF)

    found = ballqp.minimize(lambda x: np.sum(x**4 / 4 - x**2 / 2), np.zeros(100), jac=lambda x: x**3 - x, hess=hess)
    assert found.success and found.fun == pytest.approx(-25, rel=1e-9)
