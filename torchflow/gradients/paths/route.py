"""Sample batches of paths until the gradient's standard error is small enough.

The first batches are taken again with steps twice as long and the same noise. The difference is
extrapolated away, and if it is large the steps are halved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.calculus import pull, tracked
from torchflow.control.paths import WeightedPaths, stratified_draws
from torchflow.fields import functional
from torchflow.fields.expansion import Expansion, rescaled
from torchflow.fields.functional import Integral, Logs, Other, Quadratic, Term, Values
from torchflow.fields.statistics import closed_form, integrals
from torchflow.fields.statistics.sampling import PROBES
from torchflow.fields.statistics.signs import is_one_signed
from torchflow.gradients import breaks
from torchflow.gradients.paths.backward import Backward, Ends
from torchflow.gradients.paths.forward import Forward
from torchflow.gradients.paths.noise import BLOCK, PAIRS, SEEDS, Batch, Block, Stepper
from torchflow.gradients.paths.score import Score
from torchflow.gradients.problem import Answer, Problem, relative, tolerance
from torchflow.randomness import Randomness

_MAX_STEPS = 4096  # of the pilot paths, which choose the steps
_FEWEST, _COUPLED = 6, 3  # batches in all, and of those the ones repeated with coarse steps
_MAX_WORK = 8_000_000  # steps of all paths, about a minute's
_MODEST = 0.125  # of that work: what is spent if all of it would not reach the tolerance
# A likelihood's gradient shrinks as a fit goes on, and its noise does not. So many paths for each
# datum make that noise about the data's own, and only a tolerance under this one buys much more.
_PER_DATUM, _USUAL = 8, tolerance(1e-3)
_MOST_DATA = 8192  # that count for this: a marginal has many points for each datum
_HALVINGS = 3  # of the steps, while their bias is too large
_UNCORRECTED = 0.25  # of the steps' bias: about what extrapolation leaves
_SMOOTH = 0.05  # the most that a smooth integrand's differences may be off its gradient
_DIFFERENCE = 0.02  # of a width: the step of those differences
_FAR = 4.0  # widths beyond the typical distance from the mean, past which a point is an outlier
_SKIPPED = 0.25  # of the tolerance: the share of the time that backward paths may leave out
_GRADED = 30.0  # the longest step over the first, past which the start counts as narrow

# From blocks, a seed and whether the steps are coarse, to a batch; and the blocks.
Sampler = tuple[Callable[[list[Block], int, bool], Batch], list[Block]]


def _smooth(term: Integral | Quadratic, u: Expansion, stepper: Stepper) -> bool:
    """Whether the integrand's gradient accounts for its differences, as it does not at a jump."""
    if isinstance(term, Quadratic) and stepper.region.free:
        return True
    x = stratified_draws(u, 2 * PAIRS).double()
    step = _DIFFERENCE * stepper.widths * Randomness().normal(x, *x.shape)
    try:
        with torch.enable_grad():
            exact = (pull(term.g(point := tracked(x)), point, x.new_ones(()), False) * step).sum(1)
    except RuntimeError:  # NumPy, say
        return False
    ahead, behind = (term.g(stepper.region.folded(point)) for point in (x + step, x - step))
    return bool(((ahead - behind) / 2 - exact).abs().sum() < _SMOOTH * exact.abs().sum())


def _near(term: Values | Logs, u: Expansion, stepper: Stepper) -> list[Term]:
    """The term without its outliers, at which the score is unknown."""
    if isinstance(term, Values):
        term = Logs(term.x, term.weights * rescaled(u(term.x.to(u.chart.like)), 0.0))
    if closed_form.is_gaussian(u):
        return [term]
    factor, d = torch.linalg.cholesky(integrals.covariance(u)), u.chart.dimension
    offsets = stepper.region.folded(term.x.to(factor)) - integrals.mean(u)
    distances = torch.linalg.solve_triangular(factor, offsets.T, upper=False).norm(dim=0)
    return term.within(distances < math.sqrt(d) + _FAR, u)


def _steps(problem: Problem) -> list[list[float]] | None:
    """In each interval, the ends of the coarse steps: every second of the pilot paths'."""
    pilots, found = WeightedPaths(problem.plan, problem.fields[0], problem.times[0], PROBES), []
    for a, b in problem.intervals:
        before = len(pilots.times)
        if not pilots.advance(b, _MAX_STEPS):
            return None
        times = list(dict.fromkeys([a, *pilots.times[before:]]))
        found.append([*times[:-2:2], b] if len(times) > 2 else times)
    return found


