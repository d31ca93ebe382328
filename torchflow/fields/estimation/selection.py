"""Choose a chain's rank, smoothing and frame by the likelihood of held-out points."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.fields.estimation import unmixing
from torchflow.fields.estimation.chain import Chain, ChainPosterior, Points, Posterior, Statistics
from torchflow.fields.estimation.kernels import Kernels
from torchflow.randomness import Randomness

_FOLDS = 5  # one point in this many is held out at a time
_ENOUGH_HELD = 200  # with fewer, comparisons are noisy, and more folds take their turn
_MAX_RANK = 64  # half the solver's default cap, so that a solve has room
_POINTS_PER_STATE = 8  # with fewer, a state's two moments mean nothing
_MOST_POINTS = 50_000  # in the search: more would hardly change its choice
_MOST_NUMBERS = 1 << 24  # N d K, which bounds a posterior at about 400 MB
_MOST_TURNED = 32  # axes: a better frame costs N d³ a step, so more are only whitened
_WORTH = 5e-4  # nats per axis: a smaller gain is not worth a higher rank or more steps
_OUTLIER = 10.0  # nats: no single point decides a comparison by more
_FAR = 4.0  # standard deviations, at which a column's extreme may be an outlier
_STEPS = 6  # between looks at the held-out points
_MAX_LOOKS = 12
_PATIENCE = 2  # doublings without a gain: clusters may show only at the second
_PRIORS = (0.01, 0.1, 1.0, 10.0)  # the smoothings tried, as points of a broad law in each state


@dataclass(frozen=True)
class _Candidate:
    chain: Chain
    prior: float
    mixed: list[int]  # the axes that its frame mixes
    logs: Tensor  # at the held-out points

    def stepped(self, points: Points, steps: int) -> Chain:
        """The chain after some steps of expectation-maximisation. Every other turns the frame."""
        chain = self.chain
        for step in range(steps):
            posterior, matrix = chain.posterior(points.x), chain.matrix
            if step % 2 == 0 and 0 < len(self.mixed) <= _MOST_TURNED:
                matrix = unmixing.improved(chain, posterior, points, self.mixed)
            chain = posterior.statistics(chain.kernels, matrix, points).chain(self.prior)
        return chain


def _thinned(points: Points, count: int) -> Points:
    """At most `count` points with the same law, by priority sampling, which keeps heavy ones."""
    if len(points.x) <= count:
        return points
    top = (points.weights / (1 - Randomness(1).uniform(points.x, len(points.x)))).topk(count + 1)
    kept = top.indices[:-1]
    weights = points.weights[kept].clamp_min(top.values[-1])
    return Points(points.x[kept], weights * (weights.sum() / weights.square().sum()))


@dataclass(frozen=True)
class _Judge:
    """Compares candidates on held-out points, of these weights."""

    weights: Tensor
    worth: float

    def gain(self, new: _Candidate, old: _Candidate) -> float:
        gaps = (new.logs - old.logs).clamp(-_OUTLIER, _OUTLIER)
        return float(self.weights @ gaps / self.weights.sum())

    def beats(self, new: _Candidate, old: _Candidate) -> bool:
        """Whether the gain is worth having, and above its own standard error."""
        gain, gaps = self.gain(new, old), (new.logs - old.logs).clamp(-_OUTLIER, _OUTLIER)
        error = (self.weights * (gaps - gain)).norm() / self.weights.sum()
        return gain > max(self.worth, float(error))


def _folds(points: Points) -> list[Tensor]:
    """Masks [N] of the points to hold out in turn."""
    order = Randomness().uniform(points.x, len(points.x)).argsort()
    # Dealt in order of weight, so that every fold gets its share of the heavy points.
    order = order[points.weights[order].argsort(stable=True)]
    fold = order.argsort() % _FOLDS
    # An outlier that the search never fitted would upset the last fit, to all the points.
    scores = ((points.x - points.x.mean(0)) / points.x.std(0)).abs()
    fold[scores.argmax(0)[scores.amax(0) > _FAR]] = -1
    turns = math.ceil(_ENOUGH_HELD * _FOLDS / float(points.weights.sum()))
    return [fold == turn for turn in range(min(turns, _FOLDS))]


class _Search:
    def __init__(self, kernels: tuple[Kernels, ...], points: Points, held: Tensor) -> None:
        self.kernels, self.held = kernels, points.x[held]
        self.training = Points(points.x[~held], points.weights[~held])
        self.judge = _Judge(points.weights[held], _WORTH * len(kernels))

    def _look(
        self, posterior: Posterior, matrix: Tensor, points: Points, mixed: list[int]
    ) -> _Candidate:
        """The chain for a posterior, with the smoothing that suits the held-out points best."""
        statistics = posterior.statistics(self.kernels, matrix, points)
        chains = {prior: statistics.chain(prior) for prior in _PRIORS}
        options = [
            _Candidate(c, prior, mixed, c.log_prob(self.held)) for prior, c in chains.items()
        ]
        return max(options, key=lambda option: self.judge.gain(option, options[0]))

    def _doubled(self, smaller: _Candidate, posterior: Posterior, points: Points) -> _Candidate:
        """Split every state, and step for as long as the held-out points gain by it."""
        matrix, mixed = smaller.chain.matrix, smaller.mixed
        posterior = posterior.split(points.x @ matrix.T, points.weights)
        best = self._look(posterior, matrix, points, mixed)
        del posterior
        for _ in range(_MAX_LOOKS):
            chain = best.stepped(points, _STEPS - 1)
            new = self._look(chain.posterior(points.x), chain.matrix, points, mixed)
            gain = self.judge.gain(new, best)
            best = new if gain > 0 else best
            if gain < self.judge.worth / 2:
                break
        return best

    def _ladder(
        self, one: Posterior, mixed: list[int], rivals: list[_Candidate]
    ) -> list[_Candidate]:
        """Ranks 1, 2, 4, …, while they beat the lower ones, and `rivals` of up to twice theirs."""
        d, points, idle = len(self.kernels), self.training, 0
        found = [self._look(one, unmixing.whitening(points, mixed), points, mixed)]
        most = min(_MAX_RANK, float(points.weights.sum()) / _POINTS_PER_STATE)
        while (rank := 2 * found[-1].chain.rank) <= most and idle < _PATIENCE:
            points = _thinned(points, _MOST_NUMBERS // (d * rank))
            new = self._doubled(found[-1], found[-1].chain.posterior(points.x), points)
            others = found + [rival for rival in rivals if rival.chain.rank <= 2 * rank]
            idle = 0 if all(self.judge.beats(new, other) for other in others) else idle + 1
            found.append(new)
        return found

    def ladders(self) -> list[list[_Candidate]]:
        """Mixtures, then chains, each along the user's axes and then in a frame of its own."""
        d, opened = len(self.kernels), [k.line.basis.kind == "open" for k in self.kernels]
        frames = [[], [k for k in range(d) if opened[k]]] if sum(opened) > 1 else [[]]
        ones = [torch.ones_like(self.training.x[:, :1])] * d
        found = [self._ladder(Posterior(ones), mixed, []) for mixed in frames]
        for mixed in frames if d > 1 else []:  # these are costly, and go on only while they lead
            one = ChainPosterior(ones, [ones[0][:1]] * d, ones, ones)
            found.append(self._ladder(one, mixed, [fit for ladder in found for fit in ladder]))
        return found


