"""The derivative at points, from paths that run back from them to the start.

With s = ∇ log u, the ratio δu / u is carried by the drift −f + 2 ∇·D + 2 D s backward in time, and
has the source ∇·(u V) / u, where V = −δf + ∇·δD + δD s. Its divergences are taken by differences in
random directions, which need only values, and which see a kink's share.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.deterministic import cumsum
from torchflow.fields import functional
from torchflow.fields.expansion import Expansion
from torchflow.fields.functional import Integral, Logs, Quadratic
from torchflow.fields.statistics.sampling import quantiles
from torchflow.gradients.paths.noise import (
    PAIRS,
    SEEDS,
    Batch,
    Block,
    Stepper,
    increments,
    whitened,
)
from torchflow.gradients.paths.score import Score
from torchflow.gradients.problem import Problem
from torchflow.randomness import Randomness

_GOLDEN = (math.sqrt(5) - 1) / 2
_DIFFERENCE = 0.04  # of a width: its square is the bias, and its inverse the variance at a kink
_OUTSIDE = 2.5  # widths from the mean, past which a path without a score is turned back

Ends = list[tuple[Logs | Integral | Quadratic, Expansion]]


def _sample_of(
    term: Logs | Integral | Quadratic, u: Expansion, pairs: int, random: Randomness, index: int
) -> Logs:
    """About `pairs` weighted points that stand for the term, less its part in the mass, in the
    batch of this `index`. Of more data, batches take turns so that all are soon used evenly."""
    if not isinstance(term, Logs):
        levels = torch.special.ndtr(whitened(random, u.chart.like, pairs, u.chart.dimension))
        x = u.chart.frame.place(quantiles(u, levels)).double()
        return Logs(x, (term.g(x) * functional.detached_mass(u) - term.total) / pairs)
    x, weights = term.x.double(), term.weights.double()
    if len(x) <= 2 * pairs:
        copies = math.ceil(pairs / len(x))
        return Logs(x.repeat(copies, 1), weights.repeat(copies) / copies)
    turns = torch.arange(index * pairs, (index + 1) * pairs, dtype=x.dtype, device=x.device)
    sums = cumsum(weights.abs())
    chosen = torch.searchsorted(sums, (turns * _GOLDEN + 0.5) % 1 * sums[-1])
    return Logs(x[chosen], weights[chosen].sign() * sums[-1] / pairs)


@dataclass(frozen=True, eq=False)
class Backward:
    problem: Problem
    due: dict[float, Ends]
    scores: dict[float, Score]
    stepper: Stepper

    def _noise_terms(
        self, x: Tensor, score: Score, s: Tensor, probes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Points around x, and the weights on D there that give ∇·∇·(u δD) / u."""
        problem, (steps, duals) = self.problem, self._directions(score, probes)
        bend = (score(x + steps[0])[0] - s)[:, None] * duals[0][:, :, None]
        own = bend + s[:, None] * s[:, :, None]
        if not callable(problem.plan.model.diffusion.given):  # type: ignore[union-attr]
            return x, own[None]
        once = 2 * duals[0][:, :, None] * s[:, None]
        twice = duals[0][:, :, None] * duals[1][:, None]
        points = torch.cat([x, x + steps[0], x + steps[1], x + steps[0] + steps[1]])
        return points, torch.stack([own - once + twice, once - twice, -twice, twice])

    def _directions(self, score: Score, probes: Tensor) -> tuple[Tensor, Tensor]:
        """Short steps, and vectors whose outer product with them has the mean I."""
        inverse = torch.linalg.inv(score.factor)
        return probes @ (_DIFFERENCE * score.factor.T), probes @ (inverse / _DIFFERENCE)

    def _rates(
        self, block: Block, t: float, x: Tensor, weights: Tensor, seed: int
    ) -> tuple[Tensor, Tensor]:
        """The backward drift [N, d], and the gradient of the weighted source."""
        problem, model, score = self.problem, self.problem.plan.model, self.scores[t]
        random = Randomness(hash((seed, t)) % (1 << 32))  # coarse steps get the same directions
        probes = whitened(random, x, len(x), 1 + problem.noise_learns, x.shape[1]).transpose(0, 1)
        step, dual = (part[0] for part in self._directions(score, probes))
        t, (s, trust), column = block.inside(t, problem), score(x), weights[:, None]
        with torch.enable_grad():
            drift = problem.drift(t, torch.cat([x, x + step]))
            values, pulls = [drift], [torch.cat([(dual - s) * column, -dual * column])]
            if problem.noise_learns:
                with torch.no_grad():
                    points, parts = self._noise_terms(x, score, s, probes)
                noise = problem.diffusion(t, points)
                parts = (parts * column[:, :, None]).flatten(0, 1)
                values.append(noise)
                pulls.append(parts.sum(0, keepdim=True) if len(noise) == 1 else parts)
        gradient, back = problem.inputs.pull(values, pulls), -drift.detach()[: len(x)]
        if model.diffusion is not None:
            noise, given = problem.diffusion(t, x), x.to(model.dtype)
            back = back + 2 * (s @ noise[0] if len(noise) == 1 else (noise @ s[..., None])[..., 0])
            slope = model.diffusion.evaluate(given.new_tensor(t), given, False, False).slope
            back = back if slope is None else back + 2 * slope
        if (trust < 1 / 2).any():
            # In the tails the score is a Gaussian's, too weak to hold a path against a steep −f.
            offsets, own = x - score.center, back + problem.drift(t, score.center)
            leaving = (offsets * own > 0) & (offsets.abs() > _OUTSIDE * score.factor.norm(dim=1))
            back = back - 2 * own * leaving * (1 - trust[:, None])
        return back, gradient

    def batch(self, blocks: list[Block], seed: int, coarse: bool) -> Batch:
        problem, widths = self.problem, self.stepper.widths
        gradient, random = problem.inputs.zeros(), Randomness(seed)
        x, weights = widths.new_zeros(0, len(widths)), widths[:0]
        pairs = max(PAIRS // sum(map(len, self.due.values())), PAIRS // 16)
        for block in reversed(blocks):
            for term, u in self.due.get(block.times[-1], []):
                ends = _sample_of(term, u, pairs, random, seed // SEEDS)
                x = torch.cat([x, self.stepper.region.folded(ends.x).repeat_interleave(2, 0)])
                weights = torch.cat([weights, ends.weights.repeat_interleave(2) / 2])
            if not len(x):
                continue
            noise = increments(random, x, len(x) // 2, len(block.times) - 1, len(widths))
            drift, source = self._rates(block, block.times[-1], x, weights, seed)
            for (a, b), draws in reversed(list(block.steps(noise, coarse))):
                step = self.stepper((a, b), x, drift, draws)
                drift, next_source = self._rates(block, a, step.predicted, weights, seed)
                gradient += (b - a) / 2 * (source + next_source)
                x, source = step.corrected(drift), next_source
        return Batch(gradient, Logs(x, weights), torch.full_like(widths, math.nan))
