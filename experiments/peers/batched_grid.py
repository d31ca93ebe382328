"""The plain method for a batch in one variable: Fourier collocation in torch, with autograd.

All members share a box and its derivative matrices, so a stage of RK4 is two matrix products for
the whole batch. On the tuned grid that is four times as fast as a batched `matrix_exp`, and as
fast as squaring the matrix of one step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from experiments.peers.spectral import Axis


@dataclass(frozen=True)
class GridBatch:
    """Values `[B, n]` at the nodes of `axis`."""

    axis: Axis
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Values `[N, B]` at points `[N, B, 1]` or `[N, 1, 1]`."""
        weights = self.axis.cardinals(x.flatten()).view(*x.shape[:2], -1)
        return torch.einsum("pbn,bn->pb", weights, self.values)


def batched_grid(
    drift: Callable[[float, Tensor, Tensor], Tensor],
    diffusion: float,
    starts: Distribution,
    rows: Tensor,
    end: float,
    *,
    half_width: float,
    points: int,
    speed: float = torch.inf,
    steps: int | None = None,
) -> GridBatch:
    """u_t = −(f u)′ + D u″ for a steady drift, clipped at `speed`, with one row for each member.

    It takes `steps` of RK4, or without them the matrix exponential.
    """
    axis = Axis(-half_width, half_width, points, "fourier")
    (first, second), x = axis.derivatives(), axis.nodes[:, None, None]
    u = starts.log_prob(x).exp().T
    f = drift(0.0, x, rows)[..., 0].clamp(-speed, speed).T.contiguous()
    if steps is None:
        propagator = torch.linalg.matrix_exp(end * (diffusion * second - first * f[:, None]))
        return GridBatch(axis, (propagator @ u[..., None])[..., 0])
    # For a steady linear equation RK4 is Taylor's polynomial, here in Horner's form.
    lengths = [end / steps / order for order in (4, 3, 2, 1)]
    stages = [(-h * first.T, h * diffusion * second.T) for h in lengths]
    for _ in range(steps):
        v = u
        for transport, spreading in stages:
            v = torch.addmm(torch.addmm(u, v, spreading), f * v, transport)
        u = v
    return GridBatch(axis, u)
