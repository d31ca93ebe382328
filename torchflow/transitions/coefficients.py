"""The drift and the diffusion at batches of points, each batch at its own time."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.equations.diffusion import as_matrices, indefinite
from torchflow.transitions.pairs import Domain

_CHUNK = 1 << 15  # points in one call of a user's function, whose own memory is unknown
_FEW_TIMES = 8  # up to which a loop costs less than a vmap
_SAME = 1e-9  # relative: what another order of a sum may change


@dataclass(eq=False)
class Sde:
    plan: Plan
    domain: Domain
    vectorised: bool | None = None  # whether the functions run under vmap; None until tried
    fineness: float = 1.0  # of a mesh that gradients need, over one that values do
    kept: int = 0  # points whose graph is held for the backward pass

    @property
    def steady(self) -> bool:
        return self.plan.model.autonomous

    def _at(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        model, (count, d) = self.plan.model, x.shape
        assert model.drift is not None and model.diffusion is not None
        self.plan.clock.check()
        # At d points, a diffusion of shape [d] could be read in two ways.
        x = torch.cat([x, x[:1]]) if count == d else x
        noise = as_matrices(model.diffusion(t, x)[:count], d)
        return model.drift(t, x)[:count], noise.expand(count, d, d)

    def _at_one_time(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        parts = [self._at(t, part) for part in x.flatten(0, 1).split(_CHUNK)]
        drift, noise = _joined(parts)
        return drift.unflatten(0, x.shape[:2]), noise.unflatten(0, x.shape[:2])

    def _in_turn(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        times, which, counts = t.unique(return_inverse=True, return_counts=True)
        order = which.argsort()
        batches = zip(times, x[order].split(counts.tolist()))
        drift, noise = _joined([self._at_one_time(*batch) for batch in batches])
        return drift[order.argsort()], noise[order.argsort()]

    def _mapped(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = max(_CHUNK // x.shape[1], 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return _joined([torch.vmap(self._at)(*b) for b in zip(t.split(rows), x.split(rows))])

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """f [B, P, d] and D [B, P, d, d], at the times t [B] and the points x [B, P, d]."""
        x = self.domain.folded(x)
        if self.steady:
            return self._at_one_time(t[0], x)
        if self.vectorised is False or len(t) <= _FEW_TIMES:
            return self._in_turn(t, x)
        try:
            found = self._mapped(t, x)
        except Exception:  # such as a branch on the time; a real fault recurs in the loop
            self.vectorised = False
        if self.vectorised is None:
            self.vectorised = all(
                torch.allclose(ours[-1:], plain, _SAME, 0.0, equal_nan=True)
                for ours, plain in zip(found, self._at_one_time(t[-1], x[-1:]))
            )
        return found if self.vectorised else self._in_turn(t, x)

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


def _joined(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    if len(parts) == 1:
        return parts[0]
    return torch.cat([drift for drift, _ in parts]), torch.cat([noise for _, noise in parts])


def _defined(drift: Tensor, noise: Tensor) -> Tensor:
    if noise.stride(1) == 0:
        noise = noise[:, :1]
    diagonal = noise.diagonal(dim1=2, dim2=3)
    good = noise.sum((2, 3)).isfinite() & (diagonal.amin(2) >= 0)
    if noise.count_nonzero() > diagonal.count_nonzero():
        good &= ~indefinite(noise.flatten(0, 1)).view_as(good)
    return drift.sum(2).isfinite() & good
