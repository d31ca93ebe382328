"""The variational system for a frame that keeps the operator's rank.

Let g(t, z) be the drift in a still frame, and D the diffusion. In a frame that moves as
z′ = Σ z + s, they change at the rates

    δg = ∂g/∂t − (∂g/∂z) (Σ z + s) + Σ g,    δD = ∂D/∂t + Σ D + D Σᵀ.

Both are affine in σ = [Σ, s], so the σ that holds them still solves a linear system.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.flows.motion import Interval
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.space.frames import Frame

_ONE_SIDED = (-25 / 12, 4.0, -3.0, 4 / 3, -1 / 4)  # a derivative of order four, from five values
_SHORT = 0.03  # of the best spacing for the drift's own rate, since a force may be quicker


def _resolution(like: Tensor) -> float:
    """The share of the system's size under which a direction, or a residual, is none."""
    return 100 * torch.finfo(like.dtype).eps ** 0.5 if like.dtype == torch.float64 else 2e-3


def _without(basis: Tensor, values: Tensor) -> Tensor:
    """The `values` [d, N, m] less their part in the span of `basis` [N, k] or [d, N, k]."""
    unit = torch.linalg.qr(basis).Q
    return values - unit @ (unit.mT @ values)


class Invariance:
    """The system at the time t, sampled at the points z [N, d] of a `frame`. Only the `free` [d]
    axes may move."""

    def __init__(
        self, model: Model, frame: Frame, z: Tensor, free: Tensor, t: float, interval: Interval
    ) -> None:
        assert model.drift is not None
        self._z, self._free, eps = z, free, torch.finfo(z.dtype).eps
        now = clamp_inside(t, *interval, eps)
        x = frame.place(torch.cat([z, z[:1] * 0]))
        jacobians = frame.matrix @ model.drift.jacobians(z.new_tensor(now), x) @ frame.columns
        self._jacobians, self._slope = jacobians[:-1], jacobians[-1]
        self._rate = float(jacobians.square().sum(2).mean().sqrt())
        room = max((end - now for end in interval), key=abs)
        spacing = _SHORT * eps**0.2 * room / max(self._rate * abs(room), 1.0)
        times = z.new_tensor([now + k * spacing for k in range(len(_ONE_SIDED))])
        values = model.values(times, x[:-1].expand(len(times), -1, -1))
        weights = z.new_tensor(_ONE_SIDED) / spacing
        drift = values.drift @ frame.matrix.T
        self._drift = drift[0], torch.tensordot(weights, drift - drift[0], 1)
        self._diffusion = None
        if model.structure.uniform:
            spread = frame.matrix @ values.matrices[:, 0] @ frame.matrix.T
            self._diffusion = spread[0], torch.tensordot(weights, spread - spread[0], 1)
        self._lifted = torch.cat([z, torch.ones_like(z[:, :1])], 1)

    def _rates(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """What each of the velocities `sigma` [m, d, d + 1] adds to δg [d, N, m] and δD [d², m]."""
        moves = torch.einsum("mkl,nl->nkm", sigma, self._lifted)
        drift = torch.einsum("mil,nl->nim", sigma[..., :-1], self._drift[0])
        drift = (drift - self._jacobians @ moves).transpose(0, 1)
        if self._diffusion is None:
            return drift, drift[0, :0]
        half = sigma[..., :-1] @ self._diffusion[0]
        return drift, (half + half.mT).flatten(1).T

    def _levels(self, sigma: Tensor) -> Iterator[Tensor]:
        """For `sigma` as above, three systems [rows, m + 1] whose last column is the change in a
        still frame. Each leaves out less of the change than the one before."""
        (drift, spread), (g, still), z = self._rates(sigma), self._drift, self._z
        drift = torch.cat([drift, still.T[:, :, None]], 2)
        # Neither a linear term, nor one of g_i that stays on axis i, changes the rank.
        own = torch.stack([g.T, z.T**2, z.T**3], 2)
        yield _without(torch.cat([self._lifted.expand(len(own), -1, -1), own], 2), drift).flatten(
            0, 1
        )
        if self._diffusion is not None:
            spread = torch.cat([spread, self._diffusion[1].reshape(-1, 1)], 1) * len(z) ** 0.5
            yield torch.cat([_without(self._lifted, drift).flatten(0, 1), spread])
        steady = _without(self._lifted[:, -1:], drift).flatten(0, 1)  # but for a uniform force
        yield steady if self._diffusion is None else torch.cat([steady, spread])

    def _small(self, residual: Tensor) -> bool:
        size = self._rate * float(self._drift[0].std(0).norm()) * len(self._z) ** 0.5
        return float(residual.norm()) <= _resolution(residual) ** 1.3 * size

    def residuals(self, sigma: Tensor) -> list[bool]:
        """For each level, whether the velocity `sigma` [d, d + 1] solves it."""
        return [self._small(level.sum(1)) for level in self._levels(sigma[None])]

    @cached_property
    def solution(self) -> tuple[Tensor, bool]:
        """σ [d, d + 1], and whether it keeps the operator's rank exactly.

        Each later level counts only if it can be met within what the earlier ones leave open.
        """
        d, free = len(self._free), self._free
        movable = (free[:, None] * torch.cat([free, free.new_ones(1)])).flatten()
        open_ = torch.diag(movable)[movable > 0].view(-1, d, d + 1)
        sigma, exact = torch.zeros_like(open_[0]), False
        floor = (_resolution(sigma) * self._rate) ** 2 * len(self._z)
        for k in range(2 + (self._diffusion is not None)):
            levels = self._levels(torch.cat([open_, sigma[None]]))
            system = next(level for j, level in enumerate(levels) if j == k)
            rows, target = system[:, :-2], -system[:, -2:].sum(1)
            if not system.sum().isfinite():
                return sigma, False
            values, vectors = torch.linalg.eigh(rows.T @ rows)
            seen = values > floor
            inverse = vectors * torch.where(seen, 1 / values, 0.0)
            step = torch.zeros_like(values)
            for _ in range(2):  # the second pass wins back what the normal equations lose
                step = step + inverse @ (vectors.T @ (rows.T @ (target - rows @ step)))
            met = self._small(target - rows @ step)
            if met or not k:
                sigma = sigma + torch.tensordot(step, open_, 1)
                open_ = torch.tensordot(vectors.T[~seen], open_, 1)
            exact = exact or (met and not k)
            if not len(open_):
                return sigma, exact
        return sigma + self._following(open_[..., :-1], open_, sigma), exact

    def _following(self, turns: Tensor, symmetries: Tensor, sigma: Tensor) -> Tensor:
        """The rotation among the `symmetries` that undoes the drift's own.

        The form tr(A B) is negative on rotations, and parts them from strains in any units.
        """
        values, vectors = torch.linalg.eigh(turns.flatten(1) @ turns.mT.flatten(1).T)
        loads = vectors.T @ (turns.flatten(1) @ (self._slope + sigma[:, :-1]).T.flatten())
        weights = vectors @ torch.where(values < -_resolution(values), -loads / values, 0.0)
        return torch.tensordot(weights, symmetries, 1)
