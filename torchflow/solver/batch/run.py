"""A batch in progress. Its groups run one after another, each by the first route that takes it."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchflow.boundary import guarded
from torchflow.callbacks.base import Callback, Snapshot, few_of
from torchflow.clock import Clock, untimed
from torchflow.control.state import State, first_interval
from torchflow.errors import issued, warn
from torchflow.fields import FieldBatch, storage
from torchflow.fields.stack import Stack
from torchflow.mesh.grouping import Apart
from torchflow.operators.normal import Push, push
from torchflow.solution import Solution, Stats
from torchflow.solver.batch import gaussians, together
from torchflow.solver.batch.checkpoint import Progress
from torchflow.solver.batch.members import Batch, Group, Route
from torchflow.solver.run import Run
from torchflow.steady import SteadyState

_ROUTES: Sequence[Route] = gaussians.advance, together.advance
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


class _Stopped(BaseException):
    """Carries a callback's exception through a route, which would take it for its own failure."""


class BatchRun(Callback):
    """Callbacks see a step whenever all members have reached a later time. To pass on the progress
    of a member that is solved alone, it is itself a callback of that solve."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.batch = progress, progress.batch
        self._left = set(self.batch.numbers).difference(*(g.numbers for g in progress.finished))
        self._times = list(dict.fromkeys(self.batch.times))
        self._began, self._outside = time.perf_counter(), 0.0
        self._plain_runs: dict[int, Run] = {}
        self._seen = self._snapshot(0, 0.0, [])

    def _snapshot(self, step: int, dt: float, groups: list[Group]) -> Snapshot:
        t, wall = self._times[step], time.perf_counter() - self._began - self._outside
        instant = _Instant(self.progress, t, groups, self._plain_runs)
        return Snapshot(step, t, dt, self.batch.times, True, wall, instant, self.batch.all_rows)

    def _tell(self, steps: int, t: float, running: Group | None = None, count: int = 1) -> None:
        """So many members, beside the finished ones, have taken `steps` more and reached t."""
        before, times = time.perf_counter(), self._times
        part = (t - times[0]) / (times[-1] - times[0] or 1.0)
        share = 1 - (len(self._left) - count * part) / len(self.batch)
        for callback in self._callbacks:
            callback._on_members(self._seen, steps, share)
        if self._callbacks and len(self._left) == (count if running else 0):
            groups = [*self.progress.finished, *filter(None, [running])]
            while (step := self._seen.step + 1) < len(times) and times[step] in groups[-1].fields:
                self._seen = self._snapshot(step, times[step] - times[step - 1], groups)
                for callback in self._callbacks:
                    callback.on_step(self._seen)
        self._outside += time.perf_counter() - before

    def _show(self, group: Group) -> None:
        try:
            with untimed():
                self._tell(0, next(reversed(group.fields)), group, len(group.numbers))
        except Exception as error:
            raise _Stopped(error) from None

    def on_step(self, snapshot: Snapshot) -> None:
        self.progress.alone = self._member, snapshot._observed.record
        self._tell(1, snapshot.t)

    def _finish(self, group: Group, steps: int) -> None:
        self.progress.finished.append(group)
        self.progress.alone = None
        self._left.difference_update(group.numbers)
        self._tell(steps, self._times[0])

    def _alone(self, member: Batch, leader: Group | None = None) -> Group:
        """A plain solve. Without a warm start of its own, it begins from its `leader`'s meshes."""
        solver, times, self._member = member.solver, member.times, member.numbers[0]
        own, warm = [self] if self._callbacks else [], member.itinerary
        with member.naming_its_row():
            if saved := self.progress.alone:
                found = solver._restore(saved[1](0), member.clock)(own)
            else:
                u0, warm = member.start(0), warm or (leader and leader.itinerary)
                found = solver._solve(u0, times, clock=member.clock, warm=warm, callbacks=own)
        fields = {t: Stack([u]) for t, u in zip(times, found)}
        itinerary = next(iter(found._itineraries), None)
        group = Group(member.numbers, fields, found.stats, found._reports, itinerary)
        self._finish(group, 1)
        return group

    def _by(self, route: Route, batch: Batch) -> Group | list[Batch] | None:
        with guarded(batch.clock, batch.times[0]):
            try:
                return route(batch, self._show)
            except Apart as apart:
                return [batch[places] for places in reversed(apart.parts)]

    def _advance(self, batch: Batch) -> list[Batch]:
        """Finish these members, or return smaller batches of them."""
        try:
            found = next(filter(None, (self._by(route, batch) for route in _ROUTES)), None)
        except _Stopped as stopped:
            raise stopped.args[0] from stopped.args[0].__cause__
        if isinstance(found, list):
            return found
        if found:
            self._finish(found, max(found.stats.steps, 1) * len(found.numbers))
        leader = None
        for place in (place for place, b in enumerate(batch.numbers) if b in self._left):
            leader = self._alone(batch[[place]], leader)
        return []

    def complete(self, callbacks: Sequence[Callback]) -> Solution:
        self._callbacks, progress = callbacks, self.progress
        for message in list(progress.warnings):
            warn(message)
        with ExitStack() as stack:
            stack.callback(issued.reset, issued.set(progress.warnings))
            for callback in callbacks:
                callback.on_start(self._seen)
                stack.callback(lambda finish: finish(self._seen), callback.on_finish)
            self._outside = time.perf_counter() - self._began
            self._tell(0, self._times[0])
            if progress.alone:
                self._alone(self.batch[[progress.alone[0]]])
            pending = [self.batch[sorted(self._left)]] if self._left else []
            while pending:
                pending += self._advance(pending.pop())
            # What was shown last may come from a group that was given up.
            self._seen = self._snapshot(self._seen.step, self._seen.dt, progress.finished)
        groups, times = progress.finished, self.batch.times
        fields = [_fields_at(groups, t) for t in times]
        t = torch.tensor(times, dtype=torch.float64, device=fields[0].device)
        solution = Solution(fields, t, _combined(groups), [r for g in groups for r in g.reports])
        own = {b: group.itinerary for group in groups for b in group.numbers}
        solution._itineraries = [own[b] for b in range(len(own))]
        return solution


