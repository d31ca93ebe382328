"""Finding, keeping and shifting the tensors that a callable uses; and caches of weights."""

import weakref
from functools import partial
from itertools import product
from types import SimpleNamespace

import pytest
import torch
from support import gaussian, randn, tensor
from torch import nn
from torch.nn.utils import parametrizations, parametrize

from torchflow import CoordinateFlowSolver, FokkerPlanck, Liouville
from torchflow.parameters.graph import leaves, with_backward
from torchflow.parameters.inputs import Inputs
from torchflow.parameters.jumps import Shifted
from torchflow.parameters.perturbation import response, tangent
from torchflow.parameters.smoothness import is_smooth
from torchflow.transitions import deferred

START, X = gaussian([0.4], 0.3), randn(9, 1) / 2


def test_inputs_are_the_tensors_that_outlast_a_call():
    a, b = (tensor(value).requires_grad_() for value in (2.0, 3.0))
    square = b**2

    def probe():
        return [a.exp() * square * torch.ones((), requires_grad=True)]

    inputs = Inputs.find([probe], a)
    found = dict(zip(map(id, inputs.tensors), inputs.split(inputs.pull(probe()))))
    torch.testing.assert_close(found, {id(a): 9 * a.exp(), id(square): a.exp()})
    assert set(map(id, Inputs.find([probe], a, only_leaves=True).tensors)) == {id(a), id(b)}


def test_a_node_with_its_own_backward_pass():
    x = tensor([1.0, 2.0]).requires_grad_()
    (y,) = with_backward([x.detach() ** 3], [x], lambda xs, ws: [3 * xs[0] ** 2 * ws[0]])
    assert leaves(y)[0] is x
    assert torch.equal(torch.autograd.grad(y.sum(), x, retain_graph=True)[0], tensor([3, 12]))
    assert not tangent(y, [x]).any()
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.autograd.grad(y.sum(), x, create_graph=True)


def test_the_response_to_one_parameter_is_its_derivative():
    a, x = tensor(0.7).requires_grad_(), X[:, 0]
    slope = x * (a.detach() * x).cos()
    assert torch.allclose((response((a * x).sin(), [a]) @ slope).abs(), slope.norm())


@pytest.mark.parametrize(
    ("function", "moves"),
    [
        (lambda x, c: (x > c) + x.sin(), True),
        (lambda x, c: (x > 0.3) * c, False),
        (lambda x, c: (x - c).abs(), False),
    ],
)
@pytest.mark.parametrize("place", [1e-4, 0.4])
def test_a_moving_jump_is_found_between_points(function, moves, place):
    c, x = tensor(place).requires_grad_(), tensor([[-1.0], [-0.3], [0.7], [1.0]])
    assert Shifted(lambda x: function(x, c), x).jumps_between(x[:-1], x[1:]) == moves


def test_a_small_moving_jump_on_a_curved_drift_is_found_among_the_data():
    c = tensor(0.3).requires_grad_()
    with pytest.warns(UserWarning, match="jumps at a place"):
        LOSSES["transitions"](lambda t, x: 1e-4 * (x > c) - x**3 - x)


class Network(nn.Module):
    def __init__(self, wrap=parametrizations.weight_norm, dtype=torch.float64):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.inner, self.outer = (wrap(nn.Linear(*n, dtype=dtype)) for n in ((1, 3), (3, 1)))

    def forward(self, t, x):
        return 0.3 * self.outer(self.inner(x).tanh()) - x


def mean(equation, **options):
    return CoordinateFlowSolver(equation, tol=1e-3, **options)(START, [0, 0.2])[-1].mean()[0]


def noisy(drift):
    return CoordinateFlowSolver(FokkerPlanck(drift, 0.5), tol=1e-3)


LOSSES = {
    "grid": lambda f: mean(FokkerPlanck(f, 0.5)),
    "tape": lambda f: mean(FokkerPlanck(f, 0.5), method="rk4"),
    "characteristics": lambda f: mean(Liouville(f), flow="characteristic"),
    "steady": lambda f: noisy(f).steady_state(START).field.mean()[0],
    "transitions": lambda f: noisy(f).log_transition(X[:-1], X[1:], 0, 0.3).sum(),
}


