"""With u_t = A u, −λ_t = A* λ and λ jumping at the outputs, the gradient is ∫ ⟨λ, δA u⟩ dt.

Four errors are estimated: that of the rule in time, by a rule of half the
nodes; that of the quadrature in space, by a coarser one; that of the mesh, by the part that the
adjoint's top modes contribute; and that of its edges, by the mass that they take.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchflow.control.state import Plan, State
from torchflow.engines.dense.engine import MAX_DIMENSION
from torchflow.engines.dense.integrator import Integrator, Pace, Request
from torchflow.engines.dense.march import TooLarge
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.operator import Operator
from torchflow.errors import Breakdown
from torchflow.fields.adjoint import Term
from torchflow.gradients.grid import legs, sources, spectrum
from torchflow.gradients.grid.legs import Leg
from torchflow.gradients.grid.meshes import on_start, refined
from torchflow.gradients.grid.response import Response
from torchflow.gradients.grid.transpose import Backward
from torchflow.gradients.problem import Answer, Problem, relative, tolerance
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.randomness import Randomness

_PARTS = 8  # of a piece of time, as of a Krylov step
# Boole's rule on each half, and on the whole.
_HALVES = [w / 180 for w in (7, 32, 12, 32, 14, 32, 12, 32, 7)]
_WHOLE = [w / 90 for w in (7, 0, 32, 0, 12, 0, 32, 0, 7)]
_OVERSTATED = 4.0  # their difference over the finer one's error; 63 for a smooth integrand
_SHORTEST = 2.0**-20  # of a leg: a piece that is not halved again
_FINER = 1.5  # the points on an axis, from one quadrature or one try to the next
_DISTINCT = 1.2  # the least ratio of the sizes of two quadratures that check each other
_CONVERGENCE = 1.5  # the change from the quadrature before, over the error left: at a jump
_HINT = 0.5  # of the run: a shorter piece may be untypical of it
_MAX_POINTS = 1 << 19  # of a quadrature
_FIRST_LEVEL = (6, 1, 1)  # of the quadrature, by dimension: on a line, points cost nothing
_MARGIN = (3.0, 1.0, 1.0)  # under the tolerance, by dimension: where it is cheap to be sure
# The gradient's error over the share of the mass that the edges take. A moment weighs the far tail
# many times over, and the tail moves far more than the bulk. Measured on a van der Pol oscillator.
_LEAK = 200.0
_TRIES = (7, 4, 3)  # of meshes, by dimension
_TIGHTER = 2.0  # tol, from one try to the next
_NIL = 0.01  # of the gradient that an adjoint of random signs would give
_ADJOINT_TOL = 0.03  # of tol: the adjoint's norm is set by places that hardly count


def _at(integrator: Integrator, times: list[float], first: Request, pace: Pace) -> Tensor:
    """The values [S, ...] at `times`. One Krylov space often has them all."""
    found, t, u, span = [first.u], times[0], first.u, times[-1] - times[0]
    if integrator.steady and (pace.factorised or abs(span) <= 1.3 * pace.step):
        path = integrator.advance(replace(first, most=span), replace(pace, step=abs(span)))[0]
        shares = {round(time / span * _PARTS, 6): k for k, time in enumerate(path.times)}
        while len(found) in shares:
            found.append(path.values[shares[len(found)]])
        t, u = times[len(found) - 1], found[-1]
    for end in times[len(found) :]:
        while t != end:
            path, pace = integrator.advance(replace(first, t=t, u=u, most=end - t), pace)
            t, u = end if path.times[-1] == end - t else t + path.times[-1], path.values[-1]
        found.append(u)
    return torch.stack(found)


def _growth(
    times: list[float], u: Tensor, log_scale: float, operator: Operator, t: float
) -> Tensor:
    """∂R/∂u at the polynomial through the values `u` at `times`."""
    at, nodes = (t - times[0]) / (times[-1] - times[0]) * _PARTS, range(_PARTS + 1)
    weights = [math.prod((at - j) / (k - j) for j in nodes if j != k) for k in nodes]
    return operator.growth(torch.tensordot(u.new_tensor(weights), u, 1), log_scale)


@dataclass(eq=False)
class _Sweep:
    """One pass back through the legs."""

    problem: Problem
    plan: Plan
    gradient: Tensor
    unresolved: Tensor  # the part that the top modes give
    error: float = 0.0  # of the quadratures, as a sum of squares
    floor: float = 0.0  # a gradient under this is nil, as by symmetry
    size: float = 0.0  # that the gradient seems to have
    level: int = 1  # of the quadrature
    meshes: list[Mesh] = field(default_factory=list)  # that the march has used
    lost: float = 0.0  # the share of the mass that the edges have taken
    weight: float = 0.0  # ∫ |λ u| of the jumps

    def _allowed(self, part: Tensor, span: float) -> float:
        """Errors of pieces add in squares. Until the gradient is known, its parts hint at it."""
        share = abs(span) / self.plan.duration
        self.size = max(
            self.size, float(part.norm()) / max(share, _HINT), float(self.gradient.norm())
        )
        aim = self.problem.aim / _MARGIN[self.plan.dimension - 1]
        return aim / 2 * math.sqrt(share) * (self.size + self.floor)

    def _integral(
        self, mesh: Mesh, times: list[float], u: Tensor, adjoint: Tensor, last: bool
    ) -> bool:
        """Add a piece's part, unless it is to be halved."""
        adjoint, top = spectrum.split(mesh, adjoint)
        span, own = times[-1] - times[0], Response(self.problem, mesh)
        rules = span * u.new_tensor([_HALVES, _WHOLE])
        part, whole = own(times, u, adjoint, rules)
        in_time, allowed = float((part - whole).norm()) / _OVERSTATED, self._allowed(part, span)
        if in_time > allowed and not last:
            return False

        def on(level: int, dual: Tensor = adjoint) -> Tensor:
            axes = sources.finer(mesh, _FINER**level).axes
            fine, both = mesh.carried(torch.stack([u, dual]), axes)
            return Response(self.problem, fine)(times, both[0], both[1], rules[:1])[0]

        def size(level: int) -> int:
            return sources.finer(mesh, _FINER**level).size

        while self.level > 1 and size(self.level) < _DISTINCT * size(self.level - 1):
            self.level -= 1
        coarse = on(self.level - 1) if self.level > 1 else part
        while True:
            part = on(self.level)
            in_space = float((part - coarse).norm()) / _CONVERGENCE
            more = size(self.level + 1)
            if in_space <= 1.2 * allowed or not _DISTINCT * size(self.level) <= more <= _MAX_POINTS:
                break
            self.level, coarse = self.level + 1, part
        self.unresolved += on(self.level, top)
        self.gradient += part
        self.error += in_time**2 + in_space**2
        return True

    def _jump(self, leg: Leg, t: float, u: Tensor) -> Tensor:
        """λ's, for the true values u."""
        mesh = leg.start.mesh
        dual = sources.jump(self.problem.due[t], mesh, u, self.plan.tol)
        self.weight += (size := float((dual * u).abs().sum()))
        # What the gradient would be if the adjoint were noise of the same size.
        noise = Randomness().normal(u, *u.shape) * dual / mesh.weights
        found = Response(self.problem, mesh)(
            [leg.span[0]], u[None], noise[None], u.new_tensor([[self.plan.duration]])
        )
        self.floor += _NIL * float(found.norm()) if size else 0.0
        return dual / mesh.weights

    def _leg(self, leg: Leg, adjoint: Tensor) -> Tensor:
        """From λ at the leg's end, before any jump there, to λ at its start."""
        mesh, scale, (low, high) = leg.start.mesh, math.exp(leg.log_scale), leg.interval
        forward = Integrator(self.plan, mesh, leg.start.support)
        strict = replace(self.plan, tol=_ADJOINT_TOL * self.plan.tol)
        backward, pace = Backward(strict, forward, None), Pace(leg.pace.step, leg.pace.factorised)
        pending, due = [(*leg.span, leg.start.values)], leg.span[1] in self.problem.due
        open = forward.operator(leg.span[0], leg.interval).open
        eps = torch.finfo(self.plan.model.dtype).eps
        while pending:
            a, b, start = pending.pop()
            times = [*(a + (b - a) * k / _PARTS for k in range(_PARTS)), b]
            u = _at(forward, times, Request(a, start, leg.log_scale, 0, leg.interval), pace)
            if due:
                adjoint, due = adjoint + self._jump(leg, b, u[-1] * scale), False
            adjoint = adjoint if open is None else adjoint * open
            if self.plan.model.reaction is not None:
                backward = Backward(strict, forward, partial(_growth, times, u, leg.log_scale))
            if not (size := float(mesh.norm(adjoint))):
                continue
            first = Request(-b, adjoint / size, 0.0, 0, (-high, -low))
            duals = _at(backward, [-t for t in times[::-1]], first, pace).flip(0) * size
            inside = [clamp_inside(t, low, high, eps) for t in times]
            last = abs(b - a) < _SHORTEST * abs(leg.span[1] - leg.span[0])
            if self._integral(mesh, inside, u * scale, duals, last):
                adjoint = duals[0]
            else:
                middle = times[_PARTS // 2]
                pending += [(a, middle, start), (middle, b, u[_PARTS // 2])]
        return adjoint

    def run(self, start: State, finest: tuple[float, ...]) -> Answer:
        problem, dual = self.problem, None
        for leg in legs.in_reverse(self.plan, start, problem.intervals, finest):
            mesh = leg.start.mesh
            if dual is None:
                dual, self.lost = torch.zeros_like(leg.start.values), abs(leg.lost)
            elif leg.change:
                dual = leg.change(dual)
            if leg.span[0] != leg.span[1]:
                dual = self._leg(leg, dual / mesh.weights) * mesh.weights
            self.meshes.append(Mesh(tuple(map(replace, mesh.axes)), mesh.frame))  # no matrices
        assert dual is not None
        earlier: list[Term] = []
        if problem.start:
            (adjoint, top), first = spectrum.split(mesh, dual / mesh.weights), problem.fields[0]
            earlier.append(on_start(mesh, adjoint, first))
            if problem.start.learns:
                self.unresolved += problem.through_start([on_start(mesh, top, first)])
        gradient = self.gradient + problem.through_start(earlier)
        masses = leg.start.values * math.exp(leg.log_scale) * mesh.weights
        level = (dual / mesh.weights * masses).sum() / masses.sum()
        memory = relative(((dual / mesh.weights - level) * masses).abs().sum(), self.weight)
        error = relative(math.sqrt(self.error), gradient.norm() + self.floor)
        return Answer("grid", gradient, error, memory, earlier)


def answer(problem: Problem) -> Answer | None:
    plan, lines, best = problem.plan, problem.fields[0].chart.lines, None
    if plan.dimension > MAX_DIMENSION or any(line.basis.kind == "box" for line in lines):
        return None
    meshes: list[Mesh] = []
    for _ in range(_TRIES[plan.dimension - 1]):
        start, finest = refined(problem.begin(problem, plan), meshes, _FINER)
        cut = any(line.layout for line in start.expansion.chart.lines)
        level = 1 if cut else _FIRST_LEVEL[plan.dimension - 1]
        sweep = _Sweep(problem, plan, problem.inputs.zeros(), problem.inputs.zeros(), level=level)
        try:
            found = sweep.run(start, finest)
        except (TooLarge, FloatingPointError, Breakdown):
            break
        # The top modes overstate the mesh's error. A second mesh tells better.
        size, error = found.gradient.norm() + sweep.floor, sweep.unresolved.norm()
        if best is not None:
            error = error.minimum((found.gradient - best.gradient).norm() / _CONVERGENCE)
        goal, leak = tolerance(problem.plan.tol), _LEAK * sweep.lost
        own = math.hypot(found.error, relative(error, size))
        best = replace(found, error=math.hypot(own, leak))
        goal /= _MARGIN[plan.dimension - 1]
        if best.error <= max(goal, _FINER * found.error):
            break
        plan = replace(plan, tol=plan.tol / max(_TIGHTER, _TIGHTER * leak / goal))
        meshes = sweep.meshes if own > goal / _TIGHTER else meshes
    return best
