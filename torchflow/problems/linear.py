"""Linear drifts with constant diffusion, under which a Gaussian stays Gaussian."""

import math

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchflow.equations import FokkerPlanck
from torchflow.problems.gaussians import normal, random_matrix, tensor
from torchflow.problems.problem import Problem
from torchflow.problems.quadrature import Quadrature, normal_rule


def ou_3d() -> Problem:
    """fpcross's three-dimensional Ornstein-Uhlenbeck demo: D = ½ I, from N(0, I)."""
    return _fpcross_demo("ou_3d", [0.5, 0.3, 1.0])


def ou_5d() -> Problem:
    """fpcross's five-dimensional Ornstein-Uhlenbeck demo: D = ½ I, from N(0, I)."""
    return _fpcross_demo("ou_5d", [0.5, 0.3, 0.2, 0.0, 1.0])


def dense_ou(d: int = 10, seed: int = 0) -> Problem:
    """Drift −(I + G / (2√d)) x with G standard normal; D = ½ I, from N(0, I)."""
    matrix = -torch.eye(d, dtype=torch.float64) - 0.5 * random_matrix(d, seed) / math.sqrt(d)
    return _linear("dense_ou", matrix, 0.5, normal([0.0] * d, [1.0] * d), (0.0, 1.0))


def ou_forced() -> Problem:
    """A stable spiral pushed by (3, −1) sin 2t."""
    matrix, start = tensor([[-1.0, 0.8], [-0.3, -0.6]]), normal([1.0, 0.0], [1.0, 0.25])
    return _linear("ou_forced", matrix, 0.25, start, (0.0, 1.0, 3.0), tensor([3.0, -1.0]), 2.0)


def ou_partial_noise() -> Problem:
    """Two coupled damped oscillators (q₁, p₁, q₂, p₂), with noise on p₁ alone."""
    matrix = tensor([[0.0, 1, 0, 0], [-1.5, -0.5, 0.5, 0], [0, 0, 0, 1.0], [0.5, 0, -1.5, -0.2]])
    start = normal([1.0, 0.0, -1.0, 0.0], [0.25] * 4)
    return _linear("ou_partial_noise", matrix, tensor([0, 0.5, 0, 0]), start, (0.0, 1.0, 3.0))


def ou_shrinking() -> Problem:
    """A sink with faint noise: the density ends a hundred times narrower."""
    matrix, start = tensor([[-1.0, 0.5], [-0.5, -1.0]]), normal([1.0, -1.0], [2.0, 1.0])
    return _linear("ou_shrinking", matrix, 1e-4, start, (0.0, 3.0, 6.0))


def ou_growing() -> Problem:
    """A source: the density ends a hundred times wider."""
    matrix, start = tensor([[1.0, 0.5], [-0.5, 1.0]]), normal([1.0, -1.0], [2.0, 1.0])
    return _linear("ou_growing", matrix, 0.1, start, (0.0, 2.0, 4.6))


def ou_far_start() -> Problem:
    """A start a thousand widths from the origin."""
    matrix, start = tensor([[-1.0, 0.8], [-0.3, -0.6]]), normal([1000.0, -400.0], [1.0, 0.25])
    return _linear("ou_far_start", matrix, 0.5, start, (0.0, 1.0))


def _fpcross_demo(name: str, last_row: list[float]) -> Problem:
    d = len(last_row)
    matrix = torch.eye(d, dtype=torch.float64)
    matrix[0, 0], matrix[-1] = 1.5, tensor(last_row)
    return _linear(name, -matrix, 0.5, normal([0.0] * d, [1.0] * d), (0.0, 5.0))


def _linear(
    name: str,
    matrix: Tensor,
    diffusion: float | Tensor,
    initial: MultivariateNormal,
    times: tuple[float, ...],
    force: Tensor | None = None,
    frequency: float = 0.0,
) -> Problem:
    """Drift A x + force · sin(frequency · t), with a scalar or diagonal D.

    The mean follows the drift, and the covariance C' = A C + C Aᵀ + 2D.
    """
    d = len(matrix)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        f = x @ matrix.to(x).T
        return f if force is None else f + force.to(x) * torch.sin(frequency * t).to(x)

    def law(t: float) -> MultivariateNormal:
        # The sine and cosine join the state, which makes the mean's equation autonomous.
        extended = torch.block_diag(matrix, tensor([[0, frequency], [-frequency, 0]]))
        if force is not None:
            extended[:d, d] = force
        mean = torch.matrix_exp(t * extended)[:d] @ torch.cat([initial.mean, tensor([0, 1])])
        # Van Loan's block exponential gives the integral of the noise.
        blocks = torch.block_diag(matrix, -matrix.T)
        blocks[:d, d:] = 2 * diffusion * torch.eye(d, dtype=torch.float64)
        propagator, noise = torch.matrix_exp(t * blocks)[:d].split(d, 1)
        covariance = (propagator @ initial.covariance_matrix + noise) @ propagator.T
        return MultivariateNormal(mean, (covariance + covariance.T) / 2, validate_args=False)

    def quadrature(t: float) -> Quadrature:
        gaussian = law(t)
        return normal_rule(gaussian.mean, gaussian.scale_tril)

    return Problem(
        name=name,
        dimension=d,
        equation=FokkerPlanck(drift, diffusion),
        drift=drift,
        diffusion=diffusion,
        autonomous=force is None,
        times=times,
        initial=initial,
        reference=lambda t, x: law(float(t)).log_prob(x).exp(),
        quadrature=quadrature,
    )
