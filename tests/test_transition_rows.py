"""`log_transition` with a row of `args` for each pair, against exact laws."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from stand_in import DEVICE, StandIn
from support import randn, tensor

from torchflow import CoordinateFlowSolver, FokkerPlanck, Grid, SolverError, WalledAxis
from torchflow.transitions import deferred

WALLS = Grid([WalledAxis(-1, 1, boundary="absorbing")])
TRIAL = FokkerPlanck(lambda t, x, c: c[:, :1], lambda t, x, c: c[:, 1] ** 2 / 2)


def between(low, high, count, seed):
    return low + (high - low) * torch.special.ndtr(randn(count, 1, seed=seed))


def log_normal(x, mean, variance):
    return -((x - mean) ** 2) / (2 * variance) - (2 * math.pi * variance).log() / 2


def relaxed(x0, x1, rate, noise, t, push=0.0):
    variance = noise**2 * (1 - (-2 * rate * t).exp()) / (2 * rate)
    return log_normal(x1, x0 * (-rate * t).exp() + push, variance).sum(1)


def surviving(x0, x1, c, t):
    """Between the `WALLS`, by images."""
    v, variance, shifts = c[:, :1], c[:, 1:] ** 2, 4 * torch.arange(-4, 5).to(x0)
    direct, mirrored = (log_normal(x1, x + shifts, variance * t).exp() for x in (x0, -2 - x0))
    return (direct - mirrored).sum(1).log() + ((v * (x1 - x0) - v**2 * t / 2) / variance)[:, 0]


def solve(equation, *pairs, args):
    return CoordinateFlowSolver(equation, tol=1e-4).log_transition(*pairs, args=args)


def agree(found, exact, *inputs):
    """In each pair's value, and in the gradients of a sum with uneven weights."""
    assert (found - exact).abs().max() < 3e-4
    weights = randn(len(found), seed=9).to(found)
    if inputs:
        ours, theirs = (torch.autograd.grad(v, inputs, weights, True) for v in (found, exact))
        for a, b in zip(ours, theirs):
            assert (a - b).abs().max() < 1e-3 * b.abs().max()


def trials(count, distinct):
    rows = torch.cat([randn(distinct, 1, seed=4), between(0.8, 1.3, distinct, 5)], 1)
    x0, x1, t = (
        between(-0.5, 0.5, count, 1),
        between(-0.9, 0.9, count, 2),
        between(0.2, 1, count, 3),
    )
    return x0, x1, rows[torch.arange(count) % distinct], t


@pytest.mark.parametrize("distinct", [1, 20])
def test_the_closed_form_in_any_dimension(distinct):
    c = torch.cat([between(0.2, 3, distinct, 1), 10 ** between(-2, 1, distinct, 2)], 1)
    c, x0 = c.expand(20, 2).clone().requires_grad_(), randn(20, 5).requires_grad_()
    x1 = (x0 * (-c[:, :1]).exp() + c[:, 1:] * randn(20, 5, seed=3) / 2).detach()
    equation = FokkerPlanck(lambda t, x, c: -c[:, :1] * x, lambda t, x, c: c[:, 1] ** 2 / 2)
    agree(solve(equation, x0, x1, 0, 1, args=c), relaxed(x0, x1, *c.split(1, 1), 1), c, x0)


@pytest.mark.parametrize("kept", [0, deferred._KEPT_POINTS])
@pytest.mark.parametrize(("count", "distinct"), [(40, 40), (14, 14), (140, 2), (3, 1)])
def test_each_pair_between_walls_gets_its_own_rows_gradient(count, distinct, kept, monkeypatch):
    monkeypatch.setattr(deferred, "_KEPT_POINTS", kept)
    x0, x1, c, t = trials(count, distinct)
    inputs = [part.requires_grad_() for part in (x0, x1, c)]
    agree(solve(TRIAL, x0, x1, 0, t[:, 0], WALLS, args=c), surviving(x0, x1, c, t), *inputs)


def test_integer_rows_choose_among_parameters():
    x0, x1, table, t = trials(30, 30)
    k, table = torch.arange(30) % 4, table.requires_grad_()
    equation = FokkerPlanck(lambda t, x, k: table[k, :1], lambda t, x, k: table[k, 1] ** 2 / 2)
    found = solve(equation, x0, x1, 0, t[:, 0], WALLS, args=k)
    agree(found, surviving(x0, x1, table[k], t), table)


def test_a_stratonovich_model_on_windows_in_two_dimensions():
    class Sinh:
        noise_type, sde_type = "diagonal", "stratonovich"

        def f(self, t, x, c):
            return -c[:, :1] * x.asinh() * (1 + x**2).sqrt()

        def g(self, t, x, c):
            return c[:, 1:] * (1 + x**2).sqrt()

    c = torch.cat([between(0.5, 1.5, 5, 1), between(0.4, 0.6, 5, 2)], 1).requires_grad_()
    y0, y1 = randn(5, 2), 0.6 * randn(5, 2) + 0.2 * randn(5, 2, seed=3)
    found = solve(FokkerPlanck.from_sde(Sinh()), y0.sinh(), y1.sinh(), 0, 0.5, args=c)
    agree(found, relaxed(y0, y1, *c.split(1, 1), 0.5) - y1.cosh().log().sum(1), c)


