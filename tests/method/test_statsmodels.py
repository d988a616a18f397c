"""Without noise or penalty, estimates and sandwiches are the classical ones."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import scorethin as st
from reference import SHAPE, derivatives, sample, shape_option, unpenalised, with_ones

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "negative_binomial": sm.families.NegativeBinomial(alpha=1 / SHAPE),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
}
CLUSTERS = np.random.default_rng(0).choice(25, 300, p=np.arange(1, 26) / 325)


def assert_matches(result, params, cov):
    np.testing.assert_allclose(result.coef, params, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("extras", [False, True])
def test_glms(family, extras):
    x, y = sample(family)
    rng = np.random.default_rng(1)
    weights, offset = (rng.uniform(0.5, 2, 300), rng.normal(0, 0.3, 300)) if extras else (None, None)
    model = sm.GLM(y, with_ones(x), FAMILIES[family], var_weights=weights, offset=offset)
    expected = model.fit(tol=1e-13)
    bread, scores = (
        np.linalg.inv(model.hessian(expected.params, scale=1, observed=True)),
        model.score_obs(expected.params, scale=1),
    )
    result = st.fit(
        x, y, family=family, weights=weights, offset=offset, **unpenalised(300), **shape_option(family)
    )
    assert_matches(result, expected.params, bread @ scores.T @ scores @ bread)
    np.testing.assert_allclose(result.predict(x, offset=offset), expected.fittedvalues, rtol=1e-6)


def test_probit_model():
    x, y = sample("probit")
    expected = sm.Probit(y, with_ones(x)).fit(cov_type="HC0", disp=False, tol=1e-12)
    assert_matches(st.fit(x, y, family="probit", **unpenalised(300)), expected.params, expected.cov_params())


def test_huber_at_the_same_scale():
    x, y = sample("huber")
    result, model = st.fit(x, y, family="huber", **unpenalised(300)), with_ones(x)
    expected = sm.RLM(y, model).fit(
        start_scale=result.scale, update_scale=False, conv="coefs", tol=1e-13, maxiter=500
    )
    standardized = expected.resid / result.scale
    bread = np.linalg.inv((model.T * expected.model.M.psi_deriv(standardized)) @ model)
    meat = (model.T * (result.scale * expected.model.M.psi(standardized)) ** 2) @ model
    assert_matches(result, expected.params, bread @ meat @ bread)
    assert result.scale == pytest.approx(sm.RLM(y, model).fit().scale, rel=0.05)


def test_trials():
    rng = np.random.default_rng(2)
    x, trials = rng.normal(size=(120, 3)), rng.integers(1, 12, 120)
    y = rng.binomial(trials, 1 / (1 + np.exp(-x[:, 0])))
    expected = sm.GLM(y / trials, with_ones(x), FAMILIES["binomial"], var_weights=trials).fit(cov_type="HC0")
    result = st.fit(x, y, family="binomial", trials=trials, **unpenalised(120))
    assert_matches(result, expected.params, expected.cov_params())


@pytest.mark.parametrize("cov", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("intercept", [True, False])
def test_heteroskedasticity_robust_errors(cov, intercept):
    x, y = sample(n=60)
    expected = sm.OLS(y, with_ones(x) if intercept else x).fit(cov_type=cov, use_t=cov == "HC1")
    result = st.fit(x, y, cov=cov, intercept=intercept, **unpenalised(60))
    assert_matches(result, expected.params, expected.cov_params())
    assert result.cov_type == cov
    if cov in ("HC0", "HC1"):
        np.testing.assert_allclose(result.table(0.9)[["conf_low", "conf_high"]], expected.conf_int(0.1))
        np.testing.assert_allclose(result.table()["p_value"], expected.pvalues)
    else:  # Satterthwaite's degrees of freedom are at most the residual ones.
        half_width = (result.table(0.9)["conf_high"] - result.coef) / result.table()["std_error"]
        assert (half_width >= stats.t.ppf(0.95, expected.df_resid) - 1e-9).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("cov", ["CR0", "CR1"])
def test_cluster_robust_errors(family, cov):
    x, y = sample(family)
    keywords = {"groups": CLUSTERS, "use_correction": cov == "CR1"}
    expected = sm.GLM(y, with_ones(x), FAMILIES[family]).fit(cov_type="cluster", cov_kwds=keywords, tol=1e-13)
    result = st.fit(x, y, family=family, clusters=CLUSTERS, cov=cov, **unpenalised(300))
    assert_matches(result, expected.params, expected.cov_params())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("cov", "power"), [("CR2", 0.5), ("CR3", 1.0), ("HC2", 0.5), ("HC3", 1.0)])
def test_leverage_corrections_follow_the_textbook(family, cov, power):
    x, y = sample(family)
    clusters = CLUSTERS if cov.startswith("CR") else None
    result, model = st.fit(x, y, family=family, clusters=clusters, cov=cov, **unpenalised(300)), with_ones(x)
    score, curvature = derivatives(family, model @ result.coef.to_numpy(), y)
    scaled, pearson = model * np.sqrt(curvature)[:, None], score / np.sqrt(curvature)
    bread, expected = np.linalg.inv(scaled.T @ scaled), 0
    labels = np.arange(300) if clusters is None else clusters
    for rows in (labels == label for label in np.unique(labels)):
        values, vectors = np.linalg.eigh(np.eye(rows.sum()) - scaled[rows] @ bread @ scaled[rows].T)
        effect = bread @ scaled[rows].T @ (vectors * values**-power) @ vectors.T @ pearson[rows]
        expected = expected + np.outer(effect, effect)
    np.testing.assert_allclose(result.cov, expected, rtol=1e-6, atol=1e-12)


def test_one_huge_cluster_needs_no_matrix_of_its_size():
    x, y = sample(n=101_000, p=4)
    clusters = np.r_[np.zeros(100_000), 1 + np.arange(1000) // 20]
    result, model = st.fit(x, y, clusters=clusters, cov="CR3", **unpenalised(len(y))), with_ones(x)
    # For least squares, CR3 is the spread of the fits that leave one cluster out.
    gram, cross = model.T @ model, model.T @ y
    parts = ((model[clusters == g], y[clusters == g]) for g in range(51))
    changes = [np.linalg.solve(gram - m.T @ m, cross - m.T @ v) - result.coef.to_numpy() for m, v in parts]
    np.testing.assert_allclose(result.cov, np.transpose(changes) @ np.array(changes), rtol=1e-5)
    assert np.isfinite(st.fit(x, y, clusters=clusters, seed=1).table().to_numpy()).all()


@pytest.mark.parametrize("cov", ["auto", "HC0", "HC2", "HC3"])
def test_a_row_of_leverage_one_is_never_silent(cov):
    x, y = sample(n=60)
    result = st.fit(np.column_stack([x, np.arange(60) == 0]), y, keep=["x8"], cov=cov, seed=1)
    assert "leverage 1" in " ".join(result.notes)
    assert (1.0 if cov != "HC0" else 0.0) < result.table().loc["x8", "std_error"] < 4


@pytest.mark.parametrize(
    ("family", "rows", "options", "noted"),
    [
        ("gaussian", 40, {}, True),
        ("poisson", 40, {"inference": "conditional"}, True),
        ("gaussian", 41, {}, False),
        ("gaussian", 12, {}, False),
        ("gaussian", 40, {"variance": np.ones(40)}, False),
        ("binomial", 40, {}, False),
    ],
)
def test_few_rows_for_each_column_get_a_note(family, rows, options, noted):
    x, y = sample(family, n=rows, p=8)
    result = st.fit(x, y, family=family, seed=1, **options)
    assert any(f"{rows} rows are few for 8 columns" in note for note in result.notes) == noted


def test_few_clusters_and_a_column_from_one_cluster_get_notes():
    x, y = sample()
    result = st.fit(np.column_stack([x, CLUSTERS == 20]), y, keep=["x8"], clusters=CLUSTERS, seed=1)
    assert any("few clusters" in note for note in result.notes)
    assert any("Single clusters" in note and "'x8'" in note for note in result.notes)
