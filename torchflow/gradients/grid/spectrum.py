"""What a mesh resolves of an adjoint, and what it may not.

An adjoint does not vanish at a window's ends. The jump at the seam sends a ripple of the shortest
waves across the window, which a rough change of a coefficient would feel. A smooth filter keeps
that ripple near the seam.
"""

import math

import torch
from torch import Tensor

from torchflow.engines.dense.axes import Axis, Segments, Window
from torchflow.engines.dense.mesh import Mesh

# Shares of the top wavenumber. The filter halves the first for the gradient, and the second to
# measure what filtering has left or taken. The ripple lies above 0.85.
_CUTOFF, _LOWER_CUTOFF, _SOFTNESS = 0.7, 0.62, 0.1


def _filter(axis: Axis, gains: Tensor) -> Tensor:
    return (axis.analysis.T * gains) @ axis.analysis / axis.weights[:, None]


def _taper(axis: Axis, cutoff: float) -> Tensor:
    shares = axis.wavenumbers * (axis.length / math.pi / axis.n)
    return _filter(axis, torch.erfc((shares - cutoff) / _SOFTNESS) / 2)


def split(mesh: Mesh, adjoint: Tensor) -> tuple[Tensor, Tensor]:
    """The adjoint to use, and its top modes."""
    smooth, counted = adjoint, torch.ones_like(mesh.weights)
    for k, axis in enumerate(mesh.axes):
        if isinstance(axis, Window):
            adjoint = mesh.apply(_taper(axis, _CUTOFF), adjoint, k)
            smooth = mesh.apply(_taper(axis, _LOWER_CUTOFF), smooth, k)
            continue
        kept = torch.arange(axis.n, device=axis.device) < axis.n - axis.band
        smooth = mesh.apply(_filter(axis, kept), smooth, k)
        # At a wall they meet a jump of the flux, which is no error. Weights are small there.
        weights = axis.weights.view(axis.layout.count if isinstance(axis, Segments) else 1, -1)
        counted *= mesh.spread((weights / weights.amax(1, keepdim=True)).flatten() ** 2, k)
    return adjoint.contiguous(), (adjoint - smooth) * counted
