"""Many pairs on one mesh, which is refined until two degrees of its pieces agree.

A batch that no mesh of bearable cost holds is halved. Unlikely pairs are set aside for a mesh of
their own, with a small budget, so that they cannot hold up the rest.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchflow.mesh.mesh import MAX_NODES
from torchflow.space.layout import Layout
from torchflow.space.resolution import spectral_tail
from torchflow.transitions.answers import OFFSETS, USABLE, Answers
from torchflow.transitions.batches import values_at
from torchflow.transitions.bridge import Spread
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.covering import Covering, between_walls, split
from torchflow.transitions.pairs import Pairs
from torchflow.transitions.propagation import Propagation
from torchflow.transitions.reach import reach_of

_ROUNDS = 12
# Allowed for one solve, in about the seconds of one core: on a line, and otherwise. The halves of a
# batch share this.
_WORK, _WORK_PER_PAIR = (4.0, 15.0), 0.25
_LITTLE_WORK = (0.4, 1.5)  # the same, if each pair is unlikely or already has an answer
_STALLED = 0.1  # of the work, after a refinement that has not halved the errors
_LAYOUT_WORK = 0.05  # to lay out a mesh
_MAX_LINE = 600  # nodes on a first mesh's axis: past these, two smaller meshes are cheaper
_MAX_VALUES = 10 * MAX_NODES  # of all the starts' densities together
_MAX_STEPS, _MAX_POINTS = 64, 15
_MOST = 1.3  # times the nodes: if splitting pieces would give more, their degree is raised instead
_BEYOND = 2.0  # standard deviations past x1, within which an error would still reach it
_GAIN = 0.1  # the spectral tail that a refinement aims for, over the present one
# Of the peak: the density of an unlikely pair, and what may be all rounding error. The matrices of
# a line decay from their diagonals, so products keep a relative accuracy until they underflow.
_DEEP, _NOISE, _UNDERFLOW = 1e-5, 1e-11, 1e-250


def _first_points(tol: float, dimension: int) -> int:
    """With which a first piece holds a Gaussian to about `tol`. A line can afford more."""
    return min(max(round(1.5 * -math.log10(tol)), 4) + 1 + 2 * (dimension == 1), _MAX_POINTS)


def _budget(answers: Answers, index: Tensor, dimension: int, share: float) -> float:
    """The work that a solve for the pairs `index` is worth, with that `share` of their batch's."""
    needy = int((~answers.unlikely[index] & ~answers.settled[index]).sum())
    work = share * _WORK[dimension > 1] + _WORK_PER_PAIR * needy if needy else 0.0
    # Where most pairs are unlikely the parameters are far off, and the rest matter little.
    likely = 1 - float(answers.unlikely.double().mean())
    return max(likely * work, share * _LITTLE_WORK[dimension > 1])


def _cheapest(fine: Propagation, budget: float, deep: bool) -> Propagation | None:
    """By matrices or by series, whichever costs less; None if neither is affordable. A series is
    right only relative to the peak, so it does not serve `deep` in the tail."""
    size, count = fine.mesh.size, len(fine.pairs)
    if size > MAX_NODES // 10 or size * count > _MAX_VALUES:
        return None
    by_matrices, by_series = fine.costs()
    by_series = math.inf if deep else by_series
    if not min(by_matrices, by_series) <= budget:
        return None
    return replace(fine, matrices=by_matrices < by_series)


def _readings(covering: Covering, propagation: Propagation, u: Tensor) -> Tensor:
    """The densities u at x1, and on either side of it, as [N, 3]."""
    layouts = enumerate(propagation.layouts)
    widths = torch.stack([covering.local_widths(k, layout)[:, 1] for k, layout in layouts], 1)
    points = (covering.pairs.x1 + offset * widths for offset in OFFSETS)
    folded = map(covering.sde.domain.folded, points)
    return torch.stack([values_at(propagation.mesh, u, x) for x in folded], 1)


def _where_rough(fine: Propagation, u: Tensor, stalled: bool) -> list[Layout]:
    """Finer layouts for the densities u, whose peaks are 1. Pieces are split, unless that is most
    of them. They get more points then, or if the last refinement has `stalled`."""
    mesh, layouts, points = fine.mesh, list(fine.layouts), fine.layouts[0].points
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
    return [replace(layout, points=points) for layout in layouts]


