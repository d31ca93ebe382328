"""Watch a run in TensorBoard."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import torch

from torchflow.callbacks import measures
from torchflow.callbacks.base import Callback, Snapshot
from torchflow.callbacks.pictures import Pictures
from torchflow.callbacks.scalars import write_scalars
from torchflow.calling import UserFunction, check_coefficient, check_signature
from torchflow.errors import warn
from torchflow.fields import Field
from torchflow.plotting import shown_axes

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# The default schedule. A solve that is logged in full may cost as much as thirty that are not.
_IN_FULL = 3  # the first so many solves
_THINNING = 16  # after each so many solves, half as many have their scalars written
_HALVINGS = 4  # at most, so that a long training still has a curve


class TensorBoardLogger(Callback):
    """Writes a run's ranks, frame, errors and pictures. The writer is flushed, and stays open.

    Give each run a writer in a directory of its own, and their curves share one chart. A logger
    that is used for a further solve counts on from where it stopped.

    Args:
        writer: a `torch.utils.tensorboard.SummaryWriter`.
        prefix: a group to put every tag in.
        reference: the true values [N] at (t, x [N, d]), for the error curves. With `args`, it
            takes the rows last, as a coefficient does.
        every: one solve in so many is logged, the first included. By default the first three are,
            or the first batch. Of later ones only the end is, and of ever fewer.
        scalars: scalars are written at each of the first so many steps, then about so many times
            over the run, evenly in time, and at every output time.
        pictures: how many to draw after that of the start, evenly in time; 0 draws none at all.
        axes: the one or two variables that pictures show, in a slice through the field's middle.
        time_unit: if given, the charts count time in this unit, not steps, so that runs with
            different steps line up.
    """

    def __init__(
        self,
        writer: SummaryWriter,
        *,
        prefix: str = "",
        reference: Callable[..., Any] | None = None,
        every: int | None = None,
        scalars: int = 300,
        pictures: int = 8,
        axes: int | Iterable[int] | None = None,
        time_unit: float | None = None,
    ) -> None:
        if not all(hasattr(writer, name) for name in ("add_scalar", "add_image", "flush")):
            raise TypeError(f"writer must be a SummaryWriter, got {type(writer).__name__}")
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be a string, got {type(prefix).__name__}")
        if reference is not None:
            check_coefficient(reference, "reference", ("t", "x"))
        counts = [("scalars", scalars, 1), ("pictures", pictures, 0)]
        for name, count, least in counts + ([] if every is None else [("every", every, 1)]):
            if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < least:
                raise ValueError(f"{name} must be an integer of at least {least}, got {count!r}")
        if time_unit is not None and not (
            isinstance(time_unit, numbers.Real) and 0 < time_unit < math.inf
        ):
            raise ValueError(f"time_unit must be a positive number or None, got {time_unit!r}")
        self.writer = writer
        self.prefix = prefix if not prefix or prefix.endswith("/") else f"{prefix}/"
        self.every, self.scalars, self.pictures = every, scalars, pictures
        self.axes, self.time_unit = axes, time_unit
        self._reference = None if reference is None else UserFunction(reference, "reference")
        self._first_index = self._next_index = self._solves = 0
        self._figures = lru_cache(1)(Pictures)  # making a figure costs as much as drawing it

    def _skips(self, earlier: int) -> bool:
        """Whether nothing is written for the solve that follows so many `earlier` ones."""
        if self.every:
            return earlier % self.every > 0
        return (earlier + 1) % 2 ** min(earlier // _THINNING, _HALVINGS) > 0

    def _sits_out(self) -> bool:
        # A subclass may have more to do in each solve.
        if idle := type(self) is TensorBoardLogger and self._skips(self._solves):
            self._solves, self._next_index = self._solves + 1, self._next_index + 1
        return idle

    def on_start(self, snapshot: Snapshot) -> None:
        self._warned, self._idle = False, self._skips(self._solves)
        self._solves = count = self._solves + 1
        self._in_full = not self._idle and (self.every is not None or count <= _IN_FULL)
        if self._in_full and not self.every and count > 1:  # a batch's pictures cost more
            self._in_full = isinstance(snapshot.field, Field)
        self._drawing = self.pictures > 0 and (self._in_full or count.bit_count() == 1)
        self._measured_at = self._drawn_at = math.nan
        if self._reference is not None:
            arguments = ("t", "x") if snapshot._rows is None else ("t", "x", "c")
            check_signature(self._reference.function, "reference", arguments)
        if snapshot.step == 0 or not self._in_full:
            self._first_index = self._next_index
        if self._in_full:
            self._write_pictures(snapshot)
            self._write_scalars(snapshot)

    def on_step(self, snapshot: Snapshot) -> None:
        if not self._in_full:
            return
        early = snapshot.step <= self.scalars
        if early or snapshot.is_output or _is_due(snapshot, self._measured_at, self.scalars):
            self._write_scalars(snapshot)
        if _is_due(snapshot, self._drawn_at, self.pictures):
            self._write_pictures(snapshot)

    def on_finish(self, snapshot: Snapshot) -> None:
        self._next_index = self._index(snapshot) + 1
        if self._idle:
            return
        try:
            if snapshot.t != self._measured_at:
                self._write_scalars(snapshot)
            if snapshot.t != self._drawn_at:
                self._write_pictures(snapshot)
            if hasattr(self.writer, "add_text"):
                text = measures.engines(snapshot.stats)
                with self._writing():
                    self.writer.add_text(self.prefix + "engine", text, self._index(snapshot))
        finally:
            with self._writing():
                self.writer.flush()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """A full disk must not end the run."""
        try:
            yield
        except OSError as error:
            if not self._warned:
                message = f"the TensorBoard log is incomplete, as it could not be written: {error}"
                warn(message, UserWarning)
            self._warned = True

    def _index(self, snapshot: Snapshot) -> int:
        if not self._in_full:  # the charts then count solves
            return self._first_index
        if self.time_unit is None:
            return self._first_index + snapshot.step
        return self._first_index + round(abs(snapshot.t - snapshot.times[0]) / self.time_unit)

    @torch.no_grad()
    def _write_scalars(self, snapshot: Snapshot) -> None:
        self._measured_at = snapshot.t
        scalars = measures.describe(snapshot, self._reference)
        with self._writing():
            write_scalars(self.writer, scalars, self._index(snapshot), self.prefix)

    def _write_pictures(self, snapshot: Snapshot) -> None:
        self._drawn_at = snapshot.t
        few, alone = measures.members(snapshot), isinstance(snapshot.field, Field)
        shown = shown_axes(self.axes, len(few[0].frame.matrix))
        if not self._drawing:
            return
        named = {"" if alone else f"row {b}": u for b, u in few.items()}
        for tag, pixels in self._figures(tuple(shown), len(few)).draw(named, snapshot.t):
            with self._writing():
                index = self._index(snapshot)
                self.writer.add_image(self.prefix + tag, pixels, index, dataformats="HWC")


def _is_due(snapshot: Snapshot, last: float, count: int) -> bool:
    """Whether the run has entered another of `count` equal stretches since the time `last`."""
    start, end = snapshot.times[0], snapshot.times[-1]
    before, now = (int(count * (t - start) / (end - start) + 1e-9) for t in (last, snapshot.t))
    return now > before