@pytest.mark.parametrize("form", ["affine", "sinh", "numpy"])
def test_a_switch_at_a_time_in_the_row(form):
    def drift(t, x, c, lib=torch):
        push = c[:, :1] * (t > c[:, 1:])
        return push - x if form == "affine" else (push - lib.arcsinh(x)) * (1 + x**2) ** 0.5 + x / 8

    def in_numpy(t, x, c):
        return drift(float(t), x.numpy(), c.numpy(), np)

    size, onset = between(0, 2, 4, 1), tensor([[0.1], [0.33], [0.49], [0.7]])
    size[0], learnt = 0, [] if form == "numpy" else [size]
    size.requires_grad_(bool(learnt))
    y0, y1 = 0.5 * randn(4, 1), 0.3 * randn(4, 1) + 0.3 * randn(4, 1, seed=2)
    exact = relaxed(y0, y1, tensor(1.0), 0.5, 0.5, size * (1 - (-(0.5 - onset).relu()).exp()))
    equation = FokkerPlanck(drift, 0.125)
    if form != "affine":
        equation = FokkerPlanck(drift if learnt else in_numpy, lambda t, x, c: (1 + x**2) / 8)
        y0, y1, exact = y0.sinh(), y1.sinh(), exact - y1.cosh().log()[:, 0]
    agree(solve(equation, y0, y1, 0, 0.5, args=torch.cat([size, onset], 1)), exact, *learnt)


def test_a_learnt_switch_in_the_row_warns():
    equation, x = FokkerPlanck(lambda t, x, c: 1.0 * (t > c) - x, 0.3), randn(3, 1)
    with pytest.warns(UserWarning, match="jumps at a place or time"):
        solve(equation, x, x, 0, 1, args=between(0.2, 0.8, 3, 1).requires_grad_())


def test_a_jump_at_a_place_in_the_row():
    """Brownian motion with a drift of 1 toward c (Karatzas and Shreve, 1984)."""
    c, x0, x1 = between(-0.5, 0.5, 12, 1), 0.5 * randn(12, 1), 0.5 * randn(12, 1, seed=2)
    found = solve(FokkerPlanck(lambda t, x, c: (c - x).sign(), 0.5), x0, x1, 0, 1, args=c)
    a, b = (x0 - c).abs(), (x1 - c).abs()
    direct = (a - b - 0.5 + log_normal(x1, x0, tensor(1.0))).exp()
    agree(found, (direct + (-2 * b).exp() * torch.special.ndtr(1 - a - b)).log()[:, 0])


@pytest.mark.parametrize("c", [[0.0, 0.0, 0.0], [0.0, -0.5, 0.2]])
def test_noise_that_ends_at_a_place_in_the_row(c):
    """Cox-Ingersoll-Ross processes above c[0], with the mean c[1]."""
    c = tensor([c, [0.4, 0.7, 1.0]]).T
    y0, y1, scale = tensor([[0.2], [0.3], [0.1]]), tensor([[0.1], [0.5], [0.3]]), 1 - math.exp(-1)
    equation = FokkerPlanck(lambda t, x, c: c.sum(1, True) - x, lambda t, x, c: (x - c[:, :1]) / 2)
    exact = stats.ncx2.logpdf(y1, 4 * c[:, 1:], 4 * y0 / math.e / scale, scale=scale / 4)
    agree(solve(equation, y0 + c[:, :1], y1 + c[:, :1], 0, 1, args=c), tensor(exact[:, 0]))


def test_wrong_rows_are_refused_and_a_failure_names_its_pair():
    equation, x = FokkerPlanck(lambda t, x, c: -(x**3), lambda t, x, c: c), 0.3 * randn(4, 1)
    with pytest.raises(ValueError, match=r"one row for each of the 4 pairs.* got \[3\]"):
        solve(equation, x, x, 0, 1, args=[1, 1, 1])
    for pair in (0, 2):
        with pytest.raises(ValueError, match=f"pair {pair}"):
            solve(equation, x, x, 0, 1, args=1 - 2 * (np.arange(4) == pair))
    with pytest.raises(SolverError, match="for pair 2, the transition has no density"):
        solve(equation, x, x, 0, 1, args=[1, 2, 0, 3])


@pytest.mark.parametrize(("count", "distinct"), [(5, 5), (140, 2), (140, 1)])
def test_a_function_that_reads_only_the_first_row_is_refused(count, distinct):
    x0, x1, c, _ = trials(count, distinct)
    with pytest.raises(ValueError, match="each point's own row"):
        solve(FokkerPlanck(lambda t, x, c: c[0, 0] - x, 1), x0, x1, 0, 1, args=c.requires_grad_())


def test_reads_from_a_device_do_not_grow_with_the_rows():
    reads = []
    for count in (20, 200):
        given = trials(count, count)
        with StandIn() as device:
            x0, x1, c, t = (part.to(DEVICE) for part in given)
            found = solve(TRIAL, x0, x1, 0, t[:, 0], WALLS, args=c.requires_grad_())
            found.sum().backward()
            agree(found.detach().cpu(), surviving(*given))
        reads.append(device.reads.total())
    assert reads[1] < 1.5 * reads[0]
