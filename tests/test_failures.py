"""A run that goes bad raises, says why, and keeps what it had."""

import gc
import math
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import distance, double_well, evolved, gaussian, points_of, relative_error, tensor

from torchflow import (
    AdvectionDiffusionReaction,
    Callback,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    OpenAxis,
    SolverError,
    clock,
)

START = gaussian([0.5, 0.0], 0.5)
IDENTITY = tensor([[1, 0], [0, 1]])


def failure(equation, message, t=(0.0, 0.25, 1.0), start=START, **options):
    with pytest.raises(SolverError, match=message) as caught:
        CoordinateFlowSolver(equation, **{"tol": 1e-4, **options})(start, t)
    error = caught.value
    assert f"t = {error.t:.6g}" in str(error)
    assert error.remedy in str(error)
    assert float(error.partial.t[-1]) <= error.t
    assert len(error.partial) == len(error.partial.t)
    assert all(u.norm().isfinite() for u in [*error.partial, error.last])
    return error


def spoilt(t, value=math.nan):
    return value if t > 0.5 else 1.0


@pytest.mark.parametrize(
    "equation",
    [
        FokkerPlanck(lambda t, x: -x * spoilt(t), 0.2),
        FokkerPlanck(lambda t, x: -x * spoilt(t, math.inf), 0.2),
        FokkerPlanck(lambda t, x: -x, lambda t, x: 0.2 * spoilt(t)),
        FokkerPlanck(lambda t, x: -x, lambda t, x: 0.2 * spoilt(t, -1.0)),
        AdvectionDiffusionReaction(lambda t, x: -x, 0.2, lambda t, x, u: 2 * u * spoilt(t)),
    ],
    ids=["nan drift", "infinite drift", "nan diffusion", "negative diffusion", "nan reaction"],
)
@pytest.mark.parametrize("dt", [None, 0.03125])
def test_a_coefficient_that_goes_bad_in_mid_run(equation, dt):
    error = failure(equation, "non-finite", dt=dt)
    assert 0.25 <= error.t <= 0.6
    assert error.partial.t[:2].tolist() == [0, 0.25]
    assert distance(error.partial[1], evolved(START, -IDENTITY, 0.2 * IDENTITY, 0.25)) < 1e-3


def test_nan_on_a_characteristic():
    error = failure(Liouville(lambda t, x: -x.tanh() * spoilt(t)), "finite")
    assert error.partial.t.tolist() == [0, 0.25]


def test_a_reaction_that_blows_up():
    """u' = 2π u² from a peak of 1/π is infinite at t = ½."""
    equation = AdvectionDiffusionReaction(0, 0, lambda t, x, u: 2 * math.pi * u * u)
    error = failure(equation, "blow|resolved", start=gaussian([0.0], math.pi / 2), tol=1e-3)
    assert 0.25 <= error.t <= 0.5 * (1 + 10 * 1e-3)  # errors of size tol move the singularity
    assert float(error.partial[1](0.0)) == pytest.approx(2 / math.pi, rel=1e-2)


def test_trajectories_that_blow_up():
    assert failure(Liouville(lambda t, x: x**3), "blow", start=gaussian([2.0], 0.01)).t < 0.125


def test_an_unstable_fixed_step():
    start = Field.from_distribution(START, Grid.periodic([(-7, 7)] * 2, 64))
    options = {"flow": "cartesian", "method": "euler", "dt": 0.05}
    failure(FokkerPlanck(double_well, 1.0), "[Ll]ower dt", start=start, **options)


def test_the_rank_limit():
    error = failure(FokkerPlanck(double_well, 0.2), "max_rank = 2", tol=1e-6, max_rank=2)
    assert max(error.last.ranks) <= 2
    assert "% of the way" in error.cause and "max_rank to about" in error.remedy


