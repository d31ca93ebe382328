"""A model's solution on one full grid, by exponentials in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import count, pairwise

import numpy as np
import torch
from scipy.linalg import expm

from experiments.peers.krylov import propagate
from experiments.random_problems.lines import Line, gauss
from experiments.random_problems.model import Interval, Model

Coefficients = tuple[np.ndarray, np.ndarray, np.ndarray]  # f, D and r, with the grid's axes last

# The fourth-order commutator-free Magnus method: two exponentials, each of half a step, of these
# blends of the operator at the two Gauss times.
_GAUSS_TIMES = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
_BLENDS = 0.5 + math.sqrt(3) / 3, 0.5 - math.sqrt(3) / 3
# A frozen operator meets a wall's condition at the wrong time. The layer that this leaves fades
# within a step, so only the last step matters, and it is halved this many times.
_HALVINGS = 5
_START_DENSITY = 1.5  # quadrature points to a node, for projecting the start
_MOST_WORK, _CALL = 3e8, 3000  # nodes times products; and the nodes that a call costs
_PANELS, _DEVIATIONS = 300, 7.0  # the same for a start that no grid resolves


@dataclass(frozen=True)
class GridValues:
    """A function by its `values` `[n₁, …, n_d]` at the nodes of `lines`."""

    lines: Sequence[Line]
    values: np.ndarray

    def on_mesh(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """The function at every combination of the axes' `coordinates`."""
        return _transform([ln.cardinals(x) for ln, x in zip(self.lines, coordinates)], self.values)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The function at points `[N, d]`."""
        first, *others = (ln.cardinals(column) for ln, column in zip(self.lines, x.T))
        values = np.tensordot(first, self.values, 1)
        for weights in others:
            values = np.einsum("ni,ni...->n...", weights, values)
        return values

    def integral(self) -> float:
        return float((outer([ln.weights for ln in self.lines]) * self.values).sum())

    def distance(self, other: "GridValues") -> float:
        """‖self − other‖₂ / ‖self‖₂ over this function's grid."""
        points, weights = zip(*(ln.quadrature(1.0) for ln in self.lines))
        own, volume = self.on_mesh(points), outer(weights)
        return math.sqrt(
            (volume * (own - other.on_mesh(points)) ** 2).sum() / (volume * own**2).sum()
        )


def solve(model: Model, lines: Sequence[Line], steps: int, tol: float) -> GridValues:
    """The final values. There are `steps` between time breaks, and exponentials err by `tol`."""
    x, u = mesh([ln.nodes for ln in lines]), _project(model, lines)
    products = count()

    def coefficients(time: float) -> Coefficients:
        t = x.new_tensor(time)
        rate = x.new_zeros(len(x)) if model.rate is None else model.rate(t, x)
        f, d, r = (
            np.ascontiguousarray(c.movedim(0, -1).numpy()).reshape(*c.shape[1:], *u.shape)
            for c in (model.drift(t, x), model.matrix_at(t, x), rate)
        )
        return f, d, r

    def advance(u: np.ndarray, frozen: Sequence[np.ndarray], h: float) -> np.ndarray:
        operator = _Operator(lines, model.advective, *frozen)
        if len(lines) == 1:  # small, and with short elements far too stiff for Krylov
            return u @ expm(h * operator(np.eye(len(u))))

        def counted(values: np.ndarray) -> np.ndarray:
            if next(products) * (values.size + _CALL) > _MOST_WORK:
                raise FloatingPointError("the reference is too stiff")
            return operator(values)

        return propagate(counted, u, h, tol * h / model.end)

    if not model.time_breaks:
        return GridValues(lines, advance(u, coefficients(0.0), model.end))
    for begin, end in pairwise(step_times(model, steps, graded=True)):
        early, late = (coefficients(begin + c * (end - begin)) for c in _GAUSS_TIMES)
        for a in _BLENDS:
            u = advance(u, [a * p + (1 - a) * q for p, q in zip(early, late)], (end - begin) / 2)
    return GridValues(lines, u)


def step_times(model: Model, steps: int, graded: bool = False) -> list[float]:
    """Times from zero to the end, with `steps` even steps between breaks."""
    breaks = sorted({0.0, *model.time_breaks, model.end})
    times = [a + (b - a) * k / steps for a, b in pairwise(breaks) for k in range(steps)]
    if graded and any(axis.walled or axis.breaks for axis in model.axes):
        last = model.end - times[-1]
        times += [model.end - last / 2**k for k in range(1, _HALVINGS + 1)]
    return [*times, model.end]


