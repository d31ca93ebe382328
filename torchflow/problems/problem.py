"""A problem with a known answer, and the distance of a solution from that answer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchflow.equations import Equation
from torchflow.fields import Field
from torchflow.problems.quadrature import Bounds, Quadrature
from torchflow.space import Grid, OpenAxis

Function = Callable[[Tensor], Tensor]
Coefficient = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Observable:
    """A scalar whose true `value` at the final time is known to within `uncertainty`.

    It is E[function(x)], with `function` mapping `[N, d]` to `[N]`, or the mass if that is `None`.
    """

    function: Function | None
    value: float
    uncertainty: float = 0.0

    def __call__(self, u: Field) -> float:
        """Measure the scalar on `u`."""
        return float(u.integral() if self.function is None else u.expectation(self.function))


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """An equation, a start and what is known of the solution.

    Attributes:
        equation: what the solver is given.
        drift, diffusion, reaction: the same equation as plain coefficients f, D and R of
            u_t = −∇·(f u) + Σ ∂i∂j (D_ij u) + R(t, x, u).
        autonomous: whether the coefficients ignore t.
        times: output times, the start first.
        initial: the start, as a distribution or as a function from `[N, d]` to `[N]`.
        center, scale: where to look for a start that is a function.
        grid: the axes, where there are walls or angles. `None` means open axes.
        bounds: a periodic box that holds the solution, for the paper's problems.
        reference: the true values `[N]` at a time and at float64 points `[N, d]`.
        steady: whether `reference` is only the limit of long times. It then ignores its time,
            and the solution has reached it by `times[-1]`.
        quadrature: the points at which errors are measured, given the time.
        observables: scalars that are known at the final time.
    """

    name: str
    dimension: int
    equation: Equation = field(repr=False)
    drift: Coefficient = field(repr=False)
    diffusion: float | Tensor | Coefficient = field(default=0.0, repr=False)
    reaction: Callable[[Tensor, Tensor, Tensor], Tensor] | None = field(default=None, repr=False)
    autonomous: bool = field(default=True, repr=False)
    times: tuple[float, ...]
    initial: Distribution | Function = field(repr=False)
    center: Sequence[float] | None = field(default=None, repr=False)
    scale: Sequence[float] | None = field(default=None, repr=False)
    grid: Grid | None = field(default=None, repr=False)
    bounds: Bounds | None = field(default=None, repr=False)
    reference: Callable[[float, Tensor], Tensor] | None = field(default=None, repr=False)
    steady: bool = False
    quadrature: Callable[[float], Quadrature] | None = field(default=None, repr=False)
    observables: Mapping[str, Observable] = field(default_factory=dict, repr=False)

    def start(self, grid: Grid | None = None, tol: float = 1e-8) -> Field:
        """The start as a field on `grid`, by default the problem's own."""
        grid = self.grid if grid is None else grid
        if isinstance(self.initial, Distribution):
            return Field.from_distribution(self.initial, grid, tol=tol)
        grid = grid or Grid([OpenAxis()] * self.dimension)
        return Field.from_function(
            self.initial, grid, center=self.center, scale=self.scale, tol=tol
        )

    def initial_values(self, x: Tensor) -> Tensor:
        """The start's values `[N]` at float64 points `[N, d]`."""
        if isinstance(self.initial, Distribution):
            return self.initial.log_prob(x).exp()
        return self.initial(x)

    def error(self, u: Function, t: float | None = None) -> float:
        """‖u − reference‖₂ / ‖reference‖₂ at time `t`, by default the last.

        Only `u(x)` is used. The points follow the true solution and its tails, so a spurious
        bump far from both can go unseen; the mass shows it.
        """
        values, truth, rule = self._compare(u, t)
        return float((rule.log_norm(values - truth) - rule.log_norm(truth)).exp())

    def max_error(self, u: Function, t: float | None = None) -> float:
        """The largest |u − reference| at the points that `error` uses."""
        values, truth, _ = self._compare(u, t)
        return float((values - truth).abs().max())

    @torch.no_grad()
    def _compare(self, u: Function, t: float | None) -> tuple[Tensor, Tensor, Quadrature]:
        if self.quadrature is None:
            raise ValueError(
                f"{self.name} has no pointwise answer; compare its observables "
                f"{list(self.observables)} instead"
            )
        t = self.times[-1] if t is None else float(t)
        rule = self.quadrature(t)
        truth = rule.values
        if truth is None and self.reference is not None:
            truth = self.reference(t, rule.points)
        if truth is None:
            raise ValueError(f"{self.name} has neither a reference nor stored values")
        values = u(rule.points.clone()).to(truth)
        if values.shape != truth.shape:
            raise ValueError(f"u must give shape {list(truth.shape)}, got {list(values.shape)}")
        return values, truth, rule
