"""A text file gives the same table, notes and refusal, whole or streamed and wherever it is cut."""

import csv
import io
import random

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from scorethin import InputError
from scorethin._inputs.from_file import open_table
from scorethin._tables.files import ReadOptions, Usage, encoding

KINDS = [
    *(["1", "20", "-4"], ["1.5", "0.25", "3"], ["12,75", "0,5"], ["1.234", "5"], ["$1", "($2.50)"], [""]),
    *(["yes", "no"], ["a", 'b "c"', "x\ny"], ["DE", "ZA"], ["2024-01-02"], ["01/02/2024"], ["1", "2"]),
]
LATE = [
    *("", "NA", "None", "maybe", "é", "7", "007", "2.5", "1.234,5", "1,2", " -   ", "-99", "13/02/2024"),
    *("31jan2024", "9007199254740993"),
]
OPTIONS = [{}, {}, {}, {"skip_footer": 2}, {"na_values": ("-99",)}, {"skip_rows": (3, 9)}, {"decimal": ","}]


def content(rng):
    kinds = [["0.5", "1.75", "-3.25"], *rng.choices(KINDS, k=3)]
    rows = [list("abcd"), *([rng.choice(kind) for kind in kinds] for _ in range(16))]
    for _ in range(rng.randint(1, 2)):
        rows[rng.randint(12, 16)][rng.randrange(4)] = rng.choice(LATE)
    rows.insert(rng.randint(12, 17), rng.choice([*[[]] * 6, [""] * 4, ["NA"] * 4, rows[0], ["Source: x"]]))
    text = io.StringIO()
    csv.writer(text, delimiter=rng.choice(",;\t"), lineterminator=rng.choice(["\n", "\r\n"])).writerows(rows)
    return text.getvalue().encode(rng.choice(["utf-8", "cp1252", "utf-16"]))


def outcome(path, options, *, stream):
    try:
        table = open_table(str(path), ReadOptions(**options), Usage(), stream=stream)
    except InputError as error:
        return None, str(error)
    if not stream:
        return table.data, table.notes
    blocks = table.data.blocks(table.data.columns).blocks
    return pd.concat([pd.DataFrame(dict(block.source())) for block in blocks], ignore_index=True), table.notes


@pytest.mark.parametrize("seed", range(80))
def test_columns_that_change_late(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    (path := tmp_path / "a.csv").write_bytes(content(rng))
    whole, said = outcome(path, options := rng.choice(OPTIONS), stream=False)
    monkeypatch.setattr(encoding, "BLOCK_BYTES", rng.choice([10, 40, 120]))
    streamed, said_in_pieces = outcome(path, options, stream=True)
    assert said_in_pieces == said
    if whole is not None:
        assert_frame_equal(streamed, whole, check_exact=True)
