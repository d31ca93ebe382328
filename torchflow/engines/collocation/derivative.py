"""A step's part in the backward pass: room for the derivative, and a replay that carries it."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.engines.collocation.algorithm import MovingFrameStep
from torchflow.engines.collocation.step_size import Trial
from torchflow.flows.motion import Pose
from torchflow.ode import clamp_inside
from torchflow.operators.sample import Sample
from torchflow.tensor import perturbation as graph
from torchflow.tensor.cross import rebuild
from torchflow.tensor.tangent import follow
from torchflow.tensor.train import Cores, Train

_RESPONSE_FLOOR = 1e-4  # directions of the response under this share of it get no room


def perturbation(sample: Sample) -> tuple[Cores | None, list[Tensor]]:
    """The rate's response to a random change of the parameters, as a small train, and those
    parameters. Nothing if no gradient is wanted."""
    plan, train, frame = sample.plan, sample.expansion.train, sample.expansion.chart.frame
    if not plan.perturbation:
        return None, []
    dynamics = sample.dynamics.fresh()
    with torch.enable_grad():
        rate = dynamics.rate(train.cores, sample.t, Pose(frame), train.log_scale)[1]
        # Leaves made on the way, such as the points, are new in a second call.
        now = rate.new_tensor(clamp_inside(sample.t, *dynamics.interval, train.eps))
        x = frame.place(dynamics.points[0].T[: plan.dimension + 1])
        parts = plan.model.coefficients(now, x).values()
        again = {id(leaf): leaf for part in parts for leaf in graph.leaves(part)}
        parameters = [leaf for leaf in graph.leaves(rate) if id(leaf) in again]
        if not parameters:
            return None, []
        change = graph.response(rate, parameters) * sample.values.norm()
    cores = rebuild(sample.fibres, change, _RESPONSE_FLOOR).cores
    return Train(cores).times(plan.perturbation / plan.duration).cores, parameters


def replay(
    start: MovingFrameStep,
    trial: Trial,
    source: Cores | None,
    moves: list[Callable[[Train], Train]],
    result: Train,
) -> Callable[[list[Train]], list[Train]]:
    """The accepted step as a function of its trains, the present one first. It keeps no sample."""
    system, stepper, h, empty = trial.system, trial.stepper, trial.h, trial.system.start[:0].clone()
    bare = replace(system, dynamics=system.dynamics.fresh(), start=empty, first=empty, source=None)
    expected = float(system.first.norm())
    scale = float(system.start.norm()) * (start.tendency.stiffness + abs(system.growth))

    def run(trains: list[Train]) -> list[Train]:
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
