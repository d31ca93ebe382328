"""Whether noise is weak enough for characteristics to pay, found from a few trajectories."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.engines.characteristic.bundle import Bundle
from torchflow.engines.characteristic.polynomials import Polynomials
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.sampling import landmarks
from torchflow.randomness import Randomness

# In fewer a full array is cheap. In more, a polynomial of any use has too many terms.
_DIMENSIONS = range(4, 9)
_MAX_TERMS = 500
_OVERSAMPLING = 4  # labels for each term
_WIDER = 1.5  # than the solution: the labels that are fitted, so that its tails are too
_SCOUTS = 64
_LOOKS = 16  # times in the run at which the noise is looked at
_MAX_STEPS = 2000  # of the scouts: a run that needs more would cost too much at each u(x)
_SQUEEZE = 1.0  # e-folds on each axis: past this the noise has taken over from the start
_BENT = 0.03  # widths by which the flow must bend the solution
_GAIN = 3.0  # and how many times more than the uneven noise distorts it
_UNEVEN = 1.0  # the most distortion that a train of low rank can hold
FIT = 0.5  # of tol: what the polynomials' error may cost in the run


@dataclass(frozen=True, eq=False)
class Labels:
    """Where the solution will live in the labels z, and how to fit the noise there."""

    shape: Tensor  # [d, d]: a factor of its covariance in the end
    directions: Tensor  # [d, m]: of the noise, in x
    points: Tensor  # [N, d]
    degree: int

    def polynomials(self) -> Polynomials:
        return Polynomials(self.points.mean(0), self.shape, self.degree, self.points)


def misfit(true: Tensor, fitted: Tensor, shape: Tensor) -> float:
    """The rate of the error that a fit of G [N, d, m] makes, in a solution of spread `shape`."""
    first, second = (torch.linalg.solve_ex(shape, part).result for part in (true, fitted))
    return float((first @ first.mT - second @ second.mT).square().sum((1, 2)).mean().sqrt())


def _looks(plan: Plan, t: float, z: Tensor, shape: Tensor) -> Iterator[Bundle]:
    """The bundle from z in the middle of each part of the run, and then at its end."""
    bundle, steps, d = Bundle.start(t, z, shape), iter(range(_MAX_STEPS)), len(shape)
    volume = torch.linalg.slogdet(bundle.nudges).logabsdet

    def watch(seen: Bundle) -> None:
        squeeze = volume - torch.linalg.slogdet(seen.differences[0]).logabsdet
        if next(steps, None) is None or not squeeze < _SQUEEZE * d:
            raise Breakdown("the flow contracts, or is too long", "Use another frame")

    for share in [*((k + 0.5) / _LOOKS for k in range(_LOOKS)), 1.0]:
        bundle = bundle.carried(plan, t + share * plan.duration, (t, t + plan.duration), watch)
        yield bundle


def _directions(plan: Plan, t: float, x: Tensor) -> Tensor:
    assert plan.model.diffusion is not None
    times = (x.new_tensor(t + plan.duration * (k + 0.5) / _LOOKS) for k in range(_LOOKS))
    total, units = sum(plan.model.diffusion.average(now, x) for now in times), x.std(0)[:, None]
    rates, axes = torch.linalg.eigh((total / units / units.T).nan_to_num())
    return units * axes[:, rates > 100 * torch.finfo(x.dtype).eps * rates[-1]]


def _survey(plan: Plan, start: Expansion, t: float) -> Labels | None:
    d, span, part = plan.dimension, (t, t + plan.duration), plan.duration / _LOOKS
    random, first = Randomness(), start.chart.frame.place(landmarks(start, _SCOUTS))
    directions, spread = _directions(plan, t, first), torch.cov(first.T)
    if not directions.numel():
        return None

    def noises(z: Tensor, shape: Tensor) -> tuple[Tensor, Bundle]:
        *bundles, last = _looks(plan, t, z, shape)
        return torch.stack([bundle.noise(plan, span, directions) for bundle in bundles]), last

    seen = noises(first.mean(0, keepdim=True), torch.linalg.cholesky(spread))[0]
    added = torch.linalg.qr(math.sqrt(2 * part) * seen.mT.flatten(0, 2), mode="r").R
    shape = torch.linalg.cholesky(spread + added.T @ added)

    def drawn(count: int, wider: float) -> Tensor:
        z = start.chart.frame.place(landmarks(start, count, 0.5 / wider**2))
        return z + wider * random.normal(z, count, len(added)) @ added

    scouts = drawn(_SCOUTS, 1.0)
    seen, last = noises(scouts, shape)
    lines = Polynomials(scouts.mean(0), shape, 1, scouts)
    bent = last.points[0] - lines.seen @ (lines.fit @ last.points[0])
    bent = torch.linalg.solve(last.differences.mean(0), bent.T).T @ last.nudges
    bend = float(torch.linalg.solve(shape, bent.T).square().sum(0).mean().sqrt())
    uneven = part * sum(misfit(g, g.mean(0, keepdim=True), shape) for g in seen)
    if not (bend > max(_BENT, _GAIN * uneven) and uneven < _UNEVEN):
        return None
    degree, error = 2, math.inf
    while (terms := math.comb(degree + d, d)) <= _MAX_TERMS:
        labels = Labels(shape, directions, drawn(_OVERSAMPLING * terms, _WIDER), degree)
        basis = labels.polynomials()
        fitted = basis(scouts).T @ basis.fit @ noises(labels.points, shape)[0].flatten(2)
        error = part * sum(misfit(g, fit.view_as(g), shape) for g, fit in zip(seen, fitted))
        if error < FIT * plan.tol:
            return labels
        # Each degree gains about as much as those before it did.
        gain = (error / uneven) ** (1 / degree)
        if not gain < 1:
            break
        degree += max(math.floor(math.log(FIT * plan.tol / error, gain)), 1)
    return None


@torch.no_grad()
def survey(plan: Plan, start: Expansion, t: float) -> Labels | None:
    """None unless the flow bends a density far more than its uneven noise would in the labels."""
    model = plan.model
    if not (model.density and model.diffusion and plan.dimension in _DIMENSIONS and plan.duration):
        return None
    try:
        return _survey(plan, start, t)
    except (Breakdown, torch.linalg.LinAlgError):
        return None
