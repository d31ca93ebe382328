"""Integrals, marginals, conditionals and samples of a field."""
