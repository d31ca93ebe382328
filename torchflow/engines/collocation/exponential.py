"""An exponential Runge-Kutta scheme of order four (Krogstad's), for stiff problems.

Write w' = L w + N(w), with L = Σ_k L_k acting on one axis at a time. Then exp(τL) keeps the rank,
and every stage is

    w(c) = exp(c h L) w + h ∫₀^c exp(s h L) p(c − s) ds,

where p interpolates the N of earlier stages. The integral is a Gauss rule on panels that shrink
toward s = 0, so each term is again a train of the same rank.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchflow.engines.collocation.system import Proposal, Stepper, System
from torchflow.integrate import exponential, magnus
from torchflow.tensor.cross import Rebuilt, rebuild
from torchflow.tensor.train import Cores, Train, add, carry, sum_along

_PANEL = magnus.gauss(5)
_SMOOTH = 24.0  # the norm of h L over which one panel of the rule is accurate
_ENDS = (0.25, 0.5, 1.0)
# For each stage: its time c, and the coefficients of 1, s and s² in p(s) for each earlier N.
_QUADRATIC = ((1, -3, 2), (0, 2, -2), (0, 2, -2), (0, -1, 2))
_STAGES = (
    (0.5, ((1, 0, 0),)),
    (0.5, ((1, -4, 0), (0, 4, 0))),
    (1.0, ((1, -2, 0), (0, 0, 0), (0, 2, 0))),
    (1.0, _QUADRATIC),
    (0.25, _QUADRATIC),  # a fresh time, at which p is compared with N
)


@lru_cache(maxsize=64)
def _rule(depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes s [Q] for the panel ends 0, 4^−depth / 4, …, 1/4, 1/2, 1, and weights [stage, N, Q]."""
    ends = np.array([0.0, *(0.25 ** np.arange(depth + 1, 0, -1)), 0.5, 1.0])
    nodes = (ends[:-1, None] + np.outer(np.diff(ends), _PANEL.nodes)).ravel()
    weights = np.outer(np.diff(ends), _PANEL.weights).ravel()
    table = np.zeros((len(_STAGES), 4, len(nodes)))
    for i, (c, polynomials) in enumerate(_STAGES):
        for j, polynomial in enumerate(polynomials):
            table[i, j] = weights * (nodes < c) * np.polyval(polynomial[::-1], c - nodes)
    return nodes, table


def _propagators(matrix: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """exp(s · matrix) at the rule's nodes [Q, n, n], and at `_ENDS`."""
    last = 2 * depth + 2
    whole = exponential.Exponential(
        matrix.new_tensor([*_PANEL.nodes, 1])[:, None, None] * matrix, last
    )
    # At the nodes s of [0, a], and at a, for a = 2^−level.
    inner, ends = zip(
        *(whole.power(level).mT.split(len(_PANEL.nodes)) for level in range(last + 1))
    )
    quadrupled = [ends[k] @ inner[k] @ inner[k - 1] for k in range(last, 2, -2)]  # a + 3 s
    doubled = [ends[k] @ inner[k] for k in (2, 1)]  # a + s
    return torch.cat([inner[last], *quadrupled, *doubled]), torch.cat(ends[2::-1])


def _batched(propagators: list[Tensor], cores: Cores) -> Cores:
    return [
        carry(matrices.flatten(0, 1), core.transpose(0, 1))
        .unflatten(0, matrices.shape[:2])
        .transpose(1, 2)
        for matrices, core in zip(propagators, cores, strict=True)
    ]


class Exponential(Stepper):
    name = "exponential"
    error_order = 4
    stiff = True

    def step(self, system: System, h: float, estimate: bool) -> Proposal:
        assert system.means is not None
        fibres, start, means = system.dynamics.fibres, system.start, list(system.means)
        remainder = system.first - fibres.sample(sum_along(means, system.train).cores)
        shift = float((remainder.detach() @ start.detach()) / (start.detach() @ start.detach()))
        means[0] = means[0] + shift * torch.diag(torch.ones_like(means[0][0]))
        remainder = remainder - shift * start
        whole = list(map(torch.add, means, system.corrections)) if system.corrections else means
        size = abs(h) * max(float(matrix.abs().sum(1).max()) for matrix in whole)
        if not math.isfinite(size):
            raise FloatingPointError
        depth = max(math.ceil(math.log(size / _SMOOTH + 1e-30, 4)), 0)
        inner, outer = zip(*(_propagators(h * matrix, depth) for matrix in whole), strict=True)
        weights = h * start.new_tensor(_rule(depth)[1])
        free = fibres.sample(_batched(list(outer), system.train.cores))
        stages = free[[_ENDS.index(c) for c, _ in _STAGES]]
        remainders, shortfall, fitted = [], [0.0] * (len(means) - 1), None
        for j, (c, _) in enumerate(_STAGES[:4]):
            remainders.append(remainder)
            if not remainder.detach().sum().isfinite():
                raise FloatingPointError
            if remainder.requires_grad or abs(h) * float(remainder.norm()) > system.floor:
                fitted = rebuild(
                    fibres, remainder, system.floor / abs(h), check=estimate and j == 3
                )
                stages = stages + weights[:, j] @ fibres.sample(_batched(list(inner), fitted.cores))
                shortfall = [abs(h) * gap for gap in fitted.shortfall]
            stage = system.rebuild(stages[j], estimate and j == 3)
            if j < 3:
                remainder = system.rate(stage.cores, c * h) - fibres.sample(
                    sum_along(means, Train(stage.cores)).cores
                )
        if not estimate:
            return system.proposal(stage, h, 0.0)
        probe = system.rebuild(stages[4]).cores
        defect = system.rate(probe, h / 4) - fibres.sample(sum_along(means, Train(probe)).cores)
        for polynomial, earlier in zip(_QUADRATIC, remainders, strict=True):
            defect = defect - float(np.polyval(polynomial[::-1], 0.25)) * earlier
        error = abs(h) * system.relative(defect) / 2
        if error > system.floor:
            # A stiff component of the defect is damped before it can do harm.
            smoothed = _batched(
                list(inner), rebuild(fibres, defect, float(defect.norm()) * 1e-4).cores
            )
            error = system.relative(weights[3].sum(0) @ fibres.sample(smoothed)) / 2
        if not 0.2 < system.relative(stages[3]) < 5:
            raise FloatingPointError  # the rule is not exact for so much growth
        result = Rebuilt(stage.cores, list(map(max, stage.shortfall, shortfall)))
        basis = None
        if fitted is not None:  # the next fibres must serve N too; an odd factor cannot cancel
            basis = add([Train(stage.cores), Train(fitted.cores)], [1.0, 0.37 * h])
        return system.proposal(result, h, error, basis)
