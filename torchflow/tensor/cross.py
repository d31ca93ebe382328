"""Rebuild a train from its samples on fibres, by least squares."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.tensor.fibres import Fibres
from torchflow.tensor.train import Cores

_RIDGE = 0.3


@dataclass(frozen=True)
class Rebuilt:
    cores: Cores
    shortfall: list[float]  # per bond: the size of what the fibres were too few to capture
    unprojected: Cores | None = None  # the fit, if `cores` is only its projection


def _fitting_matrix(left: Tensor, doubts: Tensor) -> Tensor:
    """The least-squares inverse of `left`, with each direction held back by its noise-to-size
    ratio. A weak direction that the rows see poorly would otherwise magnify the error at every
    bond."""
    basis, factor = torch.linalg.qr(torch.cat([left, torch.diag(_RIDGE * doubts)]))
    return torch.linalg.solve_triangular(factor, basis[: len(left)].T, upper=True)


def rebuild(fibres: Fibres, samples: Tensor, floor: float, *, check: bool = False) -> Rebuilt:
    """The train that fits `samples` [N], less directions of size under `floor`.

    With L the basis so far at block k's rows, M = L⁺ · block, and the next core is M's left
    singular basis. The derivative is the oblique projection on the result's tangent space: the
    singular vectors only fix a gauge, so they are held constant.
    """
    blocks = fibres.by_block(samples)
    cores: Cores = []
    shortfall = [0.0] * (len(blocks) - 1)
    left, doubts = samples.new_ones(1, 1), samples.new_zeros(1)
    for k, block in enumerate(blocks):
        _, n, width = block.shape
        fitted = block.flatten(1)
        if k:
            inverse = _fitting_matrix(left.detach(), doubts)
            fitted = inverse @ fitted
            if check:
                misfit = (left.detach() @ fitted.detach() - block.detach().flatten(1)).norm()
                # The rows also see the errors of all the k bonds before them.
                shortfall[k - 1] = max(shortfall[k - 1], float(misfit) / k**0.5)
            if left.requires_grad:
                fitted = fitted - (inverse @ (left - left.detach())) @ fitted.detach()
        fitted = fitted.reshape(-1, width)
        if k == len(blocks) - 1:
            cores.append(fitted.view(-1, n, 1))
            break
        basis, values, gauge = torch.linalg.svd(fitted.detach(), full_matrices=False)
        spectrum = values.tolist()
        noise = max(floor, 16 * torch.finfo(values.dtype).eps * spectrum[0])
        rank = max(sum(value > noise for value in spectrum), 1)
        if rank == width < len(fitted) and not fibres.columns[-1 - k].exhaustive:
            shortfall[k] = spectrum[-1]
        tiny = torch.finfo(values.dtype).tiny
        doubts = max(noise, shortfall[k], tiny) / values[:rank].clamp_min(tiny)
        core = basis[:, :rank]
        if fitted.requires_grad and spectrum[0] > 0:
            core = core + (fitted - fitted.detach()) @ (gauge[:rank].T / values[:rank])
        cores.append(core.reshape(-1, n, rank))
        left = fibres.rows[k].extend(left, cores[-1])
    return Rebuilt(cores, shortfall)
