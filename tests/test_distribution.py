"""A field as a torch distribution, and its conditionals, against closed forms and quadrature."""

import copy
import math
import warnings
from dataclasses import replace

import pytest
import torch
from scipy import integrate, stats
from support import banana, distance, evolved, gaussian, randn, relative_error, shear, tensor
from torch import distributions as laws
from torch.distributions import kl_divergence

from torchflow import (
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)
from torchflow.space.frames import Frame

pytestmark = pytest.mark.filterwarnings("error:.*not resolved")
UNIT = Grid([WalledAxis(0, 1)])


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def dense(d, seed=0):
    factor = randn(d, d, seed=seed)
    return gaussian(randn(d, seed=seed + 1), factor @ factor.T / d + 0.3 * torch.eye(d))


def given(normal, axes, values):
    """The Gaussian's conditional, by Schur's complement."""
    kept, c = [k for k in range(len(normal.mean)) if k not in axes], normal.covariance_matrix
    gain = c[kept][:, axes] @ c[axes][:, axes].inverse()
    spread = c[kept][:, kept] - gain @ c[axes][:, kept]
    mean = normal.mean[kept] + gain @ (tensor(values) - normal.mean[axes])
    return gaussian(mean, (spread + spread.T) / 2)


def log_humped(z):
    """The law (1 + z²) φ(z) / 2, of variance 2, on each axis."""
    return (((1 + z * z) / 2).log() - z * z / 2 - math.log(2 * math.pi) / 2).sum(-1)


def humped(matrix, tol=1e-6):
    """The field of x = matrix · z."""
    inverse, log_volume = matrix.inverse(), matrix.slogdet()[1]
    return Field.from_function(
        lambda x: (log_humped(x @ inverse.T) - log_volume).exp(), center=[0] * len(matrix), tol=tol
    )


def two_humps(shift=1.5):
    means = torch.stack([-tensor(shift), tensor(shift) / 2])
    weights = laws.Categorical(tensor([0.4, 0.6]))
    return laws.MixtureSameFamily(weights, laws.Normal(means, tensor([0.6, 0.8])))


def assert_alike(found, expected, parameter, tol):
    """In value, and in derivative."""
    slopes = [torch.autograd.grad(z, parameter, retain_graph=True)[0] for z in (found, expected)]
    assert relative_error(found, expected.detach()) < tol
    assert relative_error(*slopes) < tol


@pytest.fixture(scope="module")
def learnt():
    """A rate, the solution that depends on it, and its closed form."""
    rate, matrix, start = tensor(0.7).requires_grad_(), tensor([[1, 0.6], [-0.2, 1]]), dense(2)
    u = CoordinateFlowSolver(FokkerPlanck(-rate * matrix, 0.5), tol=1e-4)(start, [0, 1])[-1]
    return rate, u, evolved(start, -rate * matrix, 0.5 * torch.eye(2), 1.0)


@pytest.mark.parametrize("d", [1, 3, 20])
def test_entropy_divergence_and_covariance_of_a_gaussian(d):
    first, second = dense(d), dense(d, 5)
    p, q = (Field.from_distribution(law).to_distribution() for law in (first, second))
    assert relative_error(p.entropy(), first.entropy()) < 1e-10
    assert relative_error(p.perplexity(), first.perplexity()) < 1e-10
    assert relative_error(p.covariance_matrix, first.covariance_matrix) < 1e-10
    assert relative_error(p.stddev, first.stddev) < 1e-10
    for other in (q, second):
        assert relative_error(kl_divergence(p, other), kl_divergence(first, second)) < 1e-6
    assert abs(kl_divergence(p, p)) < 1e-10


@pytest.mark.parametrize(("d", "tol"), [(1, 1e-5), (3, 1e-5), (20, 3e-3)])
def test_entropy_and_divergence_of_a_law_that_is_not_gaussian(d, tol):
    def term(z):
        log = float(log_humped(tensor([z])))
        return -math.exp(log) * log

    matrix = torch.eye(d) + (0.4 * randn(d, d) if d < 20 else torch.diag(randn(d) ** 2))
    entropy = d * integrate.quad(term, -15, 15)[0] + matrix.slogdet()[1]
    p = humped(matrix, 1e-6 if d < 20 else 5e-4).to_distribution()
    matched = gaussian([0.0] * d, 2 * matrix @ matrix.T)
    assert abs(kl_divergence(p, matched) - (matched.entropy() - entropy)) < tol
    assert d == 20 or abs(p.entropy() - entropy) < tol


