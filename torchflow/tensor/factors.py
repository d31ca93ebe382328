"""A linear operator as a train, and its Galerkin projection on one core of another train.

At each bond the operator is A_left ⊗ I + I ⊗ A_right + Σ_c L_c ⊗ R_c, with a few couplings c.
Keeping the identities apart makes a product several times cheaper than a general train's.

Each array's first index m runs over M operators, whose blend is the operator at a given time.
Cores are indexed [node, left, right], so that products need no copies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.tensor.krylov import Product


@dataclass(frozen=True)
class Factor:
    """One core of the operator: `own`, and for each pair (α, β) the matrix
    [I, scatter] · diag(weights[m, :, α, β]) · [I; …; I; probes].

    α is the identity and then the left bond's couplings. β is the right bond's couplings and then
    the identity. The S slots are the n nodes, a few times over, and then the probes.
    """

    own: Tensor  # [M, n, n]
    weights: Tensor  # [M, S, α, β], zero where both are the identity
    probes: Tensor  # [P, n]
    scatter: Tensor  # [n, S − n]
    through: int  # the leading slots that join a left coupling to a right one

    def mirrored(self) -> "Factor":
        return replace(self, weights=self.weights.flip(2, 3).mT)

    def to(self, like: Tensor) -> "Factor":
        parts = self.own, self.weights, self.probes, self.scatter
        own, weights, probes, scatter = (part.to(like) for part in parts)
        return Factor(own, weights, probes, scatter, self.through)

    @property
    def copies(self) -> int:
        return (self.weights.shape[1] - len(self.probes)) // self.own.shape[1]

    def opened(self, side: Tensor, core: Tensor) -> Tensor:
        """The operator's left part applied to a core [n, a, r], as [M, n, β, rows, r].

        `side` [M, C + 1, rows, a] holds the L_c and then A_left. Their first a rows are tested
        against the left basis, and the others against vectors normal to it.
        """
        (count, bond, rows, a), (n, _, r) = side.shape, core.shape
        carried = side.reshape(-1, a) @ core.transpose(0, 1).reshape(a, -1)
        carried = carried.view(count, bond, rows, n, r).permute(0, 3, 1, 2, 4)
        inputs = core.new_zeros(count, n, bond, rows, r)
        inputs[:, :, 0, :a], inputs[:, :, 1:] = core, carried[:, :, :-1]
        inputs = inputs.flatten(2)
        slots = torch.cat([inputs] * self.copies + [self.probes @ inputs], 1)
        fluxes = (self.weights.mT @ slots.unflatten(2, (bond, rows * r))).flatten(2)
        result = torch.baddbmm(fluxes[:, :n], self.scatter.expand(count, -1, -1), fluxes[:, n:])
        result = result.view(count, n, -1, rows, r)
        result[:, :, -1] += carried[:, :, -1]
        result[:, :, -1, :a] += (self.own @ core.reshape(n, -1)).view(count, n, a, r)
        return result

    def matrix(self, left: Tensor, right: Tensor) -> Tensor:
        """The first operator between the sides' bases as a dense matrix, on flat cores. The sides
        are as in `products`, without their first index."""
        nodes, a, b = (torch.diag(left.new_ones(m.shape[-1])) for m in (self.own, left, right))
        inputs = torch.cat([*[nodes] * self.copies, self.probes])
        outputs = torch.cat([nodes, self.scatter], 1)
        blocks = torch.einsum("ns,scd,sm->cdnm", outputs, self.weights[0], inputs)
        # One more entry on each side stands for that side's own part of the operator.
        blocks = torch.nn.functional.pad(blocks, (0, 0, 0, 0, 1, 0, 0, 1))
        blocks[0, -1], blocks[-1, -1], blocks[0, 0] = self.own[0], nodes, nodes
        lefts, rights = torch.cat([a[None], left]), torch.cat([right.flip(0), b[None]])
        half = torch.einsum("cdnm,dkl->cnmkl", blocks, rights)
        return torch.einsum("cij,cnmkl->nikmjl", lefts, half).flatten(3).flatten(0, 2)

    def products(self, left: Tensor, right: Tensor, blends: Tensor) -> Iterator[Product]:
        """For each row of `blends` [P, M], the operator between the sides' bases, on flat cores.

        `left` is [M, C + 1, a, a]. `right` [M, C' + 1, b, b] is a side of the mirrored train.
        """
        (count, slots, _, _), n = self.weights.shape, self.own.shape[1]
        a, b, through, copied = left.shape[2], right.shape[2], self.through, self.copies * n
        lefts, rights = left[:, :-1], right[:, :-1].flip(1).mT
        before = (self.weights[:, :, 1:, -1] @ lefts.flatten(2)).view(count, slots, a, a)
        after = (self.weights[:, :, 0, :-1] @ rights.flatten(2)).view(count, slots, b, b)
        before[:, :n] += left[:, -1:]
        after[:, :n] += right[:, -1:].mT
        if through:
            joined = torch.einsum("mscd,mcij->sijmd", self.weights[:, :through, 1:, :-1], lefts)
            joined, rights = joined.flatten(2), rights.permute(2, 0, 1, 3)
        # The slots' fluxes and then their inputs, so that one product takes the last and the first.
        work = left.new_empty(2 * slots, a * b)
        fluxes, stacked = work.view(2, slots, a, b)
        copies, probed = work[slots : slots + copied].view(self.copies, -1), work[slots + copied :]
        direct, others, first_copy = work[:n], work[n : slots + n], work[slots : slots + n]

        def frozen(blend: Tensor) -> Product:
            first, second, matrix = (
                (blend @ part.flatten(1)).view(part.shape[1:]) for part in (before, after, self.own)
            )
            matrix = torch.cat([self.scatter, matrix], 1)
            closing = (rights * blend[:, None, None]).flatten(1) if through else rights

            def product(x: Tensor, out: Tensor) -> None:
                copies.copy_(x)
                torch.mm(self.probes, first_copy, out=probed)
                torch.bmm(first, stacked, out=fluxes).baddbmm_(stacked, second)
                if through:
                    closed = stacked[:through].flatten(0, 1) @ closing
                    fluxes[:through].baddbmm_(joined, closed.view(through, -1, b))
                torch.addmm(direct, matrix, others, out=out.view(n, -1))

            return product

        return map(frozen, blends)


def bond_products(left: Tensor, right: Tensor, blends: Tensor) -> Iterator[Product]:
    """As `Factor.products`, for two sides that meet at a bond, on flat matrices [a, b]."""
    a, b = (torch.diag_embed(torch.ones_like(side[:, :1, 0])) for side in (left, right))
    lefts, rights = torch.cat([a, left], 1), torch.cat([right.flip(1), b], 1).flatten(0, 1).mT

    def frozen(blend: Tensor) -> Product:
        wide = (lefts * blend[:, None, None, None]).permute(2, 0, 1, 3).flatten(1)
        shape = len(wide), -1
        return lambda x, out: torch.mm(
            wide, (x.view(shape) @ rights).flatten(0, 1), out=out.view(shape)
        )

    return map(frozen, blends.to(left))
