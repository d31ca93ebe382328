"""Seeded random problems with independent references, to find answers that are silently wrong.

>>> problem = random_problem(7)
>>> u = problem.solve()[-1]
>>> reference(problem).error(u) / problem.tol
"""

from experiments.random_problems.generator import FAMILIES, KINDS, random_problem
from experiments.random_problems.problem import RandomProblem
from experiments.random_problems.truth import Reference, reference

__all__ = ["FAMILIES", "KINDS", "RandomProblem", "Reference", "random_problem", "reference"]
