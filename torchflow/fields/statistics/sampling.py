"""Draw points from a non-negative expansion, one axis after another."""

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion
from torchflow.randomness import Randomness
from torchflow.space.line import Line
from torchflow.space.pieces import Pieces
from torchflow.tensor.train import Cores, magnitude

_CHUNK = 1 << 21


def cell_edges(line: Line, cells: int) -> Tensor:
    """The edges [cells + 1] of a fine mesh in ξ, finest at walls."""
    like, basis = line.basis.nodes, line.basis
    if isinstance(basis, Pieces):  # no cell may lie across an edge
        count = basis.layout.count
        marks = torch.arange(count + 1, device=like.device) * cells // count
        index = torch.arange(cells + 1, device=like.device)
        piece = torch.searchsorted(marks[1:-1], index, right=True)
        share = (index - marks[piece]).to(like) / marks.diff()[piece]
        return torch.lerp(basis.edges[piece], basis.edges[piece + 1], share)
    even = torch.linspace(-1, 1, cells + 1, dtype=like.dtype, device=like.device)
    return basis.reach * (
        even if basis.kind in ("open", "box", "periodic") else (even * torch.pi / 2).sin()
    )


def _invert(table: Tensor, state: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Solve state · table(ξ) = level · state · table(end) by bisection, for each row.

    Gives the cell [N], and how far through it [N] the root lies.
    """
    state = state / (state @ table[-1])[:, None]
    low, stride = torch.zeros_like(levels, dtype=torch.long), (len(table) - 1) // 2
    while stride:
        low = low + stride * (torch.linalg.vecdot(table[low + stride], state) <= levels)
        stride //= 2
    below, above = (torch.linalg.vecdot(table[index], state) for index in (low, low + 1))
    return low, ((levels - below) / (above - below)).nan_to_num(0.5).clamp(0, 1)


def _conditional_quantiles(
    line: Line, weights: Tensor, state: Tensor, levels: Tensor, tol: float
) -> Tensor:
    """ξ [N] at `levels` [N] of the densities modes(ξ) · weights [n, r] · state [N, r].

    Its derivative is that of the root of F(ξ) = level: −∂F / F′.
    """
    # The error of a linear CDF falls as the square of the cell.
    cells = 1 << min(int(line.n**0.5 * 2 / max(tol, 1e-7) ** 0.5).bit_length(), 15)
    edges = cell_edges(line, cells)
    density = line.basis.modes((edges[1:] + edges[:-1]) / 2) @ weights
    table = torch.nn.functional.pad((density * edges.diff()[:, None]).cumsum(0), (0, 0, 1, 0))
    cell, fraction = _invert(table.detach(), state.detach(), levels)
    standard = torch.lerp(edges[cell], edges[cell + 1], fraction)
    if not (table.requires_grad or state.requires_grad):
        return standard
    state = state / (state @ table[-1])[:, None]
    cdf = torch.linalg.vecdot(torch.lerp(table[cell], table[cell + 1], fraction[:, None]), state)
    with torch.no_grad():
        slope = torch.linalg.vecdot(line.basis.modes(standard) @ weights, state)
        # Where the train is noise it may cross zero, but a cell that was drawn has some mass.
        slope = slope.maximum(torch.linalg.vecdot(density[cell], state) / 2)
    return standard - (cdf - cdf.detach()) / torch.where(slope > 0, slope, torch.inf)


def _walk(
    lines: tuple[Line, ...], cores: Cores, closings: list[Tensor], levels: Tensor, tol: float
) -> Tensor:
    width = max(core.shape[0] * core.shape[2] + core.shape[1] for core in cores)
    state, points = levels.new_ones(len(levels), 1), []
    for line, core, closing, level in zip(lines, cores, closings, levels.T, strict=True):
        modal = line.basis.analysis @ core
        standard, parts = _conditional_quantiles(line, (modal @ closing).T, state, level, tol), []
        size = max(_CHUNK // width, 64)
        for rows, at in zip(state.split(size), standard.split(size), strict=True):
            slices = line.basis.modes(at) @ modal.transpose(0, 1).flatten(1)
            parts.append((rows[:, :, None] * slices.unflatten(1, (len(core), -1))).sum(1))
        state = torch.cat(parts)
        sizes = state.detach().abs().amax(1, keepdim=True)
        state = state / sizes.clamp_min(torch.finfo(state.dtype).tiny)
        points.append(line.center + line.scale * standard)
    return torch.stack(points, 1)


def quantiles(expansion: Expansion, levels: Tensor) -> Tensor:
    """The points y [N, d] whose conditional CDFs are `levels` [N, d]. They move with the train."""
    lines, cores = expansion.chart.lines, expansion.train.cores
    closings = [cores[0].new_ones(1)]
    for line, core in zip(lines[:0:-1], cores[:0:-1], strict=True):
        closing = (core @ closings[-1]) @ line.basis.moment(0)
        closings.append(closing / magnitude(closing))
    return _walk(lines, cores, closings[::-1], levels, expansion.tol)


def typical_points(expansion: Expansion, count: int, power: float = 0.5) -> Tensor:
    """Repeatable points y [count, d] between the nodes, where a function of any sign is large.

    With `power` 1 they follow v²; a lower one spreads them toward the tails.
    """
    chart, random = expansion.chart, Randomness()
    # A Gaussian's few nodes stop well short of its tails.
    lines = tuple(line.resized(max(line.n, 24)) for line in chart.lines)
    cores = chart.transfer(expansion.train.detach(), lines).cores
    state, points = cores[0].new_ones(count, 1), []
    rows = torch.arange(count, device=state.device)
    for line, core in zip(lines, cores, strict=True):
        opened = (state @ core.flatten(1)).view(count, *core.shape[1:])
        roots = line.basis.roots
        odds = (opened.norm(dim=2) / roots) ** (2 * power) * roots**2 + 1e-30
        node = (odds / -random.uniform(odds, *odds.shape).log()).argmax(1)
        state = opened[rows, node]
        state = state / state.norm(dim=1, keepdim=True).clamp_min(1e-30)
        jitter = (random.uniform(state, count) - 0.5) * roots[node] ** 2
        standard = (line.basis.nodes[node] + jitter).clamp(*line.basis.bounds)
        points.append(line.center + line.scale * standard)
    return torch.stack(points, 1)
