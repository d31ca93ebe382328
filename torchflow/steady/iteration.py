"""Stationary states of linear equations, by inverse iteration on one core at a time.

With the other cores held, the samples of v_t on block k are linear in core k. Fitting them in the
same bases gives a small dense matrix A, and (I − h A)⁻¹ with a long h finds A's null vector.
Between sweeps the bases are enriched with the residual's directions.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control import budget
from torchflow.control.state import Plan
from torchflow.fields.expansion import Expansion
from torchflow.flows.motion import Pose
from torchflow.operators.dynamics import Dynamics
from torchflow.randomness import Randomness
from torchflow.space import resolution
from torchflow.space.chart import Chart
from torchflow.tensor.cross import rebuild
from torchflow.tensor.fibres import Fibres
from torchflow.tensor.jets import Jets
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores, Train, add, carry, log_norm, sum_along

# Past this many unknowns in a core, marching is cheaper than a dense solve.
MAX_UNKNOWNS = 3600
MAX_POINTS = 320  # a solution that needs more is taken to be spreading
_ENRICHMENT = 4
_LONGEST = 1e9  # h, in units of the fastest time


class Stationary:
    """The equation at the time `t`, in a frame held still."""

    def __init__(self, plan: Plan, t: float) -> None:
        self.plan, self.t = plan, t
        self._random = Randomness()

    def _dynamics(self, chart: Chart, train: Train, extra: int) -> Dynamics:
        fibres = Fibres(TangentSpace(train), [extra] * (chart.dimension - 1), self._random)
        return Dynamics(self.plan, chart.lines, fibres, (self.t, self.t))

    def residual(self, expansion: Expansion) -> tuple[Train, float]:
        """v_t for the unit train, and the rate at which its terms would change it if they did
        not cancel."""
        train, chart = expansion.train, expansion.chart
        dynamics, kept = self._dynamics(chart, train, 4 + max(train.ranks)), []  # type: ignore[var-annotated]
        values, rate = dynamics.rate(train.cores, self.t, Pose(chart.frame), train.log_scale, kept)
        pairs = zip(
            dynamics.linearized(self.t, chart.frame, train.log_scale, kept), kept, strict=True
        )
        sizes = [
            (op.velocity * gradient).square().sum()
            + (op.growth * v).square().sum()
            + (curvatures * (1 if op.weights is None else op.weights)).square().sum()
            for op, (v, gradient, curvatures) in pairs
        ]
        scale = float(torch.stack(sizes).sum().sqrt() / values.norm())
        return Train(rebuild(dynamics.fibres, rate, 1e-4 * float(rate.norm())).cores), scale

    def _enriched(self, current: Expansion, residual: Train) -> Train:
        """The train with room for its residual, and for y_k v: a transport term that cancels at
        the solution is still needed to pin it down."""
        train, lines = current.train, current.chart.lines
        weights = (1 + self._random.uniform(train.cores[0], len(lines))).tolist()
        scalings = [
            torch.diag(w * line.basis.nodes) for w, line in zip(weights, lines, strict=True)
        ]
        leading = round_train(train, 0.03).train
        parts = [
            Train(round_train(part, 1e-3, max_rank=_ENRICHMENT).train.cores)
            for part in (residual, sum_along(scalings, leading))
        ]
        return canonical(add([train, *parts], [1.0, self.plan.tol / 10, self.plan.tol / 10]))

    def _local_matrix(self, dynamics: Dynamics, chart: Chart, cores: Cores, k: int) -> Tensor:
        """A [r n r', r n r'], for orthonormal cores on both sides of k."""
        fibres, line = dynamics.fibres, chart.lines[k]
        index, group = next((i, group) for i, group in enumerate(fibres.groups) if k in group)
        operator = dynamics.operators(self.t, chart.frame)[index]
        count, size = len(operator.matrices), sum(fibres.sizes[j] for j in group)
        weights = (
            operator.matrices.new_ones(count, 1) if operator.weights is None else operator.weights
        )
        parts = (
            operator.growth[None] if operator.growth.ndim else operator.growth.view(1, 1),
            operator.velocity,
            weights,
        )
        growth, velocity, weights = (
            fibres.by_block(part.expand(len(part), size), group)[k - group.start] for part in parts
        )
        left, right = Jets(
            fibres, cores, [ln.operators for ln in chart.lines], operator.matrices
        ).sides(k)
        mixed = torch.einsum("minj,mab->injab", weights, operator.matrices)
        # Entry [slot, order, slot'] multiplies the left stack, a derivative along k, and the right.
        i, n, j = fibres.blocks[k]
        table = growth.new_zeros(i, n, j, left.shape[1], 3, right.shape[1])
        own, slopes, bends = (
            velocity.permute(1, 2, 3, 0),
            slice(1 + count, None),
            slice(1, 1 + count),
        )
        table[..., 0, 0, 0], table[..., 0, 1, 0], table[..., 0, 2, 0] = (
            growth[0],
            -own[..., k],
            mixed[..., k, k],
        )
        table[..., bends, 0, 0] = table[..., 0, 0, bends] = weights.permute(1, 2, 3, 0)
        table[..., slopes, 0, 0], table[..., 0, 0, slopes] = -own[..., :k], -own[..., k + 1 :]
        table[..., slopes, 1, 0], table[..., 0, 1, slopes] = (
            2 * mixed[..., :k, k],
            2 * mixed[..., k, k + 1 :],
        )
        table[..., slopes, 0, slopes] = 2 * mixed[..., :k, k + 1 :]
        tests = torch.linalg.pinv(left[:, 0]), torch.linalg.pinv(right[:, 0])
        half = torch.einsum("injsot,jtd->injsod", table, right)
        half = torch.einsum("cj,injsod->insocd", tests[1], half)
        full = torch.einsum("aisb,insocd->noabcd", tests[0][:, :, None, None] * left, half)
        matrix = torch.einsum("noabcd,onm->ancbmd", full, line.operators.view(3, n, n))
        return matrix.reshape(cores[k].numel(), -1)

    def _sweep(self, chart: Chart, train: Train, h: float) -> Train:
        cores = list(train.cores)
        dynamics = self._dynamics(chart, train, 4 + max(train.ranks) // 2)
        for k in range(len(cores)):
            core = cores[k]
            matrix = -h * self._local_matrix(dynamics, chart, cores, k)
            matrix.diagonal().add_(1)
            factors, vector = torch.linalg.lu_factor_ex(matrix)[:2], core.reshape(-1, 1)
            for _ in range(3):
                vector = torch.linalg.lu_solve(*factors, vector)
                vector = vector / vector.norm()
            cores[k] = (vector * (vector.T @ core.reshape(-1, 1)).sign()).view(core.shape)
            if k + 1 < len(cores):
                basis, bond = torch.linalg.qr(cores[k].flatten(0, 1))
                cores[k], cores[k + 1] = (
                    basis.unflatten(0, core.shape[:2]),
                    carry(bond, cores[k + 1]),
                )
        return Train(cores)

    def iterates(self, start: Expansion, fineness: float) -> Iterator[tuple[Expansion, float]]:
        """Unit trains, each with its distance from the one before; infinite if the lines changed.

        Tails are held to `fineness` times their usual target. They end when a
        core is too large to solve for.
        """
        plan, current, reach = self.plan, replace(start, train=Train(start.train.cores)), 3.0
        (residual, scale), change = self.residual(current), 0.0
        while True:
            chart = current.chart
            enriched = self._enriched(current, residual)
            if max(core.numel() for core in enriched.cores) > MAX_UNKNOWNS or any(
                line.n > MAX_POINTS and not line.fixed for line in chart.lines
            ):
                return
            train = Train(
                round_train(
                    self._sweep(chart, enriched, reach / scale),
                    max(plan.tol / 10, change / 100),
                    spare=1,
                ).train.cores
            )
            change = math.exp(log_norm(add([train, current.train], [1.0, -1.0])))
            # Unlucky bases give A a false null vector, which only the full residual exposes.
            if (
                change > plan.tol
                and reach > 100
                and log_norm(self.residual(replace(current, train=train))[0])
                > log_norm(residual) + 1
            ):
                residual = self.residual(current)[0]
                change = 0.0
                yield current, math.inf
                continue
            target, lines = budget.attainable(fineness * budget.tail_target(plan, chart), chart), []
            for line, profile in zip(chart.lines, TangentSpace(train).profiles, strict=True):
                # An iterate that is still far off needs no more than its own accuracy.
                goal, movable = max(target, change / 100), line.basis.kind == "open"
                rough = resolution.defect(line, profile) > goal
                lines.append(resolution.repaired(line, profile, goal, movable) if rough else line)
            settled = tuple(lines) == chart.lines and reach >= _LONGEST
            train = Train(canonical(chart.transfer(train, tuple(lines))).cores)
            current = replace(current, train=train, chart=Chart(tuple(lines), chart.frame))
            residual, scale = self.residual(current)
            reach = min(reach * (5 if change > 0.1 else 100), _LONGEST)
            yield current, change if settled else math.inf
