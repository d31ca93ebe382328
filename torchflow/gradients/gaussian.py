"""The derivative of Gaussians in closed form, if it keeps them Gaussian.

A drift can be affine at today's parameters while its derivative in them is not, as for a network
whose last layer is zero. That is checked along the whole way.
"""

import math
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.control.state import Interval
from torchflow.engines.gaussian.engine import _single
from torchflow.fields import adjoint
from torchflow.fields.adjoint import Integral
from torchflow.fields.fitting import normal
from torchflow.fields.mixture import Mixture
from torchflow.gradients.problem import Answer, Problem, relative
from torchflow.gradients.start import on_mixture
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.randomness import Randomness

# Gauss's two nodes, and their weights in the commutator-free Magnus scheme of order four.
_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_EARLY, _LATE = 0.5 + math.sqrt(3) / 3, 0.5 - math.sqrt(3) / 3
_OVERSTATED = 4.0  # the change from twice the strides, over the error that is left
_MAX_STRIDES = 4096
_CHECKS = 9  # the way is checked at 2^this points in a stride that is the whole run
_WIDER = 2.0  # than the solution, so that they reach its tails


def _generator(problem: Problem, t: float, origin: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """In z = (x − origin) / units: the drift as a matrix on (z, 1), and the diffusion."""
    drift = problem.drift(t, origin + torch.cat([units.diag(), 0 * units[None]])) / units
    rows = torch.cat([drift[:-1] - drift[-1], drift[-1:]]).T
    noise = problem.diffusion(t, origin[None])[0] / units / units[:, None]
    pad = torch.nn.functional.pad
    return pad(rows, (0, 0, 0, 1)), pad(noise, (0, 1, 0, 1))


def _transition(generator: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Over unit time: the propagator, and the covariance added. Van Loan's block exponential
    overflows if the drift is stiff, so it takes a short time that is then doubled."""
    size, m = float((generator.abs() + noise.abs()).detach().sum(1).max()), len(noise)
    levels = max(math.ceil(math.log2(size + 1e-300)), 0)
    top, bottom = torch.cat([generator, 2 * noise], 1), torch.cat([0 * noise, -generator.T], 1)
    whole = torch.linalg.matrix_exp(torch.cat([top, bottom]) * 2.0**-levels)
    power = whole[:m, :m]
    spread = whole[:m, m:] @ power.T
    for _ in range(levels):
        spread, power = spread + power @ spread @ power.T, power @ power
    return power, spread


def _stride(
    problem: Problem, before: Mixture, t: float, h: float, interval: Interval
) -> tuple[Mixture, Tensor]:
    """The mixture a time h later, and h times the mean generator."""
    model, origin, units = problem.plan.model, before.means[0].detach(), before.widths[0].detach()
    eps, nodes = torch.finfo(model.dtype).eps, _NODES[:1] if model.autonomous else _NODES
    times = [clamp_inside(t + node * h, *interval, eps) for node in nodes]
    parts = [h * torch.stack(_generator(problem, now, origin, units)) for now in times]
    if not model.autonomous:
        parts = [(_EARLY * a + _LATE * b) / 2 for a, b in (parts, parts[::-1])]
    means, columns = (before.means - origin) / units, before.columns / units[:, None]
    added = torch.zeros_like(columns[0])
    for generator, noise in parts:
        power, spread = _transition(generator, noise)
        turn = power[:-1, :-1]
        means, columns = means @ turn.T + power[:-1, -1], turn @ columns
        added = turn @ added @ turn.T + spread[:-1, :-1]
    if model.diffusion:
        columns = torch.linalg.cholesky(columns @ columns.mT + (added + added.T) / 2)
    whole = torch.stack(parts).sum(0)[0]
    log_masses = before.log_masses if model.density else before.log_masses + whole.trace()
    return Mixture(log_masses, origin + means * units, columns * units[:, None]), whole.detach()


def _stays_gaussian(
    problem: Problem, before: Mixture, after: Mixture, generator: Tensor, t: float, h: float
) -> bool:
    """Whether every parameter changes the drift by an affine map, and the diffusion by a constant,
    at points around the way: weights that no such map feels must give no gradient."""
    origin, units, random = before.means[0], before.widths[0], Randomness()
    levels = max(_CHECKS + round(math.log2(abs(h) / problem.plan.duration)), 3)
    path = torch.nn.functional.pad((before.means - origin) / units, (0, 1), value=1.0)[None]
    power = torch.linalg.matrix_exp(generator * 2.0**-levels)
    for _ in range(levels):
        path, power = torch.cat([path, path @ power.T]), power @ power
    # A stiff drift covers its way before the second point.
    chord = torch.lerp(before.means, after.means, random.uniform(units, len(path) // 4, 1, 1))
    path = torch.cat([origin + path[..., :-1] * units, chord])
    path = path.repeat(math.ceil(2 * (len(units) + 1) / len(path)), 1, 1)
    draws = _WIDER * random.normal(path, 2, *path.transpose(0, 1).shape)
    x = draws @ torch.stack([before.columns, after.columns]).mT + path.transpose(0, 1)
    x, now = x.flatten(0, 2), t + h * _NODES[0]
    with torch.enable_grad():
        values = [problem.drift(now, x) / units]
        if problem.noise_learns and len(noise := problem.diffusion(now, x)) > 1:
            values.append((noise / units / units[:, None]).flatten(1))
    design = torch.cat([torch.ones_like(x[:, :1]), (x - x.mean(0)) / x.std(0)], 1)
    basis = torch.linalg.qr(design).Q
    weights = [random.normal(x, *part.shape) for part in values]
    blind = [w - b @ (b.T @ w) for w, b in zip(weights, (basis, basis[:, :1]))]
    pulls = (problem.inputs.split(problem.inputs.pull(values, w)) for w in (blind, weights))
    limit = torch.finfo(problem.plan.model.dtype).eps ** 0.5
    return all(bool(rest.norm() <= limit * whole.norm()) for rest, whole in zip(*pulls))


def _gradient(problem: Problem, start: Mixture, count: int) -> tuple[Tensor, float] | None:
    """With `count` strides in each interval; also how much the end remembers of the start."""
    strides = [
        (t, later - t, (a, b))
        for a, b in problem.intervals
        for t, later in pairwise([*(a + (b - a) * k / count for k in range(count)), b])
    ]
    states = [Mixture(*(part.detach() for part in vars(start).values()))]
    for stride in strides:
        problem.plan.clock.check()
        after, generator = _stride(problem, states[-1], *stride)
        if not _stays_gaussian(problem, states[-1], after, generator, *stride[:2]):
            return None
        states.append(after)
    gradient, weights = problem.inputs.zeros(), [0 * part for part in vars(states[-1]).values()]
    for k in reversed(range(len(strides))):
        parts = [part.detach().requires_grad_() for part in vars(states[k]).values()]
        with torch.enable_grad():
            after = _stride(problem, Mixture(*parts), *strides[k])[0]
            numbers = [(part * w).sum() for part, w in zip(vars(after).values(), weights)]
            for term, _ in problem.due.get(strides[k][2][1], []) if (k + 1) % count == 0 else []:
                numbers.append(on_mixture(term, after))  # type: ignore[arg-type]
            loss = torch.stack(numbers).sum()
        both = replace(problem.inputs, tensors=[*parts, *problem.inputs.tensors])
        found = both.split(both.pull([loss]))
        weights, gradient = found[:3], gradient + problem.inputs.joined(found[3:])
    gradient = gradient + problem.inputs.pull(list(vars(start).values()), weights)
    spread = states[0].columns[0] / states[0].widths[0][:, None]
    left = torch.linalg.solve(spread, torch.linalg.matrix_exp(generator)[:-1, :-1] @ spread)
    return gradient, float(left.norm())


def _start(problem: Problem) -> Mixture | None:
    if problem.start:
        with torch.enable_grad():
            return problem.start.mixture()
    u = problem.fields[0]
    found = _single(u, problem.plan.tol) if u.chart.frame.affine else None
    if found is None:
        found = normal.mixture_in(u)
    elif (mass := adjoint.mass_of(u)) > 0:
        found = replace(found, log_masses=found.log_masses + math.log(mass))
    else:
        return None
    return found and found.to(problem.inputs.like)


def answer(problem: Problem) -> Answer | None:
    terms = (term for part in problem.terms.values() for term in part)
    if problem.engines != {"gaussian"} or any(isinstance(term, Integral) for term in terms):
        return None
    if (start := _start(problem)) is None:
        return None
    count, before = 1, None
    while found := _gradient(problem, start, count):
        gradient, error = found[0], 0.0 if problem.plan.model.autonomous else math.inf
        if before is not None:
            error = relative((gradient - before).norm() / _OVERSTATED, gradient.norm())
        if error <= problem.aim or 2 * count * len(problem.intervals) > max(
            _MAX_STRIDES, 2 * count
        ):
            return Answer("gaussian", gradient, error, found[1])
        count, before = 2 * count, gradient
    return None
