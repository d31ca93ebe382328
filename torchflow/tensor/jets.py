"""A train's values and first two derivatives on fibres, straight from its cores."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchflow.tensor.fibres import Fibres, Selection
from torchflow.tensor.train import Cores, along


class Jets:
    """v, ∇v and C_m : ∇²v for M constant symmetric matrices C [M, d, d], weighted as samples.

    `operators[k]` is [3 n_k, n_k]: the identity and the first and second derivative, stacked.
    Each side of a bond carries a stack [rows, 1 + M + axes, rank] of its value, its share of
    each C_m : ∇²v, and its derivative along each of its own axes.
    """

    def __init__(
        self, fibres: Fibres, cores: Cores, operators: Sequence[Tensor], matrices: Tensor
    ) -> None:
        self.matrices = matrices
        self._diagonals = matrices.diagonal(dim1=1, dim2=2)
        self._mixed = matrices.requires_grad or bool(
            (matrices != torch.diag_embed(self._diagonals)).any()
        )
        self._cores = [
            torch.cat([core, along(operator[core.shape[1] :], core)], 1).unflatten(1, (3, -1))
            for operator, core in zip(operators, cores, strict=True)
        ]
        self._lefts = self._stacks(fibres.rows, self._cores, matrices)
        mirrored = [core.transpose(0, 3) for core in reversed(self._cores)]
        self._rights = self._stacks(fibres.columns, mirrored, matrices.flip(1, 2))[::-1]

    def _stacks(self, selections: list[Selection], cores: Cores, matrices: Tensor) -> Cores:
        count = len(matrices)
        stacks = [cores[0].new_zeros(1, 1 + count, 1)]
        stacks[0][0, 0] = 1
        for k, (chosen, core) in enumerate(zip(selections, cores, strict=False)):
            slices = core.permute(2, 0, 1, 3)[chosen.node].flatten(2)
            parents = stacks[-1][chosen.parent] * chosen.weight[:, None, None]
            plain, once, twice = torch.bmm(parents, slices).chunk(3, 2)
            stack = torch.cat([plain, once[:, :1]], 1)
            if count:
                bent = matrices[:, k, k, None] * twice[:, :1]
                if self._mixed and k:
                    bent = bent + 2 * matrices[:, k, :k] @ once[:, 1 + count :]
                stack[:, 1 : 1 + count] += bent
            stacks.append(stack)
        return stacks

    def sides(self, k: int) -> tuple[Tensor, Tensor]:
        """The stacks [I, slots, r] and [J, slots, r'] beside core k, their axes in order."""
        fixed, slopes = self._rights[k].tensor_split([1 + len(self.matrices)], 1)
        return self._lefts[k], torch.cat([fixed, slopes.flip(1)], 1)

    def _block(self, k: int) -> tuple[Tensor, Tensor, Tensor]:
        count, core = len(self.matrices), self._cores[k]
        left = self._lefts[k].transpose(0, 1)  # [slots, I, r]
        right = self._rights[k].permute(1, 2, 0)  # [slots, r', J]
        right_slopes = right[1 + count :].flip(0)
        plain, once, twice = (core.flatten(0, 2) @ right[0]).view(len(core), 3, -1).unbind(1)
        opened = (left[0] @ core[:, 0].flatten(1)).view(-1, core.shape[3])
        before = (left @ plain).flatten(1)
        after = torch.matmul(opened, right_slopes).flatten(1)
        gradient = torch.cat([before[1 + count :], (left[0] @ once).view(1, -1), after])
        curvature = before[1 : 1 + count]
        if count:
            curvature = curvature + torch.matmul(opened, right[1 : 1 + count]).flatten(1)
            own = (left[0] @ twice).view(1, -1)
            curvature = torch.addcmul(curvature, self._diagonals[:, k, None], own)
        if self._mixed and k:
            slopes = (self.matrices[:, k, :k] @ left[1 + count :].flatten(1)).view(-1, len(core))
            curvature = torch.add(curvature, (slopes @ once).view(count, -1), alpha=2)
        if self._mixed and len(right_slopes):
            parts = [left[1 + count :] @ core[:, 0].flatten(1), left[:1] @ core[:, 1].flatten(1)]
            near = torch.cat(parts).view(k + 1, *opened.shape).transpose(0, 1).flatten(1)
            far = self.matrices[:, : k + 1, k + 1 :] @ right_slopes.flatten(1)
            across = torch.matmul(near, far.view(count, near.shape[1], -1))
            curvature = torch.add(curvature, across.flatten(1), alpha=2)
        return before[0], gradient, curvature

    def on(self, group: range) -> tuple[Tensor, Tensor, Tensor]:
        """Values [N], gradient [d, N] and curvatures [M, N] on one group of blocks."""
        if len(group) == 1:
            return self._block(group[0])
        values, gradients, curvatures = zip(*map(self._block, group), strict=True)
        return torch.cat(values), torch.cat(gradients, 1), torch.cat(curvatures, 1)
