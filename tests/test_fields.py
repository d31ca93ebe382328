"""What a field can do, on each kind of axis and in each kind of frame."""

import math

import pytest
import torch
from scipy import special, stats
from support import (
    banana,
    banana_points,
    distance,
    evolved,
    gaussian,
    points_of,
    randn,
    relative_error,
    shear,
    tensor,
    uniform,
)

from torchflow import (
    CoordinateFlowSolver,
    Field,
    Grid,
    Liouville,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)

NORMAL = gaussian(randn(5, seed=1), randn(5, 5) @ randn(5, 5).T / 5 + 0.3 * torch.eye(5))
PAIR = [
    gaussian([-1.0, 0.0, 1.0], [[1.0, 0.6, 0.2], [0.6, 1.0, 0.5], [0.2, 0.5, 1.0]]),
    gaussian([1.5, 1.0, -0.5], [[1.0, 0.6, 0.2], [0.6, 1.0, 0.5], [0.2, 0.5, 1.0]]),
]


def marginal_of(normal, axes):
    return gaussian(normal.mean[axes], normal.covariance_matrix[axes][:, axes])


def seeded_samples(u, *shape, seed=0):
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        return u.to_distribution().sample(shape)


@pytest.fixture(scope="module")
def correlated():
    return Field.from_distribution(NORMAL)


@pytest.fixture(scope="module")
def bimodal():
    return Field.from_function(lambda x: sum(part.log_prob(x).exp() for part in PAIR), tol=1e-6)


def bounded_density(x):
    """An angle, a walled variable on [0, 2], and a normal one whose mean is the walled one."""
    angle, wall, z = x.unbind(1)
    normal = torch.exp(-((z - wall) ** 2) / 2) / math.sqrt(2 * math.pi)
    return (1 + wall * angle.cos() / 4) / (2 * math.pi) * (1 + wall) / 4 * normal


@pytest.fixture(scope="module")
def bounded():
    grid = Grid([PeriodicAxis(-math.pi, math.pi), WalledAxis(0, 2), OpenAxis()])
    return Field.from_function(bounded_density, grid)


@pytest.fixture(scope="module", params=["polynomial", "characteristic"])
def curved(request):
    solver = CoordinateFlowSolver(Liouville(shear), flow=request.param, tol=1e-6)
    u = solver(gaussian([0.0, 0.0], 1.0), [0.0, 0.5])[-1]
    assert u.frame.kind == request.param
    return u


def test_integrals_of_a_gaussian(correlated):
    covariance = NORMAL.covariance_matrix
    assert float(correlated.integral()) == pytest.approx(1, rel=1e-7)
    assert float(correlated.norm()) == pytest.approx(
        float((4 * math.pi * covariance).det()) ** -0.25
    )
    assert relative_error(correlated.mean(), NORMAL.mean) < 1e-7
    assert relative_error(correlated.covariance(), covariance) < 1e-7


def test_moments_are_those_of_the_normalised_field(bimodal):
    gap = PAIR[0].mean - PAIR[1].mean
    assert float(bimodal.integral()) == pytest.approx(2, rel=1e-5)
    assert float(bimodal.normalize().integral()) == pytest.approx(1, rel=1e-12)
    assert relative_error(bimodal.mean(), (PAIR[0].mean + PAIR[1].mean) / 2) < 1e-5
    covariance = PAIR[0].covariance_matrix + gap[:, None] * gap / 4
    assert relative_error(bimodal.covariance(), covariance) < 1e-5


def test_a_rule_on_a_line_leaves_far_tails_and_jumps_to_other_methods():
    u = Field.from_distribution(torch.distributions.Normal(tensor(0.0), 1.0))
    for rate in (1.0, 6.0):
        average = u.expectation(lambda x, rate=rate: (rate * x[:, 0]).exp())
        assert float(average) == pytest.approx(math.exp(rate**2 / 2), rel=1e-8)
    above = u.expectation(lambda x: 1.0 + (x[:, 0] > 0.004)) - 1
    assert float(above) == pytest.approx(math.erfc(0.004 / 2**0.5) / 2, abs=5e-4)


