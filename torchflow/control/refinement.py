"""Keep a field resolved: move, refine and trim its lines, and raise if they cannot hold it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor

from torchflow.control import aliasing
from torchflow.control.budget import attainable, tail_target
from torchflow.control.reaching import reaching
from torchflow.control.state import Plan
from torchflow.errors import ROUNDING, Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import FEW, typical_places
from torchflow.space import resolution
from torchflow.space.chart import Chart
from torchflow.space.line import Line, Lines
from torchflow.space.resolution import Goal
from torchflow.tensor.rounding import canonical
from torchflow.tensor.tangent import TangentSpace, follow
from torchflow.tensor.train import Train

# With a fixed step `tol` is a truncation threshold, often far below the error that the user's
# grid and step can give, so their faults are judged against at least this.
_FIXED_STEP_LIMIT = 5e-4
_TRIM_EVERY = 4  # steps, since changing lines costs a transfer and a multistep scheme's history


def movable(plan: Plan, line: Line) -> bool:
    return line.basis.kind == "open" or (line.basis.kind == "box" and plan.flow.follows)


@dataclass(eq=False)
class Refinement:
    """A field whose lines are being adapted, within one step."""

    plan: Plan
    expansion: Expansion
    least: tuple[int, ...]  # the points that each line needs to resolve the coefficients, or ()
    maps: list[Callable[[Train], Train]] = field(default_factory=list)  # the transfers, to replay

    @property
    def lines(self) -> Lines:
        return self.expansion.chart.lines

    @cached_property
    def space(self) -> TangentSpace:
        return TangentSpace(self.expansion.train)

    def move_to(self, lines: Lines) -> None:
        """A line that would not reach the source stays in its place, and is widened if need be."""
        chart = self.expansion.chart
        if (wider := reaching(self.plan, chart.frame, lines)) != lines:
            kept = (
                new if new == wide else old if old.layout else old.resized(max(old.n, new.n))
                for old, new, wide in zip(chart.lines, lines, wider)
            )
            lines = reaching(self.plan, chart.frame, list(kept))
            if any(line.n > line.basis.max_points for line in lines):
                raise Breakdown(
                    "no line of a train can span both the solution and the source",
                    "Solve for the source from a zero start, or raise tol",
                )
        if lines != chart.lines:
            train = canonical(chart.transfer(self.expansion.train, lines))
            self.expansion = replace(self.expansion, train=train, chart=Chart(lines, chart.frame))
            self.maps.append(lambda given: follow(chart.transfer(given, lines), train))
            vars(self).pop("space", None)

    def _affine(self, t: float) -> bool:
        """Whether the equation is linear, with a drift that is affine where the field is."""
        model = self.plan.model
        if not (model.linear and model.structure.affine):
            return False
        x = typical_places(self.expansion, FEW, 0.1)
        return model.affine_at(x.new_tensor(t), x)

    def adapt(self, t: float, steps: int, conservative: bool = False, share: float = 1.0) -> None:
        """Refine the lines that need it, and trim the others every `_TRIM_EVERY` steps. Their tails
        may have this `share` of the usual norm."""
        plan, trim, lines = self.plan, steps % _TRIM_EVERY == 0, []
        chart = self.expansion.chart
        target = attainable(share * tail_target(plan, chart, conservative), chart)
        fixed = all(line.fixed for line in self.lines)
        fewest = resolution.FEWEST if fixed or plan.perturbation or not self._affine(t) else 0
        for k, (line, profile) in enumerate(zip(self.lines, self.space.profiles, strict=True)):
            least = max(fewest, self.least[k] if self.least else 0)
            goal = Goal(target, trim, movable(plan, line), points=least)
            if trim or not line.fixed:
                better = resolution.adapted(line, profile, goal)
                line = better if better.n <= max(line.n, line.basis.max_points) else line
            lines.append(line)
        self.move_to(tuple(lines))

    def resolve_coefficients(self, t: float, around: Expansion | None = None) -> None:
        """Add points to the lines that alias the coefficients, and record the counts in `least`.

        The first check is made where `around` lives, if that function on the same lines is given.
        Its frame then serves for all of them.
        """
        plan = self.plan
        tol = max(plan.tol + plan.perturbation, ROUNDING * self.expansion.chart.eps)
        frame = (around or self.expansion).chart.frame
        while blind := aliasing.blind_axes(
            plan.model, around or self.expansion.with_frame(frame), t, tol
        ):
            lines, around = list(self.lines), None
            least = list(self.least or (0,) * len(lines))
            for k in blind:
                lines[k] = resolution.larger(lines[k], 2)
                least[k] = lines[k].n
            if tuple(lines) == self.lines:
                return
            self.least = tuple(least)
            self.move_to(tuple(lines))
            target = tail_target(plan, self.expansion.chart)
            for k in (k for k in blind if lines[k].basis.kind == "open"):
                lines[k] = resolution.placed_for(lines[k], self.space.profiles[k], target, True)
            self.move_to(tuple(lines))


def enlarged(line: Line, before: Tensor, after: Tensor, excess: float, target: float) -> Line:
    """For a tail `excess` times too large: a line with more points, placed to suit the profiles
    `before` and `after` a step."""
    if line.layout:
        return resolution.repaired(line, after, target, False)
    bigger = resolution.larger(line, 1 + (excess > 30) + (excess > 1e3))
    return resolution.anticipating(line, bigger, before, after, target)


def space_error(plan: Plan, chart: Chart, profiles: list[Tensor]) -> float:
    """The norm that the lines fail to resolve. Raises if it is far above tol."""
    limit = max(
        10 * (plan.tol + plan.perturbation),
        _FIXED_STEP_LIMIT if plan.dt else 0,
        tail_target(plan, chart) * 25,
    )
    total = 0.0
    for k, (line, profile) in enumerate(zip(chart.lines, profiles, strict=True)):
        edge, tail = resolution.edge(line, profile), resolution.lost_tail(line, profile)
        # Aliased waves run to a box's edges too, so a fixed step's looser limit allows for them.
        ripple = min(10 * resolution.spectral_tail(line, profile), 10 * limit) if plan.dt else 0.0
        if edge > max(limit, ripple, tail):
            raise Breakdown(
                f"the solution has reached the edge of the box on axis {k} "
                f"({edge:.1e} of its norm)",
                "Widen the box or leave the grid out; for a torus use flow='cartesian'",
            )
        if tail > limit:
            raise unresolved(line, k, tail, edge > limit)
        total += edge**2 + tail**2
    return math.sqrt(total)


def unresolved(line: Line, k: int, tail: float, at_edge: bool) -> Breakdown:
    fault = f"is not resolved by {line.n} points on axis {k} (spectral tail {tail:.1e})"
    if at_edge:
        return Breakdown(
            f"the solution has reached the edge of the box, or {fault}",
            "Widen the box and give more points, or leave the grid out",
        )
    rough = (
        "Raise tol, add diffusion, or change variables to remove the sharp feature or heavy tail"
    )
    remedy = "Give more points or leave them to the solver" if line.fixed else rough
    return Breakdown(f"the solution {fault}", remedy)
