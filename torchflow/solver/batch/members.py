"""The members of a batch, each a start and a row; and what a group of them has reached."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchflow.clock import Clock
from torchflow.control.state import Plan
from torchflow.equations import checks
from torchflow.equations.timeline import Timeline
from torchflow.errors import subject
from torchflow.fields import Field, FieldBatch
from torchflow.fields.fitting import normal
from torchflow.fields.fitting.members import member_of
from torchflow.fields.mixture import Mixture
from torchflow.fields.stack import Stack
from torchflow.mesh.grouping import Apart
from torchflow.randomness import Randomness
from torchflow.solution import GradientStats, SolverError, Stats

_PROBES, _WATCHED = 32, 16  # points of a member at which the model is examined, and tried in time
_WIDER = 6.0  # times a start's spread: how far from it the model is tried in time


def around(means: Tensor, roots: Tensor, count: int) -> Tensor:
    """Points [count, B, d], with the same normal draws for each member."""
    draws = Randomness().normal(means, count, means.shape[1])
    return means + (draws @ roots.mT).transpose(0, 1)


def _dimension_of(u0: Field | Distribution) -> int:
    return u0._expansion.outline.dimension if isinstance(u0, Field) else u0.event_shape.numel()


def _count_of(u0: Any) -> int | None:
    """The number of starts, or None if u0 is no batch."""
    if isinstance(u0, (list, tuple)):
        if not (u0 and all(isinstance(start, (Field, Distribution)) for start in u0)):
            kinds = sorted({type(start).__name__ for start in u0})
            raise TypeError(f"u0 must be a Field, a Distribution or a list of those, got {kinds}")
        sizes = set(map(_dimension_of, u0))
        if len(sizes) > 1:
            raise ValueError(f"the starts must have one dimension, got {sorted(sizes)}")
    if isinstance(u0, (list, tuple, FieldBatch)):
        return len(u0)
    # A batch of scalar laws is refused later: it may well be meant as one law over vectors.
    batched = isinstance(u0, Distribution) and len(u0.batch_shape) == len(u0.event_shape) == 1
    return u0.batch_shape[0] if batched and u0.batch_shape[0] > 1 else None


@dataclass(frozen=True, eq=False)
class Batch:
    """The members with these `numbers`, of a call with the `starts` and `all_rows`."""

    numbers: list[int]
    whole: Any  # the solver
    starts: Any  # as the user gave them
    shared: bool  # there is one start for all
    all_rows: Tensor | None
    times: tuple[float, ...]
    clock: Clock
    warm: Sequence[Any]  # an earlier solution's itineraries

    @staticmethod
    def of(
        solver: Any,
        u0: Any,
        rows: Tensor | None,
        times: tuple[float, ...],
        clock: Clock,
        warm: Sequence[Any],
    ) -> Batch | None:
        """None if the call is a single solve."""
        u0 = getattr(u0, "_fields", u0) if isinstance(u0, Distribution) else u0
        count = _count_of(u0)
        size = count if rows is None else len(rows)
        if size is None:
            return None
        if count not in (None, 1, size):
            raise ValueError(
                f"args must have one row for each of the {count} starts, as [{count}, ...], got "
                f"{size} rows. A single start serves any number of rows"
            )
        starts, shared = u0[0] if count == 1 < size else u0, count != size
        return Batch(list(range(size)), solver, starts, shared, rows, times, clock, warm)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, places: Sequence[int]) -> Batch:
        return replace(self, numbers=[self.numbers[place] for place in places])

    @property
    def solver(self) -> Any:
        """With these members' rows."""
        rows = self.all_rows
        return self.whole._with_rows(None if rows is None else rows[self.numbers])

    @property
    def itinerary(self) -> Any:
        """That which the first member's namesake had."""
        return self.warm[min(self.numbers[0], len(self.warm) - 1)] if self.warm else None

    @property
    def dimension(self) -> int:
        u0 = self.start(0) if isinstance(self.starts, (list, tuple)) else self.starts
        return len(u0._like) if isinstance(u0, FieldBatch) else _dimension_of(u0)

    def plan(self, means: Tensor, roots: Tensor) -> Plan:
        """For members that start around the `means` [B, d], with the factors `roots` [B, d, d] of
        their covariances. The form in x is the first member's. Raises `Apart` if a coefficient
        does not treat each row alone, as one that reads `c[0]` does not."""
        solver, x = self.solver, around(means, roots, 2 * means.shape[1] + _PROBES)
        solver._require_beside(like := means[0])
        plan = solver._plan(like, self.times, solver.tol, self.clock)
        times, more = checks.probe_times(self.times), None
        form = checks.examine(self[[0]].solver._model(like), times, x[:, 0])
        if self.all_rows is None and not self.shared:  # a timeline watches each row, not each start
            few = x[: len(like) // len(self) + 3]  # more than d points in all, to keep shapes apart
            factors = torch.linspace(1, _WIDER, len(few), dtype=x.dtype, device=x.device)
            more = means.lerp(few, factors[:, None, None]).flatten(0, 1)
        line = Timeline.of(plan.model, self.times, x[:_WATCHED].flatten(0, 1), more)
        form = replace(form, autonomous=line.autonomous, batched=line.batched)
        plan = plan.knowing(form, line)
        if not checks.reads_own_rows(plan.model, times, x[: len(like) + 1]):
            raise Apart([])
        return plan

    def start(self, place: int) -> Field | Distribution:
        if self.shared:
            return self.starts  # type: ignore[no-any-return]
        b, law = self.numbers[place], isinstance(self.starts, Distribution)
        return member_of(self.starts, b) if law else self.starts[b]  # type: ignore[no-any-return]

    def normals(self) -> Mixture | None:
        """With one component for each member, and its graph, if every start is a plain normal."""
        if isinstance(self.starts, FieldBatch):
            chosen = self.starts._chosen(self.numbers)
            found = [stack.normals() for _, stack in chosen._parts]
            if None in found:
                return None
            return Mixture(*map(chosen._joined, zip(*(vars(one).values() for one in found))))
        if isinstance(self.starts, Distribution):
            count = 1 if self.shared else self.starts.batch_shape[0]
            plain = self.starts.batch_shape.numel() == count
            pairs = [normal._parameters(self.starts, count) if plain else None]
            chosen_rows = [0] * len(self) if self.shared else self.numbers
        elif self.shared:
            return None
        else:
            given = (self.starts[b] for b in self.numbers)
            single = (
                u if isinstance(u, Distribution) and not u.batch_shape else None for u in given
            )
            pairs = [None if law is None else normal._parameters(law) for law in single]
            chosen_rows = list(range(len(self)))
        if None in pairs:
            return None
        means, columns = (torch.cat(parts).double()[chosen_rows] for parts in zip(*pairs))
        return Mixture(torch.zeros_like(means[:, 0]), means, columns.tril())

    @contextmanager
    def naming_its_row(self) -> Iterator[None]:
        """For the work on one member."""
        token = subject.set(row := f"for row {self.numbers[0]}, ")
        try:
            yield
        except SolverError as error:
            error.cause = row + error.cause
            error.args = (error.cause, *error.args[1:])
            raise
        except ValueError as error:
            raise ValueError(f"{row}{error}") from error
        finally:
            subject.reset(token)


@dataclass(eq=False)
class Group:
    """Members that were advanced together, and their fields by time."""

    numbers: list[int]
    fields: dict[float, Stack]
    stats: Stats
    reports: Sequence[list[GradientStats]] = field(default_factory=list)  # see `Solution`
    itinerary: Any = None


# A way to advance members together. It shows a group at each time that it reaches, and returns it
# finished. Members that it leaves out are solved alone. Or it raises `Apart`.
Route = Callable[[Batch, Callable[[Group], None]], Group | None]
