"""Try an equation's coefficients before any stepping, and find their form in x."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.calculus import pull, tracked
from torchflow.equations.diffusion import as_matrices, indefinite
from torchflow.equations.model import Model, Structure
from torchflow.errors import ROUNDING, Breakdown
from torchflow.randomness import Randomness
from torchflow.space.locality import find_reach

_PROBED_TIMES = 8
_DECADES = 0.25  # of a float's range: the values of u at which a reaction must be linear


def probe_times(times: Sequence[float]) -> list[float]:
    """The start, and times between the outputs, in the order of the run."""
    start, span = times[0], times[-1] - times[0]
    even = [start + span * (k + 0.5) / _PROBED_TIMES for k in range(_PROBED_TIMES)]
    between = [(a + b) / 2 for a, b in pairwise(times)]
    return [times[0], *sorted({*even, *between}, reverse=times[-1] < times[0])]


def _agree(first: Tensor, second: Tensor, share: float) -> Tensor:
    """Which rows of two [N, m] agree, to a `share` of each column's size."""
    first, second = first.nan_to_num(0, 0, 0), second.nan_to_num(0, 0, 0)
    return ((first - second).abs() <= share * first.abs().amax(0)).all(1)


def _differentiable(model: Model, name: str, t: Tensor, x: Tensor) -> bool:
    """Compare autograd with differences, since a detached term would pass as a constant."""
    random, eps = Randomness(), torch.finfo(x.dtype).eps
    step = eps ** (1 / 3) * x.std(0) * random.normal(x, *x.shape)
    try:
        with torch.enable_grad():
            point = tracked(x)
            if len(values := model.coefficients(t, point)[name]) < len(x):
                return True  # a constant
            sizes = values.detach().nan_to_num(0, 0, 0).abs().amax(0)
            weights = random.normal(x, *values.shape) / torch.where(sizes > 0, sizes, 1.0)
            exact = (pull(values, point, weights, False) * step).sum(1)
    except RuntimeError:
        return False
    ahead, behind = (model.coefficients(t, x + sign * step)[name] for sign in (1, -1))
    measured = ((ahead - behind) * weights).sum(1) / 2
    noise = 100 * eps * (1 + (x.abs().amax(0) / x.std(0)).max())
    wrong = (exact - measured).abs() > 10 * eps ** (1 / 3) * measured.abs().nanmedian() + noise
    return bool(wrong.float().mean() <= 0.2)


def _check_diffusion(model: Model, t: Tensor, x: Tensor, backward: bool) -> None:
    assert model.diffusion is not None
    name, values = model.diffusion.name, model.diffusion(t, x)
    matrices = as_matrices(values[:16], x.shape[1]).nan_to_num(0, 0, 0)
    sizes = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    if ((matrices - matrices.mT).abs() > 1e-5 * sizes[:, :, None] * sizes[:, None]).any():
        raise ValueError(
            f"{name} must be symmetric (D = ½ g gᵀ, not g), got {matrices[0].tolist()}"
        )
    if (bad := indefinite(matrices)).any():
        raise ValueError(f"{name} must be positive semidefinite, got {matrices[bad][0].tolist()}")
    if backward and matrices.any():
        raise ValueError(f"t must increase: backward time is ill-posed with a non-zero {name}")


def _form_in_x(model: Model, t: Tensor, x: Tensor) -> Structure:
    drift, noise = model.drift, model.diffusion
    given = [part for part in (noise if noise and callable(noise.given) else None, drift) if part]
    opaque = [part.name for part in given if not _differentiable(model, part.name, t, x)]
    affine = drift and drift.expecting(True).is_affine_at(t, x)
    if noise is None or noise.name in opaque:
        return Structure(bool(affine), noise is None, opaque=next(iter(opaque), ""))
    uniform = noise.uniform_at(t, x)
    free = False
    with suppress(Breakdown):  # a diffusion that is constant in pieces has no graph
        free = not uniform and noise.evaluate(t, x, False, False).slope is None
    return Structure(bool(affine), uniform, free, next(iter(opaque), ""))


