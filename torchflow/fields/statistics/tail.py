"""The noise in an expansion's tail, and a log density that has a stand-in there."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import torch
from torch import Tensor

from torchflow.errors import warn
from torchflow.fields.expansion import Expansion, rescaled
from torchflow.fields.statistics import closed_form, integrals
from torchflow.fields.statistics.sampling import PROBES, typical_places

# The train is trusted fully from this many times its noise, and not at all under a third of it.
TRUSTED = 3.0
NOISIEST = 0.03  # the share of a product or a slice that may be the field's noise

# Inside `probing`, in this thread alone: the warnings that were held back.
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def log_noise(expansion: Expansion, y: Tensor) -> Tensor:
    """log of the typical error [N] at points y, if it is spread evenly over all the modes."""
    chart = expansion.chart
    tiny = torch.finfo(y.dtype).tiny
    densities = [modes.square().mean(1).clamp_min(tiny).log() for modes in chart.modes(y)]
    return torch.stack(densities).sum(0) / 2 + expansion.train.log_scale + math.log(expansion.tol)


def log_noise_floor(expansion: Expansion, y: Tensor) -> Tensor:
    """`log_noise`, held constant beyond the nodes, where the modes decay but not the error."""
    ends = torch.stack([line.nodes[[0, -1]] for line in expansion.chart.lines])
    return log_noise(expansion, y.detach().clamp(ends[:, 0], ends[:, 1]))


def _log_gaussian(expansion: Expansion, y: Tensor) -> Tensor:
    """The Gaussian with the field's moments in y, per unit of x, and uniform on angles."""
    mean, covariance = integrals.frame_moments(expansion)
    lines = expansion.chart.lines
    axes = [k for k, line in enumerate(lines) if not line.domain.periodic]
    factor = torch.linalg.cholesky(covariance[axes][:, axes])
    white = torch.linalg.solve_triangular(factor, (y - mean)[:, axes].T, upper=False)
    circles = sum(math.log(ln.domain.high - ln.domain.low) for ln in lines if ln.domain.periodic)
    constant = factor.diagonal().log().sum() + len(axes) * math.log(2 * math.pi) / 2 + circles
    squares = white.square().sum(0).clamp_max(torch.finfo(y.dtype).max)
    return -squares / 2 - constant - expansion.chart.frame.log_volume


def log_density(expansion: Expansion, x: Tensor) -> tuple[Tensor, Tensor]:
    """log of the normalised field [N] at x [N, d], and whether it is computed [N].

    Elsewhere it goes over to a Gaussian of the same moments, kept below the noise, so that it
    stays finite and slopes toward the mass.
    """
    if closed_form.is_gaussian(expansion):
        matrix, offset = closed_form.whitening(expansion)
        squares = (x @ matrix.T + offset).square().sum(1).clamp_max(torch.finfo(x.dtype).max)
        constant = torch.linalg.slogdet(matrix).logabsdet - len(matrix) * math.log(2 * math.pi) / 2
        return constant - squares / 2, torch.ones_like(squares, dtype=torch.bool)
    y, log_factor = expansion.chart.frame.locate(x)
    mass, log_mass = integrals.total_mass(expansion)
    mantissa, log = expansion.in_frame(y)
    with torch.no_grad():
        floor = log_noise_floor(expansion, y)
    values, gaussian = (mantissa, log - log_mass), partial(_log_gaussian, expansion, y)
    logs, resolved = with_stand_in(values, mass, floor - log_mass, gaussian)
    return logs + log_factor, resolved


def with_stand_in(
    values: tuple[Tensor, Tensor], mass: Tensor, floor: Tensor, gaussian: Callable[[], Tensor]
) -> tuple[Tensor, Tensor]:
    """As `log_density`, from the `values` as (m, s), the log of their noise, and a function that
    gives the log density of the Gaussian."""
    with torch.no_grad():
        trust = (rescaled(values, floor) / TRUSTED * 1.5 - 0.5).clamp(0, 1)
    known = torch.where(trust > 0, values[0], 1.0).log() + values[1] - mass.log()
    if not (trust < 1).any():
        return known, trust == 1
    # The soft minimum keeps a tenth of the Gaussian's slope, so no gradient goes flat.
    excess = ((guess := gaussian()) - floor - math.log(TRUSTED)).clamp_min(0)
    return torch.lerp(guess - excess + torch.log1p(excess) / 10, known, trust), trust == 1


def warn_unresolved(unresolved: Tensor, consequence: str) -> None:
    """Warn the caller of a distribution's method, if any of the booleans is set."""
    if not unresolved.any():
        return
    message = (
        f"{int(unresolved.sum())} of {unresolved.numel()} points lie beyond a wall, or so far in "
        f"the tail that the density is not resolved: {consequence}. p.resolved(x) says where. "
        "Solve with a lower tol, or leave those points out"
    )
    if (held := _held.get()) is None:
        warn(message, UserWarning)
    else:
        held.append(message)


@contextmanager
def probing() -> Iterator[list[str]]:
    """Hold the warning back. A fit tries a user's function far out, where nothing rests on it."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def averaging(expansion: Expansion, integrand: Callable[[Tensor], Tensor]) -> Iterator[None]:
    """Let an integrand warn only if it meets a stand-in where the field has its weight."""
    with probing() as held:
        yield
    if held:
        with torch.no_grad():
            integrand(typical_places(expansion, 2 * PROBES))
