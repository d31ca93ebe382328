"""Galerkin sweeps for w' = A w, where A is itself a train.

One train holds a step's whole path: its first core has one row for each row of a `krylov.Path`.
With the other cores held, the equation for one core is a small linear ODE, which is solved over
the whole step. The span of that path, and the strongest directions of the residual, then make the
basis that the next core sees.

Inside this module a core is indexed [node, left, right], so that products need no copies.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.randomness import Randomness
from torchflow.tensor import krylov
from torchflow.tensor.rounding import rank_for
from torchflow.tensor.train import Cores, mirror

_SKETCH = 8
_COSTLY = 25_000  # points times rank cubed, past which arithmetic outweighs the cost of calls


class PathTooWide(Exception):
    """A costly core's path spans more rows than were allowed."""


@dataclass(frozen=True)
class Factor:
    """One core of A: the matrix Σ_o D_o · diag(weights[:, α, o, β]) for each pair of bonds."""

    weights: Tensor  # [n, α, o, β]
    derivatives: Tensor  # [n, n · o]: column (i, o) is column i of D_o

    def mirrored(self) -> "Factor":
        return Factor(self.weights.transpose(1, 3), self.derivatives)

    def seen_from(self, side: Tensor) -> Tensor:
        """The weights joined with a side [a, α, a'], as [n, o, a, β, a']."""
        n, _, orders, bond = self.weights.shape
        flat = self.weights.permute(0, 2, 3, 1).flatten(0, 2) @ side.transpose(0, 1).flatten(1)
        return flat.view(n, orders, bond, len(side), -1).transpose(2, 3)

    def opened(self, joined: Tensor, core: Tensor) -> Tensor:
        """A's left part applied to a core [n, a', b'], as [n, a, (β b')]."""
        n, _, rows = joined.shape[:3]
        fluxes = torch.bmm(joined.flatten(1, 3), core).view(self.derivatives.shape[1], -1)
        return (self.derivatives @ fluxes).view(n, rows, -1)


@dataclass(frozen=True)
class Side:
    """A's part on one side of a bond, applied to that side's basis, as [rows, α, rank]."""

    tested: Tensor  # against the basis itself
    sketched: Tensor  # against random vectors outside its span

    @property
    def stacked(self) -> Tensor:
        return torch.cat([self.tested, self.sketched])


@dataclass(frozen=True)
class Accuracy:
    truncation: float  # at each bond
    krylov: float
    max_rank: int
    max_rows: float = math.inf  # in a costly core's path


