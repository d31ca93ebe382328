"""What a run's own nodes and steps would miss: wells, traps, pulses and hidden time."""

import math

import pytest
import torch
from support import gaussian, normal, randn, relative_error

from experiments.random_problems import random_problem, reference
from experiments.random_problems.worker import ANSWERED, attempt
from torchflow import (
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    WalledAxis,
)


@pytest.mark.parametrize(("linear", "tilt"), [(1.7, 0.0), (2.0, 0.2)])
def test_a_steady_state_finds_the_well_that_the_start_never_visits(linear, tilt):
    equation = FokkerPlanck(lambda t, x: linear * x - x**3 / 2 - tilt, 0.125)
    u = CoordinateFlowSolver(equation).steady_state(normal(1, 0.3)).field
    x = torch.linspace(-4, 4, 2001, dtype=torch.float64)
    truth = torch.exp((linear * x**2 / 2 - x**4 / 8 - tilt * x) / 0.125)
    assert relative_error(u(x[:, None]), truth / torch.trapezoid(truth, x)) < 1e-4


def test_wells_that_exchange_no_mass_are_named():
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: 4 * x - x**3, 0.002), tol=1e-3)
    with pytest.warns(RuntimeWarning, match=r"one of several.*\[-2\]"):
        solver.steady_state(normal(2, 0.1))


@pytest.mark.parametrize(("tilt", "diffusion"), [(0.0, 0.1), (-0.1, 0.1), (0.002, 0.02)])
def test_very_deep_wells_get_their_true_shares(tilt, diffusion):
    equation = FokkerPlanck(lambda t, x: 4 * x - x**3 + tilt, diffusion)
    u = CoordinateFlowSolver(equation, tol=1e-3).steady_state(normal(2, 0.1)).field
    x = torch.linspace(-3, 3, 6001, dtype=torch.float64)
    gibbs = ((2 * x**2 - x**4 / 4 + tilt * x) / diffusion).softmax(0)
    assert abs(u.mean() - gibbs @ x) < 2e-3


def test_errors_in_space_do_not_share_out_the_mass_between_wells_on_fixed_points():
    equation = FokkerPlanck(lambda t, x: 4 * x - x**3 - 0.1, 0.02)
    start = Field.from_distribution(normal(2, 0.1), Grid.periodic([(-3, 3)], 512))
    with pytest.warns(RuntimeWarning, match="one of several"):
        u = CoordinateFlowSolver(equation, tol=1e-3).steady_state(start).field
    x = torch.linspace(1, 3, 2001, dtype=torch.float64)
    assert abs(u.mean() - ((2 * x**2 - x**4 / 4 - 0.1 * x) / 0.02).softmax(0) @ x) < 2e-3


def test_wells_that_both_start_with_mass_end_with_gibbs_shares():
    equation = FokkerPlanck(lambda t, x: x - x**3 + 0.01, 0.02)
    start = Field.from_distribution(normal(0, 0.5), Grid([OpenAxis(128)]))
    u = CoordinateFlowSolver(equation, tol=1e-4).steady_state(start).field
    x = torch.linspace(-2, 2, 2001, dtype=torch.float64)
    assert abs(u.mean() - ((x**2 / 2 - x**4 / 4 + 0.01 * x) / 0.02).softmax(0) @ x) < 1e-3


def test_wells_at_walls_get_their_true_shares():
    start = Field.from_function(
        lambda x: (-((x[:, 0] + 0.2) ** 2)).exp(), Grid([WalledAxis(-1, 1)])
    )
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: x + 0.005, 0.01), tol=1e-4)
    x = torch.linspace(-1, 1, 200_001, dtype=torch.float64)
    gibbs = ((x**2 / 2 + 0.005 * x) / 0.01).softmax(0)
    assert abs(solver.steady_state(start).field.mean() - gibbs @ x) < 3e-4


def energy(x: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
    return (x - 2 * (t > 0.5)).square().sum() / 2


def plain(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    return 2 * (t > 0.5) - x


HIDDEN = {
    "grad": lambda: lambda t, x: -torch.func.grad(energy)(x, t),
    "vmap": lambda: lambda t, x: -torch.vmap(torch.func.grad(energy), (0, None))(x, t),
    "script": lambda: torch.jit.script(plain),
    "float": lambda: lambda t, x: (2.0 if float(t) > 0.5 else 0.0) - x,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", HIDDEN)
def test_time_is_seen_however_it_is_hidden(name):
    u = CoordinateFlowSolver(FokkerPlanck(HIDDEN[name](), 0.5))(gaussian([0, 0], 1.0), [0, 1])[-1]
    assert (u.mean() + 2 * math.expm1(-0.5)).abs().max() < 2e-5


def test_a_trap_is_not_jumped_over():
    def drift(t, x):
        return -x - 60 * (x - 5) * torch.exp(-((x - 5) ** 2) / 0.18)

    u = CoordinateFlowSolver(FokkerPlanck(drift, 0.01))(normal(10, 0.1), [0, 1000])[-1]
    assert abs(u.mean() - 4.9144) < 1e-4


def test_short_pulses_in_a_long_run():
    def drift(t, x):
        return ((t >= 1000) & ((t - 1000) % 7200 < 168)) / 2016 + 0 * x

    u = CoordinateFlowSolver(FokkerPlanck(drift, 1e-6))(normal(0, 0.5), [0, 86_400])[-1]
    assert abs(u.mean() - 1) < 1e-5


@pytest.mark.parametrize("centre", [0.1234, 0.7771])
def test_the_shortest_pulse_that_is_promised(centre):
    def drift(t, x):
        return 0 * x + 1024.0 * ((t - centre).abs() < 0.5 / 1024)

    u = CoordinateFlowSolver(FokkerPlanck(drift, 0.5), tol=1e-4)(normal(0, 1), [0, 1])[-1]
    assert abs(u.mean() - 1) < 2e-4


@pytest.mark.parametrize("family", ["standard", "everyday"])
@pytest.mark.parametrize("seed", [5, 6, 7, 13, 15, 17])
def test_random_problems(family, seed):
    problem = random_problem(seed, family)
    outcome, u = attempt(problem)
    truth = reference(problem, None)
    assert outcome.status == ANSWERED and truth.converged
    assert truth.error(u) < 3 * problem.tol


def test_a_gaussian_start_does_not_hide_a_drifts_own_axes():
    """Beneš variables from a point, mixed by a matrix that is not orthogonal."""
    mixing = torch.eye(6) + 0.3 * randn(6, 6)
    unmixing, noise = mixing.inverse(), mixing @ mixing.T

    def drift(t, x):
        return (x @ unmixing.T).tanh() @ mixing.T

    solver = CoordinateFlowSolver(FokkerPlanck(drift, noise / 2), tol=1e-3)
    u, z = solver(gaussian([0.0] * 6, 1e-4 * noise), [0, 1])[-1], 1.3 * randn(400, 6)
    truth = (normal(0, 1).log_prob(z).exp() * z.cosh() / math.exp(0.5)).prod(1) / mixing.det().abs()
    assert u.ranks == [1] * 7
    assert relative_error(u(z @ mixing.T), truth) < 3e-3
