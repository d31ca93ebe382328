"""A frame that turns and shears with the operator, so that both ranks stay as they are at rest."""

from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.flows.invariance import Invariance, Kept
from torchflow.flows.motion import Interval, Motion, Pose, lifted
from torchflow.flows.symbol import coupling_strengths
from torchflow.integrate import chebyshev
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.resolution import shape_of

MAX_DIMENSION = 48  # the system has d⁴ entries
_SPARE = 16  # points beyond the 2 d that the system needs
_NODES = 13  # in a step, where the generator changes: enough for a turn by 4 radians
_PASSES = 6  # over those nodes, where what is kept depends on the frames that the last pass found
_LOOKS = 4  # at the operator, in a run whose coefficients change
_LEFT = 0.5  # of the change of the couplings, at most, in a frame that is not exact
_STEADY = 1e-7  # of a coefficient: a smaller change in time is none
_GAIN = 0.9  # a frame moves only if it leaves less than this share of the couplings


def _spread(model: Model, frame: Frame, centre: Tensor, interval: Interval) -> Tensor:
    """About the widths [d] that the noise alone gives in the drift's own time. Around a start that
    is far narrower, any drift would look linear."""
    assert model.drift is not None and model.diffusion is not None
    now, x = centre.new_tensor(sum(interval) / 2), frame.place(centre.expand(len(centre) + 1, -1))
    noise = frame.matrix @ model.diffusion.average(now, x) @ frame.matrix.T
    slope, span = (
        model.drift.jacobians(now, x[:1]).nan_to_num(0, 0, 0),
        abs(interval[1] - interval[0]),
    )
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


def _best(system: Invariance) -> tuple[Tensor, Kept | None]:
    """The velocity that holds the most of the operator still, and how much that is. If none is
    exact, it is the nearest, or zero if that leaves most of the change."""
    for kept in Kept:
        if system.holds(sigma := system.solve(kept), kept):
            return sigma, kept
    moving, still = (system.change(share * sigma, Kept.COUPLINGS) for share in (1, 0))
    return system.solve(Kept.CURVATURE) * (moving < _LEFT * still), None


