"""Integrators in time. They know no space and no equation."""
