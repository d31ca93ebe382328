"""Pictures of fields. They are drawn on figures of their own, never through pyplot."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchflow.calling import as_tensor, ordinary_tensors
from torchflow.deterministic import median
from torchflow.fields.field import Field, checked_axes
from torchflow.fields.statistics.sampling import PROBES, typical_points
from torchflow.space.frames import Frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

_PICTURE = "torchflow"  # marks the heat maps that were drawn here
_MARGIN = 0.1  # of the range shown, on each side of an axis that has no walls
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@ordinary_tensors
@torch.no_grad()
def plot(
    u: Field,
    axes: int | Iterable[int] | None = None,
    *,
    at: Any = None,
    moving: bool = False,
    bounds: Any = None,
    points: int = 128,
    ax: Axes | None = None,
) -> Figure:
    """Draw a marginal or a slice of `u`: a curve along one axis, or a heat map over two.

    Args:
        axes: the variables to show. By default the first two, or the only one.
        at: None integrates over the other variables. A point [d] slices through that point
            instead, and "center" through the middle of the field.
        moving: show the train in the frame's coordinates y; `at` and `bounds` then refer to y.
        bounds: a (low, high) for each of `axes`. By default, where the field is large.
        points: the resolution along each of `axes`.
        ax: matplotlib axes to draw on, in place of a new figure.
    """
    if not isinstance(u, Field):
        raise TypeError(f"u must be a Field, such as u[b] of a batch, got {type(u).__name__}")
    if isinstance(points, bool) or not isinstance(points, int) or points < 2:
        raise ValueError(f"points must be an integer of at least 2, got {points!r}")
    u = _unframed(u.detach()) if moving else u.detach()
    chart = u._expansion.chart
    shown = shown_axes(axes, chart.dimension)
    window = _window(u)[shown] if bounds is None else _checked_bounds(bounds, len(shown), u)
    fractions = torch.linspace(0, 1, points, dtype=u.dtype, device=u.device)
    ticks = torch.lerp(window[:, :1], window[:, 1:], fractions)
    mesh = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)

    if at is None and len(shown) < chart.dimension:
        values = u.marginal(shown)(mesh)
    else:
        x = _anchor(u, "center" if at is None else at).repeat(*mesh.shape[:-1], 1)
        x[..., shown] = mesh
        values = u(x)

    labels = [f"{'y' if moving else 'x'}{k + 1}".translate(_SUBSCRIPTS) for k in shown]
    ax = new_axes()[0] if ax is None else ax
    _draw(ax, ticks.cpu(), values.cpu(), labels)
    figure: Any = ax.figure
    return figure.figure  # the root, if the axes lie in a subfigure


def new_axes(count: int = 1) -> list[Axes]:
    """So many axes, side by side, that fill a small figure."""
    from matplotlib.figure import Figure

    # Fixed margins, because a layout engine would draw every figure several times.
    figure = Figure(figsize=(4.6 * count, 3.6), dpi=100)
    return [figure.add_axes(((k + 0.16) / count, 0.14, 0.76 / count, 0.76)) for k in range(count)]


def shown_axes(axes: Any, dimension: int) -> list[int]:
    """One or two distinct axes, counted from 0."""
    if axes is None:
        return [0, 1][:dimension]
    if len(shown := checked_axes(axes, dimension)) > 2:
        raise ValueError(f"axes must be one or two distinct axes below {dimension}, got {shown}")
    return shown


def _unframed(u: Field) -> Field:
    """The train as a function of y."""
    chart = u._expansion.chart
    identity = Frame.identity(chart.dimension, chart.like)
    return Field(replace(u._expansion, chart=replace(chart, frame=identity)))


def _window(u: Field) -> Tensor:
    """[d, 2]: the range of each variable where u is large, or between its walls."""
    chart = u._expansion.chart
    y = typical_points(u._expansion, 2 * PROBES)
    for k, line in enumerate(chart.lines):
        if not line.free:
            ends = y.new_tensor([line.domain.low, line.domain.high])
            y[:2, k] = ends.where(ends.isfinite(), y[:2, k])
    low, high = chart.frame.place(y).aminmax(dim=0)
    margin = (high - low) * y.new_tensor([_MARGIN * line.free for line in chart.lines])
    return torch.stack([low - margin, high + margin], 1)


def _checked_bounds(bounds: Any, count: int, u: Field) -> Tensor:
    window = torch.atleast_2d(as_tensor(bounds, "bounds", u.frame.offset))
    if window.shape != (count, 2) or not (window.isfinite().all() and (window.diff() > 0).all()):
        raise ValueError(f"bounds must be {count} finite pairs (low, high), got {bounds!r}")
    return window


def _anchor(u: Field, at: Any) -> Tensor:
    """The point [d] that a slice goes through."""
    if isinstance(at, str):
        if at != "center":
            raise ValueError(f"at must be None, 'center' or a point, got {at!r}")
        return u.frame.inverse(median(typical_points(u._expansion, 2 * PROBES, 1.0)))
    point = torch.atleast_1d(as_tensor(at, "at", u.frame.offset))
    if point.shape != u.frame.offset.shape or not point.isfinite().all():
        raise ValueError(f"at must be a finite point of shape [{len(u.frame.offset)}], got {at!r}")
    return point


def _draw(ax: Axes, ticks: Tensor, values: Tensor, labels: list[str]) -> None:
    ax.set_xlabel(labels[0])
    if len(ticks) == 1:
        ax.plot(ticks[0].numpy(), values.numpy())
        return
    ax.set_ylabel(labels[1])
    mesh = ax.pcolormesh(*ticks.numpy(), values.T.numpy(), cmap="magma", rasterized=True)
    colour_bar(ax, mesh)


def colour_bar(ax: Axes, picture: Any) -> Colorbar:
    """The bar for a picture on `ax`. An earlier picture gives way to it, and hands on its bar."""
    picture.set_gid(_PICTURE)
    for earlier in [*ax.collections, *ax.images]:
        if earlier is not picture and earlier.get_gid() == _PICTURE and earlier.colorbar:
            earlier.remove()
            picture.colorbar = earlier.colorbar
            picture.colorbar.update_normal(picture)
    return picture.colorbar or ax.figure.colorbar(picture, ax=ax)
