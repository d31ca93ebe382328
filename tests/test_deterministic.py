"""Nothing is called that CUDA refuses under `torch.use_deterministic_algorithms(True)`."""

import re
from pathlib import Path

import pytest
import torch
from support import double_well, gaussian, normal, randn, shear, tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Liouville, deterministic

ROOT = Path(__file__).parents[1]
aten = torch.ops.aten
# From the documentation of that function. Only older releases refuse kthvalue.
REFUSED = {aten.put_, aten.histc, aten.bincount, aten.kthvalue, aten.median.dim, aten.nanmedian.dim}


class Refusing(TorchDispatchMode):
    """It sees the operations of a backward pass too."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        summed = func.overloadpacket in (aten.cumsum, aten.cumsum_) and result.is_floating_point()
        if summed or REFUSED & {func, func.overloadpacket}:
            pytest.fail(f"{func} does not have a deterministic implementation")
        return result


@pytest.fixture
def refusing():
    torch.set_deterministic_debug_mode("error")  # the same mode, but it imports no compiler
    try:
        with torch.random.fork_rng([]), Refusing():
            yield
    finally:
        torch.set_deterministic_debug_mode("default")


@pytest.mark.parametrize("shape", [(1, 3), (8, 5), (37, 2)])
@pytest.mark.parametrize("dim", [0, 1])
def test_the_stand_ins_give_torchs_values(shape, dim, request):
    x = randn(*shape)
    sums, middle = x.cumsum(dim), x.median(dim).values
    request.getfixturevalue("refusing")
    assert torch.allclose(deterministic.cumsum(x, dim), sums, rtol=0, atol=1e-13)
    assert torch.equal(deterministic.median(x, dim), middle)


def test_the_readmes_example(refusing):
    text = (ROOT / "README.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], {})


def test_gradients_transitions_and_steady_states(refusing):
    rate = tensor(1.0).requires_grad_()
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -rate * x**3, 0.5), tol=1e-2)
    p = solver(normal(0.5, 0.5), [0, 0.2])[-1].to_distribution()
    pairs = solver.log_transition(tensor([[0.1], [0.4]]), tensor([[0.3], [0.0]]), 0.0, 0.3)
    (p.cdf(0.3) + p.rsample((3,)).sum() + pairs.sum()).backward()
    carried = CoordinateFlowSolver(Liouville(lambda t, x: rate * shear(t, x)), tol=1e-2)
    carried(gaussian([0.5, 0], 0.4), [0, 0.5])[-1].covariance().sum().backward()
    with torch.no_grad():
        solver.steady_state(normal(0.5, 0.5))


def test_fields_and_trains(refusing):
    Field.from_samples(randn(60, 1)).multiply(lambda x: x[:, 0] > 0).normalize()
    solver = CoordinateFlowSolver(FokkerPlanck(double_well, 0.3), tol=1e-2, flow="affine")
    solver(gaussian([0.5, 0], 0.4), [0, 0.02])[-1].condition({0: 0.5}).to_distribution().entropy()


def test_no_source_file_calls_them_itself():
    """That covers the paths that the runs above do not take. A sum of integers says so."""
    refused = re.compile(
        r"(?<!long\(\))\.cumsum_?\(|\.(nan)?median\([^)]|\.(kthvalue|histc|put_)\("
    )
    files = [path for path in (ROOT / "torchflow").rglob("*.py") if path.stem != "deterministic"]
    assert not [path.name for path in files if refused.search(path.read_text("utf-8"))]
