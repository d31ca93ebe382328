"""The derivative as a problem of its own: each route against a closed form or differences."""

import math

import pytest
import torch
from support import evolved, gaussian, randn, tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, kl_divergence

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    PeriodicAxis,
    WalledAxis,
)
from torchflow.gradients.grid import legs
from torchflow.gradients.paths import route as sampling
from torchflow.mesh import record

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def gap(found, expected):
    return float((found - expected).norm() / expected.norm())


def solve(equation, start, t=(0, 1), tol=1e-3):
    return CoordinateFlowSolver(equation, tol=tol)(start, t)


def slope(loss, theta):
    return torch.autograd.grad(loss, theta)[0]


def differences(total, theta, step=0.02):
    steps = step * torch.eye(len(theta), dtype=torch.float64)
    with torch.no_grad():
        return torch.stack([total(theta + h) - total(theta - h) for h in steps]) / (2 * step)


def zeros(count):
    return torch.zeros(count, dtype=torch.float64, requires_grad=True)


def likelihood(u, x):
    return u.to_distribution().log_prob(x).mean()


@pytest.mark.parametrize(
    ("d", "cubic", "engine"), [(12, 0.0, "gaussian"), (2, 0.5, "dense"), (4, 0.5, "sweeps")]
)
def test_the_run_is_the_same_with_and_without_gradients(d, cubic, engine):
    rate, x = tensor(1.0).requires_grad_(), 0.5 * randn(20, d)
    equation = FokkerPlanck(lambda t, x: 0.3 * x.roll(1, 1) - rate * x - cubic * x**3, 0.5)
    solution = solve(equation, gaussian([0.2] * d, 0.4), (0, 0.3))
    with torch.no_grad():
        plain = solve(equation, gaussian([0.2] * d, 0.4), (0, 0.3))
    assert solution.stats == plain.stats
    assert solution.stats.engine == engine
    assert solution[-1](x).requires_grad
    assert torch.equal(solution[-1](x), plain[-1](x))


def test_the_likelihood_of_a_whole_matrix_in_forty_dimensions():
    identity, x = torch.eye(40, dtype=torch.float64), 0.7 * randn(50, 40)
    matrix, start = (0.1 * randn(40, 40) - identity).requires_grad_(), gaussian([0.3] * 40, 0.4)
    solution = solve(FokkerPlanck(matrix, 0.5), start)
    expected = slope(evolved(start, matrix, identity / 2, 1.0).log_prob(x).mean(), matrix)
    assert gap(slope(likelihood(solution[-1], x), matrix), expected) < 1e-9
    assert solution.gradient.route == "gaussian"


def test_a_mixture_has_gradients_for_its_weights_and_its_means():
    theta, x, identity = zeros(3), randn(6, 2), torch.eye(2, dtype=torch.float64)
    logits, means = theta[0] * tensor([1, 0]), tensor([[-1, 0], [1, 0.5]]) + theta[1]
    start = MixtureSameFamily(Categorical(logits=logits), MultivariateNormal(means, identity / 3))
    matrix = (theta[2] - 1) * identity
    solution = solve(FokkerPlanck(matrix, 0.5), start)
    parts = [evolved(gaussian(mean, 1 / 3), matrix, identity / 2, 1.0) for mean in means]
    truth = logits.softmax(0) @ torch.stack([part.log_prob(x).exp().sum() for part in parts])
    (found,) = torch.autograd.grad(solution[-1](x).sum(), theta, retain_graph=True)
    assert gap(found, slope(truth, theta)) < 1e-9


def sine_response(k, mean, variance):
    """∂ mean(1) / ∂a for the drift −x + a sin kx at a = 0, with D = 1/2."""
    t = (torch.arange(2000, dtype=torch.float64) + 0.5) / 2000
    spread = 0.5 + (variance - 0.5) * (-2 * t).exp()
    return ((t - 1).exp() * (k * mean * (-t).exp()).sin() * (-k * k * spread / 2).exp()).mean()


