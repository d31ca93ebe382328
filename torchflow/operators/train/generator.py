"""A step's operator as trains of matrices on the lines, and a check of it at fresh points."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchflow.control.state import Interval
from torchflow.equations.checks import reacts_linearly
from torchflow.equations.model import Model
from torchflow.errors import ROUNDING, Breakdown
from torchflow.fields.statistics.sampling import PROBES
from torchflow.flows.motion import Motion
from torchflow.flows.symbol import Coefficients
from torchflow.integrate import chebyshev
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.operators import conservation
from torchflow.operators.train.history import MAX_TERMS, History
from torchflow.operators.train.symbol import Symbol
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.line import Line, Lines
from torchflow.tensor.factors import Factor

_CHECKS = 6000  # points at which the train is compared with the coefficients
# Points are drawn from these powers of a function's marginals, which reach beyond it.
_WIDE, _NEAR = 0.3, 0.6


class TooQuick(Exception):
    """The coefficients change too much in time for so long a step."""


def _drawn(line: Line, profile: Tensor, count: int, power: float, random: Randomness) -> Tensor:
    """The indices of random nodes, from this `power` of a function's marginal."""
    cells = line.basis.roots.square()
    return random.choose((profile.square().sum(1) / cells) ** (power / 2) * cells, count)


def _jittered(line: Line, index: Tensor, random: Randomness) -> Tensor:
    """Random places in the cells of these nodes."""
    cells = line.scale * line.basis.roots[index].square()
    moved = line.nodes[index] + cells * (random.uniform(cells, len(index)) - 0.5)
    return moved.clamp(line.nodes[0], line.nodes[-1])


def _derivatives(line: Line) -> tuple[Tensor, Tensor]:
    """In the basis's own coordinate: the matrices [3, n, n] that stand for 1, p and p², and the
    rows [P, n] by which the second differs on an open line's end nodes if the flux is let out."""
    basis, n = line.basis, line.n
    matrices = basis.conservative.view(3, n, n).clone()
    if line.reflects:  # the weak form, with no flux through the wall
        matrices[1:] -= line.scale * line.wall_weight(line.nodes)[:, None] * matrices[:2]
    outflow = (basis.operators[n : 2 * n] - matrices[1])[:: n - 1]
    return matrices, outflow if basis.kind == "open" else outflow[:0]


def _factor(line: Line, core: Tensor, orders: int, through: int) -> Factor:
    """From the coefficients [M, 3, n, α, β], of which the first `orders` couple the line to others,
    and the first `through` join a left coupling to a right one."""
    (matrices, probes), n = _derivatives(line), line.n
    core = core * core.new_tensor([line.scale**-order for order in range(3)]).view(3, 1, 1, 1)
    ends = matrices[0, :, :: n - 1][:, : len(probes)]
    passing = conservation.middle(core[:, 1].transpose(0, 1))  # the drift that is let out
    own = (matrices * core[:, :, None, :, 0, -1]).sum(1) + passing[:, :1, -1:] * (ends @ probes)
    if orders == 1:
        probes, ends = probes[:0], ends[:, :0]
    slots = core[:, :orders].flatten(1, 2), passing[:, None].expand(-1, len(probes), -1, -1)
    weights, scatter = torch.cat(slots, 1), torch.cat([*matrices[1:orders], ends], 1)
    weights[:, :, 0, -1] = 0
    return Factor(own, weights, probes, scatter, weights.shape[1] if through > 1 else through * n)


