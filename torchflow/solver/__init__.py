"""The solver: its options, its start, the time loop and its checkpoints."""

from torchflow.solver.module import CoordinateFlowSolver

__all__ = ["CoordinateFlowSolver"]
