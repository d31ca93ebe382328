"""Long steps in a still frame, for a linear equation whose operator is a train of low rank.

Neither stability nor a time error limits such a step: it is as long as a few sweeps can settle.
Whatever this module cannot do is left to the steppers on fibres, which name any fault.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.flows.closure import Closure
from torchflow.space import resolution
from torchflow.space.chart import Chart
from torchflow.space.line import Lines, transfer
from torchflow.stepping import budget, ledger, upkeep
from torchflow.stepping.outset import Outset
from torchflow.stepping.state import State
from torchflow.stepping.symbol import Symbol
from torchflow.tensor.rounding import Rounded, canonical, round_train
from torchflow.tensor.sweeps import Accuracy, Crowded, Sweeps
from torchflow.tensor.train import Train

_MAX_SWEEPS = 6  # on the same lines
_MAX_REGRIDS = 6
_MAX_LEAKS = 2
_MAX_REJECTIONS = 4
# Past this ratio of the fastest rate to the solution's own, Krylov spaces grow too large.
_TOO_STIFF = 3000.0
_TAIL = 1.5  # times the target: the path's rows hold the start, the end and the mean
_CHANGE = 0.7  # how far the first sweep may move a step's end
_PRODUCTS = 400  # in one core's solve
# A long path needs ranks far above those of its ends, and a product costs their cube. Its rows
# measure that, and grow about as the step to the power 1 / _CROWDING.
_ROWS, _CROWDING = 12, 2.5
_OVER = 1.25  # a picky try gives up at this many times the rows that pay
_STRETCH = (4.0, 4.0, 4.0, 2.0, 1.0, 0.7, 0.5)  # of the next step, by the sweeps that this one took


class _TooLong(Exception):
    """A shorter step may do."""


class _Unfit(Exception):
    """No step of this kind will do."""


def _worth_moving(outset: Outset) -> bool:
    """Whether the flow's motion lets steps on fibres go further than sweeps in a still frame."""
    if isinstance(outset.motion, Closure):
        return True
    control, share = outset.state.control, outset.speed / (outset.still_speed + 1e-300)
    if control.swept or not control.step:  # the gap between the two keeps a run from dithering
        return share < (0.002 if control.swept else 0.01)
    return share < 0.2 and control.step * outset.still_speed > 0.6


def suits(outset: Outset) -> bool:
    """Whether to look for the operator's train at this step."""
    plan, state, chart = outset.plan, outset.state, outset.state.expansion.chart
    if plan.stepper or plan.nudge or plan.flow.insists or state.tally.steps < state.control.wait:
        return False
    if not (outset.dynamics.in_flux_form and plan.model.linear and plan.model.autonomous):
        return False
    if chart.dimension == 1 or not chart.frame.affine:
        return False
    if any(line.absorbs or line.reflects for line in chart.lines):
        return False
    if _worth_moving(outset):
        return False
    pace = max(outset.still_speed, 3 / plan.duration)
    return state.control.swept or (outset.stiffness < _TOO_STIFF * pace and not outset.separable)


@dataclass(frozen=True)
class _Settled:
    """A step whose sweeps have converged, from `state`, which is on the step's final lines."""

    state: State
    rounded: Rounded
    error: float
    next_step: float
    profiles: list[Tensor]  # of the whole path
    mean: Train  # a mixture of the path's rows


