"""The minimiser where differences mislead: rough values, tiny starts, narrow dips and narrow bounds."""

import ballqp
import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess

SIGNS = np.r_[-1, np.ones(59)]


def saddle(x):
    """Its least value is -1/4."""
    return SIGNS[: x.size] @ x**2 / 2 + np.sum(x**4) / 4


def slope(x):
    return SIGNS[: x.size] * x + x**3


def bowl(x):
    return np.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    ("f", "start", "least", "error"),
    [
        (lambda x: bowl(x / 1e6) * 1e12, [1e-8, 1e-8], 0, 1e-9),
        (lambda x: np.float32(bowl(x)), [1e-6, 1e-6], 0, 1e-9),
        (lambda x: float(np.float32(100 + bowl(x))) / 3, [0.9, 0.9], 100 / 3, 1e-5),
        (lambda x: round(bowl(x), 4), [0.3, 0.3], 0, 1e-4),
        (lambda x: 1 + saddle(x), np.full(60, 1e-9), 0.75, 1e-9),
        (lambda x: 1e7 + saddle(x), np.zeros(60), 1e7 - 0.25, 1e-7),
    ],
)
def test_values_that_hide_a_short_increment(f, start, least, error):
    assert ballqp.minimize(f, start).fun == pytest.approx(least, abs=error)


def test_a_gradient_in_single_precision_that_does_not_look_it():
    def rounded(x):
        return (x.astype(np.float32) - 1).astype(float)

    found = ballqp.minimize(
        lambda x: saddle(rounded(x)) + 5e-11 * x @ x, [1, 1], jac=lambda x: slope(rounded(x)) + 1e-10 * x
    )
    assert found.fun == pytest.approx(-0.25)


@pytest.mark.parametrize(("width", "center"), [(1e-7, 0), (0.01, 1e6)])
def test_a_maximum_narrower_than_a_difference(width, center):
    def terms(x):
        u = (x - center) / width
        return u, 2 * np.exp(-(u**2) / 2)

    def hess(x):
        u, bump = terms(x)
        return (1 - (1 - u**2) * bump) / width**2

    found = ballqp.minimize(
        lambda x: terms(x)[0] ** 2 / 2 + terms(x)[1],
        [center],
        jac=lambda x: terms(x)[0] * (1 - terms(x)[1]) / width,
        hess=hess,
    )
    assert found.fun == pytest.approx(1 + np.log(2))


@pytest.mark.parametrize("last", [(-1e-15, 1e-15), (0, 1e-14), (0.3, 0.1 + 0.2), (1e-12, None)])
def test_one_tiny_variable_hides_no_saddle_in_the_others(last):
    center = np.r_[np.full(59, 1000), last[0]]
    bounds = [(None, None)] * 59 + [last]
    found = ballqp.minimize(lambda x: saddle(x - center), center, jac=lambda x: slope(x - center), bounds=bounds)
    assert found.success and found.fun == pytest.approx(-0.25)


def in_orthant(matrix, start):
    return ballqp.minimize(
        lambda x: x @ matrix @ x / 2 + np.sum(x**4) / 4,
        start,
        jac=lambda x: matrix @ x + x**3,
        hess=lambda x: matrix + np.diag(3 * x**2),
        bounds=[(0, None)],
    )


@pytest.mark.parametrize("n", [10, 60])
def test_a_corner_that_one_variable_leaves(n):
    matrix = np.random.default_rng(0).uniform(0, 3, (n, n))
    matrix[0, 0] = -0.5
    assert in_orthant(matrix + matrix.T, np.zeros(n)).fun <= -0.25 + 1e-9


@pytest.mark.parametrize("start", [[1e-9, 1e-9], [1, 1], [0.3, 0.2]])
def test_a_corner_whose_negative_curvature_points_out_of_the_box(start):
    found = in_orthant(np.array([[1, 2], [2, 1]]), start)
    assert found.success and found.fun < 1e-12


@pytest.mark.parametrize(("n", "hess"), [(5, None), (60, None), (5, rosen_hess), (20, rosen_hess), (60, rosen_hess)])
def test_a_noisy_gradient_ends_soon(n, hess):
    noise = np.random.default_rng(0)
    found = ballqp.minimize(rosen, np.full(n, 0.5), jac=lambda x: rosen_der(x) + noise.normal(0, 0.01, n), hess=hess)
    assert found.status == 2 and "noise" in found.message and found.nit < 400 and found.fun < 0.01


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("atoms", [3, 4])
def test_rough_products_where_rigid_motions_make_the_hessian_singular(atoms, seed):
    """Lennard-Jones atoms. Up to four can all be at the best distance, where each pair adds -1."""

    def energy(x):
        apart = x.reshape(-1, 1, 3) - x.reshape(1, -1, 3)
        squares = np.sum(apart**2, axis=2) + np.diag(np.full(atoms, np.inf))
        pulls = 12 * (squares**-4 - squares**-7)
        return np.sum(squares**-6 / 2 - squares**-3), np.einsum("ij,ijk->ik", pulls, apart).ravel()

    def hessp(x, v):
        return (energy(x + 1e-6 * v)[1] - energy(x)[1]) / 1e-6

    start = np.eye(atoms, 3).ravel() + np.random.default_rng(seed).normal(0, 0.05, 3 * atoms)
    found = ballqp.minimize(energy, start, jac=True, hessp=hessp)
    assert found.success and found.fun == pytest.approx(-atoms * (atoms - 1) / 2)


