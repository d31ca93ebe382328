"""The solution and its adjoint at evenly spaced times, in pieces of one leg."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.integrate.linear import DOUBLINGS
from torchflow.mesh.equation import Adjoint, MeshEquation
from torchflow.mesh.leg import Leg
from torchflow.mesh.propagator import Propagator, Transposed
from torchflow.mesh.request import Control, Request

PARTS = 2**DOUBLINGS  # of a piece
_ADJOINT_TOL = 0.03  # of tol: the adjoint's norm is set by places that hardly count


@dataclass(eq=False)
class Piece:
    """From `span[0]` to `span[1]`, within an `interval` in which the coefficients are smooth."""

    span: Interval
    interval: Interval
    u: Tensor  # [1 + PARTS, ...], in the units of the leg's start
    transposed: Transposed | None
    adjoint: Tensor | None = None  # as u; None where it is zero

    @property
    def times(self) -> list[float]:
        a, b = self.span
        return [a + (b - a) * k / PARTS for k in range(PARTS)] + [b]


class Pieces:
    def __init__(self, plan: Plan, leg: Leg) -> None:
        u, self._leg, self._strict = (
            leg.start.field,
            leg,
            replace(plan, tol=_ADJOINT_TOL * plan.tol),
        )
        known = leg.stage if plan.model.autonomous else None
        self.equation = MeshEquation(plan, u.mesh, leg.start.support, u.batch, known)
        self._forward = Propagator(self.equation)
        self._backward = Propagator(Adjoint(self._strict, self.equation))
        self._control = Control(leg.control.step, leg.control.factorised)

    def forward(self, span: Interval, interval: Interval, first: Tensor) -> Piece:
        piece = Piece(span, interval, first, None)
        if (known := self._leg.values_at(piece.times[1:])) is not None:
            piece.u, lags = torch.cat([first[None], known]), [span[1] - t for t in piece.times]
            steps = (step for step in self._leg.steps if abs(step.span) >= abs(lags[0]))
            if back := next((step.back for step in steps if step.back), None):
                piece.transposed = lambda adjoint: back(adjoint, lags)
            return piece
        asked = Request(
            span[0], first, self._leg.start.field.log_scale, span[1] - span[0], interval
        )
        return Piece(span, interval, *self._forward.evenly(asked, self._control))

    def _growth(self, piece: Piece, t: float) -> Tensor:
        """∂R/∂u at the polynomial through the piece's values."""
        (a, b), nodes = piece.span, range(PARTS + 1)
        at, log_scale = (t - a) / (b - a) * PARTS, self._leg.start.field.log_scale
        weights = [math.prod((at - j) / (k - j) for j in nodes if j != k) for k in nodes]
        values = torch.tensordot(piece.u.new_tensor(weights), piece.u, 1)
        return self.equation.growth(self.equation.inside(t, piece.interval), values, log_scale)

    def backward(self, piece: Piece, last: Tensor) -> Tensor:
        """Fill in the piece's adjoint from its `last` value, and return its first."""
        (a, b), (low, high), backward = piece.span, piece.interval, self._backward
        if not (sizes := self.equation.mesh.norms(last)).any():
            return last
        if piece.transposed:
            piece.adjoint = piece.transposed(last)
            return piece.adjoint[0]
        if not self.equation.linear:
            backward = Propagator(
                Adjoint(self._strict, self.equation, partial(self._growth, piece))
            )
        # A member that the loss ignores needs values all the same, as errors are relative.
        unit = torch.where(sizes > 0, last / sizes, self.equation.mesh.normalized(piece.u[-1]))
        asked = Request(-b, unit, 0.0, b - a, (-high, -low))
        piece.adjoint = backward.evenly(asked, self._control)[0].flip(0) * sizes
        return piece.adjoint[0]

    def halves(self, piece: Piece) -> list[Piece]:
        assert piece.adjoint is not None
        half = PARTS // 2
        found = [
            self.forward((piece.times[k], piece.times[k + half]), piece.interval, piece.u[k])
            for k in (0, half)
        ]
        for part, last in zip(found, piece.adjoint[half::half]):
            self.backward(part, last)
        return found
