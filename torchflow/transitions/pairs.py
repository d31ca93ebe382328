"""The pairs that a user asks about, and the space in which they lie."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import as_tensor
from torchflow.errors import Breakdown
from torchflow.sde.region import Region
from torchflow.space.grid import BoxAxis, Grid, PeriodicAxis, WalledAxis
from torchflow.space.layout import Domain

_ON_A_WALL = 2.0**-23  # of a wall's position: a point rounded to float32 is still on it


@dataclass(frozen=True)
class Pairs:
    x0: Tensor  # [N, d]
    x1: Tensor
    t0: Tensor  # [N]
    duration: Tensor
    knots: Tensor  # [N, K + 1]: shares of the duration, between which the coefficients are smooth
    numbers: Tensor  # [N]: their places in the call
    rows: Tensor  # [N, ...] of `args`, or [N, 0] if there are none
    kinds: Tensor  # [N]: the same number for the same row

    def __len__(self) -> int:
        return len(self.x0)

    def __getitem__(self, index: Tensor) -> Pairs:
        return Pairs(*(part[index] for part in vars(self).values()))

    @property
    def dimension(self) -> int:
        return self.x0.shape[1]

    @property
    def span(self) -> tuple[float, float]:
        return float(self.t0.min()), float((self.t0 + self.duration).max())

    @property
    def alike(self) -> bool:
        """Whether all have the same coefficients."""
        return not self.rows.numel() or bool((self.kinds == self.kinds[0]).all())

    def detach(self) -> Pairs:
        """Rows that need a gradient become a new leaf, which then counts as a parameter."""
        rows = self.rows.detach().requires_grad_(self.rows.requires_grad)
        return replace(self, x0=self.x0.detach(), x1=self.x1.detach(), rows=rows)

    def some_rows(self, most: int) -> Tensor:
        """Distinct rows [R, ...]: all, or an even choice of so many."""
        if self.alike:
            return self.rows[:1]
        kinds = self.kinds.unique()
        kinds = kinds[evenly(len(kinds), min(len(kinds), most), kinds)]
        return self.rows[(self.kinds == kinds[:, None]).long().argmax(1)]

    def failure(self, cause: str, remedy: str) -> Breakdown:
        """Of all these pairs. It names the first."""
        more = f" and {len(self) - 1} more" if len(self) > 1 else ""
        return Breakdown(f"for pair {int(self.numbers.min())}{more}, {cause}", remedy)

    def require(self, good: Tensor, cause: str, remedy: str) -> None:
        if not good.all():
            raise self[~good].failure(cause, remedy)

    def times(self, shares: Tensor) -> Tensor:
        """[N, S] from shares [N, S] of each duration."""
        return self.t0[:, None] + self.duration[:, None] * shares


def evenly(length: int, count: int, like: Tensor) -> Tensor:
    """So many indices, from the first to the last."""
    return torch.linspace(0, length - 1, count, device=like.device).long()


def _side(axis: Any, k: int) -> Domain:
    if isinstance(axis, BoxAxis):
        raise ValueError(
            "log_transition takes no Grid.periodic box: use a PeriodicAxis for an angle, and an "
            "OpenAxis otherwise"
        )
    if isinstance(axis, PeriodicAxis):
        return Domain(axis.low, axis.high, ("periodic", "periodic"))
    if not isinstance(axis, WalledAxis):
        return Domain()
    given = axis.boundary if isinstance(axis.boundary, tuple) else (axis.boundary,) * 2
    low, high = (
        str(end) if math.isfinite(wall) else "open"
        for end, wall in zip(given, (axis.low, axis.high))
    )
    if not {low, high} <= {"open", "reflecting", "absorbing"}:
        raise ValueError(
            f'a transition density needs walls that are "reflecting" or "absorbing", but axis {k} '
            f"has boundary={axis.boundary!r}"
        )
    return Domain(axis.low, axis.high, (low, high))


def _domain(grid: Grid | None, d: int) -> Region:
    if grid is None:
        return Region((Domain(),) * d)
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid or None, got {type(grid).__name__}")
    if len(grid) != d:
        raise ValueError(f"the grid has {len(grid)} axes, but x0 and x1 have {d} columns")
    return Region(tuple(_side(axis, k) for k, axis in enumerate(grid.axes)))


def _refuse(bad: Tensor, complaint: str) -> None:
    if bad.any():
        raise ValueError(
            f"{complaint} in {int(bad.sum())} of {len(bad)} pairs, first in pair "
            f"{int(bad.nonzero()[0])}"
        )


def _times(value: Any, name: str, like: Tensor) -> Tensor:
    times = as_tensor(value, name, like)
    if times.shape not in ((), (1,), (len(like),)):
        raise ValueError(f"{name} must be a number or [N] = [{len(like)}], got {list(times.shape)}")
    if times.requires_grad:
        raise ValueError(
            f"there is no gradient with respect to {name}: detach it. To learn a time scale, "
            "multiply the coefficients by it"
        )
    times = times.expand(len(like))
    _refuse(~times.isfinite(), f"{name} must be finite, but is NaN or infinite")
    return times.clone()


def checked(
    x0: Any, x1: Any, t0: Any, t1: Any, grid: Grid | None, rows: Tensor | None
) -> tuple[Pairs, Region]:
    """A user's arguments, in float64."""
    devices = {x.device for x in (x0, x1) if isinstance(x, Tensor)}
    if len(devices) > 1:
        raise ValueError(f"x0 is on {x0.device}, but x1 is on {x1.device}")
    like = torch.empty(0, dtype=torch.float64, device=next(iter(devices), "cpu"))
    x0, x1 = as_tensor(x0, "x0", like).clone(), as_tensor(x1, "x1", like).clone()
    if x0.ndim != 2 or x0.shape != x1.shape or not x0.shape[1]:
        raise ValueError(
            f"x0 and x1 must both have shape [N, d], got {list(x0.shape)} and {list(x1.shape)}"
            + ("; for a scalar series use x[:, None]" if x0.ndim == 1 else "")
        )
    rows = x0.new_zeros(len(x0), 0) if rows is None else rows.to(x0.device)
    if len(rows) != len(x0):
        raise ValueError(
            f"args must have one row for each of the {len(x0)} pairs, as [{len(x0)}, ...], got "
            f"{list(rows.shape)}"
        )
    domain, t0, t1 = _domain(grid, x0.shape[1]), _times(t0, "t0", x0), _times(t1, "t1", x0)
    _refuse(t1 <= t0, "t1 must be later than t0, but is not")
    for name, x in (("x0", x0), ("x1", x1)):
        _refuse(~x.isfinite().all(1), f"{name} must be finite, but is NaN or infinite")
        _refuse(domain.outside(x, _ON_A_WALL), f"{name} lies outside the grid's walls")
    x0, x1 = domain.folded(x0), domain.folded(x1)
    for k, wall, _, kind in domain.walls:
        if kind == "absorbing":
            on = (x0[:, k] == wall) | (x1[:, k] == wall)
            _refuse(on, "a point lies on an absorbing wall, where the density is zero,")
    knots = x0.new_tensor([0.0, 1.0]).expand(len(x0), 2)
    numbers = torch.arange(len(x0), device=x0.device)
    kinds = rows.detach().unique(dim=0, return_inverse=True)[1] if rows.numel() else 0 * numbers
    return Pairs(x0, x1, t0, t1 - t0, knots, numbers, rows, kinds), domain
