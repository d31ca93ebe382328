"""A linear equation's operator as a train, found by sampling its symbol.

The operator is in flux form, −∇·(f v) + Σ ∂_i ∂_j (D_ij v). Its symbol is S(y, p) = −f·p + pᵀDp.
If that has a low rank as a function of the pairs (y_k, p_k), a few anchor points on each side of
each bond determine it, as in a cross approximation.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.operators import conservation
from torchflow.operators.operator import Operator, pull_back
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line, Lines
from torchflow.tensor.sweeps import Factor

_CANDIDATES = 16
_MAX_RANK = 12
_CHECKS = 6000
# Points are drawn from these powers of a function's marginals, which reach beyond it.
_WIDE, _NEAR = 0.3, 0.6


def _drawn(
    lines: Lines, profiles: list[Tensor], count: int, power: float, random: Randomness
) -> tuple[Tensor, Tensor, Tensor]:
    """Random nodes, each [d, count]: their indices, places and spacings."""
    found = []
    for line, profile in zip(lines, profiles, strict=True):
        cells = line.basis.roots.square()
        index = random.choose((profile.square().sum(1) / cells) ** (power / 2) * cells, count)
        found.append((index, line.nodes[index], line.scale * cells[index]))
    indices, places, spacings = map(torch.stack, zip(*found, strict=True))
    return indices, places, spacings


def _joined(left: Tensor, right: Tensor, before: Tensor) -> Tensor:
    """[..., d, K, I, J]: for each of K cuts, `left` [..., d, K, I] on the axes `before` [d, K] it
    and `right` [..., d, K, J] on the others."""
    return torch.where(before[:, :, None, None], left[..., None], right[..., None, :])


def _quadratic(operator: Operator, p: Tensor) -> Tensor:
    """pᵀ C_m p as [M, N], for p [d, N]."""
    return ((operator.matrices @ p) * p).sum(1)


def _value(operator: Operator, p: Tensor) -> Tensor:
    return operator.apply(p.new_ones(()), p, _quadratic(operator, p), None)


def _pivots(samples: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, list[int]] | None:
    """Rows and columns [K, R] by complete pivoting on K matrices, and each one's rank."""
    count, _, width = samples.shape
    every = torch.arange(count, device=samples.device)
    picks: list[Tensor] = []
    sizes: list[Tensor] = []
    for _ in range(_MAX_RANK + 1):
        size, pick = samples.flatten(1).abs().max(1)
        if picks and (size <= floor).all():
            chosen, ranks = torch.stack(picks, 1), (torch.stack(sizes) > floor).sum(0)
            return chosen // width, chosen % width, ranks.clamp_min(1).tolist()
        picks.append(pick)
        sizes.append(size)
        row, column = samples[every, pick // width], samples[every, :, pick % width]
        pivot = samples.flatten(1)[every, pick]
        column = column / torch.where(pivot == 0, 1.0, pivot)[:, None]
        samples = torch.baddbmm(samples, column[:, :, None], row[:, None], alpha=-1)
    return None


@dataclass(frozen=True, eq=False)
class Symbol:
    """The anchors (y, p) [2, d, core, R] on each side of each core. They do not depend on the
    lines, so a line that changes costs only its own core."""

    model: Model
    frame: Frame
    t: Tensor
    lefts: Tensor
    rights: Tensor
    inverses: list[Tensor]  # of the samples at the anchors before each core
    known: dict[tuple[int, Line], Factor]

    @staticmethod
    def find(
        model: Model, chart: Chart, t: float, profiles: list[Tensor], floor: float
    ) -> "Symbol | None":
        """The symbol around a function with these profiles, if its rank is low once terms whose
        rate is under `floor` are left out."""
        d, now, random = chart.dimension, chart.like.new_tensor(t), Randomness()
        points, cells = _drawn(chart.lines, profiles, 2 * _CANDIDATES, _WIDE, random)[1:]
        points = points + cells * (random.uniform(points, *points.shape) - 0.5)
        slopes = random.normal(points, *points.shape) / points.std(1, keepdim=True)
        left, right = torch.stack([points, slopes])[:, :, None].chunk(2, 3)
        axes = torch.arange(d, device=points.device)
        y, p = _joined(left, right, axes[:, None] < axes[1:]).flatten(2)
        samples = _value(_sampled(model, chart.frame, now, y), p)
        samples = samples.view(d - 1, _CANDIDATES, _CANDIDATES)
        noise = 100 * chart.eps * d * samples.abs().amax()
        if not noise > 0 or not (found := _pivots(samples, noise.clamp_min(floor))):
            return None
        rows, columns, ranks = found
        inverses = [y.new_ones(1, 1)] + [
            torch.linalg.inv_ex(matrix[i[:rank]][:, j[:rank]]).inverse
            for matrix, i, j, rank in zip(samples, rows, columns, ranks, strict=True)
        ]
        lefts = left[:, :, 0, torch.cat([rows[:1], rows])]
        rights = right[:, :, 0, torch.cat([columns, columns[:1]])]
        return Symbol(model, chart.frame, now, lefts, rights, inverses, {})

    def factors(self, lines: Lines) -> list[Factor]:
        """The operator on these lines."""
        missing = [k for k, line in enumerate(lines) if (k, line) not in self.known]
        for n in {lines[k].n for k in missing}:
            self._learn([k for k in missing if lines[k].n == n], lines)
        return [self.known[key] for key in enumerate(lines)]

    def misfit(self, lines: Lines, profiles: list[Tensor], seed: int) -> float:
        """The typical error in the train's rates at fresh nodes around a function; NaN if the
        coefficients are undefined or ill-posed there."""
        random, count = Randomness(seed + 1), min(_CHECKS, 4 * math.prod(ln.n for ln in lines))
        indices, y, _ = _drawn(lines, profiles, count, _NEAR, random)
        state, slopes = y.new_ones(1, 1), []
        for factor, index, width in zip(self.factors(lines), indices, y.std(1), strict=True):
            p = (2 + random.uniform(y, len(factor.weights))[:, None, None]) / width
            plain, once, twice = factor.weights.unbind(2)[:3]
            state = (state[:, None] @ (plain + p * (once + p * twice))[index])[:, 0]
            slopes.append(p.flatten()[index])
        terms = self.model.fluxes(self.t, self.frame.place(y.T).contiguous(), True)
        if not terms.conservative or (terms.indefinite is not None and terms.indefinite.any()):
            return math.nan
        true = _value(pull_back(terms, self.frame, y), torch.stack(slopes))
        noise = 1e3 * torch.finfo(y.dtype).eps * true.norm()
        return float(((state[:, 0] - true).norm() - noise) / math.sqrt(count))

    def _learn(self, cores: list[int], lines: Lines) -> None:
        """The factors of these cores, whose lines have equally many points."""
        axes = torch.arange(len(lines), device=self.t.device)
        own = axes[:, None] == axes[cores]
        y, p = _joined(
            self.lefts[:, :, cores], self.rights[:, :, cores], axes[:, None] < axes[cores]
        )
        nodes = torch.stack([lines[k].nodes for k in cores])
        y = torch.where(own[:, :, None, None, None], nodes[:, None, None], y[..., None])
        operator = _sampled(self.model, self.frame, self.t, y.flatten(1))
        shape, p = y.shape[1:], p.masked_fill(own[:, :, None, None], 0.0)
        velocity = operator.velocity.reshape(y.shape)
        weights = 1.0 if operator.weights is None else operator.weights.view(-1, *shape)
        rows = operator.matrices[:, cores]
        # The symbol's coefficients of 1, p_k and p_k², from each matrix.
        spread = (
            _quadratic(operator, p.flatten(1)).view(-1, *shape[:-1], 1),
            2 * torch.einsum("mkd,dkij->mkij", rows, p)[..., None],
            (rows * own.T).sum(2)[:, :, None, None, None],
        )
        plain, once, twice = ((weights * part).sum(0).expand(shape) for part in spread)
        plain = plain - (velocity * p[..., None]).sum(0)
        once = once - velocity[cores, range(len(cores))]
        samples = torch.stack([plain, once, twice], 2).permute(0, 4, 1, 2, 3)
        ranks = [*map(len, self.inverses), 1]
        for k, block in zip(cores, samples, strict=True):
            block = block[:, : ranks[k], :, : ranks[k + 1]]
            solved = (self.inverses[k] @ block.flatten(2)).view(block.shape)
            self.known[k, lines[k]] = _factor(lines[k], solved)


def _factor(line: Line, weights: Tensor) -> Factor:
    """A core from the symbol's coefficients [n, α, 3, β] of 1, p and p²."""
    basis, n = line.basis, line.n
    scales = weights.new_tensor([line.scale**-order for order in range(3)])
    derivatives = basis.conservative.view(3, n, n).permute(1, 2, 0) * scales
    if basis.kind == "open":  # a fourth term lets out the drift that passes through
        passing = conservation.middle(weights[:, :, 1:2]).expand(n, -1, -1, -1)
        outflow = (basis.operators - basis.conservative)[n : 2 * n] / line.scale
        weights = torch.cat([weights, passing], 2)
        derivatives = torch.cat([derivatives, outflow[:, :, None]], 2)
    return Factor(weights, derivatives.flatten(1))


def _sampled(model: Model, frame: Frame, t: Tensor, y: Tensor) -> Operator:
    return pull_back(model.fluxes(t, frame.place(y.T).contiguous(), False), frame, y)
