"""Trains with no negative part, fitted to weighted points by expectation-maximisation.

    p(ξ) = |det W| Σ_z Π_k T_k[z_{k−1}, z_k] φ_k(y_k; z_k),    y = W ξ.

This is a hidden Markov chain along the axes, and its number of states K is the train's rank.
It holds a product of d mixtures at the rank of one. With T = I it is a mixture of K products,
which costs far less to fit, and cannot forget a cluster on the way from one axis to another.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.fields.estimation.kernels import Kernels, smoothed
from torchflow.fields.estimation.splitting import best_axes, sides

_LOWEST_LOG = -100.0  # keeps products clear of underflow, which is slow, and of 0 / 0


@dataclass(frozen=True)
class Points:
    """Standardised points [N, d], with weights [N] that sum to about their effective number."""

    x: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Chain:
    kernels: tuple[Kernels, ...]
    matrix: Tensor  # W [d, d]
    transitions: list[Tensor]  # [1, K], then [K, K]
    bumps: list[Tensor]  # each axis's parameters [K, 3]

    @property
    def rank(self) -> int:
        return len(self.bumps[0])

    def _forward(self, x: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """log p [N], and for each axis the chances of z_{k−1} given the axes before, and the bumps
        over the chance of y_k given those."""
        logs = torch.linalg.slogdet(self.matrix).logabsdet.repeat(len(x))
        before, emitted = [x.new_ones(len(x), 1)], []
        for k, features in enumerate(_features(self.kernels, self.matrix, x)):
            bumps, top = _exponentials(features @ self.bumps[k].T)
            joint = (before[-1] @ self.transitions[k]).mul_(bumps)
            total = joint.sum(1, keepdim=True)
            before.append(joint.div_(total))
            emitted.append(bumps.div_(total))
            logs += (top + total.log())[:, 0]
        return logs, before, emitted

    def log_prob(self, x: Tensor) -> Tensor:
        """[N], without the envelopes at absorbing walls, which all chains share."""
        return self._forward(x)[0]

    def posterior(self, x: Tensor) -> Posterior:
        _, filtered, after = self._forward(x)
        states = filtered[-1:]
        for k in range(len(after) - 1, 0, -1):
            later = after[k] @ self.transitions[k].T
            after[k - 1] *= later
            states.append(later.mul_(filtered[k]))
        return ChainPosterior(states[::-1], self.transitions, filtered[:-1], after)


class ProductMixture(Chain):
    """The chain whose state never changes."""

    def _forward(self, x: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        features = torch.cat(_features(self.kernels, self.matrix, x), 1)
        logs = torch.addmm(self.transitions[0].log(), features, torch.cat(self.bumps, 1).T)
        joint, top = _exponentials(logs)
        total = joint.sum(1, keepdim=True)
        logs = (top + total.log())[:, 0] + torch.linalg.slogdet(self.matrix).logabsdet
        return logs, [joint.div_(total)], []

    def posterior(self, x: Tensor) -> Posterior:
        return Posterior(self._forward(x)[1] * len(self.kernels))


def _features(kernels: tuple[Kernels, ...], matrix: Tensor, x: Tensor) -> list[Tensor]:
    return [family.features(y) for family, y in zip(kernels, matrix @ x.T, strict=True)]


def _exponentials(logs: Tensor) -> tuple[Tensor, Tensor]:
    """exp(logs − top) [N, K], in place, and each row's top [N, 1]."""
    top = logs.amax(1, keepdim=True)
    return logs.sub_(top).clamp_min_(_LOWEST_LOG).exp_(), top


@dataclass(frozen=True)
class Statistics:
    """All that a chain needs of the points, whatever its smoothing."""

    kernels: tuple[Kernels, ...]
    matrix: Tensor
    sums: list[Tensor]  # of each state's features [K, 3]
    pairs: list[Tensor] | None = None  # the weight of each transition, unless it is a mixture

    def chain(self, prior: float) -> Chain:
        """The likeliest chain, if each state also holds `prior` points of a broad law."""
        axes = zip(self.kernels, self.sums, strict=True)
        bumps = [family.matching(smoothed(family, sums, prior)) for family, sums in axes]
        shares = [(sums[:, 2] + prior) / (sums[:, 2] + prior).sum() for sums in self.sums]
        if self.pairs is None:
            stays = [torch.diag(torch.ones_like(share)) for share in shares[1:]]
            return ProductMixture(self.kernels, self.matrix, [shares[0][None], *stays], bumps)
        pairs = [pair + prior * share for pair, share in zip(self.pairs, shares, strict=True)]
        return Chain(self.kernels, self.matrix, [p / p.sum(1, keepdim=True) for p in pairs], bumps)


@dataclass(frozen=True)
class Posterior:
    """For each axis, the chances [N, K] of its state at each point. A mixture's are all alike."""

    states: list[Tensor]

    def statistics(
        self, kernels: tuple[Kernels, ...], matrix: Tensor, points: Points
    ) -> Statistics:
        features = torch.cat(_features(kernels, matrix, points.x), 1) * points.weights[:, None]
        return Statistics(
            kernels, matrix, list((self.states[0].T @ features).chunk(len(matrix), 1))
        )

    def split(self, y: Tensor, weights: Tensor) -> Posterior:
        """With every state cut in two, for points at y [N, d]."""
        weighted = self.states[0] * weights[:, None]
        halves = self.states[0].repeat(1, 2) * sides(y, weighted, best_axes(y, weighted))
        return Posterior([halves] * len(self.states))


@dataclass(frozen=True)
class ChainPosterior(Posterior):
    """The chance of (z_{k−1}, z_k) at point n is before[k][n, ·] · T_k · after[k][n, ·]."""

    transitions: list[Tensor]
    before: list[Tensor]
    after: list[Tensor]

    def statistics(
        self, kernels: tuple[Kernels, ...], matrix: Tensor, points: Points
    ) -> Statistics:
        weights, sums, pairs = points.weights[:, None], [], []
        for k, features in enumerate(_features(kernels, matrix, points.x)):
            sums.append(self.states[k].T @ (features * weights))
            pairs.append(self.transitions[k] * ((self.before[k] * weights).T @ self.after[k]))
        return Statistics(kernels, matrix, sums, pairs)

    def split(self, y: Tensor, weights: Tensor) -> Posterior:
        before, after, states = self.before[:1], [], []
        for k, chances in enumerate(self.states):
            halves = sides(y, chances * weights[:, None], [k] * chances.shape[1])
            before += [earlier.repeat(1, 2) * halves for earlier in self.before[k + 1 : k + 2]]
            after.append(self.after[k].repeat(1, 2) * halves)
            states.append(chances.repeat(1, 2) * halves)
        transitions = [t.repeat(2 if k else 1, 2) for k, t in enumerate(self.transitions)]
        return ChainPosterior(states, transitions, before, after)
