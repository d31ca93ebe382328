"""The public solver."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchflow.boundary import guarded, in_backward
from torchflow.callbacks import Callback, Snapshot, checkpoint_file
from torchflow.calling import ordinary_tensors, require_no_transform
from torchflow.clock import Clock
from torchflow.control import spreading
from torchflow.control.state import Plan, State, first_interval
from torchflow.engines.base import Engine
from torchflow.engines.collocation import Stepper
from torchflow.equations import Equation, checks
from torchflow.equations.checks import probe_times
from torchflow.equations.model import Model
from torchflow.fields import Field, storage
from torchflow.fields.fitting import point
from torchflow.fields.fitting.sources import check_tol, from_distribution
from torchflow.fields.statistics import tail
from torchflow.flows.affine import AutoFlow
from torchflow.flows.base import Flow
from torchflow.gradients.tape import Tape, with_room_for_gradients
from torchflow.mesh.record import itinerary_of
from torchflow.parameters.binding import bound_now
from torchflow.parameters.graph import Guard
from torchflow.solution import Solution, SolverError
from torchflow.solver import checkpoint, options, sources, start
from torchflow.solver.batch import Batch, BatchRun, Progress, restored, steady_states
from torchflow.solver.derivative import Derivative, check_jumps
from torchflow.solver.inheritance import with_errors
from torchflow.solver.run import Run
from torchflow.solver.verification import verified
from torchflow.space.grid import Grid
from torchflow.steady import SteadyState, steady_state
from torchflow.transitions import log_transition

Callbacks = Iterable[Callback | Callable[[Snapshot], object]]


class CoordinateFlowSolver(nn.Module):
    """Evolves a field as a tensor train in coordinates that move with it.

    Args:
        equation: the PDE.
        flow: "auto", "cartesian", "linear", "affine", "polynomial", "characteristic", or a
            `LinearFlow`.
        method: "auto", "euler", "ab2", "rk4", "projected", "exponential", or a `LinearMultistep`.
        tol: the target for the relative L² error; with `dt`, the relative truncation tolerance.
        dt: a fixed step, or None to adapt it.
        max_rank, max_steps, max_seconds: limits, past which the run raises `SolverError`.
    """

    _precision: Tensor
    max_seconds: float | None = None  # also for a solver that an earlier release has pickled
    _rows: Tensor | None = None  # of `args`, in the copy that serves one call

    def __init__(
        self,
        equation: Equation,
        *,
        flow: str | Flow = "auto",
        method: str | Stepper = "auto",
        tol: float = 1e-5,
        dt: float | None = None,
        max_rank: int = 128,
        max_steps: int = 100_000,
        max_seconds: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(equation, Equation):
            raise TypeError(f"equation must be an Equation, got {type(equation).__name__}")
        self.equation = equation
        self.flow, self.method = flow, method
        self.tol = check_tol(tol)
        self.dt = options.positive_or_none(dt, "dt", ", also for backward time")
        self.max_seconds = options.positive_or_none(max_seconds, "max_seconds")
        self.max_rank = options.count_of(max_rank, "max_rank")
        self.max_steps = options.count_of(max_steps, "max_steps")
        options.flow_of(flow)
        options.stepper_of(method, self.dt)
        # Empty, and there only to follow .to().
        self.register_buffer("_precision", torch.empty(0, dtype=torch.float64, device="cpu"), False)

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self._options().items())

    def _options(self) -> storage.Record:
        return {"flow": str(self.flow), "method": str(self.method), "tol": self.tol, "dt": self.dt}

    def _start(self, u0: Field | Distribution, tol: float) -> Field:
        if isinstance(u0, Distribution):
            with tail.probing():
                u0 = Field(from_distribution(u0, None, max(tol / 30, 1e-12), slack=60))
        if not isinstance(u0, Field):
            raise TypeError(
                f"u0 must be a Field or a torch Distribution, got {type(u0).__name__}; for a "
                "function use Field.from_function"
            )
        if self._precision.dtype != torch.float64:
            u0 = u0.to(self._precision.dtype)
        self._require_beside(u0._expansion.outline.like)
        return u0

    def _require_beside(self, like: Tensor) -> None:
        """For a start of this dtype and device."""
        held = [*self.equation.parameters(), *self.buffers()]
        devices = {t.device for t in held if t.device.type != "cpu" or isinstance(t, nn.Parameter)}
        if devices - {like.device}:
            raise ValueError(
                f"u0 is on {like.device}, but the solver is on {sorted(map(str, devices))}; "
                "move one with .to()"
            )
        check_tol(self.tol, like.dtype)

    def _clock(self) -> Clock:
        require_no_transform()
        return Clock(self.max_seconds)

    def _backward_guard(self) -> Guard:
        """For the runs with a learnt wall moved, which share one `max_seconds`."""
        return partial(in_backward, Clock(self.max_seconds), math.nan)

    def _model(self, like: Tensor) -> Model:
        model = self.equation._bind(like)
        return model if self._rows is None else model.with_rows(self._rows.to(like.device))

    def _with_rows(self, rows: Tensor | None) -> CoordinateFlowSolver:
        solver = copy(self)
        vars(solver)["_rows"] = rows
        return solver

    def _rows_of(self, args: Any) -> Tensor | None:
        self.equation._check_signatures(args is not None)
        return None if args is None else options.rows_of(args)

    def _engines(self) -> list[Engine]:
        return options.engines_for(options.stepper_of(self.method, self.dt))

    def _plan(self, like: Tensor, times: tuple[float, ...], tol: float, clock: Clock) -> Plan:
        stepper = options.stepper_of(self.method, self.dt)
        return Plan(
            self._model(like),
            options.flow_of(self.flow),
            stepper.name if stepper else None,
            tol,
            self.dt,
            self.max_rank,
            self.max_steps,
            abs(times[-1] - times[0]),
            len(like),
            clock,
            outputs=times,
        )

    def _begin(
        self,
        u0: Field | Distribution,
        times: tuple[float, ...],
        clock: Clock,
        tol: float,
        stops: Sequence[float] = (),
        parameters: Sequence[Tensor] | None = None,
        known: Plan | None = None,
        settling: bool = False,
    ) -> Run:
        """A plain run; or, given the `parameters` of its equation, one that makes its own graph.
        The model's structure is that of a `known` plan, or else it is found. A run that is
        `settling` to a steady state needs a frame that comes to rest too."""
        learning, graph = torch.is_grad_enabled(), parameters is not None
        with torch.set_grad_enabled(graph), guarded(clock, times[0]):
            first = self._start(u0, tol)
            first = Field(first._linked.with_graph()) if graph else first.detach()
            given, count = first._expansion, times.count(times[0])
            plan = self._plan(given.outline.like, times, tol, clock)
            given = spreading.started(plan, given, first_interval(times))
            state, x = State(times[0], given), start.probe_points(given)
            run = Run(plan, self._engines(), times, state, [first] * count, tol, self._options())
            with run.guarded():
                if known:
                    plan = plan.knowing(known.model.structure, known.timeline)
                else:
                    form = checks.examine(plan.model, probe_times(times), x)
                    with torch.set_grad_enabled(learning):
                        plan = sources.located(plan.with_timeline(form, times, x), given, x)
                if start.in_closed_form(plan, given) and not (graph or settling):
                    run.plan = plan.with_stops(stops)
                    return run
                plan, given = start.with_flow(plan, given, probe_times(times), x)
                if graph and not plan.flow.differentiable:
                    plan = with_room_for_gradients(plan, parameters or (), given.chart.eps)
                run.plan, run.graph = plan, graph
                ready = plan.flow.prepare(given, plan.model, times[0], plan.tol / 10, plan.effort)
                plan = plan if settling else replace(plan, flow=start.steered(plan, ready))
                if plan.dt is None:
                    # The turn itself is no reason to cut the run.
                    cut = graph or stops or not plan.flow.steadies
                    plan = plan.with_stops(stops, graph) if cut else plan
                run.plan = plan
            if point.place_of(first._expansion) is None:
                run.outputs = [Field(ready)] * count
            if plan.perturbation:
                ready = ready.amplified(plan.perturbation)
                run.tape = Tape(ready)
            if not plan.flow.differentiable:
                ready = replace(ready.detach(), padded=False)
            run.state = State(times[0], ready)
            return run

    @ordinary_tensors
    def forward(
        self,
        u0: Any,
        t: Any,
        *,
        args: Any = None,
        warm_start: Solution | None = None,
        callbacks: Callbacks = (),
        progress: bool = False,
    ) -> Solution:
        """The fields at the times `t`, hit exactly; `t[0]` is the time of `u0`.

        With rows of `args` [B, ...] or a batch of starts, each is a `FieldBatch`. A `warm_start`
        lends its meshes and steps.
        """
        clock, warm = self._clock(), options.itineraries_of(warm_start)
        times, observers = options.times_of(t), options.callbacks_of(callbacks, progress)
        if batch := Batch.of(self, u0, self._rows_of(args), times, clock, warm):
            return BatchRun(Progress(batch)).complete(observers)
        return self._solve(u0, times, clock=clock, warm=next(iter(warm), None), callbacks=observers)

    @ordinary_tensors  # for a member of a batch that has learnt walls
    def _solve(
        self,
        u0: Field | Distribution,
        times: tuple[float, ...],
        *,
        clock: Clock | None = None,
        warm: Any = None,
        callbacks: Sequence[Callback] = (),
    ) -> Solution:
        clock = clock or self._clock()
        run = self._begin(u0, times, clock, self.tol)
        begin = partial(self._begin, u0, times, clock, known=run.plan)
        derivative, first = Derivative.of(self, u0, run), run.state.expansion
        if derivative and derivative.needs_own_graph:
            begin, derivative = partial(derivative.begin, u0, times, clock), None
            run = begin(self.tol)
        run.plan = replace(run.plan, warm=warm, records=derivative is not None)
        try:
            run.complete(callbacks)
            check_jumps(run, first, run.outputs[1:])
            solution = with_errors(verified(run, begin), u0, run, begin)
        except SolverError as error:
            error.partial = derivative.linked(error.partial) if derivative else error.partial
            raise
        solution = derivative.linked(solution) if derivative else solution
        solution._itineraries = [itinerary_of(run.state.legs)]
        return solution

    @ordinary_tensors
    def resume(
        self, path: str | os.PathLike[str], *, callbacks: Callbacks = (), progress: bool = False
    ) -> Solution:
        """Go on from a `Checkpointer`'s file to the end of its run. No gradient is kept."""
        observers, clock = options.callbacks_of(callbacks, progress), self._clock()
        record = checkpoint_file.read(path)
        self._rows_of(record.get("rows"))
        with torch.no_grad():
            with storage.decoding(path):
                go_on = self._restore(record, clock)
            return go_on(observers)

    @ordinary_tensors
    def steady_state(self, u0: Any, *, t: float = 0.0, args: Any = None) -> SteadyState:
        """The stationary field that `u0` tends to, and its residual ‖u_t‖ / ‖u‖.

        The coefficients must not depend on time; `t` only labels the start. A batch gives a
        `FieldBatch`, and its largest residual.
        """
        clock = self._clock()
        (now,) = options.times_of([t])
        if batch := Batch.of(self, u0, self._rows_of(args), (now,), clock, ()):
            return steady_states(batch)
        return self._settle(u0, now, clock=clock)

    @ordinary_tensors
    def _settle(
        self, u0: Field | Distribution, now: float, *, clock: Clock | None = None
    ) -> SteadyState:
        clock = clock or self._clock()
        run = self._begin(u0, (now, now + 1), clock, self.tol, settling=True)
        derivative = Derivative.of(self, u0, run)

        def march(u: Field, duration: float) -> Solution:
            times = now, now + duration
            return self._begin(u, times, clock, self.tol, known=run.plan, settling=True).complete()

        with torch.no_grad(), run.guarded():
            found = steady_state(run.plan, run.state, march)
        check_jumps(run, run.state.expansion, [found.field])
        return found._replace(field=derivative.at_rest(found.field)) if derivative else found

    @ordinary_tensors
    def log_transition(
        self, x0: Any, x1: Any, t0: Any, t1: Any, grid: Grid | None = None, *, args: Any = None
    ) -> Tensor:
        """log p(x1, t1 | x0, t0) for pairs of points [N, d], as [N]. Times are numbers or [N], and
        `args` [N, ...] has a row for each pair."""
        rows = self._rows_of(args)
        plan_for = partial(bound_now(self)._plan, tol=self.tol, clock=self._clock())
        return log_transition(plan_for, x0, x1, t0, t1, grid, rows)

    def _restore(
        self, record: storage.Record, clock: Clock
    ) -> Callable[[Sequence[Callback]], Solution]:
        """What completes a checkpoint's run, given the callbacks."""
        if record["options"] != self._options():
            raise ValueError(
                f"the checkpoint was made with {record['options']}, "
                f"but this solver has {self._options()}"
            )
        if "members" in record:
            return BatchRun(restored(self, record, clock)).complete
        times, cores = tuple(record["times"]), record["state"]["expansion"]["train"]["cores"]
        like = cores[0].new_zeros(len(cores), device=self._precision.device)
        plan = self._plan(like, times, self.tol, clock)
        if record["flow"] != plan.flow.name:
            plan = replace(plan, flow=options.flow_of(record["flow"]))
        if isinstance(plan.flow, AutoFlow):
            plan = replace(plan, flow=AutoFlow(*record.get("steering", ())))
        drift = plan.model.frozen_drift if plan.model.drift else None
        plan, engines = replace(plan, stops=tuple(record.get("stops", ()))), self._engines()
        state = checkpoint.decode_state(record["state"], engines, drift, like)
        outputs = [Field(checkpoint.decode_expansion(u, drift, like)) for u in record["outputs"]]
        run = Run(plan, engines, times, state, outputs, self.tol, self._options())
        return partial(self._go_on, run, "stops" in record)

    def _go_on(self, run: Run, has_stops: bool, callbacks: Sequence[Callback]) -> Solution:
        with run.guarded():
            x = start.probe_points(first := run.expansions[0])
            plan = sources.located(run.plan.examined(run.times, x), first, x)
            run.plan = plan if has_stops or plan.dt else plan.with_stops()
        run.complete(callbacks)
        begin = partial(self._begin, run.outputs[0], run.times, plan.clock, known=run.plan)
        return verified(run, begin)
