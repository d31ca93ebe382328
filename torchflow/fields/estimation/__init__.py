"""Estimate a density from samples."""
