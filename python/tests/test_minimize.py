import ballqp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

D = np.r_[-1, np.linspace(1, 2, 99)]
RIDGE = {
    "fun": lambda x, d: d @ x**2 / 2 + np.sum(x**4) / 4,
    "x0": np.r_[0, np.ones(99)],
    "args": (D,),
    "jac": lambda x, d: d * x + x**3,
}
ROSENBROCK = {"fun": rosen, "x0": [-1.2, 1, 0.5], "jac": rosen_der, "hessp": rosen_hess_prod, "method": ballqp.minimize}


@pytest.mark.parametrize(
    "curvature",
    [
        {"hessp": lambda x, v, d: (d + 3 * x**2) * v},
        {"hess": lambda x, d: np.diag(d + 3 * x**2)},
        {"hess": lambda x, d: sp.diags(d + 3 * x**2)},
        {"hess": lambda x, d: aslinearoperator(sp.diags(d + 3 * x**2))},
    ],
)
def test_the_ridge_is_left(curvature):
    found = minimize(**RIDGE, **curvature, method=ballqp.minimize)
    assert isinstance(found, OptimizeResult) and found.success
    assert found.fun == pytest.approx(-0.25)


def test_counts_and_tolerance():
    loose, tight = minimize(**ROSENBROCK, tol=1e-1), minimize(**ROSENBROCK, options={"gtol": 1e-11})
    assert np.linalg.norm(tight.jac) <= 1e-11 and loose.nit < tight.nit
    assert tight.nfev == tight.nit + 1 and tight.nhev == tight.products
    both = minimize(lambda x: (rosen(x), rosen_der(x)), [0, 0], jac=True, hess=rosen_hess, method=ballqp.minimize)
    assert both.x == pytest.approx([1, 1], abs=1e-5) and both.nhev <= both.njev


def test_callbacks_and_limits():
    seen = []
    found = minimize(**ROSENBROCK, callback=seen.append, options={"maxiter": 3, "return_all": True})
    assert (found.status, found.success, len(seen), len(found.allvecs)) == (1, False, 3, 4)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    found = minimize(**ROSENBROCK, callback=stop)
    assert found.status == 99 and 1e-3 < found.fun < 1


def test_what_cannot_be_done_is_said():
    for change in {"bounds": [(1, 0)] * 3}, {"bounds": [(0, 1)] * 2}, {"hess": "cs"}, {"x0": [np.nan] * 3}:
        with pytest.raises(ValueError):
            minimize(**ROSENBROCK | change)
    with pytest.warns(OptimizeWarning, match="gtoll"):
        minimize(**ROSENBROCK, options={"gtoll": 1})
    with pytest.raises(ZeroDivisionError):
        minimize(**ROSENBROCK | {"hessp": lambda x, v: 1 / 0})


@pytest.mark.parametrize("hess", [None, "2-point", "3-point", BFGS, SR1])
def test_the_ridge_is_left_without_a_hessian(hess):
    found = minimize(**RIDGE, hess=hess() if callable(hess) else hess, method=ballqp.minimize)
    assert found.success and found.fun == pytest.approx(-0.25) and found.nhev == 0


@pytest.mark.parametrize("bounds", [[(None, 0.5), (None, None)], Bounds(-np.inf, [0.5, np.inf])])
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_bounds(bounds, jac):
    def inside(x):
        assert x[0] <= 0.5
        return rosen(x)

    found = minimize(inside, [3, 3], jac=jac, bounds=bounds, method=ballqp.minimize)
    assert found.success and found.x == pytest.approx([0.5, 0.25], abs=1e-7)


def test_a_hessian_with_errors_gives_no_false_saddle():
    """The circle of minima makes the Hessian singular, and the error makes it indefinite."""
    found = ballqp.minimize(
        lambda x: ((x @ x - 1) ** 2, 4 * (x @ x - 1) * x),
        [2, 1],
        jac=True,
        hess=lambda x: 8 * np.outer(x, x) + (4 * (x @ x - 1) - 1e-3) * np.eye(2) + [[0, 1e-4], [0, 0]],
    )
    assert found.success and found.fun < 1e-13 and found.nit < 40


def test_a_callback_may_write_on_its_arguments():
    def spoiling(function):
        def spoil(*arguments):
            answer = function(*arguments)
            for argument in arguments:
                argument[:] = np.nan
            return answer

        return spoil

    messy = {name: spoiling(ROSENBROCK[name]) for name in ("fun", "jac", "hessp")}
    found = minimize(**ROSENBROCK | messy, callback=spoiling(lambda x: None))
    assert np.array_equal(found.x, minimize(**ROSENBROCK).x)


@pytest.mark.parametrize(
    ("n", "signal", "ridge", "has_hessian"),
    [(120, 1, 1e-3, True), (120, 0.1, 0, True), (250, 0.05, 0, True), (400, 0.05, 0, True), (20, 0.2, 0, False)],
)
def test_a_logistic_fit_whose_columns_differ_by_1e8(n, signal, ridge, has_hessian):
    """Rounding leaves about 1e-6 in the gradient, so gtol is out of reach."""
    rng = np.random.default_rng(0)
    even, units = rng.standard_normal((5 * n, n)), np.logspace(0, 8, n)
    weights = signal * rng.standard_normal(n)
    labels, data = rng.random(5 * n) < expit(even @ weights), even * units

    def loss(w):
        return np.sum(np.logaddexp(0, data @ w) - labels * (data @ w)) + ridge * w @ w / 2

    def jac(w):
        return data.T @ (expit(data @ w) - labels) + ridge * w

    def hessp(w, v):
        return data.T @ (expit(data @ w) * expit(-data @ w) * (data @ v)) + ridge * v

    def hessian_in_even_units(u):
        return even.T * (expit(even @ u) * expit(-even @ u)) @ even + np.diag(ridge / units**2)

    reference = minimize(
        lambda u: loss(u / units),
        np.zeros(n),
        jac=lambda u: jac(u / units) / units,
        hess=hessian_in_even_units,
        method="trust-exact",
        tol=1e-13,
    )
    found = ballqp.minimize(loss, np.zeros(n), jac=jac, hessp=hessp if has_hessian else None, gtol=1e-10)
    assert found.products < 5000 and found.fun == pytest.approx(reference.fun, abs=1e-10)


@pytest.mark.parametrize("unit", [1e-3, 1e-6, 1e-9])
def test_a_tiny_variable_near_zero_does_not_rest_on_its_bound(unit):
    """The start is a saddle, and the least value is -1/4."""
    H = np.array([[1.0, 2], [2, 1]])

    def f(x):
        u = x / unit - 5
        return u @ H @ u / 2 + (u @ u) ** 2 / 4, (H @ u + (u @ u) * u) / unit

    found = ballqp.minimize(lambda x: f(x)[0], [5 * unit] * 2, jac=lambda x: f(x)[1], bounds=[(0, None)] * 2)
    assert found.fun == pytest.approx(-0.25, abs=1e-9)
