"""Stationary solutions."""

from torchflow.steady.search import SteadyState, steady_state

__all__ = ["SteadyState", "steady_state"]
