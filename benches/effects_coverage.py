"""Coverage of `effects` at the nominal 90%, and the false discovery rate of treatment="all" at 10%.

python benches/effects_coverage.py [--reps N] [--only WORD]

It fails if a figure is outside its target by more than two Monte Carlo errors.
"""

import argparse
import sys

import numpy as np
from effects_designs import DESIGNS, EFFECT, Design, correlated, draw, outcome

import scorethin as st

LEVEL, COVERAGE, RATE = 0.9, (0.88, 0.92), 0.1
# Rows, columns, family, how many columns have an effect, their size, and the share of the repetitions.
SCREENS = {
    "no effects": (300, 20, "gaussian", 0, 0.0, 1.0),
    "six effects": (300, 30, "gaussian", 6, 0.25, 0.25),
    "no effects, logistic": (500, 12, "binomial", 0, 0.0, 1.0),
    "no effects, more columns than rows": (50, 60, "gaussian", 0, 0.0, 0.5),
}


def report(cells: list[str], values: np.ndarray, low: float, high: float, *after: str) -> bool:
    mean, error = values.mean(), values.std(ddof=1) / np.sqrt(len(values))
    print("|", " | ".join([*cells, f"{mean:.3f} ± {error:.3f}", *after]), "|", flush=True)
    return bool(low - 2 * error <= mean <= high + 2 * error)


def coverage(name: str, design: Design, reps: int) -> bool:
    found = []
    for rep in range(reps):
        x, y, options = draw(design, np.random.default_rng([rep, list(DESIGNS).index(name)]))
        result = st.effects(x, y, treatment=0, level=LEVEL, n_threads=1, **options)
        low, high = result.table().to_numpy()[0, -2:]
        found.append((low <= EFFECT <= high, high - low, len(result.controls)))
    covered, widths, controls = np.transpose(found)
    cells = [name, f"{design.rows:,} x {design.controls}", f"{design.r2_treatment}, {design.r2_outcome}"]
    return report(cells, covered, *COVERAGE, f"{widths.mean():.3f}", f"{controls.mean():.1f}")


def discoveries(name: str, reps: int) -> bool:
    rows, columns, family, count, size, share = SCREENS[name]
    coef, found, reps = np.zeros(columns), [], max(round(share * reps), 2)
    coef[: 5 * count : 5] = size
    for rep in range(reps):
        rng = np.random.default_rng([rep, 100 + list(SCREENS).index(name)])
        x = correlated(rng.standard_normal((rows, columns)))
        y = outcome(rng, family, x @ coef, rng.standard_normal(rows))
        table = st.effects(x, y, treatment="all", family=family, n_threads=1).table(adjust="bh")
        claimed = table["p_adjusted"].to_numpy() <= RATE
        found.append((claimed[coef == 0].sum() / max(claimed.sum(), 1), claimed[coef != 0].sum()))
    false, true = np.transpose(found)
    power = f"{true.mean() / count:.2f}" if count else ""
    return report([name, f"{rows} x {columns}", str(reps)], false, 0.0, RATE, power)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--only", default="", help="the rows whose names hold this word")
    arguments = parser.parse_args()
    print("| design | n x p | R² of treatment, of y | covers | width | controls |")
    met = [coverage(name, own, arguments.reps) for name, own in DESIGNS.items() if arguments.only in name]
    print("| truth | n x p | repetitions | false discovery rate | power |")
    met += [discoveries(name, arguments.reps) for name in SCREENS if arguments.only in name]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
