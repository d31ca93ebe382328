"""Chebyshev series in the share s of a step, for 0 ≤ s ≤ 1."""

import math

import torch
from torch import Tensor


def nodes(count: int) -> list[float]:
    """The Chebyshev points, from 0 to 1."""
    return [(1 - math.cos(math.pi * k / (count - 1))) / 2 for k in range(count)]


def polynomials(shares: Tensor, count: int) -> Tensor:
    """T_0 … T_{count−1} of 2s − 1, as [..., count]."""
    degrees = torch.arange(count, dtype=shares.dtype, device=shares.device)
    return ((2 * shares - 1).clamp(-1, 1).acos()[..., None] * degrees).cos()


def series(samples: Tensor) -> Tensor:
    """The coefficients of the polynomial through `samples` at the `nodes`, both [count, ...]."""
    count = len(samples)
    matrix = polynomials(samples.new_tensor(nodes(count)), count)
    return torch.tensordot(torch.linalg.inv_ex(matrix).inverse, samples, 1)


def evaluate(coefficients: Tensor, shares: Tensor) -> Tensor:
    """A series [count, *shape] at shares [...], as [..., *shape]."""
    return torch.tensordot(polynomials(shares, len(coefficients)), coefficients, 1)


def derivative(coefficients: Tensor) -> Tensor:
    """The series [count, ...] of the derivative in s."""
    k = torch.arange(len(coefficients)).to(coefficients)
    matrix = 4 * k * ((k - k[:, None]) % 2).triu() / (1 + (k[:, None] == 0))
    return torch.tensordot(matrix, coefficients, 1)


def integrals(count: int, like: Tensor) -> Tensor:
    """[count, count]: from samples at the `nodes`, the integral up to each node."""
    shares, k = like.new_tensor(nodes(count)), torch.arange(count).to(like)
    basis = polynomials(shares, count + 1)
    primitive = basis[:, 1:] / (4 * (k + 1)) * (1 + (k == 0))
    primitive[:, 2:] -= basis[:, 1:-2] / (4 * (k[2:] - 1))
    return (primitive - primitive[0]) @ series(torch.diag(torch.ones_like(k)))
