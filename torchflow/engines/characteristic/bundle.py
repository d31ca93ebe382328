"""Trajectories with their Jacobians, and the noise as their labels see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.control.state import Interval, Plan
from torchflow.errors import Breakdown
from torchflow.integrate.runge_kutta import clamp_inside, integrate
from torchflow.space.flow_box import FlowBox

_ACCURACY = 0.01  # of tol: the error of a step, relative to each neighbour's distance
NOISE_FLOOR = 100  # machine epsilons: a direction with less noise has none


@dataclass(frozen=True, eq=False)
class Bundle:
    """At the time t, `points` [1 + d, N, d] holds the trajectories from N labels z, and then their
    neighbours, which started at z + `nudges`[k]. All take the same steps, so that their differences
    are the derivative of one smooth map."""

    t: float
    points: Tensor
    nudges: Tensor  # [d, d]
    step: float = 0.0

    @staticmethod
    def start(t: float, z: Tensor, shape: Tensor, box: FlowBox | None) -> "Bundle":
        """For labels of about the spread `shape` [d, d]: the trajectories' starts, or their
        coordinates in a `box`."""
        remoteness = (z.abs().amax(0) / shape.norm(dim=1)).max()
        nudges = shape.T * (torch.finfo(z.dtype).eps * remoteness).sqrt()
        points = torch.cat([z[None], z + nudges[:, None]])
        return Bundle(t, box.place(points.flatten(0, 1)).view_as(points) if box else points, nudges)

    def carried(
        self,
        plan: Plan,
        end: float,
        interval: Interval,
        watch: Callable[["Bundle"], None] | None = None,
    ) -> "Bundle":
        """At the time `end`. `watch` is shown the points after each step, without their time."""
        drift, eps = plan.model.drift, torch.finfo(self.points.dtype).eps
        assert drift is not None

        def slope(t: float, x: Tensor) -> Tensor:
            return drift(x.new_tensor(clamp_inside(t, *interval, eps)), x.flatten(0, 1)).view_as(x)

        def measure(before: Tensor, after: Tensor, error: Tensor) -> float:
            check_time()
            sizes = (after[1:] - after[0]).abs().amax((0, 1))
            allowed = _ACCURACY * plan.tol * sizes + eps * after.abs().amax((0, 1))
            ratio = float(((error[1:] - error[0]).abs().amax((0, 1)) / allowed).max())
            if watch and ratio <= 1:
                watch(replace(self, points=after))
            return ratio

        step = self.step or abs(end - self.t) / 2
        points, _, step = integrate(slope, self.points, self.t, end, measure, step)
        return Bundle(end, points, self.nudges, step)

    @property
    def differences(self) -> Tensor:
        """∂x/∂z · nudgesᵀ, as [N, d, d]."""
        return (self.points[1:] - self.points[0]).permute(1, 2, 0)

    def noise(self, plan: Plan, interval: Interval, directions: Tensor | None = None) -> Tensor:
        """G = (∂x/∂z)⁻¹ g [N, d, m], where D = g gᵀ. For g to be smooth in time, it is the root of
        D that is symmetric in the `directions` [d, m], which must span D's range."""
        x, diffusion = self.points[0], plan.model.diffusion
        assert diffusion is not None
        eps = torch.finfo(x.dtype).eps
        now = x.new_tensor(clamp_inside(self.t, *interval, eps))
        values, matrix = diffusion(now, x), diffusion.average(now, x[:1])
        directions = self.nudges.T if directions is None else directions
        inverse = torch.linalg.pinv(directions)
        rates, turn = torch.linalg.eigh(inverse @ matrix.nan_to_num() @ inverse.T)
        root = directions @ (turn * rates.clamp_min(0).sqrt()) @ turn.T
        scales = matrix.diagonal().abs().sqrt().maximum(eps**0.5 * root.norm())
        lost = (root @ root.T - matrix).abs() <= NOISE_FLOOR * eps**0.5 * scales * scales[:, None]
        if not (lost.all() & (values == values[:1]).all()):
            raise Breakdown(
                "further on, the diffusion varies in x, is ill-posed or acts in new directions",
                "Give flow='affine'",
            )
        return (
            self.nudges.T @ torch.linalg.solve_ex(self.differences, root.expand(len(x), -1, -1))[0]
        )
