"""target="full": against a computation by hand, in every family and entry point, and what it refuses."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from sklearn.base import clone

import scorethin as st
from partitioned_cases import assert_same, cut, table
from reference import FAMILIES, design, outcome, sample, shape_option
from scorethin._cli import main

PLAIN = {"target": "full", "gamma": 0}


def weak(seed, family="gaussian", n=300):
    rng = np.random.default_rng(seed)
    x, truth = design(rng, n, 6, 0.6) + 1, np.array([0.4, 0.15, -0.15, 0.1, 0, 0])
    return x, outcome(rng, family, (x - 1) @ truth), truth


def edges(selects, grid):
    """Where a function of t changes its answer."""
    answers = np.array([selects(t) for t in grid])
    changes = np.flatnonzero(answers[1:] != answers[:-1])
    return [optimize.bisect(lambda t: selects(t) - 0.5, grid[k], grid[k + 1], xtol=1e-5) for k in changes]


@pytest.mark.parametrize("weights", [{"x1": 1}, {"x0": 1, "x1": -2}])
def test_limits_agree_with_rerunning_the_lasso_on_moved_outcomes(weights):
    x, y, _ = weak(2)
    y = y * (1 + 0.5 * np.abs(x[:, 1]))
    options = {"lam": 0.09, "penalty_factor": {"x2": 0.5}, "keep": ["x5"], "n_threads": 1}
    found = st.fit(x, y, cov="HC0", level=0.9, **PLAIN, **options).contrast(weights)

    full = sm.OLS(y, ones := sm.add_constant(x)).fit(cov_type="HC0")
    c = np.array([0, *(weights.get(f"x{j}", 0) for j in range(6))])
    estimate, se = c @ full.params, np.sqrt(c @ full.cov_params() @ c)
    move = ones @ full.cov_params() @ c / se
    grid = np.r_[-1000, np.linspace(-12, 12, 41), 1000]
    cuts = edges(lambda t: set(weights) <= set(st.lasso(x, y + t * move, **options).selected), grid)
    pieces = np.reshape([-np.inf, *cuts, np.inf], (-1, 2))

    def below(value):
        mean = (value - estimate) / se
        mass = [np.diff(stats.norm.cdf(each - mean)).sum() for each in (np.minimum(pieces, 0), pieces)]
        return mass[0] / mass[1]

    assert np.abs(cuts).min() < 2.5
    shares = [below(found[name]) for name in ("conf_low", "estimate", "conf_high")]
    np.testing.assert_allclose(shares, [0.95, 0.5, 0.05], atol=1e-4)
    assert found["p_value"] == pytest.approx(2 * min(below(0), 1 - below(0)), rel=1e-3)


def test_gaps_agree_with_rerunning_a_logistic_lasso():
    x, y, _ = weak(4, "binomial", 2000)
    result = st.fit(x, y, family="binomial", lam=0.012, cov="HC0", stabilize=False, **PLAIN)
    full = sm.GLM(y, ones := sm.add_constant(x), sm.families.Binomial()).fit(cov_type="HC0")
    place = result.selected.index("x1") + 1
    move = full.mu * (1 - full.mu) * (ones @ full.cov_params()[2]) / full.bse[2]
    cuts = edges(
        lambda t: "x1" in st.lasso(x, y + t * move, family="binomial", lam=0.012).selected,
        np.linspace(-9, 3, 7),
    )
    pivot, _ = result._inference.pivot(np.eye(len(result.coef))[[place]], np.zeros(1))
    np.testing.assert_allclose([pivot.high[0, 0], pivot.low[0, 1]], cuts, atol=0.03)


@pytest.mark.parametrize("family", FAMILIES)
def test_without_noise_the_selection_is_the_lassos_and_no_seed_shows(family):
    x, y = sample(family)
    options = {"family": family, "keep": ["x6"], "weights": 1 + np.arange(300) % 3, **shape_option(family)}
    one, other = (st.fit(x, y, seed=seed, **PLAIN, **options) for seed in (1, None))
    assert set(one.selected) == set(st.lasso(x, y, lam=one.lam, **options).selected)
    pd.testing.assert_frame_equal(one.table(), other.table(), check_exact=True)
    assert str(one) == str(other)
    assert "seed" not in str(one)
    assert "the model with all columns" in str(one)
    assert np.isfinite(one.table()).all(axis=None)
    np.testing.assert_allclose(one.coef, one.table()["estimate"], rtol=1e-7)


def test_what_is_always_reported_is_the_ordinary_fit_of_all_columns():
    x, y = sample()
    result = st.fit(x, y, keep=["x4", "x5"], cov="HC1", target="full", seed=1)
    full = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC1", use_t=True)
    places = [0, *(1 + int(name[1:]) for name in result.selected)]
    assert len(places) < 9
    np.testing.assert_allclose(result.naive_table()[["conf_low", "conf_high"]], full.conf_int()[places])
    always = ["Intercept", "x4", "x5"]
    np.testing.assert_allclose(result.table().loc[always], result.naive_table().loc[always], rtol=1e-7)
    expected = full.wald_test(np.eye(9)[5:7], scalar=True).pvalue
    assert result.wald_test(["x4", "x5"])["p_value"] == pytest.approx(expected)
    np.testing.assert_allclose(result.predict(x), full.fittedvalues)


def test_adjustments_count_the_columns_that_were_not_selected():
    result = st.fit(*weak(2)[:2], **PLAIN)
    adjusted = result.table(0.9, adjust="holm", simultaneous=True)[1:]
    assert 1 < len(adjusted) < 6
    assert adjusted["p_adjusted"].min() == pytest.approx(6 * adjusted["p_value"].min())
    np.testing.assert_allclose(adjusted["conf_low"], result.table(1 - 0.1 / 6)["conf_low"][1:])
    assert result.wald_test("x1")["p_value"] == pytest.approx(adjusted.loc["x1", "p_value"])
    for joint in (lambda: result.cov, lambda: result.wald_test(["x0", "x1"])):
        with pytest.raises(st.InputError, match="own column's selection"):
            joint()


@pytest.mark.parametrize(("gamma", "variance"), [(0, "auto"), (0.5, "auto"), (1, 0.1)])
def test_weak_effects_are_covered_where_naive_intervals_fail(gamma, variance):
    """Over 600 intervals, so an error of 0.012. The last noise has a tenth of the outcome's variance."""
    rng, truth, covers = np.random.default_rng(5), np.repeat([0.05, 0], 15), []
    for seed in range(220):
        x = rng.normal(size=(400, 30))
        y = x @ truth + rng.normal(size=400)
        options = {"gamma": gamma, "variance": variance, "lam": 0.1, "seed": seed, "n_threads": 1}
        result = st.fit(x, y, target="full", cov="HC2", **options)
        count, true = len(result.selected), truth[result._model.positions[1:] - 1] * result._model.scale[1:]
        error = result._naive.estimate[1:] - true
        pivot, unit = result._inference.pivot(np.eye(count + 1)[1:], error)
        covers += list(np.abs([pivot.z(-error / unit), error / unit]).T < 1.645)
    valid, naive = np.mean(covers, axis=0)
    assert 0.865 < valid < 0.94
    assert naive < 0.7


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("real ~ x0 + x1 + x2 + colour", {"gamma": 0, "weights": "weight"}),
        ("binary ~ x0 + x1 + x2 + colour", {"family": "binomial", "clusters": "site", "seed": 1}),
    ],
)
def test_partitions_change_nothing(formula, options):
    data = table()
    assert_same(*(st.fit_formula(formula, d, target="full", **options) for d in (cut(data, [250]), data)))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"lam": "cv"}, "choosing lam from the outcomes"),
        ({"groups": {"both": ["x0", "x1"]}}, "not valid with groups"),
        ({"inference": "selective_mle"}, "one event for all columns"),
        ({"noise": np.ones(300)}, "would go unused"),
        ({"noise": np.zeros(300), "gamma": 1}, "noise given is zero"),
        ({"target": "selected"}, 'except with target="full"'),
        ({"gamma": -1}, "must be positive"),
        ({"target": "all"}, "one of 'selected', 'full'"),
    ],
)
def test_what_cannot_be_valid_is_refused(options, reason):
    with pytest.raises(st.InputError, match=reason):
        st.fit(*sample(), **PLAIN | options)


