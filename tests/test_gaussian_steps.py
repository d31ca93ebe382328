"""A Gaussian is carried in closed form only while the equation keeps it one."""

import math

import pytest
import torch
from support import distance, evolved, gaussian, points_of, relative_error, tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from experiments.peers import solve_on_grid
from torchflow import AdvectionDiffusionReaction, CoordinateFlowSolver, Field, FokkerPlanck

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
