"""Files as other programs write them, from the path to the fit."""

import csv
import datetime
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import scorethin as st
from scorethin._cli import main

_RNG = np.random.default_rng(0)
BASE = pd.DataFrame({"x": _RNG.normal(50, 10, 200).round(2), "z": _RNG.normal(size=200).round(4)})
BASE.insert(0, "y", (BASE["x"] / 10 + _RNG.normal(size=200)).round(4))
EVENT = (BASE["y"] > BASE["y"][0] - 0.01).astype(int)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(data, formula="y ~ .", **options):
    return st.fit_formula(formula, data, seed=1, n_threads=1, **options)


def assert_same_fit(data, expected, formula="y ~ .", **options):
    found, wanted = fit(data, formula, **options), fit(expected, formula, **options)
    assert (found.candidates, found.event) == (wanted.candidates, wanted.event)
    assert_frame_equal(found.table(), wanted.table(), rtol=1e-6)
    return found


def column(*cells, beside="0.25", **options):
    with open("a.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("a", "b"), *((beside, cell) for cell in cells)])
    frame = st.read_table("a.csv", **options)
    return frame["b"].tolist(), " ".join(frame.attrs["notes"])


DAY = datetime.datetime(2021, 1, 31, 15, 4, 5)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d%b%Y", "%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%A, %B %d, %Y", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y"),
        *("%Y/%m/%d", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%SZ", "%Y%m%dT%H:%M"),
        *("%a, %d %b %Y %H:%M:%S GMT", "%Y年%m月%d日"),
    ],
)
def test_dates_in_any_common_spelling(spelling):
    cells = [day.strftime(spelling) for day in (DAY, DAY + datetime.timedelta(2))]
    expected = [datetime.datetime.strptime(cell, spelling) for cell in cells]
    assert column(*cells)[0] == column(*map(str.lower, cells))[0] == expected


@pytest.mark.parametrize(
    ("cells", "options", "expected", "note"),
    [
        (["2021-01-31T17:04:05+02:00"], {}, [DAY], "UTC"),
        (["31. Januar 2021 15:04:05"], {}, [DAY], ""),
        (["9:30", "1:15 PM"], {}, [pd.Timedelta("9.5h"), pd.Timedelta("13.25h")], ""),
        (["01/02/2021"], {}, ["01/02/2021"], "date_order='dmy'"),
        (["01/02/2021"], {"date_order": "mdy"}, [datetime.datetime(2021, 1, 2)], ""),
        (["21-01-30"], {}, ["21-01-30"], "date_order"),
        (["Jan 2021", "Feb 2021"], {}, ["Jan 2021", "Feb 2021"], "months"),
        (["1:10", "1:20"], {}, ["1:10", "1:20"], ""),
        (["1.2.10", "1.3.11"], {}, ["1.2.10", "1.3.11"], ""),
        (["R$ 25", "R$ 1.025,50", "-R$ 3"], {}, [25, 1025.5, -3], ""),
        (["25 zł", "3,50 zł"], {}, [25, 3.5], ""),
        (["CHF 1'200.50", "CHF 3"], {}, [1200.5, 3], ""),
        (["R1", "R2"], {}, ["R1", "R2"], ""),
        (["1", "2", "1,2"], {}, ["1", "2", "1,2"], "lists of answers"),
        (["1", "2", "1,2"], {"beside": "0,25"}, [1, 2, 1.2], ""),
        (["1", "2,5", "3,5"], {}, [1, 2.5, 3.5], ""),
        ([" 1,200.00 ", " -   "], {}, [1200, 0], "accounting"),
        ([" 12 ", " - "], {}, [12, 0], "accounting"),
        ([" $5.00 ", " $-   "], {}, [5, 0], "accounting"),
        (["5", " -   "], {"na_values": "-"}, [5, np.nan], ""),
        (["1", "None", "3"], {}, [1, np.nan, 3], "'None' as missing"),
        (["1", ".a", "#N/D", "#WERT!"], {}, [1, np.nan, np.nan, np.nan], "'.a' as missing"),
    ],
)
def test_what_cells_mean(cells, options, expected, note):
    values, notes = column(*cells, **options)
    np.testing.assert_equal(values, expected)
    assert note in notes if note else not notes


