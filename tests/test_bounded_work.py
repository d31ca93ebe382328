"""Time and memory are bounded, and a failure is a `SolverError` wherever it happens."""

import gc
import math
import time
from contextlib import suppress

import pytest
import torch
from support import distance, evolved, gaussian, normal, randn, tensor
from torch import nn
from torch.distributions import Laplace
from torch.overrides import TorchFunctionMode

from torchflow import (
    AdvectionDiffusionReaction,
    Checkpointer,
    CoordinateFlowSolver,
    FokkerPlanck,
    SolverError,
)
from torchflow.engines.dense import DenseEngine
from torchflow.mesh.fitting import TooLarge
from torchflow.solver import acceptance, verification
from torchflow.space import cache
from torchflow.space.bases import Basis, get_basis
from torchflow.space.window import get_window

START, TIMES = normal(0.5, 0.5), [0.0, 0.25, 1.0]
LOGISTIC = AdvectionDiffusionReaction(None, 0.1, lambda t, x, u: u * (1 - u))


def well(t, x):
    return x - x**3


class Ticks:
    """A clock that gains a second at each call of the functions that it has `counted`."""

    now = 0

    def counted(self, function):
        def call(*arguments):
            self.now += 1
            return function(*arguments)

        return call


@pytest.fixture
def ticks(monkeypatch):
    ticks = Ticks()
    monkeypatch.setattr(time, "perf_counter", lambda: ticks.now)
    return ticks


CALLS = {
    "solve": lambda solver: solver(START, TIMES),
    "steady_state": lambda solver: solver.steady_state(START),
    "log_transition": lambda solver: solver.log_transition([[0.1]], [[0.4]], 0, 1),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("limit", [1, 4, 10])
def test_no_coefficient_is_called_once_the_time_is_up(ticks, name, limit):
    solver = CoordinateFlowSolver(FokkerPlanck(ticks.counted(well), 0.3), max_seconds=limit)
    with pytest.raises(SolverError, match="max_seconds"):
        CALLS[name](solver)
    assert ticks.now <= limit + 2


def test_the_time_limit_holds_in_the_fit_of_the_start(ticks):
    start = Laplace(tensor(0.0), tensor(1.0))
    start.log_prob = ticks.counted(start.log_prob)
    with pytest.raises(SolverError, match="max_seconds") as caught:
        CoordinateFlowSolver(FokkerPlanck(well, 0.3), max_seconds=3)(start, [2, 3])
    assert ticks.now <= 6
    assert (caught.value.t, len(caught.value.partial), caught.value.last) == (2, 0, None)


def test_a_resumed_run_that_is_out_of_time_keeps_the_outputs_of_its_file(ticks, tmp_path):
    equation, path = FokkerPlanck(ticks.counted(well), 0.3), tmp_path / "run.pt"
    CoordinateFlowSolver(equation)(START, TIMES, callbacks=[Checkpointer(path)])
    with pytest.raises(SolverError, match="max_seconds") as caught:
        CoordinateFlowSolver(equation, max_seconds=1).resume(path)
    assert caught.value.partial.t.tolist() == TIMES


@pytest.mark.parametrize("method", ["auto", "rk4"])
def test_each_backward_pass_has_the_time_limit_afresh(ticks, method):
    gain, cost = nn.Parameter(tensor(1.0)), [0]

    def drift(t, x):
        ticks.now += cost[0]
        return gain * x - x**3

    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.3), method=method, tol=1e-2, max_seconds=5)
    loss = solver(START, [0, 0.1])[-1].mean().sum()
    ticks.now += 100
    loss.backward(retain_graph=True)
    cost[0], before = 10, ticks.now
    with pytest.raises(SolverError, match="max_seconds"):
        loss.backward()
    assert ticks.now - before <= 20


def test_a_start_that_cannot_be_fitted():
    start = Laplace(tensor(0.0), tensor(1.0))
    start.log_prob = lambda x: -x.abs()
    with pytest.raises(SolverError, match="mass of 2"):
        CoordinateFlowSolver(FokkerPlanck(well, 0.3), tol=1e-2)(start, TIMES)


def too_large():
    raise TooLarge([], [])


