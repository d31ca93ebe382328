"""The drift and the diffusion at batches of points, each batch at its own time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.control.state import Plan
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
        return self.plan.model.values(t, x)

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """f [B, P, d] and D [B, P, d, d], at the times t [B] and the points x [B, P, d]."""
        return _parts(self._values(t, self.domain.folded(x)))

    def sound(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same, but zero where they are undefined or ill-posed, and where not [B, P]."""
        found = self._values(t, x := self.domain.folded(x))
        if (undefined := found.undefined) is None:
            return *_parts(found), torch.ones_like(x[..., 0], dtype=torch.bool)
        good = ~undefined
        if (found.drift.requires_grad or found.diffusion.requires_grad) and good.any():
            # A NaN that is masked would still spoil the gradient, so those points are moved.
            t = torch.where(good.any(1), t, t[good.any(1)][0])
            own = x[torch.arange(len(x), device=x.device), good.long().argmax(1)]
            spare = torch.where(good.any(1, keepdim=True), own, x[good][0])
            found = self._values(t, torch.where(good[..., None], x, spare[:, None].detach()))
        return *_parts(found.zeroed(undefined)), good


def _parts(values: Values) -> tuple[Tensor, Tensor]:
    return values.drift, values.matrices.expand(*values.drift.shape, -1)
