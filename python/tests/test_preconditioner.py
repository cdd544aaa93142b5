import ballqp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as sla

N = 4000
LAPLACIAN = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(N, N)).tocsc()
VALUES = 4 * np.sin(np.pi * np.arange(1, 4) / (2 * N + 2)) ** 2
# Two negative eigenvalues, and a gradient along the third eigenvector alone: the hard case.
SHIFT = (VALUES[1] + VALUES[2]) / 2
A = (LAPLACIAN - SHIFT * sp.eye(N)).tocsc()
GRADIENT = 0.5 * (VALUES[2] - VALUES[0]) * np.sin(3 * np.pi * np.arange(1, N + 1) / (N + 1)) * np.sqrt(2 / (N + 1))
OPTIMUM = (VALUES[0] - SHIFT) / 2 - (VALUES[2] - VALUES[0]) / 8
INVERSE = sla.factorized(LAPLACIAN)


def product(v):
    return A @ v


@pytest.mark.parametrize("inverse", [INVERSE, sla.LinearOperator((N, N), INVERSE), lambda v: 1e-40 * INVERSE(v)])
def test_a_callable_is_solved_in_few_products(inverse):
    found = ballqp.solve(product, GRADIENT, balls=[(None, 1)], preconditioner=inverse)
    assert (found.status, found.method, found.preconditioner) == ("optimal", "davidson", "custom")
    assert found.objective == pytest.approx(OPTIMUM, rel=1e-6, abs=0) and found.products < 300


@pytest.mark.parametrize(("matrix", "inverse"), [(product, INVERSE), (A, "multigrid"), (A, "cholesky")])
def test_eig_and_the_step_take_one(matrix, inverse):
    lowest = ballqp.eig(matrix, n=N, preconditioner=inverse)
    assert lowest.status == "optimal" and lowest.products < 400
    assert lowest.eigenvalue == pytest.approx(VALUES[0] - SHIFT, rel=1e-6, abs=0)
    step = ballqp.trust_region(matrix, GRADIENT, 1.0, preconditioner=inverse)
    assert step.proven and step.objective == pytest.approx(OPTIMUM, rel=1e-6, abs=0) and step.products < 400


def test_a_matrix_serves_as_one():
    d = np.r_[-1, np.logspace(0, 12, 999)]
    found = ballqp.solve(lambda v: d * v, n=d.size, balls=[(None, 2)], preconditioner=sp.diags(1 / abs(d)))
    assert found.status == "optimal" and found.objective == pytest.approx(-2) and found.products < 200


@pytest.mark.parametrize(
    ("inverse", "cause"),
    [
        (lambda v: 0 * v, "zero"),
        (lambda v: -v, "negative"),
        (sla.factorized(A), "negative"),
        (lambda v: v + 0.1 * np.roll(v, 1), "differs"),
        (lambda v: v / np.linalg.norm(v), "not linear"),
        (lambda v: v * np.nan, "finite"),
        (lambda v: v[1:], "entries"),
        (sp.eye(3), "shape"),
        ("multigrid", "stored matrix"),
        ("ilu", "not one of"),
    ],
)
def test_a_bad_one_is_named(inverse, cause):
    with pytest.raises(ValueError, match=f"preconditioner.*{cause}"):
        ballqp.solve(product, GRADIENT, balls=[(None, 1)], preconditioner=inverse)


def test_a_factor_needs_its_transpose():
    maps = [lambda v: 2 * v, lambda v: v / 2, lambda v: v / 2]
    with pytest.raises(ValueError, match="apply_transpose"):
        ballqp.solve(A, GRADIENT, balls=[(None, 2)], metric=ballqp.Factor(*maps), preconditioner=INVERSE)
    found = ballqp.solve(A, GRADIENT, balls=[(None, 2)], metric=ballqp.Factor(*maps, maps[0]), preconditioner=INVERSE)
    assert found.status == "optimal" and found.objective == pytest.approx(OPTIMUM, rel=1e-6, abs=0)


def test_the_minimiser_leaves_a_saddle_on_a_fine_grid():
    """Each end of the Allen-Cahn minimiser has half a transition layer, whose energy is sqrt(2 width) / 3."""
    width = 0.001
    stiffness = LAPLACIAN * (width * (N + 1))
    solve = sla.factorized(stiffness + sp.eye(N, format="csc") / N)
    found = scipy.optimize.minimize(
        lambda u: u @ (stiffness @ u) / 2 + ((u**2 - 1) ** 2).sum() / (4 * N),
        np.zeros(N),
        jac=lambda u: stiffness @ u + (u**3 - u) / N,
        hessp=lambda u, v: stiffness @ v + (3 * u**2 - 1) * v / N,
        method=ballqp.minimize,
        options={"preconditioner": lambda u, v: solve(v), "gtol": 1e-7},
    )
    assert found.success and found.products < 800
    # The sum leaves out the two ends of the trapezoid rule.
    assert found.fun == pytest.approx(2 * np.sqrt(2 * width) / 3 - 1 / (4 * N), rel=1e-3)


def test_near_null_vectors_let_multigrid_solve_a_laplacian_whose_signs_are_scrambled():
    """S L S, for random signs S, has the eigenvalues of L and the near-null vector S 1."""
    side = 60
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], side**2)
    A = sp.diags(signs) @ sp.kronsum(line, line) @ sp.diags(signs)
    plain, helped = (ballqp.eig(A, preconditioner="multigrid", near_null=B) for B in (None, signs))
    assert helped.eigenvalue == pytest.approx(8 * np.sin(np.pi / (2 * side + 2)) ** 2, rel=1e-8)
    assert helped.status == "optimal" and 2 * helped.products < plain.products

    model = ballqp.TrustRegion(-A, A @ signs, preconditioner="multigrid", near_null=signs[:, None])
    model.set_hessian(A)
    step = model.step(100)
    assert np.allclose(step.x, -signs, atol=1e-4) and 2 * step.products < plain.products

    for matrix, B, word in (A, signs[1:], "shape"), (A, 0 * signs, "zero"), (A.dot, signs, "stored"):
        with pytest.raises(ValueError, match=f"near_null.*{word}"):
            ballqp.eig(matrix, n=side**2, near_null=B)
