"""The derivative of a smooth average, by differentiating paths that run forward from the start."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.fields.functional import Integral, Logs, Quadratic
from torchflow.fields.statistics.sampling import quantiles
from torchflow.gradients.paths.noise import PAIRS, Batch, Block, Stepper, increments
from torchflow.gradients.problem import Problem
from torchflow.randomness import Randomness


@dataclass(frozen=True, eq=False)
class Forward:
    problem: Problem
    due: dict[float, list[Integral | Quadratic]]
    mass: float
    stepper: Stepper

    def _block(self, block: Block, seed: int, x: Tensor, coarse: bool) -> tuple[Tensor, Tensor]:
        """The paths' ends [N, d], and what each adds to the loss there [N]."""
        problem = self.problem
        noise = increments(Randomness(seed), x, PAIRS, len(block.times) - 1, x.shape[1])
        drift = problem.drift(block.inside(block.times[0], problem), x)
        for span, draws in block.steps(noise, coarse):
            step = self.stepper(span, x, drift, draws)
            drift = problem.drift(block.inside(span[1], problem), step.predicted)
            x = step.corrected(drift)
        losses = torch.zeros_like(x[:, 0])
        for term in self.due.get(block.times[-1], []):
            losses = losses + term.g(x) * (self.mass / len(x))
        return x, losses

    def batch(self, blocks: list[Block], seed: int, coarse: bool) -> Batch:
        inputs, start = self.problem.inputs, self.problem.fields[0]
        blocks = blocks[: 1 + max(k for k, b in enumerate(blocks) if b.times[-1] in self.due)]
        scores = increments(Randomness(seed), inputs.like, PAIRS, 1, start.chart.dimension)[0]
        levels = torch.special.ndtr(scores).to(start.chart.like)
        saved = [start.chart.frame.place(quantiles(start, levels)).double()]
        for k, block in enumerate(blocks[:-1]):
            saved.append(self._block(block, seed + k + 1, saved[-1], coarse)[0])
        gradient, adjoint, total = inputs.zeros(), 0 * saved[0], 0 * saved[0][:, 0]
        for k in reversed(range(len(blocks))):
            x = saved[k].detach().requires_grad_()
            with torch.enable_grad():
                end, losses = self._block(blocks[k], seed + k + 1, x, coarse)
            both = replace(inputs, tensors=[x, *inputs.tensors])
            found = both.pull([end, losses], [adjoint, torch.ones_like(losses)])
            adjoint, gradient = found[: x.numel()].view_as(x), gradient + found[x.numel() :]
            total, saved = total + losses.detach(), [*saved, end.detach()]
        if self.problem.start and self.problem.start.at_a_point:
            # The noise drowns what so narrow a start does to the losses, but not their slopes.
            total = (saved[0] - saved[0].mean(0)) @ adjoint.mean(0)
        first, last = ((x - x.mean(0)) / x.std(0) for x in (saved[0], saved[len(blocks)]))
        return Batch(gradient, Logs(saved[0], total - total.mean()), (first * last).mean(0))