def test_smooth_expectations(correlated):
    k = randn(5, seed=2) / 2
    phase, damping = k @ NORMAL.mean, torch.exp(-k @ NORMAL.covariance_matrix @ k / 2)
    found = correlated.expectation(lambda x: torch.stack([(x @ k).cos(), (x @ k).sin()], 1))
    assert relative_error(found, damping * torch.stack([phase.cos(), phase.sin()])) < 1e-6
    squares = correlated.expectation(lambda x: x[:, 3] ** 2)
    assert squares.shape == ()
    assert float(squares) == pytest.approx(float(NORMAL.mean[3] ** 2 + NORMAL.variance[3]))


def test_the_probability_of_an_event():
    u = Field.from_distribution(gaussian([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]]))
    assert float(u.expectation(lambda x: (x > 0).all(1))) == pytest.approx(1 / 3, abs=1e-3)


@pytest.mark.parametrize(("d", "level"), [(1, 3.0), (1, 5.0), (2, 5.0), (5, 3.0)])
def test_the_probability_of_a_rare_event(d, level):
    u = Field.from_distribution(gaussian([0.0] * d, 1.0))
    found = float(u.expectation(lambda x: x[:, -1] > level))
    assert found == pytest.approx(stats.norm.sf(level), rel=0.05)


@pytest.mark.parametrize("axes", [[0], [4], [1, 3], [4, 0, 2], [4, 3, 2, 1, 0]], ids=str)
def test_marginals_in_a_frame_that_mixes_the_axes(correlated, axes):
    assert distance(correlated.marginal(axes), marginal_of(NORMAL, axes)) < 1e-6


@pytest.mark.parametrize("axes", [[1], [2, 0]], ids=str)
def test_marginals_of_a_mixture(bimodal, axes):
    parts = [marginal_of(part, axes) for part in PAIR]
    x = torch.cat([points_of(part) for part in parts])
    truth = sum(part.log_prob(x).exp() for part in parts)
    assert relative_error(bimodal.marginal(axes)(x), truth) < 1e-5


def test_integrals_with_walls_and_angles(bounded):
    assert float(bounded.integral()) == pytest.approx(1, rel=1e-7)
    assert relative_error(bounded.mean(), tensor([0, 7 / 6, 7 / 6])) < 1e-7
    spread = 5 / 3 - (7 / 6) ** 2
    expected = tensor([[spread, spread], [spread, spread + 1]])
    assert relative_error(bounded.covariance()[1:, 1:], expected) < 1e-7
    assert float(bounded.expectation(lambda x: x[:, 0].cos())) == pytest.approx(7 / 48)


def test_marginals_with_walls_and_angles(bounded):
    x = uniform([0, -3], [2, 3])
    wall, angle = x.unbind(1)
    joint = (1 + wall * angle.cos() / 4) / (2 * math.pi) * (1 + wall) / 4
    assert relative_error(bounded.marginal([1, 0])(x), joint) < 1e-7
    assert relative_error(bounded.marginal(1)(wall), (1 + wall) / 4) < 1e-7


def test_marginals_with_a_wall_in_a_frame_that_mixes_the_other_axes():
    def profile(wall):
        return 2 * (1 - wall**2 * (3 - 2 * wall))

    normal, matrix = gaussian([1.0, 2.0], 1.0), tensor([[-1, 1], [-1, 0]])
    grid = Grid([WalledAxis(0, 1), OpenAxis(), OpenAxis()])
    start = Field.from_function(lambda x: profile(x[:, 0]) * normal.log_prob(x[:, 1:]).exp(), grid)
    equation = Liouville(torch.block_diag(tensor([[0]]), matrix))
    u = CoordinateFlowSolver(equation, flow="affine", tol=1e-6)(start, [0, 0.5])[-1]
    assert not u.frame.diagonal
    last, x = marginal_of(evolved(normal, matrix, 0 * matrix, 0.5), [1]), uniform([-1, 0], [3, 1])
    truth = last.log_prob(x[:, :1]).exp() * profile(x[:, 1])
    assert relative_error(u.marginal([2, 0])(x), truth) < 1e-5


def test_products_and_samples_with_walls_and_angles(bounded):
    x = uniform([-3, 0, -2], [3, 2, 4])
    product = bounded.multiply(lambda x: torch.exp(x[:, 0].sin() - x[:, 2] ** 2))
    truth = bounded_density(x) * torch.exp(x[:, 0].sin() - x[:, 2] ** 2)
    assert relative_error(product(x), truth) < 1e-6
    assert relative_error(bounded.reframe()(x), bounded_density(x)) < 1e-7
    _, wall, z = seeded_samples(bounded, 20_000).T
    assert stats.kstest(wall, lambda w: w / 4 + w * w / 8).pvalue > 1e-3
    assert stats.kstest(z - wall, "norm").pvalue > 1e-3


