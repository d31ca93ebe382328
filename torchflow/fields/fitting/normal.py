"""Normal distributions and their mixtures as fields.

One normal is the first Hermite function in its own frame.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
)

from torchflow.fields.expansion import Expansion, misfits
from torchflow.fields.fitting import construction
from torchflow.fields.fitting.approximation import Effort
from torchflow.fields.fitting.peaks import MAX_PEAKS, Peaks
from torchflow.fields.mixture import Mixture
from torchflow.fields.statistics.sampling import PROBES
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.tensor.train import Train

_AGREEMENT = 10.0  # times a field's tol: how far it may be from its mixture
_TIE_BREAK = 1e-6  # the weight of the means' scatter beside the covariances, in choosing axes


def _parameters(distribution: Distribution, count: int = 1) -> tuple[Tensor, Tensor] | None:
    """The means [K, d] and factors [K, d, d] of the covariances of a batch of `count` normals.
    A subclass may have another density."""
    if type(distribution) is MultivariateNormal:
        means = distribution.loc.reshape(count, -1)
        return means, distribution.scale_tril.reshape(*means.shape, -1)
    if type(distribution) is Independent:
        distribution = distribution.base_dist
    if type(distribution) is Normal:
        scales = distribution.scale.reshape(count, -1)
        return distribution.loc.reshape(count, -1), torch.diag_embed(scales)
    return None


def expansion_of(distribution: Distribution, tol: float) -> Expansion | None:
    """None if it is not a plain normal, is degenerate, or is to carry a gradient."""
    if not (found := _parameters(distribution)):
        return None
    if torch.is_grad_enabled() and any(part.requires_grad for part in found):
        return None
    mean, factor = (part[0].detach().double() for part in found)
    widths, eps = factor.diagonal(), torch.finfo(found[0].dtype).eps
    rounding = 100 * eps * (mean.abs() + factor.norm(dim=1))
    if not (factor.isfinite().all() and (widths > rounding).all()):
        return None
    return single(Mixture(mean.new_zeros(1), mean[None], factor.tril()[None]), tol)


def single(gaussian: Mixture, tol: float) -> Expansion:
    """A mixture of one component, exactly."""
    mean, columns = gaussian.means[0], gaussian.columns[0]
    line, d = Line.hermite(4, mean), len(mean)
    core = line.basis.roots * torch.exp(-(line.nodes**2) / 2) * math.pi**-0.25
    log_scale = float(gaussian.to(mean.double()).heights) + d * math.log(math.pi) / 4
    train = Train([core.view(1, -1, 1).clone() for _ in range(d)], log_scale)
    return Expansion(train, Chart((line,) * d, Frame.spanned(columns, mean)), tol)


def mixture_of(distribution: Distribution) -> Mixture | None:
    """None unless it is a plain mixture of a few normals."""
    if type(distribution) is not MixtureSameFamily:
        return None
    weights = distribution.mixture_distribution.probs.detach().flatten().double()
    found = _parameters(distribution.component_distribution, len(weights))
    if not found or not 1 < int((weights > 0).sum()) <= MAX_PEAKS:
        return None
    return Mixture(*(part.detach().double()[weights > 0] for part in (weights.log(), *found)))


def mixture_in(expansion: Expansion) -> Mixture | None:
    """The mixture that the field was fitted to, if it is still that function."""
    if expansion.mixture is None:
        return None
    mixture = expansion.mixture.to(expansion.chart.like)
    x = mixture.draws(PROBES)
    gap = misfits(expansion(x), mixture(x)).norm()
    return mixture if gap < _AGREEMENT * expansion.tol else None


def _common_frame(mixture: Mixture) -> Frame:
    """A frame that diagonalises the mean covariance and a random blend of the covariances, and so
    two components exactly. Where they are equal, the means differ on the fewest axes."""
    columns, centre = mixture.columns, mixture.means.mean(0)
    whitening = torch.linalg.qr(columns.mT.flatten(0, 1), mode="r").R.T / len(columns) ** 0.5
    both = torch.cat([columns, (mixture.means - centre)[:, :, None]], 2)
    both = torch.linalg.solve_triangular(whitening, both, upper=False)
    shapes, offsets = both[:, :, :-1], both[:, :, -1]
    blend = torch.tensordot(Randomness().uniform(centre, len(shapes)), shapes @ shapes.mT, 1)
    scatter = offsets.T @ offsets
    axes = torch.linalg.eigh(blend + _TIE_BREAK * scatter / (1 + scatter.trace())).eigenvectors
    return Frame.spanned(whitening @ axes, centre)


def fitted(mixture: Mixture, tol: float, effort: Effort) -> Expansion:
    """The mixture as a train. Raises `Breakdown` if its components are too thin or too unlike."""
    peaks = Peaks(mixture.means, mixture.heights, mixture.columns)
    peaks = peaks[peaks.heights.argsort(descending=True)]
    found = construction.Survey(peaks, peaks.places, mixture.draws(PROBES))
    frame = _common_frame(mixture)
    chart = Chart((Line.hermite(4, mixture.means),) * mixture.means.shape[1], frame)
    result = construction.fit_in(mixture, chart, frame, found, tol, effort).expansion
    return replace(result, mixture=mixture)