@pytest.mark.parametrize(("d", "route", "bound"), [(1, "grid", 3e-3), (8, "paths", 0.03)])
def test_an_affine_drift_whose_derivative_is_not(d, route, bound):
    a = zeros(1)
    solution = solve(
        FokkerPlanck(lambda t, x: a * (2 * x).sin() - x, 0.5), gaussian([1.0] * d, 0.2)
    )
    assert gap(slope(solution[-1].mean().mean(), a), sine_response(2, 1.0, 0.2)) < bound
    assert (solution.stats.engine, solution.gradient.route) == ("gaussian", route)


def test_a_change_that_is_finer_than_the_solution():
    a = zeros(1)
    drift = lambda t, x: a * torch.exp(-(((x - 0.3) / 0.03) ** 2) / 2) - x  # noqa: E731
    u = solve(FokkerPlanck(drift, 0.5), gaussian([0.0], 0.5))[-1]
    average = 0.03 / math.sqrt(0.5009) * math.exp(-(0.3**2) / 2 / 0.5009)
    assert gap(slope(u.mean()[0], a), tensor(average * (1 - math.exp(-1)))) < 0.016


WINDOWS = {
    "box": (lambda t: ((t > 0.4) & (t < 0.6)).double(), math.exp(-0.4) - math.exp(-0.6)),
    "pulse": (
        lambda t: torch.exp(-(((t - 0.5) / 0.02) ** 2)),
        0.02 * math.sqrt(math.pi) * math.exp(-0.5 + 1e-4),
    ),
}


@pytest.mark.parametrize(
    ("window", "size", "d", "bend", "bound"),
    [
        ("box", 1.0, 2, 0, 1e-3),
        ("box", 0.0, 2, 0, 1e-3),
        ("pulse", 0.0, 2, 0, 1e-3),
        ("box", 0.0, 1, 1, 1e-2),
        ("box", 0.0, 5, 1, 0.03),
    ],
)
def test_a_parameter_that_acts_for_a_while(window, size, d, bend, bound):
    """A `bend` is odd, so that it adds nothing to the mean but rules out the closed form."""
    a, (shape, expected) = tensor(size).requires_grad_(), WINDOWS[window]
    equation = FokkerPlanck(lambda t, x: a * shape(t) * (1 + bend * x.sin()) - x, 0.5)
    u = solve(equation, gaussian([0.0] * d, 0.5))[-1]
    assert gap(slope(u.mean()[0], a), tensor(expected)) < bound


def well(theta):
    return FokkerPlanck(
        lambda t, x: theta[0] * (x + 0.5).cos() - x - x**3 / 2,
        lambda t, x: 0.5 + theta[1] * (1 + x.sin()) / 2,
    )


LINE, OTHER = tensor([[-0.7], [0.1], [0.9]]), gaussian([0.3], 0.8)
LOSSES = {
    "norm": lambda u: u.norm(),
    "entropy": lambda u: u.to_distribution().entropy(),
    "divergence": lambda u: kl_divergence(u.to_distribution(), OTHER),
    "cdf": lambda u: u.to_distribution().cdf(LINE).sum(),
    "icdf": lambda u: u.to_distribution().icdf(tensor([0.2, 0.7])).sum(),
    "posterior": lambda u: u.multiply(lambda x: OTHER.log_prob(x).exp()).normalize()(LINE)[0],
    "evidence": lambda u: u.multiply(lambda x: OTHER.log_prob(x).exp()).integral(),
    "score": lambda u: score(u).square().sum(),
    "refitted": lambda u: Field.from_function(lambda x: u(x) ** 2, center=[0], tol=1e-4).integral(),
}


@torch.enable_grad()
def score(u):
    x = LINE.clone().requires_grad_()
    return torch.autograd.grad(u.to_distribution().log_prob(x).sum(), x, create_graph=True)[0]


@pytest.mark.parametrize("name", LOSSES)
def test_every_kind_of_loss(name):
    def total(theta, tol=1e-5):
        return LOSSES[name](solve(well(theta), gaussian([0.5], 0.3), (0, 0.4), tol)[-1])

    theta, tol = zeros(2), 1e-3 if name == "refitted" else 1e-5  # a tape is dear
    assert gap(slope(total(theta, tol), theta), differences(total, theta, 0.03)) < 5e-3


