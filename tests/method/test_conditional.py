"""Conditional inference and the selective MLE, as users meet them."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, stats
from test_conditional_event import BINARY, CASES, REAL, N, X

import scorethin as st
from scorethin._method import thinning as _thinning

BOTH = pytest.mark.parametrize("inference", ["conditional", "selective_mle"])


def fit(x=X, y=REAL, inference="conditional", **options):
    return st.fit(x, y, inference=inference, **{"seed": 2, "n_threads": 1, **options})


def widths(result):
    table = result.table()
    return table["conf_high"] - table["conf_low"]


@BOTH
@pytest.mark.parametrize("case", CASES)
def test_same_selection_and_a_coherent_table(case, inference):
    y, options = CASES[case]
    result, thinned = fit(X, y, inference, **options), fit(X, y, "thinning", **options)
    table = result.table()
    assert result.selected == thinned.selected
    assert np.isfinite(table.to_numpy()).all()
    assert table["estimate"].between(table["conf_low"], table["conf_high"]).all()
    np.testing.assert_allclose(table["estimate"], result.coef, rtol=1e-8)
    assert pickle.loads(pickle.dumps(result)).table().equals(table)
    if result.variance != "model":
        assert (widths(result) <= widths(thinned) * (1 + 1e-7)).all()


@BOTH
def test_an_interval_touches_zero_at_the_level_of_its_p_value(inference):
    result = fit(inference=inference, lam=0.05)
    for weights in [*({name: 1} for name in result.coef.index), dict.fromkeys(result.selected[:2], 1)]:
        found = result.contrast(weights)
        touching = result.contrast(weights, level=1 - found["p_value"])
        assert touching[["conf_low", "conf_high"]].abs().min() < 1e-6 * found["std_error"]


def test_the_pivot_is_uniform_given_selection_and_the_estimate_is_a_median():
    """One column from each of 400 fits: a share's Monte Carlo error is 0.025."""
    rng, pivots, naive, above = np.random.default_rng(1), [], [], []
    for seed in range(400):
        y = rng.standard_normal(N) * (0.5 + np.abs(X[:, 5]))
        result = fit(X, y, seed=seed, lam=0.08)
        if result.selected:
            name = rng.choice(result.selected)
            row, plain = result.table().loc[name], result.naive_table().loc[name]
            # The sign that selection saw is fixed by the conditioning, so it may orient the pivot.
            place = result.selected.index(name) + 1
            sign = np.sign(result._inference.raw[place] + result._inference.noise[place])
            pivots.append(sign * row["statistic"])
            naive.append(sign * plain["statistic"])
            above.append(sign * row["estimate"] > 0)
    assert stats.kstest(pivots, "norm").pvalue > 0.01
    assert stats.kstest(naive, "norm").pvalue < 1e-10
    assert np.mean(above) == pytest.approx(0.5, abs=0.08)


def test_the_selective_mle_maximises_the_approximate_likelihood():
    """With one column, the barrier problem and the likelihood can both be searched directly."""
    options = {"intercept": False, "variance": "model", "lam": 0.35, "gamma": 1.5}
    x = X[:, :1] / np.sqrt(np.mean(X[:, :1] ** 2))
    y = np.random.default_rng(0).standard_normal(N) + 0.6 * x[:, 0]
    exact, found = (
        fit(x, y, inference, **options)._inference for inference in ("conditional", "selective_mle")
    )
    raw, variance, added = exact.raw[0], exact.raw_cov[0, 0], exact.noise_cov[0, 0]
    edge = raw + exact.noise[0] - exact.room_below[0]

    def loss(theta):
        def cost(room):
            return (edge + room - theta) ** 2 / (2 * (variance + added)) + np.log1p(np.sqrt(added) / room)

        inner = optimize.minimize_scalar(cost, bounds=(1e-9, 5), options={"xatol": 1e-12})
        return (raw - theta) ** 2 / (2 * variance) - inner.fun

    best, step = optimize.minimize_scalar(loss).x, 1e-3
    assert found.estimate[0] == pytest.approx(best, abs=1e-6)
    assert abs(best - raw) > 1e-3
    information = (loss(best + step) - 2 * loss(best) + loss(best - step)) / step**2
    assert found.cov[0, 0] == pytest.approx(1 / information, rel=1e-3)


