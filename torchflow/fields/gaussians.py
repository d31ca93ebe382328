"""A stack of Gaussians, which answers in closed form."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchflow.calling import ordinary_tensors
from torchflow.fields.error import TYPICAL, Error
from torchflow.fields.expansion import Expansion
from torchflow.fields.field import Field
from torchflow.fields.fitting import normal
from torchflow.fields.functional import Term, on_mixture
from torchflow.fields.link import Inbox, Link
from torchflow.fields.mixture import Mixture
from torchflow.fields.stack import Stack
from torchflow.parameters.graph import Gradients, gradients, with_backward
from torchflow.tensor.train import Train


class _Source:
    """Turns the terms on one Gaussian's field into gradients for its mass, mean and factor."""

    def __init__(self, gaussian: Mixture, tol: float) -> None:
        self.like, self.tol = gaussian.means.detach(), tol
        self.free = Mixture(*(part.detach().double().requires_grad_() for part in gaussian.parts))
        self._inbox = Inbox()

    def receive(self, index: int, term: Term) -> None:
        self._inbox.put(index, term)

    @cached_property
    @torch.enable_grad()
    def _fitted(self) -> Expansion:
        log_mass, mean, columns = (part[0] for part in self.free.parts)
        factor = torch.linalg.qr(columns.T).R.T
        law = MultivariateNormal(mean, scale_tril=factor * factor.diagonal().sign())
        u = Field.from_distribution(law, tol=self.tol)._expansion.to(self.like)
        # Each core is a result of its own, so that a gradient in one passes through no other.
        cores = u.train.times((log_mass - log_mass.detach()).exp().to(self.like)).cores
        log_scale = u.train.log_scale + float(log_mass.detach())
        return replace(u, train=Train([core.clone() for core in cores], log_scale))

    def padded(self, index: int) -> Expansion:
        return self._fitted

    @ordinary_tensors
    @torch.enable_grad()
    def backward(self, *_: object) -> Gradients:
        numbers = [0 * self.free.dot(self.free)]
        for term in self._inbox.take().get(0, []):
            exact = on_mixture(term, self.free)
            numbers.append(term.of(self._fitted).double() if exact is None else exact)
        return gradients(numbers, list(map(torch.ones_like, numbers)), self.free.parts)


class Gaussians(Stack):
    """Each component of the mixture is a field, solved to `tol` with about this `error`."""

    def __init__(self, mixture: Mixture, tol: float, error: float) -> None:
        self._mixture, self._tol, self._error = mixture, tol, error

    def __len__(self) -> int:
        return len(self._mixture.means)

    def __getitem__(self, place: int) -> Field:
        one, link = self._mixture[[place]], None
        if any(part.requires_grad for part in one.parts):
            source = _Source(one, self._tol / 30)
            (token,) = with_backward([self.like.new_zeros(())], one.parts, source.backward)
            link = Link(source, token, 0)
        u = normal.single(one.detach(), self._error)
        return Field(u, link, Error.spread(self._tol, TYPICAL * self._error, self.like))

    def chosen(self, places: list[int]) -> Stack:
        return Gaussians(self._mixture[places], self._tol, self._error)

    def detach(self) -> Stack:
        return Gaussians(self._mixture.detach(), self._tol, self._error)

    @property
    def like(self) -> Tensor:
        return self._mixture.means.detach()[0]

    def normals(self) -> Mixture:
        return self._mixture

    def integral(self) -> Tensor:
        return self._mixture.log_masses.exp()

    def norm(self) -> Tensor:
        """∫ u² dx is the mass times the peak, over √2 for each axis."""
        squares = self._mixture.log_masses + self._mixture.heights
        return ((squares - len(self.like) * math.log(2) / 2) / 2).exp()

    def mean(self) -> Tensor:
        return self._mixture.means

    def covariance(self) -> Tensor:
        return self._mixture.columns @ self._mixture.columns.mT

    def values(self, x: Tensor) -> Tensor:
        return self._mixture.logs(x).exp()

    def require_densities(self) -> None:
        pass

    def log_density(self, x: Tensor) -> tuple[Tensor, Tensor]:
        logs = self._mixture.logs(x) - self._mixture.log_masses[:, None]
        return logs, torch.ones_like(logs, dtype=torch.bool)

    def draws(self, count: int) -> Tensor:
        means, columns = self._mixture.means[:, None], self._mixture.columns
        return means + torch.randn_like(means.expand(-1, count, -1)) @ columns.mT
