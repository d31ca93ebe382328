"""Numbers in the one form that TensorBoard's default server charts: float32."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_FLOAT32 = torch.finfo(torch.float32)
_DECADES = "error/"  # these span decades, and TensorBoard's tables round them to 0


def write_scalars(
    writer: SummaryWriter, scalars: Mapping[str, float], index: int, prefix: str = ""
) -> None:
    """Write each value, and under `<tag>_log10` the size of those that its chart cannot show."""
    # The writer passes each number through a tensor on the default device.
    with torch.device("cpu"):
        for tag, value in scalars.items():
            shown = _in_range(value)
            writer.add_scalar(prefix + tag, shown, index, new_style=True)
            if 0 < abs(value) < math.inf and (shown != value or tag.startswith(_DECADES)):
                size = math.log10(abs(value))
                writer.add_scalar(f"{prefix}{tag}_log10", size, index, new_style=True)


def _in_range(value: float) -> float:
    """Rounded to 0, a point would drop off a logarithmic axis, and rounded to inf off any."""
    if value == 0 or math.isnan(value):
        return value
    return math.copysign(min(max(abs(value), _FLOAT32.tiny), _FLOAT32.max), value)
