"""A batch's progress as plain data.

Its "outputs" only grow, so that a save can append. They are an entry for each warning and finished
member, and last the outputs of the member that is being solved alone, whose run is in the "state".
Members that advance together are checked only at the end, so none of their fields is kept before.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchflow.boundary import guarded
from torchflow.clock import Clock
from torchflow.fields import Field, FieldBatch, storage
from torchflow.fields.gaussians import Gaussians
from torchflow.fields.stack import Stack
from torchflow.fields.storage import Record
from torchflow.solution import Stats
from torchflow.solver.batch.members import Batch, Group
from torchflow.solver.checkpoint import decode_expansion


@dataclass(eq=False)
class Progress:
    """How far a batch has come."""

    batch: Batch
    finished: list[Group] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # so far, which a resumed run repeats
    alone: tuple[int, Callable[[int], Record]] | None = None  # a member, and its run's `record`
    _entries: list[Any] = field(default_factory=list)
    _groups: int = 0  # those that have their entries
    _warned: int = 0  # and the warnings that have
    _settled: int = 0  # the entries up to the last finished member's

    @cached_property
    @torch.no_grad()
    def starts(self) -> FieldBatch:
        batch, solver, fitted = self.batch, self.batch.whole, []
        if isinstance(batch.starts, FieldBatch):
            return batch.starts.detach()
        if normals := batch.normals():
            normals = normals.detach().to(normals.means.to(solver._precision.dtype))
            return FieldBatch._of(
                [(batch.numbers, Gaussians(normals, solver.tol, solver.tol / 30))]
            )
        clock = Clock(batch.clock.limit)  # they may first be asked for when the time is up
        for member in (batch[[b]] for b in range(1 if batch.shared else len(batch))):
            with member.naming_its_row(), guarded(clock, batch.times[0]):
                fitted.append(solver._start(member.start(0), solver.tol).detach())
        return FieldBatch(fitted * (len(batch) // len(fitted)))

    @cached_property
    def _problem(self) -> Record:
        batch, rows = self.batch, self.batch.all_rows
        starts = [storage.encode(u._expansion) for u in self.starts[: 1 if batch.shared else None]]
        given = {"members": len(batch), "starts": starts, "rows": rows, "times": list(batch.times)}
        return storage.stored_parts(given) | {"options": batch.whole._options()}

    def record(self, t: float, first: int) -> Record:
        """With the entries from the index `first` on."""
        entries = self._entries
        state: Record = {"t": t}
        for group in self.finished[self._groups :]:
            new = [{"warning": text} for text in self.warnings[self._warned :]]
            with guarded(Clock(), t):
                new += _entries(group)
            entries[self._settled :] = [{}] * (len(entries) - self._settled) + new
            self._groups, self._settled = self._groups + 1, len(entries)
            self._warned = len(self.warnings)
        if self.alone:
            member, record_from = self.alone
            run = record_from(len(entries) - self._settled)
            entries += run.pop("outputs")
            state |= {"member": member, "run": run, "reached": len(entries) - self._settled}
        return self._problem | {"state": state, "outputs": entries[first:]}


def _entries(group: Group) -> list[Record]:
    # A file cannot hold NumPy's numbers.
    stats = {k: v.item() if hasattr(v, "item") else v for k, v in asdict(group.stats).items()}
    return [
        {
            "member": b,
            "stats": stats,
            "fields": {t: storage.encode(stack[k]._expansion) for t, stack in group.fields.items()},
        }
        for k, b in enumerate(group.numbers)
    ]


def restored(solver: Any, record: Record, clock: Clock) -> Progress:
    rows, state, entries = record["rows"], record["state"], record["outputs"]
    device, count = solver._precision.device, record["members"]

    def decoded(b: int, saved: Record) -> Field:
        cores = saved["train"]["cores"]
        like: Tensor = cores[0].new_zeros(len(cores), device=device)
        model = solver._with_rows(None if rows is None else rows[[b]])._model(like)
        return Field(decode_expansion(saved, model.frozen_drift if model.drift else None, like))

    starts = [decoded(b, saved) for b, saved in enumerate(record["starts"])]
    shared = len(starts) < count
    numbers, times = list(range(count)), tuple(record["times"])
    batch = Batch(numbers, solver, starts[0] if shared else starts, shared, rows, times, clock, ())
    progress = Progress(
        batch, warnings=[entry["warning"] for entry in entries if "warning" in entry]
    )
    for entry in (entry for entry in entries if "member" in entry):
        b = entry["member"]
        fields = {t: Stack([decoded(b, saved)]) for t, saved in entry["fields"].items()}
        progress.finished.append(Group([b], fields, Stats(**entry["stats"])))
    if "run" in state:
        outputs = entries[-state["reached"] :]
        progress.alone = state["member"], lambda first: state["run"] | {"outputs": outputs[first:]}
    return progress