@pytest.mark.parametrize(
    "fault",
    [
        "int(math.nan)",
        "int(math.inf)",
        "math.log(-1)",
        "1 / 0",
        "torch.linalg.cholesky(-torch.eye(2))",
        "too_large()",
    ],
)
def test_a_fault_of_the_librarys_own_keeps_the_results_so_far(monkeypatch, fault):
    names = vars(acceptance) | {"torch": torch, "too_large": too_large, "step": DenseEngine.step}
    faulty = eval(f"lambda *given: {fault} if given[2].t >= 0.25 else step(*given)", names)
    monkeypatch.setattr(DenseEngine, "step", faulty)
    with pytest.raises(SolverError, match="broken down") as caught:
        CoordinateFlowSolver(FokkerPlanck(well, 0.3))(START, TIMES)
    assert caught.value.partial.t.tolist() == [0, 0.25]
    assert float(caught.value.last.integral()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        (lambda: int(math.nan), ValueError),
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: torch.linalg.cholesky(-torch.eye(2)), torch.linalg.LinAlgError),
    ],
)
def test_a_users_own_exception_stays_as_it_is(fault, kind):
    steps = []
    equation = FokkerPlanck(lambda t, x: fault() if steps else -x, 0.3)
    with pytest.raises(kind):
        CoordinateFlowSolver(equation, dt=0.125)(START, TIMES, callbacks=[steps.append])


def test_a_finer_run_that_is_out_of_time_leaves_the_finished_answer(ticks, monkeypatch):
    solver = CoordinateFlowSolver(LOGISTIC, tol=1e-3, max_seconds=0.5)
    expected, x = solver(START, TIMES), randn(20, 1)
    monkeypatch.setattr(verification, "_finer", ticks.counted(verification._finer))
    with pytest.warns(RuntimeWarning, match="no finer run.*max_seconds"):
        found = solver(START, TIMES)
    assert torch.equal(found[-1](x), expected[-1](x))


def test_a_finer_run_that_fails_leaves_the_finished_answer():
    solver = CoordinateFlowSolver(LOGISTIC, tol=1e-3)
    with pytest.warns(RuntimeWarning, match="no finer run.*max_steps"):
        found = solver(START, TIMES, callbacks=[lambda _: setattr(solver, "max_steps", 1)])
    assert found.t.tolist() == TIMES


def test_a_run_that_ends_with_no_time_for_its_checks(ticks):
    def wait(snapshot):
        ticks.now += snapshot.t == TIMES[-1]

    solver = CoordinateFlowSolver(LOGISTIC, tol=1e-3, max_seconds=0.5)
    with torch.no_grad(), pytest.warns(RuntimeWarning, match="cut short.*max_seconds"):
        assert solver(START, TIMES, callbacks=[wait]).t.tolist() == TIMES


def test_the_cache_of_axes_is_bounded_in_bytes():
    like = tensor(0.0)
    held = get_basis("open", 12, like.dtype, like.device)
    for n in range(301, 401, 2):  # 110 MB in all
        basis = get_window(n, like.dtype, like.device)
        assert basis.analysis.shape == basis.gradient.shape == basis.divergence.shape
    gc.collect()
    bases = (item for item in gc.get_objects() if issubclass(type(item), Basis))
    assert cache._bytes(tuple(b for b in bases if b.kind == "window"), set()) < 1.3 * cache.BUDGET
    assert get_basis("open", 12, like.dtype, like.device) is held


@pytest.mark.parametrize("speed", [0.0, 1.0], ids=["at rest", "a moving trap"])
def test_a_constant_matrix_diffusion_in_many_variables_is_not_spread_over_points(speed):
    class Largest(TorchFunctionMode):
        size = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            with suppress(AttributeError, NotImplementedError, RuntimeError):  # it has no storage
                self.size = max(self.size, result.untyped_storage().nbytes())
            return result

    d = 100
    eye = torch.eye(d, dtype=torch.float64)
    matrix, start = randn(d, d) / d - eye, gaussian([0.5] * d, 1.0)
    drift = (lambda t, x: (x - speed * t) @ matrix.T) if speed else matrix
    with Largest() as largest:
        u = CoordinateFlowSolver(FokkerPlanck(drift, eye / 2))(start, [0, 1])[-1]
    assert largest.size < 30e6
    # Seen from the trap, the drift has a constant part instead.
    seen = evolved(start, matrix, eye / 2, 1.0, [-speed] * d)
    assert distance(u, gaussian(seen.mean + speed, seen.covariance_matrix)) < 3e-5
