"""Many solves in one call: rows of `args`, and batches of starts."""

from torchflow.solver.batch.checkpoint import Progress, restored
from torchflow.solver.batch.members import Batch
from torchflow.solver.batch.run import BatchRun, steady_states

__all__ = ["Batch", "BatchRun", "Progress", "restored", "steady_states"]
