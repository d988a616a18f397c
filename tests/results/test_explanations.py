"""The printout, the report and the command line say why an interval is wide, and what was lost."""

import json
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import scorethin as st
from scorethin._cli import main

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def table(outlier=True):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 3)), columns=["a", "b", "y"]).eval("y = y + a + b")
    if outlier:
        data.loc[417, ["a", "y"]] = [30.0, 0.0]
    data.loc[[3, 5], "b"] = np.nan
    return data.assign(site=[f"s{row // 10}" for row in range(600)], time=np.exp(-data["y"] / 3), event=1)


def fit(data, formula="y ~ a + b", **options):
    return st.fit_formula(formula, data, keep=["a", "b"], seed=1, **options)


def test_degrees_of_freedom_show_only_when_some_are_few():
    few, many = fit(table()), fit(table(outlier=False))
    assert re.search(r"statistic +df +p_value", str(few))
    assert "<th>df</th>" in few.to_html()
    assert "<th>df</th>" in few._repr_html_()
    assert many.degrees_of_freedom.min() >= 30
    assert "df" not in str(many).split()
    assert list(few.table()) == COLUMNS
    assert few.table(degrees_of_freedom=True)["df"].tolist() == few.degrees_of_freedom.tolist()


@pytest.mark.parametrize(
    ("partitions", "options", "carrier"),
    [
        (0, {}, "row 417"),
        (4, {}, "row 417"),
        (0, {"inference": "conditional"}, "row 417"),
        (0, {"formula": "Surv(time, event) ~ a + b", "family": "cox"}, "row 417"),
        (0, {"clusters": "site"}, "cluster 's41'"),
        (4, {"clusters": "site"}, "cluster 's41'"),
    ],
)
def test_a_note_names_what_carries_the_variance(partitions, options, carrier):
    result = fit(dd.from_pandas(table(), npartitions=partitions) if partitions else table(), **options)
    assert re.search(rf"'a' has \d\.\d, and \d+% of the variance comes from {carrier}[.;]", result.notes[0])
    assert "dropped" in result.notes[1]


def test_a_heavy_loss_of_rows_comes_before_the_table():
    data = table()
    data.loc[:100, "b"] = np.nan
    result = fit(data)
    assert str(result).startswith("Note: 101 of 600 rows were dropped")
    for page in (result.to_html(), result._repr_html_()):
        assert page.count("101 of 600") == 1
        assert page.index("101 of 600") < page.index("<table>")


def test_the_command_line_shows_df_and_keeps_the_columns_of_its_csv(tmp_path, capsys):
    table().to_csv(path := tmp_path / "data.csv", index=False)
    words = ["fit", str(path), "--formula", "y ~ a + b", "--keep", "a", "b", "--seed", "1", "--format"]
    assert main([*words, "csv"]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[0].split(",") == ["term", *COLUMNS]
    assert re.search(r"Degrees of freedom \(df\): .*'a' \d\.\d", printed.err)
    assert "data row 418" in printed.err
    assert main([*words, "json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["table"][1]["df"] == pytest.approx(fit(table()).degrees_of_freedom["a"])
    assert document["numpy_version"] == np.__version__
