"""Read the plain data that `torch.save` wrote, without `torch.load`.

Before torch 2.10 that can be made to run code, even with `weights_only=True` (CVE-2026-24747).
Here the pickle meets no tensor and imports nothing. Tensors are made afterwards, within bounds.
"""

import io
import pickle
import zipfile
from typing import Any

import numpy as np
import torch

_DTYPES = {"Double": "f8", "Float": "f4", "Long": "i8", "Int": "i4", "Byte": "u1", "Bool": "?"}
_DTYPES |= {"Short": "i2", "Char": "i1"}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda *layout: slice(layout)  # a mark that no plain data has
        if (module, name) == ("collections", "OrderedDict"):  # of a tensor's hooks
            return lambda: None
        if module == "torch" and name.endswith("Storage"):
            return _DTYPES[name.removesuffix("Storage")]
        raise pickle.UnpicklingError(f"{module}.{name} is not plain data")

    def persistent_load(self, storage: Any) -> Any:
        return storage


def load(data: bytes) -> Any:
    """Dicts, lists and tuples of numbers, strings and tensors on the CPU."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    entries = {entry.filename.partition("/")[2]: entry for entry in archive.infolist()}

    def read(name: str) -> bytes:
        entries[name].CRC = None  # type: ignore[assignment]  # torch can be told to write none
        return archive.read(entries[name])

    order = ">" if "byteorder" in entries and read("byteorder") == b"big" else "<"

    def built(item: Any) -> Any:
        if isinstance(item, slice):
            (_, dtype, key, *_), offset, shape, strides, *_ = item.stop
            values = np.frombuffer(read(f"data/{key}"), order + dtype).astype(dtype)
            return torch.from_numpy(values).as_strided(shape, strides, offset)
        if isinstance(item, dict):
            return {key: built(part) for key, part in item.items()}
        return type(item)(map(built, item)) if isinstance(item, (list, tuple)) else item

    return built(_Unpickler(io.BytesIO(read("data.pkl"))).load())
