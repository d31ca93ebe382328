"""Sparse polynomial interpolation on weighted Leja points, and its exact integrals against a train.

A polynomial is Σ_α c_α Π_k φ_{α_k}(y_k), over multi-indices α [M, d] that hold every lower one too.
φ_j is Newton's polynomial of an axis's first j nodes, and α's point has the node α_k on axis k.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import cell_edges
from torchflow.randomness import Randomness
from torchflow.space.line import Line
from torchflow.space.pieces import gauss_rule
from torchflow.tensor.train import CHUNK, along, magnitude

MAX_DEGREE = 127
_CELL_POINTS = 6  # of Gauss's rule, in cells that are more than the modes and than the degrees
_DECAY = 0.5  # a new term is expected to be this share of those just below it


class _Axis:
    """The first `count` nodes for the weight w = ‖profile‖, and the φ_j, with ∫ w φ_j² = ∫ w."""

    def __init__(self, line: Line, profile: Tensor, count: int) -> None:
        standard, weights = gauss_rule(cell_edges(line, max(line.n, MAX_DEGREE)), _CELL_POINTS)
        rows = line.basis.rows(standard)
        self._y, self._rows = line.center + line.scale * standard, weights[:, None] * rows
        density = (rows @ profile).norm(dim=1)
        weighted, nodes, sizes = (density / (weights @ density)).sqrt(), [], []
        for _ in range(count):
            nodes.append(self._y[weighted.abs().argmax()])
            weighted = weighted * (self._y - nodes[-1])
            sizes.append((weights @ weighted.square()).sqrt())
            weighted = weighted / sizes[-1]
        self.nodes, self._sizes = torch.stack(nodes), torch.stack(sizes)

    def __call__(self, y: Tensor) -> Tensor:
        """φ [N, count]."""
        factors = (y[:, None] - self.nodes[:-1]) / self._sizes[:-1]
        return torch.nn.functional.pad(factors, (1, 0), value=1.0).cumprod(1)

    def integrals(self, core: Tensor, count: int) -> Tensor:
        """∫ core φ_a φ_b dξ for b < `count`, as [r, a, b, r']."""
        values = self(self._y)
        pairs = (values[:, :, None] * values[:, None, :count]).flatten(1)
        return along(pairs.T @ self._rows, core).unflatten(1, (-1, count))


def _keys(index: Tensor) -> tuple[Tensor, Tensor]:
    """A hash [M] of each multi-index, and what a step along each axis adds to it [d]."""
    draws = Randomness().uniform(torch.empty(0, dtype=torch.float64, device="cpu"), index.shape[1])
    strides = (draws * 2**53).long().to(index.device)
    return (index * strides).sum(1), strides


def outermost(index: Tensor) -> Tensor:
    """Whether each multi-index [M] is below no other."""
    keys, strides = _keys(index)
    return ~torch.isin(keys[:, None] + strides, keys).any(1)


def grown(index: Tensor, logs: Tensor, count: int) -> Tensor:
    """Up to `count` multi-indices: these, whose terms have the sizes exp(logs), and then those
    whose terms are expected to be largest."""
    d = index.shape[1]
    steps = torch.diag(index.new_ones(d))
    while len(index) < count:
        keys, strides = _keys(index)
        above = (keys[:, None] + strides).flatten()
        found, which, parents = above.unique(return_inverse=True, return_counts=True)
        places = torch.arange(len(above), device=index.device)
        origin = torch.empty_like(found).scatter_(0, which, places)  # any one of its parents
        sums = logs.new_zeros(len(found)).index_add_(0, which, logs.repeat_interleave(d))
        needed = (index > 0).sum(1, keepdim=True) + (index == 0)
        ready = (parents == needed.flatten()[origin]) & (index.flatten()[origin] < MAX_DEGREE)
        ready &= ~torch.isin(found, keys)
        if not ready.any():
            break
        origin, expected = origin[ready], (sums / parents)[ready] + math.log(_DECAY)
        # Terms above the best may come before the rest, so only some are taken at a time.
        best = expected.topk(min(len(expected) // 3 + 1, count - len(index))).indices
        index = torch.cat([index, index[origin[best] // d] + steps[origin[best] % d]])
        logs = torch.cat([logs, expected[best]])
    return index


def _contracted(
    integrals: Sequence[Tensor], rows: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor, Tensor, float]:
    """The product of the `integrals` at each pair of distinct multi-indices, as [r', m, m']; where
    each of the `rows` and `columns` is in it; and its log scale."""
    state, log = rows.new_ones(1, 1, 1), 0.0
    row, column = rows.new_zeros(len(rows)), rows.new_zeros(len(columns))
    for k, part in enumerate(integrals):
        n = part.shape[1]
        a, row = (row * n + rows[:, k]).unique(return_inverse=True)
        b, column = (column * n + columns[:, k]).unique(return_inverse=True)
        before = state[:, a // n][:, :, b // n]
        terms = (s * p.permute(2, 0, 1)[:, a % n][:, :, b % n] for s, p in zip(before, part))
        state = reduce(torch.add, terms)
        state, log = state / magnitude(state), log + math.log(magnitude(state))
    return state, row, column, log


class SparseGrid:
    """The points and polynomials of the multi-indices `index` [M, d], where an expansion lives."""

    def __init__(self, expansion: Expansion, index: Tensor) -> None:
        self.expansion, self.index = expansion, index
        parts = expansion.chart.lines, expansion.detach().profiles(), (index.amax(0) + 1).tolist()
        self._axes = list(map(_Axis, *parts))
        self.points = torch.stack([axis.nodes[j] for axis, j in zip(self._axes, index.T)], 1)

    def coefficients(self, values: Tensor) -> Tensor:
        """c [M, k] of the polynomial with these `values` [M, k], by divided differences."""
        keys, strides = _keys(self.index)
        for axis, degree, stride in zip(self._axes, self.index.T, strides):
            fibres, fibre = (keys - degree * stride).unique(return_inverse=True)
            table = values.new_zeros(len(axis.nodes), len(fibres), values.shape[1])
            table = table.index_put((degree, fibre), values)
            solved = torch.linalg.solve_triangular(axis(axis.nodes), table.flatten(1), upper=False)
            values = solved.view_as(table)[degree, fibre]
        return values

    def terms(self, y: Tensor) -> Tensor:
        """Each polynomial [N, M] at points y [N, d]."""
        factors = (axis(column)[:, j] for axis, column, j in zip(self._axes, y.T, self.index.T))
        return math.prod(factors, start=y.new_ones(()))

    def integrals(self, chosen: Tensor, coefficients: Tensor) -> tuple[Tensor, float]:
        """∫ u φ_α p dx as (m [M, k], s), where p has the `coefficients` [B, k] on the `chosen` [B]
        terms."""
        train, rows, columns = self.expansion.train, self.index, self.index[chosen]
        counts, half = (columns.amax(0) + 1).tolist(), len(self._axes) // 2
        parts = list(map(_Axis.integrals, self._axes, train.cores, counts))
        # Far fewer multi-indices are distinct on half of the axes, so two sweeps meet there.
        left, a, b, log_left = _contracted(parts[:half], rows[:, :half], columns[:, :half])
        mirrored = [part.transpose(0, 3) for part in parts[half:][::-1]]
        right, c, d, log_right = _contracted(mirrored, rows.flip(1), columns.flip(1))
        size = CHUNK // len(columns) + 1
        blocks = (
            reduce(torch.add, (x[i][:, b] * y[j][:, d] for x, y in zip(left, right))) @ coefficients
            for i, j in zip(a.split(size), c.split(size))
        )
        log = log_left + log_right + train.log_scale + self.expansion.chart.log_volume
        return torch.cat(list(blocks)), log
