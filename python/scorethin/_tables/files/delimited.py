"""The dialect of a CSV or TSV file, from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial

from scorethin._base.errors import InputError

from . import encoding
from .cells import is_number, is_word, tidy
from .grid import Cells, Grid, rows_where
from .header import Row, column_names, find_header
from .options import ReadOptions, check_column_count
from .records import count_lines, split, whole_records
from .source import Source

_DELIMITERS = "\t;|,"  # on a tie the first wins: a comma is the likeliest to be part of a value
_PLAIN_POINT = re.compile(r"-?(?![1-9]\d{0,2}\.\d{3}$)\d+\.\d+", re.ASCII)  # not 1.234
_HEAD_LINES = 200
_FEWEST_HEAD_LINES = 12
_HEAD_BYTES = 1 << 18


def read_delimited(source: Source, options: ReadOptions, notes: list[str]) -> Grid:
    blocks = partial(encoding.text_blocks, source, encoding.detect_encoding(source, options.encoding, notes))
    skipped = (options.header_row or 1) - 1  # These lines are not parsed: a title may hold a stray quote.
    lines = _head_lines((line for block in blocks() for line in io.BytesIO(block)), skipped)
    delimiter = options.field_separator or ""
    if lines and (declared := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t ]*\n', lines[0], re.IGNORECASE)):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or _detect_delimiter(lines[skipped : skipped + 50])
    rows = _rows(lines[skipped:], delimiter, skipped + 1)
    check_column_count(max((len(row.cells) for row in rows), default=0))
    header, below = find_header(rows, options, "line", notes)
    names, width = column_names(header), _usual_width(below)
    if width == len(names) + 1 and _has_row_names(header, below, lines, delimiter):
        names.insert(0, "")
    n_named = len(names)  # Fields past these come from trailing delimiters, and must be blank.
    if not any(names[width:]) and all(len(row.cells) != n_named for row in below):
        names = (names + [""] * width)[:width]

    def read(text: bytes, first_line: int, n_lines: int, floats: Collection[int]) -> Cells:
        cells = split(text, first_line, n_lines, delimiter, len(names), floats)
        if n_named < len(names):
            blank = cells.lines[rows_where(cells.columns[n_named:], [""] * len(names))]
            if filled := set(cells.lines).difference(blank, options.skip_rows or ()):
                raise InputError(
                    f"Line {min(filled)} has {len(names)} fields but the header has {n_named}, split at "
                    f"{delimiter!r}. Name every column, quote any value that holds the delimiter, "
                    "or check --delimiter and --header-row."
                )
        return cells

    def runs() -> Iterator[Callable[[Collection[int]], Cells]]:
        line = below[0].number
        # Each column costs time in each run, so a wide table gets longer runs.
        body = _after(line - 1, blocks(encoding.BLOCK_BYTES * max(len(names) // 1000, 1)))
        for text in whole_records(body, delimiter, options.skip_footer or 0):
            yield partial(read, text, line, n_lines := count_lines(text))
            line += n_lines

    mark, body = re.escape(delimiter), "".join(lines[below[0].number - 1 :])
    quotes_words = '"' in body and bool(re.search(rf'(?m)(?:^|{mark})"[^\W\d]\w*"(?:{mark}|$)', body))
    padded = all(cell.startswith(" ") for cell in lines[header.number - 1].split(delimiter)[1:])
    first = below[0].cells if options.na_values is None else ()
    points = frozenset(p for p, cell in enumerate(first[: len(names)]) if _PLAIN_POINT.fullmatch(cell))
    return Grid(names, runs, "line", delimiter, quotes_words, padded, points)


def _after(count: int, blocks: Iterable[bytes]) -> Iterator[bytes]:
    for block in blocks:
        start = 0
        while count and start < len(block):
            start, count = block.index(b"\n", start) + 1, count - 1
        yield block[start:]


def _head_lines(all_lines: Iterable[bytes], skipped: int) -> list[str]:
    lines: list[str] = []
    size = filled = 0
    for line in all_lines:
        if not lines:
            check_column_count(max(line.count(mark) for mark in _DELIMITERS.encode()) + 1)
        lines.append(line.decode())
        if len(lines) > skipped and line.strip(b",;\t \n"):
            size, filled = size + len(line), filled + 1
        if filled >= _HEAD_LINES or (filled >= _FEWEST_HEAD_LINES and size > _HEAD_BYTES):
            break
    return lines


def _rows(lines: Sequence[str], delimiter: str, first_line: int = 1) -> list[Row]:
    """The records that are not blank, with tidy cells."""
    rows, start, limit = [], 0, csv.field_size_limit(2**31 - 1)
    try:
        for cells in (reader := csv.reader(lines, delimiter=delimiter, skipinitialspace=True)):
            rows.append(
                Row(first_line + start, list(map(str.strip if "".join(cells).isascii() else tidy, cells)))
            )
            start = reader.line_num
    finally:
        csv.field_size_limit(limit)
    return [row for row in rows if any(row.cells)]


def _usual_width(rows: Iterable[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _detect_delimiter(lines: list[str]) -> str:
    """The delimiter that gives rows of one width and leaves the fewest other delimiters in the cells."""

    def score(delimiter: str) -> float:
        rows = _rows(lines, delimiter) if any(delimiter in line for line in lines) else []
        wide = [row for row in rows if len(row.cells) > 1]
        if not wide or (len(rows[0].cells) == 1 and 4 * len(wide) < len(rows)):
            return 0
        width, cells = _usual_width(wide), [cell for row in wide for cell in row.cells[:50]]
        if delimiter == " " and ("\t" in lines[-1] or not _is_spaced_table(wide)):
            return 0
        others = set(_DELIMITERS) - {delimiter}
        whole = sum(others.isdisjoint(cell) or is_number(cell) for cell in cells)
        return sum(len(row.cells) == width for row in rows) / len(rows) + whole / len(cells)

    scores = {delimiter: score(delimiter) for delimiter in f"{_DELIMITERS} "}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def _is_spaced_table(rows: list[Row]) -> bool:
    """Spaces also stand in text and pad other delimiters, so they must separate names above numbers."""
    last = [cell for row in rows[len(rows) // 2 :] for cell in row.cells[:50]]
    return (
        any(all(map(is_word, row.cells[:50])) and set(_DELIMITERS).isdisjoint(row.cells[0]) for row in rows)
        and any(map(is_number, last))
        and 20 * sum(cell.endswith(tuple(_DELIMITERS)) for cell in last) <= len(last)
    )


def _has_row_names(header: Row, below: Sequence[Row], lines: list[str], delimiter: str) -> bool:
    """R's write.table gives its row names no place in the header. Unquoted, they are no measurements."""
    first = [row.cells[0] for row in below]
    quoted = all(lines[row.number - 1].startswith('"') for row in (header, *below))
    bare = delimiter in " \t" and all(cell.isdigit() or is_word(cell) for cell in first)
    return (quoted or bare) and len(set(first)) == len(below) and any(row.cells[-1] for row in below)
