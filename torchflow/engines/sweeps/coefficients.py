"""A linear equation's symbol at points of a still affine frame.

The operator is in flux form, c v − ∇·(f v) + Σ ∂_i ∂_j (D_ij v). Its symbol is
S(y, p) = c − f·p + pᵀDp. Points and slopes are [N, d].
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.equations.checks import reacts_linearly
from torchflow.equations.model import Model
from torchflow.randomness import Randomness
from torchflow.space.frames import Frame
from torchflow.space.line import Lines


def drawn(
    lines: Lines, profiles: list[Tensor], count: int, power: float, random: Randomness
) -> tuple[Tensor, Tensor, Tensor]:
    """Random nodes from this `power` of a function's marginals, each [count, d]: their indices,
    their places, and places in their cells."""
    found = []
    for line, profile in zip(lines, profiles, strict=True):
        cells = line.basis.roots.square()
        index = random.choose((profile.square().sum(1) / cells) ** (power / 2) * cells, count)
        moved = line.nodes[index] + line.scale * cells[index] * (random.uniform(cells, count) - 0.5)
        found.append((index, line.nodes[index], moved.clamp(line.nodes[0], line.nodes[-1])))
    indices, places, jittered = (torch.stack(part, 1) for part in zip(*found, strict=True))
    return indices, places, jittered


def _times(rows: Tensor, matrix: Tensor, diagonal: bool) -> Tensor:
    return rows * matrix.diagonal() if diagonal else rows @ matrix


@dataclass(frozen=True)
class Coefficients:
    frame: Frame
    growth: Tensor  # c [N]
    velocity: Tensor  # f [N, d], in the frame
    matrices: Tensor  # D in x is Σ_m weights_m · matrices_m [M, d, d]
    weights: Tensor  # [N, M], or [1, M]
    diagonal: bool  # all the matrices are
    sound: bool  # False if an audit found D indefinite, or the reaction not linear

    @staticmethod
    def at(model: Model, frame: Frame, t: Tensor, y: Tensor, audit: bool = False) -> "Coefficients":
        x = frame.place(y).contiguous()
        terms, growth = model.fluxes(t, x, audit), torch.zeros_like(x[:, 0])
        assert terms.velocity is not None and model.drift is not None
        if not model.density:
            growth = growth + model.drift.with_divergence(t, x)[1]
        if model.reaction is not None:
            growth = growth + model.reaction(t, x, torch.ones_like(growth))
        matrices, indefinite = terms.matrices, terms.indefinite
        return Coefficients(
            frame,
            growth,
            _times(terms.velocity, frame.matrix.T, frame.diagonal),
            matrices,
            x.new_ones(1, len(matrices)) if terms.weights is None else terms.weights.T,
            not (matrices.triu(1).any()),
            not audit
            or (reacts_linearly(model, t, x) and (indefinite is None or not indefinite.any())),
        )

    def diffused(self, p: Tensor) -> Tensor:
        """D p, in the frame."""
        matrix, unmixed = self.frame.matrix, self.frame.diagonal
        q = _times(p, matrix, unmixed)
        if self.diagonal:
            q = q * (self.weights @ self.matrices.diagonal(dim1=1, dim2=2))
        else:
            whole = (self.weights @ self.matrices.flatten(1)).unflatten(1, matrix.shape)
            q = q @ whole[0] if len(whole) == 1 else (whole * q[:, None]).sum(2)
        return _times(q, matrix.T, unmixed)

    def symbol(self, p: Tensor) -> Tensor:
        """S [N]."""
        return self.growth + ((self.diffused(p) - self.velocity) * p).sum(1)
