"""Backpropagation through the steps, one step's graph at a time.

The forward run keeps no graph. It is cut into segments, each one node of autograd's own graph.
The first few hundred steps keep their replays, which are small. Later segments keep only their
first state and are run again when needed; they grow as √n, and so does their number.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchflow.stepping.advance import Advance
from torchflow.stepping.state import Replay, State
from torchflow.tensor import dither
from torchflow.tensor.train import Train

_KEPT_STEPS = 256
Step = Callable[[State], Advance]
Record = tuple[list[Train], list[Replay], list[Tensor]]  # a step's trains, replays and parameters


def _flatten(trains: list[Train]) -> list[Tensor]:
    return [core for train in trains for core in train.cores]


def _regroup(cores: list[Tensor], like: list[Train]) -> list[Train]:
    remaining = iter(cores)
    return [Train([next(remaining) for _ in train.cores], train.log_scale) for train in like]


class _Segment:
    def __init__(self, start: State, step: Step, rewind: Callable[[], None]) -> None:
        self.start, self.end, self._step, self._rewind = start, start, step, rewind
        self.leaves: dict[int, Tensor] = {}
        self._records: list[Record] | None = [] if start.tally.steps < _KEPT_STEPS else None
        self._count = 0

    def extend(self, taken: Advance) -> None:
        if self._records is not None:
            self._records.append((self.end.trains, taken.replays, taken.leaves))
        self.leaves.update((id(leaf), leaf) for leaf in taken.leaves)
        self.end, self._count = taken.state, self._count + 1

    @property
    def full(self) -> bool:
        return self._count >= max(math.isqrt(self.end.tally.steps), 16)

    def records(self) -> list[Record]:
        if self._records is not None:
            return self._records
        state, records = self.start, []
        self._rewind()
        with torch.no_grad():
            for _ in range(self._count):
                taken = self._step(state)
                records.append((state.trains, taken.replays, taken.leaves))
                state = taken.state
        if not all(map(torch.equal, _flatten(state.trains), _flatten(self.end.trains))):
            raise RuntimeError("the solve could not be repeated exactly for its backward pass")
        return records

    def backward(self, cotangents: list[Tensor]) -> list[Tensor | None]:
        totals: dict[int, Tensor] = {}
        for trains, replays, leaves in reversed(self.records()):
            with torch.enable_grad():
                inputs = [core.detach().requires_grad_() for core in _flatten(trains)]
                trains = _regroup(inputs, trains)
                for replay in replays:
                    trains = replay(trains)
                outputs = _flatten(trains)[: len(cotangents)]
                # A coefficient may close over a tensor whose own graph later steps need too.
                found = torch.autograd.grad(
                    outputs, inputs + leaves, cotangents, retain_graph=True, allow_unused=True
                )
            cotangents = [
                torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found, strict=False)
            ]
            for leaf, gradient in zip(leaves, found[len(inputs) :], strict=True):
                if gradient is None:
                    raise RuntimeError(
                        "a parameter was replaced between the solve and its backward pass"
                    )
                totals[id(leaf)] = totals.get(id(leaf), 0) + gradient
        return [*cotangents, *(totals.get(key) for key in self.leaves)]


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, segment: _Segment, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.segment, ctx.count = segment, len(inputs)
        ctx.save_for_backward(*segment.leaves.values())
        return tuple(core.clone() for core in _flatten(segment.end.trains))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        if dither.probing.is_set():
            return (None,) * (ctx.count + 1)
        if torch.is_grad_enabled():
            raise RuntimeError(
                "second derivatives through the solver (create_graph=True) are not supported"
            )
        _ = ctx.saved_tensors  # autograd checks here that no parameter was changed in place
        return None, *ctx.segment.backward(list(cotangents))


class Tape:
    """Follows a run, and gives its present trains with their derivatives."""

    def __init__(self, trains: list[Train]) -> None:
        self._trains = trains
        self._segment: _Segment | None = None

    def record(self, before: State, taken: Advance, step: Step, rewind: Callable[[], None]) -> None:
        """`step` took `before` to `taken`; `rewind` makes the model forget what it learnt since."""
        self._segment = self._segment or _Segment(before, step, rewind)
        self._segment.extend(taken)
        if self._segment.full:
            self.trains()

    def trains(self) -> list[Train]:
        if (segment := self._segment) is not None:
            cores = _Node.apply(segment, *_flatten(self._trains), *segment.leaves.values())
            self._trains, self._segment = _regroup(list(cores), segment.end.trains), None
        return self._trains
