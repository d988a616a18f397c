"""Coverage and width of conditional inference and the selective MLE: the table in docs/conditional.md.

python benches/conditional.py [--jobs 2] [--only "cox|huber"]
"""

import argparse
import math
import re
from typing import NamedTuple

from scorethin import simulate

METHODS = ("thinning", "conditional", "selective_mle")
MAIN = ("linear", "logistic", "poisson", "heteroskedastic", "clustered")
# Half the universal threshold for sd(y) = 1 at n = 1000, which selects far more than the plug-in lam.
LOW_LAM = round(0.5 * math.sqrt(2 * math.log(40) / 1000), 3)


class Cell(NamedTuple):
    scenario: str
    n: int
    reps: int = 2000
    lam: float | str = "plugin"

    @property
    def label(self) -> str:
        return f"`{self.scenario}`{'' if self.lam == 'plugin' else f', `lam={self.lam}`'} | {self.n}"


CELLS = [
    *(Cell(name, n) for n in (1000, 500, 100) for name in MAIN),
    *(Cell(name, 1000) for name in ("strong_linear", "strong_logistic")),
    Cell("linear", 1000, 500, LOW_LAM),
    *(Cell(name, 500, 500) for name in ("huber", "probit", "gamma", "cox")),
    Cell("very_wide", 100, 500),
]


def row(cell: Cell, jobs: int) -> str:
    settings = {"n": cell.n, "reps": cell.reps, "lam": cell.lam, "seed": 1, "n_jobs": jobs}
    found = simulate.coverage(cell.scenario, methods=METHODS, progress=False, **settings).set_index("method")
    if found["failures"].any() or not found["mean_width"].map(math.isfinite).all():
        raise SystemExit(f"{cell} had a failed fit or an infinite interval:\n{found.to_string()}")
    coverage = found.loc[["conditional", "selective_mle", "thinning"], "coverage"]
    widths = found.loc[["conditional", "selective_mle"], "mean_width"] / found.loc["thinning", "mean_width"]
    figures = [f"{figure:.3f}" for figure in (found["coverage_se"].max(), *coverage, *widths)]
    return f"| {' | '.join([cell.label, str(cell.reps), *figures])} |"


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
