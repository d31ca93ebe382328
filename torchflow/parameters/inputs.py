"""The tensors that a solve depends on, found from the graphs of the user's functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchflow.parameters.graph import leaves, without_hooks

Probe = Callable[[], list[Tensor]]  # calls some of those functions


class _Arguments(TorchFunctionMode):
    """Notes the tensors with a graph that torch functions are given."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[int, Tensor] = {}

    def _note(self, items: Iterable[Any]) -> None:
        for item in items:
            if isinstance(item, (list, tuple)):
                self._note(item)
            elif isinstance(item, Tensor) and item.grad_fn is not None:
                self.seen[id(item)] = item

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._note([*args, *(kwargs or {}).values()])
        return func(*args, **(kwargs or {}))


def _sources(parts: list[Tensor], ends: Sequence[Tensor] = ()) -> dict[int, Tensor]:
    return {id(found): found for part in parts for found in leaves(part, ends)}


def _lasting(probe: Probe, ends: list[Tensor], computed: bool) -> dict[int, Tensor]:
    """The sources that two calls share: the others are made on the way. They are leaves, or if
    `computed` also results of the user's own that exist outside the call."""
    with _Arguments() as first:
        once = [part.view_as(part) for part in probe()]
    with _Arguments() as second:
        twice = [part.view_as(part) for part in probe()]
    if computed:
        ends = [*ends, *(item for key, item in first.seen.items() if key in second.seen)]
    again = _sources(twice, ends)
    return {key: item for key, item in _sources(once, ends).items() if key in again}


def _nested(tensors: list[Tensor]) -> bool:
    """Whether one was computed from another, which would then get its gradient twice."""
    known = set(map(id, tensors))
    return any(
        id(source) in known
        for item in tensors
        if not item.is_leaf
        for source in leaves(item, [other for other in tensors if other is not item])
    )


@dataclass(frozen=True, eq=False)
class Inputs:
    """Gradients with respect to all of them are joined in one vector, in float64."""

    tensors: list[Tensor]
    marks: list[tuple[Probe, list[Tensor]]]  # the probes that found them, and their values then
    like: Tensor

    @staticmethod
    @torch.enable_grad()
    def find(probes: Sequence[Probe], like: Tensor, computed: bool = True) -> Inputs:
        known: dict[int, Tensor] = {}
        marks = []
        for k, probe in enumerate(probes):
            parts, ends = probe(), list(known.values())
            fresh = _sources(parts, ends).keys() - known.keys()
            found = _lasting(probe, ends, computed) if fresh else {}
            if found.keys() - known.keys() or k in (0, len(probes) - 1):
                marks.append((probe, [part.detach().clone() for part in parts]))
            known |= found
        if _nested(tensors := list(known.values())):
            return Inputs.find(probes, like, False)
        return Inputs(tensors, marks, like.new_zeros(0, dtype=torch.float64))

    @torch.enable_grad()
    def require_unchanged(self) -> None:
        reached: dict[int, Tensor] = {}
        same = True
        for probe, values in self.marks:
            parts = probe()
            reached |= _sources(parts, self.tensors)
            for part, value in zip(parts, values, strict=True):
                slack = torch.finfo(value.dtype).eps ** 0.5 * float(
                    value.nan_to_num(0, 0, 0).norm()
                )
                same &= torch.allclose(part, value, 0.0, slack, equal_nan=True)
        if not (same and all(id(item) in reached for item in self.tensors)):
            raise RuntimeError(
                "the coefficients, or the tensors that they use, changed between the solve and its "
                "backward pass. Call backward first"
            )

    def zeros(self) -> Tensor:
        return self.like.new_zeros(sum(item.numel() for item in self.tensors))

    def pull(self, values: Sequence[Tensor], weights: Sequence[Tensor] | None = None) -> Tensor:
        """The gradient of Σ weights · values. Without weights, the values are numbers."""
        weights = weights or [value.new_ones(()) for value in values]
        pairs = [(v, w.to(v)) for v, w in zip(values, weights, strict=True) if v.requires_grad]
        if not (pairs and self.tensors):
            return self.zeros()
        outputs, cotangents = zip(*pairs, strict=True)
        with without_hooks(self.tensors):
            found = torch.autograd.grad(outputs, self.tensors, cotangents, True, allow_unused=True)
        return self.joined(found)

    def joined(self, gradients: Sequence[Tensor | None]) -> Tensor:
        parts = (
            self.like.new_zeros(item.numel()) if part is None else part.to_dense().flatten()
            for item, part in zip(self.tensors, gradients, strict=True)
        )
        return torch.cat([self.like, *(part.to(self.like) for part in parts)])

    def split(self, gradient: Tensor) -> list[Tensor]:
        parts = gradient.split([item.numel() for item in self.tensors]) if self.tensors else ()
        return [part.view(item.shape) for part, item in zip(parts, self.tensors, strict=True)]
