"""Points that a Hermite and a sinc basis need on an open axis, each at its best scale."""

import argparse
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from experiments.common import table
from torchflow.space.bases import get_basis

Function = Callable[[Tensor], Tensor]
FUNCTIONS: dict[str, Function] = {
    "Gaussian": lambda x: torch.exp(-(x**2) / 2),
    "quartic well": lambda x: torch.exp(-(x**2) / 2 - x**4 / 4),
    "two modes": lambda x: torch.cosh(x) * torch.exp(-(x**2) / 8),
    "sech²": lambda x: torch.cosh(x) ** -2,
}
X = torch.linspace(-25, 25, 1501, dtype=torch.float64)


def hermite(function: Function, n: int, scale: float) -> Tensor:
    basis = get_basis("open", n, X.dtype, X.device)
    return basis.modes(X / scale) @ (basis.analysis @ (basis.roots * function(scale * basis.nodes)))


def sinc(function: Function, n: int, scale: float) -> Tensor:
    nodes = scale * (torch.arange(n, dtype=X.dtype) - (n - 1) / 2)
    return torch.sinc((X[:, None] - nodes) / scale) @ function(nodes)


def points_needed(fit: Callable[..., Tensor], function: Function, tol: float) -> int:
    truth = function(X)
    for n in range(4, 200, 4):
        errors = ((fit(function, n, 1.07**k) - truth).norm() for k in range(-28, 14))
        if min(errors) <= tol * truth.norm():
            break
    return n


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tol", type=float, default=1e-6, help="relative L² error")
    tol = parser.parse_args(argv).tol
    rows = [
        (name, *(points_needed(fit, function, tol) for fit in (hermite, sinc)))
        for name, function in FUNCTIONS.items()
    ]
    print(table(("function", "Hermite", "sinc"), rows))


if __name__ == "__main__":
    main()