def _pooled(ladders: tuple[list[_Candidate], ...]) -> list[_Candidate]:
    """One ladder from the same in every fold. Where a fold stopped early, its last rung serves."""
    longest = max(ladders, key=len)
    return [
        replace(fit, logs=torch.cat([ladder[: rung + 1][-1].logs for ladder in ladders]))
        for rung, fit in enumerate(longest)
    ]


def chosen(kernels: tuple[Kernels, ...], points: Points) -> tuple[Chain, Statistics]:
    """The chain of lowest rank that no other clearly beats, refitted to all the points, and their
    statistics under it."""
    some = _thinned(points, _MOST_POINTS)
    searches = [_Search(kernels, some, held) for held in _folds(some)]
    judge = replace(searches[0].judge, weights=torch.cat([s.judge.weights for s in searches]))
    found = [fit for same in zip(*(s.ladders() for s in searches)) for fit in _pooled(same)]
    found.sort(key=lambda candidate: (candidate.chain.rank, len(candidate.mixed)))
    best = found[0]
    for candidate in found:
        best = candidate if judge.gain(candidate, best) > 0 else best
    choice = next(candidate for candidate in found if not judge.beats(best, candidate))
    points = _thinned(points, _MOST_NUMBERS // (len(kernels) * choice.chain.rank))
    chain = choice.stepped(points, _STEPS)
    return chain, chain.posterior(points.x).statistics(kernels, chain.matrix, points)
