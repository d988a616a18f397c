"""Cox's model against statsmodels and its own definition."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import scorethin as st
from reference import assert_same, sample, unpenalised

STRATA = np.arange(300) % 3


def tied_sample(n=300, p=5):
    x, y = sample("cox", n, p)
    return x, np.column_stack([np.ceil(10 * y[:, 0]), y[:, 1]])


def efron_gradient(x, y, weights, coef):
    """Of the log partial likelihood, straight from its definition."""
    (time, event), risk, total = y.T, weights * np.exp(x @ coef), 0
    for moment in np.unique(time[event == 1]):
        tied = (time == moment) & (event == 1)
        total = total + weights[tied] @ x[tied]
        for turn in range(tied.sum()):
            present = risk * ((time >= moment) - turn / tied.sum() * tied)
            total = total - weights[tied].mean() * present @ x / present.sum()
    return total


@pytest.mark.parametrize("strata", [None, STRATA])
def test_estimates_with_ties_match_statsmodels(strata):
    x, y = tied_sample()
    expected = PHReg(y[:, 0], x, y[:, 1], strata=strata, ties="efron").fit()
    result = st.fit(x, y, family="cox", strata=strata, **unpenalised(300))
    np.testing.assert_allclose(result.coef, expected.params, rtol=1e-6)
    np.testing.assert_allclose(
        result.table(exponentiate=True)["estimate"], np.exp(expected.params), rtol=1e-6
    )


@pytest.mark.parametrize("clusters", [None, np.arange(300) // 6])
def test_robust_errors_are_the_infinitesimal_jackknife(clusters):
    x, y = tied_sample(p=3)
    result = st.fit(x, y, family="cox", clusters=clusters, **unpenalised(300))
    coef, ones = result.coef.to_numpy(), np.ones(300)
    slopes = [
        efron_gradient(x, y, ones, coef + h) - efron_gradient(x, y, ones, coef - h) for h in 1e-5 * np.eye(3)
    ]
    bread = np.linalg.inv(np.array(slopes) / 2e-5)
    labels = np.arange(300) if clusters is None else clusters
    nudges = (1e-6 * (labels == label) for label in np.unique(labels))
    base = efron_gradient(x, y, ones, coef)
    scores = np.array([(efron_gradient(x, y, ones + nudge, coef) - base) / 1e-6 for nudge in nudges])
    np.testing.assert_allclose(result.cov, bread @ scores.T @ scores @ bread, rtol=1e-5)


def test_the_lasso_meets_its_optimality_conditions_with_weights():
    x, y = tied_sample(n=6000, p=30)  # Large enough for the approximate Hessian.
    weights = np.random.default_rng(1).uniform(0.5, 2, len(x))
    fit = st.lasso(x, y, family="cox", lam=0.004, weights=weights, standardize=False)
    pull, active = efron_gradient(x, y, weights, fit.coef) / weights.sum(), fit.coef != 0
    assert 3 <= active.sum() < 30
    np.testing.assert_allclose(pull[active], 0.004 * np.sign(fit.coef[active]), atol=1e-6)
    assert np.abs(pull[~active]).max() <= 0.004


def test_every_way_to_give_the_outcome():
    x, y = tied_sample(p=3)
    data = pd.DataFrame(x, columns=["x0", "x1", "x2"]).assign(event=y[:, 1] == 1, time=y[:, 0], site=STRATA)
    expected = st.fit(x, y, family="cox", strata=STRATA, seed=1)
    for outcome in (
        data[["event", "time"]],
        (y[:, 0], y[:, 1]),
        data[["event", "time"]].to_records(index=False),
    ):
        assert_same(st.fit(x, outcome, family="cox", strata=STRATA, seed=1), expected)
    for formula in ("time + event ~ .", "Surv(time, event) ~ ."):
        assert_same(st.fit_formula(formula, data, family="cox", strata="site", seed=1), expected)
    assert "hazard ratio" in expected.summary(exponentiate=True)


def test_a_column_that_is_constant_within_strata_carries_no_information():
    x, y = tied_sample()
    x[:, 4] = STRATA
    assert "x4" not in st.fit(x, y, family="cox", strata=STRATA, lam=0, seed=1).selected
    with pytest.raises(st.RankDeficientError, match="'x4' carries no information"):
        st.fit(x, y, family="cox", strata=STRATA, keep="x4")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y[:, ::-1], "event must be 1"),
        (lambda y: y * [1, 0], "censored"),
        (lambda y: y * [-1, 1], "negative"),
    ],
)
def test_bad_outcomes(change, message):
    x, y = tied_sample()
    with pytest.raises(st.InputError, match=message):
        st.fit(x, change(y), family="cox")


def test_many_tied_rows_give_statsmodels_estimates_and_the_same_bits_on_any_threads():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60_000, 20))  # Enough for threads to share the sort, and for approximate Hessians.
    time = np.ceil(20 * rng.exponential(np.exp(x[:, 1] / 2 - x[:, 0]))).clip(max=40)
    y = np.column_stack([time, rng.random(len(x)) < 0.7])
    alone, shared = (st.fit(x, y, family="cox", lam=0.05, seed=1, n_threads=k) for k in (1, 2))
    assert alone.selected == ["x0", "x1"]
    assert alone.table().equals(shared.table())
    expected = PHReg(time, x[:, :2], y[:, 1], ties="efron").fit()
    # The weak prior moves an estimate by far less than its standard error of 0.005.
    np.testing.assert_allclose(alone.naive_table()["estimate"], expected.params, atol=1e-4)
