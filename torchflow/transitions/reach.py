"""How far the paths from a batch of starts can go, and where the coefficients end."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.randomness import Randomness
from torchflow.sde.paths import MAX_STIFFNESS, HeunStep, scaled_noise
from torchflow.space.breaks import on_axes
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs

_PATHS = 512
_HEAT = 2.5  # times the diffusion, so that a few hundred paths go where one in millions would
_FEWEST_STEPS, _MAX_STEPS = 10, 100
_UNFINISHED = 5.0  # how much further paths may go that were cut short
_ZOOMS, _SAMPLES = 10, 65  # of a search along a line, which end at rounding error
_NO_NOISE = 1e-13  # of the diffusion at the last of the data


@dataclass(frozen=True)
class Reach:
    low: Tensor  # [d], of everywhere that the paths went
    high: Tensor
    beyond: Tensor  # [N]: the pairs whose x1 lies far from where any path ended


@torch.no_grad()
def reach_of(sde: Sde, pairs: Pairs, unit: Tensor, relaxations: Tensor) -> Reach:
    """From sample paths. A step that is unstable, or ends where the SDE does, is not taken."""
    random, unit = Randomness(), unit[:, None]
    x = pairs.x0[:, None].repeat(1, math.ceil(_PATHS / len(pairs)), 1)
    (low, high), left, rate = pairs.x0.aminmax(dim=0), pairs.duration, relaxations / pairs.duration
    drift, noise, _ = sde.sound(pairs.t0, x, pairs.rows)
    for _ in range(_MAX_STEPS):
        h = (MAX_STIFFNESS / rate).minimum(pairs.duration / _FEWEST_STEPS).minimum(left)
        left, lengths = left - h, h[:, None, None]
        t, draws = pairs.t0 + pairs.duration - left, random.normal(x, *x.shape)
        increments = scaled_noise(noise.flatten(2), (_HEAT * lengths).sqrt() * draws)
        step = HeunStep(sde.domain, x, drift, increments, lengths)
        later = sde.sound(t, step.predicted, pairs.rows)[0]
        stiffness, moved = step.stiffness(later, unit), step.corrected(later)
        rate = (rate / 2).maximum(stiffness.amax(1))
        new_drift, new_noise, good = sde.sound(t, moved, pairs.rows)
        good = (good & (stiffness * h[:, None] < 2) & moved.isfinite().all(2))[..., None]
        x, drift = moved.where(good, x), new_drift.where(good, drift)
        noise = new_noise.where(good[..., None], noise)
        low, high = low.minimum(x.amin((0, 1))), high.maximum(x.amax((0, 1)))
        if not (left > 0).any():
            break
    first, last = x.flatten(0, 1).aminmax(dim=0)
    room = torch.where(left[:, None] > 0, _UNFINISHED * (high - low), last - first)
    outside = (pairs.x1 < first - room) | (pairs.x1 > last + room)
    return Reach(low, high, (outside & (x.new_tensor(sde.domain.periods) == 0)).any(1))


@torch.no_grad()
def closed_for_all(sde: Sde, pairs: Pairs, k: int, place: float) -> bool:
    """Whether a closed `natural_end` on axis k is one for each pair's row."""
    positions = torch.stack([pairs.x0[:, k], torch.full_like(pairs.t0, place)], 1)
    x = on_axes(pairs.x0, positions.new_tensor([k]), positions)
    drift, noise, good = sde.sound(pairs.t0 + pairs.duration / 2, x, pairs.rows)
    inward = drift[:, 1, k] * (place - pairs.x0[:, k]) <= 0
    quiet = noise[:, 1, k, k] <= math.sqrt(_NO_NOISE) * noise[:, 0, k, k]
    return bool((good[:, 1] & inward & quiet).all())


@torch.no_grad()
def natural_end(
    sde: Sde, t: Tensor, point: Tensor, row: Tensor, k: int, limit: float
) -> tuple[float, bool] | None:
    """Where, between a point and `limit` on axis k, the coefficients stop being defined, or the
    noise dies out and the drift leads no further; and whether nothing can pass there, for the
    second reason. None if neither happens."""
    near, far, found = float(point[k]), limit, None
    shares, first = torch.linspace(0, 1, _SAMPLES, dtype=t.dtype, device=t.device), None
    for _ in range(_ZOOMS):
        positions = near + (far - near) * shares
        x = on_axes(point[None], t.new_tensor([k]), positions[None])
        drift, noise, good = (part[0] for part in sde.sound(t[None], x, row[None]))
        noise, inward = noise[:, k, k], drift[:, k] * (limit - point[k]) <= 0
        first = noise[0] if first is None else first
        bad = ~good | (noise < _NO_NOISE * first)
        at = int(bad.long().argmax() if bad.any() else noise.argmin())
        last = max(at - 1, 0)
        near, far = positions[[last, at if bad.any() else min(at + 1, _SAMPLES - 1)]].tolist()
        if bad.any():
            closed = bool(inward[last] & (noise[last] < math.sqrt(_NO_NOISE) * first))
            found = (near, closed) if not good[at] or inward[at] or noise[at] > 0 else None
        elif noise[at] == noise.max():
            break
    return found
