"""Fit a train to a function, a distribution or a point."""
