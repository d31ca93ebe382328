"""Progress: a bar in a terminal or a notebook, and a plain line now and then in a log."""

import sys
from time import monotonic

from tqdm.auto import tqdm

from torchflow.callbacks.base import Callback, Snapshot

_LEAST_INTERVAL = 10.0  # seconds between two lines in a log
_INTERVAL_SHARE = 0.1  # of the time so far, so that a day's run prints about a hundred lines


class Meter:
    """Shows on standard error how much of `total` is done."""

    def __init__(self, total: float, done: float = 0.0) -> None:
        self._bar = tqdm(
            total=total,
            initial=done,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}",
            leave=False,
            disable=None,  # tqdm then draws only where it can redraw
        )
        self._total = total
        self._began = self._printed_at = monotonic()
        self._unprinted = ""

    def show(self, done: float, note: str) -> None:
        if not self._bar.disable:
            self._bar.set_description_str(note, refresh=False)
            self._bar.update(done - self._bar.n)
            return
        now = monotonic()
        elapsed, share = now - self._began, done / self._total if self._total else 1.0
        self._unprinted = f"{share:4.0%} {tqdm.format_interval(elapsed)} {note}"
        if now - self._printed_at >= max(_LEAST_INTERVAL, _INTERVAL_SHARE * elapsed):
            self._print()

    def close(self) -> None:
        """Clear the bar, or leave in the log how far the work came."""
        self._bar.close()
        if self._unprinted:
            self._print()

    def _print(self) -> None:
        print(self._unprinted, file=sys.stderr, flush=True)
        self._printed_at, self._unprinted = monotonic(), ""


class ProgressBar(Callback):
    def on_start(self, snapshot: Snapshot) -> None:
        start, end = snapshot.times[0], snapshot.times[-1]
        self._total, self._done = abs(end - start), abs(snapshot.t - start)
        self._meter = Meter(self._total, self._done)

    def on_step(self, snapshot: Snapshot) -> None:
        self._show(abs(snapshot.t - snapshot.times[0]), f"t={snapshot.t:.4g} step {snapshot.step}")

    def _on_members(self, snapshot: Snapshot, steps: int, share: float) -> None:
        self._show(share * self._total, "of the batch")

    def _show(self, done: float, note: str) -> None:
        self._done = max(self._done, done)  # some members may be far ahead, or begin again
        self._meter.show(self._done, note)

    def on_finish(self, snapshot: Snapshot) -> None:
        self._meter.close()
