"""Affine frames y = Γ x + b, and the automatic choice of how much of that freedom to use."""

from dataclasses import replace

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting, reframing
from torchflow.fields.fitting.approximation import Effort
from torchflow.fields.statistics.sampling import typical_points
from torchflow.flows.base import Flow, Situation, steppable
from torchflow.flows.closure import Closure
from torchflow.flows.linear import linear_directions, rate_train
from torchflow.flows.motion import Motion, Pose
from torchflow.flows.variational import minimiser, stacked
from torchflow.randomness import Randomness
from torchflow.space.frames import Frame

# Axes are mixed only if the drift's curvature is this small beside its coupling: a frame that
# turns would spread each nonlinear term over all the axes.
_NEARLY_LINEAR = 0.02
_UNMIXED = 1e3  # times less coupling, for which a frame along the drift's eigenvectors is taken
_ROUNDING = 1e-6  # of the drift's squared curvature: a smaller coupling is none
_SKEWED = 1e3  # the condition number past which eigenvectors make no frame
_PLANE = 2  # axes, up to which ranks cost too little to look for one
_MAX_VARIATIONAL = 12  # dimensions
_SCALING_SAMPLES = 20_000


def _closure(situation: Situation) -> Closure | None:
    """The Gaussian closure, if the drift is close enough to linear for it to pay."""
    model = situation.model
    if model.drift is None:
        return None
    closure = Closure(situation)
    generator = closure.start.generator
    assert generator is not None
    if not generator.isfinite().all():
        return None
    now, x = situation.some_points()
    if model.gaussian_at(now, x):
        return closure
    moving = situation.change(situation.rate_in(closure.start))
    still = situation.change(situation.rate)
    if moving > 0.9 * still:
        return None
    (centres, _), points = situation.shape, situation.points
    coupling = generator - torch.diag(generator.diagonal())
    coupled = float(
        situation.transported([coupling @ (y - centres[:, None]) for y in points]).norm()
    )
    if coupled <= 1e-7 * still * float(situation.values.norm()):
        return closure if moving < 0.1 * still else None
    if model.affine_at(now, x):
        return closure
    slope, shift = closure.linear_part()
    pairs = zip(situation.velocities, points, strict=True)
    curved = situation.transported([b - torch.addmm(shift[:, None], slope, y) for b, y in pairs])
    return closure if float(curved.norm()) < _NEARLY_LINEAR * coupled else None