def test_a_full_model_that_cannot_be_fitted_well_is_refused():
    x, y = sample()
    logistic = {"family": "binomial"}
    for arguments, options, cause in [
        (sample(n=40, p=60), {}, "40 rows"),
        ((np.c_[x, x[:, 0] - x[:, 1]], y), {}, "'x8' is aliased"),
        ((x, np.arange(300) < 12), logistic, "12 events"),
        ((x, x[:, 0] > x[:, 0].mean()), logistic, "separated.*'x0'"),
    ]:
        with pytest.raises(st.ScorethinError, match=f"{cause}.*use effects"):
            st.fit(*arguments, **PLAIN, **options)


def test_no_weaker_sandwich_stands_in_where_clusters_are_few(monkeypatch):
    monkeypatch.setattr("scorethin._method.sandwich._MOST_CLUSTER_MOMENTS", 10)
    with pytest.raises(st.InputError, match="40 clusters for 4 coefficients need CR3"):
        st.fit_formula("real ~ x0 + x1 + x2", cut(table(), [250]), clusters="site", **PLAIN)


def test_nothing_selected_and_everything_selected():
    x, y = sample()
    assert not len(st.fit(x, y, lam=100, intercept=False, **PLAIN).table(adjust="bh", simultaneous=True))
    everything = st.fit(x, y, lam=0, **PLAIN)
    np.testing.assert_allclose(everything.table(), everything.naive_table(), rtol=1e-7)


