"""Advance values on one mesh, by the scheme that is cheapest for the equation's form and stiffness.

|                | linear and steady       | linear | nonlinear |
| a small mesh   | dense exponential       | Magnus |           |
| else, explicit | Krylov exponential      | RK4    | RK4       |
| or factorised  | shift-and-invert Krylov | SDIRK  | SDIRK     |

Values may have leading batch axes. The members then share their steps, and their joint error.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.clock import MAX_TRIES, check_time
from torchflow.control.state import Interval
from torchflow.integrate import linear, magnus, stepping
from torchflow.integrate.exponential import Exponential
from torchflow.integrate.linear import DOUBLINGS, Snapshots
from torchflow.integrate.runge_kutta import step_factor
from torchflow.mesh import cost
from torchflow.mesh.equation import MeshEquation, Stage
from torchflow.mesh.operator import Operator
from torchflow.mesh.resolvent import MeanDiffusion, Resolvent
from torchflow.mesh.source import Lifting

_SHARE = 0.3  # of tol, for the errors in time
_VECTORS = 48  # in a Krylov space: a longer step is often cut short by the window
_STIFF_VECTORS = 64  # its reach grows as their square when diffusion sets the step
_FEWEST_VECTORS = 12
_BASIS_ENTRIES = 70_000_000  # 560 MB
_SINGLE = 3e-9  # the error that float32 adds in a product, on average over a run
_SHIFTS, _SHIFT_RANGE = 24, 16  # in a shift-and-invert step; and how far from that factors serve
_LONGEST = 4000.0  # such a step, times the solution's rate of change: one shift cannot span more
_NEGLIGIBLE = 0.1  # of a step's allowed error: that of each of its solves, or of its rounding
_FINEST_SOLVE = 1e-11  # past which GMRES may stall on its rounding
_NEWTON = 0.02  # the error of a solve that an iteration will correct
_SOLVES = 20  # in a factorised step
_STABLE = 2.9  # RK4's step times the bound on the eigenvalues, which overstates them a little
_CHUNK = 8  # steps of RK4 for one error estimate, while they are far shorter than the longest
_OVERSTATED = 3.0  # the error of a scheme of order four, by its estimate
_STIFFEST = 1e5  # the fastest rate times the run, past which Magnus's squarings cost too much
_TOGETHER = 1 << 16  # nodes times stages, whose coefficients are had from one call
_BLURRED_STEPS = 16  # implicit steps, at first sight, in the initial layer of a rough start
_MOST_EMPHASIS = 100.0  # on errors in time: so stiff a mesh rounds away what more would gain

Transposed = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Control:
    """What one step on a mesh tells the next."""

    step: float = 0.0  # the size to try
    factorised: bool = False
    spent: float = 0.0  # on this mesh
    shift: float = 0.0  # of the factors in hand
    method: str = "exponential"  # of the last step


@dataclass(frozen=True, eq=False)
class Request:
    """A step from exp(log_scale) · u at the time t, of at most the signed length `most`."""

    t: float
    u: Tensor
    log_scale: float
    most: float
    interval: Interval  # within which the coefficients are smooth
    blur: float = 0.0  # a time of diffusion that is sure to pass before the next output
    soonest: float = math.inf  # the least time within the step at which values may be asked for


class Propagator:
    """It keeps factors only to save work: its results depend on its arguments."""

    def __init__(self, equation: MeshEquation) -> None:
        self.equation, self.plan, self.mesh = equation, equation.plan, equation.mesh
        self._resolvent: Resolvent | None = None
        self._emphasis = 1.0  # the largest factor on an error in the step in hand

    def _solver(self, operator: Operator, shift: float) -> Resolvent:
        known = self._resolvent
        if not (known and known.operator is operator and known.shift == shift):
            self._resolvent = known = None  # its memory is free before the next is made
            self._resolvent = known = Resolvent(operator, shift, self.plan.tol)
        known.spent = 0.0
        return known

    def _allowed(self, h: Any) -> Any:
        """The relative error of a step, or of a tensor of them. Errors partly cancel and partly
        decay, so they add up more slowly than in full."""
        share = _SHARE * (abs(h) / self.plan.duration + 1e-5) ** 0.6
        return share * self.plan.tol / self._emphasis + 1e-14

    def rate_of_work(self, operator: Operator) -> float:
        """What an explicit scheme should cost per unit of time."""
        transport, diffusion = operator.rates
        if self.equation.steady:
            return cost.product(operator) * (1.2 * transport + 20 * diffusion / _STIFF_VECTORS)
        return cost.stage(operator) * 1.5 * math.hypot(transport, diffusion)

    def _speed(self, stage: Stage, asked: Request) -> float:
        """‖u_t‖ / ‖u‖ at the start of the step."""
        rate = self._right_hand_side(stage, None, asked, asked.t, asked.u)
        return float(rate.norm() / asked.u.norm())

    def _takes_matrices(self, operator: Operator, asked: Request) -> bool:
        if not (self.equation.linear and cost.small(self.mesh)):
            return False
        if not self.equation.steady:
            return not asked.blur and sum(operator.rates) * self.plan.duration < _STIFFEST
        rounding = torch.finfo(torch.float64).eps * sum(operator.rates) * abs(asked.most)
        return rounding < _NEGLIGIBLE * self._allowed(asked.most)

    def advance(self, asked: Request, control: Control) -> tuple[Snapshots, Control]:
        check_time()
        if self.mesh.in_pieces:
            factors = self.mesh.emphasised(torch.ones_like(asked.u[None]), asked.u[None])
            self._emphasis = min(float(factors.max()), _MOST_EMPHASIS)
        stage, steady = self.equation.at(asked.t, asked.interval), self.equation.steady
        if self._takes_matrices(stage.operator, asked):
            found, after = (self._by_matrix if steady else self._magnus)(stage, asked, control)
            return found, replace(after, factorised=False, method="exponential")
        if asked.blur and not (steady or control.factorised):
            if cost.factorisation(self.mesh) < math.inf:
                control = replace(control, factorised=True, step=asked.blur / _BLURRED_STEPS)
        elif not control.factorised and self._should_factorise(stage, asked, control):
            step = max(control.step, abs(asked.most) * steady)
            control = replace(control, factorised=True, step=step)
        elif steady and control.factorised and self._brief(stage.operator, asked):
            found, after = self._by_products(stage, asked, replace(control, step=0.0))
            return found, replace(control, spent=after.spent + cost.STEP, method="exponential")
        scheme = self._by_solves if control.factorised else self._by_products
        found, after = (scheme if steady else self._runge_kutta)(stage, asked, control)
        method = "exponential" if steady else "sdirk4" if control.factorised else "rk4"
        return found, replace(after, spent=after.spent + cost.STEP, method=method)

    def evenly(self, asked: Request, control: Control) -> tuple[Tensor, Transposed | None]:
        """The values [1 + 2^DOUBLINGS, ...] at evenly spaced times from t to t + most. If the steps
        have formed their matrices, also the map from an adjoint at the end to it at those times."""
        parts, values, t, u = 2**DOUBLINGS, [asked.u], 0.0, asked.u
        wanted, near = (
            [asked.most * k / parts for k in range(1, parts + 1)],
            1e-12 * abs(asked.most),
        )
        factors, places = list[Tensor | None](), [0]  # how many factors lead to each time
        # A scheme that gives values within a step is asked for all the rest at once.
        operator = self.equation.at(asked.t, asked.interval).operator
        if ahead := self.equation.steady or self._takes_matrices(operator, asked):
            control = replace(
                control, step=abs(asked.most) / (1 if self.equation.steady else parts / 2)
            )
        while wanted:
            most, soonest = wanted[-1 if ahead else 0] - t, abs(wanted[0] - t)
            step = replace(asked, t=asked.t + t, u=u, most=most, soonest=soonest)
            found, control = self.advance(step, control)
            due = [time - t for time in wanted if abs(time - t) <= abs(found.times[-1]) + near]
            hits = [k for s in due for k, time in enumerate(found.times) if abs(time - s) <= near]
            if len(hits) == len(due):
                values += found.values[hits]
            elif found.between:
                values += found.between(due)
            else:
                ahead = False
                continue
            places += [len(factors) + k + 1 for k in hits]
            factors += [None] if found.factors is None else found.factors
            t, u, wanted = t + found.times[-1], found.values[-1], wanted[len(due) :]

        def transposed(adjoint: Tensor) -> Tensor:
            steps = (factor for factor in reversed(factors) if factor is not None)
            duals = list(accumulate(steps, lambda dual, m: m @ dual, initial=adjoint.flatten()))
            return torch.stack([duals[-1 - place] for place in places]).view(-1, *adjoint.shape)

        return torch.stack(values), None if any(m is None for m in factors) else transposed

    def _costs(self, operator: Operator, asked: Request) -> tuple[float, float]:
        """Of explicit steps to the end of the interval, and of one factorised step."""
        explicit = self.rate_of_work(operator) * abs(asked.interval[1] - asked.t)
        return explicit, cost.factorisation(self.mesh) + _SOLVES * cost.solve(operator)

    def _brief(self, operator: Operator, asked: Request) -> bool:
        """Whether the interval is too short to pay for new factors, as a pulse is."""
        explicit, price = self._costs(operator, asked)
        return self._resolvent is None and explicit < price

    def _should_factorise(self, stage: Stage, asked: Request, control: Control) -> bool:
        """Only if the solution changes slowly enough for long steps. A mesh may not last, so the
        more the factors cost, the more is first spent on explicit steps."""
        operator, (transport, diffusion) = stage.operator, stage.operator.rates
        if diffusion < transport and not cost.factorised_whole(self.mesh):
            return False  # the preconditioner is poor
        remaining = abs(asked.interval[1] - asked.t)
        explicit, price = self._costs(operator, asked)
        if control.spent < price / 4 - explicit / 40 or explicit < 2 * price:
            return False
        changes = self._speed(stage, asked) * remaining
        if self.equation.steady:
            solves = 3 * min(changes, transport * remaining / 50)
            return price + solves * cost.solve(operator) < explicit
        steps = remaining / self.plan.longest_step + min(changes, 30) * self.plan.tol**-0.25 / 4
        return steps * (price + cost.STEP + 10 * cost.stage(operator)) < explicit

    def _by_matrix(
        self, stage: Stage, asked: Request, control: Control
    ) -> tuple[Snapshots, Control]:
        lifting = Lifting.of(stage, asked.log_scale, asked.u, abs(asked.most))
        rows, drain = asked.u.view(-1, self.mesh.size), stage.drain(asked.u)
        matrix = lifting.matrix(stage.operator.linear.matrix())
        speed = max(self._speed(stage, asked), 1 / asked.soonest)
        found = linear.by_matrix(
            matrix, lifting.lifted(rows), lifting.lifted(drain, 0), asked.most, speed
        )
        price = cost.STEP + cost.exponential(stage.operator, asked.most)
        return lifting.lowered(found), replace(control, spent=control.spent + price)

    def _magnus(self, first: Stage, asked: Request, control: Control) -> tuple[Snapshots, Control]:
        """A few steps, each also taken in two halves, whose ends are the snapshots."""
        u, most, spent = asked.u, asked.most, control.spent
        step = min(control.step or math.inf, 3 * self.plan.longest_step)
        for _ in range(MAX_TRIES):
            count = min(math.ceil(abs(most) / step - 0.05) or 1, 2 ** (DOUBLINGS - 1))
            span = most if count * step > 0.95 * abs(most) else math.copysign(count * step, most)
            edges = [u.new_tensor([span * k / n for k in range(n + 1)]) for n in (count, 2 * count)]
            times = asked.t + torch.cat([magnus.sample_times(part) for part in edges])
            stage = self.equation.later(first, times.tolist(), asked.interval)
            lifting = Lifting.of(stage, asked.log_scale, u, abs(span))
            samples = lifting.matrix(stage.operator.linear.matrix())
            samples = linear.with_drain(
                samples, lifting.lifted(first.drain(u), 0) * (span / abs(span))
            )
            start = pad(lifting.lifted(u.view(-1, self.mesh.size)), (0, 1))
            (coarse, _), (fine, factors) = (
                _in_turn(magnus.exponents(part, ends), start)
                for part, ends in zip(samples.split([2 * count, 4 * count]), edges)
            )
            spent += cost.STEP + 6 * count * cost.exponential(first.operator, span / count / 2)
            gaps, sizes = (
                v[..., : self.mesh.size].flatten(1).norm(dim=1)
                for v in (fine[1::2] - coarse, fine[1::2])
            )
            errors = (gaps / sizes / _OVERSTATED).nan_to_num(math.inf).cummax(0).values
            ratios = (errors / self._allowed(edges[0][1:])).tolist()
            good = next((k for k, ratio in enumerate(ratios) if ratio > 1), count)
            after = abs(span) / count * step_factor(max(ratios), stepping.ORDER)
            step = max(after, step) if span == most and good == count else after
            if good:
                found = Snapshots(
                    [*edges[1][1:-1].tolist(), span][: 2 * good],
                    fine[: 2 * good, :, :-1],
                    errors[:good].repeat_interleave(2).tolist(),
                    fine[: 2 * good, :, -1].sum(1).tolist(),
                    factors=factors[: 2 * good, : self.mesh.size, : self.mesh.size],
                )
                found = lifting.lowered(found)
                stage.require_defined(found.values, self.plan.tol)
                return found, replace(control, step=step, spent=spent)
        raise FloatingPointError

    def _by_products(
        self, stage: Stage, asked: Request, control: Control
    ) -> tuple[Snapshots, Control]:
        operator, most, plan = stage.operator, abs(asked.most), self.plan
        transport, diffusion = operator.rates
        stiff = diffusion > 2 * transport
        longest = _STIFF_VECTORS if stiff else _VECTORS
        enough = 1.2 * transport * most + 3 * math.sqrt(diffusion * most)
        size = min(_FEWEST_VECTORS + int(enough), longest, _BASIS_ENTRIES // asked.u.numel())
        guess = 1.3 * (control.step or size / (transport + 10 * diffusion / size + 1e-300))
        noise = _SINGLE * max((transport + diffusion) * plan.duration, 2e4)
        single = noise < _NEGLIGIBLE * plan.tol and stage.source is None
        single = single and linear.full_float32(asked.u)
        lifting = Lifting.of(stage, asked.log_scale, asked.u, most)
        start, drain = (
            v.float() if single else v for v in lifting.vectors(asked.u, stage.drain(asked.u))
        )
        product = lifting.product(operator.single if single else operator.linear)
        found = linear.by_products(
            product, start, drain, size, guess, asked.most, self._allowed, stiff
        )
        reached = abs(found.times[-1])
        step = max(reached, control.step) if reached == most else reached
        spent = control.spent + size * cost.product(operator)
        return lifting.lowered(found), replace(control, step=step, spent=spent)

    def _by_solves(
        self, stage: Stage, asked: Request, control: Control
    ) -> tuple[Snapshots, Control]:
        spent, sign, speed = control.spent, math.copysign(1, asked.most), self._speed(stage, asked)
        lifting = Lifting.of(stage, asked.log_scale, asked.u, abs(asked.most))
        start, drain = lifting.vectors(asked.u, stage.drain(asked.u))
        step, speed = control.step, max(speed, 1 / asked.soonest)
        for _ in range(MAX_TRIES):
            span = min(step, abs(asked.most), _LONGEST / (speed + 1e-300))
            shift, found = control.shift, None
            if not _SHIFTS / _SHIFT_RANGE < span / (shift + 1e-300) < _SHIFTS * _SHIFT_RANGE:
                shift, spent = span / _SHIFTS, spent + cost.factorisation(self.mesh)
            resolvent = self._solver(stage.operator, sign * shift)
            # A slow mode has a solve's error once for each shift in the span.
            tol = _NEGLIGIBLE * self._allowed(span)
            solve = partial(resolvent.solve, tol=max(tol * shift / span, min(tol, _FINEST_SOLVE)))
            solver = lifting.solver(solve, sign * shift)
            with suppress(FloatingPointError):
                given = solver, sign * shift, start, drain, sign * span, speed
                found = linear.by_solves(*given, self._allowed, asked.soonest)
            spent += resolvent.spent
            if found:
                reached = abs(found.times[-1])
                after = max(step, 4 * span) if reached == span else reached
                return lifting.lowered(found), replace(
                    control, step=after, spent=spent, shift=shift
                )
            step = span / 2**DOUBLINGS
        raise FloatingPointError

    def _right_hand_side(
        self, stage: Stage, index: int | None, asked: Request, t: float, u: Tensor
    ) -> Tensor:
        """u_t from a `stage`, or from its member of this `index`."""
        check_time()
        stage.require_defined(u, self.plan.tol)
        product, source = stage.operator.linear, stage.source
        rate = (product if index is None else product[index])(u)
        if source is not None:
            batched = source.ndim > self.mesh.dimension
            rate.add_(source[index] if batched else source, alpha=math.exp(-asked.log_scale))
        if self.equation.linear:
            return rate
        t = self.equation.inside(t, asked.interval)
        return rate.add_(self.equation.reaction(t, u, asked.log_scale))

    def _rate(self, first: Stage, asked: Request, times: Sequence[float]) -> stepping.Rate:
        """The right-hand side at these `times`, whose coefficients are had several at once."""
        most, batch, stage = max(_TOGETHER // self.mesh.size, 1), list[float](), first

        def rate(t: float, u: Tensor) -> Tensor:
            nonlocal batch, stage
            if t not in batch:
                batch = list(times[times.index(t) :][:most])
                stage = self.equation.later(first, batch, asked.interval)
            return self._right_hand_side(
                stage, None if stage is first else batch.index(t), asked, t, u
            )

        return rate

    def _implicit(
        self, first: Stage, asked: Request, h: float, settled: float
    ) -> tuple[tuple[Tensor, Tensor] | None, float]:
        """One step of SDIRK, with its error estimate, unless it fails; and its cost."""
        t, u, equation, found = asked.t, asked.u, self.equation, None
        rate = self._rate(first, asked, stepping.implicit_times(t, h))
        middle = equation.at(t + h / 2, asked.interval).operator
        if not equation.linear:
            growth = equation.growth(equation.inside(t + h / 2, asked.interval), u, asked.log_scale)
            middle = middle.with_growth(growth.view(-1, *self.mesh.shape).mean(0))
        resolvent = self._solver(middle, stepping.DIAGONAL * h)
        with suppress(FloatingPointError):
            found = stepping.implicit(rate, partial(resolvent.solve, tol=_NEWTON), t, u, h, settled)
        return found, cost.factorisation(self.mesh) + resolvent.spent + 10 * cost.stage(middle)

    def _runge_kutta(
        self, first: Stage, asked: Request, control: Control
    ) -> tuple[Snapshots, Control]:
        t, u, most, longest = asked.t, asked.u, asked.most, self.plan.longest_step
        operator, spent, implicit = first.operator, control.spent, control.factorised
        stable = _STABLE / (math.hypot(*operator.rates) + 1e-300)
        step = min(control.step or stable, longest, math.inf if implicit else stable)
        for _ in range(MAX_TRIES):
            count = 1 if implicit else min(max(int(longest / step / 4), 1), _CHUNK)
            count = min(count, math.ceil(abs(most) / step))
            span = most if count * step > 0.95 * abs(most) else math.copysign(count * step, most)
            h, error = span / count, math.inf
            allowed = self._allowed(h) * (self._emphasis if self.mesh.graded else 1)
            if implicit:
                found, price = self._implicit(first, asked, h, allowed / 2)
            else:
                rate = self._rate(first, asked, stepping.explicit_times(t, h, count))
                found, allowed = stepping.explicit(rate, t, u, h, count), _OVERSTATED * allowed
                price = (4 * count + 1) * cost.stage(operator)
            spent += price
            if found:  # a field that is being fed can grow by many decades in one step
                parts = torch.stack([found[1], found[0], u])
                if implicit and asked.blur:  # an error counts as far as diffusion will leave it
                    diffusion = MeanDiffusion(operator)
                    parts = diffusion.filtered(parts, torch.exp(asked.blur * diffusion.rates).mul)
                for k in self.mesh.graded:  # the layer at the wall follows the mass beside it
                    parts = parts * self.mesh.spread(self.mesh.lines[k].basis.roots, k)
                error, after, before = parts.flatten(1).norm(dim=1).tolist()
                error /= max(before, after)
            factor = step_factor(error / allowed, stepping.ORDER)
            if found and error <= allowed:
                mean = ((u + found[0]) / 2).view(-1, self.mesh.size).sum(0)
                loss, error = float(first.drain(u) @ mean) * abs(span), error * count**0.5
                step = max(abs(h) * factor, step if span == most else 0.0)
                result = Snapshots([span], found[0][None], [error / _OVERSTATED], [loss])
                return result, replace(control, step=step, spent=spent)
            if (step := abs(h) * factor) < 1e-13 * max(abs(t), self.plan.duration):
                break
        raise FloatingPointError


def _in_turn(exponents: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The `rows` [B, n] after each Magnus step, and the steps' matrices, from their `exponents`
    [2 S, n, n]."""
    halves = Exponential(exponents).power()
    factors = halves[::2] @ halves[1::2]
    return torch.stack(list(accumulate(factors, torch.matmul, initial=rows))[1:]), factors
