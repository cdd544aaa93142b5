import runpy
from pathlib import Path

import ballqp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, minimize, nnls

# The point nearest the origin with x1 + x2 = 2 and x2 - x3 >= 2. Both multipliers are -2/3.
C = np.array([[1, 1, 0], [0, 1, -1]])
NEAREST = np.array([2, 4, -2]) / 3


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array])
def test_every_form_of_rows(form):
    whole = LinearConstraint(form(C), 2, [2, np.inf])
    split = [LinearConstraint(form(C[:1]), 2, 2), LinearConstraint(form(C[1:]), lb=2)]
    for rows in whole, split, tuple(split):
        found = ballqp.solve(np.eye(3), constraints=rows)
        assert found.status == "optimal"
        assert found.x == pytest.approx(NEAREST)
        assert found.row_multipliers == pytest.approx([-2 / 3] * 2)
        local = minimize(lambda x: x @ x / 2, np.ones(3), jac=lambda x: x, constraints=rows, method=ballqp.minimize)
        assert local.success
        assert local.x == pytest.approx(NEAREST, abs=1e-6)
        assert local.row_multipliers == pytest.approx([-2 / 3] * 2, abs=1e-6)


def test_a_step_keeps_its_equations():
    """On x2 = 0.6 in the unit ball, |x1| = 0.8 and the ball's multiplier is minus the curvature along x1."""
    rows = LinearConstraint([0, 1], 0.6, 0.6)
    assert ballqp.trust_region(np.diag([-2, 1]), [0, 0], 1, constraints=rows).objective == pytest.approx(-0.46)
    model = ballqp.TrustRegion(np.diag([-2, 1]), [0, 0], constraints=rows)
    for curvature in 2, 5:
        model.set_hessian(np.diag([-curvature, 1]))
        step = model.step(1)
        assert step.proven
        assert np.abs(step.x) == pytest.approx([0.8, 0.6])
        assert step.row_multipliers == pytest.approx([-0.6 * (1 + curvature)])
    with pytest.raises(ValueError, match="shortest solution"):
        model.step(0.5)
    with pytest.raises(ValueError, match="row 1 is an inequality"):
        model.set_constraints(LinearConstraint([0, 1], 0, 1))
    model.set_constraints(None)
    assert model.step(1).objective == pytest.approx(-2.5)


def test_rows_that_conflict_are_counted_through_the_tables():
    rows = [LinearConstraint(C, 2, 2), LinearConstraint(C[1], 3, 3)]
    found = ballqp.solve(np.eye(3), balls=[(None, 10)], constraints=rows)
    assert found.status == "infeasible"
    assert {("row", 1), ("row", 2)} <= set(found.conflict)


def test_nonnegative_least_squares_needs_no_tree():
    rng = np.random.default_rng(0)
    B, d = rng.standard_normal((60, 40)), rng.standard_normal(60)
    found = ballqp.solve(B.T @ B, -B.T @ d, lower=0)
    assert (found.status, found.search) == ("optimal", "convex")
    assert found.x == pytest.approx(nnls(B, d)[0], abs=1e-7)


def test_the_minimiser_stays_feasible_with_differences_alone():
    """The largest product of three numbers whose sum is at most 3 is 1."""
    visited = []
    found = minimize(
        lambda x: -x.prod(),
        [3, 0.5, 0.1],
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(np.ones(3), ub=3),
        callback=visited.append,
        method=ballqp.minimize,
    )
    assert found.success
    assert found.x == pytest.approx(np.ones(3), abs=1e-5)
    assert max(map(sum, visited)) <= 3 + 1e-8


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (LinearConstraint(np.ones((2, 4)), 0, 1), "2 × 4, but there are 3 variables"),
        (LinearConstraint([[1, 0, 0], [0, np.nan, 0]], 0, 1), "row 2 has NaN in column 2"),
        (LinearConstraint(C, [0, 2], 1), "the sides of row 2 cross"),
        (LinearConstraint(C, [np.nan, 0], 1), "row 1 has the lower side NaN"),
        (LinearConstraint(sp.csr_array(1j * C), 0, 1), "is complex"),
        (NonlinearConstraint(np.sum, 0, 1), "is a NonlinearConstraint"),
        ({"type": "eq", "fun": np.sum}, "is a dict"),
    ],
)
def test_bad_rows_are_refused_by_table_and_row(rows, words):
    tables = [LinearConstraint(C, 0, 0), rows]
    for call in (
        lambda: ballqp.solve(np.eye(3), constraints=tables),
        lambda: ballqp.trust_region(np.eye(3), np.ones(3), 1, constraints=tables),
        lambda: ballqp.minimize(np.sum, np.ones(3), constraints=tables),
    ):
        with pytest.raises(ValueError, match=f"linear_constraints 2: .*{words}"):
            call()


def test_the_sqp_example_hangs_the_chain():
    """At rest the horizontal force is the same in all links, so their slopes rise by equal steps."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "sqp.py"))
    places = np.arange(example["LINKS"]) - (example["LINKS"] - 1) / 2
    rise = brentq(lambda rise: np.cos(np.arctan(rise * places)).mean() - example["SPAN"], 0, 1)
    heights = np.cumsum(np.sin(np.arctan(rise * places)))[:-1] / example["LINKS"]
    assert example["hang"]()[1::2] == pytest.approx(heights, abs=1e-6)


@pytest.mark.parametrize("seed", [65, 147, 173])
def test_the_minimiser_does_not_zigzag_between_rows(seed):
    """With the gradient alone, these cones make a projection on one row lift the step off another."""
    rng, n = np.random.default_rng(seed), 10
    rows = rng.integers(-3, 4, (n + 2, n)) * (rng.random((n + 2, n)) < 0.4)
    half = rng.standard_normal((n, n)) / 3
    A, a = half + half.T, rng.standard_normal(n)
    found = ballqp.minimize(
        lambda x: x @ A @ x / 2 + a @ x + np.sum(x**4) / 4,
        np.zeros(n),
        jac=lambda x: A @ x + a + x**3,
        constraints=LinearConstraint(rows, 0, np.inf),
        maxiter=100,
    )
    active = rows[rows @ found.x < 1e-7]
    assert found.success and nnls(active.T, A @ found.x + a + found.x**3)[1] < 1e-4