def _halved(steps: list[list[float]]) -> list[list[float]]:
    return [[t for a, b in pairwise(ts) for t in (a, (a + b) / 2)] + ts[-1:] for ts in steps]


def _without_first_steps(problem: Problem, steps: list[list[float]]) -> list[list[float]]:
    """From a very narrow start, the first steps add much variance and next to no gradient."""
    brief = _SKIPPED * tolerance(problem.plan.tol) * min(map(problem.elapsed, problem.due))
    lengths = [abs(b - a) for a, b in pairwise(steps[0])]
    if _GRADED * lengths[0] > max(lengths):
        return steps
    needed = problem.start or not problem.plan.model.autonomous
    skipped = 0 if needed else sum(problem.elapsed(t) <= brief for t in steps[0][1:-1])
    return [steps[0][skipped:], *steps[1:]]


def _blocks(problem: Problem, steps: list[list[float]]) -> list[Block]:
    return [
        Block(tuple(times[k : k + BLOCK + 1]), interval)
        for times, interval in zip(steps, problem.intervals, strict=True)
        for k in range(0, len(times) - 1, BLOCK)
    ]


def _standard_error(samples: list[Tensor]) -> float:
    return float(torch.stack(samples).std(0).norm()) / math.sqrt(len(samples))


@dataclass(eq=False)
class _Estimate:
    """The mean over batches, with Richardson's extrapolation: the bias of the fine steps is `share`
    times the change from the coarse ones."""

    problem: Problem
    samplers: list[Sampler]
    known: Tensor  # the part of the gradient that needs no paths
    share: float
    samples: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)
    starts: list[Logs] = field(default_factory=list)
    memories: list[Tensor] = field(default_factory=list)
    moments: list[Tensor] = field(default_factory=list)  # of the starts, for an earlier solve
    paths: int = 0

    def _sample(self, index: int, coarse: bool) -> tuple[Tensor, list[Batch]]:
        batches = [sample(blocks, index * SEEDS, coarse) for sample, blocks in self.samplers]
        through = self.problem.through_start([batch.start for batch in batches])
        return sum((batch.gradient for batch in batches), through + self.known), batches

    def extend(self) -> None:
        gradient, batches = self._sample(index := len(self.samples), False)
        self.samples.append(gradient)
        if index < _COUPLED or _standard_error(self.changes) > _standard_error(self.samples) / 2:
            self.changes.append(self.share * (gradient - self._sample(index, True)[0]))
        self.paths += sum(len(batch.start.x) for batch in batches)
        self.memories += [batch.memory for batch in batches]
        if self.problem.start and self.problem.start.link:
            self.starts += [batch.start for batch in batches]
            u = self.problem.fields[0]
            mean, widths = integrals.mean(u), integrals.covariance(u).diagonal().sqrt()
            z = [((b.start.x - mean) / widths, b.start.weights) for b in batches]
            self.moments.append(
                torch.stack([w @ torch.cat([x, x * x - 1], 1) for x, w in z]).sum(0)
            )

    @property
    def correction(self) -> Tensor:
        return torch.stack(self.changes).mean(0)

    @property
    def gradient(self) -> Tensor:
        return torch.stack(self.samples).mean(0) + self.correction

    @property
    def bias(self) -> float:
        """Of the steps, before it is corrected."""
        squares = float(self.correction.square().sum()) - _standard_error(self.changes) ** 2
        return relative(math.sqrt(max(squares, 0.0)), self.gradient.norm())

    @property
    def noise(self) -> float:
        own = math.hypot(_standard_error(self.samples), _standard_error(self.changes))
        if not self.moments:
            return relative(own, self.gradient.norm())
        earlier = relative(_standard_error(self.moments), torch.stack(self.moments).mean(0).norm())
        return max(relative(own, self.gradient.norm()), earlier)

    @property
    def error(self) -> float:
        return math.hypot(self.noise, self.bias * _UNCORRECTED)

    def converge(self, last: bool, biased: bool) -> bool:
        """Add batches until the error passes or the work is spent. False asks for shorter steps,
        unless this is the `last` try. An estimate that is `biased` in any case gets little work."""
        goal = tolerance(self.problem.plan.tol)
        steps = sum(len(block.times) - 1 for block in self.samplers[-1][1])
        terms = (term for part in self.problem.terms.values() for term in part)
        data = sum(len(term.x) for term in terms if isinstance(term, (Values, Logs)))
        data = min(data, _MOST_DATA)
        while True:
            self.extend()
            if not self.samples[-1].isfinite().all() or not self.changes[-1].isfinite().all():
                return False
            if (count := len(self.samples)) < _COUPLED:
                continue
            left = self.bias * _UNCORRECTED
            if left > max(goal / 2, self.noise / (1 if data else 2)) and not last:
                return False
            work = self.paths * steps / _MAX_WORK
            if data:
                enough = self.paths >= _PER_DATUM * data
                enough &= work > _MODEST * max(_USUAL / goal, 1) ** 2
            else:
                enough = work > _MODEST and (biased or work * (self.noise / goal) ** 2 > 1)
            if count >= _FEWEST and (self.error <= goal or work > 1 or enough):
                return True


