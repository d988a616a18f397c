"""Factors and splines selected whole."""

import numpy as np
import pandas as pd
import pytest

import scorethin as st
from reference import FAMILIES, outcome, sample


def factor_data(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"f": rng.choice(list("abcd"), 600), "g": rng.choice(list("uvw"), 600), "x": rng.normal(size=600)}
    )
    y = outcome(rng, family, 1.2 * (data["f"] == "a").to_numpy() + 0.5 * data["x"].to_numpy())
    return (
        (data.assign(time=y[:, 0], event=y[:, 1]), "time + event")
        if family == "cox"
        else (data.assign(y=y), "y")
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("lam", ["plugin", "cv"])
def test_the_reference_level_changes_nothing(family, lam):
    data, left = factor_data(family)
    recoded = data.assign(f=pd.Categorical(data["f"], list("cdab")))
    first, second = (
        st.fit_formula(f"{left} ~ f + g + x", d, family=family, groups="terms", lam=lam, seed=1)
        for d in (data, recoded)
    )
    assert {"f[T.b]", "f[T.c]", "f[T.d]"} <= set(first.selected)
    assert first.group_tests().loc["f", "df"] == 3
    np.testing.assert_allclose(first.group_tests()["statistic"], second.group_tests()["statistic"], rtol=1e-5)
    np.testing.assert_allclose(first.predict(data), second.predict(data), rtol=1e-5, atol=1e-7)


def test_a_spline_enters_whole_and_is_tested_jointly():
    data, _ = factor_data("gaussian")
    result = st.fit_formula("y ~ bs(x, df=4) + g", data, groups="terms", lam=0.1, seed=1)
    assert len(result.selected) == 4
    assert list(result.group_tests().index) == ["bs(x, df=4)"]
    assert result.group_tests()["p_value"].iloc[0] == result.wald_test(result.selected)["p_value"] < 0.01
    assert "group" in str(result)


def test_groups_of_one_are_the_lasso():
    x, y = sample("binomial")
    grouped, plain = (st.fit(x, y, family="binomial", groups=groups, seed=1) for groups in (range(8), None))
    assert grouped.table().equals(plain.table())


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_a_group_with_all_of_its_dummies(family):
    data, left = factor_data(family)
    x = pd.get_dummies(data["f"]).assign(x=data["x"])
    y = data[left.split(" + ")].squeeze()
    result = st.fit(x, y, family=family, groups={"f": list("abcd")}, seed=1)
    assert result.selected == ["a", "b", "c", "x"]
    assert result.group_tests().loc["f", "df"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "terms"}, "needs fit_formula"),
        ({"groups": {"a": ["x0", "x1"], "b": ["x1"]}}, "overlap"),
        ({"groups": {"a": ["x0", "x1"]}, "keep": "x0"}, "all or none"),
        ({"groups": [0, 1]}, "each of the 8 columns"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises(st.InputError, match=message):
        st.fit(*sample(), **options)
