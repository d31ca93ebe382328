"""Sweep one step's path until it settles. Lines grow as the sweeps reach them."""

import math
from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.control import budget, refinement
from torchflow.control.refinement import Refinement
from torchflow.control.state import Plan, Totals
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.integrate.linear import full_float32
from torchflow.operators.train.generator import Generator
from torchflow.space import resolution
from torchflow.space.line import transfer
from torchflow.tensor.factors import Factor
from torchflow.tensor.rounding import round_train
from torchflow.tensor.sweeps import Accuracy, Sweeps
from torchflow.tensor.train import Train, add, log_norm, mirror, orthogonalize

SHARE = 0.4  # of tol: what each kind of error may cost in the run
_LEAST_SHARE = 0.01  # of tol, in one step
# The path and its spectral tails may err by this many times what rounding may. The path's estimate
# is of what has already been mended, and its rows hold the start, the end and the mean.
_LOOSER = 2.0
# Short steps have small shares. To save a sweep, one may take this share of what the run has yet to
# spend of this share of tol.
_FREE = 0.67
# A run that spends this share of tol is repeated, as its output is rounded too. On the way there
# its steps get finer, down to the second share.
_FULL, _SPARING = 0.85, 0.5
# Only the last core's solve sets the answer, so it is this many times finer than a core's share of
# the error. The others only choose bases, and are as many times coarser.
_KRYLOV = 2.0
_MAX_SWEEPS = 6  # in a step, and changes of a line
_FEW = 48, 512  # points that any step may ask of a smooth line, and of one in pieces
_DIVERGING = 0.5  # how far a sweep after the first may move the step's end
_CONVERGENCE = 3.0  # the least by which a sweep divides the error
_MOST_STRETCH, _LEAST_STRETCH = 4.0, 0.7  # of the next step, over this one
# A long path needs ranks far above those of its ends, and a product costs their cube. Its rows
# measure that, and grow about as the step to the power 1 / _ROW_POWER.
_ROWS, _ROW_POWER = 14, 2.5
_OVER = 1.2  # an economical try gives up at this many times the rows that pay
_MAX_PARTS = 12  # of a step, over which coefficients that change are frozen
_ORDER = 4  # of the Magnus scheme
_MANY_AXES = 32  # past which a small norm no longer bounds the mass of an error
# What a path's bases leave out is a product over all the axes. If the norm changes by e^g in a
# step, the equation goes on to magnify that. Past this g √d the step is split, which errs on each
# axis alone.
_MOST_GROWTH = 28.0
_FINER = 3.0  # than a core's share of the error: every solve and basis of two split sweeps counts
_SPLIT_STRETCH, _WARY_STRETCH = 3.0, 1.2  # the most after a split step, and if one had just failed
_STABLE = 8.0  # the `stiffness` up to which running back keeps rounding errors small
_MOST_MOVE = 0.5  # of an axis in a split step, as aliasing is checked only around its end
_LEAST_NOISE = 20.0  # machine epsilons that a core's solve loses, however mild it is


class TooLong(Exception):
    """A shorter step may do."""


def mass_share(plan: Plan) -> float:
    """A factor on each axis's tolerance. Their errors add in squares, but their masses in full."""
    return math.sqrt(min(_MANY_AXES / plan.dimension, 1.0))


def _compressed(profile: Tensor, like: Tensor) -> Tensor:
    """A profile [n, m] with at most n columns, and the same Gram matrix."""
    return torch.linalg.qr(profile.T, mode="r").R.T.to(like)


