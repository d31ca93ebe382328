"""The linear map y = W ξ in which a chain's states are most nearly products."""

import torch
from torch import Tensor

from torchflow.fields.estimation.chain import Chain, Points, Posterior

_SWEEPS = 3  # of coordinate ascent over W's rows, in each M step


def _with_block(matrix: Tensor, axes: list[int], block: Tensor) -> Tensor:
    index = torch.tensor(axes, device=matrix.device)
    return matrix.index_put((index[:, None], index), block)


def whitening(points: Points, axes: list[int]) -> Tensor:
    """The W nearest the identity that leaves `axes` uncorrelated."""
    identity = torch.diag(torch.ones_like(points.x[0]))
    if not axes:
        return identity
    covariance = points.x[:, axes].T.cov(correction=0, aweights=points.weights)
    values, turns = torch.linalg.eigh(covariance)
    values = values.clamp_min(torch.finfo(values.dtype).eps)
    return _with_block(identity, axes, turns / values.sqrt() @ turns.T)


def improved(chain: Chain, posterior: Posterior, points: Points, axes: list[int]) -> Tensor:
    """A likelier W that mixes `axes`, and whose y have unit variance.

    It raises log |det W| − ½ Σ_k w_k G_k w_kᵀ row by row, with G_k the scatter about the means of
    axis k's states, each over its variance.
    """
    # In the present y, which are far better conditioned than ξ may be.
    y, weights = points.x @ chain.matrix[axes].T, points.weights / points.weights.sum()
    weighted, inverses = torch.cat([y * weights[:, None], weights[:, None]], 1), []
    covariance, tiny = weighted[:, :-1].T @ y, torch.finfo(y.dtype).tiny
    for k in axes:
        states, precisions = posterior.states[k % len(posterior.states)], -2 * chain.bumps[:, k, 1]
        sums, shares = (weighted.T @ states).split([len(axes), 1])
        scatter = (weighted[:, :-1] * (states @ precisions)[:, None]).T @ y
        scatter = scatter - sums * (precisions / shares.clamp_min(tiny)) @ sums.T
        # One broad point more, since the states' own may lie in a plane.
        inverses.append(torch.linalg.inv(scatter + covariance / len(y)))
    turn = torch.diag(torch.ones_like(y[0]))
    for _ in range(_SWEEPS):
        for row, inverse in enumerate(inverses):
            normal = torch.linalg.inv(turn)[:, row]
            turn[row] = inverse @ normal / (normal @ inverse @ normal).sqrt()
    turn = turn / (turn @ covariance * turn).sum(1, keepdim=True).sqrt()
    return _with_block(chain.matrix, axes, turn @ chain.matrix[axes][:, axes])
