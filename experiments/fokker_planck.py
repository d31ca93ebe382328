"""Three-dimensional drift with state-dependent noise, in fixed and in moving coordinates."""

from collections.abc import Sequence

from experiments.comparison import Settings, compare
from torchflow import problems

# A tighter box than the problem's, whose empty corners would set the largest stable step.
BOX = ((-9.0, 8.0), (-6.0, 8.0), (-10.0, 9.0))
DEFAULT = Settings(points=(80, 64, 64), method="rk4", dt=1 / 120, tol=1e-5, bounds=BOX)
PAPER = Settings(points=200, method="ab2", dt=1e-3, tol=1e-5)
WINDOW = ((-5.0, 4.0), (-3.0, 6.0))


def main(argv: Sequence[str] | None = None) -> None:
    compare(problems.fokker_planck_3d(), DEFAULT, PAPER, WINDOW, __doc__, argv)


if __name__ == "__main__":
    main()
