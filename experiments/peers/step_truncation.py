"""Step-truncation on tntorch in fixed coordinates, for the paper's three-dimensional problems.

The operator is written out as a sum of separable terms, as a user of tntorch would write it.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import tntorch
import torch
from torch import Tensor

from experiments.peers.spectral import Axis
from torchflow.problems import Problem
from torchflow.problems.quadrature import Bounds

# tntorch's rounding has absolute cut-offs, so the train is kept far above them.
_GAIN = 1e8


@dataclass(frozen=True)
class TrainFunction:
    """Cores `[r, n, r']` of the values at the nodes of `axes`."""

    axes: Sequence[Axis]
    cores: Sequence[Tensor]

    @property
    def ranks(self) -> list[int]:
        return [1] + [core.shape[2] for core in self.cores]

    def __call__(self, x: Tensor) -> Tensor:
        """Spectral interpolation at `[N, d]`."""
        row = x.new_ones(len(x), 1, 1)
        for axis, core, column in zip(self.axes, self.cores, x.T):
            row = row @ torch.einsum("pn,anb->pab", axis.cardinals(column), core)
        return row.flatten()


def step_truncation(
    problem: Problem,
    bounds: Bounds,
    points: int | Sequence[int],
    dt: float,
    tol: float,
    method: str = "rk4",
    algorithm: str = "eig",
) -> TrainFunction:
    """The solution at the final time, by "rk4" or "ab2", rounded to the relative tolerance `tol`.

    `algorithm` is tntorch's: "eig" is much faster than its default "svd", down to a `tol` of 1e-7.
    """
    if method not in ("rk4", "ab2"):
        raise ValueError(f"method must be 'rk4' or 'ab2', got {method!r}")
    counts = [points] * len(bounds) if isinstance(points, int) else points
    axes = [Axis(*box, n, "fourier") for box, n in zip(bounds, counts, strict=True)]
    terms = _separable_terms(problem, axes)
    duration = problem.times[-1] - problem.times[0]
    steps = math.ceil(duration / dt - 1e-9)
    h = duration / steps

    def rounded(train: tntorch.Tensor, eps: float = tol) -> tntorch.Tensor:
        train.round_tt(eps=eps, algorithm=algorithm)
        return train

    def increment(u: tntorch.Tensor) -> tntorch.Tensor:
        """h · (right-hand side), rounded only as finely as adding it to u requires."""
        parts = (
            tntorch.Tensor([term[i] @ c if i in term else c for i, c in enumerate(u.cores)])
            for term in terms
        )
        return h * rounded(functools.reduce(operator.add, parts), tol / math.sqrt(h))

    def rk4(u: tntorch.Tensor, k1: tntorch.Tensor) -> tntorch.Tensor:
        k2 = increment(rounded(u + 0.5 * k1))
        k3 = increment(rounded(u + 0.5 * k2))
        k4 = increment(rounded(u + k3))
        return rounded(u + (1 / 6) * (k1 + k4) + (1 / 3) * (k2 + k3))

    u, before = _GAIN * _start(problem, axes), None
    for _ in range(steps):
        now = increment(u)
        if method == "rk4" or before is None:
            u = rk4(u, now)
        else:
            u = rounded(u + 1.5 * now + (-0.5) * before)
        before = now
    return TrainFunction(axes, [u.cores[0] / _GAIN, *u.cores[1:]])


def _start(problem: Problem, axes: Sequence[Axis]) -> tntorch.Tensor:
    """Both starts are products of Gaussians."""
    cores = [
        torch.distributions.Normal(mean, deviation).log_prob(axis.nodes).exp().view(1, -1, 1)
        for axis, mean, deviation in zip(axes, problem.initial.mean, problem.initial.stddev)
    ]
    return tntorch.Tensor(cores)


def _separable_terms(problem: Problem, axes: Sequence[Axis]) -> list[dict[int, Tensor]]:
    """Each term maps an axis to the matrix that acts on it; other axes are left alone."""
    signs = {"liouville_3d": 1.0, "fokker_planck_3d": -1.0}
    if problem.name not in signs:
        raise ValueError(f"the operator is written out for {list(signs)}, got {problem.name!r}")
    sign, x = signs[problem.name], [axis.nodes for axis in axes]
    first, second = zip(*(axis.derivatives() for axis in axes))
    terms = [
        {0: sign * first[0], 1: x[1].diag()},
        {1: -sign * first[1], 0: x[0].diag()},
        {2: sign * first[2], 1: x[1].diag()},
    ]
    if problem.name == "fokker_planck_3d":
        for i, j in ((0, 1), (1, 2), (2, 0)):
            terms.append({i: second[i] / 4, j: torch.exp(-(x[j] ** 2)).diag()})
    return terms
