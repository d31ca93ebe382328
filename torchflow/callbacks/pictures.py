"""A run's pictures, as pixels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchflow.fields import Field
from torchflow.plotting import colour_bar, new_axes, plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 96
_TICKS = 4  # intervals on an axis, at most: most of a picture's cost is that of its ticks
_MAX_DIMENSION_WITH_LABELS = 4  # beyond it, a number such as -1.2e-05 overflows its cell


class Pictures:
    """Figures of the `shown` variables of so many members, which are drawn on again and again."""

    def __init__(self, shown: tuple[int, ...], members: int) -> None:
        self._shown, panels = shown, members if len(shown) == 2 else 1
        self._fixed, self._moving, self._matrix = new_axes(panels), new_axes(panels), new_axes()

    def draw(self, fields: Mapping[str, Field], t: float) -> Iterator[tuple[str, np.ndarray]]:
        """Tags and pixels, for fields by their names. Curves share a panel. Γ is the first's."""
        titles = [", ".join(filter(None, (name, f"t = {t:.4g}"))) for name in fields]
        for ax in (*self._fixed, *self._moving, *self._matrix):
            for artist in [*ax.lines, *ax.texts]:
                artist.remove()
            ax.ignore_existing_data_limits = True
            ax.set_prop_cycle(None)
        for tag, panels in (("solution/fixed", self._fixed), ("solution/moving", self._moving)):
            for k, u in enumerate(fields.values()):
                ax, moving = panels[k % len(panels)], panels is self._moving
                plot(u, self._shown, at="center", moving=moving, points=_POINTS, ax=ax)
            if shared := len(panels) < len(fields):
                ax.legend(list(fields), loc="upper right")
            yield tag, _pixels(panels, [f"t = {t:.4g}"] if shared else titles)
        _heat_map(self._matrix[0], next(iter(fields.values())).frame.matrix)
        yield "gamma/matrix", _pixels(self._matrix, titles)


def _heat_map(ax: Axes, matrix: Tensor) -> None:
    top, edge = float(matrix.abs().max()), len(matrix) + 0.5
    image = ax.imshow(
        matrix.cpu().numpy(), cmap="RdBu_r", vmin=-top, vmax=top, extent=(0.5, edge, edge, 0.5)
    )
    image.set_interpolation("nearest")
    ax.locator_params(integer=True, min_n_ticks=1)
    colour_bar(ax, image).ax.set_title("Γ", y=1)
    if len(matrix) <= _MAX_DIMENSION_WITH_LABELS:
        for (i, j), entry in np.ndenumerate(matrix.cpu().numpy()):
            color = "white" if abs(entry) > top / 2 else "black"
            ax.text(j + 1, i + 1, f"{entry + 0:.2g}", color=color, ha="center", va="center")


def _pixels(panels: list[Axes], titles: list[str]) -> np.ndarray:
    """The figure as [height, width, 3]. The writer's own `add_figure` would go through pyplot."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure = panels[0].figure.figure
    # A title or a label without a place of its own has all ticks laid out once more to find one.
    for ax in figure.axes:
        ax.set_title(dict(zip(panels, titles)).get(ax, ax.get_title()), y=1)
        ax.xaxis.set_label_coords(0.5, -0.09)
        ax.yaxis.set_label_coords(-0.17, 0.5)
        ax.locator_params(axis="both" if ax in panels else "y", nbins=_TICKS)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
