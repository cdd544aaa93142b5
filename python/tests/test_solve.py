import _thread
import multiprocessing
import signal
import threading

import ballqp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

# The hard case, with the optimum -1.72.
A, G = np.array([[-2, 0], [0, 2]]), [0, 2.4]
SPARSE = [
    getattr(sp, f"{form}_{kind}")
    for form in ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
    for kind in ("matrix", "array")
]
FORMS = [
    *SPARSE,
    aslinearoperator,
    np.ndarray.tolist,
    np.asfortranarray,
    lambda m: m.astype(">f4"),
    lambda m: np.kron(m, np.ones((2, 2)))[::2, ::2],
    lambda m: lambda x: (m @ x).tolist(),
]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix(form):
    for found in ballqp.trust_region(form(A), G, 1), ballqp.solve(form(A), G, balls=[(None, 1)]):
        assert found.status == "optimal"
        assert found.lower_bound <= found.objective == pytest.approx(-1.72)
        assert np.abs(found.x) == pytest.approx([0.8, 0.6])
    assert ballqp.eig(form(A), n=2).eigenvalue == pytest.approx(-2)


@pytest.mark.parametrize("g", [(0, 2.4), [[0], [2.4]], np.array([2.4, 9, 0])[::-2], sp.csr_matrix([G])])
def test_every_form_of_vector(g):
    assert ballqp.trust_region(A, g, np.float32(1)).objective == pytest.approx(-1.72)


def test_every_kind_of_constraint():
    found = ballqp.solve(
        np.diag([-2.0, 2, 0]),
        [0.5, 0, 0],
        balls=[([0, 0, 0], 2)],
        outside=[([-1, 0, 0], 0.1)],
        spheres=[(None, 1)],
        halfspaces=[([-1, 0, 0], 0)],
        hyperplanes=[([0, 0, 1], 0)],
        lower=-5,
        upper=[0.8, np.inf, 1],
        constant=1,
    )
    assert (found.status, found.objective) == ("optimal", pytest.approx(1.12))
    assert {name for name, _ in found.active} == {("sphere", 0), ("hyperplane", 0), ("upper", 0)}


def test_infeasible_and_out_of_time_are_statuses():
    empty = ballqp.solve(A, balls=[(None, 1), ([3, 0], 1)])
    assert (empty.status, empty.x, empty.conflict) == ("infeasible", None, [("ball", 0), ("ball", 1)])
    assert ballqp.solve(A, G, balls=[(None, 1)], method="lanczos", time_limit=0).stop == "time_limit"


def test_every_form_of_metric():
    root = np.array([[2.0, 1], [0, 1]])
    inverse = np.linalg.inv(root)
    expected = ballqp.trust_region(inverse.T @ A @ inverse, inverse.T @ G, 1)
    for metric in root.T @ root, sp.csc_array(root.T @ root), ballqp.Factor(root.dot, inverse.dot, inverse.T.dot):
        assert ballqp.trust_region(A, G, 1, metric=metric).x == pytest.approx(inverse @ expected.x)
        assert ballqp.solve(A, G, balls=[(None, 1)], metric=metric).x == pytest.approx(inverse @ expected.x)
    assert ballqp.trust_region(A, G, 2, metric=[4, 4]).objective == pytest.approx(-1.72)


