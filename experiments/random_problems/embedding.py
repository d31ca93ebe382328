"""Larger models whose solutions follow from those of small ones, and changes of coordinates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.model import Interval, Mixture, Model
from torchflow.problems.gaussians import tensor

_UNITS = 1e6  # from its inverse up to it


def side_by_side(blocks: Sequence[Model]) -> Model:
    """Independent Fokker-Planck models of one duration as one, solved by the product of theirs."""
    if len(blocks) == 1:
        return blocks[0]
    sizes = [len(block.axes) for block in blocks]

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([b.drift(t, y) for b, y in zip(blocks, x.split(sizes, -1))], -1)

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        parts = [b.diffusion_at(t, y) for b, y in zip(blocks, x.split(sizes, -1))]
        if all(part.ndim == 2 for part in parts):
            return torch.cat(parts, -1)
        rows = []
        for k, part in enumerate(parts):
            square = part if part.ndim == 3 else torch.diag_embed(part)
            rows.append(torch.nn.functional.pad(square, (sum(sizes[:k]), sum(sizes[k + 1 :]))))
        return torch.cat(rows, -2)

    starts = (zip(b.start.weights.tolist(), b.start.means, b.start.factors) for b in blocks)
    weights, means, factors = zip(*(zip(*choice) for choice in product(*starts)))
    start = Mixture(
        torch.tensor([math.prod(w) for w in weights], dtype=torch.float64),
        torch.stack([torch.cat(m) for m in means]),
        torch.stack([torch.block_diag(*f) for f in factors]),
        blocks[0].start.shape,
    )
    constant = not any(callable(block.diffusion) for block in blocks)
    return Model(
        axes=tuple(axis for block in blocks for axis in block.axes),
        drift=drift,
        diffusion=diffusion(start.weights[0], start.means[:1])[0] if constant else diffusion,
        start=start,
        end=blocks[0].end,
        time_breaks=tuple(sorted(t for block in blocks for t in block.time_breaks)),
    )


@dataclass(frozen=True)
class Units:
    """The user's coordinates x = lengths · (rotation z + shift) and time t = duration · s.

    A `rotation` may also shear, and needs open axes. Solutions change as densities do.
    """

    lengths: Tensor
    shift: Tensor
    duration: float = 1.0
    rotation: Tensor | None = None

    def outward(self, z: Tensor) -> Tensor:
        return self.lengths.to(z) * (self._turn(z) + self.shift.to(z))

    def inward(self, x: Tensor) -> Tensor:
        z = x / self.lengths.to(x) - self.shift.to(x)
        return z if self.rotation is None else z @ self._inverse.to(x).T

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.inv(self.rotation)

    @property
    def volume(self) -> Tensor:
        """|∂x/∂z|."""
        return self.lengths.prod() * (1 if self.rotation is None else self.rotation.det().abs())

    def convert(self, model: Model) -> Model:
        """The same problem, as the user would state it."""
        duration, rate = self.duration, model.rate

        def drift(t: Tensor, x: Tensor) -> Tensor:
            return (
                self._turn(model.drift(t / duration, self.inward(x)))
                * self.lengths.to(x)
                / duration
            )

        def diffusion(t: Tensor, x: Tensor) -> Tensor:
            return self._spread(model.diffusion_at(t / duration, self.inward(x))) / duration

        def scaled_rate(t: Tensor, x: Tensor) -> Tensor:
            assert rate is not None
            return rate(t / duration, self.inward(x)) / duration

        weights, factors = model.start.weights, model.start.factors
        means = self.outward(model.start.means)
        factors = torch.linalg.cholesky(self._spread(factors @ factors.mT))
        constant = not callable(model.diffusion)
        return replace(
            model,
            axes=tuple(map(_moved, model.axes, self.lengths.tolist(), self.shift.tolist())),
            drift=drift,
            diffusion=diffusion(weights[0], means[:1])[0] if constant else diffusion,
            start=replace(model.start, means=means, factors=factors),
            end=duration * model.end,
            rate=None if rate is None else scaled_rate,
            time_breaks=tuple(duration * t for t in model.time_breaks),
        )

    def _turn(self, vectors: Tensor) -> Tensor:
        return vectors if self.rotation is None else vectors @ self.rotation.to(vectors).T

    def _spread(self, entries: Tensor) -> Tensor:
        """Covariances, `[N, d]` or `[N, d, d]`, in the user's coordinates."""
        lengths = self.lengths.to(entries)
        if self.rotation is not None:
            square = entries if entries.ndim == 3 else torch.diag_embed(entries)
            turned = self._turn(self._turn(square).mT)
            entries = (turned + turned.mT) / 2
        return entries * (lengths**2 if entries.ndim == 2 else lengths.outer(lengths))


def random_units(draws: Draws, d: int) -> Units:
    if not draws.kind({"": 1, "units": 1}):
        return Units(tensor([1.0] * d), tensor([0.0] * d))
    duration, *lengths = (draws.log_uniform(1 / _UNITS, _UNITS) for _ in range(d + 1))
    return Units(tensor(lengths), tensor([draws.uniform(-5, 5) for _ in lengths]), duration)


def _moved(axis: Interval, length: float, shift: float) -> Interval:
    low, high, *breaks = (length * (z + shift) for z in (axis.low, axis.high, *axis.breaks))
    first, last = (end / length if isinstance(end, float) else end for end in axis.ends)
    far_walls = tuple(length * (z + shift) for z in axis.far_walls)
    return Interval((first, last), low, high, tuple(breaks), far_walls)
