"""What the training scripts share: their processes under `torchrun`, and their logs."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter

from experiments.common import new_writer
from torchflow.callbacks.progress import Meter


def processes() -> int:
    """How many `torchrun` has launched. It is known before they meet."""
    return int(os.environ.get("WORLD_SIZE", 1))


def leader_writer(directory: Path) -> AbstractContextManager[SummaryWriter | None]:
    """A new writer in the first process, which alone logs and reports."""
    return nullcontext() if int(os.environ.get("RANK", 0)) else new_writer(directory)


@contextmanager
def process_group(device: torch.device) -> Iterator[torch.device]:
    """Meet the other processes, if `torchrun` launched this one. Gives its own device."""
    if not distributed.is_torchelastic_launched():
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield device
        distributed.barrier()  # a thread that still holds a gradient at the exit would abort
    finally:
        distributed.destroy_process_group()


def in_parallel(model: nn.Module) -> tuple[nn.Module, slice]:
    """The model with its gradients averaged over the processes, and this one's share of a batch."""
    if not distributed.is_initialized():
        return model, slice(None)
    share = slice(distributed.get_rank(), None, distributed.get_world_size())
    return DistributedDataParallel(model), share


def averaged(loss: Tensor) -> float:
    """The mean of the processes' losses."""
    if not distributed.is_initialized():
        return loss.item()
    distributed.all_reduce(total := loss.detach().clone())
    return total.item() / distributed.get_world_size()


def follow(
    training: Iterable[Mapping[str, float]], steps: int, writer: SummaryWriter | None
) -> list[Mapping[str, float]]:
    """Run `training`, which yields each step's scalars by tag. With a writer, show and log them."""
    if writer is None:
        return list(training)
    history, latest = [], dict[str, float]()
    with closing(Meter(steps)) as meter:
        for step, scalars in enumerate(training, 1):
            history.append(scalars)
            latest.update(scalars)
            notes = (f"{tag.partition('/')[2]} {value:.4g}" for tag, value in latest.items())
            meter.show(step, ", ".join(notes))
            for tag, value in scalars.items():
                writer.add_scalar(tag, value, step)
    return history
