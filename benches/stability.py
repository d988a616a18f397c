"""What stability=200 costs, in fits, and how well it agrees with a loop over seeds: docs/stability.md.

python benches/stability.py [--only cost|agreement] [--seeds 400]
"""

import argparse
import time
from typing import Any

import numpy as np
from scipy.special import expit

import scorethin as st

DRAWS = 2000  # Beside the loop, so that the loop's own error is most of the difference.


def sample(family: str, n: int, p: int, clusters: int = 0) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Two clear effects, and eight on the verge of selection."""
    rng = np.random.default_rng(1)
    x = 0.9 * rng.normal(size=(n, p)) + 0.4 * rng.normal(size=(n, 1))
    eta = x[:, :10] @ np.r_[0.5, -0.5, np.linspace(2, 7, 8) * np.resize([1, -1], 8) / np.sqrt(n)]
    options: dict[str, Any] = {"family": family}
    if clusters:
        options["clusters"] = np.arange(n) % clusters
        eta += 0.5 * rng.normal(size=clusters)[options["clusters"]]
    if family == "binomial":
        return x, rng.random(n) < expit(eta), options
    if family == "poisson":
        return x, rng.poisson(np.exp(eta)), options
    if family == "cox":
        return x, np.column_stack([rng.exponential(np.exp(-eta)), rng.random(n) < 0.7]), options
    return x, eta + rng.normal(size=n) * (0.5 + np.abs(x[:, 2])), options


def seconds(x: np.ndarray, y: np.ndarray, **options: Any) -> float:
    def once() -> float:
        start = time.perf_counter()
        st.fit(x, y, seed=1, **options)
        return time.perf_counter() - start

    return min(once() for _ in range(3))


def cost() -> None:
    print("| 100,000 rows, 100 columns | One fit, s | With 200 draws, s | In fits |\n|---|---|---|---|")
    for family, clusters in [
        ("gaussian", 0),
        ("gaussian", 1000),
        ("binomial", 0),
        ("poisson", 0),
        ("cox", 0),
    ]:
        x, y, options = sample(family, 100_000, 100, clusters)
        one, many = seconds(x, y, **options), seconds(x, y, stability=200, **options)
        label = family + f", {clusters:,} clusters" * bool(clusters)
        print(f"| {label} | {one:.3f} | {many:.3f} | {many / one:.1f} |", flush=True)


def loop(x: np.ndarray, y: np.ndarray, seeds: int, **options: Any) -> np.ndarray:
    counts = np.zeros((x.shape[1], 3))
    for seed in range(seeds):
        result = st.fit(x, y, seed=seed, **options)
        rows = result.table().loc[result.selected]
        found = np.column_stack([np.ones(len(rows)), rows["conf_low"] > 0, rows["conf_high"] < 0])
        counts[[int(name[1:]) for name in result.selected]] += found
    return counts / seeds


def agreement(seeds: int) -> None:
    print("| Design | Shares compared | Largest difference | Root mean square | Expected by chance |")
    print("|---" * 5 + "|")
    groups = {"groups": np.arange(20) // 2}
    for label, (x, y, options), more in [
        ("gaussian, 5,000 rows", sample("gaussian", 5000, 20), {}),
        ("the same, 100 clusters", sample("gaussian", 5000, 20, 100), {}),
        ("the same, groups", sample("gaussian", 5000, 20), groups),
        ("binomial, 5,000 rows", sample("binomial", 5000, 20), {}),
        ("poisson, 5,000 rows", sample("poisson", 5000, 20), {}),
        ("cox, 5,000 rows", sample("cox", 5000, 12), {}),
        ("gaussian, 60 rows, 100 columns", sample("gaussian", 60, 100), {}),
    ]:
        options |= more | {"n_threads": 1}
        found = st.fit(x, y, stability=DRAWS, seed=1, **options).stability.to_numpy()
        expected = loop(x, y, seeds, **options)
        varies = (found > 0.02) & (found < 0.98)
        chance = np.sqrt(np.mean((found * (1 - found))[varies]) * (1 / seeds + 1 / DRAWS))
        largest, typical = np.abs(found - expected).max(), np.sqrt(np.mean((found - expected)[varies] ** 2))
        print(f"| {label} | {varies.sum()} | {largest:.3f} | {typical:.3f} | {chance:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("cost", "agreement"))
    parser.add_argument("--seeds", type=int, default=400, help="fits in the loop")
    arguments = parser.parse_args()
    if arguments.only != "agreement":
        cost()
    if arguments.only != "cost":
        agreement(arguments.seeds)


if __name__ == "__main__":
    main()
