"""`python -m scorethin.simulate FOLDER` reruns the paper's studies."""

import argparse
from collections.abc import Sequence

from scorethin._base.errors import ScorethinError

from ._paper import paper


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m scorethin.simulate", description="Rerun the paper's six simulation studies."
    )
    parser.add_argument("folder", help="where the figures and paper.csv go")
    parser.add_argument("--reps", type=int, default=1000, help="data sets for each point (default: 1000)")
    parser.add_argument("--seed", type=int, help="default: a fresh one, recorded in paper.csv")
    parser.add_argument("--jobs", type=int, help="processes to use (default: all cores)")
    given = parser.parse_args(arguments)
    try:
        paper(given.folder, reps=given.reps, seed=given.seed, n_jobs=given.jobs)
    except (ScorethinError, OSError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