@dataclass(frozen=True, eq=False)
class Generator:
    """The operator from the time t to t + h, in the chart's frame as the `motion` carries it."""

    model: Model
    chart: Chart
    motion: Motion
    t: float
    h: float
    interval: Interval
    history: History
    symbols: list[Symbol]  # at the history's times
    known: dict[tuple[int, Line], tuple[Tensor, Factor]] = field(default_factory=dict)

    @staticmethod
    def find(
        model: Model,
        chart: Chart,
        motion: Motion,
        profiles: list[Tensor],
        t: float,
        h: float,
        interval: Interval,
        floor: float,
    ) -> "Generator | None":
        """Around a function with these profiles, if the operator's rank is low once terms whose
        rate is under `floor` are left out. Raises `TooQuick`."""
        random, like = Randomness(), chart.like
        indices = (_drawn(*pair, PROBES, _WIDE, random) for pair in zip(chart.lines, profiles))
        y = torch.stack([_jittered(*pair, random) for pair in zip(chart.lines, indices)], 1)
        points = torch.stack([y, random.normal(y, *y.shape) / y.std(0)])

        def now(share: float) -> Tensor:
            return like.new_tensor(clamp_inside(t + share * h, *interval, chart.eps))

        def sample(share: float) -> Tensor:
            return Coefficients(model, motion.at(share * h), now(share), y).symbol(points[1])

        steady = model.autonomous and motion.still
        history = History.steady(like) if steady else History.find(sample, floor)
        if history is None:
            raise TooQuick
        symbols = []
        for share in history.shares:
            pose = motion.at(share * h)
            if not (symbol := Symbol.find(model, pose, now(share), points, floor)):
                return None
            symbols.append(symbol)
        return Generator(model, chart, motion, t, h, interval, history, symbols)

    @property
    def steady(self) -> bool:
        """Whether the operator is known to be the same at all times, and so for any step."""
        return self.model.autonomous and self.motion.still

    @cached_property
    def ranks(self) -> list[int]:
        """By bond, the number of terms that couple the two sides."""
        return [max(bond) for bond in zip(*(symbol.ranks for symbol in self.symbols), strict=True)]

    def time(self, share: float) -> float:
        return clamp_inside(self.t + share * self.h, *self.interval, self.chart.eps)

    def factors(self, lines: Lines) -> list[Factor]:
        """The operator on these lines."""
        missing = [k for k, line in enumerate(lines) if (k, line) not in self.known]
        for n in {lines[k].n for k in missing}:
            self._learn({k: lines[k] for k in missing if lines[k].n == n})
        return [self.known[key][1] for key in enumerate(lines)]

    def factor(self, k: int, line: Line) -> Factor:
        """The operator on another line of axis k."""
        self._learn({k: line})
        return self.known[k, line][1]

    def _learn(self, lines: dict[int, Line]) -> None:
        ranks, parts = self.ranks, [symbol.cores(lines) for symbol in self.symbols]
        width = max(part.shape[-1] for part in parts)
        cores = parts[0].new_zeros(len(lines), len(parts), *parts[0].shape[1:3], width, width)
        for core, part in zip(cores.unbind(1), parts, strict=True):
            used = part.shape[-1]
            core[..., :used, : used - 1], core[..., :used, -1] = part[..., :-1], part[..., -1]
        present = (cores != 0).any(3).any(1)
        present[..., 0, -1] = False
        present = torch.stack([present.flatten(2).any(2), present[..., 1:, :-1].flatten(2).any(2)])
        counts = (present * torch.arange(1, 4, device=present.device)).amax(2).T.tolist()
        for k, core, (orders, through) in zip(lines, cores, counts, strict=True):
            core = core[..., : 1 + ranks[k], :]
            core = torch.cat([core[..., : ranks[k + 1]], core[..., -1:]], 4)
            self.known[k, lines[k]] = core, _factor(lines[k], core, max(orders, 1), through)

    def _symbols_at(
        self, lines: Lines, indices: list[Tensor], widths: Tensor, random: Randomness
    ) -> tuple[Tensor, Tensor]:
        """The trains' values [N, M] at each line's nodes [N], and the random slopes [N, d] used."""
        self.factors(lines)
        like, slopes = self.chart.like, []
        # The points run along the last index, where sums over the short ones are fast.
        state = like.new_ones(1, len(self.symbols), len(indices[0]))
        one, total = state, 0 * state[0]
        for k, (index, width) in enumerate(zip(indices, widths, strict=True)):
            p = (2 + random.uniform(like, lines[k].n)) / width
            plain, once, twice = self.known[k, lines[k]][0].permute(1, 3, 4, 0, 2)
            matrices = plain + p * (once + p * twice)
            matrices = matrices.gather(3, index.expand(*matrices.shape[:3], -1))
            state = matrices.mul_(state[:, None]).sum(0)
            state, total = torch.cat([one, state[:-1]]), total + state[-1]
            slopes.append(p.index_select(0, index))
        return total.T, torch.stack(slopes).T

    def misfit(self, lines: Lines, profiles: list[Tensor], seed: int) -> float:
        """The typical error in the operator's rates at fresh nodes and times around a function.
        Raises `Breakdown` if the equation is not of this form there."""
        random, count = Randomness(seed + 1), min(_CHECKS, 4 * math.prod(ln.n for ln in lines))
        indices = [_drawn(*pair, count, _NEAR, random) for pair in zip(lines, profiles)]
        y = torch.stack([ln.nodes.index_select(0, index) for ln, index in zip(lines, indices)]).T
        values, p = self._symbols_at(lines, indices, y.std(0), random)
        times = 1 if self.steady else MAX_TERMS
        shares = (torch.arange(times).to(y) + random.uniform(y, times)) / times
        gaps, truths, groups = [], [], (part.tensor_split(times) for part in (y, p, values))
        for share, blend, points, slopes, seen in zip(
            shares.tolist(), chebyshev.evaluate(self.history.series, shares), *groups, strict=True
        ):
            truths.append(self._checked(share, points, lines).symbol(slopes))
            gaps.append(truths[-1] - seen @ blend)
        noise = ROUNDING * self.chart.eps * torch.cat(truths).norm()
        return float((torch.cat(gaps).norm() - noise) / math.sqrt(count))

    def _checked(self, share: float, y: Tensor, lines: Lines) -> Coefficients:
        now = y.new_tensor(self.time(share))
        found = Coefficients(self.model, self.motion.at(share * self.h), now, y)
        if found.values.undefined is not None or not found.growth.isfinite().all():
            raise Breakdown("further on, a coefficient is not finite or is ill-posed", "Check it")
        backward = self.h < 0 and found.values.diffusion.any()
        if backward or not reacts_linearly(self.model, now, found.x):
            raise Breakdown("further on, the equation is ill-posed or not linear", "Check it")
        # At a wall the outer derivative of a mixed term differs from the inner, and p cannot tell.
        if found.mixes([k for k, line in enumerate(lines) if line.reflects]):
            raise Breakdown("the diffusion mixes a walled axis with others", "Unmix it")
        return found
