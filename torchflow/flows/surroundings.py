"""The points and units in which the operator is sampled, to choose a frame for it."""

from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.flows.invariance import Invariance
from torchflow.flows.motion import Interval, lifted
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.resolution import shape_of

_SPARE = 16  # points beyond the 2 d that the system needs


def _spread(model: Model, frame: Frame, centre: Tensor, interval: Interval) -> Tensor:
    """About the widths [d] that the noise alone gives in the drift's own time. Around a start that
    is far narrower, any drift would look linear."""
    assert model.drift is not None and model.diffusion is not None
    now, x = centre.new_tensor(sum(interval) / 2), frame.place(centre.expand(len(centre) + 1, -1))
    noise = frame.matrix @ model.diffusion.average(now, x) @ frame.matrix.T
    slope = model.drift.jacobians(now, x[:1]).nan_to_num(0, 0, 0)
    span = abs(interval[1] - interval[0])
    rate = float(torch.linalg.eigvals(slope.cpu()).abs().max())
    return (noise.diagonal() * span / max(rate * span, 1.0) / 4).sqrt().nan_to_num(0, 0, 0)


class Surroundings:
    """The operator around a function with these `profiles`, in coordinates z in which the function
    is centred and has widths of 1. Maps and velocities in z act on (z, 1)."""

    def __init__(
        self, model: Model, chart: Chart, profiles: list[Tensor], t: float, interval: Interval
    ) -> None:
        self.model, self.frame, self.t, self.interval = model, chart.frame, t, interval
        (centres, widths), like, d = shape_of(chart.lines, profiles), chart.like, chart.dimension
        self.centres, self.own_widths = centres, widths
        if model.diffusion is not None:
            widths = widths.maximum(_spread(model, chart.frame, centres, interval))
        ends = [(ln.free, ln.domain.low, ln.domain.high) for ln in chart.lines]
        self.free, low, high = like.new_tensor(ends).T
        y = centres + 2 * widths * Randomness().normal(like, 2 * d + _SPARE, d)
        self.y = y.clamp((low + centres) / 2, (high + centres) / 2)
        self._z, self._units = (self.y - centres) / widths, lifted(torch.diag(widths), centres, 1)
        self._to_z = torch.linalg.solve(
            self._units, lifted(self.frame.matrix, self.frame.offset, 1)
        )

    def system(self, tau: float, moved: Tensor | None = None) -> Invariance:
        """A time `tau` later, in this frame after the map `moved` [d + 1, d + 1]."""
        whole = self._to_z if moved is None else moved @ self._to_z
        frame = Frame(whole[:-1, :-1], whole[:-1, -1])
        return Invariance(self.model, frame, self._z, self.free, self.t + tau, self.interval)

    @cached_property
    def now(self) -> Invariance:
        return self.system(0.0)

    def at(self, t: float) -> "Surroundings":
        """The same place at another time."""
        other = copy(self)
        other.t = t
        other.now = other.system(0.0)
        return other

    def in_y(self, velocity: Tensor) -> Tensor:
        """[d, d + 1]. The axes that are not free stay exactly as they are."""
        result = torch.linalg.solve(self._units, self._units[:-1, :-1] @ velocity, left=False)
        return result * self.free[:, None] * torch.cat([self.free, self.free.new_ones(1)])

    def in_z(self, velocity: Tensor) -> Tensor:
        return torch.linalg.solve(self._units[:-1, :-1], velocity @ self._units)
