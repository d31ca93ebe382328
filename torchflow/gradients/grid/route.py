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

from torchflow.control.state import Interval, Plan, State
from torchflow.errors import Breakdown
from torchflow.fields.functional import Term
from torchflow.gradients.grid import legs, spectrum
from torchflow.gradients.grid.meshes import FINER, on_start, refined
from torchflow.gradients.grid.response import response
from torchflow.gradients.problem import Answer, Problem, relative, tolerance
from torchflow.integrate.linear import DOUBLINGS
from torchflow.mesh import functional
from torchflow.mesh.equation import Adjoint, MeshEquation
from torchflow.mesh.fitting import TooLarge
from torchflow.mesh.long_march import transient
from torchflow.mesh.march import Leg, MeshField
from torchflow.mesh.mesh import MAX_DIMENSION, Mesh
from torchflow.mesh.propagator import Control, Propagator, Request
from torchflow.mesh.rare.leap import Leap
from torchflow.mesh.rare.resolving import apart
from torchflow.randomness import Randomness

_PARTS = 2**DOUBLINGS  # of a piece of time
# Boole's rule on each half, and on the whole.
_HALVES = [w / 180 for w in (7, 32, 12, 32, 14, 32, 12, 32, 7)]
_WHOLE = [w / 90 for w in (7, 0, 32, 0, 12, 0, 32, 0, 7)]
_SHORTEST = 2.0**-20  # of a leg: a piece that is not halved again
_MOST_HALVED = 32  # pieces of a leg on a graded mesh, where halving may only chase rounding error
_DISTINCT = 1.2  # the least ratio of the sizes of two quadratures that check each other
_CONVERGENCE = 1.5  # the change from a coarser rule over the error left, at a jump or a layer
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