@dataclass(frozen=True)
class _Instant:
    progress: Progress
    t: float
    groups: list[Group]  # none at the start
    plain_runs: dict[int, Run]  # of a few members, for their plans

    @torch.no_grad()
    def field(self) -> FieldBatch:
        return _fields_at(self.groups, self.t).detach() if self.groups else self.progress.starts

    def stats(self) -> Stats:
        return _combined(self.groups)

    @torch.no_grad()
    def push(self) -> Push:
        batch, fields, found = self.progress.batch, self.field(), []
        if len(fields._like) == 1:
            return Push(0.0)
        k = batch.times.index(self.t)
        interval = (batch.times[k - 1], self.t) if k else first_interval(batch.times)
        for b in few_of(len(batch)):
            member, tol = batch[[b]], batch.whole.tol
            with member.naming_its_row(), guarded(Clock(), self.t):
                if b not in self.plain_runs:
                    run = member.solver._begin(member.start(0), batch.times, Clock(), tol)
                    self.plain_runs[b] = run
                run = self.plain_runs[b]
                state = State(self.t, fields[b]._expansion) if k else run.state
                found.append(push(run.plan, state, interval, tol))
        return Push(*np.max(found, 0).tolist())

    def record(self, first: int) -> storage.Record:
        return self.progress.record(self.t, first)


def steady_states(batch: Batch) -> SteadyState:
    found = []
    for member in (batch[[place]] for place in range(len(batch))):
        with member.naming_its_row():
            found.append(member.solver._settle(member.start(0), batch.times[0], clock=batch.clock))
    return SteadyState(FieldBatch(u for u, _ in found), max(residual for _, residual in found))