def test_entropy_and_divergence_between_walls():
    first, second = laws.Beta(tensor(3.0), tensor(4.0)), laws.Beta(tensor(2.0), tensor([2.0, 0.7]))
    p = Field.from_distribution(first, UNIT).to_distribution()
    assert abs(p.entropy() - first.entropy()) < 1e-4
    assert (kl_divergence(p, second) - kl_divergence(first, second)).abs().max() < 1e-3
    found = kl_divergence(p, laws.Uniform(tensor([0.0, 0.5, 2.0]), tensor([2.0, 2.0, 3.0])))
    assert float(found[0]) == pytest.approx(math.log(2) - float(first.entropy()), abs=1e-4)
    assert found[1] == found[2] == math.inf


def test_what_a_divergence_accepts_and_refuses():
    p, q = Field.from_distribution(dense(2)).to_distribution(), dense(2, 5)

    class Plain:
        log_prob = q.log_prob

    assert relative_error(kl_divergence(p, Plain()), kl_divergence(dense(2), q)) < 1e-6
    assert kl_divergence(p, laws.Independent(laws.Gamma(torch.ones(2), 1.0), 1)) == math.inf
    with pytest.raises(ValueError, match="Independent"):
        kl_divergence(p, laws.Normal(torch.zeros(2), 1.0))


def test_gradients_of_entropy_and_divergence(learnt):
    rate, u, truth = learnt
    p, other = u.to_distribution(), dense(2, 5)
    fixed = Field.from_distribution(gaussian(truth.mean.detach(), 0.2))
    assert_alike(p.entropy(), truth.entropy(), rate, 1e-3)
    assert_alike(kl_divergence(p, other), kl_divergence(truth, other), rate, 1e-3)
    expected = kl_divergence(gaussian(truth.mean.detach(), 0.2), truth)
    for q in (truth, p):
        assert_alike(kl_divergence(fixed.to_distribution(), q), expected, rate, 3e-3)


def test_each_draw_moves_as_its_quantile_does():
    shift = tensor(1.5).requires_grad_()
    law = two_humps(shift)
    x = Field.from_distribution(law).to_distribution().rsample((200,))[:, 0]
    moved = -law.cdf(x.detach()) / law.log_prob(x).exp().detach()
    found, expected = (
        torch.autograd.grad(z, shift, randn(200), retain_graph=True)[0] for z in (x, moved)
    )
    assert relative_error(found, expected) < 1e-4


def test_the_gradient_of_an_average_over_draws(learnt):
    rate, u, truth = learnt
    x = u.to_distribution().rsample((40_000,))
    expected = truth.covariance_matrix.sum() + truth.mean.sum() ** 2
    assert_alike(x.sum(1).square().mean(), expected, rate, 0.03)


def test_the_gradient_of_draws_in_twenty_dimensions():
    scale = (1 + randn(20).abs()).requires_grad_()
    law = laws.Independent(laws.Normal(torch.zeros_like(scale), scale), 1)
    x = Field.from_distribution(law, tol=1e-4).to_distribution().rsample((50,))
    (found,) = torch.autograd.grad(x.square().sum(), scale)
    assert relative_error(found, (2 * x.square().sum(0) / scale).detach()) < 1e-2


@pytest.mark.parametrize("kind", ["normal", "humps", "walls", "angle", "conditional"])
def test_cdf_and_icdf(kind):
    beta, circle = laws.Beta(tensor(2.0), tensor(5.0)), Grid([PeriodicAxis(-math.pi, math.pi)])
    u, cdf = {
        "normal": lambda: (Field.from_distribution(laws.Normal(1.0, 2.0)), stats.norm(1, 2).cdf),
        "humps": lambda: (Field.from_distribution(two_humps()), two_humps().cdf),
        "walls": lambda: (Field.from_distribution(beta, UNIT), stats.beta(2, 5).cdf),
        "angle": lambda: (
            Field.from_function(lambda x: (2 * x[:, 0].cos()).exp(), circle),
            stats.vonmises(2).cdf,
        ),
        "conditional": lambda: (
            Field.from_distribution(dense(2)).condition({0: 0.5}),
            laws.Normal((g := given(dense(2), [0], [0.5])).mean, g.stddev).cdf,
        ),
    }[kind]()
    p, levels = u.to_distribution(), tensor([[1e-3, 0.2, 0.5], [0.6, 0.9, 0.999]])
    x = p.icdf(levels)
    assert (tensor(cdf(x)) - levels).abs().max() < 1e-7
    assert (p.cdf(x) - levels).abs().max() < 1e-12
    assert p.cdf([-math.inf, math.inf]).tolist() == pytest.approx([0, 1], abs=1e-14)
    assert p.cdf(p.icdf([0.0, 1.0])).tolist() == pytest.approx([0, 1], abs=1e-14)
    assert p.icdf([-0.1, 1.1, math.nan]).isnan().all() and p.cdf(math.nan).isnan()


