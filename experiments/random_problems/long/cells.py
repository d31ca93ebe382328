"""One variable as a Markov chain on cells, whose small probabilities keep their relative accuracy.

With φ′ = −f/D the flux is −e^−φ (e^φ D u)′. Its central difference gives positive rates, and an
error in even powers of the cells' width. Time passes by squaring a stochastic matrix, so nothing
is ever subtracted.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.special import expit, logit

from experiments.random_problems.model import Model

_TAYLOR_TERMS = 18  # enough for one jump in a step
_NEGLIGIBLE = 1e-140  # products of such entries would be denormal, and slow
_MIXED = 1e-14  # columns this close are all the stationary law
_DEGREE = 7  # of the splines through the cells
_STEEPEST = 10.0  # kT in half a cell. Mass on such a slope leaves at once, however steep it is.
_FOREVER = 1e30


@dataclass(frozen=True)
class Span:
    """The range of x, as that of s in [0, 1]. With a `top`, s is even in log x/(top − x)."""

    low: float
    high: float
    top: float | None = None

    def place(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and dx/ds."""
        if self.top is None:
            return self.low + (self.high - self.low) * s, np.full_like(s, self.high - self.low)
        first, last = logit(np.array([self.low, self.high]) / self.top)
        y = first + (last - first) * s
        return self.top * expit(y), self.top * (last - first) * expit(y) * expit(-y)


def coefficients(model: Model, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f and D, in the shape of x."""
    points = torch.from_numpy(x.reshape(-1, 1))
    time = points.new_tensor(t)
    return tuple(
        c(time, points).numpy().reshape(x.shape) for c in (model.drift, model.diffusion_at)
    )


class Cells:
    """`count` cells of a span. A law is their masses, and last the mass that has been absorbed."""

    def __init__(self, model: Model, span: Span, count: int) -> None:
        self.model, self.span, self.count = model, span, count
        self.s = (np.arange(count) + 0.5) / count
        self.x, stretch = span.place(self.s)
        self.widths = stretch / count

    def start(self) -> np.ndarray:
        """A point is spread by the weights that interpolate to it."""
        start, (axis,) = self.model.start, self.model.axes
        mean, deviation = float(start.means), float(start.factors)
        if start.shape == "point":
            masses = make_interp_spline(self.x, np.eye(self.count), _DEGREE)(mean)
        else:
            images = (axis.high - axis.low) * np.arange(-1, 2) if axis.periodic else np.zeros(1)
            bells = np.exp(-(((self.x - mean - images[:, None]) / deviation) ** 2) / 2).sum(0)
            masses = bells * self.widths / (deviation * math.sqrt(2 * math.pi))
        return np.append(masses, 0)

    def density(self, laws: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The densities `[K, N]` of `laws` `[K, count + 1]`, at `s` `[N]`."""
        spline = make_interp_spline(self.s, laws[:, :-1] * self.count, _DEGREE, axis=1)
        return spline(s) / self.span.place(s)[1]

    def evolve(self, laws: np.ndarray, durations: Sequence[float], t: float = 0.0) -> np.ndarray:
        """`laws` `[count + 1, …]` after each duration, under the coefficients at the time t."""
        jumps, step = self._jumps(t)
        wholes, parts = zip(*(divmod(min(d, _FOREVER), step) for d in durations))
        digits = [int(whole) for whole in wholes]
        results = [_poisson(jumps, part / step, laws) for part in parts]
        for matrix in _squares(jumps):
            mixed = np.ptp(matrix, axis=1).max() < _MIXED
            for k, left in enumerate(digits):
                if left % 2 or (left and mixed):
                    results[k] = matrix @ results[k]
            digits = [left // 2 for left in digits]
            if mixed or not any(digits):
                break
        return np.stack(results)

    def slowest_time(self) -> float:
        """Roughly 1/|λ| for the slowest mode that decays, from trace exp(tA) = 1 + Σ exp(λt)."""
        jumps, step = self._jumps(0.0)
        rests = enumerate(np.trace(matrix) - 1 for matrix in _squares(jumps))
        k, rest = next((k, rest) for k, rest in rests if rest < 0.3)
        return step * 2.0**k / -math.log(max(rest, 0.01))

    def _jumps(self, t: float) -> tuple[sparse.csr_array, float]:
        """The stochastic matrix I + step·A, and the step, which is a power of two."""
        n, (axis,) = self.count, self.model.axes
        nodes, weights = np.polynomial.legendre.leggauss(4)
        here, diffusion = np.arange(n), coefficients(self.model, t, self.x)[1]
        rates, targets = [], []
        for side, end in zip((-1, 1), axis.ends):
            half = side / (2 * n)
            x, stretch = self.span.place(self.s[:, None] + half * (nodes + 1) / 2)
            fall = (np.divide(*coefficients(self.model, t, x)) * stretch) @ weights * half / 2
            fall = fall.clip(-_STEEPEST, _STEEPEST)
            distance = self.span.place(self.s + half)[1] / n
            rate, target = diffusion * np.exp(fall) / (distance * self.widths), (here + side) % n
            if not axis.periodic:
                outer = 0 if side < 0 else -1
                rate[outer] *= 2 if end == "absorbing" else 0  # the wall is half a cell away
                target[outer] = n
            rates.append(rate)
            targets.append(target)
        step = 2.0 ** -math.ceil(math.log2(sum(rates).max()))
        entries = np.concatenate([step * rates[0], step * rates[1], 1 - step * sum(rates), [1]])
        sink = n if "absorbing" in axis.ends else 0  # unused, it must not be a second steady state
        places = np.concatenate([*targets, here, [sink]]), np.concatenate([here, here, here, [n]])
        return sparse.csr_array((entries, places), shape=(n + 1, n + 1)), step


def _poisson(jumps: sparse.csr_array, mean: float, laws: np.ndarray) -> np.ndarray:
    """exp(mean·(jumps − I)) laws, for a mean up to one."""
    total = laws
    for k in range(_TAYLOR_TERMS, 0, -1):
        total = laws + jumps @ total * (mean / k)
    return total * math.exp(-mean)


def _squares(jumps: sparse.csr_array) -> Iterator[np.ndarray]:
    """The transition matrices over 1, 2, 4, … steps. Rounding may not add to a column's sum."""
    matrix = _poisson(jumps, 1.0, np.eye(jumps.shape[0]))
    while True:
        matrix[matrix < _NEGLIGIBLE] = 0
        matrix /= matrix.sum(0)
        yield matrix
        matrix = matrix @ matrix
