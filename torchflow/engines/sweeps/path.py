"""Sweep one step's path until it settles. Lines grow between the sweeps."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control import budget, refinement
from torchflow.control.refinement import Refinement
from torchflow.engines.sweeps.symbol import Symbol
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.space import resolution
from torchflow.space.line import Lines, transfer
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.sweeps import Accuracy, Sweeps
from torchflow.tensor.train import Train

_MAX_SWEEPS = 6  # on the same lines
_MAX_REGRIDS = 6
_TAIL = 1.5  # times the target: the path's rows hold the start, the end and the mean
_CHANGE = 0.7  # how far the first sweep may move a step's end
_DIVERGING = 0.5  # how far a later one may
_PRODUCTS = 400  # in one core's solve
# A long path needs ranks far above those of its ends, and a product costs their cube. Its rows
# measure that, and grow about as the step to the power 1 / _ROW_POWER.
_ROWS, _ROW_POWER = 12, 2.5
_OVER = 1.25  # an economical try gives up at this many times the rows that pay
_STRETCH = (4.0, 4.0, 4.0, 2.0, 1.0, 0.7, 0.5)  # of the next step, by the sweeps that this one took


class TooLong(Exception):
    """A shorter step may do."""


class Path:
    """A step of length h. An `economical` one gives up as soon as shorter steps look cheaper."""

    def __init__(self, field: Refinement, symbol: Symbol, h: float, seed: int, economical: bool):
        self._field, self._symbol, self._h, self._first_lines = field, symbol, h, field.lines
        plan, chart = field.plan, field.expansion.chart
        share = max(0.4 * (abs(h) / plan.duration) ** 0.6, 0.01)
        self._allowed = budget.attainable(share * plan.tol, chart)
        self._rows = max(_ROWS, -2 * math.log10(self._allowed))
        per_core = max(self._allowed / math.sqrt(plan.dimension), 30 * chart.eps)
        most = _OVER * self._rows if economical else math.inf
        self._accuracy = Accuracy(per_core, 2 * per_core, 2 * plan.max_rank, most)
        self._sweeps = Sweeps(field.expansion.train.cores, symbol.factors(field.lines), h, seed)
        self.error = self.next_step = 0.0

    @property
    def _room(self) -> float:
        """How many times longer the step would be with as many rows as pay."""
        return (self._rows / max(self._sweeps.widest, 1)) ** _ROW_POWER

    @property
    def shrinkage(self) -> float:
        return max(self._room / 2, 0.08)

    @property
    def profiles(self) -> list[Tensor]:
        return [rows.flatten(1) / math.sqrt(3) for rows in self._sweeps.profiles]

    def _roomier(self) -> Lines:
        """Lines that hold the path as it now looks."""
        plan, lines = self._field.plan, []
        target = budget.tail_target(plan, self._field.expansion.chart, conservative=True)
        parts = self._field.lines, self._first_lines, self._sweeps.profiles, self.profiles
        for line, first, rows, whole in zip(*parts, strict=True):
            start, excess = rows[:, 0], resolution.spectral_tail(line, whole) / (_TAIL * target)
            if excess > 1 and not line.fixed:
                start, whole = (torch.linalg.qr(part.T, mode="r").R.T for part in (start, whole))
                line = refinement.enlarged(line, start, whole, 4 * excess, target)
                if line.n > max(2 * first.n, 48):
                    raise TooLong
            elif refinement.movable(plan, line) and resolution.defect(line, whole) > max(
                2 * _TAIL * target, 3 * resolution.defect(line, start)
            ):
                raise TooLong  # the line has to be moved along, between steps
            lines.append(line)
        return tuple(lines)

    def settle(self) -> None:
        field, sweeps, changes, regrids, since = self._field, self._sweeps, [], 0, 0
        while since < _MAX_SWEEPS and regrids <= _MAX_REGRIDS:
            changes.append(sweeps.sweep(self._accuracy))
            since += 1
            if sweeps.capped or (len(changes) > 1 and changes[-1] > _DIVERGING):
                break
            lines, self.error = self._roomier(), _remaining(changes)
            if lines != field.lines:
                moves = [None if a == b else transfer(a, b) for a, b in zip(field.lines, lines)]
                sweeps.move(moves, self._symbol.factors(lines))
                field.move_to(lines)
                regrids, since = regrids + 1, 0
            elif self.error <= self._allowed:
                limits = max(_CHANGE / (changes[0] + 1e-9), 0.7), max(self._room, 0.7)
                stretch = min(_STRETCH[since], _PRODUCTS / sweeps.longest, *limits)
                self.next_step = abs(self._h) * stretch
                return
        raise TooLong

    def end(self) -> tuple[Expansion, float]:
        """The field at the end of the step, and what rounding it has discarded."""
        start, most = self._field.expansion, self._field.plan.max_rank
        train = Train(self._sweeps.mixture([0.0, 1.0]), start.train.log_scale + self._sweeps.growth)
        rounded = round_train(train, self._allowed, spare=1)
        if max(rounded.needed) >= most:
            raise Breakdown(f"the rank has reached max_rank = {most}", "Raise max_rank")
        return replace(start, train=rounded.train), rounded.discarded

    def mean(self) -> Expansion:
        """A function that lives wherever the path goes."""
        train = canonical(Train(self._sweeps.mixture([1.0, 0.7, 0.8, 0.9])))
        return replace(self._field.expansion, train=train)


def _remaining(changes: list[float]) -> float:
    """The error that sweeps with these changes leave: each gains at least as much as the last."""
    if len(changes) < 2:
        return changes[0]
    return changes[-1] * min(max(changes[-1] / (changes[-2] + 1e-300), 0.15), 0.3)
