"""A step's operator as a blend of its values at a few times: A(t) = Σ_m φ_m(t) A(t_m)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.errors import ROUNDING
from torchflow.integrate import chebyshev, magnus
from torchflow.operators.train.symbol import pivots

MAX_TERMS = 8  # of a blend
_NODES = chebyshev.nodes(2 * MAX_TERMS + 1)  # enough for about two periods of a force
_RULE = magnus.gauss(MAX_TERMS + 1)  # exact for the Magnus integrals of such a series
_STRAIGHT = 1.5  # the mean degree of a polynomial that one part can follow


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
        samples = torch.stack([sample(share) for share in _NODES])
        least = (ROUNDING * torch.finfo(samples.dtype).eps * samples.abs().max()).clamp_min(floor)
        if (samples - samples[0]).abs().max() <= least:
            return History.steady(samples)
        series, found = chebyshev.series(samples), pivots(samples[None], least, MAX_TERMS)
        if found is None or not series[-2:].abs().max() <= least:
            return None
        rows, columns = found[0][0], found[1][0]
        blends = torch.linalg.solve_ex(samples[rows][:, columns], series[:, columns], left=False)
        return History([_NODES[row] for row in rows.tolist()], blends.result)

    @property
    def changes(self) -> bool:
        return len(self.series) > 1

    @property
    def fewest_parts(self) -> int:
        """In each of so many parts φ is roughly straight. In fewer, two schemes could agree by
        chance."""
        sizes = self.series[1:].square().sum(1)
        degree = (sizes @ torch.arange(1, len(self.series)).to(sizes) / sizes.sum()).nan_to_num(1)
        return math.ceil(float(degree) / _STRAIGHT)

    def frozen(self, parts: int) -> Tensor:
        """Blends [P, M] to hold for equal times: the two Magnus exponents of each part."""
        if not self.changes:
            return self.series
        edges = torch.arange(parts + 1).to(self.series) / parts
        blends = chebyshev.evaluate(self.series, magnus.sample_times(edges, _RULE))
        return 2 * parts * magnus.exponents(blends, edges, _RULE)
