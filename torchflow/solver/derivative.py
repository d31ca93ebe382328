"""Give the fields of a plain run their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchflow.boundary import in_backward
from torchflow.calculus import VectorField
from torchflow.clock import Clock, check_time
from torchflow.control import roughness, spreading
from torchflow.control.roughness import BreaksFound
from torchflow.control.state import Plan, State, first_interval
from torchflow.equations.model import Model
from torchflow.errors import Breakdown, warn
from torchflow.fields import Field
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting
from torchflow.fields.fitting.approximation import REFIT_SLACK, Effort
from torchflow.flows.affine import AutoFlow
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.gradients import breaks
from torchflow.gradients.backward import BackwardPass
from torchflow.gradients.dependencies import Dependencies, learns
from torchflow.gradients.problem import Answer, Problem
from torchflow.gradients.start import Start
from torchflow.parameters.binding import bound_now
from torchflow.parameters.substitution import detached
from torchflow.solution import GradientStats, Solution, SolverError
from torchflow.solver import lines, seeding
from torchflow.solver.run import Run
from torchflow.space.characteristic import CharacteristicFrame


class Solver(Protocol):
    """What a derivative needs of the solver, in order to run the problem again."""

    tol: float
    max_seconds: float | None

    def _model(self, like: Tensor) -> Model: ...
    def _start(self, u0: Field | Distribution, tol: float) -> Field: ...
    def _begin(self, *arguments: Any, **options: Any) -> Run: ...


def check_jumps(run: Run, first: Expansion, outputs: Sequence[Field]) -> None:
    """Warn if a parameter moves a jump; also without a `Derivative`, since `x > c` keeps c out of
    the graph."""
    if not torch.is_grad_enabled():
        return
    try:
        with run.guarded():
            fields = [first, *(u._expansion for u in outputs)]
            breaks.warn_of_a_moving_jump(run.plan, run.times, fields)
    except SolverError as error:  # the answer is finished, so it is not given up for this
        message = f"no search could be made for a jump that a parameter moves: {error.cause}"
        warn(message)


def _seed(problem: Problem, plan: Plan) -> Expansion:
    """For a start of zero, a field that lives where the source will act."""
    for interval in () if problem.start else problem.intervals:
        if (found := seeding.seed(plan, problem.fields[0], interval)) is not None:
            return found
    raise Breakdown(
        "the field is zero, so nothing shows where its derivative lives",
        "Give the start or the source a small size other than zero",
    )


def _cut_start(problem: Problem, plan: Plan) -> State:
    """The start, with its lines cut at every break that the plain run met at any time."""
    # The run's first field: for a point, a narrow Gaussian.
    first, interval = problem.fields[0], (problem.times[0], min(problem.due, key=problem.elapsed))
    if first.zero:
        first = _seed(problem, plan)
    if not first.chart.frame.affine:
        first = refitting.flattened(first, Effort(slack=REFIT_SLACK))
    plan = plan if plan.flow.name == "cartesian" else replace(plan, flow=AutoFlow())
    state = lines.with_suitable_lines(plan, State(interval[0], first), interval)
    places, axes, now = set(), set(), state.expansion.chart.lines
    for u in problem.fields[1 : max(problem.terms) + 1]:
        for k, line in enumerate(u.outline.lines if u.outline.frame.affine else ()):
            places |= {(k, place) for place in line.breaks if place not in now[k].breaks}
            axes |= {k} if line.layout and not (now[k].layout or line.free) else set()
    if not ((places or axes) and lines.may_cut(plan, state)):
        return state
    found = [roughness.Break("", "", k, place, True, 0.0, 0.0) for k, place in sorted(places)]
    return lines.cut_at_breaks(plan, state, interval, BreaksFound(found, tuple(axes)))


@dataclass(frozen=True, eq=False)
class Derivative:
    """The derivative of a plain `run`. `solver` is a copy that keeps the tensors of the call."""

    solver: Solver
    run: Run
    dependencies: Dependencies
    first: Expansion  # that the run began from: for a point, a narrow Gaussian

    @staticmethod
    def of(solver: Solver, u0: Field | Distribution, run: Run) -> Derivative | None:
        """The derivative of a run that has yet to step, or None if nothing needs a gradient."""
        if not torch.is_grad_enabled():
            return None
        plan, times, tol, first = run.plan, run.times, solver.tol, run.state.expansion

        def fit() -> Expansion:
            u = solver._start(u0, tol)._expansion
            return spreading.started(plan, u, first_interval(times))

        with run.guarded():
            start, like = Start(u0, fit), first.outline.like
            # The plain run's model was bound under no_grad, so it cannot tell.
            if not (start.learns or start.link or learns(solver._model(like), plan, times)):
                return None
            copy = bound_now(solver)
            found = Dependencies.find(copy._model(like), start, plan, times)
        return Derivative(copy, run, found, first) if found.inputs.tensors or start.link else None

    @property
    def needs_own_graph(self) -> bool:
        """Whether the run must be made with a graph, in place of the plain one.

        That holds for a scheme that the user chose, and for pure transport, whose frame carries the
        drift's graph. Under weak noise it holds if `_without_graph` cannot detach the drift.
        """
        plan, given, inputs = self.run.plan, self.dependencies.start.given, self.dependencies.inputs
        carried = isinstance(given, Field) and isinstance(given.frame, CharacteristicFrame)
        if plan.method or carried:
            return True
        if not isinstance(plan.flow, CharacteristicFlow):
            return False
        parts = (part for probe, _ in inputs.samples for part in detached(probe, inputs.tensors))
        return plan.flow.differentiable or any(part.requires_grad for part in parts)

    def _without_graph(self, u: Expansion) -> Expansion:
        if not isinstance(frame := u.outline.frame, CharacteristicFrame):
            return u
        own, inputs = frame.paths.drift, self.dependencies.inputs.tensors
        paths = replace(frame.paths, drift=VectorField(partial(detached, own, inputs), own.name))
        return u.with_frame(CharacteristicFrame(frame.base, paths, frame.mark))

    def begin(
        self,
        u0: Field | Distribution,
        times: tuple[float, ...],
        clock: Clock,
        tol: float,
        stops: Sequence[float] = (),
    ) -> Run:
        """A run that makes its own graph."""
        parameters = self.dependencies.inputs.tensors
        return self.solver._begin(u0, times, clock, tol, stops, parameters, self.run.plan)

    def _linked(
        self,
        fields: Sequence[Field],
        times: tuple[float, ...],
        engines: frozenset[str],
        report: Callable[[Answer], None],
        steady: bool = False,
    ) -> list[Field]:
        solver, inputs, known = (
            self.solver,
            self.dependencies.inputs,
            replace(self.run.plan, warm=None, records=False),
        )
        outputs = [self._without_graph(u._expansion) for u in fields]

        def solve(u0: Any, times: Sequence[float], graph: bool) -> list[Expansion]:
            clock, parameters = Clock(solver.max_seconds), inputs.tensors if graph else None
            try:
                run = solver._begin(u0, tuple(times), clock, solver.tol, (), parameters, known)
                return [u._expansion for u in run.complete()]
            except SolverError as error:
                check_time()
                if graph and any(u.outline.in_pieces for u in outputs):
                    raise Breakdown(
                        "this gradient needs a run on a tape, which cannot follow the lines in "
                        "pieces that a jump, a kink, a rough start or a wall has called for",
                        "Smooth those, or use u.detach() if no gradient is wanted. In up to three "
                        "dimensions, values, log_prob, integrals and moments need no tape",
                    ) from error
                raise

        # An engine's memory can be large, and only a failure's report needs the run.
        spent = replace(self.run, plan=known, state=replace(self.run.state, memory=None, legs=()))
        plain = outputs if steady else [self.first, *outputs[1:]]
        guarded = partial(in_backward, spent.plan.clock, times[0], spent.failure)
        details = (
            times,
            plain,
            engines,
            solve,
            _cut_start,
            guarded,
            report,
            self.run.state.legs,
            steady,
        )
        links = BackwardPass(self.dependencies, known, *details).links()
        return list(map(Field, outputs, links, (u._error for u in fields)))

    def linked(self, plain: Solution) -> Solution:
        """The same solution, whose fields pass gradients to the solve."""
        reports: list[GradientStats] = []

        def report(answer: Answer) -> None:
            reports[:] = [GradientStats(answer.route, answer.error, answer.paths)]

        engines = frozenset({*self.run.state.totals.covered, plain.stats.engine})
        fields = self._linked(plain, self.run.times, engines, report)
        return Solution(fields, plain.t, plain.stats, [reports])

    def at_rest(self, field: Field) -> Field:
        """The steady state `field`, linked."""
        engines = frozenset(["gaussian"] if self.run.plan.model.gaussian else [])
        return self._linked([field, field], self.run.times, engines, lambda _: None, True)[1]
