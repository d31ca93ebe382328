"""Where a train's entries lie: its lines and its frame."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.space.frames import Frame
from torchflow.space.line import Line, Lines, transfer
from torchflow.tensor.train import CHUNK, Train, evaluate


@dataclass(frozen=True, eq=False)
class Chart:
    lines: Lines
    frame: Frame

    @property
    def dimension(self) -> int:
        return len(self.lines)

    @property
    def like(self) -> Tensor:
        """A tensor with the chart's dtype and device."""
        return self.frame.offset

    @property
    def eps(self) -> float:
        return torch.finfo(self.like.dtype).eps

    @property
    def in_pieces(self) -> bool:
        return any(line.layout for line in self.lines)

    @property
    def user_sized(self) -> bool:
        """Whether the user has fixed an axis's points, or given it a box."""
        return any(line.fixed or line.basis.kind == "box" for line in self.lines)

    @property
    def holds_a_value(self) -> bool:
        """Whether a wall's boundary is a number."""
        return any(isinstance(end, float) for line in self.lines for end in line.domain.ends)

    @property
    def open_axes(self) -> list[int]:
        """Those with a Hermite basis."""
        return [k for k, line in enumerate(self.lines) if line.basis.kind == "open"]

    @cached_property
    def log_volume(self) -> float:
        """log |∂x/∂ξ|, with ξ the bases' own coordinates."""
        return self.frame.log_volume + sum(math.log(line.scale) for line in self.lines)

    @property
    def placement(self) -> tuple[Tensor, Tensor]:
        """The lines' centres and scales, each [d]."""
        centers, scales = self.like.new_tensor([(ln.center, ln.scale) for ln in self.lines]).T
        return centers, scales

    def to(self, like: Tensor) -> Chart:
        return Chart(tuple(line.like(like) for line in self.lines), self.frame.like(like))

    def unpinned(self) -> Chart:
        """The same chart, with every count of points free to change."""
        return Chart(tuple(replace(line, fixed=False) for line in self.lines), self.frame)

    def values(self, train: Train, y: Tensor) -> tuple[Tensor, Tensor]:
        """The train at points y [N, d], as (m, s) meaning m · exp(s)."""
        modal = train.apply([line.basis.analysis for line in self.lines])
        width = max(train.ranks) ** 2 + sum(line.n for line in self.lines) // 4
        parts = [evaluate(modal, self.modes(part)) for part in y.split(max(CHUNK // width, 64))]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def modes(self, y: Tensor) -> list[Tensor]:
        """Each line's modes [N, n] at points y [N, d], one recurrence per distinct basis."""
        centers, scales = self.placement
        standard = ((y - centers) / scales).T
        found: dict[int, Tensor] = {}
        for basis in {line.basis for line in self.lines}:
            axes = [k for k, line in enumerate(self.lines) if line.basis == basis]
            modes = basis.modes(standard[axes].flatten()).unflatten(0, (len(axes), len(y)))
            found.update(zip(axes, modes, strict=True))
        return [found[k] for k in range(self.dimension)]

    def mass(self, train: Train) -> tuple[Tensor, float]:
        """∫ u dx, as (m, s) meaning m · exp(s)."""
        rows = [line.basis.moment(0)[None] for line in self.lines]
        mantissa, log = evaluate(Train(train.cores), rows)
        return mantissa[0], float(log) + train.log_scale + self.log_volume

    def log_mass(self, train: Train) -> float:
        """log |∫ u dx|."""
        mantissa, log = self.mass(train.detach())
        return float(mantissa.abs().log()) + log

    def transfer(self, train: Train, lines: Lines) -> Train:
        """The same function on other lines of this frame."""
        pairs = zip(self.lines, lines, strict=True)
        return train.apply([None if old == new else transfer(old, new) for old, new in pairs])

    def relabelled(self, stretch: Tensor, shift: Tensor) -> Chart:
        """The same nodes under an affine frame's new names y' = stretch · y + shift."""
        pairs = zip(self.lines, stretch.tolist(), shift.tolist(), strict=True)
        lines = tuple(
            replace(ln, center=a * ln.center + b, scale=a * ln.scale) for ln, a, b in pairs
        )
        frame = Frame(stretch[:, None] * self.frame.matrix, stretch * self.frame.offset + shift)
        return Chart(lines, frame)

    def standardized(self) -> Chart:
        """Open lines' placement moved into the frame, which then follows the solution."""
        if not self.frame.affine:
            return self
        centers, scales = self.placement
        is_open = self.like.new_tensor([line.basis.kind == "open" for line in self.lines]) > 0
        stretch = torch.where(is_open, 1 / scales, 1.0)
        frame = self.relabelled(stretch, -centers * stretch * is_open).frame
        lines = (
            Line(ln.basis, fixed=ln.fixed) if ln.basis.kind == "open" else ln for ln in self.lines
        )
        return Chart(tuple(lines), frame)

    def linearized(self) -> Chart:
        """An affine frame's offset, and its scaling if it mixes no axes, moved into the lines."""
        frame = self.frame
        if not frame.diagonal:
            return self.relabelled(torch.ones_like(self.like), -frame.offset)
        stretch = 1 / frame.matrix.diagonal()
        lines = self.relabelled(stretch, -stretch * frame.offset).lines
        return Chart(lines, Frame.identity(self.dimension, self.like))
