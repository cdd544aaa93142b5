"""Real MPI ranks, on shared memory. Each scenario is this file, run again under mpiexec."""

import importlib.util
import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import ballqp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse.linalg

# For MPICH and for Open MPI.
LOCAL = {
    "OMP_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "FI_PROVIDER": "shm",
    "UCX_TLS": "self,sm",
    "MPIEXEC_TIMEOUT": "300",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}
pytestmark = pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="needs mpi4py")
needs_petsc = pytest.mark.skipif(not importlib.util.find_spec("petsc4py"), reason="needs petsc4py")


def mpiexec(size, *arguments):
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    is_mpich = "HYDRA" in subprocess.run([launcher, "--version"], capture_output=True, text=True).stdout
    command = [
        launcher,
        *(["-hosts", "127.0.0.1"] if is_mpich else []),
        "-n",
        str(size),
        sys.executable,
        "-m",
        "mpi4py",
    ]
    done = subprocess.run([*command, *arguments], env=os.environ | LOCAL, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def share(comm, whole):
    """Of three ranks, the second has no rows."""
    cuts = [0, len(whole) // 3, len(whole) // 3, len(whole)]
    return whole[cuts[comm.rank] : cuts[comm.rank + 1]]


def hard_case(comm):
    diagonal, gradient = np.append(-1, np.linspace(1, 2, 599)), np.append(0, np.full(599, 0.04))
    optimum = -0.5 - 0.5 * np.sum(gradient[1:] ** 2 / (diagonal[1:] + 1))
    d, g = share(comm, diagonal), share(comm, gradient)
    for preconditioner in (None, lambda v: v / (d + 2)):
        given = {"preconditioner": preconditioner, "comm": comm}
        found = ballqp.solve(lambda v: d * v, g, balls=[(0 * g, 1)], halfspaces=[(g, 5)], **given)
        assert found.status == "optimal" and found.objective == pytest.approx(optimum) and found.x.size == d.size
        step = ballqp.trust_region(lambda v: d * v, g, 2, metric=np.full(d.size, 4), **given)
        assert step.proven and step.objective == pytest.approx(optimum)
        assert ballqp.eig(lambda v: d * v, n=d.size, **given).eigenvalue == pytest.approx(-1)
        pairs = ballqp.eig(lambda v: d * v, 3, mass=np.full(d.size, 2), n=d.size, **given)
        assert pairs.status == "optimal" and pairs.vectors.shape == (d.size, 3)
        assert pairs.eigenvalues == pytest.approx(diagonal[:3] / 2)


def least_squares(comm):
    """With the residual r and the multiplier 1, the minimiser is B'r."""
    size, residual = np.linspace(0.1, 2, 600), np.cos(np.arange(600))
    own, target = share(comm, size), share(comm, (size**2 + 1) * residual)
    B, radius = (lambda v: own * v, lambda u: own * u), np.linalg.norm(size * residual)
    found = ballqp.lstsq(B, target, balls=[(None, radius)], comm=comm)
    step = ballqp.TrustRegion.least_squares(B, target, comm=comm).step(radius)
    assert found.status == "optimal" and step.proven and found.x.size == own.size
    assert [found.objective, step.objective] == pytest.approx([residual @ residual / 2] * 2)


def wells(comm):
    start = share(comm, np.zeros(90))
    found = scipy.optimize.minimize(
        lambda x: comm.allreduce(np.sum(x**4 / 4 - x**2 / 2)),
        start,
        jac=lambda x: x**3 - x,
        method=ballqp.minimize,
        options={"comm": comm},
    )
    assert found.success and found.fun == pytest.approx(-90 / 4)


def rows_that_stand_still(comm):
    """The last rank's variable rests at 0, while the first's turns that point into a saddle. The least f is -1/3."""

    def whole(x):
        return np.concatenate(comm.allgather(x))

    def own(whole):
        return whole[[slice(0, 1), slice(0, 0), slice(1, 2)][comm.rank]]

    def both(x):
        u, v = whole(x)
        value = (u - 2) ** 2 + (1 - u) * v**2 + v**4
        return value, own(np.array([2 * (u - 2) - v**2, 2 * (1 - u) * v + 4 * v**3]))

    def hess(x):
        u, v = whole(x)
        matrix = np.array([[2, -2 * v], [-2 * v, 2 * (1 - u) + 12 * v**2]])
        return scipy.sparse.linalg.LinearOperator((x.size, x.size), lambda w: own(matrix @ whole(w)), dtype=float)

    found = scipy.optimize.minimize(
        both, own(np.zeros(2)), jac=True, hess=hess, method=ballqp.minimize, options={"comm": comm}
    )
    assert found.success and found.fun == pytest.approx(-1 / 3)


def trouble(comm):
    g, is_last = share(comm, np.ones(90)), comm.rank == 2

    def failing(v):
        if is_last:
            raise KeyError("no licence")
        return v

    with pytest.raises(Exception, match="no licence") as raised:
        ballqp.solve(failing, g, balls=[(None, 1)], comm=comm)
    assert (raised.type is KeyError) == is_last
    for bad, word in [({"tol": "small"}, "tol"), ({"method": "guess"}, "guess"), ({"lower": 0}, "bounds")]:
        with pytest.raises(ValueError, match=word):
            ballqp.solve(lambda v: v, g, balls=[(None, 1)], comm=comm, **(bad if is_last else {}))
    for given in ({"metric": g}, {"preconditioner": lambda v: v}):
        with pytest.raises(ValueError, match="differ"):
            ballqp.trust_region(lambda v: v, g, 1, comm=comm, **(given if is_last else {}))

    def interrupted(v):
        if is_last:
            signal.raise_signal(signal.SIGINT)
        comm.Barrier()
        return v

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt if is_last else RuntimeError):
        ballqp.solve(interrupted, g, balls=[(None, 1)], comm=comm)
    model = ballqp.TrustRegion(lambda v: v, g, comm=comm)
    with pytest.raises(ValueError, match="gradient"):
        model.set_gradient(g[1:] if is_last else g)
    with pytest.raises(ValueError, match="radius"):
        model.step(-1 if is_last else 1)
    assert model.step(100).objective == pytest.approx(-45)


def failing_derivatives(comm):
    """A callback fails on the last rank, at its first or a later call, and the next callback would communicate."""
    start, is_last = share(comm, np.linspace(2, 3, 90)), comm.rank == 2

    def communicating(result):
        comm.Barrier()
        return result

    def hess(x):
        shape = (x.size, x.size)
        return scipy.sparse.linalg.LinearOperator(shape, lambda v: communicating(np.cosh(x) * v), dtype=float)

    def failing(callback, good_calls, spoil):
        calls = itertools.count()

        def call(*arguments):
            result = callback(*arguments)
            return spoil() if is_last and next(calls) >= good_calls else result

        return call

    def no_licence():
        raise KeyError("no licence")

    sound = {
        "fun": lambda x: comm.allreduce(np.sum(np.cosh(x))),
        "jac": lambda x: communicating(np.sinh(x)),
        "hess": hess,
        "preconditioner": lambda x, v: communicating(v / 2),
    }
    faults = [(no_licence, KeyError, "no licence"), (lambda: np.eye(7), ValueError, "shape")]
    for name, good_calls, (spoil, kind, word) in itertools.product(sound, (0, 2), faults):
        with pytest.raises(kind if is_last else RuntimeError, match=word):
            ballqp.minimize(x0=start, comm=comm, **sound | {name: failing(sound[name], good_calls, spoil)})


@pytest.mark.parametrize(
    "scenario", [hard_case, least_squares, wells, rows_that_stand_still, trouble, failing_derivatives]
)
def test_three_ranks(scenario):
    assert mpiexec(3, __file__, scenario.__name__).count("passed") == 3


@needs_petsc
@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_petsc_example_finds_the_optimum_of_the_sine_transform(size):
    side = 20
    x = np.arange(1, side + 1) / (side + 1)
    modes = (2 * (side + 1) * np.sin(np.pi * x / 2)) ** 2
    eigenvalues = np.add.outer(np.add.outer(modes, modes), modes).ravel() - 100
    linear = scipy.fft.dstn(np.broadcast_to(100 * (x - 0.5) / side**1.5, [side] * 3), type=1, norm="ortho").ravel()
    shifted = eigenvalues[1:] - eigenvalues[0]
    assert abs(linear[0]) < 1e-12 and np.linalg.norm(linear[1:] / shifted) < 1
    optimum = eigenvalues[0] / 2 - np.sum(linear[1:] ** 2 / shifted) / 2

    printed = mpiexec(size, Path(__file__).parents[1] / "examples" / "petsc_grid.py", str(side))
    assert float(re.match(r"optimal (\S+)", printed)[1]) == pytest.approx(optimum, rel=1e-8)


if __name__ == "__main__":
    from mpi4py import MPI

    globals()[sys.argv[1]](MPI.COMM_WORLD)
    print("passed")
