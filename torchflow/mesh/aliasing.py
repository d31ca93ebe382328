"""The error made by seeing the coefficients only at a mesh's nodes.

What the nodes get wrong of each product with the solution drives an error in each mode, until
transport or diffusion undoes it. So a jump counts in full, though the solution's own tail hardly
shows it.
"""

from collections.abc import Sequence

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


def _fibres(mesh: Mesh, table: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """A few columns of a profile along axis k, spread over the function: y [F, d] on each, their
    indices, and their values [F, n]."""
    count, sizes = min(_FIBRES, table.shape[1]), cumsum(table.norm(dim=0))
    levels = (torch.arange(count, device=sizes.device).to(sizes) + 0.5) / count * sizes[-1]
    chosen = rest = torch.searchsorted(sizes, levels).clamp_max(len(sizes) - 1)
    y = table.new_zeros(count, mesh.dimension)
    for j in (j for j in reversed(range(mesh.dimension)) if j != k):
        y[:, j], rest = mesh.lines[j].nodes[rest % mesh.shape[j]], rest // mesh.shape[j]
    return y, chosen, table.T[chosen]


def errors(
    equation: MeshEquation,
    tapered: Tensor,
    means: Sequence[Tensor],
    log_scale: float,
    t: float,
    k: int,
) -> list[float]:
    """The relative error in each part of axis k, for a solution that stays for a while around each
    of the `means`. The worst of those counts."""
    plan, mesh, line = equation.plan, equation.mesh, equation.mesh.lines[k]
    basis, rule = line.basis, fine_rule(line, _LEAST_POINTS[mesh.dimension - 1])
    fibres = zip(*(_fibres(mesh, mesh.profile(mean / mesh.roots, k), k) for mean in means))
    anchors, chosen, u = (torch.cat(parts) for parts in fibres)
    u, x = u.T * basis.roots[:, None], rule.along(line, k, anchors, mesh.frame)
    found = plan.model.values(x.new_tensor(t), x).zeroed()
    given = Coefficients.in_frame(found, mesh.frame.matrix, [len(x)])
    plain, waves = (rule.rows @ u).flatten(), basis.wavenumbers / line.scale
    energy, one = plain.square() / plain.square().sum(), torch.ones_like(waves)
    spreads = [(energy * given.diffusion.get((j, j), 0.0)).sum() for j in range(mesh.dimension)]
    # The means of 1, |f| and D that each mode meets. From piece to piece they can span decades.
    own = [energy, energy * given.velocity[k].abs(), energy * given.diffusion.get((k, k), 0.0)]
    sums = torch.stack(own, 1).view(len(rule.nearest), -1, 3).sum(1)
    sums = sums.new_zeros(line.parts, 3).index_add_(0, rule.nearest * line.parts // line.n, sums)
    total, speed, noise = sums[basis.owners if isinstance(basis, Pieces) else [0]].T
    lifetimes = 1 / (1 / plan.duration + waves * (speed + noise * waves) / total)
    # A derivative along another axis weighs about a third of that axis's highest wavenumber q,
    # unless diffusion there keeps q / (1 + D q² · lifetime) lower at every q.
    gains = [waves if j == k else one * (ln.n / ln.length) for j, ln in enumerate(mesh.lines)]
    terms = [
        (part * plain, gain if j == k else gain.minimum((4 * spread * lifetimes).rsqrt()))
        for j, (part, gain, spread) in enumerate(zip(given.velocity, gains, spreads))
    ]
    varying = {pair: c for pair, c in given.diffusion.items() if isinstance(c, Tensor)}
    if not plan.model.density:  # a scalar's coefficients multiply its slope
        slope = (rule.rows @ (basis.gradient @ u)).flatten() / line.scale
        terms[k] = given.velocity[k] * slope, one
        terms += [(varying.pop((k, k)) * slope, waves)] if (k, k) in varying else []
    terms += [(entry * plain, gains[i] * gains[j]) for (i, j), entry in varying.items()]
    if plan.model.reaction is not None:
        terms.append((reaction_at(plan, t, x, plain, log_scale), one))
    products = torch.stack([product for product, _ in terms]).view(len(terms), -1, len(chosen))
    # Off the support there is only noise, which the true coefficients may magnify at will.
    true, seen = rule.projected(products * (1 - mesh.profile(tapered, k)[:, chosen][rule.nearest]))
    missed = (basis.analysis @ (true - seen)).unflatten(2, (len(means), -1)).norm(dim=3)
    missed = missed * (torch.stack([gain for _, gain in terms]) * lifetimes)[..., None]
    by_mode = missed.nan_to_num(0.0).norm(dim=0) / u.T.reshape(len(means), -1).norm(dim=1)
    return by_part(line, by_mode.amax(1)).nan_to_num(0.0).tolist()
