"""Observers of a run, and what they are shown."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from torch import Tensor

from torchflow.fields import Field, FieldBatch
from torchflow.fields.storage import Record
from torchflow.operators.normal import Push
from torchflow.solution import Stats

_FEW = 3


def few_of(count: int) -> list[int]:
    """The members that stand for a batch where each must be looked at alone: evenly spread."""
    return sorted({k * (count - 1) // (_FEW - 1) for k in range(_FEW)})


class Observed(Protocol):
    """One instant of a run."""

    def field(self) -> Field | FieldBatch: ...
    def stats(self) -> Stats: ...
    def push(self) -> Push: ...
    def record(self, first: int) -> Record: ...


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The run after `step` steps. The costlier parts are computed only when asked for."""

    step: int
    t: float
    dt: float  # the step just taken; 0 at the start
    times: tuple[float, ...]  # all the output times
    is_output: bool
    wall_time: float  # seconds in the solver so far, without the callbacks'
    _observed: Observed
    _rows: Tensor | None = None  # of `args`

    @cached_property
    def field(self) -> Any:
        """The `Field` or `FieldBatch` now, truncated as an output is, and detached."""
        return self._observed.field()

    @property
    def stats(self) -> Stats:
        return self._observed.stats()

    @cached_property
    def _push(self) -> Push:
        return self._observed.push()

    @property
    def normal_norm(self) -> float:
        """‖the part of v_t normal to the manifold‖ / ‖v‖: how hard the rank is being pushed.
        Of a batch, the largest among the first, the middle and the last member."""
        return self._push.normal_norm


class Callback:
    """Override any of the three. `on_finish` runs however the run ends."""

    def on_start(self, snapshot: Snapshot) -> None:
        """Before the first step."""

    def on_step(self, snapshot: Snapshot) -> None:
        """After each accepted step."""

    def on_finish(self, snapshot: Snapshot) -> None:
        """With the last sound state."""

    def _on_members(self, snapshot: Snapshot, steps: int, share: float) -> None:
        """Some members of a batch have taken `steps` more, and this `share` of its work is done."""

    def _sits_out(self) -> bool:
        """Asked once before each solve, which then runs as if it had not been given this one."""
        return False


class EachStep(Callback):
    """A plain function as a callback."""

    def __init__(self, function: Callable[[Snapshot], object]) -> None:
        self._function = function

    def on_step(self, snapshot: Snapshot) -> None:
        self._function(snapshot)
