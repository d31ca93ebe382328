"""Tensor trains: arithmetic, rounding, sampling on fibres, tangent spaces. Knows no PDE."""
