"""Where an SDE's paths may go: the walls and periods of all axes together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchflow.space.layout import Domain, End
from torchflow.space.line import Lines


@dataclass(frozen=True)
class Region:
    """Points are [..., d]. The maps of points are differentiable."""

    sides: tuple[Domain, ...]

    @staticmethod
    def of(lines: Lines) -> Region:
        return Region(tuple(line.domain for line in lines))

    @cached_property
    def free(self) -> bool:
        return all(side == Domain() for side in self.sides)

    @cached_property
    def periods(self) -> list[float]:
        """0 where an axis is no circle."""
        return [side.high - side.low if side.periodic else 0.0 for side in self.sides]

    @cached_property
    def walls(self) -> list[tuple[int, float, int, End]]:
        """Each wall's axis, position, outward normal and kind."""
        return [
            (k, wall, normal, end)
            for k, side in enumerate(self.sides)
            for wall, normal, end in zip((side.low, side.high), (-1, 1), side.ends)
            if math.isfinite(wall) and not side.periodic
        ]

    def folded(self, x: Tensor) -> Tensor:
        """With angles wrapped, and with the points beyond a wall put on it."""
        if self.free:
            return x
        low, high = x.new_tensor([(side.low, side.high) for side in self.sides]).T
        if not any(self.periods):
            return x.clamp(low, high)
        circles = x.new_tensor(self.periods) > 0
        first, periods = low.where(circles, 0.0), (high - low).where(circles, 1.0)
        return torch.where(circles, first + (x - first) % periods, x.clamp(low, high))

    def reflected(self, x: Tensor) -> Tensor:
        """With angles wrapped, and with the points beyond a wall mirrored in it."""
        folded = self.folded(x)
        if not self.walls:
            return folded
        return self.folded(torch.where(x.new_tensor(self.periods) > 0, x, 2 * folded - x))

    def outside(self, x: Tensor, slack: float = 0.0) -> Tensor:
        """Which points [...] lie beyond a wall, by more than `slack` times its position."""
        found = torch.zeros_like(x[..., 0], dtype=torch.bool)
        for k, wall, normal, _ in self.walls:
            found |= normal * (x[..., k] - wall) > slack * abs(wall)
        return found

    def nearest(self, x: Tensor, to: Tensor) -> Tensor:
        """x, with each angle turned by whole periods to lie nearest `to`."""
        periods = x.new_tensor(self.periods)
        turns = torch.where(periods > 0, (to - x) / periods, 0.0).detach().round().nan_to_num(0)
        return x + turns * periods
