"""The frame that moves with a drift's own trajectories."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchflow.calculus import VectorField
from torchflow.errors import Breakdown
from torchflow.integrate.runge_kutta import clamp_inside, integrate, runge_kutta_step
from torchflow.space.frames import Frame

# More columns of the ODE: (t, x [N, d], the columns [N, m], ∇·f) → their rates [N, m].
Rider = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
_ROOM = 1.5  # in the outer third of it a point's error does not count, as it may stop abruptly
_FOR_MOMENTS = 1e4  # the room for averages, which weigh a tail by its distance


def compression(t: Tensor, x: Tensor, riders: Tensor, divergence: Tensor) -> Tensor:
    """The rider log |∂x/∂x₀|."""
    return divergence[:, None]


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Solves x' = f(t, x) for batches of points, between any two of its `times`."""

    drift: VectorField
    times: tuple[float, ...]  # the drift may jump at each
    accuracy: Tensor  # [d]: the error allowed per step
    # The field's mass stays within `spread` of `middle`. A point that goes far from this box is
    # left there: it carries nothing, and its trajectory may blow up.
    spread: Tensor
    middle: Tensor
    tol: float = 0.0  # of the solve: the error allowed at the end, in widths of the field
    room: float = _ROOM  # times the box: where a point is left

    def carry(
        self, x: Tensor, backward: bool, rider: Rider | None = None, riders: Tensor | None = None
    ) -> Tensor:
        """The points, then any riders, at the other end, as [N, d + m]."""
        state = x if riders is None else torch.cat([x, riders], 1)
        if len(x):
            for start, end in pairwise(self.times[::-1] if backward else self.times):
                state = self._interval(state, start, end, rider)
        return state

    def _interval(self, state: Tensor, start: float, end: float, rider: Rider | None) -> Tensor:
        d, eps = len(self.accuracy), torch.finfo(state.dtype).eps
        relative = max(float((self.accuracy / self.spread).min()), 100 * eps)
        low, high = self.middle - self.room * self.spread, self.middle + self.room * self.spread

        def slope(t: float, y: Tensor) -> Tensor:
            now, x = y.new_tensor(clamp_inside(t, start, end, eps)), y[:, :d].clamp(low, high)
            if rider is None:
                rates = self.drift(now, x)
            else:
                velocity, divergence = self.drift.with_divergence(now, x)
                rates = torch.cat([velocity, rider(now, x, y[:, d:], divergence.expand(len(y)))], 1)
            moving = (x == y[:, :d]).all(1, keepdim=True) & rates.isfinite().all(1, keepdim=True)
            return torch.where(moving, rates, 0.0)

        def measure(before: Tensor, y: Tensor, error: Tensor) -> float:
            distance = ((before[:, :d] - self.middle).abs() / self.spread).amax(1, keepdim=True)
            allowed = self.accuracy * distance.clamp_min(1) + 8 * eps * y[:, :d].abs()
            if rider is not None:
                floor = y[:, d:].abs().amax(0) * 1e-6 + torch.finfo(y.dtype).tiny
                floor[0] = 1  # the first rider is a logarithm
                allowed = torch.cat([allowed, 10 * relative * (y[:, d:].abs() + floor)], 1)
            inside = distance <= self.room / _ROOM
            return float(torch.where(inside, error.abs() / allowed, 0.0).max())

        with torch.no_grad():
            result, times, _ = integrate(slope, state, start, end, measure, abs(end - start) / 16)
        if torch.is_grad_enabled() and self._differentiable(state, times):
            # Replaying the accepted steps in √n stretches keeps the graph's memory at √n.
            def stretch(y: Tensor, marks: list[float]) -> Tensor:
                with torch.enable_grad():
                    first = slope(marks[0], y)
                    for a, b in pairwise(marks):
                        y, (*_, first) = runge_kutta_step(slope, a, b - a, y, first)
                return y

            length, result = int(len(times) ** 0.5), state
            for k in range(0, len(times) - 1, length):
                marks = times[k : k + length + 1]
                if rider is None:
                    result = checkpoint(
                        stretch, result, marks, use_reentrant=False, preserve_rng_state=False
                    )
                else:
                    result = stretch(result, marks)
        return result

    def _differentiable(self, state: Tensor, times: list[float]) -> bool:
        point = state[:2, : len(self.accuracy)].detach()
        middles = (point.new_tensor((a + b) / 2) for a, b in pairwise(times))
        return state.requires_grad or any(self.drift(t, point).requires_grad for t in middles)


class CharacteristicFrame(Frame):
    """y = base(x₀), where x₀ is the start of the trajectory through x.

    The train holds the density per unit of x₀, so transport leaves it unchanged. `matrix` and
    `offset` are those of the frame at the start.
    """

    def __init__(self, base: Frame, paths: Trajectories, mark: Tensor | None = None) -> None:
        super().__init__(base.matrix, base.offset)
        self.base = base
        self.paths = paths
        self.scouts: Tensor | None = None  # where some of the start's mass is now
        self.mark = self._signature() if mark is None else mark

    def _signature(self) -> Tensor:
        """A few values of the drift, to notice a change of parameters that it closes over."""
        paths = self.paths
        x = paths.middle + paths.spread * self.offset.new_tensor([[0.11], [-0.23], [0.37]])
        with torch.no_grad():
            spans = list(pairwise(paths.times))
            times = (x.new_tensor((a + b) / 2) for a, b in spans[:: 1 + len(spans) // 8])
            return torch.stack([paths.drift(t, x) for t in times]).nan_to_num()

    def _check_unchanged(self) -> None:
        now = self._signature()
        if now.shape != self.mark.shape or not torch.allclose(now, self.mark, rtol=1e-6, atol=0):
            raise Breakdown(
                "this field's frame follows a drift that is no longer the one it was solved with",
                "Solve again, give the drift as an nn.Module (whose parameters are copied), or "
                "keep u.reframe(), which needs no drift",
            )

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        self._check_unchanged()
        state = self.paths.carry(x, True, compression, x.new_zeros(len(x), 1))
        y, log_factor = self.base.locate(state[:, :-1])
        return y, log_factor + state[:, -1]

    def place(self, y: Tensor) -> Tensor:
        self._check_unchanged()
        return self.paths.carry(self.base.place(y), False)

    def widened(self) -> CharacteristicFrame:
        """The same frame, which follows a point far beyond the field's mass."""
        return CharacteristicFrame(self.base, replace(self.paths, room=_FOR_MOMENTS), self.mark)

    def coarsened(self, tol: float) -> CharacteristicFrame:
        """A cheaper frame, if this one was made for a finer `tol`."""
        looser = max(tol / self.paths.tol, 1.0) if self.paths.tol else 1.0
        paths = replace(self.paths, accuracy=looser * self.paths.accuracy)
        return CharacteristicFrame(self.base, paths, self.mark)

    def like(self, tensor: Tensor) -> Frame:
        self._check_unchanged()
        paths = self.paths
        moved = {name: getattr(paths, name).to(tensor) for name in ("accuracy", "spread", "middle")}
        return CharacteristicFrame(self.base.like(tensor), replace(paths, **moved))

    @property
    def kind(self) -> str:
        return "characteristic"
