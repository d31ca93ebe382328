"""One store, bounded in bytes, for the bases and the matrices between them that recur."""

from collections.abc import Callable
from functools import wraps
from threading import Lock
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])
BUDGET = 32 << 20  # bytes: what an ordinary solve uses fits many times
_LEAST = 16 << 10  # bytes charged for any entry, which bounds their number too
_GROWTH = 32  # about the bytes for each n² that a new basis will take, as it makes its matrices


def _bytes(item: Any, seen: set[int]) -> int:
    """Of the tensors that `item` holds, without those `seen` before."""
    if id(item) in seen:
        return 0
    seen.add(id(item))
    if isinstance(item, Tensor):
        return item.nbytes
    parts = item if isinstance(item, tuple) else getattr(item, "__dict__", {}).values()
    return sum(_bytes(part, seen) for part in tuple(parts))


class _Store:
    def __init__(self) -> None:
        self.kept: dict[tuple[Any, ...], Any] = {}  # the one last used comes last
        # What has been dropped is still found while a field or a run holds it.
        self.alive: WeakValueDictionary[tuple[Any, ...], Any] = WeakValueDictionary()
        self._added, self._lock = 0, Lock()

    def add(self, key: tuple[Any, ...], value: Any) -> None:
        """Entries grow after they are made, so all are weighed again from time to time."""
        with self._lock:
            self.alive[key] = self.kept[key] = value
            self._added += _LEAST + _bytes(value, set()) + _GROWTH * getattr(value, "n", 0) ** 2
            if self._added < BUDGET // 8:
                return
            self._added, total, seen, entries = 0, 0, set[int](), list(self.kept.copy().items())
            for entry in reversed(entries):
                total += max(_bytes(entry, seen), _LEAST)
                if total > BUDGET:
                    self.kept.pop(entry[0], None)


_store = _Store()


def cached(function: F) -> F:
    """For a function of hashable arguments, whose result is never changed in place."""

    @wraps(function)
    def wrapped(*arguments: Any) -> Any:
        key = function, *arguments
        if (value := _store.kept.pop(key, None)) is not None:
            _store.kept[key] = value
            return value
        if (value := _store.alive.get(key)) is None:
            with torch.inference_mode(False):  # it may later enter a graph
                value = function(*arguments)
        _store.add(key, value)
        return value

    return cast(F, wrapped)
