"""A train's values and first two derivatives on fibres, straight from its cores."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchflow.tensor.fibres import Fibres, Selection
from torchflow.tensor.train import Cores

# Up to this many axes, the Hessian's entries take fewer products than the sums C_m : ∇²v do.
_FEW_AXES = 3


def _derived(core: Tensor, operator: Tensor, order: int) -> Tensor:
    """A core and its derivatives up to that order, as [1 + order, r, n, r']."""
    r, n, _ = core.shape
    fibres = core.mT.reshape(-1, n)
    if operator.is_complex():
        slopes = torch.fft.irfft(torch.fft.rfft(fibres).unsqueeze(1) * operator[:order], n)
    else:
        slopes = torch.nn.functional.linear(fibres, operator[n : (1 + order) * n])
    return torch.cat([core[None], slopes.view(r, -1, order, n).permute(2, 0, 3, 1)])


def _extended(stack: Tensor | None, chosen: Selection, core: Tensor) -> Tensor:
    """Each slot of a stack [I, slots, r] times each derivative of the next core, at the chosen
    rows: [I', slots, (1 + order) r']."""
    slices = core.permute(2, 1, 0, 3).index_select(0, chosen.node).flatten(2)
    weight = chosen.weight.view(-1, 1, 1)
    if stack is None:
        return slices * weight
    return torch.bmm(stack.index_select(0, chosen.parent) * weight, slices)


def _products(pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The matrix products, flattened and joined: without a copy, unless they have a graph."""
    if torch.is_grad_enabled():
        return torch.cat([a.mm(b).view(-1) for a, b in pairs])
    shapes = [(a.shape[0], b.shape[1]) for a, b in pairs]
    sizes = [rows * columns for rows, columns in shapes]
    joined = pairs[0][0].new_empty(sum(sizes))
    for pair, shape, part in zip(pairs, shapes, joined.split_with_sizes(sizes), strict=True):
        torch.mm(*pair, out=part.view(shape))
    return joined


class Jets:
    """v, ∇v and C_m : ∇²v for M constant symmetric matrices C [M, d, d], weighted as samples.

    `operators[k]` is [3 n_k, n_k]: the identity and the first and second derivative, stacked. For a
    Fourier basis it may be the two derivatives' complex multipliers [2, n_k // 2 + 1].

    Each side of a bond carries a stack [rows, 1 + M + axes, rank] of its value, its share of
    each C_m : ∇²v, and its derivative along each of its own axes. For a few axes it carries
    every partial derivative instead.
    """

    def __init__(
        self, fibres: Fibres, cores: Cores, operators: Sequence[Tensor], matrices: Tensor
    ) -> None:
        self.matrices, self._few = matrices, len(cores) <= _FEW_AXES
        self._diagonals = matrices.diagonal(dim1=1, dim2=2)
        self._mixed = len(matrices) > 0 and (
            matrices.requires_grad or not torch.equal(matrices, self._diagonals.diag_embed())
        )
        order = 2 if len(matrices) else 1
        self._cores = [_derived(*pair, order) for pair in zip(cores, operators, strict=True)]
        mirrored = [core.transpose(1, 3) for core in reversed(self._cores)]
        if self._few:
            self._lefts = self._partial_stacks(fibres.rows, self._cores)
            self._rights = self._partial_stacks(fibres.columns, mirrored)[::-1]
        else:
            self._lefts = self._stacks(fibres.rows, self._cores, matrices)
            self._rights = self._stacks(fibres.columns, mirrored, matrices.flip(1, 2))[::-1]

    def on(self, group: range) -> tuple[Tensor, Tensor, Tensor]:
        """Values [N], gradient [d, N] and curvatures [M, N] on one group of blocks."""
        if self._few:
            return self._from_partials(group)
        if len(group) == 1:
            return self._block(group[0])
        values, gradients, curvatures = zip(*map(self._block, group), strict=True)
        return torch.cat(values), torch.cat(gradients, 1), torch.cat(curvatures, 1)

    def _stacks(self, selections: list[Selection], cores: Cores, matrices: Tensor) -> Cores:
        count = len(matrices)
        stacks = [cores[0].new_zeros(1, 1 + count, 1)]
        stacks[0][0, 0] = 1
        for k, (chosen, core) in enumerate(zip(selections, cores, strict=False)):
            plain, once, *twice = _extended(stacks[-1], chosen, core).chunk(len(core), 2)
            stack = torch.cat([plain, once[:, :1]], 1)
            if count:
                bent = matrices[:, k, k, None] * twice[0][:, :1]
                if self._mixed and k:
                    bent = bent + 2 * matrices[:, k, :k] @ once[:, 1 + count :]
                stack[:, 1 : 1 + count] += bent
            stacks.append(stack)
        return stacks

    def _block(self, k: int) -> tuple[Tensor, Tensor, Tensor]:
        count, core = len(self.matrices), self._cores[k]
        left = self._lefts[k].transpose(0, 1)  # [slots, I, r]
        right = self._rights[k].permute(1, 2, 0)  # [slots, r', J]
        right_slopes, rank = right[1 + count :].flip(0), core.shape[1]
        plain, once, *twice = (core.flatten(0, 2) @ right[0]).view(len(core), rank, -1).unbind()
        opened = (left[0] @ core[0].flatten(1)).view(-1, core.shape[3])
        before = (left @ plain).flatten(1)
        after = torch.matmul(opened, right_slopes).flatten(1)
        gradient = torch.cat([before[1 + count :], (left[0] @ once).view(1, -1), after])
        curvature = before[1 : 1 + count]
        if count:
            curvature = curvature + torch.matmul(opened, right[1 : 1 + count]).flatten(1)
            own = (left[0] @ twice[0]).view(1, -1)
            curvature = torch.addcmul(curvature, self._diagonals[:, k, None], own)
        if self._mixed and k:
            slopes = (self.matrices[:, k, :k] @ left[1 + count :].flatten(1)).view(-1, rank)
            curvature = torch.add(curvature, (slopes @ once).view(count, -1), alpha=2)
        if self._mixed and len(right_slopes):
            parts = [left[1 + count :] @ core[0].flatten(1), left[:1] @ core[1].flatten(1)]
            near = torch.cat(parts).view(k + 1, *opened.shape).transpose(0, 1).flatten(1)
            far = self.matrices[:, : k + 1, k + 1 :] @ right_slopes.flatten(1)
            across = torch.matmul(near, far.view(count, near.shape[1], -1))
            curvature = torch.add(curvature, across.flatten(1), alpha=2)
        return before[0], gradient, curvature

    def _partial_stacks(self, selections: list[Selection], cores: Cores) -> Cores:
        """The digits of a slot's number are the orders of its derivative along the side's axes,
        with the nearest axis last."""
        stacks = [cores[0].new_ones(1, 1, 1)]
        for k, (chosen, core) in enumerate(zip(selections, cores, strict=False)):
            stack = _extended(stacks[-1] if k else None, chosen, core)
            stacks.append(stack.view(len(stack), -1, core.shape[3]))
        return stacks

    def _partials(self, k: int, wanted: list[tuple[int, ...]]) -> Iterator[tuple[Tensor, Tensor]]:
        """For each tuple of axes, two matrices whose product is block k's derivative along them."""
        lefts, rights = self._lefts[k].unbind(1), self._rights[k].permute(1, 2, 0).unbind()
        variants, rank = self._cores[k].flatten(1, 2).unbind(), self._cores[k].shape[1]
        closed: dict[tuple[int, int], Tensor] = {}
        for axes in wanted:
            left = sum(len(variants) ** (k - 1 - i) for i in axes if i < k)
            right = sum(len(variants) ** (i - k - 1) for i in axes if i > k)
            own = variants[order := axes.count(k)]
            if k == 0:
                yield own, rights[right]
                continue
            if (order, right) not in closed:
                whole = own if k == len(self._cores) - 1 else own.mm(rights[right])
                closed[order, right] = whole.view(rank, -1)
            yield lefts[left], closed[order, right]

    def _from_partials(self, group: range) -> tuple[Tensor, Tensor, Tensor]:
        d = len(self._cores)
        pairs = combinations_with_replacement(range(d), 2) if len(self.matrices) else ()
        entries = [(i, j) for i, j in pairs if self._mixed or i == j]
        wanted = [(), *((i,) for i in range(d)), *entries]
        blocks = [self._partials(k, wanted) for k in group]
        rows = _products([pair for row in zip(*blocks) for pair in row]).view(len(wanted), -1)
        curvatures = rows[1 + d :]
        if entries:
            both = 2 * self.matrices - self._diagonals.diag_embed()  # an entry and its mirror image
            mixing = both.flatten(1)[:, [i * d + j for i, j in entries]]
            if self._mixed or not torch.equal(mixing, torch.diag(mixing.new_ones(d))):
                curvatures = mixing @ curvatures
        return rows[0], rows[1 : 1 + d], curvatures
