"""The ways to advance a field. None imports another; `base` has their protocol."""
