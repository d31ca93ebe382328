"""A frame that turns and shears with the operator, so that both ranks stay as they are at rest."""

import math

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.flows.invariance import Invariance
from torchflow.flows.motion import Interval, Motion, Pose
from torchflow.flows.symbol import coupling_strengths
from torchflow.integrate import chebyshev
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.resolution import shape_of

MAX_DIMENSION = 48  # the system has d⁴ entries
_SPARE = 12  # points beyond the 2 d that the system needs
_NODES = 13  # in a step, where the generator changes: enough for a turn by 4 radians
_PASSES = 4  # over those nodes, each in the frames that the last one has found
_GAIN = 0.9  # a frame moves only if it leaves less than this share of the couplings


class Turning(Motion):
    """The motion from the time t that solves the `Invariance` system around a function with these
    `profiles`. A `guess` [Σ, s] that holds the operator steady saves the solve."""

    def __init__(
        self,
        model: Model,
        chart: Chart,
        profiles: list[Tensor],
        t: float,
        interval: Interval,
        guess: Tensor | None = None,
    ) -> None:
        self._model, self._t, self._interval, d = model, t, interval, chart.dimension
        centres, widths = shape_of(chart.lines, profiles)
        self._free = chart.like.new_tensor([line.free for line in chart.lines])
        low, high = chart.like.new_tensor([(ln.domain.low, ln.domain.high) for ln in chart.lines]).T
        y = centres + 2 * widths * Randomness().normal(centres, 2 * d + _SPARE, d)
        self._z = (y.clamp((low + centres) / 2, (high + centres) / 2) - centres) / widths
        # From z, in units of the widths, to y; as matrices that act on (z, 1).
        self._units = _lifted(torch.diag(widths), centres, 1.0)
        self._base = torch.linalg.solve(
            self._units, _lifted(chart.frame.matrix, chart.frame.offset, 1.0)
        )
        self._series: Tensor | None = None
        self._span, system = 0.0, self._system(0.0, self._base)
        if guess is not None:
            self._sigma = torch.linalg.solve(
                self._units, _lifted(guess[:, :-1], guess[:, -1], 0.0) @ self._units
            )[:-1]
        self._exact = guess is not None and all(system.residuals(self._sigma))
        if not self._exact:
            self._sigma, self._exact = system.solution
        super().__init__(self._pose(chart.frame, self._sigma))

    def _system(self, tau: float, lifted: Tensor) -> Invariance:
        frame = Frame(lifted[:-1, :-1], lifted[:-1, -1])
        return Invariance(self._model, frame, self._z, self._free, self._t + tau, self._interval)

    def _in_y(self, change: Tensor) -> Tensor:
        """A linear map [d, d + 1] of (z, 1), as one of (y, 1). It leaves the other axes alone."""
        result = torch.linalg.solve(self._units, self._units[:-1, :-1] @ change, left=False)
        return result * self._free[:, None] * torch.cat([self._free, self._free.new_ones(1)])

    def _pose(self, frame: Frame, sigma: Tensor) -> Pose:
        velocity = self._in_y(sigma)
        return Pose(frame, velocity[:, :-1], velocity[:, -1])

    def expect(self, h: float) -> None:
        """Unless one generator serves the whole step, let it change: the map M(τ) from z at the
        start solves M′ = σ M, by collocation."""
        self._span, self._series, self._poses = h, None, {0.0: self.start}
        if not self._exact:
            return
        held, shares = (
            _lifted(self._sigma[:, :-1], self._sigma[:, -1], 0.0),
            chebyshev.nodes(_NODES),
        )
        maps = torch.linalg.matrix_exp(h * held.new_tensor(shares)[:, None, None] * held)
        probes = (self._system(h * shares[k], maps[k] @ self._base) for k in (-1, _NODES // 3))
        if all(all(system.residuals(self._sigma)) for system in probes):
            return
        identity, size = maps[0], _NODES * len(held)
        weights = h * chebyshev.integrals(_NODES, held)
        for _ in range(_PASSES):
            found = [
                self._system(h * s, m @ self._base).solution[0]
                for s, m in zip(shares[1:], maps[1:])
            ]
            sigmas = torch.nn.functional.pad(torch.stack([self._sigma, *found]), (0, 0, 0, 1))
            # As M′ = M S, since S = M⁻¹ σ M hardly depends on the frame in which it was found.
            rates = torch.linalg.solve_ex(maps, sigmas @ maps).result
            system = torch.diag(held.new_ones(size)) - torch.einsum(
                "ij,jab->ibja", weights, rates
            ).reshape(size, size)
            better = (
                torch.linalg.solve_ex(system, identity.repeat(_NODES, 1)).result.view_as(maps).mT
            )
            change, maps = float((better - maps).abs().max()), better
            if not math.isfinite(change):
                return
            if change < torch.finfo(held.dtype).eps ** 0.4:
                break
        self._series = chebyshev.series(maps - identity)

    def _advance(self, tau: float) -> Pose:
        if self._series is None:
            return super()._advance(tau)
        share, first = self._series.new_tensor(tau / self._span), self.start.frame
        change = chebyshev.evaluate(self._series, share)
        rate = chebyshev.evaluate(chebyshev.derivative(self._series), share) / self._span
        moved = self._in_y(change[:-1]) @ _lifted(first.matrix, first.offset, 1.0)
        frame = Frame(first.matrix + moved[:, :-1], first.offset + moved[:, -1])
        whole = change + torch.diag(torch.ones_like(change[0]))
        return self._pose(frame, torch.linalg.solve(whole, rate[:-1], left=False))

    def pays(self, duration: float, tol: float) -> bool:
        """Whether the operator, a little later, couples the axes less than in a still frame.

        A coupling of rate c counts as log(1 + c · duration / tol), which is about the number of
        digits of the solution that it reaches.
        """
        rate = float(self._sigma.norm()) / len(self._sigma) ** 0.5
        room = self._interval[1] - self._t
        if not rate * duration > tol:
            return False
        self.expect(tau := room / max(rate * abs(room), 1.0) / 2)
        y = self._z @ self._units[:-1, :-1] + self._units[:-1, -1]
        moving, still = (
            float(
                (coupling_strengths(self._model, pose, self._t + tau, y) * duration / tol)
                .log1p()
                .sum()
            )
            for pose in (self.at(tau), Pose(self.start.frame))
        )
        return moving < _GAIN * still


def _lifted(matrix: Tensor, offset: Tensor, corner: float) -> Tensor:
    """[d + 1, d + 1], with `corner` 1 for an affine map and 0 for its generator."""
    result = torch.nn.functional.pad(torch.cat([matrix, offset[:, None]], 1), (0, 0, 0, 1))
    result[-1, -1] = corner
    return result