def test_there_is_no_probability_beyond_a_wall(bounded):
    with pytest.warns(UserWarning, match="1 of 2 points"):
        logs = bounded.to_distribution().log_prob([[0.0, 1.0, 1.0], [0.0, -0.5, 1.0]])
    assert float(logs[0]) == pytest.approx(math.log(bounded_density(tensor([[0.0, 1.0, 1.0]]))))
    assert logs[1] < math.log(1e-7)


@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_a_bayes_update_is_the_kalman_update(correlated, noise):
    row, covariance = randn(5, seed=3), NORMAL.covariance_matrix
    observed = row @ NORMAL.mean + 1.0
    posterior = correlated.multiply(lambda x: torch.exp(-((x @ row - observed) ** 2) / 2 / noise))
    gain = covariance @ row / (row @ covariance @ row + noise)
    truth = gaussian(NORMAL.mean + gain, covariance - gain[:, None] * (row @ covariance))
    assert distance(posterior.normalize(), truth) < 1e-6
    assert max(posterior.ranks) == 1


@pytest.mark.parametrize("place", [2.0, 4.0, 6.0, 9.0])
def test_a_product_in_the_tail_is_right_or_refused(bimodal, place):
    window = gaussian([place] * 3, 0.01)
    try:
        product = bimodal.multiply(lambda x: window.log_prob(x).exp())
    except ValueError as error:
        assert place > 2
        assert "tail" in str(error)
    else:
        x = points_of(window)
        truth = sum((part.log_prob(x) + window.log_prob(x)).exp() for part in PAIR)
        assert relative_error(product(x), truth) < 0.03


def test_a_product_with_a_window_far_narrower_than_the_field():
    u, window = Field.from_distribution(gaussian([0.0] * 3, 1.0)), gaussian([0.5] * 3, 1e-6)
    x = points_of(window)
    truth = (gaussian([0.0] * 3, 1.0).log_prob(x) + window.log_prob(x)).exp()
    assert relative_error(u.multiply(lambda x: window.log_prob(x).exp())(x), truth) < 1e-6


def test_a_zero_field(correlated):
    zero = correlated.multiply(lambda x: 0.0)
    assert not zero(points_of(NORMAL)).any()
    assert (
        zero.integral() == zero.norm() == zero.marginal([1, 2]).norm() == zero.reframe().norm() == 0
    )
    for method in (zero.normalize, zero.mean, zero.covariance, zero.to_distribution):
        with pytest.raises(ValueError, match="integral is zero"):
            method()


def test_reframing_finds_a_hidden_product():
    turn = tensor([[0.8, 0.6], [-0.6, 0.8]])

    def function(x):
        y = x @ turn.T
        return torch.exp(-(y[:, 0] ** 2) / 2 - 2 * y[:, 1] ** 2) * (1 + y.square()).prod(1)

    u = Field.from_function(function, Grid.periodic([(-8, 8)] * 2, 64), tol=1e-5)
    better, x = u.reframe(), randn(300, 2)
    assert max(better.ranks) <= 2 < 6 < max(u.ranks)
    assert relative_error(better(x), function(x)) < 1e-4


def test_no_method_changes_a_field(bimodal):
    x = randn(20, 3)
    before = bimodal(x)
    for core in [*bimodal.cores, *bimodal.to_tntorch().cores]:
        core.zero_()
    bimodal.mean().zero_()
    bimodal.ranks.clear()
    bimodal.normalize()
    assert torch.equal(bimodal(x), before)
    assert len(bimodal.ranks) == 4


def test_log_prob_and_moments_of_the_distribution(correlated):
    distribution, x = correlated.to_distribution(), points_of(NORMAL).view(8, 50, 5)
    assert (distribution.log_prob(x) - NORMAL.log_prob(x)).abs().max() < 1e-4
    assert relative_error(distribution.mean, NORMAL.mean) < 1e-7
    assert relative_error(distribution.variance, NORMAL.variance) < 1e-7


@pytest.mark.parametrize("reach", [12.0, 100.0, 1e4])
def test_log_prob_in_the_far_tail_is_finite_and_slopes_toward_the_mass(bimodal, reach):
    directions = torch.nn.functional.normalize(randn(50, 3), dim=1)
    x = (reach * directions).requires_grad_()
    with pytest.warns(UserWarning, match="stand-in"):
        logs = bimodal.to_distribution().log_prob(x)
    (gradient,) = torch.autograd.grad(logs.sum(), x)
    assert logs.isfinite().all()
    assert logs.max() < math.log(1e-6)
    assert ((gradient * directions).sum(1) < 0).all()


