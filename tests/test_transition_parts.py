"""The exponentials and the elements that advance a batch of densities, against closed forms."""

import math

import pytest
import torch
from support import randn, relative_error, tensor

from torchflow.integrate import polynomial
from torchflow.integrate.exponential import Exponential
from torchflow.space.layout import Domain, Layout
from torchflow.transitions.elements import line_of


def advection_diffusion(speed, diffusion, n=12):
    shift = torch.eye(n, dtype=torch.float64).roll(1, 0)
    return speed * (shift - shift.T) / 2 + diffusion * (shift + shift.T - 2 * torch.eye(n)) / 4


@pytest.mark.parametrize(
    ("speed", "diffusion", "estimate"), [(1, 500, 1), (150, 3, 1), (0, 500, 0.3)]
)
def test_one_polynomial_serves_a_batch_and_has_its_gradient(speed, diffusion, estimate):
    """An `estimate` of the rates that is too low only costs more products."""
    scales, u = tensor([1.0, 0.3, 0.01]).requires_grad_(), randn(3, 12, 1)
    matrices = scales[:, None, None] * advection_diffusion(speed, diffusion)
    rates = estimate * tensor([speed, diffusion])
    found = polynomial.exponential(matrices.matmul, u, *rates, 1e-12)
    truth = torch.linalg.matrix_exp(matrices) @ u
    assert relative_error(found, truth.detach()) < 1e-8
    pulls = (torch.autograd.grad(v[:, 0].sum(), scales, retain_graph=True) for v in (found, truth))
    assert relative_error(*(pull[0] for pull in pulls)) < 1e-6


def test_a_polynomial_that_diverges_gives_nan():
    product, rates = advection_diffusion(0, 1e4).matmul, tensor([0.0, 1.0])
    assert polynomial.exponential(product, randn(2, 12, 1), *rates, 1e-8).isnan().all()


def test_a_stiff_matrix_needs_no_more_squarings():
    basis, rows = torch.linalg.qr(randn(12, 12)).Q, randn(3, 12, seed=1)
    rates, shares = -torch.logspace(-2, 7, 12, dtype=torch.float64), tensor([0.3, 0.617, 1.0])
    exponential = Exponential(basis * rates @ basis.T, 6, stiff=True)
    truth = (rows @ basis * (shares[:, None] * rates).exp()) @ basis.T
    assert exponential.levels == 6
    assert relative_error(exponential.at(rows, shares), truth) < 1e-8
    for found in (exponential.in_steps(rows), rows @ exponential.power()):
        assert relative_error(found[2], truth[2]) < 1e-8


@pytest.mark.parametrize("breaks", [(), (0.7,)])
@pytest.mark.parametrize(
    ("ends", "wavenumbers"),
    [
        (("reflecting", "reflecting"), [0, 1, 2]),
        (("absorbing", "reflecting"), [0.5, 1.5, 2.5]),
        (("periodic", "periodic"), [0, 2, 2]),
    ],
)
def test_continuous_elements_have_the_laplacians_spectrum(ends, wavenumbers, breaks):
    layout = Layout(Domain(0.0, math.pi, ends), (0.0, 0.7, 2.0, math.pi), 12, breaks)
    line, y = line_of(layout, tensor(0.0)), tensor([0.0, 0.3, 0.7, 3.0])
    spectrum = torch.linalg.eigvalsh(-line.basis.laplacian / line.scale**2)
    assert (spectrum[:3] - tensor(wavenumbers) ** 2).abs().max() < 1e-9
    slope = line.basis.gradient @ (line.nodes.sin() ** 2 * line.basis.roots) / line.scale
    assert (line.basis.rows(line.standard(y)) @ slope - (2 * y).sin()).abs().max() < 1e-4
