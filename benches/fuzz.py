"""Fit seeded extreme designs with default options, and list every failure that names no cause.

python benches/fuzz.py [FIRST_SEED] [COUNT]
"""

import re
import sys
import warnings
from collections import defaultdict

import numpy as np
from scipy.special import expit

import scorethin as st

FAMILIES = ["gaussian", "binomial", "probit", "poisson", "negative_binomial", "gamma", "huber", "cox"]


def column(rng, n, earlier):
    kind = rng.integers(9 if earlier else 6)
    if kind >= 6:
        other = earlier[rng.integers(len(earlier))]
        return other + other.std() * rng.normal(size=n) * [0, 1e-6, 1e-3][kind - 6]
    draws = [
        rng.normal(size=n),
        rng.standard_cauchy(n),
        np.exp(3 * rng.normal(size=n)),
        rng.random(n) < rng.choice([0.02, 0.1, 0.5]),
        np.arange(n) == rng.integers(n),
        rng.integers(4, size=n) + 1e6,
    ]
    return draws[kind] * 10.0 ** rng.integers(-6, 7)


def case(seed):
    rng = np.random.default_rng(seed)
    family, n, p = FAMILIES[seed % len(FAMILIES)], rng.choice([12, 30, 80, 300]), rng.choice([1, 3, 8, 25])
    columns = []
    for _ in range(p):
        columns.append(column(rng, n, columns))
    x = np.column_stack(columns)
    unit = (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    eta = np.clip(unit[:, :3].sum(axis=1) * rng.choice([0, 0.5, 3, 20]) + rng.choice([-4, 0, 3]), -12, 12)
    y = {
        "gaussian": lambda: eta + rng.standard_t(2, n),
        "huber": lambda: eta + rng.standard_t(1, n),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(0.5, np.exp(eta))),
        "gamma": lambda: rng.gamma(rng.choice([0.3, 5]), np.exp(eta)),
        "cox": lambda: np.column_stack([np.round(rng.exponential(np.exp(-eta)), 2), rng.random(n) < 0.7]),
    }.get(family, lambda: rng.random(n) < expit(eta))()
    options = {"family": family, "seed": seed, "n_threads": 1}
    if rng.random() < 0.25:
        options["weights"] = np.exp(rng.normal(size=n) * rng.choice([0.5, 3]))
    if rng.random() < 0.25:
        options["clusters"] = rng.integers(max(n // 4, 2), size=n)
    return x, y, options


def main(first=0, count=4000):
    warnings.simplefilter("error")
    failures = defaultdict(list)
    for seed in range(first, first + count):
        x, y, options = case(seed)
        try:
            assert np.isfinite(st.fit(x, y, **options).table().to_numpy()).all(), "The table is not finite."
        except Exception as error:
            if type(error) is not st.InputError:
                message = re.sub(r"'x\d+'(, 'x\d+')*|\d+", "_", str(error))[:130]
                failures[options["family"], type(error).__name__, message].append(seed)
    for key, seeds in sorted(failures.items()):
        print(*key, len(seeds), seeds[:8])
    print(f"{sum(map(len, failures.values()))} of {count} fits failed")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
