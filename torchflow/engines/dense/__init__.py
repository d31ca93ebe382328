"""One full core on a window that follows the solution, in flux form."""

from torchflow.engines.dense.engine import DenseEngine

__all__ = ["DenseEngine"]
