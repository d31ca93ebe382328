"""Many pairs on one mesh, which is refined until two degrees of its pieces agree.

A batch that no mesh of bearable cost holds is halved.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.mesh.mesh import MAX_NODES, Mesh
from torchflow.space.layout import Layout
from torchflow.space.resolution import spectral_tail
from torchflow.transitions.answers import OFFSETS, USABLE, Answers, allowance
from torchflow.transitions.batches import values_at
from torchflow.transitions.bridge import Spread
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.covering import Covering, between_walls, split
from torchflow.transitions.pairs import Pairs
from torchflow.transitions.propagation import Propagation
from torchflow.transitions.reach import reach_of

_ROUNDS = 12
_WORK, _WORK_PER_PAIR = 15.0, 0.25  # allowed for one solve, in about the seconds of one core
_MAX_LINE = 600  # nodes on a first mesh's axis: past these, two smaller meshes are cheaper
_MAX_VALUES = 10 * MAX_NODES  # of all the starts' densities together
_MAX_STEPS, _MAX_POINTS = 64, 15
_MOST = 1.3  # times the nodes: if splitting pieces would give more, their degree is raised instead
_GAIN = 0.1  # the spectral tail that a refinement aims for, over the present one
_NOISE = 1e-11  # of the peak: under this, rounding error may be all there is


def _first_points(tol: float, dimension: int) -> int:
    """With which a first piece holds a Gaussian to about `tol`. A line can afford more."""
    return min(max(round(1.5 * -math.log10(tol)), 4) + 1 + 2 * (dimension == 1), _MAX_POINTS)


def _cheapest(fine: Propagation) -> Propagation | None:
    """By matrices or by series, whichever costs less; None if neither is affordable."""
    size, count = fine.mesh.size, len(fine.pairs)
    if size > MAX_NODES // 10 or size * count > _MAX_VALUES or fine.steps > _MAX_STEPS:
        return None
    by_matrices, by_series = fine.costs()
    if not min(by_matrices, by_series) <= _WORK + _WORK_PER_PAIR * count:
        return None
    return replace(fine, matrices=by_matrices < by_series)


def _readings(covering: Covering, propagation: Propagation, u: Tensor) -> Tensor:
    """The densities u at x1, and on either side of it, as [N, 3]."""
    layouts = enumerate(propagation.layouts)
    widths = torch.stack([covering.local_widths(k, layout)[:, 1] for k, layout in layouts], 1)
    points = (covering.pairs.x1 + offset * widths for offset in OFFSETS)
    folded = map(covering.sde.domain.folded, points)
    return torch.stack([values_at(propagation.mesh, u, x) for x in folded], 1)


def _refined(covering: Covering, fine: Propagation, u: Tensor, stalled: bool) -> tuple[Layout, ...]:
    """Finer and longer layouts for the densities u. Pieces are split, unless that is most of them.
    They get more points then, or if the last refinement has `stalled`."""
    mesh, layouts, points = fine.mesh, list(fine.layouts), fine.layouts[0].points
    u = (u / (u / mesh.roots).abs().flatten(1).amax(1).view(-1, *[1] * mesh.dimension)).nan_to_num()
    lines = [between_walls(replace(layout, points=points + 2), u) for layout in layouts]
    profiles = [
        line.basis.roots[:, None] * own.basis.rows(line.basis.nodes) @ mesh.profile(u, k)
        for k, (line, own) in enumerate(zip(lines, mesh.lines))
    ]
    tail = _GAIN * max(map(spectral_tail, lines, profiles))
    finer = [split(*parts, tail) for parts in zip(layouts, lines, profiles)]
    most = math.prod(a.count / b.count for a, b in zip(finer, layouts)) > _MOST ** len(layouts)
    layouts = layouts if most and points < _MAX_POINTS else finer
    points += 2 * ((most or stalled) and points < _MAX_POINTS)
    stay = float((covering.pairs.duration / covering.times).max())
    for k, layout in enumerate(layouts):
        heights = mesh.profile(u / mesh.roots, k)[[0, -1]].abs().amax(1).tolist()
        for side, end, height in zip((-1, 1), (0, -1), heights):
            if layout.exempt[end]:  # `split` leaves it alone, but a pair may end in it
                layout = layout.cut([layout.edges[end] - side * layout.lengths[end] / 2])
            if stay * height > covering.sde.plan.tol / 100:
                layout = layout.extended(side)
        layouts[k] = replace(layout.broken(covering.breaks(k, layout)), points=points)
    return tuple(layouts)


def _mass_where_undefined(mesh: Mesh, u: Tensor, undefined: Tensor) -> Tensor:
    weights = undefined * mesh.roots * math.exp(mesh.log_volume)
    masses = (u * weights).flatten(1).sum(1).abs()
    if (masses > 10 * USABLE).any():
        raise Breakdown(
            "the drift or the diffusion is undefined (NaN, infinite or negative) where paths from "
            "x0 go",
            "Define it there, or give a grid with a wall",
        )
    return masses


def _refine(
    covering: Covering, fine: Propagation, pairs: Pairs, index: Tensor, answers: Answers
) -> None:
    """Offer answers for the pairs `index`, from `fine` and from as many finer meshes as needed."""
    sde, tol, worst = covering.sde, covering.sde.plan.tol, math.inf
    floor = _NOISE if pairs.dimension == 1 else tol / 100
    for _ in range(_ROUNDS):
        coarse, mesh = replace(fine, fine=False), fine.mesh
        rough = _readings(covering, coarse, coarse.densities()[0])
        u, undefined = fine.densities()
        values = _readings(covering, fine, u)
        normal = 1 / (math.sqrt(2 * math.pi) * covering.widths[:, 1]).prod(1)
        peak, density = (u / mesh.roots).abs().flatten(1).amax(1).minimum(normal), values[:, 0]
        errors = ((values - rough).abs() / values.maximum(density[:, None])).amax(1)
        errors *= max(covering.understatement(*axis) for axis in enumerate(fine.layouts))
        errors = errors.where(density > _NOISE * peak, math.inf).nan_to_num(math.inf, math.inf)
        if undefined.any():
            errors = errors.maximum(_mass_where_undefined(mesh, u, undefined))
        settled = errors <= allowance(tol, (peak / density).log())
        attach = partial(replace(fine, pairs=pairs[index]).attached, density.log())
        answers.offer(index, errors, settled, attach)
        # A density that both meshes find negligible is bounded, and past the floor it is given up.
        bound = torch.cat([values, rough], 1).abs().amax(1)
        answers.note_bound(index, bound.where(bound < tol * peak, math.nan).log())
        left = ~settled & ~(bound < floor * peak) & (peak != 0)
        answers.note_bound(index[peak == 0], peak[peak == 0] + math.log(torch.finfo(u.dtype).tiny))
        if not left.any():
            return
        before, worst = worst, float(errors[left].median())
        covering, index, layouts, steps = covering[left], index[left], fine.layouts, fine.steps
        in_space = True
        if sde.steady:
            steps = min(2 * steps, _MAX_STEPS)
        else:
            # The coarse mesh with the fine steps tells the error in time from that in space.
            slower = replace(coarse[left], steps=steps + steps // 2)
            again = _readings(covering, slower, slower.densities()[0])
            of_time, of_space = (
                float(((again - other[left]).abs().amax(1) / peak[left]).max())
                for other in (rough, values)
            )
            steps = 2 * steps if of_time > min(tol, of_space) / 3 else steps
            in_space = not of_space < of_time / 10
        if in_space:
            with torch.no_grad():
                layouts = _refined(covering, fine, u[left], stalled=not worst < before / 2)
        if not (finer := _cheapest(Propagation(sde, covering.pairs, layouts, steps, fine=True))):
            return
        fine = finer


def on_shared_meshes(
    sde: Sde,
    pairs: Pairs,
    spreads: tuple[Spread, Spread],
    unit: Tensor,
    index: Tensor,
    answers: Answers,
) -> None:
    """Answer for those of the pairs `index` that a mesh of bearable cost can hold."""
    if not len(index):
        return
    some, relaxations = pairs[index].detach(), spreads[0].relaxations[index]
    reach = reach_of(sde, some, unit[index], relaxations)
    if reach.beyond.any():
        answers.put_in_tail(index[reach.beyond])
        return on_shared_meshes(sde, pairs, spreads, unit, index[~reach.beyond], answers)
    widths = torch.stack([spread.widths[index] for spread in spreads], 1)
    covering = Covering(sde, some, widths, some.duration / relaxations.clamp_min(1))
    points = _first_points(sde.plan.tol, pairs.dimension)
    with torch.no_grad():
        found = [covering.first(k, reach, points) for k in range(pairs.dimension)]
    if len(layouts := tuple(filter(None, found))) == len(found):
        fine = Propagation(sde, some, layouts, steps=2, fine=True)
        if (len(index) == 1 or max(fine.mesh.shape) <= _MAX_LINE) and (chosen := _cheapest(fine)):
            return _refine(covering, chosen, pairs, index, answers)
    if len(index) > 1:
        extents = (some.x0.amax(0) - some.x0.amin(0)) / covering.width
        for half in some.x0[:, int(extents.argmax())].argsort().chunk(2):
            on_shared_meshes(sde, pairs, spreads, unit, index[half], answers)
