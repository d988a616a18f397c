import io
import json

import numpy as np
import pandas as pd
import pytest

import scorethin as st
from scorethin._cli import main


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 4)), columns=["a", "b", "dose (mg)", "all"])
    frame["dose (mg)"] += frame["a"]
    frame = frame.assign(y=rng.poisson(np.exp(0.3 * frame["dose (mg)"])), ward=np.arange(200) // 4)
    frame.to_csv("d.csv", index=False)
    return frame


START = ["effects", "d.csv", "--outcome", "y", "--family", "poisson", "--clusters", "ward", "--treatment"]


@pytest.mark.parametrize(("word", "treatment"), [("dose (mg)",) * 2, ("all",) * 2, ("`all`", ["all"])])
def test_gives_the_table_of_the_library(data, capsys, word, treatment):
    assert main([*START, word, "--format", "csv", "--adjust", "bh"]) == 0
    output = capsys.readouterr()
    found = pd.read_csv(io.StringIO(output.out), index_col=0)
    result = st.effects_formula("y ~ .", data, treatment=treatment, family="poisson", clusters="ward")
    expected = result.table(adjust="bh")
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_index_type=False)
    assert "seed" not in output.err


def test_json_lists_the_controls_and_no_seed(data, capsys):
    assert main([*START, "dose (mg)", "--format", "json"]) == 0
    text = capsys.readouterr().out
    document = json.loads(text)
    assert "a" in document["controls"]
    assert document["controls_of"] == {"dose (mg)": document["controls"]}
    assert "seed" not in text


@pytest.mark.parametrize("words", [START[:-1], [*START, "a", "--seed", "1"], [*START, "a", "--naive"]])
def test_needs_a_treatment_and_takes_no_seed(data, words):
    with pytest.raises(SystemExit, match="2"):
        main(words)
