"""What a line's nodes miss of a product, such as a coefficient times the solution.

The product is formed on much finer points along a few fibres, and projected back. A feature that
some node sees soon shows in the solution's spectral tail. One that none sees leaves no other trace.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.space.bases import Basis
from torchflow.space.cache import cached
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.space.pieces import Pieces

_JUDGED = 0.8  # the share of a smooth line's modes in which aliasing is measured


@dataclass(frozen=True, eq=False)
class FineRule:
    """m fine points on a basis, followed by its n nodes."""

    basis: Basis
    points: Tensor  # [m + n]
    rows: Tensor  # [m + n, n]: from stored values to values there
    projection: Tensor  # [n, m]: from values at the fine points to stored values
    nearest: Tensor  # [m + n]: the index of a node beside each point
    misfit: Tensor  # [m + n, n]: from values at the points to what the nodes get wrong of each mode

    def along(self, line: Line, k: int, anchors: Tensor, frame: Frame) -> Tensor:
        """x [(m + n) F, d] on the fibres along axis k through the `anchors` y [F, d]."""
        y = anchors.repeat(len(self.points), 1, 1)
        y[:, :, k] = (line.center + line.scale * self.points)[:, None]
        return frame.place(y.flatten(0, 1)).contiguous()

    def projected(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """For values [..., m + n, F]: the true stored values, and those that the nodes give."""
        fine, at_nodes = values.split([self.projection.shape[1], self.basis.n], -2)
        return self.projection @ fine, at_nodes * self.basis.roots[:, None]


def _rule(basis: Basis, least: int) -> FineRule:
    fine, weights = basis.fine_rule(least)
    rows = basis.rows(points := torch.cat([fine, basis.nodes]))
    nearest = torch.searchsorted((basis.nodes[1:] + basis.nodes[:-1]) / 2, points)
    projection = rows[: len(fine)].T * weights
    misfit = basis.analysis @ torch.cat([projection, -basis.roots.diag()], 1)
    return FineRule(basis, points, rows, projection, nearest, misfit.T)


_known_rule = cached(_rule)


def fine_rule(line: Line, least: int) -> FineRule:
    """With three times the line's points, and at least so many."""
    return (_rule if line.layout else _known_rule)(line.basis, least)  # pieces seldom recur


def by_part(line: Line, errors: Tensor) -> Tensor:
    """The norm of `errors` [..., n] in the modes, for each piece of a line or for all of a smooth
    one. The top modes are left out, since the spectral tail tells of those."""
    if not isinstance(basis := line.basis, Pieces):
        return errors[..., : math.ceil(_JUDGED * line.n)].norm(dim=-1, keepdim=True)
    judged = line.n - basis.band
    squares = errors.new_zeros(*errors.shape[:-1], basis.layout.count)
    squares.index_add_(-1, basis.owners[:judged], errors[..., :judged] ** 2)
    return squares.sqrt() * ~torch.tensor(basis.layout.exempt, device=squares.device)


def remedy(line: Line, errors: list[float], limit: float) -> tuple[float, tuple[float, ...]]:
    """For errors `by_part` that pass a `limit`: the wavenumber that a smooth line needs, and the
    edges that one in pieces does."""
    if not line.layout:
        return line.wavenumber * (1.2 if errors[0] < 10 * limit else 1.5), ()
    pieces = zip(pairwise(line.layout.edges), errors, strict=True)
    return 0.0, tuple((a + b) / 2 for (a, b), error in pieces if error > max(errors) / 3)
