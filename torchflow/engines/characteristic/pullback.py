"""The diffusion, pulled back through the flow's Jacobian to the labels z of the trajectories.

With D = Σ_j g_j g_jᵀ and G_j = (∂x/∂z)⁻¹ g_j, the density v per unit of z has no drift:

    v_t = Σ_j ∇·(G_j ∇·(G_j v)).

Over a leg of time, the coefficients are polynomials in z and in t, fitted to a bundle.
"""

import torch
from torch import Tensor

from torchflow.calculus import VectorField
from torchflow.control.state import Interval, Plan
from torchflow.engines.characteristic.bundle import Bundle
from torchflow.engines.characteristic.polynomials import Polynomials
from torchflow.engines.characteristic.scouting import Labels, misfit
from torchflow.equations.diffusion import DiffusionField, symmetric_basis
from torchflow.equations.model import Model, Terms
from torchflow.integrate import chebyshev

_NODES = chebyshev.nodes(13)  # in a leg


def _coefficients(basis: Polynomials, noise: Tensor) -> Tensor:
    """From G [N, d, m] at the fitted points: the polynomials [P, d m + d + 1] of G, of the velocity
    −Σ (G·∇G + 2 G ∇·G), and of the growth Σ (G·∇∇·G + (∇·G)²)."""
    count, d, m = noise.shape
    series = basis.fit @ noise.flatten(1)
    slopes = (basis.slopes @ series).unflatten(2, (d, m))
    spreading = slopes.diagonal(dim1=0, dim2=2).sum(2)
    both = torch.cat([slopes, (basis.slopes @ spreading)[:, :, None]], 2)
    g, divergence = (basis.seen @ series).view(count, d, m), basis.seen @ spreading
    along = torch.einsum("nkj,knij->ni", g, (basis.seen @ both.flatten(2)).view(d, count, -1, m))
    velocity = -along[:, :d] - 2 * (g * divergence[:, None]).sum(2)
    growth = along[:, d:] + divergence.square().sum(1, keepdim=True)
    return torch.cat([series, basis.fit @ torch.cat([velocity, growth], 1)], 1)


class PulledBack(Model):
    """The equation in the labels, from the `bundle`'s time to `end`."""

    density = True

    def __init__(
        self,
        plan: Plan,
        labels: Labels,
        basis: Polynomials,
        bundle: Bundle,
        end: float,
        interval: Interval,
    ) -> None:
        self._basis, self.span, like = basis, (bundle.t, end), labels.shape[0]
        self._split = [labels.directions.numel(), len(like), 1]
        self._matrices, self._rows, self._columns = symmetric_basis(like)
        samples = []
        for share in _NODES:
            t = end - (end - self.span[0]) * (1 - share)
            bundle = bundle.carried(plan, t, interval) if share else bundle
            samples.append(_coefficients(basis, bundle.noise(plan, interval, labels.directions)))
        self.bundle = bundle  # at the end
        self._series = chebyshev.series(torch.stack(samples))
        self.drift = VectorField(lambda t, x: torch.zeros_like(x), "drift")
        self.diffusion = DiffusionField(self._diffusion, "diffusion", like)

    def time_error(self, shape: Tensor, z: Tensor) -> float:
        """The error that the series in time may make over the leg, judged at the labels z."""
        start, terms = z.new_zeros(()), self._basis(z).T
        series = self._series[..., : self._split[0]]
        whole, head = (
            (terms @ chebyshev.evaluate(part, start)).view(len(z), len(shape), -1)
            for part in (series, series[:-2])
        )
        return misfit(whole, head, shape) * (self.span[1] - self.span[0])

    def _at(self, t: float, z: Tensor) -> tuple[Tensor, ...]:
        share = (t - self.span[0]) / (self.span[1] - self.span[0])
        series = chebyshev.evaluate(self._series, z.new_tensor(share))
        noise, velocity, growth = (series.T @ self._basis(z)).split(self._split)
        return noise.view(z.shape[1], -1, len(z)), velocity, growth[0]

    def noise(self, t: float, z: Tensor) -> Tensor:
        """G [N, d, m]."""
        return self._at(t, z)[0].permute(2, 0, 1)

    def _diffusion(self, t: Tensor, z: Tensor) -> Tensor:
        noise = self.noise(float(t), z)
        return noise @ noise.mT

    def terms(self, t: Tensor, x: Tensor, audit: bool) -> Terms:
        noise, velocity, growth = self._at(float(t), x)
        weights = (noise[self._rows] * noise[self._columns]).sum(1)
        return Terms(self._matrices, weights, velocity.T, growth, conservative=True)
