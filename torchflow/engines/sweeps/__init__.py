"""Galerkin sweeps over a whole step, for an operator that is a train of low rank."""

from torchflow.engines.sweeps.engine import SweepEngine

__all__ = ["SweepEngine"]