@pytest.mark.parametrize("law", [two_humps(), laws.Normal(tensor(1.0), 2.0)], ids=["two", "one"])
def test_cdf_and_icdf_in_a_frame_that_runs_backward(law):
    expansion, x = Field.from_distribution(law)._expansion, tensor([-1.0, 0.3, 2.0])
    frame = Frame(-expansion.chart.frame.matrix, expansion.chart.frame.offset)
    p = Field(replace(expansion, chart=replace(expansion.chart, frame=frame))).to_distribution()
    assert relative_error(p.cdf(x), 1 - law.cdf(-x)) < 1e-7
    assert relative_error(p.icdf(1 - law.cdf(-x)), x) < 1e-6


def test_a_slice_or_a_marginal_of_a_mixture_starts_a_solve():
    parts = laws.Independent(laws.Normal(tensor([[-1.0, 1.0], [1.0, 3.0]]), 1.0), 1)
    u = Field.from_distribution(laws.MixtureSameFamily(laws.Categorical(torch.ones(2)), parts))
    for start in (u.marginal(1), u.condition({0: 0.0})):
        end = CoordinateFlowSolver(FokkerPlanck([[-1.0]], 0.5), tol=1e-3)(start, [0, 0.5])[-1]
        assert abs(end.mean() - 2 * math.exp(-0.5)) < 3e-3


def test_gradients_of_cdf_and_icdf():
    shift, x, level = (tensor(z).requires_grad_() for z in (1.5, 0.3, 0.25))
    law = two_humps(shift)
    p = Field.from_distribution(law).to_distribution()
    for parameter in (shift, x):
        assert_alike(p.cdf(x), law.cdf(x), parameter, 1e-5)
    by_shift, by_level = torch.autograd.grad(law.cdf(p.icdf(level)), [shift, level])
    assert abs(by_shift) < 1e-5 and abs(by_level - 1) < 1e-5
    with pytest.raises(NotImplementedError, match="marginal"):
        Field.from_distribution(dense(2)).to_distribution().cdf([0.0, 0.0])


def test_batches_and_wrappers():
    law = dense(2)
    p = Field.from_distribution(law).to_distribution()
    ours, theirs, x = copy.deepcopy(p).expand([4, 3]), law.expand([4, 3]), randn(5, 1, 3, 2)
    assert p.batch_shape == () and ours.rsample((5,)).shape == (5, 4, 3, 2)
    assert ours.resolved(x).shape == (5, 4, 3)
    for read in (
        lambda z: z.log_prob(x),
        lambda z: z.mean,
        lambda z: z.variance,
        lambda z: z.covariance_matrix,
        lambda z: laws.Independent(z, 1).entropy(),
        lambda z: laws.Independent(z, 2).log_prob(x),
        lambda z: kl_divergence(z, dense(2, 5).expand([3])),
        lambda z: laws.TransformedDistribution(z, laws.ExpTransform()).log_prob(x.exp()),
    ):
        torch.testing.assert_close(read(ours), read(theirs))
    assert laws.TransformedDistribution(p, laws.ExpTransform()).rsample((7,)).shape == (7, 2)


def test_resolved_points_are_right_and_the_others_warn():
    law, x = two_humps(), torch.linspace(-12, 12, 400, dtype=torch.float64)
    p = Field.from_distribution(law, tol=1e-4).to_distribution()
    resolved = p.resolved(x)
    assert resolved[law.log_prob(x) > math.log(1e-3)].all()
    assert not resolved[x.abs() > 7].any()
    assert (p.log_prob(x[resolved]) - law.log_prob(x[resolved])).abs().max() < 0.2
    assert p.log_prob([0.0, math.nan])[1].isnan() and not p.resolved(math.nan)
    with pytest.warns(UserWarning, match=f"{int((~resolved).sum())} of 400 .*stand-in") as heard:
        p.log_prob(x)
    assert heard[0].filename == __file__
    with pytest.warns(UserWarning, match="icdf"):
        p.icdf(1e-12)


def test_a_gaussian_in_closed_form_is_resolved_everywhere():
    matrix, x = -torch.eye(3) + 0.3 * randn(3, 3), 40 * randn(50, 3)
    p = CoordinateFlowSolver(FokkerPlanck(matrix, 0.5))(dense(3), [0, 1])[-1].to_distribution()
    truth = evolved(dense(3), matrix, 0.5 * torch.eye(3), 1.0)
    assert p.resolved(x).all()
    assert relative_error(p.log_prob(x), truth.log_prob(x)) < 1e-9