def test_the_step_limit_and_going_on_from_the_partial_result():
    equation = FokkerPlanck(-IDENTITY, 0.2)
    error = pickle.loads(pickle.dumps(failure(equation, "max_steps = 3", dt=0.125, max_steps=3)))
    assert error.t == 0.375
    u = CoordinateFlowSolver(equation)(error.last, [error.t, 1.0])[-1]
    assert distance(u, evolved(START, -IDENTITY, 0.2 * IDENTITY, 1.0)) < 1e-3


def test_the_time_limit_holds_within_a_step(monkeypatch):
    calls = []

    def drift(t, x):
        calls.append(float(t))
        return double_well(t, x) * (1 + t)

    # Time stands still until the drift is first called from inside the second output's step.
    monkeypatch.setattr(
        clock.time, "perf_counter", lambda: 100.0 * bool(stepping and calls[-1] > 0.255)
    )
    stepping = []
    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.2), dt=0.025, tol=1e-2, max_seconds=20)
    with pytest.raises(SolverError, match="max_seconds = 20") as caught:
        solver(START, [0, 0.25, 0.5], callbacks=[lambda _: stepping.append(True)])
    assert caught.value.t == 0.25 and calls[-1] < 0.27
    assert float(caught.value.last.integral()) == pytest.approx(1)


def test_a_box_that_is_too_small():
    start = Field.from_distribution(START, Grid.periodic([(-5, 6)] * 2, 48))
    failure(FokkerPlanck(2 * IDENTITY, 0.2), "edge of the box", start=start, flow="cartesian")


def test_fixed_points_that_are_too_few():
    start = Field.from_distribution(START, Grid([OpenAxis(6)] * 2))
    failure(FokkerPlanck(double_well, 0.2), "more points", start=start, tol=1e-6)


UNDER_A_CAP = """
import resource, torch, torchflow

def drift(t, x):
    return -x * (torch.ones(2**31).mean() if t > 0.5 and len(x) > 3 else 1)

solver = torchflow.CoordinateFlowSolver(torchflow.FokkerPlanck(drift, 0.2), tol=1e-3)
start = torch.distributions.MultivariateNormal(torch.ones(2), torch.eye(2))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
try:
    solver(start, [0, 0.25, 1])
except torchflow.SolverError as error:
    print(error.cause, error.partial.t[:2].tolist())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_running_out_of_memory():
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP],
        cwd=Path(__file__).parents[1],
        env={"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "the memory has run out [0.0, 0.25]", done.stderr


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_every_callback_is_finished_after_an_exception(kind):
    finished = []

    class Observer(Callback):
        def on_finish(self, snapshot):
            finished.append(snapshot.step)

    def interrupt(snapshot):
        if snapshot.step == 2:
            raise kind

    solver = CoordinateFlowSolver(FokkerPlanck(-IDENTITY, 0.2), dt=0.1)
    with pytest.raises(kind):
        solver(START, [0, 1], callbacks=[Observer(), interrupt, Observer()])
    assert finished == [2, 2]


def live_numbers():
    gc.collect()
    return sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor)


def test_work_grows_with_the_steps_and_memory_does_not():
    calls, seen = [], {}

    def drift(t, x):
        calls.append(None)
        return (torch.sin(t) - 1) * x

    def measure(snapshot):
        if snapshot.step in (10, 100):
            seen[snapshot.step] = len(calls), live_numbers() - before

    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.2), dt=0.01)
    solver(START, [0, 0.02])
    calls.clear()
    before = live_numbers()
    solver(START, [0, 1.05], callbacks=[measure])
    assert seen[100][0] <= 12 * seen[10][0]
    assert seen[100][1] <= 1.5 * seen[10][1]


def test_many_points_are_evaluated_in_pieces():
    u, x = Field.from_distribution(START), points_of(START, 1_000_000)
    assert relative_error(u(x), START.log_prob(x).exp()) < 1e-7


def test_a_start_that_cannot_be_fitted_is_also_a_value_error():
    solver = CoordinateFlowSolver(FokkerPlanck(0.0, 1.0))
    with pytest.raises(ValueError, match="heavy tail") as caught:
        solver(torch.distributions.Cauchy(0.0, 1.0), [0, 1])
    assert isinstance(caught.value, SolverError)
