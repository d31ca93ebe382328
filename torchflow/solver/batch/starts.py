"""A batch's starts on one mesh, from their values at its nodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchflow.calling import UserFunction
from torchflow.fields import Field, FieldBatch
from torchflow.fields.fitting import laws, point
from torchflow.fields.fitting.draws import draws
from torchflow.fields.stack import Stack
from torchflow.mesh import fitting, watch
from torchflow.mesh.fitting import Limits
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.stack import OnMesh
from torchflow.sde.linear import factor
from torchflow.solver.batch.members import Batch
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.space.resolution import FEWEST, finer_line
from torchflow.space.window import SPONGE_CELLS, window

_TRIES, _FACTOR = 7, 1.5  # meshes, and from each to the next the factor on its span or its points
_FILL = 0.75  # of the first mesh's wavenumbers, that the narrowest start uses if it is normal
_ROOM = 3  # cells, beyond where the starts end if they are normal
_MASS = 0.1  # of tol: what the nodes may miss of a start's mass


@dataclass(frozen=True, eq=False)
class Starts:
    """`values` maps points [N, d] to [B, N], with the starts' graph."""

    values: Callable[[Tensor], Tensor]
    masses: Tensor  # [B]
    means: Tensor  # [B, d]
    roots: Tensor  # [B, d, d]: Cholesky factors of the covariances
    lines: tuple[Line | None, ...]  # those that are not open
    dtype: torch.dtype = torch.float64  # that the starts ask of the run


def _plain(u: Field) -> bool:
    """Whether values at even nodes can tell all that a solve needs to know of it."""
    chart, error = u._expansion.outline, u._error
    special = getattr(u, "_learnt_walls", None) or (error and len(error.points))
    rough = chart.in_pieces or point.place_of(u._expansion.detach()) is not None
    return not (special or rough or chart.user_sized or u._expansion.zero)


def _of_fields(fields: FieldBatch, count: int) -> Starts | None:
    """For `count` members. There is a field for each, or one for all."""
    stacks = [stack for _, stack in fields._parts]
    given = [u for stack in stacks if type(stack) is Stack for u in stack]
    charts = [u._expansion.outline for u in given] + [
        s.mesh for s in stacks if isinstance(s, OnMesh)
    ]
    domains = [stack.domains for stack in stacks] + [[ln.domain for ln in c.lines] for c in charts]
    if not all(map(_plain, given)) or any(other != domains[0] for other in domains):
        return None
    lines = (
        max((c.lines[k] for c in charts), key=lambda line: line.n)
        if domain.kind != "open"
        else None
        for k, domain in enumerate(domains[0])
    )
    with torch.no_grad():
        moments = fields.integral(), fields.mean(), factor(fields.covariance().double())[0]

    def values(x: Tensor) -> Tensor:
        return fields(x[:, None].to(fields.dtype)).T.double().expand(count, -1)

    masses, means, roots = (part.double().expand(count, *part.shape[1:]) for part in moments)
    return Starts(values, masses, means, roots, tuple(lines), fields.dtype)


def starts_of(batch: Batch) -> Starts | None:
    """None if some start is for a single solve to take."""
    given, count = batch.starts, len(batch)
    if mixture := batch.normals():
        mixture = mixture.to(mixture.means.double())
        means, roots = mixture.means, mixture.columns

        def normal(x: Tensor) -> Tensor:
            return mixture.logs(x).exp()

        masses, shapes = mixture.log_masses.detach().exp(), factor((roots @ roots.mT).detach())[0]
        return Starts(normal, masses, means.detach(), shapes, (None,) * means.shape[1])
    if isinstance(given, Distribution) and not batch.shared:
        whole, (d,) = given.batch_shape[0], given.event_shape
        x = draws(given, mixed=False).double().view(-1, whole, d)[:, batch.numbers].permute(1, 2, 0)
        gaps, call = x - x.mean(2, keepdim=True), UserFunction(partial(laws.log_prob, given), "u0")

        def density(x: Tensor) -> Tensor:
            return call(x[:, None].expand(-1, whole, -1)).T[batch.numbers].exp()

        roots = factor(gaps @ gaps.mT / x.shape[2])[0]
        return Starts(density, torch.ones_like(x[:, 0, 0]), x.mean(2), roots, (None,) * d)
    if isinstance(given, FieldBatch):
        return _of_fields(given._chosen(batch.numbers), count)
    each = map(batch.start, range(1 if batch.shared else count))
    return _of_fields(FieldBatch(batch.whole._start(u, batch.whole.tol) for u in each), count)


def extents_of(starts: Starts, tol: float) -> Tensor:
    """As `itinerary.extents`, if they were normal."""
    depth = math.sqrt(2 * math.log(10 / tol))
    reach = depth * starts.roots.norm(dim=2)
    waves = depth * torch.linalg.inv_ex(starts.roots).inverse.norm(dim=1)
    return torch.stack([starts.means - reach, starts.means + reach, waves], 2)


def on_a_mesh(starts: Starts, tol: float, most: int) -> tuple[Mesh, Tensor] | None:
    """A mesh of at `most` so many nodes that holds every start, and their stored values there."""
    like, extents, lines = starts.means[0], extents_of(starts, tol), list[Line]()
    limits = Limits.of(tol, 1.0, (0.0,) * len(like))
    for line, (low, high, waves) in zip(starts.lines, fitting.joined(extents)):
        margin = (SPONGE_CELLS + _ROOM) * (spacing := math.pi * _FILL / waves)
        n = max(math.ceil((high - low + 2 * margin) / spacing), FEWEST)
        if n > most or (line is None and n > 720):
            return None
        lines.append(
            window(low - margin, high + margin, n, like)
            if line is None
            else fitting.odd(line.like(like).resized(max(line.n, FEWEST)))
        )
    for _ in range(_TRIES):
        mesh = Mesh(tuple(lines), Frame.identity(len(lines), like))
        if mesh.size > most:
            return None
        stored = starts.values(mesh.points).reshape(-1, *mesh.shape) * mesh.roots
        with torch.no_grad():
            (seen,) = watch.read(mesh, torch.zeros_like(mesh.roots), stored[None].contiguous())
            masses = (stored * mesh.roots).flatten(1).sum(1) * math.exp(mesh.log_volume)
            missed = not float((masses / starts.masses - 1).abs().max()) <= _MASS * tol
        coarse = [not tail <= limits.tail / 2 for tail in seen.tails]
        short = seen.edge > limits.edge / 2 or (missed and not any(coarse))
        if not (short or any(coarse)):
            return mesh, stored.contiguous()
        for k, line in enumerate(lines):
            if short and k in mesh.windows:
                line = line.resized(int(_FACTOR * line.n)).moved(0, _FACTOR)
            lines[k] = fitting.odd(finer_line(line, _FACTOR)) if coarse[k] else line
    return None
