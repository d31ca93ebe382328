"""The derivative of Gaussians in closed form, if it keeps them Gaussian.

A drift can be affine at today's parameters while its derivative in them is not, as for a network
whose last layer is zero. That is checked along the whole way.
"""

import math
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.calculus import nonlinear_part, slopes, with_stencil
from torchflow.clock import check_time
from torchflow.fields import functional
from torchflow.fields.fitting import normal
from torchflow.fields.functional import Integral
from torchflow.fields.mixture import Mixture
from torchflow.gradients.problem import Answer, Problem, relative
from torchflow.gradients.start import on_mixture
from torchflow.randomness import Randomness
from torchflow.sde.gaussians import OVERSTATED, Stride, single_gaussian

_MAX_STRIDES = 4096
_LEVELS = 9  # the means' path is checked at 2^this points in a stride that is the whole run


def _stays_gaussian(problem: Problem, stride: Stride) -> bool:
    """Whether every parameter changes the drift by an affine map, and the diffusion by a constant,
    at points around the means' path: what is left beside those must have no gradient."""
    random, unit, before, after = Randomness(), stride.unit, stride.before, stride.after
    if not (after.means.isfinite().all() and after.columns.isfinite().all()):
        return False
    path, _ = stride.path(max(_LEVELS + round(math.log2(abs(stride.h) / problem.plan.duration)), 3))
    # A stiff drift covers its way before the second point.
    chord = torch.lerp(before.means, after.means, random.uniform(unit, len(path) // 4, 1, 1))
    x = with_stencil(torch.cat([stride.stencil, stride.cloud(torch.cat([path, chord]), random)]))
    with torch.enable_grad():
        found = problem.plan.model.values(stride.times[len(stride.times) // 3], x)
        values = [drift := found.drift / unit]
        rests = [nonlinear_part(drift, x, slopes(drift, x))]
        if problem.noise_learns and len(found.diffusion) > 1:
            values.append(noise := found.matrices / unit / unit[:, None])
            rests.append(noise - noise[0])
    weights, inputs = [random.normal(x, *part.shape) for part in values], problem.inputs
    pulls = (inputs.split(inputs.pull(parts, weights)) for parts in (rests, values))
    limit = torch.finfo(problem.plan.model.dtype).eps ** 0.5
    return all(bool(rest.norm() <= limit * whole.norm()) for rest, whole in zip(*pulls))


def _gradient(problem: Problem, start: Mixture, count: int) -> tuple[Tensor, float] | None:
    """With `count` strides in each interval; also the last propagator's norm, as `memory`."""
    model = problem.plan.model
    spans = [
        (t, later - t, (a, b))
        for a, b in problem.intervals
        for t, later in pairwise([*(a + (b - a) * k / count for k in range(count)), b])
    ]
    states = [Mixture(*(part.detach() for part in vars(start).values()))]
    for span in spans:
        check_time()
        if not _stays_gaussian(problem, stride := Stride(model, states[-1], *span)):
            return None
        states.append(stride.after)
    gradient, weights = problem.inputs.zeros(), [0 * part for part in vars(states[-1]).values()]
    for k in reversed(range(len(spans))):
        parts = [part.detach().requires_grad_() for part in vars(states[k]).values()]
        with torch.enable_grad():
            after = Stride(model, Mixture(*parts), *spans[k]).after
            numbers = [(part * w).sum() for part, w in zip(vars(after).values(), weights)]
            for term, _ in problem.due.get(spans[k][2][1], []) if (k + 1) % count == 0 else []:
                numbers.append(on_mixture(term, after))  # type: ignore[arg-type]
            loss = torch.stack(numbers).sum()
        both = replace(problem.inputs, tensors=[*parts, *problem.inputs.tensors])
        found = both.split(both.pull([loss]))
        weights, gradient = found[:3], gradient + problem.inputs.joined(found[3:])
    gradient = gradient + problem.inputs.pull(list(vars(start).values()), weights)
    shape, d = states[0].columns[0] / states[0].widths[0][:, None], len(stride.unit)
    return gradient, float(torch.linalg.solve(shape, stride.law.propagator[:d, :d] @ shape).norm())


def _start(problem: Problem) -> Mixture | None:
    if problem.start:
        with torch.enable_grad():
            return problem.start.mixture()
    u = problem.fields[0]
    found = single_gaussian(u, problem.plan.tol) if u.chart.frame.affine else None
    if found is None:
        found = normal.mixture_in(u)
    elif (mass := functional.detached_mass(u)) > 0:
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
            error = relative((gradient - before).norm() / OVERSTATED, gradient.norm())
        too_many = count * len(problem.intervals) > max(_MAX_STRIDES // 2, count)
        if error <= problem.aim or too_many:
            return Answer("gaussian", gradient, error, found[1])
        count, before = 2 * count, gradient
    return None
