"""Each pair on a small Fourier window of its own, which travels along the pair's bridge.

In z = W(s) (x − c(s)), at the share s of the interval, the bridge stays near the origin with a
width of about ½. The density is written as exp(a(s)·z) w, with the slope a that it has on the
bridge, so w is near its peak where it is read, however unlikely the pair. A point needs no
resolving: its Fourier series is cut off, and diffusion would have damped what was cut.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchflow.integrate import magnus, polynomial
from torchflow.mesh.mesh import Mesh
from torchflow.sde import linear
from torchflow.space.frames import Frame
from torchflow.space.window import window
from torchflow.transitions import batches, schedule
from torchflow.transitions.answers import OFFSETS, USABLE, Answers
from torchflow.transitions.bridge import Bridge
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs

# Where the noise varies, the tilt a magnifies the errors at a window's ends. So from the level
# `_ROOMY` on, whose windows are long, it makes up only for x1's distance beyond `_UNTILTED`.
_ROOMY, _UNTILTED = 4, 2.5
_DEGREE = 9  # of the frame's motion in time
# The largest variance of the frame's unit, over the law's. A flow that contracts fast would
# otherwise give the early windows an enormous length.
_WIDEST = 4.0
# At each level of refinement: half the window's length, its points, and the Magnus steps.
_LEVELS = (
    (4.2, 13, 2),
    (4.5, 17, 3),
    (4.8, 23, 5),
    (5.4, 29, 6),
    (6.1, 37, 9),
    (6.9, 49, 13),
    (7.8, 67, 19),
    (9.0, 97, 29),
    (11.0, 161, 47),
)
_DENSITY = 2.3  # points per standard deviation, for each unit of `fineness`
_MAX_NODES = 45_000  # of a window
_MAX_WORK = 4e7  # for one pair at one level, in nodes times products
_IMAGES = 2.0  # times the action that tol asks for, since a Gaussian only estimates it
_SEAM = 1.4  # in cells: the width over which the coefficients turn back, to be periodic
_SPONGE = 10.0  # its rate, per interval or relaxation time
# Where the noise is weak, nothing else would damp the ripples of a point's series.
_FILTER, _FILTER_ORDER = 100.0, 24
_TAPER = 0.4  # e-foldings at the ends, for each point: more would blur a slope
_PROGRESS = 0.9  # of the last level's error: a pair that does no better is given up
_FASTEST = 5.0  # the most that an unlikely pair's error is believed to fall in one level
_CHEAP = 15_000  # nodes of all the windows that are left: so few are refined even without progress


@dataclass(frozen=True)
class Frames:
    """For each pair, Chebyshev series in time of W [d, d], c [d] and a [d], side by side."""

    series: Tensor  # [N, degree + 1, d, d + 2], in the bridge's units
    origin: Tensor  # [N, d]
    unit: Tensor
    relaxations: Tensor  # [N]
    distance: Tensor  # [N]: of x1, in standard deviations

    def __getitem__(self, index: Tensor) -> Frames:
        return Frames(*(part[index] for part in vars(self).values()))

    def less_tilted(self) -> Frames:
        series = self.series.clone()
        series[..., -1] *= (1 - _UNTILTED / self.distance).relu()[:, None, None]
        return replace(self, series=series)

    def at(self, shares: Tensor, rate: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """W, c − origin and a at the shares [N, S], or their derivatives within the interval."""
        angles, orders = _angles(shares)
        basis = (
            2 * orders * (angles * orders).sin() / angles.sin() if rate else (angles * orders).cos()
        )
        found, unit = torch.einsum("nsk,nkij->nsij", basis, self.series), self.unit[:, None]
        return found[..., :-2] / unit[:, :, None], found[..., -2] * unit, found[..., -1]


def _angles(shares: Tensor) -> tuple[Tensor, Tensor]:
    return (2 * shares[..., None] - 1).acos(), torch.arange(_DEGREE + 1, device=shares.device)


def frames_along(bridge: Bridge, origin: Tensor) -> Frames:
    """W whitens the final law, carried back by the linearised flow."""
    count = bridge.propagators.shape[1]
    carried = torch.linalg.inv(linear.factor(bridge.covariances[:, -1])[0])
    bound = torch.diag_embed(1 / (_WIDEST * bridge.covariances.diagonal(dim1=2, dim2=3).amax(1)))
    matrices: list[Tensor] = []
    for k in reversed(range(count + 1)):
        carried = carried @ bridge.propagators[:, k] if matrices else carried
        root = linear.factor((carried.mT @ carried + bound) / (1 + 1 / _WIDEST))[0].mT
        if matrices:  # of all the roots, the one that turns with the flow
            turn = matrices[-1] @ bridge.propagators[:, k] @ torch.linalg.inv(root)
            left, _, right = torch.linalg.svd(turn.nan_to_num(0, 0, 0))
            root = left @ right @ root
        matrices.append(root)
    whitening = torch.stack(matrices[::-1], 1)
    tilt = -torch.linalg.solve_ex(whitening.mT, bridge.costate[..., None])[0]
    samples = torch.cat([whitening, bridge.path[..., None], tilt], 3)
    angles, orders = _angles(bridge.edges)
    series = torch.linalg.pinv((angles * orders).cos()) @ samples.flatten(2)
    series, distance = series.unflatten(2, samples.shape[2:]), (2 * bridge.action).sqrt()
    return Frames(series, origin, bridge.unit, bridge.relaxations, distance)


@dataclass(frozen=True, eq=False)
class Windows(batches.Batch):
    """Pairs on their windows, at one of the `_LEVELS`."""

    frames: Frames
    level: int

    def __getitem__(self, index: Tensor) -> Windows:
        return replace(self, pairs=self.pairs[index], frames=self.frames[index])

    @cached_property
    def mesh(self) -> Mesh:
        (half, n, _), d, like = _LEVELS[self.level], self.pairs.dimension, self.pairs.t0
        return Mesh((window(-half, half, n, like),) * d, Frame.identity(d, like))

    @cached_property
    def edges(self) -> Tensor:
        return schedule.edges(self.pairs, _LEVELS[self.level][2])

    @property
    def times(self) -> Tensor:
        return self.pairs.times(magnus.sample_times(self.edges)).flatten()

    def _seam(self) -> tuple[Tensor, Tensor]:
        """The nodes [P, d] with a smooth return to 0 at the ends, and a bump [P] on those."""
        (half, n, _), z = _LEVELS[self.level], self.mesh.points
        above, below = ((half + sign * z) / (_SEAM * 2 * half / n) for sign in (-1, 1))
        bump = (-above.square()).exp() + (-below.square()).exp()
        return z - half * (above.erfc() - below.erfc()), bump.sum(1)

    def points(self) -> Tensor:
        """x [B · times, P, d]."""
        matrix, centre, _ = self.frames.at(magnus.sample_times(self.edges))
        offsets = self._seam()[0] @ torch.linalg.inv_ex(matrix)[0].mT + centre[:, :, None]
        return (self.frames.origin[:, None, None] + offsets).flatten(0, 1)

    def exponents(self, drift: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The terms [B, E, ...] of each exponential, and the log of a factor taken out of all."""
        shares, (z, bump) = magnus.sample_times(self.edges), self._seam()
        (matrix, _, tilt), (turning, speed, tilting) = map(
            partial(self.frames.at, shares), (False, True)
        )
        duration = self.pairs.duration[:, None, None, None]
        drift, noise = drift.unflatten(0, shares.shape), noise.unflatten(0, shares.shape)
        velocity = (drift * duration - speed[:, :, None]) @ matrix.mT
        velocity = velocity + z @ (turning @ torch.linalg.inv_ex(matrix)[0]).mT
        square = torch.einsum("bsik,bsjl->bsklij", matrix, matrix).flatten(4).flatten(2, 3)
        noise = (noise.flatten(3) @ (square * duration)).unflatten(3, matrix.shape[2:])
        push = (noise.flatten(2, 3) @ tilt[..., None]).view_as(velocity)
        growth = ((push - velocity) @ tilt[..., None] - z @ tilting[..., None])[..., 0]
        middle = growth.detach()[:, :, len(z) // 2]
        growth = growth - middle[..., None]
        # Every other level absorbs what the rest send round, so that they differ if it matters.
        if self.level % 2 == 0:
            growth = growth - _SPONGE * self.frames.relaxations.clamp_min(1)[:, None, None] * bump
        terms = batches.terms_of(self.mesh, growth, velocity - 2 * push, noise)
        return magnus.exponents(terms, self.edges), magnus.exponents(middle, self.edges).sum(1)

    def advance(self, terms: Tensor, log_factor: Tensor, x0: Tensor, x1: Tensor) -> Tensor:
        """The log densities [B, 3] at the `OFFSETS` from x1, and −∞ where w is not positive."""
        mesh, basis = self.mesh, self.mesh.lines[0].basis
        matrix, centre, tilt = self.frames.at(self.edges[:, [0, -1]])
        ends = torch.stack([x0, x1], 1) - self.frames.origin[:, None] - centre
        z = (matrix @ ends[..., None])[..., 0]
        w = batches.point_masses(mesh, z[:, 0])
        if w.requires_grad:
            # A point's slope in x0 would reach the window's ends, whose errors nothing checks.
            gaps = (mesh.points - z[:, :1].detach()) / _LEVELS[self.level][0]
            w = w.detach().lerp(w, (-_TAPER * basis.n * gaps.square().sum(2)).exp().view_as(w))
        damping = _FILTER / terms.shape[1] * (2 * basis.wavenumbers / basis.n) ** _FILTER_ORDER
        smoothing = basis.analysis.T * (-damping).exp() @ basis.analysis
        for exponent in terms.unbind(1):
            w = batches.by_series(mesh, exponent, w, self.sde.plan.tol)
            for k in range(mesh.dimension):
                w = mesh.apply(smoothing, w, k)
        offsets = z.new_tensor(OFFSETS)
        readings = [batches.values_at(mesh, w, z[:, 1] + step) for step in offsets]
        logs = torch.stack(readings, 1).relu().log()
        tilts = (tilt * z).sum(2).diff() + offsets * tilt[:, 1].sum(1, keepdim=True)
        return logs + tilts + (log_factor + torch.linalg.slogdet(matrix[:, 1]).logabsdet)[:, None]

    def chunks(self) -> tuple[Tensor, ...]:
        order = self.frames.relaxations.argsort()
        values = self.mesh.size * max(self.edges.shape[1] // 6, 1)
        return order.split(max(batches.CACHED // values, 1))

    def values(self) -> Tensor:
        """As `advance`, and NaN where a window meets a wall, leaves the coefficients' domain or
        is too stiff."""
        x, count = self.points(), len(self.pairs)
        drift, noise, good = self.sde.sound(self.times, x.nan_to_num(0, 0, 0), self.rows)
        good = (good & ~self.sde.domain.outside(x)).view(count, -1).all(1)
        terms, log_factor = self.exponents(drift, noise)
        products = polynomial.products(*batches.rates(self.mesh, terms.flatten(0, 1)))
        work = products.view(count, -1).sum(1) * (self.mesh.size + batches.CALL)
        index = (good & (work < _MAX_WORK)).nonzero()[:, 0]
        result = x.new_full((count, 3), math.nan)
        if len(index):
            some = self[index]
            result[index] = some.advance(
                terms[index], log_factor[index], some.pairs.x0, some.pairs.x1
            )
        return result

    def log_densities(self, drift: Tensor, noise: Tensor, x0: Tensor, x1: Tensor) -> Tensor:
        return self.advance(*self.exponents(drift, noise), x0, x1)[:, 0]


def _clear_of_images(sde: Sde, bridge: Bridge) -> Tensor:
    """Whether the paths that wind another way round a circle can be left out."""
    periods = bridge.unit.new_tensor(sde.domain.periods) / bridge.unit
    variances = bridge.covariances[:, -1].diagonal(dim1=1, dim2=2)
    further = periods.square() / (2 * variances) - periods * bridge.costate[:, -1].abs()
    return ((periods == 0) | (further > _IMAGES * -math.log(sde.plan.tol))).all(1)


def on_windows(sde: Sde, pairs: Pairs, bridge: Bridge, index: Tensor, answers: Answers) -> None:
    """Answer for those of the pairs `index` that windows can hold. `bridge` is theirs."""
    fit = bridge.regular & _clear_of_images(sde, bridge)
    if not fit.any():
        return
    index, bridge, tol = index[fit], bridge[fit], sde.plan.tol
    pairs = replace(pairs[index], x1=sde.domain.nearest(pairs.x1[index], bridge.end))
    frames, last = frames_along(bridge, pairs.x0.detach()), torch.full_like(pairs.t0, math.inf)
    before = pairs.t0.new_full((len(pairs), 3), math.nan)
    left = torch.arange(len(pairs), device=index.device)
    # Where the flow strains a window, the two coarsest levels can agree and both be wrong.
    first = int(tol < 3e-4 or float(bridge.relaxations.max()) > 1) + int(tol < 1e-6)
    # The second level is the first to give an answer.
    coarse = sum(n / (2 * half) < _DENSITY * sde.fineness for half, n, _ in _LEVELS[1:])
    first = max(first, coarse) if sde.fineness > 1 else first
    for level in range(first, len(_LEVELS)):
        some = frames[left].less_tilted() if level >= _ROOMY else frames[left]
        windows = Windows(sde, pairs[left], some, level)
        if not len(left) or windows.mesh.size > _MAX_NODES:
            return
        with torch.no_grad():
            values = torch.empty_like(before)
            for batch in windows.chunks():
                values[batch] = windows[batch].values()
        errors = (values - before).abs().amax(1).nan_to_num(math.inf, math.inf)
        # In the tail the error falls slowly, so a sudden agreement is taken for chance.
        slow = (last / _FASTEST).nan_to_num(0, 0) * answers.unlikely[index[left]]
        attach = partial(windows.attached, values[:, 0])
        answers.offer(index[left], errors.maximum(slow), bridge.action[left], attach)
        settled, wanted = answers.settled[index[left]], answers.improvable[index[left]]
        cheap = (errors < USABLE) & (wanted.sum() * windows.mesh.size < _CHEAP)
        # Coarse windows may show no density at all, and that is no reason to give up.
        progress = (errors < _PROGRESS * last) | (last.isinf() & (level <= max(first, _ROOMY)))
        going = ((~settled & progress) | (wanted & cheap)) & (values[:, 0] < math.inf)
        left, before, last = left[going], values[going], errors[going]
