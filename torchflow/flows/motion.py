"""How a frame moves during one step.

Any smooth motion gives the same u. It decides only how simple v is, and how slowly it changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.integrate.exponential import Exponential
from torchflow.space.frames import Frame, PolynomialFrame

Interval = tuple[float, float]  # between two output times


def lifted(matrix: Tensor, offset: Tensor, corner: float) -> Tensor:
    """[d + 1, d + 1], acting on (y, 1). The `corner` is 1 for a map, and 0 for a velocity."""
    result = torch.nn.functional.pad(torch.cat([matrix, offset[:, None]], 1), (0, 0, 0, 1))
    result[-1, -1] = corner
    return result


@dataclass(frozen=True, eq=False)
class Pose:
    """A frame and its velocity: z = Γ x + b moves as z' = generator · z + shift.

    The stored train is v · exp(−gain), which takes a known growth out of the dynamics.
    """

    frame: Frame
    generator: Tensor | None = None
    shift: Tensor | None = None
    bend_rates: Tensor | None = None
    gain: float = 0.0
    gain_rate: float = 0.0

    @property
    def joined(self) -> Tensor | None:
        """The generator and the shift, `lifted`; None if the frame is still."""
        if self.generator is None or self.shift is None:
            return None
        return lifted(self.generator, self.shift, 0)

    def velocity(self, y: Tensor) -> Tensor | None:
        """y' at fixed x, as [d, N] at points y [d, N]; None if the frame is still."""
        if self.generator is None or self.shift is None:
            return None
        frame = self.frame
        if not isinstance(frame, PolynomialFrame):
            return torch.addmm(self.shift[:, None], self.generator, y)
        rates = torch.addmm(self.shift, y.T + frame.bend(y.T), self.generator.T)
        if self.bend_rates is not None:
            rates = rates - frame.bend(y.T, self.bend_rates)
        return (frame.straighten(y.T) * rates[:, None]).sum(2).T


class Motion:
    """The velocity of `start`, held for the whole step: Γ(τ) = exp(τ Σ) Γ.

    `constrain` returns a nearby matrix to the flow's group, for schemes that leave it.
    """

    error = 0.0  # by how much the frame may stray from its rule, over the step that is expected

    def __init__(self, start: Pose, constrain: Callable[[Tensor], Tensor] | None = None) -> None:
        self.start = start
        self.constrain = constrain
        self._poses = {0.0: start}

    @property
    def still(self) -> bool:
        return self.start.generator is None

    def expect(self, h: float) -> None:
        """Poses will be asked for at many times up to `h`."""

    def at(self, tau: float) -> Pose:
        """The pose a time `tau` into the step. Asked again, it is the same object."""
        if self.still:
            return self.start
        if tau not in self._poses:
            with torch.no_grad():
                self._poses[tau] = self._advance(tau)
        return self._poses[tau]

    def _advance(self, tau: float) -> Pose:
        start, frame = self.start, self.start.frame
        assert start.generator is not None and start.shift is not None
        # The shift is scaled down first, since its units could wreck the scaling and squaring.
        unit = 1 + abs(tau) * start.shift.abs().max()
        flow = Exponential(tau * lifted(start.generator, start.shift / unit, 0)).power().T[:-1]
        matrix, offset = (
            flow[:, :-1] @ frame.matrix,
            flow[:, :-1] @ frame.offset + unit * flow[:, -1],
        )
        if isinstance(frame, PolynomialFrame) and start.bend_rates is not None:
            frame = PolynomialFrame(matrix, offset, frame.bends + tau * start.bend_rates)
        return replace(start, frame=frame.with_affine(matrix, offset))
