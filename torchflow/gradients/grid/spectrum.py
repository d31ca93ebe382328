"""What a mesh resolves of an adjoint, and what it may not.

An adjoint does not vanish at a window's ends. The jump at the seam sends a ripple of the shortest
waves across the window, which a rough change of a coefficient would feel. A smooth filter keeps
that ripple near the seam.
"""

import torch
from torch import Tensor

from torchflow.mesh.mesh import Mesh
from torchflow.space.bases import Basis

# Shares of the top wavenumber. The filter halves the first for the gradient, and the second to
# measure what filtering has left or taken. The ripple lies above 0.85.
_CUTOFF, _LOWER_CUTOFF, _SOFTNESS = 0.7, 0.62, 0.1


def _low_pass(basis: Basis, cutoff: float) -> Tensor:
    gains = torch.erfc((basis.wavenumbers / (basis.n / 2) - cutoff) / _SOFTNESS) / 2
    return (basis.analysis.T * gains) @ basis.analysis


def split(mesh: Mesh, adjoint: Tensor) -> tuple[Tensor, Tensor]:
    """The adjoint to use, and its top modes."""
    smooth, counted = adjoint, torch.ones_like(mesh.roots)
    for k, basis in enumerate(line.basis for line in mesh.lines):
        if k in mesh.windows:
            adjoint = mesh.apply(_low_pass(basis, _CUTOFF), adjoint, k)
            smooth = mesh.apply(_low_pass(basis, _LOWER_CUTOFF), smooth, k)
            continue
        smooth = smooth - mesh.apply(basis.tail.T @ basis.tail, smooth, k)
        # At a wall they meet a jump of the flux, which is no error. Weights are small there.
        roots = basis.roots.view(mesh.lines[k].parts, -1)
        counted *= mesh.spread((roots / roots.amax(1, keepdim=True)).flatten() ** 4, k)
    return adjoint.contiguous(), (adjoint - smooth) * counted
