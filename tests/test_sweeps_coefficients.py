"""Sweeps under coefficients that change in time, with walls, angles, and reactions."""

import math

import pytest
import torch
from support import gaussian, relative_error, tensor, uniform

from experiments.peers import solve_on_grid
from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    PeriodicAxis,
    WalledAxis,
    problems,
)
from torchflow.integrate import chebyshev

START = gaussian([0.3, 0.0], 0.2)


def swept(equation, start, end, tol):
    solution = CoordinateFlowSolver(equation, flow="cartesian", tol=tol)(start, [0, end])
    assert solution.stats.engine == "sweeps", solution.stats.declined
    return solution[-1]


def grid_error(u, drift, diffusion, end, reaction=None):
    truth = solve_on_grid(
        drift, diffusion, lambda x: START.log_prob(x).exp(), [(-3.6, 3.6)] * 2, 44, [0, end],
        reaction=reaction, dt=1e-3,
    )[-1]  # fmt: skip
    x = torch.cartesian_prod(*(axis.nodes for axis in truth.axes))
    return relative_error(u(x), truth.values.flatten())


def coupled(t, x):
    return 0.5 * x.flip(1) - x - x**3 / 2


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        # Over a whole period, one part and two parts freeze this force alike.
        (lambda t, x: coupled(t, x) + torch.sin(2 * math.pi * t), lambda t, x: 0.3 + 0 * x),
        (
            lambda t, x: coupled(t, x - t / 2) + torch.cos(4 * t) * torch.sin(x.flip(1)),
            lambda t, x: (0.3 + 0.1 * torch.sin(3 * t)) * (1 + torch.tanh(x.flip(1)) / 3),
        ),
    ],
    ids=["force", "everything"],
)
def test_coefficients_that_change_in_time(drift, diffusion):
    u = swept(FokkerPlanck(drift, diffusion), START, 1.0, 1e-4)
    assert grid_error(u, drift, diffusion, 1.0) < 2e-4


def test_the_time_errors_of_many_forced_axes_do_not_hide_outside_the_bases():
    """Every axis has the mean m' = −m + sin 2πt, however they are coupled through differences."""

    def drift(t, x):
        gaps = x.diff(dim=1)
        pulls = torch.nn.functional.pad(0.5 * gaps + 0.05 * gaps**3, (1, 1))
        return pulls.diff(dim=1) - x + torch.sin(2 * math.pi * t)

    u = swept(FokkerPlanck(drift, 0.4), gaussian([0.0] * 6, 0.25), 1.0, 1e-3)
    mean = 2 * math.pi * (math.exp(-1) - 1) / (1 + 4 * math.pi**2)
    assert (u.mean() - mean).abs().max() < 2e-4


def test_a_linear_reaction_in_a_flow_that_compresses():
    def rate(t, x):
        return torch.cos(x[:, 0] - t) * x[:, 1] / 2

    def in_flux_form(t, x, u):  # −w·∇u = −∇·(w u) + u ∇·w
        return (rate(t, x) - 2 - 1.5 * x.square().sum(1)) * u

    equation = AdvectionDiffusionReaction(coupled, 0.3, lambda t, x, u: rate(t, x) * u)
    u = swept(equation, START, 0.5, 1e-3)
    assert grid_error(u, coupled, tensor(0.3), 0.5, in_flux_form) < 2e-3


def test_a_scalars_mass_is_not_held_once_its_flow_begins_to_expand():
    """∇·w = t, so the integral grows by exp(t² / 2), though w has no divergence at the start."""

    def velocity(t, x):
        return torch.sin(2 * x.flip(1)) + t * x / 2

    u = swept(AdvectionDiffusionReaction(velocity, 0.3), START, 0.5, 1e-3)
    assert float(u.integral()) == pytest.approx(math.exp(0.125), rel=1e-3)


def test_a_chebyshev_series_reproduces_a_smooth_function():
    nodes, shares = tensor(chebyshev.nodes(15)), tensor([0.0, 0.37, 1.0])
    series = chebyshev.series(torch.stack([nodes.exp(), nodes**3], 1))
    truth = torch.stack([shares.exp(), shares**3], 1)
    assert relative_error(chebyshev.evaluate(series, shares), truth) < 1e-13


@pytest.mark.parametrize("reaction", [lambda t, x, u: u * (1 - u), lambda t, x, u: u.clamp_max(3)])
def test_a_reaction_that_is_not_linear_is_declined(reaction):
    equation = AdvectionDiffusionReaction(coupled, 0.3, reaction)
    solver = CoordinateFlowSolver(equation, flow="cartesian", tol=1e-2)
    assert "not a rate times u" in solver(START, [0, 0.01]).stats.declined["sweeps"]


