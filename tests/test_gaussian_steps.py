"""A Gaussian is carried in closed form only while the equation keeps it one."""

import math
from dataclasses import replace

import pytest
import torch
from scipy.integrate import solve_ivp
from support import distance, evolved, gaussian, points_of, randn, relative_error, tensor
from torch.distributions import (
    Categorical,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
)

from experiments.peers import solve_on_grid
from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Liouville,
)
from torchflow.callbacks import Checkpointer

START = gaussian([1.0, -0.5], [[0.5, 0.2], [0.2, 0.3]])
MATRIX = tensor([[-1.0, 2.0], [-0.5, -0.2]])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_full_diffusion_and_a_shift_in_any_unit(unit):
    noise, shift = tensor([[0.3, 0.1], [0.1, 0.2]]), tensor([2.0, -1.0])
    equation = FokkerPlanck(lambda t, x: x @ MATRIX.T + unit * shift, unit**2 * noise)
    start = gaussian(unit * START.mean, unit**2 * START.covariance_matrix)
    truth = evolved(START, MATRIX, noise, 2.0, shift)
    u = CoordinateFlowSolver(equation)(start, [0, 2])[-1]
    assert distance(lambda x: u(unit * x) * unit**2, truth) < 1e-10


def test_a_stiff_drift_costs_no_more_steps():
    rates = tensor([1e7, 1.0])
    solution = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -rates * x, 0.5))(START, [0, 1])
    variances = [0.5e-7, 0.5 - 0.2 * math.exp(-2)]
    assert distance(solution[-1], gaussian([0.0, -0.5 / math.e], variances)) < 1e-7
    assert solution.stats.steps <= 4


def test_a_scalar_keeps_its_height_and_not_its_mass():
    equation = AdvectionDiffusionReaction(lambda t, x: x @ MATRIX.T, 0.2)
    u = CoordinateFlowSolver(equation)(START, [0, 1])[-1]
    truth = evolved(START, MATRIX, 0.2 * torch.eye(2), 1.0)
    assert distance(lambda x: u(x) / MATRIX.trace().exp(), truth) < 1e-7


def test_a_drift_that_is_affine_only_near_a_far_start():
    equation = FokkerPlanck(lambda t, x: -(x - 100).clamp(-3, 3), 0.01)
    solution = CoordinateFlowSolver(equation)(gaussian([100.2], 0.01), [0, 1])
    assert solution.stats.engine == "gaussian"
    assert distance(solution[-1], gaussian([100 + 0.2 / math.e], 0.01)) < 1e-9


def bump(x):
    """Exactly zero at the start and at the end of the journey."""
    return (1 - ((x - 6) / 2) ** 2).clamp_min(0) ** 6


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        (lambda t, x: 3 - bump(x), tensor(0.02)),
        (lambda t, x: 3 + 0 * x, lambda t, x: 0.02 + 0.05 * bump(x)),
    ],
)
def test_a_zone_of_other_coefficients_on_the_way_is_felt(drift, diffusion):
    start = gaussian([0.0], 0.05)
    u = CoordinateFlowSolver(FokkerPlanck(drift, diffusion), tol=1e-3)(start, [0, 4])[-1]
    truth = solve_on_grid(
        drift, diffusion, lambda x: start.log_prob(x).exp(), [(-3, 17)], 256, [0, 4], dt=0.004,
        autonomous=True,
    )[-1]  # fmt: skip
    x = torch.linspace(8, 15, 100, dtype=torch.float64)[:, None]
    assert relative_error(u(x), truth(x)) < 1e-2


class Shifted(MultivariateNormal):
    def log_prob(self, x):
        return super().log_prob(x - 0.1)


@pytest.mark.parametrize(
    "start",
    [
        START,
        Independent(Normal(tensor([3.0, -2.0]), tensor([1e-3, 40.0])), 1),
        Shifted(START.mean, START.covariance_matrix),
    ],
    ids=["full", "independent", "subclass"],
)
def test_a_normal_start_has_its_own_density(start):
    x = points_of(gaussian(start.mean, start.variance))
    assert relative_error(Field.from_distribution(start)(x), start.log_prob(x).exp()) < 1e-6


@pytest.mark.parametrize("variance", [0.1, 0.01])
def test_a_narrow_trap_is_not_jumped_in_a_long_run(variance):
    """The mean solves f = 0 to first order in D; leaving the trap takes about exp(60)."""

    def drift(t, x):
        return -x - 60 * (x - 5) * torch.exp(-((x - 5) ** 2) / 0.18)

    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.01), tol=1e-3)
    assert float(solver(gaussian([10.0], variance), [0, 1000])[-1].mean()) == pytest.approx(
        4.9144, abs=1e-3
    )