@torch.no_grad()
def examine(model: Model, times: Sequence[float], x: Tensor) -> Structure:
    """Check the coefficients at points x where the field lives, and find their form in x."""
    t = x.new_tensor(times[0])
    try:
        first = model.coefficients(t, x)
    except (RuntimeError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(
            f"a coefficient (drift, diffusion or reaction) failed when called as f(t, x), with a "
            f"0-d tensor t and x of shape {list(x.shape)} from a field of dimension {x.shape[1]}: "
            f"{error}"
        ) from error
    except ValueError as error:
        if isinstance(error, Breakdown) or " must " in str(error):
            raise
        raise ValueError(
            f"a coefficient failed when called as f(t, x) with x of shape {list(x.shape)}: {error}"
        ) from error
    for name, part in model.coefficients(t, x[1:]).items():
        if not _agree(first[name][-len(part) :], part, torch.finfo(x.dtype).eps ** 0.5).all():
            raise ValueError(
                f"{name} must treat each point alone and give the same answer twice, but it "
                "depends on the batch or on chance (put dropout and batch norm in eval mode)"
            )
    if model.diffusion is not None:
        _check_diffusion(model, t, x, times[-1] < times[0])
    # A wrong shape at a later time is refused before the first step.
    for time in times[1 :: len(times) // (2 * _PROBED_TIMES) + 1]:
        model.coefficients(x.new_tensor(time), x[: x.shape[1] + 1])
    reach = None if model.custom else find_reach(lambda x: model.columns(t, x)[0], x)
    return replace(_form_in_x(model, t, x), reach=reach)


def reads_own_rows(model: Model, times: Sequence[float], x: Tensor) -> bool:
    """Whether at points x [P, B, d] the coefficients use no row but each point's own, unlike one
    that reads `c[0]`. The first member is tried alone, and the one that is least like it."""
    if (rows := model.rows) is None or (count := len(rows)) == 1:
        return True
    unlike = (rows[1:] != rows[0]).reshape(count - 1, -1).sum(1)
    other, slack = 1 + int(unlike.argmax()), torch.finfo(x.dtype).eps ** 0.5
    # Among equal rows, only the gradient would be wrong.
    by_gradient = torch.is_grad_enabled() and rows.requires_grad and not unlike.any()
    rows = rows.detach().requires_grad_(by_gradient)
    with torch.set_grad_enabled(by_gradient):
        for t in x.new_tensor(times[:1] if model.autonomous else times[:: len(times) // 3 + 1]):
            together = model.with_rows(rows).coefficients(t, x.flatten(0, 1))
            for b in (0, other):
                for name, own in model.with_rows(rows[b, None]).coefficients(t, x[:, b]).items():
                    gap = together[name].expand(len(x) * count, -1)[b::count] - own
                    if (gap.abs() > slack * together[name].nan_to_num(0, 0, 0).abs().max()).any():
                        return False
                    if (
                        by_gradient
                        and (pull(gap, rows, x.new_ones(()), False)[other - b].abs() > 0).any()
                    ):
                        return False
    return True


@torch.no_grad()
def repeats(model: Model, t: float, x: Tensor, other: Tensor, share: float) -> bool:
    """Whether every coefficient takes the same values at two sets of points."""
    values = model.columns(x.new_tensor(t), torch.cat([x, other]))[0].nan_to_num()
    here, there = values.chunk(2)
    return bool(((here - there).abs() <= share * values.abs().amax(0)).all())


def affine_reaction(model: Model, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """c and s [N], if at these points the reaction is c · u + s for u of any size and sign."""
    assert model.reaction is not None
    info, random = torch.finfo(x.dtype), Randomness()
    # Cubes crowd the exponents toward zero, where a threshold is likeliest.
    exponents, signs = 2 * random.uniform(x, 2, len(x)) - 1
    u, large = signs.sign() * info.max ** (_DECADES * exponents**3), info.max**_DECADES
    source = model.reaction(t, x, 0 * u)
    rate = (model.reaction(t, x, 0 * u + large) - source) / large
    misfit = (model.reaction(t, x, u) - source - rate * u).abs()
    size = source.abs() + rate.abs().max() * u.abs()
    return (rate, source) if (misfit <= ROUNDING * info.eps * size).all() else None


def reacts_linearly(model: Model, t: Tensor, x: Tensor) -> bool:
    """Whether the reaction at these points is a rate times u."""
    if model.reaction is None:
        return True
    found = affine_reaction(model, t, x)
    return found is not None and not (found[1].any() or model.structure.sources)
