"""Hidden diffusions whose exact filters are known. Both filters carry a mean and a covariance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchflow import Field
from torchflow.problems.gaussians import normal, random_matrix, tensor
from torchflow.problems.quadrature import normal_rule

_SUBSTEPS = 50


class Model(ABC):
    """dx = drift dt + √(2 diffusion) dW, seen every `interval` as sensor · x + N(0, noise)."""

    diffusion = 0.5
    interval: float
    sensor: Tensor
    noise: float
    prior: MultivariateNormal

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor) -> Tensor: ...

    @abstractmethod
    def predict(self, law: MultivariateNormal) -> MultivariateNormal:
        """The exact filter's state one interval later."""

    def density(self, law: MultivariateNormal, x: Tensor) -> Tensor:
        """The density that the exact filter's state stands for."""
        return law.log_prob(x).exp()

    def start(self) -> Field:
        return Field.from_distribution(self.prior)

    def correct(self, law: MultivariateNormal, observation: Tensor) -> MultivariateNormal:
        """Kalman's update, in information form."""
        precision = law.precision_matrix + self.sensor.T @ self.sensor / self.noise
        information = law.precision_matrix @ law.mean + observation @ self.sensor / self.noise
        return _gaussian(torch.linalg.solve(precision, information), torch.linalg.inv(precision))

    def observations(self, count: int, seed: int = 0) -> Iterator[Tensor]:
        """Noisy readings of one Euler-Maruyama path."""
        generator = torch.Generator().manual_seed(seed)

        def noise(size: int, variance: float) -> Tensor:
            return math.sqrt(variance) * torch.randn(size, generator=generator, dtype=torch.float64)

        x, h = self.prior.mean, self.interval / _SUBSTEPS
        for _ in range(count):
            for _ in range(_SUBSTEPS):
                x = x + h * self.drift(x.new_zeros(()), x) + noise(len(x), 2 * self.diffusion * h)
            yield self.sensor @ x + noise(len(self.sensor), self.noise)

    def error(self, u: Field, law: MultivariateNormal) -> float:
        """The relative L² distance of `u` from the exact filter's density."""
        rule = normal_rule(law.mean, law.scale_tril)
        truth = self.density(law, rule.points)
        return float((rule.log_norm(u(rule.points) - truth) - rule.log_norm(truth)).exp())


class LinearModel(Model):
    """A dense stable drift, of which half as many mixtures as variables are observed."""

    interval, noise = 0.1, 0.5

    def __init__(self, d: int = 6) -> None:
        self.matrix = random_matrix(d, 0) / (2 * math.sqrt(d)) - torch.eye(d, dtype=torch.float64)
        self.sensor = random_matrix(d, 1)[: (d + 1) // 2] / math.sqrt(d)
        self.prior = normal([0.0] * d, [1.0] * d)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return x @ self.matrix.to(x).T

    def predict(self, law: MultivariateNormal) -> MultivariateNormal:
        # The covariance relaxes to the S with A S + S Aᵀ + 2D = 0.
        matrix, identity = self.matrix, torch.eye(len(self.matrix), dtype=torch.float64)
        lyapunov = torch.kron(matrix, identity) + torch.kron(identity, matrix)
        steady = torch.linalg.solve(lyapunov, -2 * self.diffusion * identity.flatten())
        steady, step = steady.view_as(matrix), torch.matrix_exp(self.interval * matrix)
        return _gaussian(step @ law.mean, steady + step @ (law.covariance_matrix - steady) @ step.T)


class BenesModel(Model):
    """Drift tanh x. The density stays ∝ cosh x · N(x; m, v), with m and v as for no drift."""

    interval, noise = 0.1, 64.0

    def __init__(self) -> None:
        self.sensor = tensor([[1.0]])
        self.prior = normal([0.0], [2.5])

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return x.tanh()

    def predict(self, law: MultivariateNormal) -> MultivariateNormal:
        return _gaussian(law.mean, law.covariance_matrix + self.interval)

    def density(self, law: MultivariateNormal, x: Tensor) -> Tensor:
        m, v = law.mean, law.variance
        tilt = torch.logaddexp(x, -x) - torch.logaddexp(m, -m) - v / 2
        return (law.log_prob(x) + tilt[..., 0]).exp()

    def start(self) -> Field:
        return Field.from_function(lambda x: self.density(self.prior, x), center=[0.0])


def _gaussian(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    return MultivariateNormal(mean, (covariance + covariance.T) / 2, validate_args=False)
