"""Linear transport in three dimensions, where the linear flow keeps every rank at 1."""

from collections.abc import Sequence

from experiments.comparison import Settings, compare
from torchflow import problems

DEFAULT = Settings(points=128, method="rk4", dt=0.01, tol=1e-5)
PAPER = Settings(points=200, method="ab2", dt=1e-3, tol=1e-5)
WINDOW = ((-6.0, 4.0), (-4.0, 4.0))


def main(argv: Sequence[str] | None = None) -> None:
    compare(problems.liouville_3d(), DEFAULT, PAPER, WINDOW, __doc__, argv)


if __name__ == "__main__":
    main()
