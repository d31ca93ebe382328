"""Several fields that are held in one form, so that a question is put to all of them at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchflow.fields.field import Field
from torchflow.fields.mixture import Mixture
from torchflow.space.layout import Domain


class Stack:
    """B fields. Each answer here comes from a loop over them. A subclass that holds them in one
    tensor overrides what it can answer at once. Results have their graph in grad mode."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self._fields = fields

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, place: int) -> Field:
        return self._fields[place]

    def __iter__(self) -> Iterator[Field]:
        return (self[place] for place in range(len(self)))

    def chosen(self, places: list[int]) -> Stack:
        return Stack([self[place] for place in places])

    def detach(self) -> Stack:
        return Stack([u.detach() for u in self])

    @property
    def like(self) -> Tensor:
        """[d], with the fields' dtype and device."""
        return self[0]._expansion.outline.like

    @property
    def domains(self) -> list[Domain]:
        """Of the first field."""
        return [line.domain for line in self[0]._expansion.outline.lines]

    def normals(self) -> Mixture | None:
        """With one component for each field, if each is known to be a Gaussian."""
        return None

    def integral(self) -> Tensor:
        return torch.stack([u.integral() for u in self])

    def norm(self) -> Tensor:
        return torch.stack([u.norm() for u in self])

    def mean(self) -> Tensor:
        return torch.stack([u.mean() for u in self])

    def covariance(self) -> Tensor:
        return torch.stack([u.covariance() for u in self])

    def expectation(self, g: Callable[[Tensor], Any]) -> Tensor:
        return torch.stack([u.expectation(g) for u in self])

    def values(self, x: Tensor) -> Tensor:
        """[B, N], at finite points [B, N, d]."""
        return torch.stack([u(points) for u, points in zip(self, x)])

    def require_densities(self) -> None:
        for u in self:
            u.to_distribution()

    def log_density(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """As `tail.log_density`, at finite points [B, N, d]."""
        logs, resolved = zip(*(u._linked.log_density(points) for u, points in zip(self, x)))
        return torch.stack(logs), torch.stack(resolved)

    def draws(self, count: int) -> Tensor:
        """[B, count, d], from torch's generator. They move with the fields."""
        return torch.stack([u.to_distribution().rsample((count,)) for u in self])
