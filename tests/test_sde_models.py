"""Every way in which a torchsde model can give its coefficients."""

from types import SimpleNamespace

import pytest
import torch
from support import distance, evolved, gaussian, randn, relative_error, tensor
from torch import nn

from torchflow import CoordinateFlowSolver, FokkerPlanck

T, X = tensor(0.3), randn(7, 2)
MIXING = tensor([[0.5, 0.2, 0.1], [-0.3, 0.4, 0.6]])


def model(noise_type, sde_type, methods):
    """dx = −x dt + diag(x) B dW, or B dW if additive, with these {name: form}. Also B."""
    matrix = {"diagonal": torch.diag(MIXING[:, 0]), "scalar": MIXING[:, :1]}.get(noise_type, MIXING)

    def full(y):
        return (torch.ones_like(y) if noise_type == "additive" else y)[:, :, None] * matrix

    forms = {
        "f": lambda t, y: -y,
        "g": lambda t, y: full(y).sum(2) if noise_type == "diagonal" else full(y),
        "g_prod": lambda t, y, v: (full(y) * v[:, None]).sum(2),
        "f_and_g": lambda t, y: (-y, forms["g"](t, y)),
        "f_and_g_prod": lambda t, y, v: (-y, torch.bmm(full(y), v[:, :, None])[:, :, 0]),
        "wrong": lambda t, y: (y, y),
    }
    chosen = {name: forms[form] for name, form in methods.items()}
    return SimpleNamespace(noise_type=noise_type, sde_type=sde_type, **chosen), matrix


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "additive", "general"])
@pytest.mark.parametrize(
    ("methods", "names"),
    [
        ({"f_and_g": "f_and_g"}, None),
        ({"f": "f", "g_prod": "g_prod"}, None),
        ({"f_and_g_prod": "f_and_g_prod"}, None),
        ({"mu": "f", "sigma": "g", "f_and_g": "wrong"}, {"drift": "mu", "diffusion": "sigma"}),
        ({"both": "f_and_g", "f": "wrong", "g": "wrong"}, {"drift_and_diffusion": "both"}),
        ({"both": "f_and_g_prod"}, {"drift_and_diffusion_prod": "both"}),
    ],
    ids=str,
)
def test_the_coefficients(methods, names, noise_type, sde_type):
    sde, matrix = model(noise_type, sde_type, methods)
    equation, additive = FokkerPlanck.from_sde(sde, names=names), noise_type == "additive"
    growth = 0 if additive or sde_type == "ito" else matrix.square().sum(1) / 2
    sizes = torch.ones_like(X) if additive else X
    found = equation.diffusion(T, X)
    found = torch.diag_embed(found) if noise_type == "diagonal" else found
    assert relative_error(equation.drift(T, X), (growth - 1) * X) < 1e-12
    assert (
        relative_error(found, sizes[:, :, None] * (matrix @ matrix.T) * sizes[:, None] / 2) < 1e-12
    )


def test_a_solve_and_its_gradient_from_a_product_alone():
    class Sde(nn.Module):
        noise_type, sde_type = "general", "stratonovich"

        def __init__(self):
            super().__init__()
            self.mixing = nn.Parameter(MIXING.float())

        def f_and_g_prod(self, t, y, v):
            return -y, v @ self.mixing.T

    sde, start = Sde(), gaussian([1.0, 0.0], 0.5)
    u = CoordinateFlowSolver(FokkerPlanck.from_sde(sde), tol=1e-4)(start, [0, 0.5])[-1]
    assert distance(u, evolved(start, -torch.eye(2), MIXING @ MIXING.T / 2, 0.5)) < 1e-3
    u.covariance().trace().backward()
    assert relative_error(sde.mixing.grad, MIXING * (1 - tensor(-1.0).exp())) < 1e-2


def product_model(product):
    return SimpleNamespace(noise_type="general", sde_type="ito", f=lambda t, y: -y, g_prod=product)


def test_a_product_that_picks_its_columns():
    sde = product_model(lambda t, y, v: torch.stack([v[:, 0], v[:, 0] + 2 * v[:, 3]], 1))
    found = FokkerPlanck.from_sde(sde).diffusion(T, X)
    assert relative_error(found, tensor([[0.5, 0.5], [0.5, 2.5]]).expand(7, 2, 2)) < 1e-12


def test_what_is_refused():
    sde = product_model(lambda t, y, v: y * v.sum(1, keepdim=True))
    with pytest.raises(ValueError, match="how many Brownian motions"):
        FokkerPlanck.from_sde(sde).diffusion(T, X)
    with pytest.raises(ValueError, match="no such method"):
        FokkerPlanck.from_sde(sde, names={"drift": "mu"})
    with pytest.raises(ValueError, match="keys of names"):
        FokkerPlanck.from_sde(sde, names={"f": "f"})
    with pytest.raises(TypeError, match="f_and_g"):
        FokkerPlanck.from_sde(SimpleNamespace(noise_type="general", sde_type="ito"))
