"""Coordinates that straighten a drift's trajectories near a point, as in the flow-box theorem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.calculus import VectorField
from torchflow.integrate.runge_kutta import runge_kutta_step
from torchflow.space.frames import Frame

_MARKS = 33  # along the central trajectory: the nearest is a first guess at a point's phase
_CORRECTIONS = 4  # by Newton's method, which square that guess's error each time
_FAR = 10.0  # times the reach: where every basis has died out
_UNSETTLED = 1e-4  # of the reach: a last correction above this has not converged


@dataclass(frozen=True, eq=False)
class FlowBox:
    """The point w lies a phase τ = normal · (w − centre) from the plane τ = 0, along `tangent`.
    It stands for the point z that the drift, frozen at the time t, reaches from there in a time τ.
    """

    drift: VectorField
    t: float
    centre: Tensor
    tangent: Tensor  # the drift at the centre
    units: Tensor  # [d]: in these, the plane is normal to the tangent
    reach: float  # the largest phase that holds any mass
    steps: int  # of equal length, so that the map is smooth

    @property
    def normal(self) -> Tensor:
        scaled = self.tangent / self.units
        return scaled / scaled.square().sum() / self.units

    def _velocity(self, z: Tensor) -> Tensor:
        return self.drift(z.new_tensor(self.t), z)

    def _slid(self, state: Tensor, phase: Tensor, steps: int) -> Tensor:
        """Points [N, d] a `phase` [N] later. One more column would gather log |∂z/∂z₀|."""
        d, now = len(self.centre), state.new_tensor(self.t)

        def slope(_: float, y: Tensor) -> Tensor:
            if y.shape[1] == d:
                return phase[:, None] * self.drift(now, y).nan_to_num(0, 0, 0)
            velocity, divergence = self.drift.with_divergence(now, y[:, :d])
            rates = torch.cat([velocity, divergence.expand(len(y))[:, None]], 1)
            return phase[:, None] * rates.nan_to_num(0, 0, 0)

        # A divergence would otherwise give the result a graph that leads to no one's tensor.
        wanted = state.requires_grad or phase.requires_grad
        with torch.set_grad_enabled(torch.is_grad_enabled() and wanted):
            first = slope(0.0, state)
            for _ in range(steps):
                state, (*_, first) = runge_kutta_step(slope, 0.0, 1 / steps, state, first)
        return state

    def _split(self, w: Tensor) -> tuple[Tensor, Tensor]:
        phase = (w - self.centre) @ self.normal
        return w - phase[:, None] * self.tangent, phase

    def place(self, w: Tensor) -> Tensor:
        """z [N, d]."""
        return self._slid(*self._split(w), self.steps)

    def with_volume(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """z, and log |∂z/∂w|."""
        foot, phase = self._split(w)
        state = self._slid(torch.nn.functional.pad(foot, (0, 1)), phase, self.steps)
        return state[:, :-1], state[:, -1] + (self._velocity(foot) @ self.normal).abs().log()

    def locate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """w, and log |∂w/∂z|. A point on none of these trajectories goes far beyond the reach."""
        normal, gap = self.normal, 2 * self.reach / (_MARKS - 1)
        phases = gap * torch.arange(_MARKS, dtype=z.dtype, device=z.device) - self.reach
        with torch.no_grad():
            marks = self._slid(self.centre.expand(_MARKS, -1), phases, self.steps)
            points, marks = ((part - self.centre) / self.units for part in (z, marks))
            phase = phases[torch.cdist(points, marks).argmin(1)]
        state = self._slid(torch.nn.functional.pad(z, (0, 1)), -phase, self.steps)
        longest = self.reach / max(self.steps, _CORRECTIONS)
        for _ in range(max(self.steps // 4, 1) + _CORRECTIONS):
            speed = self._velocity(state[:, :-1]) @ normal
            speed = torch.where(speed > 0, speed, torch.finfo(z.dtype).eps)
            change = ((state[:, :-1] - self.centre) @ normal / speed).clamp(-longest, longest)
            state, phase = self._slid(state, -change, 1), phase + change
        found = (change.abs() < _UNSETTLED * self.reach) & state.isfinite().all(1)
        w = state[:, :-1] + phase[:, None] * self.tangent
        far = self.centre + _FAR * self.reach * self.tangent
        return w.where(found[:, None], far), torch.where(found, state[:, -1] - speed.log(), 0)

    def to(self, like: Tensor) -> FlowBox:
        centre, tangent, units = (part.to(like) for part in (self.centre, self.tangent, self.units))
        return replace(self, centre=centre, tangent=tangent, units=units)


class FlowBoxFrame(Frame):
    """y = Γ w + b, for the coordinates w of a `box`. The train holds the density per unit of w."""

    def __init__(self, matrix: Tensor, offset: Tensor, box: FlowBox) -> None:
        super().__init__(matrix, offset)
        self.box = box

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        w, log_factor = self.box.locate(x)
        return super().locate(w)[0], log_factor

    def place(self, y: Tensor) -> Tensor:
        return self.box.place(super().place(y))

    def like(self, tensor: Tensor) -> Frame:
        return FlowBoxFrame(self.matrix.to(tensor), self.offset.to(tensor), self.box.to(tensor))

    @property
    def kind(self) -> str:
        return "characteristic"