def moments_by_ode(matrix, force, noise, start, end):
    d = len(start.mean)

    def rates(t, state):
        t, state = tensor(t), tensor(state)
        pushed = matrix(t) @ state[d:].view(d, d) + noise(t)
        return torch.cat([matrix(t) @ state[:d] + force(t), (pushed + pushed.T).flatten()])

    first = torch.cat([start.mean, start.covariance_matrix.flatten()])
    last = tensor(solve_ivp(rates, (0, end), first, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1])
    return gaussian(last[:d], last[d:].view(d, d))


def turning(t):
    return MATRIX + torch.sin(3 * t) * tensor([[0.5, -1.0], [0.0, -0.7]])


def pushing(t):
    return torch.stack([4 * torch.cos(2 * t), t])


def warming(t):
    return (1.2 + torch.cos(5 * t)) * tensor([[0.3, 0.1], [0.1, 0.2]])


CHANGING = FokkerPlanck(lambda t, x: x @ turning(t).T + pushing(t), lambda t, x: warming(t))


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_slope_a_force_and_a_noise_that_change_in_time(tol):
    solution = CoordinateFlowSolver(CHANGING, tol=tol)(START, [0, 3])
    assert solution.stats.engine == "gaussian"
    assert distance(solution[-1], moments_by_ode(turning, pushing, warming, START, 3)) < tol


@pytest.mark.parametrize(("rate", "end"), [(1e6, 2.0), (1.0, 16.0)])
def test_a_shaken_trap_however_stiff_and_for_however_many_periods(rate, end):
    omega = 2 * math.pi
    equation = FokkerPlanck(lambda t, x: rate * (torch.sin(omega * t) - x), rate)
    solution = CoordinateFlowSolver(equation, tol=1e-4)(gaussian([0.0], 1.0), [0, end])
    assert solution.stats.engine == "gaussian"
    assert distance(solution[-1], gaussian([-rate * omega / (rate**2 + omega**2)], 1.0)) < 1e-4


def mixture(*parts):
    means = torch.stack([part.mean for part in parts])
    covariances = torch.stack([part.covariance_matrix for part in parts])
    weights = Categorical(tensor([0.5, 0.2, 0.3][: len(parts)]))
    return MixtureSameFamily(weights, MultivariateNormal(means, covariances))


PARTS = START, gaussian([-2.0, 1.0], 0.1), gaussian([0.0, 3.0], [0.4, 0.05])


def test_a_mixture_is_carried_by_its_components_and_resumes(tmp_path):
    solver, path = CoordinateFlowSolver(CHANGING, tol=1e-5), tmp_path / "run.pt"

    def interrupt(snapshot):
        if snapshot.t > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solver(mixture(*PARTS), [0, 1], callbacks=[Checkpointer(path, every=1), interrupt])
    solution = solver.resume(path)
    ends = [moments_by_ode(turning, pushing, warming, part, 1) for part in PARTS]
    x = torch.cat([points_of(end) for end in ends])
    assert solution.stats.engine == "gaussian"
    assert relative_error(solution[-1](x), mixture(*ends).log_prob(x).exp()) < 1e-5


def test_two_components_keep_rank_two_under_a_dense_drift():
    d = 12
    matrix, noise = 0.3 * randn(d, d) - torch.eye(d), 0.2 * torch.eye(d)
    parts = gaussian([1.0] * d, 0.3), gaussian([-0.5] * d, 0.2)
    u = CoordinateFlowSolver(FokkerPlanck(matrix, noise), tol=1e-4)(mixture(*parts), [0, 1])[-1]
    ends = [evolved(part, matrix, noise, 1.0) for part in parts]
    x = torch.cat([points_of(end) for end in ends])
    assert max(u.ranks) == 2
    assert relative_error(u(x), mixture(*ends).log_prob(x).exp()) < 1e-4


def test_a_field_that_is_no_longer_its_mixture_is_not_taken_for_it():
    start = Field.from_distribution(mixture(*PARTS))._expansion
    doubled = Field(replace(start, train=start.train.scaled(math.log(2))))
    u = CoordinateFlowSolver(FokkerPlanck(MATRIX, 0.2), tol=1e-3)(doubled, [0, 0.05])[-1]
    assert float(u.integral()) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("outputs", [1, 50])
def test_a_gaussian_that_shrinks_onto_zero_keeps_its_digits(outputs):
    times = torch.linspace(0, 100, outputs + 1, dtype=torch.float64)
    u = CoordinateFlowSolver(Liouville(lambda t, x: -x))(gaussian([1.0], [1.0]), times)[-1]
    assert abs(u.mean() * math.exp(100) - 1) < 1e-10


def test_many_outputs_share_their_calls_of_the_drift():
    calls, turn = [], 2 * math.pi

    def drift(t, x):
        calls.append(None)
        return torch.sin(turn * t) - x

    lag = -turn / (1 + turn**2)
    solution = CoordinateFlowSolver(FokkerPlanck(drift, 1.0))(gaussian([0.0], [1.0]), range(301))
    means = torch.cat([u.mean() for u in solution])
    assert (means - lag * (1 - torch.exp(-solution.t))).abs().max() < 1e-5
    assert len(calls) < 300
