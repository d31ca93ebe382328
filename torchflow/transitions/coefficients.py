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

    def _values(self, t: Tensor, x: Tensor, rows: Tensor) -> Values:
        return self.plan.model.values(t, x, *([_repeated(rows, t)] if rows.numel() else []))

    def __call__(self, t: Tensor, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """f [B, P, d] and D [B, P, d, d], at the times t [B] and the points x [B, P, d]. Each of
        the `rows` [R, ...] serves B / R batches in succession."""
        return _parts(self._values(t, self.domain.folded(x), rows))

    def sound(self, t: Tensor, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same, but zero where they are undefined or ill-posed, and where not [B, P]."""
        found = self._values(t, x := self.domain.folded(x), rows)
        if (undefined := found.undefined) is None:
            return *_parts(found), torch.ones_like(x[..., 0], dtype=torch.bool)
        good = ~undefined
        if (found.drift.requires_grad or found.diffusion.requires_grad) and good.any():
            # A NaN that is masked would still spoil the gradient, so those points are moved.
            some = good.any(1)
            source = torch.arange(len(x), device=x.device).where(some, some.long().argmax())
            spare = x[source, good.long().argmax(1)[source], None].detach()
            x, rows = x.where(good[..., None], spare), _repeated(rows, t)[source]
            found = self._values(t[source], x, rows)
        return *_parts(found.zeroed(undefined)), good

    def effects(self, t: Tensor, x: Tensor, rows: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """As `sound`, side by side [B, P, d + d²], and with lengths in `unit`s [B, d] or [d]."""
        (drift, noise, good), unit = self.sound(t, x, rows), unit[..., None, :]
        noise = noise / unit[..., None, :] / unit[..., None]
        return torch.cat([drift / unit, noise.flatten(2)], 2), good


def _repeated(rows: Tensor, t: Tensor) -> Tensor:
    return rows[:, None].expand(-1, len(t) // len(rows), *rows.shape[1:]).flatten(0, 1)


def _parts(values: Values) -> tuple[Tensor, Tensor]:
    return values.drift, values.matrices.expand(*values.drift.shape, -1)
