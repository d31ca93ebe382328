"""The paper's figures: rank, normal component and error against time, and the solutions."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from torchflow import Callback, Field, Snapshot, plot
from torchflow.problems.quadrature import Bounds

_SAMPLES = 50


class Trace(Callback):
    """Keeps what the figures need of one run."""

    def __init__(self, times: Sequence[float]) -> None:
        self.seconds = 0.0
        # At the output times:
        self.output_times = times
        self.fields: list[Field] = []
        self.errors: list[float] = []
        # At the times `t`:
        self.t: list[float] = []
        self.ranks: list[int] = []
        self.normal_norms: list[float] = []

    def on_start(self, snapshot: Snapshot) -> None:
        self.on_step(snapshot)

    def on_step(self, snapshot: Snapshot) -> None:
        self.seconds = snapshot.wall_time
        if snapshot.is_output:
            self.fields.append(snapshot.field.to("cpu"))
        elif snapshot.t - self.t[-1] < (snapshot.times[-1] - snapshot.times[0]) / _SAMPLES:
            return
        self.t.append(snapshot.t)
        self.ranks.append(sum(snapshot.field.ranks))
        self.normal_norms.append(snapshot.normal_norm)


def curves(traces: Mapping[str, Trace]) -> Figure:
    figure = Figure(figsize=(11, 3.3))
    margins = {"left": 0.04, "right": 0.99, "bottom": 0.14, "top": 0.91, "wspace": 0.22}
    rank, normal, error = figure.subplots(1, 3, gridspec_kw=margins)
    for (flow, trace), style in zip(traces.items(), ("C0-", "C3--")):
        rank.plot(trace.t, trace.ranks, style, label=flow)
        normal.semilogy(trace.t, trace.normal_norms, style)
        error.semilogy(trace.output_times, trace.errors, style, marker="o")
    for ax, title in zip(figure.axes, ("sum of the ranks", "normal component", "L∞ error")):
        ax.set(title=title, xlabel="t")
    rank.legend()
    return figure


def solutions(fixed: Trace, moving: Trace, bounds: Bounds) -> Figure:
    """Three output times: above in x, and below in y. Beyond two variables, central slices."""
    last = len(fixed.fields) - 1
    shown = sorted({0, (last + 1) // 2, last})
    figure = Figure(figsize=(3.6 * len(shown), 5.8), dpi=90)
    side = 0.17 / len(shown)  # fixed margins, because a layout engine would draw it all again
    figure.subplots_adjust(side, 0.08, 1 - side / 2, 0.95, wspace=0.33, hspace=0.36)
    for column, k in zip(figure.subplots(2, len(shown), squeeze=False).T, shown):
        for ax, trace, name in zip(column, (fixed, moving), ("fixed", "moving")):
            u = trace.fields[k]
            plot(u, at="center", moving=trace is moving, bounds=bounds, points=160, ax=ax)
            ranks = ", ".join(map(str, u.ranks[1:-1]))
            ax.set_title(f"{name}, t = {trace.output_times[k]:g}: rank {ranks}")
    return figure
