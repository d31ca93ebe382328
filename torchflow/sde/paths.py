"""One step of sample paths, given its noise. Points are [..., P, d], and graphs are kept."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchflow.equations.diffusion import diagonal_of
from torchflow.equations.model import Model
from torchflow.sde.region import Region

MAX_STIFFNESS = 0.35  # a step times its `stiffness`, for an accurate step
_RIDGE = 1e-4  # of its diagonal: added to a diffusion that rounding has left indefinite


def diffusion_at(model: Model, t: float, x: Tensor) -> Tensor:
    """D at the points x [P, d], in the form of `Values.diffusion`, without the drift."""
    if (field := model.diffusion) is None:
        return x.new_zeros(1, 1)
    return model.evaluated(lambda t, x: [field.flat(t, x)], x.new_tensor(t), x)[0]


def variances(diffusion: Tensor, d: int) -> Tensor:
    """2 D_ii [..., P, d], from D in the form of `Values.diffusion`."""
    return 2 * diagonal_of(diffusion, d).clamp_min(0)


def scaled_noise(diffusion: Tensor, draws: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """σ · draws, where σ σᵀ = 2 D + diag(floor), from D in the form of `Values.diffusion`.

    D may be singular, but σ has a derivative there only if the `floor` [d] is positive.
    """
    d = draws.shape[-1]
    diagonal = variances(diffusion, d) + floor
    if diffusion.shape[-1] <= d:
        return diagonal.sqrt() * draws
    if not diffusion.requires_grad and (diffusion == diffusion[..., :1, :]).all():
        diffusion, diagonal = diffusion[..., :1, :], diagonal[..., :1, :]
    square, silent = diffusion.unflatten(-1, (d, d)), diagonal == 0
    for ridge in (4 * d * torch.finfo(draws.dtype).eps, _RIDGE):
        raised = (square + square.mT).diagonal_scatter((1 + ridge) * diagonal + silent, 0, -2, -1)
        root, failed = torch.linalg.cholesky_ex(raised)
        if not failed.any():
            break
    return torch.einsum("...ij,...j->...i", root * ~silent[..., None], draws)


def _plus(x: Tensor, h: Tensor | float, rate: Tensor) -> Tensor:
    """x + h · rate, in one operation."""
    return x.addcmul(h, rate) if isinstance(h, Tensor) else x.add(rate, alpha=h)


@dataclass(frozen=True, eq=False)
class HeunStep:
    """x̃ = x + h f(x) + noise, and then x̃ + h (f(x̃) − f(x)) / 2, each reflected into the region.

    The caller evaluates `later` = f(x̃) at the `predicted` points. The weak order is 2 under a
    uniform diffusion, even if `later` also serves as the next step's `drift`, and otherwise 1.
    """

    region: Region
    x: Tensor
    drift: Tensor  # f(x)
    noise: Tensor  # σ ΔW
    h: Tensor | float
    lead: Tensor | None = None  # a guess at f(x̃) − f(x), which brings x̃ nearer the step's end

    @cached_property
    def _move(self) -> Tensor:
        return _plus(self.noise, self.h, self.drift)

    @cached_property
    def _euler(self) -> Tensor:
        return self.x + self._move

    @cached_property
    def predicted(self) -> Tensor:
        guess = self._euler if self.lead is None else _plus(self._euler, self.h / 2, self.lead)
        return self.region.reflected(guess)

    def _end(self, later: Tensor) -> Tensor:
        return _plus(self._euler, self.h / 2, later - self.drift)

    def corrected(self, later: Tensor) -> Tensor:
        return self.region.reflected(self._end(later))

    def stiffness(self, later: Tensor, unit: Tensor) -> Tensor:
        """|f(x̃) − f(x)| / |x̃ − x| as [..., P], with each axis measured in its `unit`."""
        change, move = (vector_norm(v / unit, dim=-1) for v in (later - self.drift, self._move))
        return (change / move).nan_to_num(0, 0)

    def survival(self, later: Tensor, variances: Tensor) -> Tensor:
        """The chance [..., P] that a Brownian bridge over the step meets no absorbing wall."""
        chance = torch.ones_like(self.x[..., 0])
        for k, wall, _, kind in self.region.walls:
            if kind == "absorbing":
                gaps = ((self.x[..., k] - wall) * (self._end(later)[..., k] - wall)).clamp_min(0)
                exponent = -2 * gaps / (variances[..., k] * self.h).abs()
                chance = chance * -exponent.expm1().nan_to_num(0.0)
        return chance
