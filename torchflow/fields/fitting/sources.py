"""Expansions from what users have: functions, distributions and tntorch tensors."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchflow.calling import MAX_TRIED_WIDTH, UserFunction, as_double, as_number, check_signature
from torchflow.errors import Breakdown, warn
from torchflow.fields.deferred import of_mixture
from torchflow.fields.expansion import Expansion, Target, rescaled
from torchflow.fields.fitting import construction, laws, normal, point
from torchflow.fields.fitting.approximation import Effort
from torchflow.fields.fitting.draws import draws
from torchflow.fields.fitting.zero import plainly_zero
from torchflow.fields.statistics.sampling import CLOUD, typical_places
from torchflow.parameters.jumps import ADVICE, Shifted
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.grid import Grid, OpenAxis, chart_of
from torchflow.space.line import within
from torchflow.tensor.rounding import canonical
from torchflow.tensor.tangent import follow
from torchflow.tensor.train import Train
from torchflow.torch_internals import inside_transform

DEFAULT_TOL = 1e-8
_DEFAULT_SLACK = 100.0  # times the default tol: what is accepted for a function with slow tails
_SEARCHABLE = 3  # axes, up to which a search between walls leaves little unseen


def check_tol(tol: Any, dtype: torch.dtype = torch.float64) -> float:
    value, least = as_number(tol, "tol"), 1e-13 if dtype == torch.float64 else 2e-5
    if not least <= value < 1:
        raise ValueError(f"tol must be at least {least:g} in {dtype} and below 1, got {value}")
    return value


def _goal(tol: float | None, slack: float = 1.0) -> tuple[float, Effort]:
    if tol is None:
        return DEFAULT_TOL, Effort(slack=_DEFAULT_SLACK)
    return check_tol(tol), Effort(slack=slack)


def checked_chart(grid: Grid | None, dimension: int, what: str, like: Tensor) -> Chart:
    """The chart of a user's grid, or open axes for None."""
    if grid is None:
        grid = Grid([OpenAxis()] * dimension)
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid or None, got {type(grid).__name__}")
    if len(grid) != dimension:
        raise ValueError(f"grid has {len(grid)} axes, but {what} has {dimension} dimensions")
    return chart_of(grid, like)


def pointwise(function: Callable[[Tensor], Any], name: str) -> Target:
    """A user's scalar function of points, with its shape checked."""
    check_signature(function, name, ("x",))
    call = UserFunction(function, name)

    def target(x: Tensor) -> tuple[Tensor, Tensor]:
        values = call(x)
        if values.shape not in ((), (len(x),), (len(x), 1)):
            raise ValueError(
                f"{name} must map [N, d] = {list(x.shape)} to [N], got {list(values.shape)}"
            )
        return values.reshape(-1).expand(len(x)), x.new_zeros(len(x))

    return target


def warn_of_a_moving_jump(target: Target, expansion: Expansion) -> None:
    """Warn if a parameter moves a jump of `target` where the `expansion` lives."""
    if not torch.is_grad_enabled() or expansion.zero or inside_transform():
        return

    @torch.no_grad()
    def points(count: int) -> Tensor:
        return typical_places(expansion.detach(), count)

    def values(x: Tensor) -> Tensor:
        return rescaled(target(x), level)[:, None]

    level = float(target(few := points(expansion.chart.dimension + 1))[1].detach().max())
    if (shifted := Shifted(values, few)).parameters and shifted.jumps(points(CLOUD)):
        warn(f"a parameter moves a jump of the function. {ADVICE}")


def _only_dimension(target: Target, like: Tensor) -> int:
    """The one d at which a function can be called."""

    def accepts(d: int) -> bool:
        try:
            target(like.new_ones(MAX_TRIED_WIDTH + 1, d))
        except (RuntimeError, ValueError, IndexError):
            return False
        return True

    with torch.no_grad():
        found = [d for d in range(1, MAX_TRIED_WIDTH + 1) if accepts(d)]
    # One column broadcasts against any vector of constants.
    if len(found) == 1 or (len(found) == 2 and found[0] == 1):
        return found[-1]
    raise ValueError(
        "the function does not show its dimension: give grid=Grid([OpenAxis()] * d), or a "
        "center or a scale of shape [d]"
    )


def from_function(
    function: Callable[[Tensor], Any],
    grid: Grid | None,
    center: Any,
    scale: Any,
    tol: float | None,
    device: torch.device | str | None,
) -> Expansion:
    target, (tol, effort) = pointwise(function, "function"), _goal(tol)
    tensors = [center, scale, *getattr(function, "parameters", list)()]
    device = device or next((item.device for item in tensors if isinstance(item, Tensor)), "cpu")
    center = as_double(0.0 if center is None else center, "center", device).detach()
    scale = as_double(1.0 if scale is None else scale, "scale", device).detach()
    lengths = [len(hint) for hint in (center, scale) if hint.ndim]
    if isinstance(grid, Grid):
        d = len(grid)
    else:
        d = lengths[0] if lengths else _only_dimension(target, center)
    for name, hint in (("center", center), ("scale", scale)):
        if hint.shape not in ((), (d,)) or not hint.isfinite().all():
            raise ValueError(f"{name} must be one finite number or {d}, got {hint.tolist()}")
    if not (scale > 0).all():
        raise ValueError(f"scale must be positive, got {scale.tolist()}")
    chart = checked_chart(grid, d, "the function", center)
    found = construction.search(target, chart, center.expand(d), scale.expand(d), tol)
    bounded = all("open" not in line.domain.ends for line in chart.lines)
    small = bounded and d <= _SEARCHABLE
    if found is None and not target(middle := chart.placement[0][None])[0].any():
        x = within(chart.lines, middle + Randomness().normal(middle, CLOUD, d), 1e-3)
        zero = Expansion(Train([center.new_zeros(1, ln.n, 1) for ln in chart.lines]), chart, tol)
        if not all(line.free for line in chart.lines) and plainly_zero(target, x):
            return zero
        if small:
            message = "the function was zero at every point tried, so the field is zero. If it has"
            warn(f"{message} a narrow peak, say where with center= and scale=.", UserWarning)
            return zero
    if found is None:
        raise Breakdown(
            "the function was zero, or not finite, at every point tried",
            "Say where it lives with center= and scale=. For a zero field, multiply one by 0",
        )
    expansion = construction.with_torus(construction.build(target, chart, found, tol, effort))
    warn_of_a_moving_jump(target, expansion)
    return expansion