def test_walls_and_an_angle_reach_their_gibbs_density():
    def potential(x):
        a, angle, b, c = x.unbind(1)
        return a * (1 + torch.cos(angle) / 2) + b * torch.sin(angle) / 2 + (b - c) ** 2 / 2

    def drift(t, x):
        a, angle, b, c = x.unbind(1)
        cos, sin = torch.cos(angle) / 2, torch.sin(angle) / 2
        return -torch.stack([1 + cos, b * cos - a * sin, sin + b - c, c - b], 1)

    axes = WalledAxis(0, 2), PeriodicAxis(-math.pi, math.pi), WalledAxis(-1, 1), WalledAxis(-1, 2)
    start = Field.from_function(lambda x: torch.ones_like(x[:, 0]), Grid(axes))
    u = swept(FokkerPlanck(drift, 1.0), start, 20.0, 1e-4)
    x = uniform([0, -3, -1, -1], [2, 3, 1, 2])
    values, truth = u(x), torch.exp(-potential(x))
    assert relative_error(values / values.sum(), truth / truth.sum()) < 2e-4


def test_absorbing_walls_lose_mass_at_the_rate_of_their_mode():
    def mode(x):
        return torch.cos(x[:, 0] / 2) * torch.sin(x[:, 1])

    def start(x):
        return mode(x) + 0.3 * torch.cos(1.5 * x[:, 0]) * torch.sin(2 * x[:, 1])

    axes = [
        WalledAxis(0, math.pi, boundary=("reflecting", "absorbing")),
        WalledAxis(0, math.pi, boundary="absorbing"),
    ]
    equation = FokkerPlanck(0.0, lambda t, x: (1 + t) * torch.ones_like(x))
    u = swept(equation, Field.from_function(start, Grid(axes)), 0.4, 1e-5)
    x, elapsed = uniform([0, 0], [math.pi] * 2), 0.48
    truth = math.exp(-1.25 * elapsed) * mode(x) + math.exp(-6.25 * elapsed) * (start(x) - mode(x))
    assert relative_error(u(x), truth) < 2e-5


def test_a_uniform_start_between_absorbing_walls_in_four_variables():
    box = torch.distributions.Uniform(tensor([0.0] * 4), tensor([1.0] * 4))
    grid = Grid([WalledAxis(0, 1, boundary="absorbing")] * 4)
    start = Field.from_distribution(torch.distributions.Independent(box, 1), grid)
    u = CoordinateFlowSolver(FokkerPlanck(0.0, 0.1), tol=1e-3)(start, [0, 0.3])[-1]
    x, waves = uniform([0] * 4, [1] * 4), math.pi * tensor(range(1, 30, 2))
    modes = 4 / waves * (-0.03 * waves**2).exp() * (waves * x[..., None]).sin()
    assert relative_error(u(x), modes.sum(2).prod(1)) < 1e-3


def test_a_diagonal_gaussian_is_wrapped_round_many_angles():
    grid = Grid([PeriodicAxis(-math.pi, math.pi)] * 14)
    u = Field.from_distribution(gaussian([3.0] * 14, 1.0), grid)
    x, turns = uniform([-math.pi] * 14, [math.pi] * 14), 2 * math.pi * tensor([-2, -1, 0, 1, 2])
    images = (-((x[..., None] + turns - 3) ** 2) / 2).exp() / math.sqrt(2 * math.pi)
    assert relative_error(u(x), images.sum(2).prod(1)) < 1e-3


def test_a_diffusion_that_mixes_a_walled_axis_is_left_to_the_fibres():
    grid = Grid([WalledAxis(-3, 3)] * 2)
    start = Field.from_function(lambda x: START.log_prob(x).exp(), grid, tol=1e-4)
    equation = FokkerPlanck(coupled, [[0.3, 0.1], [0.1, 0.3]])
    stats = CoordinateFlowSolver(equation, flow="cartesian", tol=1e-2)(start, [0, 0.02]).stats
    assert "wall" in stats.declined["sweeps"]


def test_sweeps_start_where_fibres_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr("torchflow.operators.sample._MAX_COORDINATES", 0)
    problem = problems.quartic_chain(6)
    u = swept(problem.equation, problem.initial, 2.0, 1e-3)
    assert problem.error(u) < 1e-3
    assert float(u.integral()) == pytest.approx(1, abs=1e-4)


def test_a_run_at_rest_stops_marching():
    problem = problems.quartic_chain(4)
    solution = CoordinateFlowSolver(problem.equation, tol=1e-3)(problem.initial, [0, 1e5])
    assert problem.error(solution[-1]) < 1e-3
    assert solution.stats.steps <= 12


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_space_and_time_do_not_matter(unit):
    problem = problems.quartic_chain(4)
    equation = FokkerPlanck(lambda t, x: problem.drift(t, x / unit), unit)
    u = swept(equation, gaussian([0.0] * 4, 0.49 * unit**2), 2 * unit, 1e-3)
    assert problem.error(lambda x: u(unit * x) * unit**4) < 1e-3
