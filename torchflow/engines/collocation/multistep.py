"""Explicit linear multistep schemes, for the train and its frame together."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchflow.engines.collocation.explicit import RungeKutta
from torchflow.engines.collocation.system import Proposal, Stepper, System
from torchflow.flows.motion import Motion, Pose
from torchflow.integrate.runge_kutta import RK4
from torchflow.space.frames import Frame, PolynomialFrame
from torchflow.tensor.train import Train


def _parameters(pose: Pose) -> tuple[Tensor, Tensor]:
    """The frame's numbers as one vector, and their rates."""
    frame = pose.frame
    joined = torch.cat([frame.matrix, frame.offset[:, None]], 1)
    rates = torch.zeros_like(joined)
    if pose.generator is not None and pose.shift is not None:
        rates = pose.generator @ joined
        rates[:, -1] += pose.shift
    bends = frame.bends if isinstance(frame, PolynomialFrame) else joined[:0]
    bend_rates = torch.zeros_like(bends) if pose.bend_rates is None else pose.bend_rates
    return torch.cat([joined.flatten(), bends.flatten()]), torch.cat(
        [rates.flatten(), bend_rates.flatten()]
    )


class LinearMultistep(Stepper):
    """v_{n+1} = T(Σ_j alpha[j] v_{n−j} + h Σ_j beta[j] v'_{n−j}), newest first.

    `alpha` defaults to (1,), the Adams family. RK4 takes the steps that lack an evenly spaced
    past. The solver needs a fixed `dt`.
    """

    error_order = 3
    extrapolates = False
    adapts = False

    def __init__(self, beta: Sequence[float], alpha: Sequence[float] = (1.0,)) -> None:
        steps = max(len(alpha), len(beta))
        self.alpha, self.beta = (
            [float(c) for c in row] + [0.0] * (steps - len(row)) for row in (alpha, beta)
        )
        speed = math.fsum(self.beta) - math.fsum(j * a for j, a in enumerate(self.alpha))
        if not (math.isclose(math.fsum(self.alpha), 1) and math.isclose(speed, 1)):
            raise ValueError(
                "alpha and beta must be consistent (Σ alpha = 1 and Σ beta = 1 + Σ j·alpha[j]), "
                f"got alpha={self.alpha}, beta={self.beta}"
            )
        self.name = f"LinearMultistep(beta={self.beta}, alpha={self.alpha})"
        self.memory = steps - 1

    def _coefficients(self, lags: list[float]) -> tuple[list[float], list[float]] | None:
        """For earlier steps that lie `lags` steps back; None if the scheme cannot use them."""
        even = all(abs(lag - j) < 1e-6 for j, lag in enumerate(lags, 1))
        return (self.alpha, self.beta) if even and len(lags) == self.memory else None

    def step(self, system: System, h: float, estimate: bool) -> Proposal:
        coefficients = self._coefficients([(system.t - past.t) / h for past in system.history])
        if coefficients is None:
            return RungeKutta("rk4", RK4).step(system, h, estimate)
        (alpha, beta), dynamics, log_scale = coefficients, system.dynamics, system.train.log_scale
        start = system.motion.start
        slope = system.first + (start.gain_rate + system.growth) * system.start
        samples = alpha[0] * system.start + h * beta[0] * slope
        # The frame takes the same scheme, on its departure from the motion held at its start.
        held = Motion(start)
        frame = _parameters(held.at(h))[0]
        for past, a, b in zip(system.history, alpha[1:], beta[1:], strict=True):
            values, rate = dynamics.rate(past.train.cores, past.t, past.pose, past.train.log_scale)
            factor = math.exp(past.train.log_scale - log_scale)
            samples = samples + factor * (a * values + h * b * rate)
            samples = samples if system.source is None else samples + h * b * system.source
            true, guessed = _parameters(past.pose), _parameters(held.at(past.t - system.t))
            frame = frame + a * (true[0] - guessed[0]) + h * b * (true[1] - guessed[1])
        result, error = system.rebuild(samples, True), 0.0
        if estimate:
            last = dynamics.rate(result.cores, system.t + h, held.at(h), log_scale)[1]
            error = system.relative(samples - system.start - h / 2 * (slope + last))
        return Proposal(
            Train(result.cores, log_scale), _frame(frame, system.motion), error, result.shortfall
        )


class AdamsBashforth2(LinearMultistep):
    """The two-step Adams scheme, for any spacing."""

    adapts = True

    def __init__(self) -> None:
        super().__init__((1.5, -0.5))
        self.name = "ab2"

    def _coefficients(self, lags: list[float]) -> tuple[list[float], list[float]] | None:
        if not lags or lags[0] < 0.1:
            return None
        return self.alpha, [1 + 0.5 / lags[0], -0.5 / lags[0]]


def _frame(parameters: Tensor, motion: Motion) -> Frame:
    like = motion.start.frame
    d = len(like.matrix)
    joined = parameters[: d * (d + 1)].view(d, d + 1)
    matrix = joined[:, :d] if motion.constrain is None else motion.constrain(joined[:, :d])
    if isinstance(like, PolynomialFrame):
        return PolynomialFrame(matrix, joined[:, d], parameters[d * (d + 1) :].view_as(like.bends))
    return Frame(matrix, joined[:, d])
