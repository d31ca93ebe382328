"""The built-in equations."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchflow.calculus import VectorField
from torchflow.calling import check_coefficient
from torchflow.equations.base import Equation, Signature
from torchflow.equations.coefficients import PerPoint, is_zero, register, vector_field
from torchflow.equations.diffusion import Diffusion, DiffusionField
from torchflow.equations.model import Model, Terms
from torchflow.equations.sde import ItoDrift, NoiseCovariance
from torchflow.errors import Breakdown


class _BuiltIn(Equation):
    def _signatures(self) -> list[Signature]:
        names = "drift", "velocity", "diffusion", "diffusivity", "reaction"
        given = ((name, getattr(self, name, None)) for name in names)
        return [(n, f, ("t", "x", "u")[: 2 + (n == "reaction")]) for n, f in given if callable(f)]


class FokkerPlanck(_BuiltIn):
    """u_t = −∇·(f u) + Σ ∂_i ∂_j (D_ij u): the density of dx = f dt + g dW, with D = ½ g gᵀ.

    `drift` is a callable (t, x) → [N, d], or a matrix A for f = A x. `diffusion` is a number,
    [d] or [d, d], or a callable that gives [N], [N, d] or [N, d, d].
    """

    def __init__(self, drift: Any, diffusion: Any) -> None:
        super().__init__()
        register(self, "drift", drift)
        register(self, "diffusion", diffusion)

    @classmethod
    def from_sde(cls, sde: Any, *, names: dict[str, str] | None = None) -> FokkerPlanck:
        """From a torchsde model: `noise_type`, `sde_type`, and f and g from any of `f`, `g`,
        `f_and_g`, `g_prod` and `f_and_g_prod`. `names` renames these, as in `torchsde.sdeint`."""
        return cls(ItoDrift(sde, names), NoiseCovariance(sde, names))

    def _bind(self, like: Tensor) -> Model:
        return _DensityModel(like, ("drift", self.drift), ("diffusion", self.diffusion))


class Liouville(_BuiltIn):
    """u_t = −∇·(f u): the density carried by x' = f."""

    def __init__(self, drift: Any) -> None:
        super().__init__()
        register(self, "drift", drift)

    def _bind(self, like: Tensor) -> Model:
        return _DensityModel(like, ("drift", self.drift), ("diffusion", None))


class AdvectionDiffusionReaction(_BuiltIn):
    """u_t + w·∇u = ∇·(σ ∇u) + R, where `reaction(t, x, u)` gives R [N]."""

    def __init__(
        self,
        velocity: Any = None,
        diffusivity: Any = None,
        reaction: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        register(self, "velocity", velocity, optional=True)
        register(self, "diffusivity", diffusivity, optional=True)
        if reaction is not None:
            check_coefficient(reaction, "reaction", ("t", "x", "u"))
        self.reaction = reaction

    def _bind(self, like: Tensor) -> Model:
        model = _ValueModel(like, ("velocity", self.velocity), ("diffusivity", self.diffusivity))
        if self.reaction is not None:
            model.reaction = PerPoint(self.reaction, "reaction")
        return model


class _TransportModel(Model):
    drift: VectorField

    def __init__(self, like: Tensor, drift: tuple[str, Any], diffusion: tuple[str, Any]) -> None:
        self._like, self.dtype = like, like.dtype
        self._given = 0.0 if drift[1] is None else drift[1]
        self.drift = vector_field(self._given, drift[0], like)
        if not is_zero(diffusion[1], like):
            self.diffusion = DiffusionField(diffusion[1], diffusion[0], like)

    def with_rows(self, rows: Tensor | None) -> Model:
        model = copy(self)
        vars(model).pop("frozen_drift", None)
        model.rows, model.drift = rows, self.drift.with_rows(rows)
        model.diffusion = self.diffusion and self.diffusion.with_rows(rows)
        if isinstance(self.reaction, PerPoint):
            model.reaction = self.reaction.with_rows(rows)
        return model

    @cached_property
    def frozen_drift(self) -> VectorField:
        frozen = vector_field(self._given, self.drift.name, self._like, frozen=True)
        rows = None if self.rows is None else self.rows.clone()
        return frozen.with_rows(rows).expecting(self.structure.affine)

    def _diffusion(self, t: Tensor, x: Tensor, audit: bool) -> Diffusion:
        if self.diffusion is None:
            return Diffusion(x.new_zeros(0, x.shape[1], x.shape[1]))
        return self.diffusion.evaluate(t, x, self.density, audit)


class _DensityModel(_TransportModel):
    density = True

    def terms(self, t: Tensor, x: Tensor, audit: bool) -> Terms:
        drift, divergence = self.drift.with_divergence(t, x)
        noise = self._diffusion(t, x, audit)
        return Terms(
            noise.matrices,
            noise.weights,
            velocity=drift if noise.slope is None else drift - 2 * noise.slope,
            growth=-divergence if noise.bend is None else noise.bend - divergence,
            carried=drift if noise.slope is None else drift - noise.slope,
            conservative=True,
            indefinite=noise.indefinite,
        )


class _ValueModel(_TransportModel):
    def terms(self, t: Tensor, x: Tensor, audit: bool) -> Terms:
        velocity, noise, reaction = self.drift(t, x), self._diffusion(t, x, audit), self.reaction
        return Terms(
            noise.matrices,
            noise.weights,
            velocity=velocity if noise.slope is None else velocity - noise.slope,
            carried=velocity,
            source=None if reaction is None else lambda u, *_: reaction(t, x, u),
            conservative=audit and self._incompressible(t, x) and reaction is None,
            indefinite=noise.indefinite,
        )

    def _incompressible(self, t: Tensor, x: Tensor) -> bool:
        try:
            velocity, divergence = self.drift.with_divergence(t, x)
        except Breakdown:
            return False  # this equation needs no derivative of the velocity
        rate = (velocity.abs().amax(0) / (x.amax(0) - x.amin(0))).max()
        return bool(divergence.abs().max() <= 1e4 * torch.finfo(x.dtype).eps * rate)
