"""Space the pieces by the effect of their errors on the answer.

Over a long time the answer is set by the flux through places where u is tiny. So each piece must
resolve u relative to u's size there, as far as the traffic through it could change the answer.
"""

import math
from dataclasses import replace
from itertools import accumulate, chain, pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchflow.mesh.mesh import Mesh
from torchflow.mesh.rare.trial import Trial
from torchflow.space.joined import joined
from torchflow.space.layout import Layout
from torchflow.space.pieces import TAIL

# By dimension: the most that the product of the tails may be, over the square of u's own.
_STAND_IN = (300.0, 3.0)
_ROUGH = 0.1  # a relative tail at which a cell no longer shows what is in it
_GLIMPSED = 0.02  # the same for the drift
_PLAIN_TAIL = 3.0  # of tol, for the answer itself: the finer mesh's is the one that is kept
_BEYOND = 0.2  # of tol: the share of the flux that matters, which may reach an open end
_SPARE = 0.03  # of that: an outer piece that stays under this is dropped
_FEWEST_PARTS, _MOST_PARTS = 0.5, 3.0  # that take the place of one piece
_HURRY = 3  # pieces that are then added at an end
_UNEVEN = 2.0  # a new piece over its shortest neighbour, at the most
_MARGIN = 1.1  # on the number of pieces, so that the next mesh is likely to pass
_WASTE = 0.8  # a line that needs no more than this share of its pieces is coarsened


