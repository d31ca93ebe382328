"""The interface for a user's own stepper."""

from torchflow.engines.collocation import Proposal, Stepper, System

__all__ = ["Proposal", "Stepper", "System"]
