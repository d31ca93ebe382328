"""The time loop."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from torchflow.calculus import VectorField
from torchflow.callbacks.base import Callback, Snapshot
from torchflow.errors import Breakdown
from torchflow.fields import Field, storage
from torchflow.fields.expansion import Expansion
from torchflow.flows.characteristic import CharacteristicFlow, transport
from torchflow.solution import Solution, SolverError, Stats
from torchflow.solver import checkpoint, start
from torchflow.stepping import budget
from torchflow.stepping.adjoint import Tape
from torchflow.stepping.advance import advance
from torchflow.stepping.outset import normal_norm
from torchflow.stepping.state import Plan, State
from torchflow.tensor.rounding import round_train


@dataclass(eq=False)
class Run:
    """A solve in progress: `outputs` holds the fields at the first of the `times`."""

    plan: Plan
    times: tuple[float, ...]
    state: State
    outputs: list[Field]
    tol: float  # the user's; the plan's is lower when gradients are wanted
    options: storage.Record = field(default_factory=dict)  # for checkpoints
    drift: VectorField | None = None  # that a characteristic frame follows
    tape: Tape | None = None

    def output(self, state: State) -> Expansion:
        """A state's field, at its true ranks, with its mass still exact."""
        expansion, chart = state.expansion, state.expansion.chart
        if isinstance(self.plan.flow, CharacteristicFlow) or expansion.zero:
            return expansion
        rounded = round_train(expansion.train, self.tol)
        train = rounded.train
        if state.control.log_mass is not None:
            train = train.scaled(state.control.log_mass - chart.log_mass(train))
        tol = self.tol
        if not rounded.discarded and max(line.n for line in chart.lines) <= 4:
            # A Gaussian carried by its frame is known further into its tails than tol says.
            tol = min(tol, expansion.tol + budget.estimate(self.plan, state.tally))
        return Expansion(train, chart.standardized() if self.plan.flow.follows else chart, tol)

    def stats(self, state: State) -> Stats:
        plan, tally, expansion = self.plan, state.tally, state.expansion
        flow, stiff = plan.flow.name, 2 * tally.stiff_steps > tally.steps
        if flow == "auto":
            flow = "scaled" if expansion.chart.frame.diagonal else "affine"
        rounding = self.tol / 2 if max(expansion.train.ranks) > 1 else 0.0
        return Stats(
            steps=tally.steps,
            rejected=tally.rejected,
            stiff_steps=tally.stiff_steps,
            reframes=tally.reframes,
            error_estimate=math.hypot(budget.estimate(plan, tally), plan.nudge, rounding),
            mass_correction=math.expm1(tally.mass_correction),
            flow=flow,
            method=plan.stepper.name if plan.stepper else "exponential" if stiff else "dopri5",
        )

    def solution(self) -> Solution:
        like = self.state.expansion.chart.like
        times = torch.tensor(self.times, dtype=torch.float64, device=like.device)
        return Solution(self.outputs, times[: len(self.outputs)], self.stats(self.state))

    def failure(self, error: Breakdown) -> SolverError:
        at_output = self.state.t == self.times[len(self.outputs) - 1]
        last = self.outputs[-1] if at_output else Field(self.output(self.state))
        return SolverError(error.cause, error.remedy, self.state.t, self.solution(), last)

    def _step(self, interval: tuple[float, float]) -> State:
        plan, state = self.plan, self.state
        if state.tally.steps >= plan.max_steps:
            raise Breakdown(
                f"the run has used its max_steps = {plan.max_steps}", "Raise max_steps or tol"
            )
        if state.expansion.zero:
            self._require_no_source(interval)
            return replace(state, t=interval[1])
        if isinstance(plan.flow, CharacteristicFlow):
            return self._transport(interval)
        step = partial(advance, plan, interval=interval)
        rewind = partial(plan.model.recall, plan.model.findings())
        with torch.no_grad():
            taken = step(state)
        if self.tape:
            self.tape.record(state, taken, step, rewind)
        return taken.state

    def _require_no_source(self, interval: tuple[float, float]) -> None:
        model, x = self.plan.model, start.probe_points(self.state.expansion)
        for t in () if model.linear else start.probe_times(interval):
            terms = model.terms(x.new_tensor(t), x, False)
            zeros = (
                torch.zeros_like(x[:, 0]),
                torch.zeros_like(x),
                x.new_zeros(len(terms.matrices), len(x)),
            )
            if terms.source is not None and terms.source(*zeros).any():
                raise Breakdown(
                    "the start is zero, so there is no frame to put the equation's source in",
                    "Start from a small multiple of the source",
                )

    def _transport(self, interval: tuple[float, float]) -> State:
        plan, state, count = self.plan, self.state, len(self.outputs)
        self.drift = self.drift or plan.model.frozen_drift()
        # A round trip costs the whole history, so long runs check at doubling intervals.
        check = count < 16 or count & (count - 1) == 0 or interval[1] == self.times[-1]
        result, steps, error = transport(
            state.expansion, plan.model, self.drift, interval, plan.tol, check, plan.effort
        )
        tally = replace(
            state.tally,
            steps=state.tally.steps + steps,
            space_error=max(state.tally.space_error, error),
            one_signed=plan.model.reaction is None,
        )
        return State(
            interval[1], result, replace(state.control, last_step=interval[1] - interval[0]), tally
        )

    def _collect(self, state: State) -> list[Field]:
        """The outputs, with those that `state` has just reached."""
        outputs = self.outputs
        due = (
            self.times[len(outputs) :].count(state.t) if self.times[len(outputs)] == state.t else 0
        )
        if not due:
            return outputs
        expansion = self.output(state)
        if self.tape and not expansion.zero:
            expansion = replace(expansion, train=self.tape.trains()[0], padded=True, tol=self.tol)
        return outputs + [Field(expansion)] * due

    def complete(self, callbacks: Sequence[Callback] = ()) -> Solution:
        clock, outside = time.perf_counter(), 0.0

        def snapshot() -> Snapshot:
            state, instant = self.state, _Instant(self, self.state, self.outputs)
            return Snapshot(
                state.tally.steps,
                state.t,
                state.control.last_step,
                self.times,
                state.t == self.times[len(self.outputs) - 1],
                time.perf_counter() - clock - outside,
                instant,
            )

        with ExitStack() as stack:
            for callback in callbacks:
                callback.on_start(snapshot())
                stack.callback(lambda finish: finish(snapshot()), callback.on_finish)
            outside = time.perf_counter() - clock
            while len(self.outputs) < len(self.times):
                count = len(self.outputs)
                try:
                    state = self._step((self.times[count - 1], self.times[count]))
                except Breakdown as error:
                    raise self.failure(error) from None
                except (MemoryError, RuntimeError) as error:
                    if not _out_of_memory(error):
                        raise
                    raise self.failure(
                        Breakdown("the memory has run out", "Lower max_rank, or raise tol")
                    ) from None
                # One statement, so that an interrupt finds the two in step.
                self.state, self.outputs = state, self._collect(state)
                if callbacks:
                    before, seen = time.perf_counter(), snapshot()
                    for callback in callbacks:
                        callback.on_step(seen)
                    outside += time.perf_counter() - before
        return self.solution()


def _out_of_memory(error: BaseException) -> bool:
    text = str(error)
    return isinstance(error, MemoryError) or any(
        word in text for word in ("allocate memory", "out of memory", "bad_alloc")
    )


@dataclass(frozen=True)
class _Instant:
    run: Run
    state: State
    outputs: list[Field]

    def field(self) -> Field:
        return Field(self.run.output(self.state).detach())

    def stats(self) -> Stats:
        return self.run.stats(self.state)

    def normal_norm(self) -> float:
        run, count = self.run, min(len(self.outputs), len(self.run.times) - 1)
        if (
            isinstance(run.plan.flow, CharacteristicFlow)
            or self.state.expansion.zero
            or not run.plan.duration
        ):
            return 0.0
        with torch.no_grad():
            return normal_norm(
                run.plan, self.state, (run.times[count - 1], run.times[count]), run.tol
            )

    def record(self) -> storage.Record:
        run = self.run
        return {
            "options": run.options,
            "flow": run.plan.flow.name,
            "model": run.plan.model.findings(),
            "times": list(run.times),
            "state": checkpoint.encode_state(self.state),
            "outputs": [storage.encode(u._expansion) for u in self.outputs],
        }