def test_a_date_is_refused_under_the_dot_and_serves_in_days():
    days = pd.date_range("2021-01-01", periods=50).repeat(4)
    BASE.assign(day=days.strftime("%d%b%Y")).to_csv("a.csv", index=False)
    with pytest.raises(st.InputError, match=r"days\("):
        fit("a.csv")
    assert_same_fit("a.csv", BASE.assign(day=days), "y ~ x + days(day)", keep="days(day)")


def test_only_a_quoted_na_is_a_place_in_a_file_that_quotes_its_words():
    Path("a.csv").write_text('"y","state"\n1,"CA"\n2,NA\n3,"NA"\n5,"NY"\n')
    assert st.read_table("a.csv")["state"].fillna("gone").tolist() == ["CA", "gone", "NA", "NY"]


@pytest.mark.parametrize("delimiter", " \t")
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_MINIMAL])
def test_write_table(delimiter, quoting):
    frame = BASE.assign(city=["New York", "Rome"] * 100).rename(str)
    frame.to_csv("a.txt", sep=delimiter, quoting=quoting, index_label=False)
    assert_frame_equal(st.read_table("a.txt"), frame.reset_index(drop=True))


def test_rows_under_the_names():
    header, body = BASE.to_csv(index=False).split("\n", 1)
    ids = ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(3))
    Path("a.csv").write_text(f'{header}\n"How well,\nall in all?",Age,Mood\n{ids}\n{body}')
    assert "Qualtrics" in assert_same_fit("a.csv", BASE).notes[-1]
    Path("a.csv").write_text(f"{header}\nScore,Age,Mood\npoints,years,scale\n{body}")
    assert_frame_equal(st.read_table("a.csv", skip_rows=[2, 3]), BASE)


def test_a_zip_with_a_file_managers_clutter():
    with zipfile.ZipFile("a.zip", "w") as archive:
        for name in ("data/a.csv", "data/.DS_Store", "__MACOSX/data/._a.csv", "Thumbs.db"):
            archive.writestr(name, BASE.to_csv(index=False))
    assert_same_fit("a.zip", BASE)


@pytest.mark.parametrize("read", [str, st.read_table])
def test_parquet_gives_the_result_of_the_frame_in_memory(read):
    labels = np.where(EVENT, "yes", "no")
    grades = pd.Categorical(_RNG.integers(1, 14, 200))
    for dtype in (pl.Categorical, pl.Enum(["yes", "no"])):
        (frame := pl.DataFrame({"y": pl.Series(labels, dtype=dtype), "x": BASE["x"]})).write_parquet("a")
        assert_same_fit(read("a"), frame, family="binomial")
    (frame := BASE.assign(grade=grades).rename_axis("patient").rename(lambda k: k * k)).to_parquet("b")
    assert len(assert_same_fit(read("b"), frame).candidates) == 14
    pq.write_table(pa.table({**BASE, "grade": pa.array(grades)}), "c", row_group_size=30)
    assert_same_fit(read("c"), frame)


