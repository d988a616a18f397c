"""Reading CSV and TSV, whole or in chunks."""

import io
import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError

from ._cells import parse_number, tidy
from ._clean import Grid, choose_columns, clean, describe_ambiguity, settle_kinds, text_columns
from ._columns import Column, Kind, MisfitError, convert, without_missing_codes
from ._encoding import detect_encoding, to_utf8
from ._footer import check_last_row
from ._header import Row, column_names, find_header
from ._options import ReadOptions, Usage, check_column_count
from ._records import checked_records, detect_delimiter, head_rows, split_columns, usual_width

_HEAD_LINES = 200
_FEWEST_HEAD_LINES = 12
_HEAD_BYTES = 1 << 18


@dataclass(frozen=True)
class Layout:
    """What the first lines of a file say about the rest."""

    delimiter: str
    names: tuple[str, ...]  # one per field, "" where there is none
    header_width: int  # fields past this come from trailing delimiters and must be blank
    first_line: int  # the line after the header


@dataclass(frozen=True)
class CsvPlan:
    """A dialect and column kinds, fixed from the head of a file. It can be pickled."""

    encoding: str
    data_offset: int  # the byte at which the rows begin
    layout: Layout
    kinds: dict[int, Kind]  # of the columns to return, by position
    options: ReadOptions
    notes: tuple[str, ...]


def read_delimited(data: bytes, options: ReadOptions, usage: Usage, notes: list[str]) -> pd.DataFrame:
    text = to_utf8(data, detect_encoding(data, options.encoding, notes))
    layout, sample = _detect_layout(text, options, notes)
    columns = text_columns(sample, options)
    kinds = settle_kinds(sample, columns, options.decimal_mark)
    marks = frozenset(kind.decimal for kind in kinds.values() if kind.decimal)
    # The slower cell-by-cell route takes every column that needs a decision or a note.
    decimal = _sole_mark(kinds.values(), layout)
    plain = {position for position, kind in kinds.items() if _is_plain(columns[position], kind, decimal)}
    grid = _split(_body(text, layout), layout, plain, decimal, options.skip_footer or 0, notes)
    if not grid.lines.size:
        raise InputError(f"--skip-footer {options.skip_footer} leaves no rows.")
    # Whole numbers say nothing about the decimal mark.
    shown = any(cells.dtype == float and np.any(abs(np.modf(cells)[0]) > 0) for cells in grid.columns)
    return clean(replace(grid, marks_seen=marks if shown else frozenset()), options, usage, notes)


def detect_csv(
    head: bytes,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    *,
    columns: Collection[str] | None = None,
    exclude: Collection[str] = (),
) -> CsvPlan:
    """Fix the dialect and the kinds of the columns in use from a file's first (uncompressed) bytes.

    The last line of `head` is taken to be incomplete unless it has a line end.
    """
    notes: list[str] = []
    head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]
    encoding = detect_encoding(head, options.encoding, notes)
    if encoding.startswith(("utf-16", "utf-32")):
        raise InputError(f"A {encoding} file cannot be split into chunks of lines. Save it as UTF-8.")
    text = to_utf8(head, encoding)
    layout, _ = _detect_layout(text, options, notes)
    body = _body(text, layout)
    if body.count(b'"') % 2:  # the head may end inside a quoted cell
        whole = re.match(rb'(?:(?:[^"\n]++|"[^"]*+")*+\n)*+', body)
        body = whole[0] if whole and whole[0] else body
    grid = _split(body, layout, (), None, options.skip_footer or 0, notes)
    cells = text_columns(grid, options)
    kinds = settle_kinds(grid, cells, options.decimal_mark)
    usage = Usage(columns, exclude)
    kept = {p for p, name in choose_columns(grid, cells, kinds, usage, notes).items() if name in usage}
    # A column that is blank so far stays in the plan, so that a later value is noticed.
    kept |= {p for p, name in enumerate(layout.names) if name and name in usage and kinds[p].holds == "empty"}
    offset = sum(map(len, head.splitlines(keepends=True)[: layout.first_line - 1]))
    return CsvPlan(encoding, offset, layout, {p: kinds[p] for p in sorted(kept)}, options, tuple(notes))


def parse_csv_chunk(chunk: bytes, plan: CsvPlan, *, first_line: int = 1, last: bool = False) -> pd.DataFrame:
    """Parse whole records from at or after `plan.data_offset`.

    Every chunk has the same dtypes: float64, boolean, datetime64[us] or text. A cell that contradicts
    the plan is an error, whose line is counted from `first_line`. `last` marks the file's final chunk.
    """
    options, layout = plan.options, replace(plan.layout, first_line=first_line)
    decimal = _sole_mark(plan.kinds.values(), layout)
    numeric = {p for p, kind in plan.kinds.items() if kind.holds == "number" and not kind.unit}
    footer = (options.skip_footer or 0) if last else 0
    grid = _split(to_utf8(chunk, plan.encoding), layout, numeric, decimal, footer, [])
    if last and options.skip_footer is None and grid.lines.size:
        check_last_row(grid.columns, grid.where(-1))
    text = pd.Series([""]).dtype  # object in pandas 2, str in pandas 3
    values = {}
    for position, kind in plan.kinds.items():
        name, cells = layout.names[position], grid.columns[position]
        if cells.dtype != object:
            values[name] = pd.Series(without_missing_codes(cells, options.na_values, decimal))
            continue
        column = Column(cells, options.na_values)
        try:
            converted = convert(column, kind)
        except MisfitError as misfit:
            where = grid.where(column.first_row(misfit.cell))
            raise InputError(_describe_misfit(name, where, str(misfit.cell), kind)) from None
        if kind.holds != "empty":
            values[name] = pd.Series(converted, dtype=text if kind.holds == "text" else None)
    return pd.DataFrame(values)


