"""Parquet and CSV files that are read a partition at a time."""

import gc

import numpy as np
import pandas as pd
import pytest

import scorethin as st
from partitioned_cases import assert_same, message_of, table
from scorethin._inputs.from_file import open_table
from scorethin._inputs.partitioned import parquet
from scorethin._tables.files import ReadOptions, Usage, encoding, records

DATA = table()
FORMULA = "binary ~ x0 + x1 + x2 + x3 + x4 + x5 + shift + time + weight"
OPTIONS = {"family": "binomial", "seed": 1}


@pytest.fixture(autouse=True)
def small_partitions(monkeypatch):
    monkeypatch.setattr(parquet, "BLOCK_CELLS", 16 * 150)
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 30_000)


def stream(path, exclude=(), **options):
    return open_table(str(path), ReadOptions(**options), Usage(exclude=exclude), stream=True).data


def write_folder(folder, data=DATA):
    """part.2 comes before part.10, and one file is empty."""
    for number, (start, stop) in {1: (0, 200), 2: (200, 400), 3: (400, 400), 10: (400, 600)}.items():
        data[start:stop].to_parquet(folder / f"part.{number}.parquet", row_group_size=70)
    (folder / "_SUCCESS").touch()
    return folder


def test_a_folder_gives_the_in_memory_result(tmp_path):
    data = DATA.assign(colour=pd.Categorical(DATA["colour"], ["red", "green", "blue"]))
    data["site"] = pd.array(2**60 + pd.factorize(data["site"])[0], "Int64")
    data.loc[[5, 250], "x1"], data.loc[450, "site"] = np.nan, None
    write_folder(tmp_path, data)
    for formula, options in [
        (FORMULA, {"lam": 0.05, "offset": data["shift"]}),
        ("label ~ x0 * colour + x1", {"clusters": "site", "keep": ["colour"]}),
    ]:
        found, expected = (st.fit_formula(formula, d, **OPTIONS, **options) for d in (tmp_path, data))
        assert_same(found, expected)


def test_a_pass_reads_only_the_columns_it_needs(tmp_path, monkeypatch):
    reads, read = [], parquet._RowGroups._read
    monkeypatch.setattr(parquet._RowGroups, "_read", lambda *a: reads.append(a[1]) or read(*a))
    DATA.to_parquet(tmp_path / "data.parquet")
    found = st.fit_formula(FORMULA, str(tmp_path / "data.parquet"), lam=0.07, **OPTIONS)
    assert_same(found, st.fit_formula(FORMULA, DATA, lam=0.07, **OPTIONS))
    assert "real" not in reads
    assert reads.count("x5") < reads.count("binary") == found.n_passes


def test_folders_named_after_a_column(tmp_path):
    DATA.to_parquet(tmp_path, partition_cols=["colour"])
    formula, options = "real ~ x0 + colour", {"keep": ["colour"], "seed": 1}
    assert_same(*(st.fit_formula(formula, d, **options) for d in (tmp_path, pd.read_parquet(tmp_path))))


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-100])


def overwrite_a_page(path):
    content = path.read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 300 + content[304:])


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (cut_short, "damaged"),
        (overwrite_a_page, "damaged"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not Parquet"),
        (lambda path: DATA.drop(columns="x3").to_parquet(path), "columns differ"),
        (lambda path: DATA.astype({"x3": str}).to_parquet(path), "'x3' holds text"),
        (lambda path: DATA.assign(x3=DATA["x3"].mask(DATA.index == 7, np.inf)).to_parquet(path), "row 207"),
    ],
)
def test_a_bad_file_is_named(tmp_path, spoil, expected):
    spoil(path := write_folder(tmp_path) / "part.2.parquet")
    message = message_of(st.fit_formula, FORMULA, tmp_path, **OPTIONS)
    assert message.startswith(str(path))
    assert expected in message


def test_paths_without_data(tmp_path):
    assert "no Parquet files" in message_of(st.fit_formula, FORMULA, tmp_path)
    assert "absent.parquet: Cannot read it" in message_of(
        st.fit_formula, FORMULA, tmp_path / "absent.parquet"
    )
    DATA[:0].to_parquet(tmp_path / "empty.parquet")
    assert "no rows" in message_of(st.fit_formula, FORMULA, tmp_path)


def test_a_rewritten_file_is_noticed(tmp_path):
    data = stream(write_folder(tmp_path))
    DATA[:99].to_parquet(tmp_path / "part.10.parquet")
    message = message_of(st.fit_formula, FORMULA, data, **OPTIONS)
    assert "part.10.parquet" in message
    assert "changed during the fit" in message


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_csv_in_chunks(tmp_path, line_end):
    path = tmp_path / "data.csv"
    data = DATA.assign(remark='one\n"two"\nthree' + "\n." * 100)
    data.loc[[3, 500], "x1"] = np.nan
    data.to_csv(path, index=False, sep=";", decimal=",", lineterminator=line_end)
    streamed = stream(path, exclude=["remark"])
    assert len(streamed.blocks(["x0"]).blocks) > 3
    assert streamed.drop(columns=["remark"]).columns == list(DATA)
    formula, options = "label ~ x0 + x1 + colour", OPTIONS | {"weights": DATA["weight"], "clusters": "site"}
    whole = st.read_table(path, exclude=["remark"])
    assert_same(*(st.fit_formula(formula, d, **options) for d in (streamed, whole)))


def test_a_quote_inside_a_cell_opens_nothing():
    assert len(next(records.whole_records([b'1,5" nail\n2,"a\nb"\n3,"c\n'], ",", 0))) == 18


def test_a_bad_csv_cell_is_placed(tmp_path):
    data = DATA.astype({"x1": object})
    data.loc[500, "x1"] = "unknown value"
    data.to_csv(path := tmp_path / "data.csv", index=False)
    for source in (path, stream(path)):
        assert "'unknown value' in row 500" in message_of(st.fit_formula, FORMULA, source, **OPTIONS)


def test_a_path_near_memorys_size_is_streamed(tmp_path, monkeypatch):
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    assert st.fit_formula(FORMULA, path, **OPTIONS).n_passes is None
    monkeypatch.setattr("scorethin._inputs.from_file.memory_bytes", lambda: 1000)
    assert st.fit_formula(FORMULA, path, **OPTIONS).n_passes > 1
    assert "no column 'absent'" in message_of(st.fit_formula, "absent ~ gone", path)


def test_declared_missing_values_in_parquet(tmp_path):
    DATA.assign(x0=DATA["x0"].mask(DATA.index % 100 == 0, -99)).to_parquet(path := tmp_path / "data.parquet")
    data = stream(path, na_values=("-99",))
    assert st.fit_formula(FORMULA, data, **OPTIONS).n_dropped == 6


@pytest.mark.parametrize(
    ("name", "code_page"), [("a.csv", "utf-16"), ("a.csv.gz", "utf-8"), ("a.zip", "cp1252")]
)
def test_a_streamed_fit_parses_the_text_once_and_leaves_no_file(tmp_path, monkeypatch, name, code_page):
    DATA.to_csv(path := tmp_path / name, index=False, encoding=code_page)
    expected, lines, split = st.fit_formula(FORMULA, path, **OPTIONS), [], records.split
    monkeypatch.setattr("scorethin._tables.files.delimited.split", lambda *a: lines.append(a[2]) or split(*a))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert_same(st.fit_formula(FORMULA, stream(path), **OPTIONS), expected)
    assert sum(lines) == len(DATA)
    gc.collect()
    assert list(tmp_path.iterdir()) == [path]
