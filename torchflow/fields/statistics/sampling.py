"""Draw points from an expansion, one axis after another (the Rosenblatt transform)."""

import torch
from torch import Tensor

from torchflow.deterministic import cumsum
from torchflow.fields.deferred import exact_mixture
from torchflow.fields.expansion import Expansion
from torchflow.randomness import Randomness
from torchflow.space.line import Line
from torchflow.space.pieces import Pieces
from torchflow.tensor.train import CHUNK, magnitude

FEW = 64  # typical points that show where a function is, and how wide
PROBES = 256  # typical points at which a function is checked
CLOUD = 2048  # points that show where a function lives, out into its tails
_WIDEST = 5.0  # times its components' widths: about how far the nodes of a mixture would reach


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
    table = torch.nn.functional.pad(cumsum(density * edges.diff()[:, None]), (0, 0, 1, 0))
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


def right_integrals(expansion: Expansion) -> list[Tensor]:
    """For each core, the integral [r'] of the cores after it, up to a positive factor."""
    lines, cores = expansion.chart.lines, expansion.train.cores
    found = [cores[0].new_ones(1)]
    for line, core in zip(lines[:0:-1], cores[:0:-1], strict=True):
        integral = (core @ found[0]) @ line.basis.moment(0)
        found.insert(0, integral / magnitude(integral))
    return found


def quantiles(expansion: Expansion, levels: Tensor) -> Tensor:
    """The points y [N, d] whose conditional CDFs are `levels` [N, d], differentiable in the train.

    The expansion must not change sign.
    """
    lines, cores = expansion.chart.lines, expansion.train.cores
    size = max(CHUNK // max(core.shape[0] * core.shape[2] + core.shape[1] for core in cores), 64)
    state, points = levels.new_ones(len(levels), 1), []
    for line, core, rest, level in zip(
        lines, cores, right_integrals(expansion), levels.T, strict=True
    ):
        modal, parts = line.basis.analysis @ core, []
        standard = _conditional_quantiles(line, (modal @ rest).T, state, level, expansion.tol)
        for rows, at in zip(state.split(size), standard.split(size), strict=True):
            slices = line.basis.modes(at) @ modal.transpose(0, 1).flatten(1)
            parts.append((rows[:, :, None] * slices.unflatten(1, (len(core), -1))).sum(1))
        state = torch.cat(parts)
        sizes = state.detach().abs().amax(1, keepdim=True)
        state = state / sizes.clamp_min(torch.finfo(state.dtype).tiny)
        points.append(line.center + line.scale * standard)
    return torch.stack(points, 1)


def widening(d: int) -> float:
    """The factor on a proposal's variance that reaches the tails, yet in d dimensions keeps the
    importance weights bounded."""
    return 1 + 2 / d**0.75


def typical_points(expansion: Expansion, count: int = PROBES, power: float = 0.5) -> Tensor:
    """Repeatable points y [count, d] where a function v of any sign is large.

    Each coordinate is a node, drawn from the conditional law of v² raised to `power`, and moved
    at random within its cell. So the points follow v² for 1, about |v| for ½, and spread toward
    the tails for less.
    """
    chart = expansion.chart
    # A Gaussian's few nodes stop well short of its tails.
    lines = tuple(line if line.n >= 24 else line.resized(24) for line in chart.lines)
    cores = chart.transfer(expansion.train.detach(), lines).cores
    draws, points = Randomness().uniform(cores[0], len(cores), 2, count), []
    state = None  # [count, r]; where r = 1, all the points share one law
    for line, core, (levels, jitters) in zip(lines, cores, draws, strict=True):
        slices = core if state is None else (state @ core.flatten(1)).view(count, *core.shape[1:])
        basis, cells = line.basis, line.basis.roots.square()
        odds = (slices.square().sum(2) / cells) ** power * cells + 1e-30
        sums = cumsum(odds, 1)
        targets = levels.view(len(sums), -1) * sums[:, -1:]
        node = torch.searchsorted(sums, targets).flatten().clamp_max_(line.n - 1)
        state = None
        if core.shape[2] > 1:
            state = slices.expand(count, -1, -1)[torch.arange(count, device=node.device), node]
            state = state / state.norm(dim=1, keepdim=True).clamp_min(1e-30)
        standard = basis.nodes[node].addcmul_(jitters - 0.5, cells[node]).clamp_(*basis.bounds)
        points.append(line.center + line.scale * standard)
    return torch.stack(points, 1)


def typical_places(expansion: Expansion, count: int = PROBES, power: float = 0.5) -> Tensor:
    """The `typical_points` in the user's coordinates x."""
    if mixture := exact_mixture(expansion):
        return mixture.draws(count, max(2 * power, _WIDEST**-2) ** -0.5)
    return expansion.chart.frame.place(typical_points(expansion, count, power))
