"""Linear and nonlinear least squares, against planted minimisers and against SciPy."""

import runpy
from pathlib import Path

import ballqp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

FORMS = {
    "array": lambda B: B,
    "columns": np.asfortranarray,
    "rows": np.ndarray.tolist,
    "csr": sp.csr_array,
    "coo": sp.coo_matrix,
    "operator": aslinearoperator,
    "pair": lambda B: (lambda x: B @ x, lambda u: B.T @ u),
}
TIMES = np.linspace(0, 4, 60)
DATA = 2 * np.exp(-0.7 * TIMES) + 0.5 + 0.02 * np.sin(50 * TIMES**2) + 3 * (np.arange(60) % 11 == 5)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(b, data=DATA):
    return b[0] * np.exp(-b[1] * TIMES) + b[2] - data


def decay_jacobian(b, data=None):
    return np.c_[np.exp(-b[1] * TIMES), -b[0] * TIMES * np.exp(-b[1] * TIMES), np.ones(TIMES.size)]


@pytest.mark.parametrize("shape", [(200, 90), (70, 120)])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_planted_minimiser(form, shape):
    rng = np.random.default_rng(0)
    B, residual = rng.standard_normal(shape), rng.standard_normal(shape[0])
    x = B.T @ residual / 3
    d, radius = B @ x + residual, np.linalg.norm(x)
    found = ballqp.lstsq(FORMS[form](B), d, balls=[(None, radius)])
    step = ballqp.TrustRegion.least_squares(FORMS[form](B), d).step(radius)
    assert (found.status, found.proof, step.proven) == ("optimal", "exact", True)
    assert [found.objective, step.objective] == pytest.approx([residual @ residual / 2] * 2)
    assert step.multiplier == pytest.approx(3, rel=1e-4)


def test_a_quadratic_is_added():
    """-x^2 + (x - 1)^2/2 is -3.5 at x = 2, and 0.5 at x = -2."""
    found = ballqp.solve([[-2]], least_squares=([[1]], [1]), balls=[(None, 2)])
    assert found.x == pytest.approx([2]) and found.objective == pytest.approx(-3.5)


@pytest.mark.parametrize("is_singular", [False, True])
def test_nonnegative_least_squares_needs_no_ball(is_singular):
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 150)
    B = np.exp(-np.outer(t, np.logspace(-1, 1, 80))) if is_singular else rng.standard_normal((150, 80))
    d = np.exp(-0.3 * t) + 0.01 * np.sin(40 * t * t)
    found = ballqp.lstsq(B, d, lower=0)
    assert found.x.min() >= 0 and (is_singular or found.status == "optimal")
    assert found.objective == pytest.approx(scipy.optimize.nnls(B, d, maxiter=10**5)[1] ** 2 / 2)


@pytest.mark.parametrize(
    "B, d, words",
    [
        (np.ones((3, 2)), [1, 2], "has 2 entries"),
        (np.ones(3), [1, 2, 3], "a matrix is needed"),
        ([[1, np.nan]], [1], "finite"),
        ([[1j]], [1], "complex"),
        (lambda x: x, [1], "transpose"),
        (LinearOperator((3, 3), lambda x: x, dtype=float), [1, 2, 3], "rmatvec"),
        ((np.cumsum, np.cumsum), [1, 2, 3], "transpose"),
    ],
)
def test_bad_input_is_refused(B, d, words):
    with pytest.raises(ValueError, match=words):
        ballqp.lstsq(B, d, balls=[(None, 1)])


def test_the_deblurring_example_meets_the_noise_level():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "deblur.py"))
    truth, data, blur = example["sharp"](), example["observed"](), example["blur"]
    noise = np.linalg.norm(data - blur(truth))
    step, _ = example["restore"](data, 1.02 * noise)
    assert np.linalg.norm(blur(step.x) - data) == pytest.approx(1.02 * noise, rel=1e-3)
    assert np.linalg.norm(step.x - truth) < 0.6 * np.linalg.norm(data - truth)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": "3-point"},
        {"jac": "cs"},
        {"jac": decay_jacobian},
        {"jac": lambda b: sp.csr_array(decay_jacobian(b))},
        {"jac": lambda b: aslinearoperator(decay_jacobian(b))},
        {"jac_sparsity": np.ones((60, 3))},
        {"x_scale": [1, 0.1, 10], "diff_step": 1e-6},
        {"bounds": ([0, 0, 0], [5, 5, 0.45])},
        {"bounds": scipy.optimize.Bounds([0.4] * 3, [1.7] * 3)},
        {"args": (2 * DATA,), "jac": decay_jacobian},
        {"kwargs": {"data": 2 * DATA}},
        *({"loss": loss, "f_scale": 0.1} for loss in ("soft_l1", "huber", "cauchy", "arctan")),
        {"loss": lambda z: np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])},
    ],
)
def test_a_fit_has_the_result_of_scipy(options):
    ours = ballqp.least_squares(decay, [1.5, 1, 0.4], **options)
    exact = options | TIGHT | {"jac": decay_jacobian, "jac_sparsity": None}
    theirs = scipy.optimize.least_squares(decay, [1.5, 1, 0.4], **exact)
    assert ours.success and ours.keys() >= theirs.keys() and ours.optimality < 1e-5
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-10) and ours.x == pytest.approx(theirs.x, rel=1e-5)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-5) and np.array_equal(ours.active_mask, theirs.active_mask)
    if "loss" not in options:
        assert ours.jac @ np.eye(3) == pytest.approx(theirs.jac, abs=1e-4)


def test_a_fit_can_be_limited_and_stopped():
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    limited = ballqp.least_squares(decay, [9, 9, 9], max_nfev=3)
    assert (limited.status, limited.success, limited.nfev) == (0, False, 3)
    stopped = ballqp.least_squares(decay, [9, 9, 9], callback=stop)
    assert (stopped.status, stopped.nit) == (-2, 2) and np.array_equal(stopped.fun, decay(stopped.x))


@pytest.mark.parametrize(
    "options, words",
    [
        ({"bounds": (2, 3)}, "outside its bounds"),
        ({"bounds": (3, 2)}, "bound"),
        ({"loss": "square"}, "loss"),
        ({"jac": lambda b: np.ones((3, 60))}, "3 × 60"),
        ({"jac_sparsity": np.ones((59, 3))}, "59 rows"),
        ({"x_scale": 0}, "scale"),
    ],
)
def test_a_bad_fit_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ballqp.least_squares(decay, [1, 1, 1], **options)