def _share(problem: Problem) -> float:
    """The steps are of order 2 under a uniform diffusion, and else of order 1."""
    noise = problem.plan.model.diffusion
    if noise is None or not callable(noise.given):
        return 1 / 3
    x = stratified_draws(problem.fields[0], PROBES)
    values = problem.diffusion(problem.times[0], x)
    return (2 / 3 if problem.noise_learns else 1 / 3) if (values == values[0]).all() else 1.0


def answer(problem: Problem) -> Answer | None:
    model, start = problem.plan.model, problem.fields[0]
    kinds = {line.basis.kind for line in start.chart.lines}
    if not (model.density and kinds <= {"open", "periodic"}):
        return None
    if not ((mass := functional.detached_mass(start)) > 0 and is_one_signed(start)):
        return None
    stepper, total = Stepper(problem), 0.0
    # Autograd drops the delta at a jump, in a forward path's slope and in ∇·D.
    jumps = breaks.jumps(problem.plan, problem.intervals, problem.fields[: max(problem.terms) + 1])
    if model.diffusion and any(one.name == model.diffusion.name for one in jumps):
        return None
    smooth: dict[float, list[Integral | Quadratic]] = {}
    rough: dict[float, Ends] = {}
    for t, terms in problem.due.items():
        for given, u in terms:
            for term in _near(given, u, stepper) if isinstance(given, (Values, Logs)) else [given]:
                assert not isinstance(term, (Values, Other))
                total += 0.0 if isinstance(term, Logs) else term.total
                if isinstance(term, Quadratic) and term.level:
                    continue
                if not (isinstance(term, Logs) or jumps) and _smooth(term, u, stepper):
                    smooth.setdefault(t, []).append(term)
                else:
                    rough.setdefault(t, []).append((term, u))
    earlier: list[Term] = [functional.mass_term(start, total / mass)]
    known = problem.through_start(earlier)
    if not (smooth or rough):
        return Answer("paths", known, 0.0, 0.0, earlier)
    if rough and any(u.chart.frame.kind == "characteristic" for u in problem.fields):
        return None  # each score would take a trajectory back to the start
    if (steps := _steps(problem)) is None:
        return None
    late = _without_first_steps(problem, steps) if rough else steps
    if late is not steps:  # from a narrow start the score changes too fast for the pilots' steps
        steps, late = _halved(steps), _halved(late)
    for halvings in range(_HALVINGS + 1):
        steps, late, samplers = _halved(steps), _halved(late), list[Sampler]()
        if smooth:
            samplers.append(
                (Forward(problem, smooth, mass, stepper).batch, _blocks(problem, steps))
            )
        if rough:
            times = list(dict.fromkeys([problem.times[0], *(t for part in late for t in part)]))
            scores = dict(zip(times, map(Score, problem.solve(times)), strict=True))
            backward = Backward(problem, rough, scores, stepper)
            samplers.append((backward.batch, _blocks(problem, late)))
        found = _Estimate(problem, samplers, known, _share(problem))
        if found.converge(halvings == _HALVINGS, bool(jumps)):
            earlier += [replace(s, weights=s.weights / len(found.samples)) for s in found.starts]
            memory = torch.stack(found.memories).mean(0).abs().max() - 4 / math.sqrt(found.paths)
            answer = Answer(
                "paths", found.gradient, found.error, float(memory), earlier, found.paths
            )
            if not jumps:
                return answer
            doubt = f"{jumps[0]}, at which sample paths converge too slowly to show their bias"
            return replace(answer, error=math.inf, doubt=f"{doubt}. Smooth it, as with tanh")
    return None
