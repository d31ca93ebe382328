"""Long steps for a linear equation whose operator is a train of low rank.

Neither stability nor a time error limits such a step: it is as long as a few sweeps can settle.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.control import budget, refinement
from torchflow.control.refinement import Refinement
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Step, from_record, reserved_for_collocation
from torchflow.engines.sweeps.path import SHARE, SweptStep, TooLong, mass_share
from torchflow.equations.checks import reacts_linearly
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import PROBES, typical_places, typical_points
from torchflow.fields.statistics.signs import is_one_signed
from torchflow.fields.storage import Record
from torchflow.flows.closure import Closure
from torchflow.flows.motion import Motion, Pose
from torchflow.flows.surroundings import Surroundings
from torchflow.flows.symbol import Coefficients
from torchflow.flows.turning import Turning
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.operators.sample import Sample, Tendency, fibres_for, least_oversampling
from torchflow.operators.train.generator import Generator, TooQuick
from torchflow.randomness import Randomness
from torchflow.tensor.rounding import round_train
from torchflow.tensor.sweeps import PathTooWide
from torchflow.tensor.train import Train, add, log_norm

_MAX_REJECTIONS = 4  # of steps that were swept
_MAX_TRIES = 30  # with those that the coefficients' changes in time rule out, which cost little
# Past this ratio of the fastest rate to the solution's own, Krylov spaces cost more than the
# fibres on two axes. The fibres' cost grows faster with the axes.
_TOO_STIFF = 3000.0
# A moving frame wins if it leaves less than the first share of the solution's change. If the steps
# on fibres are already known to be long, the second will do.
_LEFT, _LEFT_IF_LONG = 0.01, 0.2
_NEGLIGIBLE = 0.01  # of tol: what terms left out of the operator may add up to in the run
_FINEST, _MOST_GAIN = 0.1, 1.5  # of the fineness, and its growth in a step
_PAUSE = 8  # steps after a failure, and as many again as the run has taken


@dataclass(frozen=True)
class Memory:
    step: float  # the size to try next
    least: tuple[int, ...] = ()  # points on each line, to see the coefficients
    part: float = math.inf  # the time over which coefficients that change may be frozen
    conserves_mass: bool | None = None  # the last step did, so the field has one sign
    speed: float = math.inf  # the most that the last step can have changed the field, in unit time
    fineness: float = 1.0  # of tol: what the sweeps aim at, to keep the mass in thin tails
    turn: list[list[float]] | None = None  # the frame's [Σ, s] at the end of the last step


def _obstacle(plan: Plan, state: State, interval: Interval) -> str | None:
    model, chart = plan.model, state.expansion.chart
    if model.custom:
        return "the equation is a user's own"
    if chart.dimension == 1:
        return "there is only one axis"
    if plan.flow.insists or not chart.frame.affine:
        return f"the {plan.flow.name} flow moves the frame"
    varying = model.diffusion is not None and callable(model.diffusion.given)
    for line in chart.lines:
        if any(isinstance(end, float) and end for end in line.ends):
            return "a wall holds a value"
        if not model.density and (line.breaks or (varying and "outflow" in line.ends)):
            return "a scalar's coefficients are differentiated, and they are rough"
    if model.opaque and not model.density:
        return f"autograd cannot follow {model.opaque} in x"
    if model.reaction is not None:
        now = chart.like.new_tensor(clamp_inside(state.t, *interval, chart.eps))
        x = typical_places(state.expansion, PROBES)
        if not reacts_linearly(model, now, x):
            return "the reaction is not a rate times u"
    return reserved_for_collocation(plan)


def _better_on_fibres(sample: Sample, speed: float, last_step: float) -> str | None:
    """Why collocation would be faster. `speed` is the field's rate of change in a still frame."""
    plan, motion = sample.plan, sample.plan.flow.motion(sample.situation)
    moving = Tendency(sample, motion.start)
    share = _LEFT_IF_LONG * (abs(last_step) * speed > 0.5) if last_step else _LEFT
    if isinstance(motion, Closure) or moving.speed < share * speed * (not plan.flow.turns):
        return "a moving frame undoes most of the change"
    bearable = _TOO_STIFF * (plan.dimension / 2) ** 2
    if not moving.stiffness < bearable * max(speed, 3 / plan.duration):
        return "the equation is too stiff"
    return "the axes evolve independently" if not plan.flow.turns and moving.separable else None


def _speed_bound(field: Refinement, pose: Pose, t: float) -> float:
    """The field's rate of change is at most about the symbol's scatter, at wave vectors as large as
    the field's."""
    y = typical_points(field.expansion, PROBES, 1.0)
    p = Randomness().normal(y, *y.shape) / (2 * y.std(0))
    return float(Coefficients(field.plan.model, pose, y.new_tensor(t), y).symbol(p).std())


