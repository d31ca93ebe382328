"""Save a run so that `solver.resume` can go on from it."""

import os

from torchflow.callbacks.base import Callback, Snapshot
from torchflow.fields import storage


class Checkpointer(Callback):
    """Writes `path` atomically: at the start, after `every` steps, and when the run ends."""

    def __init__(self, path: str | os.PathLike[str], *, every: int = 10) -> None:
        if isinstance(every, bool) or not isinstance(every, int) or every < 1:
            raise ValueError(f"every must be a positive integer, got {every!r}")
        self.path = os.fspath(path)
        self.every = every

    def _save(self, snapshot: Snapshot) -> None:
        storage.write(self.path, "checkpoint", snapshot._observed.record())

    def on_start(self, snapshot: Snapshot) -> None:
        self._save(snapshot)

    def on_step(self, snapshot: Snapshot) -> None:
        if snapshot.step % self.every == 0:
            self._save(snapshot)

    def on_finish(self, snapshot: Snapshot) -> None:
        self._save(snapshot)
