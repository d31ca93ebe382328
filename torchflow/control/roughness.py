"""Find jumps and kinks in the coefficients, from their values along lines through the solution.

Under repeated zooming, a second difference stays as it is at a jump, shrinks with the step at a
kink, and shrinks with its square where a function is smooth, however steep.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion, log_magnitude
from torchflow.fields.sampling import landmarks

_CLOUD = 64
_LINES = 8  # in all, or one along each axis
_MESH = 192
_REACH = 5.0  # of a line, in standard deviations of the cloud
_CANDIDATES = 3  # on each line
_ZOOMS, _PARTS = 5, 16  # each zoom splits the four cells around a candidate, so it gains 4
# The sampling error at a kink in a drift, over what leaving out a jump of that size would cost.
_SAMPLED = 0.03


@dataclass(frozen=True)
class Break:
    name: str  # of the coefficient
    kind: str  # "jump" or "kink"
    axis: int
    place: float
    effect: float  # about the relative error, if the equation is differentiated across it
    fatal: bool  # the derivative has a delta there, which autograd drops

    def __str__(self) -> str:
        return f"the {self.name} has a {self.kind} near x[{self.axis}] = {self.place:.4g}"

    def refusal(self, advice: str = "") -> Breakdown:
        return Breakdown(str(self), f"Smooth it, for example with tanh or softplus{advice}")


def _extent(expansions: list[Expansion]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A cloud of points x in each field [F, N, d], the last one's spread, and the lines' ends."""
    clouds = torch.stack([u.chart.frame.place(landmarks(u, _CLOUD)) for u in expansions])
    means, spreads = clouds.mean(1), clouds.std(1)
    low, high = (means - _REACH * spreads).amin(0), (means + _REACH * spreads).amax(0)
    for k, line in enumerate(expansions[-1].chart.lines):
        if not line.free:
            low[k], high[k] = (
                line.center + line.scale * end * (1 - 1e-6) for end in line.basis.bounds
            )
    return clouds, spreads[-1], low, high


@torch.no_grad()
def find(plan: Plan, t: float, expansions: list[Expansion]) -> Break | None:
    """The break that matters most, where the solution is or has passed between `expansions`."""
    model, d, expansions = plan.model, plan.dimension, [u.detach() for u in expansions]
    if model.custom:
        return None
    clouds, widths, low, high = _extent(expansions)
    axes = torch.arange(max(_LINES // d, 1) * d if d > 1 else 1, device=low.device) % d
    anchors, now = clouds.transpose(0, 1).flatten(0, 1), low.new_tensor(t)
    anchors = anchors[torch.arange(len(axes), device=low.device) % len(anchors)]

    def along(lines: Tensor, places: Tensor) -> dict[str, Tensor]:
        """The coefficients [L, n, m] at the `places` [L, n] on some of the lines."""
        x = anchors[lines, None].repeat(1, places.shape[1], 1)
        x.scatter_(2, axes[lines, None, None].expand(-1, places.shape[1], 1), places[..., None])
        found = model.coefficients(now, x.flatten(0, 1))
        return {name: part.unflatten(0, places.shape).double() for name, part in found.items()}

    def joined(found: dict[str, Tensor]) -> Tensor:
        return torch.cat(list(found.values()), 2) / sizes

    lines, even = (
        torch.arange(len(axes), device=low.device),
        torch.linspace(0, 1, _MESH, device=low.device).to(low),
    )
    places = torch.lerp(low[axes, None], high[axes, None], even)
    found = along(lines, places)
    sizes = torch.cat(list(found.values()), 2).nan_to_num(0, 0, 0).abs().amax((0, 1)) + 1e-300
    names = [name for name, part in found.items() for _ in range(part.shape[2])]
    noise = 1e3 * torch.finfo(low.dtype).eps
    sharpness = joined(found).diff(n=4, dim=1).nan_to_num(0, 0, 0).abs().amax(2)
    peaks = sharpness * (sharpness == torch.max_pool1d(sharpness, 7, 1, 3))
    heights, cells = peaks.topk(_CANDIDATES, dim=1)
    if not (kept := heights > noise).any():
        return None
    lines, middle = lines[:, None].expand_as(cells)[kept], places.gather(1, cells + 2)[kept]
    step, offsets = (
        (high - low)[axes[lines]] / (_MESH - 1),
        torch.linspace(-2, 2, _PARTS + 1, device=low.device).to(low),
    )
    rows, bends = torch.arange(len(lines), device=low.device), []
    # In float32 the last zooms would show only rounding.
    for _ in range(_ZOOMS if low.dtype == torch.float64 else 2):
        places = middle[:, None] + step[:, None] * offsets
        second = joined(along(lines, places)).diff(n=2, dim=1).nan_to_num(0, 0, 0).abs()
        cell = second.amax(2).argmax(1)
        middle, step = places[rows, cell + 1], step / 4
        bends.append(second.sum(1) - second.median(1).values * second.shape[1])
    size, column = bends[-1].max(1)
    shrinking = size / bends[-2][rows, column].abs().clamp_min(1e-300)
    if not (broken := (size > noise) & (shrinking > 1 / 8)).any():
        return None
    x = anchors[lines].scatter(1, axes[lines, None], middle[:, None])[broken]
    parts = size * sizes[column], shrinking, step, middle, widths[axes[lines]]
    table = torch.stack(
        [
            *(part[broken].double() for part in parts),
            _presence(expansions, clouds, x, axes[lines][broken]),
        ],
        1,
    )
    labels = zip(column[broken].tolist(), axes[lines][broken].tolist(), table.tolist())
    breaks = [_judged(plan, names[m], k, *row) for m, k, row in labels]
    return max(breaks, key=lambda b: (b.fatal and b.effect > plan.tol, b.effect))


def _presence(expansions: list[Expansion], clouds: Tensor, x: Tensor, axes: Tensor) -> Tensor:
    """The solution's size at points x, over its usual size; 1 where it has passed through."""
    shares = []
    for u, cloud in zip(expansions, clouds, strict=True):
        logs = log_magnitude(u(torch.cat([x, cloud])))
        shares.append((logs[: len(x)] - logs[len(x) :].median()).exp().nan_to_num(0.0).clamp_max(1))
    sides = (x - clouds.mean(1)[:, None]).gather(2, axes[None, :, None].expand(len(clouds), -1, 1))
    return torch.stack(shares).amax(0).maximum(sides[0, :, 0] * sides[-1, :, 0] < 0).double()


def _judged(
    plan: Plan,
    name: str,
    axis: int,
    bend: float,
    shrinking: float,
    step: float,
    place: float,
    width: float,
    presence: float,
) -> Break:
    model, jump = plan.model, shrinking > 1 / 2
    order = (
        0 if name == "reaction" else 2 if model.diffusion and name == model.diffusion.name else 1
    )
    # The derivatives of this coefficient that the equation takes.
    taken = max(order - (not model.density), 0)
    change = bend / 2 if jump else bend / step * width
    fatal = taken > (not jump)
    effect = change * presence * plan.duration / width**order
    if not fatal:
        effect *= _SAMPLED if taken == (not jump) else _SAMPLED**2
    return Break(name, "jump" if jump else "kink", axis, place, effect, fatal)
