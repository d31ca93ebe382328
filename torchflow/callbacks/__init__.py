"""Observers of a run."""

from torchflow.callbacks.base import Callback, Snapshot
from torchflow.callbacks.checkpointer import Checkpointer
from torchflow.callbacks.tensorboard import TensorBoardLogger

__all__ = ["Callback", "Checkpointer", "Snapshot", "TensorBoardLogger"]