def test_an_event():
    """Under the drift a − x from N(0, 1/2), only the mean moves."""
    a = zeros(1)
    u = solve(FokkerPlanck(lambda t, x: a - x, 0.5), gaussian([0.0, 0.0], 0.5))[-1]
    expected = math.exp(-(0.37**2)) / math.sqrt(math.pi) * (1 - math.exp(-1))
    assert gap(slope(u.expectation(lambda x: x[:, 0] > 0.37), a), tensor(expected)) < 5e-3


def test_a_filter_passes_its_adjoint_from_solve_to_solve():
    def total(theta):
        belief, evidence = MultivariateNormal(0.5 + theta[:1], tensor([[0.3]])), 0
        for seen in (0.8, -0.2, 0.4):
            prior = solve(well(theta), belief, (0, 0.3), 1e-5)[-1]
            product = prior.multiply(lambda x: (-(1 + theta[1]) * (x[:, 0] - seen) ** 2).exp())  # noqa: B023
            belief, evidence = product.normalize(), evidence + product.integral().log()
        return evidence + belief.mean()[0]

    theta = zeros(2)
    assert gap(slope(total(theta), theta), differences(total, theta)) < 3e-3


def test_survival_between_walls():
    """Of the slowest mode, e^(−(D π² / 4 + rate) t) is left."""
    theta, grid = zeros(2), Grid([WalledAxis(-1, 1, boundary="absorbing")])
    start = Field.from_function(lambda x: torch.cos(math.pi / 2 * x[:, 0]), grid)
    equation = AdvectionDiffusionReaction(None, 0.5 + theta[0], lambda t, x, u: -theta[1] * u)
    solution = solve(equation, start, (0, 2), 1e-5)
    assert gap(slope(solution[-1].integral().log(), theta), -2 * tensor([math.pi**2 / 4, 1])) < 1e-4
    assert solution.gradient.route == "grid"


def test_a_drift_with_a_kink_that_moves():
    """At rest, the density is exp(−V / D) with V = x²/2 + a · relu(x − b)²/2."""
    theta, x = tensor([1.0, 0.3]).requires_grad_(), torch.linspace(-6, 6, 24001).double()
    equation = FokkerPlanck(lambda t, x: -x - theta[0] * (x - theta[1]).relu(), 0.5)
    found = slope(likelihood(solve(equation, gaussian([0.0], 0.4), (0, 8))[-1], LINE), theta)
    logs = [-(z**2) - theta[0] * (z - theta[1]).relu() ** 2 for z in (LINE, x)]
    assert gap(found, slope(logs[0].mean() - logs[1].logsumexp(0), theta)) < 0.016


def test_legs_that_are_marched_again_give_the_same_gradient(monkeypatch):
    def found():
        theta = zeros(2)
        return slope(solve(well(theta), gaussian([2.0], 0.02), (0, 0.5, 1))[-1].mean()[0], theta)

    kept = found()
    monkeypatch.setattr(record, "KEPT", 1)
    whole = found()
    monkeypatch.setattr(legs, "KEPT", 1)
    assert gap(found(), whole) < 1e-9 and gap(kept, whole) < 1e-3


def test_the_backward_pass_reuses_the_forward_run(monkeypatch):
    theta = zeros(2)
    mean = solve(well(theta), gaussian([2.0], 0.02), (0, 0.5, 1))[-1].mean()[0]
    monkeypatch.setattr(legs, "marched_again", None)
    assert slope(mean, theta).abs().min() > 0.01


