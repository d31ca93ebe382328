"""u′ = A u + s is linear in u and one more entry that stays constant, so it has an exponential."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.integrate.arnoldi import Product
from torchflow.integrate.linear import Snapshots
from torchflow.mesh.equation import Stage


@dataclass(frozen=True, eq=False)
class Lifting:
    """That entry has a `size` like the one that u has or soon will have: a far smaller one would
    give a Krylov space spurious rates of growth. Without a source, nothing is added."""

    shape: torch.Size  # of u
    source: Tensor | None = None  # for each unit of the entry
    size: float = 0.0

    @staticmethod
    def of(stage: Stage, log_scale: float, u: Tensor, span: float) -> Lifting:
        """For a step of at most `span` from the field exp(log_scale) · u."""
        if stage.source is None:
            return Lifting(u.shape)
        source, rate = stage.source * math.exp(-log_scale), 1 / span + sum(stage.operator.rates)
        size = float(u.norm().maximum(source.norm() / rate))
        return Lifting(u.shape, source / size, size)

    def lifted(self, values: Tensor, units: float = 1.0) -> Tensor:
        """Rows [..., N] with that entry after each."""
        return values if self.source is None else pad(values, (0, 1), value=units * self.size)

    def lowered(self, found: Snapshots) -> Snapshots:
        def lower(values: Tensor) -> Tensor:
            values = values if self.source is None else values[..., :-1]
            return values.reshape(-1, *self.shape).double().contiguous()

        inner = found.between
        between = None if inner is None else lambda times: lower(inner(times))
        return replace(found, values=lower(found.values), between=between)

    def matrix(self, linear: Tensor) -> Tensor:
        """From A [..., N, N]."""
        if self.source is None:
            return linear
        return pad(
            torch.cat([linear, self.source.reshape(*linear.shape[:-1], 1)], -1), (0, 0, 0, 1)
        )

    def product(self, linear: Product) -> Product:
        """On flat vectors, if there is a source."""
        if (source := self.source) is None:
            return linear

        def product(x: Tensor, out: Tensor) -> None:
            linear(x[:-1].view(self.shape), out[:-1].view(self.shape))
            out[:-1].view(self.shape).addcmul_(source, x[-1])
            out[-1] = 0

        return product

    def solver(self, solve: Product, shift: float) -> Product:
        """From one that applies (I − shift · A)⁻¹."""
        if (source := self.source) is None:
            return solve

        def solver(b: Tensor, out: Tensor) -> None:
            solve(b[:-1].view(self.shape) + shift * b[-1] * source, out[:-1].view(self.shape))
            out[-1] = b[-1]

        return solver

    def vectors(self, u: Tensor, drain: Tensor) -> tuple[Tensor, Tensor]:
        """The start and the drain of a Krylov space, which takes a batch for one long vector."""
        drain = self.lifted(drain.flatten().repeat(u.numel() // drain.numel()), 0.0)
        return u if self.source is None else self.lifted(u.flatten()), drain