def _growth(equation: MeshEquation, asked: Request, u: Tensor, t: float) -> Tensor:
    """∂R/∂u at the polynomial through the values `u`, which are evenly spaced over a step."""
    at, nodes = (t - asked.t) / asked.most * _PARTS, range(_PARTS + 1)
    weights = [math.prod((at - j) / (k - j) for j in nodes if j != k) for k in nodes]
    values = torch.tensordot(u.new_tensor(weights), u, 1)
    return equation.growth(equation.inside(t, asked.interval), values, asked.log_scale)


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
        span, shape = times[-1] - times[0], (-1, _PARTS + 1, *[1] * mesh.dimension)
        rules = span * u.new_tensor([_HALVES, _WHOLE]).view(shape)
        part, whole = response(self.problem, mesh, times, u, rules * adjoint)
        in_time, allowed = float((part - whole).norm()) / _CONVERGENCE, self._allowed(part, span)
        if in_time > allowed and not last:
            return False

        def on(level: int, *duals: Tensor) -> Tensor:
            fine, move = mesh.moved(functional.finer(mesh, FINER**level).lines)
            return response(self.problem, fine, times, move(u), move(rules[0] * torch.stack(duals)))

        def size(level: int) -> int:
            return functional.finer(mesh, FINER**level).size

        while self.level > 1 and size(self.level) < _DISTINCT * size(self.level - 1):
            self.level -= 1
        coarse = on(self.level - 1, adjoint)[0] if self.level > 1 else part
        while True:
            part, unresolved = on(self.level, adjoint, top)
            in_space = float((part - coarse).norm()) / _CONVERGENCE
            more = size(self.level + 1)
            if in_space <= 1.2 * allowed or not _DISTINCT * size(self.level) <= more <= _MAX_POINTS:
                break
            self.level, coarse = self.level + 1, part
        self.unresolved += unresolved
        self.gradient += part
        self.error += in_time**2 + in_space**2
        return True

    def _jump(self, mesh: Mesh, t: float, before: float, u: Tensor) -> Tensor:
        """λ's at the output time t, for the true values u. A is taken at the time `before`."""
        dual = functional.weights_of(self.problem.due[t], mesh, u, self.plan.tol)
        self.weight += (size := float((dual * u).abs().sum()))
        # What the gradient would be if the adjoint were noise of the same size.
        noise = Randomness().normal(u, *u.shape) * dual * self.plan.duration
        for k, line in enumerate(mesh.lines):
            if line.singular:  # on the tiny pieces at such a wall, noise would have any slope
                noise *= mesh.spread((line.basis.roots / line.basis.roots.max()) ** 2, k)
        found = response(self.problem, mesh, [before], u[None], noise[None, None])
        self.floor += _NIL * float(found.norm()) if size else 0.0
        return dual

    def _leg(self, leg: Leg, interval: Interval, adjoint: Tensor) -> Tensor:
        """From λ at the leg's end, before any jump there, to λ at its start."""
        start, (low, high) = leg.start.field, interval
        mesh, scale = start.mesh, math.exp(start.log_scale)
        equation = MeshEquation(self.plan, mesh, leg.start.support)
        strict = replace(self.plan, tol=_ADJOINT_TOL * self.plan.tol)
        forward, backward = Propagator(equation), Propagator(Adjoint(strict, equation))
        control = Control(leg.control.step, leg.control.factorised)
        pending, due = [(start.t, leg.end, start.values)], leg.end in self.problem.due
        halvings = _MOST_HALVED if mesh.graded else math.inf
        while pending:
            a, b, first = pending.pop()
            asked = Request(a, first, start.log_scale, b - a, interval)
            u, transposed = forward.evenly(asked, control)
            if due:
                adjoint, due = adjoint + self._jump(mesh, b, start.t, u[-1] * scale), False
            if not equation.linear:
                backward = Propagator(
                    Adjoint(strict, equation, partial(_growth, equation, asked, u))
                )
            if not (size := float(adjoint.norm())):
                continue
            back = Request(-b, adjoint / size, 0.0, b - a, (-high, -low))
            duals = (
                transposed(adjoint)
                if transposed
                else backward.evenly(back, control)[0].flip(0) * size
            )
            times = [a + (b - a) * k / _PARTS for k in range(_PARTS + 1)]
            inside = [equation.inside(t, interval) for t in times]
            last = not halvings or abs(b - a) < _SHORTEST * abs(leg.end - start.t)
            if self._integral(mesh, inside, u * scale, duals, last):
                adjoint = duals[0]
            else:
                middle, halvings = times[_PARTS // 2], halvings - 1
                pending += [(a, middle, first), (middle, b, u[_PARTS // 2])]
        return adjoint

    def _leap(self, leap: Leap, start: MeshField, end: float, adjoint: Tensor) -> Tensor:
        """As `_leg`. The leap's coarser mesh tells the error."""
        fine, scale, parts = leap.fine.mesh, math.exp(start.log_scale), list[Tensor]()
        if end in self.problem.due:
            u = scale * leap.fine.answers[-1].view(fine.shape)
            jump = functional.weights_of(self.problem.due[end], apart(fine), u, self.plan.tol)
            adjoint, self.weight = adjoint + jump, self.weight + float((jump * u).abs().sum())
        if not adjoint.any():
            return torch.zeros_like(start.values)
        for trial in (leap.coarse, leap.fine):
            earlier, u, duals = leap.reversed(trial, fine.moved(trial.mesh.lines)[1](adjoint))
            parts += response(self.problem, trial.mesh, [start.t] * len(u), scale * u, duals[None])
        self.gradient += parts[1]
        self.error += float((parts[1] - parts[0]).norm() / _CONVERGENCE) ** 2
        return earlier

    def run(self, start: State, finest: tuple[float, ...]) -> Answer:
        problem, plan, dual = self.problem, self.plan, None
        for leg, interval in legs.in_reverse(plan, start, problem.intervals, finest):
            self.plan, interval = transient(plan, interval, start.t, leg.start)
            u, mesh = leg.start.field, leg.start.field.mesh
            if dual is None:
                end = leg.leap.fine.mesh if leg.leap else mesh
                dual, self.lost = torch.zeros_like(end.roots), abs(leg.start.lost + leg.lost)
            elif leg.move:
                dual = mesh.pulled_back(leg.move, dual)
            if leg.leap:
                dual = self._leap(leg.leap, u, leg.end, dual)
            elif u.t != leg.end:
                dual = self._leg(leg, interval, dual)
            self.meshes.append(Mesh(mesh.lines, mesh.frame))  # without its points
        assert dual is not None
        earlier: list[Term] = []
        if problem.start:
            (adjoint, top), first = spectrum.split(mesh, dual), problem.fields[0]
            earlier.append(on_start(mesh, adjoint, first))
            if problem.start.learns:
                self.unresolved += problem.through_start([on_start(mesh, top, first)])
        gradient = self.gradient + problem.through_start(earlier)
        masses, plain = u.values * math.exp(u.log_scale) * mesh.roots, dual / mesh.roots
        level = (plain * masses).sum() / masses.sum()
        memory = relative(((plain - level) * masses).abs().sum(), self.weight)
        error = relative(math.sqrt(self.error), gradient.norm() + self.floor)
        return Answer("grid", gradient, error, memory, earlier)


def answer(problem: Problem) -> Answer | None:
    plan, lines, best = problem.plan, problem.fields[0].chart.lines, None
    if plan.dimension > MAX_DIMENSION or any(line.basis.kind == "box" for line in lines):
        return None
    meshes: list[Mesh] = []
    for _ in range(_TRIES[plan.dimension - 1]):
        start, finest = refined(problem.begin(problem, plan), meshes)
        level = 1 if start.expansion.chart.in_pieces else _FIRST_LEVEL[plan.dimension - 1]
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
        if best.error <= max(goal, FINER * found.error):
            break
        plan = replace(plan, tol=plan.tol / max(_TIGHTER, _TIGHTER * leak / goal))
        meshes = sweep.meshes if own > goal / _TIGHTER else meshes
    return best
