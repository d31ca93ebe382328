"""The error made by seeing the coefficients only at a mesh's nodes.

What the nodes get wrong of each product with the solution drives an error in each mode, until
transport or diffusion undoes it. So a jump counts in full, though the solution's own tail hardly
shows it.
"""

import torch
from torch import Tensor

from torchflow.deterministic import cumsum
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.equation import MeshEquation, reaction_at
from torchflow.mesh.mesh import Mesh
from torchflow.space.aliasing import by_part, fine_rule
from torchflow.space.pieces import Pieces

_FIBRES = 12
_LEAST_POINTS = (1024, 256, 192)  # on a fibre, by dimension


def _fibres(mesh: Mesh, tables: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """Columns of the profiles [M, B, n, m] along axis k, a few for each mean and spread over it.

    For each member there are F, which serve all its means: y [F, B, d] on them, their indices
    [B, F], and how often each mean has chosen each [M, B, F].
    """
    count, sizes = min(_FIBRES, tables.shape[-1]), cumsum(tables.norm(dim=2), -1)
    levels = (torch.arange(count, device=sizes.device).to(sizes) + 0.5) / count * sizes[..., -1:]
    hits = (sizes[..., None] >= levels[..., None, :]).sum(-1)
    hits = hits.diff(prepend=torch.zeros_like(hits[..., :1]))
    used = hits.sum(0)
    chosen = used.topk(max(int(used.count_nonzero(1).max()), 1)).indices
    y, rest = tables.new_zeros(*chosen.T.shape, mesh.dimension), chosen.T
    for j in (j for j in reversed(range(mesh.dimension)) if j != k):
        y[..., j], rest = mesh.lines[j].nodes[rest % mesh.shape[j]], rest // mesh.shape[j]
    return y, chosen, hits.take_along_dim(chosen[None], -1).to(tables)


def errors(
    equation: MeshEquation, tapered: Tensor, means: Tensor, log_scale: float, t: float, k: int
) -> list[float]:
    """The relative error in each part of axis k, for a solution that stays for a while around each
    of the `means` [M, ...]. The worst of those counts, and the worst member."""
    plan, mesh, line = equation.plan, equation.mesh, equation.mesh.lines[k]
    basis, rule = line.basis, fine_rule(line, _LEAST_POINTS[mesh.dimension - 1])

    def profiles(values: Tensor) -> Tensor:
        return mesh.profile(values.reshape(-1, *mesh.shape), k, 1)

    # From here on the axes are: the means, the members, the fibres, and the points on those.
    tables = profiles(means / mesh.roots).unflatten(0, (len(means), -1))
    anchors, chosen, hits = _fibres(mesh, tables, k)
    u = tables.mT.take_along_dim(chosen[None, :, :, None], 2) * basis.roots
    x = rule.along(line, k, anchors.flatten(0, 1), mesh.frame).view(-1, *anchors.shape)
    x = x.transpose(0, 1).flatten(0, 1).transpose(0, 1)
    found = plan.model.by_member(x.new_tensor(t), x).zeroed()
    given = Coefficients.in_frame(found, mesh.frame.matrix, [len(anchors), len(rule.points)])
    plain, waves = u @ rule.rows.T, basis.wavenumbers / line.scale
    energy = (plain.square() * hits[..., None]).sum(0)
    # The means of 1, |f| and D that each mode meets. From piece to piece they can span decades.
    own = [energy, energy * given.velocity[k].abs(), energy * given.diffusion.get((k, k), 0.0)]
    sums = torch.stack(own).sum(2)
    parts = rule.nearest * line.parts // line.n
    sums = sums.new_zeros(3, len(chosen), line.parts).index_add_(2, parts, sums)
    total, speed, noise = sums[..., basis.owners] if isinstance(basis, Pieces) else sums
    lifetimes = 1 / (1 / plan.duration + waves * (speed + noise * waves) / total)
    # A derivative along another axis weighs about a third of that axis's highest wavenumber q,
    # unless diffusion there keeps q / (1 + D q² · lifetime) lower at every q.
    one, terms = torch.ones_like(waves), []
    gains = [waves if j == k else one * (ln.n / ln.length) for j, ln in enumerate(mesh.lines)]
    for j, (part, gain) in enumerate(zip(given.velocity, gains)):
        if j != k:
            spread = (energy * given.diffusion.get((j, j), 0.0)).sum((1, 2)) / sums[0].sum(1)
            gain = gain.minimum((4 * spread[:, None] * lifetimes).rsqrt())
        terms.append((part * plain, gain))
    varying = {pair: c for pair, c in given.diffusion.items() if isinstance(c, Tensor)}
    if not plan.model.density:  # a scalar's coefficients multiply its slope
        slope = u @ basis.gradient.T @ rule.rows.T / line.scale
        terms[k] = given.velocity[k] * slope, one
        terms += [(varying.pop((k, k)) * slope, waves)] if (k, k) in varying else []
    terms += [(entry * plain, gains[i] * gains[j]) for (i, j), entry in varying.items()]
    if plan.model.reaction is not None:
        points, heights = x.repeat(len(means), 1, 1).flatten(0, 1), plain.movedim(1, -1)
        rates = reaction_at(plan, t, points, heights.flatten(), log_scale)
        terms.append((rates.view(heights.shape).movedim(-1, 1), one))
    # Off the support there is only noise, which the true coefficients may magnify at will.
    off = profiles(tapered).mT.take_along_dim(chosen[:, :, None], 1)[..., rule.nearest]
    missed = torch.stack([product for product, _ in terms]).mul_(1 - off) @ rule.misfit
    weights = torch.stack([gain * lifetimes for _, gain in terms])[:, None]
    squares = ((missed.square() * hits[..., None]).sum(3) * weights**2).nan_to_num(0.0).sum(0)
    by_mode = (squares / (u.square().sum(3) * hits).sum(2, keepdim=True)).sqrt()
    return by_part(line, by_mode.amax(0)).amax(0).nan_to_num(0.0).tolist()
