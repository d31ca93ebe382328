"""Gradients through the solver, against closed forms and central differences."""

import pytest
import torch
from support import evolved, gaussian, randn, tensor
from torch.distributions import MultivariateNormal

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    WalledAxis,
)
from torchflow.gradients import tape

X = 0.7 * randn(5, 2)
START = gaussian([0.0, 0.0], 0.6)


def gap(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("d", [2, 4])
def test_ou_against_its_closed_form(d):
    # Everything starts isotropic: rank 1, with repeated singular values all round.
    identity, x = torch.eye(d, dtype=torch.float64), 0.7 * randn(5, d)
    inputs = [
        part.requires_grad_()
        for part in (-identity, 0.5 * identity, torch.zeros(d).double(), identity.clone())
    ]
    matrix, noise, mean, factor = inputs
    start, diffusion = MultivariateNormal(mean, factor @ factor.T), (noise + noise.T) / 2
    u = CoordinateFlowSolver(FokkerPlanck(matrix, diffusion))(start, [0, 0.8])[-1]
    truth = evolved(start, matrix, diffusion, 0.8)
    assert max(u.ranks) == 1
    losses = [
        (u(x).sum(), truth.log_prob(x).exp().sum()),
        (u.to_distribution().log_prob(x).sum(), truth.log_prob(x).sum()),
        (
            u.covariance()[0].sum() + u.mean().sum(),
            truth.covariance_matrix[0].sum() + truth.mean.sum(),
        ),
    ]
    for pair in losses:
        found, expected = (
            torch.cat([g.flatten() for g in torch.autograd.grad(loss, inputs, retain_graph=True)])
            for loss in pair
        )
        assert gap(found, expected) <= 1e-3


def coupled(theta):
    """Rank 1 at θ = 0, and not once θ₀ moves."""
    return FokkerPlanck(
        lambda t, x: -x - (0.3 + theta[1]) * x**3 + theta[0] * torch.sin(x.flip(1)), 0.5
    ), START


def noisy(theta):
    return FokkerPlanck(
        lambda t, x: -x, lambda t, x: 0.5 + theta[1] + theta[0] * torch.cos(x.sum(1))
    ), START


def pendulum(theta):
    def drift(t, x):
        return torch.stack([x[:, 1], -(1 + theta[0]) * torch.sin(x[:, 0]) - theta[1] * x[:, 1]], 1)

    return Liouville(drift), START


def reacting(theta):
    return AdvectionDiffusionReaction(
        None, 0.3, lambda t, x, u: theta[0] * u - (1 + theta[1]) * u**2
    ), START


def walled(theta):
    grid = Grid([WalledAxis(-5, 1.5, boundary=("absorbing", "reflecting")), WalledAxis(-5, 5)])
    start = Field.from_distribution(gaussian([-1.0, 0.0], 0.2), grid)
    return FokkerPlanck(lambda t, x: 1 + theta[0] * torch.tanh(x.flip(1)), 0.5 + theta[1]), start


def started(theta):
    def bump(x):
        return torch.exp(-(x**2).sum(1) * (1 + theta[1])) * (
            1 + theta[0] * torch.sin(x[:, 0]) * x[:, 1]
        )

    return FokkerPlanck(lambda t, x: -x - 0.2 * x**3, 0.3), Field.from_function(
        bump, center=[0.0, 0.0]
    )


def late(theta):
    return FokkerPlanck(
        lambda t, x: -x if t < 0.25 else theta[0] * torch.sin(x.flip(1)) + (theta[1] - 1) * x, 0.5
    ), START


def values(u):
    return u(X).sum()


def filtered(u):
    posterior = u.multiply(lambda x: torch.exp(-((x[:, 0] - 0.4) ** 2))).normalize()
    return posterior.marginal([1])(X[:, :1]).sum() + posterior.expectation(lambda x: x.prod(1))


@pytest.mark.parametrize(
    ("make", "loss", "options"),
    [
        (coupled, values, {}),
        (coupled, filtered, {}),
        (coupled, values, {"flow": "polynomial"}),
        (coupled, values, {"method": "projected"}),
        (coupled, values, {"flow": "linear", "method": "ab2", "dt": 0.004}),
        (noisy, values, {}),
        (pendulum, values, {}),
        (pendulum, lambda u: u.covariance().sum(), {}),
        (reacting, values, {}),
        (walled, values, {}),
        (started, values, {}),
        (late, values, {}),
    ],
)
def test_against_central_differences(make, loss, options):
    def total(theta):
        equation, start = make(theta)
        solution = CoordinateFlowSolver(equation, **options)(start, [0, 0.25, 0.5])
        return loss(solution[1]) + loss(solution[2])

    theta = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(total(theta), theta)
    steps = 0.02 * torch.eye(2, dtype=torch.float64)
    assert gap(found, torch.stack([(total(step) - total(-step)) / 0.04 for step in steps])) <= 1e-2


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = torch.nn.Parameter(0.6 * randn(2, 8).float())
        self.outer = torch.nn.Parameter(torch.zeros(8, 2))

    def forward(self, t, x):
        return torch.tanh(x @ self.inner) @ self.outer - x


def test_a_float32_network_that_starts_at_zero():
    solver = CoordinateFlowSolver(FokkerPlanck(Network(), 0.5))
    values(solver(START, [0, 0.5])[-1]).backward()
    outer, direction, sides = solver.equation.drift.outer, randn(8, 2, seed=3).float(), []
    with torch.no_grad():
        for sign in (1, -1):
            outer.copy_(sign * 0.01 * direction)
            sides.append(values(solver(START, [0, 0.5])[-1]))
    assert gap((outer.grad * direction).sum(), (sides[0] - sides[1]) / 0.02) <= 1e-2


def test_long_runs_keep_few_states_and_the_same_gradient(monkeypatch):
    monkeypatch.setattr(tape, "_KEPT_STEPS", 0)
    rate, start = tensor(-1.0).requires_grad_(), gaussian([1.0], 0.5)
    equation = FokkerPlanck(lambda t, x: rate * x, 0.1)
    mean = CoordinateFlowSolver(equation, dt=1 / 400)(start, [0, 1])[-1].mean()[0]
    nodes, pending = set(), [mean.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            pending += [child for child, _ in node.next_functions]
    segments = [node for node in nodes if hasattr(node, "pull")]
    assert 0 < len(segments) <= 2 * 400**0.5
    assert gap(torch.autograd.grad(mean, rate)[0], rate.detach().exp()) <= 1e-3


def test_a_coefficient_changed_before_the_backward_pass_is_noticed():
    rate, box = tensor(-1.0).requires_grad_(), [1.0]
    u = CoordinateFlowSolver(FokkerPlanck(lambda t, x: box[0] * rate * x, 0.5))(START, [0, 1])[-1]
    box[0] = 2.0
    with pytest.raises(RuntimeError, match="changed"):
        values(u).backward()