@pytest.mark.parametrize(("d", "bound"), [(1, 1e-2), (4, 0.03)])
def test_a_steady_state(d, bound):
    theta, x = tensor([0.2, 0.5]).requires_grad_(), torch.linspace(-5, 5, 2001).double()
    equation = FokkerPlanck(lambda t, x: theta[0] - x - x**3, theta[1])
    u = CoordinateFlowSolver(equation, tol=1e-3).steady_state(gaussian([0.0] * d, 0.4)).field
    (found,) = torch.autograd.grad(
        u.covariance().trace() + u.mean().sum(), theta, retain_graph=True
    )
    odds = ((theta[0] * x - x**2 / 2 - x**4 / 4) / theta[1]).softmax(0)
    assert gap(found, slope(d * (odds @ x**2 - (odds @ x) ** 2 + odds @ x), theta)) < bound


def test_a_gaussian_steady_state():
    theta = tensor([2.0, 0.5]).requires_grad_()
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -theta[0] * x, theta[1]))
    variance = solver.steady_state(gaussian([1.0] * 6, 1.0)).field.covariance()[0, 0]
    assert gap(slope(variance, theta), slope(theta[1] / theta[0], theta)) < 1e-3


SITES = {
    "likelihood": lambda u, x: u.to_distribution().log_prob(x).sum(),
    "variance": lambda u, x: u.covariance().trace(),
}


@pytest.mark.parametrize("name", SITES)
def test_paths_against_sites_that_are_solved_one_by_one(name):
    """Independent sites, with a noise that varies and a start that learns."""
    x = 0.9 + 0.15 * randn(40, 4)

    def solution(theta, d, tol):
        start = MultivariateNormal(0.5 + theta[2].expand(d), 0.3 * torch.eye(d).double())
        equation = well(theta + tensor([0.3, 0.2, 0]))
        return solve(equation, start, (0, 0.4), tol)

    def one_by_one(theta):
        u = solution(theta, 1, 1e-6)[-1]
        return SITES[name](u, x.view(-1, 1)) * (1 if name == "likelihood" else 4)

    theta = zeros(3)
    many = solution(theta, 4, 1e-3)
    assert gap(slope(SITES[name](many[-1], x), theta), differences(one_by_one, theta)) < 0.03
    assert many.gradient.route == "paths"
    assert 0 < many.gradient.error_estimate < 0.016


def test_paths_on_angles():
    """Under diffusion alone, the mean of cos θ decays as e^(−D t)."""
    noise, grid = tensor(0.5).requires_grad_(), Grid([PeriodicAxis(-math.pi, math.pi)] * 4)
    start = Field.from_function(lambda x: (1 + 0.8 * x.cos()).prod(1), grid)
    mean = solve(FokkerPlanck(0.0, noise), start)[-1].expectation(lambda x: x.cos().mean(1))
    assert gap(slope(mean, noise), tensor(-0.4 * math.exp(-0.5))) < 0.03


def test_paths_repeat_and_say_when_they_miss_their_tolerance(monkeypatch):
    def found():
        a = zeros(1)
        equation = FokkerPlanck(lambda t, x: a * (4 * x).sin() - x, 0.5)
        solution = solve(equation, gaussian([0.3] * 6, 0.2), tol=1e-6)
        with pytest.warns(RuntimeWarning, match="gradient's error may be"):
            return slope(solution[-1].mean()[0], a), solution.gradient.error_estimate

    monkeypatch.setattr(sampling, "_MAX_WORK", 1)
    (first, error), (second, _) = found(), found()
    assert torch.equal(first, second)
    assert gap(first, sine_response(4, 0.3, 0.2)) < 3 * error < 1


def test_paths_for_an_event():
    """Under the drift a − x from N(0, 1/2), only the mean moves."""
    a = zeros(1)
    solution = solve(FokkerPlanck(lambda t, x: a - x, 0.5), gaussian([0.0] * 4, 0.5), (0, 0.3))
    expected = math.exp(-(0.37**2)) / math.sqrt(math.pi) * (1 - math.exp(-0.3))
    found = slope(solution[-1].expectation(lambda x: (x > 0.37).double().mean(1)), a)
    assert gap(found, tensor(expected)) < 0.03


