"""The commutator-free Magnus scheme of order four, for u′ = A(t) u.

A step of length h is exp(h B₂) exp(h B₁), with

    B₁ = ∫ (3/2 − 2s) A(t + s h) ds,    B₂ = ∫ (2s − 1/2) A(t + s h) ds

over 0 ≤ s ≤ 1. The B are linear in A, so they can be formed from A's coefficients.
"""

from typing import NamedTuple

from numpy.polynomial.legendre import leggauss
from torch import Tensor


class Rule(NamedTuple):
    """A quadrature on [0, 1]."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]


def gauss(count: int) -> Rule:
    nodes, weights = leggauss(count)
    return Rule(tuple(((nodes + 1) / 2).tolist()), tuple((weights / 2).tolist()))


GAUSS = gauss(2)
SIMPSON = Rule((0.0, 0.5, 1.0), (1 / 6, 2 / 3, 1 / 6))


def sample_times(edges: Tensor, rule: Rule = GAUSS) -> Tensor:
    """The times [..., S Q] at which A is needed, for the steps between `edges` [..., S + 1]."""
    inside = edges[..., :-1, None] + edges.diff()[..., None] * edges.new_tensor(rule.nodes)
    return inside.flatten(-2)


def exponents(samples: Tensor, edges: Tensor, rule: Rule = GAUSS) -> Tensor:
    """h B₁ and h B₂ of each step in turn, as [..., 2 S, *shape], from A at the `sample_times`,
    as [..., S Q, *shape]."""
    (nodes, weights), lengths = map(samples.new_tensor, rule), edges.diff()
    blends = weights * (0.5 + nodes.new_tensor([[-1.0], [1.0]]) * (2 * nodes - 1))
    blended = blends @ samples.reshape(*lengths.shape, len(nodes), -1) * lengths[..., None, None]
    return blended.view(*lengths.shape[:-1], -1, *samples.shape[edges.ndim :])