def _along_the_way(covering: Covering, fine: Propagation, u: Tensor) -> list[Layout]:
    """The line with every piece halved that lies between a pair's ends and its density's peak. On
    the way to a point z deviations out, the density changes by a factor of e in 1 / z of one."""
    (layout,), pairs = fine.layouts, covering.pairs
    peaks = fine.mesh.points[(u / fine.mesh.roots).argmax(1)]
    margin, edges = _BEYOND * covering.widths[:, 1], u.new_tensor(layout.edges)
    low, high = torch.cat([pairs.x0, peaks, pairs.x1 - margin, pairs.x1 + margin], 1).aminmax(dim=1)
    passed = ((edges[1:] > low[:, None]) & (edges[:-1] < high[:, None])).any(0)
    passed |= layout.domain.periodic  # the way may be either way round
    return [layout.cut(((edges[1:] + edges[:-1]) / 2)[passed].tolist())]


@torch.no_grad()
def _refined(
    covering: Covering, fine: Propagation, u: Tensor, stalled: bool, deep: bool
) -> tuple[Layout, ...]:
    """Finer and longer layouts for the densities u, which may be read `deep` in their tails."""
    mesh, stay = fine.mesh, float((covering.pairs.duration / covering.times).max())
    u = (u / (u / mesh.roots).abs().flatten(1).amax(1).view(-1, *[1] * mesh.dimension)).nan_to_num()
    layouts = _along_the_way(covering, fine, u) if deep else _where_rough(fine, u, stalled)
    for k, layout in enumerate(layouts):
        heights = mesh.profile(u / mesh.roots, k)[[0, -1]].abs().amax(1).tolist()
        for side, end, height in zip((-1, 1), (0, -1), heights):
            if layout.exempt[end]:  # `split` leaves it alone, but a pair may end in it
                layout = layout.cut([layout.edges[end] - side * layout.lengths[end] / 2])
            if stay * height > covering.sde.plan.tol / 100:
                layout = layout.extended(side)
        layouts[k] = layout.broken(covering.breaks(k, layout))
    return tuple(layouts)


def _mass_where_undefined(fine: Propagation, u: Tensor, undefined: Tensor) -> Tensor:
    weights = undefined * fine.mesh.roots * math.exp(fine.mesh.log_volume)
    masses = (u * weights).flatten(1).sum(1).abs()
    fine.pairs.require(
        ~(masses > 10 * USABLE),
        "the drift or the diffusion is undefined (NaN, infinite or negative) where its paths go",
        "Define it there, or give a grid with a wall",
    )
    return masses


