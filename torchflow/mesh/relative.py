"""Fit a mesh to what a density does over a long time.

The answer is then set by the flux through places where u is tiny. So each piece must resolve u
relative to u's size there, as far as the traffic through it could change the answer.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, chain, pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, max_pool2d

from torchflow.clock import MAX_TRIES, check_time
from torchflow.control import roughness
from torchflow.control.state import Plan
from torchflow.errors import UndefinedCoefficient
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.exchange import Exchange
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator
from torchflow.space.frames import Frame
from torchflow.space.joined import Joined, joined
from torchflow.space.layout import Layout, points_for
from torchflow.space.line import Line
from torchflow.space.pieces import TAIL

MAX_DIMENSION = 2  # in three variables the factors fill in too much
_RICHER = (2, 0)  # by dimension: the points in a piece beyond the usual
_CHECK, _CHECK_PARTS = 2, (2, 1)  # a checking mesh's further points; and its parts, by dimension
_MOST_POINTS = 26  # in a piece
_MOST_NODES = 500_000  # over all the meshes that are tried, which is about 20 s
# By dimension: the most that the product of the tails may be, over the square of u's own.
_STAND_IN = (300.0, 3.0)
_ROUGH = 0.1  # a relative tail
_PLAIN_TAIL = 3.0  # of tol, for the answer itself: the finer mesh's is the one that is kept
_BEYOND = 0.2  # of tol: the share of the flux that matters, which may reach an open end
_SPARE = 0.03  # of that: an outer piece that stays under this is dropped
_FEWEST_PARTS, _MOST_PARTS = 0.5, 3.0  # that take the place of one piece
_BEARABLE = 1.08  # parts, for which the finer mesh of the check is left to make up
_UNEVEN = 2.0
_MARGIN = 1.1  # on their number, so that the next mesh is likely to pass
_WASTE = 0.8  # a line that needs no more than this share of its pieces is coarsened
_COARSENINGS = 3  # tries that may also coarsen, once the ends stay where they are
_PINS = 64


@dataclass(frozen=True, eq=False)
class Trial:
    """A question's answer on one mesh."""

    exchange: Exchange
    answers: Tensor  # [S, N]
    others: Tensor  # [M, N]: what else the mesh must hold, in the plain sense
    flux: float  # the least that matters, as a share of the mass in a unit of time
    # Points [P, d] at which u is to be resolved, however small it seems.
    passes: Tensor | None = None
    # Two meshes must about agree on this rate too, since both might leave a well wrongly empty.
    escape: float = 1.0

    @property
    def mesh(self) -> Mesh:
        return self.exchange.operator.mesh

    @cached_property
    def fields(self) -> Tensor:
        return torch.cat([self.answers, self.others])

    @cached_property
    def traffic(self) -> Tensor:
        """What passes each node, over the flux that matters. Its mass counts too, as the mean feels
        it."""
        mesh, masses = self.mesh, self.occupation.abs() * self.mesh.roots
        crossing, damping = self.exchange.operator.coefficients.rates(mesh, local=True)
        waves = math.pi * joined(mesh.lines[0]).layout.points  # from a node's rates to a piece's
        offsets = (mesh.points - masses.flatten() @ mesh.points).square()
        far = (offsets / (masses.flatten() @ offsets)).sum(1).sqrt().view_as(masses)
        traffic = masses * ((crossing / waves + damping / waves**2) / self.flux + 1 + far)
        return traffic + self.on_passes

    @cached_property
    def on_passes(self) -> Tensor:
        marked = torch.zeros_like(self.mesh.roots)
        if self.passes is not None:
            marked.view(-1)[_nodes_at(self.mesh, self.passes)] = 1
        return marked

    @cached_property
    def occupation(self) -> Tensor:
        """About where the answers spend their time, with mass 1. The solves replace the noise in
        the answers' tails by what flows there."""
        roots, sizes = self.mesh.roots.flatten(), self.fields.abs()
        u = (sizes / (sizes @ roots)[:, None]).sum(0, keepdim=True)
        for _ in range(2):
            u = self.exchange(u)
            u = u / (u.abs() @ roots)
        return u.view(self.mesh.shape)