def gradient(loss, network):
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(network.parameters()))])


def assert_same_gradient(found, network, loss):
    expected = gradient(loss(network), network)
    assert (found - expected).norm() < 1e-3 * expected.norm()


HOLDERS = {
    "itself": lambda network: network,
    "a list": lambda network: partial(lambda box, t, x: box[0](t, x), [network]),
    "an object": lambda network: partial(lambda box, t, x: box.f(t, x), SimpleNamespace(f=network)),
}


# Along characteristics, torch's checkpointing refuses a module that cannot be copied.
@pytest.mark.parametrize(
    ("name", "holder"),
    [pair for pair in product(LOSSES, HOLDERS) if pair != ("characteristics", "an object")],
)
def test_cached_parametrisations_have_their_gradient_after_the_block(name, holder, monkeypatch):
    monkeypatch.setattr(deferred, "_KEPT_POINTS", 0)
    network = Network()
    with parametrize.cached():
        loss = LOSSES[name](HOLDERS[holder](network))
        assert network.inner.weight.requires_grad
    assert_same_gradient(gradient(loss, network), network, LOSSES[name])


@pytest.mark.parametrize("name", ["grid", "transitions"])
@pytest.mark.parametrize("forward_inside", [False, True])
def test_a_backward_pass_inside_the_block_leaves_the_cache_usable(name, forward_inside):
    network = Network(dtype=torch.float32)
    loss = None if forward_inside else LOSSES[name](network)
    with parametrize.cached():
        found = gradient(LOSSES[name](network) if forward_inside else loss, network)
        network(0, X.float())
        assert network.inner.weight.requires_grad
    assert_same_gradient(found, network, LOSSES[name])


def test_a_field_keeps_its_weights_inside_a_later_cache():
    network = Network()
    with torch.no_grad():
        u = CoordinateFlowSolver(Liouville(network), flow="characteristic")(START, [0, 0.2])[-1]
        before = u(X)
        network.outer.parametrizations.weight.original0 *= 3
        weight = network.outer.weight
        with parametrize.cached():
            assert torch.equal(u(X), before)
            assert torch.equal(network.outer.weight, weight)


@pytest.mark.parametrize("name", ["grid", "tape", "transitions"])
@pytest.mark.parametrize("place", ["by identity", "attribute"])
def test_a_weight_that_a_module_caches_itself(name, place):
    table = weakref.WeakKeyDictionary()

    class Caching(Network):
        def forward(self, t, x):
            cache = vars(self) if place == "attribute" else table.setdefault(self, {})
            if "kept" not in cache:
                cache["kept"] = self.outer.weight
            return 0.3 * (self.inner(x).tanh() @ cache["kept"].T + self.outer.bias) - x

    network = Caching()
    assert_same_gradient(gradient(LOSSES[name](network), network), Network(), LOSSES[name])


@pytest.mark.parametrize(
    ("function", "smooth", "continuous"),
    [
        (lambda x: torch.tanh(x @ x.T / 2) - x**3, True, True),
        (lambda x: x * (X > 0), True, True),
        (torch.relu, False, True),
        (lambda x: x / x.abs(), False, False),
        (lambda x: x * (x * x) ** -0.5, False, False),
        (lambda x: x.to(torch.long).to(x), False, False),
        (lambda x: torch.tanh(1e6 * x), False, False),
        (lambda x: x.sign() if (X > 9).any() else x, False, False),
        (lambda x: torch.vmap(torch.sign)(x), False, False),
        (lambda x: torch.from_numpy(x.numpy().round()), False, False),
        (torch.jit.CompilationUnit("def f(x):\n    return x.sign()\n").f, False, False),
    ],
)
def test_only_known_operations_spare_the_search_for_breaks(function, smooth, continuous):
    x = X.clone()
    assert is_smooth(lambda: function(x), [x]) == smooth
    assert is_smooth(lambda: function(x), [x], kinks=True) == continuous
