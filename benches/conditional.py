"""Coverage and width of conditional inference and the selective MLE: the table in docs/conditional.md.

python benches/conditional.py [--jobs 2] [--only "cox|huber"]
"""

import argparse
import math
import re
from typing import NamedTuple

import pandas as pd

from scorethin import simulate

METHODS = ("thinning", "conditional", "selective_mle")
MAIN = ("linear", "logistic", "poisson", "heteroskedastic", "clustered")
# Half the universal threshold for sd(y) = 1 at n = 1000, which selects far more than the plug-in lam.
LOW_LAM = round(0.5 * math.sqrt(2 * math.log(40) / 1000), 3)


class Cell(NamedTuple):
    scenario: str
    n: int
    reps: int  # For conditional coverage.
    compared: int  # The first of those, on which the other methods run too.
    lam: float | str = "plugin"

    @property
    def label(self) -> str:
        return f"`{self.scenario}`{'' if self.lam == 'plugin' else f', `lam={self.lam}`'} | {self.n}"


CELLS = [
    *(Cell(name, 1000, 2000, 2000) for name in MAIN),
    *(Cell(name, n, 2000, 300) for n in (500, 100) for name in MAIN),
    *(Cell(name, 1000, 400, 400) for name in ("strong_linear", "strong_logistic")),
    Cell("linear", 1000, 300, 300, LOW_LAM),
    *(Cell(name, 500, 300, 300) for name in ("huber", "probit", "gamma", "cox")),
    Cell("very_wide", 100, 300, 300),
]


def study(cell: Cell, reps: int, methods: tuple[str, ...], jobs: int) -> pd.DataFrame:
    found = simulate.coverage(
        cell.scenario, n=cell.n, reps=reps, methods=methods, seed=1, n_jobs=jobs, progress=False, lam=cell.lam
    ).set_index("method")
    if found["failures"].any() or not found["mean_width"].map(math.isfinite).all():
        raise SystemExit(f"{cell} had a failed fit or an infinite interval:\n{found.to_string()}")
    return found


def row(cell: Cell, jobs: int) -> str:
    compared = study(cell, cell.compared, METHODS, jobs)
    full = compared if cell.reps == cell.compared else study(cell, cell.reps, ("conditional",), jobs)
    others = compared.loc[["selective_mle", "thinning"]]
    widths = compared["mean_width"].iloc[1:] / compared.loc["thinning", "mean_width"]
    figures = [
        f"{figure:.3f}" for figure in (full.loc["conditional", "coverage"], *others["coverage"], *widths)
    ]
    reps, error = f"{cell.reps}", f"{full['coverage_se'].max():.3f}"
    if full is not compared:
        reps, error = f"{reps} ({cell.compared})", f"{error} ({others['coverage_se'].max():.3f})"
    return f"| {' | '.join([cell.label, reps, error, *figures])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    parser.add_argument("--only", default="", help="a regular expression for the first two columns")
    arguments = parser.parse_args()
    print("| Scenario | n | Reps | Error | Conditional | MLE | Thinning | Conditional width | MLE width |")
    print("|---" * 9 + "|")
    for cell in CELLS:
        if re.search(arguments.only, cell.label):
            print(row(cell, arguments.jobs), flush=True)


if __name__ == "__main__":
    main()
