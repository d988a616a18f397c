"""Inputs that trip lasso and GLM software, each with its right answer."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import scorethin as st
from reference import FAMILIES, GLMS, assert_same, sample


def notes(result):
    return " ".join(result.notes)


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_selected(family):
    x, y = sample(family)
    empty = st.fit(x, y, family=family, lam=1e3, seed=1)
    assert empty.selected == []
    assert list(empty.table().index) == ([] if family == "cox" else ["Intercept"])
    assert "0 of 8" in str(empty)
    assert len(set(empty.predict(x))) == 1
    assert st.fit(x, y, family=family, lam=1e3, keep="x4", seed=1).selected == ["x4"]


def test_nothing_selected_and_no_intercept():
    x, y = sample("binomial")
    result = st.fit(x, y, family="binomial", lam=1e3, intercept=False, seed=1)
    assert result.table(adjust="holm", simultaneous=True).empty
    np.testing.assert_array_equal(result.predict(x), 0.5)


def test_a_tiny_lam_gives_the_full_model():
    assert len(st.fit(*sample(n=50, p=10), lam=1e-5, seed=1).selected) == 10


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_constant_column_is_never_selected(value, layout):
    x, y = sample("poisson")
    x[:, 4] = value
    result = st.fit(layout(x), y, family="poisson", lam=0, seed=1)
    assert "x4" not in result.selected
    assert "'x4'" in notes(result)
    with pytest.raises(st.RankDeficientError, match="'x4' is constant"):
        st.fit(layout(x), y, family="poisson", keep=["x4"])


def test_a_kept_column_of_ones_serves_as_the_intercept():
    x, y = sample()
    own = st.fit(np.column_stack([np.ones(300), x]), y, keep=["x0"], intercept=False, seed=1)
    added = st.fit(x, y, seed=1)
    np.testing.assert_allclose(own.coef, added.coef, rtol=1e-7)
    np.testing.assert_allclose(own.cov, added.cov, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("lam", ["plugin", 0.0, 1e-4])
@pytest.mark.parametrize("stabilize", ["auto", False])
def test_twin_columns(family, lam, stabilize):
    x, y = sample(family)
    x[:, 5] = 2 * x[:, 0]
    result = st.fit(x, y, family=family, lam=lam, stabilize=stabilize, seed=1)
    assert len({"x0", "x5"} & set(result.selected)) == 1
    assert "'x5' is aliased with 'x0'" in notes(result)
    assert result.table()["std_error"].max() < 2


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_all_dummies_beside_the_intercept(family):
    x, y = sample(family)
    x[:, 5:] = np.eye(3)[np.arange(300) % 3]
    result = st.fit(x, y, family=family, lam=1e-6, seed=1)
    assert len({"x5", "x6", "x7"} & set(result.selected)) == 2
    assert "'x7' is aliased with 'x5', 'x6'" in notes(result)


def test_a_kept_twin_wins():
    x, y = sample()
    x[:, 5] = -x[:, 0]
    assert "x0" not in st.fit(x, y, keep=["x5"], lam=0, seed=1).selected


@pytest.mark.parametrize(("family", "p"), [("gaussian", 8), ("binomial", 8), ("gaussian", 400)])
def test_collinear_kept_columns_are_named(family, p):
    x, y = sample(family, p=p)
    x[:, 5] = x[:, 1] - 3 * x[:, 2]
    with pytest.raises(st.RankDeficientError, match="'x5' is aliased with 'x1', 'x2'"):
        st.fit(x, y, family=family, keep=["x1", "x2", "x5"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("factor", "shift"), [(-1, 0), (1, 1e9), (1e8, 0), (1e-8, 0)])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_column_in_other_units(family, factor, shift, layout):
    x, y = sample(family)
    expected, changed = st.fit(x, y, family=family, seed=1), x.copy()
    changed[:, 0] = factor * x[:, 0] + shift
    result = st.fit(layout(changed), y, family=family, seed=1)
    assert result.selected == expected.selected
    columns = ["estimate", "conf_low", "conf_high"]
    found = sorted(factor * result.table().loc["x0", columns])
    np.testing.assert_allclose(found, sorted(expected.table().loc["x0", columns]), rtol=1e-5)
    np.testing.assert_allclose(result.predict(changed), expected.predict(x), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "huber"])
@pytest.mark.parametrize(("factor", "shift"), [(1, 1e9), (1e9, 0), (1e-9, 0)])
@pytest.mark.parametrize("lam", ["plugin", "cv"])
def test_an_outcome_in_other_units(family, factor, shift, lam):
    x, y = sample(family)
    expected, result = (st.fit(x, v, family=family, lam=lam, seed=1) for v in (y, factor * y + shift))
    assert result.selected == expected.selected
    np.testing.assert_allclose(result.coef[1:] / factor, expected.coef[1:], rtol=1e-4)
    np.testing.assert_allclose(result.table()["std_error"] / factor, expected.table()["std_error"], rtol=1e-5)
    assert (result.coef.iloc[0] - shift) / factor == pytest.approx(expected.coef.iloc[0], abs=1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_exposure_is_a_log_offset_in_any_unit(family):
    x, y = sample(family)
    exposure = np.random.default_rng(1).uniform(0.5, 2, 300)
    result = st.fit(x, y, family=family, exposure=exposure, seed=1)
    assert_same(result, st.fit(x, y, family=family, offset=np.log(exposure), seed=1))
    in_seconds = st.fit(x, y, family=family, exposure=3e7 * exposure, seed=1)
    np.testing.assert_allclose(in_seconds.table()[1:], result.table()[1:], rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_weight_zero_deletes_a_row_and_the_unit_of_weights_is_immaterial(family):
    x, y = sample(family)
    rng = np.random.default_rng(1)
    weights, noise = rng.uniform(0.5, 2, 300) * (rng.random(300) > 0.2), 0.5 * rng.normal(size=300)
    used = weights > 0
    x[~used] = np.inf
    result = st.fit(x, y, family=family, weights=weights, noise=noise)
    assert_same(result, st.fit(x[used], y[used], family=family, weights=weights[used], noise=noise[used]))
    assert (result.n_obs, result.n_dropped) == (used.sum(), (~used).sum())
    assert_same(
        *(st.fit(x, y, family=family, weights=unit * weights, seed=1) for unit in (1, 1e4)), rtol=1e-5
    )


def test_missing_values_leave_all_inputs_together():
    x, y = sample("poisson", p=3)
    rng = np.random.default_rng(1)
    data = pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=y, w=rng.uniform(1, 2, 300), o=rng.random(300))
    data["g"] = [f"site {k}" for k in rng.integers(0, 40, 300)]
    for row, column in enumerate(["a", "y", "w", "o", "g"]):
        data.loc[10 * row + 3, column] = None
    options = {"family": "poisson", "weights": "w", "offset": "o", "clusters": "g", "seed": 1}
    result = st.fit_formula("y ~ .", data, **options)
    assert (result.n_obs, result.n_dropped) == (295, 5)
    assert_same(result, st.fit_formula("y ~ a + b + c", data.dropna(), **options))
    options |= {"weights": data["w"], "offset": data["o"], "clusters": data["g"]}
    assert_same(result, st.fit(data[["a", "b", "c"]], data["y"], missing="drop", **options))
    with pytest.raises(st.InputError, match="y is missing in row 13"):
        st.fit(data[["a", "b", "c"]], data["y"], **options)
    with pytest.raises(st.InputError, match="row 3, column 'a'"):
        st.fit(data[["a", "b", "c"]], y)


@pytest.mark.parametrize(
    "relabel", [lambda g: [f"c{k}" for k in g], lambda g: g[:, None], lambda g: -2.5 * g, pd.Categorical]
)
def test_cluster_labels_of_any_kind(relabel):
    x, y = sample()
    clusters = np.random.default_rng(1).integers(0, 40, 300)
    assert_same(st.fit(x, y, clusters=relabel(clusters), seed=1), st.fit(x, y, clusters=clusters, seed=1))


@pytest.mark.parametrize(
    ("relabel", "event"),
    [
        (lambda y: y == 1, True),
        (lambda y: np.where(y, "Yes", "no"), "Yes"),
        (lambda y: pd.Series(pd.Categorical(np.where(y, "dead", "well"), ["well", "dead"])), "dead"),
        (lambda y: pl.Series(np.where(y, "b", "a")), "b"),
        (lambda y: pd.Series(y == 1, dtype="boolean"), True),
        (lambda y: (y + 1).astype(int), 2),
    ],
)
def test_binary_outcomes_as_labels(relabel, event):
    x, y = sample("binomial")
    result = st.fit(x, relabel(y), family="binomial", seed=1)
    assert_same(result, st.fit(x, y, family="binomial", seed=1))
    assert result.event == event
    assert f"event: {event!r}" in str(result)


X, Y = sample("binomial", n=40, p=3)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X, np.ones(40), {"family": "binomial"}, "one class"),
        (X, ["a"] * 40, {"family": "binomial"}, "one class"),
        (X, list("abcd") * 10, {"family": "binomial"}, "two labels"),
        (X, np.arange(40), {"family": "binomial"}, "between 0 and 1"),
        (X, Y + 3, {"family": "binomial", "trials": 3}, "between 0 and its trials"),
        (X, Y / 2, {"family": "binomial", "trials": 4}, "count successes"),
        (X, Y - 1, {"family": "poisson"}, "negative"),
        (X, 0 * Y, {"family": "poisson"}, "0 in every row"),
        (X, Y, {"family": "gamma"}, "positive"),
        (X, Y, {"family": "cox"}, "time and event"),
        (X, np.full(40, 2.0), {}, "nothing to explain"),
        (X, X @ [1, 2, 3], {}, "fit y exactly"),
        (X, np.r_[np.inf, Y[1:]], {}, "finite.*row 0"),
        (np.where(np.eye(40, 3, -7), np.inf, X), Y, {}, "infinite in row 7, column 'x0'"),
        (X * 1e200, Y, {}, "too large"),
        (X * 1e-200, Y, {}, "too small"),
        (X, Y[1:], {}, "y has 39 rows, but X has 40"),
        (X, np.c_[Y, Y], {}, "one value for each row"),
        (X[:0], Y[:0], {}, "no rows"),
        (X[:1], Y[:1], {}, "one row"),
        (X[..., None], Y, {}, "two dimensions"),
        (X + 0j, Y, {}, "not real numbers"),
        (pd.DataFrame({"a": ["u", "v"] * 20}), Y, {}, "'a'.*fit_formula"),
        (pl.DataFrame({"a": ["u", "v"] * 20}), Y, {}, "'a'.*fit_formula"),
        (pd.DataFrame(X, columns=["a", "a", "b"]), Y, {}, "more than one column named 'a'"),
        (pd.DataFrame(X, columns=["Intercept", "a", "b"]), Y, {}, "named 'Intercept'"),
        (pd.DataFrame(X), pd.Series(Y)[::-1], {}, "different pandas indexes"),
        (X, Y, {"gamma": 0}, "gamma must be positive"),
        (X, Y, {"gamma": np.nan}, "gamma"),
        (X, Y, {"lam": -1}, "lam must not be negative"),
        (X, Y, {"lam": "aic"}, "lam must be"),
        (X, Y, {"level": 95}, "between 0 and 1"),
        (X, Y, {"seed": -1}, "seed"),
        (X, Y, {"n_threads": 0}, "n_threads"),
        (X, Y, {"family": "logistic"}, "'binomial'"),
        (X, Y, {"weights": Y - 0.5}, "weights must not be negative"),
        (X, Y, {"weights": 0 * Y}, "No rows are left"),
        (X, Y, {"family": "poisson", "exposure": 1 - Y}, "exposure must be positive"),
        (X, Y, {"exposure": Y + 1}, "log link"),
        (X, Y, {"trials": 3}, "binomial"),
        (X, Y, {"shape": 3}, "negative_binomial"),
        (X, Y, {"noise": Y[1:]}, "noise has 39 rows"),
        (X, Y, {"keep": ["x7"]}, "'x7', which is not a column"),
        (X, Y, {"penalty_factor": [1, -1, 1]}, "'x1'"),
        (X, Y, {"penalty_factor": [1, 1]}, "each of the 3 columns"),
        (X, Y, {"clusters": np.zeros(40)}, "one cluster"),
        (X, Y, {"clusters": Y, "cov": "HC1"}, "ignores the clusters"),
        (X, Y, {"cov": "CR1"}, "needs clusters"),
    ],
)
def test_bad_input_is_an_error_that_names_the_cause(x, y, options, message):
    with pytest.raises(ValueError, match=message) as raised:
        st.fit(x, y, **options)
    assert isinstance(raised.value, st.ScorethinError)


@pytest.mark.parametrize("family", ["binomial", "probit"])
@pytest.mark.parametrize("seed", range(10))
def test_separation(family, seed):
    x, y = np.array([[0.0], [0], [2], [1]]), [1, 1, 0, 0]
    result = st.fit(x, y, family=family, keep=["x0"], seed=seed)
    assert np.isfinite(result.table().to_numpy()).all()
    assert "separation" in notes(result)
    with pytest.raises(st.NoSolutionError, match="stabilize"):
        st.fit(x, y, family=family, keep=["x0"], stabilize=False, seed=seed)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "cox"])
@pytest.mark.parametrize("clusters", [None, np.arange(300) % 50])
def test_a_rare_column_without_events_is_not_made_to_look_precise(family, clusters):
    x, y = sample(family)
    x[:, 7] = np.arange(300) < 6
    y[(slice(6), 1) if family == "cox" else slice(6)] = 0
    result = st.fit(x, y, family=family, keep=["x7"], clusters=clusters, seed=1)
    assert 0.8 < result.table().loc["x7", "std_error"] < 10
    assert "'x7'" in notes(result)
    with pytest.raises(st.NoSolutionError, match="'x7'"):
        st.fit(x, y, family=family, keep=["x7"], stabilize=False, seed=1)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("intercept", [-4.0, 13.8, 25.0])
def test_counts_that_are_mostly_zero_or_huge(family, intercept):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(2000, 6))
    row = st.fit(x, rng.poisson(np.exp(intercept + x[:, 0])), family=family, seed=1).table(0.999).loc["x0"]
    assert row["conf_low"] < 1 < row["conf_high"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("lam", [0, 1e-7])
def test_more_columns_than_the_rows_support(family, lam):
    x, y = sample(family, n=20, p=60)
    with pytest.raises(st.RankDeficientError, match="Raise lam"):
        st.fit(x, y, family=family, lam=lam, seed=1)


def read_only(x):
    x = x.astype(float)
    x.flags.writeable = False
    return x


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.float32),
        lambda x: x.astype(np.float32, order="F"),
        lambda x: x.astype(np.int16),
        lambda x: x.astype(">f8"),
        read_only,
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=0)[::2],
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: x[::-1].copy()[::-1],
        lambda x: np.asfortranarray(np.vstack([x, x]))[: len(x)],
        lambda x: x.tolist(),
        pd.DataFrame,
        lambda x: pd.DataFrame(x).astype({0: "Int64", 1: np.float32}),
        lambda x: pl.DataFrame(x, schema=[f"x{j}" for j in range(8)]),
        scipy.sparse.csc_matrix,
        scipy.sparse.coo_array,
        lambda x: scipy.sparse.csr_array(x.astype(np.float32)),
    ],
)
def test_any_container_gives_the_same_answer_and_is_left_unchanged(family, convert):
    x, y = sample(family)
    x = np.round(x)
    given, outcome = convert(x.copy()), y.copy()
    assert_same(st.fit(given, outcome, family=family, seed=1), st.fit(x, y, family=family, seed=1), rtol=1e-6)
    np.testing.assert_array_equal(
        given.toarray() if scipy.sparse.issparse(given) else np.asarray(given, float), x
    )
    np.testing.assert_array_equal(outcome, y)
