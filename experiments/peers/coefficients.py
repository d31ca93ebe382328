"""The accepted forms of a diffusion coefficient, brought to one."""

import torch
from torch import Tensor

from torchflow.problems.problem import Coefficient

Diffusion = float | list[float] | Tensor | Coefficient


def diffusion_entries(diffusion: Diffusion, t: Tensor, x: Tensor) -> Tensor:
    """D at `x`: its diagonal `[N, d]` or the matrix `[N, d, d]`, with N = 1 for a constant."""
    if callable(diffusion):
        entries = diffusion(t, x)
    else:
        entries = torch.as_tensor(diffusion, dtype=x.dtype, device=x.device)[None]
    return entries[:, None].expand(-1, x.shape[1]) if entries.ndim == 1 else entries