def _detect_layout(text: bytes, options: ReadOptions, notes: list[str]) -> tuple[Layout, Grid]:
    """The layout, and the first rows as a sample."""
    lines = _head_lines(text, options.header_row or 1)
    delimiter = options.field_separator
    if lines and (declared := re.fullmatch(rb'"?sep=([ -~\t])"?[,;\t ]*\n?', lines[0], re.IGNORECASE)):
        delimiter = delimiter or declared[1].decode()
        lines[0] = b"\n"
    if delimiter is None:
        start = (options.header_row or 1) - 1
        delimiter = detect_delimiter(lines[start : start + 50])
    # Skipped lines are not parsed: a title may hold a stray quote.
    skipped = (options.header_row or 1) - 1
    rows = head_rows(lines[skipped:], delimiter, skipped + 1)
    check_column_count(max((len(row.cells) for row in rows), default=0))
    index = find_header(rows, options.header_row, "line", notes)
    header, below = rows[index], rows[index + 1 :]
    names = column_names(header)
    width = usual_width(below)
    if width == len(names) + 1 and _has_row_names(header, below, lines):
        names.insert(0, "")
    header_width = len(names)
    if width < max(position for position, name in enumerate(names) if name) + 1 or any(
        len(row.cells) == header_width for row in below
    ):
        width = header_width
    names = (names + [""] * width)[:width]
    below = [row for row in below if len(row.cells) == width]
    layout = Layout(delimiter, tuple(names), header_width, rows[index + 1].number)
    cells = np.array([row.cells for row in below], dtype=object).reshape(len(below), width)
    numbers = np.array([row.number for row in below], dtype=np.int64)
    return layout, Grid(names, list(cells.T), numbers, comma_separated=delimiter == ",")


def _head_lines(text: bytes, header_row: int) -> list[bytes]:
    lines: list[bytes] = []
    size = filled = 0
    for line in io.BytesIO(text):
        lines.append(line)
        if len(lines) == 1:
            check_column_count(max(line.count(mark) for mark in b",;\t|") + 1)
        if len(lines) >= header_row and line.strip(b",;\t \n"):
            size, filled = size + len(line), filled + 1
        if filled >= _HEAD_LINES or (filled >= _FEWEST_HEAD_LINES and size > _HEAD_BYTES):
            break
    return lines


def _has_row_names(header: Row, below: list[Row], lines: list[bytes]) -> bool:
    """R's write.table quotes its row names and gives them no place in the header."""
    return (
        all(lines[row.number - 1].startswith(b'"') for row in (header, *below))
        and len({row.cells[0] for row in below}) == len(below)
        and any(row.cells[-1] for row in below)
    )


def _body(text: bytes, layout: Layout) -> bytes:
    file = io.BytesIO(text)
    for _ in range(layout.first_line - 1):
        file.readline()
    return file.read()


def _split(
    body: bytes, layout: Layout, numeric: Collection[int], decimal: str | None, footer: int, notes: list[str]
) -> Grid:
    delimiter, width = layout.delimiter, len(layout.names)
    body, lines = checked_records(body, delimiter, width, layout.first_line, footer, notes)
    numeric = {position for position in numeric if position < layout.header_width}
    columns = split_columns(body, delimiter, width, numeric, decimal)
    for surplus in columns[layout.header_width :]:
        for line, cell in zip(lines, surplus, strict=True):
            if tidy(cell):
                raise InputError(
                    f"Line {line} has {width} fields but the header has {layout.header_width}, split at "
                    f"{delimiter!r}. Name every column, quote any value that holds the delimiter, "
                    "or check --delimiter and --header-row."
                )
    return Grid(layout.names, columns, lines, comma_separated=delimiter == ",")


def _sole_mark(kinds: Collection[Kind], layout: Layout) -> str | None:
    marks = {kind.decimal for kind in kinds if kind.holds == "number"}
    return marks.pop() if len(marks) == 1 and layout.delimiter not in marks else None


def _is_plain(column: Column, kind: Kind, decimal: str | None) -> bool:
    unusual = re.compile(r"^0\d|[ ']|" + ("," if decimal == "." else r"\." if decimal else "[.,]"))
    return (
        kind.holds == "number" and not kind.unit and not any(map(unusual.search, column.words(kind.missing)))
    )


def _describe_misfit(name: str, where: str, cell: str, kind: Kind) -> str:
    readings = {parse_number(cell, mark, kind.unit) for mark in ".,"}
    if kind.holds == "number" and kind.decimal is None and len(readings - {None}) == 2:
        return describe_ambiguity(name, where, cell, kind.unit)
    held = {"number": "numbers", "truth": "yes and no", "date": "dates", "empty": "no values"}[kind.holds]
    return (
        f"Column {name!r}, {where}: {cell!r} does not fit, as the start of the file has {held} there. "
        "Correct it, list it in --na-values, check --decimal, or leave the column out with --exclude."
    )
