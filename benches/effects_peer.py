"""`effects` against DoubleML's partially linear model on lasso learners: coverage, width and time.

python benches/effects_peer.py [--seconds 180] [--coarse]

Both see the same data sets, on one thread, at the nominal 90%. DoubleML has its default five folds, and
LassoCV for the outcome and the treatment. It fails unless `effects` is as narrow, within two Monte Carlo
errors, and 20 times faster. LassoCV's defaults leave time for few repetitions; with --coarse it tries
10 penalties on 3 folds, which gives enough to compare coverage.
"""

import argparse
import sys
import time
import warnings
from functools import partial

import doubleml
import numpy as np
from effects_designs import DESIGNS, EFFECT, draw
from sklearn.linear_model import LassoCV
from threadpoolctl import threadpool_limits

import scorethin as st

LEVEL, SPEED_UP = 0.9, 20
COMPARED = ("strong confounding", "weak in the outcome", "more columns than rows", "binary treatment")


def ours(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return st.effects(x, y, treatment=0, n_threads=1).table(LEVEL)[["conf_low", "conf_high"]].to_numpy()[0]


def theirs(learner: LassoCV, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    model = doubleml.DoubleMLPLR(doubleml.DoubleMLData.from_arrays(x[:, 1:], y, x[:, 0]), learner, learner)
    return model.fit().confint(level=LEVEL).to_numpy()[0]


def measure(name: str, seconds: float, learner: LassoCV) -> np.ndarray:
    """By repetition and method: whether it covered, its width and its seconds."""
    found, end = [], time.perf_counter() + seconds
    while len(found) < 3 or time.perf_counter() < end:
        x, y, _ = draw(DESIGNS[name], np.random.default_rng([len(found), list(DESIGNS).index(name)]))
        np.random.seed(len(found))  # noqa: NPY002 (DoubleML draws its folds from this)
        found.append([])
        for method in (ours, partial(theirs, learner)):
            start = time.perf_counter()
            low, high = method(x, y)
            found[-1].append((low <= EFFECT <= high, high - low, time.perf_counter() - start))
    return np.array(found)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--coarse", action="store_true")
    arguments = parser.parse_args()
    seconds, met = arguments.seconds / len(COMPARED), True
    learner = LassoCV(alphas=10, eps=0.02, cv=3) if arguments.coarse else LassoCV()
    warnings.simplefilter("ignore")
    print(f"DoubleML {doubleml.__version__}. Each pair is effects, then DoubleML.")
    print("| design | repetitions | covers | width | ratio of widths | median ms | faster |")
    for name in COMPARED:
        with threadpool_limits(1):
            covered, widths, times = measure(name, seconds, learner).transpose(2, 1, 0)
        root, ratios, (our_time, their_time) = (
            len(covered[0]) ** 0.5,
            widths[0] / widths[1],
            np.median(times, 1),
        )
        error = ratios.std(ddof=1) / root
        cells = [
            name,
            str(len(ratios)),
            ", ".join(f"{each.mean():.2f} ± {each.std(ddof=1) / root:.2f}" for each in covered),
            ", ".join(f"{each.mean():.3f}" for each in widths),
            f"{ratios.mean():.3f} ± {error:.3f}",
            f"{1e3 * our_time:.1f}, {1e3 * their_time:.0f}",
            f"{their_time / our_time:.0f}",
        ]
        print("|", " | ".join(cells), "|", flush=True)
        met &= ratios.mean() - 2 * error <= 1 and their_time >= SPEED_UP * our_time
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