class Sweeps:
    """The path over a time `h` that starts at the train `cores`.

    Each sweep ends by reversing the train, so the next one again runs from the first core.
    """

    def __init__(self, cores: Cores, factors: list[Factor], h: float, seed: int) -> None:
        self.h, self._random = h, Randomness(seed)
        self._cores = [core.permute(1, 0, 2) for core in cores]
        self._rows = self._cores[0][None]  # [q, n, a, b]: the first core, once for each row
        one = cores[0].new_ones(1, 1, 1)
        self._edge, self._mirrored = Side(one, one[:0]), False
        self._prepare(factors)
        self.growth = 0.0  # log of the end's norm over the start's
        self.longest = 0  # the most products that one core's solve has taken
        self.widest = 0  # the most rows that a costly core's path has had
        self._vectors = 0
        self.capped = False  # the last sweep wanted more than the highest rank
        self.profiles: list[Tensor] = []  # [n, q, m] for each axis and row, in the last sweep

    def _prepare(self, factors: list[Factor]) -> None:
        self._factors, self._solved, sides = factors, False, [self._edge]
        for core, factor in zip(self._cores[:0:-1], factors[:0:-1], strict=True):
            factor = factor.mirrored()
            sides.append(self._extended(factor, factor.seen_from(sides[-1].stacked), core.mT))
        self._sides = sides[::-1]

    def move(self, matrices: list[Tensor | None], factors: list[Factor]) -> None:
        """Carry each axis to other nodes by its matrix, and go on with the operator there."""
        if self._mirrored:
            matrices, factors = matrices[::-1], [factor.mirrored() for factor in factors[::-1]]
        cores = [self._rows[:, :, 0].transpose(0, 1), *self._cores[1:]]
        cores = [
            core if matrix is None else torch.tensordot(matrix, core, 1)
            for matrix, core in zip(matrices, cores, strict=True)
        ]
        for k in range(len(cores) - 1, 0, -1):
            basis, bond = torch.linalg.qr(cores[k].mT.flatten(0, 1))
            cores[k], cores[k - 1] = (
                basis.unflatten(0, (len(cores[k]), -1)).mT,
                cores[k - 1] @ bond.T,
            )
        rows = cores[0].transpose(0, 1)[:, :, None]
        self._cores, self._rows = cores, rows / rows[0].norm()
        self._prepare(factors)

    def _noise(self, like: Tensor, rows: int, columns: int) -> Tensor:
        """A random matrix that keeps the norm of what it multiplies on the left, on average."""
        return (self._random.uniform(like, rows, columns) - 0.5) * math.sqrt(12 / rows)

    def _extended(self, factor: Factor, joined: Tensor, basis: Tensor) -> Side:
        n, a, rank = basis.shape
        opened = factor.opened(joined, basis)
        flat = basis.reshape(n * a, rank)
        tested = flat.T @ opened[:, :a].flatten(0, 1)
        opened[:, :a] -= (flat @ tested).view(n, a, -1)
        outside = opened.flatten(0, 1)
        sketched = self._noise(basis, _SKETCH, len(outside)) @ outside
        return Side(tested.view(rank, -1, rank), sketched.view(_SKETCH, -1, rank))

    def _solve(self, factor: Factor, joined: Tensor, right: Side, tol: float) -> float:
        """Solve for the first core's path. Gives how far its end has moved."""
        _, n, a, b = self._rows.shape
        joined = joined[:, :, :a].mT.reshape(n, joined.shape[1] * a, -1)
        closing, derivatives = right.tested.permute(2, 1, 0).flatten(1), factor.derivatives
        closed, fluxes = (
            joined.new_empty(n * a, closing.shape[1]),
            joined.new_empty(*joined.shape[:2], b),
        )
        closed_by_node, stacked = closed.view(n, -1, b), fluxes.view(-1, a * b)

        def product(x: Tensor, out: Tensor) -> None:
            torch.mm(x.view(-1, b), closing, out=closed)
            torch.bmm(joined, closed_by_node, out=fluxes)
            torch.mm(derivatives, stacked, out=out.view(n, -1))

        rows = self._rows.flatten(1)
        path = krylov.evolve(product, rows[0], self.h, tol, self._vectors)
        self._rows = path.rows.view(-1, n, a, b)
        self.growth, self._vectors = path.growth, path.vectors
        self.longest = max(self.longest, path.products)
        return float((path.rows[1] - rows[min(1, len(rows) - 1)]).norm())

    def _span(self, paths: Tensor, old: int, accuracy: Accuracy) -> Tensor:
        """An orthonormal basis of the columns of `paths` [n a, q b]."""
        width, highest = 2 * old + 8, accuracy.max_rank
        while 3 * width < 2 * min(paths.shape):
            space = torch.linalg.qr(paths @ self._noise(paths, width, paths.shape[1]).T).Q
            _, values, turn = torch.linalg.svd(paths.T @ space, full_matrices=False)
            rank = rank_for(values.tolist(), accuracy.truncation)
            if rank < 0.8 * width or rank > highest:
                basis = space @ turn[:rank].T
                break
            width *= 2
        else:
            basis, values, _ = torch.linalg.svd(paths, full_matrices=False)
            rank = rank_for(values.tolist(), accuracy.truncation)
        self.capped = self.capped or rank > highest
        return basis[:, : min(rank, highest)]

    def _enriched(
        self, factor: Factor, joined: Tensor, basis: Tensor, bond: Tensor, right: Side, floor: float
    ) -> Tensor:
        """`basis` [n, a, r], with the directions of A w that neither side's basis holds."""
        n, a, rank = basis.shape
        flat, count = basis.flatten(0, 1), min(2 + rank // 4, n * a - rank)
        if count < 1:
            return basis
        # Entry [(β r), (q s)] closes the open bonds on the path's rows and the right's sketch.
        closing = torch.einsum("rqb,syb->yrqs", bond, right.sketched).flatten(2).flatten(0, 1)
        closing = closing @ self._noise(basis, count + 2, closing.shape[1]).T
        opened = factor.opened(joined[:, :, :a], basis)
        residual = opened.view(n * a, -1) @ closing
        residual = torch.addmm(residual, flat, flat.T @ residual, alpha=-1)
        directions, values, _ = torch.linalg.svd(residual, full_matrices=False)
        count = sum(abs(self.h) * value > floor for value in values[:count].tolist())
        if not count:
            return basis
        whole = torch.linalg.qr(torch.cat([flat, directions[:, :count]], 1)).Q
        return whole.reshape(n, a, -1)

    @torch.inference_mode()
    def sweep(self, accuracy: Accuracy) -> float:
        """Pass from the first core to the last, and turn round. Gives how far the end moved."""
        left, lefts, moves, self.profiles = self._edge, [], [], []
        self.capped = False
        for k, (factor, right) in enumerate(zip(self._factors, self._sides, strict=True)):
            joined = factor.seen_from(left.stacked)
            if k or not self._solved:
                moves.append(self._solve(factor, joined, right, accuracy.krylov))
            q, n, a, b = self._rows.shape
            if n * a * b * min(a, b) > _COSTLY:
                self.widest = max(self.widest, q)
                if q > accuracy.max_rows:
                    raise PathTooWide
            paths = self._rows.permute(1, 2, 0, 3).reshape(n * a, q * b)
            self.profiles.append(self._rows.transpose(0, 1).flatten(2))
            lefts.append(left)
            if k + 1 == len(self._cores):
                break
            flat = self._span(paths, b, accuracy)
            bond = (flat.T @ paths).view(-1, q, b)
            basis = self._enriched(
                factor, joined, flat.reshape(n, a, -1), bond, right, accuracy.truncation
            )
            bond = (basis.flatten(0, 1).T @ paths).view(-1, q, b)
            self._cores[k], left = basis, self._extended(factor, joined, basis)
            self._rows = torch.einsum("rqb,nbc->qnrc", bond, self._cores[k + 1])
        if self._mirrored:
            self.profiles.reverse()
        self._cores = [core.mT for core in reversed(self._cores)]
        self._factors = [factor.mirrored() for factor in reversed(self._factors)]
        self._rows, self._sides = self._rows.mT, lefts[::-1]
        self._mirrored, self._solved = not self._mirrored, True
        return math.hypot(*moves)

    def mixture(self, weights: list[float]) -> Cores:
        """The train Σ weights · row, over the path's first rows."""
        rows = self._rows[: len(weights)]
        first = torch.tensordot(rows.new_tensor(weights[: len(rows)]), rows, 1)
        cores = [core.permute(1, 0, 2) for core in (first, *self._cores[1:])]
        return mirror(cores) if self._mirrored else cores
