"""With u_t = A u, −λ_t = A* λ and λ jumping at the outputs, the gradient is ∫ ⟨λ, δA u⟩ dt.

Four errors are estimated: that of the rule in time, by a rule of half the
nodes; that of the quadrature in space, by a coarser one; that of the mesh, by the part that the
adjoint's top modes contribute; and that of its edges, by the mass that they take and the part that
comes from where the coefficients are tapered.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.errors import Breakdown
from torchflow.gradients.grid import legs, spectrum
from torchflow.gradients.grid.losses import Loss, OnFields
from torchflow.gradients.grid.meshes import FINER
from torchflow.gradients.grid.pieces import Piece, Pieces
from torchflow.gradients.grid.response import response
from torchflow.gradients.problem import Answer, Problem, aim_of, relative, tolerance
from torchflow.mesh import functional, watch
from torchflow.mesh.fitting import TooLarge
from torchflow.mesh.leg import Leg, MeshField
from torchflow.mesh.long_march import transient
from torchflow.mesh.mesh import MAX_DIMENSION, Mesh
from torchflow.mesh.propagator import TooStiff
from torchflow.mesh.rare.leap import Leap
from torchflow.mesh.rare.resolving import apart
from torchflow.mesh.record import whole_legs
from torchflow.randomness import Randomness

# Boole's rule on each half, and on the whole.
_HALVES = [w / 180 for w in (7, 32, 12, 32, 14, 32, 12, 32, 7)]
_WHOLE = [w / 90 for w in (7, 0, 32, 0, 12, 0, 32, 0, 7)]
_SHORTEST = 2.0**-20  # of a leg: a piece that is not halved again
_MOST_HALVED = 32  # pieces of a leg on a graded mesh, where halving may only chase rounding error
_TOGETHER = 1 << 19  # values in the pieces that one quadrature takes
_DISTINCT = 1.2  # the least ratio of the sizes of two quadratures that check each other
_CONVERGENCE = 1.5  # the change from a coarser rule over the error left, at a jump or a layer
_HINT = 0.5  # of the run: a shorter piece may be untypical of it
_MAX_POINTS = 1 << 19  # of a quadrature
_MAX_VALUES = 1 << 22  # the same, times a batch's members
_CHEAP_LEVEL = 6  # of the first quadrature, where points are cheap
_MARGIN = 3.0  # under the tolerance, there too
# The gradient's error over the share of the mass that the edges take: the tail moves far more than
# the bulk. A loss such as a moment also weighs it more, by a `_contrast` of at most the second
# figure. Measured on a van der Pol oscillator.
_LEAK, _CONTRAST = 40.0, 5.0
_TRIES = (4, 4, 3)  # of meshes, by dimension; and three more where points are cheap
_TIGHTER = 2.0  # tol, from one try to the next
_TIGHTEST = 1e4  # in all: an error that outlasts this is not the mesh's
_NIL = 0.01  # of the gradient that an adjoint of random signs would give


def _margin(loss: Loss) -> float:
    return _MARGIN if loss.cheap else 1.0


def _contrast(mesh: Mesh, jump: Tensor, u: Tensor) -> float:
    """How far a loss's weight at the windows' ends is from its mean, in deviations under u."""
    if len(mesh.windows) < mesh.dimension:
        return _CONTRAST
    plain, masses = (v.view(-1, mesh.size) for v in (jump / mesh.roots, (u * mesh.roots).abs()))
    masses = masses / masses.sum(1, keepdim=True)
    gaps = plain - (plain * masses).sum(1, keepdim=True)
    outer = watch.envelope(mesh, gaps.view(-1, *mesh.shape))
    ends = [outer.movedim(1 + k, 1)[:, [1, -2]].flatten(1).amax(1) for k in mesh.windows]
    ratios = (torch.stack(ends).amax(0) / (gaps.square() * masses).sum(1)).nan_to_num(0.0)
    return min(max(math.sqrt(ratios.max()), 1.0), _CONTRAST)


@dataclass(eq=False)
class _Sweep:
    """One pass back through the legs."""

    loss: Loss
    plan: Plan
    gradient: Tensor
    unresolved: Tensor  # the part that the top modes give
    slowed: Tensor  # the part from where the march has tapered the coefficients
    error: float = 0.0  # of the quadratures, as a sum of squares
    size: float = 0.0  # that the gradient seems to have
    level: int = 0  # of the quadrature
    meshes: list[Mesh] = field(default_factory=list)  # that the march has used
    lost: float = 0.0  # the share of the mass that the edges have taken
    contrast: float = 1.0
    weight: float = 0.0  # ∫ |λ u| of the jumps
    halvings: float = 0.0  # that the leg in hand has left
    _floor: float = 0.0
    _jumps: list[tuple[Mesh, float, Tensor, Tensor]] = field(default_factory=list)  # not yet in it

    @property
    def floor(self) -> float:
        """A gradient under this is nil, as by symmetry: it is what the gradient would be if the
        adjoint were noise. Most sweeps never ask."""
        while self._jumps:
            mesh, t, u, jump = self._jumps.pop()
            noise = Randomness().normal(u, *u.shape) * jump * self.plan.duration
            for k, line in enumerate(mesh.lines):
                if line.singular:  # on the tiny pieces at such a wall, noise would have any slope
                    noise *= mesh.spread((line.basis.roots / line.basis.roots.max()) ** 2, k)
            found = response(self.loss, mesh, [t], u[None], noise[None, None])
            self._floor += _NIL * float(found.norm())
        return self._floor

    def _allows(self, error: float, part: Tensor, span: float) -> bool:
        """Errors of pieces add in squares. Until the gradient is known, its parts hint at it."""
        share = span / self.plan.duration
        self.size = max(
            self.size, float(part.norm()) / max(share, _HINT), float(self.gradient.norm())
        )
        allowed = aim_of(self.loss.plan.tol) / _margin(self.loss) / 2 * share**0.5
        return error <= allowed * self.size or error <= allowed * (self.size + self.floor)

    def _integral(self, leg: Leg, source: Pieces, pieces: list[Piece], last: bool) -> bool:
        """Add the part of these pieces, unless they are to be divided."""
        mesh, scale = leg.start.field.mesh, math.exp(leg.start.field.log_scale)
        times = [source.equation.inside(t, one.interval) for one in pieces for t in one.times]
        u, spans = (
            scale * torch.cat([one.u for one in pieces]),
            [b - a for a, b in (one.span for one in pieces)],
        )
        adjoint, top = spectrum.split(
            mesh, torch.cat([one.adjoint for one in pieces if one.adjoint is not None])
        )
        rules = u.new_tensor(
            [[span * w for span in spans for w in rule] for rule in (_HALVES, _WHOLE)]
        )
        halves, whole = rules.view(2, -1, *[1] * (u.ndim - 1))
        duals, span = halves * adjoint, abs(sum(spans))
        part, rougher = response(self.loss, mesh, times, u, torch.stack([duals, whole * adjoint]))
        in_time = float((part - rougher).norm()) / _CONVERGENCE
        if not (self._allows(in_time, part, span) or last):
            return False
        tapered = source.equation.at(times[0], pieces[0].interval).damping.tapered
        if tapered.any():  # as a difference, since a source or an inflow responds even to u = 0
            self.slowed += part - response(self.loss, mesh, times, u - u * tapered, duals[None])[0]

        def on(level: int, *duals: Tensor) -> Tensor:
            fine, move = mesh.moved(functional.finer(mesh, FINER**level).lines)
            return response(self.loss, fine, times, move(u), move(torch.stack(duals)))

        def size(level: int) -> int:
            return functional.finer(mesh, FINER**level).size

        while self.level > 1 and size(self.level) < _DISTINCT * size(self.level - 1):
            self.level -= 1
        coarse = on(self.level - 1, duals)[0] if self.level > 1 else part
        most = min(_MAX_POINTS, _MAX_VALUES * mesh.size // u[0].numel())
        while True:
            part, unresolved = on(self.level, duals, halves * top)
            in_space, more = float((part - coarse).norm()) / _CONVERGENCE, size(self.level + 1)
            if (
                self._allows(in_space / 1.2, part, span)
                or not _DISTINCT * size(self.level) <= more <= most
            ):
                break
            self.level, coarse = self.level + 1, part
        self.unresolved += unresolved
        self.gradient += part
        self.error += in_time**2 + in_space**2
        return True

    def _add(self, leg: Leg, source: Pieces, pieces: list[Piece]) -> None:
        """All in one quadrature if that is good enough, since each calls the user's functions."""
        pending = [[one for one in pieces if one.adjoint is not None]]
        while pending:
            if not (pieces := pending.pop()):
                continue
            (a, b), count = pieces[0].span, len(pieces)
            short = not self.halvings or abs(b - a) < _SHORTEST * abs(leg.end - leg.start.field.t)
            fits = count == 1 or count * pieces[0].u.numel() <= _TOGETHER
            if fits and self._integral(leg, source, pieces, short and count == 1):
                continue
            if count == 1:
                pieces, self.halvings = source.halves(pieces[0]), self.halvings - 1
            pending += [pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]]

    def _jump(self, mesh: Mesh, t: float, before: float, u: Tensor) -> Tensor:
        """λ's at the output time t, for the true values u. A is taken at the time `before`."""
        jump = self.loss.jump(t, mesh, u, self.plan.tol)
        self.weight += (size := float((jump * u).abs().sum()))
        if size:
            self._jumps.append((mesh, before, u, jump))
            self.contrast = max(self.contrast, _contrast(mesh, jump, u))
        return jump

    def _leg(self, leg: Leg, adjoint: Tensor) -> Tensor:
        """From λ at the leg's end, before any jump there, to λ at its start."""
        start, pieces, source = leg.start.field, list[Piece](), None
        low, high = sorted((start.t, leg.end))
        for interval in self.loss.intervals:
            a, b = (min(max(t, low), high) for t in interval)
            if a != b:
                self.plan, interval = transient(self.plan, interval, self.loss.start, leg.start)
                source = source or Pieces(self.plan, leg)
                first = pieces[-1].u[-1] if pieces else start.values
                pieces.append(source.forward((a, b), interval, first))
        assert source is not None
        for piece in reversed(pieces):
            if piece.span[1] in self.loss.due:
                u, before = piece.u[-1] * math.exp(start.log_scale), piece.span[0]
                adjoint = adjoint + self._jump(start.mesh, piece.span[1], before, u)
            adjoint = source.backward(piece, adjoint)
        self.halvings = _MOST_HALVED if start.mesh.graded else math.inf
        self._add(leg, source, pieces)
        return adjoint

    def _leap(self, leap: Leap, start: MeshField, end: float, adjoint: Tensor) -> Tensor:
        """As `_leg`. The leap's coarser mesh tells the error."""
        fine, scale, parts = leap.fine.mesh, math.exp(start.log_scale), list[Tensor]()
        if end in self.loss.due:
            u = scale * leap.fine.answers[-1].view(fine.shape)
            jump = self.loss.jump(end, apart(fine), u, self.plan.tol)
            adjoint, self.weight = adjoint + jump, self.weight + float((jump * u).abs().sum())
            self.contrast = _CONTRAST
        if not adjoint.any():
            return torch.zeros_like(start.values)
        for trial in (leap.coarse, leap.fine):
            earlier, u, duals = leap.reversed(trial, fine.moved(trial.mesh.lines)[1](adjoint))
            parts += response(self.loss, trial.mesh, [start.t] * len(u), scale * u, duals[None])
        self.gradient += parts[1]
        self.error += float((parts[1] - parts[0]).norm() / _CONVERGENCE) ** 2
        return earlier

    def run(self, legs: Iterable[Leg]) -> Answer:
        """From the legs in reverse. The answer's error is that of the quadratures, and absolute."""
        plan, dual = self.plan, None
        for leg in legs:
            self.plan, u, mesh = plan, leg.start.field, leg.start.field.mesh
            if dual is None:
                dual = torch.zeros_like(leg.leap.fine.mesh.roots if leg.leap else u.values)
                self.lost = abs(leg.start.lost + leg.lost)
                self.level = _CHEAP_LEVEL if self.loss.cheap and not mesh.in_pieces else 1
            elif leg.move:
                dual = mesh.pulled_back(leg.move, dual)
            if leg.leap:
                dual = self._leap(leg.leap, u, leg.end, dual)
            elif u.t != leg.end:
                dual = self._leg(leg, dual)
            self.meshes.append(Mesh(mesh.lines, mesh.frame))  # without its points
        assert dual is not None
        first = self.loss.at_the_start(mesh, dual)
        self.unresolved += first.unresolved
        masses, plain = u.values * math.exp(u.log_scale) * mesh.roots, dual / mesh.roots
        level = (plain * masses).sum() / masses.sum()
        memory = relative(((plain - level) * masses).abs().sum(), self.weight)
        gradient = self.gradient + first.gradient
        return Answer("grid", gradient, math.sqrt(self.error), memory, list(first.earlier))


