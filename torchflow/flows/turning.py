"""A frame that turns and shears with the operator, so that both ranks stay as they are at rest."""

import math

import torch
from torch import Tensor

from torchflow.flows.base import Situation
from torchflow.flows.invariance import Invariance, Kept
from torchflow.flows.motion import Motion, Pose, lifted
from torchflow.flows.surroundings import Surroundings
from torchflow.integrate import chebyshev
from torchflow.space.frames import Frame

_NODES = 13  # in a step, where the generator changes: enough for a turn by 4 radians
_PASSES = 6  # over those nodes, where what is kept depends on the frames that the last pass found
_SETTLED = 1e-4  # the most that the last of them may change the frames
_SLIGHT_TURN = 0.3  # radians: if they do not settle in such a step, no shorter one is asked for
_LEFT = 0.5  # of the change of the couplings, at most, in a frame that is not exact


def _best(system: Invariance) -> tuple[Tensor, Kept | None]:
    """The velocity that holds the most of the operator still, and how much that is. If none is
    exact, it is the nearest, or zero if that leaves most of the change."""
    found = {}
    for kept in Kept:
        found[kept] = sigma = system.solve(kept)
        if system.holds(sigma, kept):
            return sigma, kept
    # The stricter system also sets the stretches and the shifts, so it is preferred.
    stricter = found[Kept.CURVATURE]
    least, more, still = (system.change(s, Kept.COUPLINGS) for s in (sigma, stricter, 0 * sigma))
    return (stricter if _LEFT * more < least else sigma) * (least < _LEFT * still), None


def _collocated(rates: Tensor, weights: Tensor) -> Tensor:
    """M [n, m, m] at n nodes, where M′ = M · `rates` from M = I, and `weights` [n, n] integrate."""
    count, m, _ = rates.shape
    identity = torch.diag(rates.new_ones(count * m))
    blocks = torch.einsum("ij,jab->ibja", weights, rates).reshape(identity.shape)
    starts = identity[:m, :m].repeat(count, 1)
    return torch.linalg.solve_ex(identity - blocks, starts).result.view_as(rates).mT


class Turning(Motion):
    """The motion that holds as much of the operator still as any can. A `guess` [Σ, s] that holds
    all of it saves the solve."""

    def __init__(self, around: Surroundings, guess: Tensor | None = None) -> None:
        self.around, self._span, system = around, 0.0, around.now
        self._series: Tensor | None = None
        self._kept: Kept | None = Kept.ALL
        if guess is None or not system.holds(sigma := around.in_z(guess), Kept.ALL):
            sigma, self._kept = _best(system)
        self._sigma = sigma
        super().__init__(self._pose(around.frame, sigma))

    @staticmethod
    def of(situation: Situation) -> "Turning":
        model, chart, profiles = situation.model, situation.chart, situation.space.profiles
        return Turning(Surroundings(model, chart, profiles, situation.t, situation.interval))

    @property
    def exact(self) -> bool:
        """Whether the operator's rank stays just as it is."""
        return self._kept is not None

    @property
    def rate(self) -> float:
        """About the radians by which an axis turns in unit time."""
        return float(self._sigma.norm()) / len(self._sigma) ** 0.5

    def _pose(self, frame: Frame, sigma: Tensor) -> Pose:
        velocity = self.around.in_y(sigma)
        return Pose(frame, velocity[:, :-1], velocity[:, -1])

    def expect(self, h: float) -> None:
        """Unless one generator serves the whole step, let it change: the map M(τ) from z at the
        start solves M′ = σ M, by collocation."""
        self._span, self._series, self._poses = h, None, {0.0: self.start}
        self.error = 0.0
        held = lifted(self._sigma[:, :-1], self._sigma[:, -1], 0)
        times = [h * share for share in chebyshev.nodes(_NODES)]
        maps = torch.linalg.matrix_exp(held.new_tensor(times)[:, None, None] * held)
        if (kept := self._kept_by_changing(times, maps)) is None:
            return
        identity, weights = maps[0], h * chebyshev.integrals(_NODES, held)
        for _ in range(_PASSES if kept is Kept.COUPLINGS else 1):
            found = [self.around.system(*node).solve(kept) for node in zip(times, maps)]
            sigmas = torch.nn.functional.pad(torch.stack(found), (0, 0, 0, 1))
            # As M′ = M S, since S = M⁻¹ σ M hardly depends on the frame in which it was found.
            before, maps = maps, _collocated(torch.linalg.solve_ex(maps, sigmas @ maps)[0], weights)
            change = float((maps - before).abs().max())
            if not change > torch.finfo(held.dtype).eps ** (1 / 3):
                break
        # If the passes have not settled, the first generator is the better guess.
        if change < (_SETTLED if kept is Kept.COUPLINGS else math.inf):
            self._series = chebyshev.series(maps - identity)
            self.start = self._poses[0.0] = self._advance(0.0)
            self.error = float(self._series[-2:, :, :-1].abs().max())
        elif self.rate * abs(h) > _SLIGHT_TURN:
            self.error = math.inf

    def _kept_by_changing(self, times: list[float], maps: Tensor) -> Kept | None:
        """What a generator that changes would keep at these times; None if the first does as well.
        The `maps` are those that the first makes."""
        if self._kept is None:
            return None
        later = [self.around.system(times[k], maps[k]) for k in (-1, _NODES // 3)]
        for kept in list(Kept)[self._kept :]:
            if all(system.holds(self._sigma, kept) for system in later):
                return None
            if all(system.holds(system.solve(kept), kept) for system in later):
                break
        return kept

    def _advance(self, tau: float) -> Pose:
        if self._series is None:
            return super()._advance(tau)
        share, first = self._series.new_tensor(tau / self._span), self.around.frame
        change = chebyshev.evaluate(self._series, share)
        rate = chebyshev.evaluate(chebyshev.derivative(self._series), share) / self._span
        moved = self.around.in_y(change[:-1]) @ lifted(first.matrix, first.offset, 1)
        frame = Frame(first.matrix + moved[:, :-1], first.offset + moved[:, -1])
        whole = change + torch.diag(torch.ones_like(change[0]))
        return self._pose(frame, torch.linalg.solve(whole, rate[:-1], left=False))
