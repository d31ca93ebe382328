"""Choose a chain's rank, smoothing and frame by cross-validation of the likelihood."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchflow.fields.estimation import unmixing
from torchflow.fields.estimation.chain import Chain, Points, Posterior
from torchflow.fields.estimation.kernels import Kernels
from torchflow.fields.fitting.approximation import Effort
from torchflow.randomness import Randomness

_FOLDS = 5  # one point in this many is held out at a time
_ENOUGH_HELD = 200  # folds are held out in turn until this many points have been
_POINTS_PER_STATE = 8  # with fewer, a state's two moments mean nothing
_MOST_POINTS = 50_000  # in the search: more would hardly change its choice
_MOST_NUMBERS = 1 << 24  # N d K, which bounds a posterior at about 400 MB
_MOST_UNMIXED = 32  # axes: a step for W costs N d³, so more are only whitened
_LEAST_GAIN = 5e-4  # nats per axis: a smaller gain is not worth a higher rank or more steps
_CLIP = 10.0  # nats: no single point decides a comparison by more
_OUTLIER = 4.0  # standard deviations, beyond which a column's extreme is never held out
_STEPS = 6  # of EM between two scores on the held-out points
_PATIENCE = 2  # doublings of the rank without a gain: clusters may show only at the second
_PRIORS = (0.01, 0.1, 1.0, 10.0)  # the smoothings tried, as points of a broad law in each state


@dataclass(frozen=True)
class _Candidate:
    chain: Chain
    prior: float
    mixed: list[int]  # the axes that its frame mixes
    logs: Tensor  # log p [M] at the held-out points
    weights: Tensor  # of those points [M]

    def stepped(self, points: Points, steps: int) -> Chain:
        """The chain after some steps of EM. Every other one also improves W."""
        chain = self.chain
        for step in range(steps):
            posterior, matrix = chain.posterior(points.x), chain.matrix
            if step % 2 == 0 and 0 < len(self.mixed) <= _MOST_UNMIXED:
                matrix = unmixing.improved(chain, posterior, points, self.mixed)
            (chain,) = posterior.chains(chain.kernels, matrix, points, [self.prior])
        return chain

    def gain(self, other: "_Candidate") -> tuple[float, float]:
        """The mean held-out log-likelihood above the `other`'s, and its standard error."""
        gaps = (self.logs - other.logs).clamp(-_CLIP, _CLIP)
        shares = self.weights / self.weights.sum()
        return float(shares @ gaps), float((shares * (gaps - shares @ gaps)).norm())

    def beats(self, other: "_Candidate") -> bool:
        gain, error = self.gain(other)
        return gain > max(_LEAST_GAIN * len(self.chain.kernels), error)


def _best(candidates: list[_Candidate]) -> _Candidate:
    """The likeliest. They are compared in pairs, because gains are clipped."""
    return reduce(lambda best, new: new if new.gain(best)[0] > 0 else best, candidates)


def _thinned(points: Points, count: int) -> Points:
    """At most `count` points with the same law, by priority sampling, which keeps heavy ones."""
    if len(points.x) <= count:
        return points
    top = (points.weights / (1 - Randomness(1).uniform(points.x, len(points.x)))).topk(count + 1)
    kept = top.indices[:-1]
    weights = points.weights[kept].clamp_min(top.values[-1])
    return Points(points.x[kept], weights * (weights.sum() / weights.square().sum()))


def _folds(points: Points) -> list[Tensor]:
    """Masks [N] of the points to hold out in turn."""
    order = Randomness().uniform(points.x, len(points.x)).argsort()
    # Dealt in order of weight, so that every fold gets its share of the heavy points.
    order = order[points.weights[order].argsort(stable=True)]
    fold = order.argsort() % _FOLDS
    # An outlier that the search never fitted would upset the last fit, to all the points.
    scores = ((points.x - points.x.mean(0)) / points.x.std(0)).abs()
    fold[scores.argmax(0)[scores.amax(0) > _OUTLIER]] = -1
    turns = math.ceil(_ENOUGH_HELD * _FOLDS / float(points.weights.sum()))
    return [fold == turn for turn in range(min(turns, _FOLDS))]


