"""Measure how well a line resolves a function, and choose a line that does it better.

A `profile` [n, m] stands for a whole tensor of norm 1: a matrix applied to its axis gives a
result of the same norm as when applied to the profile.
"""

import math

import torch
from torch import Tensor

from torchflow.space.line import Line, transfer

_LADDER = (4, 6, 8, 10, 12, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 256)
LADDER = (*_LADDER, 320, 384, 512, 640, 768, 1024)
_MAX_MOVES = 8


def spectral_tail(line: Line, profile: Tensor) -> float:
    """The norm in the top modes."""
    return float((line.basis.analysis[-line.basis.band :] @ profile).norm())


def lost_tail(line: Line, profile: Tensor) -> float:
    """The norm beyond the top modes, extrapolated from the decay of the last two bands."""
    band = line.basis.band
    top = spectral_tail(line, profile)
    below = float((line.basis.analysis[-2 * band : -band] @ profile).norm())
    return top * min(top / below, 1.0) if below > 0 else top


def edge(line: Line, profile: Tensor) -> float:
    """The norm on a box's outermost nodes. Other lines have no edge to lose anything at."""
    return float(profile[[0, 1, -1]].norm()) if line.basis.kind == "box" else 0.0


def defect(line: Line, profile: Tensor) -> float:
    return math.hypot(spectral_tail(line, profile), edge(line, profile))


def _strain(source: Line, target: Line, profile: Tensor) -> float:
    """The defect that the function would have on `target`, with what the move would lose."""
    if target == source:
        return defect(source, profile)
    moved = transfer(source, target) @ profile
    volume = math.sqrt(target.scale / source.scale)
    if target.basis.kind == "box":
        # Interpolating back would blame the move for the edge that the source already has.
        outside = target.standard(source.nodes).abs() > math.pi
        return math.hypot(volume * defect(target, moved), float(profile[outside].norm()))
    lost = float((transfer(target, source) @ moved - profile).norm())
    return math.hypot(volume * defect(target, moved), lost)


def _neighbours(line: Line) -> list[Line]:
    """Small moves, from a fixed menu so that their matrices are computed once."""
    if line.basis.kind == "box":
        shift, stretch = 0.1, 1.06
    else:
        shift, stretch = 0.25, 1.08 if line.n > 12 else 1.04
    moves = [(0.0, stretch), (0.0, 1 / stretch), (shift, 1.0), (-shift, 1.0)]
    return [line.moved(*move) for move in moves]


def moments(line: Line, profile: Tensor) -> tuple[float, float]:
    """Mean and standard deviation along the axis, under the weight v²."""
    weights = profile.square().sum(1)
    weights = weights / weights.sum()
    mean = weights @ line.basis.nodes
    variance = weights @ (line.basis.nodes - mean) ** 2
    center, spread = torch.stack([mean, variance.sqrt()]).tolist()
    return line.center + line.scale * center, line.scale * spread


def _place(line: Line, profile: Tensor) -> tuple[Line, Tensor, float]:
    """Walk downhill in shift and scale: the line, the profile on it, and its strain."""
    strain = defect(line, profile)
    for _ in range(_MAX_MOVES):
        options = [(_strain(line, option, profile), option) for option in _neighbours(line)]
        lowest, best = min(options, key=lambda option: option[0])
        if not lowest < 0.8 * strain:
            break
        profile = transfer(line, best) @ profile * math.sqrt(best.scale / line.scale)
        line, strain = best, lowest
    return line, profile, strain


def larger(line: Line, rungs: int = 1) -> Line:
    """The line with more points, or as it is if its count is fixed or at the limit."""
    above = [n for n in LADDER if line.n < n <= line.basis.max_points][:rungs]
    return line.resized(above[-1]) if above and not line.fixed else line


def repaired(line: Line, profile: Tensor, target: float, movable: bool) -> Line:
    """A line with more room, for a function whose defect has passed `target`."""
    strain = defect(line, profile)
    if movable:
        # The very top modes are partly noise, so lower ones judge the placement where they can.
        lower = [n for n in LADDER if n <= 0.8 * line.n and line.basis.kind == "open"]
        judge = line.resized(lower[-1]) if line.n > 8 and lower else line
        placed = _place(judge, transfer(line, judge) @ profile)[0].resized(line.n)
        moved = _strain(line, placed, profile)
        if moved < 2 * strain:
            line, strain = placed, moved
    return larger(line) if strain > target / 2 else line


def trimmed(line: Line, profile: Tensor, target: float, movable: bool, least: int = 0) -> Line:
    """The smallest line found on which the defect stays well under `target`."""
    if line.fixed:
        return line
    least = max(least, line.basis.min_points)
    while below := [n for n in LADDER if least <= n < line.n]:
        smaller = line.resized(below[-1])
        strain = _strain(line, smaller, profile)
        if strain > target / 3 and movable:
            # Placement is judged by the top of the smaller line, where there is more than noise.
            placed, _, strain = _place(smaller, transfer(line, smaller) @ profile)
            if strain <= target:
                smaller, strain = placed, _strain(line, placed, profile)
        if strain > target / 3:
            break
        profile = transfer(line, smaller) @ profile * math.sqrt(smaller.scale / line.scale)
        line = smaller
    return line
