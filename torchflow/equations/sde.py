"""The drift and the diffusion of a torchsde-style SDE."""

from typing import Any

import torch
from torch import Tensor, nn

from torchflow.calculus import not_differentiable, own_derivatives, pull, tracked

_OPTIONS = {
    "noise_type": ("diagonal", "scalar", "additive", "general"),
    "sde_type": ("ito", "stratonovich"),
}


class _Coefficient(nn.Module):
    def __init__(self, sde: Any) -> None:
        super().__init__()
        missing = [name for name in ("f", "g", *_OPTIONS) if not hasattr(sde, name)]
        if missing:
            raise TypeError(f"sde must have f, g, noise_type and sde_type, but lacks {missing}")
        for name, valid in _OPTIONS.items():
            if getattr(sde, name) not in valid:
                raise ValueError(f"sde.{name} must be one of {valid}, got {getattr(sde, name)!r}")
        self.sde = sde

    def _noise(self, t: Tensor, x: Tensor) -> Tensor:
        g, diagonal = self.sde.g(t, x), self.sde.noise_type == "diagonal"
        if g.shape[:2] != x.shape or g.ndim != (2 if diagonal else 3):
            raise ValueError(
                f"sde.g must give {'[N, d]' if diagonal else '[N, d, m]'} for "
                f"{self.sde.noise_type} noise and x {list(x.shape)}, got {list(g.shape)}"
            )
        return g


class NoiseCovariance(_Coefficient):
    """D = ½ g gᵀ."""

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        g = self._noise(t, x)
        return g * g / 2 if g.ndim == 2 else g @ g.mT / 2


class ItoDrift(_Coefficient):
    """f, plus ½ Σ_jk g_jk ∂_j g_ik if the SDE is Stratonovich's."""

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        if self.sde.sde_type == "ito" or self.sde.noise_type == "additive":
            return self.sde.f(t, x)
        keep, given = torch.is_grad_enabled(), x
        with torch.enable_grad():
            x = tracked(x)
            g = self._noise(t, x)
            if not g.requires_grad and (g != g[:1]).any():
                raise not_differentiable("sde.g")
            if g.ndim == 2:
                correction = g * own_derivatives(g, x, keep).T
            else:
                # A second backward pass, through the first one's weights, gives J · column.
                correction, weights = torch.zeros_like(x), tracked(torch.zeros_like(x))
                for column in g.unbind(2):
                    correction = correction + pull(
                        pull(column, x, weights, True), weights, column, keep
                    )
        return self.sde.f(t, given.clone()) + correction / 2
