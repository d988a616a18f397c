"""Coverage and width of each route on one design with confounders: the table of docs/which-answer.md."""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from effects_designs import correlated

from scorethin import simulate

ROWS, CONTROLS = 500, 39
CONFOUNDERS = ["x0", "x10", "x20"]
COEF = {"dose": 0.5, **dict.fromkeys(CONFOUNDERS, 0.15), "x5": 0.3, "x15": 0.15, "x25": 0.1, "x30": 0.05}
ROUTES: dict[str, dict[str, Any]] = {
    "naive": {"methods": "classical"},
    "fit": {"methods": "thinning"},
    "conditional": {"methods": "conditional"},
    "full, gamma 1": {"methods": "thinning", "target": "full"},
    "full, gamma 0": {"methods": "thinning", "target": "full", "gamma": 0},
    "keep, read as an effect": {"methods": "thinning", "treatment": "dose"},
    "effects": {"methods": "effects", "treatment": "dose"},
    "all columns, no selection": {"methods": "classical", "treatment": "dose", "target": "full"},
}


def design() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = pd.DataFrame(correlated(rng.standard_normal((ROWS, CONTROLS)))).add_prefix("x")
    return x.assign(dose=x[CONFOUNDERS].sum(axis=1) + rng.standard_normal(ROWS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=1)
    x, given = design(), vars(parser.parse_args())
    print("| route | covers | median width | columns | failures |\n|---|---|---|---|---|")
    for name, options in ROUTES.items():
        row = simulate.coverage(x, coef=COEF, seed=1, progress=False, **given, **options).iloc[0]
        print(
            f"| {name} | {row['coverage']:.3f} ± {row['coverage_se']:.3f} | {row['median_width']:.3f} "
            f"| {row.get('model_size', 1):.1f} | {row['failures']} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