def test_the_model_is_reusable():
    model = ballqp.TrustRegion(sp.diags(np.linspace(-1, 2, 500)), np.ones(500))
    assert model.step(5).products > 0 and model.step(1).products == 0
    cubic = model.cubic_step(2)
    assert cubic.multiplier == pytest.approx(2 * np.linalg.norm(cubic.x))
    model.set_hessian(lambda x: 4 * x)
    model.set_gradient(np.eye(500)[0])
    assert model.sphere_step(2).x[0] == pytest.approx(-2)
    model.probe, model.max_products = False, 1
    assert (model.step(2).status, model.step(2).x[0]) == ("feasible", pytest.approx(-0.25))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ballqp.trust_region(A, G, -1), "radius"),
        (lambda: ballqp.trust_region(A, [1, 2, 3], 1), "3 entries"),
        (lambda: ballqp.trust_region(A, [1, np.nan], 1), "gradient"),
        (lambda: ballqp.trust_region(A, "ab", 1), "gradient"),
        (lambda: ballqp.trust_region(A * 1j, G, 1), "complex"),
        (lambda: ballqp.trust_region(sp.csr_array(A * 1j), G, 1), "complex"),
        (lambda: ballqp.trust_region([[1, 2], [3]], G, 1), "matrix"),
        (lambda: ballqp.trust_region([[1, 2], [0, 1]], G, 1), "symmetric"),
        (lambda: ballqp.trust_region(lambda x: x[:1], G, 1), "product"),
        (lambda: ballqp.trust_region(A, G, 1, metric=A), "positive definite"),
        (lambda: ballqp.trust_region(A, G, 1, seed=-1), "seed"),
        (lambda: ballqp.solve(A, G), "ball"),
        (lambda: ballqp.solve(A, G, balls=(None, 1)), "pairs"),
        (lambda: ballqp.solve(A, G, balls=[(None, 1)], method="best"), "lanczos"),
        (lambda: ballqp.eig(lambda x: x), "dimension"),
        (lambda: ballqp.locate([[0, 0]], [1, 2]), "positions"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("raised", [KeyError("mine"), KeyboardInterrupt()])
def test_an_exception_comes_through_unchanged(raised):
    def product(_):
        raise raised

    for metric in None, [1, 2]:
        with pytest.raises(type(raised)) as caught:
            ballqp.solve(product, G, balls=[(None, 1)], metric=metric)
        assert caught.value is raised


@pytest.fixture
def ctrl_c():
    """A process that is started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_the_gil_is_free_and_ctrl_c_ends_a_long_solve(ctrl_c):
    rng = np.random.default_rng(0)
    balls = [(center, np.linalg.norm(center) + 0.1) for center in rng.normal(size=(60, 60))]
    # The timer's thread can run only if the solve has released the GIL.
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        ballqp.solve(np.diag(rng.normal(size=60)), rng.normal(size=60), balls=balls, search="faces", time_limit=60)


def objective_of_the_hard_case():
    return ballqp.trust_region(A, G, 1).objective


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_can_solve():
    expected = objective_of_the_hard_case()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(objective_of_the_hard_case).get(60) == expected


def test_locate_takes_weights_and_a_time_limit():
    positions, distances = [[0, 0], [6, 0], [0, 8], [6, 8], [3, 0]], [5, 5, 5, 5, 40]
    for options in {"weights": [1, 1, 1, 1, 0]}, {"sigma": [0.1, 0.1, 0.1, 0.1, 1e6]}:
        assert ballqp.locate(positions, distances, "sls", **options).position == pytest.approx([3, 4])
    assert ballqp.locate(positions[:4], distances[:4], time_limit=0).stop == "time_limit"


def test_collinear_sensors_give_a_warning():
    with pytest.warns(UserWarning, match="mirror"):
        found = ballqp.locate([[0, 0], [3, 0], [6, 0]], [5, 4, 5], "sls")
    assert np.abs(found.position) == pytest.approx([3, 4])


def test_an_absolute_gap_ends_what_rounding_would_leave_open():
    matrix = np.diag(np.r_[1e18, np.arange(2.0, 301.0)])
    assert ballqp.eig(matrix, method="lanczos").stop == "rounding"
    assert ballqp.eig(matrix, method="lanczos", abs_gap=1e5).status == "optimal"
    assert abs(ballqp.eig(matrix).eigenvalue - 2) < 1e-12


def test_a_floor_is_assumed_until_it_is_seen_to_be_false():
    diagonal = np.linspace(1, 2, 500)
    found = ballqp.solve(lambda v: diagonal * v, -diagonal, balls=[(None, 100)], floor=0.5)
    assert found.proof == "assumed" and np.allclose(found.x, 1)
    with pytest.raises(ValueError, match="floor"):
        ballqp.trust_region(lambda v: diagonal * v, -diagonal, 100, floor=1.5)


def test_hessians_with_one_pattern_each_give_their_own_step():
    model = ballqp.TrustRegion(sp.identity(100), -np.ones(100))
    for scale in (2, 4, 8):
        model.set_hessian(scale * sp.identity(100))
        assert np.allclose(model.step(100).x, 1 / scale)


def test_a_step_keeps_its_time_limit():
    model = ballqp.TrustRegion([[0, 1], [1, 0]], [1, 0], time_limit=0)
    assert not model.step(1).proven
    model.time_limit = None
    assert model.step(1).proven
    with pytest.raises(ValueError, match="time_limit"):
        ballqp.trust_region([[1]], [1], 1, time_limit=-1)


def test_results_name_what_ran():
    solution = ballqp.solve(A, G, balls=[(None, 1)], method="lanczos")
    assert (solution.searches, solution.retried) == (["faces"], False)
    for found in solution, ballqp.eig(A, method="lanczos"), ballqp.trust_region(A, G, 1):
        (run,) = found.methods
        assert run == ballqp.MethodRun("lanczos", None, run.products) and run.products <= found.products
    run = ballqp.eig(np.diag(np.arange(1.0, 101)), preconditioner="diagonal").methods[0]
    assert (run.method, run.preconditioner) == ("davidson", "diagonal")


def test_many_bounds_go_to_the_boxed_search():
    found = ballqp.solve(sp.identity(100), np.full(100, 2), lower=-1, upper=1, search="boxed")
    assert found.searches[0] == "boxed" and found.objective == pytest.approx(-150)
