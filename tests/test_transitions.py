"""Transition densities and their gradients, against laws that are known."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from support import evolved, gaussian, randn, tensor, uniform

from experiments import fit_series
from experiments.transition_laws import BENES, CIR, LAWS, bent_ou, sinh_ou
from torchflow import CoordinateFlowSolver, FokkerPlanck, Grid, PeriodicAxis, WalledAxis

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TOL = 1e-4
HALF_LINE = Grid([WalledAxis(0, math.inf)])


def log_transition(equation, *arguments, tol=TOL):
    return CoordinateFlowSolver(equation, tol=tol).log_transition(*arguments)


def learnt(*values):
    return tensor(values).requires_grad_()


def durations(count, low=0.25, high=0.75):
    return low * (high / low) ** uniform([0], [1], count, seed=1)[:, 0]


def assert_right(found, truth, *sources, error=10 * TOL):
    assert (found - truth).abs().max() < error
    weights = 1 + uniform([0], [1], len(truth))[:, 0]
    pulls = (torch.autograd.grad(values, sources, weights) for values in (found, truth))
    for gradient, exact in zip(*pulls):
        assert (gradient - exact).norm() < 5 * error * exact.norm()


def check(law, dt, grid=None, tol=TOL):
    theta, (x0, x1) = law.theta(), (x.requires_grad_() for x in law.series(dt))
    found = log_transition(law.equation(theta), x0, x1, 0.0, dt, grid, tol=tol)
    assert_right(found, law.log_density(theta, x0, x1, dt), theta, x0, x1, error=10 * tol)


def normal(gap, variance):
    return (-gap.square() / (2 * variance)).exp() / (2 * math.pi * variance).sqrt()


@pytest.mark.parametrize("name", LAWS)
def test_nonlinear_laws(name):
    check(LAWS[name], durations(8 if "2d" in name else 60))


def test_three_dimensions():
    check(bent_ou(3, 0.2), durations(1), tol=1e-3)


def test_a_lower_tol_is_met():
    check(sinh_ou(1), durations(30), tol=1e-8)


@pytest.mark.parametrize(("low", "high"), [(1e-9, 1e-7), (1e-5, 1e5)])
def test_very_short_and_very_long_intervals(low, high):
    check(sinh_ou(1), durations(40, low, high))


def test_weak_noise_on_a_long_path():
    check(replace(bent_ou(2), parameters=(0.1, 0.003, 2.0), start=(1.0, 0.0)), durations(6))


@pytest.mark.parametrize("grid", [None, HALF_LINE], ids=["line", "half-line"])
def test_a_density_that_is_infinite_where_the_coefficients_end(grid):
    check(replace(CIR, parameters=(1.0, 0.25, 1.0)), durations(60), grid)


def test_geometric_brownian_motion_over_many_decades():
    theta, dt = learnt(0.1, 1.5), durations(40, 0.1, 2.0)[:, None]
    mean, variance = (theta[0] - theta[1] ** 2 / 2) * dt, theta[1] ** 2 * dt
    logs = (mean + variance.sqrt() * randn(40, 1)).detach().cumsum(0)
    truth = (normal(logs.diff(dim=0) - mean[1:], variance[1:]).log() - logs[1:])[:, 0]
    equation = FokkerPlanck(lambda t, x: theta[0] * x, lambda t, x: (theta[1] * x) ** 2 / 2)
    found = log_transition(equation, logs[:-1].exp(), logs[1:].exp(), 0, dt[1:, 0], HALF_LINE)
    assert_right(found, truth, theta)


def test_a_long_interval_crosses_a_barrier():
    theta, x0, x1 = learnt(1.0, 0.05), randn(20, 1), 1 + 0.15 * randn(20, 1, seed=1)
    x0, line = -1 + 0.1 * x0, torch.linspace(-3, 3, 2001, dtype=torch.float64)
    here, all_over = (theta[0] * (x**2 / 2 - x**4 / 4) / theta[1] for x in (x1[:, 0], line))
    equation = FokkerPlanck(lambda t, x: theta[0] * (x - x**3), theta[1])
    truth = here - all_over.logsumexp(0) - math.log(0.003)
    assert_right(log_transition(equation, x0, x1, 0, 1e5), truth, theta)


@pytest.mark.parametrize(("origin", "unit"), [(1e6, 1.0), (0.0, 1e-9)])
def test_other_units(origin, unit):
    theta, dt = CIR.theta(), durations(30)
    plain, (x0, x1) = CIR.equation(theta), CIR.series(dt)
    equation = FokkerPlanck(
        lambda t, x: unit * plain.drift(t, (x - origin) / unit) / 1e4,
        lambda t, x: unit**2 * plain.diffusion(t, (x - origin) / unit) / 1e4,
    )
    found = log_transition(equation, origin + unit * x0, origin + unit * x1, 1e9, 1e9 + 1e4 * dt)
    assert_right(found + math.log(unit), CIR.log_density(theta, x0, x1, dt), theta)


@pytest.mark.parametrize(
    ("boundary", "sign", "d"), [("reflecting", 1, 1), ("absorbing", -1, 1), ("absorbing", -1, 2)]
)
def test_walls_against_images(boundary, sign, d):
    noise, dt, shifts = learnt(0.2), durations(6), 2.0 * torch.arange(-6, 7)
    x0, x1 = (uniform([0.02] * d, [0.98] * d, 6, seed) for seed in (2, 3))
    variance = 2 * noise * dt[:, None, None]
    direct, mirrored = (normal(gap[..., None] + shifts, variance) for gap in (x1 - x0, x1 + x0))
    grid = Grid([WalledAxis(0, 1, boundary=boundary)] * d)
    found = log_transition(FokkerPlanck(0.0, noise[0]), x0, x1, 0, dt, grid)
    assert_right(found, (direct + sign * mirrored).sum(2).log().sum(1), noise)


def test_an_absorbing_wall_where_the_noise_dies():
    """Feller's law for dx = (0.3 − x) dt + √x dW. Two degrees agree before they are right."""
    x0, x1, dt = tensor([0.3, 0.5, 1.0, 0.1]), tensor([0.2, 0.9, 0.5, 0.3]), 0.5
    c, order, m = 2 / (1 - math.exp(-dt)), 0.4, torch.arange(60.0).double()[:, None]
    u, v = c * x0 * math.exp(-dt), c * x1
    series = (m * (u * v).log() - (m + 1).lgamma() - (m + 1 + order).lgamma()).logsumexp(0)
    truth = math.log(c) - u - v + order * u.log() + series
    equation = FokkerPlanck(lambda t, x: 0.3 - x, lambda t, x: x / 2)
    grid = Grid([WalledAxis(0, math.inf, boundary="absorbing")])
    found = log_transition(equation, x0[:, None], x1[:, None], 0, dt, grid, tol=1e-3)
    assert (found - truth).abs().max() <= 2e-3


