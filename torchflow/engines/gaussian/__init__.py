"""Gaussians and their mixtures in closed form, under an affine drift and a uniform diffusion."""

from torchflow.engines.gaussian.engine import GaussianEngine, March, Misfits, Reached, obstacle

__all__ = ["GaussianEngine", "March", "Misfits", "Reached", "obstacle"]
