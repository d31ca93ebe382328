"""The tensors that a computation depends on, found from the graphs of the user's functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.parameters.graph import Gradients, gradients, leaves
from torchflow.parameters.substitution import Substitution
from torchflow.torch_internals import cached_parametrizations

Probe = Callable[[], Sequence[Tensor]]  # calls some of those functions
CHANGED = (
    "the coefficients, or the tensors that they use, changed between the forward and the backward "
    "pass. Call backward before changing a parameter, or anything that a function refers to"
)


def _sources(values: Sequence[Tensor], ends: Iterable[Tensor]) -> dict[int, Tensor]:
    return {id(found): found for part in values for found in leaves(part, ends)}


def _recorded(probe: Probe) -> tuple[list[Tensor], Substitution]:
    with Substitution() as record:
        return [part.view_as(part) for part in probe()], record  # a result may itself be an input


def _nested(tensors: list[Tensor]) -> bool:
    """Whether one was computed from another, which would then get its gradient twice."""
    known = set(map(id, tensors))
    return any(
        id(source) in known
        for item in tensors
        if not item.is_leaf
        for source in leaves(item, [other for other in tensors if other is not item])
    )


def _agree(now: Tensor, before: Tensor) -> bool:
    slack = torch.finfo(before.dtype).eps ** 0.5 * float(before.nan_to_num(0, 0, 0).norm())
    return torch.allclose(now, before, 0.0, slack, equal_nan=True)


@dataclass(frozen=True, eq=False)
class Inputs:
    """Gradients with respect to all the `tensors` are joined in one vector, in float64."""

    tensors: list[Tensor]
    samples: list[tuple[Probe, list[Tensor]]]  # the probes that found them, and their values then
    like: Tensor

    @staticmethod
    @torch.enable_grad()
    def find(probes: Sequence[Probe], like: Tensor, only_leaves: bool = False) -> Inputs:
        """The tensors that two calls of a probe both depend on. Where the user has computed one
        from others, as an encoder's output, it stands for them, unless `only_leaves`."""
        known: dict[int, Tensor] = {}
        samples = []
        for k, probe in enumerate(probes):
            (values, first), ends, count = _recorded(probe), list(known.values()), len(known)
            if _sources(values, ends).keys() - known.keys():
                again, second = _recorded(probe)
                # The cache of parametrisations may be gone by the backward pass.
                cached = set(map(id, cached_parametrizations() or ()))
                if not only_leaves:
                    ends += [item for item in first.shared_with(second) if id(item) not in cached]
                repeated = _sources(again, ends)
                known |= {key: x for key, x in _sources(values, ends).items() if key in repeated}
            if len(known) > count or k in (0, len(probes) - 1):
                samples.append((probe, [part.detach().clone() for part in values]))
        if _nested(tensors := list(known.values())):
            return Inputs.find(probes, like, only_leaves=True)
        return Inputs(tensors, samples, like.new_zeros(0, dtype=torch.float64))

    @torch.enable_grad()
    def require_unchanged(self) -> None:
        """Raise unless the probes still give the same values, from the same tensors."""
        pairs = [pair for probe, old in self.samples for pair in zip(probe(), old, strict=True)]
        reached = _sources([now for now, _ in pairs], self.tensors)
        same = all(_agree(*pair) for pair in pairs)
        if not (same and all(id(item) in reached for item in self.tensors)):
            raise RuntimeError(CHANGED)

    def zeros(self) -> Tensor:
        return self.like.new_zeros(sum(item.numel() for item in self.tensors))

    def pull(self, values: Sequence[Tensor], weights: Sequence[Tensor] | None = None) -> Tensor:
        """The gradient of Σ weights · values. Without weights, the values are numbers."""
        weights = weights or [value.new_ones(()) for value in values]
        pairs = [(v, w.to(v)) for v, w in zip(values, weights, strict=True) if v.requires_grad]
        if not (pairs and self.tensors):
            return self.zeros()
        outputs, cotangents = zip(*pairs, strict=True)
        return self.joined(gradients(outputs, cotangents, self.tensors))

    def joined(self, found: Gradients) -> Tensor:
        parts = (
            self.like.new_zeros(item.numel()) if part is None else part.to_dense().flatten()
            for item, part in zip(self.tensors, found, strict=True)
        )
        return torch.cat([self.like, *(part.to(self.like) for part in parts)])

    def split(self, gradient: Tensor) -> list[Tensor]:
        parts = gradient.split([item.numel() for item in self.tensors]) if self.tensors else ()
        return [part.view(item.shape) for part, item in zip(parts, self.tensors, strict=True)]
