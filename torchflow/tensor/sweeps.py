"""Galerkin sweeps for w' = A(t) w, where A is itself a train.

One train holds a step's whole path: its first core has one row for each row of a `krylov.Path`.
With the other cores held, the equation for one core is a small linear ODE, which is solved over
the whole step. The span of that path, and the strongest directions of the residual, then make the
basis that the next core sees.

Inside this module a core is indexed [node, left, right], and a side is as in `Factor.opened`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.randomness import Randomness
from torchflow.tensor import krylov
from torchflow.tensor.factors import Factor
from torchflow.tensor.rounding import rank_for
from torchflow.tensor.train import Cores, magnitude, mirror

_ENRICHED, _ENRICHED_SHARE = 3, 1 / 8  # directions from the residual, and more for each in a basis
_SKETCH = 8  # random vectors that a side is tested against, outside its basis
_UNFORESEEN = 1e-3  # the least weight of a coupling, which may be idle where the field now is
_COSTLY = 25_000  # points times rank cubed, past which arithmetic outweighs the cost of calls


class PathTooWide(Exception):
    """A costly core's path spans more rows than were allowed."""


@dataclass(frozen=True)
class Accuracy:
    truncation: float  # at each bond
    krylov: float
    max_rank: int
    max_rows: float = math.inf  # in a costly core's path


