"""Galerkin sweeps for w' = A(t) w, where A is itself a train.

One train holds a step's whole path: its first core has one row for each row of a `krylov.Path`.
With the other cores held, the equation for one core is a small linear ODE, which is solved over
the whole step. The span of that path, and the strongest directions of the residual, then make the
basis that the next core sees.

A path's bases span every time in the step on all the axes at once, so they grow with the root of
their number. A sweep may instead split the projector: a basis then holds only the core's end, and
the matrix at the bond is run back to the start, for the next core to take the same step from there.
That is of first order, and unstable if the step is long for a bond's stiffest direction.

Inside this module a core is indexed [node, left, right], and a side is as in `Factor.opened`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.randomness import Randomness
from torchflow.tensor import krylov
from torchflow.tensor.factors import Factor, bond_products
from torchflow.tensor.rounding import rank_for
from torchflow.tensor.train import Cores, magnitude, mirror

_ENRICHED, _ENRICHED_SHARE = 3, 1 / 20  # directions from the residual, and more for each in a basis
_SKETCH = 8  # random vectors that a side is tested against, outside its basis
_UNFORESEEN = 1e-3  # the least weight of a coupling, which may be idle where the field now is
_COSTLY = 25_000  # points times rank cubed, past which arithmetic outweighs the cost of calls
_ROOM, _OVERSAMPLED = 1.2, 6  # a random span's width, over the likely rank and beyond the true one
_STRIDE = 7919  # a prime, so that no two random matrices of a sweep line up

# From an axis and the path's profile [n, q, m] on it: None if its nodes will do, or else the matrix
# that carries it to other nodes, and the operator there.
Regrid = Callable[[int, Tensor], tuple[Tensor, Factor] | None]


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
    reversing the train, so the next one again runs from the first core. The start is orthonormal
    but for its first core; or, if it is to be `mirrored` at once, but for its last.
    """

    @torch.inference_mode()
    def __init__(
        self,
        cores: Cores,
        factors: list[Factor],
        blends: Tensor,
        h: float,
        seed: int,
        mirrored: bool = False,
    ) -> None:
        self.h, self._random, self._mirrored = h, Randomness(seed), mirrored
        if mirrored:
            cores, factors = mirror(cores), [factor.mirrored() for factor in factors[::-1]]
        self._cores = [core.permute(1, 0, 2) for core in cores]
        self._rows = self._cores[0][None]  # [q, n, a, b]: the first core, once for each row
        self._edge = cores[0].new_zeros(blends.shape[1], 1, 1, 1)
        self._guess = self._back = krylov.Guess()
        self.blends = blends
        self._spanned: list[int] = []  # at each bond, the rank before the residual's directions
        self._drawn, self._place = self._edge[:0], 0
        self._factors, sides = [factor.to(self._edge) for factor in factors], [self._edge]
        for core, factor in zip(self._cores[:0:-1], self._factors[:0:-1], strict=True):
            sides.append(self._side(factor.mirrored().opened(sides[-1], core.mT), core.mT))
        self._sides, self._solved = sides[::-1], False
        self._growth = self._earlier = cores[0].new_zeros(())  # in the last solve, and before it
        self.widest = 0  # the most rows that a costly core's path has had
        self.stiffness = 0.0  # of a split sweep: the step times the bonds' mean rate
        self.capped = False  # the last sweep wanted more than the highest rank

    @property
    def growth(self) -> float:
        """The log of the end's norm over the start's."""
        return float(self._growth + self._earlier)

    @torch.inference_mode()
    def first_growth(self) -> float:
        """Before any sweep: the `growth` if the start's own rate were to last."""
        start, mean = self._rows[0], self.blends.mean(0, keepdim=True).to(self._edge)
        right, rate = self._sides[0][:, :, : start.shape[2]], start.new_empty(start.numel())
        next(self._factors[0].products(self._edge, right, mean))(start.flatten(), rate)
        return self.h * float(rate @ start.flatten())

    def _noise(self, rows: int, columns: int) -> Tensor:
        """A random matrix that keeps the norm of what it multiplies on the left, on average. Its
        numbers are drawn once and read from a new place each time, which is far cheaper."""
        if len(self._drawn) < 2 * (count := rows * columns):
            self._drawn = self._random.uniform(self._edge, 4 * count) - 0.5
        self._place = (self._place + _STRIDE) % (len(self._drawn) - count + 1)
        return self._drawn[self._place :][:count].view(rows, columns) * math.sqrt(12 / rows)

    def _side(self, opened: Tensor, basis: Tensor) -> Tensor:
        """The side beyond a core `basis` [n, a, r], from the operator `opened` on it."""
        (count, n, bond, rows, _), (_, a, rank) = opened.shape, basis.shape
        inside = torch.nn.functional.pad(basis, (0, 0, 0, rows - a)).flatten(0, 1).T
        noise = self._noise(_SKETCH, n * rows)
        tests = torch.cat([inside, torch.addmm(noise, noise @ inside.T, inside, alpha=-1)])
        tested = tests @ opened.permute(1, 3, 0, 2, 4).reshape(n * rows, -1)
        return tested.view(-1, count, bond, rank).permute(1, 2, 0, 3).contiguous()

    def _centred(self, left: Tensor, right: Tensor, blends: Tensor) -> tuple[Tensor, ...]:
        """Two sides less their own rate of growth, and what that comes to in the step. In a long
        train it would swamp the rest of the operator, and spoil Arnoldi's process."""
        rates, left = left[:, -1, 0, 0] + right[:, -1, 0, 0], left.clone()
        left[:, -1].diagonal(dim1=1, dim2=2).sub_(rates[:, None])
        return left, right, self.h * blends.to(left).double().mean(0) @ rates.double()

    def _solve(self, k: int, left: Tensor, blends: Tensor, tol: float) -> Tensor:
        """Solve for the first core's path. Gives how far its end has moved."""
        _, n, a, b = self._rows.shape
        left, right, shift = self._centred(left[:, :, :a], self._sides[k][:, :, :b], blends)
        products = self._factors[k].products(left, right, blends.to(left))
        h, tol, rows = self.h / len(blends), tol / math.sqrt(len(blends)), self._rows.flatten(1)
        path = krylov.evolve(products, rows[0], h, tol, self._guess)
        self._rows, self._guess = path.rows.view(-1, n, a, b), path.guess
        self._growth = path.growth + shift
        return torch.linalg.vector_norm(path.rows[1] - rows[:2][-1])

    @torch.inference_mode()
    def polish(self, blends: Tensor, tol: float) -> float:
        """Solve again for the core at which the last sweep ended, which alone sets the path within
        the bases. Gives how far the end has moved."""
        growth, guess = self._growth, self._guess
        move = self._solve(0, self._edge, blends, tol)
        self._guess = guess
        return float(move.hypot(self._growth - growth))

    def _span(self, paths: Tensor, likely: int, accuracy: Accuracy) -> Tensor:
        """An orthonormal basis of the columns of `paths` [n a, q b], whose rank is `likely`."""
        width, highest = int(_ROOM * likely) + _OVERSAMPLED, accuracy.max_rank
        while 3 * width < 2 * min(paths.shape):
            space = torch.linalg.qr(paths @ self._noise(width, paths.shape[1]).T).Q
            _, values, turn = torch.linalg.svd(paths.T @ space, full_matrices=False)
            rank = rank_for(values.tolist(), accuracy.truncation)
            if rank <= width - _OVERSAMPLED or rank > highest:
                basis = space @ turn[:rank].T
                break
            width *= 2
        else:
            basis, values, _ = torch.linalg.svd(paths, full_matrices=False)
            rank = rank_for(values.tolist(), accuracy.truncation)
        self.capped = self.capped or rank > highest
        return basis[:, : min(rank, highest)]

    def _enriched(self, k: int, left: Tensor, flat: Tensor, paths: Tensor, count: int) -> Tensor:
        """The basis `flat` [n a, r], with `count` directions of A w that neither side holds."""
        (_, n, a, b), rank = self._rows.shape, flat.shape[1]
        if (count := min(count, n * a - rank)) < 1:
            return flat
        # Couplings lead out of both bases at once, and are closed on the right side's sketch.
        sketch = self._sides[k][:, :-1, b:].flip(1)
        floor = _UNFORESEEN * magnitude(sketch) if sketch.numel() else 0.0
        sketch = sketch + floor * self._noise(1, sketch.numel()).view(sketch.shape)
        if len(sketch) > 1:
            # What freezing in time leaves out of the left part is closed on the right basis itself.
            changes = self._noise(1, len(sketch)).view(-1, 1, 1, 1)
            changes = (changes - changes.mean()) * self._noise(sketch.shape[2], b)
            sketch = torch.cat([sketch, changes], 1)
        closing = (flat.T @ paths).view(-1, b) @ sketch.mT
        closing = closing.view(*sketch.shape[:2], rank, paths.shape[1] // b * sketch.shape[2])
        closing = closing @ self._noise(count + 2, closing.shape[3]).T
        opened = self._factors[k].opened(left[:, :, :a], flat.reshape(n, a, rank))
        opened = opened[:, :, : sketch.shape[1]].permute(1, 3, 0, 2, 4)
        residual = opened.reshape(n * a, -1) @ closing.flatten(0, 2)
        residual = torch.addmm(residual, flat, flat.T @ residual, alpha=-1)
        directions = torch.linalg.svd(residual, full_matrices=False).U
        return torch.linalg.qr(torch.cat([flat, directions[:, :count]], 1)).Q

    def _new_basis(
        self, k: int, left: Tensor, accuracy: Accuracy, split: bool
    ) -> tuple[Tensor, Tensor]:
        """Make core k a basis for its path. Gives the side beyond it, and the matrices [2, r, b]
        at the bond for the path's start and end; or both for the end alone, if it is `split`."""
        rows = self._rows[1:2] if split else self._rows
        q, n, a, b = rows.shape
        paths = rows.permute(1, 2, 0, 3).reshape(n * a, q * b)
        span = self._span(paths, self._spanned[-1] if k > 1 else 2 * b, accuracy)
        more = int(_ENRICHED_SHARE * span.shape[1])
        # The residual's weaker directions are the stiffest, and would limit a split step.
        flat = self._enriched(k, left, span, paths, max(more, 2) if split else _ENRICHED + more)
        self._spanned.append(span.shape[1])
        self._cores[k] = basis = flat.reshape(n, a, -1)
        bonds = flat.T @ rows[:2].flatten(1, 2)
        return self._side(self._factors[k].opened(left, basis), basis), bonds

    def _run_back(self, k: int, left: Tensor, bond: Tensor, tol: float) -> Tensor:
        """The matrix [1, r, b] beyond core k at the step's start, from that at its end."""
        (_, r, b), blends = bond.shape, self.blends.flip(0)
        left, right, shift = self._centred(left[:, :, :r], self._sides[k][:, :, :b], blends)
        h, tol = -self.h / len(blends), tol / math.sqrt(len(blends))
        path = krylov.evolve(bond_products(left, right, blends), bond.flatten(), h, tol, self._back)
        self.stiffness += abs(h) * len(blends) * path.guess.rate / (len(self._cores) - 1)
        self._back, self._earlier = path.guess, self._earlier + self._growth + path.growth - shift
        return path.rows[1].view(1, r, b)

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

    def _resolved(self, k: int, left: Tensor, tol: float, regrid: Regrid) -> list[Tensor]:
        """Solve for core k until its nodes hold its path. Gives how far each solve has moved it."""
        moves = [self._solve(k, left, self.blends, tol)] if k or not self._solved else []
        axis = len(self._cores) - 1 - k if self._mirrored else k
        while True:
            # It may call users' functions, and what it caches may later enter a graph.
            with torch.inference_mode(False), torch.no_grad():
                if not (finer := regrid(axis, self._rows.transpose(0, 1).flatten(2))):
                    return moves
            matrix, factor = finer[0].to(left), finer[1].to(left)
            self._factors[k] = factor.mirrored() if self._mirrored else factor
            rows = torch.einsum("mn,qnab->qmab", matrix, self._rows[:2])
            self._rows = rows / rows[0].norm()
            moves.append(self._solve(k, left, self.blends, tol))

    @torch.inference_mode()
    def sweep(
        self, accuracy: Accuracy, regrid: Regrid = lambda *_: None, split: bool = False
    ) -> float:
        """Pass from the first core to the last, and turn round. Gives how far the end moved.

        `regrid` is called after each core's solve, and may raise. A `split` sweep takes the whole
        step, and no other may follow it.
        """
        left, lefts, moves = self._edge, [], []
        self.capped, self._spanned = False, []
        for k in range(len(self._cores)):
            moves += self._resolved(k, left, accuracy.krylov, regrid)
            q, n, a, b = self._rows.shape
            if n * a * b * min(a, b) > _COSTLY:
                self.widest = max(self.widest, q)
                if q > accuracy.max_rows:
                    raise PathTooWide
            lefts.append(left)
            if k + 1 == len(self._cores):
                break
            left, bonds = self._new_basis(k, left, accuracy, split)
            bonds = self._run_back(k, left, bonds, accuracy.krylov) if split else bonds
            self._rows = bonds[:, None] @ self._cores[k + 1]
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
