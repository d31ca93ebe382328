"""A linear equation with its axes and its start, described without the solver's classes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Uniform,
)

Coefficient = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Interval:
    """One variable's range. Both `ends` are "open" or "periodic", or each is a kind of wall.

    A wall may also hold a value, and one end may be infinite. `breaks` are the places where a
    coefficient has a jump or a kink. `far_walls` on an open axis are out of the solution's reach.
    """

    ends: tuple[str | float, str | float] = ("open", "open")
    low: float = -torch.inf
    high: float = torch.inf
    breaks: tuple[float, ...] = ()
    far_walls: tuple[float, ...] = ()

    @property
    def open(self) -> bool:
        return self.ends[0] == "open"

    @property
    def periodic(self) -> bool:
        return self.ends[0] == "periodic"

    @property
    def walled(self) -> bool:
        return not (self.open or self.periodic)


@dataclass(frozen=True)
class Mixture:
    """Gaussians with `weights` `[k]`, `means` `[k, d]` and Cholesky `factors` `[k, d, d]`.

    With a `shape` there is one component, with a diagonal factor. It is then a "point", a "uniform"
    law with these half-widths, or a Gaussian that is "narrow" or is "wrapped" round its circles.
    """

    weights: Tensor
    means: Tensor
    factors: Tensor
    shape: str = ""

    def distribution(self) -> Distribution:
        if self.shape == "uniform":
            centre, half = self.means[0], self.factors[0].diagonal()
            return Independent(Uniform(centre - half, centre + half), 1)
        if len(self.weights) == 1:
            return MultivariateNormal(self.means[0], scale_tril=self.factors[0])
        components = MultivariateNormal(self.means, scale_tril=self.factors)
        return MixtureSameFamily(Categorical(self.weights), components)


@dataclass(frozen=True)
class Model:
    """u_t = −∇·(f u) + Σ ∂i∂j (D_ij u), or if `advective`, u_t + f·∇u = ∇·(D∇u) + r u.

    Attributes:
        drift: f, giving `[N, d]`.
        diffusion: D, as a constant `[d]` or `[d, d]`, or a function giving `[N, d]` or `[N, d, d]`.
        end: the final time. The start is at zero.
        rate: r, giving `[N]`.
        time_breaks: empty if the coefficients ignore t. Otherwise times between which they are
            smooth and change no more than a sine does in half a period.
    """

    axes: tuple[Interval, ...]
    drift: Coefficient
    diffusion: Tensor | Coefficient
    start: Mixture
    end: float
    advective: bool = False
    rate: Coefficient | None = None
    time_breaks: tuple[float, ...] = ()

    def diffusion_at(self, t: Tensor, x: Tensor) -> Tensor:
        """D as `[N, d]` or `[N, d, d]`, even if it is a constant."""
        if callable(self.diffusion):
            return self.diffusion(t, x)
        return self.diffusion.to(x).expand(len(x), *self.diffusion.shape)

    def matrix_at(self, t: Tensor, x: Tensor) -> Tensor:
        """D as `[N, d, d]`."""
        entries = self.diffusion_at(t, x)
        return entries if entries.ndim == 3 else torch.diag_embed(entries)
