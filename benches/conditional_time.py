"""The time of a fit and its table with 50 of 100 columns selected: the timing table in docs/conditional.md.

python benches/conditional_time.py [--threads 1] [--cpu]
"""

import argparse
import time

import numpy as np

import scorethin as st

ROWS, COLUMNS, SELECTED = 100_000, 100, 50
INFERENCES = ("thinning", "conditional", "selective_mle")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, help="by default, all cores")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a busy machine")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter

    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, COLUMNS))
    eta = 0.1 * x[:, :SELECTED].sum(axis=1)
    real, binary = eta + rng.standard_normal(ROWS), eta + rng.logistic(size=ROWS) > 0
    cases = {
        "Gaussian": (real, {"lam": 0.03}),
        "Binomial": (binary, {"lam": 0.008, "family": "binomial"}),
        "Gaussian, clusters of ten": (real, {"lam": 0.03, "clusters": np.arange(ROWS) // 10}),
    }
    print("| Data | Selected | Thinning | Conditional | MLE |\n|---|---|---|---|---|")
    for name, (y, options) in cases.items():
        seconds = np.empty((arguments.repeats + 1, len(INFERENCES)))
        for repeat, column in np.ndindex(seconds.shape):
            start = clock()
            result = st.fit(
                x, y, inference=INFERENCES[column], seed=1, n_threads=arguments.threads, **options
            )
            result.table()
            seconds[repeat, column] = clock() - start
        thinning, *others = np.median(seconds[1:], axis=0)  # The first round pays for imports.
        ratios = " | ".join(f"{other:.3f} s ({other / thinning:.2f}x)" for other in others)
        print(f"| {name} | {len(result.selected)} | {thinning:.3f} s | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
