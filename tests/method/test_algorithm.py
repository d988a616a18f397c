"""The literal algorithms against plain NumPy, and the stabilised refit against its definition."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import reference
import scorethin as st
from reference import GLMS, assert_same, derivatives, sample, shape_option, with_ones


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("method", ["outcome", "score"])
@pytest.mark.parametrize("gamma", [1.0, 0.7])
def test_literal_algorithms_match_numpy(family, method, gamma):
    x, y = sample(family, n=400, p=10, seed=3)
    noise = 0.5 * np.random.default_rng(4).normal(size=len(y))
    options = {"noise": noise, "lam": 0.04, "gamma": gamma, "method": method}
    expected = reference.score_thinning(family, x, y, **options)
    result = st.fit(x, y, family=family, stabilize=False, cov="HC0", **options, **shape_option(family))
    assert result.selected == expected.selected
    assert 0 < len(result.selected) < 10
    np.testing.assert_allclose(result.table()["estimate"], expected.estimate, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(result.table()["std_error"], expected.std_error, rtol=1e-6)


@pytest.mark.parametrize("family", GLMS)
def test_stabilised_refit_is_firth_minus_the_noise_term(family):
    x, y = sample(family, n=80, p=3, seed=5)
    noise, model = np.random.default_rng(6).normal(size=80), with_ones(x)

    def penalised_score(coef):
        def log_det(at):
            return np.linalg.slogdet((model.T * derivatives(family, model @ at, y)[1]) @ model)[1]

        slope = [(log_det(coef + step) - log_det(coef - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
        return model.T @ derivatives(family, model @ coef, y)[0] + 0.5 * np.array(slope)

    firth = optimize.root(penalised_score, reference.minimise(family, model, y)).x
    result = st.fit(x, y, family=family, lam=0, noise=noise, gamma=2.0, **shape_option(family))
    np.testing.assert_allclose(result.naive_table()["estimate"], firth, atol=1e-6)
    if family != "negative_binomial":
        hessian = (model.T * derivatives(family, model @ firth, y)[1]) @ model
        np.testing.assert_allclose(
            result.coef, firth - np.linalg.solve(hessian, model.T @ noise) / 2, atol=1e-6
        )


@pytest.mark.parametrize("family", GLMS)
def test_thin_gives_the_noise_that_fit_uses(family):
    x, y = sample(family)
    thinned = st.thin(x, y, family=family, gamma=0.5, seed=7)
    np.testing.assert_allclose(thinned.selection, y + 0.5 * thinned.noise)
    np.testing.assert_allclose(thinned.inference, y - 2 * thinned.noise)
    replicated = st.fit(x, y, family=family, gamma=0.5, noise=thinned.noise)
    assert_same(st.fit(x, y, family=family, gamma=0.5, seed=7), replicated)


def test_other_software_reproduces_fit_from_the_thinned_outcomes():
    from sklearn.linear_model import Lasso

    x, y = sample()
    thinned, result = st.thin(x, y, seed=2), st.fit(x, y, seed=2, cov="HC3")
    chosen = np.flatnonzero(Lasso(result.lam, tol=1e-12).fit(x / x.std(axis=0), thinned.selection).coef_)
    expected = sm.OLS(thinned.inference, with_ones(x[:, chosen])).fit(cov_type="HC3")
    assert result.selected == [f"x{j}" for j in chosen]
    np.testing.assert_allclose(result.coef, expected.params, rtol=1e-8)
    np.testing.assert_allclose(result.cov, expected.cov_params(), rtol=1e-8)


@pytest.mark.parametrize("variance", ["auto", "model", "residual", "known"])
def test_noise_has_the_variance_of_the_outcome(variance):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 2))
    sd = np.full(len(x), 3.0) if variance == "model" else np.where(x[:, 0] > 0, 3.0, 0.5)
    noise = st.thin(
        x, x[:, 1] + sd * rng.normal(size=len(x)), variance=sd**2 if variance == "known" else variance, seed=1
    ).noise
    # The Monte Carlo error of each ratio is at most sqrt(8 / 10,000) = 0.03.
    for half in (x[:, 0] > 0, x[:, 0] <= 0):
        assert np.mean((noise / sd)[half] ** 2) == pytest.approx(1, abs=0.1)


def test_noise_is_not_the_stream_that_made_the_data():
    errors = np.random.default_rng(1).normal(size=5000)
    x = np.random.default_rng(2).normal(size=(5000, 2))
    noise = st.thin(x, errors, variance="model", seed=1).noise
    assert abs(np.corrcoef(noise, errors)[0, 1]) < 0.05  # The Monte Carlo error is 0.014.


def test_a_fresh_seed_is_recorded_and_repeats_the_fit():
    x, y = sample()
    first, second = st.fit(x, y), st.fit(x, y)
    assert first.seed != second.seed
    assert st.fit(x, y, seed=first.seed).table().equals(first.table())


def test_plug_in_lam_follows_its_formula():
    x, y = sample(n=500, p=8)
    sigma = np.sqrt(sm.OLS(y, with_ones(x)).fit().scale)
    result = st.fit(x, y, variance="model", gamma=2.0, seed=1)
    assert result.lam == pytest.approx(sigma * np.sqrt(5 * np.log(8) / 500))


def test_the_shape_of_the_negative_binomial_is_estimated():
    x, y = sample("negative_binomial", n=20_000, p=4)
    assert st.fit(x, y, family="negative_binomial", seed=1).shape == pytest.approx(reference.SHAPE, rel=0.1)
    x, y = sample("binomial", n=500, p=4)  # Less variable than Poisson counts.
    assert "no overdispersion" in " ".join(st.fit(x, y, family="negative_binomial", seed=1).notes)


@pytest.mark.parametrize("family", ["gamma", "probit", "huber", "cox"])
def test_noising_the_outcome_is_refused_where_it_is_not_valid(family):
    x, y = sample(family)
    assert st.fit(x, y, family=family, seed=1).method == "score"
    with pytest.raises(st.InputError, match=r'Noise cannot be added.*method="score"'):
        st.fit(x, y, family=family, method="outcome")
    with pytest.raises(st.InputError, match="Noise cannot be added"):
        st.thin(x, y, family=family)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_more_columns_than_rows(family):
    x, y = sample(family, n=150, p=600)
    result = st.fit(x, y, family=family, seed=1)
    assert np.isfinite(result.table().to_numpy()).all()
    assert "theory" in " ".join(result.notes)


@pytest.mark.parametrize("seed", range(20))
def test_the_wide_pilot_ignores_rounding_in_the_intercept(seed):
    # Whole numbers in 32 rows centre exactly, so the intercept is often exactly zero.
    rng = np.random.default_rng(seed)
    x = rng.integers(-3, 4, size=(32, 40)).astype(float)
    y = np.round(x[:, 0] + rng.normal(size=32))
    exact, rounded = (st.fit(x + shift, y + shift, seed=1) for shift in (0, 0.1))
    assert exact.dispersion == pytest.approx(rounded.dispersion, rel=1e-8)
