"""Three-dimensional drift with state-dependent noise, in fixed and in moving coordinates."""

from collections.abc import Sequence

from experiments.comparison import Settings, compare
from torchflow import problems

DEFAULT = Settings(points=128, method="rk4", dt=0.01, tol=1e-5)
PAPER = Settings(points=200, method="ab2", dt=1e-3, tol=1e-5)
WINDOW = ((-5.0, 4.0), (-3.0, 6.0))


def main(argv: Sequence[str] | None = None) -> None:
    compare(problems.fokker_planck_3d(), DEFAULT, PAPER, WINDOW, __doc__, argv)


if __name__ == "__main__":
    main()