class Turning(Motion):
    """The motion that holds as much of the operator still as any can. A `guess` [Σ, s] that holds
    all of it saves the solve."""

    def __init__(self, around: Surroundings, guess: Tensor | None = None) -> None:
        self._around, self._span, system = around, 0.0, around.now
        self._series: Tensor | None = None
        self._kept: Kept | None = Kept.ALL
        if guess is None or not system.holds(sigma := around.in_z(guess), Kept.ALL):
            sigma, self._kept = _best(system)
        self._sigma = sigma
        super().__init__(self._pose(around.frame, sigma))

    @property
    def exact(self) -> bool:
        """Whether the operator's rank stays just as it is."""
        return self._kept is not None

    @property
    def error(self) -> float:
        return 0.0 if self._series is None else float(self._series[-2:, :, :-1].abs().max())

    def _pose(self, frame: Frame, sigma: Tensor) -> Pose:
        velocity = self._around.in_y(sigma)
        return Pose(frame, velocity[:, :-1], velocity[:, -1])

    def expect(self, h: float) -> None:
        """Unless one generator serves the whole step, let it change: the map M(τ) from z at the
        start solves M′ = σ M, by collocation."""
        self._span, self._series, self._poses = h, None, {0.0: self.start}
        if (kept := self._kept) is None:
            return
        around, held = self._around, lifted(self._sigma[:, :-1], self._sigma[:, -1], 0)
        times = [h * share for share in chebyshev.nodes(_NODES)]
        maps = torch.linalg.matrix_exp(held.new_tensor(times)[:, None, None] * held)
        later = [around.system(times[k], maps[k]) for k in (-1, _NODES // 3)]
        while kept < Kept.COUPLINGS and not all(
            system.holds(self._sigma, kept) for system in later
        ):
            if all(system.holds(system.solve(kept), kept) for system in later):
                break
            kept = Kept(kept + 1)
        if all(system.holds(self._sigma, kept) for system in later):
            return
        identity, size = maps[0], _NODES * len(held)
        weights = h * chebyshev.integrals(_NODES, held)
        for _ in range(_PASSES if kept is Kept.COUPLINGS else 1):
            found = [around.system(*node).solve(kept) for node in zip(times, maps)]
            sigmas = torch.nn.functional.pad(torch.stack(found), (0, 0, 0, 1))
            # As M′ = M S, since S = M⁻¹ σ M hardly depends on the frame in which it was found.
            rates = torch.linalg.solve_ex(maps, sigmas @ maps).result
            blocks = torch.einsum("ij,jab->ibja", weights, rates).reshape(size, size)
            system = torch.diag(held.new_ones(size)) - blocks
            better = torch.linalg.solve_ex(system, identity.repeat(_NODES, 1)).result
            change, maps = (better.view_as(maps).mT - maps).abs().max(), better.view_as(maps).mT
            if not change > torch.finfo(held.dtype).eps ** 0.3:
                break
        if change.isfinite():
            self._series = chebyshev.series(maps - identity)
            self.start = self._poses[0.0] = self._advance(0.0)

    def _advance(self, tau: float) -> Pose:
        if self._series is None:
            return super()._advance(tau)
        share, first = self._series.new_tensor(tau / self._span), self._around.frame
        change = chebyshev.evaluate(self._series, share)
        rate = chebyshev.evaluate(chebyshev.derivative(self._series), share) / self._span
        moved = self._around.in_y(change[:-1]) @ lifted(first.matrix, first.offset, 1)
        frame = Frame(first.matrix + moved[:, :-1], first.offset + moved[:, -1])
        whole = change + torch.diag(torch.ones_like(change[0]))
        return self._pose(frame, torch.linalg.solve(whole, rate[:-1], left=False))

    def steadies(self, times: list[float], x: Tensor) -> bool:
        """Whether one generator keeps the coefficients at the points x [N, d] the same, as they are
        carried along, at all these times."""
        around, joined = self._around, self.start.joined
        if self._series is not None or self._kept is not Kept.ALL or joined is None:
            return False
        t, frame = x.new_tensor(times), lifted(around.frame.matrix, around.frame.offset, 1)
        maps = torch.linalg.matrix_exp((t - around.t)[:, None, None] * joined) @ frame
        matrices, y = maps[:, :-1, :-1], around.frame.locate(x)[0]
        places = torch.linalg.solve_ex(matrices.mT, y - maps[:, None, :-1, -1], left=False).result
        values = around.model.values(t, places)
        spread = matrices[:, None] @ values.matrices @ matrices[:, None].mT
        return around.model.linear and all(
            (part - part[0]).abs().max() <= _STEADY * part[0].abs().max()
            for part in (values.drift @ matrices.mT, spread)
        )

    def pays(self, duration: float, tol: float) -> bool:
        """Whether the operator, a little later, couples the axes less than in a still frame.

        A coupling of rate c counts as log(1 + c · duration / tol), which is about the number of
        digits of the solution that it reaches.
        """
        around, rate = self._around, float(self._sigma.norm()) / len(self._sigma) ** 0.5
        room = around.interval[1] - around.t
        self.expect(tau := room / max(rate * abs(room), 1.0) / 2)
        moving, still = (
            (coupling_strengths(around.model, pose, around.t + tau, around.y) * duration / tol)
            .log1p()
            .sum()
            for pose in (self.at(tau), Pose(around.frame))
        )
        return bool(moving < _GAIN * still)


def paying_turn(around: Surroundings, tol: float) -> Turning | None:
    """The turn, if the frame should make it in a run over the whole interval. That is judged at the
    first of a few times at which the operator's couplings change, or its linear part spins."""
    (first, last), d = around.interval, len(around.free)
    for look in range(1 if around.model.autonomous else _LOOKS):
        then = around.at(first + (last - first) * (look / _LOOKS) ** 1.5) if look else around
        changes = not then.now.holds(around.free.new_zeros(d, d + 1), Kept.COUPLINGS)
        if changes or then.now.spins:
            motion = Turning(then)
            # Later on, the start's frame no longer shows what the couplings will be.
            pays = (look and changes and motion.exact) or motion.pays(abs(last - first), tol)
            return motion if pays else None
    return None