def _entry(
    field: Refinement, pose: Pose, state: State, interval: Interval, now: float
) -> Memory | str:
    """How to begin, from one look at the field on its fibres; or why sweeps should not."""
    plan, totals, d = field.plan, state.totals, field.plan.dimension
    fibres = None
    # Collocation is no rival if its fibres would not fit in memory, or if it would have to
    # differentiate all d² entries of a diffusion that turns.
    with suppress(Breakdown):
        if plan.model.structure.uniform or plan.flow.mixes or not plan.flow.turns:
            fibres = fibres_for(field.space, (least_oversampling(d),) * (d - 1), 64 * totals.steps)
    if fibres is None:
        speed, conserves = _speed_bound(field, pose, now), None
    else:
        sample = Sample(plan, state.t, interval, field.expansion, field.space, fibres)
        speed = sample.situation.change(sample.situation.rate_in(pose))
        conserves = sample.conserves_mass
        in_pieces = field.expansion.chart.in_pieces  # which collocation cannot take
        if reason := not in_pieces and _better_on_fibres(sample, speed, totals.last_step):
            return reason
    # In a long train, the first sweep sees so little of the path that it must be short.
    step = min(max(12 / d, 0.5), 3) / (speed + 1e-300)
    return Memory(min(step, plan.duration), conserves_mass=conserves)


def _motion(field: Refinement, t: float, interval: Interval, memory: Memory | None) -> Motion:
    plan, chart = field.plan, field.expansion.chart
    if not plan.flow.turns:
        return Motion(Pose(chart.frame))
    guess = chart.like.new_tensor(memory.turn) if memory and memory.turn else None
    return Turning(Surroundings(plan.model, chart, field.space.profiles, t, interval), guess)


def _conserves_mass(start: Expansion, generator: Generator, memory: Memory) -> bool:
    """Whether the step keeps the mass, and the field has one sign so that its mass measures it."""
    model, chart = generator.model, start.chart
    if model.reaction is not None or any(line.absorbs for line in chart.lines):
        return False
    if not model.density:  # a scalar's velocity must be free of divergence throughout the step
        x = typical_places(start, PROBES, 0.1)
        times = (x.new_tensor(generator.time(share)) for share in generator.history.shares)
        if not all(model.terms(t, x, True).conservative for t in times):
            return False
    return memory.conserves_mass or is_one_signed(start)


