"""The variational system for a frame that keeps the operator's rank.

Let g(t, z) be the drift in a still frame, and D the diffusion. In a frame that moves as
z′ = Σ z + s, they change at the rates

    δg = ∂g/∂t − (∂g/∂z) (Σ z + s) + Σ g,    δD = ∂D/∂t + Σ D + D Σᵀ.

Both are affine in σ = [Σ, s], so the σ that changes the operator least solves a linear system.
"""

from enum import IntEnum

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.flows.motion import Interval
from torchflow.integrate import chebyshev
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.space.frames import Frame

# ∂/∂t is that of a polynomial through so many times, over this share of the drift's own time scale.
_TIMES, _SPAN = 8, 0.02
_REFINEMENTS = 4  # of a solution with a ridge, each of which wins back what the ridge has held
# Terms that stay on one axis blur into others if the frame is a little off. This ridge, beside the
# system's largest singular value, keeps that from moving the solution.
_BLUR = 1e-3


class Kept(IntEnum):
    """What of the operator is held still, from the most to the least."""

    ALL = 0  # but for a uniform force
    CURVATURE = 1  # the drift's nonlinear part, but for its strength
    COUPLINGS = 2  # the nonlinear terms that join one axis to others: the normal cost's analogue


class Invariance:
    """The system at the time t, sampled at the points z [N, d] of a `frame`. Only the `free` [d]
    axes may move."""

    def __init__(
        self, model: Model, frame: Frame, z: Tensor, free: Tensor, t: float, interval: Interval
    ) -> None:
        assert model.drift is not None
        self._z, self._free, eps = z, free, torch.finfo(z.dtype).eps
        self._lifted = torch.cat([z, torch.ones_like(z[:, :1])], 1)
        now, x = clamp_inside(t, *interval, eps), frame.place(torch.cat([z, z[:1] * 0]))
        jacobians = frame.matrix @ model.drift.jacobians(z.new_tensor(now), x) @ frame.columns
        self._jacobians, self._slope = jacobians[:-1], jacobians[-1]
        self._rate = float(jacobians.nan_to_num(0, 0, 0).square().sum(2).mean().sqrt())
        room = max((end - now for end in interval), key=abs)
        # Rounding spoils a short difference sooner in a lower precision.
        span = (
            min(_SPAN * (eps / 2**-52) ** (1 / _TIMES), 1.0) * room / max(self._rate * abs(room), 1)
        )
        times = now + span * z.new_tensor(chebyshev.nodes(_TIMES))
        values = model.values(times, x[:-1].expand(_TIMES, -1, -1))

        def with_rate(samples: Tensor) -> tuple[Tensor, Tensor]:
            series = chebyshev.derivative(chebyshev.series(samples - samples[0]))
            return samples[0], chebyshev.evaluate(series, z.new_zeros(())) / span

        self._drift, self._diffusion = with_rate(values.drift @ frame.matrix.T), None
        if model.structure.uniform:
            self._diffusion = with_rate(frame.matrix @ values.matrices[:, 0] @ frame.matrix.T)
        # Under this size a direction of the system, or a residual, is none.
        self._noise = eps**0.42 * self._rate * (len(z) * len(free)) ** 0.5

    def _system(self, sigmas: Tensor, kept: Kept) -> tuple[Tensor, Tensor]:
        """What each of the velocities [m, d, d + 1] adds to the change, as [rows, m], and the
        change [rows] in a still frame."""
        (g, still), z, basis = self._drift, self._z, self._lifted
        moves = torch.einsum("mkl,nl->nkm", sigmas, basis)
        rates = torch.einsum("mil,nl->nim", sigmas[..., :-1], g) - self._jacobians @ moves
        rates = torch.cat([rates, still[:, :, None], g[:, :, None]], 2).transpose(0, 1)
        if kept is Kept.COUPLINGS:
            slopes = self._jacobians.diagonal(dim1=1, dim2=2)
            own = torch.stack([g, slopes, z * slopes, z**2, z**3], 2).transpose(0, 1)
            basis = torch.cat([basis.expand(len(own), -1, -1), own], 2)
        free = torch.linalg.qr(basis[:, -1:] if kept is Kept.ALL else basis).Q
        rows, curved = (rates - free @ (free.mT @ rates)).flatten(0, 1).tensor_split([-1], 1)
        if kept is Kept.CURVATURE:
            rows = rows - curved @ (curved.T @ rows) / (curved.square().sum() + self._noise**2)
        if kept is Kept.ALL and self._diffusion is not None:
            half = torch.cat([sigmas[..., :-1] @ self._diffusion[0], self._diffusion[1][None] / 2])
            rows = torch.cat([rows, (half + half.mT).flatten(1).T * len(z) ** 0.5])
        return rows[:, :-1], rows[:, -1]

    def change(self, sigma: Tensor, kept: Kept) -> float:
        """How fast this much of the operator changes at the velocity `sigma` [d, d + 1]."""
        rows, still = self._system(sigma[None], kept)
        return float((rows[:, 0] + still).norm())

    def holds(self, sigma: Tensor, kept: Kept) -> bool:
        return self.change(sigma, kept) <= self._noise * self._rate

    @property
    def spins(self) -> bool:
        """Whether the drift's linear part has a rotation."""
        rates = torch.linalg.eigvals(self._slope.nan_to_num(0, 0, 0).cpu())
        return float(rates.imag.abs().max()) > self._noise

    def solve(self, kept: Kept) -> Tensor:
        """σ [d, d + 1], by least squares. Where the operator has symmetries, which leave σ open, it
        follows the drift's own rotation."""
        d, free = len(self._free), self._free
        movable = (free[:, None] * torch.cat([free, free.new_ones(1)])).flatten()
        units = torch.diag(movable)[movable > 0]
        rows, still = (
            part.nan_to_num(0, 0, 0) for part in self._system(units.view(-1, d, d + 1), kept)
        )
        values, vectors = torch.linalg.eigh(rows.T @ rows)
        ridge = _BLUR**2 * values[-1] * (kept is Kept.COUPLINGS)
        seen, weights = values > self._noise**2, torch.zeros_like(values)
        inverse = vectors * torch.where(seen, 1 / (values + ridge), 0.0)
        for _ in range(_REFINEMENTS):
            weights = weights - inverse @ (vectors.T @ (rows.T @ (still + rows @ weights)))
        sigma = (weights @ units).view(d, d + 1)
        symmetries = (vectors.T[~seen] @ units).view(-1, d, d + 1)
        # The form tr(A B) is negative on rotations, and parts them from strains in any units.
        turns = symmetries[..., :-1]
        values, vectors = torch.linalg.eigh(turns.flatten(1) @ turns.mT.flatten(1).T)
        loads = vectors.T @ (turns.flatten(1) @ (self._slope + sigma[:, :-1]).T.flatten())
        weights = vectors @ torch.where(values < -(_BLUR**2), -loads / values, 0.0)
        return (sigma + torch.tensordot(weights, symmetries, 1)).nan_to_num(0, 0, 0)
