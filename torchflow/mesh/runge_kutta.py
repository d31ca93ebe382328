"""Steps for an equation that is not both linear and steady: RK4 in chunks, or SDIRK."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor

from torchflow.clock import MAX_TRIES, check_time
from torchflow.integrate import stepping
from torchflow.integrate.linear import Snapshots
from torchflow.integrate.runge_kutta import step_factor
from torchflow.integrate.stepping import OVERSTATED
from torchflow.mesh import cost, stages
from torchflow.mesh.equation import MeshEquation, Stage
from torchflow.mesh.operator import Operator
from torchflow.mesh.request import Control, Request
from torchflow.mesh.resolvent import MeanDiffusion, Resolvent

_NEWTON = 0.02  # the error of a solve that an iteration will correct
_STABLE = 2.9  # RK4's step times the bound on the eigenvalues, which overstates them a little
_CHUNK = 8  # steps of RK4 for one error estimate, while they are far shorter than the longest
_CHUNKS = 4  # in one step of the march; twice as many if it is `sure`
_STRETCH = 0.95  # a chunk is lengthened by at most the inverse of this, to spare one more

Chunks = list[tuple[Tensor, Tensor]]  # after each: the values, and its last step's error estimate


@dataclass(frozen=True, eq=False)
class RungeKutta:
    """For one step of the march, which begins with the stage `first`."""

    equation: MeshEquation
    first: Stage
    asked: Request
    allowed: Callable[[float], float]  # the relative error of a step of this length
    solver: Callable[[Operator, float], Resolvent]
    single: bool  # explicit products may be in float32

    def _rate(self, times: Sequence[float], single: bool) -> stepping.Rate:
        """The right-hand side, to be asked for at these `times` in their order."""
        equation, asked, scale = self.equation, self.asked, math.exp(-self.asked.log_scale)
        parts = zip(times, stages.in_turn(equation, self.first, times, asked.interval, single))
        now, (stage, product, source) = next(parts)

        def rate(t: float, u: Tensor) -> Tensor:
            nonlocal now, stage, product, source
            check_time()
            while now != t:
                now, (stage, product, source) = next(parts)
            stage.require_defined(u, equation.plan.tol)
            found = product(u) if source is None else product(u).add_(source, alpha=scale)
            if equation.linear:
                return found
            t = equation.inside(t, asked.interval)
            return found.add_(equation.reaction(t, u, asked.log_scale))

        return rate

    def _implicit(self, h: float) -> tuple[Chunks, float]:
        """One step of SDIRK, unless it fails; and its cost."""
        asked, equation, mesh, found = self.asked, self.equation, self.equation.mesh, None
        t, u, error = asked.t, asked.u, self.allowed(h) / 2
        rate = self._rate(stepping.implicit_times(t, h), False)
        middle = equation.at(t + h / 2, asked.interval).operator
        if not equation.linear:
            growth = equation.growth(equation.inside(t + h / 2, asked.interval), u, asked.log_scale)
            shared = growth if equation.batch else growth.view(-1, *mesh.shape).mean(0)
            middle = middle.with_growth(shared)
        resolvent = self.solver(middle, stepping.DIAGONAL * h)

        def settled(change: Tensor, stage: Tensor) -> bool:
            return bool((mesh.norms(change) <= error * mesh.norms(stage)).all())

        with suppress(FloatingPointError):
            found = stepping.implicit(rate, partial(resolvent.solve, tol=_NEWTON), t, u, h, settled)
        price = cost.factorisation(mesh) + resolvent.spent + 10 * cost.stage(middle)
        return [found] if found else [], price

    def _explicit(self, h: float, count: int, chunks: int) -> tuple[Chunks, float]:
        """So many chunks of `count` steps of RK4, and their cost."""
        starts, u = [self.asked.t + k * count * h for k in range(chunks)], self.asked.u
        times = [t for start in starts for t in stepping.explicit_times(start, h, count)]
        rate, u, found = self._rate(times, self.single), u.float() if self.single else u, []
        for start in starts:
            u, error = stepping.explicit(rate, start, u, h, count)
            found.append((u, error))
        return found, chunks * (4 * count + 1) * cost.stage(self.first.operator)

    def _errors(self, found: Chunks, implicit: bool) -> tuple[Tensor, list[float]]:
        """The values [S, ...], and the worst member's relative error in each chunk's last step."""
        mesh, asked = self.equation.mesh, self.asked
        values, estimates = (torch.stack(part).double() for part in zip(*found))
        parts = torch.stack([estimates, values, torch.cat([asked.u[None], values[:-1]])])
        if implicit and asked.blur:  # an error counts as far as diffusion will leave it
            diffusion = MeanDiffusion(self.first.operator)
            parts = diffusion.filtered(parts, torch.exp(asked.blur * diffusion.rates).mul)
        for k in mesh.graded:  # the layer at the wall follows the mass beside it
            parts = parts * mesh.spread(mesh.lines[k].basis.roots, k)
        error, after, before = mesh.norms(parts).flatten(2)
        # A field that is being fed can grow by many decades in one step.
        return values, (error / after.maximum(before)).amax(1).nan_to_num(math.inf).tolist()

    def _chunks(self, step: float, implicit: bool) -> tuple[float, int, int]:
        """A chunk's signed length, its steps of about the size `step`, and how many chunks to take.
        A whole number of them lead to the soonest time that is asked for."""
        asked, longest = self.asked, self.equation.plan.longest_step
        count = 1 if implicit else min(max(int(longest / step / 4), 1), _CHUNK)
        way, share = min(abs(asked.most), asked.soonest), 1.0 if asked.sure else 0.5
        needed = math.ceil(_STRETCH * way / (count * step))
        span = way / needed
        chunks = min(needed, 2 * share * _CHUNKS) if needed > 1 else round(abs(asked.most) / way)
        chunks = max(int(min(chunks, share * longest / span)), 1)
        return math.copysign(span, asked.most), min(count, math.ceil(span / step)), chunks

    def advance(self, control: Control) -> tuple[Snapshots, Control]:
        asked, plan, spent, implicit = (
            self.asked,
            self.equation.plan,
            control.spent,
            control.factorised,
        )
        stable = _STABLE / (math.hypot(*self.first.operator.rates) + 1e-300)
        step = min(control.step or stable, plan.longest_step, math.inf if implicit else stable)
        for _ in range(MAX_TRIES):
            span, count, chunks = self._chunks(step, implicit)
            h = span / count
            found, price = self._implicit(h) if implicit else self._explicit(h, count, chunks)
            values, errors = self._errors(found, implicit) if found else (asked.u, [math.inf])
            spent, allowed = spent + price, self.allowed(h) * (1 if implicit else OVERSTATED)
            good = next((k for k, error in enumerate(errors) if error > allowed), len(errors))
            after = abs(h) * step_factor(max(errors[: good + 1]) / allowed, stepping.ORDER)
            if good:
                times = [k * span for k in range(1, good + 1)]
                times[-1] = asked.most if math.isclose(times[-1], asked.most) else times[-1]
                squares = accumulate(count * error**2 for error in errors[:good])
                totals = [math.sqrt(square) / OVERSTATED for square in squares]
                losses = self.first.losses(asked.u, times, values[:good])
                # A step that was shortened to meet a time says little of the next.
                met = good == len(errors) and abs(span) >= min(abs(asked.most), asked.soonest)
                control = replace(control, step=max(after, step * met), spent=spent)
                return Snapshots(times, values[:good], totals, losses), control
            if (step := after) < 1e-13 * max(abs(asked.t), plan.duration):
                break
        raise FloatingPointError
