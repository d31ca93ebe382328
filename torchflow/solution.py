"""What a solve returns, or raises."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchflow.fields import Field, FieldBatch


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


@dataclass(frozen=True)
class GradientStats:
    route: str  # by which the derivative was found
    error_estimate: float  # relative to the gradient's norm; NaN on a tape, which makes none
    paths: int  # that were sampled


class Solution(Sequence[Any]):
    """The fields at the times `t`, with the run's `stats`. Those of a batch are `FieldBatch`es."""

    # These defaults also serve one that an earlier release has pickled.
    _reports: Sequence[list[GradientStats]] = ()  # a list for each run, which its backward fills
    _itineraries: Sequence[Any] = ()  # for a warm start: one for each member

    def __init__(
        self,
        fields: Sequence[Field] | Sequence[FieldBatch],
        t: Tensor,
        stats: Stats,
        reports: Sequence[list[GradientStats]] = (),
    ) -> None:
        self._fields, self._reports = tuple(fields), reports
        self.t = t
        self.stats = stats

    @property
    def gradient(self) -> GradientStats | None:
        """Of the latest backward pass that solved for the run's derivative, if there was one. Of a
        batch's groups, that with the largest error."""
        found = (part[-1] for part in self._reports if part)
        return max(found, key=lambda report: report.error_estimate, default=None)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: int | slice) -> Any:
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
    If there is no field yet, `partial` is empty and `last` is None.
    """

    def __init__(self, cause: str, remedy: str, t: float, partial: Solution, last: Any) -> None:
        super().__init__(cause, remedy, t, partial, last)
        self.cause = cause
        self.remedy = remedy
        self.t = t
        self.partial = partial
        self.last = last

    def __str__(self) -> str:
        when = "In the backward pass" if math.isnan(self.t) else f"At t = {self.t:.6g}"
        return f"{when}, {self.cause}. {self.remedy}."


class InputError(SolverError, ValueError):
    """A failure before there is any field, as of a start that cannot be fitted. Programs may catch
    it as bad input."""
