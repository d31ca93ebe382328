"""What a solve returns, or raises."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import overload

from torch import Tensor

from torchflow.fields import Field


@dataclass(frozen=True)
class Stats:
    steps: int
    rejected: int
    stiff_steps: int  # of `steps`, those taken by matrix exponentials
    reframes: int  # jumps to a frame of lower rank
    error_estimate: float  # relative L², at the end
    mass_correction: float  # the relative change made, in all, to conserve mass
    flow: str  # the kind of frame at the end
    method: str
    engine: str  # that covered most of the run's time
    declined: Mapping[str, str] = field(hash=False)  # why each faster engine was passed over


class Solution(Sequence[Field]):
    """The fields at the times `t`, with the run's `stats`."""

    def __init__(self, fields: Sequence[Field], t: Tensor, stats: Stats) -> None:
        self._fields = tuple(fields)
        self.t = t
        self.stats = stats

    def __len__(self) -> int:
        return len(self._fields)

    @overload
    def __getitem__(self, index: int) -> Field: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Field]: ...
    def __getitem__(self, index: int | slice) -> Field | Sequence[Field]:
        return self._fields[index]

    def __repr__(self) -> str:
        stats, times = self.stats, self.t.tolist()
        span = f"t={times[0]:g}..{times[-1]:g}, last={self[-1]}, " if times else ""
        return (
            f"Solution({len(self)} fields, {span}steps={stats.steps}, "
            f"error_estimate={stats.error_estimate:.1e})"
        )


class SolverError(RuntimeError):
    """The run cannot be trusted or cannot go on.

    `partial` holds the outputs reached, and `last` the field at the time `t` where it stopped.
    """

    def __init__(self, cause: str, remedy: str, t: float, partial: Solution, last: Field) -> None:
        super().__init__(cause, remedy, t, partial, last)
        self.cause = cause
        self.remedy = remedy
        self.t = t
        self.partial = partial
        self.last = last

    def __str__(self) -> str:
        return f"At t = {self.t:.6g}, {self.cause}. {self.remedy}."