def test_a_circle_with_angles_given_in_any_turn():
    theta, dt, x0 = learnt(1.0, 0.5), durations(30, 1e-4, 5.0)[:, None], 20 * randn(30, 1)
    x1, turns = x0 + dt + dt.sqrt() * randn(30, 1, seed=1), torch.arange(-6, 7).double()
    truth = normal(x1 - x0 - theta[0] * dt + 2 * math.pi * turns, 2 * theta[1] * dt).sum(1).log()
    equation, grid = FokkerPlanck(theta[0], theta[1]), Grid([PeriodicAxis(0, 2 * math.pi)])
    assert_right(log_transition(equation, x0, x1 + 4 * math.pi, 0, dt[:, 0], grid), truth, theta)


def test_a_drift_that_jumps():
    pull, x0, t = learnt(1.0), randn(30, 1), tensor(0.5)
    x1 = 0.7 * x0 + 0.6 * randn(30, 1, seed=1)
    direct = normal(x1 - x0, t) * (pull * (x0.abs() - x1.abs()) - pull**2 * t / 2).exp()
    held = torch.special.ndtr((pull * t - x0.abs() - x1.abs()) / t.sqrt())
    truth = (direct + pull * (-2 * pull * x1.abs()).exp() * held).log()[:, 0]
    equation = FokkerPlanck(lambda t, x: -pull * (x - 0.3).sign(), 0.5)
    assert_right(log_transition(equation, x0 + 0.3, x1 + 0.3, 0, t), truth, pull)


@pytest.mark.parametrize(
    "drift",
    [
        lambda place, t, x: -(x - place).sign(),
        lambda place, t, x: torch.where(x > place, -2 * x, -x),
        lambda place, t, x: (t < place).double() - x,
    ],
    ids=["sign", "where", "in time"],
)
def test_a_learnt_threshold_warns_of_its_gradient(drift):
    equation, x = FokkerPlanck(partial(drift, learnt(0.3)), 0.5), randn(9, 1) / 2
    with pytest.warns(UserWarning, match="jumps at a place or time that depends") as caught:
        log_transition(equation, x[:-1], x[1:], 0, 0.5)
    assert caught[0].filename == __file__


