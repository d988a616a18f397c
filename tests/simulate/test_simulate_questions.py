"""Studies of the full model's coefficients and of a treatment's effect are judged against those."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import scorethin as st
from scorethin import simulate
from scorethin._cli import main
from scorethin.simulate._own_design import read_design
from scorethin.simulate._questions import question_of
from scorethin.simulate._scenarios import BUILT_IN

X = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 6)), columns=["dose", *"abcde"])
X["dose"] += 2 * X["a"]
# The lasso drops the confounder a, and dose takes up 0.12 of it: four of its standard errors.
COEF = {"dose": 1.0, "a": 0.3}
ALL = np.arange(6)


def study(scenario=X, **options):
    settings = {"reps": 4, "seed": 1, "n_jobs": 1, "progress": False} | options
    return simulate.coverage(scenario, **settings).set_index("method")


def drawn(x=X, family="gaussian", coef=COEF, outcome=None):
    return read_design(x, family, coef, outcome, {}, {}).draw(np.random.default_rng(0), len(x))


def truth(sample, columns, **options):
    return question_of(sample, options).truth(sample, np.array(columns), np.random.default_rng(0))


def test_effects_covers_where_a_kept_treatment_does_not():
    """The Monte Carlo error of 0.9 is 0.03."""
    found = study(coef=COEF, treatment="dose", lam=0.5, reps=100)
    assert found.index.tolist() == ["effects", "thinning", "classical"]
    assert 0.81 < found.loc["effects", "coverage"] < 0.99
    assert (found["coverage"][1:] < 0.4).all()
    assert (found["power"] == 1).all()
    assert set(found["target"]) == {"treatment"}
    assert not {"model_size", "fdr"} & set(found.columns)


@pytest.mark.parametrize("gamma", [0, 1])
def test_the_full_target_is_judged_against_the_full_model(gamma):
    """Only dose is selected, and the selected model's coefficient lies 0.4 from the full model's."""
    found = study(coef={"dose": 2.0, "a": 1.0}, penalty_factor={"a": 50}, target="full", gamma=gamma, reps=60)
    assert found.index.tolist() == ["thinning", "classical", "splitting"][: 2 + gamma]
    assert (found["coverage"] > 0.7).all()
    assert set(found["target"]) == {"full"}


def test_the_naive_full_interval_is_the_full_fits():
    row = study(coef={"dose": 2.0}, target="full", gamma=0, lam=1.0, reps=10).loc["classical"]
    expected = 2 * 1.645 * np.sqrt(np.linalg.inv(np.cov(X.T) * 199)[0, 0])
    assert row["median_width"] == pytest.approx(expected, rel=0.1)


def test_power_counts_the_repetitions_in_which_the_treatment_has_an_effect():
    assert 0 <= study(treatment="e", methods="effects", reps=12).loc["effects", "power"] < 1


def test_truths():
    sample = drawn()
    marginal = sm.OLS(sample.eta, sm.add_constant(X.drop(columns="a"))).fit().params["dose"]
    assert truth(sample, [0])[0] > 1.1
    assert truth(sample, [0], target="full") == truth(sample, [0], treatment="dose") == [1.0]
    assert truth(sample, [0], target="full", penalty_factor={"a": np.inf}) == pytest.approx([marginal])
    assert truth(drawn(X[:4]), [0, 1], treatment="all").tolist() == [1.0, 0.3]


def test_a_wrong_model_has_its_best_approximation_as_the_truth():
    sample = BUILT_IN["misspecified_logistic"].draw(np.random.default_rng(0), 300)
    chance = sample.law.mean(sample.eta)
    expected = sm.GLM(chance, sm.add_constant(sample.x), sm.families.Binomial()).fit().params[[2, 4]]
    assert truth(sample, [1, 3], target="full") == pytest.approx(expected, abs=1e-6)
    doubled = drawn(X.assign(one=1.0), outcome=lambda rng, eta: 2 * eta)
    assert truth(doubled, [0, 1], treatment="dose") == pytest.approx([2.0, 0.6])


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("very_wide", {"treatment": "x0", "n": 40, "methods": "effects"}),
        ("cox", {"treatment": [0, 1], "n": 200}),
        (X, {"treatment": "pair", "groups": {"pair": ["b", "c"]}, "clusters": np.arange(200) // 4}),
        (X, {"treatment": "all", "variance": np.ones(200)}),
        (X, {"treatment": "dose", "target": "full", "keep": "e", "methods": ["conditional", "splitting"]}),
        (X, {"target": "full", "family": "poisson", "methods": ["literal", "data_thinning"], "lam": 0.01}),
    ],
)
def test_other_options_combine(scenario, options):
    found = study(scenario, reps=2, **options)
    assert (found["failures"] == 0).all()
    assert (found["median_width"] > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stability": 10}, "changes no interval"),
        ({"methods": "effects"}, "needs a treatment"),
        ({"treatment": "dos"}, "not a column"),
        ({"treatment": [], "methods": "thinning"}, "must name a column"),
        ({"gamma": 0}, "leaves no information"),
        ({"target": "full", "gamma": 0, "methods": "splitting"}, "none left"),
        ({"target": "full", "gamma": 0, "methods": "data_thinning"}, "none left"),
        ({"target": "full", "methods": "selective_mle"}, "one event"),
        (
            {"scenario": X.assign(f=X["e"]), "treatment": "dose", "outcome": np.random.Generator.normal},
            "collin",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(st.InputError, match=message):
        study(**options)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X.assign(site=np.resize(list("pqr"), 200)).to_csv("x.csv", index=False)
    start = ["simulate", "x.csv", "--reps", "3", "--seed", "1", "--n-jobs", "1", "--formula"]

    def widths(*words):
        assert main([*start, *words, "--format", "csv"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))["mean_width"].tolist()

    found = widths("~ . - site", "--target", "full", "--gamma", "0", "--coef", "dose=1")
    assert found == pytest.approx(
        study(target="full", gamma=0, coef={"dose": 1}, reps=3)["mean_width"].tolist()
    )
    # An interaction of the treatment is a treatment too, and its margin is kept.
    x = X[["dose", "a", "b"]].assign(both=X["dose"] * X["b"])
    expected = study(x, treatment=["dose", "both"], keep="b", reps=3)["mean_width"].tolist()
    assert widths("~ dose + a + b + dose:b", "--treatment", "dose") == pytest.approx(expected)
    assert len(widths("~ .", "--treatment", "all")) == 1
    assert main([*start, "~ .", "--treatment", "site"]) == 0
    assert "Target: the treatment's coefficient" in capsys.readouterr().out
