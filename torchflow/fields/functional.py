"""What a loss asks of a field's derivative δu: linear functionals, whose sum is the final value of
the adjoint equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion, rescaled
from torchflow.fields.mixture import Mixture
from torchflow.fields.statistics import integrals, tail


@dataclass(frozen=True, eq=False)
class Values:
    """Σ weights · δu(x), at points x [N, d]."""

    x: Tensor
    weights: Tensor

    def of(self, u: Expansion) -> Tensor:
        """A number that changes with u as this term says."""
        return rescaled(u(self.x.to(u.chart.like)), 0.0).double() @ self.weights.double()


@dataclass(frozen=True, eq=False)
class Logs:
    """Σ weights · δu(x) / u(x), at points x [N, d]."""

    x: Tensor
    weights: Tensor

    def of(self, u: Expansion) -> Tensor:
        logs = tail.log_density(u, self.x.to(u.chart.like))[0] + integrals.total_mass(u)[0].log()
        return logs.double() @ self.weights.double()

    def within(self, kept: Tensor, u: Expansion) -> list[Term]:
        """This term at the `kept` points [N], and at the rest that of u's closest Gaussian."""
        if kept.all():
            return [self]
        x, weights = self.x[~kept].double(), self.weights[~kept].double()
        mean, covariance = integrals.mean(u).double(), integrals.covariance(u).double()
        counted = mean.new_tensor([line.basis.kind != "periodic" for line in u.chart.lines])
        mask = counted[:, None] * counted
        precision = torch.linalg.inv(covariance * mask + torch.diag(1 - counted)) * mask
        slopes = (x - mean) @ precision
        matrix = ((slopes.T * weights) @ slopes - weights.sum() * precision) / 2
        far = moments_term(u, weights.sum(), weights @ slopes, matrix)
        return [Logs(self.x[kept], self.weights[kept]), far] if kept.any() else [far]


@dataclass(frozen=True, eq=False)
class Integral:
    """∫ g δu dx, for g from [N, d] to [N] in float64. `total` is ∫ g u dx."""

    g: Callable[[Tensor], Tensor]
    total: float

    def of(self, u: Expansion) -> Tensor:
        mass = float(integrals.integral(u.detach()))  # keeps the integrand in a float32's range
        values, log = integrals.integrate(u, lambda x: (self.g(x.double()) * mass).to(x)[:, None])
        return integrals.expand(values[0].double(), log) / mass


@dataclass(frozen=True, eq=False)
class Quadratic:
    """∫ g δu dx for g = constant + vector · z + zᵀ matrix z, with z = x − center."""

    center: Tensor
    constant: Tensor
    vector: Tensor
    matrix: Tensor
    total: float

    def g(self, x: Tensor) -> Tensor:
        z = x - self.center
        return self.constant + (torch.addmm(self.vector, z, self.matrix) * z).sum(1)

    @property
    def level(self) -> bool:
        """Whether g is constant."""
        return not (self.vector.any() or self.matrix.any())

    def average(self, means: Tensor, covariances: Tensor) -> Tensor:
        """E[g] as [K], under laws of these moments [K, d] and [K, d, d]."""
        return self.g(means.double()) + (covariances * self.matrix).sum((1, 2))

    def of(self, u: Expansion) -> Tensor:
        mass = integrals.integral(u).double()
        if self.level:
            return mass * self.constant
        return mass * self.average(integrals.mean(u)[None], integrals.covariance(u)[None])[0]


@dataclass(frozen=True, eq=False)
class Other:
    """The change of any number that autograd can follow from a train."""

    of: Callable[[Expansion], Tensor]


Term = Values | Logs | Integral | Quadratic | Other


def on_mixture(term: Term, mixture: Mixture) -> Tensor | None:
    """The term as a number with the mixture's graph, if it has a closed form."""
    if isinstance(term, Quadratic):
        columns = mixture.columns
        return mixture.log_masses.exp() @ term.average(mixture.means, columns @ columns.mT)
    if not isinstance(term, (Values, Logs)):
        return None
    logs = mixture(term.x.double())[1]
    return (logs if isinstance(term, Logs) else logs.exp()) @ term.weights.double()


def detached_mass(u: Expansion) -> float:
    """∫ u dx."""
    mantissa, log = u.chart.mass(u.train.detach())
    return float(integrals.expand(mantissa.double(), log))


def mass_term(u: Expansion, weight: Tensor | float) -> Quadratic:
    """weight · δ∫u dx."""
    zero = torch.zeros_like(u.chart.like, dtype=torch.float64)
    constant = zero.sum() + weight
    return Quadratic(zero, constant, zero, torch.diag(zero), float(constant) * detached_mass(u))


def moments_term(
    u: Expansion, log_mass: Tensor | float, vector: Tensor, matrix: Tensor
) -> Quadratic:
    """log_mass · δ log ∫u dx + vector · δ mean + matrix : δ covariance."""
    mass, vector, matrix = detached_mass(u), vector.double(), (matrix + matrix.T).double() / 2
    constant = log_mass - (matrix * (integrals.covariance(u) if matrix.any() else 0.0)).sum()
    center = integrals.mean(u).double()
    return Quadratic(center, constant / mass, vector / mass, matrix / mass, float(log_mass))


def average_term(u: Expansion, g: Callable[[Tensor], Tensor], average: Tensor) -> Integral:
    """δ(∫ g u dx / ∫ u dx), where that is the `average`. g takes points of u's dtype."""
    mass, like = detached_mass(u), u.chart.like
    return Integral(lambda x: (g(x.to(like)).double() - average.detach()) / mass, 0.0)


def total(term: Term, u: Expansion) -> float:
    """The term for δu = u."""
    if isinstance(term, Logs):
        return float(term.weights.sum())
    return float(term.of(u)) if isinstance(term, (Values, Other)) else term.total


# The transposes of the linear maps δu → δv, for a field v made from u. Each turns a term on v into
# terms on u, or gives None if it cannot.


def normalize_transposed(u: Expansion, term: Term) -> list[Term] | None:
    if isinstance(term, Other):
        return None
    mass = detached_mass(u)
    correction = mass_term(u, -total(term, integrals.normalized(u)) / mass)
    if isinstance(term, Quadratic):
        parts = {name: getattr(term, name) / mass for name in ("constant", "vector", "matrix")}
        return [replace(term, **parts), correction]
    if isinstance(term, Integral):
        return [Integral(lambda x: term.g(x) / mass, term.total), correction]
    return [Values(term.x, term.weights / mass) if isinstance(term, Values) else term, correction]


def multiply_transposed(factor: Callable[[Tensor], Tensor], term: Term) -> list[Term] | None:
    if isinstance(term, Values):
        return [Values(term.x, term.weights * factor(term.x))]
    if isinstance(term, (Integral, Quadratic)):
        return [Integral(lambda x: term.g(x) * factor(x), term.total)]
    return [term] if isinstance(term, Logs) else None
