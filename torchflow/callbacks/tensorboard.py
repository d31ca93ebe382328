"""Watch a run in TensorBoard."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchflow.callbacks import measures
from torchflow.callbacks.base import Callback, Snapshot
from torchflow.callbacks.scalars import write_scalars
from torchflow.calling import UserFunction, check_signature
from torchflow.errors import warn
from torchflow.plotting import colour_bar, new_axes, plot, shown_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from torch.utils.tensorboard import SummaryWriter

_PICTURES = "solution/fixed", "solution/moving", "gamma/matrix"
_PICTURE_POINTS = 96
_MAX_DIMENSION_WITH_LABELS = 4  # beyond it, a number such as -1.2e-05 overflows its cell


class TensorBoardLogger(Callback):
    """Writes a run's ranks, frame, errors and pictures. The writer is flushed, and stays open.

    Give each run a writer in a directory of its own, and their curves share one chart. A logger
    that is used for a further solve counts on from where it stopped.

    Args:
        writer: a `torch.utils.tensorboard.SummaryWriter`.
        prefix: a group to put every tag in.
        reference: the true values [N] at (t, x [N, d]), for the error curves.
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
        reference: Callable[[Tensor, Tensor], Any] | None = None,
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
            check_signature(reference, "reference", ("t", "x"))
        for name, count, least in (("scalars", scalars, 1), ("pictures", pictures, 0)):
            if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < least:
                raise ValueError(f"{name} must be an integer of at least {least}, got {count!r}")
        if time_unit is not None and not (
            isinstance(time_unit, numbers.Real) and 0 < time_unit < math.inf
        ):
            raise ValueError(f"time_unit must be a positive number or None, got {time_unit!r}")
        self.writer = writer
        self.prefix = prefix if not prefix or prefix.endswith("/") else f"{prefix}/"
        self.scalars, self.pictures = scalars, pictures
        self.axes, self.time_unit = axes, time_unit
        self._reference = None if reference is None else UserFunction(reference, "reference")
        self._first_index = self._next_index = 0

    def on_start(self, snapshot: Snapshot) -> None:
        self._warned = False
        self._shown = shown_axes(self.axes, len(snapshot.field.frame.matrix))
        # Making a figure costs as much as drawing it, so a run keeps its own.
        self._drawn = {tag: new_axes() for tag in _PICTURES if self.pictures}
        if snapshot.step == 0:
            self._first_index = self._next_index
        self._write_scalars(snapshot)
        self._write_pictures(snapshot)

    def on_step(self, snapshot: Snapshot) -> None:
        early = snapshot.step <= self.scalars
        if early or snapshot.is_output or _is_due(snapshot, self._measured_at, self.scalars):
            self._write_scalars(snapshot)
        if _is_due(snapshot, self._drawn_at, self.pictures):
            self._write_pictures(snapshot)

    def on_finish(self, snapshot: Snapshot) -> None:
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
            self._next_index = self._index(snapshot) + 1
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
        if self.time_unit is None:
            return self._first_index + snapshot.step
        return self._first_index + round(abs(snapshot.t - snapshot.times[0]) / self.time_unit)

    @torch.no_grad()
    def _write_scalars(self, snapshot: Snapshot) -> None:
        self._measured_at = snapshot.t
        scalars = measures.describe(snapshot)
        if (reference := self._reference) is not None:
            now = snapshot.t
            scalars |= measures.errors(snapshot.field, lambda x: reference(x.new_tensor(now), x))
        with self._writing():
            write_scalars(self.writer, scalars, self._index(snapshot), self.prefix)

    def _write_pictures(self, snapshot: Snapshot) -> None:
        self._drawn_at = snapshot.t
        if not self.pictures:
            return
        u, drawn = snapshot.field, self._drawn
        for ax in drawn.values():
            for artist in [*ax.lines, *ax.texts]:
                artist.remove()
            ax.ignore_existing_data_limits = True
            ax.set_prop_cycle(None)
        for tag, moving in zip(_PICTURES, (False, True)):
            plot(u, self._shown, at="center", moving=moving, points=_PICTURE_POINTS, ax=drawn[tag])
        _heat_map(drawn["gamma/matrix"], u.frame.matrix)
        for tag, ax in drawn.items():
            ax.set_title(f"t = {snapshot.t:.4g}")
            pixels, index = _pixels(ax), self._index(snapshot)
            with self._writing():
                self.writer.add_image(self.prefix + tag, pixels, index, dataformats="HWC")


def _is_due(snapshot: Snapshot, last: float, count: int) -> bool:
    """Whether the run has entered another of `count` equal stretches since the time `last`."""
    start, end = snapshot.times[0], snapshot.times[-1]
    before, now = (int(count * (t - start) / (end - start) + 1e-9) for t in (last, snapshot.t))
    return now > before


def _heat_map(ax: Axes, matrix: Tensor) -> None:
    top, edge = float(matrix.abs().max()), len(matrix) + 0.5
    image = ax.imshow(
        matrix.cpu().numpy(), cmap="RdBu_r", vmin=-top, vmax=top, extent=(0.5, edge, edge, 0.5)
    )
    ax.locator_params(integer=True, min_n_ticks=1)
    colour_bar(ax, image).ax.set_title("Γ")
    if len(matrix) <= _MAX_DIMENSION_WITH_LABELS:
        for (i, j), entry in np.ndenumerate(matrix.cpu().numpy()):
            color = "white" if abs(entry) > top / 2 else "black"
            ax.text(j + 1, i + 1, f"{entry + 0:.2g}", color=color, ha="center", va="center")


def _pixels(ax: Axes) -> np.ndarray:
    """The figure as [height, width, 3]. The writer's own `add_figure` would go through pyplot."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(ax.figure.figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