def _refine(
    covering: Covering,
    fine: Propagation,
    pairs: Pairs,
    index: Tensor,
    answers: Answers,
    share: float,
) -> None:
    """Offer answers for the pairs `index`, from `fine` and from as many finer meshes as needed."""
    sde, tol, before = covering.sde, answers.tol, torch.full_like(covering.times, math.inf)
    aside, d = bool(answers.unlikely[index].all()), pairs.dimension
    noise = _UNDERFLOW if (deep := aside and d == 1) else _NOISE
    floor = noise if d == 1 else tol / 100
    for _ in range(_ROUNDS):
        coarse, mesh = replace(fine, fine=False), fine.mesh
        rough = _readings(covering, coarse, coarse.densities()[0])
        u, undefined = fine.densities()
        values = _readings(covering, fine, u)
        normal = 1 / (math.sqrt(2 * math.pi) * covering.widths[:, 1]).prod(1)
        peak, density = (u / mesh.roots).abs().flatten(1).amax(1).minimum(normal), values[:, 0]
        errors = ((values - rough).abs() / values.maximum(density[:, None])).amax(1)
        errors *= max(covering.understatement(*axis) for axis in enumerate(fine.layouts))
        errors = errors.where(density > noise * peak, math.inf).nan_to_num(math.inf, math.inf)
        if undefined.any():
            errors = errors.maximum(_mass_where_undefined(fine, u, undefined))
        attach = partial(replace(fine, pairs=pairs[index]).attached, density.log())
        answers.offer(index, errors, (peak / density).log(), attach)
        # A density that both meshes find negligible is bounded, and past the floor it is given up.
        bound = torch.cat([values, rough], 1).abs().amax(1)
        answers.note_bound(index, bound.where(bound < tol * peak, math.nan).log())
        answers.unlikely[index] |= bound < _DEEP * peak
        left = answers.improvable[index] & (answers.unlikely[index] == aside)
        left &= ~(bound < floor * peak) & (peak != 0)
        answers.note_bound(index[peak == 0], peak[peak == 0] + math.log(torch.finfo(u.dtype).tiny))
        if not left.any():
            return
        stalled, before = not (errors / before)[left].nan_to_num(1).median() < 1 / 2, errors[left]
        covering, index, layouts, steps = covering[left], index[left], fine.layouts, fine.steps
        in_space = True
        if sde.steady:
            steps = 2 * steps if deep or steps < _MAX_STEPS else steps
        else:
            # The coarse mesh with the fine steps tells the error in time from that in space.
            slower = replace(coarse[left], steps=steps + steps // 2)
            again = _readings(covering, slower, slower.densities()[0])
            of_time, of_space = (
                float(((again - other[left]).abs().amax(1) / (bound if deep else peak)[left]).max())
                for other in (rough, values)
            )
            steps = 2 * steps if of_time > min(tol, of_space) / 3 else steps
            in_space = not of_space < of_time / 10
            if steps > _MAX_STEPS:
                return
        if in_space:
            layouts = _refined(covering, fine, u[left], stalled, deep)
        finer = Propagation(sde, covering.pairs, layouts, steps, fine=True)
        # Deep in the tail, the errors say nothing until the way there is resolved.
        budget = _budget(answers, index, d, share) * (_STALLED if stalled and not deep else 1)
        if not (chosen := _cheapest(finer, budget, deep)):
            return
        fine = chosen


def on_shared_meshes(
    sde: Sde,
    pairs: Pairs,
    spreads: tuple[Spread, Spread],
    unit: Tensor,
    index: Tensor,
    answers: Answers,
    share: float = 1.0,
) -> None:
    """Answer for those of the pairs `index` that a mesh of bearable cost can hold. Either all of
    them are unlikely or none is, and those that turn out so are left for a later call."""
    d = pairs.dimension
    if not len(index) or (budget := _budget(answers, index, d, share)) < 2 * _LAYOUT_WORK:
        return
    some, relaxations = pairs[index].detach(), spreads[0].relaxations[index]
    widths = torch.stack([spread.widths[index] for spread in spreads], 1)
    reach, deep = (
        reach_of(sde, some, unit[index], relaxations),
        d == 1 and bool(answers.unlikely[index].all()),
    )
    if reach.beyond.any():
        far = index[reach.beyond]
        answers.unlikely[far] = True
        answers.note_bound(far, -widths[reach.beyond, 1].log().sum(1))
        if not deep:
            return on_shared_meshes(sde, pairs, spreads, unit, index[~reach.beyond], answers, share)
    covering = Covering(sde, some, widths, some.duration / relaxations.clamp_min(1))
    points = _first_points(sde.plan.tol, d)
    with torch.no_grad():
        found = [covering.first(k, reach, points) for k in range(d)]
    if len(layouts := tuple(filter(None, found))) == len(found):
        # An implicit step of many relaxation times would spread its rounding error over the tail.
        steps = 2 + int(relaxations.nan_to_num(0, 0).max()) * (deep and sde.steady)
        fine = Propagation(sde, some, layouts, steps, fine=True)
        small = len(index) == 1 or max(fine.mesh.shape) <= _MAX_LINE
        if small and (chosen := _cheapest(fine, budget, deep)):
            return _refine(covering, chosen, pairs, index, answers, share)
    if len(index) > 1:
        extents = (some.x0.amax(0) - some.x0.amin(0)) / covering.width
        for half in some.x0[:, int(extents.argmax())].argsort().chunk(2):
            on_shared_meshes(sde, pairs, spreads, unit, index[half], answers, share / 2)
