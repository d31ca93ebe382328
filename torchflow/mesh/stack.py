"""A batch of fields on one mesh.

A full grid can change in any direction, so the graph of its values holds the whole derivative, and
every question is plain autograd.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.fields import Field
from torchflow.fields.expansion import Expansion
from torchflow.fields.field import Integrand
from torchflow.fields.functional import Other, Term
from torchflow.fields.link import Inbox, Link
from torchflow.fields.stack import Stack
from torchflow.fields.statistics import tail
from torchflow.fields.statistics.signs import deepest_dip
from torchflow.mesh import functional
from torchflow.mesh.mesh import Mesh
from torchflow.parameters.graph import with_backward
from torchflow.sde.linear import factor, log_normal
from torchflow.space.layout import Domain
from torchflow.tensor.train import Train

_TRUNCATION = 0.1  # of tol, in a member's train


@dataclass(frozen=True, eq=False)
class OnMesh(Stack):
    """The `stored` values [B, ...] are right to `tol`. The mesh's frame is the identity."""

    mesh: Mesh
    stored: Tensor
    tol: float
    dtype: torch.dtype  # of the answers

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, place: int) -> Field:
        member = _Member(self, (values := self.stored[place]).detach())
        if not (torch.is_grad_enabled() and values.requires_grad):
            return Field(member.plain)
        (token,) = with_backward([values.new_zeros(())], [values], member.backward)
        return Field(member.plain, Link(member, token, 0))

    def chosen(self, places: list[int]) -> Stack:
        return replace(self, stored=self.stored[places])

    def detach(self) -> OnMesh:
        return replace(self, stored=self.stored.detach())

    @property
    def like(self) -> Tensor:
        return self.mesh.like.to(self.dtype)

    @property
    def domains(self) -> list[Domain]:
        return [line.domain for line in self.mesh.lines]

    def _moments(self, powers: int) -> Tensor:
        """[B, powers, …, powers]: ∫ u Π ξ_k^p_k dx, in the bases' own coordinates."""
        found = self.stored * math.exp(self.mesh.log_volume)
        for k, line in enumerate(self.mesh.lines):
            rows = torch.stack([line.basis.moment(power) for power in range(powers)])
            found = self.mesh.apply(rows, found, k)
        return found

    def _mass(self) -> Tensor:
        """Refused if it is zero as far as the tolerance can tell."""
        mass = self._moments(1).flatten()
        size = self.mesh.norms(self.stored).flatten() * math.exp(self.mesh.log_volume)
        if (nil := ~(mass.abs() > self.tol * size)).any():
            raise ValueError(f"the integral of member {int(nil.nonzero()[0])} is zero")
        return mass

    def _normal(self) -> tuple[Tensor, Tensor]:
        """The means [B, d] and the covariances [B, d, d]."""
        d, (centers, scales) = self.mesh.dimension, self.mesh.placement
        moments, places = self._moments(3).flatten(1), [3 ** (d - 1 - k) for k in range(d)]
        moments = moments / self._mass()[:, None]
        first, second = moments[:, places], moments[:, [a + b for a in places for b in places]]
        spread = second.view(-1, d, d) - first[:, :, None] * first[:, None]
        return centers + scales * first, spread * scales * scales[:, None]

    def integral(self) -> Tensor:
        return self._moments(1).flatten().to(self.dtype)

    def norm(self) -> Tensor:
        norms = self.mesh.norms(self.stored).flatten()
        return (norms * math.exp(self.mesh.log_volume / 2)).to(self.dtype)

    def mean(self) -> Tensor:
        return self._normal()[0].to(self.dtype)

    def covariance(self) -> Tensor:
        return self._normal()[1].to(self.dtype)

    def expectation(self, g: Callable[[Tensor], Any]) -> Tensor:
        """By the quadrature of a finer mesh, if that resolves the integrand."""
        fine, move = self.mesh.moved(functional.finer(self.mesh, 2).lines)
        integrand, u = Integrand(g), move(self.stored)
        with tail.probing():
            weights = integrand(fine.points.to(self.dtype)).double()
        with torch.no_grad():
            envelope = fine.normalized(u).mean(0)
            resolved = functional.resolves(
                fine, weights.T.reshape(-1, *fine.shape) * envelope, self.tol
            )
        if not resolved:
            return super().expectation(g)
        masses = (u * fine.roots).flatten(1) * math.exp(fine.log_volume)
        return (
            (masses @ weights / self._mass()[:, None]).view(len(u), *integrand.shape).to(self.dtype)
        )

    def _values(self, x: Tensor) -> Tensor:
        return functional.gathered(self.mesh, x.double(), self.stored)

    def values(self, x: Tensor) -> Tensor:
        return self._values(x).to(self.dtype)

    def require_densities(self) -> None:
        low, high = (self.stored.detach() / self.mesh.roots).flatten(1).aminmax(dim=1)
        if (bad := (self._mass() < 0) | (-low > deepest_dip(self.tol) * high)).any():
            raise ValueError(
                f"member {int(bad.nonzero()[0])} has negative parts beyond its tolerance: it is no "
                "density"
            )

    def _log_gaussian(self, x: Tensor) -> Tensor:
        """That with each member's moments, and uniform on angles."""
        (mean, covariance), domains = self._normal(), self.domains
        axes = [k for k, domain in enumerate(domains) if not domain.periodic]
        root, gaps = factor(covariance[:, axes][:, :, axes])[0], (x - mean[:, None])[..., axes]
        circles = sum(math.log(domain.length) for domain in domains if domain.periodic)
        return log_normal(root[:, None], gaps[..., None]) - circles

    def log_density(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mesh, values, mass = self.mesh, self._values(x := x.double()), self._mass()[:, None]
        # The error is taken to be spread evenly over the mesh.
        noise = self.tol * mesh.norms(self.stored).view(-1, 1) / mesh.roots.norm() / mass
        pair, floor = (values / mass, torch.zeros_like(values)), noise.detach().log()
        logs, resolved = tail.with_stand_in(
            pair, mass.new_ones(()), floor, lambda: self._log_gaussian(x)
        )
        return logs.to(self.dtype), resolved


@dataclass(eq=False)
class _Member:
    """The `Source` of one member as a `Field`. It turns terms into weights on its `values`."""

    stack: OnMesh
    values: Tensor
    _inbox: Inbox = field(default_factory=Inbox)

    @cached_property
    def plain(self) -> Expansion:
        mesh, tol, like = self.stack.mesh, self.stack.tol, self.stack.like
        found = mesh.expansion(self.values, _TRUNCATION * tol, tol, like)
        return replace(found, chart=found.chart.standardized())

    def receive(self, index: int, term: Term) -> None:
        self._inbox.put(index, term)

    @cached_property
    def _whole(self) -> tuple[Tensor, Expansion, Expansion]:
        """The values as a leaf, their train of full ranks, and the same with leaves for cores."""
        with torch.enable_grad():
            leaf = self.values.clone().requires_grad_()
            u = self.stack.mesh.whole_train(leaf, self.stack.tol, self.stack.like)
        cores = [core.detach().requires_grad_() for core in u.train.cores]
        return leaf, u, replace(u, train=Train(cores, u.train.log_scale))

    def padded(self, index: int) -> Expansion:
        return self._whole[2]

    @ordinary_tensors
    def backward(self, _: Sequence[Tensor], __: Sequence[Tensor]) -> list[Tensor]:
        terms, stack = self._inbox.take().get(0, []), self.stack
        linear = [(term, self.plain) for term in terms if not isinstance(term, Other)]
        weights = functional.weights_of(linear, stack.mesh, self.values, stack.tol)
        if others := [term for term in terms if isinstance(term, Other)]:
            leaf, u, free = self._whole
            with torch.enable_grad():
                loss = torch.stack([term.of(free).double() for term in others]).sum()
                on_cores = torch.autograd.grad(loss, free.train.cores, materialize_grads=True)
                pairs = [pair for pair in zip(u.train.cores, on_cores) if pair[0].requires_grad]
                weights += torch.autograd.grad(
                    [c for c, _ in pairs], leaf, [w for _, w in pairs], True
                )[0]
        return [weights]