@BOTH
def test_without_a_choice_it_is_the_plain_fit(inference):
    result = fit(inference=inference, lam=0, variance="model")
    np.testing.assert_allclose(result.table(), result.naive_table(), rtol=1e-7, atol=1e-9)


@BOTH
@pytest.mark.parametrize("options", [{}, {"intercept": False}])
def test_an_empty_model(inference, options):
    assert len(fit(inference=inference, lam=50, **options).table()) == (not options)


@BOTH
@pytest.mark.parametrize("gamma", [1e-6, 1e-2, 1e2, 1e6])
@pytest.mark.parametrize("variance", ["auto", "model"])
def test_huge_effects_and_extreme_gammas_stay_finite(inference, gamma, variance):
    table = fit(X, REAL + 1e4 * X[:, 3], inference, gamma=gamma, variance=variance, keep="x3").table()
    assert np.isfinite(table.to_numpy()).all()
    assert abs(table.loc["x3", "estimate"] - 1e4) < 5 * table.loc["x3", "std_error"]


@BOTH
@pytest.mark.parametrize(("y", "family"), [(REAL, "gaussian"), (BINARY, "binomial")])
def test_a_duplicated_column_changes_little(inference, y, family):
    once = fit(X, y, inference, family=family, lam=0.04).table()
    twice = fit(np.column_stack([X, X[:, 0]]), y, inference, family=family, lam=0.04).table()
    np.testing.assert_allclose(np.sort(twice["conf_low"]), np.sort(once["conf_low"]), atol=0.02)


@BOTH
def test_units_and_storage_do_not_matter(inference):
    expected = fit(inference=inference)
    np.testing.assert_allclose(
        fit(scipy.sparse.csc_array(X), REAL, inference).table(), expected.table(), 1e-6
    )
    moved = fit(1e3 * X + 1e6, 1e-8 * REAL, inference)
    np.testing.assert_allclose(moved.table()["p_value"][1:], expected.table()["p_value"][1:], rtol=1e-6)
    np.testing.assert_allclose(1e8 * moved.predict(1e3 * X + 1e6), expected.predict(X), atol=1e-6)


def test_joint_statements():
    result, thinned = fit(lam=0.05), fit(inference="thinning", lam=0.05)
    pair = result.selected[:2]
    assert result.wald_test(pair[0])["p_value"] == pytest.approx(result.table().loc[pair[0], "p_value"])
    np.testing.assert_allclose(result.wald_test(pair), thinned.wald_test(pair), rtol=1e-8)
    bonferroni = result.table(1 - 0.1 / len(result.selected))
    np.testing.assert_allclose(result.table(0.9, simultaneous=True), bonferroni)
    with pytest.raises(st.InputError, match="not jointly normal"):
        _ = result.cov


@BOTH
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"lam": "cv"}, "choosing lam from the outcomes"),
        ({"lam": "cv_1se"}, "choosing lam from the outcomes"),
        ({"groups": np.arange(12) // 2}, "group lasso"),
        ({"noise": np.zeros(N)}, "noise given is zero"),
    ],
)
def test_refusals_come_before_any_fit(inference, options, reason, monkeypatch):
    monkeypatch.setattr(_thinning, "calibrate", None)
    with pytest.raises(st.InputError, match=reason):
        fit(inference=inference, **options)


def test_the_selective_mle_needs_noise_in_every_direction():
    with pytest.raises(st.InputError, match="every direction"):
        fit(inference="selective_mle", clusters=np.arange(N) % 3, variance="residual", lam=0.01)


def test_given_noise_repeats_a_fit():
    result = fit(noise=st.thin(X, REAL, seed=2).noise, seed=9)
    np.testing.assert_allclose(result.table(), fit().table(), rtol=1e-7)
    assert any("noise given" in note for note in result.notes)


@BOTH
@pytest.mark.parametrize("case", ["options", "clusters", "residual", "ridge", "poisson"])
def test_partitions_agree(inference, case):
    da, (y, options) = pytest.importorskip("dask.array"), CASES[case]
    chunks = (100, 1, 139)
    result = fit(da.from_array(X, (chunks, -1)), da.from_array(y, (chunks,)), inference, **options)
    assert result.n_passes
    np.testing.assert_allclose(result.table(), fit(X, y, inference, **options).table(), rtol=1e-8, atol=1e-8)
