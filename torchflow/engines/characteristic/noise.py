"""Weak noise along characteristics: another engine solves the diffusion that the labels see."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Engine, Step
from torchflow.engines.characteristic.bundle import Bundle
from torchflow.engines.characteristic.polynomials import Polynomials
from torchflow.engines.characteristic.pullback import PulledBack
from torchflow.engines.characteristic.scouting import FIT, SCOUTS, Labels, misfit
from torchflow.equations.model import Model
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting.approximation import Effort, approximate
from torchflow.fields.statistics.sampling import typical_places, typical_points
from torchflow.flows.affine import AffineFlow
from torchflow.flows.base import Situation
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.flows.closure import Closure
from torchflow.flows.motion import Motion
from torchflow.space.flow_box import FlowBox

_CHECKED_TIMES = 3  # in each leg, at which the fitted noise is compared with the true one
_SHARE = 0.1  # of tol: what the series in time may cost, and the start's fit in a flow box
_FINER = 1 / 3  # of tol, in the labels: the bend turns errors in their tails into errors of moments
_LONGER = 1.5  # the next leg, after one that passed
_MAX_HALVINGS = 30
_ASTRAY = 10.0  # times the fit's allowance: the solution has left the labels that were fitted


class WeakNoiseFlow(CharacteristicFlow):
    """Chosen by the solver, from a survey of the run."""

    differentiable = False

    def __init__(self, labels: Labels, box: FlowBox | None) -> None:
        self.labels, self.box = labels, box

    def prepare(
        self, start: Expansion, model: Model, t: float, tol: float, effort: Effort
    ) -> Expansion:
        return AffineFlow().prepare(start, model, t, tol, effort)


class _Widening(AffineFlow):
    """In the labels, the frame widens as the mean diffusion would widen a Gaussian."""

    def motion(self, situation: Situation) -> Motion:
        return Closure(situation)


@dataclass(frozen=True, eq=False)
class Memory:
    labels: Labels
    bundle: Bundle  # from the labels' points
    leg: float  # the length to try next
    inner: Any = None  # the other engine's memory


def boxed(plan: Plan, start: Expansion, box: FlowBox) -> Expansion:
    """The start, as a density in the box's coordinates."""
    chart = start.chart.unpinned()

    def target(y: Tensor) -> tuple[Tensor, Tensor]:
        z, log_volume = box.with_volume(chart.frame.place(y))
        mantissa, log = start(z)
        return mantissa, log + log_volume

    probes = torch.cat([typical_points(start, SCOUTS), typical_points(start, SCOUTS, 0.2)])
    return approximate(target, chart, probes[:3], probes, _SHARE * plan.tol, plan.effort).expansion


def _leg(
    plan: Plan, memory: Memory, basis: Polynomials, end: float, interval: Interval
) -> tuple[PulledBack, float]:
    """The equation over as much of the way to `end` as one series holds, and the next length."""
    labels, bundle, length = memory.labels, memory.bundle, memory.leg
    for _ in range(_MAX_HALVINGS):
        h = budget.within(length, end - bundle.t)
        stop = end if h == end - bundle.t else bundle.t + h
        model = PulledBack(plan, labels, basis, bundle, stop, interval)
        error = model.time_error(labels.shape, labels.points[:SCOUTS])
        if error <= _SHARE * plan.tol * max(h / plan.duration, 1 / _MAX_HALVINGS):
            return model, max(length, _LONGER * h)
        length = h / 2
    raise Breakdown("the noise changes too abruptly along the trajectories", "Give flow='affine'")


def _fit_error(
    plan: Plan,
    models: list[PulledBack],
    labels: Labels,
    box: FlowBox | None,
    field: Expansion,
    times: tuple[float, ...],
) -> float:
    """What the fitted noise's error has cost over the legs' `models`, judged at fresh labels where
    the field now lives. On an eccentric orbit its rate varies too much to be read at one time."""
    z = typical_places(field, SCOUTS)
    bundle = Bundle.start(times[0], z, labels.shape, box)
    shape = torch.linalg.cholesky(torch.cov(z.T))
    *earlier, span = pairwise(times)
    for before in earlier:
        bundle = bundle.carried(plan, before[1], before)
    error = 0.0
    for model in models:
        part = (model.span[1] - model.span[0]) / _CHECKED_TIMES
        for t in (model.span[0] + part * (k + 0.5) for k in range(_CHECKED_TIMES)):
            bundle = bundle.carried(plan, t, span)
            true = bundle.noise(plan, span, labels.directions)
            error += part * misfit(true, model.noise(t, z), shape)
    return error


def diffuse(
    engine: Engine,
    plan: Plan,
    state: State,
    memory: Memory,
    box: FlowBox | None,
    times: tuple[float, ...],
    interval: Interval,
) -> Step:
    """The field of `state`, a density in the labels, at the last of the trajectories' `times`."""
    basis, steps, end = memory.labels.polynomials(), [], times[-1]
    h, models = end - state.t, []
    while state.t != end:
        model, length = _leg(plan, memory, basis, end, interval)
        inner = replace(plan, model=model, flow=_Widening(), tol=_FINER * plan.tol)
        kept = memory.inner
        models.append(model)
        leg = state.t, model.bundle.t
        while state.t != leg[1]:
            check_time()
            step = engine.step(inner, state, kept, leg)
            assert isinstance(step, Step)
            steps.append(replace(step, expansion=state.expansion, memory=None))
            totals = replace(state.totals, steps=state.totals.steps + 1)
            if totals.steps > plan.max_steps:
                raise Breakdown(f"the run has used its max_steps = {plan.max_steps}", "Raise it")
            t = leg[1] if step.h == leg[1] - state.t else state.t + step.h
            state, kept = State(t, step.expansion, totals), step.memory
        memory = Memory(memory.labels, model.bundle, length, kept)
    unfitted = _fit_error(plan, models, memory.labels, box, state.expansion, times)
    if not unfitted < _ASTRAY * FIT * plan.tol:
        raise Breakdown("the noise has grown too uneven along the flow", "Give flow='affine'")
    return Step(
        state.expansion,
        h,
        memory,
        all(step.conserves_mass for step in steps),
        math.hypot(unfitted, *(step.time_error for step in steps)),
        math.hypot(*(step.rank_error for step in steps)),
        max(step.space_error for step in steps),
        cost=len(steps) * engine.step_cost,
        count=len(steps),
        rejected=sum(step.rejected for step in steps),
    )
