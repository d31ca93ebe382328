"""Save a run so that `solver.resume` can go on from it."""

import os
from contextlib import suppress

from torchflow.callbacks.base import Callback, Snapshot
from torchflow.callbacks.checkpoint_file import CheckpointFile
from torchflow.errors import warn
from torchflow.fields import storage
from torchflow.solution import SolverError

_BAD_PATH = PermissionError, FileExistsError, IsADirectoryError, NotADirectoryError


class Checkpointer(Callback):
    """Saves to `path` at the start, after `every` steps, and when the run ends. Whenever the run is
    killed, and wherever the one file is copied, it can be resumed. In a batch, the steps of all
    members count.

    A save that fails, as on a full disk, warns and leaves the one before. While another program
    holds `path`, as a reader does on Windows, it warns and writes `path` + ".new" instead. That
    file is removed once `path` is up to date again.
    """

    def __init__(self, path: str | os.PathLike[str], *, every: int = 10) -> None:
        if isinstance(every, bool) or not isinstance(every, int) or every < 1:
            raise ValueError(f"every must be a positive integer, got {every!r}")
        self.path = os.fspath(path)
        self.every = every
        self._spare_written = False

    def _save(self, snapshot: Snapshot, whole: bool = False, fatal: tuple[type, ...] = ()) -> None:
        record_from, spare = snapshot._observed.record, self._spare.path
        try:
            self._file.save(record_from, whole)
        except storage.FileHeld:
            outcome = "this checkpoint is skipped"
            with suppress(OSError):
                self._spare.save(record_from, whole)
                self._spare_written, outcome = True, f"the newest checkpoint is {spare}"
            warn(f"{self.path} is in use or protected, so {outcome}", UserWarning)
        except (OSError, SolverError) as error:  # the latter if a field's train cannot be made
            if isinstance(error, fatal):
                raise
            reason = getattr(error, "strerror", None) or error
            message = f"a checkpoint is skipped, as {self.path} could not be written: {reason}"
            warn(message, UserWarning)
        else:
            if self._spare_written:
                with suppress(OSError):
                    os.remove(spare)
                    self._spare_written = False

    def on_start(self, snapshot: Snapshot) -> None:
        self._unsaved = 0
        self._file, self._spare = CheckpointFile(self.path), CheckpointFile(f"{self.path}.new")
        for file in (self._file, self._spare):
            storage.remove_leftovers(file.path)
        self._save(snapshot, fatal=_BAD_PATH)  # nothing is lost yet, and no later save would work

    def on_step(self, snapshot: Snapshot) -> None:
        if snapshot.step % self.every == 0:
            self._save(snapshot)

    def _on_members(self, snapshot: Snapshot, steps: int, share: float) -> None:
        self._unsaved += steps
        if self._unsaved >= self.every:
            self._unsaved = 0
            self._save(snapshot)

    def on_finish(self, snapshot: Snapshot) -> None:
        self._save(snapshot, whole=True)
