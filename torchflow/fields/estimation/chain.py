"""Trains with no negative part, fitted to weighted points by expectation-maximisation (EM).

The axes of y = W ξ are grouped in B blocks, and each block has a hidden state z_b:

    p(ξ) = |det W| Σ_z Π_b T_b[z_{b−1}, z_b] Π_{k in block b} φ_k(y_k; z_b).

The number of states K is the train's rank. With a block for each axis this is a hidden Markov
chain, which holds a product of d mixtures at the rank of one. With a single block it is a mixture
of K products, which costs far less to fit, and cannot lose a cluster between two axes.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchflow.fields.estimation.kernels import Kernels

_LOWEST_LOG = -100.0  # keeps products clear of underflow, which is slow, and of 0 / 0
_POWER_STEPS = 3  # toward a cluster's principal direction: few, so that the first axis still counts
_SHARPNESS = 3.0  # the slope, per standard deviation, of the sigmoid that cuts a cluster in two


@dataclass(frozen=True)
class Points:
    """Standardised points [N, d], with weights [N] that sum to about their effective number."""

    x: Tensor
    weights: Tensor


def _features(kernels: tuple[Kernels, ...], matrix: Tensor, x: Tensor, blocks: int) -> list[Tensor]:
    """For each block, the features [N, 3 m] of its m axes."""
    axes = [family.features(y) for family, y in zip(kernels, matrix @ x.T, strict=True)]
    return axes if blocks == len(axes) else [torch.cat(axes, 1)]


@dataclass(frozen=True)
class Chain:
    kernels: tuple[Kernels, ...]
    matrix: Tensor  # W [d, d]
    transitions: list[Tensor]  # T_b: [1, K], then [K, K]
    bumps: Tensor  # the parameters [K, d, 3] of φ
    sums: Tensor  # the weighted sums of features [K, d, 3] to which φ was fitted

    @property
    def rank(self) -> int:
        return len(self.bumps)

    def _forward(self, x: Tensor) -> tuple[Tensor, list[Tensor], list[tuple[Tensor, Tensor]]]:
        """The forward algorithm. It gives log p [N]; for each block, the law [N, K] of its state
        given the blocks up to it; and its emissions [N, K] with their normaliser [N, 1]."""
        logs, blocks = torch.linalg.slogdet(self.matrix).logabsdet, len(self.transitions)
        features = _features(self.kernels, self.matrix, x, blocks)
        filtered: list[Tensor] = []
        emitted = []
        for b, bumps in enumerate(self.bumps.flatten(1).chunk(blocks, 1)):
            exponents = features[b] @ bumps.T
            top = exponents.amax(1, keepdim=True)
            emissions = exponents.sub_(top).clamp_min_(_LOWEST_LOG).exp_()
            joint = emissions * (filtered[-1] @ self.transitions[b] if b else self.transitions[0])
            total = joint.sum(1, keepdim=True)
            filtered.append(joint.div_(total))
            emitted.append((emissions, total))
            logs = logs + (top + total.log())[:, 0]
        return logs, filtered, emitted

    def log_prob(self, x: Tensor) -> Tensor:
        """[N], without the envelopes at absorbing walls, which all chains share."""
        return self._forward(x)[0]

    def posterior(self, x: Tensor) -> Posterior:
        """The E step, by the forward-backward algorithm."""
        _, filtered, emitted = self._forward(x)
        states, after, later = filtered[-1:], list[Tensor](), x.new_ones(())
        for b in range(len(filtered) - 1, 0, -1):
            emissions, total = emitted[b]
            after.insert(0, emissions.div_(total).mul_(later))
            later = after[0] @ self.transitions[b].T
            states.insert(0, later * filtered[b - 1])
        return Posterior(states, filtered[:-1], self.transitions[1:], after)


@dataclass(frozen=True)
class Posterior:
    """The law of the hidden states at each point n.

    P(z_b = i) = states[b][n, i], and
    P(z_b = i, z_{b+1} = j) = before[b][n, i] · transitions[b][i, j] · after[b][n, j].
    """

    states: list[Tensor]
    before: list[Tensor]
    transitions: list[Tensor]
    after: list[Tensor]

    @staticmethod
    def of_one_state(points: Points, blocks: int) -> Posterior:
        ones = torch.ones_like(points.x[:, :1])
        inner = [ones] * (blocks - 1)
        return Posterior([ones] * blocks, inner, [ones[:1]] * (blocks - 1), inner)

    def chains(
        self, kernels: tuple[Kernels, ...], matrix: Tensor, points: Points, priors: Iterable[float]
    ) -> Iterator[Chain]:
        """The M step, for each of `priors`: that many points of a broad law join every state."""
        weights = points.weights[:, None]
        blocks = zip(self.states, _features(kernels, matrix, points.x, len(self.states)))
        sums = torch.cat([p.T @ (part * weights) for p, part in blocks], 1).unflatten(1, (-1, 3))
        links = zip(self.before, self.transitions, self.after, strict=True)
        pairs = [inner * ((before * weights).T @ after) for before, inner, after in links]
        for prior in priors:
            bumps = [family.fitted(own, prior) for family, own in zip(kernels, sums.unbind(1))]
            shares = normalize(sums[..., 2].T + prior, p=1)
            inner = [normalize(pair + prior * share, p=1) for pair, share in zip(pairs, shares[1:])]
            yield Chain(kernels, matrix, [shares[:1], *inner], torch.stack(bumps, 1), sums)

    def split(self, y: Tensor, weights: Tensor) -> Posterior:
        """With every state cut in two, for points at y [N, d]."""
        blocks = torch.arange(y.shape[1], device=y.device).chunk(len(self.states))
        halves = [_halves(y, p * weights[:, None], axes) for p, axes in zip(self.states, blocks)]

        def cut(parts: list[Tensor], shares: list[Tensor]) -> list[Tensor]:
            return [part.repeat(1, 2) * share for part, share in zip(parts, shares)]

        states, before = cut(self.states, halves), cut(self.before, halves)
        transitions = [inner.repeat(2, 2) for inner in self.transitions]
        return Posterior(states, before, transitions, cut(self.after, halves[1:]))


def _least_normal(scores: Tensor, weights: Tensor) -> Tensor:
    """The axis on which standardised points [N, m] are furthest from a product of normal laws.

    The measure is the divergence in Edgeworth's series: Σ ρ² / 2 + skew² / 12 + kurtosis² / 48.
    """
    weighted, squares = scores * weights[:, None], scores**2
    skew, kurtosis = (weighted * squares).sum(0), weights @ squares**2 - 3
    return ((weighted.T @ scores).square().sum(0) / 2 + skew**2 / 12 + kurtosis**2 / 48).argmax()


def _halves(y: Tensor, weights: Tensor, axes: Tensor) -> Tensor:
    """Each point's share [N, 2K] in the lower halves of K clusters, and then in the upper ones.

    Cluster z has the weights [N, z] on the points y [N, d]. It is cut across its principal
    direction, as found by power iteration from the least normal of `axes`.
    """
    limits, own, chosen = torch.finfo(y.dtype), y[:, axes], axes[:1].expand(weights.shape[1])
    weights = weights / weights.sum(0).clamp_min(limits.tiny)
    means = y.T @ weights
    variances = (y.square().T @ weights - means**2).clamp_min(limits.eps)
    if len(axes) > 1:
        clusters = zip(means[axes].T, variances[axes].T.sqrt(), weights.T, strict=True)
        chosen = axes[torch.stack([_least_normal((own - m) / s, w) for m, s, w in clusters])]
    scores = y[:, chosen] - means[chosen].diagonal()
    for _ in range(_POWER_STEPS):
        directions = y.T @ (weights * scores) / variances
        scores = y @ directions - (means * directions).sum(0)
        scores = scores / (weights * scores**2).sum(0).sqrt().clamp_min(limits.eps)
    upper = (_SHARPNESS * scores).sigmoid()
    return torch.cat([1 - upper, upper], 1)
