import datetime
import decimal
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from scorethin import InputError, read_table

FRAME = pd.DataFrame({"y": [0.1, 1.234, np.nan], "count": [1, 2, 7], "group": ["a", np.nan, "None"]})
BLANKED = FRAME.fillna({"group": ""})
WRITERS = {
    "parquet": FRAME.set_axis([5, 3, 9]).to_parquet,
    "excel": lambda path: FRAME.to_excel(path, engine="openpyxl"),
    "stata": lambda path: FRAME.to_stata(path, write_index=False),
    "new stata": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "spss": lambda path: pyreadstat.write_sav(BLANKED, path),
    "sas": lambda path: pyreadstat.write_xport(BLANKED, path),
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("name", WRITERS)
def test_the_format_comes_from_the_content_and_damage_is_reported(tmp_path, name):
    WRITERS[name](tmp_path / "data.xlsx")
    path = (tmp_path / "data.xlsx").rename(tmp_path / "data.csv")
    assert_frame_equal(read_table(path), FRAME, check_dtype=False, check_exact=True)
    assert read_table(path, na_values=("7", "None")).iloc[2].isna().all()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"data\.csv: .*cut short"):
        read_table(path)


@pytest.mark.parametrize(
    ("extra", "module"), [("spss", "pyreadstat"), ("sas", "pyreadstat"), ("excel", "python_calamine")]
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, extra, module):
    WRITERS[extra](tmp_path / "data.xlsx")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read_table(tmp_path / "data.xlsx")


def test_a_sheet_gets_the_same_clean_up_as_text(tmp_path):
    rows = [
        [],
        [None, "Survey"],
        [None, " dose\n(mg) ", None, "smoker", "day"],
        [None, 1.234, None, True, datetime.date(2024, 1, 2)],
        [],
        [None, " \u22122,5", None, "No", "2024-01-03"],
        [None, "n/a", None, "YES", datetime.datetime(2024, 1, 4, 12)],
    ]
    expected = {
        "dose (mg)": [1.234, -2.5, np.nan],
        "smoker": [True, False, True],
        "day": np.array(["2024-01-02", "2024-01-03", "2024-01-04T12"], "datetime64[us]"),
    }
    path = workbook(tmp_path / "a.xlsx", data=[*rows, [None, -1.266, None, "Total"]], about=[["Read me"]])
    with pytest.raises(InputError, match=r"row 8 \('Total'"):
        read_table(path)
    assert_frame_equal(read_table(path, skip_footer=1), pd.DataFrame(expected))


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[["a", "b"], [1, 2]], two=[["a", "b"], [3, 4]])
    with pytest.raises(InputError, match=r"'one', 'two'.*sheet="):
        read_table(path)
    with pytest.raises(InputError, match="sheet='three' is not in"):
        read_table(path, sheet="three")
    for sheet in ("two", "3"):
        assert read_table(path, sheet=sheet)["a"].tolist() == [3]


def test_parquet_keeps_a_named_index_and_reads_decimals_as_numbers(tmp_path):
    pd.DataFrame({"id": ["k"], "price": [decimal.Decimal("1.10")]}).set_index("id").to_parquet(tmp_path / "a")
    assert read_table(tmp_path / "a").to_dict() == {"price": {"k": 1.1}}


def test_stata_labels_make_a_factor_only_if_they_cover_every_value(tmp_path):
    labels = {"arm": {1: "placebo", 2: "drug"}, "age": {99: "refused"}}
    frame = pd.DataFrame({"arm": [2, 1], "age": [40, 99]})
    frame.to_stata(tmp_path / "a", write_index=False, value_labels=labels)
    table = read_table(tmp_path / "a")
    assert table.to_dict("list") == {"arm": ["drug", "placebo"], "age": [40, 99]}
    assert list(table["arm"].cat.categories) == ["placebo", "drug"]
    assert "99 = refused" in table.attrs["notes"][0]
