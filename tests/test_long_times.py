"""Escape, hopping and steady states, where the answer is set far under the peak."""

import math
import shutil
import warnings

import pytest
import torch
from stand_in import DEVICE, StandIn
from support import gaussian, normal, tensor

from experiments.random_problems import random_problem, reference
from torchflow import (
    AdvectionDiffusionReaction,
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TURN = tensor([[0.8, -0.6], [0.6, 0.8]])


def solver(drift, diffusion, **options):
    return CoordinateFlowSolver(FokkerPlanck(drift, diffusion), **options)


def double_well(t, x):
    return x - x**3


def well_beside_springs(tilt=0.0):
    return lambda t, x: torch.cat([double_well(t, x[:, :1]) + tilt, -x[:, 1:]], 1)


def below(wall, *start):
    axes = [WalledAxis(-math.inf, wall, boundary="absorbing"), *[OpenAxis()] * (len(start) - 1)]
    return Field.from_point(list(start), Grid(axes))


def passage_time(drift, diffusion, start, low, wall):
    """The mean, by the midpoint rule. The arguments may need gradients."""
    edges = torch.linspace(low, wall, 400_001, dtype=torch.float64)
    x, h = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    noise = diffusion(0, x) if callable(diffusion) else diffusion
    rises = drift(0, x) / noise * h
    logs = rises.cumsum(0) - rises / 2
    masses = logs.exp() / noise * h
    return ((masses.cumsum(0) - masses / 2) * (-logs).exp() * h)[x > start].sum()


def hopped(u):
    return float(u.expectation(lambda x: torch.sigmoid(30 * x[:, 0])))


@pytest.mark.parametrize(
    ("drift", "diffusion", "start", "wall", "time"),
    [
        (lambda t, x: -4 * x * (x**2 - 1), 1 / 30, -1.0, 1.0, 1.202439e13),
        (lambda t, x: -x, 1.0, 0.0, 6.0, 2.8268e7),
    ],
)
def test_one_in_e_is_left_at_the_mean_passage_time(drift, diffusion, start, wall, time):
    exact = float(passage_time(drift, diffusion, start, -1.5 * wall - 0.5, wall))
    assert abs(exact / time - 1) < 3e-5
    solution = solver(drift, diffusion)(below(wall, start), [0, exact])
    assert solution.stats.method == "leap"
    assert abs(solution[-1].integral() * math.e - 1) < 3e-5


@pytest.mark.parametrize(
    ("drift", "diffusion", "wall"),
    [
        (lambda t, x: -x.sign(), 0.1, 2.5),
        (lambda t, x: -x, lambda t, x: torch.where(x > 2, 0.5, 1.0), 5.0),
        (lambda t, x: -x + 3e4 * (x - 5) * (-5e3 * (x - 5) ** 2).exp(), 1.0, 6.0),
    ],
    ids=["a kink", "a jump in the noise", "a thin barrier"],
)
def test_escape_past_features_that_the_start_never_sees(drift, diffusion, wall):
    time = float(passage_time(drift, diffusion, 0.0, wall - 10, wall))
    u = solver(drift, diffusion, tol=1e-4)(below(wall, 0.0), [1e3, 1e3 + 5 * time])[-1]
    assert abs(u.integral() * math.exp(5) - 1) < 3e-4


def test_escape_in_two_variables():
    def drift(t, x):
        return torch.stack([4 * double_well(t, x[:, 0]), -2 * x[:, 1]], 1)

    u = solver(drift, 1 / 30, tol=1e-3)(below(1.0, -1.0, 0.0), [0, 1.202439e13])[-1]
    assert abs(u.integral() * math.e - 1) < 3e-3


@pytest.mark.parametrize("d", [1, 2])
def test_hopping(d):
    start = gaussian([-1.0, 0.0][:d], 0.01)
    u = solver(well_beside_springs(), 0.015, tol=1e-3)(start, [0, 1e7])[-1]
    assert abs(hopped(u) - 0.1121) < 3e-4


def test_hopping_between_turned_wells_of_30_kt():
    def drift(t, x):
        y = x @ TURN
        return torch.stack([4 * double_well(t, y[:, 0]), -3 * y[:, 1]], 1) @ TURN.T

    u = solver(drift, 1 / 30, tol=1e-3)(gaussian([-0.8, -0.6], 0.01), [0, 1 / 1.66329e-13])[-1]
    y = torch.linspace(0, 2, 2001, dtype=torch.float64)
    in_a_well = (30 * (2 * y**2 - y**4)).softmax(0) @ y
    assert abs(u.mean() @ TURN[:, 0] + in_a_well / math.e) < 1e-3


@pytest.mark.parametrize(
    "drift", [double_well, lambda t, x: (x.sign() - x) / 2], ids=["quartic", "cusp"]
)
def test_the_work_does_not_grow_with_the_time(drift):
    rate, calls = 2 / float(passage_time(drift, 0.012, -1.0, -2.2, 1.0)), []

    def counted(t, x):
        calls[-1] += 1
        return drift(t, x)

    for times in ([0, 1e7, 1e9], [0, 1e16, 1e18]):
        calls.append(0)
        for t, u in zip(times[1:], solver(counted, 0.012)(normal(-1, 0.1), times)[1:]):
            assert abs(hopped(u) + math.expm1(-rate * t) / 2) < 3e-5
    assert calls[1] < 1.5 * calls[0]


def test_an_oscillation_is_followed_until_it_has_died():
    def ring(t, x):
        return torch.ones_like(x)

    start = Field.from_function(
        lambda x: 1 + 0.01 * x[:, 0].cos(), Grid([PeriodicAxis(0, 2 * math.pi)])
    )
    times = [0, 3e3, 1e7]
    solution, x = solver(ring, 1e-4)(start, times), torch.linspace(0, 6, 13).double()
    for t, u in zip(times, solution):
        assert (u(x[:, None]) - 1 - 0.01 * math.exp(-1e-4 * t) * (x - t).cos()).abs().max() < 3e-5


@pytest.mark.parametrize(
    ("equation", "start", "options"),
    [
        (FokkerPlanck(well_beside_springs(), 0.015), gaussian([-1.0, 0, 0], 0.01), {}),
        (FokkerPlanck(double_well, 0.015), normal(-1, 0.1), {"flow": "cartesian"}),
        (FokkerPlanck(lambda t, x: x - x**3 + 1e-4 * (t > 5e6), 0.015), normal(-1, 0.1), {}),
    ],
    ids=["three variables", "a chosen flow", "a switch"],
)
def test_a_long_run_that_cannot_leap_warns(equation, start, options):
    with pytest.warns(RuntimeWarning, match="too small to resolve"):
        CoordinateFlowSolver(equation, tol=1e-3, **options)(start, [0, 1e7])


def test_so_does_a_scalar():
    grid = Grid([WalledAxis(-6, 6, boundary="absorbing")])
    start = Field.from_function(lambda x: 1 + 0 * x[:, 0], grid)
    with pytest.warns(RuntimeWarning, match="too small to resolve"):
        CoordinateFlowSolver(AdvectionDiffusionReaction(lambda t, x: x, 1.0))(start, [0, 1e7])


def test_the_gradient_of_a_rare_escape():
    theta = tensor([4.0, 1 / 30]).requires_grad_()

    def drift(t, x):
        return theta[0] * double_well(t, x)

    time = passage_time(drift, theta[1], -1.0, -2.0, 1.0)
    (truth,) = torch.autograd.grad((-1.2e13 / time).exp(), theta)
    left = solver(drift, theta[1])(below(1.0, -1.0), [0, 1e12, 1.2e13])[-1].integral()
    assert (torch.autograd.grad(left, theta)[0] / truth - 1).abs().max() < 1e-3


def test_the_gradient_of_deep_wells_shares():
    theta, x = tensor([0.005, 0.009]).requires_grad_(), torch.linspace(-2, 2, 4001).double()
    gibbs = ((x**2 / 2 - x**4 / 4 + theta[0] * x) / theta[1]).softmax(0)
    (truth,) = torch.autograd.grad(gibbs @ x, theta)
    wells = solver(lambda t, x: double_well(t, x) + theta[0], theta[1])
    (found,) = torch.autograd.grad(wells.steady_state(normal(-1, 0.1)).field.mean()[0], theta)
    assert (found / truth - 1).abs().max() < 1e-3


def test_a_long_run_resumes_from_any_step(tmp_path):
    path, copies, wells = tmp_path / "run.pt", [], solver(double_well, 0.015, tol=1e-3)

    def keep(snapshot):
        copies.append(shutil.copy(path, tmp_path / f"{snapshot.step}.pt"))

    whole = wells(normal(-1, 0.1), [0, 1e7], callbacks=[Checkpointer(path, every=1), keep])
    assert len(copies) > 2
    for copy in copies:
        assert abs(hopped(wells.resume(copy)[-1]) - hopped(whole[-1])) < 1e-9


def test_a_leap_and_a_steady_state_on_another_device(monkeypatch):
    # The stand-in's tensors cannot take the subclass by which the use of t is watched.
    monkeypatch.setattr("torchflow.equations.timeline._use_of_time", lambda *_: (False, False))
    leaking, held = (
        Field.from_distribution(normal(0, 0.5), Grid([WalledAxis(-math.inf, 6, boundary=wall)]))
        for wall in ("absorbing", "reflecting")
    )
    with StandIn():
        spring = solver([[-1.0]], 1.0, tol=1e-3, max_seconds=120).to(DEVICE)
        left = spring(leaking.to(DEVICE), [0, 2.8268e7])[-1].integral()
        assert left.device == DEVICE and abs(left * math.e - 1) < 1e-3
        assert abs(spring.steady_state(held.to(DEVICE)).field.covariance() - 1) < 1e-3


@pytest.mark.parametrize("start", [normal(0, 0.5), normal(-1, 0.1), Field.from_point([40.0])])
def test_a_steady_state_is_the_same_from_every_start(start):
    u, residual = solver(well_beside_springs(0.02), 0.015).steady_state(start)
    assert abs(u.mean() - 0.8663) < 1e-4
    assert residual < 1e-2


@pytest.mark.parametrize(
    "mobility", [[[1, 0], [0, 1]], [[1, 0.7], [0.7, 1]], [[1, 0.5], [-0.5, 1]]]
)
def test_gibbs_shares_in_two_variables(mobility):
    mobility, force = tensor(mobility), well_beside_springs(0.02)
    wells = solver(lambda t, x: force(t, x) @ mobility, 0.01 * (mobility + mobility.T), tol=1e-3)
    assert abs(wells.steady_state(gaussian([0.0, 0.0], 0.25)).field.mean()[0] - 0.7531) < 1e-3


def test_gibbs_shares_with_noise_on_the_velocity_alone():
    def kramers(t, x):
        return torch.stack([x[:, 1], double_well(t, x[:, 0]) + 0.02 - x[:, 1]], 1)

    u = solver(kramers, [0, 0.02], tol=1e-3).steady_state(gaussian([-1.0, 0.0], 0.01)).field
    assert abs(u.mean()[0] - 0.7531) < 3e-3


def test_gibbs_shares_on_a_circle():
    x = torch.arange(2000, dtype=torch.float64) * (math.pi / 1000)
    gibbs = ((0.5 * (2 * x).cos() + 0.02 * x.cos()) / 0.02).softmax(0)
    start = Field.from_function(lambda x: 1 + 0 * x[:, 0], Grid([PeriodicAxis(-math.pi, math.pi)]))
    u = solver(lambda t, x: -(2 * x).sin() - 0.02 * x.sin(), 0.02).steady_state(start).field
    assert abs(u.expectation(lambda x: x[:, 0].cos()) - gibbs @ x.cos()) < 3e-5


def test_the_steady_state_on_a_limit_cycle():
    def hopf(t, x):
        return x * (1 - x.square().sum(1, keepdim=True)) + torch.stack([-x[:, 1], x[:, 0]], 1)

    u = solver(hopf, 0.05, tol=1e-3).steady_state(gaussian([1.0, 0.0], 0.01)).field
    squares = torch.linspace(0, 4, 4001, dtype=torch.float64)
    weights = ((squares / 2 - squares**2 / 4) / 0.05).softmax(0)
    assert abs(u.covariance().trace() - weights @ squares) < 3e-3


@pytest.mark.parametrize(("d", "cubic"), [(2, 0.0), (6, 0.0), (2, 0.1)])
def test_a_slow_mode_is_not_taken_for_rest(d, cubic):
    rates = tensor([1.0] * (d - 1) + [1e-4])
    start = gaussian([0.0] * (d - 1) + [1.0], [1.0] * (d - 1) + [0.49])
    slow = solver(lambda t, x: -rates * (x + cubic * x**3), rates, tol=1e-3)
    assert abs(slow.steady_state(start).field.mean()[-1]) < 1e-3


def test_a_steady_state_over_seven_decades():
    start = Field.from_distribution(normal(1, 0.1), Grid([WalledAxis(1e-4, 1e3)]))
    u = solver(0.0, lambda t, x: 0.05 * x**2).steady_state(start).field
    assert abs(u.mean() / 0.00161181 - 1) < 3e-5


@pytest.mark.parametrize(("inflow", "tol"), [(0.1, 1e-3), (0.5, 1e-5)])
def test_a_density_that_is_infinite_at_a_wall(inflow, tol):
    start = Field.from_point([0.3], Grid([WalledAxis(0, math.inf)]))
    square_root = solver(lambda t, x: inflow - 2 * x, lambda t, x: x, tol=tol)
    for u in (square_root(start, [0, 1e6])[-1], square_root.steady_state(start).field):
        assert abs(2 * u.mean() / inflow - 1) < tol


def test_filled_wells_in_three_variables_are_right_or_warn():
    wells = solver(well_beside_springs(0.02), 0.02, tol=1e-3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = wells.steady_state(gaussian([0.0] * 3, 0.25)).field
    warned = any("one of several" in str(one.message) for one in caught)
    assert warned or abs(u.mean()[0] - 0.7531) < 3e-3


@pytest.mark.parametrize(
    "seed",
    [1450, 1455, 1462],
    ids=["losses over 68 pulses", "a gap at an absorbing wall", "a faint pulse"],
)
def test_random_problems_whose_errors_hide(seed):
    problem = random_problem(seed, "long")
    assert reference(problem).error(problem.solve()) < 3 * problem.tol
