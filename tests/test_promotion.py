"""A float32 network is an exact float64 function, also where torch hides its calls from Python."""

import copy

import pytest
import torch
from support import gaussian, randn, tensor
from torch import nn

from torchflow import CoordinateFlowSolver, FokkerPlanck, Liouville
from torchflow.calculus import VectorField

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
T, X, START = tensor(0.0), randn(5, 2), gaussian([0.3, 0.0], 0.3)


class Drift(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, t, x):
        return 0.5 * self.net(x) - x


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.layer = kind(2, 2)

    def forward(self, x):
        return self.layer(x[None])[0][0]


class Descent(Drift):
    def forward(self, t, x):
        x = x.requires_grad_()
        return -torch.autograd.grad(self.net(x).sum(), x, create_graph=True)[0] - x


def layers():
    norms = nn.LayerNorm(6), nn.BatchNorm1d(6).eval()
    return nn.Sequential(nn.Linear(2, 6), *norms, nn.SiLU(inplace=True), nn.Linear(6, 2))


def scripted_inside(drift):
    return type(drift)(torch.jit.script(drift.net))


FORMS = {
    "scripted": (lambda: Drift(layers()), torch.jit.script),
    "traced": (lambda: Drift(layers()), lambda drift: torch.jit.trace(drift, (T, X.float()))),
    "scripted inside": (lambda: Drift(layers()), scripted_inside),
    "scripted potential": (lambda: Descent(layers()), scripted_inside),
    "gru": (lambda: Drift(Recurrent(nn.GRU)), lambda drift: drift),
    "lstm": (lambda: Drift(Recurrent(nn.LSTM)), lambda drift: drift),
}


def with_twin(form):
    """The drift in that form, and a plain float64 module of the same weights."""
    build, convert = FORMS[form]
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        drift = build()
    twin = copy.deepcopy(drift).double()
    return convert(drift), twin


def slopes(value, module):
    found = torch.autograd.grad(value, list(module.parameters()), materialize_grads=True)
    return torch.cat([part.flatten() for part in found])


@pytest.mark.parametrize("form", FORMS)
def test_values_divergence_and_gradients_are_those_of_the_float64_twin(form):
    drift, twin = with_twin(form)
    ours, theirs = (VectorField(f, "drift").with_divergence(T, X) for f in (drift, twin))
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)
    found, expected = (
        slopes(f.sum() + d.sum(), m) for (f, d), m in [(ours, drift), (theirs, twin)]
    )
    torch.testing.assert_close(found, expected.float())
    assert drift(T, X.float()).dtype == torch.float32


@pytest.mark.parametrize("flow", ["auto", "characteristic"])
@pytest.mark.parametrize("form", ["scripted", "traced", "gru"])
def test_a_solve_and_its_gradient(form, flow):
    found = []
    for drift in with_twin(form):
        equation = FokkerPlanck(drift, 0.3) if flow == "auto" else Liouville(drift)
        value = CoordinateFlowSolver(equation, tol=1e-2, flow=flow)(START, [0, 0.05])[-1](X[0] / 4)
        found.append((value, slopes(value, drift).float()))
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-6)


@torch.no_grad()
def test_a_characteristic_frame_keeps_the_weights_that_a_script_had():
    drift = with_twin("scripted")[0]
    u = CoordinateFlowSolver(Liouville(drift), tol=1e-2, flow="characteristic")(START, [0, 0.1])[-1]
    before = u(X)
    for weight in drift.parameters():
        weight.zero_()
    assert torch.equal(u(X), before) and not any(weight.any() for weight in drift.parameters())


def test_a_scripts_own_constants_and_casts_follow_us_only_during_our_call():
    @torch.jit.script
    def drift(t, x):
        return x @ (torch.tensor([[0.25, 1.0], [-1.0, 0.5]]) * 2) + x.float()

    field = VectorField(drift, "drift")
    for _ in range(3):  # torch optimises a script after a few calls
        expected = X @ tensor([[1.5, 2.0], [-2.0, 2.0]])
        torch.testing.assert_close(field(T, X), expected, rtol=1e-14, atol=1e-14)
    assert drift(T, X.float()).dtype == torch.float32


def test_a_scripts_own_fault_is_reported():
    drift = torch.jit.script(Drift(nn.Linear(3, 2)))
    with pytest.raises(ValueError, match="shapes cannot be multiplied"):
        CoordinateFlowSolver(FokkerPlanck(drift, 0.3))(START, [0, 0.1])


def test_a_script_under_torch_func_asks_for_the_working_dtype():
    potential = with_twin("scripted inside")[0].net
    field = VectorField(lambda t, x: torch.func.grad(lambda y: potential(y).sum())(x), "drift")
    with pytest.raises(TypeError, match=r"\.to\(torch\.float64\)"):
        field(T, X)