class _Search:
    """Fits to the points of one fold."""

    def __init__(self, kernels: tuple[Kernels, ...], points: Points, held: Tensor) -> None:
        self.kernels = kernels
        self.held, self.training = (Points(points.x[m], points.weights[m]) for m in (held, ~held))

    def _scored(
        self, posterior: Posterior, matrix: Tensor, points: Points, mixed: list[int]
    ) -> _Candidate:
        """The M step, with the smoothing that suits the held-out points best."""
        x, weights = self.held.x, self.held.weights
        chains = zip(posterior.chains(self.kernels, matrix, points, _PRIORS), _PRIORS, strict=True)
        return _best([_Candidate(c, prior, mixed, c.log_prob(x), weights) for c, prior in chains])

    def _doubled(self, smaller: _Candidate, points: Points) -> _Candidate:
        """Split every state, and take steps of EM for as long as the held-out points gain."""
        matrix, mixed = smaller.chain.matrix, smaller.mixed
        posterior = smaller.chain.posterior(points.x).split(points.x @ matrix.T, points.weights)
        best = self._scored(posterior, matrix, points, mixed)
        del posterior
        while True:
            chain = best.stepped(points, _STEPS - 1)
            new = self._scored(chain.posterior(points.x), chain.matrix, points, mixed)
            if not new.gain(best)[0] > _LEAST_GAIN * len(matrix) / 2:
                return _best([best, new])
            best = new

    def _by_rank(self, blocks: int, mixed: list[int], rivals: list[_Candidate]) -> list[_Candidate]:
        """Fits of rank 1, 2, 4, …, for as long as they beat those of lower rank and the `rivals`
        of up to twice theirs. They stop at half the solver's cap, so that a solve has room."""
        points, failures = self.training, 0
        first = Posterior.of_one_state(points, blocks)
        found = [self._scored(first, unmixing.whitening(points, mixed), points, mixed)]
        most = min(Effort.max_rank / 2, float(points.weights.sum()) / _POINTS_PER_STATE)
        while (rank := 2 * found[-1].chain.rank) <= most and failures < _PATIENCE:
            points = _thinned(points, _MOST_NUMBERS // (len(self.kernels) * rank))
            new = self._doubled(found[-1], points)
            others = found + [rival for rival in rivals if rival.chain.rank <= 2 * rank]
            failures = 0 if all(map(new.beats, others)) else failures + 1
            found.append(new)
        return found

    def families(self) -> list[list[_Candidate]]:
        """Mixtures, then chains, each along the user's axes and then in a frame of its own."""
        d, opened = len(self.kernels), [k.line.basis.kind == "open" for k in self.kernels]
        frames = [[], [k for k in range(d) if opened[k]]] if sum(opened) > 1 else [[]]
        found = [self._by_rank(1, mixed, []) for mixed in frames]
        for mixed in frames if d > 1 else []:  # chains are costly, and go on only while they lead
            found.append(self._by_rank(d, mixed, [fit for family in found for fit in family]))
        return found


def _pooled(folds: tuple[list[_Candidate], ...]) -> list[_Candidate]:
    """One family's fits, scored on every fold. Where a fold stopped early, its last fit serves."""
    longest = max(folds, key=len)
    weights = torch.cat([fits[0].weights for fits in folds])
    return [
        replace(fit, logs=torch.cat([fits[: i + 1][-1].logs for fits in folds]), weights=weights)
        for i, fit in enumerate(longest)
    ]


def chosen(kernels: tuple[Kernels, ...], points: Points) -> Chain:
    """The chain of lowest rank that the best does not clearly beat, refitted to all the points."""
    some = _thinned(points, _MOST_POINTS)
    folds = [_Search(kernels, some, held).families() for held in _folds(some)]
    found = [fit for family in zip(*folds, strict=True) for fit in _pooled(family)]
    found.sort(key=lambda candidate: (candidate.chain.rank, len(candidate.mixed)))
    best = _best(found)
    choice = next(candidate for candidate in found if not best.beats(candidate))
    points = _thinned(points, _MOST_NUMBERS // (len(kernels) * choice.chain.rank))
    return choice.stepped(points, _STEPS)