class _Attempt:
    """One try at a step of length h. Lines grow between its sweeps. A `picky` try gives up as
    soon as shorter steps look cheaper."""

    def __init__(self, outset: Outset, state: State, symbol: Symbol, h: float, picky: bool) -> None:
        self.outset, self.plan, self.state = outset, outset.plan, state
        self.symbol, self.h, self.picky = symbol, h, picky
        train, self.first_lines = state.expansion.train, state.expansion.chart.lines
        share = max(0.4 * (abs(h) / self.plan.duration) ** 0.6, 0.01)
        self.allowed = max(share * self.plan.tol, 300 * train.eps)
        self.rows = max(_ROWS, -2 * math.log10(self.allowed))
        self.strictness = max(state.control.strictness * 0.7, 1.0)
        self.sweeps = Sweeps(train.cores, symbol.factors(self.first_lines), h, state.tally.steps)

    @property
    def chart(self) -> Chart:
        return self.state.expansion.chart

    @property
    def accuracy(self) -> Accuracy:
        per_core = self.allowed / math.sqrt(self.plan.dimension) / self.strictness
        per_core = max(per_core, 30 * self.chart.eps)
        most = _OVER * self.rows if self.picky else math.inf
        return Accuracy(per_core, 2 * per_core, 2 * self.plan.max_rank, most)

    @property
    def room(self) -> float:
        """How many times longer the step would be with as many rows as pay."""
        return (self.rows / max(self.sweeps.crowd, 1)) ** _CROWDING

    def _roomier(self) -> Lines:
        """Lines that hold the path as it now looks."""
        plan, target, lines = self.plan, upkeep.tail_target(self.plan, self.chart, True), []
        for k, (line, path) in enumerate(zip(self.chart.lines, self.sweeps.profiles, strict=True)):
            start, whole = path[:, 0], path.flatten(1) / math.sqrt(3)
            excess = resolution.spectral_tail(line, whole) / (_TAIL * target)
            if excess > 1 and not line.fixed:
                bigger = resolution.larger(line, 1 + (excess > 8) + (excess > 200))
                if bigger.n > max(2 * self.first_lines[k].n, 48):
                    raise _TooLong
                start, whole = (torch.linalg.qr(part.T, mode="r").R.T for part in (start, whole))
                line = resolution.anticipating(line, bigger, start, whole, target)
            elif upkeep.movable(plan, line) and resolution.defect(line, whole) > max(
                2 * _TAIL * target, 3 * resolution.defect(line, start)
            ):
                raise _TooLong  # the line has to be moved along, between steps
            lines.append(line)
        return tuple(lines)

    def _regrid(self, lines: Lines) -> None:
        pairs = zip(self.chart.lines, lines, strict=True)
        self.sweeps.move(
            [None if a == b else transfer(a, b) for a, b in pairs], self.symbol.factors(lines)
        )
        state = upkeep.on_lines(self.state, lines)[0]
        self.state = replace(state, control=replace(state.control, next_trim=state.tally.steps + 3))

    def settle(self) -> _Settled:
        changes, regrids, leaks, since = [], 0, 0, 0
        while since < _MAX_SWEEPS and regrids <= _MAX_REGRIDS:
            changes.append(self.sweeps.sweep(self.accuracy))
            since += 1
            if self.sweeps.capped or (len(changes) > 1 and changes[-1] > 0.5):
                raise _TooLong
            lines = self._roomier()
            error = _remaining(changes)
            if lines == self.chart.lines and error <= self.allowed:
                rounded = self._end()
                profiles = [path.flatten(1) / math.sqrt(3) for path in self.sweeps.profiles]
                leaking = self.outset.conserving and ledger.leaks(
                    self.plan, self.state.expansion, self.chart, rounded.train
                )
                if leaking and leaks < _MAX_LEAKS:
                    lines, leaks = upkeep.finer(lines, profiles), leaks + 1
                if lines == self.chart.lines:
                    mean = Train(self.sweeps.mixture([1.0, 0.7, 0.8, 0.9]))
                    longer = abs(self.h) * self._stretch(changes[0], since)
                    control = replace(self.state.control, strictness=self.strictness)
                    state = replace(self.state, control=control)
                    return _Settled(state, rounded, error, longer, profiles, mean)
            if lines != self.chart.lines:
                self._regrid(lines)
                regrids, since = regrids + 1, 0
            elif since > 2 and changes[-1] > 0.25 * changes[-2]:
                # A stall: the dynamics magnify what the sweeps truncate.
                self.strictness *= min(max(error / self.allowed, 2), 10)
        raise _TooLong

    def _end(self) -> Rounded:
        log_scale = self.state.expansion.train.log_scale + self.sweeps.growth
        rounded = round_train(
            Train(self.sweeps.mixture([0.0, 1.0]), log_scale), self.allowed, spare=1
        )
        if max(rounded.needed) >= self.plan.max_rank:
            raise _Unfit
        return rounded

    def _stretch(self, change: float, sweeps: int) -> float:
        """How much longer the next step may be, given how far the first sweep moved the end."""
        by_change = max(_CHANGE / (change + 1e-9), 0.7)
        return min(
            _STRETCH[sweeps], _PRODUCTS / self.sweeps.longest, by_change, max(self.room, 0.7)
        )


def _remaining(changes: list[float]) -> float:
    """The error that sweeps with these changes leave: each gains at least as much as the last."""
    if len(changes) < 2:
        return changes[0]
    return changes[-1] * min(max(changes[-1] / (changes[-2] + 1e-300), 0.15), 0.3)


def _first_step(outset: Outset) -> float:
    """In a long train, the first sweep sees so little of the path that it must be short."""
    return min(max(12 / outset.plan.dimension, 0.5), 3) / (outset.still_speed + 1e-300)


def _step(outset: Outset) -> State:
    plan, state, end = outset.plan, outset.state, outset.interval[1]
    negligible = 0.01 * plan.tol / plan.duration
    symbol = Symbol.find(
        plan.model, state.expansion.chart, state.t, outset.space.profiles, negligible / 10
    )
    if symbol is None:
        raise _Unfit
    step = state.control.step if state.control.swept else _first_step(outset)
    for rejected in range(_MAX_REJECTIONS):
        h = budget.within(step, end - state.t, False)
        try:
            attempt = _Attempt(outset, state, symbol, h, picky=not rejected)
            found = attempt.settle()
        except Crowded:
            step = abs(h) * max(attempt.room / 2, 0.08)
            continue
        except (_TooLong, FloatingPointError, torch.linalg.LinAlgError):
            step = abs(h) / 3
            continue
        chart = found.state.expansion.chart
        if not symbol.misfit(chart.lines, found.profiles, state.tally.steps) < 10 * negligible:
            raise _Unfit
        passed = replace(found.state.expansion, train=canonical(found.mean))
        finer, _ = upkeep.see_coefficients(plan, found.state, state.t, passed)
        if finer.expansion.chart.lines != chart.lines:
            state = finer
            continue
        # A step cut short by an output time says nothing against the longer one.
        after = max(found.next_step, step) if found.next_step > abs(h) else found.next_step
        entry = ledger.Entry(
            found.rounded.train,
            chart,
            h,
            after,
            outset.conserving,
            found.error,
            found.rounded.discarded,
            upkeep.space_error(plan, chart, found.profiles, [1.0] * plan.dimension),
            rejected,
            stiff=True,
        )
        state = ledger.enter(plan, found.state, end, entry)
        return replace(state, control=replace(state.control, swept=True))
    raise _Unfit


def step(outset: Outset) -> State | None:
    """The state one step on, or None if this kind of step does not work here."""
    try:
        return _step(outset)
    except (_Unfit, Breakdown):
        return None