def _scaling(situation: Situation) -> Pose:
    """The shift and the stretch of each free axis that minimise ‖v_t‖ on the fibres."""
    (centres, widths), d = situation.shape, situation.chart.dimension
    stride = (len(situation.values) // _SCALING_SAMPLES) | 1
    parts = []
    groups = situation.fibres.by_group(torch.stack([situation.values, situation.rate]))
    for y, gradient, rest in zip(situation.points, situation.gradients, groups, strict=True):
        gradient, y = gradient[:, ::stride] * situation.free[:, None], y[:, ::stride]
        parts.append(
            torch.cat(
                [gradient * (y - centres[:, None]), gradient * widths[:, None], rest[:, ::stride]]
            )
        )
    rows = torch.cat(parts, 1)
    products = rows @ rows.T
    ridge = torch.diag(torch.full_like(products[0, :-1], 1e-6)) * products[-2, -2]
    solution = torch.linalg.solve_ex(products[:-1, :-1] + ridge, products[:-1, -1]).result
    stretch, shift = solution[:d], solution[d : 2 * d] * widths
    return Pose(situation.chart.frame, torch.diag(stretch), shift - stretch * centres)


def _variational(situation: Situation) -> Pose:
    """All of Σ and the shift, from the total cost, with v's own growth left free."""
    chart, (centres, _), free = situation.chart, situation.shape, situation.free
    cores, d = situation.space.right, chart.dimension
    directions = linear_directions(chart, cores, centres, shifts=True)
    batch = stacked(
        [directions, [core[None] for core in cores], rate_train(situation, situation.rate)]
    )
    one = free.new_ones(1)
    allowed = torch.cat([(free[:, None] * torch.cat([free, one])).flatten(), one])
    solution = minimiser(batch, situation.space, "total", torch.diag(allowed)[:, allowed > 0])
    generator, shift = solution[:-1].view(d, d + 1).split([d, 1], 1)
    return Pose(chart.frame, generator, shift[:, 0] - generator @ centres)


def curvature_coupling(jacobians: Tensor, frame: Frame, x: Tensor) -> float:
    """How much the drift's nonlinear part couples the axes of a frame."""
    widths = frame.locate(x)[0].std(0)
    local = (frame.matrix @ jacobians @ frame.columns) * widths / widths[:, None]
    variation = (local - local.mean(0)).square().sum(0)
    return float(variation.fill_diagonal_(0).sum())


def _curved(jacobians: Tensor) -> bool:
    return bool((jacobians.std(0) > 0.05 * jacobians.mean(0).abs()).any())


def uncoupled(jacobians: Tensor, frame: Frame, x: Tensor) -> bool:
    """Whether the drift bends each of the frame's axes only along itself."""
    along = (frame.matrix @ (jacobians - jacobians.mean(0)) @ frame.columns).diagonal(0, 1, 2)
    return curvature_coupling(jacobians, frame, x) <= _ROUNDING * float(along.square().sum())


def _unmixing(jacobians: Tensor, x: Tensor) -> Frame | None:
    """If the drift is a linear mixture of independent ones, its Jacobians [N, d, d] share their
    eigenvectors, and this frame is along those."""
    if jacobians.shape[1] <= _PLANE or not jacobians.isfinite().all():
        return None
    blend = torch.tensordot(Randomness().normal(x, len(jacobians)), jacobians, 1)
    widths = x.std(0)
    values, vectors = torch.linalg.eig((blend * widths / widths[:, None]).cpu())
    if values.imag.any() or not torch.linalg.cond(vectors.real) < _SKEWED:
        return None
    return Frame.spanned(widths[:, None] * vectors.real.to(x), x.mean(0))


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
        small = situation.chart.dimension <= _MAX_VARIATIONAL
        return _variational(situation) if small else _scaling(situation)


class AutoFlow(AffineFlow):
    """Mixes axes only for a nearly linear drift, and moves at all only when that pays."""

    name = "auto"

    @property
    def insists(self) -> bool:
        return False

    def prepare(
        self, start: Expansion, model: Model, t: float, tol: float, effort: Effort
    ) -> Expansion:
        start = super().prepare(start, model, t, tol, effort)
        frame, drift = start.chart.frame, model.drift
        free = all(line.free for line in start.chart.lines)
        if drift is None or model.structure.affine or model.opaque or not free:
            return start
        if frame.diagonal and len(frame.matrix) <= _PLANE:  # there is no other frame to try
            return start
        # A frame that suits the start may not suit the drift, which has the longer say.
        with torch.no_grad():
            x = frame.place(typical_points(start, 64))
            jacobians = drift.jacobians(x.new_tensor(t), x[:12])
            if not _curved(jacobians) or uncoupled(jacobians, frame, x):
                return start
            here = curvature_coupling(jacobians, frame, x)
            own = None if frame.diagonal else Frame.identity(len(frame.matrix), frame.offset)
            options = [(own, 2.0), (_unmixing(jacobians, x), _UNMIXED)]
            better = [
                (there, option)
                for option, gain in options
                if option and (there := curvature_coupling(jacobians, option, x)) < here / gain
            ]
            better.sort(key=lambda pair: max(pair[0], _ROUNDING * here))  # the user's win a tie
            best = better[0][1] if better else None
            if not (best and reframing.attempt(start.detach(), best, 1e-3, effort.clock, 12)):
                return start
        return refitting.in_frame(start, best, tol, effort)

    def _otherwise(self, situation: Situation) -> Pose:
        # A still frame lets the coefficients be reused, and suits the exponential stepper.
        pose, share = _scaling(situation), 0.1 if situation.stiff else 0.5
        pays = situation.change(situation.rate_in(pose)) < share * situation.change(situation.rate)
        return pose if pays else Pose(situation.chart.frame)

    def reframed(self, current: Expansion, tol: float, effort: Effort) -> Expansion | None:
        if not all(line.free for line in current.chart.lines):
            return None
        frame = reframing.better_frame(current, tol, effort.clock)
        try:
            return None if frame is None else refitting.in_frame(current, frame, tol / 10, effort)
        except Breakdown:
            return None
