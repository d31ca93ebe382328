"""The plain method beyond two dimensions: sample paths, with RK4 transport split from the noise."""

import numpy as np
import torch
from torch.distributions import MultivariateNormal

from experiments.peers.drifts import DRIFTS, Drift
from experiments.peers.sampling import Samples
from torchflow.problems import Problem

# The state and RK4's stages for one batch stay in the processor's cache.
_BATCH_ENTRIES = 2**14


def split_paths(
    problem: Problem, paths: int, steps: int, seed: int = 0, drift: Drift | None = None
) -> Samples:
    """End points for one of the models with a constant, diagonal D, by Strang splitting.

    Paths run in float32, whose rounding is far below the sampling error. A problem from outside
    the catalogue needs its `drift` in NumPy.
    """
    initial, d = problem.initial, problem.dimension
    if callable(problem.diffusion) or not isinstance(initial, MultivariateNormal):
        raise ValueError(f"paths need a Gaussian start and a constant D, unlike {problem.name}")
    drift, h = drift or DRIFTS[problem.name], problem.times[-1] / steps
    mean, deviation, diffusion = (
        torch.as_tensor(values).expand(d).float().numpy()[:, None]
        for values in (initial.mean, initial.stddev, problem.diffusion)
    )
    noisy = np.flatnonzero(diffusion) if not diffusion.all() else slice(None)
    kick = np.sqrt(2 * h * diffusion[noisy])
    generator = np.random.Generator(np.random.SFC64(seed))

    def normal(rows: int, columns: int) -> np.ndarray:
        return generator.standard_normal((rows, columns), dtype=np.float32)

    ends, batch = np.empty((paths, d)), _BATCH_ENTRIES // d
    for first in range(0, paths, batch):
        n = min(batch, paths - first)
        # Half a step's noise comes first, and half comes last.
        x = mean + np.sqrt(deviation**2 + h * diffusion) * normal(d, n)
        for step in range(steps):
            k1 = drift(step * h, x)
            k2 = drift((step + 0.5) * h, x + h / 2 * k1)
            k3 = drift((step + 0.5) * h, x + h / 2 * k2)
            k4 = drift((step + 1) * h, x + h * k3)
            x += h / 6 * (k1 + 2 * (k2 + k3) + k4)
            x[noisy] += (kick if step < steps - 1 else kick * 0.5**0.5) * normal(len(kick), n)
        ends[first : first + n] = x.T
    return Samples(torch.from_numpy(ends))
