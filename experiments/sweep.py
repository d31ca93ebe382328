"""Error against tol over the catalogue, with no other option given to the solver."""

from collections.abc import Sequence
from functools import partial
from itertools import product

from tqdm.auto import tqdm

from experiments.cases import ours
from experiments.common import add_case_options, make_parser, positive, report, table
from experiments.isolation import isolated
from torchflow.problems import CATALOGUE

HEADER = ("problem", "tol", "error", "error / tol", "rank", "steps", "seconds", "flow or failure")
NOTE = """Errors are relative L² at the final time. Without a pointwise answer, they are the
largest of a known stress or moment. Where the answer is a steady state, the error includes what is
left of the transient."""


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    add_case_options(parser)
    parser.add_argument("--tol", nargs="+", type=positive, default=[1e-3, 1e-5, 1e-7], help="tols")
    args = parser.parse_args(argv)

    rows: list[Sequence[object]] = []
    for name, tol in tqdm(list(product(args.problems, args.tol)), leave=False, disable=None):
        run = isolated(partial(ours, CATALOGUE[name], tol), args.limit, args.threads)
        errors = f"{run.error:.1e}", f"{run.error / tol:.2g}"
        figures = (*errors, run.rank, run.steps, f"{run.seconds:.2f}", run.flow)
        rows.append((name, f"{tol:.0e}", *([""] * 5 + [run.verdict] if run.failure else figures)))
        tqdm.write(f"{name}, tol {tol:.0e}: {run}")
    report(f"{table(HEADER, rows)}\n\n{NOTE}", args.logdir / "sweep.md")


if __name__ == "__main__":
    main()