def points_in_a_piece(plan: Plan) -> int:
    return points_for(plan.tol) + _RICHER[plan.dimension - 1]


def _mesh(layouts: Sequence[Layout], like: Tensor) -> Mesh:
    lines = (
        replace(Line.in_pieces(ly, like), basis=Joined(ly, like.dtype, like.device))
        for ly in layouts
    )
    return Mesh(tuple(lines), Frame.identity(len(layouts), like))


def apart(mesh: Mesh) -> Mesh:
    """The same nodes and stored values, on pieces that are not joined."""
    lines = (Line.in_pieces(joined(line).layout, mesh.like) for line in mesh.lines)
    return Mesh(tuple(lines), mesh.frame)


def _nodes_at(mesh: Mesh, x: Tensor) -> Tensor:
    """The flat indices of nodes next to the points x [P, d]."""
    index = torch.zeros_like(x[:, 0]).long()
    for line, places in zip(mesh.lines, x.T):
        index = index * line.n + torch.searchsorted(line.nodes[:-1], places.contiguous())
    return index.unique()


def _around(values: Tensor, reach: int) -> Tensor:
    """The largest value within so many nodes."""
    return max_pool2d(values.view(1, len(values), -1), 2 * reach + 1, 1, reach).view_as(values)


def _peaks(trial: Trial, pins: Tensor, tol: float) -> Tensor:
    """The places [K, d] of the occupation's highest maxima, but for those at the `pins`."""
    mesh = trial.mesh
    u, reach = (trial.occupation / mesh.roots).abs(), joined(mesh.lines[0]).layout.points
    pinned = torch.zeros_like(u).flatten().index_fill(0, _nodes_at(mesh, pins), 1).view_as(u)
    heights = u * (u == _around(u, reach)) * (trial.traffic > tol) * (1 - _around(pinned, reach // 2))
    heights, nodes = heights.flatten().topk(min(_PINS, mesh.size))
    return mesh.points[nodes[heights > 0]]


def _by_cell(mesh: Mesh, values: Tensor) -> Tensor:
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
    top, passing = torch.block_diag(*[top.T @ top] * layout.count), _by_cell(mesh, trial.traffic)
    own = _by_cell(mesh, mesh.apply(top, u, k).square()) / _by_cell(mesh, u.square())
    dual = mesh.apply(top, trial.exchange.committors * mesh.roots, k).square().mean(0)
    dual = _by_cell(mesh, dual) / _by_cell(mesh, mesh.roots.square())
    # The flux errs by the product of the two tails. Beside a pin, and where rounding hides the
    # committors' slope, they say too much, and u's own tail stands in.
    stand_in = _STAND_IN[mesh.dimension - 1] * own * passing.clamp_max(1)
    excesses = ((own * dual).sqrt() * passing).minimum(stand_in) / tol
    excesses = excesses.where(_by_cell(mesh, trial.on_passes) == 0, stand_in / tol)
    # A rough cell in which the drift may vanish could hide a well that has no pin yet.
    hiding = (own > _ROUGH**2) & (passing > _BEYOND * tol)
    for velocity in trial.exchange.operator.coefficients.velocity:
        hiding &= (_by_cell(mesh, velocity > 0) > 0) & (_by_cell(mesh, velocity < 0) > 0)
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
            layout, worst = layout.extended(side).closed(), math.inf
        elif end == "open" and coarsen and edge != old.edges[outer]:
            gaps = ((e, side * (edge - e) / old.lengths[last]) for e in layout.edges)
            kept = (e for e, gap in gaps if gap > (0 if e in old.breaks else 1 / 3))
            layout = replace(layout, edges=tuple(sorted({edge, *kept})))
    return layout, worst


def _with_breaks(plan: Plan, layouts: list[Layout], like: Tensor) -> list[Layout]:
    """With the coefficients' jumps and kinks, wherever the pieces reach."""
    mesh = _mesh([replace(layout, points=2 * TAIL) for layout in layouts], like)
    flat = mesh.expansion(mesh.roots, plan.tol, plan.tol, like.to(plan.model.dtype))
    found = [one for one in roughness.find(plan, 0.0, (0.0, 1.0), [flat]) if one.across]
    return [ly.broken(b.place for b in found if b.axis == k) for k, ly in enumerate(layouts)]


def _exchange(plan: Plan, mesh: Mesh, shift: float, pins: Tensor) -> tuple[Exchange, Tensor | bool]:
    """And the nodes at which the coefficients are undefined."""
    values = plan.model.values(mesh.like.new_zeros(()), mesh.points)
    if (undefined := values.undefined) is not None:  # mass may spread there, and so is noticed
        noise = values.diffusion.expand(mesh.size, -1)
        noise = noise.where(~undefined[:, None], noise[~undefined].mean(0))
        values = replace(values.zeroed(), diffusion=noise)
    operator = Operator(mesh, Coefficients.in_frame(values, mesh.frame.matrix, mesh.shape))
    return Exchange(operator, shift, _nodes_at(mesh, pins)), undefined is not None and undefined


def _distance(coarse: Trial, fine: Trial) -> float:
    if not 1 / 2 < coarse.escape / fine.escape < 2:
        return math.inf
    move = coarse.mesh.moved(fine.mesh.lines)[1]
    gaps = move(coarse.answers.view(-1, *coarse.mesh.shape)).flatten(1) - fine.answers
    roots = fine.mesh.roots.flatten()
    if any(
        any(joined(line).layout.dead) for line in fine.mesh.lines
    ):  # only the masses of pieces converge there
        gaps = torch.stack([_by_cell(fine.mesh, gap * roots) for gap in gaps]).flatten(1)
        return float((gaps.abs().sum(1) / (fine.answers.abs() @ roots)).max())
    return float((gaps.norm(dim=1) / fine.answers.norm(dim=1)).max())


def resolved(
    plan: Plan,
    layouts: list[Layout],
    pins: Tensor,
    shift: float,
    ask: Callable[[Exchange], Trial],
) -> tuple[Trial, Trial, float]:
    """The answers on two meshes that agree to `tol`, the finer one last, and their distance.
    The `pins` [K, d] lie in the wells that are known. Raises `FloatingPointError`."""
    coarse, peaks, spent, searched, settled, checked = None, pins[:0], 0, None, 0, False
    for tried in range(MAX_TRIES):
        check_time()
        if searched != (searched := [layout.extent for layout in layouts]):
            layouts = _with_breaks(plan, layouts, pins)
        mesh = _mesh(layouts, pins)
        if (spent := spent + mesh.size) > _MOST_NODES or max(mesh.shape) > Joined.max_points:
            break
        exchange, undefined = _exchange(plan, mesh, shift, torch.cat([pins, peaks]))
        if not (trial := ask(exchange)).occupation.sum().isfinite():
            break
        if coarse and (distance := _distance(coarse, trial)) < plan.tol:
            if (trial.answers * undefined).norm() > plan.tol * trial.answers.norm():
                raise UndefinedCoefficient()
            return coarse, trial, distance
        coarsen = not checked and settled < _COARSENINGS and tried < MAX_TRIES // 2
        better, shares = zip(*(improved(trial, plan.tol, k, coarsen) for k in range(len(layouts))))
        peaks, settled = _peaks(trial, pins, plan.tol), (settled + 1) * (max(shares) < math.inf)
        # In a flow, errors show downstream too, and would be chased without end. So ever more is
        # left to the check.
        if max(shares) > _BEARABLE ** max(settled - 2, 1):
            coarse, layouts = None, list(better)
        elif (points := layouts[0].points + _CHECK) <= _MOST_POINTS:
            parts, coarse, checked = _CHECK_PARTS[plan.dimension - 1], trial, True
            layouts = [replace(respaced(ly, [parts] * ly.count), points=points) for ly in layouts]
        else:
            break
    raise FloatingPointError
