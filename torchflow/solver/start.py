"""Fit the start, the grid and the flow to the equation, before any stepping."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.calculus import not_differentiable
from torchflow.control import cutting, roughness
from torchflow.control.state import Plan
from torchflow.engines.characteristic import WEAK_NOISE_DIMENSIONS, WeakNoiseFlow, survey
from torchflow.equations import checks
from torchflow.equations.model import Model
from torchflow.errors import Breakdown
from torchflow.fields.deferred import exact_mixture
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import typical_places
from torchflow.flows import steering
from torchflow.flows.affine import AutoFlow
from torchflow.flows.base import Flow
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.flows.coupling import curvature_coupling, uncoupled
from torchflow.flows.polynomial import PolynomialFlow
from torchflow.flows.surroundings import Surroundings
from torchflow.gradients.dependencies import learns
from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.space.chart import Chart
from torchflow.space.line import Line
from torchflow.tensor.tangent import TangentSpace

_MAX_BENT_DIMENSION = 4  # above this, the polynomial flow is not chosen automatically


@torch.no_grad()
def probe_points(start: Expansion) -> Tensor:
    """Points x where the start lives. Their number differs from d, to keep shapes apart."""
    return typical_places(start, 2 * start.outline.dimension + 64, 0.7)


def in_closed_form(plan: Plan, start: Expansion) -> bool:
    """Whether the start is a mixture that can be carried without ever being fitted."""
    by_default = isinstance(plan.flow, AutoFlow) and not plan.method
    return bool(exact_mixture(start)) and plan.model.gaussian and by_default


def _wraps(
    model: Model, times: list[float], x: Tensor, k: int, line: Line, everywhere: bool
) -> bool:
    """Whether the coefficients are periodic along axis k: `everywhere`, or just across its ends."""
    half, here = line.scale * line.basis.reach, x.clone()
    if not everywhere:
        here[: len(x) // 2, k] = line.center - half
    there = here.clone()
    there[: len(x) if everywhere else len(x) // 2, k] += 2 * half
    share = 1e-5 if everywhere else 1e-3
    return all(checks.repeats(model, t, here, there, share) for t in times[:: 1 + len(times) // 3])


def _settle_box(plan: Plan, chart: Chart, times: list[float], x: Tensor) -> tuple[Chart, Flow]:
    """Decide whether a Fourier box is a torus, or stands for all of space."""
    model, flow, lines = plan.model, plan.flow, list(enumerate(chart.lines))
    boxes = [(k, line) for k, line in lines if line.basis.kind == "box"]
    for k, line in lines:
        smooth = line.basis.kind == "periodic" and not cutting.allowed(plan, chart)
        if smooth and not _wraps(model, times, x, k, line, False):
            raise ValueError(
                f"the coefficients must be periodic along axis {k}, but differ at its two ends. "
                "If the grid is a box that stands for all of space, widen it: the start must "
                "vanish at its edge"
            )
    still = type(flow) in (Flow, AutoFlow) and chart.frame.kind == "cartesian"
    if not (boxes and still and all(_wraps(model, times, x, *box, True) for box in boxes)):
        return chart, flow
    constant = all(checks.repeats(model, t, x, x.flip(0), 1e-9) for t in times[:3])
    if isinstance(flow, AutoFlow) and constant and len(boxes) == len(lines):
        # Either may be meant. They agree until the edge is reached, and then the run stops.
        return chart, Flow()
    wrapped = (line.of_kind("periodic") if line.basis.kind == "box" else line for _, line in lines)
    return Chart(tuple(wrapped), chart.frame), flow


@torch.no_grad()
def _bends(plan: Plan, chart: Chart, t: float, x: Tensor) -> bool:
    """Whether the drift bends the start by many widths, far faster than diffusion blurs it."""
    model, frame = plan.model, chart.frame
    if model.drift is None or model.diffusion is None or model.structure.affine or model.opaque:
        return False
    if not (frame.affine and 1 < chart.dimension <= _MAX_BENT_DIMENSION):
        return False
    now, near = x.new_tensor(t), x[:12]
    bending = (curvature_coupling(model.drift.jacobians(now, near), frame, x) / len(near)) ** 0.5
    spreading = frame.matrix @ model.diffusion.average(now, x) @ frame.matrix.T
    blurring = float((spreading.diagonal() / frame.locate(x)[0].var(0)).max())
    return bending > max(100 * blurring, 30 / (plan.duration + 1e-300))


@torch.no_grad()
def _separate(plan: Plan, chart: Chart, t: float, x: Tensor) -> bool:
    """Whether the drift couples no axes nonlinearly, so that following it saves no rank."""
    assert plan.model.drift is not None
    if not (chart.frame.affine and plan.dimension in WEAK_NOISE_DIMENSIONS):
        return False
    return uncoupled(plan.model.drift.jacobians(x.new_tensor(t), x[:12]), chart.frame, x)


def _learns(plan: Plan, start: Expansion) -> bool:
    """Whether a gradient is wanted, of the start or of a parameter that acts at any time."""
    graph = torch.is_grad_enabled()
    return graph and (start.train.requires_grad or learns(plan.model, plan, plan.outputs))


def _automatic(plan: Plan, start: Expansion, times: list[float], x: Tensor) -> Flow:
    """The flow for open axes, where the user has left the choice."""
    model = plan.model
    curved = model.drift is not None and not (model.structure.affine and start.chart.frame.affine)
    if model.structure.sources:  # lines that move with the drift would leave it behind
        return plan.flow
    if start.chart.in_pieces:
        carried = not (model.diffusive or plan.method or model.opaque)
        return CharacteristicFlow() if carried else plan.flow
    if curved and plan.method is None and not model.opaque:
        if model.diffusion is None:
            return CharacteristicFlow()
        found = None if _separate(plan, start.chart, times[0], x) else survey(plan, start, times[0])
        if found and not _learns(plan, start):
            return WeakNoiseFlow(*found)
    return PolynomialFlow() if _bends(plan, start.chart, times[0], x) else plan.flow


def with_flow(
    plan: Plan, start: Expansion, times: list[float], x: Tensor
) -> tuple[Plan, Expansion]:
    """The plan with its flow chosen, and the start with any torus recognised."""
    model = plan.model
    chart, flow = _settle_box(plan, start.chart, times, x)
    flow.check(chart)
    _check_walls(model, chart, times[0], x)
    if model.custom and any(line.reflects for line in chart.lines):
        raise ValueError(
            "a reflecting wall needs the equation's flux, which a user's own Equation does not "
            "give; use AdvectionDiffusionReaction, or absorbing walls"
        )
    by_values = plan.dimension <= MAX_DIMENSION and not plan.method and isinstance(flow, AutoFlow)
    if model.opaque and not by_values:
        raise ValueError(str(not_differentiable(model.opaque)))
    start = replace(start, chart=chart)
    if isinstance(flow, AutoFlow) and all(line.free for line in chart.lines):
        flow = _automatic(plan, start, times, x)
        if flow is not plan.flow and model.diffusion and cutting.allowed(plan, chart):
            found = roughness.find(plan, times[0], (times[0], times[-1]), [start])
            flow = plan.flow if any(one.across for one in found) else flow
    return replace(plan, flow=flow), start


@torch.no_grad()
def steered(plan: Plan, start: Expansion) -> Flow:
    """The plan's flow. The automatic one is told whether it pays, over the whole run, to turn with
    the operator or to follow the drift's linear part."""
    model, chart, d = plan.model, start.chart, plan.dimension
    free, interval = sum(line.free for line in chart.lines), (plan.outputs[0], plan.outputs[-1])
    curved = model.drift is not None and not (model.structure.affine or model.opaque)
    # In a plane a full grid is cheap at any rank. In three variables, only sweeps can beat it.
    suits = MAX_DIMENSION + (not model.linear) <= d <= steering.MAX_DIMENSION and free > 1
    automatic = isinstance(plan.flow, AutoFlow) and plan.duration and not start.zero
    if automatic and curved and suits and plan.timeline:
        # This looks further than the run may go. A real fault recurs there, and keeps the results.
        with suppress(ArithmeticError, Breakdown, RuntimeError, ValueError):
            profiles = TangentSpace(start.train.detach()).profiles
            around = Surroundings(model, chart, profiles, interval[0], interval)
            return steering.steered(around, plan.timeline, plan.tol, MAX_DIMENSION < free == d)
    return plan.flow


def fed_by_a_wall() -> Breakdown:
    return Breakdown(
        "the solution blows up: a reflecting wall gives back all that the velocity carries into it",
        'For no normal derivative, as at the centre of a ball, use boundary="outflow"',
    )


@torch.no_grad()
def _check_walls(model: Model, chart: Chart, t: float, x: Tensor) -> None:
    unbounded = {k for k, line in enumerate(chart.lines) if "open" in line.domain.ends}
    for k, line in enumerate(chart.lines):
        for wall, end in zip((line.domain.low, line.domain.high), line.domain.ends):
            if end == "reflecting" and model.drift and not model.density:
                on_it = x[:4].index_fill(1, x.new_tensor(k).long(), wall)
                if model.drift(x.new_tensor(t), on_it)[:, k].isinf().any():
                    raise fed_by_a_wall()
            if isinstance(end, float) and end and unbounded - {k}:
                raise ValueError(
                    f"a wall that holds {end:g} must be finite: give the other axes walls"
                )
