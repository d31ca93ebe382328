"""Put a question to mesh after mesh, until two agree on the answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from torchflow.clock import MAX_TRIES, check_time
from torchflow.control import roughness
from torchflow.control.state import Plan
from torchflow.errors import UndefinedCoefficient
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator
from torchflow.mesh.rare.exchange import Exchange
from torchflow.mesh.rare.spacing import by_cell, improved, respaced
from torchflow.mesh.rare.trial import Trial, nodes_at
from torchflow.space.frames import Frame
from torchflow.space.joined import Joined, joined
from torchflow.space.layout import Layout, points_for
from torchflow.space.line import Line
from torchflow.space.pieces import TAIL

MAX_DIMENSION = 2  # in three variables the factors fill in too much
_RICHER = (2, 0)  # by dimension: the points in a piece beyond the usual
_CHECK = 2  # more points in each piece of a mesh that checks another. On a line they are halved too
_MOST_POINTS = 26  # in a piece
_MOST_NODES = 500_000  # over all the meshes that are tried, which is about 20 s
_BEARABLE = 1.08  # parts of a piece, for which the finer mesh of the check is left to make up
_COARSENINGS = 3  # tries that may also coarsen, once the ends stay where they are
_PINS = 64  # each costs a solve
_SLACK, _MOST_SLACK = 1.05, 1.35  # on the parts that a hint's pieces asked for; and the most parts


@dataclass(frozen=True)
class Hint:
    """The coarser of two meshes that have agreed to `tol`, for a similar problem to try first."""

    tol: float
    layouts: tuple[Layout, ...]
    peaks: tuple[tuple[float, ...], ...]  # the places of the pins that the search had added
    parts: float  # the most that a piece may ask for

    def suits(self, tol: float, layouts: Sequence[Layout]) -> bool:
        """Whether it is for this `tol`, and has the walls and the breaks of those `layouts`."""
        ours, theirs = (
            [(y.domain, y.singular, y.gaps) for y in s] for s in (self.layouts, layouts)
        )
        known = all({*new.breaks} <= {*old.breaks} for new, old in zip(layouts, self.layouts))
        return tol == self.tol and ours == theirs and known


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


def _around(values: Tensor, reach: int) -> Tensor:
    """The largest value within so many nodes."""
    return max_pool2d(values.view(1, len(values), -1), 2 * reach + 1, 1, reach).view_as(values)


def _peaks(trial: Trial, pins: Tensor, tol: float) -> Tensor:
    """The places [K, d] of the occupation's highest maxima, but for those at the `pins`."""
    mesh = trial.mesh
    u, reach = (trial.occupation / mesh.roots).abs(), joined(mesh.lines[0]).layout.points
    pinned = torch.zeros_like(u).flatten().index_fill(0, nodes_at(mesh, pins), 1).view_as(u)
    heights = (
        u * (u == _around(u, reach)) * (trial.traffic > tol) * (1 - _around(pinned, reach // 2))
    )
    heights, nodes = heights.flatten().topk(min(_PINS, mesh.size))
    return mesh.points[nodes[heights > 0]]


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
    return Exchange(operator, shift, nodes_at(mesh, pins)), undefined is not None and undefined


def _distance(coarse: Trial, fine: Trial) -> float:
    if not 1 / 2 < coarse.escape / fine.escape < 2:
        return math.inf
    move = coarse.mesh.moved(fine.mesh.lines)[1]
    gaps = move(coarse.answers.view(-1, *coarse.mesh.shape)).flatten(1) - fine.answers
    roots = fine.mesh.roots.flatten()
    if any(
        any(joined(line).layout.dead) for line in fine.mesh.lines
    ):  # only the masses of pieces converge there
        gaps = torch.stack([by_cell(fine.mesh, gap * roots) for gap in gaps]).flatten(1)
        return float((gaps.abs().sum(1) / (fine.answers.abs() @ roots)).max())
    return float((gaps.norm(dim=1) / fine.answers.norm(dim=1)).max())


def resolved(
    plan: Plan,
    layouts: list[Layout],
    pins: Tensor,
    shift: float,
    ask: Callable[[Exchange], Trial],
    hint: Hint | None = None,
) -> tuple[Trial, Trial, float, Hint]:
    """The answers on two meshes that agree to `tol`, the finer one last, and their distance.
    The `pins` [K, d] lie in the wells that are known. Raises `FloatingPointError`.

    With a `hint` only its mesh and the check of that are tried. So it comes back as it was.
    """
    coarse, peaks, spent, searched, settled, checked = None, pins[:0], 0, None, 0, False
    if found := hint:
        layouts, peaks = list(hint.layouts), pins.new_tensor(hint.peaks).view(-1, len(layouts))
    for tried in range(2 if hint else MAX_TRIES):
        check_time()
        if searched != (searched := [layout.extent for layout in layouts]):
            layouts = _with_breaks(plan, layouts, pins)
            if hint and tuple(layouts) != hint.layouts:
                break
        mesh = _mesh(layouts, pins)
        if (spent := spent + mesh.size) > _MOST_NODES or max(mesh.shape) > Joined.max_points:
            break
        exchange, undefined = _exchange(plan, mesh, shift, torch.cat([pins, peaks]))
        if not (trial := ask(exchange)).occupation.sum().isfinite():
            break
        if coarse and found and (distance := _distance(coarse, trial)) < plan.tol:
            if (trial.answers * undefined).norm() > plan.tol * trial.answers.norm():
                raise UndefinedCoefficient()
            return coarse, trial, distance, found
        coarsen = not checked and settled < _COARSENINGS and tried < MAX_TRIES // 2
        better, shares = zip(*(improved(trial, plan.tol, k, coarsen) for k in range(len(layouts))))
        peaks, settled = _peaks(trial, pins, plan.tol), (settled + 1) * (max(shares) < math.inf)
        # In a flow, errors show downstream too, and would be chased without end. So ever more is
        # left to the check. The first mesh only shows where the wells are.
        bearable = _BEARABLE ** (max(settled - 2, 1) * (plan.dimension - 1)) if tried else -1.0
        if any(share > (hint.parts if hint else bearable) for share in shares):
            if hint:
                break
            coarse, layouts = None, list(better)
        elif (points := layouts[0].points + _CHECK) <= _MOST_POINTS:
            most = min(_SLACK * max(1, *shares), _MOST_SLACK)
            found = hint or Hint(plan.tol, tuple(layouts), tuple(map(tuple, peaks.tolist())), most)
            halve = plan.dimension == 1 and 2 * layouts[0].count * points <= Joined.max_points
            parts, coarse, checked = 1 + halve, trial, True
            layouts = [replace(respaced(ly, [parts] * ly.count), points=points) for ly in layouts]
        else:
            break
    raise FloatingPointError