def gradient_of(loss: Loss) -> Answer | None:
    """First from the legs of the forward run, and then from ever finer marches."""
    plan, best, meshes = loss.plan, None, list[Mesh]()
    goal, finest = tolerance(plan.tol) / _margin(loss), max(plan.tol / _TIGHTEST, plan.floor)
    kept = whole_legs(loss.records, loss.start, loss.intervals[-1][1])
    for _ in range(_TRIES[plan.dimension - 1] + 3 * loss.cheap):
        sweep = _Sweep(loss, plan, *loss.inputs.zeros().repeat(3, 1))
        try:
            found = sweep.run(
                kept[::-1] or legs.marched_again(plan, loss.intervals, *loss.begin(plan, meshes))
            )
        except (TooLarge, TooStiff, FloatingPointError, Breakdown):
            break
        # The top modes overstate the mesh's error. A second mesh tells better.
        size, error = float(found.gradient.norm()), sweep.unresolved.norm()
        if best is not None:
            error = error.minimum((found.gradient - best.gradient).norm() / _CONVERGENCE)
        own, slowed = math.hypot(found.error, error), float(sweep.slowed.norm())
        leak = _LEAK * sweep.contrast * sweep.lost
        size += sweep.floor if math.hypot(own, slowed, leak * size) > goal * size else 0.0
        own, leak, kept = relative(own, size), math.hypot(leak, relative(slowed, size)), []
        best = replace(found, error=math.hypot(own, leak))
        if best.error <= max(goal, FINER * relative(found.error, size)) or plan.tol <= finest:
            break
        plan = replace(plan, tol=max(plan.tol / max(_TIGHTER, _TIGHTER * leak / goal), finest))
        meshes = sweep.meshes if own > goal / _TIGHTER else meshes
    return best


def answer(problem: Problem) -> Answer | None:
    lines = problem.fields[0].chart.lines
    if len(lines) > MAX_DIMENSION or any(line.basis.kind == "box" for line in lines):
        return None
    return gradient_of(OnFields(problem))
