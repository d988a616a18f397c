"""Seeded studies of 90% intervals. Each may miss by 3.5 of its own Monte Carlo errors, of 0.01 to 0.02."""

import numpy as np
import pytest

from scorethin import simulate

# Few columns keep the fits quick, and no effects make selection bias as large as it gets.
X = np.random.default_rng(0).normal(size=(1000, 12))
FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial"]


def study(scenario, reps, method="thinning", seed=1, **options):
    found = simulate.coverage(
        scenario, reps=reps, methods=method, seed=seed, n_jobs=1, progress=False, **options
    )
    return found.iloc[0]


def null_study(reps, method="thinning", **options):
    return study(X, reps, method, coef=np.zeros(12), **options)


def assert_covers(row):
    assert row["failures"] == 0
    assert row["coverage_se"] < 0.025
    assert row["coverage"] == pytest.approx(0.9, abs=3.5 * row["coverage_se"])


def assert_undercovers(row):
    assert row["coverage"] < 0.9 - 4 * row["coverage_se"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("stabilize", ["auto", False])
@pytest.mark.parametrize("algorithm", ["outcome", "score"])
def test_both_algorithms_cover(family, stabilize, algorithm):
    found = simulate.coverage(
        X,
        family=family,
        coef=np.zeros(12),
        method=algorithm,
        stabilize=stabilize,
        reps=250,
        methods="thinning",
        seed=1,
        n_jobs=1,
        progress=False,
    )
    assert_covers(found.iloc[0])


@pytest.mark.parametrize("family", FAMILIES)
def test_without_noise_the_intervals_fail(family):
    assert_undercovers(null_study(80, "classical", family=family))


def test_noise_that_is_too_weak_fails():
    assert_undercovers(null_study(80, family="poisson", variance=0.01, lam=0.05))


def test_rare_dummies_never_fail():
    row = study("rare_dummies", 1000)
    assert row["failures"] == 0
    assert 0.885 <= row["coverage"] <= 0.94


def test_unequal_variances_need_the_residuals():
    assert_covers(study("heteroskedastic", 120))
    assert_undercovers(study("heteroskedastic", 120, "literal"))


@pytest.mark.parametrize(("scenario", "n"), [("clustered", 200), ("clustered_columns", 500)])
def test_clusters(scenario, n):
    assert_covers(study(scenario, 150, n=n))


@pytest.mark.parametrize("method", ["splitting", "data_thinning"])
def test_the_exact_comparators_cover(method):
    assert_covers(study("overdispersed", 200, method, n=300))
