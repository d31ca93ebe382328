"""Sweep one step's path until it settles. Lines grow between the sweeps."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control import budget, refinement
from torchflow.control.refinement import Refinement
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.operators.train.generator import Generator
from torchflow.space import resolution
from torchflow.space.line import Lines, transfer
from torchflow.tensor.factors import Factor
from torchflow.tensor.rounding import round_train
from torchflow.tensor.sweeps import Accuracy, Sweeps
from torchflow.tensor.train import Train, mirror, orthogonalize

SHARE = 0.4  # of tol: what each kind of error may cost in the run
_LEAST_SHARE = 0.01  # of tol, in one step
# The path and its spectral tails may err by this many times what rounding may. The path's estimate
# is of what has already been mended, and its rows hold the start, the end and the mean.
_LOOSER = 2.0
# Only the last core's solve sets the answer, so it is this many times finer than a core's share of
# the error. The others only choose bases, and are as many times coarser.
_KRYLOV = 2.0
_MAX_SWEEPS = 6  # on the same lines, and changes of the lines
_FEW = 48, 512  # points that any step may ask of a smooth line, and of one in pieces
_DIVERGING = 0.5  # how far a sweep after the first may move the step's end
_CONVERGENCE = 3.0  # the least by which a sweep divides the error
_MOST_STRETCH, _LEAST_STRETCH = 4.0, 0.7  # of the next step, over this one
# A long path needs ranks far above those of its ends, and a product costs their cube. Its rows
# measure that, and grow about as the step to the power 1 / _ROW_POWER.
_ROWS, _ROW_POWER = 14, 2.5
_OVER = 1.25  # an economical try gives up at this many times the rows that pay
_MAX_PARTS = 12  # of a step, over which coefficients that change are frozen
_ORDER = 4  # of the Magnus scheme
_PROBE = 32  # rows: enough for a product to take a device's fast route
_LEAST_NOISE = 20.0  # machine epsilons that a core's solve loses, however mild it is


class TooLong(Exception):
    """A shorter step may do."""


def _compressed(profile: Tensor, like: Tensor) -> Tensor:
    """A profile [n, m] with at most n columns, and the same Gram matrix."""
    return torch.linalg.qr(profile.T, mode="r").R.T.to(like)


def _working_precision(like: Tensor, factors: list[Factor], h: float, tol: float) -> Tensor:
    """A tensor in single precision, twice as fast, if its rounding is sure to stay under `tol`."""
    single = torch.finfo(torch.float32)
    stiffness = torch.stack([factor.own.abs().sum(2).max() for factor in factors]).max()
    # Autocast or TF32 would round the last bit of this away.
    probe = torch.diag(like.new_ones(_PROBE, dtype=torch.float32))
    exact = (probe @ (probe * (1 + single.eps)))[0, 0] > 1
    loss = single.eps * (_LEAST_NOISE + abs(h) * stiffness / 2)
    in_range = single.eps < abs(h) < 1 / single.eps  # so that no rate's square overflows
    return like.float() if in_range and exact & (loss < tol) else like


class SweptStep:
    """The `generator`'s step. An `economical` one gives up as soon as shorter steps look cheaper.

    Coefficients that change in time are at first frozen over parts no longer than `part`. The
    tolerance is a share `fineness` of the usual one.
    """

    def __init__(
        self,
        field: Refinement,
        generator: Generator,
        part: float,
        fineness: float,
        seed: int,
        economical: bool,
    ) -> None:
        self._field, self._generator, self._first_lines = field, generator, field.lines
        plan, chart, h = field.plan, field.expansion.chart, generator.h
        share = max(SHARE * math.sqrt(abs(h) / plan.duration), _LEAST_SHARE) * fineness
        self._rounding = budget.attainable(share * plan.tol, chart)
        self._allowed = budget.attainable(min(_LOOSER * share, SHARE * fineness) * plan.tol, chart)
        self._rows = max(_ROWS, -2 * math.log10(self._allowed))
        per_core = max(self._allowed / math.sqrt(plan.dimension), 30 * chart.eps)
        most = _OVER * self._rows if economical else math.inf
        self._accuracy = Accuracy(per_core, _KRYLOV * per_core, 2 * plan.max_rank, most)
        factors = generator.factors(field.lines)
        like = _working_precision(chart.like, factors, h, per_core)
        cores = [core.to(like) for core in field.expansion.train.cores]
        self._parts = min(max(math.ceil(abs(h) / part), generator.history.fewest_parts), _MAX_PARTS)
        self._sweeps = Sweeps(cores, factors, generator.history.frozen(self._parts), h, seed)
        self.error = self.next_step = 0.0
        self.next_part = part

    @property
    def _affordable_stretch(self) -> float:
        """How many times longer the step would be with as many rows as pay."""
        return (self._rows / max(self._sweeps.widest, 1)) ** _ROW_POWER

    @property
    def shrinkage(self) -> float:
        return max(self._affordable_stretch / 2, 0.08)

    @property
    def profiles(self) -> list[Tensor]:
        like, found = self._field.expansion.chart.like, self._sweeps.profiles
        return [_compressed(rows.flatten(1), like) / math.sqrt(3) for rows in found]

    def _refined_lines(self) -> Lines:
        """Lines that hold the path as it now looks."""
        plan, chart, lines = self._field.plan, self._field.expansion.chart, list(self._field.lines)
        target, found = budget.tail_target(plan, chart, conservative=True), self._sweeps.profiles
        tops = (line.basis.tail.to(found[0]) for line in lines)
        tails = torch.stack([(top @ rows.flatten(1)).norm() for top, rows in zip(tops, found)])
        for k, excess in enumerate((tails / (math.sqrt(3) * _LOOSER * target)).tolist()):
            line = lines[k]
            if excess <= 1 and line.basis.kind != "box":
                continue
            start = _compressed(found[k][:, 0], chart.like)
            whole = _compressed(found[k].flatten(1), chart.like) / math.sqrt(3)
            if excess > 1 and not line.fixed:
                lines[k] = refinement.enlarged(line, start, whole, 4 * excess, target)
                if lines[k].n > max(2 * self._first_lines[k].n, _FEW[bool(line.layout)]):
                    raise TooLong
            elif refinement.movable(plan, line) and resolution.defect(line, whole) > max(
                2 * _LOOSER * target, 3 * resolution.defect(line, start)
            ):
                raise TooLong  # the line has to be moved along, between steps
        return tuple(lines)

    def _time_error(self) -> float:
        """Solve the last core finely. Gives the error that freezing A then leaves, or infinity if
        the bases come from a path that was frozen too coarsely, as the next sweep's will not be."""
        history, parts = self._generator.history, self._parts
        # Twice as many parts would share their ends, and agree with them on any symmetric force.
        tol = self._accuracy.truncation / _KRYLOV
        move = self._sweeps.polish(history.frozen(2 * parts + 1), tol)
        if not history.changes:
            return 0.0
        wanted = parts * max(2 * move / self._allowed, 2.0**-_ORDER) ** (1 / _ORDER)
        if not wanted <= _MAX_PARTS:
            raise TooLong
        self.next_part = abs(self._generator.h) / wanted
        if move <= 2 * self._allowed:
            return move / (2**_ORDER - 1)  # Richardson's estimate
        self._parts = math.ceil(wanted)
        self._sweeps.blends = history.frozen(self._parts)
        return math.inf

    def settle(self, conservative: bool) -> None:
        """Unless the mass is `conservative`, and so known, two sweeps must agree on the growth."""
        field, sweeps, regrids, since = self._field, self._sweeps, 0, 0
        changes: list[float] = []
        while since < _MAX_SWEEPS and regrids <= _MAX_SWEEPS:
            growth = sweeps.growth if changes else math.inf
            changes.append(sweeps.sweep(self._accuracy, field.plan.clock.check))
            since += 1
            if sweeps.capped or (len(changes) > 1 and not changes[-1] <= _DIVERGING):
                break
            lines, self.error = (
                self._refined_lines(),
                math.hypot(self._time_error(), sweeps.novelty()),
            )
            if not conservative:
                self.error = math.hypot(self.error, (sweeps.growth - growth) / _CONVERGENCE)
            if lines != field.lines:
                moves = [None if a == b else transfer(a, b) for a, b in zip(field.lines, lines)]
                sweeps.move(moves, self._generator.factors(lines))
                field.move_to(lines)
                regrids, since = regrids + 1, 0
            elif self.error <= self._allowed:
                # A first sweep should move the end by about its norm at most. A step that one
                # sweep has settled was not too long, however far it went.
                change = max(1 / (changes[0] + 1e-9), 1.0 if since == 1 else 0.0)
                stretch = min(_MOST_STRETCH / since**1.5, change, self._affordable_stretch)
                self.next_step = abs(self._generator.h) * max(stretch, _LEAST_STRETCH)
                return
        raise TooLong

    def end(self) -> tuple[Expansion, float]:
        """The field at the end of the step, and what rounding it has discarded."""
        start, most = self._field.expansion, self._field.plan.max_rank
        train = Train(self._sweeps.mixture([0.0, 1.0]), start.train.log_scale + self._sweeps.growth)
        rounded = round_train(train.to(start.chart.like), self._rounding, spare=1)
        if max(rounded.needed) >= most:
            raise Breakdown(f"the rank has reached max_rank = {most}", "Raise max_rank")
        return replace(start, train=rounded.train), rounded.discarded

    def mean(self) -> Expansion:
        """A function that lives wherever the path goes."""
        cores = orthogonalize(Train(mirror(self._sweeps.mixture([1.0, 0.7, 0.8, 0.9])))).cores
        start = self._field.expansion
        return replace(start, train=Train(mirror(cores)).to(start.chart.like))