def test_a_pickle_answers_new_questions_and_holds_no_class():
    x, y, _ = weak(2)
    result = st.fit(x, y, target="full", clusters=np.arange(300) // 5, seed=3)
    opened = pickle.loads(stored := pickle.dumps(result))
    assert stored.count(b"scorethin") == 1
    contrast = dict.fromkeys(result.selected[:2], 1)
    pd.testing.assert_series_equal(opened.contrast(contrast, 0.5), result.contrast(contrast, 0.5))
    np.testing.assert_array_equal(opened.predict(x), result.predict(x))


def test_fit_many_and_the_estimators_give_what_fit_does():
    x, y = sample()
    expected, model = st.fit(x, y, **PLAIN), clone(st.ScoreThinningRegressor(**PLAIN)).fit(x, y)
    for found in (st.fit_many(x, np.c_[-y, y], **PLAIN)[1], model.result_):
        np.testing.assert_allclose(found.table(), expected.table(), rtol=1e-6)
    np.testing.assert_allclose(model.predict(x), x @ model.coef_ + model.intercept_)
    assert model.get_feature_names_out().tolist() == expected.selected
    assert st.ScoreThinningClassifier(**PLAIN).fit(x, y > 0).result_.target == "full"


def test_the_command_line_names_the_target_and_no_seed(tmp_path, capsys):
    x, y = sample()
    pd.DataFrame(x).add_prefix("x").assign(y=y).to_csv(path := tmp_path / "d.csv", index=False)
    page, words = (
        tmp_path / "r.html",
        ["fit", str(path), "--outcome", "y", "--target", "full", "--gamma", "0"],
    )
    assert main([*words, "--format", "json", "--report", str(page)]) == 0
    output = capsys.readouterr()
    document = json.loads(output.out)
    assert (document["target"], document["seed"]) == ("full", None)
    np.testing.assert_allclose(
        [row["conf_low"] for row in document["table"]], st.fit(x, y, **PLAIN).table()["conf_low"]
    )
    text = page.read_text(encoding="utf-8").replace(str(tmp_path), "")
    assert "model with all columns" in text
    assert "best model" not in text
    assert "seed" not in text + output.err
