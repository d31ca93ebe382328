"""Affine frames y = Γ x + b, and the automatic choice of how much of that freedom to use."""

from dataclasses import replace

import torch

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting
from torchflow.fields.fitting.approximation import Effort
from torchflow.flows.base import Flow, Situation, steppable
from torchflow.flows.closure import Closure
from torchflow.flows.coupling import uncoupling_frame
from torchflow.flows.motion import Motion, Pose
from torchflow.flows.turning import Turning

# Axes are mixed only if the drift's curvature is this small beside its coupling: a frame that
# turns would spread each nonlinear term over all the axes. Once it has mixed them, that is done.
_NEARLY_LINEAR, _ONCE_MIXED = 0.02, 0.5
_ROUNDING = 1e-7  # of the rate: a smaller coupling is none
_MAX_MIXED = 12  # axes, for which the least-squares system of a full generator is small
_SAMPLES = 20_000  # in that system


def _closure(
    situation: Situation, rival: Pose | None = None, mixes: bool | None = None
) -> Closure | None:
    """The Gaussian closure, if the drift is close enough to linear for it to beat a still frame,
    or one that moves as the `rival`. `mixes` is a forecast's verdict, if it has one."""
    if situation.model.drift is None:
        return None
    closure = Closure(situation)
    generator = closure.start.generator
    assert generator is not None
    if not generator.isfinite().all():
        return None
    if situation.model.gaussian_at(*situation.some_points()):
        return closure
    if not situation.slows(closure.start, 0.9, rival):
        return None
    (centres, _), points = situation.shape, situation.points
    turn = 0.0 if rival is None or rival.generator is None else rival.generator
    coupling, (slope, shift) = (generator - turn).fill_diagonal_(0), closure.linear_part()
    coupled = situation.transported([coupling @ (y - centres[:, None]) for y in points])
    if coupled.norm() <= _ROUNDING * situation.rate.norm():
        # No rank is at stake, but a stiff axis needs a frame that moves within the step.
        return closure if situation.slows(closure.start, 0.1, rival) else None
    if mixes is not None:
        return closure if mixes else None
    pairs = zip(situation.velocities, points, strict=True)
    curved = situation.transported([b - torch.addmm(shift[:, None], slope, y) for b, y in pairs])
    mixed = situation.under_way and not situation.chart.frame.diagonal
    share = _ONCE_MIXED if mixed else _NEARLY_LINEAR
    return closure if curved.norm() < share * coupled.norm() else None


def _least_change(situation: Situation, mixed: bool) -> Pose:
    """The shift and the generator of the free axes that minimise ‖v_t‖ on the fibres, with v's own
    growth left free. The generator is diagonal unless the axes may be `mixed`."""
    (centres, widths), free = situation.shape, situation.free
    stride = (len(situation.values) // _SAMPLES) | 1
    y, gradient = (
        torch.cat([part[:, ::stride] for part in parts], 1)
        for parts in (situation.points, situation.gradients)
    )
    groups = situation.fibres.by_group(torch.stack([situation.values, situation.rate]))
    # In units of the widths, so that one ridge suits all the unknowns.
    z = (y - centres[:, None]) * (free / widths)[:, None]
    slopes = gradient * (free * widths)[:, None]
    linear = (slopes[:, None] * z).flatten(0, 1) if mixed else slopes * z
    rows = torch.cat([slopes, linear, torch.cat([part[:, ::stride] for part in groups], 1)])
    products, d = rows @ rows.T, len(free)
    ridge = torch.diag(torch.full_like(products[0, :-1], 1e-6)) * products[-2, -2]
    solution = torch.linalg.solve_ex(products[:-1, :-1] + ridge, products[:-1, -1]).result
    generator = solution[d:-1].view(d, d) if mixed else torch.diag(solution[d:-1])
    generator = generator * widths[:, None] / widths
    return Pose(situation.chart.frame, generator, solution[:d] * widths - generator @ centres)


class AffineFlow(Flow):
    """Follows, scales with and turns with the solution. Walls and angles stay where they are."""

    name = "affine"
    follows = True

    def prepare(
        self, start: Expansion, model: Model, t: float, tol: float, effort: Effort
    ) -> Expansion:
        start = steppable(start, effort)
        return replace(start, chart=start.chart.standardized())

    def motion(self, situation: Situation) -> Motion:
        if not situation.free.any():
            return super().motion(situation)
        return _closure(situation) or Motion(self._otherwise(situation))

    def _otherwise(self, situation: Situation) -> Pose:
        return _least_change(situation, situation.chart.dimension <= _MAX_MIXED)


class AutoFlow(AffineFlow):
    """Moves only when that pays. For a whole run it may be told that it `turns` with the operator,
    which it `steadies` if that is then the same at all times; and whether it `mixes` the axes as
    the drift's linear part does."""

    name = "auto"

    def __init__(
        self, turns: bool = False, mixes: bool | None = None, steadies: bool = False
    ) -> None:
        self.turns, self.mixes, self.steadies = turns, mixes, steadies

    def motion(self, situation: Situation) -> Motion:
        if not situation.free.any():
            return super().motion(situation)
        if not self.turns:
            return _closure(situation, None, self.mixes) or Motion(self._otherwise(situation))
        turning = Turning.of(situation)
        return _closure(situation, turning.start, self.mixes) or turning

    @property
    def insists(self) -> bool:
        return False

    def prepare(
        self, start: Expansion, model: Model, t: float, tol: float, effort: Effort
    ) -> Expansion:
        start = super().prepare(start, model, t, tol, effort)
        frame = uncoupling_frame(start, model, t)
        return start if frame is None else refitting.in_frame(start, frame, tol, effort)

    def _otherwise(self, situation: Situation) -> Pose:
        # A still frame lets the coefficients be reused, and suits the exponential stepper.
        pose = _least_change(situation, False)
        pays = situation.slows(pose, 0.1 if situation.stiff else 0.5)
        return pose if pays else Pose(situation.chart.frame)
