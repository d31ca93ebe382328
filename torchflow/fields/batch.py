"""The public batch of fields, and its distribution."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, kl_divergence, register_kl

from torchflow.calling import as_tensor, ordinary_tensors
from torchflow.fields.distribution import Law, support_within
from torchflow.fields.field import Field
from torchflow.fields.fitting.members import member_of
from torchflow.fields.linked import without_nan
from torchflow.fields.stack import Stack
from torchflow.space.frames import as_points

Part = tuple[list[int], Stack]  # the members that a stack holds, in its order


class FieldBatch:
    """B fields of the same d variables, as a batch of solves gives them. `[b]` is a `Field`.

    Its methods are those of a field, with a first axis for the members.
    """

    def __init__(self, fields: Iterable[Field]) -> None:
        given = list(fields)
        if not given or not all(isinstance(u, Field) for u in given):
            raise TypeError("a FieldBatch is made of one Field or more")
        kinds = {(u._expansion.outline.dimension, u.dtype, u.device) for u in given}
        if len(kinds) > 1:
            raise ValueError(f"fields must share their dimension, dtype and device, got {kinds}")
        self._parts: list[Part] = [(list(range(len(given))), Stack(given))]

    @classmethod
    def _of(cls, parts: Iterable[Part]) -> FieldBatch:
        batch = cls.__new__(cls)
        batch._parts = list(parts)
        return batch

    @cached_property
    def _homes(self) -> list[tuple[int, int]]:
        """For each member: its part, and its place in that."""
        found = {b: (k, j) for k, (part, _) in enumerate(self._parts) for j, b in enumerate(part)}
        return [found[b] for b in range(len(found))]

    def _chosen(self, members: Sequence[int]) -> FieldBatch:
        taken: dict[int, list[tuple[int, int]]] = {}
        for new, (k, place) in enumerate(self._homes[b] for b in members):
            taken.setdefault(k, []).append((new, place))
        return FieldBatch._of(
            ([new for new, _ in pairs], self._parts[k][1].chosen([place for _, place in pairs]))
            for k, pairs in taken.items()
        )

    def _joined(self, answers: Iterable[Tensor]) -> Tensor:
        """The parts' answers, in the members' order."""
        joined, order = torch.cat(list(answers)), [b for part, _ in self._parts for b in part]
        in_order = order == sorted(order)
        return joined if in_order else joined[sorted(range(len(order)), key=order.__getitem__)]

    def _at_points(
        self, x: Any, name: str, ask: Callable[[Stack, Tensor], Sequence[Tensor]]
    ) -> list[Tensor]:
        """Each of the answers [..., B] at points [..., B, d], and last which of those hold NaN."""
        count, d = len(self), len(self._like)
        x = as_points(x, name, self._like, d)
        if x.ndim > 1 and x.shape[-2] not in (1, count):
            raise ValueError(
                f"{name} must have shape [..., B, d] = [..., {count}, {d}], got {list(x.shape)}; "
                f"for the same points in each member, give [..., 1, {d}]"
            )
        rows, unknown = without_nan(x := x.expand(*x.shape[:-2], count, d))
        rows, whole = rows.view(-1, count, d).transpose(0, 1), len(self._parts) == 1
        found = [
            ask(stack, rows if whole and part == sorted(part) else rows[part])
            for part, stack in self._parts
        ]
        answers = (self._joined(parts).T for parts in zip(*found))
        return [part.reshape(x.shape[:-1]) for part in (*answers, unknown)]

    def __len__(self) -> int:
        return len(self._homes)

    @ordinary_tensors
    def __getitem__(self, index: int | slice) -> Any:
        """A `Field`; or for a slice, a `FieldBatch`."""
        if isinstance(index, slice):
            if not (members := range(len(self))[index]):
                raise IndexError(f"the slice leaves none of the {len(self)} members")
            return self._chosen(members)
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError(f"the batch has {len(self)} members, so there is no member {index}")
        k, place = self._homes[index]
        return self._parts[k][1][place]

    def __iter__(self) -> Iterator[Field]:
        return (self[b] for b in range(len(self)))

    def __repr__(self) -> str:
        shape = f"{len(self)} fields, d={len(self._like)}"
        return f"FieldBatch({shape}, dtype={self.dtype}, device={self.device})"

    @property
    def _like(self) -> Tensor:
        return self._parts[0][1].like

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        return self._like.device

    @ordinary_tensors
    def __call__(self, x: Any) -> Tensor:
        """Values [..., B] at points [..., B, d]. Points [..., 1, d] serve every member."""
        values, unknown = self._at_points(x, "x", lambda stack, x: [stack.values(x)])
        return values.masked_fill(unknown, math.nan)

    @ordinary_tensors
    def integral(self) -> Tensor:
        """[B]."""
        return self._joined(stack.integral() for _, stack in self._parts)

    @ordinary_tensors
    def norm(self) -> Tensor:
        """[B]."""
        return self._joined(stack.norm() for _, stack in self._parts)

    @ordinary_tensors
    def mean(self) -> Tensor:
        """[B, d]."""
        return self._joined(stack.mean() for _, stack in self._parts)

    @ordinary_tensors
    def covariance(self) -> Tensor:
        """[B, d, d]."""
        return self._joined(stack.covariance() for _, stack in self._parts)

    @ordinary_tensors
    def expectation(self, g: Callable[[Tensor], Any]) -> Tensor:
        """[B] or [B, k], for one g from [N, d] to [N] or [N, k]."""
        return self._joined(stack.expectation(g) for _, stack in self._parts)

    @ordinary_tensors
    def to_distribution(self) -> BatchDistribution:
        """The normalised fields, as a `Distribution` of batch shape [B] and event shape [d]."""
        return BatchDistribution(self)

    def detach(self) -> FieldBatch:
        """The same values, cut off from the graph."""
        return FieldBatch._of((part, stack.detach()) for part, stack in self._parts)


class BatchDistribution(Law):
    """As a `FieldDistribution`, with a last batch axis for the members."""

    def __init__(self, fields: FieldBatch) -> None:
        self._fields = fields
        for _, stack in fields._parts:
            stack.require_densities()
        super().__init__(torch.Size([len(fields)]), fields._like.shape, validate_args=False)

    def __repr__(self) -> str:
        return f"BatchDistribution(d={self.event_shape[0]}, batch_shape={list(self.batch_shape)})"

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        """What lies within the walls, if all members have the same."""
        alike = [stack.domains for _, stack in self._fields._parts]
        same = all(domains == alike[0] for domains in alike)
        return support_within(alike[0]) if same else constraints.real_vector

    def expand(self, batch_shape: Any, _instance: Any = None) -> BatchDistribution:
        shape = torch.Size(batch_shape)
        if shape[-1:] != self.batch_shape[-1:]:
            raise ValueError(f"a batch {list(self.batch_shape)} cannot expand to {list(shape)}")
        return super().expand(shape)

    def _member(self, b: int) -> Distribution:
        return self._fields[b].to_distribution()  # type: ignore[no-any-return]

    def _each(self, ask: Callable[[Distribution, int], Tensor]) -> Tensor:
        found = [ask(self._member(b), b) for b in range(len(self._fields))]
        return self._batched(torch.stack(found, -1))

    @property
    @ordinary_tensors
    def mean(self) -> Tensor:
        return self._batched(self._fields.mean(), 1)

    @property
    @ordinary_tensors
    def covariance_matrix(self) -> Tensor:
        return self._batched(self._fields.covariance(), 1, 1)

    @ordinary_tensors
    def entropy(self) -> Tensor:
        return self._each(lambda law, _: law.entropy())

    @ordinary_tensors
    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape, fields = self._extended_shape(torch.Size(sample_shape)), self._fields
        found = fields._joined(stack.draws(shape[:-2].numel()) for _, stack in fields._parts)
        return found.transpose(0, 1).reshape(shape)

    def _log_density(self, value: Any) -> tuple[Tensor, Tensor]:
        found = self._fields._at_points(value, "value", lambda stack, x: stack.log_density(x))
        logs, resolved, unknown = map(self._batched, found)
        return logs.masked_fill(unknown, math.nan), resolved & ~unknown

    def _numbers(self, value: Any) -> Tensor:
        return self._batched(as_tensor(value, "value", self._fields._like))

    @ordinary_tensors
    def cdf(self, value: Any) -> Tensor:
        """At numbers [..., B], for d = 1."""
        x = self._numbers(value)
        return self._each(lambda law, b: law.cdf(x[..., b]))

    @ordinary_tensors
    def icdf(self, value: Any) -> Tensor:
        """At levels [..., B], for d = 1."""
        levels = self._numbers(value)
        return self._each(lambda law, b: law.icdf(levels[..., b]))


@register_kl(BatchDistribution, object)
@ordinary_tensors
def _kl_divergence(p: BatchDistribution, q: Any) -> Tensor:
    if q.batch_shape not in ((), p.batch_shape[-1:]):
        raise ValueError(f"q must be one law or one for each member, got {list(q.batch_shape)}")
    return p._each(lambda law, b: kl_divergence(law, member_of(q, b) if q.batch_shape else q))
