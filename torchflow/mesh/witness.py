"""The check by sample paths, for the members of a batch that have advanced on one mesh."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchflow.control import paths, witness
from torchflow.control.paths import Sample, WeightedPaths
from torchflow.control.state import Plan
from torchflow.deterministic import cumsum
from torchflow.fields.statistics.sampling import PROBES
from torchflow.fields.statistics.signs import one_signed
from torchflow.mesh.leg import MeshField
from torchflow.sde.region import Region


def sample(field: MeshField, dtype: torch.dtype, joint: bool) -> Sample:
    """Quantiles [P, B, d] of each member, with a node's mass spread evenly over its cell. Unless
    they are `joint`, only their marginals follow it."""
    mesh, masses = field.mesh, field.values * field.mesh.roots
    totals, levels = masses.flatten(1).sum(1), paths.latin_hypercube(masses, PROBES, mesh.dimension)
    members = torch.arange(len(masses), device=masses.device)[:, None]
    row, columns = members.expand(-1, PROBES), []  # of each point, in the table of the next axis
    for k, (line, level) in enumerate(zip(mesh.lines, levels.T)):
        table = masses.reshape(len(masses), -1, line.n, masses[(0,) * (k + 2)].numel()).sum(3)
        table = (table if joint else table.sum(1, keepdim=True)) / totals[:, None, None]
        shares = table.clamp_min(0).flatten(0, 1)[row if joint else members]
        sums = cumsum(shares, 2)
        targets = level.view(sums.shape[1], -1) * sums[..., -1:]
        node = torch.searchsorted(sums, targets).clamp_max(line.n - 1)
        beyond = ((sums.gather(2, node) - targets) / shares.gather(2, node)).nan_to_num(0.5)
        cells = line.scale * line.basis.roots.square()
        columns.append((line.nodes[node] + (0.5 - beyond) * cells[node]).flatten(1).T)
        row = row * line.n + node.flatten(1)
    x = mesh.frame.place(torch.stack(columns, -1).flatten(0, 1)).view(PROBES, len(masses), -1)
    log_mass = totals.abs().log() + field.log_scale + mesh.log_volume
    return Sample(mesh, Region.of(mesh.lines).reflected(x).to(dtype), log_mass)


def _contradicted(
    cloud: WeightedPaths, fields: Sequence[MeshField], start: Sample, steps: float
) -> Tensor:
    """For each member, whether the paths disagree with an output."""
    found = torch.zeros_like(start.log_mass, dtype=torch.bool)
    for field in (fields[index] for index in witness.compared(len(fields))):
        drawn = sample(field, cloud.x.dtype, False)
        if not witness.follow(cloud, field.t, steps):
            return found | witness.at_rest_elsewhere(cloud, drawn.x, field.t)
        found |= torch.logical_or(*witness.disagreements(cloud, start, drawn))
    return found


@torch.no_grad()
def doubted(plan: Plan, fields: Sequence[MeshField], cost: float) -> list[int]:
    """The members that sample paths do not agree with. The `fields`, the start first, have values
    [B, ...] on smooth lines. The `cost` of one member limits the paths' steps."""
    first, steps = fields[0], witness.allowed_steps(plan, cost)
    if not steps:
        return []
    start = sample(first, plan.model.dtype, True)
    x = start.x.flatten(0, 1)
    if not paths.applies(plan.model, fields[-1].mesh.lines, x.new_tensor(first.t), x):
        return []
    # Only a member of one sign can be sampled.
    found = one_signed((first.values / first.mesh.roots).flatten(1), 0.0)
    # What the paths' own error in time has caused does not recur with shorter steps.
    for fineness in (1.0, witness.FINER):
        cloud = WeightedPaths(plan, start, first.t, fineness=fineness)
        found &= _contradicted(cloud, fields, start, steps * fineness)
        if not found.any():
            break
    return found.nonzero().flatten().tolist()
