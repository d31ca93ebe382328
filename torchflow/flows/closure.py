"""The frame that carries a Gaussian exactly: it follows the drift's linear part, and widens with
the diffusion.

With x = m + B (y − y₀), this is the variational problem for the velocity of the probability
flow, weighted by v², whose d² × d² system splits into

    m' = mean f,    B' = (∂f/∂x) B + D B⁻ᵀ P,    P = diag(1 / (2 · variance of v²)).

The means are taken on 2d + 1 points, so the frame obeys an ODE of its own.
"""

import math

import torch
from torch import Tensor

from torchflow.flows.base import Situation
from torchflow.flows.motion import Motion, Pose
from torchflow.integrate.runge_kutta import (
    DENSE_OUTPUT,
    DORMAND_PRINCE,
    clamp_inside,
    integrate,
    runge_kutta_step,
)
from torchflow.space.frames import Frame

_LOOSER = 10.0  # than the ODE's own accuracy


class Closure(Motion):
    def __init__(self, situation: Situation) -> None:
        frame, (centres, widths), free = situation.chart.frame, situation.shape, situation.free
        self._model, self._t, self._interval = situation.model, situation.t, situation.interval
        self._centres, self._widths, self._free = centres, widths, free
        self._accuracy = situation.accuracy
        self._bounded = not free.all()
        # At √3 standard deviations the differences match a Gaussian's means for a cubic.
        self._reach = (math.sqrt(6) * widths)[:, None]
        offsets = torch.diag(self._reach[:, 0] * free)
        offsets = torch.cat([offsets[:1] * 0, offsets, -offsets])
        self._stencil = torch.cat([offsets, torch.ones_like(offsets[:, :1])], 1)
        self._mean = torch.full_like(offsets[:, 0], 1 / 6)
        self._mean[0] = 1 - len(free) / 3
        self._precision = (0.5 / widths**2)[:, None]
        self._step = abs(self._interval[1] - self._interval[0]) / 16
        # Rows: the columns of B, then m, then the gain in the first entry.
        state = torch.cat([frame.columns.T, frame.place(centres[None]), offsets[:1]])
        self._states = {0.0: state}
        self._first = self._slope(0.0, state)
        self._span = 0.0
        self._polynomial: Tensor | None = None
        super().__init__(self._pose(state, self._first, frame))

    def _drift(self, tau: float, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The time, the points, and the rates [d + 1, d] of B's columns and m from the drift."""
        assert self._model.drift is not None
        eps, d = torch.finfo(state.dtype).eps, state.shape[1]
        t = state.new_tensor(clamp_inside(self._t + tau, *self._interval, eps))
        x = self._stencil @ state[:-1]
        f = self._model.drift(t, x)
        return (
            t,
            x,
            torch.cat([(f[1 : d + 1] - f[d + 1 :]) / (2 * self._reach), (self._mean @ f)[None]]),
        )

    def _slope(self, tau: float, state: Tensor) -> Tensor:
        t, x, rates = self._drift(tau, state)
        matrix = torch.linalg.inv_ex(state[:-2].T).inverse
        gain = 0 if self._model.density else (matrix * rates[:-1]).sum()
        if self._model.diffusion is not None:
            rates[:-1] += self._precision * (matrix @ self._model.diffusion.average(t, x))
        if self._bounded:
            rates[:-1] *= self._free[:, None]
            rates *= self._free
        last = torch.zeros_like(state[:1])
        last[0, 0] = gain - (matrix * rates[:-1]).sum()
        return torch.cat([rates, last])

    def _pose(self, state: Tensor, rates: Tensor, frame: Frame | None = None) -> Pose:
        if frame is None:
            frame = Frame.spanned(state[:-2].T, state[-2] - self._centres @ state[:-2])
            if self._bounded:  # a wall's row must stay exactly as it was
                held, fixed = self.start.frame, self._free == 0
                frame = Frame(
                    torch.where(fixed[:, None] | fixed, held.matrix, frame.matrix),
                    torch.where(fixed, held.offset, frame.offset),
                )
        generator = -frame.matrix @ rates[:-2].T
        shift = -frame.matrix @ rates[-2] - generator @ self._centres
        return Pose(frame, generator, shift, None, float(state[-1, 0]), float(rates[-1, 0]))

    def _measure(self, before: Tensor, state: Tensor, error: Tensor) -> float:
        # The displacement that the error causes, in widths.
        moved = torch.linalg.solve_ex(state[:-2].T, error[:-1].T).result / self._widths[:, None]
        moved[:, :-1] *= self._widths
        return (float(moved.norm()) + abs(float(error[-1, 0]))) / self._accuracy

    def expect(self, h: float) -> None:
        """Cover the step by one polynomial if that is accurate. Its derivative is the velocity,
        so whatever it errs by changes v but not u."""
        start = self._states[0.0]
        with torch.no_grad():
            end, slopes = runge_kutta_step(self._slope, 0.0, h, start, self._first)
            stacked = torch.stack(slopes).flatten(1)
            error = (h * stacked.new_tensor(DORMAND_PRINCE.error) @ stacked).view_as(start)
            self._span, self._polynomial, self._poses = h, None, {0.0: self.start}
            if self._measure(start, end, error) < _LOOSER:
                self._polynomial = stacked.new_tensor(DENSE_OUTPUT) @ stacked

    def _advance(self, tau: float) -> Pose:
        if self._polynomial is not None:
            s = tau / self._span
            powers = [[tau * s**p for p in range(4)], [(p + 1) * s**p for p in range(4)]]
            both = self._polynomial.new_tensor(powers) @ self._polynomial
            change, rates = both.view(2, *self._first.shape)
            return self._pose(self._states[0.0] + change, rates)
        nearest = max((known for known in self._states if abs(known) < abs(tau)), key=abs)
        state, _, self._step = integrate(
            self._slope, self._states[nearest], nearest, tau, self._measure, self._step
        )
        self._states[tau] = state
        return self._pose(state, self._slope(tau, state))

    def linear_part(self) -> tuple[Tensor, Tensor]:
        """(A, a) with Γ f ≈ A y + a at the start."""
        rates, matrix = self._drift(0.0, self._states[0.0])[2], self.start.frame.matrix
        slope = matrix @ rates[:-1].T
        return slope, matrix @ rates[-1] - slope @ self._centres