class SweepEngine(Engine):
    name = "sweeps"
    takes_pieces = True
    step_cost = 0.1

    def needs_smoothness(self, plan: Plan) -> bool:
        return not (reserved_for_collocation(plan) or plan.flow.insists)

    @torch.no_grad()
    def step(
        self, plan: Plan, state: State, memory: Memory | None, interval: Interval
    ) -> Step | Declined:
        if obstacle := _obstacle(plan, state, interval):
            return Declined(obstacle)
        steps, remaining = state.totals.steps, interval[1] - state.t
        if memory and memory.speed * plan.duration < SHARE * plan.tol:
            error = memory.speed * abs(remaining)
            return Step(state.expansion, remaining, memory, True, time_error=error, stiff=True)
        field = Refinement(plan, state.expansion, memory.least if memory else ())
        now = clamp_inside(state.t, *interval, field.expansion.chart.eps)
        # Lines are finer still before an output, whose scale the mass in their tails would spoil.
        share = mass_share(plan) ** (2 if abs(remaining) <= 2 * memory.step else 1) if memory else 1
        field.adapt(now, steps, memory is not None, share)
        motion = _motion(field, state.t, interval, memory)
        if memory is None:  # later, each step looks along its own path
            field.resolve_coefficients(now)
            entry = _entry(field, motion.start, state, interval, now)
            if isinstance(entry, str):
                return Declined(entry, pause=(steps + _PAUSE) // 2)
            memory = entry
        try:
            answer = _step(field, motion, state, interval, memory)
        except Breakdown as error:
            answer = error.cause
        return Declined(answer, pause=steps + _PAUSE) if isinstance(answer, str) else answer

    def output(self, plan: Plan, state: State, tol: float) -> Expansion:
        """In many variables, directions of a small norm can hold much of the tails' mass."""
        train, chart, finer = state.expansion.train, state.expansion.chart, tol
        while state.totals.log_mass is not None and finer > _FINEST * tol:
            lost = state.totals.log_mass - chart.log_mass(round_train(train, finer).train)
            if abs(lost) <= SHARE * tol / 2:
                break
            finer /= 2
        result = super().output(plan, state, finer)
        return replace(result, tol=result.tol * tol / finer)

    def decode(self, record: Record, like: Tensor) -> Memory:
        return from_record(Memory, record)


def _change_and_leak(
    before: Expansion, after: Expansion, discarded: float
) -> tuple[Expansion, float]:
    """For a step that should keep the mass: its end, and a bound on its change of the field's
    shape. A leak of mass can do no more harm than that change, so the excess is restored here."""
    shapes = [Train(before.train.cores), Train(after.train.cores)]
    change = math.exp(log_norm(add(shapes, [1.0, -1.0]))) + discarded
    leak = after.chart.log_mass(after.train) - before.chart.log_mass(before.train)
    harmless = leak - min(max(leak, -change), change)
    return replace(after, train=after.train.scaled(-harmless)), change


def _lost_tails(
    plan: Plan, state: State, before: Expansion, after: Expansion, h: float
) -> tuple[float, float]:
    """The error that restoring a step's lost mass adds, and a factor on the sweeps' tolerance that
    would keep it small.

    On an open axis the loss is mostly a drift of the whole scale, which restoring mends. Around a
    circle, mass can spread too thinly for the norm to see it, and restoring moves it to the peak.
    """
    angles = sum(line.basis.kind == "periodic" for line in after.chart.lines) / plan.dimension
    lost = angles * (before.chart.log_mass(before.train) - after.chart.log_mass(after.train))
    earlier = angles * state.totals.mass_correction
    allowed = SHARE * plan.tol * abs(h) / plan.duration
    error = math.sqrt(max((earlier + lost) ** 2 - earlier**2, 0.0))  # losses add in full
    return error, allowed / max(abs(lost), allowed / _MOST_GAIN)


def _step(
    field: Refinement, motion: Motion, state: State, interval: Interval, memory: Memory
) -> Step | str:
    """A step of about the size remembered, or why there is none."""
    plan, start, seed = field.plan, field.expansion, state.totals.steps
    negligible = _NEGLIGIBLE * plan.tol / plan.duration
    step, generator, rejected = memory.step, None, 0
    for _ in range(_MAX_TRIES):
        if rejected == _MAX_REJECTIONS:
            break
        h, trial = budget.within(step, interval[1] - state.t), Refinement(plan, start, field.least)
        try:
            if generator is None or not generator.steady:
                motion.expect(h)
                if motion.error > max(negligible * abs(h) / 10, plan.floor / plan.tol):
                    raise TooQuick  # it would stray so far as to couple the axes
                around = plan.model, start.chart, motion, field.space.profiles
                generator = Generator.find(*around, state.t, h, interval, negligible / 10)
        except TooQuick:
            step = abs(h) / 2
            continue
        if generator is None:
            return "the coefficients couple the axes in too many ways"
        generator, rejected = replace(generator, h=h), rejected + 1
        conserves = _conserves_mass(start, generator, memory)
        path = SweptStep(
            trial, generator, memory.part, memory.fineness, state.totals, economical=rejected == 1
        )
        try:
            path.settle(conserves)
        except PathTooWide:
            step = abs(h) * path.shrinkage
            continue
        except (TooLong, FloatingPointError, torch.linalg.LinAlgError):
            step = abs(h) / 3
            continue
        result, discarded = path.end()
        lines, profiles, pose = trial.lines, path.profiles, motion.at(h)
        result = result.with_frame(pose.frame)
        if not generator.misfit(lines, profiles, seed) <= 10 * negligible:
            return "further on, the coefficients couple the axes in too many ways"
        around_path = path.mean()
        for share in generator.history.shares:
            if trial.lines == lines:
                then = around_path.with_frame(motion.at(share * h).frame)
                trial.resolve_coefficients(generator.time(share), around=then)
        if trial.lines != lines:
            field, start = trial, trial.expansion
            continue
        # A step cut short by an output time says nothing against the longer one.
        after = max(path.next_step, step) if path.next_step > abs(h) else path.next_step
        speed, fineness, error = math.inf, memory.fineness, path.error
        if conserves:
            lost, gain = _lost_tails(plan, state, trial.expansion, result, h)
            fineness, error = min(max(fineness * gain, _FINEST), 1.0), math.hypot(error, lost)
        if generator.steady and conserves:
            result, change = _change_and_leak(trial.expansion, result, discarded)
            speed = change / abs(h)
        turn = None if pose.joined is None else pose.joined[:-1].tolist()
        return Step(
            result,
            h,
            Memory(after, trial.least, path.next_part, conserves, speed, fineness, turn),
            conserves,
            time_error=error,
            rank_error=discarded,
            space_error=refinement.space_error(plan, result.chart, profiles),
            rejected=rejected - 1,
            stiff=True,
        )
    return "the sweeps did not settle" if rejected else "the coefficients change too abruptly"
