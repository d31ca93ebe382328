"""Laws that are made of others as starts, a field's own support, and samples with an atom."""

import math

import pytest
import torch
from support import randn, tensor
from torch.distributions import (
    AffineTransform,
    Beta,
    Categorical,
    ComposeTransform,
    ExpTransform,
    Gamma,
    Independent,
    MixtureSameFamily,
    Normal,
    TransformedDistribution,
    Uniform,
    biject_to,
    kl_divergence,
)

from torchflow import (
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)


def moved(law, shift, scale):
    return TransformedDistribution(law, AffineTransform(tensor(shift), tensor(scale)))


def mixed(parts):
    return MixtureSameFamily(Categorical(tensor([0.3, 0.7])), parts)


GAMMAS = moved(Gamma(tensor([5, 4]), tensor([2, 1])), [1, 0], [2, -1])
BOXES = mixed(Uniform(tensor([0, 2]), tensor([1, 4])))
CHAIN = ComposeTransform([ExpTransform(), AffineTransform(2.0, -3.0)])
# The law, its mean and its variance.
LAWS = {
    "gamma": (TransformedDistribution(Gamma(5.0, 2.0), AffineTransform(1, 2)), 6, 5),
    "beta": (moved(Beta(2.0, 3.0), -1, 4), 0.6, 0.64),
    "boxes": (BOXES, 2.25, 1.570833333),
    "mirrored boxes": (moved(BOXES, 1, -2), -3.5, 6.283333333),
    "shifted parts": (mixed(GAMMAS), -1, 25.3),
    "independent": (Independent(GAMMAS, 1), [6, -4], [5, 4]),
    "chain": (
        TransformedDistribution(Normal(tensor(0), 0.2), CHAIN),
        2 - 3 * math.exp(0.02),
        9 * math.expm1(0.04) * math.exp(0.04),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_made_of_others(name):
    law, mean, variance = LAWS[name]
    mean, variance, u = tensor(mean), tensor(variance), Field.from_distribution(law)
    assert torch.allclose(u.mean(), mean, rtol=1e-6)
    assert torch.allclose(u.covariance().diagonal(), variance, rtol=1e-6)
    u = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x, 0.5), tol=1e-3)(law, [0, 0.2])[-1]
    later = 0.5 + (variance - 0.5) * math.exp(-0.4)
    assert ((u.mean() - mean * math.exp(-0.2)).abs() < 3e-3 * later.sqrt()).all()
    assert torch.allclose(u.covariance().diagonal(), later, rtol=3e-3)


def test_the_gradient_by_a_shift():
    shift = tensor(1.0).requires_grad_()
    Field.from_distribution(moved(Gamma(9.0, 2.0), shift, -2), tol=1e-4).mean().backward()
    assert float(shift.grad) == pytest.approx(1, rel=3e-4)


@pytest.mark.parametrize("law", [Beta(2.0, 3.0), Beta(3.0, 3.0), Gamma(5.0, 2.0)], ids=str)
def test_the_end_of_a_support_costs_few_points(law):
    assert Field.from_distribution(law).cores[0].shape[1] < 400


def bump(*axes):
    return Field.from_function(lambda x: (-x.square().sum(1)).exp(), Grid(axes)).to_distribution()


def test_the_support_lies_within_the_walls():
    p = bump(WalledAxis(-1, 2), OpenAxis(), WalledAxis(0, math.inf), WalledAxis(-math.inf, 1))
    x = biject_to(p.support)(5 * randn(200, 4))
    assert x[:, 0].min() > -1 and x[:, 0].max() < 2 and x[:, 2].min() > 0 and x[:, 3].max() < 1
    assert x[:, 1].abs().max() > 10
    points = tensor([[2, 9, 0, 1], [2.1, 0, 1, 0], [0, 0, -0.1, 0], [0, 0, 1, 1.1]])
    assert p.support.check(points).tolist() == [True, False, False, False]
    assert bump(PeriodicAxis(-6, 6)).support is torch.distributions.constraints.real_vector


def test_a_divergence_from_a_narrower_support_is_infinite():
    wide, narrow = bump(WalledAxis(-1, 2)), bump(WalledAxis(0, 1))
    assert kl_divergence(wide, narrow) == math.inf
    ratio = (math.erf(2) + math.erf(1)) / math.erf(1)
    assert float(kl_divergence(narrow, wide)) == pytest.approx(math.log(ratio), abs=1e-6)
    assert float(kl_divergence(narrow, narrow)) == pytest.approx(0, abs=1e-6)


def test_an_atom_is_named():
    z = randn(3000)
    with pytest.raises(ValueError, match=r"atom: (49|50|51)% of them are 0 in column 0"):
        Field.from_samples(z.clamp_min(0))
    with pytest.warns(UserWarning, match=r"atom: \d+% of them are 1.5 in column 0"):
        Field.from_samples(z[:500].clamp_max(1.5))
