"""The paper's analysis of smoking in Glasgow. The data are not ours to ship: see examples/glasgow.py."""

import os
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import scorethin as st

ROOT = Path(__file__).resolve().parents[2]
FOLDER = Path(os.environ.get("SCORETHIN_GLASGOW", ROOT.parent / "shared" / "data" / "glasgow"))
pytestmark = pytest.mark.skipif(
    not (FOLDER / "glasgow_nodes.csv").exists(), reason="set SCORETHIN_GLASGOW to the data's folder"
)


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "glasgow.py")))


@pytest.fixture(scope="module")
def pupils(example):
    return example.read_pupils(FOLDER)


def test_odds_ratio_without_the_network(example, pupils):
    assert pupils.columns.shape == (152, 55)
    assert example.without_network(pupils).round(2).tolist() == [0.30, 0.11, 0.81]


def test_the_association_fades_with_the_network(example, pupils):
    found = example.over_seeds(pupils)
    assert np.isfinite(found.to_numpy()).all()
    assert ((found["conf_low"] < 1) & (found["conf_high"] > 1)).sum() >= 90
    assert 0.3 < found["estimate"].median() < 0.6


def test_effects_adjusts_for_the_vectors_that_predict_sex(example, pupils):
    found = example.with_confounders(pupils)
    left_out = set(pupils.network) - set(example.with_network(pupils, 1).selected)
    closest = pupils.network.corrwith(pupils.traits["male"]).abs().idxmax()
    assert closest in left_out.intersection(found.controls)
    assert found.table(exponentiate=True).loc["male", example.LIMITS].tolist() == pytest.approx(
        [0.77, 0.14, 4.12], abs=0.01
    )


def test_the_literal_algorithm_has_no_solution(pupils):
    with pytest.raises(st.NoSolutionError):
        st.fit(pupils.columns, pupils.smokes, family="binomial", stabilize=False, seed=1)


def test_the_command_prints_and_draws(example, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "argv", ["glasgow.py", str(FOLDER), "--figure", str(tmp_path / "a.png")])
    example.main()
    assert "without the network: 0.30 (0.11, 0.81)" in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
