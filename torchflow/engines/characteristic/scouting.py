"""Whether noise is weak enough for characteristics to pay, found from a few trajectories."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.engines.characteristic.bundle import NOISE_FLOOR, Bundle
from torchflow.engines.characteristic.polynomials import Polynomials, Term, leading_terms
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import typical_places
from torchflow.randomness import Randomness
from torchflow.space.flow_box import FlowBox

# In fewer variables a full array is cheap. In more, a polynomial of any use has too many terms.
WEAK_NOISE_DIMENSIONS = range(4, 13)
SCOUTS = 128  # trajectories that stand for the solution
_TIMES = 16  # in the run, at which the noise is sampled
_MAX_STEPS = 2000  # of the scouts: a run that needs more would cost too much at each u(x)

# The bend is the part of the flow map that is not affine, in widths of the solution. The distortion
# is the error of taking the noise to be uniform in the labels.
_NEGLIGIBLE = 0.03  # a smaller bend needs no curved frame, and a smaller distortion no flow box
_MOST_DISTORTION = 1.5  # that a train of low rank can hold
# Errors are judged in the labels, so they grow where the flow compresses the tails more than the
# centre. This is the most that it may, on average.
_SQUEEZE = 2.0
_GAIN = 3.0  # the least ratio of the bend to the distortion
# A density that travels so many widths costs every other engine dearly. If the labels then distort
# it only slightly, a lesser gain will do.
_FAR, _SLIGHT, _LESSER_GAIN = 10.0, 0.3, 0.5
# Under this bend an affine frame follows it too, and beats a polynomial of more than so many terms.
_FOLLOWED, _FEW_TERMS = 0.5, 330
_REACH = 6.0  # of a flow box, in standard deviations of the phase
_BOX_STEPS = (2, 4, 8, 16, 32)  # that are tried
_BOX_ERROR = 0.03  # of tol, in widths

FIT = 0.5  # of tol: what the polynomials' error may cost in the run
_TERMS = (20, 40, 70, 120, 200, 330, 550, 900)  # that are tried
_DECAY = 3.0  # by which each degree is supposed to divide the error, to weigh weaker variables
_MAX_COST = 3.0  # of a variable, in degrees of the strongest
_OVERSAMPLING = 4  # labels for each term
_WIDER = 1.5  # than the solution: the labels that are fitted, so that its tails are too


@dataclass(frozen=True, eq=False)
class Labels:
    """Where the solution will live in the labels z, and how to fit the noise there."""

    shape: Tensor  # [d, d]: a factor of its covariance in the end
    directions: Tensor  # [d, m]: of the noise, in x
    points: Tensor  # [N, d]
    whitening: Tensor  # [d, d]: to the polynomials' variables
    terms: list[Term]

    def polynomials(self) -> Polynomials:
        return Polynomials(self.whitening, self.terms, self.points)


def misfit(true: Tensor, fitted: Tensor, shape: Tensor) -> float:
    """The rate of the error that a fit of G [N, d, m] makes, in a solution of spread `shape`."""
    first, second = (torch.linalg.solve_ex(shape, part).result for part in (true, fitted))
    return float((first @ first.mT - second @ second.mT).square().sum((1, 2)).mean().sqrt())


def _bundles(
    plan: Plan, t: float, z: Tensor, shape: Tensor, box: FlowBox | None
) -> Iterator[Bundle]:
    """The bundle from z in the middle of each part of the run, and then at its end."""
    bundle, steps, d = Bundle.start(t, z, shape, box), iter(range(_MAX_STEPS)), len(shape)

    def watch(seen: Bundle) -> None:
        # Once each axis has shrunk by e, the noise has taken over from the start.
        if next(steps, None) is None or not _log_volumes(seen)[0] > -d:
            raise Breakdown("the flow contracts, or is too long", "Use another frame")

    for share in [*((k + 0.5) / _TIMES for k in range(_TIMES)), 1.0]:
        bundle = bundle.carried(plan, t + share * plan.duration, (t, t + plan.duration), watch)
        yield bundle


def _directions(plan: Plan, t: float, x: Tensor) -> Tensor:
    assert plan.model.diffusion is not None
    times = (x.new_tensor(t + plan.duration * (k + 0.5) / _TIMES) for k in range(_TIMES))
    total, units = sum(plan.model.diffusion.average(now, x) for now in times), x.std(0)[:, None]
    rates, axes = torch.linalg.eigh((total / units / units.T).nan_to_num())
    return units * axes[:, rates > NOISE_FLOOR * torch.finfo(x.dtype).eps * rates[-1]]


@dataclass(frozen=True, eq=False)
class _Assessment:
    """How well one choice of labels, with or without a flow box, suits the run."""

    box: FlowBox | None
    scouts: Tensor  # [N, d]
    noise: Tensor  # G [times, N, d, m]
    bend: float  # of the solution in x at the end, in widths
    distortion: float  # of the solution in the labels


class _Survey:
    def __init__(self, plan: Plan, start: Expansion, t: float) -> None:
        self._plan, self._start, self._t, self._random = plan, start, t, Randomness()
        self._part, first = plan.duration / _TIMES, self._starts(SCOUTS, 1.0)
        self._directions, spread = _directions(plan, t, first), torch.cov(first.T)
        if not self._directions.numel():
            raise Breakdown("there is no noise", "Use another frame")
        self._centre, self._first_shape = first.mean(0), torch.linalg.cholesky(spread)
        seen, bundles = self._noises(self._centre[None], self._first_shape, None)
        self._log_volume = _log_volumes(bundles[-1])
        self._added = torch.linalg.qr(math.sqrt(2 * self._part) * seen.mT.flatten(0, 2), "r").R
        self._shape = torch.linalg.cholesky(spread + self._added.T @ self._added)
        self._whitening = torch.linalg.inv_ex(self._shape).inverse
        self._extent = torch.cat([first, *(bundle.points[0] for bundle in bundles[::2])])

    @property
    def travel(self) -> float:
        """How far the centre gets from its start, in widths."""
        return float(((self._extent - self._centre) @ self._whitening.T).norm(dim=1).max())

    def _starts(self, count: int, wider: float) -> Tensor:
        return typical_places(self._start, count, 0.5 / wider**2)

    def _drawn(self, count: int, wider: float) -> Tensor:
        """Labels from where the solution will be, or from a `wider` place."""
        kicks = self._random.normal(self._added, count, len(self._added)) @ self._added
        return self._starts(count, wider) + wider * kicks

    def _noises(self, z: Tensor, shape: Tensor, box: FlowBox | None) -> tuple[Tensor, list[Bundle]]:
        plan, span = self._plan, (self._t, self._t + self._plan.duration)
        bundles = list(_bundles(plan, self._t, z, shape, box))
        return torch.stack([b.noise(plan, span, self._directions) for b in bundles[:-1]]), bundles

    def _error(self, true: Tensor, fitted: Tensor) -> float:
        """What a fit of G at all the sampled times would cost in the run."""
        return self._part * sum(misfit(*pair, self._shape) for pair in zip(true, fitted))

    def _curved(self, z: Tensor, image: Tensor) -> Tensor:
        """The part of an `image` of the points z that is not affine in them."""
        lines = Polynomials(self._whitening, leading_terms([1.0] * z.shape[1], 1), z)
        return image - lines.seen @ (lines.fit @ image)

    def assess(self, box: FlowBox | None) -> _Assessment:
        scouts = self._drawn(SCOUTS, 1.0)
        seen, (*_, last) = self._noises(scouts, self._shape, box)
        squeeze = self._log_volume - _log_volumes(last)
        if not (box or squeeze.exp().mean() < _SQUEEZE):
            raise Breakdown("the flow compresses the tails", "Use another frame")
        bent = torch.linalg.solve(last.differences.mean(0), self._curved(scouts, last.points[0]).T)
        distortion = self._error(seen, seen.mean(1, keepdim=True))
        if box:  # it bends the start
            z = self._starts(SCOUTS, 1.0)
            distortion += _in_widths(self._curved(z, box.place(z)), self._first_shape)
        return _Assessment(
            box, scouts, seen, _in_widths(bent.T @ last.nudges, self._shape), distortion
        )

    def flow_box(self) -> FlowBox | None:
        """Noise in the energy shifts the phase ever further, which spreads the labels along a
        trajectory. A box straightens that arc. None if the arc is too long to have one."""
        drift, units = self._plan.model.frozen_drift, self._extent.amax(0) - self._extent.amin(0)
        tangent = drift(units.new_tensor(self._t), self._centre[None])[0]
        box = FlowBox(drift, self._t, self._centre, tangent, units, 0.0, 0)
        reach = _REACH * float((box.normal @ self._shape).norm())
        if not reach < self._plan.duration:
            return None
        z, allowed = self._drawn(SCOUTS, _WIDER), _BOX_ERROR * self._plan.tol
        for steps in _BOX_STEPS:
            box = replace(box, reach=reach, steps=steps)
            returned = box.locate(replace(box, steps=2 * steps).place(z))[0]
            if _in_widths(returned - z, self._first_shape) < allowed:
                return box
        return None

    def _variables(self, assessment: _Assessment) -> tuple[Tensor, list[float]]:
        """The directions of the labels in which G varies most, and what a power of each costs."""
        z = assessment.scouts
        noise = (self._whitening @ assessment.noise).transpose(0, 1).flatten(1)
        d = z.shape[1]
        basis = Polynomials(self._whitening, leading_terms([1.0] * d, d + 2), z)
        slopes = basis.seen[:, : d + 1] @ (basis.slopes[:, : d + 1] @ (basis.fit @ noise))
        slopes = self._shape.T @ slopes.flatten(1)
        squares, turn = torch.linalg.eigh(slopes @ slopes.T)
        costs = 1 + (squares[-1] / squares.abs()).log() / (2 * math.log(_DECAY))
        return turn.T @ self._whitening, costs.nan_to_num(1.0).clamp_max(_MAX_COST).tolist()

    def labels(self, assessment: _Assessment, most: int) -> Labels | None:
        """With the fewest terms that fit the noise, if about `most` or fewer do."""
        (whitening, costs), allowed = self._variables(assessment), FIT * self._plan.tol
        z, seen, wanted = assessment.scouts[:0], assessment.noise[:, :0], 0.0
        for count in (count for count in _TERMS if min(wanted, most) <= count <= most):
            terms = leading_terms(costs, count)
            if len(z) < _OVERSAMPLING * len(terms):
                z = self._drawn(_OVERSAMPLING * max(len(terms), _TERMS[2]), _WIDER)
                seen = self._noises(z, self._shape, assessment.box)[0]
            labels = Labels(self._shape, self._directions, z, whitening, terms)
            basis = labels.polynomials()
            fitted = basis(assessment.scouts).T @ basis.fit @ seen.flatten(2)
            error = self._error(assessment.noise, fitted.view_as(assessment.noise))
            if error < allowed:
                return labels
            # At best the error falls as the square of the terms.
            wanted = len(terms) * math.sqrt(error / allowed) / 2
        return None


def _log_volumes(bundle: Bundle) -> Tensor:
    """log |∂x/∂z| [N]."""
    volumes = (torch.linalg.slogdet(part).logabsdet for part in (bundle.differences, bundle.nudges))
    return torch.sub(*volumes)


def _in_widths(offsets: Tensor, shape: Tensor) -> float:
    return float(torch.linalg.solve_ex(shape, offsets.T).result.square().sum(0).mean().sqrt())


@torch.no_grad()
def survey(plan: Plan, start: Expansion, t: float) -> tuple[Labels, FlowBox | None] | None:
    """None unless the flow bends a density far more than its uneven noise would in the labels."""
    model = plan.model
    if not (
        model.density
        and model.diffusion
        and plan.dimension in WEAK_NOISE_DIMENSIONS
        and plan.duration
    ):
        return None
    try:
        found = _Survey(plan, start, t)
        best = found.assess(None)
        if min(best.bend, best.distortion) > _NEGLIGIBLE and (box := found.flow_box()):
            best = min(best, found.assess(box), key=lambda one: one.distortion)
        gain = _LESSER_GAIN if found.travel > _FAR and best.distortion < _SLIGHT else _GAIN
        if (
            best.bend > max(_NEGLIGIBLE, gain * best.distortion)
            and best.distortion < _MOST_DISTORTION
        ):
            rivalled = best.bend < min(_FOLLOWED, _GAIN * best.distortion)
            labels = found.labels(best, _FEW_TERMS if rivalled else _TERMS[-1])
            return (labels, best.box) if labels else None
    except (Breakdown, torch.linalg.LinAlgError):
        pass
    return None
