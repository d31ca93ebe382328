"""A field as a `torch.distributions.Distribution`."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    MultivariateNormal,
    constraints,
    kl_divergence,
    register_kl,
)

from torchflow.calling import as_tensor, ordinary_tensors
from torchflow.fields.expansion import Expansion, rescaled
from torchflow.fields.link import Link, fitting
from torchflow.fields.linked import Linked, at_points, without_nan
from torchflow.fields.statistics import closed_form, cumulative, information, integrals, tail
from torchflow.fields.statistics.sampling import PROBES, typical_points
from torchflow.space.frames import as_points
from torchflow.space.layout import Domain

_STAND_IN = "log_prob is a stand-in there, which biases a likelihood and its gradient"


def _range(domain: Domain) -> constraints.Constraint:
    if domain.periodic or not domain.walls:
        return constraints.real
    if domain.high == math.inf:
        return constraints.greater_than_eq(domain.low)
    if domain.low == -math.inf:
        return constraints.less_than(math.nextafter(domain.high, math.inf))
    return constraints.interval(domain.low, domain.high)


def support_within(domains: Iterable[Domain]) -> constraints.Constraint:
    sides = list(map(_range, domains))
    alike = len(set(map(repr, sides))) == 1
    if all(side is constraints.real for side in sides):
        return constraints.real_vector
    return constraints.independent(sides[0] if alike else constraints.cat(sides, -1), 1)


def _normal_in(source: Linked) -> MultivariateNormal | None:
    """The field, if it is a Gaussian, linked by its moments. That serves its entropy and its
    divergence from another, whose integrands are quadratic."""
    if not ((normal := closed_form.normal_in(source.expansion)) and source.link):
        return normal
    root, mean, change = normal.scale_tril, source.mean(), source.covariance()
    white = torch.linalg.solve_triangular(root, change - change.detach(), upper=False)
    white = torch.linalg.solve_triangular(root, white.T, upper=False)
    root = root + root @ (white.tril() + white.tril(-1)) / 2  # the derivative of Cholesky's factor
    return MultivariateNormal(normal.loc + (mean - mean.detach()), None, None, root, False)


class Law(Distribution):
    """What the distributions of a field and of a batch of fields have in common."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    has_rsample = True

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        shape = torch.Size(batch_shape)
        if torch.broadcast_shapes(self.batch_shape, shape) != shape:
            raise ValueError(f"a batch {list(self.batch_shape)} cannot expand to {list(shape)}")
        expanded = copy.copy(self)
        expanded._batch_shape = shape
        return expanded

    def _batched(self, values: Tensor, *event: int) -> Tensor:
        """`values`, whose last axes have the sizes `event`, broadcast against the batch."""
        return values.expand(torch.broadcast_shapes(values.shape, (*self.batch_shape, *event)))

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal(dim1=-2, dim2=-1)  # type: ignore[attr-defined]

    def _log_density(self, value: Any) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @ordinary_tensors
    def log_prob(self, value: Any) -> Tensor:
        logs, resolved = self._log_density(value)
        tail.warn_unresolved(~(resolved | logs.isnan()), _STAND_IN)
        return logs

    @ordinary_tensors
    def resolved(self, value: Any) -> Tensor:
        """Booleans [...]: whether the density at points [..., d] is computed, and no stand-in."""
        with torch.no_grad():
            return self._log_density(value)[1]


