"""The derivative of a smooth average, by differentiating paths that run forward from the start."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.fields.adjoint import Integral, Logs, Quadratic
from torchflow.fields.statistics.sampling import quantiles
from torchflow.gradients.paths.noise import Batch, Block, increments, kick
from torchflow.gradients.problem import Problem
from torchflow.randomness import Randomness
from torchflow.space.line import Lines

PAIRS = 1024


def wrapped(x: Tensor, lines: Lines) -> Tensor:
    """Angles brought into their range."""
    angles = [k for k, line in enumerate(lines) if line.basis.kind == "periodic"]
    if not angles:
        return x
    centers, periods = x.new_tensor([(lines[k].center, lines[k].scale) for k in angles]).T
    turns, periods = torch.zeros_like(x), 2 * torch.pi * periods
    turns[:, angles] = ((x.detach()[:, angles] - centers) / periods).round() * periods
    return x - turns


@dataclass(frozen=True, eq=False)
class Forward:
    problem: Problem
    due: dict[float, list[Integral | Quadratic]]
    mass: float
    widths: Tensor

    def _block(self, block: Block, seed: int, x: Tensor, coarse: bool) -> tuple[Tensor, Tensor]:
        """The paths' ends, and what each adds to the loss there. Heun's scheme keeps its order if
        the predictor's drift also serves the next step."""
        problem, lines = self.problem, self.problem.fields[0].chart.lines
        noise = increments(Randomness(seed), x, PAIRS, len(block.times) - 1, x.shape[1])
        drift = problem.drift(block.inside(block.times[0], problem), x)
        for a, b, draws in block.steps(noise, coarse):
            problem.plan.clock.check()
            x = x + kick(problem, (a + b) / 2, x, draws, b - a, self.widths) + (b - a) * drift
            x = wrapped(x, lines)
            before, drift = drift, problem.drift(block.inside(b, problem), x)
            x = x.add(drift - before, alpha=(b - a) / 2)
        x, losses = wrapped(x, lines), torch.zeros_like(x[:, 0])
        for term in self.due.get(block.times[-1], []):
            losses = losses + term.g(x) * (self.mass / len(x))
        return x, losses

    def batch(self, blocks: list[Block], seed: int, coarse: bool) -> Batch:
        inputs, start = self.problem.inputs, self.problem.fields[0]
        blocks = blocks[: 1 + max(k for k, b in enumerate(blocks) if b.times[-1] in self.due)]
        scores = increments(Randomness(seed), inputs.like, PAIRS, 1, len(self.widths))[0]
        levels = torch.special.ndtr(scores).to(start.chart.like)
        marks = [start.chart.frame.place(quantiles(start, levels)).double()]
        for k, block in enumerate(blocks[:-1]):
            marks.append(self._block(block, seed + k + 1, marks[-1], coarse)[0])
        gradient, adjoint, total = inputs.zeros(), 0 * marks[0], 0 * marks[0][:, 0]
        for k in reversed(range(len(blocks))):
            x = marks[k].detach().requires_grad_()
            with torch.enable_grad():
                end, losses = self._block(blocks[k], seed + k + 1, x, coarse)
            both = replace(inputs, tensors=[x, *inputs.tensors])
            found = both.pull([end, losses], [adjoint, torch.ones_like(losses)])
            adjoint, gradient = found[: x.numel()].view_as(x), gradient + found[x.numel() :]
            total, marks = total + losses.detach(), [*marks, end.detach()]
        if self.problem.start and self.problem.start.at_a_point:
            # The noise drowns what so narrow a start does to the losses, but not their slopes.
            total = (marks[0] - marks[0].mean(0)) @ adjoint.mean(0)
        first, last = ((x - x.mean(0)) / x.std(0) for x in (marks[0], marks[len(blocks)]))
        return Batch(gradient, Logs(marks[0], total - total.mean()), (first * last).mean(0))
