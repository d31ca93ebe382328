"""Many pairs on one mesh, which is refined until two degrees of its pieces agree."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.mesh.mesh import MAX_NODES
from torchflow.transitions.answers import NEARLY, USABLE, Answers, allowance
from torchflow.transitions.bridge import Spread
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.generator import contracted
from torchflow.transitions.layout import Cuts, Layout
from torchflow.transitions.pairs import Pairs
from torchflow.transitions.pieces import Pieces
from torchflow.transitions.propagation import Propagation
from torchflow.transitions.reach import reach_of

_ROUNDS = 12
_WORK, _WORK_PER_PAIR = 15.0, 0.25  # allowed for one solve, in about the seconds of one core
_POLISH = 0.15  # of that, once every pair has a usable answer
_MAX_LINE = 600  # nodes on a first mesh's axis: past these, two smaller meshes are cheaper
_MAX_VALUES = 10 * MAX_NODES  # of all the starts' densities together
_MAX_STEPS, _MAX_DEGREE = 64, 14
_MOST = 1.3  # times the nodes: if splitting pieces would give more, their degree is raised instead
_UNEVEN = 16.0  # durations that differ by more are not kept together if a batch is divided
_BESIDE = 0.25  # standard deviations: two degrees may agree at x1 by chance, but not also here
_MARKED = 0.03  # of the largest spectral tail: a piece with more is split
_NOISE = 1e-11  # of the peak: under this, rounding error may be all there is


def _first_degree(layout: Layout) -> int:
    """At which a first piece holds a Gaussian to about `tol`. A line can afford more."""
    digits = -math.log10(layout.sde.plan.tol)
    return min(max(round(1.5 * digits), 4) + 2 * (layout.pairs.dimension == 1), _MAX_DEGREE)


def _propagation(
    layout: Layout, cuts: list[Cuts], degree: int, steps: int, fine: bool
) -> Propagation:
    axes = tuple(Pieces.between(axis.edges, degree + 2 * fine, axis.ends) for axis in cuts)
    return Propagation(layout.sde, layout.pairs, axes, steps + fine * (steps // 2), not fine)


def _affordable(propagation: Propagation, share: float = 1.0) -> bool:
    size, count = propagation.mesh.size, len(propagation.pairs)
    if size > MAX_NODES // 10 or size * count > _MAX_VALUES or propagation.steps > _MAX_STEPS:
        return False
    return min(propagation.costs()) <= share * (_WORK + _WORK_PER_PAIR * count)


def _at_nodes(propagation: Propagation, u: Tensor) -> Tensor:
    for k, axis in enumerate(propagation.axes):
        u = propagation.mesh.apply(axis.to_nodes, u, k)
    return u


def _readings(layout: Layout, cuts: list[Cuts], propagation: Propagation, u: Tensor) -> Tensor:
    """[N, 3]: at x1, and on either side of it."""
    widths = torch.stack([layout.local_widths(k, axis)[:, 1] for k, axis in enumerate(cuts)], 1)
    points = (layout.pairs.x1 + offset * widths for offset in (0, -_BESIDE, _BESIDE))
    folded = map(layout.sde.domain.folded, points)
    return torch.stack([contracted(u, propagation.rows(x)) for x in folded], 1)


def _refined(
    layout: Layout, cuts: list[Cuts], fine: Propagation, u: Tensor, everywhere: bool
) -> tuple[list[Cuts], list[tuple[int, int]]]:
    """Finer cuts for the densities u at the nodes, each relative to its peak, and the axes and
    sides that they reach the open ends of."""
    tails, result, reached, tol = [], [], [], layout.sde.plan.tol
    lines = [u.movedim(k + 1, -1).reshape(-1, axis.n) for k, axis in enumerate(fine.axes)]
    for k, (axis, values) in enumerate(zip(fine.axes, lines)):
        top = values.unflatten(1, (-1, axis.piece.n)) @ axis.piece.analysis[-2:].T
        # A short piece holds little of the mass, however singular the density is on it.
        tails.append(
            top.abs().amax((0, 2)) * (axis.lengths / layout.widths[..., k].min()).clamp_max(1)
        )
    level = 0.0 if everywhere else _MARKED * float(torch.cat(tails).max())
    stay = float((layout.pairs.duration / layout.times).max())
    for k, (line, values, tail) in enumerate(zip(cuts, lines, tails)):
        line = layout.split(k, line, (tail >= level) & (tail > tol**2 / 100) | everywhere)
        for side in (0, 1):
            if line.ends[side] == "open" and stay * values[:, -side].abs().max() > tol / 100:
                reached.append((k, side))
        result.append(line)
    return result, reached


def _refine(
    layout: Layout, cuts: list[Cuts], pairs: Pairs, index: Tensor, answers: Answers
) -> None:
    tol, steps, worst = layout.sde.plan.tol, 2, math.inf
    degree, polishing = _first_degree(layout), False
    floor = _NOISE if len(cuts) == 1 else tol / 100
    for _ in range(_ROUNDS):
        coarse, fine = (_propagation(layout, cuts, degree, steps, fine) for fine in (False, True))
        if not _affordable(fine, _POLISH if polishing else 1.0):
            break
        by_matrices, by_series = fine.costs()
        matrices = by_matrices < by_series
        rough = _readings(layout, cuts, coarse, coarse.densities(matrices)[0])
        u, undefined = fine.densities(matrices)
        values, u = _readings(layout, cuts, fine, u), _at_nodes(fine, u)
        normal = 1 / (math.sqrt(2 * math.pi) * layout.widths[:, 1]).prod(1)
        peak, density = u.abs().flatten(1).amax(1).minimum(normal), values[:, 0]
        errors = ((values - rough).abs() / values.maximum(density[:, None])).amax(1)
        errors = errors.where(density > _NOISE * peak, math.inf).nan_to_num(math.inf, math.inf)
        if undefined.any():
            stray = (u * undefined * fine.mesh.weights).flatten(1).sum(1).abs()
            errors = errors.maximum(stray)
            if (stray > 10 * USABLE).any():
                raise Breakdown(
                    "the drift or the diffusion is undefined (NaN, infinite or negative) where "
                    "paths from x0 go",
                    "Define it there, or give a grid with a wall",
                )
        settled = errors <= allowance(tol, (peak / density).log())
        attach = partial(replace(fine, pairs=pairs[index]).attached, matrices, density.log())
        answers.offer(index, errors, settled, attach)
        bound = torch.cat([values, rough], 1).abs().amax(1)
        answers.note_bound(index, bound.where(bound < tol * peak, math.nan).log())
        left = ~settled & ~(bound < floor * peak) & (peak != 0)
        answers.note_bound(index[peak == 0], peak[peak == 0] + math.log(torch.finfo(u.dtype).tiny))
        if not left.any():
            break
        before, worst = worst, float(errors[left].median())
        layout = Layout(layout.sde, layout.pairs[left], layout.widths[left], layout.times[left])
        u, index = (
            (u[left] / peak[left].view(-1, *[1] * len(cuts))).nan_to_num(1, 1, 1),
            index[left],
        )
        if layout.sde.steady:
            steps = min(fine.steps, _MAX_STEPS // 2)
        else:
            # Whether it is the steps in time that are too long shows on the coarse mesh.
            slower = replace(coarse, pairs=layout.pairs, steps=fine.steps)
            again = _readings(layout, cuts, slower, slower.densities(matrices)[0])
            in_time, in_space = (
                (again - other[left]).abs().amax(1) / peak[left] for other in (rough, values)
            )
            steps = 2 * steps if in_time.max() > min(tol, float(in_space.max())) / 3 else steps
            if in_space.max() < in_time.max() / 10:
                continue
        finer, longer = _refined(layout, cuts, fine, u, everywhere=USABLE > worst > before / 2)
        growth = math.prod(
            (len(new.edges) - 1) / (len(old.edges) - 1) for new, old in zip(finer, cuts)
        )
        if growth > _MOST ** len(cuts) and degree < _MAX_DEGREE:
            finer, degree = cuts, degree + 2
        cuts = list(finer)
        for k, side in longer:
            cuts[k] = layout.extended(k, cuts[k], side)
        polishing = bool(errors[left].max() < NEARLY)


def _halves(pairs: Pairs, widths: Tensor) -> tuple[Tensor, ...]:
    if pairs.duration.max() > _UNEVEN * pairs.duration.min():
        return pairs.duration.argsort().chunk(2)
    extents = (pairs.x0.amax(0) - pairs.x0.amin(0)) / widths.flatten(0, 1).median(0).values
    return pairs.x0[:, int(extents.argmax())].argsort().chunk(2)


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
    layout = Layout(sde, some, widths, some.duration / relaxations.clamp_min(1))
    with torch.no_grad():
        found = [layout.first(k, reach) for k in range(pairs.dimension)]
    if len(cuts := [axis for axis in found if axis is not None]) == len(found):
        fine = _propagation(layout, cuts, _first_degree(layout), 2, True)
        if (len(index) == 1 or max(fine.mesh.shape) <= _MAX_LINE) and _affordable(fine):
            return _refine(layout, cuts, pairs, index, answers)
    if len(index) > 1:
        for half in _halves(some, widths):
            on_shared_meshes(sde, pairs, spreads, unit, index[half], answers)
