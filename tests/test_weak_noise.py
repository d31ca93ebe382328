"""Weak noise along characteristics, against closed forms."""

import pytest
import torch
from support import gaussian, randn, relative_error, tensor

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, SolverError
from torchflow.callbacks import Checkpointer

WIDTHS, NOISE = tensor([0.3, 0.03, 0.25, 0.02]), tensor([6e-4, 0.0, 4e-4, 0.0])
START = gaussian([0.0, 1.0, 0.0, 1.0], WIDTHS**2)


def growth(t, x):
    """In each pair, the second variable grows at a rate that is the first."""
    return torch.stack([0 * x[:, 0], x[:, 0] * x[:, 1], 0 * x[:, 0], x[:, 2] * x[:, 3]], 1)


def density(x, t):
    """Under `growth` and the diffusion 2 t · NOISE. The rate and its integral are Gaussian."""
    total, levels = 1.0, torch.linspace(-7, 7, 281, dtype=torch.float64)
    for k in (0, 2):
        start, noise = WIDTHS[k] ** 2, NOISE[k]
        own, shared = start + 2 * noise * t**2, start * t + 2 * noise * t**3 / 3
        rest = start * t**2 + noise * t**4 / 3 - shared**2 / own
        shrunk = torch.exp(-(shared / own * x[:, k, None] + rest.sqrt() * levels))
        first = torch.distributions.Normal(0, own.sqrt()).log_prob(x[:, k]).exp()
        second = torch.distributions.Normal(1, WIDTHS[k + 1]).log_prob(x[:, k + 1, None] * shrunk)
        total = total * first * ((second.exp() * shrunk) @ (-(levels**2) / 2).softmax(0))
    return total


def points(t):
    x = START.mean + WIDTHS * randn(300, 4)
    x[:, 1::2] *= torch.exp(t * x[:, ::2])
    return x


EQUATION = FokkerPlanck(growth, lambda t, x: 2 * t * NOISE.expand_as(x))


def test_a_flow_that_changes_volume_under_a_noise_that_grows(tmp_path):
    solver, path = CoordinateFlowSolver(EQUATION, tol=1e-4), tmp_path / "run.pt"

    def interrupt(snapshot):
        if snapshot.t > 0.7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solver(START, [0, 0.6, 1.5], callbacks=[Checkpointer(path, every=1), interrupt])
    solution = solver.resume(path)
    assert (solution.stats.engine, solution.stats.flow) == ("characteristic",) * 2
    for t, u in zip((0.6, 1.5), solution[1:], strict=True):
        assert relative_error(u(points(t)), density(points(t), t)) < 2e-4
    solution[-1].save(tmp_path / "u.pt", without_drift=True)
    loaded = Field.load(tmp_path / "u.pt", drift=growth)
    assert relative_error(loaded(points(1.5)), density(points(1.5), 1.5)) < 2e-4


def test_noise_that_the_labels_see_unevenly():
    """x₁ = ∫ x₀² for a Brownian x₀, and the same again, with all the axes turned."""
    turn, start, noise = torch.linalg.qr(randn(4, 4)).Q, 0.09, 1e-3

    def drift(t, x):
        squares = (x @ turn).square()
        return (squares.roll(1, 1) * tensor([0, 1, 0, 1])) @ turn.T

    def turned(diagonal):
        return turn @ torch.diag(tensor(diagonal)) @ turn.T

    equation = FokkerPlanck(drift, turned([noise, 0, noise, 0]))
    u0 = gaussian([0.0] * 4, turned([start, 1e-3, start, 1e-3]))
    solution = CoordinateFlowSolver(equation, tol=1e-3)(u0, [0, 1])
    assert solution.stats.engine == "characteristic"
    # The labels' second moment, in which the noise is not lost beside the bend.
    found = solution[-1].expectation(lambda x: ((x @ turn)[:, 1] - (x @ turn)[:, 0] ** 2) ** 2)
    assert float(found) == pytest.approx(1e-3 + 8 * start * noise / 3 + 3 * noise**2, rel=4e-3)


@pytest.mark.parametrize(
    "equation",
    [
        FokkerPlanck(growth, 0.05),
        FokkerPlanck(growth, lambda t, x: NOISE * (1 + x.square())),
        FokkerPlanck(lambda t, x: growth(t, x) - 9 * x, NOISE),
    ],
    ids=["strong", "uneven", "contracting"],
)
def test_other_noise_is_left_to_other_engines(equation):
    seen = []

    def interrupt(snapshot):
        seen.append(snapshot.stats.flow)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        CoordinateFlowSolver(equation, tol=1e-2)(START, [0, 1.5], callbacks=[interrupt])
    assert seen != ["characteristic"]


def test_a_gradient_is_not_lost_to_the_characteristics():
    rate = tensor(1.0).requires_grad_()
    equation = FokkerPlanck(lambda t, x: rate * growth(t, x), NOISE)
    solver = CoordinateFlowSolver(equation, tol=1e-2, max_steps=1)
    with pytest.raises(SolverError) as failure:
        solver(START, [0, 1.5])
    assert failure.value.partial.stats.engine == "collocation"
