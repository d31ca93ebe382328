"""Advance values on one mesh, by the scheme that is cheapest for the equation's form and stiffness.

|                | linear and steady       | linear | nonlinear |
| a small mesh   | dense exponential       | Magnus |           |
| else, explicit | Krylov exponential      | RK4    | RK4       |
| or factorised  | shift-and-invert Krylov | SDIRK  | SDIRK     |

The members of a batch share their steps, and the worst one's error counts. They take no Magnus
steps, and have factors only on a line or where one preconditioner suits them all.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.clock import MAX_TRIES, check_time
from torchflow.integrate import linear, magnus, stepping
from torchflow.integrate.exponential import Exponential
from torchflow.integrate.linear import DOUBLINGS, Snapshots
from torchflow.integrate.runge_kutta import step_factor
from torchflow.mesh import cost
from torchflow.mesh.equation import MeshEquation, Stage
from torchflow.mesh.operator import Operator
from torchflow.mesh.request import Control, Request
from torchflow.mesh.resolvent import Resolvent, is_whole
from torchflow.mesh.runge_kutta import RungeKutta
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
_SOLVES = 20  # in a factorised step
_STIFFEST = 1e5  # the fastest rate times the run, past which Magnus's squarings cost too much
_ALONE = 0.15  # about the cost of a stiff solve, beside that of its factors
_MATRICES = 1 << 22  # entries in a batch of matrices, of which an exponential keeps a dozen
_BLURRED_STEPS = 16  # implicit steps, at first sight, in the initial layer of a rough start
_MOST_EMPHASIS = 100.0  # on errors in time: so stiff a mesh rounds away what more would gain

Transposed = Callable[[Tensor], Tensor]


class TooStiff(Exception):
    """A batch needs factors that are had only for one member at a time."""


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

    def products(self, transport: Any, diffusion: Any) -> Any:
        """That an explicit scheme takes per unit of time, for an operator's `rates` or `bounds`."""
        if self.equation.steady:
            return 1.2 * transport + 20 * diffusion / _STIFF_VECTORS
        return 1.5 * (transport**2 + diffusion**2) ** 0.5

    def rate_of_work(self, operator: Operator) -> float:
        """What an explicit scheme should cost per unit of time."""
        price = cost.product(operator) if self.equation.steady else cost.stage(operator)
        return price * float(self.products(*operator.rates))

    def _speed(self, stage: Stage, asked: Request) -> float:
        """‖u_t‖ / ‖u‖ at the start of the step."""
        rate = stage.operator(asked.u)
        if stage.source is not None:
            rate.add_(stage.source, alpha=math.exp(-asked.log_scale))
        if not self.equation.linear:
            t = self.equation.inside(asked.t, asked.interval)
            rate.add_(self.equation.reaction(t, asked.u, asked.log_scale))
        return float((self.mesh.norms(rate) / self.mesh.norms(asked.u)).max())

    def _fits_matrices(self, asked: Request) -> bool:
        return self.mesh.dimension == 1 and asked.u.numel() * self.mesh.size <= _MATRICES

    def _takes_matrices(self, operator: Operator, asked: Request) -> bool:
        if self.equation.batch:
            products = self.products(*operator.rates) * abs(asked.most)
            explicit = products * cost.product(operator, cost.MEMBERS)
            cheaper = cost.exponential(operator, asked.most, cost.MEMBERS) < explicit
            if not (cheaper and self.equation.steady and self._fits_matrices(asked)):
                return False
        elif not (self.equation.linear and cost.small(self.mesh)):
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
            if self._may_factorise(stage.operator, asked):
                step = max(control.step, abs(asked.most) * steady)
                control = replace(control, factorised=True, step=step)
        elif steady and control.factorised and self._brief(stage.operator, asked):
            found, after = self._by_products(stage, asked, replace(control, step=0.0))
            return found, replace(control, spent=after.spent + cost.STEP, method="exponential")
        if steady and control.factorised and self.equation.batch:
            # Its errors are the whole batch's, and may all lie in the smallest member.
            self._emphasis = float(asked.u.norm() / self.mesh.norms(asked.u).min())
        scheme = self._by_solves if control.factorised else self._by_products
        found, after = (scheme if steady else self._runge_kutta)(stage, asked, control)
        if steady and self.equation.batch:  # a Krylov space knows only the sum of the losses
            found = replace(found, losses=stage.losses(asked.u, found.times, found.values))
        method = "exponential" if steady else "sdirk4" if control.factorised else "rk4"
        return found, replace(after, spent=after.spent + cost.STEP, method=method)

    def evenly(self, asked: Request, control: Control) -> tuple[Tensor, Transposed | None]:
        """The values [1 + 2^DOUBLINGS, ...] at evenly spaced times from t to t + most. If the steps
        have formed their matrices, also the map from an adjoint at the end to it at those times."""
        parts, values, t, u = 2**DOUBLINGS, [asked.u], 0.0, asked.u
        wanted = [asked.most * k / parts for k in range(1, parts + 1)]
        near = 1e-12 * abs(asked.most)
        factors, places = list[Tensor | None](), [0]  # how many factors lead to each time
        # A scheme that gives several values in a step is asked for all the rest at once.
        operator = self.equation.at(asked.t, asked.interval).operator
        ahead = self.equation.steady or not control.factorised
        if self._takes_matrices(operator, asked) or (self.equation.steady and control.factorised):
            ahead, share = True, 1 if self.equation.steady else parts / 2
            control = replace(control, step=abs(asked.most) / share)
        while wanted:
            most, soonest = wanted[-1 if ahead else 0] - t, abs(wanted[0] - t)
            step = replace(asked, t=asked.t + t, u=u, most=most, soonest=soonest, sure=True)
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

    def _may_factorise(self, operator: Operator, asked: Request) -> bool:
        """A batch that may not goes on explicitly, unless single solves would cost less."""
        mesh, steady = self.mesh, self.equation.steady
        walled = mesh.dimension > 1 and not mesh.equispaced
        if not self.equation.batch or walled or (self._fits_matrices(asked) and not steady):
            return True
        explicit, price = self._costs(operator, asked)
        shared = cost.product(operator, cost.MEMBERS) / cost.product(operator)
        steps = 1 if steady else self.plan.duration / self.plan.longest_step
        again = self.rate_of_work(operator) * abs(asked.t - self.plan.outputs[0])  # from the start
        if explicit * shared > steps * (_ALONE + price) + again:
            raise TooStiff
        return False

    def _brief(self, operator: Operator, asked: Request) -> bool:
        """Whether the interval is too short to pay for new factors, as a pulse is."""
        explicit, price = self._costs(operator, asked)
        return self._resolvent is None and explicit < price and not self.equation.batch

    def _should_factorise(self, stage: Stage, asked: Request, control: Control) -> bool:
        """Only if the solution changes slowly enough for long steps. A mesh may not last, so the
        more the factors cost, the more is first spent on explicit steps."""
        operator, (transport, diffusion) = stage.operator, stage.operator.rates
        if diffusion < transport and not is_whole(operator):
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
        matrix, drain = lifting.matrix(stage.operator.linear.matrix()), stage.drain
        rows = asked.u.view(*matrix.shape[:-2], -1, self.mesh.size)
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
                samples, lifting.lifted(first.drain, 0) * (span / abs(span))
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
            errors = (gaps / sizes / stepping.OVERSTATED).nan_to_num(math.inf).cummax(0).values
            ratios = (errors / self._allowed(edges[0][1:])).tolist()
            good = next((k for k, ratio in enumerate(ratios) if ratio > 1), count)
            after = abs(span) / count * step_factor(max(ratios), stepping.ORDER)
            step = max(after, step) if span == most and good == count else after
            if good:
                found = Snapshots(
                    [*edges[1][1:-1].tolist(), span][: 2 * good],
                    fine[: 2 * good, :, :-1],
                    errors[:good].repeat_interleave(2).tolist(),
                    fine[: 2 * good, :, -1],
                    factors=factors[: 2 * good, : self.mesh.size, : self.mesh.size],
                )
                found = lifting.lowered(found)
                stage.require_defined(found.values, self.plan.tol)
                return found, replace(control, step=step, spent=spent)
        raise FloatingPointError

    def _single(self, stage: Stage) -> bool:
        """Whether explicit products may be in float32."""
        noise = _SINGLE * max(sum(stage.operator.rates) * self.plan.duration, 2e4)
        plain = self.equation.linear and stage.source is None
        return plain and noise < _NEGLIGIBLE * self.plan.tol and self._full_float32

    @cached_property
    def _full_float32(self) -> bool:
        return linear.full_float32(self.mesh.like)

    def _by_products(
        self, stage: Stage, asked: Request, control: Control
    ) -> tuple[Snapshots, Control]:
        operator, most = stage.operator, abs(asked.most)
        transport, diffusion = operator.rates
        stiff = diffusion > 2 * transport
        longest = _STIFF_VECTORS if stiff else (1 + asked.sure) * _VECTORS
        enough = 1.2 * transport * most + 3 * math.sqrt(diffusion * most)
        size = min(_FEWEST_VECTORS + int(enough), longest, _BASIS_ENTRIES // asked.u.numel())
        guess = 1.3 * (control.step or size / (transport + 10 * diffusion / size + 1e-300))
        single, lifting = self._single(stage), Lifting.of(stage, asked.log_scale, asked.u, most)
        start, drain = (v.float() if single else v for v in lifting.vectors(asked.u, stage.drain))
        members = len(asked.u) if self.equation.batch else 1
        product = lifting.product(operator.single if single else operator.linear)
        found = linear.by_products(
            product, start, drain, size, guess, asked.most, self._allowed, stiff, members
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
        start, drain = lifting.vectors(asked.u, stage.drain)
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

    def _runge_kutta(
        self, first: Stage, asked: Request, control: Control
    ) -> tuple[Snapshots, Control]:
        def allowed(h: float) -> float:
            return float(self._allowed(h)) * (self._emphasis if self.mesh.graded else 1)

        steps = RungeKutta(self.equation, first, asked, allowed, self._solver, self._single(first))
        return steps.advance(control)


def _in_turn(exponents: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The `rows` [B, n] after each Magnus step, and the steps' matrices, from their `exponents`
    [2 S, n, n]."""
    halves = Exponential(exponents).power()
    factors = halves[::2] @ halves[1::2]
    return torch.stack(list(accumulate(factors, torch.matmul, initial=rows))[1:]), factors
