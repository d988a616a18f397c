"""What a result reports, and how it is used."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.multitest import multipletests

import scorethin as st
from reference import sample, unpenalised


@pytest.fixture(scope="module")
def data():
    x, y = sample("poisson", p=4)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(x, columns=["a", "b", "c", "d"])
    return frame.assign(y=y, g=rng.choice(["u", "v", "w"], 300), years=rng.uniform(1, 2, 300))


@pytest.fixture(scope="module")
def result(data):
    return st.fit_formula("y ~ .", data, family="poisson", exposure="years", keep=["g"], lam=0.3, seed=1)


def test_the_table_holds_the_selected_model_only(result):
    assert result.selected == ["a", "b", "c", "g[T.v]", "g[T.w]"]
    table = result.table(level=0.9)
    assert list(table.index) == ["Intercept", *result.selected]
    assert list(table.columns) == ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    np.testing.assert_allclose(np.sqrt(np.diag(result.cov)), table["std_error"])
    for ask in (lambda: result.contrast({"d": 1}), lambda: result.wald_test(["a", "d"])):
        with pytest.raises(st.InputError, match="'d' was not selected"):
            ask()


def test_p_values_agree_with_intervals(result):
    p_value = result.table().loc["g[T.v]", "p_value"]
    limits = result.table(level=1 - p_value).loc["g[T.v]", ["conf_low", "conf_high"]]
    assert limits.abs().min() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"cov": "HC0"}, {"inference": "conditional"}, {"inference": "selective_mle"}], ids=str
)
def test_degrees_of_freedom_give_the_p_values(data, options):
    result = st.fit_formula("y ~ a + b + g", data, family="poisson", keep=["g"], seed=1, **options)
    table, df = result.table(), result.degrees_of_freedom
    assert df.index.equals(table.index)
    assert list(np.isinf(df)) == [options.get("cov") == "HC0"] * len(df)
    np.testing.assert_allclose(2 * stats.t.sf(table["statistic"].abs(), df), table["p_value"], rtol=1e-9)


def test_contrasts_and_joint_tests_match_statsmodels(data):
    expected = ols("y ~ a + b + g", data).fit(cov_type="HC1", use_t=True)
    result = st.fit_formula("y ~ a + b + g", data, cov="HC1", **unpenalised(300))
    found, test = result.contrast({"Intercept": 1, "a": 2, "b": -1}), expected.t_test("Intercept + 2 * a - b")
    np.testing.assert_allclose(found[["conf_low", "conf_high"]], test.conf_int()[0])
    assert found["p_value"] == pytest.approx(float(test.pvalue), rel=1e-6, abs=0)
    joint = expected.f_test("g[T.v] = 0, g[T.w] = 0")
    for terms in ("g", ["g[T.v]", "g[T.w]"], [{"g[T.v]": 1, "g[T.w]": -1}, "g[T.w]"]):
        np.testing.assert_allclose(result.wald_test(terms), [2 * joint.fvalue, 2, joint.pvalue])


def test_ratios(result):
    ratios, plain = result.table(exponentiate=True), result.table()
    for column in ("estimate", "conf_low", "conf_high"):
        np.testing.assert_allclose(ratios[column], np.exp(plain[column]))
    assert "rate ratio" in result.summary(exponentiate=True)
    with pytest.raises(st.InputError, match="ratios"):
        st.fit(*sample(), seed=1).table(exponentiate=True)


@pytest.mark.parametrize(("adjust", "method"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_adjusted_p_values(adjust, method):
    table = st.fit(*sample(p=20), lam=0.01, seed=1).table(adjust=adjust)
    assert np.isnan(table.loc["Intercept", "p_adjusted"])
    np.testing.assert_allclose(table["p_adjusted"][1:], multipletests(table["p_value"][1:], method=method)[1])


def test_simultaneous_intervals_hold_the_stated_probability():
    x, y = sample(p=4)
    x[:, 1] = x[:, 0] + 0.2 * x[:, 1]
    result = st.fit(x, y, lam=0, cov="HC0", seed=1)
    table = result.table(0.9, simultaneous=True)[1:]
    margin = (table["conf_high"] - table["estimate"]).to_numpy()
    inside = stats.multivariate_normal(cov=result.cov.iloc[1:, 1:], seed=1).cdf(margin, lower_limit=-margin)
    assert inside == pytest.approx(0.9, abs=0.003)  # The Monte Carlo error is 0.001.


def test_predictions(result, data):
    coef, new = result.coef, data.head(20).drop(columns=["y", "d"])
    eta = coef["Intercept"] + new[["a", "b", "c"]] @ coef[["a", "b", "c"]]
    eta += new["g"].map({"u": 0, "v": coef["g[T.v]"], "w": coef["g[T.w]"]})
    np.testing.assert_allclose(result.predict(new), np.exp(eta) * new["years"])
    np.testing.assert_allclose(
        result.predict(pl.from_dict(new.to_dict("list")), exposure=1, scale="link"), eta
    )
    with pytest.raises(st.InputError, match="'z'"):
        result.predict(new.assign(g="z"))
    with pytest.raises(st.InputError, match="exposure column 'years'"):
        result.predict(new.drop(columns="years"))


def test_predict_matches_columns_by_name_and_never_forgets_an_offset(data):
    x = data[["a", "b", "c", "d"]]
    result = st.fit(x, data["y"], seed=1)
    np.testing.assert_allclose(result.predict(x[["d", "c", "b", "a"]]), result.predict(x.to_numpy()))
    for new, message in (
        (x[["b"]], "lack the column 'a'"),
        (np.ones((2, 3)), "3 columns"),
        (x * np.nan, "row 0"),
    ):
        with pytest.raises(st.InputError, match=message):
            result.predict(new)
    with pytest.raises(st.InputError, match="needs offset="):
        st.fit(x, data["y"], offset=data["years"], seed=1).predict(x)


def test_the_summary_says_how_to_repeat_the_fit(result):
    text = str(result)
    for fact in ("seed 1", "lam 0.3", "300 rows, 0 dropped", "cov HC3", "g[T.v]"):
        assert fact in text


def test_names_stay_text():
    x, y = sample(p=3)
    result = st.fit(pd.DataFrame(x, columns=["<script>", "two\nlines", "\x1b[2J"]), y, lam=0, seed=1)
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert "\x1b" not in str(result)
    assert "two\\nlines" in str(result)


def test_a_pickle_is_whole_and_holds_no_rows(result, data):
    restored = pickle.loads(pickle.dumps(result))
    assert str(restored) == str(result)
    np.testing.assert_array_equal(restored.predict(data), result.predict(data))
    assert len(pickle.dumps(st.fit(*sample(n=20_000), weights=np.ones(20_000), seed=1))) < 5000


def test_a_pickle_from_a_later_format_is_refused(result):
    restore, (state,) = result.__reduce__()
    with pytest.raises(st.ScorethinError, match="Upgrade"):
        restore(state | {"format": state["format"] + 1})


def test_a_misspelt_option_is_not_ignored(data):
    with pytest.raises(TypeError, match="Did you mean 'clusters'"):
        st.fit_formula("y ~ a", data, cluster="g")
