"""Where to cut clusters of points y [N, d] in two. Cluster z has the weights [N, z]."""

import torch
from torch import Tensor

_POWER_STEPS = 3  # toward a cluster's principal direction: few, so that the first axis still counts
_SHARPNESS = 3.0  # of a cut, per standard deviation


def _standardised(y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weights that sum to 1, and the clusters' means and variances [d, K]."""
    weights = weights / weights.sum(0).clamp_min(torch.finfo(y.dtype).tiny)
    means = y.T @ weights
    return weights, means, (y.square().T @ weights - means**2).clamp_min(torch.finfo(y.dtype).eps)


def best_axes(y: Tensor, weights: Tensor) -> list[int]:
    """For each cluster, the axis on which it is furthest from a product of normal laws.

    The measure is the divergence in Edgeworth's series: Σ ρ² / 2 + skew² / 12 + kurtosis² / 48.
    """
    weights, means, variances = _standardised(y, weights)
    axes = []
    for shares, mean, variance in zip(weights.T, means.T, variances.T, strict=True):
        scores = (y - mean) / variance.sqrt()
        weighted, squares = scores * shares[:, None], scores**2
        skew, kurtosis = (weighted * squares).sum(0), shares @ squares**2 - 3
        gaps = (weighted.T @ scores).square().sum(0) / 2 + skew**2 / 12 + kurtosis**2 / 48
        axes.append(int(gaps.argmax()))
    return axes


def sides(y: Tensor, weights: Tensor, axes: list[int]) -> Tensor:
    """Each point's share [N, 2K] in the lower halves of the clusters, and then in the upper ones.

    A cluster is cut across the direction in which it is most correlated with its own of `axes`.
    """
    weights, means, variances = _standardised(y, weights)
    scores = y[:, axes] - means[axes].diagonal()
    for _ in range(_POWER_STEPS):
        directions = y.T @ (weights * scores) / variances
        scores = y @ directions - (means * directions).sum(0)
        scores = scores / (weights * scores**2).sum(0).sqrt().clamp_min(torch.finfo(y.dtype).eps)
    upper = (_SHARPNESS * scores).sigmoid()
    return torch.cat([1 - upper, upper], 1)
