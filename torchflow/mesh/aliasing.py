"""The error made by seeing the coefficients only at a mesh's nodes.

What the nodes get wrong of each product with the solution drives an error in each mode, until
transport or diffusion undoes it. So a jump counts in full, though the solution's own tail hardly
shows it.
"""

import torch
from torch import Tensor

from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.equation import MeshEquation, reaction_at
from torchflow.mesh.mesh import Mesh
from torchflow.space.aliasing import by_part, fine_rule

_FIBRES = 12
_LEAST_POINTS = (1024, 256, 192)  # on a fibre, by dimension


def _fibres(mesh: Mesh, table: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """A few columns of a profile along axis k, spread over the function: y [F, d] on each, and
    their indices."""
    count, sizes = min(_FIBRES, table.shape[1]), table.norm(dim=0).cumsum(0)
    levels = (torch.arange(count, device=sizes.device).to(sizes) + 0.5) / count * sizes[-1]
    chosen = rest = torch.searchsorted(sizes, levels).clamp_max(len(sizes) - 1)
    y = table.new_zeros(count, mesh.dimension)
    for j in (j for j in reversed(range(mesh.dimension)) if j != k):
        y[:, j], rest = mesh.lines[j].nodes[rest % mesh.shape[j]], rest // mesh.shape[j]
    return y, chosen


def errors(
    equation: MeshEquation, tapered: Tensor, values: Tensor, log_scale: float, t: float, k: int
) -> list[float]:
    """The relative error in each part of axis k, for a solution that stays around `values`."""
    plan, mesh, line = equation.plan, equation.mesh, equation.mesh.lines[k]
    table, basis, density = mesh.profile(values / mesh.roots, k), line.basis, plan.model.density
    (anchors, chosen), rule = (
        _fibres(mesh, table, k),
        fine_rule(line, _LEAST_POINTS[mesh.dimension - 1]),
    )
    u, x = table[:, chosen] * basis.roots[:, None], rule.along(line, k, anchors, mesh.frame)
    found = plan.model.values(x.new_tensor(t), x).zeroed()
    given = Coefficients.in_frame(found, mesh.frame.matrix, [len(x)])
    plain, waves = (rule.rows @ u).flatten(), basis.wavenumbers / line.scale
    energy, one = plain.square() / plain.square().sum(), torch.ones_like(waves)
    spreads = [(energy * given.diffusion.get((j, j), 0.0)).sum() for j in range(mesh.dimension)]
    speed = energy @ given.velocity[k].abs()
    lifetimes = 1 / (1 / plan.duration + waves * (speed + spreads[k] * waves))
    # A derivative along another axis weighs about a third of that axis's highest wavenumber q,
    # unless diffusion there keeps q / (1 + D q² · lifetime) lower at every q.
    gains = [waves if j == k else one * (ln.n / ln.length) for j, ln in enumerate(mesh.lines)]
    terms = [
        (part * plain, gain if j == k else gain.minimum((4 * spread * lifetimes).rsqrt()))
        for j, (part, gain, spread) in enumerate(zip(given.velocity, gains, spreads))
    ]
    varying = {pair: c for pair, c in given.diffusion.items() if isinstance(c, Tensor)}
    if not density:  # a scalar's coefficients multiply its slope
        slope = (rule.rows @ (basis.gradient @ u)).flatten() / line.scale
        terms[k] = given.velocity[k] * slope, one
        terms += [(varying.pop((k, k)) * slope, waves)] if (k, k) in varying else []
    terms += [(entry * plain, gains[i] * gains[j]) for (i, j), entry in varying.items()]
    if plan.model.reaction is not None:
        terms.append((reaction_at(plan, t, x, plain, log_scale), one))
    products = torch.stack([product for product, _ in terms]).view(len(terms), -1, len(chosen))
    # Off the support there is only noise, which the true coefficients may magnify at will.
    true, seen = rule.projected(products * (1 - mesh.profile(tapered, k)[:, chosen][rule.nearest]))
    missed = (basis.analysis @ (true - seen)).norm(dim=2) * lifetimes
    by_mode = (missed * torch.stack([gain for _, gain in terms])).nan_to_num(0.0).norm(dim=0)
    return by_part(line, by_mode / u.norm()).nan_to_num(0.0).tolist()
