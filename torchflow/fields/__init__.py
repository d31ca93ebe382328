"""A train, a grid and a frame as one function: construction, integrals, sampling, storage."""

from torchflow.fields.batch import FieldBatch
from torchflow.fields.field import Field

__all__ = ["Field", "FieldBatch"]
