"""Evolve densities and other fields as tensor trains in coordinates that move with them."""

from torchflow import problems as problems
from torchflow.callbacks import Callback, Checkpointer, Snapshot, TensorBoardLogger
from torchflow.engines.collocation import LinearMultistep
from torchflow.equations import AdvectionDiffusionReaction, Equation, FokkerPlanck, Liouville
from torchflow.fields import Field, FieldBatch
from torchflow.flows import LinearFlow
from torchflow.plotting import plot
from torchflow.solution import Solution, SolverError
from torchflow.solver import CoordinateFlowSolver
from torchflow.space import Grid, OpenAxis, PeriodicAxis, WalledAxis

__all__ = [
    "AdvectionDiffusionReaction",
    "Callback",
    "Checkpointer",
    "CoordinateFlowSolver",
    "Equation",
    "Field",
    "FieldBatch",
    "FokkerPlanck",
    "Grid",
    "LinearFlow",
    "LinearMultistep",
    "Liouville",
    "OpenAxis",
    "PeriodicAxis",
    "Snapshot",
    "Solution",
    "SolverError",
    "TensorBoardLogger",
    "WalledAxis",
    "plot",
]
