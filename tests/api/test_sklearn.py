import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import scorethin as st

# Each row draws its own noise, so a row of weight 2 is not two rows.
REPEATED_ROWS = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
# In these y is a column of X, which leaves no error variance to estimate. They are run again below.
EXACT_FITS = [
    "check_sample_weights_shape",
    "check_sample_weights_not_overwritten",
    "check_regressors_no_decision_function",
]


@pytest.mark.filterwarnings("ignore:No features were selected")
@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        (st.ScoreThinningRegressor(), REPEATED_ROWS + EXACT_FITS),
        (st.ScoreThinningClassifier(), REPEATED_ROWS),
    ],
)
def test_check_estimator(estimator, expected):
    checks = estimator_checks.check_estimator(estimator, on_fail=None, on_skip=None)
    failed = {check["check_name"]: check["exception"] for check in checks if check["status"] == "failed"}
    assert len(checks) > 50
    assert {name: error for name, error in failed.items() if name not in expected} == {}
    assert all("fit y exactly" in str(failed[name]) for name in failed.keys() & EXACT_FITS)


@pytest.mark.parametrize("name", EXACT_FITS)
def test_exact_fits_pass_with_a_known_variance(name):
    getattr(estimator_checks, name)("ScoreThinningRegressor", st.ScoreThinningRegressor(variance=1.0))


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(300, 6)), np.arange(300)[::-1], list("abcdef"))
    return x, 1 + 2 * x["b"] - x["e"] + rng.normal(size=300)


def test_regressor_is_fit(data):
    x, y = data
    rows = {"clusters": pd.Series(np.arange(300) // 5, x.index), "offset": x["a"] / 2}
    model = st.ScoreThinningRegressor(keep="f", random_state=4).fit(x, y, np.exp(x["c"] / 9), **rows)
    expected = st.fit(x, y, keep="f", seed=4, weights=np.exp(x["c"] / 9), **rows)
    pd.testing.assert_frame_equal(model.result_.table(), expected.table())
    assert model.get_feature_names_out().tolist() == expected.selected
    np.testing.assert_allclose(model.predict(x, offset=1.0), x @ model.coef_ + model.intercept_ + 1)


def test_sparse_input_and_no_intercept(data):
    x, y = data
    model = st.ScoreThinningRegressor(fit_intercept=False, random_state=1).fit(sparse.csc_array(x), y)
    assert model.intercept_ == 0
    np.testing.assert_allclose(model.coef_[model.get_support()], st.fit(x, y, intercept=False, seed=1).coef)


@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_classifier_models_the_second_class(data, family):
    x, y = data
    model = st.ScoreThinningClassifier(family=family, random_state=1).fit(x, np.where(y > 1, "a", "B"))
    assert model.classes_.tolist() == ["B", "a"]
    np.testing.assert_allclose(
        model.predict_proba(x)[:, 1], st.fit(x, y > 1, family=family, seed=1).predict(x)
    )


def test_pipelines(data):
    x, y = data
    last = make_pipeline(StandardScaler(), st.ScoreThinningRegressor(random_state=1))
    assert {"b", "e"} <= set(last.set_output(transform="pandas").fit(x, y)[-1].result_.selected)
    first = make_pipeline(st.ScoreThinningRegressor(random_state=1), LinearRegression())
    assert first.fit(x, y)[-1].n_features_in_ == len(first[0].result_.selected) < 6
    assert cross_val_score(first, x, y, cv=3).min() > 0.7