def by_cell(mesh: Mesh, values: Tensor) -> Tensor:
    """Sums over each cell of the pieces."""
    split = values.reshape([n for line in mesh.lines for n in (line.parts, line.n // line.parts)])
    return split.sum(tuple(range(1, split.ndim, 2)))


def respaced(layout: Layout, shares: list[float]) -> Layout:
    """With about `shares[k]` pieces in place of the kth. Breaks and exempt pieces stay."""
    exempt = (pair for pair, free in zip(pairwise(layout.edges), layout.exempt) if free)
    kept = {layout.edges[0], layout.edges[-1], *layout.breaks, *chain(*exempt)}
    levels = [0.0, *accumulate(1 if free else n for n, free in zip(shares, layout.exempt))]
    edges = [layout.edges[0]]
    for a, b in pairwise(k for k, edge in enumerate(layout.edges) if edge in kept):
        even = np.linspace(levels[a], levels[b], math.ceil(levels[b] - levels[a] - 1e-9) + 1)
        edges += [*np.interp(even[1:-1], levels, layout.edges).tolist(), layout.edges[b]]
    return replace(layout, edges=tuple(edges))


def _shares(trial: Trial, tol: float, k: int) -> Tensor:
    """How many pieces should take the place of each one along axis k."""
    mesh, u, basis = trial.mesh, trial.occupation, joined(trial.mesh.lines[k])
    top, layout = basis.local_analysis[-TAIL:], basis.layout
    top, passing = torch.block_diag(*[top.T @ top] * layout.count), by_cell(mesh, trial.traffic)

    def tails_of(values: Tensor) -> Tensor:
        return by_cell(mesh, mesh.apply(top, values, k).square()) / by_cell(mesh, values.square())

    own = tails_of(u)
    dual = mesh.apply(top, trial.exchange.committors * mesh.roots, k).square().mean(0)
    dual = by_cell(mesh, dual) / by_cell(mesh, mesh.roots.square())
    # The flux errs by the product of the two tails. Beside a pin, and where rounding hides the
    # committors' slope, they say too much, and u's own tail stands in.
    stand_in = _STAND_IN[mesh.dimension - 1] * own * passing.clamp_max(1)
    excesses = ((own * dual).sqrt() * passing).minimum(stand_in) / tol
    excesses = excesses.where(by_cell(mesh, trial.on_passes) == 0, stand_in / tol)
    # A rough cell in which the drift may vanish could hide a well that has no pin yet.
    given, hiding = trial.exchange.operator.coefficients, own > _ROUGH**2
    for velocity in given.velocity:
        hiding &= (by_cell(mesh, velocity > 0) > 0) & (by_cell(mesh, velocity < 0) > 0)
    # And one that barely sees a feature of the drift could hide a thin barrier.
    hiding |= tails_of(given.velocity[k] * mesh.roots) > _GLIMPSED**2
    hiding &= passing > _BEYOND * tol
    excesses = excesses.maximum(hiding * 4.0 ** (layout.points - TAIL))
    excesses = excesses.nan_to_num(0.0).movedim(k, 0).reshape(layout.count, -1).amax(1).sqrt()
    tails = mesh.apply(top, trial.fields.view(-1, *mesh.shape), k).movedim(k + 1, 1)
    tails = tails.reshape(len(tails), layout.count, -1).norm(dim=2)
    tails = (tails / trial.fields.norm(dim=1, keepdim=True)).amax(0) / (_PLAIN_TAIL * tol)
    shares = excesses.maximum(tails) ** (1 / (layout.points - TAIL))
    return shares * (1 - shares.new_tensor(layout.exempt))


def _reaching(trial: Trial, k: int) -> tuple[Tensor, Tensor]:
    """Along axis k: the most traffic [pieces] in each piece, and that [2] at the two ends."""
    mesh, basis, given = (
        trial.mesh,
        joined(trial.mesh.lines[k]),
        trial.exchange.operator.coefficients,
    )
    shape, weights = (basis.layout.count, basis.layout.points, -1), basis.roots[:, None] ** 2
    # The traffic of a whole piece, if all of it were like one node.
    traffic = (mesh.profile(trial.traffic, k) / weights).view(shape)
    traffic = traffic * basis.edges.diff()[:, None, None]
    # A piece that is too long for the drift shows only noise at its end. But the drift tells how
    # far u must fall. Half of that is counted on, since mass may come in from the side.
    slopes = mesh.profile(given.velocity[k] / given.diffusion.get((k, k), 0.0), k)
    rises = (slopes * weights * mesh.lines[k].scale).view(shape)[[0, -1]].sum(1)
    falls = (rises * rises.new_tensor([[-0.5], [0.5]])).exp().nan_to_num(1.0).clamp_max(1)
    ends = traffic[[0, -1], [0, -1]].minimum(traffic[[0, -1]].amax(1) * falls)
    return traffic.sum(2).amax(1), ends.sum(1)


def improved(trial: Trial, tol: float, k: int, coarsen: bool) -> tuple[Layout, float]:
    """For axis k: pieces of even error, which end where the traffic does. Also the most `_shares`
    of an old one, or infinity if they ended too soon."""
    basis, shares = joined(trial.mesh.lines[k]), _shares(trial, tol, k)
    layout = old = basis.layout
    inside, ends = (part / (_BEYOND * tol) for part in _reaching(trial, k))
    for outer in (0, -1):  # what piles up at an end will go on, once there is room
        if old.ends[outer] == "open" and ends[outer] > 1:
            shares[outer] = shares[outer].clamp_max(1)
    wanted = (_MARGIN * shares).clamp(_FEWEST_PARTS, _MOST_PARTS)
    # A tail may be small by chance, so no piece is to be far longer than its neighbours.
    densities = max_pool1d((wanted / basis.edges.diff())[None], 3, 1, 1)[0]
    wanted = wanted.maximum(densities * basis.edges.diff() / _UNEVEN).clamp_max(_MOST_PARTS)
    wasteful = coarsen and wanted.mean() < _WASTE
    if (worst := float(shares.max())) > 1 or wasteful:
        wanted = wanted.clamp_min(0 if wasteful else 1)
        layout = respaced(layout, wanted.tolist())
    needed = (inside > _SPARE).nonzero()[[0, -1], 0].tolist()
    for side, end, outer, last in zip((-1, 1), old.ends, (0, -1), needed):
        edge = old.edges[last + (side > 0)]
        if end == "open" and ends[outer] > 1:
            # Pieces that are far shorter than they need be would take many tries to get anywhere.
            for _ in range(_HURRY if shares[outer] < _FEWEST_PARTS else 1):
                layout, worst = layout.extended(side).closed(), math.inf
        elif end == "open" and coarsen and edge != old.edges[outer]:
            gaps = ((e, side * (edge - e) / old.lengths[last]) for e in layout.edges)
            kept = (e for e, gap in gaps if gap > (0 if e in old.breaks else 1 / 3))
            layout = replace(layout, edges=tuple(sorted({edge, *kept})))
    return layout, worst
