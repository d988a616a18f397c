"""Many outcomes on one X."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import scorethin as st
from reference import assert_same, design, outcome


def many(family="gaussian", n=200, p=6, count=5):
    rng = np.random.default_rng(0)
    x = design(rng, n, p)
    return x, np.column_stack([outcome(rng, family, 0.8 * x[:, k % p]) for k in range(count)])


def assert_like_a_loop(x, outcomes, **options):
    results = st.fit_many(x, outcomes, seed=1, **options)
    assert len({result.seed for result in results}) == outcomes.shape[1]
    for result, y in zip(results, outcomes.T, strict=True):
        assert_same(result, st.fit(x, y, seed=result.seed, **options))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial", "huber"])
def test_each_result_is_that_of_fit_with_its_seed(family):
    assert_like_a_loop(*many(family), family=family)


ROWS = 20_000  # Enough for the outcomes to run side by side.
EXTRAS = np.random.default_rng(1).uniform(0, 2, (2, ROWS)).round(1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": EXTRAS[0], "offset": EXTRAS[1], "keep": "x9"},
        {"clusters": np.arange(ROWS) // 50},
        {"lam": "cv", "cv_folds": 3},
        {"stabilize": False, "intercept": False},
        {"groups": np.arange(30) // 3, "n_threads": 1},
        {"inference": "conditional"},
    ],
)
def test_sharing_reads_of_x_changes_no_result(options):
    assert_like_a_loop(*many(n=ROWS, p=30, count=3), **options)


def test_sparse_and_wide_designs():
    x, outcomes = many(n=60, p=100)
    assert_like_a_loop(scipy.sparse.csr_array(x), outcomes)


@pytest.mark.parametrize("n", [200, ROWS])
def test_a_bad_outcome_is_reported_in_its_place(n):
    x, outcomes = many(n=n, p=30, count=20)
    frame = pd.DataFrame(outcomes).astype({7: object})
    frame[1], frame.loc[3, 4], frame.loc[5, 7], frame[18] = 2.0, np.nan, "oops", x[:, 0]
    results, clean = st.fit_many(x, frame, seed=1), st.fit_many(x, outcomes, seed=1)
    causes = {1: "nothing to explain", 4: "missing in row 3", 7: "'oops' in row 5", 18: "fit y exactly"}
    for k, result in enumerate(results):
        if k in causes:
            assert isinstance(result, st.InputError)
            assert causes[k] in str(result)
        else:
            assert_same(result, clean[k])
    dropped = st.fit_many(x, frame[[0, 4]], missing="drop", seed=1)
    assert [result.n_dropped for result in dropped] == [0, 1]


def test_identical_outcomes_get_different_noise():
    x, outcomes = many()
    first, second = st.fit_many(x, outcomes[:, [0, 0]], lam=0, seed=1)
    assert (first.coef != second.coef).all()


def test_a_fault_in_the_shared_inputs_is_raised():
    x, outcomes = many()
    with pytest.raises(st.InputError, match="Y has 199 rows"):
        st.fit_many(x, outcomes[1:])
    x[3, 2] = np.nan
    with pytest.raises(st.InputError, match="row 3, column 'x2'"):
        st.fit_many(x, outcomes)


def test_outcomes_spread_over_a_dask_client():
    from distributed import Client

    x, outcomes = many()
    outcomes[:, 2] = 0
    with Client(
        processes=False,
        n_workers=2,
        threads_per_worker=1,
        dashboard_address=None,
        host="127.0.0.1",
        protocol="tcp",
    ) as client:
        spread = st.fit_many(x, outcomes, seed=1, client=client)
    assert isinstance(spread.pop(2), st.InputError)
    for result, expected in zip(spread, np.delete(st.fit_many(x, outcomes, seed=1), 2), strict=True):
        assert_same(result, expected)


def test_rates_beside_counts_keep_their_own_standardisation(monkeypatch):
    monkeypatch.setattr("scorethin._api.many._CACHED_VALUES", 0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 6))
    time = np.exp(x[:, 1] + 2)
    counts = rng.poisson(time[:, None] * np.exp(x[:, :1] / 2 - 2), (400, 4))
    outcomes, options = (
        counts / np.where([True, False] * 2, time[:, None], 1),
        {"family": "poisson", "weights": time},
    )
    for y, result in zip(outcomes.T, st.fit_many(x, outcomes, seed=1, **options), strict=True):
        assert_same(result, st.fit(x, y, seed=result.seed, **options), rtol=1e-5)
