"""The ODE that one step integrates: the train's samples on fixed fibres, in a moving frame."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.flows.motion import Motion, Pose
from torchflow.operators.dynamics import Dynamics
from torchflow.space.frames import Frame
from torchflow.tensor.cross import Rebuilt, rebuild
from torchflow.tensor.train import Cores, Train, sum_along


@dataclass(frozen=True, eq=False)
class Past:
    """An earlier step's start, for multistep schemes."""

    t: float
    train: Train
    pose: Pose


@dataclass(frozen=True, eq=False)
class Proposal:
    train: Train
    frame: Frame
    error: float  # relative, of the time discretisation
    shortfall: list[float]  # per bond: what the fibres were too few to capture
    basis: Train | None = None  # what the next fibres must serve, if more than `train`


@dataclass(frozen=True, eq=False)
class System:
    """w' = rate(w, τ), where v = w · exp(gain(τ)) keeps w of about constant norm."""

    dynamics: Dynamics
    motion: Motion
    t: float
    train: Train
    start: Tensor  # the samples of w at τ = 0
    first: Tensor  # and of w'
    growth: float  # the gain's rate, beyond the motion's own
    floor: float  # directions smaller than this are dropped within the step
    basis: Train  # that the fibres were chosen from
    history: tuple[Past, ...] = ()
    source: Tensor | None = None  # a small source that makes room for gradients
    means: list[Tensor] | None = None  # the exponential stepper's operator on each axis
    corrections: list[Tensor] | None = None  # more on each axis; with `means`, not part of `rate`

    def log_scale(self, tau: float) -> float:
        return self.train.log_scale + self.motion.at(tau).gain + self.growth * tau

    def rate(self, cores: Cores, tau: float) -> Tensor:
        pose = self.motion.at(tau)
        values, rate = self.dynamics.rate(cores, self.t + tau, pose, self.log_scale(tau))
        rate = torch.add(rate, values, alpha=-pose.gain_rate - self.growth)
        if self.corrections and not self.means:
            rate = rate + self.dynamics.fibres.sample(
                sum_along(self.corrections, Train(cores)).cores
            )
        return rate if self.source is None else rate + self.source

    def rebuild(self, samples: Tensor, check: bool = False, stage: bool = False) -> Rebuilt:
        """A fixed step's `stage` gets a rough fit. An adaptive step strays from its fibres."""
        if not math.isfinite(samples.detach().sum()):
            raise FloatingPointError
        rough = stage and self.dynamics.plan.dt is not None
        return rebuild(self.dynamics.fibres, samples, self.floor, check=check, rough=rough)

    def relative(self, samples: Tensor) -> float:
        return float(samples.detach().norm() / self.start.detach().norm())

    def proposal(
        self, rebuilt: Rebuilt, h: float, error: float, basis: Train | None = None
    ) -> Proposal:
        train = Train(rebuilt.cores, self.log_scale(h))
        if rebuilt.unprojected is not None:
            basis = Train(rebuilt.unprojected)
        return Proposal(train, self.motion.at(h).frame, error, rebuilt.shortfall, basis)


class Stepper:
    """A scheme that turns a `System` into a `Proposal` a time h later."""

    name: str
    error_order: int  # the estimate is O(h^error_order)
    extrapolates = True  # the result is of higher order than its error estimate
    memory = 0  # earlier steps used
    stiff = False  # it needs each axis's own operator, and stability does not bound its step
    holds = False  # only the frame moves
    max_growth = 5.0  # of the step size

    def __repr__(self) -> str:
        return self.name

    def step(self, system: System, h: float, estimate: bool) -> Proposal:
        raise NotImplementedError
