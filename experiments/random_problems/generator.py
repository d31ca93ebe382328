"""Which problem a seed stands for.

A family is a function of a stream of draws, and its name is part of the stream's seed. New kinds
of problem go in a new family, so that every seed of the older ones keeps its problem.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.drifts import STYLES, along_walls, inertial_drift, random_drift
from experiments.random_problems.embedding import Units, random_units
from experiments.random_problems.everyday import STARTS, WALLS, restarted, rewalled
from experiments.random_problems.forcing import forced, pulsed
from experiments.random_problems.long.generator import long_problem
from experiments.random_problems.model import Interval, Model
from experiments.random_problems.noises import random_diffusion, random_rate, random_start
from experiments.random_problems.problem import RandomProblem
from experiments.random_problems.rough import ROUGHNESS, roughened
from experiments.random_problems.turning import TURNS, radial_drift, random_turning
from torchflow.problems.gaussians import tensor

Family = Callable[[Draws], tuple[Sequence[Model], Units, float]]  # blocks, units and tol

_AXES = {"open": 6, "periodic": 1.5, "reflecting": 1, "absorbing": 1, "mixed": 0.7}
_EMBEDDINGS = {"product": 5, "rotated-pairs": 3, "rotated": 2}
# The odds of tol = 1e-3, 1e-4 and 1e-5. References are dear in three dimensions.
_TOLS = {1: (6, 2, 2), 2: (7, 2, 1), 3: (9, 1, 0)}

KINDS = (
    *("smooth", "rough", *ROUGHNESS, "embedded", *_EMBEDDINGS, "linear", *STYLES, *_AXES),
    *("forced", "pulse", "state-dependent", "correlated", "degenerate", "inertial", "rank-one"),
    *("advection", "reaction", "mixture", "units", "everyday", *filter(None, [*STARTS, *WALLS])),
    *("turning", "radial", "alike", "isotropic", *TURNS, "late-start"),
)


def random_problem(seed: int, family: str = "standard") -> RandomProblem:
    """The same problem for the same arguments, on every machine."""
    if family == "long":
        return long_problem(seed)
    draws = Draws(f"{family} {seed}")
    blocks, units, tol = _SHORT[family](draws)
    motion, began = None, 0.0
    if "turning" in draws.kinds:
        motion = random_turning(draws, len(units.lengths), blocks[0].end)
        if draws.kind({"": 2, "late-start": 1}):
            began = draws.signed(0.5, 20) * units.duration
    if not draws.kinds & {"rough", "everyday"}:
        draws.kinds.add("smooth")
    kinds = tuple(sorted(draws.kinds, key=KINDS.index))
    return RandomProblem(family, seed, kinds, tol, tuple(blocks), units, motion, began)


def standard(draws: Draws) -> tuple[Sequence[Model], Units, float]:
    """Gaussian and mixture starts, clear of any wall, on whole lines, circles and intervals."""
    kind = draws.kind({"": 80, "rough": 12, "embedded": 8})
    if kind == "embedded":
        return _embedded(draws)
    (d,) = draws.choices((1, 2, 3), (85, 15, 0) if kind == "rough" else (35, 38, 7))
    advective = bool(draws.kind({"": 85, "advection": 15}))
    axes = [_interval(draws, circle=i > 0 or kind != "rough") for i in range(d)]
    end = draws.log_uniform(0.3, {1: 5.0, 2: 3.0, 3: 1.2}[d])
    components = 2 + draws.index(2) if draws.kind({"": 3, "mixture": 1}) else 1
    model = _block(draws, axes, end, components, may_degenerate=kind != "rough")
    if advective:
        rate = random_rate(draws, axes) if draws.kind({"": 1, "reaction": 3}) else None
        model = replace(model, advective=True, rate=rate)
    if kind == "rough":
        model = roughened(draws, model)
    model = _timed(draws, model)
    if advective:
        model = replace(model, drift=along_walls(model.drift, axes))
    (tol,) = draws.choices((1e-3, 1e-4, 1e-5), _TOLS[d])
    return [model], random_units(draws, d), tol


def everyday(draws: Draws) -> tuple[Sequence[Model], Units, float]:
    """Rough coefficients, starts that no grid resolves, and every kind of wall, mixed freely."""
    draws.kinds.add("everyday")
    (d,) = draws.choices((1, 2, 4 + draws.index(4)), (70, 20, 10))
    sizes, end = [d] if d < 3 else [1] * d, draws.log_uniform(0.3, 3.0 if d == 1 else 1.2)
    shape, blocks = draws.kind(STARTS), []
    for size in sizes:
        axes = [_interval(draws, circle=False) if not blocks else _open(draws) for _ in range(size)]
        model = _block(draws, axes, end, 1, varying=0.0 if blocks else 0.3)
        # The reference is too slow for graded elements in a plane, and a block is a density.
        odds = {"outflow": d == 1, "held": d == 1, "dying-noise": WALLS["dying-noise"] * (d != 2)}
        wall = "" if blocks else draws.kind({**WALLS, **odds})
        model = restarted(draws, rewalled(draws, model, wall), shape)
        # A rough push could pile mass on a wall that has no noise to lift it off.
        plain = blocks or wall in ("seam", "dying-noise")
        if not plain and draws.kind({"": bool(shape or wall), "rough": 0.7}):
            model = roughened(draws, model)
        blocks.append(model)
    if d > 2:
        draws.kinds |= {"embedded", "product"}
    # A force could turn an outflow into an inflow, or pile mass on such a wall.
    if not (blocks[0].advective or "dying-noise" in draws.kinds):
        blocks[0] = _timed(draws, blocks[0])
    (tol,) = draws.choices((1e-3, 1e-4, 1e-5), _TOLS.get(d, (1, 0, 0)))
    return blocks, random_units(draws, d), tol


def turning(draws: Draws) -> tuple[Sequence[Model], Units, float]:
    """Two to sixteen open variables, of a low rank at rest, to be watched from a turning frame."""
    draws.kinds.add("turning")
    (d,) = draws.choices((2, 3, 4 + draws.index(5), 9 + draws.index(8)), (12, 12, 50, 26))
    end, radial = draws.log_uniform(0.4, 1.5), draws.kind({"": 3, "radial": 1})
    pairs = d // 2 if radial else min(draws.index(3), d // 2)
    sizes, blocks = [d] if radial and d < 4 else [2] * pairs + [1] * (d - 2 * pairs), []
    for size in sizes:
        components = 2 if not blocks and draws.kind({"": 6, "mixture": 1}) else 1
        axes, style = [_open(draws) for _ in range(size)], "polynomial" if radial else ""
        block = _block(draws, axes, end, components, style=style, varying=0.0 if blocks else 0.1)
        blocks.append(replace(block, drift=radial_drift(draws)) if radial else block)
    # Blocks that are alike, and an even noise, leave fewer signs of how the frame has turned.
    if not draws.kinds & {"correlated", "state-dependent"} and draws.kind({"": 1, "isotropic": 1}):
        level = draws.uniform(0.25, 0.5) if d == 3 else draws.log_uniform(0.05, 0.5)
        blocks = [replace(b, diffusion=tensor([level] * len(b.axes))) for b in blocks]
    if len(blocks) > 1 and len(set(sizes)) == 1 and draws.kind({"": 3, "alike": 1}):
        blocks[1:] = [blocks[1]] * (len(blocks) - 1)
        blocks[0] = blocks[0] if draws.kinds & {"mixture", "state-dependent"} else blocks[1]
    blocks[0] = _timed(draws, blocks[0])
    (tol,) = draws.choices((1e-3, 1e-4), (1, 0) if 3 in sizes else (5, 1))
    return blocks, random_units(draws, d), tol


def _embedded(draws: Draws) -> tuple[Sequence[Model], Units, float]:
    """Six to ten variables. One block at most is a mixture or forced, which keeps ranks low."""
    d, embedding = 6 + draws.index(5), draws.kind(_EMBEDDINGS)
    end, rotation = draws.log_uniform(0.3, 1.2), None
    blocks: list[Model] = []
    if embedding == "product":
        pairs = draws.index(3)
        sizes = sorted([2] * pairs + [1] * (d - 2 * pairs), key=lambda _: draws.random())
        for size in sizes:
            axes = [_interval(draws) if draws.chance(0.4) else _open(draws) for _ in range(size)]
            components = 2 if not blocks and draws.kind({"": 3, "mixture": 1}) else 1
            blocks.append(_block(draws, axes, end, components, varying=0.1))
    else:
        for _ in range(d):
            style = draws.kind({**STYLES, "linear": 8})
            blocks.append(_block(draws, [_open(draws)], end, 1, style=style, varying=0.0))
        pairs_of_axes = [(i, i + 1) for i in range(0, d - 1, 2)]
        planes = list(combinations(range(d), 2)) if embedding == "rotated" else pairs_of_axes
        rotation = _rotation(draws, d, planes)
    blocks[0] = _timed(draws, blocks[0])
    return blocks, replace(random_units(draws, d), rotation=rotation), 1e-3


def _block(
    draws: Draws,
    axes: Sequence[Interval],
    end: float,
    components: int,
    *,
    style: str = "",
    varying: float = 0.3,
    may_degenerate: bool = False,
) -> Model:
    """A smooth, steady Fokker-Planck model. `varying` is the chance that D depends on x."""
    d, style = len(axes), style or draws.kind(STYLES)
    noiseless, mixing, inertial = [False] * d, "", False
    # A wall needs noise across it, or its condition would be one too many.
    if may_degenerate and d > 1 and not axes[0].walled and draws.kind({"": 7, "degenerate": 3}):
        end = min(end, 1.5)  # later, the density would be drawn into threads
        free = d == 2 and axes[1].open
        form = draws.kind({"": 2, "inertial": 3 * free, "rank-one": 1.5 * free})
        inertial, mixing = form == "inertial", "rank-one" if form == "rank-one" else ""
        noiseless[0] = not mixing
        end = min(end, 0.6) if mixing else end
    elif d > 1:
        mixing = draws.kind({"": 3, "correlated": 1})
    if inertial:
        drift = inertial_drift(draws, axes[0], style)
    else:
        drift = random_drift(draws, axes, style, noiseless)
    dependent = bool(draws.kind({"": 1 - varying, "state-dependent": varying}))
    diffusion = random_diffusion(draws, axes, noiseless, dependent, mixing)
    return Model(tuple(axes), drift, diffusion, random_start(draws, axes, components), end)


def _open(draws: Draws) -> Interval:
    draws.kinds.add("open")
    return Interval()


def _interval(draws: Draws, circle: bool = True) -> Interval:
    kind = draws.kind({**_AXES, "periodic": _AXES["periodic"] * circle})
    if kind == "open":
        return Interval()
    if kind == "periodic":
        return Interval((kind, kind), -math.pi, math.pi)
    mixed = ("absorbing", "reflecting") if draws.chance(0.5) else ("reflecting", "absorbing")
    ends = mixed if kind == "mixed" else (kind, kind)
    return Interval(ends, -draws.uniform(1, 2.2), draws.uniform(1, 2.2))


def _timed(draws: Draws, model: Model) -> Model:
    kind = draws.kind({"": 72, "forced": 20, "pulse": 8})
    return {"forced": forced, "pulse": pulsed}[kind](draws, model) if kind else model


def _rotation(draws: Draws, d: int, planes: Sequence[tuple[int, int]]) -> Tensor:
    rotation = torch.eye(d, dtype=torch.float64)
    for plane in map(list, planes):
        angle = draws.phase()
        cos, sin = math.cos(angle), math.sin(angle)
        rotation[plane] = tensor([[cos, -sin], [sin, cos]]) @ rotation[plane]
    return rotation


_SHORT: dict[str, Family] = {"standard": standard, "everyday": everyday, "turning": turning}
FAMILIES = (*_SHORT, "long")
