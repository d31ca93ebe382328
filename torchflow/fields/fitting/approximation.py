"""Fit a train to a black-box function: cross approximation that adapts ranks and points."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.clock import MAX_TRIES, check_time
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion, Target, log_magnitude, misfits, rescaled
from torchflow.parameters import perturbation
from torchflow.parameters.graph import leaves
from torchflow.randomness import Randomness
from torchflow.space import resolution
from torchflow.space.chart import Chart
from torchflow.space.line import Line, Lines
from torchflow.tensor.cross import rebuild
from torchflow.tensor.fibres import Fibres
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.tangent import TangentSpace, follow
from torchflow.tensor.train import Train, add

# A train that is to carry a derivative is fitted to the function plus a small multiple of its
# response to the parameters, so that the cores span the derivative too.
PERTURBATION = 0.3  # of the tolerance
_PERTURBATION_DEPTH = 1e-3  # the relative error to which the perturbation is resolved
REFIT_SLACK = 10.0  # a field that is fitted again may miss its tolerance by this factor
_ROUGH = (
    "A heavy tail, an infinite peak, or a jump or kink that lies across no axis has no such "
    "expansion: smooth it, end it at a WalledAxis, change variables, or raise tol. For a point "
    "mass use Field.from_point"
)


@dataclass(frozen=True)
class Effort:
    """What a fit may spend, and whether it may move its open lines."""

    max_rank: int = 128
    max_points: int = 1024
    max_samples: int = 200_000_000  # coordinates, summed over all rounds
    movable: bool = True
    extra: int = 3  # the fewest random fibres at a bond
    slack: float = 1.0  # a function that outruns the points passes up to this times tol


@dataclass(frozen=True)
class Fit:
    expansion: Expansion
    fibres: Fibres  # of the last round
    sampled_on: Chart  # the chart of those fibres, before its lines were trimmed
    floor: float  # the threshold with which a train was rebuilt from them
    error: float  # measured on fresh points


def sample(target: Target, chart: Chart, fibres: Fibres) -> tuple[Tensor, float]:
    """A function of y on the fibres, as [..., N] with blocks of norm about 1, and its log scale."""
    groups = fibres.coordinates([line.nodes for line in chart.lines])
    parts = [target(points.T.contiguous()) for points in groups]
    mantissa, log = (torch.cat(side, -1) for side in zip(*parts, strict=True))
    log = log + fibres.log_weights([line.basis.roots for line in chart.lines])
    top = float(log_magnitude((mantissa, log)).max())
    if math.isnan(top) or top == math.inf:
        raise Breakdown("the function gave NaN or infinity", "Make it finite on the whole grid")
    if top == -math.inf:
        return mantissa * 0, 0.0
    samples = rescaled((mantissa, log), top)
    size = float(samples.detach().norm()) / math.sqrt(chart.dimension)
    return samples / size, top + math.log(size)


def _crosses(target: Target, chart: Chart, seeds: Tensor) -> list[Train]:
    """For each seed, the unit train of rank 1 that matches the function on the axes through it."""
    counts = [line.n for line in chart.lines]
    points = seeds[:, None].repeat(1, sum(counts), 1)
    for k, (line, part) in enumerate(zip(chart.lines, points.split(counts, 1), strict=True)):
        part[:, :, k] = line.nodes
    mantissa, log = target(points.flatten(0, 1))
    signs = mantissa.sign().view(len(seeds), -1).split(counts, 1)
    logs = log_magnitude((mantissa, log)).nan_to_num(-1e30, -1e30, -1e30).view(len(seeds), -1)
    factors = []
    for line, sign, part in zip(chart.lines, signs, logs.split(counts, 1), strict=True):
        factor = (sign + (sign == 0)) * (part - part.amax(1, keepdim=True)).exp() * line.basis.roots
        factors.append(factor / factor.norm(dim=1, keepdim=True))
    return [Train([factor[s].view(1, -1, 1) for factor in factors]) for s in range(len(seeds))]


def _improved(line: Line, profile: Tensor, target: float, effort: Effort) -> Line:
    """The line, moved or with more points if its spectral tail is above `target`."""
    defect = resolution.spectral_tail(line, profile)
    if defect <= target:
        return line
    if line.layout or (line.basis.kind == "open" and not defect > 0.05):
        better = resolution.repaired(line, profile, target, effort.movable)
    else:  # aliased values say nothing about placement
        better = resolution.larger(line, 2 + (defect > 0.05))
    return better if better.n <= max(effort.max_points, line.n) else line


def _wider(line: Line, low: float, high: float) -> Line:
    if line.layout:
        return Line.in_pieces(line.layout.reaching(low, high).closed(), line.nodes)
    return resolution.larger(line, 2)


def _reaching(lines: Lines, missed: Tensor) -> Lines:
    """More points on the open lines whose nodes stop short of the `missed` points [P, d]."""
    ends = zip(lines, *(side.tolist() for side in missed.aminmax(dim=0)), strict=True)
    return tuple(
        _wider(line, low, high) if low < line.nodes[0] or high > line.nodes[-1] else line
        for line, low, high in ends
    )


def approximate(
    target: Target, chart: Chart, seeds: Tensor | Train, probes: Tensor, tol: float, effort: Effort
) -> Fit:
    """Fit `target`, a function of the chart's y, starting at `seeds` [S, d], or from a train like
    it, and checked at `probes` [P, d]. Lines with a fixed count may leave an error above `tol`:
    see `Fit.error`.

    Each round samples the fibres of the last train and rebuilds it. It then adds points to the
    lines whose spectral tails are too large, and fibres at the bonds whose rank is not yet shown.
    """
    padded = torch.is_grad_enabled() and any(part.requires_grad for part in target(probes[:2]))
    eps = torch.finfo(probes.dtype).eps
    goal = max(tol * (PERTURBATION * _PERTURBATION_DEPTH if padded else 1), 400 * eps)
    share = goal / math.sqrt(chart.dimension)
    random, extra, spent, failures = Randomness(), [effort.extra] * (chart.dimension - 1), 0, 0
    with torch.no_grad():
        truth = target(probes)
        if isinstance(seeds, Train):
            basis = canonical(seeds)
        else:
            crosses = _crosses(target, chart, seeds)
            basis = round_train(add(crosses, [1.0] * len(crosses)), 1e-3).train
    settled = False
    for _ in range(MAX_TRIES):
        check_time()
        fibres = Fibres(TangentSpace(basis), extra, random)
        spent += sum(fibres.sizes) * chart.dimension
        if spent > effort.max_samples:
            break
        samples, log_scale = sample(target, chart, fibres)
        if samples.requires_grad:
            response = perturbation.response(samples, leaves(samples))
            size = max(PERTURBATION * tol, 30 * goal) * math.sqrt(chart.dimension)
            samples = samples + size * response
        rebuilt = rebuild(fibres, samples, share / 100, check=True)
        fitted = Train(rebuilt.cores, log_scale)
        with torch.no_grad():
            rounded = round_train(fitted, goal / 4, spare=1)
            pairs = list(zip(chart.lines, TangentSpace(rounded.train).profiles, strict=True))
            lines = tuple(_improved(*pair, share / 2, effort) for pair in pairs)
            tails = [resolution.spectral_tail(*pair) for pair in pairs]
            undersampled = [shortfall > share for shortfall in rebuilt.shortfall]
            basis, worst = rounded.train, max(range(len(tails)), key=tails.__getitem__)
            stuck = lines[worst] == chart.lines[worst] and not lines[worst].fixed
            if stuck and not any(undersampled) and tails[worst] > max(effort.slack * tol, goal):
                where = f"on axis {worst} (spectral tail {tails[worst]:.1e})"
                cause = f"the function is not resolved by {lines[worst].n} points {where}"
                raise Breakdown(cause, _ROUGH)
            if max(rounded.needed, default=1) > effort.max_rank:
                raise Breakdown(
                    f"the function needs a rank above {effort.max_rank} at tolerance {tol:.0e}",
                    "Raise tol. " + _ROUGH,
                )
            if lines == chart.lines and not any(undersampled):
                errors = misfits(chart.values(basis, probes), truth)
                error = float(errors.norm())
                fixed = any(line.fixed for line in lines)
                limited = fixed and (failures > 2 or error < 30 * max(tails))
                if settled := limited or error <= 3 * max(tol, goal, max(tails)):
                    break
                # The fibres missed something: reach it, and add fibres through the worst probes.
                failures += 1
                missed = probes[errors.topk(min(3, len(probes))).indices]
                lines = _reaching(lines, missed)
                if failures > 2 and lines == chart.lines:
                    lines = tuple(map(resolution.larger, lines))
                if failures > 8:
                    raise Breakdown(f"the fit is off by {error:.1e} at fresh points", _ROUGH)
                crosses = _crosses(target, chart, missed)
                basis = add([Train(basis.cores), *crosses], [1.0] + [0.01] * len(crosses))
            ranks = rounded.train.ranks[1:-1]
            extra = [
                max(effort.extra + 1, rank // 2) if short else effort.extra
                for short, rank in zip(undersampled, ranks, strict=True)
            ]
            basis = canonical(chart.transfer(basis, lines))
            chart = replace(chart, lines=lines)
    if not settled:
        raise Breakdown(
            f"the fit did not settle within its budget (ranks up to {max(basis.ranks)}, points up "
            f"to {max(line.n for line in chart.lines)})",
            "Raise tol. " + _ROUGH,
        )
    with torch.no_grad():
        lines = tuple(resolution.trimmed(*pair, share / 2, False) for pair in pairs)
        final = round_train(chart.transfer(fitted, lines), goal / 2).train
    train = follow(chart.transfer(fitted, lines), final)
    expansion = Expansion(train, replace(chart, lines=lines), max(tol, error), padded)
    return Fit(expansion, fibres, chart, share / 100, error)
