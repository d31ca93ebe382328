"""The tensor train and its exact arithmetic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

CHUNK = 1 << 20  # intermediate numbers that work on many points holds at once

Cores = list[Tensor]


@dataclass(frozen=True, eq=False)
class Train:
    """A[i_1, ..., i_d] = exp(log_scale) · G_1[:, i_1, :] ⋯ G_d[:, i_d, :].

    The scale is kept apart because a density in 100 dimensions leaves the range of a float.
    """

    cores: Cores
    log_scale: float = 0.0

    @property
    def ranks(self) -> list[int]:
        return [1, *(core.shape[-1] for core in self.cores)]

    @property
    def requires_grad(self) -> bool:
        return any(core.requires_grad for core in self.cores)

    @property
    def eps(self) -> float:
        return torch.finfo(self.cores[0].dtype).eps

    def detach(self) -> Train:
        return Train([core.detach() for core in self.cores], self.log_scale)

    def to(self, *args: Any, **kwargs: Any) -> Train:
        return Train([core.to(*args, **kwargs) for core in self.cores], self.log_scale)

    def scaled(self, log_factor: float) -> Train:
        return Train(self.cores, self.log_scale + log_factor)

    def times(self, factor: Tensor | float) -> Train:
        return Train([self.cores[0] * factor, *self.cores[1:]], self.log_scale)

    def apply(self, matrices: Sequence[Tensor | None]) -> Train:
        """Multiply each axis by its matrix [m, n]; None leaves the axis alone."""
        pairs = zip(matrices, self.cores, strict=True)
        return Train([core if m is None else along(m, core) for m, core in pairs], self.log_scale)


def mirror(cores: Cores) -> Cores:
    """The same tensor with its axes reversed, so that one sweep serves both directions."""
    return [core.transpose(-1, -3) for core in reversed(cores)]


def carry(matrix: Tensor, core: Tensor) -> Tensor:
    """matrix [m, r] times core [r, n, r'], as [m, n, r']."""
    return (matrix @ core.flatten(1)).view(len(matrix), *core.shape[1:])


def along(matrix: Tensor, core: Tensor) -> Tensor:
    """matrix [m, n] times core [r, n, r'], as [r, m, r']. Broadcasting would copy the matrix."""
    return carry(matrix, core.transpose(0, 1)).transpose(0, 1)


def magnitude(values: Tensor) -> Tensor:
    """The largest absolute entry, or 1 for zeros: a safe, detached divisor."""
    largest = values.detach().abs().amax()
    return torch.where(largest > 0, largest, 1.0)


def triangle(matrix: Tensor) -> Tensor:
    """R with Rᵀ R = matrixᵀ matrix, and no more rows than columns."""
    return torch.linalg.qr(matrix, mode="r").R if len(matrix) > matrix.shape[1] else matrix


def orthogonalize(train: Train) -> Train:
    """The same tensor, detached, with left-orthonormal cores and a last core of norm 1 or 0."""
    sizes = [magnitude(core) for core in train.cores]
    cores = [core.detach() / size for core, size in zip(train.cores, sizes, strict=True)]
    for k in range(len(cores) - 1):
        basis, factor = torch.linalg.qr(cores[k].flatten(0, 1))
        cores[k] = basis.unflatten(0, cores[k].shape[:2])
        sizes.append(magnitude(factor))
        cores[k + 1] = carry(factor / sizes[-1], cores[k + 1])
    sizes.append(magnitude(cores[-1].norm()))
    cores[-1] = cores[-1] / sizes[-1]
    return Train(cores, train.log_scale + float(torch.stack(sizes).double().log().sum()))


def log_norm(train: Train) -> float:
    """log ‖A‖, by orthogonalisation, which stays accurate for a small difference of trains."""
    unit = orthogonalize(train)
    return unit.log_scale if unit.cores[-1].any() else -math.inf


def add(trains: Sequence[Train], factors: Sequence[float]) -> Train:
    """Σ factor · train. The ranks add."""
    log_scale = max(train.log_scale for train in trains)
    terms = [
        train.times(factor * math.exp(train.log_scale - log_scale)).cores
        for train, factor in zip(trains, factors, strict=True)
    ]
    cores = []
    for parts in zip(*terms, strict=True):
        width, start, rows = sum(part.shape[2] for part in parts), 0, []
        for part in parts:
            rows.append(torch.nn.functional.pad(part, (start, width - start - part.shape[2])))
            start += part.shape[2]
        cores.append(torch.cat(rows))
    cores[0] = cores[0].sum(0, keepdim=True)
    cores[-1] = cores[-1].sum(2, keepdim=True)
    return Train(cores, log_scale)


def sum_along(matrices: Sequence[Tensor], train: Train) -> Train:
    """Σ_k (matrices[k] applied to axis k), of twice the rank."""
    cores = []
    for matrix, core in zip(matrices, train.cores, strict=True):
        waiting = torch.cat([core, along(matrix, core)], 2)
        cores.append(torch.cat([waiting, torch.cat([torch.zeros_like(core), core], 2)]))
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return Train(cores, train.log_scale)


def inner(first: Train, second: Train) -> tuple[Tensor, float]:
    """⟨first, second⟩ as (m, s), meaning m · exp(s)."""
    overlap, sizes = first.cores[0].new_ones(1, 1), []
    for a, b in zip(first.cores, second.cores, strict=True):
        sizes += [magnitude(a), magnitude(b)]
        overlap = (a / sizes[-2]).flatten(0, 1).T @ carry(overlap, b / sizes[-1]).flatten(0, 1)
        sizes.append(magnitude(overlap))
        overlap = overlap / sizes[-1]
    logs = float(torch.stack(sizes).double().log().sum())
    return overlap[0, 0], first.log_scale + second.log_scale + logs


def gram(batch: Cores, others: Cores | None = None) -> Tensor:
    """The inner products [P, Q] of trains of order-one norm, stacked as [P, r, n, r'], with Q
    `others`, or with each other."""
    pairs = list(zip(batch, others or batch, strict=True))

    def at_end(first: Tensor, second: Tensor) -> Tensor:
        """[P, a, Q, b] from [P, a, n] and [Q, b, n]."""
        products = first.flatten(0, 1) @ second.flatten(0, 1).T
        return products.view(*first.shape[:2], *second.shape[:2])

    overlap = at_end(*(core[:, 0].mT for core in pairs[0]))
    for first, second in pairs[1:-1]:
        (p, a, n, c), (q, b, _, e) = first.shape, second.shape
        half = torch.bmm(overlap.view(p * a, q, b).transpose(0, 1), second.flatten(2))
        half = half.view(q, p, a * n, e).permute(1, 2, 0, 3).flatten(2)
        overlap = torch.bmm(first.flatten(1, 2).mT, half).view(p, c, q, e)
    if len(pairs) > 1:
        overlap = overlap * at_end(*(core[..., 0] for core in pairs[-1]))
    return overlap.sum((1, 3))


def evaluate(train: Train, rows: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Contract axis k with rows[k] [N, n_k]. Gives (m, s) of shape [N], meaning m · exp(s)."""
    state = rows[0].new_ones(len(rows[0]), 1)
    logs = state.real.new_full((len(state),), train.log_scale)
    for row, core in zip(rows, train.cores, strict=True):
        r, _, s = core.shape
        slices = (row @ core.transpose(0, 1).flatten(1)).unflatten(1, (r, s))
        state = (state[:, :, None] * slices).sum(1)
        size = state.detach().abs().amax(1)
        size = torch.where(size > torch.finfo(size.dtype).tiny, size, 1.0)
        state, logs = state / size[:, None], logs + size.log()
    return state[:, 0], logs
