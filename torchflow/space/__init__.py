"""Axes, grids and frames."""

from torchflow.space.grid import Grid, OpenAxis, PeriodicAxis, WalledAxis

__all__ = ["Grid", "OpenAxis", "PeriodicAxis", "WalledAxis"]