def test_a_learnt_kink_has_its_gradient():
    """Over a long interval, against Boltzmann's law."""
    place, x = learnt(0.3), randn(21, 1) / 2
    line = torch.linspace(-6, 6, 12001, dtype=torch.float64)
    here, all_over = (-(y**2) - (y - place).relu() ** 2 for y in (x[1:, 0], line))
    equation = FokkerPlanck(lambda t, x: torch.where(x > place, place - 2 * x, -x), 0.5)
    found = log_transition(equation, x[:-1], x[1:], 0, 30)
    assert_right(found, here - all_over.logsumexp(0) - math.log(0.001), place)


@pytest.mark.parametrize("place", [0.03, 0.55])
def test_a_kink_gets_an_edge_of_the_mesh(place):
    """For D = 1 + (x − place)₊ and f = −x, the stationary density is known on each side."""
    place, x = learnt(place), randn(11, 1) / 2
    line = torch.linspace(-9, 45, 54001, dtype=torch.float64) + 0.0005

    def logs(y):
        above = (y - place).relu()
        return -y.minimum(place).square() / 2 - above - place * above.log1p()

    equation = FokkerPlanck(lambda t, x: -x, lambda t, x: 1 + (x - place).relu())
    found = log_transition(equation, x[:-1], x[1:], 0, 40)
    assert_right(found, logs(x[1:, 0]) - logs(line).logsumexp(0) - math.log(0.001), place)


def test_a_diffusion_that_jumps():
    """With no drift between walls, the stationary density is proportional to 1 / D."""
    step, x = learnt(2.0), uniform([0], [1], 11)
    equation = FokkerPlanck(0.0, lambda t, x: 1 + step * (x > 0.4))
    found = log_transition(equation, x[:-1], x[1:], 0, 5, Grid([WalledAxis(0, 1)]))
    assert_right(found, -((1 + step * (x[1:, 0] > 0.4)) * (0.4 + 0.6 / (1 + step))).log(), step)


CLOCKS = {
    "smooth": (lambda t: 1 + 0.6 * torch.sin(2 * t), lambda t: t - 0.3 * torch.cos(2 * t)),
    "branching": (lambda t: 1.0 if t < 2 else 2.0, lambda t: t + (t - 2).relu()),
}


@pytest.mark.parametrize(("law", "clock"), [(BENES, "branching"), (CIR, "smooth")])
def test_coefficients_that_change_in_time(law, clock):
    (rate, elapsed), theta, t = CLOCKS[clock], law.theta(), durations(11).cumsum(0)
    plain, dt = law.equation(theta), elapsed(t).diff()
    equation = FokkerPlanck(
        lambda t, x: rate(t) * plain.drift(t, x), lambda t, x: rate(t) * plain.diffusion(t, x)
    )
    x0, x1 = law.series(dt)
    found = log_transition(equation, x0, x1, t[:-1], t[1:])
    assert_right(found, law.log_density(theta, x0, x1, dt), theta)


def linear_law(matrix, diffusion, x0, dt, shift=0.0):
    points = [gaussian(x, 1e-30) for x in x0]
    return [evolved(point, matrix, diffusion, t, shift) for point, t in zip(points, dt)]


def test_noise_that_reaches_an_axis_through_a_nonlinear_drift():
    """An oscillator, whose position is seen through sinh."""
    theta, y0, dt = learnt(1.0, 0.4), randn(5, 2), durations(5, 0.01, 0.5)
    matrix = tensor([[0, 1], [0, -0.5]]) - theta[0] * tensor([[0, 0], [1, 0]])
    diffusion = theta[1] * tensor([[0, 0], [0, 1]])
    laws = linear_law(matrix, diffusion, y0, dt)
    y1 = torch.stack(
        [p.mean + p.scale_tril @ z for p, z in zip(laws, randn(5, 2, seed=1))]
    ).detach()

    def drift(t, x):
        position, speed = x.unbind(1)
        force = -theta[0] * position.asinh() - speed / 2
        return torch.stack([speed * (1 + position**2).sqrt(), force], 1)

    x0, x1 = (torch.stack([y[:, 0].sinh(), y[:, 1]], 1) for y in (y0, y1))
    truth = torch.stack([p.log_prob(y) for p, y in zip(laws, y1)]) - y1[:, 0].cosh().log()
    found = log_transition(FokkerPlanck(drift, theta[1] * tensor([[0, 0], [0, 1]])), x0, x1, 0, dt)
    assert_right(found, truth, theta)


