"""stability=N against a loop over seeds."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import scorethin as st
from partitioned_cases import cut, table
from reference import design, outcome, sample
from scorethin._cli import main
from scorethin._method import thinning
from scorethin._method.stability import seeds_of_draws


def loop(x, y, seeds, **options):
    shares = np.zeros((x.shape[1], 3))
    for seed in seeds:
        result = st.fit(x, y, seed=seed, n_threads=1, **options)
        rows = result.table().loc[result.selected]
        places = [int(name[1:]) for name in result.selected]
        shares[places] += np.c_[np.ones(len(rows)), rows["conf_low"] > 0, rows["conf_high"] < 0]
    return shares / len(seeds)


@pytest.fixture
def draws_on_rows(monkeypatch):
    calls, draw = [], thinning.draw_noise
    monkeypatch.setattr(thinning, "draw_noise", lambda *arguments: calls.append(1) or draw(*arguments))
    return calls


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (sample(n=60), {"level": 0.8, "keep": ["x7"]}),
        (sample(n=40, p=60), {}),
        (sample(n=60), {"lam": "cv", "cv_folds": 3}),
        (sample("binomial", 120), {"family": "binomial", "clusters": np.arange(120) // 6}),
        (sample("cox", 60), {"family": "cox", "groups": {"pair": ["x2", "x3"]}}),
        (sample(n=60), {"inference": "conditional"}),
        (sample(n=60), {"inference": "selective_mle", "gamma": 2}),
        (sample(n=60), {"target": "full"}),
    ],
)
def test_in_small_data_each_draw_is_a_fit_and_the_table_is_untouched(data, options):
    result = st.fit(*data, stability=6, seed=1, n_threads=1, **options)
    expected = loop(*data, seeds_of_draws(1, 6), **options)
    assert ((expected > 0) & (expected < 1)).any()
    np.testing.assert_array_equal(result.stability, expected)
    plain = st.fit(*data, seed=1, n_threads=1, **options)
    pd.testing.assert_frame_equal(result.table(), plain.table(), check_exact=True)
    assert plain.stability is None


def large(family):
    rng = np.random.default_rng(3)
    x = design(rng, 5000, 6)
    return x, outcome(rng, family, x @ [0.5, 0.08, -0.08, 0.04, -0.04, 0])


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"gamma": 2, "clusters": np.arange(5000) // 10, "groups": {"pair": ["x3", "x4"]}}),
        ("binomial", {"gamma": 1.5, "level": 0.8}),
    ],
)
def test_draws_on_small_matrices_agree_with_a_loop(family, options, draws_on_rows):
    """150 fits and 1,000 draws: the difference of a share has an error of at most 0.044."""
    x, y = large(family)
    found = st.fit(x, y, family=family, stability=1000, seed=1, n_threads=1, **options).stability.to_numpy()
    assert len(draws_on_rows) == 1
    assert np.count_nonzero((found > 0.1) & (found < 0.9)) >= 4
    error = np.sqrt(np.maximum(found * (1 - found), 0.01) * (1 / 150 + 1 / 1000))
    assert np.abs((found - loop(x, y, range(150), family=family, **options)) / error).max() < 3.3


def test_the_rows_are_read_where_a_quadratic_model_would_mislead(draws_on_rows):
    x, y = large("binomial")
    st.fit(np.c_[x, np.arange(5000) < 20], y, family="binomial", stability=3, seed=1)
    assert len(draws_on_rows) == 4
    st.fit(*large("gaussian"), lam=0.5, stability=3, seed=1)
    assert len(draws_on_rows) == 8


def test_partitions_change_nothing_and_draws_share_passes():
    data, options = table(), {"stability": 20, "seed": 1, "gamma": 8}
    found, expected = (st.fit_formula("real ~ x0 + x1 + x2", d, **options) for d in (cut(data, [250]), data))
    pd.testing.assert_frame_equal(found.stability, expected.stability)
    assert found.n_passes < 12


def test_draws_without_an_answer_are_counted_apart():
    x, y = sample("binomial", 100)
    x[:, 7], y[:6] = np.arange(100) < 6, [0, 0, 0, 1, 1, 1]
    result = st.fit(x, y, family="binomial", keep=["x7"], stabilize=False, stability=40, gamma=0.6, seed=2)
    assert any("of 40 draws, which gave no answer" in note for note in result.notes)
    assert result.stability.loc["x7", "selected"] == 1


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"noise": np.ones(300)}, "nothing is drawn"),
        ({"target": "full", "gamma": 0}, "nothing is drawn"),
        ({"stability": True}, "whole number"),
        ({"stability": -3}, "whole number"),
    ],
)
def test_refusals(options, reason):
    with pytest.raises(st.InputError, match=reason):
        st.fit(*sample(), **{"stability": 5} | options)


def test_it_is_printed_plotted_and_stored():
    x, y = sample(n=60, p=40)
    x = pd.DataFrame(x).add_prefix("x").rename(columns={"x0": "<b>$a$"})
    result = st.fit(x, y, stability=30, seed=1)
    for text in (str(result), result._repr_html_(), result.to_html()):
        assert "30 further draws" in text
        assert "do not test" in " ".join(text.split())
    assert "<b>$a$" not in result.to_html()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).stability, result.stability)
    ax = result.plot_stability(Figure().subplots())
    shown = result.stability.loc[[label.get_text() for label in ax.get_yticklabels()]]
    assert set(result.selected) <= set(shown.index)
    np.testing.assert_allclose([bar.get_width() for bar in ax.containers[0]], shown["selected"])
    with pytest.raises(st.InputError, match="stability=200"):
        st.fit(x, y, seed=1).plot_stability()


def test_every_entry_point(tmp_path, capsys):
    x, y = sample(n=60)
    many = st.fit_many(x, np.c_[y, -y], stability=10, seed=1)[0]
    expected = st.fit(x, y, stability=10, seed=many.seed).stability
    model = st.ScoreThinningRegressor(stability=10, random_state=many.seed).fit(x, y)
    pd.DataFrame(x).add_prefix("x").assign(y=y).to_csv(path := tmp_path / "d.csv", index=False)
    main(
        [
            "fit",
            str(path),
            "--outcome",
            "y",
            "--stability",
            "10",
            "--seed",
            str(many.seed),
            "--format",
            "json",
        ]
    )
    from_json = pd.DataFrame(json.loads(capsys.readouterr().out)["stability"]).set_index("term")
    for found in (many.stability, model.result_.stability, from_json):
        pd.testing.assert_frame_equal(found, expected)


def test_an_estimator_stored_without_the_options_has_their_defaults():
    model = st.ScoreThinningRegressor(random_state=1)
    del model.target, model.stability
    opened = pickle.loads(pickle.dumps(model))
    assert opened.get_params() == st.ScoreThinningRegressor(random_state=1).get_params()
    assert opened.fit(*sample()).result_.target == "selected"
