"""u′ = A u + s is linear in u and one more entry that stays constant, so it has an exponential."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.engines.dense.krylov import Path, Product
from torchflow.engines.dense.operator import Operator


@dataclass(frozen=True, eq=False)
class Feed:
    """The `source`, if any, for each unit of that entry, which is as large as u is or soon
    will be: a far smaller one would give the space spurious rates of growth."""

    source: Tensor | None
    size: float = 0.0

    @staticmethod
    def of(
        operator: Operator, log_scale: float, u: Tensor, factor: Tensor | float, span: float
    ) -> "Feed":
        """For a step of at most `span` from the field exp(log_scale) · u / factor."""
        if operator.inflow is None:
            return Feed(None)
        source = operator.inflow * factor * math.exp(-log_scale)
        size = float(u.norm().maximum(source.norm() / (1 / span + sum(operator.rates))))
        return Feed(source / size, size)

    def padded(self, values: Tensor, units: float) -> Tensor:
        if self.source is None:
            return values
        return torch.nn.functional.pad(values.flatten(), (0, 1), value=units * self.size)

    def cropped(self, path: Path) -> Path:
        if self.source is None:
            return path
        return replace(path, values=path.values[:, :-1].reshape(-1, *self.source.shape))

    def product(self, linear: Product, sign: float) -> Product:
        if (source := self.source) is None:
            return linear

        def fed(x: Tensor, out: Tensor) -> None:
            linear(x[:-1].view_as(source), out[:-1].view_as(source))
            out[:-1].addcmul_(source.flatten(), x[-1], value=sign)
            out[-1] = 0

        return fed

    def solver(self, solve: Product, shift: float) -> Product:
        """From one that applies (I − shift · A)⁻¹."""
        if (source := self.source) is None:
            return solve

        def fed(b: Tensor, out: Tensor) -> None:
            solve(b[:-1].view_as(source) + shift * b[-1] * source, out[:-1].view_as(source))
            out[-1] = b[-1]

        return fed
