"""A Gaussian wound up by a vortex, in fixed and in moving coordinates."""

from collections.abc import Sequence

from experiments.comparison import Settings, compare
from torchflow import problems

DEFAULT = Settings(points=200, method="rk4", dt=0.04, tol=1e-8)
PAPER = Settings(points=200, method="ab2", dt=1e-3, tol=1e-8)
WINDOW = ((-8.0, 3.0), (-7.0, 5.0))


def main(argv: Sequence[str] | None = None) -> None:
    compare(problems.vortex(), DEFAULT, PAPER, WINDOW, __doc__, argv)


if __name__ == "__main__":
    main()
