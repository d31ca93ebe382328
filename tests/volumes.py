"""A reference in one dimension that shares nothing with the solver: finite volumes, exact in time
through the Laplace transform, and extrapolated in the cell size."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

_CONTOUR = 32  # points on Talbot's


def _solve(drift, diffusion, start, span, end, walls, cells, scalar, rate):
    edges = np.linspace(*span, cells + 1)
    h, x = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2

    def at(function, points):
        values = function(0.0, torch.as_tensor(points)[:, None]) if callable(function) else function
        return np.broadcast_to(np.asarray(values).reshape(-1), points.shape)

    # Each half cell is a resistance to w = D u for a density, and to w = u for a scalar.
    noise = at(diffusion, x)
    weight = np.ones(cells) if scalar else noise
    low, high = (at(drift, x + side * h / 4) / noise * h / 2 for side in (-1, 1))
    resistance = h / 2 / noise if scalar else np.full(cells, h / 2)
    total, push = resistance + np.roll(resistance, -1), high + np.roll(low, -1)
    forward, backward = (
        (1 + push / 2) / total * weight,
        (1 - push / 2) / total * np.roll(weight, -1),
    )
    own = np.zeros(cells) - at(rate, x) * h
    if walls != "periodic":
        forward[-1] = backward[-1] = 0
        for k, wall, outward in zip((0, -1), walls, (-low[0], high[-1])):
            own[k] += (wall == "absorbing") * (1 + outward / 2) * weight[k] / resistance[k]
            own[k] += (wall == "outflow") * outward * weight[k] / resistance[k]
    here, there = np.arange(cells), np.roll(np.arange(cells), -1)
    entries = np.concatenate([-own - forward - np.roll(backward, 1), backward, forward]) / h
    places = np.concatenate([here, here, there]), np.concatenate([here, there, here])
    matrix = sparse.csc_matrix((entries, places))
    first = (at(start, x - h / 12**0.5) + at(start, x + h / 12**0.5)) / 2
    angles = (np.arange(_CONTOUR // 2) + 0.5) * 2 * np.pi / _CONTOUR
    z = _CONTOUR * (0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles)
    slope = 0.5017 / np.tan(0.6407 * angles) - 0.3214 * angles / np.sin(0.6407 * angles) ** 2
    slope = slope + (0.3214 - 0.5017 * 0.6407) * angles / np.sin(0.6407 * angles) ** 2 + 0.2645j
    identity = sparse.identity(cells, format="csc")
    parts = (
        np.exp(s) * ds * spsolve(s * identity - end * matrix, first + 0j) for s, ds in zip(z, slope)
    )
    return x, 2 * sum(parts).imag


def volumes(
    drift,
    diffusion,
    start,
    span,
    end,
    walls=("reflecting",) * 2,
    *,
    cells=2000,
    scalar=False,
    rate=0.0,
):
    """Points [N, 1] and the values there. Breaks must lie on the faces of the `cells`."""
    given = drift, diffusion, lambda t, x: start(x), span, end, walls
    x, coarse = _solve(*given, cells, scalar, rate)
    fine = _solve(*given, 3 * cells, scalar, rate)[1][1::3]
    return torch.as_tensor(x)[:, None], torch.as_tensor(fine + (fine - coarse) / 8)
