"""A random problem's reference, kept on disk, and the distance of any function from it."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from experiments.random_problems.embedding import Units
from experiments.random_problems.galerkin import GridValues, outer, step_times
from experiments.random_problems.lines import Line, gauss, line
from experiments.random_problems.long.problem import LongProblem, LongReference, long_reference
from experiments.random_problems.model import Interval, Model
from experiments.random_problems.problem import TRUSTED, RandomProblem
from experiments.random_problems.refinement import Refined, refine
from experiments.references import CACHE, save

VERSION = 1  # of the method. Raise it with any change to the lines or the refinement.

# Quadrature points to a node, by dimension: an error may be finer than the reference.
_DENSITY = {1: 4.0, 2: 1.5, 3: 1.2}
# Panels on each side of an open axis's box end this many of its widths away.
_OUTSKIRTS = np.array([0, 0.1, 0.3, 1, 3])
_PANEL_POINTS = 5
_MOST_POINTS = 60_000  # more than these are sampled
_SAMPLES = 16_000
# Samples follow powers of the reference, in these shares. The low powers visit its tails, and all
# the space beyond them.
_SHARES = {2.0: 0.6, 1.0: 0.3, 0.3: 0.08, 0.0: 0.02}
_CHUNK = 4000


@dataclass(frozen=True)
class Reference:
    """Each block's solution, and the sum of their gaps to the next coarser grids."""

    problem: RandomProblem
    blocks: Sequence[GridValues]
    gap: float

    @property
    def converged(self) -> bool:
        return self.gap <= TRUSTED * self.problem.tol

    def __call__(self, x: Tensor) -> Tensor:
        """The true values `[N]` at points `[N, d]` in the user's units."""
        units = self.problem.final_units
        parts = units.inward(x).split([len(block.lines) for block in self.blocks], -1)
        values = math.prod(block(z.numpy()) for block, z in zip(self.blocks, parts))
        return torch.as_tensor(values) / units.volume

    @torch.no_grad()
    def error(self, u: Callable[[Tensor], Tensor]) -> float:
        """‖u − truth‖₂ / ‖truth‖₂, over the reference's box and three widths beyond each side.

        In one and two dimensions it is a quadrature. A larger rule is sampled, with a fixed seed.
        """
        rules = [_Rule.around(*pair) for pair in zip(self.problem.blocks, self.blocks)]
        norm = math.prod(float(rule.weights @ rule.values**2) for rule in rules)
        if len(rules) > 1 or len(rules[0].weights) > _MOST_POINTS:
            generator = np.random.default_rng(0)
            rules = [rule.sampled(generator) for rule in rules]
            norm *= _SAMPLES
        z = torch.from_numpy(np.hstack([rule.points() for rule in rules]))
        weights = math.prod(rule.weights for rule in rules)
        gaps = _natural(u, self.problem.final_units, z) - math.prod(rule.values for rule in rules)
        return math.sqrt(np.sum(weights * gaps**2) / norm)


def reference(
    problem: RandomProblem, cache: Path | str | None = CACHE
) -> Reference | LongReference:
    """The problem's reference, from the directory `cache` if it is there. `None` keeps nothing."""
    if isinstance(problem, LongProblem):
        return long_reference(problem, cache)
    tol = problem.tol / len(problem.blocks)
    found = []
    for model in problem.blocks:
        name = f"{problem.family}-{problem.seed}-{_fingerprint(model, tol)}.npz"
        found.append(
            refine(model, tol) if cache is None else _cached(model, tol, Path(cache) / name)
        )
    return Reference(problem, [block.u for block in found], sum(block.gap for block in found))


@dataclass(frozen=True)
class _Rule:
    """Some points of a mesh by their flat `index`, with weights and the reference's values."""

    coordinates: Sequence[np.ndarray]
    index: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    @classmethod
    def around(cls, model: Model, u: GridValues) -> "_Rule":
        density = _DENSITY[len(u.lines)]
        points, weights = zip(*(_covering(a, ln, density) for a, ln in zip(model.axes, u.lines)))
        values = u.on_mesh(points).ravel()
        return cls(points, np.arange(len(values)), outer(weights).ravel(), values)

    def sampled(self, generator: np.random.Generator) -> "_Rule":
        """Points drawn at random, each weighted to estimate the whole integral by itself."""
        odds = np.zeros_like(self.weights)
        for power, share in _SHARES.items():
            mass = self.weights * np.abs(self.values) ** power if power else np.ones_like(odds)
            odds += share * mass / mass.sum()
        index = generator.choice(len(odds), _SAMPLES, p=odds)
        return _Rule(self.coordinates, index, self.weights[index] / odds[index], self.values[index])

    def points(self) -> np.ndarray:
        places = np.unravel_index(self.index, [len(x) for x in self.coordinates])
        return np.stack([x[k] for x, k in zip(self.coordinates, places)], -1)


def _covering(axis: Interval, ln: Line, density: float) -> tuple[np.ndarray, np.ndarray]:
    rules = [ln.quadrature(density)]
    if axis.open:
        low, high = ln.edges[0], ln.edges[-1]
        for edges in (low - (high - low) * _OUTSKIRTS[::-1], high + (high - low) * _OUTSKIRTS):
            rules.append(gauss(tuple(edges), [_PANEL_POINTS] * (len(edges) - 1)))
    points, weights = map(np.concatenate, zip(*rules))
    return points, weights


def _natural(u: Callable[[Tensor], Tensor], units: Units, z: Tensor) -> np.ndarray:
    """The values of a density over the user's coordinates, as one over the blocks'."""
    values = torch.cat([u(x).to(z) for x in units.outward(z).split(_CHUNK)])
    if values.shape != (len(z),):
        raise ValueError(f"u must map [N, d] to [N], but gave {values.ndim} dimensions")
    return (values * units.volume).numpy()


def _cached(model: Model, tol: float, path: Path) -> Refined:
    if not path.exists():
        found = refine(model, tol)
        save(path, values=found.u.values, boxes=found.boxes, points=found.points, gap=found.gap)
    with np.load(path) as stored:
        boxes, points = list(map(tuple, stored["boxes"].tolist())), stored["points"].tolist()
        u = GridValues(list(map(line, model.axes, boxes, points)), stored["values"])
        return Refined(u, boxes, points, float(stored["gap"]))


def _fingerprint(model: Model, tol: float) -> str:
    """A hash of what the model computes, so that no edit of the generator meets a stale file."""
    d = len(model.axes)
    x = torch.linspace(-1.9, 2.0, 5 * d, dtype=torch.float64).view(d, 5).T
    samples = [model.start.weights, model.start.means, model.start.factors]
    for t in x.new_tensor(step_times(model, 2)[1::2]):
        samples += [model.drift(t, x), model.matrix_at(t, x)]
        samples += [] if model.rate is None else [model.rate(t, x)]
    numbers = [model.end, math.log(tol), *torch.cat([s.flatten() for s in samples]).tolist()]
    numbers += [z for axis in model.axes for z in (axis.low, axis.high, *axis.breaks)]
    words = VERSION, model.advective, model.start.shape, [axis.ends for axis in model.axes]
    return hashlib.sha256(f"{words} {[f'{z:.6f}' for z in numbers]}".encode()).hexdigest()[:10]