def _working_precision(like: Tensor, factors: list[Factor], h: float, tol: float) -> Tensor:
    """A tensor in single precision, twice as fast, if its rounding is sure to stay under `tol`."""
    single = torch.finfo(torch.float32)
    stiffness = torch.stack([factor.own.abs().sum(2).max() for factor in factors]).max()
    loss = single.eps * (_LEAST_NOISE + abs(h) * stiffness / 2)
    in_range = single.eps < abs(h) < 1 / single.eps  # so that no rate's square overflows
    return like.float() if in_range and loss < tol and full_float32(like) else like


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
        totals: Totals,
        economical: bool,
    ) -> None:
        self._field, self._generator, self._lines = field, generator, list(field.lines)
        self._profiles, self._regrids = dict[int, Tensor](), Counter[int]()
        plan, chart, h = field.plan, field.expansion.chart, generator.h
        spent = budget.estimate(plan, totals) / plan.tol
        fineness *= min(max((_FULL - spent) / (_FULL - _FREE), _SPARING), 1.0)
        share = max(SHARE * math.sqrt(abs(h) / plan.duration), _LEAST_SHARE) * fineness
        self._rounding = budget.attainable(share * plan.tol, chart)
        self._allowed = budget.attainable(min(_LOOSER * share, SHARE * fineness) * plan.tol, chart)
        unspent = math.sqrt(max(_FREE**2 - spent**2, 0.0)) * plan.tol
        self._accepted = max(self._allowed, _FREE * fineness * unspent)
        # Many like axes all come to the limit at once, and would spend the whole of tol there.
        self._target = budget.tail_target(plan, chart, True) * max(mass_share(plan), 1 / _LOOSER)
        self._rows = max(_ROWS, -2 * math.log10(self._allowed))
        per_core = max(self._allowed / math.sqrt(plan.dimension), 30 * chart.eps)
        most = _OVER * self._rows if economical else math.inf
        bonds = per_core * min(SHARE * plan.tol * mass_share(plan) / self._allowed, 1.0)
        self._accuracy = Accuracy(
            max(bonds, 30 * chart.eps), _KRYLOV * per_core, 2 * plan.max_rank, most
        )
        self._like = _working_precision(chart.like, generator.factors(field.lines), h, per_core)
        self._parts = min(max(math.ceil(abs(h) / part), generator.history.fewest_parts), _MAX_PARTS)
        self._seed = totals.steps
        self._sweeps = self._begun(generator.history.frozen(self._parts))
        self.error = self.next_step = 0.0
        self.next_part = part

    def _begun(self, blends: Tensor, mirrored: bool = False) -> Sweeps:
        field, generator = self._field, self._generator
        cores, factors = field.expansion.train.cores, generator.factors(field.lines)
        if mirrored:
            cores = [*field.space.left, field.space.centres[-1]]
        cores = [core.to(self._like) for core in cores]
        return Sweeps(cores, factors, blends, generator.h, self._seed, mirrored)

    @property
    def _affordable_stretch(self) -> float:
        """How many times longer the step would be with as many rows as pay."""
        return (self._rows / max(self._sweeps.widest, 1)) ** _ROW_POWER

    @property
    def shrinkage(self) -> float:
        return max(self._affordable_stretch / 2, 0.08)

    @property
    def profiles(self) -> list[Tensor]:
        like = self._field.expansion.chart.like
        return [_compressed(self._profiles[k].flatten(1), like) for k in range(len(like))]

    def _regrid(self, k: int, rows: Tensor) -> tuple[Tensor, Factor] | None:
        """A line for axis k that holds the path as it now looks, if its own does not."""
        plan, line, target = self._field.plan, self._lines[k], self._target
        check_time()
        self._profiles[k] = whole = rows / math.sqrt(3)
        excess = float((line.basis.tail.to(rows) @ whole.flatten(1)).norm()) / (_LOOSER * target)
        if excess <= 1 and line.basis.kind != "box":
            return None
        start, whole = (_compressed(part, line.nodes) for part in (rows[:, 0], whole.flatten(1)))
        if excess > 1 and not line.fixed:
            self._lines[k] = finer = refinement.enlarged(line, start, whole, 4 * excess, target)
            if finer == line:
                return None
            self._regrids[k] += 1
            most = max(2 * self._field.lines[k].n, _FEW[bool(line.layout)])
            if finer.n > most or self._regrids[k] > _MAX_SWEEPS:
                raise TooLong
            return transfer(line, finer), self._generator.factor(k, finer)
        if refinement.movable(plan, line) and resolution.defect(line, whole) > max(
            2 * _LOOSER * target, 3 * resolution.defect(line, start)
        ):
            raise TooLong  # the line has to be moved along, between steps
        return None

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

    def _outgrows(self, growth: float) -> bool:
        d = len(self._lines)
        return d > _MANY_AXES and abs(growth) * math.sqrt(d) > _MOST_GROWTH

    def settle(self, conservative: bool) -> None:
        """Unless the mass is `conservative`, and so known, two sweeps must agree on the growth."""
        growth = self._sweeps.first_growth()
        if self._seed and self._outgrows(growth):  # a start's bases seldom hold the couplings
            self._split(conservative)
        elif self._outgrows(growth / 2):
            raise TooLong
        else:
            self._iterate(conservative)

    def _split(self, conservative: bool) -> None:
        """Two sweeps take the step from opposite ends, so that their errors have opposite signs."""
        field, first, root = self._field, self._sweeps, math.sqrt(len(self._lines))
        tol = max(self._accepted / root, self._accuracy.truncation) / _FINER
        accuracy = Accuracy(tol, tol, self._accuracy.max_rank)
        move = first.sweep(accuracy, self._regrid, split=True)
        field.move_to(tuple(self._lines))
        finer = self._generator.history.frozen(2 * self._parts + 1)
        self._sweeps = second = self._begun(finer, mirrored=True)
        second.sweep(accuracy, lambda *_: check_time(), split=True)
        surplus = 0.0 if conservative else first.growth - second.growth
        ends = Train(first.mixture([0.0, 1.0]), surplus), Train(second.mixture([0.0, 1.0]))
        gap = add([end.to(field.expansion.chart.like) for end in ends], [1.0, -1.0])
        self.error = math.exp(min(log_norm(gap), 0.0))
        if first.capped or second.capped or not self.error <= self._accepted:
            raise TooLong
        strain = max(
            math.sqrt(self.error / self._accepted),
            second.stiffness / _STABLE,
            move / (_MOST_MOVE * root),
            1 / (_SPLIT_STRETCH if self._accuracy.max_rows < math.inf else _WARY_STRETCH),
        )
        self.next_step = abs(self._generator.h) / strain

    def _iterate(self, conservative: bool) -> None:
        sweeps, changes = self._sweeps, list[float]()
        for count in range(1, _MAX_SWEEPS + 1):
            growth, before = (sweeps.growth, self.error) if changes else (math.inf, math.inf)
            changes.append(sweeps.sweep(self._accuracy, self._regrid))
            if sweeps.capped or self._outgrows(sweeps.growth / 2):
                break
            if count > 1 and not changes[-1] <= _DIVERGING:
                break
            self.error = math.hypot(self._time_error(), sweeps.novelty())
            if not conservative:
                self.error = math.hypot(self.error, (sweeps.growth - growth) / _CONVERGENCE)
            if self.error <= self._accepted:
                # A first sweep should move the end by about its norm at most. A step that one
                # sweep has settled was not too long, however far it went.
                change = max(1 / (changes[0] + 1e-9), 1.0 if count == 1 else 0.0)
                needed = max(count - (not self._seed), 1)  # a run's first sweep only finds bases
                stretch = min(_MOST_STRETCH / needed, change, self._affordable_stretch)
                self.next_step = abs(self._generator.h) * max(stretch, _LEAST_STRETCH)
                self._field.move_to(tuple(self._lines))
                return
            if before < _CONVERGENCE * self.error < math.inf:  # what is left comes from freezing A
                self._parts = min(self._parts + 1, _MAX_PARTS)
                sweeps.blends = self._generator.history.frozen(self._parts)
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
