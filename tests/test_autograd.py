"""What users of autograd do around a solve, on every route of the derivative."""

import copy
import gc
import math
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import gaussian, tensor
from torch import nn
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

from torchflow import CoordinateFlowSolver, FokkerPlanck

# By route: the dimension, the size of a bend, and the solver's options.
ROUTES = {
    "gaussian": (2, 0.0, {}),
    "grid": (1, 0.1, {}),
    "paths": (4, 0.1, {}),
    "tape": (1, 0.1, {"method": "rk4"}),
}
END = 0.2
RESPONSE = 1 - math.exp(-END)  # of the mean, to a constant force


class Drift(nn.Module):
    """At force = 0 the law is at rest and even, so that the bend does not move the mean."""

    def __init__(self, bend):
        super().__init__()
        self.force, self.bend = nn.Parameter(torch.zeros(1)), bend

    def forward(self, t, x):
        return self.force * (1 + self.bend * x.sin()) - x


class Route:
    def __init__(self, name):
        self.name, (self.d, self.bend, self.options) = name, ROUTES[name]
        self.drift, self.start = Drift(self.bend), gaussian([0.0] * self.d, 0.5)

    def solver(self, drift=None):
        equation = FokkerPlanck(self.drift if drift is None else drift, 0.5)
        return CoordinateFlowSolver(equation, tol=1e-3, **self.options)

    def mean(self, solver=None):
        self.solution = (solver or self.solver())(self.start, [0, END])
        return self.solution[-1].mean()[0]


@pytest.fixture(params=ROUTES)
def route(request):
    return Route(request.param)


def close(found, expected=RESPONSE):
    return torch.allclose(found.double(), tensor(expected), rtol=0.01, atol=0)


def test_each_case_takes_its_route(route):
    route.mean().backward()
    assert close(route.drift.force.grad)
    assert getattr(route.solution.gradient, "route", "tape") == route.name


def test_late_closures(route):
    forces = torch.zeros(3, requires_grad=True)
    means = [
        route.mean(route.solver(lambda t, x: force * (1 + route.bend * x.sin()) - x))  # noqa: B023
        for force in forces
    ]
    (torch.stack(means) @ tensor([1, 2, 3])).backward()
    assert close(forces.grad, [RESPONSE, 2 * RESPONSE, 3 * RESPONSE])


def test_functional_call_with_copies(route):
    solver, copies = route.solver(), [route.drift.force.clone() for _ in range(2)]
    calls = (({"equation.drift.force": force}, (route.start, [0, END])) for force in copies)
    first, second = (torch.func.functional_call(solver, *call)[-1].mean()[0] for call in calls)
    assert close(
        torch.cat(torch.autograd.grad(first + 2 * second, copies)), [RESPONSE, 2 * RESPONSE]
    )


def test_a_tensor_and_one_computed_from_it(route):
    force = torch.zeros(1, requires_grad=True)
    twice = 2 * force
    route.mean(
        route.solver(lambda t, x: (force + twice) * (1 + route.bend * x.sin()) - x)
    ).backward()
    assert close(force.grad, 3 * RESPONSE)


def test_a_hook_sees_the_whole_gradient(route):
    seen = []
    route.drift.force.register_hook(lambda gradient: seen.append(gradient) or 0.1 * gradient)
    route.mean().backward()
    assert len(seen) == 1
    assert close(route.drift.force.grad, 0.1 * RESPONSE)


def test_threads(route):
    def gradient(_):
        own = Route(route.name)
        own.mean().backward()
        return own.drift.force.grad

    with ThreadPoolExecutor(2) as pool:
        assert all(map(close, pool.map(gradient, range(3))))


def test_inference_mode_and_a_gradient_after_it(route):
    solver = route.solver()
    with torch.inference_mode():
        assert not route.mean(solver).requires_grad
    route.mean(solver).backward()
    assert close(route.drift.force.grad)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(route, reentrant):
    scale = tensor(2.0).requires_grad_()
    checkpoint(lambda scale: scale * route.mean(), scale, use_reentrant=reentrant).backward()
    assert close(route.drift.force.grad, 2 * RESPONSE)


def test_a_parametrised_weight_in_a_deep_copy(route):
    class Tripled(nn.Module):
        def forward(self, raw):
            return 3 * raw

    parametrize.register_parametrization(route.drift, "force", Tripled())
    solver = copy.deepcopy(route.solver())
    route.mean(solver).backward()
    assert close(next(solver.parameters()).grad, 3 * RESPONSE)
    assert next(route.drift.parameters()).grad is None


def test_lbfgs(route):
    solver = route.solver()
    optimizer = torch.optim.LBFGS(solver.parameters(), max_iter=3, tolerance_change=1e-12)

    def closure():
        optimizer.zero_grad()
        (loss := (route.mean(solver) / RESPONSE - 0.2) ** 2 / 4).backward()
        return loss

    optimizer.step(closure)
    assert abs(route.drift.force.item() - 0.2) < 1e-3 / RESPONSE  # tol, in the mean


def test_float32_under_autocast(route):
    with torch.autocast("cpu"):
        mean = route.mean(route.solver().float())
        mean.backward()
    assert mean.dtype == torch.float32
    assert close(route.drift.force.grad)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("wrap", [torch.jit.script, lambda f: torch.compile(f, backend="eager")])
def test_a_scripted_or_compiled_drift(route, wrap):
    route.mean(route.solver(wrap(route.drift.double()))).backward()
    assert close(route.drift.force.grad)


def test_what_is_not_supported_names_its_cause(route):
    with pytest.raises(RuntimeError, match=r"inside torch\.func\.grad"):
        torch.func.grad(lambda a: route.mean(route.solver(lambda t, x: a - x)))(tensor(0.0))
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.autograd.grad(route.mean(), route.drift.force, create_graph=True)
    mean = route.mean()
    with torch.no_grad():
        route.drift.force += 1
    with pytest.raises(RuntimeError, match="inplace"):
        mean.backward()


def test_two_backward_passes_do_not_mix(route):
    mean, force = route.mean(), route.drift.force
    assert close(torch.autograd.grad(mean, force, retain_graph=True)[0])
    assert close(torch.autograd.grad(3 * mean, force)[0], 3 * RESPONSE)


def test_nothing_outlives_a_step(route):
    route.mean().backward()
    core = weakref.ref(route.solution[-1]._expansion.train)
    del route.solution
    gc.collect()
    assert core() is None


def test_memory_is_flat_over_optimiser_steps(route):
    """Without the collector's help: a cycle would hold each step's trains until it came by."""
    solver, counts = route.solver(), []
    optimizer = torch.optim.SGD(solver.parameters(), lr=1e-3)
    gc.collect()
    gc.disable()
    try:
        for _ in range(4):
            optimizer.zero_grad()
            route.mean(solver).backward()
            optimizer.step()
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects(0)))
    finally:
        gc.enable()
    assert counts[-1] <= counts[1]


def test_a_field_with_a_derivative_passes_through_torch_func():
    route = Route("grid")
    u, x = route.solver()(route.start, [0, END])[-1], tensor([[0.0]])
    torch.vmap(torch.func.grad(lambda x: u(x).log()))(x).sum().backward()
    # The bend narrows the law, which leaves the score at its centre alone.
    assert close(route.drift.force.grad, 2 * RESPONSE)
