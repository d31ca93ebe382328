"""Estimate a density from samples of a mixture of Gaussians, beside scikit-learn's kernel estimate.

The Gaussians have random means and random full covariances. Each estimate's divergence from the
truth is averaged over fresh points. The kernel's width is also chosen on held-out points.
"""

import math
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec

import torch
from torch import Tensor

from experiments.common import count, make_parser, report, table
from torchflow import Field

LogDensity = Callable[[Tensor], Tensor]
WIDTHS = (0.1, 0.14, 0.2, 0.28, 0.4, 0.56)  # of the kernel, on standardised columns
HELD_OUT = 1000


def mixture(d: int, components: int, size: int, seed: int) -> tuple[LogDensity, Tensor]:
    """A mixture's log density, and `size` points from it."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    means, factors = 1.5 * normal(components, d), normal(components, d, d)
    parts = torch.distributions.MultivariateNormal(
        means, factors @ factors.mT / d + 0.2 * torch.eye(d)
    )
    which = torch.randint(components, (size,), generator=generator)
    points = means[which] + (parts.scale_tril[which] @ normal(size, d, 1))[..., 0]
    return lambda x: parts.log_prob(x[:, None]).logsumexp(1) - math.log(components), points


def by_train(points: Tensor) -> tuple[LogDensity, str]:
    u = Field.from_samples(points)
    return u.to_distribution().log_prob, f"rank {max(u.ranks)}"


def by_kernels(points: Tensor) -> tuple[LogDensity, str]:
    from sklearn.neighbors import KernelDensity

    spread, held = points.std(0), min(HELD_OUT, len(points) // 5)
    x = (points / spread).numpy()
    width = max(WIDTHS, key=lambda h: KernelDensity(bandwidth=h).fit(x[held:]).score(x[:held]))
    estimate = KernelDensity(bandwidth=width).fit(x)

    def log_density(x: Tensor) -> Tensor:
        return torch.from_numpy(estimate.score_samples((x / spread).numpy())) - spread.log().sum()

    return log_density, f"width {width}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("--dimension", type=count, default=6, help="of the points")
    parser.add_argument("--components", type=count, default=5, help="Gaussians in the mixture")
    parser.add_argument("--points", type=count, default=30_000, help="to estimate from")
    parser.add_argument("--fresh", type=count, default=4000, help="points to measure on")
    parser.add_argument("--seed", type=int, default=0, help="of the mixture and its points")
    args = parser.parse_args(arguments)
    truth, x = mixture(args.dimension, args.components, args.points + args.fresh, args.seed)
    points, fresh = x.split([args.points, args.fresh])
    methods, rows = {"Field.from_samples": by_train}, []
    if find_spec("sklearn"):
        methods["scikit-learn KernelDensity"] = by_kernels
    else:
        print("scikit-learn is missing: install torchflow[bench] to compare with it")
    for name, method in methods.items():
        began = time.process_time()
        log_density, choice = method(points)
        seconds = time.process_time() - began
        gaps = truth(fresh) - log_density(fresh)
        divergence = f"{gaps.mean():.3f} ± {gaps.std() / math.sqrt(len(gaps)):.3f}"
        rows.append([name, choice, divergence, f"{seconds:.1f}"])
    header = ["estimate", "chosen", "KL from the truth", "CPU s to fit"]
    report(table(header, rows), args.logdir / "density_estimate.md")


if __name__ == "__main__":
    main()
