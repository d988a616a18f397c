"""`effects` as a user meets it: treatments in formulas, the result, and refusals."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import scorethin as st
from scorethin._inputs.declarations import EFFECTS_OPTIONS, OPTIONS


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=["age", "size", "u", "v", "w"])
    frame["dose"] = np.exp(0.4 * frame["age"] + 0.3 * rng.normal(size=n))
    frame["arm"] = pd.cut(
        frame["size"] + rng.normal(size=n), [-9, -0.5, 0.5, 9], labels=["none", "low", "high"]
    )
    return frame.assign(y=frame["dose"] + (frame["arm"] == "high") + 0.1 * frame["age"] + rng.normal(size=n))


def arrays(data):
    return data.drop(columns=["arm", "y"]), data["y"]


def test_signature_is_the_declared_options():
    parameters = list(inspect.signature(st.effects).parameters.values())[2:]
    assert [each.name for each in parameters] == ["treatment", *EFFECTS_OPTIONS]
    assert all(each.kind is each.KEYWORD_ONLY for each in parameters)
    assert all(each.default == OPTIONS[each.name].default for each in parameters[1:])


@pytest.mark.parametrize("option", ["seed", "gamma", "lam", "inference"])
def test_options_of_thinning_are_not_accepted(data, option):
    with pytest.raises(TypeError, match=option):
        st.effects(*arrays(data), treatment="dose", **{option: 1})
    with pytest.raises(TypeError, match="belongs to fit"):
        st.effects_formula("y ~ .", data, treatment="dose", **{option: 1})


@pytest.mark.parametrize("named", ["arm", "arm[T.high]"])
def test_a_factor_has_all_its_columns_and_a_joint_test(data, named):
    result = st.effects_formula("y ~ .", data, treatment=named)
    assert result.selected == ["arm[T.low]", "arm[T.high]"]
    assert {"size", "dose"} <= set(result.controls)
    statistic = result.coef @ np.linalg.solve(result.cov, result.coef)
    assert result.group_tests().loc["arm", "statistic"] == pytest.approx(statistic)
    gap = result.contrast({"arm[T.high]": 1, "arm[T.low]": -1})
    assert gap["conf_low"] < 1 < gap["conf_high"]


def test_terms_that_hold_the_treatment_are_no_controls(data):
    result = st.effects_formula("y ~ log(dose) + I(dose**2) + dose:u + u + v + age", data, treatment="dose")
    assert sorted(result.selected) == ["I(dose ** 2)", "dose:u", "log(dose)"]
    assert result.kept == ("u",)
    assert result.group_tests().loc["dose (all terms)", "df"] == 3
    assert "'dose:u'" in result.notes[0]


def test_an_interaction_as_treatment_keeps_its_margins(data):
    result = st.effects_formula("y ~ u * v + u:w + age", data, treatment="v:u")
    assert (result.selected, result.kept) == (["u:v"], ("u", "v"))


@pytest.mark.parametrize("treatment", ["dose", "all"])
def test_a_spline_that_spans_the_intercept_loses_a_column(data, treatment):
    result = st.effects_formula("y ~ cr(dose, df=4) + age + arm", data, treatment=treatment)
    assert result.group_tests().loc["cr(dose, df=4)", "df"] == 3


def test_groups_and_penalty_factors(data):
    options = {"groups": {"g": ["age", "w"], "pair": ["u", "v"]}, "penalty_factor": {"size": np.inf}}
    result = st.effects(*arrays(data), treatment="dose", **options)
    assert {"age", "w"} <= set(result.controls)
    assert "size" not in result.controls
    assert st.effects(*arrays(data), treatment="pair", **options).wald_test("pair")["df"] == 2


def test_prints_reports_and_pickles(data):
    result = st.effects_formula("y ~ .", data.rename(columns={"age": "<age>"}), treatment="dose")
    text, page = " ".join(str(result).split()), result.to_html()
    assert result.seed is None
    for shown in (text, page, result._repr_html_()):
        assert "include every confounder" in shown
        assert "seed" not in shown.partition("base64")[0] + shown.rpartition("<h2>What")[2]
    assert "'<age>'" in text
    assert "<age>" not in page
    assert "scorethin.effects_formula(" in page
    restored = pickle.loads(pickle.dumps(result))
    assert (str(restored), restored.controls) == (str(result), result.controls)


def test_refuses_what_has_no_meaning(data):
    result = st.effects_formula("y ~ .", data, treatment="dose")
    for call, reason in [
        (lambda: result.predict(data), "cannot predict"),
        (result.naive_table, "were not selected"),
        (result.plot_cv, "no curve"),
        (lambda: result.contrast({"age": 1}), "not a treatment"),
        (lambda: result.wald_test("arm"), "not a treatment"),
        (lambda: st.fit(*arrays(data), seed=1).controls_of("dose"), "Only a result of effects"),
    ]:
        with pytest.raises(st.InputError, match=reason):
            call()


@pytest.mark.parametrize(
    ("treatment", "options", "reason"),
    [
        ("doze", {}, "Did you mean 'dose'"),
        ([], {}, "must name a column"),
        (None, {}, "must name a column"),
        ("dose", {"penalty_factor": {"dose": np.inf}}, "excludes the treatment"),
        ("one", {}, "'one' does not vary"),
        ("total", {}, "'total' is determined by 'u', 'v'"),
        (["u", "v", "total"], {}, "is determined by"),
    ],
)
def test_bad_treatments_are_refused(data, treatment, options, reason):
    x, y = arrays(data)
    with pytest.raises(st.InputError, match=reason):
        st.effects(x.assign(one=1.0, total=x["u"] + x["v"]), y, treatment=treatment, **options)


def test_all_leaves_out_columns_that_have_no_effect_of_their_own(data):
    x, y = arrays(data)
    result = st.effects(x.assign(one=1.0, total=x["u"] + x["v"]), y, treatment="all")
    assert result.selected == ["age", "size", "w", "dose"]
    assert any("no row for 'u', 'v', 'one', 'total'" in note for note in result.notes)


def test_a_nearly_determined_treatment_gets_a_note(data):
    x, y = arrays(data)
    assert not st.effects(x, y, treatment="dose").notes
    near = x["u"] + 0.05 * np.random.default_rng(1).normal(size=len(x))
    assert "nearly determine 'near'" in st.effects(x.assign(near=near), y, treatment="near").notes[0]


def test_an_outcome_that_the_columns_fit_exactly_is_refused(data):
    x, _ = arrays(data)
    with pytest.raises(st.InputError, match="fit y exactly"):
        st.effects(x, x["u"] - x["age"], treatment="dose")


def test_only_a_treatment_is_said_to_rest_on_single_clusters(data):
    data["site"] = np.arange(len(data)) % 30
    result = st.effects_formula(
        "y ~ dose + age + C(site)", data, treatment="dose", keep="site", clusters="site"
    )
    assert not result.notes
    result = st.effects_formula("y ~ dose + I(site == 3)", data, treatment="site", clusters="site")
    assert "Single clusters determine" in result.notes[0]


def test_only_a_treatment_is_said_to_rest_on_single_rows(data):
    x, y = arrays(data)
    x = x.assign(first=x.index == 0, second=x.index == 1)
    assert not st.effects(x, y, treatment="dose", keep="first").notes
    note = st.effects(x, y, treatment="all").notes[0]
    assert "Single rows determine 'first'" in note
    assert "models of 'second'." in note


def test_a_factor_with_more_levels_than_clusters_still_prints(data):
    data = data.assign(site=np.arange(len(data)) % 4, level=np.arange(len(data)) % 7)
    result = st.effects_formula("y ~ C(level) + age", data, treatment="level", clusters="site")
    assert "no joint test" in " ".join(str(result).split())
