"""Whether a frame should follow the drift's linear part, judged by a forecast of the whole run.

The forecast carries a Gaussian of the start's shape by the drift's best linear fit. A frame that
follows the fit keeps that Gaussian at rank 1, but spreads the nonlinear terms over all the axes.
"""

import math

import torch
from torch import Tensor

from torchflow.flows.motion import Motion
from torchflow.flows.surroundings import Surroundings
from torchflow.flows.symbol import Coefficients
from torchflow.randomness import Randomness
from torchflow.sde import linear

_PARTS = 12  # of the run, in each of which the fit is held
_PAIRS = 32  # of points, beyond the 2 d that the fit needs
# Measured on chains, oscillators, networks and shear flows: a still frame is the faster up to the
# first rank. Each factor of e beyond it outweighs a bend of this many widths.
_CHEAP_RANK, _BEND = 9, 0.4
_FAR = 50.0  # widths: a longer way costs a still frame too many steps
_HIGHEST, _MODES = 256, 8  # the rank that is counted, and the correlations that it is counted from


def gaussian_rank(covariance: Tensor, tol: float) -> int:
    """The rank of a Gaussian, in the middle of its axes or a quarter from either end.

    With the canonical correlations sin θ_j between the two sides, its singular values are the
    products of powers of tan(θ_j / 2).
    """
    d, most, powers = len(covariance), 1, torch.arange(_HIGHEST).to(covariance)
    for k in {max(d // 4, 1), d // 2, d - max(d // 4, 1)}:
        left, right = (linear.factor(c)[0] for c in (covariance[:k, :k], covariance[k:, k:]))
        cross = torch.linalg.solve(left, torch.linalg.solve(right, covariance[k:, :k]).T)
        values = powers.new_ones(1)
        for ratio in (torch.linalg.svdvals(cross)[:_MODES].clamp(max=1).asin() / 2).tan():
            values = torch.outer(values, ratio**powers).flatten()
            values = values[values > tol][:_HIGHEST]
        most = max(most, len(values))
    return most


def worth_mixing(around: Surroundings, motion: Motion, tol: float) -> bool | None:
    """Whether following the linear part beats the `motion`, over the whole of the interval. None if
    neither is sure to do well, which leaves the choice to each step."""
    (first, last), mean, d = around.interval, around.centres, len(around.centres)
    h, covariances = (last - first) / _PARTS, [torch.diag(2 * around.own_widths**2)]
    z = Randomness().normal(mean, 2 * d + _PAIRS, d)
    z = torch.linalg.qr(torch.cat([z, -z])).Q * (2 * len(z)) ** 0.5
    # In widths: what the curvature moves, what the noise leaves of that, and the Gaussian's way.
    bend = lasting = travel = 0.0
    for k in range(_PARTS):
        root, pose = linear.factor(covariances[-1])[0], motion.at((k + 0.5) * h)
        y, whitening = mean + z @ root.T, torch.linalg.inv_ex(root).inverse
        found = Coefficients(around.model, pose, z.new_tensor(first + (k + 0.5) * h), y)
        drift, to_z = h * found.velocity @ whitening.T, whitening @ pose.frame.matrix
        force, slope = drift.mean(0), drift.T @ z / len(z)
        more = float((drift - force - z @ slope.T).square().mean().sqrt())
        noise = abs(h) * to_z @ found.values.matrices.mean(0) @ to_z.T
        bend, travel = bend + more, travel + float(force.norm()) / d**0.5
        lasting = (lasting + more) / (1 + float(noise.trace()) / d)
        law = linear.law_after(linear.packed(slope, force, noise))
        spread = law.propagator @ law.propagator.T + law.covariance
        mean, covariances = mean + root @ law.shift[:, 0], [*covariances, root @ spread @ root.T]
        if not covariances[-1].isfinite().all():
            return None
    rank = max(gaussian_rank(covariance, tol) for covariance in covariances[::-2])
    if bend < _BEND * math.log(rank / _CHEAP_RANK):
        return True
    return False if lasting > _BEND / 2 and rank < 2 * _CHEAP_RANK and travel < _FAR else None