def test_paths_take_turns_over_many_data():
    """The second parameter rules out the closed form, which still holds for the first."""
    theta, x, start = zeros(2), 0.6 + 0.5 * randn(5000, 4), gaussian([0.0] * 4, 0.5)
    drift = lambda t, x: theta[0] + theta[1] * x.sin() - x  # noqa: E731
    solution = solve(FokkerPlanck(drift, 0.5), start, (0, 0.3))
    expected = 2 * x.mean(0).sum() * (1 - math.exp(-0.3))
    assert gap(slope(likelihood(solution[-1], x), theta)[0], expected) < 0.03
    assert solution.gradient.route == "paths"


def test_paths_do_not_vouch_for_a_drift_that_jumps():
    a = tensor(1.0).requires_grad_()
    equation = FokkerPlanck(lambda t, x: -a * x.sign(), 0.5)
    solution = solve(equation, gaussian([0.3] * 4, 0.2), (0, 0.1), 0.1)
    with pytest.warns(RuntimeWarning, match="may be wrong: the drift has a jump"):
        solution[-1].mean()[0].backward()


@pytest.mark.parametrize(("d", "axes"), [(2, [1]), (3, [2, 0]), (6, [1])])
def test_the_likelihood_of_a_marginal(d, axes):
    identity, x = torch.eye(d, dtype=torch.float64), 0.9 + 0.4 * randn(20, len(axes))
    matrix, start = (
        (0.5 * identity.roll(1, 0) - identity).requires_grad_(),
        gaussian([0.3] * d, 0.3),
    )
    solution = solve(FokkerPlanck(matrix, 0.5), Field.from_distribution(start), (0, 0.3))
    law = evolved(start, matrix, identity / 2, 0.3)
    truth = MultivariateNormal(law.mean[axes], law.covariance_matrix[axes][:, axes])
    found = slope(likelihood(solution[-1].marginal(axes), x), matrix)
    assert gap(found, slope(truth.log_prob(x).mean(), matrix)) < 5e-3
    assert solution.gradient.route == "gaussian"


def test_a_relu_network_against_finite_volumes():
    weights = [randn(2, 8, seed=1), 0.5 * randn(8, seed=2), 0.15 * randn(8, 2, seed=3)]
    theta, start = (
        torch.cat([w.flatten() for w in weights]).requires_grad_(),
        gaussian([0.3, 0], 0.2),
    )

    def drift(t, x):
        return (x @ theta[:16].view(2, 8) + theta[16:24]).relu() @ theta[24:].view(8, 2) - x

    h, steps = 0.05, 400
    cells = torch.cartesian_prod(*[h * torch.arange(-60, 61).double()] * 2).view(121, 121, 2)
    speeds = [drift(0, cells + h / 2 * torch.eye(2)[k])[..., k] for k in range(2)]
    u, chosen = start.log_prob(cells).exp(), (60 + 9 * randn(2, 100)).long().unbind()
    for _ in range(steps):
        ahead = [u.roll(-1, k) for k in range(2)]
        fluxes = [f * (u + v) / 2 - 0.3 * (v - u) / h for f, v in zip(speeds, ahead)]
        u = u - 0.5 / steps / h * sum(flux - flux.roll(1, k) for k, flux in enumerate(fluxes))
    solution = solve(FokkerPlanck(drift, 0.3), start, (0, 0.5))
    found = slope(likelihood(solution[-1], cells[chosen]), theta)
    assert gap(found, slope(u[chosen].log().mean(), theta)) < 0.03


def test_what_the_edges_of_a_grid_take_is_counted():
    """A van der Pol oscillator's far tail moves fast with the noise, and moments weigh it."""

    def total(noise, tol=1e-5):
        def drift(t, x):
            return torch.stack([x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)

        equation = FokkerPlanck(drift, noise * tensor([0, 1]))
        u = solve(equation, gaussian([1.0, 0], 0.1), (0, 3), tol)[-1]
        return u.covariance()[0].sum() + u.mean()[1]

    noise = tensor([0.2]).requires_grad_()
    assert gap(slope(total(noise, 1e-3), noise), differences(total, noise, 0.005)) < 0.016
