"""Backpropagation through the steps, one step's graph at a time.

The forward run keeps no graph. It is cut into segments, each one node of autograd's own graph.
The first few hundred steps keep their replays, which are small. Later segments keep only their
first state and are run again when needed; they grow as √n, and so does their number.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.control.state import Plan, State
from torchflow.engines.base import Replay
from torchflow.fields.expansion import Expansion
from torchflow.parameters.graph import Gradients, gradients, with_backward, without_hooks
from torchflow.parameters.inputs import CHANGED
from torchflow.tensor.train import Train

_KEPT_STEPS = 256
_SHORTEST_SEGMENT = 16
# The solution is perturbed by this share of tol, and the perturbation resolved this finely.
_PERTURBATION, _DEPTH = 0.7, 0.008


Advance = Callable[[State], tuple[State, Replay | None]]


def with_room_for_gradients(plan: Plan, parameters: Sequence[Tensor], eps: float) -> Plan:
    tol, size = max(_DEPTH * plan.tol, 100 * eps), _PERTURBATION * plan.tol
    return replace(plan, perturbation=size, tol=tol, parameters=tuple(parameters))


def _flatten(trains: list[Train]) -> list[Tensor]:
    return [core for train in trains for core in train.cores]


def _regroup(cores: list[Tensor], like: list[Train]) -> list[Train]:
    remaining = iter(cores)
    return [Train([next(remaining) for _ in train.cores], train.log_scale) for train in like]


class _Segment:
    def __init__(self, start: State, advance: Advance) -> None:
        self._start, self._advance = start, advance
        self._replays: list[Replay] | None = [] if start.totals.steps < _KEPT_STEPS else None
        self.parameters: dict[int, Tensor] = {}
        self.outputs: list[Train] = []
        self._count = 0

    def extend(self, replay: Replay) -> None:
        if self._replays is not None:
            self._replays.append(replay)
        self.parameters.update((id(leaf), leaf) for leaf in replay.parameters)
        self.outputs, self._count = replay.outputs, self._count + 1

    @property
    def full(self) -> bool:
        return self._count >= max(math.isqrt(self._start.totals.steps), _SHORTEST_SEGMENT)

    def replays(self) -> list[Replay]:
        if self._replays is not None:
            return self._replays
        state, replays = self._start, []
        for _ in range(self._count):
            state, replay = self._advance(state)
            assert replay is not None
            replays.append(replay)
        if not all(map(torch.equal, _flatten(replays[-1].outputs), _flatten(self.outputs))):
            raise RuntimeError("the solve could not be repeated exactly for its backward pass")
        return replays

    @ordinary_tensors
    def backward(self, _: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Gradients:
        """From the gradients of the last cores, to those of the first cores and the parameters."""
        totals: dict[int, Tensor] = {}
        for replay in reversed(self.replays()):
            with torch.enable_grad(), without_hooks(replay.parameters):
                inputs = [core.detach().requires_grad_() for core in _flatten(replay.inputs)]
                outputs = _flatten(replay.run(_regroup(inputs, replay.inputs)))[: len(cotangents)]
                found = gradients(outputs, cotangents, inputs + replay.parameters)
            cotangents = [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found)]
            for leaf, gradient in zip(replay.parameters, found[len(inputs) :], strict=True):
                if gradient is None:
                    raise RuntimeError(CHANGED)
                totals[id(leaf)] = totals.get(id(leaf), 0) + gradient
        return [*cotangents, *(totals.get(key) for key in self.parameters)]


class Tape:
    """Follows a run from its `start`, and gives its fields their derivatives."""

    def __init__(self, start: Expansion) -> None:
        self._trains = [start.train]
        self._segment: _Segment | None = None

    def advance(self, state: State, advance: Advance) -> State:
        """Take a step and record it."""
        after, replay = advance(state)
        if replay is not None:
            self._segment = self._segment or _Segment(state, advance)
            self._segment.extend(replay)
            if self._segment.full:
                self._close()
        return after

    def _close(self) -> None:
        if (segment := self._segment) is not None:
            inputs = [*_flatten(self._trains), *segment.parameters.values()]
            cores = with_backward(_flatten(segment.outputs), inputs, segment.backward)
            self._trains, self._segment = _regroup(cores, segment.outputs), None

    def attach(self, state: State, output: Expansion, tol: float) -> Expansion:
        """The `output` of the latest state, with all its directions and their derivatives."""
        self._close()
        train = Train(self._trains[0].cores, state.expansion.train.log_scale)
        return output if output.zero else replace(output, train=train, padded=True, tol=tol)
