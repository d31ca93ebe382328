"""A jump, a kink or a linear table, added to a smooth model along its first axis."""

from dataclasses import replace

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.drifts import Curve
from experiments.random_problems.model import Model

ROUGHNESS = {"jump": 2, "kink": 1.5, "table": 1.5}
_TABLE_REACH = 3.0  # on an open axis; a table is constant beyond its last knots
_INSET = 0.1  # of a break from a wall


def roughened(draws: Draws, model: Model) -> Model:
    """The rough curve is added to the drift, or scales the noise."""
    kind, (axis, *others) = draws.kind(ROUGHNESS), model.axes
    if kind == "table":
        low = -_TABLE_REACH if axis.open else axis.low
        high = _TABLE_REACH if axis.high == torch.inf else axis.high
        knots = torch.linspace(low, high, 7 + draws.index(15), dtype=torch.float64)
        curve = table(knots, torch.sin(draws.uniform(1, 2.5) * knots + draws.phase()))
        breaks = tuple(knot for knot in knots.tolist() if axis.low < knot < axis.high)
    else:
        place = float(model.start.means[0, 0]) + draws.uniform(-0.5, 0.5)
        place = min(max(place, axis.low + _INSET), axis.high - _INSET)
        curve, breaks = _step(place) if kind == "jump" else _corner(place), (place,)
    axis = replace(axis, breaks=tuple(sorted(breaks + axis.breaks)))
    rough = replace(model, axes=(axis, *others))
    # Inside ∂²(D u), a jump in D would make u itself jump.
    in_noise = draws.chance(0.6 if model.advective else 0.0 if kind == "jump" else 0.45)
    size = draws.signed(0.1, 0.7)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        extra = 1.5 * size * curve(x[..., :1])
        return model.drift(t, x) + torch.nn.functional.pad(extra, (0, len(others)))

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        entries = model.diffusion_at(t, x)
        return entries * (1 + size * curve(x[..., 0])).view(-1, *[1] * (entries.ndim - 1))

    return replace(rough, diffusion=diffusion) if in_noise else replace(rough, drift=drift)


def table(knots: Tensor, values: Tensor) -> Curve:
    """Linear interpolation between evenly spaced knots."""
    low, spacing, last = float(knots[0]), float(knots[1] - knots[0]), len(knots) - 1

    def curve(x: Tensor) -> Tensor:
        s = ((x - low) / spacing).clamp(0, last)
        k = s.detach().nan_to_num().long().clamp(max=last - 1)
        heights = values.to(x)
        return torch.lerp(heights[k], heights[k + 1], s - k)

    return curve


def _step(place: float) -> Curve:
    return lambda x: torch.sign(x - place)


def _corner(place: float) -> Curve:
    return lambda x: torch.tanh((x - place).abs())
