"""Gradients with respect to the place of a wall, against series and closed forms."""

import copy
import math
import pickle

import pytest
import torch
from support import normal, tensor
from torch import nn

from torchflow import (
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    SolverError,
    WalledAxis,
)

HEAT = CoordinateFlowSolver(FokkerPlanck(0.0, 0.5))
MODES = torch.arange(1, 30, dtype=torch.float64) * math.pi
DATA = tensor([[-0.7], [0.0], [0.9995]])  # the last is nearer to the wall than any shift of it


def absorbing(low, high):
    return WalledAxis(low, high, boundary="absorbing")


def solved(*axes, solver=HEAT, t=1.0):
    return solver(Field.from_point([0.0] * len(axes), Grid(axes)), [0, t])[-1]


def survival(low, high, t=1.0):
    k = MODES / (high - low)
    return (2 * (1 - MODES.cos()) / MODES * (-k * low).sin() * (-k * k * t / 2).exp()).sum()


def reflected(low, high, x, t=1.0):
    k = MODES / (high - low)
    waves = (k * low).cos() * (k * (x - low)).cos() * (-k * k * t / 2).exp()
    return (1 + 2 * waves.sum(1)) / (high - low)


def steady_mean(wall):
    start = Field.from_function(lambda x: 1 + 0 * x[:, 0], Grid([WalledAxis(0, wall)]))
    return CoordinateFlowSolver(FokkerPlanck(-1.0, 1.0)).steady_state(start).field.mean()


def first_passage(wall):
    return solved(absorbing(-math.inf, wall), solver=CoordinateFlowSolver(FokkerPlanck(0.4, 0.5)))


def cdf(x):
    return normal(0.0, 1.0).cdf(x)


CASES = {
    "survival": (lambda w: solved(absorbing(-1, w)).integral(), lambda w: survival(-1, w)),
    "both ends": (lambda w: solved(absorbing(-w, 2 * w)).integral(), lambda w: survival(-w, 2 * w)),
    "a half-line": (
        lambda w: first_passage(w).integral(),
        lambda w: cdf(w - 0.4) - (0.8 * w).exp() * cdf(-w - 0.4),
    ),
    "a likelihood": (
        lambda w: solved(WalledAxis(-1.5, w)).to_distribution().log_prob(DATA),
        lambda w: reflected(-1.5, w, DATA).log(),
    ),
    "a norm": (
        lambda w: solved(WalledAxis(-1.5, w)).norm() ** 2,
        lambda w: reflected(-1.5, w, tensor([[0.0]]), 2.0),
    ),
    "transitions": (
        lambda w: HEAT.log_transition(0 * DATA, DATA, 0, 1, grid=Grid([WalledAxis(-1.5, w)])),
        lambda w: reflected(-1.5, w, DATA).log(),
    ),
    "a steady state": (steady_mean, lambda w: 1 - w / w.expm1()),
    "two solves": (
        lambda w: HEAT(solved(absorbing(-1, w), t=0.4).normalize(), [0, 0.6])[-1].integral(),
        lambda w: survival(-1, w) / survival(-1, w, 0.4),
    ),
    "a field's own grid": (
        lambda w: Field.from_function(torch.square, solved(WalledAxis(-1, w)).grid).integral(),
        lambda w: w**3 / 3,
    ),
}


def slope(function):
    wall = nn.Parameter(tensor(1.0))
    return float(torch.autograd.grad(function(wall).sum(), wall)[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_the_slope_in_a_wall(name):
    found, truth = map(slope, CASES[name])
    assert found == pytest.approx(truth, rel=3 * HEAT.tol)


def test_a_wall_and_a_diffusion_that_share_a_parameter_in_two_variables():
    def mass(wall):
        solver = CoordinateFlowSolver(FokkerPlanck(0.0, wall / 2), tol=1e-3)
        start = Field.from_function(
            lambda x: (x[:, 0] * (math.pi / wall)).sin() * (-(x[:, 1] ** 2)).exp(),
            Grid([absorbing(0, wall), OpenAxis()]),
        )
        return solver(start, [0, 0.1])[-1].marginal(1).integral()

    truth = slope(lambda w: 2 * w / math.sqrt(math.pi) * (-0.05 * math.pi**2 / w).exp())
    assert slope(mass) == pytest.approx(truth, rel=3e-3)


def test_what_has_no_slope_in_a_wall_says_so():
    wall, x = nn.Parameter(tensor(1.0)), tensor([0.3]).requires_grad_()
    u = solved(axis := absorbing(-1, wall))
    with pytest.raises(SolverError) as failure:
        solved(axis, solver=CoordinateFlowSolver(HEAT.equation, max_steps=1))
    for call in (
        lambda: u.cores,
        lambda: u.to_distribution().rsample(),
        lambda: torch.autograd.grad(u(x).sum(), x, create_graph=True),
        lambda: failure.value.last.integral().backward(),
    ):
        with pytest.raises(RuntimeError, match="no gradient with respect to a wall"):
            call()
    with pytest.raises(ValueError, match="only a wall can be learnt"):
        PeriodicAxis(0, wall)
    with torch.no_grad():
        wall += 0.1
    with pytest.raises(ValueError, match="make the grid again"):
        solved(axis)


def test_a_field_with_a_learnt_wall_is_detached_copied_and_pickled_as_any_other():
    u = solved(absorbing(-1, nn.Parameter(tensor(1.0))))
    assert copy.deepcopy(u).integral().requires_grad
    assert u.to_distribution().sample([2]).shape == (2, 1)
    for plain in (u.detach(), pickle.loads(pickle.dumps(u))):
        assert len(plain.cores) == 1 and not plain.integral().requires_grad
