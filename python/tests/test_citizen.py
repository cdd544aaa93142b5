import gc
import multiprocessing
import weakref
from concurrent.futures import ThreadPoolExecutor

import ballqp
import numpy as np
import pytest
import scipy.sparse as sp


def test_a_cycle_through_the_model_is_collected():
    class Owner:
        def __init__(self):
            metric = ballqp.Factor(self.same, self.same, self.same, self.same)
            self.model = ballqp.TrustRegion(self.same, [3.0, 4.0], metric=metric, preconditioner=self.same)

        def same(self, v):
            return v

    owner = Owner()
    gc.collect()
    assert owner.model.step(1.0).objective == pytest.approx(-4.5)
    watched = weakref.ref(owner)
    del owner
    gc.collect()
    assert watched() is None


def long_step():
    n = 600_000
    return ballqp.trust_region(lambda v: 2 * v, np.full(n, 4 / n**0.5), 1.0).objective


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_needs_no_thread_of_its_parent():
    assert long_step() == pytest.approx(-3)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(long_step).get(120) == pytest.approx(-3)


def test_threads_take_turns_on_one_model():
    model = ballqp.TrustRegion(lambda v: -v, np.full(10_000, 0.01))
    radii = np.linspace(0.1, 2, 40)
    with ThreadPoolExecutor(4) as pool:
        assert [step.objective for step in pool.map(model.step, radii)] == pytest.approx(-(radii**2) / 2 - radii)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_symmetry_is_judged_in_the_matrixs_own_precision(form):
    rough = np.array([[0, 1], [1 + 2e-7, 0]], dtype=np.float32)
    assert ballqp.eig(form(rough)).eigenvalue == pytest.approx(-1, rel=1e-6)
    lopsided = form(np.array([[0, 1], [3, 0]], dtype=np.float32))
    with pytest.raises(ValueError, match="symmetric"):
        ballqp.eig(lopsided)
    assert ballqp.eig(lopsided, symmetrize=True).eigenvalue == pytest.approx(-2)
    assert ballqp.trust_region(lopsided, [0, 0], 1, symmetrize=True).objective == pytest.approx(-1)
    assert ballqp.solve(lopsided, balls=[(None, 1)], symmetrize=True).objective == pytest.approx(-1)