def mesh(coordinates: Sequence[np.ndarray]) -> torch.Tensor:
    """Every combination of the axes' coordinates, `[N, d]`, with the last axis fastest."""
    grids = np.meshgrid(*coordinates, indexing="ij")
    return torch.from_numpy(np.stack(grids, -1).reshape(-1, len(grids)))


def outer(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply.outer, vectors)


class _Operator:
    """The right-hand side with frozen coefficients. Leading axes of u are a batch."""

    def __init__(
        self, lines: Sequence[Line], advective: bool, f: np.ndarray, d: np.ndarray, r: np.ndarray
    ) -> None:
        self.lines, self.advective, self.f = lines, advective, f
        self.convergences = [ln.convergence() for ln in lines]
        self.spreads = [[(j, entry) for j, entry in enumerate(row) if entry.any()] for row in d]
        sponges = np.ix_(*(ln.sponge for ln in lines))
        self.rate = r - sum(sponge * np.abs(speed) for sponge, speed in zip(sponges, f))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        lines, d = self.lines, len(self.lines)
        result = self.rate * u
        slopes = [_along(ln.gradient, i - d, u) for i, ln in enumerate(lines) if self.advective]
        for i, spreads in enumerate(self.spreads):
            if self.advective:
                result -= self.f[i] * slopes[i]
                flux = -sum((entry * slopes[j] for j, entry in spreads), np.zeros_like(u))
            else:
                flux = self.f[i] * u
                for j, entry in spreads:
                    flux -= _along(lines[j].gradient, j - d, entry * u)
            result += _along(self.convergences[i], i - d, flux)
        return _transform([ln.join for ln in lines], result)


def _project(model: Model, lines: Sequence[Line]) -> np.ndarray:
    """The start's moments against the basis. Diffusion soon damps whatever that leaves out."""
    start = model.start
    if start.shape:
        places = zip(model.axes, start.means[0].tolist(), start.factors[0].diagonal().tolist())
        points, weights = zip(*(_atoms(start.shape, *place) for place in places))
        values = np.ones([len(x) for x in points])
    else:
        points, weights = zip(*(ln.quadrature(_START_DENSITY) for ln in lines))
        values = start.distribution().log_prob(mesh(points)).exp().numpy()
    tests = [
        ln.cardinals(x).T * w / ln.weights[:, None] for ln, x, w in zip(lines, points, weights)
    ]
    if start.shape:
        tests = [test if ln.degrees else _localised(test) for ln, test in zip(lines, tests)]
    u = _transform(tests, values.reshape([len(x) for x in points]))
    u = _transform([ln.join for ln in lines], u)
    for index, end in zip((0, -1), model.axes[0].ends):
        if isinstance(end, float):
            u[index] = end
    return u


def _localised(tests: np.ndarray) -> np.ndarray:
    """Without the shortest waves, whose ripples would reach round the whole circle."""
    damping = np.exp(-20 * (2 * np.fft.fftfreq(len(tests))) ** 12)
    return np.fft.ifft(damping[:, None] * np.fft.fft(tests, axis=0), axis=0).real


def _atoms(shape: str, axis: Interval, mean: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and masses that stand for one factor of a start."""
    if shape == "point":
        return np.array([mean]), np.ones(1)
    s, masses = gauss(tuple(np.linspace(-1, 1, _PANELS + 1)), [4] * _PANELS)
    if shape != "uniform":
        s, masses = _DEVIATIONS * s, masses * np.exp(-((_DEVIATIONS * s) ** 2) / 2)
    x = mean + width * s
    if axis.periodic:
        x = axis.low + (x - axis.low) % (axis.high - axis.low)
    return x, masses / masses.sum()


def _transform(matrices: Sequence[np.ndarray | None], u: np.ndarray) -> np.ndarray:
    for axis, matrix in enumerate(matrices, -len(matrices)):
        u = u if matrix is None else _along(matrix, axis, u)
    return u


def _along(matrix: np.ndarray, axis: int, u: np.ndarray) -> np.ndarray:
    """The matrix applied along one axis, counted from the end."""
    if axis == -1:
        return (u.reshape(-1, u.shape[-1]) @ matrix.T).reshape(*u.shape[:-1], -1)
    rows = u.reshape(*u.shape[: axis + 1], -1)
    return (matrix @ rows).reshape(*u.shape[:axis], -1, *u.shape[axis + 1 :])