class Sweeps:
    """The path over a time `h` that starts at the train `cores`, at their precision.

    In each of P equal parts of the step, A is held at a row of `blends` [P, M]. Each sweep ends by
    reversing the train, so the next one again runs from the first core.
    """

    def __init__(
        self, cores: Cores, factors: list[Factor], blends: Tensor, h: float, seed: int
    ) -> None:
        self.h, self._random, self._mirrored = h, Randomness(seed), False
        self._cores = [core.permute(1, 0, 2) for core in cores]
        self._rows = self._cores[0][None]  # [q, n, a, b]: the first core, once for each row
        self._edge = cores[0].new_zeros(blends.shape[1], 1, 1, 1)
        self._guess = krylov.Guess()
        self.blends = blends
        self._spanned: list[int] = []  # at each bond, the rank before the residual's directions
        self._prepare(factors)
        self._growth = cores[0].new_zeros(())
        self.widest = 0  # the most rows that a costly core's path has had
        self.capped = False  # the last sweep wanted more than the highest rank
        self.profiles: list[Tensor] = []  # [n, q, m] for each axis and row, in the last sweep

    @property
    def growth(self) -> float:
        """The log of the end's norm over the start's."""
        return float(self._growth)

    def _prepare(self, factors: list[Factor]) -> None:
        self._factors, sides = [factor.to(self._edge) for factor in factors], [self._edge]
        for core, factor in zip(self._cores[:0:-1], self._factors[:0:-1], strict=True):
            sides.append(self._side(factor.mirrored().opened(sides[-1], core.mT), core.mT))
        self._sides, self._solved = sides[::-1], False

    def move(self, matrices: list[Tensor | None], factors: list[Factor]) -> None:
        """Carry each axis to other nodes by its matrix, and go on with the operator there."""
        if self._mirrored:
            matrices, factors = matrices[::-1], [factor.mirrored() for factor in factors[::-1]]
        cores = [self._rows[:, :, 0].transpose(0, 1), *self._cores[1:]]
        cores = [
            core if matrix is None else torch.tensordot(matrix.to(core), core, 1)
            for matrix, core in zip(matrices, cores, strict=True)
        ]
        for k in range(len(cores) - 1, 0, -1):
            basis, bond = torch.linalg.qr(cores[k].mT.flatten(0, 1))
            cores[k] = basis.unflatten(0, (len(cores[k]), -1)).mT
            cores[k - 1] = cores[k - 1] @ (bond.T / bond.norm())
        rows = cores[0].transpose(0, 1)[:, :, None]
        self._cores, self._rows = cores, rows / rows[0].norm()
        self._prepare(factors)

    def _noise(self, rows: int, columns: int) -> Tensor:
        """A random matrix that keeps the norm of what it multiplies on the left, on average."""
        return (self._random.uniform(self._edge, rows, columns) - 0.5) * math.sqrt(12 / rows)

    def _side(self, opened: Tensor, basis: Tensor) -> Tensor:
        """The side beyond a core `basis` [n, a, r], from the operator `opened` on it."""
        (count, n, bond, rows, _), (_, a, rank) = opened.shape, basis.shape
        inside = torch.nn.functional.pad(basis, (0, 0, 0, rows - a)).flatten(0, 1).T
        noise = self._noise(_SKETCH, n * rows)
        tests = torch.cat([inside, torch.addmm(noise, noise @ inside.T, inside, alpha=-1)])
        tested = tests @ opened.permute(1, 3, 0, 2, 4).reshape(n * rows, -1)
        return tested.view(-1, count, bond, rank).permute(1, 2, 0, 3).contiguous()

    def _solve(self, k: int, left: Tensor, blends: Tensor, tol: float) -> Tensor:
        """Solve for the first core's path. Gives how far its end has moved."""
        _, n, a, b = self._rows.shape
        sides = left[:, :, :a], self._sides[k][:, :, :b]
        products = self._factors[k].products(*sides, blends.to(left))
        h, tol, rows = self.h / len(blends), tol / math.sqrt(len(blends)), self._rows.flatten(1)
        path = krylov.evolve(products, rows[0], h, tol, self._guess)
        self._rows, self._growth, self._guess = path.rows.view(-1, n, a, b), path.growth, path.guess
        return torch.linalg.vector_norm(path.rows[1] - rows[:2][-1])

    @torch.inference_mode()
    def polish(self, blends: Tensor, tol: float) -> float:
        """Solve again for the core at which the last sweep ended, which alone sets the path within
        the bases. Gives how far the end has moved."""
        growth, guess = self._growth, self._guess
        move = self._solve(0, self._edge, blends, tol)
        self._guess = guess
        return float(move.hypot(self._growth - growth))

    def _span(self, paths: Tensor, old: int, accuracy: Accuracy) -> Tensor:
        """An orthonormal basis of the columns of `paths` [n a, q b]."""
        width, highest = 2 * old + 8, accuracy.max_rank
        while 3 * width < 2 * min(paths.shape):
            space = torch.linalg.qr(paths @ self._noise(width, paths.shape[1]).T).Q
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

    def _enriched(self, k: int, left: Tensor, flat: Tensor, paths: Tensor) -> Tensor:
        """The basis `flat` [n a, r], with the directions of A w that neither side's basis holds."""
        (_, n, a, b), rank = self._rows.shape, flat.shape[1]
        count = min(_ENRICHED + int(_ENRICHED_SHARE * rank), n * a - rank)
        if count < 1:
            return flat
        # Couplings lead out of both bases at once, and are closed on the right side's sketch.
        sketch = self._sides[k][:, :-1, b:].flip(1)
        floor = _UNFORESEEN * magnitude(sketch) if sketch.numel() else 0.0
        sketch = sketch + floor * self._noise(1, sketch.numel()).view(sketch.shape)
        # What freezing in time leaves out of the left part is closed on the right basis itself.
        changes = self._noise(1, len(sketch)).view(-1, 1, 1, 1)
        changes = (changes - changes.mean()) * self._noise(sketch.shape[2], b)
        sketch = torch.cat([sketch, changes], 1)
        closing = torch.einsum("rqb,mcsb->mcrqs", (flat.T @ paths).view(rank, -1, b), sketch)
        closing = closing.flatten(3) @ self._noise(count + 2, math.prod(closing.shape[3:])).T
        opened = self._factors[k].opened(left[:, :, :a], flat.reshape(n, a, rank))
        residual = torch.einsum("mncar,mcrj->naj", opened, closing).flatten(0, 1)
        residual = torch.addmm(residual, flat, flat.T @ residual, alpha=-1)
        directions = torch.linalg.svd(residual, full_matrices=False).U
        return torch.linalg.qr(torch.cat([flat, directions[:, :count]], 1)).Q

    def novelty(self) -> float:
        """The norm of the path's end in the directions that the last sweep took from residuals.

        The cores' own paths did not foresee that part, and what the bases still lack is less.
        """
        centre, parts = self._rows[1], []
        for core, rank in zip(self._cores[1:], self._spanned[::-1], strict=True):
            bond = torch.linalg.qr(centre.flatten(0, 1), mode="r").R
            parts.append(torch.linalg.vector_norm(bond[:, rank:]))
            centre = bond @ core
        return float(torch.stack(parts).norm())

    @torch.inference_mode()
    def sweep(self, accuracy: Accuracy, check: Callable[[], None] = lambda: None) -> float:
        """Pass from the first core to the last, and turn round. Gives how far the end moved.

        `check` is called before each core's solve, and may raise.
        """
        left, lefts, moves, self.profiles = self._edge, [], [], []
        self.capped, self._spanned = False, []
        for k, factor in enumerate(self._factors):
            check()
            if k or not self._solved:
                moves.append(self._solve(k, left, self.blends, accuracy.krylov))
            q, n, a, b = self._rows.shape
            if n * a * b * min(a, b) > _COSTLY:
                self.widest = max(self.widest, q)
                if q > accuracy.max_rows:
                    raise PathTooWide
            by_node = self._rows.transpose(0, 1)
            self.profiles.append(by_node.flatten(2))
            lefts.append(left)
            if k + 1 == len(self._cores):
                break
            paths = by_node.transpose(1, 2).reshape(n * a, q * b)
            span = self._span(paths, b, accuracy)
            flat = self._enriched(k, left, span, paths)
            self._spanned.append(span.shape[1])
            ends = (flat.T @ paths[:, : 2 * b]).view(-1, 2, b)
            self._cores[k] = basis = flat.reshape(n, a, -1)
            left = self._side(factor.opened(left, basis), basis)
            self._rows = torch.einsum("rqb,nbc->qnrc", ends, self._cores[k + 1])
        if self._mirrored:
            self.profiles.reverse()
        self._cores = [core.mT for core in reversed(self._cores)]
        self._factors = [factor.mirrored() for factor in reversed(self._factors)]
        self._rows, self._sides = self._rows.mT, lefts[::-1]
        self._mirrored, self._solved = not self._mirrored, True
        return float(torch.stack(moves).norm())

    def mixture(self, weights: list[float]) -> Cores:
        """The train Σ weights · row, over the path's first rows."""
        rows = self._rows[: len(weights)]
        first = torch.tensordot(rows.new_tensor(weights[: len(rows)]), rows, 1)
        cores = [core.permute(1, 0, 2) for core in (first, *self._cores[1:])]
        return mirror(cores) if self._mirrored else cores
