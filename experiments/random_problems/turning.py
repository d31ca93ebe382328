"""A model at rest, watched from a frame that turns, shears and travels."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.model import Coefficient, Model
from torchflow.problems.gaussians import tensor

UNSTEADY = {"": 7, "changing-rate": 1, "changing-axis": 1, "moving-centre": 1}
TURNS = ("planar", "sheared", *filter(None, UNSTEADY))
_RATES = 0.5, 5.0  # about half of the fastest plane's, in radians per unit of time


@dataclass(frozen=True)
class Turning:
    """x = R(t) y + c(t), where R = exp(θ(t) `first`) exp(t `second`).

    θ = t + `swing` (1 − cos ωt) / ω and c = `travel` sin ωt, for the `frequency` ω.
    """

    first: Tensor
    second: Tensor | None = None
    swing: float = 0.0
    travel: Tensor | None = None
    frequency: float = 1.0
    rigid: bool = True  # R is a rotation

    def pose(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """R [d, d] and c [d]."""
        turn = self._outer(t)
        if self.second is not None:
            turn = turn @ torch.linalg.matrix_exp(t * self.second.to(t))
        return turn, self._travel(t) * torch.sin(self.frequency * t)

    def _outer(self, t: Tensor) -> Tensor:
        angle = t + self.swing * (1 - torch.cos(self.frequency * t)) / self.frequency
        return torch.linalg.matrix_exp(angle * self.first.to(t))

    def _travel(self, t: Tensor) -> Tensor:
        return t.new_zeros(len(self.first)) if self.travel is None else self.travel.to(t)

    def _velocity(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """R′ R⁻¹ and c′."""
        phase = self.frequency * t
        generator = (1 + self.swing * phase.sin()) * self.first.to(t)
        if self.second is not None:
            outer = self._outer(t)
            generator = generator + outer @ self.second.to(t) @ torch.linalg.inv(outer)
        return generator, self._travel(t) * self.frequency * phase.cos()

    def watch(self, model: Model) -> Model:
        """The drift g becomes R′ y + c′ + R g(y), and D becomes R D Rᵀ. The start stays."""

        def at_rest(t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            turn, centre = self.pose(t)
            return turn, x - centre, (x - centre) @ torch.linalg.inv(turn).T

        def drift(t: Tensor, x: Tensor) -> Tensor:
            (turn, offset, y), (generator, speed) = at_rest(t, x), self._velocity(t)
            return offset @ generator.T + speed + model.drift(t, y) @ turn.T

        def diffusion(t: Tensor, x: Tensor) -> Tensor:
            turn, _, y = at_rest(t, x)
            turned = turn @ model.matrix_at(t, y if callable(model.diffusion) else y[:1]) @ turn.T
            return ((turned + turned.mT) / 2).expand(len(x), -1, -1)

        levels = model.diffusion
        even = not callable(levels) and levels.ndim == 1 and bool((levels == levels[0]).all())
        return replace(
            model,
            drift=drift,
            diffusion=levels if even and self.rigid else diffusion,
            time_breaks=model.time_breaks or (0.0,),
        )


def random_turning(draws: Draws, d: int, end: float) -> Turning:
    """A planar turn mixes each variable with one neighbour only."""
    rate = draws.log_uniform(*_RATES)
    pair = torch.arange(d) // 2
    planar = d > 2 and draws.kind({"": 4, "planar": 1})
    sheared, unsteady = draws.kind({"": 3, "sheared": 2}), draws.kind(UNSTEADY)

    def generator() -> Tensor:
        entries = tensor([[draws.signed(0, math.sqrt(3)) for _ in range(d)] for _ in range(d)])
        if planar:
            entries = entries * math.sqrt(d / 2) * (pair[:, None] == pair)
        shear = (entries + entries.T) / (4 * math.sqrt(d)) * bool(sheared)
        return rate * (entries - entries.T) / math.sqrt(2 * d) + shear

    turning = Turning(generator(), frequency=draws.uniform(2, 8) / end, rigid=not sheared)
    if unsteady == "changing-rate":
        return replace(turning, swing=draws.signed(0.3, 1.2))
    if unsteady == "changing-axis":
        return replace(turning, second=generator())
    if unsteady == "moving-centre":
        return replace(turning, travel=tensor([draws.signed(0.3, 2) for _ in range(d)]))
    return turning


def radial_drift(draws: Draws) -> Coefficient:
    """A force that no rotation changes, so that it does not show how the frame turns."""
    linear, cubic = draws.uniform(-0.5, 0.5), draws.uniform(0.1, 0.5)
    return lambda t, x: (linear - cubic * x.square().sum(-1, keepdim=True)) * x
