"""A normal distribution's field in closed form: the first Hermite function in its own frame."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchflow.fields.expansion import Expansion
from torchflow.space.bases import get_basis
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.tensor.train import Train


def _parameters(distribution: Distribution) -> tuple[Tensor, Tensor] | None:
    """The mean [d] and a factor [d, d] of the covariance. A subclass may have another density."""
    if type(distribution) is MultivariateNormal:
        d = distribution.event_shape[0]
        return distribution.loc.reshape(d), distribution.scale_tril.reshape(d, d)
    if type(distribution) is Independent:
        distribution = distribution.base_dist
    if type(distribution) is Normal:
        return distribution.loc.flatten(), torch.diag(distribution.scale.flatten())
    return None


def expansion_of(distribution: Distribution, tol: float) -> Expansion | None:
    """None if it is not a plain normal, is degenerate, or is to carry a gradient."""
    if not (found := _parameters(distribution)):
        return None
    if torch.is_grad_enabled() and any(part.requires_grad for part in found):
        return None
    mean, factor = (part.detach().double() for part in found)
    widths, eps = factor.diagonal(), torch.finfo(found[0].dtype).eps
    if not (
        factor.isfinite().all() and (widths > 100 * eps * (mean.abs() + factor.norm(dim=1))).all()
    ):
        return None
    basis, d = get_basis("open", 4, mean.dtype, mean.device), len(mean)
    core = basis.roots * torch.exp(-(basis.nodes**2) / 2) * math.pi**-0.25
    log_scale = -d * math.log(4 * math.pi) / 4 - float(widths.log().sum())
    train = Train([core.view(1, -1, 1).clone() for _ in range(d)], log_scale)
    return Expansion(train, Chart((Line(basis),) * d, Frame.spanned(factor.tril(), mean)), tol)
