"""Each private name of torch does what we rely on, and its absence is survived or explained."""

import ast
import operator
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import torchflow
from torchflow import torch_internals as internals
from torchflow.parameters.binding import bound_now

PACKAGE = Path(torchflow.__file__).parent
DISPATCH = [f"utils._python_dispatch.{n}" for n in ("TorchDispatchMode", "_push_mode", "_pop_mode")]
SAVING = [f"_C._autograd._{verb}_saved_tensors_default_hooks" for verb in ("top", "pop", "push")]


@pytest.fixture
def remove(monkeypatch):
    """Hides a name from us alone, since torch itself needs it."""
    find = internals._find
    return lambda gone: monkeypatch.setattr(
        internals, "_find", lambda path: None if path == gone else find(path)
    )


def test_a_missing_name_is_none():
    assert internals._find("_no_such_module.name") is None


def test_the_package_imports_while_every_private_name_is_missing():
    names = [*DISPATCH, *SAVING, "_C._current_graph_task_id", "_C._are_functorch_transforms_active"]
    names += ["_functorch.pyfunctorch.temporarily_clear_interpreter_stack"]
    names += ["nn.utils.parametrize._cache", "nn.utils.parametrize._cache_enabled"]
    code = f"""
import operator, torch, torch._functorch.pyfunctorch, torch.utils.checkpoint  # these need them
for owner, _, name in (path.rpartition(".") for path in {names}):
    vars(operator.attrgetter(owner)(torch)).pop(name, None)
import torchflow
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)


def test_each_backward_pass_has_its_own_id(remove):
    x, ids = torch.ones((), requires_grad=True), []
    y = 2 * x
    for item in (x, y):
        item.register_hook(lambda _: ids.append(internals.backward_pass_id()))
    for _ in range(2):
        y.backward(retain_graph=True)
    assert ids[0] == ids[1] != ids[2] == ids[3]
    remove("_C._current_graph_task_id")
    with pytest.raises(RuntimeError, match="_current_graph_task_id to differentiate a solve"):
        internals.backward_pass_id()


def test_clearing_the_gradient_hooks_silences_them(remove):
    x = torch.ones((), requires_grad=True)
    x.register_hook(lambda gradient: 5 * gradient)
    assert torch.autograd.grad(2 * x, x)[0] == 10
    internals.gradient_hooks(x).clear()
    assert torch.autograd.grad(2 * x, x)[0] == 2
    remove("Tensor._backward_hooks")
    with pytest.warns(RuntimeWarning, match="hooks"):
        assert internals.gradient_hooks(x) == {}


@pytest.mark.parametrize("missing", [None, *SAVING])
def test_saved_tensor_hooks_are_suspended_and_restored(missing, remove):
    if not missing and not internals._find(SAVING[0]):
        pytest.skip("this torch does not show its hooks")
    remove(missing)
    x, saved = torch.ones((), requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: x):
        with ExitStack() as stack:
            internals.suspend_saved_tensor_hooks(stack)
            x.sin()
        x.sin()
    assert len(saved) == (2 if missing else 1)


def test_transforms_are_seen_and_left(remove):
    def look(x):
        with internals.outside_transforms():
            assert not internals.inside_transform()
        assert internals.inside_transform()
        return x

    assert not internals.inside_transform()
    torch.vmap(torch.func.grad(look))(torch.ones(2))
    remove("_functorch.pyfunctorch.temporarily_clear_interpreter_stack")
    with pytest.raises(RuntimeError, match="lacks it"):
        torch.func.grad(look)(torch.ones(()))
    remove("_C._are_functorch_transforms_active")
    torch.func.grad(lambda x: x * (not internals.inside_transform()))(torch.ones(()))


@pytest.mark.parametrize("name", ["_cache", "_cache_enabled"])
def test_the_cache_of_parametrisations_is_seen(name, remove):
    layer = parametrizations.weight_norm(nn.Linear(2, 2))
    assert internals.cached_parametrizations() is None
    with parametrize.cached():
        assert internals.cached_parametrizations() == []
        assert layer.weight is internals.cached_parametrizations()[0]
        remove(f"nn.utils.parametrize.{name}")
        assert internals.cached_parametrizations() is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("compiled", ["no", "wrapped", "in place"])
def test_a_copy_of_a_module_keeps_its_parameters_buffers_and_children(compiled):
    module, x = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)).eval(), torch.ones(3, 2)
    expected = module(x)
    if compiled == "in place":
        module.compile(backend="eager")
    copy = bound_now(torch.compile(module, backend="eager") if compiled == "wrapped" else module)
    module[0].bias, module[1].running_mean = nn.Parameter(torch.ones(2)), torch.ones(2)
    module[0] = nn.Identity()
    assert torch.equal(copy(x), expected)


@pytest.mark.parametrize("missing", [None, *DISPATCH, "ops.aten.rand.default._schema"])
def test_private_generators_repeat_and_leave_the_global_state(missing, remove):
    assert not missing or operator.attrgetter(missing)(torch)
    remove(missing)
    state = torch.get_rng_state()
    with internals.private_generators():
        found = torch.rand(3)
        assert torch.equal(torch.get_rng_state(), state) == (not missing)
    assert torch.equal(found, torch.rand(3, generator=torch.Generator().manual_seed(0)))
    assert torch.equal(torch.get_rng_state(), state)


def private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_other_file_uses_a_private_name_of_torch():
    paths = set(PACKAGE.rglob("*.py")) - {PACKAGE / "torch_internals.py"}
    nodes = [(p.name, node) for p in paths for node in ast.walk(ast.parse(p.read_text("utf-8")))]
    owners = torch.ones(1), nn.Module(), torch.ops.aten.rand.default
    theirs = {"_orig_mod", "_compiled_call_impl", *(n for owner in owners for n in dir(owner))}
    theirs -= {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
    found = []
    for file, node in nodes:
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            names = [f"{getattr(node, 'module', '')}.{a.name}".lstrip(".") for a in node.names]
        else:
            names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
        for parts in (name.split(".") for name in names):
            rooted = parts[0] in ("torch", "nn", "parametrize") and all(
                map(str.isidentifier, parts)
            )
            borrowed = private(parts[-1]) and parts[-1] in theirs and parts[0] != "self"
            if borrowed or (rooted and any(map(private, parts))):
                found.append((file, parts))
        if isinstance(node, ast.Constant) and node.value in theirs and private(node.value):
            found.append((file, node.value))
    assert not found
