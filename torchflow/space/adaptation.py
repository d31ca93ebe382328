"""How a line in pieces follows `resolution.adapted`: its pieces split, merge, extend and go.

A `profile` is as in `resolution`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.clock import MAX_TRIES, check_time
from torchflow.space.bases import legendre
from torchflow.space.layout import Layout
from torchflow.space.line import Line, carried
from torchflow.space.pieces import TAIL, Pieces

_GUARD = 0.15  # a piece is added beyond a guard whose norm passes this share of the target
_NIL = 0.01  # an outer piece whose norm is under this share of the target is dropped
_MERGED = 0.1  # two pieces merge if their union's error is under this share of what is allowed
_RISING = 1.5  # the factor by which an unresolved density rises across the piece at the wall
_BALANCE = 4.0  # a union is at most this many times as long as its longer neighbour


def emphasis(line: Line, profiles: Tensor) -> Tensor:
    """For `profiles` [..., n, m], factors [..., n] that weigh an error against the mass as well
    as the L² norm. They pass 1 in long pieces, if a thin layer holds most of that norm.

    An error of norm e in a piece of length h holds up to the mass e √h.
    """
    assert line.layout is not None
    roots = profiles.new_tensor(line.layout.lengths).sqrt()
    norms = profiles.unflatten(-2, (len(roots), -1)).norm(dim=(-2, -1))
    factors = (norms.norm(dim=-1) / (norms @ roots))[..., None] * roots
    return factors.nan_to_num(1.0, 1.0).clamp_min(1).repeat_interleave(line.layout.points, -1)


def _union_errors(basis: Pieces, parts: Tensor) -> Tensor:
    """What one piece would fail to hold of each two neighbours' stored values [P, p, m]."""
    count, points, _ = parts.shape
    nodes, roots, both = (
        torch.cat([part[:-1], part[1:]], 1)
        for part in (basis.nodes.view(count, -1), basis.roots.view(count, -1), parts)
    )
    half = (basis.edges[2:] - basis.edges[:-2])[:, None] / 2
    modes = legendre((nodes - basis.edges[:-2, None]) / half - 1, points - TAIL)
    modes = modes * (roots / half.sqrt())[..., None]
    return (both - modes @ (modes.mT @ both)).norm(dim=(1, 2))


def _needless(basis: Pieces, parts: Tensor, factors: Tensor, limit: float) -> set[float]:
    """Edges that may go, no two of them on one piece."""
    layout, gone = basis.layout, set[float]()
    lengths, edges, (low, high) = layout.lengths, layout.edges, layout.ends
    errors = (_union_errors(basis, parts) * factors[1:].maximum(factors[:-1])).tolist()
    for k in sorted(range(len(errors)), key=errors.__getitem__):
        guarded = (k == 0 and low == "open") or (k == layout.count - 2 and high == "open")
        taken = edges[k + 1] in layout.breaks or gone & {edges[k], edges[k + 2]}
        beside = [*lengths[max(k - 1, 0) : k], *lengths[k + 2 : k + 3]]
        balanced = lengths[k] + lengths[k + 1] <= _BALANCE * max(beside, default=math.inf)
        if errors[k] < limit and balanced and not (guarded or taken):
            gone.add(edges[k + 1])
    return gone


