"""A law on the line, given for an angle, is wrapped round it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchflow.space.line import Lines

LogDensity = Callable[[Tensor], Tensor]  # x [N, d] → [N, m], whose columns are independent factors
_REACH = 2.4  # times the farthest of a thousand draws: a Gaussian is nil there
_MAX_IMAGES = 1024


def factors(distribution: Distribution) -> Distribution:
    """The batch of scalar laws whose product it is, or else itself."""
    if type(distribution) is Independent and not distribution.base_dist.event_shape:
        return distribution.base_dist
    if type(distribution) is MultivariateNormal and not distribution.batch_shape:
        root = distribution.scale_tril
        if not (root.requires_grad or root.tril(-1).any()):
            return Normal(distribution.loc, root.diagonal(), validate_args=False)
    return distribution


@torch.no_grad()
def _images(log: LogDensity, lines: Lines, draws: Tensor) -> list[int]:
    """For each axis, how many turns the law reaches over. 0 if it needs no wrapping."""
    counts, own = [], log(draws).sum(1)
    for k, line in enumerate(lines):
        period, count = line.domain.high - line.domain.low, 0
        if line.domain.periodic:
            turn = torch.zeros_like(draws[0]).index_fill_(0, draws.new_tensor(k).long(), period)
            beside = torch.stack([log(draws + turn).sum(1), log(draws - turn).sum(1)])
            outside = ((draws[:, k] - line.center).abs() > period / 2 * (1 + 1e-6)).any()
            if not torch.allclose(beside[0], own, atol=1e-4) and (
                outside or beside.isfinite().any()
            ):
                count = math.ceil(
                    2 * _REACH * (draws[:, k] - draws[:, k].mean()).abs().max() / period
                )
        counts.append(count)
    return counts


def wrapped(log: LogDensity, lines: Lines, draws: Tensor) -> LogDensity:
    """The sum over the turns nearest to the law's mean."""
    counts = _images(log, lines, draws)
    if not any(counts):
        return log
    separable, wraps = log(draws[:2]).shape[1] == len(lines), draws.new_tensor(counts) > 0
    if separable:
        counts = [max(counts) if count else 0 for count in counts]
    if (max(counts) if separable else math.prod(max(count, 1) for count in counts)) > _MAX_IMAGES:
        raise ValueError("distribution is too wide to wrap round its angles; use from_function")
    periods = draws.new_tensor([ln.domain.high - ln.domain.low for ln in lines]).where(wraps, 1.0)
    turns = [draws.new_tensor(range(max(count, 1))) for count in counts]
    if separable:
        shifts = max(turns, key=len)[:, None] * periods * wraps
    else:
        shifts = torch.cartesian_prod(*turns).view(-1, len(lines)) * periods
    lowest = draws.mean(0) - periods * draws.new_tensor(counts) / 2

    def summed(x: Tensor) -> Tensor:
        first = torch.where(wraps, lowest + (x - lowest) % periods, x)
        logs = torch.stack([log(first + shift).clamp_min(-1e30) for shift in shifts])
        logs = torch.where(wraps, logs.logsumexp(0), logs[0]) if separable else logs.logsumexp(0)
        return logs.masked_fill(logs < -1e29, -math.inf)

    return summed
