"""Gradients with respect to the place of a wall, by finite differences.

A grid whose ends need a gradient, and whatever public calls make from it, keeps as `_learnt_walls`
how it is made again with one wall moved. `ordinary_tensors` hands such calls to `Walls.call`. Walls
are few, so this costs a few solves, and it holds for every equation, boundary and result.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.errors import warn
from torchflow.parameters.binding import bound_now
from torchflow.parameters.graph import Guard, with_backward

_STEP = 0.5  # times tol^⅓ and the solution's width: the first shift of a wall
_TRIES, _SHORTER = 4, 8.0  # shifts on each side of a wall, and the factor from one to the next
_NIL = 0.01  # of the result over the solution's width: a slope that counts as vanishing
_OBSERVERS = "callbacks", "progress", "clock"  # the first call's own
_NO_GRADIENT = "has no gradient with respect to a wall; use detach() on the field or the wall"


@dataclass(frozen=True, eq=False)
class Wall:
    place: Tensor
    value: float  # that it had when its axis was made
    axis: int
    side: str  # "low" or "high"
    length: float  # of its axis


Shift = tuple[Wall, float]  # inward


@dataclass(eq=False)
class Walls:
    """`make` gives the object again for a shift, once its `parents` are `known` for that shift."""

    make: Callable[[Shift], Any]
    walls: list[Wall]
    parents: Sequence[Walls] = ()
    tol: float = 1e-6  # the largest of the solves that led here
    solved: Any = None  # the last field of the last of those
    guard: Guard = nullcontext
    known: dict[Shift, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # like any graph, it is not pickled

    def __deepcopy__(self, memo: Any) -> Walls:
        return self

    def _at(self, shift: Shift) -> Any:
        pending = [self]  # a filter's chain is too long for recursion
        while pending:
            if missing := [one for one in pending[-1].parents if shift not in one.known]:
                pending += missing
            elif shift not in (last := pending.pop()).known:
                last.known[shift] = last.make(shift)
        return self.known[shift]

    def _then(self, make: Callable[[Shift], Any], **changes: Any) -> Walls:
        return replace(self, make=make, known={}, **{"parents": [self], **changes})

    def call(
        self, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        """A public call, one of whose arguments has these walls."""
        if function.__name__ in ("cores", "to_tntorch", "rsample"):
            raise RuntimeError(f"{function.__name__} {_NO_GRADIENT}")
        given = [*args, *kwargs.values()]
        parents = list(filter(None, map(_walls_of, given)))
        walls = list(dict.fromkeys(wall for one in parents for wall in one.walls))
        solves = hasattr(given[0], "_backward_guard")
        # A field that is already made may still be read, but no new one is made on an old grid.
        builds = solves or not all(one.parents for one in parents)
        if builds and any(float(wall.place.detach()) != wall.value for wall in walls):
            raise ValueError("a wall has moved since its axis was made: make the grid again")
        kept = [item.clone() if isinstance(item, Tensor) else bound_now(item) for item in given]

        def make(shift: Shift) -> Any:
            moved = [own.known[shift] if (own := _walls_of(item)) else item for item in kept]
            named = {k: v for k, v in zip(kwargs, moved[len(args) :]) if k not in _OBSERVERS}
            return function(*moved[: len(args)], **named)

        after = self._then(make, walls=walls, parents=parents, tol=max(p.tol for p in parents))
        if solves:
            after.tol, after.guard = max(after.tol, given[0].tol), given[0]._backward_guard()
        try:
            result = function(*map(_plain, args), **{k: _plain(v) for k, v in kwargs.items()})
        except RuntimeError as error:
            if getattr(error, "last", None):  # a SolverError, with results so far
                after._then(_refuse, parents=())._attach([*error.partial, error.last])  # type: ignore[attr-defined]
            raise
        if solves and not isinstance(result, Tensor):
            after.solved = (getattr(result, "field", None) or result[-1]).detach()
        return after._attach(result)

    def _part(self, index: int, shift: Shift) -> Any:
        return self.known[shift][index]

    def _attach(self, result: Any) -> Any:
        if isinstance(result, Sequence):
            for index, part in enumerate(result):
                self._then(partial(self._part, index))._attach(part)
        elif isinstance(result, Tensor) and result.is_floating_point():
            # With the result as an input, a slope in x cannot pass this node unnoticed.
            inputs = [result, *(wall.place for wall in self.walls)]
            (zero,) = with_backward([torch.zeros_like(result)], inputs, self._backward)
            zero.register_hook(_require_first_order)
            return result + zero
        elif hasattr(result, "__dict__") and not isinstance(result, Tensor):
            result._learnt_walls = self
        return result

    @ordinary_tensors
    def _backward(self, inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor | None]:
        goal = math.sqrt(self.tol) / 2
        # The error that matters is that of the differences, which is estimated from them.
        with self.guard(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = [self._slope(wall, inputs[0], weights[0], goal) for wall in self.walls]
        if (error := max(error for error, _ in found)) > goal:
            message = f"the gradient with respect to a wall may be off by {error:.0e} of its size"
            warn(message)
        return [None, *(torch.full_like(w.place, s) for w, (_, s) in zip(self.walls, found))]

    def _width(self, wall: Wall) -> float:
        """The solution's across the wall; or a guess, if there is none or it is zero."""
        with suppress(AttributeError, ValueError):
            spreads = self.solved.covariance()[..., wall.axis, wall.axis]
            if 0 < (variance := float(spreads.min())) < math.inf:
                return min(math.sqrt(variance), wall.length / 2)
        return wall.length / 4 if wall.length < math.inf else abs(wall.value) or 1.0

    def _slope(
        self, wall: Wall, result: Tensor, weights: Tensor, goal: float
    ) -> tuple[float, float]:
        """The relative error and the slope of N = Σ weights · result, from N at the shifts 0, h, 2h
        and 3h. They are inward, where the start and the coefficients are known, unless that fails,
        as it does for a point beside the wall."""
        width, found, reason = self._width(wall), [], ""
        first = 2.0 ** round(math.log2(_STEP * self.tol ** (1 / 3) * width))  # so that shifts recur
        for h in (sign * first / _SHORTER**k for sign in (1, -1) for k in range(_TRIES)):
            try:
                values = [result, *(self._at((wall, k * h)) for k in (1, 2, 3))]
            except ValueError as error:
                reason = f": {error}"
                continue
            terms = (torch.stack(values) * weights).masked_fill(weights == 0, 0).reshape(4, -1)
            numbers = terms.double().sum(1)
            once, twice, thrice = (float(numbers.diff(n=n)[0]) / h for n in (1, 2, 3))
            slope = (once - twice / 2 + thrice / 3) * (1 if wall.side == "low" else -1)
            size = abs(slope) + _NIL * float(terms[0].abs().sum()) / width
            if math.isfinite(slope):
                found.append((abs(thrice) / (size or 1), slope))
                if found[-1][0] <= goal:
                    break
        if not found:
            raise RuntimeError(f"the result could not be had with a wall moved a little{reason}")
        return min(found)


def _walls_of(item: Any) -> Walls | None:
    return getattr(item, "_learnt_walls", None)


def _plain(item: Any) -> Any:
    """Without its walls, so that a call within a call does not count them twice."""
    if _walls_of(item):
        (item := copy.copy(item))._learnt_walls = None
    return item


def _refuse(shift: Shift) -> None:
    raise RuntimeError(f"a run that has failed {_NO_GRADIENT}")


def _require_first_order(weights: Tensor) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(f"a slope in x, or a field called inside another fit, {_NO_GRADIENT}")
