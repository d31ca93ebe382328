"""A step's operator as a blend of its values at a few times: A(t) = Σ_m φ_m(t) A(t_m)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from torchflow.engines.sweeps.symbol import pivots

_NODES = 17  # Chebyshev points in a step, enough for about two periods of a force
_MAX_TERMS = 8
_STRAIGHT = 1.5  # the mean degree of a polynomial that one part can follow
_ROUNDING = 1e3  # machine epsilons


def _chebyshev(shares: Tensor, count: int) -> Tensor:
    """T_0 … T_{count−1} [N, count] at shares of a step."""
    degrees = torch.arange(count, dtype=shares.dtype, device=shares.device)
    return ((2 * shares - 1).acos()[:, None] * degrees).cos()


@dataclass(frozen=True)
class History:
    shares: list[float]  # the t_m, as shares of the step
    series: Tensor  # the φ_m [degree, M], in Chebyshev polynomials

    @staticmethod
    def steady(like: Tensor) -> "History":
        return History([0.0], like.new_ones(1, 1))

    @staticmethod
    def find(sample: Callable[[float], Tensor], floor: float) -> "History | None":
        """From the symbol at fixed points, for any share of the step. None if changes above
        `floor` are too quick or too various for one step."""
        shares = [(1 - math.cos(math.pi * k / (_NODES - 1))) / 2 for k in range(_NODES)]
        samples = torch.stack([sample(share) for share in shares])
        if (samples == samples[0]).all():
            return History.steady(samples)
        least = (_ROUNDING * torch.finfo(samples.dtype).eps * samples.abs().max()).clamp_min(floor)
        series = torch.linalg.solve_ex(_chebyshev(samples.new_tensor(shares), _NODES), samples)[0]
        found = pivots(samples[None], least, _MAX_TERMS)
        if found is None or not series[-2:].abs().max() <= least:
            return None
        rows, columns = found[0][0], found[1][0]
        blends = torch.linalg.solve_ex(samples[rows][:, columns], series[:, columns], left=False)
        return History([shares[row] for row in rows.tolist()], blends.result)

    @property
    def changes(self) -> bool:
        return len(self.series) > 1

    @property
    def bends(self) -> int:
        """The fewest parts in each of which φ is roughly straight. In fewer, two schemes could
        agree by chance."""
        sizes = self.series[1:].square().sum(1)
        degree = (sizes @ torch.arange(1, len(self.series)).to(sizes) / sizes.sum()).nan_to_num(1)
        return math.ceil(float(degree) / _STRAIGHT)

    def at(self, shares: Tensor) -> Tensor:
        """φ [N, M]."""
        return _chebyshev(shares, len(self.series)) @ self.series

    def frozen(self, parts: int) -> Tensor:
        """Blends [P, M] to hold for equal times: two in each of the step's `parts`, by the
        commutator-free Magnus scheme of order four, ∫ (3 − 4s) A ds and then ∫ (4s − 1) A ds."""
        if not self.changes:
            return self.series
        nodes, weights = (self.series.new_tensor(part) for part in leggauss(_NODES // 2 + 1))
        starts = torch.arange(parts, dtype=nodes.dtype, device=nodes.device)[:, None]
        values = self.at(((starts + (nodes + 1) / 2) / parts).flatten()).unflatten(0, (parts, -1))
        return (torch.stack([0.5 - nodes, 0.5 + nodes]) * weights @ values).flatten(0, 1)
