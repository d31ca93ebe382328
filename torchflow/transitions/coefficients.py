"""The drift and the diffusion at batches of points, each batch at its own time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.equations.diffusion import indefinite
from torchflow.equations.model import Values
from torchflow.sde.region import Region


@dataclass(eq=False)
class Sde:
    plan: Plan
    domain: Region
    fineness: float = 1.0  # of a mesh that gradients need, over one that values do
    kept: int = 0  # points whose graph is held for the backward pass

    @property
    def steady(self) -> bool:
        return self.plan.model.autonomous

    def _values(self, t: Tensor, x: Tensor) -> Values:
        self.plan.clock.check()
        return self.plan.model.values(t, x)

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """f [B, P, d] and D [B, P, d, d], at the times t [B] and the points x [B, P, d]."""
        found = self._values(t, self.domain.folded(x))
        return found.drift, found.matrices.expand(*x.shape, -1)

    def sound(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same, but zero where they are undefined or ill-posed, and where not [B, P]."""
        drift, noise = self(t, x)
        good = _defined(drift.detach(), noise.detach())
        if good.all():
            return drift, noise, good
        if (drift.requires_grad or noise.requires_grad) and good.any():
            # A NaN that is masked would still spoil the gradient.
            t = torch.where(good.any(1), t, t[good.any(1)][0])
            own = x[torch.arange(len(x), device=x.device), good.long().argmax(1)]
            spare = torch.where(good.any(1, keepdim=True), own, x[good][0])
            drift, noise = self(t, torch.where(good[..., None], x, spare[:, None].detach()))
        drift = drift.masked_fill(~good[..., None], 0.0)
        return drift, noise.masked_fill(~good[..., None, None], 0.0), good


def _defined(drift: Tensor, noise: Tensor) -> Tensor:
    if noise.stride(1) == 0:
        noise = noise[:, :1]
    diagonal = noise.diagonal(dim1=2, dim2=3)
    good = noise.sum((2, 3)).isfinite() & (diagonal.amin(2) >= 0)
    if noise.count_nonzero() > diagonal.count_nonzero():
        good &= ~indefinite(noise.flatten(0, 1)).view_as(good)
    return drift.sum(2).isfinite() & good
