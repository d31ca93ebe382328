"""Choose a method for each pair, and report the pairs that none resolves.

An affine SDE has a closed form. Otherwise a pair is solved on a mesh that it shares with others, or
on a window of its own; what one of these leaves unresolved, the other tries. A pair far in the tail
gets a Gaussian stand-in and a warning.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchflow.boundary import guarded
from torchflow.control.state import Plan
from torchflow.errors import warn
from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.randomness import Randomness
from torchflow.sde.region import Region
from torchflow.space.grid import Grid
from torchflow.transitions import affine, schedule
from torchflow.transitions.answers import USABLE, Answers
from torchflow.transitions.bridge import bridge_for, natural_units, spread_from, stand_in
from torchflow.transitions.budget import FAR_OFF, ORDINARY, OUTLYING, Budget
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs, checked
from torchflow.transitions.response import fineness
from torchflow.transitions.sharing import SharedMeshes
from torchflow.transitions.stretching import stretched
from torchflow.transitions.thresholds import has_a_moving_jump
from torchflow.transitions.windows import on_windows

_PROBES = 32  # points at which the coefficients are first tried
# Actions, or half the squared distances in standard deviations: of a pair that is worth little work
# and may have a stand-in, of one that is kept off the others' mesh, and of one that is not tried.
_UNLIKELY, _APART, _FAR = 12.0, 20.0, 400.0
# Past this action only the nearest few pairs are tried: so many in one, two and three dimensions.
_COSTLY, _FEW = 40.0, (64, 4, 0)
_HANDFUL = 8  # unlikely pairs: so many may be outliers, even in a short series
_LONG = 5.0  # relaxation times, past which one Gaussian says little of a transition
_NEARLY = 2e-3  # an error that is not worth a shared mesh, above one dimension
_WIDE = 100.0  # the data's range over a transition's width, up to which one line serves all
# A row is solved apart if it has so many pairs, and their share is at least one in so many.
_CROWD, _CROWDS = 64, 24
_RETRIED = 16  # pairs that miss tol among other rows, and are tried alone
_UNRESOLVED = (
    "no mesh of bearable size resolves the transition",
    "Look for parameters that are far from fitting the data, for a coefficient that is singular or "
    "very rough, or for noise that is too weak for so long an interval",
)
_MOVING_JUMP = (
    "a coefficient jumps at a place or time that depends on a parameter. The log densities are "
    "right, but that parameter's gradient is wrong, since autograd gives a step no slope. Use a "
    "steep sigmoid or tanh for the step, or detach the threshold"
)


def _require_an_sde(plan: Plan) -> None:
    if not plan.model.density:
        raise TypeError(
            "log_transition needs a FokkerPlanck equation: only that has a transition density"
        )
    if plan.model.diffusion is None:
        raise ValueError(
            "log_transition needs a FokkerPlanck equation with a diffusion: without noise a point "
            "stays a point, and has no density"
        )


def _groups(pairs: Pairs) -> list[Pairs]:
    """Each crowd that shares a row, and so can share a propagator; and all the other pairs."""
    if pairs.alike:
        return [pairs]
    sizes = pairs.kinds.unique(return_counts=True)[1][pairs.kinds]
    group = pairs.kinds.where(sizes >= max(_CROWD, len(pairs) / _CROWDS), -1)
    return [pairs[group == one] for one in group.unique()]


def _examined(plan: Plan, domain: Region, pairs: Pairs) -> tuple[Sde, schedule.Cuts]:
    """Check the coefficients at the data, and find their cuts in time."""
    random, like = Randomness(), pairs[pairs.kinds == pairs.kinds[0]]
    some = [random.choose(torch.ones_like(like.t0), _PROBES + like.dimension) for _ in range(2)]
    x = like.x0[some[0]].lerp(like.x1[some[1]], random.uniform(like.x0, len(some[0]), 1))
    if plan.model.rows is not None:
        plan = replace(plan, model=plan.model.with_rows(pairs.rows[:1]))
    try:
        if pairs.alike:
            plan, cuts = schedule.examined(plan, pairs, x)
        else:
            plan = schedule.examined_by_row(plan, pairs, x)
            cuts = schedule.Cuts(x[:0, 0], 0 * pairs.kinds, 0 * pairs.kinds)
    except ValueError as error:
        if pairs.rows.numel() and type(error) is ValueError:
            error.args = (f"for pair {int(pairs.numbers[0])}, {error}",)
        raise
    sde, t1 = Sde(plan, domain), pairs.t0 + pairs.duration
    with torch.no_grad():
        for name, t, points in (("x0", pairs.t0, pairs.x0), ("x1", t1, pairs.x1)):
            if not (good := sde.sound(t, points[:, None], pairs.rows)[2][:, 0]).all():
                raise ValueError(
                    "the drift or the diffusion is undefined (NaN, infinite or negative) at "
                    f"{name} in {int((~good).sum())} of {len(good)} pairs, first at "
                    f"{points[~good][0].tolist()} in pair {int(pairs.numbers[~good][0])}"
                )
    if not (pairs.alike or sde.steady):
        cuts = schedule.cuts_by_row(sde, pairs, natural_units(sde, pairs))
    return sde, cuts


def _solved(sde: Sde, pairs: Pairs, unit: Tensor) -> Answers:
    fixed, answers, d = pairs.detach(), Answers(sde.plan.tol, pairs.t0), pairs.dimension
    spreads = spread_from(sde, fixed, fixed.x0, unit), spread_from(sde, fixed, fixed.x1, unit)

    def far_off() -> bool:
        return int(answers.unlikely.sum()) > max(len(pairs) / 2, _HANDFUL)

    def on_meshes(which: Tensor, work: tuple[float, float] = ORDINARY) -> None:
        budget = Budget(FAR_OFF if far_off() else work, d, sde.steady and pairs.alike)
        SharedMeshes(sde, pairs, spreads, unit, answers, budget).solve(which.nonzero()[:, 0])

    start, (low, high) = spreads[0], fixed.x0.aminmax(dim=0)
    sde.fineness = fineness(sde, fixed, start.widths) if torch.is_grad_enabled() else 1.0
    wide = (start.widths * _WIDE / sde.fineness > high - low).all(1)
    # Seen from either end. Over a long interval that is a strong hint, but no proof.
    remote = ~(start.action.minimum(spreads[1].action) < _FAR)
    answers.unlikely |= remote
    # A propagator on a line costs the same for any number of pairs.
    cheap = (start.action < _APART) & (d == 1 and sde.steady)
    on_meshes(early := wide & ~remote & (cheap | (start.relaxations > _LONG)))
    if len(index := answers.improvable.nonzero()[:, 0]):
        bridge = bridge_for(sde, fixed[index], unit[index])
        short = bridge.relaxations < _LONG
        if short.all() and sde.domain.free and not (bridge.regular | start.regular[index]).any():
            raise fixed[index].failure(*affine.NO_DENSITY)
        remote, trusted = remote[index], bridge.settled & short
        known = bridge.settled & (short | remote) & ~answers.settled[index]
        action = (bridge.action * bridge.evenness).where(known, 0.0)
        rank = action.where(action > _COSTLY, math.inf).argsort().argsort()
        far = (action > _FAR) | ((action > _COSTLY) & (rank >= _FEW[d - 1]))
        outlier = trusted & (bridge.action > _UNLIKELY)
        answers.unlikely[index[remote & bridge.settled & (bridge.action < _FAR)]] = False
        answers.unlikely[index[outlier | far]] = True
        answers.put_in_tail(index[far])
        on_windows(sde, pairs, bridge[~far], index[~far], answers)
        rough = answers.errors > (_NEARLY if d > 1 else 0)
        on_meshes(~answers.settled & rough & ~answers.unlikely & ~early)
        on_meshes(answers.improvable & rough & answers.unlikely, OUTLYING)
        lost = ~answers.settled[index] & (answers.errors[index] > USABLE)
        bounded = answers.ceilings[index] < math.inf
        # A fit that starts far off must get a value to move on from, though little was tried.
        answers.put_in_tail(index[lost & (bounded | outlier | (trusted & far_off()))])
    return answers


def _without_a_closed_form(sde: Sde, pairs: Pairs) -> tuple[Tensor, Tensor, Tensor]:
    """The log densities, which are stand-ins, and the errors of those that miss `tol`, as [N]."""
    if pairs.dimension > MAX_DIMENSION:
        raise ValueError(
            f"above {MAX_DIMENSION} dimensions, log_transition needs a drift that is affine in x "
            "and a diffusion that is uniform in x, for all values of the parameters that require "
            f"a gradient, and no walls or angles; this problem has {pairs.dimension} dimensions. "
            "If it falls into independent groups of variables, add up their log densities"
        )
    given = sde, pairs
    sde, pairs, log_slope = stretched(sde, pairs, natural_units(sde, pairs.detach()))
    unit = natural_units(sde, pairs.detach())
    answers = _solved(sde, pairs, unit)
    missed = answers.errors.masked_fill(answers.settled, 0.0)
    lost, again = missed > max(USABLE, answers.tol), missed < 0
    if not pairs.alike:  # a mesh or a stretch that was made for other rows may be at fault
        again = lost | ((missed > 0) & ((-missed).argsort().argsort() < _RETRIED))
    pairs.require(again | ~lost, *_UNRESOLVED)
    result, tail = answers.collected(), (answers.sources < 0) & ~again
    if len(index := tail.nonzero()[:, 0]):
        guess = stand_in(sde, pairs[index], bridge_for(sde, pairs[index].detach(), unit[index]))
        # Kept under what is known of the density, by a soft minimum that leaves it a slope.
        excess = (guess - answers.ceilings[index]).clamp_min(0)
        result = result.index_put((index,), guess - excess + excess.log1p())
    result = result + log_slope
    for kind in pairs.kinds[again].unique():
        own = again & (pairs.kinds == kind)
        found, tail[own], missed[own] = _without_a_closed_form(given[0], given[1][own])
        result = result.index_put((own,), found)
    pairs.require(result.isfinite(), *_UNRESOLVED)
    return result, tail, missed


def _warn(tail: Tensor, missed: Tensor, tol: float) -> None:
    worst = float(missed.max())
    complaints = [
        (
            tail,
            "lie so far in the tail that the density is not resolved: their log densities are a "
            "Gaussian stand-in, which biases a likelihood and its gradient. Look for outliers, or "
            "start from a larger diffusion",
        ),
        (
            missed > 0,
            f"miss tol = {tol:g}: their log densities are right only to about {worst:.0e}. "
            "Raise tol, or smooth the coefficients if they are rough",
        ),
    ]
    for which, complaint in complaints:
        if which.any():
            count, first = int(which.sum()), int(which.nonzero()[0])
            message = f"{count} of {len(which)} pairs, first pair {first}, {complaint}"
            warn(message, UserWarning)


def log_transition(
    make_plan: Callable[[Tensor, tuple[float, ...]], Plan],
    x0: Any,
    x1: Any,
    t0: Any,
    t1: Any,
    grid: Grid | None,
    rows: Tensor | None,
) -> Tensor:
    """log p(x1, t1 | x0, t0) as [N], in float64. `make_plan(like, times)` binds the equation."""
    pairs, domain = checked(x0, x1, t0, t1, grid, rows)
    result = torch.zeros_like(pairs.t0)
    span = pairs.span if len(pairs) else (0.0,)
    plan = make_plan(result.new_zeros(pairs.dimension), span)
    _require_an_sde(plan)
    if not len(pairs):
        return result
    plan = plan if rows is None else replace(plan, model=plan.model.with_rows(pairs.rows))
    tail, missed, moving = result > 0, result.clone(), False
    with guarded(plan.clock, span[0]):
        groups = [(group, *_examined(plan, domain, group.detach())) for group in _groups(pairs)]
        if rows is not None:
            schedule.require_own_rows(groups[0][1], pairs)
        for group, sde, cuts in groups:
            for batch in schedule.with_knots(group, cuts):
                index = batch.numbers
                if (found := affine.closed_form(sde, batch)) is None:
                    found, tail[index], missed[index] = _without_a_closed_form(sde, batch)
                result = result.index_put((index,), found)
            moving = moving or has_a_moving_jump(sde, group)
    if moving:
        warn(_MOVING_JUMP, UserWarning)
    _warn(tail, missed, plan.tol)
    return result
