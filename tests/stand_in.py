"""A stand-in for a GPU. Its tensors compute on the CPU, but keep CUDA's rules.

They report the device "meta", the only other one that a build without CUDA accepts.
"""

import sys
from collections import Counter
from contextlib import nullcontext
from functools import cache

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE = torch.device("meta")
aten = torch.ops.aten
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_MAKERS = {torch.tensor, torch.as_tensor}
_SUBSCRIPTS = {torch.Tensor.__getitem__, torch.Tensor.__setitem__}
# Operators after which the host waits: for a value, for a shape, or for LAPACK's status.
_READS = {aten._local_scalar_dense, aten.equal, aten.allclose, aten.is_nonzero}
_READS |= {aten.nonzero, aten.masked_select, aten._unique2, aten.unique_dim}
_STATUS = {aten._linalg_check_errors, aten._linalg_svd, aten._linalg_eigh, aten.linalg_eig}
_STATUS |= {aten.linalg_matrix_exp, aten.linalg_pinv, aten.linalg_lstsq}


class Remote(torch.Tensor):
    """The CPU tensor `held`, as if it were on the device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = held.shape, held.stride(), held.storage_offset()
        inference = held.is_inference()  # a view of an ordinary tensor stays one in that mode
        same = inference == torch.is_inference_mode_enabled()
        with nullcontext() if same else torch.inference_mode(inference):
            self = torch.Tensor._make_wrapper_subclass(
                cls, *layout, dtype=held.dtype, device=DEVICE
            )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("a tensor has outlived its StandIn")

    def __repr__(self):
        return f"Remote({self.held!r})"

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device's tensor to numpy. Use Tensor.cpu() first")
        return self.detach().cpu().numpy()


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torchflow"):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}.{frame.f_code.co_name}" if frame else "outside"


def _held(item, tensors):
    """`item` on the CPU. The tensors in it are added to a list."""
    if isinstance(item, torch.Tensor):
        tensors.append(item)
        return item.held if type(item) is Remote else item
    return [_held(part, tensors) for part in item] if type(item) in (list, tuple) else item


def _remote(item):
    if isinstance(item, torch.Tensor):
        return Remote(item)
    return type(item)(map(_remote, item)) if isinstance(item, (list, tuple)) else item


@cache
def _traits(func):
    composite = torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE)
    return func.overloadpacket, composite, func._schema.is_mutable


class _Operators(TorchDispatchMode):
    def __init__(self, operations, reads, waits, float64):
        super().__init__()
        self.operations, self.reads, self.waits, self.float64 = operations, reads, waits, float64

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled, and the guard would double the time

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, given, (name, composite, mutable) = kwargs or {}, [], _traits(func)
        if composite:  # in inference mode, these arrive whole
            with self:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        plain, named = _held(args, given), {k: _held(v, given) for k, v in kwargs.items()}
        count, target = sum(type(part) is Remote for part in given), kwargs.get("device")
        if not count and target != DEVICE:
            return func(*args, **kwargs)
        self.operations[_caller()] += 1
        if 0 < count < len(given) and name is not aten.copy_:
            self._require_one_device(func, args, given)
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{func}: expected a generator on the device, but found the CPU's")
        stays = target in (None, DEVICE) and (name is not aten.copy_ or type(args[0]) is Remote)
        masked = name is aten.index and any(part.dtype == torch.bool for part in given[1:])
        if name in _READS or masked or (not stays and name in (aten._to_copy, aten.copy_)):
            self.reads[_caller()] += 1
        elif name in _STATUS:
            self.waits[_caller()] += 1
        result = func(*plain, **(named | {"device": torch.device("cpu")} if target else named))
        if not stays:
            return result
        if not self.float64 and getattr(result, "dtype", None) == torch.float64:
            raise TypeError(
                "the MPS framework doesn't support float64. Please use float32 instead."
            )
        if not mutable:
            return _remote(result)
        written = kwargs.get("out", args[0])
        if type(written) is Remote and result is written.held and result.shape == written.shape:
            return written
        return return_and_correct_aliasing(func, args, kwargs, _remote(result))

    @staticmethod
    def _require_one_device(func, args, given):
        """CUDA takes a number from the CPU, or indices into its own tensors, and nothing else."""
        indexing = func.overloadpacket in _INDEXING and isinstance(args[0], Remote)
        for part in given:
            index = indexing and not part.is_floating_point()
            written = part is args[0] and func._schema.is_mutable
            if not (isinstance(part, Remote) or index or (part.ndim == 0 and not written)):
                raise RuntimeError(f"{func}: expected all tensors to be on the same device")


class _Constructors(TorchFunctionMode):
    """Tensors that torch makes from Python's data do not pass through the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.backward:  # torch would set this mode aside for the whole pass
            with self:
                run, seed = torch.autograd.graph._engine_run_backward, torch.ones_like(args[0])
                return run(args[:1], (seed,), False, False, (), True, True)
        if func is torch.Tensor.new_tensor and type(args[0]) is Remote:
            kwargs = {"dtype": args[0].dtype, "device": DEVICE} | kwargs
            func, args = torch.tensor, args[1:]
        made = func in _MAKERS and kwargs.get("device") in (DEVICE, DEVICE.type)
        if made and not isinstance(args[0], torch.Tensor):
            return Remote(func(*args, **kwargs | {"device": "cpu"}))
        if func in _SUBSCRIPTS and type(args[0]) is Remote:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(_indices(k) if isinstance(k, list) else k for k in index)
            values = (
                v if isinstance(v, torch.Tensor) else torch.tensor(v, dtype=args[0].dtype)
                for v in args[2:]
            )
            args = args[0], index, *values
        return func(*args, **kwargs)


def _indices(items):
    return torch.tensor(items, dtype=None if items else torch.long)


class StandIn:
    """Inside this context `DEVICE` works. By the function of torchflow that caused them,
    `operations` counts all that the device is asked to do, `reads` the values brought to the host,
    and `waits` the factorisations that check their status. Without `float64` it refuses that dtype,
    in the words of Apple's MPS."""

    def __init__(self, float64=True):
        self.operations, self.reads, self.waits = Counter(), Counter(), Counter()
        self._modes = _Constructors(), _Operators(self.operations, self.reads, self.waits, float64)

    def __enter__(self):
        for mode in self._modes:
            mode.__enter__()
        return self

    def __exit__(self, *error):
        for mode in reversed(self._modes):
            mode.__exit__(*error)
