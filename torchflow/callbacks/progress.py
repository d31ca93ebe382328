"""The progress bar."""

from tqdm.auto import tqdm

from torchflow.callbacks.base import Callback, Snapshot


class ProgressBar(Callback):
    def on_start(self, snapshot: Snapshot) -> None:
        self._bar = tqdm(
            total=abs(snapshot.times[-1] - snapshot.times[0]),
            initial=abs(snapshot.t - snapshot.times[0]),
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}",
            leave=False,
        )

    def on_step(self, snapshot: Snapshot) -> None:
        self._bar.set_description_str(f"t={snapshot.t:.4g} step {snapshot.step}", refresh=False)
        self._bar.update(abs(snapshot.t - snapshot.times[0]) - self._bar.n)

    def on_finish(self, snapshot: Snapshot) -> None:
        self._bar.close()
