"""A step's part in the backward pass: room for the derivative, and a replay that carries it."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.engines.collocation.algorithm import MovingFrameStep
from torchflow.engines.collocation.step_size import Trial
from torchflow.flows.motion import Pose
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.operators.sample import Sample
from torchflow.parameters.graph import leaves
from torchflow.parameters.perturbation import fingerprint, response
from torchflow.tensor.cross import rebuild
from torchflow.tensor.tangent import follow
from torchflow.tensor.train import Cores, Train

_RESPONSE_FLOOR = 1e-4  # directions of the response under this share of it get no room
_POINTS = 6  # beyond d, which keeps shapes apart


def _few_values(sample: Sample, tau: float) -> Callable[[], Tensor]:
    """Calls the coefficients at a few of the sample's points, a time `tau` into the step."""
    chart, model, dynamics = sample.expansion.chart, sample.plan.model, sample.dynamics
    now = chart.like.new_tensor(clamp_inside(sample.t + tau, *dynamics.interval, chart.eps))
    y = dynamics.points[0].T
    x = chart.frame.place(
        y[torch.linspace(0, len(y) - 1, chart.dimension + _POINTS, device=y.device).long()]
    )
    return lambda: torch.cat([part.flatten() for part in model.coefficients(now, x).values()])


def perturbation(sample: Sample) -> tuple[Cores | None, list[Tensor]]:
    """The rate's response to a random change of the parameters, as a small train, and those
    parameters. Nothing if no gradient is wanted."""
    plan, train, frame = sample.plan, sample.expansion.train, sample.expansion.chart.frame
    if not plan.perturbation:
        return None, []
    dynamics = sample.dynamics.fresh()
    with torch.enable_grad():
        rate = dynamics.rate(train.cores, sample.t, Pose(frame), train.log_scale)[1]
        reached = set(map(id, leaves(rate, plan.parameters)))
        parameters = [parameter for parameter in plan.parameters if id(parameter) in reached]
        if not parameters:
            return None, []
        change = response(rate, parameters) * sample.values.norm()
    cores = rebuild(sample.fibres, change, _RESPONSE_FLOOR).cores
    return Train(cores).times(plan.perturbation / plan.duration).cores, parameters


def replay(
    start: MovingFrameStep,
    trial: Trial,
    source: Cores | None,
    moves: list[Callable[[Train], Train]],
    result: Train,
    parameters: list[Tensor],
) -> Callable[[list[Train]], list[Train]]:
    """The accepted step as a function of its trains, the present one first. It keeps no sample."""
    system, stepper, h, empty = trial.system, trial.stepper, trial.h, trial.system.start[:0].clone()
    bare = replace(system, dynamics=system.dynamics.fresh(), start=empty, first=empty, source=None)
    expected = float(system.first.norm())
    scale = float(system.start.norm()) * (start.tendency.stiffness + abs(system.growth))
    values = _few_values(start.sample, h / 2)
    with torch.enable_grad():
        mark = fingerprint(values(), parameters) if parameters else None

    def run(trains: list[Train]) -> list[Train]:
        if mark is not None and not torch.allclose(fingerprint(values(), parameters), mark):
            raise RuntimeError(
                "the coefficients, or the tensors that they use, changed between the solve and its "
                "backward pass. Call backward first; with functional_call, inside the call"
            )
        for move in moves:
            trains = [move(trains[0])]
        dynamics, pairs = bare.dynamics.fresh(), zip(bare.history, trains[1:], strict=True)
        again = replace(
            bare,
            dynamics=dynamics,
            train=Train(trains[0].cores, bare.train.log_scale),
            start=dynamics.fibres.sample(trains[0].cores),
            history=tuple(replace(past, train=train) for past, train in pairs),
            source=None if source is None else dynamics.fibres.sample(source),
        )
        again = replace(again, first=again.rate(trains[0].cores, 0.0))
        found = float(again.first.detach().norm())
        if not math.isclose(found, expected, abs_tol=result.eps**0.6 * scale):
            raise RuntimeError(
                "the equation's coefficients changed between the solve and its backward pass"
            )
        return [follow(stepper.step(again, h, False).train, result), *trains[: stepper.memory]]

    return run
