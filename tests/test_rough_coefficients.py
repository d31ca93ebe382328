"""Jumps, kinks and tables, with default options, against finite volumes."""

import math

import numpy as np
import pytest
import torch
from support import density_of, gaussian, normal, randn, relative_error, tensor
from volumes import volumes

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    PeriodicAxis,
    SolverError,
    WalledAxis,
)

TOL = 1e-5  # the default
ABSORBING = ("absorbing",) * 2
KNOTS = np.linspace(-1, 1, 21)


def table(function):
    return lambda t, x: torch.as_tensor(np.interp(x.numpy(), KNOTS, function(KNOTS)))


def sign(t, x):
    return -x.sign()


# The drift, the diffusion, and the mass left as 8,000 finite volumes of another code gave it.
BETWEEN_WALLS = {
    "a small jump": (lambda t, x: 1 - x + 0.1 * (x > 0.3), 0.5, 0.67307),
    "a kink in D": (1.0, lambda t, x: (1 + x.abs()) / 2, 0.49063),
    "D from a table": (1.0, table(lambda x: 0.5 + 0.3 * x**2), 0.55000),
    "f from a table": (table(lambda x: np.sin(3 * x) - x), 0.5, 0.62193),
}


@pytest.mark.parametrize("name", BETWEEN_WALLS)
def test_between_absorbing_walls(name):
    (drift, diffusion, mass), law = BETWEEN_WALLS[name], normal(0, 0.08)
    start = Field.from_distribution(law, Grid([WalledAxis(-1, 1, boundary="absorbing")]))
    u = CoordinateFlowSolver(FokkerPlanck(drift, diffusion))(start, [0, 0.5])[-1]
    x, truth = volumes(drift, diffusion, density_of(law), (-1, 1), 0.5, ABSORBING)
    assert relative_error(u(x), truth) < TOL
    assert abs(u.integral() - mass) < 2 * TOL


def test_a_jump_in_the_drift():
    law = normal(0.5, 0.2)
    start = Field.from_distribution(law, Grid([WalledAxis(-2, 2, boundary="absorbing")]))
    u = CoordinateFlowSolver(FokkerPlanck(sign, 0.5))(start, [0, 1])[-1]
    x, truth = volumes(sign, 0.5, density_of(law), (-2, 2), 1.0, ABSORBING)
    assert relative_error(u(x), truth) < TOL
    assert abs(u.integral() - 0.97078) < 2 * TOL


ON_THE_LINE = {
    "relu": (lambda t, x: -x - 2 * x.relu(), 0.5, normal(0, 1)),
    "a jump in D": (lambda t, x: -x, lambda t, x: 0.3 + 0.4 * (x > 0.5), normal(0, 0.5)),
    "a jump reached later": (lambda t, x: 3 - 2.5 * (x > 1.0), 0.3, normal(-1.5, 0.2)),
    "a staircase": (lambda t, x: -x.round(), 0.4, normal(1, 0.7)),
}


@pytest.mark.parametrize("name", ON_THE_LINE)
def test_on_the_line(name):
    drift, diffusion, law = ON_THE_LINE[name]
    u = CoordinateFlowSolver(FokkerPlanck(drift, diffusion))(law, [0, 1])[-1]
    x, truth = volumes(drift, diffusion, density_of(law), (-8, 8), 1.0, cells=3200)
    assert relative_error(u(x), truth) < TOL


@pytest.mark.parametrize(("wall", "rate"), [("absorbing", 0.0), ("reflecting", -1.0)])
def test_two_materials(wall, rate):
    def diffusivity(t, x):
        return 1 - 0.9 * (x > 0.5)

    law = normal(0.3, 0.05)
    equation = AdvectionDiffusionReaction(None, diffusivity, lambda t, x, u: rate * u)
    start = Field.from_distribution(law, Grid([WalledAxis(0, 1, boundary=wall)]))
    u = CoordinateFlowSolver(equation)(start, [0, 0.1])[-1]
    given = 0.0, diffusivity, density_of(law), (0, 1), 0.1, (wall, wall)
    x, truth = volumes(*given, scalar=True, rate=rate)
    assert relative_error(u(x), truth) < TOL
    assert abs(u.integral() - (math.exp(-0.1) if rate else 0.43479)) < 2 * TOL


def test_a_ratchet_jumps_at_the_seam():
    def drift(t, x):
        return torch.where(x.remainder(4.0) < 3, -0.5, 1.5)

    law = normal(2, 0.25)
    start = Field.from_distribution(law, Grid([PeriodicAxis(0, 4)]))
    u = CoordinateFlowSolver(FokkerPlanck(drift, 0.4))(start, [0, 2])[-1]
    x, truth = volumes(drift, 0.4, density_of(law), (0, 4), 2.0, "periodic")
    assert relative_error(u(x), truth) < TOL


@pytest.mark.parametrize("d", [2, 6])
def test_one_rough_axis_among_others(d):
    def drift(t, x):
        return torch.cat([-x[:, :1].sign(), -x[:, 1:]], 1)

    u = CoordinateFlowSolver(FokkerPlanck(drift, 0.5), tol=1e-3)(gaussian([0.5] * d, 0.5), [0, 1])
    line, truth = volumes(sign, 0.5, density_of(normal(0.5, 0.5**0.5)), (-8, 8), 1.0)
    mean = 0.5 / math.e
    rest = mean + 0.5 * randn(len(line), d - 1)
    truth = truth * normal(mean, 0.5**0.5).log_prob(rest).sum(1).exp()
    assert relative_error(u[-1](torch.cat([line, rest], 1)), truth) < 1e-3


def test_a_break_along_no_axis_is_solved_or_names_a_tolerance_that_passes():
    turn = tensor([[0.6, 0.8], [-0.8, 0.6]])

    def drift(t, x):
        y = x @ turn.T
        return torch.stack([-y[:, 0].sign(), -y[:, 1]], 1) @ turn

    def solve(tol):
        solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.5), tol=tol)
        return solver(gaussian([0, 0], 0.5), [0, 1])

    with pytest.raises(SolverError, match=r"drift.*jump") as refusal:
        solve(1e-6)
    advised = float(refusal.value.remedy.split("tol")[1].split()[1].rstrip(".,"))
    line, truth = volumes(sign, 0.5, density_of(normal(0, 0.5**0.5)), (-8, 8), 1.0)
    other = 0.5 * randn(len(line), 1)
    truth = truth * density_of(normal(0, 0.5**0.5))(other)
    assert relative_error(solve(advised)[-1](torch.cat([line, other], 1) @ turn), truth) < advised


def test_options_that_rule_out_pieces_refuse_a_jump_and_say_where():
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -(x - 0.25).sign(), 1.0), method="rk4")
    with pytest.raises(SolverError, match=r"drift.*jump.*0\.25"):
        solver(normal(0, 1), [0, 2])


def test_a_smooth_problem_stays_on_a_smooth_line(tmp_path):
    u = CoordinateFlowSolver(FokkerPlanck(lambda t, x: x - x**3, 0.5))(normal(0, 1), [0, 1])[-1]
    u.save(tmp_path / "u.pt")
    assert torch.load(tmp_path / "u.pt", weights_only=True)["format"] == 1