def recut(
    line: Line, profile: Tensor, target: float, shrink: bool, factors: Tensor | None = None
) -> Line:
    """A line on which the function's defect should fall well under `target`. With `shrink`, it
    also gives up what the function does not need. The `factors` default to its own `emphasis`."""
    basis = line.basis
    assert isinstance(basis, Pieces)
    layout = old = basis.layout
    parts = profile.reshape(layout.count, layout.points, -1)
    tops = basis.local_analysis[-TAIL:] @ parts
    factors = (emphasis(line, profile) if factors is None else factors)[:: layout.points]
    norms, tails = ((part.norm(dim=(1, 2)) * factors).tolist() for part in (parts, tops))
    share = target / (2 * math.sqrt(layout.count))
    merging = shrink and layout.count > 1
    gone = _needless(basis, parts, factors, _MERGED * share) if merging else set()
    for side, end in zip((-1, 1), old.ends):
        inward, edges = norms[::-side], old.edges[::-side]
        if end == "open" and inward[0] > _GUARD * target:
            layout = layout.extended(side)
            layout = layout.extended(side) if inward[0] > target else layout
        elif end == "open" and shrink:
            nil = next((k for k, norm in enumerate(inward) if norm > _NIL * target), 0)
            gone = (gone | set(edges[: max(nil - 1, 0)])) - set(edges[max(nil - 1, 0) : nil + 1])
    rough = zip(pairwise(old.edges), tails, old.exempt, strict=True)
    layout = layout.cut((a + b) / 2 for (a, b), tail, free in rough if tail > share and not free)
    for end in (end for end in (0, -1) if old.gaps[end] and old.ends[end] == "absorbing"):
        # However small u is there, the flux depends on the gap through every scale above it.
        wall, gap = old.edges[end], old.gaps[end]
        layout, places = layout.graded(end), [abs(edge - wall) + gap for edge in old.edges]
        spans = zip(old.edges[1:], places, places[2:])
        gone -= {edge for edge, a, b in spans if max(a / b, b / a) > _BALANCE}
    for end in (end for end in (0, -1) if old.singular[end] and tails[end] > share):
        # A density that rises toward a zero of the noise does so on every scale.
        if not old.exempt[end] and parts[end, end].norm() > _RISING * parts[end, -1 - end].norm():
            layout = layout.graded(end)
    layout = replace(layout, edges=tuple(edge for edge in layout.edges if edge not in gone))
    return line if layout == old else Line.in_pieces(layout.closed(), profile)


def fitted(
    layout: Layout, profile_on: Callable[[Line], Tensor], target: float, like: Tensor
) -> Line:
    """Adapt until nothing changes, to a function whose profile can be had on any line."""
    line = Line.in_pieces(layout, like)
    for shrink in (False, True):
        for _ in range(MAX_TRIES):
            check_time()
            profile = profile_on(line)
            if not (size := profile.norm()) > 0:
                return line
            better = recut(line, profile / size, target, shrink)
            if better == line or better.n > Pieces.max_points:
                break
            line = better
    return line


def in_pieces(line: Line, profile: Tensor, layout: Layout, target: float) -> Line:
    """Pieces for a function on any line, from a first `layout`."""
    return fitted(layout, lambda new: carried(line, new, profile), target, profile)


def first_layout(line: Line, breaks: list[float], points: int) -> Layout:
    """Pieces about as fine as a smooth line's nodes, with no sliver beside a break."""
    low, high = line.span if line.basis.kind != "open" else line.nodes[[0, -1]].tolist()
    marks = [low, *(b for b in breaks if low < b < high), high]
    length = (high - low) * points / line.n
    for a, b in list(pairwise(sorted(marks))):
        count = math.ceil((b - a) / length)
        marks += [a + (b - a) * k / count for k in range(1, count)]
    return Layout.covering(line.domain, marks, points).broken(breaks)


def with_lattice(line: Line, others: Sequence[Line], factor: float) -> Line:
    """A line in pieces with even breaks over all that the `others` cover, `factor` times as close
    as the edges of their longest piece. No merging removes those."""
    low, high = min(ln.span[0] for ln in others), max(ln.span[1] for ln in others)
    lengths = [0.0]
    for layout in filter(None, (ln.layout for ln in others)):
        below, above = (end == "open" for end in layout.ends)  # guards do not count
        lengths += layout.lengths[below : layout.count - above]
    count = math.ceil(factor * (high - low) / max(lengths)) if max(lengths) else 1
    assert line.layout is not None
    breaks = (low + (high - low) * k / count for k in range(1, count))
    return Line.in_pieces(line.layout.broken(breaks), line.nodes)


def with_edges_of(line: Line, other: Line) -> Line:
    """As fine as the `line`, but in pieces that also end wherever those of the `other` do."""
    if not other.layout:
        return line
    points = other.layout.points
    # Gauss points do the work of 2 / π as many even ones.
    layout = line.layout or first_layout(line.resized(math.ceil(line.n * math.pi / 2)), [], points)
    layout = replace(layout, points=max(points, layout.points))
    return Line.in_pieces(layout.cut(other.layout.edges), line.nodes)
