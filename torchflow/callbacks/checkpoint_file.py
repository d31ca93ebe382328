"""A checkpoint as one file, to which a save adds only what is new.

The file is a whole record, and then any number of additions, each after a separator and with its
own checksum. An addition holds the new outputs and the state. One that a kill has cut short is
passed over, which leaves the save before it.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchflow.errors import warn
from torchflow.fields import storage
from torchflow.fields.storage import Record

_SEPARATOR = b"\n\x89torchflow goes on\x1a\xd3\x07\xf1\n"
_ADDITION = "checkpoint addition"
_TAIL = "the last so many"  # the key of what stands for the end of a list in the save before
# An addition outdates the state before it. So the file is written anew once it has an addition for
# this many outputs, which bounds both its size and the mean cost of a save.
_OUTPUTS_PER_ADDITION = 8


def _same(old: Any, new: Any) -> bool:
    if type(old) is not type(new):
        return False
    if isinstance(new, dict):
        return _same(list(old.items()), list(new.items()))
    if isinstance(new, (list, tuple)):
        return len(old) == len(new) and all(map(_same, old, new))
    return torch.equal(old, new) if isinstance(new, Tensor) else bool(old == new)


def _shortened(old: Any, new: Any) -> Any:
    """`new`, without the lists that are the ends of those in `old`, such as the fields that an
    engine has computed ahead."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: _shortened(old.get(key), part) for key, part in new.items()}
    lists = isinstance(old, list) and isinstance(new, list)
    return {_TAIL: len(new)} if lists and new and _same(old[-len(new) :], new) else new


def _restored(old: Any, new: Any) -> Any:
    """The inverse of `_shortened`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: _restored(old.get(key), part) for key, part in new.items()}
    return old[-new[_TAIL] :] if isinstance(new, dict) and _TAIL in new else new


def _identity(path: str) -> tuple[int, int, int] | None:
    with suppress(OSError):
        found = os.stat(path)
        return found.st_size, found.st_ino, found.st_mtime_ns
    return None


class CheckpointFile:
    """The saves of one run."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._state: Record = {}  # the last that was saved
        self._outputs = self._additions = 0
        self._left_as: tuple[int, int, int] | None = None

    def save(self, record_from: Callable[[int], Record], whole: bool = False) -> None:
        """`record_from(k)` is the run's record without its first k outputs. After an error, the
        file holds the save before."""
        # The file may have been moved, or another put in its place.
        ours = self._left_as is not None and self._left_as == _identity(self.path)
        if ours and not whole and (self._additions + 1) * _OUTPUTS_PER_ADDITION <= self._outputs:
            record = record_from(self._outputs)
            state = _shortened(self._state, record["state"])
            self._append({"first": self._outputs, "outputs": record["outputs"], "state": state})
            self._outputs += len(record["outputs"])
            self._additions += 1
        else:
            storage.write(self.path, "checkpoint", record := record_from(0))
            self._outputs, self._additions = len(record["outputs"]), 0
        self._state, self._left_as = record["state"], _identity(self.path)

    def _append(self, addition: Record) -> None:
        assert self._left_as is not None
        try:
            with Path(self.path).open("ab") as file:
                file.write(_SEPARATOR + storage.to_bytes(_ADDITION, addition))
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            os.truncate(self.path, self._left_as[0])
            self._left_as = _identity(self.path)
            raise


def read(path: str | os.PathLike[str]) -> Record:
    """The last save that is whole."""
    first, *additions = Path(path).read_bytes().split(_SEPARATOR)
    record = storage.from_bytes(first, path, "checkpoint")
    with storage.decoding(path):
        for count, data in enumerate(additions, 1):
            try:
                addition = storage.from_bytes(data, path, _ADDITION)
                if addition["first"] != len(record["outputs"]):
                    raise ValueError(f"{path} is damaged: a save is missing")
            except ValueError as error:
                if count < len(additions):  # a kill can cut only the last
                    message = f"{error}. The run goes on from t = {record['state']['t']:.6g}"
                    warn(message, UserWarning)
                break
            record["outputs"] += addition["outputs"]
            record["state"] = _restored(record["state"], addition["state"])
    return record
