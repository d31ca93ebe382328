"""Rebuild a train from its samples on fibres, by least squares."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.tensor.fibres import Fibres
from torchflow.tensor.train import Cores, triangle

_RIDGE = 0.3
_ROUGH = 0.5  # of the floor, for a rough fit: a few rows can understate a direction's size


@dataclass(frozen=True)
class Rebuilt:
    cores: Cores
    shortfall: list[float]  # per bond: the size of what the fibres were too few to capture
    unprojected: Cores | None = None  # the fit, if `cores` is only its projection


def _fitting_matrix(left: Tensor, ridge: Tensor) -> Tensor:
    """The least-squares inverse of `left`, with each direction held back by its noise-to-size
    ratio. A weak direction that the rows see poorly would otherwise magnify the error at every
    bond."""
    basis, factor = torch.linalg.qr(torch.cat([left, torch.diag(ridge)]))
    return torch.linalg.solve_triangular(factor, basis[: len(left)].T, upper=True)


def rebuild(
    fibres: Fibres, samples: Tensor, floor: float, *, check: bool = False, rough: bool = False
) -> Rebuilt:
    """The train that fits `samples` [N], less directions of size under `floor`.

    With L the basis so far at block k's rows, M = L⁺ · block, and the next core is M's left
    singular basis. The derivative is the oblique projection on the result's tangent space: the
    singular vectors only fix a gauge, so they are held constant.

    A `rough` fit takes the singular values from the next block's rows of M alone. It is as close,
    since a direction that those rows miss is lost anyway, but its shortfall cannot show that loss.
    """
    blocks, precision = fibres.by_block(samples), torch.finfo(samples.dtype)
    cores: Cores = []
    shortfall = [0.0] * (len(blocks) - 1)
    left = inverse = samples.new_ones(1, 1)
    for k, block in enumerate(blocks):
        _, n, width = block.shape
        fitted = block = block.flatten(1)
        if k:
            fitted = inverse @ block
            if check:
                misfit = torch.addmm(block, left, fitted, alpha=-1).detach().norm()
                # The rows also see the errors of all the k bonds before them.
                shortfall[k - 1] = max(shortfall[k - 1], float(misfit) / k**0.5)
            if left.requires_grad:
                fitted = fitted - (inverse @ (left - left.detach())) @ fitted.detach()
        fitted = fitted.view(-1, n, width)
        if k == len(blocks) - 1:
            cores.append(fitted)
            break
        rows = fibres.rows[k].extend(left, fitted)
        seen = rows.detach() if rough else triangle(fitted.detach().flatten(0, 1))
        basis, values, gauge = torch.linalg.svd(seen, full_matrices=False)
        spectrum = values.tolist()
        noise = max(floor * (_ROUGH if rough else 1), 16 * precision.eps * spectrum[0])
        rank = max(sum(value > noise for value in spectrum), 1)
        if rank == width < len(fitted) * n and not fibres.columns[-1 - k].exhaustive:
            shortfall[k] = spectrum[-1]
        values = values[:rank].clamp_min(precision.tiny)
        gauge = gauge[:rank].T / values
        ridge = _RIDGE * max(floor, noise, shortfall[k], precision.tiny) / values
        cores.append(fitted @ gauge)
        left = rows @ gauge
        if rough:  # `left` is orthonormal
            inverse = (basis[:, :rank] / (1 + ridge * ridge)).T
        else:
            inverse = _fitting_matrix(left.detach(), ridge)
    return Rebuilt(cores, shortfall)