def test_an_affine_drift_in_many_dimensions_is_exact_however_far_out():
    d, dt = 12, durations(12)
    matrix, shift = (randn(d, d) / 3 - torch.eye(d)).requires_grad_(), randn(d).requires_grad_()
    diffusion = torch.diag(tensor([0.0, 0.5] * (d // 2))).requires_grad_()
    x0, x1 = randn(12, d, seed=1), randn(12, d, seed=2)
    laws = linear_law(matrix, (diffusion + diffusion.T) / 2, x0, dt, shift)
    truth = torch.stack([p.log_prob(x) for p, x in zip(laws, x1)])
    found = log_transition(
        FokkerPlanck(lambda t, x: x @ matrix.T + shift, diffusion), x0, x1, 0, dt
    )
    assert truth.min() < -100
    assert_right(found, truth, matrix, shift, error=1e-7)


@pytest.mark.parametrize("amplitude", [0.0, 2.0])
def test_an_affine_drift_with_a_force_in_time(amplitude):
    theta, t = learnt(0.7, amplitude), durations(21, 0.2, 3.0).cumsum(0)[:, None]
    (rate, size), x = theta, randn(21, 5)
    forced = size * (rate * (3 * t).sin() - 3 * (3 * t).cos()) / (rate**2 + 9)
    decay = (-rate * t.diff(dim=0)).exp()
    gap = (x - forced)[1:] - decay * (x - forced)[:-1]
    equation = FokkerPlanck(lambda t, x: theta[1] * torch.sin(3 * t) - theta[0] * x, 0.5)
    found = log_transition(equation, x[:-1], x[1:], t[:-1, 0], t[1:, 0])
    assert_right(found, normal(gap, (1 - decay**2) / (2 * rate)).log().sum(1), theta)


@pytest.mark.parametrize(("wavenumber", "dt"), [(2.0, 0.5), (40.0, 0.5), (400.0, 1e-3)])
def test_a_drift_that_is_affine_only_at_todays_parameters(wavenumber, dt):
    """To first order, Girsanov's weight of the force a cos(k x), averaged over Brownian bridges."""
    size, x0 = learnt(0.0), randn(10, 1)
    x1 = x0 + dt**0.5 * randn(10, 1, seed=1)
    s = (torch.arange(20_000).double() + 0.5) / 20_000
    blur = (-(wavenumber**2) * dt * s * (1 - s) / 2).exp()
    slope = -wavenumber * ((wavenumber * x0.lerp(x1, s)).sin() * blur).mean(1, keepdim=True)
    exact = ((wavenumber * x1).sin() - (wavenumber * x0).sin()) / wavenumber - dt * slope / 2
    equation = FokkerPlanck(lambda t, x: size * (wavenumber * x).cos(), 0.5)
    (gradient,) = torch.autograd.grad(log_transition(equation, x0, x1, 0, dt).sum(), size)
    assert abs(gradient - exact.sum()) < 0.01 * exact.norm()


def test_a_relu_network_gives_a_density_with_the_right_gradient():
    """Over a long interval, against Boltzmann's law."""
    knots, heights = randn(24).requires_grad_(), (randn(24, seed=1) / 4).requires_grad_()
    line, x = torch.linspace(-9, 9, 9001, dtype=torch.float64)[:, None], randn(41, 1, seed=2)
    here, all_over = ((y - knots).relu() ** 2 @ heights - 3 * y[:, 0] ** 2 for y in (x[1:], line))
    equation = FokkerPlanck(lambda t, x: (x - knots).relu() @ heights - 3 * x[:, 0], 0.5)
    truth = here - all_over.logsumexp(0) - math.log(0.002)
    found = log_transition(equation, x[:-1] / 2, x[1:], 0, 50)
    assert_right(found, truth, heights, knots, error=50 * TOL)


def test_a_pair_far_in_the_tail_warns_and_pulls_the_right_way():
    theta, dt = BENES.theta(), durations(20)
    x0, x1 = BENES.series(dt)
    x1[7] += 25
    with pytest.warns(UserWarning, match="1 of 20 pairs, first pair 7, lie so far") as caught:
        found = log_transition(BENES.equation(theta), x0, x1, 0, dt)
    assert caught[0].filename == __file__
    truth = BENES.log_density(theta, x0, x1, dt)
    assert (found - truth)[torch.arange(20) != 7].abs().max() < 10 * TOL
    assert abs(found[7] / truth[7] - 1) < 0.01
    gradient, exact = (torch.autograd.grad(values[7], theta)[0] for values in (found, truth))
    assert (gradient - exact).norm() < 0.02 * exact.norm()


def test_the_true_likelihood_is_free_of_eulers_bias():
    (x,) = fit_series.simulate(1, 400, 0.5, seed=0)
    exact, euler = (fit_series.fit(f, x, 0.5)[2] for f in (fit_series.exact, fit_series.euler))
    assert abs(exact - 0.7) < 0.06 < 0.7 - euler
