"""Tests of many hypotheses with few clusters."""

import pickle

import numpy as np
import pytest

import scorethin as st
from scorethin._inference.joint import Clustering, clustered_p_value


@pytest.mark.parametrize("clustering", [(29, 1, 0), (29, 0.75, 0.25), (8, 0.7, 0), (29, 0.95, 0.05)])
def test_the_p_value_is_that_of_the_model_it_assumes(clustering):
    (df, estimated, drawn), size, rng = clustering, 12, np.random.default_rng(0)
    scores = rng.normal(size=(4000, size, df))
    wishart, identity = scores @ scores.mT / df, np.eye(size)
    estimate = np.linalg.cholesky(drawn * wishart + (1 - drawn) * identity) @ rng.normal(size=(4000, size, 1))
    statistics = estimate.mT @ np.linalg.solve(estimated * wishart + (1 - estimated) * identity, estimate)
    found = clustered_p_value(np.quantile(statistics, 0.95), size, Clustering(*clustering))
    assert found == pytest.approx(0.05, abs=0.012)  # The Monte Carlo error is 0.0035.


def null_fit(rng, seed, **options):
    clusters = np.repeat(np.arange(30), 10)
    x, y = rng.normal(size=(300, 25)), rng.normal(size=300)
    return st.fit(x, y, clusters=clusters, keep=range(25), seed=seed, **options)


def test_25_null_columns_with_30_clusters():
    rng = np.random.default_rng(1)
    results = [null_fit(rng, seed) for seed in range(200)]
    p_values = np.array([result.wald_test(result.selected)["p_value"] for result in results])
    # The Monte Carlo errors are 0.015 and 0.035. The F test on the same statistics rejects about 0.15.
    assert np.mean(p_values < 0.05) <= 0.08
    assert np.mean(p_values < 0.5) >= 0.3


@pytest.mark.parametrize("inference", ["thinning", "conditional", "selective_mle"])
def test_the_allowance_is_stored(inference):
    result = null_fit(np.random.default_rng(2), 1, inference=inference)
    assert result._inference.clustering[0] <= 29
    assert (
        pickle.loads(pickle.dumps(result))
        .wald_test(result.selected)
        .equals(result.wald_test(result.selected))
    )
