"""Rank, error and time of each flow on each problem, with the refusals and the time-outs."""

from collections.abc import Sequence
from functools import partial

from tqdm.auto import tqdm

from experiments.cases import ours
from experiments.common import add_case_options, make_parser, positive, report, table
from experiments.isolation import isolated
from torchflow.problems import CATALOGUE

FLOWS = ("cartesian", "linear", "affine", "polynomial", "characteristic", "auto")


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    add_case_options(parser)
    parser.add_argument("--flows", nargs="+", choices=FLOWS, default=FLOWS, help="the columns")
    parser.add_argument("--tol", type=positive, default=1e-4, help="the solver's tolerance")
    args = parser.parse_args(argv)

    rows, reasons = [], []
    for name in tqdm(args.problems, leave=False, disable=None):
        rows.append([name])
        for flow in args.flows:
            run = isolated(partial(ours, CATALOGUE[name], args.tol, flow), args.limit, args.threads)
            chosen = f" ({run.flow})" if flow == "auto" else ""
            rows[-1].append(
                run.verdict or f"{run.rank}, {run.error:.0e}, {run.seconds:.2f} s{chosen}"
            )
            if run.failure != run.verdict:
                reasons.append(f"- {name}, {flow}, {run.failure}")
            tqdm.write(f"{name}, {flow}: {run}")
    caption = f"Largest rank at the end, error and time, at tol = {args.tol:.0e}."
    text = "\n\n".join([caption, table(["problem", *args.flows], rows), "\n".join(reasons)])
    report(text.rstrip(), args.logdir / "flows.md")


if __name__ == "__main__":
    main()
