"""A solve in progress: its state, its outputs and its observers."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import torch
from torch import Tensor

from torchflow import boundary
from torchflow.callbacks.base import Callback, Snapshot
from torchflow.clock import Clock
from torchflow.control import budget
from torchflow.control.state import Plan, State
from torchflow.engines.base import Engine
from torchflow.equations.timeline import same
from torchflow.errors import Breakdown
from torchflow.fields import Field, storage
from torchflow.fields.deferred import exact_mixture
from torchflow.fields.expansion import Expansion
from torchflow.gradients.tape import Tape
from torchflow.operators.normal import Push, push
from torchflow.solution import Solution, SolverError, Stats
from torchflow.solver import checkpoint
from torchflow.solver.loop import advance


@dataclass(eq=False)
class Run:
    """A solve in progress. `outputs` holds the fields at those `times` that it has reached."""

    plan: Plan
    engines: Sequence[Engine]  # the fastest first
    times: tuple[float, ...]
    state: State
    outputs: list[Field]
    tol: float  # the user's; the plan's is lower on a tape
    options: storage.Record  # the solver's options, which a checkpoint records
    graph: bool = False  # the steps build the outputs' autograd graph themselves
    tape: Tape | None = None

    def engine_of(self, state: State) -> Engine:
        return next((e for e in self.engines if e.name == state.engine), self.engines[-1])

    def output(self, state: State) -> Expansion:
        return self.engine_of(state).output(self.plan, state, self.tol)

    def stats(self, state: State) -> Stats:
        plan, totals, expansion = self.plan, state.totals, state.expansion
        flow, methods = plan.flow.name, totals.methods
        if flow == "auto":
            flow = "scaled" if expansion.outline.frame.diagonal else "affine"
        ranks = plan.dimension > 1 and (exact_mixture(expansion) or max(expansion.train.ranks) > 1)
        rounding = self.tol / 2 if ranks else 0.0
        names = [engine.name for engine in self.engines]
        engine = max(reversed(names), key=lambda name: totals.covered.get(name, 0.0))
        faster = takewhile(engine.__ne__, names)
        return Stats(
            steps=totals.steps,
            rejected=totals.rejected,
            stiff_steps=totals.stiff_steps,
            reframes=totals.reframes,
            error_estimate=math.hypot(budget.estimate(plan, totals), plan.perturbation, rounding),
            mass_correction=math.expm1(totals.mass_correction),
            flow=flow,
            method=plan.method or max(methods, key=methods.__getitem__, default="dopri5"),
            engine=engine,
            declined={name: state.declined[name][0] for name in faster if name in state.declined},
        )

    def solution(self) -> Solution:
        like = self.state.expansion.outline.like
        times = torch.tensor(self.times, dtype=torch.float64, device=like.device)
        return Solution(self.outputs, times[: len(self.outputs)], self.stats(self.state))

    @property
    def expansions(self) -> list[Expansion]:
        return [u._expansion for u in self.outputs]

    @property
    def at_output(self) -> bool:
        return self.state.t == self.times[len(self.outputs) - 1]

    def failure(self, error: Breakdown) -> SolverError:
        last = self.outputs[-1] if self.at_output else Field(self.state.expansion)
        if not self.at_output:
            with suppress(Exception):  # the report must not fail in turn
                last = Field(self.output(self.state))
        return SolverError(error.cause, error.remedy, self.state.t, self.solution(), last)

    def guarded(self) -> AbstractContextManager[None]:
        """Turn any failure into a `SolverError` with the time and the results so far."""
        return boundary.guarded(self.plan.clock, self.times[0], self.failure)

    def _step(self) -> None:
        count, outputs = len(self.outputs), self.outputs
        turn = partial(advance, self.plan, self.engines, (self.times[count - 1], self.times[count]))
        state = self.tape.advance(self.state, turn) if self.tape else turn(self.state)[0]
        if state.t == self.times[count]:
            output = self.output(state)
            output = self.tape.attach(state, output, self.tol) if self.tape else output
            outputs = outputs + [Field(output)] * self.times[count:].count(state.t)
        # One statement, so that an interrupt finds the two in step.
        self.state, self.outputs = state, outputs

    @torch.no_grad()
    def _coefficients_ahead(self) -> dict[str, Tensor]:
        """Their values at a few points half way to the next output, if the engine `runs_ahead`."""
        timeline, unfinished = self.plan.timeline, len(self.outputs) < len(self.times)
        if timeline and unfinished and self.engine_of(self.state).runs_ahead:
            t = timeline.x.new_tensor((self.state.t + self.times[len(self.outputs)]) / 2)
            with suppress(Exception):  # the next step meets it, and keeps the results so far
                found = self.plan.model.coefficients(t, timeline.x)
                return {name: values.clone() for name, values in found.items()}
        return {}

    def complete(self, callbacks: Sequence[Callback] = ()) -> Solution:
        clock, outside = time.perf_counter(), 0.0

        def snapshot() -> Snapshot:
            state, wall = self.state, time.perf_counter() - clock - outside
            totals, instant = state.totals, _Instant(self, state, self.outputs)
            return Snapshot(
                totals.steps, state.t, totals.last_step, self.times, self.at_output, wall, instant
            )

        with ExitStack() as stack:
            for callback in callbacks:
                callback.on_start(snapshot())
                stack.callback(lambda finish: finish(snapshot()), callback.on_finish)
            outside = time.perf_counter() - clock
            while len(self.outputs) < len(self.times):
                with self.guarded(), torch.set_grad_enabled(self.graph):
                    self._step()
                if callbacks:
                    before, seen = time.perf_counter(), snapshot()
                    known = self._coefficients_ahead()
                    for callback in callbacks:
                        callback.on_step(seen)
                    # What was computed ahead is void if a callback has changed a coefficient.
                    if (now := self._coefficients_ahead()) and not same(known, now):
                        self.state = replace(self.state, memory=None)
                    outside += time.perf_counter() - before
        return self.solution()


@dataclass(frozen=True)
class _Instant:
    run: Run
    state: State
    outputs: list[Field]

    def _guarded(self) -> AbstractContextManager[None]:
        """Without a limit, since the last snapshot of a run is taken when its time is up."""
        return boundary.guarded(Clock(), self.state.t, self.run.failure)

    def field(self) -> Field:
        with self._guarded():
            return Field(self.run.output(self.state).detach())

    def stats(self) -> Stats:
        return self.run.stats(self.state)

    @torch.no_grad()
    def push(self) -> Push:
        run, count = self.run, min(len(self.outputs), len(self.run.times) - 1)
        with self._guarded():
            return push(run.plan, self.state, (run.times[count - 1], run.times[count]), run.tol)

    def record(self, first: int) -> storage.Record:
        """With the outputs from the index `first` on."""
        run = self.run
        with self._guarded():
            state = checkpoint.encode_state(self.state, run.engine_of(self.state))
            outputs = [storage.encode(u._expansion) for u in self.outputs[first:]]
        return {
            "options": run.options,
            "flow": run.plan.flow.name,
            "steering": [run.plan.flow.turns, run.plan.flow.mixes],
            "times": list(run.times),
            "stops": list(run.plan.stops),
            "state": state,
            "outputs": outputs,
        }
