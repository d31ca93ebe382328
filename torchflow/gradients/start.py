"""The start of a solve, as a function of its own parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily

from torchflow.calling import UserFunction
from torchflow.fields import Field
from torchflow.fields.deferred import exact_mixture
from torchflow.fields.expansion import Expansion, rescaled
from torchflow.fields.fitting import laws, normal, point
from torchflow.fields.fitting.draws import draws
from torchflow.fields.functional import Logs, Term, on_mixture
from torchflow.fields.mixture import Mixture
from torchflow.fields.statistics import integrals

_PROBES = 8


class Start:
    """The start that the user has `given`. `fit` makes a train of it, with a graph in grad mode.

    It `learns` if it has parameters of its own, and has a `link` if an earlier solve made it.
    """

    def __init__(self, given: Field | Distribution, fit: Callable[[], Expansion]) -> None:
        self.given, self._fit = given, fit
        self.link = given._linked.link if isinstance(given, Field) else None
        with torch.enable_grad():
            self.learns = any(part.requires_grad for part in self.probe())

    @cached_property
    def at_a_point(self) -> bool:
        given = self.given
        return isinstance(given, Field) and point.place_of(given._expansion.detach()) is not None

    def _widened(self) -> Mixture | None:
        """The narrow Gaussian that stands for a point."""
        u = self.expansion
        if self.link or not all(line.free for line in u.chart.lines):
            return None
        mass, widths = integrals.integral(u), integrals.covariance(u.detach()).diagonal().sqrt()
        parts = mass.log()[None], integrals.mean(u)[None], widths.diag()[None]
        return Mixture(*(part.double() for part in parts)) if mass > 0 else None

    def mixture(self) -> Mixture | None:
        """Its components with their graph, if it is a plain normal or a mixture of them."""
        law = self.given
        if not isinstance(law, Distribution):
            return self._widened() if self.at_a_point else None
        if type(law) is not MixtureSameFamily:
            found = normal._parameters(law)
            weights = None
        else:
            weights = law.mixture_distribution.logits.flatten()
            found = normal._parameters(law.component_distribution, len(weights))
        if found is None:
            return None
        means, columns = found[0].double(), found[1].double().tril()
        return Mixture(means.new_zeros(1) if weights is None else weights.double(), means, columns)

    @cached_property
    def _points(self) -> Tensor:
        law = self.given
        assert isinstance(law, Distribution)
        with torch.no_grad():
            return draws(law)[:_PROBES].double().view(-1, *law.batch_shape, *law.event_shape)

    def probe(self) -> list[Tensor]:
        """Tensors that depend on all of its own parameters."""
        if isinstance(self.given, Field):
            u = self.given._expansion
            return [] if exact_mixture(u) else list(u.train.cores)
        if mixture := self.mixture():
            return [mixture.log_masses, mixture.means, mixture.columns]
        return [UserFunction(partial(laws.log_prob, self.given), "log_prob")(self._points)]

    @cached_property
    def expansion(self) -> Expansion:
        with torch.enable_grad():
            return self._fit()

    @torch.enable_grad()
    def number(self, term: Term) -> Tensor:
        """The term as a number with the graph of the start's own parameters."""
        if (mixture := self.mixture()) and (found := on_mixture(term, mixture)) is not None:
            return found
        if not isinstance(term, Logs):
            return term.of(self.expansion)
        # Paths end where the start has its mass, so the train resolves log u at their ends.
        values = self.expansion(term.x.to(self.expansion.chart.like))
        sizes = values[0].detach().abs().clamp_min(torch.finfo(values[0].dtype).tiny ** 0.5)
        ratios = rescaled(values, sizes.log() + values[1].detach()) * values[0].sign()
        return ratios.double() @ term.weights.double()
