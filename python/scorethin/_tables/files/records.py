"""Cutting delimited text into runs of whole records, which pyarrow splits into cells."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from scorethin._base.errors import InputError

from .cells import tidy
from .grid import Cells

_LONGEST_RECORD = 1 << 28
_QUOTED = rb'"[^"]*(?:""[^"]*)*"'


def whole_records(blocks: Iterable[bytes], delimiter: str, footer: int) -> Iterator[bytes]:
    """Cut whole lines where no quoted cell is open, and hold back the last `footer` records."""
    rest = b""
    for block in blocks:
        text = rest + block
        end = len(text)
        if _open_quote(text, end, delimiter) is not None:
            end = _record_start(text, end, delimiter)
        end = _before_footer(text, end, delimiter, footer)
        rest = text[end:]
        if end:
            yield text[:end]
        if len(rest) > _LONGEST_RECORD:
            break
    if end := _before_footer(rest, len(rest), delimiter, footer):
        yield rest[:end]


def _before_footer(text: bytes, end: int, delimiter: str, footer: int) -> int:
    while footer and end:
        start = _record_start(text, end, delimiter)
        footer -= bool(tidy(text[start:end].decode().replace(delimiter, "").replace('""', "")))
        end = start
    return end


def _record_start(text: bytes, end: int, delimiter: str) -> int:
    """Where the record that holds the byte before `end` begins."""
    start = text.rfind(b"\n", 0, end - 1) + 1
    while (quote := _open_quote(text, start, delimiter)) is not None:
        start = text.rfind(b"\n", 0, quote) + 1
    return start


def _open_quote(text: bytes, end: int, delimiter: str) -> int | None:
    """The quote whose cell is still open at `end`.

    An odd run of quotes at a cell's start opens or closes. Anywhere else it closes or is plain text
    (5" is a length), so no cell is open after it, and the search backwards can stop there.
    """
    switches = []
    while (last := text.rfind(b'"', 0, end)) >= 0:
        end = last
        while end and text[end - 1] == ord('"'):
            end -= 1
        if (last - end) % 2 == 0:
            before = end
            while before and delimiter != " " and text[before - 1] == ord(" "):
                before -= 1
            if before and chr(text[before - 1]) not in (delimiter, "\n"):
                break
            switches.append(end)
    return switches[0] if len(switches) % 2 else None


def _unpadded(text: bytes, delimiter: str) -> bytes:
    """pyarrow takes a quote after a space as text, and each of several spaces as a delimiter."""
    mark = delimiter.encode()
    if mark == b" " and (b"  " in text or b"\n " in text or text.startswith(b" ")):
        pattern = rb"(?m)((?<![^ \n])%b)|^ +|(?<= ) +" % _QUOTED
    elif mark != b" " and b'"' in text and _has_padded_quote(np.frombuffer(text, np.uint8), mark):
        pattern = rb"(?<![^%b\n]) *(%b)" % (re.escape(mark), _QUOTED)
    else:
        return text
    return b"".join(filter(None, re.split(pattern, text)))


def _has_padded_quote(codes: NDArray[np.uint8], mark: bytes) -> bool:
    quotes = np.flatnonzero(codes == ord('"'))  # Before the first byte comes the last, a line feed.
    return bool(np.isin(codes[quotes[codes[quotes - 1] == ord(" ")] - 2], list(mark + b" \n")).any())


def _is_padded(cells: Any) -> bool:
    return cells.type == pa.string() and bool(pc.any(pc.starts_with(cells, " ")).as_py())


def count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _parse(text: bytes, delimiter: str, width: int, floats: Collection[int]) -> tuple[list[Any], list[Any]]:
    """The columns, and the rows that have another width."""
    misfits: list[Any] = []

    def set_aside(row: Any) -> str:
        misfits.append(row)
        return "skip"

    has_na = b"N" in text and b"NA" in text
    types = {str(p): pa.float64() if p in floats else pa.string() for p in range(width)}
    table = csv.read_csv(
        pa.BufferReader(text),
        csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(text) + 1),
        csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(
            column_types=types,
            check_utf8=False,
            null_values=["NA" if has_na else ""],
            strings_can_be_null=has_na,
            quoted_strings_can_be_null=not has_na,
        ),
    )
    columns = [cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks() for cells in table.columns]
    for position in floats if has_na else ():
        if columns[position].null_count:
            columns[position] = columns[position].fill_null(np.nan)
    return columns, misfits


def split(
    text: bytes, first_line: int, n_lines: int, delimiter: str, width: int, floats: Collection[int]
) -> Cells:
    """Text, in which an unquoted NA is null. If all `floats` parse, they are numbers, and null if blank."""
    if (quote := _open_quote(text, len(text), delimiter)) is not None:
        line = first_line + count_lines(text[:quote])
        raise InputError(f"Line {line} opens a quote that never closes, or the file is cut short.")
    text = _unpadded(text, delimiter) if delimiter == " " else text
    try:
        columns, misfits = _parse(text, delimiter, width, floats)
        is_done = not (b'"' in text and (misfits or any(map(_is_padded, columns))))
    except pa.ArrowInvalid:
        is_done = False
    if not is_done:
        columns, misfits = _parse(_unpadded(text, delimiter), delimiter, width, ())
    fits = np.ones(len(columns[0]) + len(misfits), bool)
    fits[[row.number - 1 for row in misfits]] = False
    heights = np.ones(len(fits), np.int64)
    heights[~fits] += np.array([row.text.count("\n") for row in misfits], np.int64)
    for cells in columns if heights.sum() < n_lines else ():
        if cells.type == pa.string():
            heights[fits] += pc.count_substring(cells, "\n").fill_null(0).to_numpy()
    starts = np.cumsum(heights) - heights
    ragged = [
        (first_line + int(starts[row.number - 1]), row.actual_columns, row.text.strip())
        for row in misfits
        if tidy(row.text.replace(delimiter, "").replace('""', ""))
    ]
    starts, heights = starts[fits], heights[fits]
    tall = np.flatnonzero(heights > 1)
    lines = text.split(b"\n") if len(tall) and width > 2 else []
    for start, end in zip(starts[tall], starts[tall] + heights[tall], strict=True):
        # A stray quote can swallow whole rows and still leave the right number of fields.
        if lines and all(line.count(delimiter.encode()) == width - 1 for line in lines[start:end]):
            raise InputError(
                f"A quote in line {first_line + start} joins the rows up to line {first_line + end - 1} "
                "into one cell. Remove the quote, or double it inside a quoted value."
            )
    starts += first_line
    span = (starts[tall[0]], starts[tall[0]] + heights[tall[0]] - 1) if len(tall) else None
    return Cells(columns, starts, ragged, span)