def from_point(x: Any, grid: Grid | None) -> Expansion:
    device = x.device if isinstance(x, Tensor) else "cpu"
    x = torch.atleast_1d(as_double(x, "x", device))
    if x.ndim != 1 or not len(x) or not x.isfinite().all():
        raise ValueError(f"x must be one finite point [d], got {x.tolist()}")
    return point.expansion_of(x, checked_chart(grid, len(x), "x", x.detach()), DEFAULT_TOL)


def from_distribution(
    distribution: Distribution, grid: Grid | None, tol: float | None, slack: float = 1.0
) -> Expansion:
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"distribution must be a torch Distribution, got {type(distribution).__name__}"
        )
    if len(distribution.event_shape) > 1 or distribution.batch_shape.numel() != 1:
        raise ValueError(
            "distribution must be one distribution over vectors or scalars, got batch shape "
            f"{list(distribution.batch_shape)} and event shape {list(distribution.event_shape)}; "
            "for independent coordinates use torch.distributions.Independent(distribution, 1)"
        )
    if getattr(laws.support_of(distribution), "is_discrete", False):
        raise ValueError(f"distribution must have a density, got the discrete {distribution}")
    if laws.support_of(distribution) is constraints.simplex:
        raise ValueError(f"distribution must fill its space, but {distribution} lies on a simplex")
    tol, effort = _goal(tol, slack)
    if grid is None and (exact := normal.expansion_of(distribution, tol)):
        return exact
    fit = partial(_fitted_law, distribution, grid, tol, effort)
    mixture = normal.mixture_of(distribution) if grid is None else None
    if mixture and not (
        torch.is_grad_enabled() and distribution.log_prob(distribution.mean).requires_grad
    ):
        return of_mixture(mixture, tol, torch.no_grad()(fit))
    return fit()


def _fitted_law(
    distribution: Distribution, grid: Grid | None, tol: float, effort: Effort
) -> Expansion:
    points = draws(distribution).double()
    if not (points.std(0) > 0).all():
        raise ValueError("distribution is a point mass at its own precision: give it some width")
    chart = checked_chart(grid, points.shape[1], "the distribution", points)
    target = laws.density(distribution, points, chart.lines)
    found = construction.survey(target, chart, within(chart.lines, points), tol)
    expansion = construction.with_torus(construction.build(target, chart, found, tol, effort))
    _check_mass(expansion)
    warn_of_a_moving_jump(target, expansion)
    return replace(expansion, mixture=normal.mixture_of(distribution))


def _check_mass(expansion: Expansion) -> None:
    mass, allowed = math.exp(expansion.log_mass), 30 * expansion.tol * expansion.chart.dimension
    problem = Breakdown(
        f"the grid holds a mass of {mass:.6g} of the distribution, not 1",
        "Widen the grid, or use Field.from_function(...).normalize() for the part inside it",
    )
    if abs(mass - 1) > max(0.02, allowed):
        raise problem
    if abs(mass - 1) > max(1e-5, allowed):
        warn(str(problem), UserWarning)


def from_tntorch(tensor: Any, grid: Grid) -> Expansion:
    import tntorch

    if not isinstance(tensor, tntorch.Tensor) or tensor.batch:
        raise TypeError(f"tensor must be an unbatched tntorch.Tensor, got {type(tensor).__name__}")
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, got {type(grid).__name__}")
    shape = list(tensor.shape)
    cores = [core.double() for core in tensor.decompress_tucker_factors().tt().cores]
    cores[0] = cores[0].sum(0, keepdim=True)
    cores[-1] = cores[-1].sum(2, keepdim=True)
    if len(shape) != len(grid):
        raise ValueError(f"grid has {len(grid)} axes, but the tensor has shape {shape}")
    if min(shape) < 4:
        raise ValueError(f"tensor must have at least 4 points on each axis, got shape {shape}")
    chart = grid._chart.to(cores[0]) if grid._chart else chart_of(grid, cores[0], shape)
    if shape != [line.n for line in chart.lines]:
        raise ValueError(f"tensor has shape {shape}, expected {[line.n for line in chart.lines]}")
    pairs = zip(cores, chart.lines, strict=True)
    train = Train([core * line.basis.roots[:, None] for core, line in pairs])
    expansion = Expansion(canonical(train), chart, DEFAULT_TOL)
    return construction.with_torus(replace(expansion, train=follow(train, expansion.train)))
