"""From a grid of cells to a DataFrame, the same way for delimited text and for sheets."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scorethin._base.errors import InputError

from ._cells import LEDGER_NEGATIVE, MISSING_AMONG_NUMBERS, parse_number
from ._columns import Column, Kind, convert, infer_kind, narrowed, without_missing_codes
from ._footer import TOTAL_LABEL, check_header_is_not_repeated, check_last_row, check_last_row_is_no_sum
from ._header import repeated_names
from ._options import ReadOptions, Usage, listed


@dataclass(frozen=True)
class Grid:
    """The cells below the header. A column of floats is already parsed; any other holds objects."""

    names: Sequence[str]  # "" where the header has none
    columns: Sequence[NDArray[Any]]
    lines: NDArray[np.int64]  # each row's number in the file
    place: str = "line"
    marks_seen: frozenset[str] = frozenset()  # decimal marks of the columns already parsed
    comma_separated: bool = False

    def where(self, row: int) -> str:
        return f"{self.place} {self.lines[row]}"


def settle_kinds(grid: Grid, columns: dict[int, Column], declared: str | None) -> dict[int, Kind]:
    """A column whose own cells do not show the decimal mark takes that of the others, if they agree."""
    kinds = {position: infer_kind(column, declared) for position, column in columns.items()}
    marks = grid.marks_seen | {kind.decimal for kind in kinds.values() if kind.decimal}
    for position, kind in kinds.items():
        if kind.holds != "number" or kind.decimal:
            continue
        candidates = set(marks)
        if grid.comma_separated and "," not in (kind.ambiguous or ""):
            candidates.add(".")  # the comma has another job, so 1.234 is what it seems
        if len(candidates) == 1:
            kinds[position] = replace(kind, decimal=candidates.pop())
    return kinds


def clean(grid: Grid, options: ReadOptions, usage: Usage, notes: list[str]) -> pd.DataFrame:
    check_header_is_not_repeated(grid.columns, grid.names, grid.lines, grid.place)
    if options.skip_footer is None:
        check_last_row(grid.columns, grid.where(-1))
    columns = text_columns(grid, options)
    kinds = settle_kinds(grid, columns, options.decimal_mark)
    values = {}
    for position, name in choose_columns(grid, columns, kinds, usage, notes).items():
        if position in columns:
            converted = convert(columns[position], kinds[position])
        else:
            converted = without_missing_codes(
                grid.columns[position], options.na_values, min(grid.marks_seen, default=None)
            )
        values[name] = narrowed(converted)
    if options.skip_footer is None:
        check_last_row_is_no_sum(values, grid.where(-1))
    frame = pd.DataFrame(values)
    frame.attrs["left_out"] = tuple(name for name in grid.names if name and name not in values)
    return frame


def text_columns(grid: Grid, options: ReadOptions) -> dict[int, Column]:
    return {
        position: Column(cells, options.na_values)
        for position, cells in enumerate(grid.columns)
        if cells.dtype == object
    }


def choose_columns(
    grid: Grid, columns: dict[int, Column], kinds: dict[int, Kind], usage: Usage, notes: list[str]
) -> dict[int, str]:
    """The names of the columns to keep, by position. Unused ambiguous ones become text in `kinds`."""
    repeated = repeated_names(grid.names, usage)
    filled = [p for p in range(len(grid.names)) if p not in kinds or kinds[p].holds != "empty"]
    remarks: dict[str, list[str]] = defaultdict(list)
    for position, kind in kinds.items():
        if kind.holds == "empty" and grid.names[position] and grid.names[position] in usage:
            remarks["Left out, because there are no values"].append(grid.names[position])
    chosen = {}
    for position in filled:
        name = grid.names[position]
        if not name:
            if position == filled[0] and pd.Index(grid.columns[position]).is_unique:
                notes.append("Left out the first column, which has no name, as row names. Name it to use it.")
            else:
                notes.append(f"Left out column {position + 1}, which has no name. Name it to use it.")
            continue
        if name in repeated:
            continue
        chosen[position] = name
        if position not in kinds:
            continue
        column, kind = columns[position], kinds[position]
        if kind.ambiguous and not kind.decimal:
            if name in usage:
                where = grid.where(column.first_row(kind.ambiguous))
                raise InputError(describe_ambiguity(name, where, kind.ambiguous, kind.unit))
            kinds[position] = Kind("text", kind.missing)
        elif name in usage:
            for remark in _remarks(column, kind):
                remarks[remark].append(name)
    notes.extend(f"{remark}: {listed(names)}." for remark, names in remarks.items())
    if not chosen:
        raise InputError("No column has both a name and values. Check --header-row and --delimiter.")
    return chosen


def describe_ambiguity(name: str, where: str, cell: str, unit: str) -> str:
    point, comma = (parse_number(cell, mark, unit) for mark in ".,")
    return (
        f"Column {name!r}, {where}: {cell!r} could be {point:g} or {comma:g}, and the file does not settle "
        "which. Pass --decimal . for the first or --decimal , for the second."
    )


def _remarks(column: Column, kind: Kind) -> list[str]:
    words = column.words()
    remarks = []
    if kind.holds == "number":
        if kind.ambiguous and kind.decimal and kind.decimal not in kind.ambiguous:
            mark = "point" if kind.decimal == "," else "comma"
            remarks.append(f"Read the {mark} as a thousands separator, from other columns (see --decimal)")
        if kind.unit == "%":
            remarks.append("Read percentages as fractions, 5% as 0.05")
        if any(map(LEDGER_NEGATIVE.fullmatch, column.words(kind.missing))):
            remarks.append("Read (5) and 5- as negative numbers")
        if any(re.fullmatch(r"0\d+", word) for word in words):
            remarks.append("Read as numbers, though leading zeros suggest codes")
    if kind.holds == "truth" and not {word.lower() for word in words} & {"true", "false"}:
        remarks.append("Read yes and no as True and False")
    if kind.holds == "text":
        for word in sorted({word for word in words if word.lower() in MISSING_AMONG_NUMBERS}):
            if word.lower() in kind.missing:
                remarks.append(f"Read {word!r} as missing (--na-values '' keeps it as a level)")
            else:
                remarks.append(f"Kept {word!r} as a level (--na-values {word!r} makes it missing)")
        if len({word.lower() for word in words}) < len(set(words)):
            remarks.append("Kept levels apart that differ only in upper and lower case")
        elif len({unicodedata.normalize("NFKC", word).rstrip(".") for word in words}) < len(set(words)):
            remarks.append("Kept levels apart that differ only in a final point or the form of a letter")
        if any(TOTAL_LABEL.fullmatch(word) for word in words):
            remarks.append("Kept rows labelled as totals, which count as observations")
    return remarks
