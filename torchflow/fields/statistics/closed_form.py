"""Recognise a field that is a Gaussian to rounding error, and so is known however far out."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from torchflow.fields.expansion import Expansion

# Only a closed form leaves so little in the other modes: a fit or a time step leaves far more.
_ROUNDINGS = 16  # machine epsilons


def is_gaussian(expansion: Expansion) -> bool:
    """Whether every core is the first Hermite function, in an affine frame.

    A padded train is not: its derivatives may be of any shape.
    """
    chart, train = expansion.chart, expansion.train.detach()
    if expansion.padded or expansion.zero or not chart.frame.affine or max(train.ranks) > 1:
        return False
    for line, core in zip(chart.lines, train.cores, strict=True):
        modes = (line.basis.analysis @ core.flatten()).abs()
        if line.basis.kind != "open" or modes[1:].max() > _ROUNDINGS * chart.eps * modes[0]:
            return False
    return True


def whitening(expansion: Expansion) -> tuple[Tensor, Tensor]:
    """A [d, d] and b [d] such that A x + b is standard normal, if `is_gaussian`."""
    frame, (centers, scales) = expansion.chart.frame, expansion.chart.placement
    return frame.matrix / scales[:, None], (frame.offset - centers) / scales


def normal_of(matrix: Tensor, offset: Tensor) -> MultivariateNormal:
    """The law with density ∝ exp(−|A x + b|² / 2), for A [m, d] of rank d and b [m]."""
    # With the columns reversed, R⁻¹ is the covariance's Cholesky factor, reversed.
    basis, factor = torch.linalg.qr(matrix.flip(1))
    identity = torch.diag(matrix.new_ones(len(factor)))
    spread = torch.linalg.solve_triangular(factor, identity, upper=True)
    mean = -spread @ (basis.T @ offset)
    lower = (spread * spread.diagonal().sign()).flip(0, 1)
    return MultivariateNormal(mean.flip(0), scale_tril=lower, validate_args=False)


def normal_in(expansion: Expansion) -> MultivariateNormal | None:
    return normal_of(*whitening(expansion)) if is_gaussian(expansion) else None


def as_normal(law: Any) -> MultivariateNormal | None:
    """A plain normal law over vectors, in one form. A subclass may have another density."""
    if type(law) is Independent and len(law.event_shape) == 1 and type(law.base_dist) is Normal:
        factor = torch.diag_embed(law.stddev)
        return MultivariateNormal(law.mean, scale_tril=factor, validate_args=False)
    return law if type(law) is MultivariateNormal else None
