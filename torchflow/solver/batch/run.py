"""A batch in progress. Its groups run one after another, each by the first route that takes it."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import torch

from torchflow.callbacks.base import Callback, Snapshot
from torchflow.fields import FieldBatch, storage
from torchflow.fields.stack import Stack
from torchflow.operators.normal import Push
from torchflow.solution import Solution, Stats
from torchflow.solver.batch.members import Batch, Group, Route
from torchflow.steady import SteadyState

_ROUTES: Sequence[Route] = ()
_COUNTS = "steps", "rejected", "stiff_steps", "reframes", "error_estimate"


def _combined(groups: Sequence[Group]) -> Stats:
    """The largest of each number, and the names of the largest group."""
    if not groups:
        return Stats(0, 0, 0, 0, 0.0, 0.0, "", "", "", {})
    every, largest = [group.stats for group in groups], max(groups, key=lambda g: len(g.numbers))
    worst = {name: max(getattr(stats, name) for stats in every) for name in _COUNTS}
    correction = max((stats.mass_correction for stats in every), key=abs)
    return replace(largest.stats, mass_correction=correction, **worst)


def _fields_at(groups: Sequence[Group], t: float) -> FieldBatch:
    return FieldBatch._of((group.numbers, group.fields[t]) for group in groups)


def _alone(member: Batch, leader: Group | None) -> Group:
    """A plain solve. Without a warm start of its own, it begins from its `leader`'s meshes."""
    solver, u0, warm = member.solver, member.start(0), member.itinerary
    with member.naming_its_row():
        warm = warm or (leader and leader.itinerary)
        found = solver._solve(u0, member.times, clock=member.clock, warm=warm)
    fields = {t: Stack([u]) for t, u in zip(member.times, found)}
    itinerary = next(iter(found._itineraries), None)
    return Group(member.numbers, fields, found.stats, found._reports, itinerary)


class BatchRun:
    """Callbacks see a step whenever all members have reached a later time."""

    def __init__(self, batch: Batch, callbacks: Sequence[Callback]) -> None:
        self.batch, self.callbacks, self.finished = batch, callbacks, list[Group]()
        self._began, self._outside = time.perf_counter(), 0.0
        self._seen = self._snapshot(0, batch.times[0], 0.0, [])

    def _snapshot(self, step: int, t: float, dt: float, groups: list[Group]) -> Snapshot:
        times, wall = self.batch.times, time.perf_counter() - self._began - self._outside
        return Snapshot(step, t, dt, times, t in times, wall, _Instant(self.batch, t, groups))

    def _show(self, running: Group | None = None) -> None:
        groups, before = [*self.finished, *filter(None, [running])], time.perf_counter()
        if not self.callbacks or sum(len(group.numbers) for group in groups) < len(self.batch):
            return
        first = self.batch.times[0]
        for t in (t for t in groups[-1].fields if all(t in group.fields for group in groups)):
            if abs(t - first) > abs(self._seen.t - first):
                self._seen = self._snapshot(self._seen.step + 1, t, t - self._seen.t, groups)
                for callback in self.callbacks:
                    callback.on_step(self._seen)
        self._outside += time.perf_counter() - before

    def _advance(self, batch: Batch) -> list[Batch]:
        """Finish these members, or return smaller batches of them."""
        found = next(filter(None, (route(batch, self._show) for route in _ROUTES)), None)
        if isinstance(found, list):
            return found
        self.finished += [found] if found else []
        done, leader = set(found.numbers if found else ()), None
        for place in (place for place, b in enumerate(batch.numbers) if b not in done):
            self._show()
            self.finished.append(leader := _alone(batch[[place]], leader))
        self._show()
        return []

    def complete(self) -> Solution:
        with ExitStack() as stack:
            for callback in self.callbacks:
                callback.on_start(self._seen)
                stack.callback(lambda finish: finish(self._seen), callback.on_finish)
            self._outside, pending = time.perf_counter() - self._began, [self.batch]
            while pending:
                pending += self._advance(pending.pop())
        groups, times = self.finished, self.batch.times
        fields = [_fields_at(groups, t) for t in times]
        t = torch.tensor(times, dtype=torch.float64, device=fields[0].device)
        solution = Solution(fields, t, _combined(groups), [r for g in groups for r in g.reports])
        own = {b: group.itinerary for group in groups for b in group.numbers}
        solution._itineraries = [own[b] for b in range(len(own))]
        return solution


@dataclass(frozen=True)
class _Instant:
    batch: Batch
    t: float
    groups: list[Group]  # none at the start

    @torch.no_grad()
    def field(self) -> FieldBatch:
        if self.groups:
            return _fields_at(self.groups, self.t).detach()
        solver, starts = self.batch.whole, map(self.batch.start, range(len(self.batch)))
        return FieldBatch(solver._start(u0, solver.tol).detach() for u0 in starts)

    def stats(self) -> Stats:
        return _combined(self.groups)

    def push(self) -> Push:
        raise NotImplementedError

    def record(self, first: int) -> storage.Record:
        raise NotImplementedError


def steady_states(batch: Batch) -> SteadyState:
    found = []
    for member in (batch[[place]] for place in range(len(batch))):
        with member.naming_its_row():
            found.append(member.solver._settle(member.start(0), batch.times[0], clock=batch.clock))
    return SteadyState(FieldBatch(u for u, _ in found), max(residual for _, residual in found))
