"""Nested sets of fibres, on which a train is sampled and from which it is rebuilt.

Block k of a sample has shape [I, n_k, J]: I chosen multi-indices of the axes before k, every
index of axis k, and J chosen multi-indices of the axes after it. Rows and columns are weighted
as quadrature rules, so each block of a train of norm 1 has a norm of about 1 in any dimension.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.randomness import Randomness
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores, mirror

# Rows far out in the tails get no more weight than this, or their noise would dominate.
_MAX_WEIGHT = 5.0
_MAX_PATHS = 4
# Blocks are grouped to about this many coordinates, so that the work stays in cache.
_GROUP_SIZE = 1 << 19


@dataclass(frozen=True)
class Selection:
    """The multi-indices of one bond, each a parent of the bond before it and one new index."""

    parent: Tensor
    node: Tensor
    weight: Tensor  # relative to the parent's
    exhaustive: bool

    def extend(self, sampled: Tensor, core: Tensor) -> Tensor:
        """From the parents' [..., I, r] and a core [..., r, n, r'], the weighted [..., I', r']."""
        slices = core.transpose(-3, -2).index_select(-3, self.node)
        parents = sampled.index_select(-2, self.parent) * self.weight.unsqueeze(1)
        if core.shape[-3] == 1:
            return parents * slices.squeeze(-2)
        return (parents.unsqueeze(-2) @ slices).squeeze(-2)


def _pivot_rows(matrix: Tensor) -> list[int]:
    """The rows that Gaussian elimination picks, on which the columns are well determined."""
    swapped: dict[int, int] = {}
    for position, row in enumerate((torch.linalg.lu_factor_ex(matrix).pivots - 1).tolist()):
        swapped[position], swapped[row] = swapped.get(row, row), swapped.get(position, position)
    return [swapped[position] for position in range(min(matrix.shape))]


def _select(
    bases: Cores, bonds: Cores, extra: Sequence[int], random: Randomness
) -> list[Selection]:
    """Rows for each bond: pivots, draws by leverage, and independent paths drawn from A².

    The first two share their distant past, so only the paths see a coupling between distant axes.
    Weights make the rows a quadrature rule, on which the basis is roughly orthonormal.
    """
    if not bases:
        return []
    selections: list[Selection] = []
    sampled = bases[0].new_ones(1, 1)
    walkers = torch.zeros(min(min(extra) // 2, _MAX_PATHS), dtype=torch.long, device=sampled.device)
    for core, bond, count in zip(bases, bonds, extra, strict=True):
        _, n, rank = core.shape
        candidates = (sampled @ core.flatten(1)).view(-1, rank)
        odds = (candidates.view(-1, n, rank)[walkers] @ bond).square().sum(2)
        walkers = walkers * n + (odds / -random.uniform(odds, len(walkers), n).log()).argmax(1)
        exhaustive = len(candidates) <= rank + count
        if exhaustive:
            rows = torch.arange(len(candidates), device=core.device)
            weight = torch.ones_like(candidates[:, 0])
        else:
            leverage = candidates.square().sum(1)
            keys = leverage / random.uniform(leverage, len(leverage)).clamp_min(1e-9)
            keys[torch.tensor(_pivot_rows(candidates), device=core.device)] = torch.inf
            keys[walkers] = torch.inf
            rows = keys.topk(rank + count).indices
            walkers = (walkers[:, None] == rows).int().argmax(1)
            weight = (leverage.sum() / len(rows) / leverage[rows]).sqrt().clamp(1, _MAX_WEIGHT)
        sampled = candidates[rows] * weight[:, None]
        selections.append(Selection(rows // n, rows % n, weight, exhaustive))
    return selections


class Fibres:
    """Pivots of a given train's bases, plus `extra[k]` random columns at bond k.

    Rows outnumber columns, so that rebuilding is a least-squares fit whose residual is a check.
    `columns` runs from the last axis backward.
    """

    def __init__(self, space: TangentSpace, extra: Sequence[int], random: Randomness) -> None:
        self.shape = [core.shape[1] for core in space.right]
        self._one = space.right[0].new_ones(1, 1)
        ranks = [core.shape[2] for core in space.left]
        more = [e + 3 + e // 2 + r // 6 for e, r in zip(extra, ranks, strict=True)]
        self.rows = _select(space.left, space.bonds[1:], more, random)
        bonds = [bond.T for bond in space.bonds[:0:-1]]
        self.columns = _select(mirror(space.right[1:]), bonds, list(extra)[::-1], random)
        heights = [1, *(len(selection.node) for selection in self.rows)]
        widths = [1, *(len(selection.node) for selection in self.columns)][::-1]
        self.blocks = list(zip(heights, self.shape, widths, strict=True))
        self.sizes = [i * n * j for i, n, j in self.blocks]
        self.groups = self._group()

    def _group(self) -> list[range]:
        groups, start, d = [], 0, len(self.sizes)
        for end in range(1, d + 1):
            if end == d or sum(self.sizes[start : end + 1]) * d > _GROUP_SIZE:
                groups.append(range(start, end))
                start = end
        return groups

    def by_group(self, samples: Tensor) -> tuple[Tensor, ...]:
        """A flat sample [..., N], cut into its groups."""
        return samples.split_with_sizes(
            [sum(self.sizes[k] for k in group) for group in self.groups], -1
        )

    def by_block(self, samples: Tensor, group: range | None = None) -> list[Tensor]:
        """A flat sample [..., N] of one group, or of all, as blocks [..., I, n, J]."""
        axes = group or range(len(self.sizes))
        parts = samples.split_with_sizes([self.sizes[k] for k in axes], -1)
        batch = samples.shape[:-1]
        return [part.view(*batch, *self.blocks[k]) for k, part in zip(axes, parts, strict=True)]

    def sample(self, cores: Cores) -> Tensor:
        """The weighted entries [..., N] of a train, whose cores may have batch axes."""
        one = self._one.expand(*cores[0].shape[:-3], 1, 1)
        lefts, rights = [one], [one]
        for selection, core in zip(self.rows, cores, strict=False):
            lefts.append(selection.extend(lefts[-1], core))
        for selection, core in zip(self.columns, mirror(cores), strict=False):
            rights.append(selection.extend(rights[-1], core))
        blocks = []
        for left, core, right in zip(lefts, cores, reversed(rights), strict=True):
            opened = (left @ core.flatten(-2)).reshape(*core.shape[:-3], -1, core.shape[-1])
            blocks.append((opened @ right.mT).flatten(-2))
        return torch.cat(blocks, -1)

    def coordinates(self, nodes: Sequence[Tensor]) -> list[Tensor]:
        """For each group the points [d, N], given each axis's nodes [n_k]."""

        def paths(selections: list[Selection], axes: Sequence[Tensor]) -> list[Tensor]:
            found = [self._one[:0]]
            for selection, axis in zip(selections, axes, strict=False):
                found.append(
                    torch.cat([found[-1][:, selection.parent], axis[None, selection.node]])
                )
            return found

        lefts, rights = paths(self.rows, nodes), paths(self.columns, nodes[::-1])[::-1]
        result = []
        for group in self.groups:
            points = self._one.new_empty(len(nodes), sum(self.sizes[k] for k in group))
            for k, block in zip(group, self.by_block(points, group), strict=True):
                block[:k] = lefts[k][:, :, None, None]
                block[k] = nodes[k][:, None]
                block[k + 1 :] = rights[k].flip(0)[:, None, None]
            result.append(points)
        return result

    def log_weights(self, factors: Sequence[Tensor]) -> Tensor:
        """log of sample / value [N], for a train that holds value · Π_k factors[k][i_k]."""

        def totals(selections: list[Selection], logs: Sequence[Tensor]) -> list[Tensor]:
            found = [self._one.new_zeros(1)]
            for chosen, log in zip(selections, logs, strict=False):
                found.append(found[-1][chosen.parent] + log[chosen.node] + chosen.weight.log())
            return found

        logs = [factor.log() for factor in factors]
        sides = totals(self.rows, logs), logs, totals(self.columns, logs[::-1])[::-1]
        parts = [a[:, None, None] + b[:, None] + c for a, b, c in zip(*sides, strict=True)]
        return torch.cat([part.flatten() for part in parts])
