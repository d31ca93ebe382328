"""The numbers that a field gives, each with the adjoint that it hands to the field's solve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.calling import finite_rows
from torchflow.deterministic import cumsum
from torchflow.fields import functional
from torchflow.fields.expansion import Expansion, rescaled
from torchflow.fields.functional import Integral, Logs, Term, Values
from torchflow.fields.link import Link, Terms
from torchflow.fields.statistics import cumulative, integrals, sampling, tail


def without_nan(x: Tensor) -> tuple[Tensor, Tensor]:
    """Points [..., d] as finite rows [N, d], and which of them [N] held NaN.

    Such a point would spoil the steps and the gradients that all points share. Another of the
    user's stands in, since a drift may be singular at the origin. Nothing here branches on
    values, so that `torch.vmap` can pass.
    """
    rows = finite_rows(x)
    unknown = rows.isnan().any(1)
    known = (~unknown).to(rows.dtype).topk(min(len(rows), 1)).indices
    stand_in = rows.detach()[known].nan_to_num()
    return torch.where(unknown[:, None], stand_in, rows), unknown


def at_points(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`function`, from [N, d] to [N], at x [..., d]. A point that holds NaN gives NaN."""
    rows, unknown = without_nan(x)
    return function(rows).masked_fill(unknown, math.nan).view(x.shape[:-1])


def _values(u: Expansion, x: Tensor) -> Tensor:
    return rescaled(u(x), 0.0)


@dataclass(frozen=True, eq=False)
class Linked:
    """A field's data. Its derivative is that of the `expansion`'s own graph, plus the `link`'s."""

    expansion: Expansion
    link: Link | None = None

    def now(self) -> Linked:
        """Itself, or the field with a graph of its own where the link cannot attach terms."""
        return Linked(self.with_graph()) if self.link and self.link.needs_padding else self

    def with_graph(self) -> Expansion:
        """One expansion whose graph has all of the derivative."""
        return self.link.padded if self.link else self.expansion

    def _number(self, function: Callable[[Expansion], Tensor], terms: Terms) -> Tensor:
        """A `function` of the field, whose backward pass sends the solve these `terms`."""
        now = self.now()
        value = function(now.expansion)
        return now.link.attach(value, terms) if now.link else value

    def values(self, x: Tensor) -> Tensor:
        """u [N] at x [N, d]."""
        now, fixed = self.now(), x.detach().clone()
        values = _values(now.expansion, x)
        if now.link is None:
            return values
        return now.link.attach_at(values, lambda weights: [Values(fixed, weights)], x, _values)

    def log_density(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """As `tail.log_density`."""
        now, fixed = self.now(), x.detach().clone()
        logs, resolved = tail.log_density(u := now.expansion, x)

        def terms(weights: Tensor) -> list[Term]:
            used = weights != 0
            mass = functional.mass_term(
                u, -float(weights.double().sum()) / functional.detached_mass(u)
            )
            return [Logs(fixed[used], weights[used]), mass]

        if now.link:
            logs = now.link.attach_at(logs, terms, x, lambda u, x: tail.log_density(u, x)[0])
        return logs, resolved

    def integral(self) -> Tensor:
        return self._number(
            integrals.integral, lambda weight: [functional.mass_term(self.expansion, weight)]
        )

    def norm(self) -> Tensor:
        u = self.expansion

        def terms(weight: Tensor) -> list[Term]:
            size, like = float(integrals.norm(u)), u.chart.like
            factor = float(weight) / size if size else 0.0
            return [Integral(lambda x: _values(u, x.to(like)).double() * factor, factor * size**2)]

        return self._number(integrals.norm, terms)

    def mean(self) -> Tensor:
        u = self.expansion
        return self._number(
            integrals.mean,
            lambda vector: [functional.moments_term(u, 0.0, vector, 0 * vector.diag())],
        )

    def covariance(self) -> Tensor:
        u = self.expansion
        return self._number(
            integrals.covariance,
            lambda matrix: [functional.moments_term(u, 0.0, 0 * matrix[0], matrix)],
        )

    def averaged(self, value: Tensor, integrand: Callable[[Tensor], Tensor]) -> Tensor:
        """`value` [k], linked as the average of a fixed `integrand` [N, k]."""
        u, average = self.expansion, value.detach().flatten()

        def terms(weights: Tensor) -> list[Term]:
            used = weights.flatten() != 0
            mix = weights.flatten()[used]
            return [
                functional.average_term(
                    u, lambda x: integrand(x)[:, used] @ mix, average[used] @ mix
                )
            ]

        return self.link.attach(value, terms) if self.link else value

    def quantiles(self, levels: Tensor) -> Tensor:
        """The points x [N, d] whose conditional distribution functions are at `levels` [N, d]."""
        # In more dimensions they depend on the frame, so no other field can stand in later.
        eager = levels.shape[1] > 1 and torch.is_grad_enabled()
        now = Linked(self.with_graph()) if eager else self.now()
        x = now.expansion.chart.frame.place(sampling.quantiles(now.expansion, levels))
        return now.at_levels(x, levels[:, 0])

    def cdf(self, x: Tensor) -> Tensor:
        """F [N] at points [N, 1]."""
        now = self.now()
        levels = cumulative.cdf(now.expansion, x)
        return now._below(levels, x.detach().flatten(), levels.detach(), 1.0)

    def icdf(self, levels: Tensor) -> Tensor:
        """The quantiles [N, 1] at levels [N] inside (0, 1)."""
        now = self.now()
        return now.at_levels(cumulative.icdf(now.expansion, levels), levels)

    def at_levels(self, x: Tensor, levels: Tensor) -> Tensor:
        """x [N, 1], linked as the quantiles at `levels` [N]: δx = −δF(x) / p(x)."""
        if self.link is None or not torch.is_grad_enabled():
            return x
        with torch.no_grad():
            density = tail.log_density(self.expansion, x)[0].exp()
        return self._below(x, x.detach().flatten(), levels.detach(), -1 / density)

    def _below(self, value: Tensor, x: Tensor, levels: Tensor, factor: Tensor | float) -> Tensor:
        """`value`, linked so that δvalue = factor · δF(x), where F(x) is at `levels` [N]."""

        def terms(weights: Tensor) -> list[Term]:
            weights, (ends, order) = weights.flatten() * factor, x.sort()
            above = torch.nn.functional.pad(cumsum(weights[order].flip(0)).flip(0), (0, 1))

            def steps(points: Tensor) -> Tensor:
                return above[torch.searchsorted(ends, points[:, 0].contiguous())]

            return [functional.average_term(self.expansion, steps, weights @ levels)]

        return self.link.attach(value, terms) if self.link else value
