"""Measures of error, applied alike to torchflow's fields and to the peers' answers."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from experiments.peers import full_grid
from experiments.references import BOXES, relative_error
from torchflow.problems import Observable, Problem

Metric = Callable[[Problem, Any], float]

# Wider and finer than any grid that competes.
_FINE_GRID: dict[str, Any] = {
    "bounds": [(-8.5, 7.5), (-6.5, 8), (-9, 8.5)],
    "points": (72, 84, 64),
    "basis": "fourier",
    "dt": 1 / 150,
}
_FINE_ERROR = 2e-7
# Measuring must not set a case's peak memory.
_CHUNK = 1000


def known_error(problem: Problem, u: Any) -> float:
    """The relative L² error; without a pointwise answer, the largest error of an observable."""
    if problem.quadrature is not None:
        return problem.error(u)
    return max(abs(observable(u) - observable.value) for observable in problem.observables.values())


def model_error(cache: Path, problem: Problem, u: Any) -> float:
    """A planar model's relative L² error, by a reference in `cache`; otherwise `moment_error`."""
    if problem.name in BOXES:
        return relative_error(problem.name, u, cache)
    return moment_error(problem, u)


def moment_error(problem: Problem, u: Any) -> float:
    """The largest error of a known mean or variance, in standard deviations."""
    found = {"mean": u.mean(), "variance": u.covariance().diagonal()}
    errors = [
        abs(float(found[kind][i]) - known.value) / unit
        for kind, i, known, unit in _moments(problem)
    ]
    return float(torch.tensor(errors).max())  # unlike Python's max, this keeps a NaN


def moment_uncertainty(problem: Problem) -> float:
    """What `moment_error` may give for the true solution."""
    return max(known.uncertainty / unit for _, _, known, unit in _moments(problem))


def _moments(problem: Problem) -> Iterator[tuple[str, int, Observable, float]]:
    """Each known moment, with the change in it that moves the mean or the deviation σ by σ."""
    for name, known in problem.observables.items():
        kind, axis = name.split()
        variance = problem.observables[f"variance {axis}"].value
        yield kind, int(axis), known, variance**0.5 if kind == "mean" else 2 * variance


def covariance_error(problem: Problem, u: Any) -> float:
    """The covariance's relative error, for a problem whose answer is a Gaussian."""
    reference = problem.reference
    assert reference is not None
    precision = torch.autograd.functional.hessian(
        lambda x: -reference(problem.times[-1], x).log(),
        torch.zeros(problem.dimension, dtype=torch.float64),
    )
    truth = torch.linalg.inv(precision)
    return float((u.covariance() - truth).norm() / truth.norm())


def uniform_error(problem: Problem) -> Metric:
    """The L∞ error of one of the paper's three-dimensional problems.

    Without a closed form it is taken on a lattice, against a fine grid. The stored points alone
    would reward a box that holds them and cuts off the rest of the density.
    """
    if problem.reference is not None:
        return Problem.max_error
    fine = full_grid(problem, **_FINE_GRID)
    if (error := problem.max_error(fine)) > _FINE_ERROR:
        raise RuntimeError(f"the fine grid errs by {error:.1e} at the stored points")
    points = torch.cartesian_prod(*(axis.nodes[::2] for axis in fine.axes))
    return partial(_largest_gap, points, fine.values[::2, ::2, ::2].flatten())


def _largest_gap(points: Tensor, truth: Tensor, problem: Problem, u: Any) -> float:
    return float((torch.cat([u(chunk) for chunk in points.split(_CHUNK)]) - truth).abs().max())
