"""The law of dz = (A z + b) dt + noise over a stride of time, by matrix exponentials.

The force b is a polynomial in time, whose powers join the state, so the cost does not depend on how
stiff A is. If A or the diffusion change, the commutator-free Magnus scheme of order four freezes
them twice.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

LEVELS = 7  # a path has 2^this points for each exponential
# The times of the samples, as shares of the stride: Simpson's nodes for the whole and for its two
# parts. These are unequal, so that no periodic coefficient looks constant.
_CUT = (3 - math.sqrt(5)) / 2
NODES = (0.0, _CUT / 2, _CUT, 0.5, (1 + _CUT) / 2, 1.0)
_FINE, _COARSE = ((0, 1, 2), (2, 4, 5)), ((0, 3, 5),)
_COARSE_FORCES = [0, 1, 2, 4, 5]
_MAGNUS = ((1 / 2, 2 / 3, -1 / 6), (-1 / 6, 2 / 3, 1 / 2))  # weights of Simpson's nodes


@dataclass(frozen=True)
class Samples:
    """The coefficients at the `NODES`, or at one time if they are steady."""

    slopes: Tensor  # A [S, d, d]
    forces: Tensor  # b [S, d]
    noises: Tensor  # D [S, d, d]


@dataclass(frozen=True)
class Transition:
    """K means move along `path`, and a covariance C becomes P C Pᵀ + `spread`."""

    propagator: Tensor  # P [d, d]
    spread: Tensor  # [d, d]
    path: Tensor  # [n, K, d], from the start to the end
    leaps: Tensor  # [K, d]: the most that a mean moves from one point of the path to the next
    log_volume: Tensor  # log det P


def _exponentials(generator: Tensor, noise: Tensor, start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For w' = generator · w over unit time, with `noise` on its first d entries: the propagator,
    the covariance added, and the rows `start` [K, m] at evenly spaced times, as [2^LEVELS, K, m].
    """
    d, m = len(noise), len(generator)
    slope = generator[:d, :d]
    levels = max(LEVELS, math.ceil(math.log2(float(slope.abs().sum(1).max()) + 1e-300)))
    # Van Loan's block exponential. The loads are scaled, since they may be of any size.
    block, tiny = torch.block_diag(generator, -slope.T), torch.finfo(noise.dtype).tiny
    force, heat = (part.abs().amax().clamp_min(tiny) for part in (generator[:d, d:], noise))
    block[:d, d:] = torch.cat([generator[:d, d:] / force, noise / heat], 1)
    whole = torch.linalg.matrix_exp(block * 2.0**-levels)
    power = whole[:m, :m].clone()
    power[:d, d:] *= force
    spread, path = 2 * heat * whole[:d, m:] @ power[:d, :d].T, start[None]
    for level in range(levels):
        if level >= levels - LEVELS:
            path = torch.cat([path, path @ power.T])
        spread = torch.addmm(spread, power[:d, :d] @ spread, power[:d, :d].T)
        power = power @ power
    return power, spread, path


def _frozen(samples: Samples, parts: tuple[tuple[int, ...], ...]) -> list[tuple[float, Tensor]]:
    """Shares of the stride, each with the pair (A, D) to hold over it."""
    pairs = torch.stack([samples.slopes, samples.noises], 1)
    if (pairs == pairs[0]).all():
        return [(1.0, pairs[0])]
    return [
        ((NODES[part[2]] - NODES[part[0]]) / 2, pair)
        for part in parts
        for pair in torch.tensordot(pairs.new_tensor(_MAGNUS), pairs[list(part)], 1)
    ]


def transition(samples: Samples, means: Tensor, h: float, fine: bool = True) -> Transition:
    """Over a time h, from `means` [K, d]. One that is not `fine` serves to estimate the error."""
    count, d = samples.forces.shape
    chosen = list(range(count)) if fine else _COARSE_FORCES
    degrees = torch.arange(len(chosen), dtype=means.dtype, device=means.device)
    # The powers are of the time from the stride's middle, which conditions their fit.
    powers = (2 * means.new_tensor(NODES)[chosen, None] - 1) ** degrees
    generator = torch.block_diag(samples.slopes[0], torch.diag(2 * degrees[1:], -1))
    generator[:d, d:] = h * torch.linalg.solve_ex(powers, samples.forces[chosen]).result.T
    state = torch.cat([means, powers[:1].expand(len(means), -1)], 1)
    propagator, spread = torch.diag(torch.ones_like(means[0])), torch.zeros_like(samples.noises[0])
    paths, leaps, log_volume = [], [], means.new_zeros(())
    for share, (slope, noise) in _frozen(samples, _FINE if fine else _COARSE):
        generator[:d, :d] = h * slope
        power, added, path = _exponentials(share * generator, share * h * noise, state)
        state, turn = state @ power.T, power[:d, :d]
        propagator, spread = turn @ propagator, torch.addmm(added, turn @ spread, turn.T)
        velocities = torch.cat([path, state[None]]) @ generator[:d].T
        leaps.append(velocities.abs().amax(0) * (share / len(path)))
        paths.append(path[..., :d])
        log_volume = log_volume + share * h * slope.trace()
    path = torch.cat([*paths, state[None, :, :d]])
    return Transition(propagator, spread, path, torch.stack(leaps).amax(0), log_volume)