class FieldDistribution(Law):
    """The normalised field, over vectors [d]. A batch, made by `expand`, is of copies of it.

    Where the train is only noise, `log_prob` is a stand-in, and warns: see `resolved`.
    """

    _link: Link | None = None  # also for one that an earlier release has pickled

    def __init__(self, expansion: Expansion, link: Link | None = None) -> None:
        self._expansion, self._link = expansion, link
        with torch.no_grad():
            mass, _ = integrals.total_mass(expansion)
            y = typical_points(expansion, 2 * PROBES)
            values, most = expansion.in_frame(y), len(y) * (0.005 + 10 * expansion.tol)
            if (negative := (values[0] < 0).sum()) > most:  # some of them may be only noise
                ratios = rescaled(values, tail.log_noise(expansion, y))
                negative = (ratios < -10 * tail.TRUSTED).sum()
        if mass < 0 or negative > most:
            raise ValueError("the field has negative parts beyond its tolerance: it is no density")
        super().__init__(event_shape=torch.Size([expansion.chart.dimension]), validate_args=False)

    @property
    def _linked(self) -> Linked:
        return Linked(self._expansion, self._link)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        """What lies within the walls. An angle may be any number."""
        return support_within(line.domain for line in self._expansion.chart.lines)

    def __repr__(self) -> str:
        batch = f", batch_shape={list(self.batch_shape)}" if self.batch_shape else ""
        return f"FieldDistribution(d={self.event_shape[0]}{batch})"

    @property
    @ordinary_tensors
    def mean(self) -> Tensor:
        return self._batched(self._linked.mean(), 1)

    @property
    @ordinary_tensors
    def covariance_matrix(self) -> Tensor:
        return self._batched(self._linked.covariance(), 1, 1)

    @ordinary_tensors
    def entropy(self) -> Tensor:
        source = self._linked.now()
        if normal := _normal_in(source):
            return self._batched(normal.entropy())
        u = source.expansion
        entropy = source.averaged(information.entropy(u), lambda x: -information.log_density(u, x))
        return self._batched(entropy)

    @ordinary_tensors
    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draws [..., d] that move with the field, each at fixed levels of its conditional CDFs."""
        shape, like = self._extended_shape(torch.Size(sample_shape)), self._expansion.chart.like
        levels = torch.rand(shape, dtype=like.dtype, device=like.device).view(-1, shape[-1])
        if not len(levels):
            return levels.view(shape)
        return self._linked.quantiles(levels).view(shape)

    def _log_density(self, value: Any) -> tuple[Tensor, Tensor]:
        chart = self._expansion.chart
        x = as_points(value, "value", chart.like, chart.dimension)
        rows, unknown = without_nan(x)
        logs, resolved = self._linked.log_density(rows)
        logs, resolved = logs.masked_fill(unknown, math.nan), resolved & ~unknown
        return self._batched(logs.view(x.shape[:-1])), self._batched(resolved.view(x.shape[:-1]))

    def _numbers(self, value: Any, method: str) -> Tensor:
        if (d := self.event_shape[0]) != 1:
            raise NotImplementedError(
                f"{method} needs one dimension, but the field has {d}: take u.marginal(axis) first"
            )
        numbers = as_tensor(value, "value", self._expansion.chart.like)
        return self._batched(numbers, 1) if self.batch_shape else numbers

    @ordinary_tensors
    def cdf(self, value: Any) -> Tensor:
        """The probability below each number in `value`, in its shape, for d = 1."""
        x = self._numbers(value, "cdf")
        return at_points(self._linked.cdf, x[..., None])

    @ordinary_tensors
    def icdf(self, value: Any) -> Tensor:
        """The quantile at each level in `value`, in its shape, for d = 1. NaN outside [0, 1]."""
        levels, expansion = self._numbers(value, "icdf"), self._expansion
        inner = (levels > 0) & (levels < 1)
        x = self._linked.icdf(torch.where(inner, levels, 0.5).flatten())
        resolved, x = tail.log_density(expansion, x.detach())[1], x.reshape(levels.shape)
        tail.warn_unresolved(inner & ~resolved.view(x.shape), "icdf is only noise there")
        low, high = cumulative.ends(expansion)
        outer = torch.where(levels == 0, low, torch.where(levels == 1, high, math.nan))
        return torch.where(inner, x, outer)


@register_kl(FieldDistribution, object)
@ordinary_tensors
def _kl_divergence(p: FieldDistribution, q: Any) -> Tensor:
    source = p._linked.now()
    u, linked = source.expansion, isinstance(q, FieldDistribution) and q._link is not None
    # Two Gaussians need no integral, in any dimension.
    first = _normal_in(source)
    if isinstance(q, FieldDistribution):
        second = None if linked and torch.is_grad_enabled() else closed_form.normal_in(q._expansion)
    else:
        second = closed_form.as_normal(q)
    if first and second and first.event_shape == second.event_shape:
        loc, factor = second.loc.to(first.loc), second.scale_tril.to(first.loc)
        second = MultivariateNormal(loc, scale_tril=factor, validate_args=False)
        return p._batched(kl_divergence(first, second.expand(q.batch_shape)))
    with fitting():
        value = information.divergence(u, q)
    return p._batched(source.averaged(value, information.log_ratio(u, q)))