def test_only_an_average_that_leans_on_the_stand_in_warns():
    u = Field.from_distribution(two_humps(), tol=1e-6)
    p, wide = u.to_distribution(), Field.from_distribution(laws.Normal(0.0, 6.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Field.from_distribution(p, tol=1e-3)
        assert abs(u.expectation(p.log_prob) + p.entropy()) < 1e-4
    with pytest.warns(UserWarning, match="stand-in"):
        kl_divergence(wide.to_distribution(), p)


@pytest.mark.parametrize("d", [3, 20])
@pytest.mark.parametrize("far", [1.0, 50.0])
def test_a_gaussians_conditional(d, far):
    found = Field.from_distribution(dense(d)).condition({-1: far, 0: tensor(-0.5)})
    assert distance(found, given(dense(d), [d - 1, 0], [far, -0.5])) < 1e-9


@pytest.mark.parametrize(("d", "mixing"), [(2, 0.5), (5, 0.3), (20, 0.0)])
def test_a_conditional_that_is_not_gaussian(d, mixing):
    matrix = torch.eye(d) + mixing * randn(d, d)
    found, x = humped(matrix).condition({1: 0.7}), randn(300, d - 1)
    whole = torch.cat([x[:, :1], x[:, :1] * 0 + 0.7, x[:, 1:]], 1)
    # The characteristic function of x_1 is Π (1 − s²/2) exp(−s²/2), with s = k · matrix[1].
    k = torch.linspace(-15, 15, 3001, dtype=torch.float64)
    squares = (k[:, None] * matrix[1]) ** 2
    waves = ((1 - squares / 2) * (-squares / 2).exp()).prod(1) * (0.7 * k).cos()
    evidence = torch.trapezoid(waves, k) / (2 * math.pi)
    truth = log_humped(whole @ matrix.inverse().T).exp() / matrix.det().abs() / evidence
    assert relative_error(found(x), truth) < 1e-5


def test_conditionals_with_walls_and_angles():
    def density(x):
        angle, wall, z = x.unbind(1)
        return (1 + wall * angle.cos() / 4) * (1 + wall) * torch.exp(-((z - wall) ** 2) / 2)

    grid = Grid([PeriodicAxis(-math.pi, math.pi), WalledAxis(0, 2), OpenAxis()])
    u, angle = Field.from_function(density, grid), torch.linspace(-3, 3, 20).double()
    assert distance(u.condition({0: 7.0, 1: 2.0}), gaussian([2.0], 1.0)) < 1e-6
    found = u.condition({1: 1.0, 2: 0.3})
    assert relative_error(found(angle), (1 + angle.cos() / 4) / (2 * math.pi)) < 1e-6
    assert found.grid == Grid(grid.axes[:1])
    for values in ({1: 2.1}, {2: 12.0}, {2: 1e6}):
        with pytest.raises(ValueError, match="only noise"):
            u.condition(values)


@pytest.mark.parametrize("flow", ["polynomial", "characteristic", "box"])
def test_conditionals_in_curved_frames_and_boxes(flow):
    if flow == "box":
        u = Field.from_function(banana, Grid.periodic([(-6, 6), (-6, 22)], 96), tol=1e-5)
    else:
        u = CoordinateFlowSolver(Liouville(shear), flow=flow)(gaussian([0, 0], 1.0), [0, 1])[-1]
    z = torch.linspace(-6, 6, 601, dtype=torch.float64)
    twins = banana(torch.stack([z, z * 0 + 3], 1))
    assert relative_error(u.condition({1: 3.0})(z), twins / torch.trapezoid(twins, z)) < 1e-3
    assert distance(u.condition({0: 1.5}), gaussian([1.125], 1.0)) < 1e-3


def test_gradients_of_a_conditional(learnt):
    (rate, u, truth), value = learnt, tensor([0.4]).requires_grad_()
    for parameter in (rate, value):
        found, expected = u.condition({1: value}).mean(), given(truth, [1], value).mean
        assert_alike(found, expected, parameter, 3e-3)
    found = Field.from_distribution(dense(3)).condition({0: value}).mean()
    assert_alike(found.sum(), given(dense(3), [0], value).mean.sum(), value, 1e-5)


def test_the_gradient_of_a_conditional_where_its_rank_drops():
    def density(x):
        return (1 + x.sin().prod(1) / 2) * torch.exp(-x.square().sum(1) / 2)

    u, value = Field.from_function(density, Grid([WalledAxis(-7, 7)] * 3)), tensor(0.0)
    found = u.condition({1: value.requires_grad_()}).covariance()[0, 1]
    (slope,) = torch.autograd.grad(found, value)
    assert float(slope) == pytest.approx(math.exp(-1) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0, 1.0], "dict"),
        ({2: 0.0}, "below 2"),
        ({0: 0.0, 1: 0.0}, "leave an axis"),
        ({0: math.nan}, "finite"),
        ({0: [1.0, 2.0]}, "one finite number"),
    ],
)
def test_bad_conditions(values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Field.from_distribution(dense(2)).condition(values)
