"""Observers of a run."""

from torchflow.callbacks.base import Callback, Snapshot
from torchflow.callbacks.checkpointer import Checkpointer

__all__ = ["Callback", "Checkpointer", "Snapshot"]
