"""Give the fields of a plain run their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch.distributions import Distribution

from torchflow.calculus import VectorField
from torchflow.clock import Clock
from torchflow.control import roughness, spreading
from torchflow.control.roughness import Broken
from torchflow.control.state import Plan, State, first_interval
from torchflow.errors import Breakdown
from torchflow.fields import Field
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting
from torchflow.fields.fitting.approximation import Effort
from torchflow.flows.affine import AutoFlow
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.gradients import switches
from torchflow.gradients.origin import Dependence, Origin
from torchflow.gradients.problem import Answer, Problem
from torchflow.gradients.start import Start
from torchflow.parameters.binding import bound_now
from torchflow.parameters.substitution import detached
from torchflow.solution import GradientStats, Solution, SolverError
from torchflow.solver import lines, seeding, start
from torchflow.solver.run import Run
from torchflow.space.characteristic import CharacteristicFrame

if TYPE_CHECKING:
    from torchflow.solver.module import CoordinateFlowSolver


def check_jumps(run: Run, first: Expansion, outputs: Sequence[Field]) -> None:
    """Also if nothing has a gradient: `x > c` keeps c out of the graph."""
    if torch.is_grad_enabled():
        fields = [first, *(u._expansion for u in outputs)]
        switches.check(
            run.plan, run.times, fields, start.probe_points(first)[: run.plan.dimension + 1]
        )


def _seed(problem: Problem, plan: Plan) -> Expansion:
    for interval in () if problem.start else problem.intervals:
        if (found := seeding.seed(plan, problem.fields[0], interval)) is not None:
            return found
    raise Breakdown(
        "the field is zero, so nothing shows where its derivative lives",
        "Give the start or the source a small size other than zero",
    )


def _on_its_lines(problem: Problem, plan: Plan) -> State:
    """The start, cut at once wherever the plain run was cut sooner or later."""
    first, interval = problem.fields[0], (problem.times[0], min(problem.due, key=problem.elapsed))
    if first.zero:
        first = _seed(problem, plan)
    if not first.chart.frame.affine:
        first = refitting.flattened(first, Effort(slack=10))
    plan = plan if plan.flow.name == "cartesian" else replace(plan, flow=AutoFlow())
    state = lines.suited(plan, State(interval[0], first), interval)
    breaks, axes, now = set(), set(), state.expansion.chart.lines
    for u in problem.fields[1 : max(problem.terms) + 1]:
        for k, line in enumerate(u.chart.lines):
            if line.layout and u.chart.frame.affine:
                known = layout.breaks if (layout := now[k].layout) else ()
                breaks |= {(k, place) for place in line.layout.breaks if place not in known}
                axes |= set() if layout or line.free else {k}
    if not ((breaks or axes) and lines.may_cut(plan, state)):
        return state
    found = [roughness.Break("", "", k, place, True, 0.0, 0.0) for k, place in sorted(breaks)]
    return lines.mended(plan, state, interval, Broken(found, tuple(axes)))


@dataclass(frozen=True, eq=False)
class Derivative:
    """Of the plain `run`. The `solver` is a copy that keeps the tensors of the time of the call."""

    solver: CoordinateFlowSolver
    run: Run
    dependence: Dependence
    first: Expansion  # that the run began from: for a point, a narrow Gaussian

    @staticmethod
    def of(solver: CoordinateFlowSolver, u0: Field | Distribution, run: Run) -> Derivative | None:
        """For a run that has yet to step. None if nothing has a gradient."""
        if not torch.is_grad_enabled():
            return None
        solver, first = bound_now(solver), run.state.expansion
        plan, interval = run.plan, first_interval(run.times)

        def fit() -> Expansion:
            unhurried = replace(plan, clock=Clock(None))
            return spreading.started(unhurried, solver._start(u0, solver.tol)._expansion, interval)

        given = Start(u0, fit)
        model, x = solver.equation._bind(first.chart.like), start.probe_points(first)
        with run.guarded():
            found = Dependence.find(run.plan, model, given, run.times, x)
        return Derivative(solver, run, found, first) if found else None

    @property
    def needs_own_graph(self) -> bool:
        """A scheme that the user chose is differentiated as it is, and so is pure transport, whose
        frame carries the drift's graph. Under weak noise the frame must be kept from doing that."""
        plan, given, inputs = self.run.plan, self.dependence.start.given, self.dependence.inputs
        if plan.method or (
            isinstance(given, Field) and isinstance(given.frame, CharacteristicFrame)
        ):
            return True
        if not isinstance(plan.flow, CharacteristicFlow):
            return False
        parts = (part for probe, _ in inputs.marks for part in detached(probe, inputs.tensors))
        return plan.flow.differentiable or any(part.requires_grad for part in parts)

    def _without_graph(self, u: Expansion) -> Expansion:
        if not isinstance(frame := u.chart.frame, CharacteristicFrame):
            return u
        own, inputs = frame.paths.drift, self.dependence.inputs.tensors
        paths = replace(frame.paths, drift=VectorField(partial(detached, own, inputs), own.name))
        frame = CharacteristicFrame(frame.base, paths, frame.mark)
        return replace(u, chart=replace(u.chart, frame=frame))

    def begin(
        self,
        u0: Field | Distribution,
        times: tuple[float, ...],
        clock: Clock,
        tol: float,
        stops: Sequence[float] = (),
    ) -> Run:
        """A run that makes its own graph."""
        parameters = self.dependence.inputs.tensors
        return self.solver._begin(u0, times, clock, tol, stops, parameters, self.run.plan)

    def _linked(
        self,
        fields: Sequence[Field],
        times: tuple[float, ...],
        engines: frozenset[str],
        report: Callable[[Answer], None],
        steady: bool = False,
    ) -> list[Field]:
        solver, inputs, outputs = (
            self.solver,
            self.dependence.inputs,
            [self._without_graph(u._expansion) for u in fields],
        )

        def solve(u0: Any, times: Sequence[float], graph: bool) -> list[Expansion]:
            clock, parameters = Clock(solver.max_seconds), inputs.tensors if graph else None
            try:
                run = solver._begin(
                    u0, tuple(times), clock, solver.tol, (), parameters, self.run.plan
                )
                return [u._expansion for u in run.complete()]
            except SolverError as error:
                if graph and any(line.layout for u in outputs for line in u.chart.lines):
                    raise Breakdown(
                        "this gradient needs a run on a tape, which cannot follow the lines in "
                        "pieces that a jump, a kink, a rough start or a wall has called for",
                        "Smooth those, or use u.detach() if no gradient is wanted. In up to three "
                        "dimensions, values, log_prob, integrals and moments need no tape",
                    ) from error
                raise
            finally:
                clock.stop()

        # An engine's memory can be large, and only a failure's report needs the run.
        spent = replace(self.run, state=replace(self.run.state, memory=None))
        plain = outputs if steady else [self.first, *outputs[1:]]
        details = times, plain, engines, solve, _on_its_lines, spent.guarded, report, steady
        links = Origin(self.dependence, spent.plan, *details).links()
        return list(map(Field, outputs, links))

    def linked(self, plain: Solution) -> Solution:
        reports: list[GradientStats] = []

        def report(answer: Answer) -> None:
            reports[:] = [GradientStats(answer.route, answer.error, answer.paths)]

        engines = frozenset({*self.run.state.totals.covered, plain.stats.engine})
        fields = self._linked(plain, self.run.times, engines, report)
        return Solution(fields, plain.t, plain.stats, reports)

    def at_rest(self, field: Field) -> Field:
        """A steady state."""
        engines = frozenset(["gaussian"] if self.run.plan.model.gaussian else [])
        return self._linked([field, field], self.run.times, engines, lambda _: None, True)[1]
