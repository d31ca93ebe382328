"""The mean and covariance of an orbit of radius 7,000 km, from ±1 km and ±1 m/s: their time over
the solve's, and their error in the worst direction, against Kepler's closed form."""

import math
import time
from collections.abc import Sequence

import torch
from scipy.special import roots_hermitenorm
from torch import Tensor
from torch.distributions import MultivariateNormal

from experiments.common import make_parser, positive, report, table
from torchflow import CoordinateFlowSolver, Liouville
from torchflow.problems.gaussians import tensor

GRAVITY, RADIUS = 398_600.4418, 7000.0  # km³/s² and km
SPEED = math.sqrt(GRAVITY / RADIUS)
PERIOD = 2 * math.pi * RADIUS / SPEED
START = MultivariateNormal(
    tensor([RADIUS, 0, 0, 0, SPEED, 0]), scale_tril=tensor([1, 1, 1, 1e-3, 1e-3, 1e-3]).diag()
)
_NODES = 7  # on each axis of the reference's rule
_CORRECTIONS = 8  # by Newton's method, to the anomaly of a nearly circular orbit


def drift(t: Tensor, x: Tensor) -> Tensor:
    r = x[:, :3]
    return torch.cat([x[:, 3:], -GRAVITY * r * r.square().sum(1, keepdim=True) ** -1.5], 1)


def kepler(x: Tensor, t: float) -> Tensor:
    """States [N, 6] a time t later, by Lagrange's coefficients."""
    position, velocity = x.chunk(2, 1)
    first = position.norm(dim=1, keepdim=True)
    axis = 1 / (2 / first - velocity.square().sum(1, keepdim=True) / GRAVITY)
    rate = (GRAVITY / axis**3).sqrt()
    cos, sin = 1 - first / axis, (position * velocity).sum(1, keepdim=True) / (rate * axis**2)
    anomaly = rate * t
    for _ in range(_CORRECTIONS):
        radius = axis * (1 - cos * anomaly.cos() + sin * anomaly.sin())
        excess = anomaly - cos * anomaly.sin() + sin * (1 - anomaly.cos()) - rate * t
        anomaly = anomaly - excess * axis / radius
    drop = axis * (1 - anomaly.cos())
    later = (1 - drop / first) * position + (t - (anomaly - anomaly.sin()) / rate) * velocity
    pull = rate * axis**2 * anomaly.sin() / (radius * first)
    return torch.cat([later, (1 - drop / radius) * velocity - pull * position], 1)


def true_moments(t: float) -> tuple[Tensor, Tensor]:
    """By the full Gauss-Hermite rule."""
    z, weights = (torch.cartesian_prod(*[tensor(part)] * 6) for part in roots_hermitenorm(_NODES))
    x, weights = kepler(START.mean + z * START.stddev, t), weights.prod(1)
    return weights @ x / weights.sum(), torch.cov(x.T, correction=0, aweights=weights)


def errors(found: Sequence[Tensor], truth: Sequence[Tensor]) -> tuple[float, float]:
    """Of a mean and a covariance, in the worst direction's own deviation and variance."""
    white = torch.linalg.inv(torch.linalg.cholesky(truth[1]))
    mean, covariance = white @ (found[0] - truth[0]), white @ (found[1] - truth[1]) @ white.T
    return float(mean.norm()), float(torch.linalg.matrix_norm(covariance, 2))


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("--tol", type=positive, default=1e-3, help="of the solve")
    parser.add_argument("--turns", type=positive, nargs="+", default=(1, 10), help="of each run")
    args, rows = parser.parse_args(argv), []
    solver = CoordinateFlowSolver(Liouville(drift), tol=args.tol)
    solver(START, [0, PERIOD / 100])[-1].mean()  # so that no timing includes a first call
    for turns in args.turns:
        began = time.process_time()
        u = solver(START, [0, turns * PERIOD])[-1]
        solve = time.process_time() - began
        found = u.mean(), u.covariance()
        ratio = (time.process_time() - began) / solve - 1
        misses = (f"{e / args.tol:.2g}" for e in errors(found, true_moments(turns * PERIOD)))
        rows.append((f"{turns:g}", f"{solve:.2f}", f"{ratio:.2f}", *misses))
    header = "turns", "solve, s", "both moments / solve", "mean / tol", "covariance / tol"
    report(table(header, rows), args.logdir / "orbit_moments.md")


if __name__ == "__main__":
    main()