def test_samples_follow_the_density(bimodal):
    x = seeded_samples(bimodal, 20_000)
    for direction in [*torch.eye(3).double(), *randn(3, 3)]:
        width = float(direction @ PAIR[0].covariance_matrix @ direction) ** 0.5
        a, b = (stats.norm(float(direction @ part.mean), width) for part in PAIR)
        test = stats.kstest(x @ direction, lambda z, a=a, b=b: (a.cdf(z) + b.cdf(z)) / 2)
        assert test.pvalue > 1e-3


@pytest.mark.parametrize("shape", [(), (0,), (7,), (2, 3)], ids=str)
def test_samples_have_any_shape_and_follow_the_seed(correlated, shape):
    first = seeded_samples(correlated, *shape)
    assert first.shape == (*shape, 5)
    assert torch.equal(first, seeded_samples(correlated, *shape))
    assert (first != seeded_samples(correlated, *shape, seed=1)).all()


def test_a_field_that_changes_sign_is_no_distribution():
    u = Field.from_function(lambda x: (1 + x[:, 0]) * torch.exp(-(x[:, 0] ** 2)), center=[0.0])
    with pytest.raises(ValueError, match="negative"):
        u.to_distribution()


def test_values_and_frame_when_curved(curved):
    x = banana_points(0.5)
    assert relative_error(curved(x), banana(x, 0.5)) < 1e-5
    assert relative_error(curved.frame.inverse(curved.frame(x)), x) < 1e-6
    assert relative_error(curved.reframe()(x), banana(x, 0.5)) < 1e-5
    assert relative_error(curved.to(torch.float32)(x), banana(x, 0.5)) < 1e-4
    assert (
        relative_error(Field.from_tntorch(curved.to_tntorch(), curved.grid)(x), banana(x, 0.5))
        < 1e-5
    )
    assert curved.frame.kind in repr(curved)


def test_integrals_when_curved(curved):
    assert float(curved.integral()) == pytest.approx(1, rel=1e-5)
    assert float(curved.norm()) == pytest.approx((4 * math.pi) ** -0.5, rel=1e-5)
    assert relative_error(curved.mean(), tensor([0, 0.25])) < 1e-5
    assert relative_error(curved.covariance(), tensor([[1, 0], [0, 1.125]])) < 1e-5
    assert float(curved.expectation(lambda x: x[:, 0] ** 2 * x[:, 1])) == pytest.approx(
        0.75, rel=1e-5
    )


def test_marginals_when_curved(curved):
    z = torch.linspace(-3, 4, 50, dtype=torch.float64)
    nodes, weights = map(tensor, special.roots_legendre(200))
    slices = banana(torch.cartesian_prod(z, 8 * nodes).flip(1), 0.5).view(50, -1)
    assert relative_error(curved.marginal([1])(z), slices @ (8 * weights)) < 1e-5
    assert distance(curved.marginal([0]), gaussian([0.0], 1.0)) < 1e-5


def test_products_when_curved(curved):
    x, product = banana_points(0.5), curved.multiply(lambda x: torch.exp(-((x[:, 1] - 1) ** 2)))
    assert relative_error(product(x), banana(x, 0.5) * torch.exp(-((x[:, 1] - 1) ** 2))) < 1e-5
    assert float(product.normalize().integral()) == pytest.approx(1)


def test_the_distribution_when_curved(curved):
    x = banana_points(0.5)
    assert (curved.to_distribution().log_prob(x) - banana(x, 0.5).log()).abs().max() < 1e-2
    with pytest.warns(UserWarning, match="stand-in"):
        assert curved.to_distribution().log_prob(30 * x).isfinite().all()
    samples = seeded_samples(curved, 5000)
    assert stats.kstest(samples[:, 1] - samples[:, 0] ** 2 / 4, "norm").pvalue > 1e-3


def test_a_curved_field_starts_the_next_solve(curved):
    solver = CoordinateFlowSolver(Liouville(shear), flow=curved.frame.kind, tol=1e-6)
    x = banana_points()
    assert relative_error(solver(curved, [0.5, 1.0])[-1](x), banana(x)) < 1e-5
