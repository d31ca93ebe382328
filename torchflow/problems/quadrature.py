"""Points and weights for measuring errors, made without any help from the solver."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.deterministic import cumsum

Bounds = Sequence[tuple[float, float]]

_CELLS = 400  # on each axis, of the proposal
_POINTS_PER_TEMPERATURE = 4096
# Temperatures are 1 + k/√d, since a density's typical set thins as 1/√d.
_HEAT = (0.0, 1.0, 3.0, 8.0)


@dataclass(frozen=True)
class Quadrature:
    """∫ g dx ≈ Σ exp(log_weights) g(points), with `points` `[N, d]` and `log_weights` `[N]`.

    `values` `[N]` holds the true solution there, if it is known only there or is costly to find.
    """

    points: Tensor
    log_weights: Tensor
    values: Tensor | None = None

    def log_norm(self, values: Tensor) -> Tensor:
        """log ‖g‖₂ from g's values; in logarithms, because g² underflows in high dimension."""
        return 0.5 * torch.logsumexp(2 * values.abs().log() + self.log_weights, 0)

    def moved(self, points: Tensor, log_jacobian: float | Tensor = 0.0) -> "Quadrature":
        """The rule after a change of variables that takes its points to `points`."""
        return Quadrature(points, self.log_weights + log_jacobian)


def midpoints(bounds: Bounds, cells: int) -> tuple[Tensor, Tensor]:
    """Centres `[cells, d]` and widths `[d]` of equal cells on each axis."""
    low, high = torch.tensor(bounds, dtype=torch.float64).T
    width = (high - low) / cells
    return low + width * (torch.arange(cells, dtype=torch.float64)[:, None] + 0.5), width


def box_rule(bounds: Bounds, cells: int) -> Quadrature:
    """The midpoint rule on a full grid, for low dimensions."""
    centres, width = midpoints(bounds, cells)
    points = torch.cartesian_prod(*centres.T).reshape(-1, len(bounds))
    return Quadrature(points, width.log().sum().expand(len(points)))


def chain_rule(
    bounds: Bounds,
    log_sites: Callable[[Tensor], Tensor],
    log_bond: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Quadrature:
    """Importance sampling for u ∝ Π site_i(x_i) Π bond(x_i, x_{i+1}), in any dimension.

    The proposal mixes u^(2/T) over several temperatures T, each constant on small cells. T = 1
    keeps the weights of ∫u² bounded however large d is; the hotter ones search the tails.
    `log_sites` acts entry by entry on `[n, d]`, and `log_bond` broadcasts.
    """
    d = len(bounds)
    centres, width = midpoints(bounds, _CELLS)
    sites = log_sites(centres).T
    bonds = [centres.new_zeros(1, 1)] + [
        centres.new_zeros(1, 1) if log_bond is None else log_bond(left[:, None], right)
        for left, right in zip(centres.T[:-1], centres.T[1:])
    ]
    powers = [2 / (1 + heat / math.sqrt(d)) for heat in _HEAT]
    sobol = torch.quasirandom.SobolEngine(d, scramble=True, seed=0)
    uniform = sobol.draw(len(powers) * _POINTS_PER_TEMPERATURE, dtype=torch.float64)

    draws = [
        _draw(power * sites, [power * bond for bond in bonds], block)
        for power, block in zip(powers, uniform.chunk(len(powers)))
    ]
    cells = torch.cat([drawn for drawn, _ in draws])
    log_u = sites.T.gather(0, cells).sum(1)
    if log_bond is not None:
        log_u += sum(bonds[i][cells[:, i - 1], cells[:, i]] for i in range(1, d))
    log_proposals = torch.stack([p * log_u - log_z for p, (_, log_z) in zip(powers, draws)])
    log_weights = width.log().sum() - log_proposals.logsumexp(0) - math.log(_POINTS_PER_TEMPERATURE)

    jitter = torch.rand(cells.shape, generator=torch.Generator().manual_seed(0), dtype=width.dtype)
    return Quadrature(centres.gather(0, cells) + (jitter - 0.5) * width, log_weights)


def normal_rule(mean: Tensor, scale_tril: Tensor) -> Quadrature:
    """Importance sampling for u = N(mean, L Lᵀ)."""
    rule = chain_rule([(-12.0, 12.0)] * len(mean), lambda z: -0.5 * z**2)
    return rule.moved(mean + rule.points @ scale_tril.T, scale_tril.diagonal().log().sum())


def _draw(sites: Tensor, bonds: list[Tensor], uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Cells `[N, d]` of a discrete Markov chain, and the logarithm of its normalising sum.

    `sites` is `[d, n]`. `bonds[i]` ties axis i to the one before: `[n, n]`, or `[1, 1]` for no tie.
    """
    n = sites.shape[1]
    ahead = sites.new_zeros(1)
    transitions = []
    for site, bond in zip(sites.flip(0), reversed(bonds)):
        logits = bond + site + ahead
        ahead = logits.logsumexp(1)
        transitions.append((logits - ahead[:, None]).exp())

    cells = [uniform.new_zeros(len(uniform), dtype=torch.long)]
    for transition, level in zip(reversed(transitions), uniform.T):
        # Row r is lifted by r, so that one sorted list serves every conditional distribution.
        rows = len(transition)
        cumulative = cumsum(transition, 1) + torch.arange(rows)[:, None]
        row = cells[-1] % rows
        found = torch.searchsorted(cumulative.flatten(), row + level) - row * n
        cells.append(found.clamp(0, n - 1))
    return torch.stack(cells[1:], 1), ahead[0]
