"""Transition densities of an SDE for a batch of pairs: the likelihood of a time series."""

from torchflow.transitions.likelihood import log_transition

__all__ = ["log_transition"]
