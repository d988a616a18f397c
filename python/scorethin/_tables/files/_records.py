"""Splitting delimited text into records and fields."""

import csv
import io
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scorethin._base.errors import InputError

from ._cells import EXACT_INTEGERS, is_number, tidy
from ._header import Row

_DELIMITERS = "\t;|,"  # on a tie the first wins: a comma is the likeliest to be part of a value
_COMMON_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A", "."]
_LONGEST_CELL = 2**31 - 1
# Before 3.1, pandas rounds floats correctly only on request. Since then the request is deprecated.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


def head_rows(lines: Iterable[bytes], delimiter: str, first_line: int) -> list[Row]:
    """The records that are not blank, with tidy cells."""
    rows = (
        Row(first_line + start, [tidy(cell) for cell in cells])
        for start, _, cells in _records(lines, delimiter)
    )
    return [row for row in rows if any(row.cells)]


def usual_width(rows: Iterable[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def detect_delimiter(lines: list[bytes]) -> str:
    """The delimiter that gives rows of one width and leaves the fewest other delimiters in the cells."""

    def score(delimiter: str) -> float:
        if not any(delimiter.encode() in line for line in lines):
            return 0
        rows = head_rows(lines, delimiter, 1)
        wide = [row for row in rows if len(row.cells) > 1]
        if not wide or (len(rows[0].cells) == 1 and 4 * len(wide) < len(rows)):
            return 0
        width = usual_width(wide)
        cells = [cell for row in wide for cell in row.cells[:50]]
        others = set(_DELIMITERS) - {delimiter}
        whole = sum(others.isdisjoint(cell) or is_number(cell) for cell in cells)
        return sum(len(row.cells) == width for row in rows) / len(rows) + whole / len(cells)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def checked_records(
    body: bytes, delimiter: str, width: int, first_line: int, footer: int, notes: list[str]
) -> tuple[bytes, NDArray[np.int64]]:
    """The body without blank rows and footer, and each record's line number.

    pandas pads short rows without a word, so the fields are counted here.
    """
    starts, ends, widths = _measure(body, delimiter)
    if footer:
        starts, ends, widths = starts[:-footer], ends[:-footer], widths[:-footer]
    if (ragged := np.flatnonzero(widths != width)).size:
        row = int(ragged[0])
        text = next(islice(io.BytesIO(body), int(starts[row]), None)).decode().strip()
        remedy = "Quote any value that holds the delimiter, or check --delimiter and --header-row."
        if ragged.size == len(widths) - row and widths[row] < width:
            remedy = f"The file is cut short, or ends with notes that --skip-footer {ragged.size} drops."
        raise InputError(
            f"Line {first_line + starts[row]} has {widths[row]} fields where the table has {width}, "
            f"split at {delimiter!r}: {text[:80]!r}. {remedy}"
        )
    if (spanning := np.flatnonzero(ends - starts > 1)).size:
        _check_line_breaks(body, starts[spanning], ends[spanning], delimiter, width, first_line, notes)
    if (ends - starts).sum() != body.count(b"\n") + (not body.endswith(b"\n")):
        lines = body.split(b"\n")
        body = b"\n".join(line for start, end in zip(starts, ends, strict=True) for line in lines[start:end])
    return body, starts + first_line


def split_columns(
    body: bytes, delimiter: str, width: int, numeric: Collection[int], decimal: str | None
) -> list[NDArray[Any]]:
    """One array per field: floats where pandas can parse a `numeric` column as it stands, else text."""
    if not body:
        return [np.empty(0, dtype=object) for _ in range(width)]
    frame = _read_csv(
        body,
        delimiter,
        width,
        dtype={position: object for position in range(width) if position not in numeric},
        na_values=dict.fromkeys(numeric, _COMMON_MISSING),
        decimal=decimal or ".",
        **_EXACT_FLOATS,
    )
    columns = [values.to_numpy() for _, values in frame.items()]
    again = []
    for position in numeric:
        values = columns[position]
        parsed = values.dtype.kind == "i" or (values.dtype.kind == "f" and decimal is not None)
        if parsed and np.fmax.reduce(abs(values)) < EXACT_INTEGERS:
            columns[position] = values.astype(float, copy=False)
        else:
            again.append(position)
    if again:
        frame = _read_csv(body, delimiter, width, dtype=object, usecols=again)
        for position in again:
            columns[position] = frame[position].to_numpy()
    return columns


def _read_csv(body: bytes, delimiter: str, width: int, **options: Any) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame: pd.DataFrame = pd.read_csv(
                io.BytesIO(body),
                sep=delimiter,
                header=None,
                names=list(range(width)),
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **options,
            )
    except pd.errors.ParserError as error:
        raise InputError(
            f"The last row opens a quote that never closes, or the file is cut short ({str(error).strip()})."
        ) from None
    return frame


def _records(lines: Iterable[bytes], delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each record's first line, the line after its last, and its fields."""
    previous_limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        reader = csv.reader(map(bytes.decode, lines), delimiter=delimiter, skipinitialspace=True)
        start = 0
        for cells in reader:
            yield start, reader.line_num, cells
            start = reader.line_num
    finally:
        csv.field_size_limit(previous_limit)


def _measure(body: bytes, delimiter: str) -> NDArray[np.int64]:
    """The first lines, end lines and field counts of the records that are not blank."""
    if b'"' in body or delimiter == " " or not body.isascii():
        found = (
            (start, end, len(cells))
            for start, end, cells in _records(io.BytesIO(body), delimiter)
            if any(map(tidy, cells))
        )
        return np.fromiter(chain.from_iterable(found), np.int64).reshape(-1, 3).T
    mark = delimiter.encode()
    padding = b" \t\n" + mark
    widths = np.fromiter(
        (line.count(mark) + 1 if line.lstrip(padding) else 0 for line in io.BytesIO(body)), np.int64
    )
    starts = np.flatnonzero(widths)
    return np.stack([starts, starts + 1, widths[starts]])


def _check_line_breaks(
    body: bytes,
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    delimiter: str,
    width: int,
    first_line: int,
    notes: list[str],
) -> None:
    """A stray quote can swallow whole rows and still leave the right number of fields."""
    lines = body.split(b"\n")
    for start, end in zip(starts, ends, strict=True):
        if width > 2 and all(line.count(delimiter.encode()) == width - 1 for line in lines[start:end]):
            raise InputError(
                f"A quote in line {first_line + start} joins the rows up to line {first_line + end - 1} "
                "into one cell. Remove the quote, or double it inside a quoted value."
            )
    notes.append(
        f"A quoted cell runs from line {first_line + starts[0]} to line {first_line + ends[0] - 1} "
        "and was read as one value."
    )
