"""What the solver sees of an equation during one run."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.calculus import VectorField
from torchflow.equations.diffusion import DiffusionField

# (u [N], ∇u [N, d], B_m : ∇²u [M, N]) → [N]
Source = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Terms:
    """u_t = −velocity·∇u + Σ_m weights_m B_m : ∇²u + growth · u + source, at N points."""

    matrices: Tensor  # B [M, d, d]
    weights: Tensor | None = None  # [M, N]; None is 1
    velocity: Tensor | None = None  # [N, d]
    growth: Tensor | None = None  # [N], or one number
    carried: Tensor | None = None  # [N, d]: the flux is carried · u − D ∇u
    source: Source | None = None
    conservative: bool = False
    indefinite: Tensor | None = None  # [N]: where a full D has a negative direction


class Model:
    """An equation bound to a dimension, a dtype and a device. Nothing in it outlives the run."""

    dtype: torch.dtype
    drift: VectorField | None = None
    diffusion: DiffusionField | None = None
    reaction: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    density = False  # the drift carries mass, not values
    custom = False  # nothing is known of its form
    autonomous = False
    opaque = ""  # the name of a coefficient that autograd cannot follow in x
    indefinite = False  # the diffusion has been seen to be so somewhere

    @property
    def linear(self) -> bool:
        return self.reaction is None and not self.custom

    @property
    def gaussian(self) -> bool:
        """Whether a Gaussian stays one, as far as has been seen."""
        uniform = self.diffusion is None or self.diffusion.uniform
        return self.linear and uniform and self.drift is not None and self.drift.affine

    @property
    def diffusive(self) -> bool:
        return self.diffusion is not None or self.custom

    def terms(self, t: Tensor, x: Tensor, audit: bool) -> Terms:
        """With `audit`, also the dearer findings: `conservative` and `indefinite`."""
        raise NotImplementedError

    def fluxes(self, t: Tensor, x: Tensor, audit: bool) -> Terms:
        """The terms with every derivative moved outside: −∇·(velocity u) + Σ B_m : ∇²(weights_m u).

        This is the equation only where it is `conservative`.
        """
        raise NotImplementedError

    def coefficients(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """What the user's functions give at x, each as [N, m], by name."""
        found = {}
        if self.drift is not None:
            found[self.drift.name] = self.drift(t, x)
        if self.diffusion is not None:
            found[self.diffusion.name] = self.diffusion.flat(t, x)
        if self.reaction is not None:
            found["reaction"] = self.reaction(t, x, torch.full_like(x[:, 0], 0.37))[:, None]
        return found

    def findings(self) -> list[bool]:
        """What has been learnt of the coefficients' form, which steers a run."""
        affine = self.drift is not None and self.drift.affine
        return [affine, self.diffusion is not None and self.diffusion.uniform, self.indefinite]

    def recall(self, findings: list[bool]) -> None:
        affine, uniform, self.indefinite = findings
        if self.drift is not None:
            self.drift.affine = affine
        if self.diffusion is not None:
            self.diffusion.uniform = uniform

    @property
    def frozen_drift(self) -> VectorField:
        """The drift with today's parameter values, for a frame that outlives the run."""
        raise NotImplementedError
