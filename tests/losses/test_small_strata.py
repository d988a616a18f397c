"""Cox with matched sets: a small stratum, not its row, is the independent unit."""

import dask.array as da
import numpy as np
import pytest
from statsmodels.discrete.conditional_models import ConditionalLogit

import scorethin as st
from reference import assert_same


def matched(rng, sizes, tied, columns=4):
    strata = np.repeat(np.arange(len(sizes)), sizes)
    first = np.r_[True, np.diff(strata) > 0]
    y = (np.ones(len(strata)), first) if tied else (rng.random(len(strata)), rng.random(len(strata)) < 0.8)
    return rng.normal(size=(len(strata), columns)), np.column_stack(y), strata


@pytest.mark.parametrize("options", [{}, {"cov": "HC1"}, {"stabilize": False}, {"clusters": np.arange(1200)}])
def test_matched_pairs_have_the_errors_of_the_conditional_logit(options):
    x, y, strata = matched(np.random.default_rng(0), [2] * 600, tied=True)
    expected = ConditionalLogit(y[:, 1], x, groups=strata).fit(disp=0).bse
    result = st.fit(x, y, family="cox", strata=strata, keep=range(4), seed=1, **options)
    np.testing.assert_allclose(result.naive_table()["std_error"], expected, rtol=0.03)
    np.testing.assert_allclose(result.table()["std_error"], np.sqrt(2) * expected, rtol=0.03)
    assert "The rows of a stratum of up to 2 depend on each other" in result.notes[0]


@pytest.mark.parametrize("tied", [True, False])
def test_selected_null_columns_are_covered(tied):
    rng, covered = np.random.default_rng(1), []
    for seed in range(100):
        x, y, strata = matched(rng, rng.integers(2, 4, 120), tied, columns=20)
        table = st.fit(x, y, family="cox", strata=strata, seed=seed, lam=0.03 if tied else 0.04).table(0.9)
        covered += list(table["conf_low"] * table["conf_high"] < 0)
    assert len(covered) > 600
    assert np.mean(covered) == pytest.approx(0.905, abs=0.035)  # The Monte Carlo error is at most 0.012.


def test_large_strata_beside_small_ones_keep_their_rows():
    x, y, strata = matched(np.random.default_rng(2), [2] * 100 + [200], tied=False)
    units = np.where(strata < 100, strata, np.arange(400))
    expected = st.fit(x, y, family="cox", strata=strata, clusters=units, keep=[0], seed=1)
    assert_same(st.fit(x, y, family="cox", strata=strata, keep=[0], seed=1), expected)
    pieces = da.from_array(x, ((60, 140, 200), -1))
    assert_same(st.fit(pieces, y, family="cox", strata=strata, keep=[0], seed=1), expected, rtol=1e-6)


def test_few_large_strata_are_no_clusters():
    x, y, strata = matched(np.random.default_rng(2), [3, 150, 150], tied=False)
    assert st.fit(x, y, family="cox", strata=strata, seed=1).cov_type == "HC3"


def test_clusters_that_the_strata_chain_together_are_refused():
    x, y, strata = matched(np.random.default_rng(3), [2] * 100, tied=True)
    with pytest.raises(st.InputError, match="link the 101 clusters into only 1"):
        st.fit(x, y, family="cox", strata=strata, clusters=(np.arange(200) + 1) // 2)


@pytest.mark.parametrize("clusters", [None, np.arange(120) % 40])
def test_strata_that_are_small_but_few_get_a_note(clusters):
    x, y, strata = matched(np.random.default_rng(4), [10] * 12, tied=False)
    result = st.fit(x, y, family="cox", strata=strata, clusters=clusters, seed=1)
    assert result.cov_type == ("HC3" if clusters is None else "CR3")
    assert any("taking them as clusters would leave too few" in note for note in result.notes)
