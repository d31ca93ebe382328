"""Many pairs on one mesh, which is refined until two degrees of its pieces agree.

A batch that no mesh of bearable cost holds is halved. Unlikely pairs are set aside for a mesh of
their own, with a small budget, so that they cannot hold up the rest.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchflow.space.layout import Layout
from torchflow.space.resolution import spectral_tail
from torchflow.transitions.answers import OFFSETS, USABLE, Answers
from torchflow.transitions.batches import values_at
from torchflow.transitions.bridge import Spread
from torchflow.transitions.budget import Budget
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.covering import Covering, between_walls, split
from torchflow.transitions.pairs import Pairs
from torchflow.transitions.propagation import Propagation
from torchflow.transitions.reach import reach_of

_ROUNDS = 12
_MAX_LINE = 600  # nodes on a first mesh's axis: past these, two smaller meshes are cheaper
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
        layouts[k] = layout.broken(covering.breaks(k, layout) or ())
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


@dataclass(frozen=True, eq=False)
class SharedMeshes:
    """Meshes for some of a call's `pairs`, which all draw on one `budget`."""

    sde: Sde
    pairs: Pairs
    spreads: tuple[Spread, Spread]  # from x0 and from x1
    unit: Tensor
    answers: Answers
    budget: Budget

    def solve(self, index: Tensor) -> None:
        """Answer for those of the pairs `index` that a mesh of bearable cost can hold. Either all
        of them are unlikely or none is, and those that turn out so are left for a later call."""
        if not len(index) or not self.budget.allows_a_layout():
            return
        sde, some, answers = self.sde, self.pairs[index].detach(), self.answers
        d, relaxations = some.dimension, self.spreads[0].relaxations[index]
        widths = torch.stack([spread.widths[index] for spread in self.spreads], 1)
        deep = d == 1 and bool(answers.unlikely[index].all())
        reach = reach_of(sde, some, self.unit[index], relaxations)
        answers.unlikely[index[reach.beyond]] = True
        answers.note_bound(index[reach.beyond], -widths[reach.beyond, 1].log().sum(1))
        if reach.beyond.any() and not deep:
            return self.solve(index[~reach.beyond])
        covering = Covering(sde, some, widths, some.duration / relaxations.clamp_min(1))
        with torch.no_grad():
            found = [covering.first(k, reach, _first_points(answers.tol, d)) for k in range(d)]
        if len(layouts := tuple(filter(None, found))) == d:
            # One implicit step of many relaxation times would spread its rounding over the tail.
            steps = 2 + int(relaxations.nan_to_num(0, 0).max()) * (deep and sde.steady)
            fine = Propagation(sde, some, layouts, steps, fine=True)
            small = len(index) == 1 or max(fine.shape) <= _MAX_LINE
            if small and (chosen := self.budget.cheapest(fine, deep)):
                return self._refine(covering, chosen, index)
        elif not some.alike:
            for kinds in some.kinds.unique().chunk(2):
                self.solve(index[(some.kinds >= kinds[0]) & (some.kinds <= kinds[-1])])
            return
        if len(index) > 1:
            extents = (some.x0.amax(0) - some.x0.amin(0)) / covering.width
            for half in some.x0[:, int(extents.argmax())].argsort().chunk(2):
                self.solve(index[half])

    def _refine(self, covering: Covering, fine: Propagation, index: Tensor) -> None:
        """Offer answers for the pairs `index`, from `fine` and from finer meshes as needed."""
        sde, pairs, answers, budget = self.sde, self.pairs, self.answers, self.budget
        tol, before = answers.tol, torch.full_like(covering.times, math.inf)
        aside, d = bool(answers.unlikely[index].all()), pairs.dimension
        noise = _UNDERFLOW if (deep := aside and d == 1) else _NOISE
        floor = noise if d == 1 else tol / 100
        for _ in range(_ROUNDS):
            coarse, mesh = replace(fine, fine=False), fine.mesh
            rough = _readings(covering, coarse, coarse.densities()[0])
            u, undefined = fine.densities()
            density = (values := _readings(covering, fine, u))[:, 0]
            normal = 1 / (math.sqrt(2 * math.pi) * covering.widths[:, 1]).prod(1)
            peak = (u / mesh.roots).abs().flatten(1).amax(1).minimum(normal)
            errors = ((values - rough).abs() / values.maximum(density[:, None])).amax(1)
            errors *= max(covering.understatement(*axis) for axis in enumerate(fine.layouts))
            errors = errors.where(density > noise * peak, math.inf).nan_to_num(math.inf, math.inf)
            if undefined.any():
                errors = errors.maximum(_mass_where_undefined(fine, u, undefined))
            attach = partial(replace(fine, pairs=pairs[index]).attached, density.log())
            needy = int((~answers.settled[index]).sum())
            answers.offer(index, errors, (peak / density).log(), attach)
            budget.reward(needy - int((~answers.settled[index]).sum()))
            # A density that both meshes find negligible is bounded, and given up past the floor.
            bound = torch.cat([values, rough], 1).abs().amax(1)
            answers.note_bound(index, bound.where(bound < tol * peak, math.nan).log())
            answers.unlikely[index] |= bound < _DEEP * peak
            left = answers.improvable[index] & (answers.unlikely[index] == aside)
            left &= ~(bound < floor * peak) & (peak != 0)
            answers.ceilings[index[peak == 0]] = math.log(torch.finfo(u.dtype).tiny)
            if not left.any():
                return
            stalled = not (errors / before)[left].nan_to_num(1).median() < 1 / 2
            covering, index, before = covering[left], index[left], errors[left]
            layouts, steps, in_space = fine.layouts, fine.steps, True
            if sde.steady:
                steps = 2 * steps if deep or steps < _MAX_STEPS else steps
            else:
                # The coarse mesh with the fine steps tells the error in time from that in space.
                slower = replace(coarse[left], steps=steps + steps // 2)
                again = _readings(covering, slower, slower.densities()[0])
                size = bound if deep else peak
                gaps = (again - torch.stack([rough, values])[:, left]) / size[left, None]
                of_time, of_space = gaps.abs().amax((1, 2))
                steps = 2 * steps if of_time > of_space.clamp_max(tol) / 3 else steps
                in_space = not of_space < of_time / 10
                if steps > _MAX_STEPS:
                    return
            if in_space:
                layouts = _refined(covering, fine, u[left], stalled, deep)
            finer = Propagation(sde, covering.pairs, layouts, steps, fine=True)
            # Deep in the tail, the errors say nothing until the way there is resolved.
            promising = deep or not (stalled or answers.settled[index].all())
            if not (chosen := budget.cheapest(finer, deep, promising)):
                return
            fine = chosen
