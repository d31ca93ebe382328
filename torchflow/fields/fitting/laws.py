"""The density of a user's `Distribution`, as a function on the whole of a grid."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    TransformedDistribution,
    transform_to,
)

from torchflow.calling import UserFunction
from torchflow.errors import FLOAT32_ROUNDING
from torchflow.fields.expansion import Target
from torchflow.space.line import Line, Lines, within

LogDensity = Callable[[Tensor], Tensor]  # x [N, d] → [N, m], whose columns are independent factors
_NIL = -1e30  # stands for the logarithm of zero, which has no gradient
_REACH = 2.4  # times the farthest of a thousand draws: a Gaussian is nil there
_MAX_IMAGES = 1024  # copies of a law that are summed to wrap it round its angles


def support_of(law: Any) -> Any:
    """Its constraint, or None if it states none."""
    try:
        return law.support if isinstance(law, Distribution) else None
    except NotImplementedError:
        return None


def _confined(support: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """x [N, ...] with stand-ins for its points off the `support`, and which of them are on it."""
    inside = support.check(x)
    mask = inside.view(*inside.shape, *[1] * (x.ndim - inside.ndim))
    if inside.any(0).all():
        valid = x.detach().take_along_dim(mask.int().argmax(0, keepdim=True), 0)
    else:
        valid = transform_to(support)(torch.zeros_like(x[0])).detach()
    return torch.where(mask, x, valid), inside


def _summed(logs: Tensor, law: Distribution) -> Tensor:
    """Over all the axes that follow [N, *batch]."""
    return logs.reshape(len(logs), *law.batch_shape, -1).sum(-1)


def _log_density(law: Any, x: Tensor) -> Tensor:
    """[N, *batch] at x [N, *batch, *event], and about `_NIL` off the support, where torch raises.

    A law that is made of others misstates its support, so its parts are asked in turn.
    """
    method, support = getattr(type(law), "log_prob", None), support_of(law)
    if method is Independent.log_prob:
        return _summed(_log_density(law.base_dist, x), law)
    if method is MixtureSameFamily.log_prob:
        parts, weights = law.component_distribution, law.mixture_distribution.logits
        x = x.unsqueeze(-1 - len(law.event_shape))
        logs = _log_density(parts, x.expand(len(x), *parts.batch_shape, *law.event_shape))
        return (logs + weights.log_softmax(-1)).logsumexp(-1).reshape(len(x), *law.batch_shape)
    if method is TransformedDistribution.log_prob:
        logs, steps = x.new_zeros(()), list(law.transforms)
        while steps:
            if isinstance(step := steps.pop(), ComposeTransform):
                steps += step.parts
                continue
            y, inside = _confined(step.codomain, x)
            x = step.inv(y)
            logs = (
                logs - _summed(step.log_abs_det_jacobian(x, y), law) + _summed(~inside, law) * _NIL
            )
        return logs + _summed(_log_density(law.base_dist, x), law)
    if support is None:
        return law.log_prob(x)
    if not support.check(x).any():
        return x.new_full((len(x), *law.batch_shape), _NIL)
    x, inside = _confined(support, x)
    return (
        law.log_prob(x)
        .reshape(len(x), *law.batch_shape)
        .masked_fill(_summed(~inside, law) > 0, _NIL)
        .clamp_min(_NIL)
    )


def log_prob(law: Any, x: Tensor) -> Tensor:
    """`law.log_prob` at x [N, *batch, *event], as [N, batch size], and −∞ off its support."""
    logs = _log_density(law, x).reshape(len(x), -1)
    return logs.masked_fill(logs < _NIL / 10, -math.inf)


def _factors(distribution: Distribution) -> Distribution:
    """The batch of scalar laws whose product it is, or else itself."""
    if type(distribution) is Independent and not distribution.base_dist.event_shape:
        return distribution.base_dist
    if type(distribution) is MultivariateNormal and not distribution.batch_shape:
        root = distribution.scale_tril
        if not (root.requires_grad or root.tril(-1).any()):
            return Normal(distribution.loc, root.diagonal(), validate_args=False)
    return distribution


@torch.no_grad()
def _images(log: LogDensity, line: Line, k: int, draws: Tensor) -> int:
    """How many turns of axis k the law reaches over. 0 if it needs no wrapping."""
    if not line.domain.periodic:
        return 0
    period, column = line.domain.length, draws[:, k]
    turn = torch.zeros_like(draws[0]).index_fill_(0, draws.new_tensor(k).long(), period)
    own, beside = log(draws).sum(1), torch.stack([log(draws + s * turn).sum(1) for s in (1, -1)])
    outside = (column - line.center).abs().max() > period / 2 * (1 + FLOAT32_ROUNDING)
    if torch.allclose(beside[0], own, atol=1e-4) or not (outside or beside.isfinite().any()):
        return 0
    return math.ceil(2 * _REACH * (column - column.mean()).abs().max() / period)


def _wrapped(log: LogDensity, lines: Lines, draws: Tensor) -> LogDensity:
    """A law on the line, wrapped round the angles: the sum over the turns nearest its mean."""
    counts = [_images(log, line, k, draws) for k, line in enumerate(lines)]
    if not any(counts):
        return log
    separable, wraps = log(draws[:2]).shape[1] == len(lines), draws.new_tensor(counts) > 0
    if separable:
        counts = [max(counts) if count else 0 for count in counts]
    if (max(counts) if separable else math.prod(max(count, 1) for count in counts)) > _MAX_IMAGES:
        raise ValueError("distribution is too wide to wrap round its angles; use from_function")
    periods = draws.new_tensor([line.domain.length for line in lines]).where(wraps, 1.0)
    turns = [draws.new_tensor(range(max(count, 1))) for count in counts]
    if separable:
        shifts = max(turns, key=len)[:, None] * periods * wraps
    else:
        shifts = torch.cartesian_prod(*turns).view(-1, len(lines)) * periods
    lowest = draws.mean(0) - periods * draws.new_tensor(counts) / 2

    def summed(x: Tensor) -> Tensor:
        first = torch.where(wraps, lowest + (x - lowest) % periods, x)
        logs = torch.stack([log(first + shift).clamp_min(_NIL) for shift in shifts])
        logs = torch.where(wraps, logs.logsumexp(0), logs[0]) if separable else logs.logsumexp(0)
        return logs.masked_fill(logs < _NIL / 10, -math.inf)

    return summed


def density(distribution: Distribution, draws: Tensor, lines: Lines) -> Target:
    """The density on these lines, given some `draws` [N, d] from it."""
    law = _factors(distribution)
    shape = (*law.batch_shape, *law.event_shape)
    bounds = [getattr(support_of(law), end, None) for end in ("lower_bound", "upper_bound")]
    if torch.is_grad_enabled() and any(getattr(end, "requires_grad", False) for end in bounds):
        raise ValueError("the ends of distribution's support must not require a gradient")

    def factors(x: Tensor) -> Tensor:
        return log_prob(law, x.view(len(x), *shape))

    call = _wrapped(UserFunction(factors, "log_prob"), lines, draws)
    bounded = any(line.basis.kind != "open" for line in lines)

    def target(x: Tensor) -> tuple[Tensor, Tensor]:
        logs = call(x).sum(1)
        # A support can leave out its own ends, and in float32 can stop just short of a wall.
        for margin in (1e-14, 3e-7) if bounded else ():
            if not (logs > -math.inf).all():
                inside = within(lines, x, margin)
                logs = torch.where(logs > -math.inf, logs, call(inside).sum(1))
        nil = ~(logs > -math.inf)
        return (~nil).to(x.dtype), logs.masked_fill(nil, _NIL)

    return target