def derivatives(kind, jac):
    """The keywords that give the minimiser f alone, or the gradient with this kind of difference."""
    return {} if kind == "values" else {"jac": jac, "hess": kind}


KINDS = ["values", "2-point", "3-point"]
# Each has a maximum at 0, and is given with its derivative and its least value.
HUMPS = {
    "well": (lambda u: u**4 / 4 - u**2 / 2, lambda u: u**3 - u, -0.25),
    "wave": (np.cos, lambda u: -np.sin(u), -1),
    "bump": (lambda u: u**2 / 2 + 2 * np.exp(-(u**2) / 2), lambda u: u - 2 * u * np.exp(-(u**2) / 2), 1 + np.log(2)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("hump", HUMPS)
@pytest.mark.parametrize(("center", "width"), [(1e6, 1), (-1e8, 1), (1e6, 0.01), (0, 1e-5)])
def test_a_maximum_that_the_first_increments_step_over(center, width, hump, kind):
    f, derivative, least = HUMPS[hump]
    found = ballqp.minimize(
        lambda x: f((x[0] - center) / width) + bowl(x[1:]),
        [center, 1, 1],
        **derivatives(kind, lambda x: np.r_[derivative((x[0] - center) / width) / width, 2 * (x[1:] - 1)]),
    )
    assert found.fun == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("has_bounds", [False, True])
@pytest.mark.parametrize("lifetime", [1e-9, 1e-12, 1e-15])
def test_a_tiny_parameter(lifetime, has_bounds, kind):
    t = np.linspace(0, 5 * lifetime, 40)

    def misfit(p):
        return p[0] * np.exp(-t / p[1]) - 3 * np.exp(-t / lifetime)

    def jac(p):
        return 2 * np.array([np.exp(-t / p[1]), p[0] * np.exp(-t / p[1]) * t / p[1] ** 2]) @ misfit(p)

    bounds = [(0, None), (lifetime / 100, lifetime * 100)] if has_bounds else None
    with np.errstate(all="ignore"):
        found = ballqp.minimize(
            lambda p: misfit(p) @ misfit(p), [1, 2 * lifetime], bounds=bounds, **derivatives(kind, jac)
        )
    assert found.x / [3, lifetime] == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize(("n", "seed"), [(30, 3), (70, 2), (70, 4)])
def test_bounds_too_close_for_the_values_to_resolve(n, seed):
    """f is separable, so it is least at the point of the box that is nearest its center."""
    rng = np.random.default_rng(seed)
    lower = rng.uniform(-1, 1, n) * 10.0 ** rng.integers(-3, 4, n)
    upper = lower + 10.0 ** rng.uniform(-9, 1, n)
    center = lower + (upper - lower) * rng.uniform(-1, 2, n)

    def f(x):
        return np.sum(np.cosh(x - center) - 1)

    found = ballqp.minimize(f, lower + (upper - lower) * rng.random(n), bounds=Bounds(lower, upper))
    assert found.success and found.nfev < 40_000
    assert found.fun == pytest.approx(f(center.clip(lower, upper)), abs=1e-8)


def four_atoms(x):
    """The Lennard-Jones energy, whose least value is -6, and its gradient."""
    apart = x.reshape(-1, 1, 3) - x.reshape(-1, 3)
    squares = np.sum(apart**2, axis=2) + np.diag(np.full(4, np.inf))
    pulls = 24 * squares**-4 - 48 * squares**-7
    return 2 * np.sum(squares**-6 - squares**-3), np.einsum("ij,ijk->ik", pulls, apart).ravel()


TETRAHEDRON = np.array([0, 0, 0, 1.2, 0, 0, 0, 1.1, 0, 0.4, 0.4, 1])


@pytest.mark.parametrize("seed", range(12))
def test_a_slightly_wrong_gradient_at_a_singular_minimum(seed):
    waves = np.random.default_rng(seed).normal(size=(12, 12))
    found = ballqp.minimize(
        lambda x: four_atoms(x)[0], TETRAHEDRON, jac=lambda x: four_atoms(x)[1] + 3e-6 * np.sin(waves @ x)
    )
    assert found.fun == pytest.approx(-6, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_values_alone_decide_a_singular_minimum(seed):
    found = ballqp.minimize(lambda x: four_atoms(x)[0], TETRAHEDRON + np.random.default_rng(seed).normal(0, 0.02, 12))
    assert found.success and found.fun == pytest.approx(-6, abs=1e-8)


@pytest.mark.parametrize("n", [100, 350])
def test_products_whose_last_bits_vary_give_no_success_at_a_saddle(n):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    matrix = basis * np.r_[-0.01, np.logspace(-2, 2, n - 1)] @ basis.T

    def times(v):
        order = rng.permutation(n)
        return matrix[:, order] @ v[order]

    found = ballqp.minimize(
        lambda x: x @ matrix @ x / 2 + np.sum(x**4) / 4,
        np.zeros(n),
        jac=lambda x: times(x) + x**3,
        hessp=lambda x, v: times(v) + 3 * x**2 * v,
    )
    if found.success:
        assert np.linalg.eigvalsh(matrix + np.diag(3 * found.x**2))[0] > -1e-5
    else:
        assert n > 300 and "undecided" in found.message
