"""A density's steady state in one or two variables, as the null vector of its operator."""

import math
from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from torchflow.control import cutting
from torchflow.control.state import Plan, State
from torchflow.engines.base import finished
from torchflow.fields.expansion import Expansion
from torchflow.mesh.long_march import can_leap
from torchflow.mesh.rare import resolving
from torchflow.mesh.rare.exchange import Exchange
from torchflow.mesh.rare.trial import Trial
from torchflow.space.layout import Domain, Layout
from torchflow.steady import wells

_FOREVER = 1e250  # the shift, in relaxation times
_EXCHANGING = 1e20  # the least slowest rate, times the shift: the start's shares are then forgotten
_RARE = 1e-6  # of the fastest rate: a slower one is that of real wells, whichever the pins are
_MARKS = (-5.0, -2.5, 0.0, 2.5, 5.0)  # the first edges around a well, in its widths
_ON_THE_WAY = 256  # points between two wells


def _first_layout(domain: Domain, places: Tensor, widths: Tensor, points: int) -> Layout:
    marks = places[:, None] + widths[:, None] * places.new_tensor(_MARKS)
    marks, order = marks.clamp(domain.low, domain.high).flatten().sort()
    gaps, edges = widths.repeat_interleave(len(_MARKS))[order].tolist(), [float(marks[0])]
    for mark, gap in zip(marks.tolist(), gaps):
        edges += [mark] * (mark - edges[-1] > gap or mark == domain.high)
    layout = Layout.covering(domain, edges, points)
    return layout.reaching(-math.inf, math.inf) if domain.periodic else layout


def null_vector(plan: Plan, t: float, start: Expansion) -> tuple[Expansion, float] | None:
    """With the start's mass, and its residual ‖A u‖ / ‖u‖. None if the user chose the points, if
    nothing holds the mass, if the wells exchange none, or if no mesh resolves their passes."""
    if start.chart.user_sized or not can_leap(plan):
        return None
    like, domains = start.chart.like, [line.domain for line in start.chart.lines]
    places, widths = (part.double() for part in wells.attractors(plan, t, start))
    if plan.model.gaussian and len(places) < 2 and all(line.free for line in start.chart.lines):
        return None  # the closed form is better
    if not len(places):
        if any(domain.length == math.inf for domain in domains):
            return None
        ranges = places.new_tensor([[(one.low, one.length) for one in domains]])
        places, widths = ranges[..., 0] + ranges[..., 1] / 2, ranges[..., 1] / 5
    values = plan.model.values(places.new_tensor(t), places + widths / 8)
    rate = float((values.matrices.diagonal(0, -2, -1) / widths**2).nan_to_num(0, 0, 0).max())
    if not rate > 0:
        return None
    singular, layouts = cutting.singular_walls(plan, start, t), []
    points = resolving.points_in_a_piece(plan)
    for k, domain in enumerate(domains):
        layout = _first_layout(domain, places[:, k], widths[:, k], points)
        if walls := singular.get(k):
            layout = replace(layout, singular=walls.singular, gaps=walls.gaps)
            for end, wall in compress(((0, domain.low), (-1, domain.high)), walls.singular):
                layout = layout.reaching(wall, wall).graded(end)
        layouts.append(layout)
    way = torch.linspace(0, 1, _ON_THE_WAY, dtype=places.dtype, device=places.device)
    passes = places[:1].lerp(places[:, None], way[:, None]).flatten(0, 1)

    def ask(exchange: Exchange) -> Trial:
        roots = exchange.operator.mesh.roots.flatten()
        u = exchange(roots[None])
        slowest = min(exchange.slowest_rate, rate)
        return Trial(exchange, u / (u @ roots), u[:0], slowest, passes, min(slowest, _RARE * rate))

    try:
        trial = resolving.resolved(plan, layouts, places, _FOREVER / rate, ask)[1]
    except FloatingPointError:
        return None
    if trial.flux * trial.exchange.shift < _EXCHANGING:
        return None
    u, mesh = trial.answers.view(trial.mesh.shape), resolving.apart(trial.mesh)
    sign = float(start.chart.mass(start.train)[0].sign())
    found = mesh.expansion(sign * u, max(plan.tol / 10, plan.floor), plan.tol, like)
    found = cutting.smoothed(plan, State(t, found)).expansion
    found = finished(found, start.log_mass, plan.tol, standard=False)
    return found, float(replace(trial.exchange.operator, mesh=mesh)(u).norm() / u.norm())