def test_an_index_serves_where_it_is_named():
    (frame := BASE.assign(patient=np.arange(200) // 4)).set_index("patient").to_parquet("a")
    assert "'patient' is the table's index" in fit("a").notes[-1]
    assert_same_fit("a", frame, clusters="patient")
    assert_same_fit("a", frame, "y ~ x + patient")
    assert_same_fit("a", frame, "y ~ . - patient")


def test_a_folder_is_followed_through_links_once():
    for folder, rows in {"all/one": BASE[:100], "elsewhere": BASE[100:]}.items():
        Path(folder).mkdir(parents=True)
        rows.to_parquet(f"{folder}/part")
    for link, target in {"all/two": "../elsewhere", "all/latest": "one", "all/one/up": ".."}.items():
        Path(link).symlink_to(target)
    assert_frame_equal(st.read_table("all"), BASE)
    assert_same_fit("all", BASE)


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_a_labelled_column_serves_as_a_number(name):
    codes = BASE.assign(time=np.exp(-BASE["z"]), dead=EVENT, status=EVENT + 1, mood=np.arange(200) % 3 + 1)
    labels = {
        "dead": {0: "Alive", 1: "Dead"},
        "status": {1: "Censored", 2: "Died"},
        "mood": {1: "low", 2: "fair", 3: "high"},
    }
    write = pyreadstat.write_dta if name == "a.dta" else pyreadstat.write_sav
    write(codes, name, variable_value_labels=labels)
    frame = pickle.loads(pickle.dumps(st.read_table(name)))
    for data in (name, frame):
        assert_same_fit(data, codes, "Surv(time, dead) ~ x", family="cox", keep="x")
        assert_same_fit(data, codes, "Surv(time, status) ~ x", family="cox", keep="x")
        assert_same_fit(data, codes, "mood ~ x + I(dead == 1)", weights="status", keep="I(dead == 1)")
        assert fit(data, "dead ~ x + mood", family="binomial").candidates == [
            "x",
            "mood[T.fair]",
            "mood[T.high]",
        ]
    result = fit(name, "y ~ log(mood)", keep="log(mood)")
    np.testing.assert_array_equal(result.predict(frame), result.predict(codes))


def test_spss_declares_missing_values_and_dates():
    frame = pd.DataFrame(
        {"arm": [1, 2, 9], "age": [40, 998, 999], "day": [DAY.date()] * 3, "at": [DAY.time()] * 3}
    )
    missing = {"arm": [9], "age": [{"lo": 998, "hi": 999}]}
    labels = {"arm": {1: "placebo", 2: "drug", 9: "refused"}}
    pyreadstat.write_sav(frame, "a.sav", missing_ranges=missing, variable_value_labels=labels)
    found = st.read_table("a.sav")
    assert found["arm"].cat.categories.tolist() == ["placebo", "drug"]
    assert found.isna().sum().tolist() == [1, 2, 0, 0]
    assert (found["day"] + found["at"])[0] == DAY
    assert "'arm', 'age'" in found.attrs["notes"][0]


def test_causes_are_named(capsys, monkeypatch):
    BASE.assign(Notes=["recheck", *[""] * 199]).to_csv("a.csv", index=False)
    assert main(["fit", "a.csv", "--outcome", "y"]) == 1
    assert "--exclude Notes" in capsys.readouterr().err
    for ids in (np.arange(200) // 3, [f"s{k // 3}" for k in range(200)]):
        assert any("'id' looks like an identifier" in note for note in fit(BASE.assign(id=ids)).notes)
    monkeypatch.setattr("scorethin._tables.files.read.read_grid", lambda *_: np.empty(2**58))
    assert main(["fit", "a.csv", "--outcome", "y"]) == 1
    assert "--stream" in capsys.readouterr().err
    monkeypatch.setattr("scorethin._tables.files.source.memory_bytes", lambda: 1000)
    with pytest.raises(st.TooLargeError, match="a quarter"):
        st.read_table("a.csv")


def test_no_pattern_needs_a_recent_python():
    """CPython 3.11.2 matches possessive quantifiers and atomic groups wrongly."""
    pattern = re.compile(r"(?:[\])\w.][*+?]|\d\})\+|\(\?>")
    assert all(map(pattern.search, ['[^"]++', "(?:a)*+", r"\d?+", "a{2,3}+", "(?>a)"]))
    for path in Path(st.__file__).parent.rglob("*.py"):
        assert not pattern.findall(path.read_text("utf-8")), path
