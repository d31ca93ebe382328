"""Closed forms and measures that the tests share. Nothing here calls the solver."""

import math

import torch
from torch.distributions import MultivariateNormal


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def generator(seed=0):
    return torch.Generator(device="cpu").manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64, device="cpu")


def uniform(low, high, count=400, seed=0):
    low, high = tensor(low), tensor(high)
    levels = torch.rand(count, len(low), generator=generator(seed), dtype=torch.float64)
    return low + (high - low) * levels


def gaussian(mean, covariance):
    """`covariance` is a matrix, its diagonal, or one variance."""
    mean, covariance = tensor(mean), tensor(covariance)
    if covariance.ndim < 2:
        covariance = torch.diag(covariance.expand(len(mean)))
    return MultivariateNormal(mean, covariance)


def points_of(normal, count=400):
    return normal.mean + randn(count, len(normal.mean)) @ normal.scale_tril.T


def relative_error(values, truth):
    size = truth.abs().max()
    return float(((values.detach() - truth) / size).norm() / (truth / size).norm())


def distance(field, normal):
    """The relative error of a field at points drawn from the Gaussian it should be."""
    x = points_of(normal)
    return relative_error(field(x), normal.log_prob(x).exp())


def evolved(start, matrix, diffusion, t, shift=0.0):
    """The Gaussian at time t under the drift `matrix` x + `shift` and the diffusion [d, d]."""
    a, d = tensor(matrix), len(start.mean)
    block = torch.zeros(2 * d, 2 * d, dtype=torch.float64)
    block[:d, :d], block[:d, d:], block[d:, d:] = -a, 2 * tensor(diffusion), a.T
    exponential = torch.linalg.matrix_exp(t * block)
    flow = exponential[d:, d:].T
    covariance = flow @ start.covariance_matrix @ flow.T + flow @ exponential[:d, d:]
    lifted = torch.zeros(d + 1, d + 1, dtype=torch.float64)
    lifted[:d, :d], lifted[:d, d] = a, tensor(shift)
    mean = flow @ start.mean + torch.linalg.matrix_exp(t * lifted)[:d, d]
    return gaussian(mean, (covariance + covariance.T) / 2)


def shear(t, x):
    """x' = (0, x_0² / 2): it keeps volume, and bends a Gaussian into a banana."""
    return torch.stack([0 * x[:, 0], x[:, 0] ** 2 / 2], 1)


def banana(x, t=1.0):
    """The standard normal density, carried by `shear` for a time t."""
    return torch.exp(-(x[:, 0] ** 2 + (x[:, 1] - t * x[:, 0] ** 2 / 2) ** 2) / 2) / (2 * math.pi)


def banana_points(t=1.0):
    x = randn(400, 2)
    return x + t * shear(0.0, x)


def double_well(t, x):
    return torch.stack([x[:, 0] - x[:, 0] ** 3 / 2 + x[:, 1] / 2, -x[:, 1]], 1)


def normal(mean, deviation):
    return torch.distributions.Normal(tensor(mean), tensor(deviation))


def density_of(law):
    """A law over scalars, as a function of points [N, 1]."""
    return lambda x: law.log_prob(x[:, 0]).exp()
