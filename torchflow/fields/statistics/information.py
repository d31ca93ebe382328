"""Entropy, and the Kullback-Leibler divergence from any law with a `log_prob`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import UserFunction
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import laws
from torchflow.fields.statistics import integrals, tail
from torchflow.fields.statistics.sampling import CLOUD, quantiles
from torchflow.randomness import Randomness

_FINEST = 1e-6  # a logarithm is singular at the train's zeros, so finer integrals cost far more
_CROSS_POINTS = 500_000  # a cross that needs more costs more than sampling does
_WIDER = 2.0  # times their normal scores: where half of the draws look for a gap in q


def _draws(expansion: Expansion) -> Tensor:
    """Repeatable points x [N, d], never on a wall. The first half follow the field."""
    chart = expansion.chart
    scores = Randomness().normal(chart.like, CLOUD, chart.dimension)
    scores[CLOUD // 2 :] *= _WIDER
    levels = torch.special.ndtr(scores).clamp(chart.eps**0.5, 1 - chart.eps**0.5)
    return chart.frame.place(quantiles(expansion, levels))


def _average(expansion: Expansion, logs: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The mean [k] of logarithms [N, k]. Their error counts in nats, whatever their own size."""
    with torch.no_grad():
        shift = logs(x[: CLOUD // 2]).mean(0) - 1
    coarser = replace(expansion, tol=max(expansion.tol, _FINEST))
    budget = _CROSS_POINTS * expansion.chart.dimension
    return shift + integrals.expectation(coarser, lambda x: logs(x) - shift, budget)


def log_density(expansion: Expansion, x: Tensor) -> Tensor:
    """As a column [N, 1]."""
    return tail.log_density(expansion, x)[0][:, None]


def entropy(expansion: Expansion) -> Tensor:
    """−∫ p log p dx."""
    with torch.no_grad():
        x = _draws(expansion)
    return -_average(expansion, lambda x: log_density(expansion, x), x)[0]


def _batched_log_prob(q: Any, d: int) -> tuple[Callable[[Tensor], Tensor], torch.Size]:
    """q's log density, from [N, d] to [N, k] and −∞ off its support, and the shape of its batch."""
    if not callable(getattr(q, "log_prob", None)):
        raise TypeError(f"q must have a log_prob, got {type(q).__name__}")
    event, batch = tuple(getattr(q, "event_shape", (d,))), torch.Size(getattr(q, "batch_shape", ()))
    if event != (d,) and (event or d > 1):
        raise ValueError(
            f"q must be a law over vectors [{d}], got the event shape {list(event)}; for "
            "independent coordinates use torch.distributions.Independent(q, 1)"
        )
    if getattr(laws.support_of(q), "is_discrete", False):
        raise ValueError(f"q must have a density, got the discrete {q}")

    def log_prob(x: Tensor) -> Tensor:
        x = x.view(len(x), *[1] * len(batch), *event)
        return laws.log_prob(q, x.expand(len(x), *batch, *event))

    return UserFunction(log_prob, "q.log_prob"), batch


def log_ratio(expansion: Expansion, q: Any) -> Callable[[Tensor], Tensor]:
    """log(p / q), from [N, d] to [N, k]."""
    log_q = _batched_log_prob(q, expansion.chart.dimension)[0]

    def ratio(x: Tensor) -> Tensor:
        logs = log_q(x)
        # An infinity that is left lies on a wall, or where p is noise.
        return torch.where(logs.isinf(), 0.0, log_density(expansion, x) - logs)

    return ratio


def divergence(expansion: Expansion, q: Any) -> Tensor:
    """∫ p log(p / q) dx, in the shape of q's batch. It is infinite if q lacks some of p's mass."""
    (log_q, batch), ratio = _batched_log_prob(q, expansion.chart.dimension), log_ratio(expansion, q)
    with tail.averaging(expansion, log_q):
        with torch.no_grad():
            x = _draws(expansion)
            seen = log_q(x)[tail.log_density(expansion, x)[1]]
        if seen.isnan().any():
            raise ValueError("q.log_prob gave NaN where the field lives")
        lacking = (seen == -math.inf).any(0)
        if lacking.all():
            return x.new_full(batch, math.inf)
        finite = _average(expansion, lambda x: ratio(x).masked_fill(lacking, 0.0), x)
        return finite.masked_fill(lacking, math.inf).view(batch)
