"""Advance values on one mesh, by the scheme that is cheapest for the equation's form and stiffness.

|            | steady and affine in u  | otherwise |
| explicit   | Krylov exponential      | RK4       |
| factorised | shift-and-invert Krylov | SDIRK     |
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.engines.dense import cost, krylov, runge_kutta
from torchflow.engines.dense.coefficients import Coefficients, steady_reaction
from torchflow.engines.dense.feed import Feed
from torchflow.engines.dense.krylov import Path
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.operator import Operator
from torchflow.engines.dense.resolvent import Resolvent
from torchflow.errors import Breakdown
from torchflow.integrate.runge_kutta import clamp_inside, step_factor

_SHARE = 0.3  # of tol, for the errors in time
_VECTORS = 48  # in a Krylov space: a longer step is often cut short by the window
_STIFF_VECTORS = 64  # its reach grows as their square when diffusion sets the step
_FEWEST_VECTORS = 12
_WORTH_TESTING = 0.01  # the cost of a space, past which smaller ones are tried on the way
_BASIS_ENTRIES = 70_000_000  # 560 MB
_SINGLE = 3e-9  # the error that float32 adds in a product, on average over a run
_SHIFTS, _SHIFT_RANGE = 24, 16  # in a shift-and-invert step; and how far from that factors serve
_LONGEST = 4000.0  # such a step, times the solution's rate of change: one shift cannot span more
_INNER = 0.1  # of a step's allowed error: that of each of its solves
_NEWTON = 0.02  # the error of a solve that an iteration will correct
_SOLVES = 20  # in a factorised step
_STABLE = 2.9  # RK4's step times the bound on the eigenvalues, which overstates them a little
_CHUNK = 8  # steps of RK4 for one error estimate, while they are far shorter than the longest
_OVERSTATED = 3.0  # the error of RK4, by its estimate
_MAX_REJECTIONS = 40
_BLURRED_STEPS = 16  # implicit steps, at first sight, in the youth of a rough start


@dataclass(frozen=True)
class Pace:
    step: float = 0.0  # the size to try next
    factorised: bool = False
    spent: float = 0.0  # on this mesh
    explicit_rate: float = 0.0  # what explicit steps were seen to cost per unit of time
    patience: float = 0.0  # what to spend before factors are tried again
    shift: float = 0.0  # of the factors in hand


@dataclass(frozen=True, eq=False)
class Request:
    """A step from exp(log_scale) · u at the time t, of at most the signed length `most`."""

    t: float
    u: Tensor
    log_scale: float
    most: float
    interval: Interval
    blur: float = 0.0  # a time of diffusion that is sure to pass before the next output


class Integrator:
    """It keeps operators and factors only to save work: its results depend on its arguments."""

    def __init__(self, plan: Plan, mesh: Mesh, support: Tensor) -> None:
        self.plan, self.mesh, self.support = plan, mesh, support
        model = plan.model
        self._reaction = (
            steady_reaction(plan, mesh) if model.autonomous and model.reaction else None
        )
        self.steady = model.autonomous and (model.linear or self._reaction is not None)
        self._whole: Operator | None = None
        self._operator: Operator | None = None
        self._resolvent: Resolvent | None = None

    def _inside(self, t: float, interval: Interval) -> float:
        return clamp_inside(t, *interval, torch.finfo(self.plan.model.dtype).eps)

    def operator(self, t: float, interval: Interval) -> Operator:
        plan, known, t = self.plan, self._operator, self._inside(t, interval)
        if known is None or not (plan.model.autonomous or known.given.t == t):
            given = Coefficients.on(plan, self.mesh, t, known.given if known else None)
            if interval[1] < interval[0] and given.diffusion:
                raise Breakdown(
                    "backward time is ill-posed once there is diffusion", "Solve forward"
                )
            known = self._operator = Operator(plan, self.mesh, given, self.support)
        return known

    def _solver(self, operator: Operator, shift: float, growth: Tensor | None = None) -> Resolvent:
        known = self._resolvent
        if not (known and growth is None and (known.operator, known.shift) == (operator, shift)):
            self._resolvent = known = None  # its memory is free before the next is made
            self._resolvent = known = Resolvent(operator, shift, growth)
        known.spent = 0.0
        return known

    def _allowed(self, h: Any) -> Any:
        """The relative error of a step, or of a tensor of them. Errors partly cancel and partly
        decay, so they add up more slowly than in full."""
        return _SHARE * self.plan.tol * (abs(h) / self.plan.duration + 1e-5) ** 0.6 + 1e-14

    def rate_of_work(self, operator: Operator) -> float:
        """What an explicit scheme should cost per unit of time."""
        transport, diffusion = operator.rates
        if self.steady:
            return cost.product(operator) * (1.2 * transport + 20 * diffusion / _STIFF_VECTORS)
        return cost.stage(operator) * 1.5 * math.hypot(transport, diffusion)

    def advance(self, asked: Request, pace: Pace) -> tuple[Path, Pace]:
        self.plan.clock.check()
        operator = self.operator(asked.t, asked.interval)
        if self._reaction is not None:
            operator = self._whole = self._whole or operator.folded(*self._reaction)
        explicit = max(self.rate_of_work(operator), pace.explicit_rate)
        if asked.blur and not (self.steady or pace.factorised or pace.patience):
            if cost.factorisation(self.mesh) < math.inf:
                pace = replace(pace, factorised=True, step=asked.blur / _BLURRED_STEPS)
        elif not pace.factorised and self._should_factorise(operator, asked, pace, explicit):
            pace = replace(
                pace, factorised=True, step=max(pace.step, abs(asked.most) * self.steady)
            )
        scheme = self._rational if pace.factorised else self._polynomial
        path, after = (scheme if self.steady else self._runge_kutta)(operator, asked, pace)
        after = replace(after, spent=after.spent + cost.STEP)
        price, h = after.spent - pace.spent, abs(path.times[-1])
        if not pace.factorised and h < abs(asked.most):
            after = replace(after, explicit_rate=price / h)
        elif pace.factorised and price > 3 * explicit * after.step and after.step < 1.5 * h:
            after = replace(after, factorised=False, patience=4 * after.spent)
        return path, after

    def _should_factorise(
        self, operator: Operator, asked: Request, pace: Pace, rate: float
    ) -> bool:
        """Only if the solution changes slowly enough for long steps. A mesh may not last, so the
        dearer the factors are, the more is first spent on explicit steps."""
        (transport, diffusion), u = operator.rates, asked.u
        if diffusion < transport and not cost.factorised_whole(self.mesh):
            return False  # the preconditioner is poor
        remaining = abs(asked.interval[1] - asked.t)
        price, explicit = (
            cost.factorisation(self.mesh) + _SOLVES * cost.solve(operator),
            rate * remaining,
        )
        if pace.spent < (pace.patience or price / 4 - explicit / 40) or explicit < 2 * price:
            return False
        changes = (
            float(self.mesh.norm(operator(u, asked.log_scale)) / self.mesh.norm(u)) * remaining
        )
        if self.steady:
            return (
                price + 3 * min(changes, transport * remaining / 50) * cost.solve(operator)
                < explicit
            )
        steps = remaining / self.plan.longest_step + min(changes, 30) * self.plan.tol**-0.25 / 4
        return steps * (price + cost.STEP + 10 * cost.stage(operator)) < explicit

    def _polynomial(self, operator: Operator, asked: Request, pace: Pace) -> tuple[Path, Pace]:
        (transport, diffusion), most, plan = operator.rates, abs(asked.most), self.plan
        stiff = diffusion > 2 * transport
        longest = _STIFF_VECTORS if stiff else _VECTORS
        enough = 1.2 * transport * most + 3 * math.sqrt(diffusion * most)
        size = min(_FEWEST_VECTORS + int(enough), longest, _BASIS_ENTRIES // self.mesh.size)
        # The bound is often twice what is needed.
        tested = enough < 2 * longest and cost.product(operator) * size > _WORTH_TESTING
        sizes = [size // 2, 3 * size // 4, size] if tested else [size]
        guess = 1.3 * (pace.step or size / (transport + 10 * diffusion / size + 1e-300))
        single = _SINGLE * max((transport + diffusion) * plan.duration, 2e4) < 0.1 * plan.tol
        single = single and operator.inflow is None
        dtype, roots = torch.float32 if single else torch.float64, self.mesh.weights.sqrt()
        linear, sign = operator.balanced(dtype), math.copysign(1, asked.most)
        product = linear if sign > 0 else lambda v, out: linear(v, out).neg_()
        start, drain = (
            (asked.u * roots).to(dtype),
            (operator.drain(asked.u) / roots.flatten()).to(dtype),
        )
        feed = Feed.of(operator, asked.log_scale, start, roots, most)
        path, size = krylov.polynomial(
            feed.product(product, sign),
            feed.padded(start, 1),
            feed.padded(drain, 0),
            sizes,
            guess,
            most,
            self._allowed,
            stiff,
        )
        path = feed.cropped(path)
        step = max(path.times[-1], pace.step) if path.times[-1] == most else path.times[-1]
        path = replace(path, times=[sign * time for time in path.times], values=path.values / roots)
        return path, replace(pace, step=step, spent=pace.spent + size * cost.product(operator))

    def _rational(self, operator: Operator, asked: Request, pace: Pace) -> tuple[Path, Pace]:
        u, spent, sign = asked.u, pace.spent, math.copysign(1, asked.most)
        speed = float(self.mesh.norm(operator(u, asked.log_scale)) / self.mesh.norm(u))
        feed = Feed.of(operator, asked.log_scale, u, 1.0, abs(asked.most))
        step, drain = min(pace.step, _LONGEST / (speed + 1e-300)), operator.drain(u)
        for _ in range(_MAX_REJECTIONS):
            span, shift, path = min(step, abs(asked.most)), pace.shift, None
            if not _SHIFTS / _SHIFT_RANGE < span / (shift + 1e-300) < _SHIFTS * _SHIFT_RANGE:
                shift, spent = span / _SHIFTS, spent + cost.factorisation(self.mesh)
            resolvent = self._solver(operator, sign * shift)
            solve = partial(resolvent.solve, tol=_INNER * self._allowed(span))
            with suppress(FloatingPointError):
                path = krylov.rational(
                    feed.solver(solve, sign * shift),
                    sign * shift,
                    feed.padded(u, 1),
                    feed.padded(drain, 0),
                    sign * span,
                    speed,
                    self._allowed,
                )
            spent += resolvent.spent
            if path:
                after = max(step, 4 * span) if abs(path.times[-1]) == span else abs(path.times[-1])
                return feed.cropped(path), replace(pace, step=after, spent=spent, shift=shift)
            step = span / krylov.SNAPSHOTS
        raise FloatingPointError

    def _rate(self, operator: Operator, asked: Request) -> runge_kutta.Rate:
        """The right-hand side in a step that begins with `operator`."""
        latest = operator

        def rate(t: float, values: Tensor) -> Tensor:
            nonlocal latest
            t = self._inside(t, asked.interval)
            if not self.plan.model.autonomous and t != latest.given.t:
                latest = operator.later(Coefficients.on(self.plan, self.mesh, t, operator.given))
            latest.require_sound(values)
            return latest(values, asked.log_scale)

        return rate

    def _runge_kutta(self, operator: Operator, asked: Request, pace: Pace) -> tuple[Path, Pace]:
        t, u, most, longest = asked.t, asked.u, asked.most, self.plan.longest_step
        size, spent, rate = float(self.mesh.norm(u)), pace.spent, self._rate(operator, asked)
        stable = _STABLE / (math.hypot(*operator.rates) + 1e-300)
        step = min(pace.step or stable, longest, math.inf if pace.factorised else stable)
        for _ in range(_MAX_REJECTIONS):
            count = 1 if pace.factorised else min(max(int(longest / step / 4), 1), _CHUNK)
            count = min(count, math.ceil(abs(most) / step))
            span = most if count * step > 0.95 * abs(most) else math.copysign(count * step, most)
            h, found, allowed = span / count, None, self._allowed(span / count) * size
            if pace.factorised:
                middle = self.operator(t + h / 2, asked.interval)
                growth = None if self.plan.model.linear else middle.growth(u, asked.log_scale)
                resolvent = self._solver(middle, runge_kutta.DIAGONAL * h, growth)
                solve, settled = (
                    partial(resolvent.solve, tol=_NEWTON),
                    allowed / size / 2,
                )
                with suppress(FloatingPointError):
                    found = runge_kutta.implicit(rate, solve, t, u, h, settled)
                spent += cost.factorisation(self.mesh) + resolvent.spent + 10 * cost.stage(operator)
            else:
                found, allowed = runge_kutta.explicit(rate, t, u, h, count), _OVERSTATED * allowed
                spent += (4 * count + 1) * cost.stage(operator)
            error = math.inf
            if found:  # a field that is being fed can grow by many decades in one step
                parts = torch.stack([found[1], found[0], u])
                if pace.factorised and asked.blur:
                    parts = operator.blurred(parts, asked.blur)
                error, after, before = self.mesh.norm(parts).tolist()
                error *= size / max(before, after)
            factor = step_factor(error / allowed, runge_kutta.ORDER)
            if found and error <= allowed:
                loss = float(operator.drain(u) @ (u + found[0]).flatten()) * abs(span) / 2
                path = Path(
                    [span], found[0][None], [error / size * count**0.5 / _OVERSTATED], [loss]
                )
                step = max(abs(h) * factor, step if span == most else 0.0)
                return path, replace(pace, step=step, spent=spent)
            if (step := abs(h) * factor) < 1e-13 * max(abs(t), self.plan.duration):
                break
        raise FloatingPointError
