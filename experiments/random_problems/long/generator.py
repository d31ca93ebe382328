"""Which long problem a seed stands for. The six main kinds take turns."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.embedding import random_units
from experiments.random_problems.long import wells
from experiments.random_problems.long.factors import Chain, Factor, Kicked, Observed, Switched
from experiments.random_problems.long.problem import LongProblem
from experiments.random_problems.model import Interval, Model

Drawn = tuple[list[Factor], list[float]]  # the factors, and the times of the outputs

MAIN_KINDS = ("escape", "hopping", "steady", "near-zero", "pulses", "products")
LONG_KINDS = (
    *(*MAIN_KINDS, "line", "half-line", "interval", "circle", "point", "gaussian"),
    *("3-10kT", "10-20kT", "20-30kT", "slow-mode", "coupled", "rotated", "sheared", "bent"),
    *("non-gradient", "unequal-noise", "state-dependent", "square-root", "geometric", "two-zeros"),
    *("absorbing", "stationary", "linear", "pushed", "heated", "irregular", "surprise", "units"),
)
_DOMAINS = {"line": 3, "interval": 1, "circle": 1}


def long_problem(seed: int) -> LongProblem:
    draws, kind = Draws(f"long {seed}"), seed % len(MAIN_KINDS)
    draws.kinds.add(MAIN_KINDS[kind])
    point = draws.kind({"point": 2, "gaussian": 3}) == "point"
    draw = (_escape, _hopping, _steady, _near_zero, _pulses, _products)[kind]
    factors, outputs = draw(draws, point)
    if math.isfinite(outputs[-1]):
        factors = [replace(f, model=replace(f.model, end=outputs[-1])) for f in factors]
    blocks = tuple(factor.model for factor in factors)
    d = sum(len(block.axes) for block in blocks)
    units, bend = random_units(draws, d), 0.0
    if len(blocks) == 2:
        matrix, bend = _view(draws, blocks[0].axes[0], point or math.isinf(outputs[-1]))
        units = replace(units, rotation=matrix)
    (tol,) = draws.choices((1e-3, 1e-4, 1e-5, 1e-6), (3, 3, 3, 2) if d == 1 else (10, 5, 2, 1))
    kinds = tuple(sorted(draws.kinds, key=LONG_KINDS.index))
    extras = {"factors": tuple(factors), "outputs": tuple(outputs), "bend": bend}
    return LongProblem("long", seed, kinds, tol, blocks, units, **extras)


def _escape(draws: Draws, point: bool) -> Drawn:
    chain = Chain(wells.leaking_well(draws, _barrier(draws), point))
    end = chain.slowest_time() * draws.log_uniform(0.1, 4)
    return _accompanied(draws, chain, point), _outputs(draws, end)


def _hopping(draws: Draws, point: bool) -> Drawn:
    chain = Chain(wells.several_wells(draws, _barrier(draws), point, draws.kind(_DOMAINS)))
    end = chain.slowest_time() * draws.log_uniform(0.05, 5 if draws.chance(0.8) else 1000)
    return _accompanied(draws, chain, point), _outputs(draws, end)


def _steady(draws: Draws, point: bool) -> Drawn:
    kind = draws.kind({"": 7, "coupled": 1.5, "slow-mode": 1})
    if kind == "coupled":
        return [wells.coupled_wells(draws, _barrier(draws), point)], [math.inf]
    if kind == "slow-mode":
        level, speeds = draws.log_uniform(0.1, 1), (1.0, draws.log_uniform(1e-7, 1e-2))
        return [Chain(wells.single_well(draws, level, point, v)) for v in speeds], [math.inf]
    chain = Chain(wells.several_wells(draws, _barrier(draws), point, draws.kind(_DOMAINS)))
    return _accompanied(draws, chain, point, 0.15), [math.inf]


def _near_zero(draws: Draws, point: bool) -> Drawn:
    """Walls just short of a zero of D. The steady density goes as x^(power − 1) there."""
    kind = draws.kind({"square-root": 3, "geometric": 1, "two-zeros": 1})
    power, level = draws.log_uniform(0.1, 3), draws.log_uniform(0.2, 2)
    low, high, rate = draws.log_uniform(1e-9, 1e-3), draws.uniform(1.5, 4), draws.uniform(1, 3)
    if kind == "two-zeros":
        low = max(low, 1e-7)  # 1 − x keeps fewer digits
        high, other = 1 - low, draws.log_uniform(0.2, 3)
        drift, noise = lambda x: power * (1 - x) - other * x, lambda x: x * (1 - x)
    elif kind == "geometric":
        low = math.sqrt(low) / 10
        drift, noise = lambda x: x * (1 + power - rate * x), lambda x: x**2
    else:
        drift, noise = lambda x: power - rate * x, lambda x: x
    fate = draws.kind({"": 3, "absorbing": 1, "stationary": 1})
    axis = Interval(("absorbing" if fate == "absorbing" else "reflecting", "reflecting"), low, high)
    start = wells.start([draws.uniform(0.45, 0.55)], [0.06], point)
    model = Model((axis,), lambda t, x: level * drift(x), lambda t, x: level * noise(x), start, 1.0)
    chain = Chain(model, 1.0 if kind == "two-zeros" else 2 * high)
    if fate == "stationary":
        return [chain], [math.inf]
    return [chain], _outputs(
        draws, chain.slowest_time() * draws.log_uniform(0.3, 4 if fate else 50)
    )


def _pulses(draws: Draws, point: bool) -> Drawn:
    count, period = round(draws.log_uniform(15, 300)), draws.log_uniform(4, 30)
    irregular = bool(draws.kind({"": 2, "irregular": 1}))
    draw = _kicked if draws.kind({"linear": 1, "": 1}) else _switched
    factor = draw(draws, point, count, period, irregular)
    slots = sorted({count, *(1 + draws.index(count) for _ in range(draws.index(3)))})
    return _accompanied(draws, factor, point, 0.2), [period * slot for slot in slots]


def _kicked(draws: Draws, point: bool, count: int, period: float, irregular: bool) -> Kicked:
    """A linear drift that remembers many pulses, square or Gaussian, of this half-`width`."""
    rate, square = draws.log_uniform(1, 15) / (count * period), draws.chance(0.6)
    width, size = period * draws.log_uniform(0.005, 0.05), draws.signed(0.2, 1)
    places = [draws.uniform(0.3, 0.7) for _ in range(count if irregular else 1)] * count
    centres = wells.constant(*(period * (k + places[k]) for k in range(count)))
    sizes = wells.constant(*(size * (1 + irregular * draws.uniform(-1, 1)) for _ in range(count)))

    def drift(t: Tensor, x: Tensor) -> Tensor:
        slot = (t / period).long().clamp(0, count - 1)
        s = (t - centres.to(x).take(slot)) / width
        pulse = (s.abs() < 1).to(x) / 2 if square else torch.exp(-(s**2)) / math.sqrt(math.pi)
        return sizes.to(x).take(slot) * pulse / width - rate * x

    start = wells.start([draws.uniform(-1, 1)], [draws.log_uniform(0.3, 1)], point)
    model = Model((Interval(),), drift, wells.constant(rate * draws.log_uniform(1, 10)), start, 1.0)
    decay = rate * width
    shifts = sizes * (math.sinh(decay) / decay if square else math.exp(decay**2 / 4))
    return Kicked(model, rate, tuple(centres.tolist()), tuple(shifts.tolist()))


def _switched(draws: Draws, point: bool, count: int, period: float, irregular: bool) -> Switched:
    """Wells whose mass is pushed or heated over the barriers, a little at each pulse."""
    model = wells.several_wells(draws, draws.uniform(4, 9), point, draws.kind(_DOMAINS))
    width, push, heat = draws.uniform(0.3, 1.5), draws.signed(0.15, 0.5), draws.uniform(0.5, 2)
    fires = (True, *(not irregular or draws.chance(0.7) for _ in range(count - 1)))
    table = wells.constant(*fires)

    def on(t: Tensor, x: Tensor) -> Tensor:
        slot = (t / period).long().clamp(0, count - 1)
        return table.to(x).take(slot) * (t % period >= period - width)

    if draws.kind({"pushed": 2, "heated": 1}) == "pushed":
        timed = replace(model, drift=lambda t, x: model.drift(t, x) + push * on(t, x))
    else:
        timed = replace(
            model, diffusion=lambda t, x: model.diffusion_at(t, x) * (1 + heat * on(t, x))
        )
    return Switched(timed, None, period, width, fires)


def _products(draws: Draws, point: bool) -> Drawn:
    """A filter. After a "surprise" the readings favour a well that the earlier ones emptied."""
    model = wells.several_wells(draws, draws.uniform(3, 12), point, "line")
    count, interval = 5 + draws.index(16), draws.log_uniform(0.3, 3)
    change = round(count * draws.uniform(0.4, 0.7)) if draws.kind({"": 1, "surprise": 1}) else count
    side, noise = math.copysign(1, float(model.start.means)), draws.log_uniform(0.5, 1.5)
    truths = [side if k < change else -side for k in range(count)]
    readings = tuple(x + noise * draws.uniform(-1, 1) for x in truths)
    factors = _accompanied(draws, Observed(model, None, readings, noise), point, 0.2)
    others = tuple(draws.uniform(-0.5, 0.5) for _ in truths)
    factors[1:] = [Observed(f.model, None, others, 1.0) for f in factors[1:]]
    return factors, [interval * (k + 1) for k in range(count)]


def _barrier(draws: Draws) -> float:
    barrier = draws.uniform(3, 30)
    draws.kinds.add("3-10kT" if barrier < 10 else "10-20kT" if barrier < 20 else "20-30kT")
    return barrier


def _outputs(draws: Draws, end: float) -> list[float]:
    """One to four times. None is so early that the start is still sharp, unless the end is."""
    earlier = [end * draws.log_uniform(1e-3, 0.9) for _ in range(draws.index(4))]
    return sorted({end, *(t for t in earlier if t > 0.5)})


def _accompanied(draws: Draws, first: Factor, point: bool, odds: float = 1 / 3) -> list[Factor]:
    """By these odds, a second variable in a well of its own."""
    if not draws.chance(odds):
        return [first]
    means = first.model.start.means
    level = float(first.model.diffusion_at(means.new_zeros(()), means))
    level *= draws.log_uniform(0.2, 5) if draws.kind({"": 2, "unequal-noise": 1}) else 1
    return [first, Chain(wells.single_well(draws, level, point))]


def _view(draws: Draws, first: Interval, may_bend: bool) -> tuple[Tensor | None, float]:
    """A matrix or a bend that couples two factors, and leaves walls and circles on their axis."""
    odds = {"rotated": 4 * first.open, "sheared": 2 * (not first.periodic), "bent": 2 * may_bend}
    kind, angle, size = draws.kind({"": 1, **odds}), draws.phase(), draws.signed(0.2, 0.8)
    cos, sin = math.cos(angle), math.sin(angle)
    entries = {"rotated": (cos, -sin, sin, cos), "sheared": (1, 0, size, 1)}.get(kind)
    return entries and wells.constant(*entries).view(2, 2), size * (kind == "bent")
