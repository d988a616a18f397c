import bz2
import contextlib
import gzip
import io
import lzma
import os
import threading

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from scorethin import InputError, TooLargeError, read_table
from scorethin._tables.files import MAX_COLUMNS, ReadOptions, Usage, encoding, evidence
from scorethin._tables.files.read import read_whole

CLEAN = """y,âge moyen,income,smoker,city
1.5,34,12500.5,yes,Zürich
-2.25,51,8300,no,São Paulo
0.1,29,,yes,New York
3,62,1250000,no,Zürich
"""
EXPECTED = pd.DataFrame(
    {
        "y": [1.5, -2.25, 0.1, 3],
        "âge moyen": [34, 51, 29, 62],
        "income": [12500.5, 8300, np.nan, 1250000],
        "smoker": [True, False, True, False],
        "city": ["Zürich", "São Paulo", "New York", "Zürich"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "points between thousands": GERMAN.replace("1250000", "1.250.000").replace("12500", "12.500"),
    "commas between thousands": CLEAN.replace("12500.5", '"12,500.5"').replace("8300", '"8,300"'),
    "spaces between thousands": GERMAN.replace("8300", "8\u202f300"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Survey, 2024\n\n" + CLEAN,
    "title with a comma above semicolons": "Survey, wave 2\n" + GERMAN,
    "padded titles": "Survey,,,,\nExported:,2024-01-01,,,\n,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n , ,,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiters in the rows only": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "padding": CLEAN.replace(",", " \u00a0,  "),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308").replace("â", "a\u0302"),
    "mixed case": CLEAN.replace("yes", "TRUE", 1).replace("no", "No", 1),
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", ".", "-", "#DIV/0!")},
    "write.csv": '"",' + HEADER + "".join(f'"{i}",{row}' for i, row in enumerate(ROWS, 1)),
    "write.table": '"y"' + HEADER[1:] + "".join(f'"{i}",{row}' for i, row in enumerate(ROWS, 1)),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data"

    def read(content, columns=None, exclude=(), **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_whole(str(path), ReadOptions(**options), Usage(columns, exclude))

    return read


@pytest.mark.parametrize("name", SAME_TABLE)
def test_a_file_as_people_save_it_equals_the_clean_one(read, name):
    assert_frame_equal(read(SAME_TABLE[name]).data, EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no data below"),
        ("".join(ROWS), "Line 1 .* looks like data.*--header-row"),
        (HEADER + "kg,years,EUR,,\n" + "".join(ROWS), "both look like column names"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 fields"),
        ("a,b\n1,2\n\n4,5,6\n7,8\n", "Line 4 has 3 fields"),
        ("a,b\n1,2,3\n4,5,6\n", "Line 2 has 3 fields but the header has 2"),
        ('a,b\n1,x\n2,"y\n', "quote"),
        ('a,b,c\n1,"x,2\n3,y",4\n5,z,6\n', "quote in line 2 joins"),
        ("a,b, a\n1,2,3\n", "Columns 1 and 3 are both named 'a'"),
        (CLEAN + CLEAN, "Line 6 repeats the column names"),
        (CLEAN + "Source: a survey\n", "--skip-footer 1"),
        (CLEAN + "Source: a survey,,,,\n", "line 6, looks like a footnote"),
        (CLEAN + "2.35,176,,,Total\n", "line 6 .'Total'.*--skip-footer 1"),
        (CLEAN + "2.35,176,1270800.5,,\n", "line 6.* is the sum"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        ("a;b\n1;12\n2;1.234\n", "'b', line 3: '1.234' could be 1.234 or 1234.*--decimal"),
        ('a,b\n1,"1,234"\n', "'1,234' could be 1234 or 1.234"),
        ("a;b;c\n1,5;2.5;1.234\n", "'c', line 2"),
        ("a,b\n1,Москва\n".encode("cp1251"), "line 2 .*--encoding"),
        (CLEAN.encode() + "1,2,3,no,Köln\n".encode("cp1252"), "mixes UTF-8.*line 6"),
        ("a,b\n1,2\x003\n", "Line 2 holds a zero byte"),
        ('[{"a": 1}]', "JSON"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1;1.234\n", {"decimal": "."}, [1.234]),
        ("a;b\n1;1.234\n", {"decimal": ","}, [1234]),
        ("a;b\n1;1,234\n", {"thousands": ","}, [1234]),
        ("a;b\n1,5;1.234\n", {}, [1234]),
        ("a,b\n1,1.234\n", {}, [1.234]),
        ("a,b\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, ["Москва"]),
        ("a,b\nx,1\nTotal,1\n", {"skip_footer": 1}, [1]),
        ("a,b\nx,1\nTotal,1\n", {"skip_footer": 0}, [1, 1]),
        ("a,b\nx,1\nEnd\n\n", {"skip_footer": 1}, [1]),
        ('"Title\n\n2020,b\n1,x\n', {"header_row": 3}, ["x"]),
        ("a b\n1   2\n", {"delimiter": "space"}, [2]),
        ("a,b\n1,-99.0\n2,5.5\n", {"na_values": ("-99",)}, [np.nan, 5.5]),
        ("a,b\n1,NA\n2,low\n", {"na_values": ("",)}, ["NA", "low"]),
        ("a,b\n1,1.50\n2,about 2\n3,007\n", {}, ["1.50", "about 2", "007"]),
        ("a,b\n1.5,9007199254740993\n2,\n", {}, ["9007199254740993", np.nan]),
        ('a,b\n1,"$1,200.50"\n2,($3)\n', {}, [1200.5, -3]),
        ("a,b\n1,1.1%\n2,50 %\n", {}, [0.011, 0.5]),
        ("a,b\n1,$1\n2,€1\n", {}, ["$1", "€1"]),
        ("a,b\n1,F\n2,F\n", {}, ["F", "F"]),
        ("a,b\n1,01/02/2024\n", {}, ["01/02/2024"]),
        ("a,b\n1,2024-02-30\n", {}, ["2024-02-30"]),
        ("a,b\n1,2024-02-01\n2,NA\n", {}, np.array(["2024-02-01", "NaT"], "datetime64[us]")),
        ("a,b\n1,p;q\n2,r;s\n", {}, ["p;q", "r;s"]),
    ],
)
def test_column_values(read, content, options, expected):
    assert_frame_equal(read(content, **options).data[["b"]], pd.DataFrame({"b": expected}), check_exact=True)


def test_spellings_of_missing_among_words_always_get_a_note(read):
    table = read("country,pain,group\nNA,None,NA\nDE,Mild,treated\n")
    assert table.data.iloc[0].fillna("gone").tolist() == ["NA", "None", "gone"]
    assert [note.split(" (")[0] for note in table.notes] == [
        "Kept 'NA' as a level",
        "Kept 'None' as a level",
        "Read 'NA' as missing",
    ]


def test_a_guessed_code_page_gets_a_note(read):
    assert "line 1 has 'âge moyen'" in read(SAME_TABLE["cp1252"]).notes[0]
    assert read("a,b\n1,x\n").notes == ()


@pytest.mark.parametrize("usage", [{"columns": ["y"]}, {"exclude": ["b", "c"]}])
def test_unused_columns_do_not_block(read, usage):
    assert read("y;b;c;c\n1;1.234;2;3\n", **usage).data.to_dict("list") == {"y": [1], "b": ["1.234"]}


@pytest.mark.parametrize(("cell", "last"), [("oops", "oops"), ("TRUE", "TRUE"), ("\u22122", -2), ("?", 0)])
def test_a_surprise_far_below_the_head(read, cell, last):
    column = read("a,b\n" + "1,1.50\n" * 500 + f"2,{cell}\n").data["b"]
    assert column.iloc[0] == ("1.50" if isinstance(last, str) else 1.5)
    assert column.fillna(0).iloc[-1] == last


@pytest.mark.parametrize("style", [",.", ";,", "padded"])
def test_floats_round_trip(read, style):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 2)) * 10.0 ** rng.integers([-300, -300], [10, 300], size=(500, 2))
    delimiter, decimal = (",\u00a0", ".") if style == "padded" else style
    rows = (delimiter.join(repr(value).replace(".", decimal) for value in row) for row in values.tolist())
    np.testing.assert_array_equal(read(f"a{delimiter}b\n" + "\n".join(rows)).data, values)


def test_pipes(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(SAME_TABLE["gzip"])))
    assert_frame_equal(read_table("-"), EXPECTED)
    if hasattr(os, "mkfifo"):
        pipe = tmp_path / "pipe"
        os.mkfifo(pipe)
        threading.Thread(target=pipe.write_bytes, args=(CLEAN.encode(),), daemon=True).start()
        assert_frame_equal(read_table(pipe), EXPECTED)


def test_limits_and_bad_options(read, tmp_path):
    with pytest.raises(TooLargeError, match="100,000"):
        read("x," * MAX_COLUMNS + "y\n")
    with pytest.raises(InputError, match=r"absent\.csv: Cannot read"):
        read_table(tmp_path / "absent.csv")
    for option, value in {"encoding": "x", "delimiter": "ab", "header_row": 0, "sheet": "1"}.items():
        with pytest.raises(InputError, match="--" + option.replace("_", "-")):
            read(CLEAN, **{option: value})


PIECES = [*',,,;\t\n\n\n"" .-a1', "b", "2.5", "1,234", "NA", "é", "yes", "\r", "\u00a0", "2024-01-01", "%"]


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.sampled_from(["", "a,b\n", "a;b\n1;2\n"]), st.lists(st.sampled_from(PIECES), max_size=25))
def test_any_text_gives_a_table_or_a_message(read, start, pieces):
    with contextlib.suppress(InputError):
        assert not read(start + "".join(pieces)).data.empty


@pytest.mark.parametrize("name", SAME_TABLE)
def test_runs_of_one_line_give_the_same_table(read, monkeypatch, name):
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 1)
    assert_frame_equal(read(SAME_TABLE[name]).data, EXPECTED, check_exact=True)


@pytest.mark.parametrize("decimal", ".,")
def test_clean_columns_are_not_read_cell_by_cell(read, monkeypatch, decimal):
    x = np.random.default_rng(0).normal(size=500)
    days = pd.date_range("2020-01-01", periods=500, unit="us")
    frame = pd.DataFrame({"x": np.where(x > 2, np.nan, x), "count": np.arange(500), "day": days})
    monkeypatch.setattr(evidence, "read_cell", pytest.fail)
    assert_frame_equal(
        read(frame.to_csv(index=False, sep=";", decimal=decimal)).data, frame, check_exact=True
    )
