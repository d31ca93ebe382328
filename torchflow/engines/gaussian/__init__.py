"""Gaussians and their mixtures in closed form, under an affine drift and a uniform diffusion."""

from torchflow.engines.gaussian.engine import GaussianEngine, March, Reached, obstacle

__all__ = ["GaussianEngine", "March", "Reached", "obstacle"]
