"""Save a run so that `solver.resume` can go on from it."""

import os
import warnings
from contextlib import suppress

from torchflow.callbacks.base import Callback, Snapshot
from torchflow.fields import storage


class Checkpointer(Callback):
    """Writes `path` atomically: at the start, after `every` steps, and when the run ends.

    While another program holds `path`, as a reader does on Windows, it warns and writes
    `path` + ".new" instead. That file is removed once `path` is up to date again.
    """

    def __init__(self, path: str | os.PathLike[str], *, every: int = 10) -> None:
        if isinstance(every, bool) or not isinstance(every, int) or every < 1:
            raise ValueError(f"every must be a positive integer, got {every!r}")
        self.path = os.fspath(path)
        self.every = every
        self._spare_written = False

    def _save(self, snapshot: Snapshot) -> None:
        record, spare = snapshot._observed.record(), f"{self.path}.new"
        try:
            storage.write(self.path, "checkpoint", record)
        except storage.FileHeld:
            outcome = "this checkpoint is skipped"
            with suppress(storage.FileHeld):
                storage.write(spare, "checkpoint", record)
                self._spare_written, outcome = True, f"the newest checkpoint is {spare}"
            warnings.warn(f"{self.path} is in use or protected, so {outcome}", stacklevel=2)
        else:
            if self._spare_written:
                with suppress(OSError):
                    os.remove(spare)
                    self._spare_written = False

    def on_start(self, snapshot: Snapshot) -> None:
        self._save(snapshot)

    def on_step(self, snapshot: Snapshot) -> None:
        if snapshot.step % self.every == 0:
            self._save(snapshot)

    def on_finish(self, snapshot: Snapshot) -> None:
        self._save(snapshot)
