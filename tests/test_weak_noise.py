"""Weak noise along characteristics, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import special
from scipy.integrate import solve_ivp
from support import evolved, gaussian, randn, relative_error, tensor

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck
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


def twisted(x, t, width, noise):
    """From a Gaussian at (1, 0), turning at the rate r² under an even noise. Each angular mode m
    sees the potential i m r², so it is that mode of a complex Gaussian exp(−a r² + b x₀ + c)."""
    modes = np.arange(-400, 401)

    def rates(_, state):
        a, b, _ = state.reshape(3, -1)
        return np.concatenate(
            [1j * modes - 4 * noise * a**2, -4 * noise * a * b, noise * (b**2 - 4 * a)]
        )

    first = [0.5 / width**2, 1 / width**2, -0.5 / width**2 - np.log(2 * np.pi * width**2)]
    found = solve_ivp(rates, (0, t), np.repeat(first, len(modes)) + 0j, rtol=1e-12, atol=1e-12)
    a, b, c = found.y[:, -1].reshape(3, -1)
    z = (x[:, :1] + 1j * x[:, 1:]).numpy()
    r = abs(z)
    logs = c - a * r**2 + abs((b * r).real) + 1j * modes * np.angle(z)
    return tensor((special.ive(modes, b * r) * np.exp(logs)).sum(1).real)


def test_noise_that_spreads_the_phase_far_along_an_orbit(tmp_path):
    """The labels spread over an arc many times as long as the start, which needs a flow box."""
    width, noise, end, spiral = 0.015, 1e-5, 9.0, tensor([[-0.05, 1], [-1, -0.05]])

    def drift(t, x):
        turning = x[:, :2].flip(1) * tensor([-1, 1]) * x[:, :2].square().sum(1, keepdim=True)
        return torch.cat([turning, x[:, 2:] @ spiral.T], 1)

    solver, path = CoordinateFlowSolver(FokkerPlanck(drift, noise), tol=1e-3), tmp_path / "run.pt"

    def interrupt(snapshot):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        u0 = gaussian([1.0, 0, 0.3, 0], width**2)
        solver(u0, [0, end], callbacks=[Checkpointer(path, every=1), interrupt])
    u = solver.resume(path)[-1]
    other = evolved(gaussian([0.3, 0], width**2), spiral, noise * torch.eye(2), end)
    draws = randn(300, 4)
    radius = 1 + 0.02 * draws[:, 0]
    z = torch.polar(radius, end * (1 + 1.5 * (radius - 1)) + 0.12 * draws[:, 1])
    x = torch.cat([torch.view_as_real(z), other.mean + draws[:, 2:] @ other.scale_tril.T], 1)
    x[0, :2] *= -1  # across the orbit from all the mass
    truth = twisted(x[:, :2], end, width, noise) * other.log_prob(x[:, 2:]).exp()
    assert relative_error(u(x), truth) < 1e-3
    assert max(u.ranks) < 12
    u.save(tmp_path / "u.pt", without_drift=True)
    assert relative_error(Field.load(tmp_path / "u.pt", drift=drift)(x), truth) < 1e-3


def test_an_orbit_that_passes_around_a_pole_keeps_its_angular_momentum():
    """Noise in the velocity leaves the mean of r × v as it was."""

    def drift(t, x):
        return torch.cat([x[:, 2:], -x[:, :2] * x[:, :2].square().sum(1, keepdim=True) ** -1.5], 1)

    solver = CoordinateFlowSolver(FokkerPlanck(drift, [0, 0, 1e-6, 1e-6]), tol=1e-3)
    u = solver(gaussian([1.0, 0, 0, 1.15], 0.005**2), [0, 11])[-1]
    momentum = u.expectation(lambda x: x[:, 0] * x[:, 3] - x[:, 1] * x[:, 2])
    assert float(momentum) == pytest.approx(1.15, abs=3e-5)
    assert not u(randn(3, 4)).requires_grad


def test_an_orbit_that_its_noise_spreads_about_as_much_as_its_start():
    """Hénon and Heiles' system, whose mean energy rises at the trace of the diffusion."""

    def drift(t, x):
        a, b = x[:, 0], x[:, 1]
        return torch.stack([x[:, 2], x[:, 3], -a - 2 * a * b, -b - a**2 + b**2], 1)

    def energy(x):
        return x.square().sum(1) / 2 + x[:, 0] ** 2 * x[:, 1] - x[:, 1] ** 3 / 3

    solver = CoordinateFlowSolver(FokkerPlanck(drift, [0, 0, 1e-5, 1e-5]), tol=3e-3, max_steps=30)
    solution = solver(gaussian([0, 0.1, 0.3, 0], 0.01**2), [0, 10])
    first = 0.05 + 2 * 0.01**2 - 0.1**3 / 3
    assert solution.stats.engine == "characteristic"
    assert float(solution[-1].expectation(energy)) - first == pytest.approx(2e-4, rel=0.03)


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
    solution = CoordinateFlowSolver(equation, tol=1e-3)(START, [0, 1.5])
    solution[-1].mean()[1].backward()
    # That mean is exp(rate² v / 2), where v is the variance of the first variable's integral.
    v = WIDTHS[0] ** 2 * 1.5**2 + 2 * NOISE[0] * 1.5**3 / 3
    assert abs(rate.grad / (v * torch.exp(v / 2)) - 1) < 0.03
    assert solution.stats.engine == "characteristic"
