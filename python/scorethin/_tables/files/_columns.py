"""Deciding what a column of cells holds, and converting it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._cells import (
    EXACT_INTEGERS,
    ISO_DATE,
    MISSING,
    MISSING_AMONG_NUMBERS,
    TRUTH,
    Cell,
    as_text,
    parse_number,
    split_unit,
    tidy,
)


@dataclass(frozen=True)
class Kind:
    """Everything needed to convert a column's cells without looking at their neighbours."""

    holds: Literal["number", "truth", "date", "text", "empty"]
    missing: frozenset[str] = frozenset()  # lower-case spellings, besides the blank and --na-values
    decimal: str | None = None  # None: the cells do not tell
    unit: str = ""
    ambiguous: str | None = None  # a cell whose value depends on the decimal mark


class Column:
    """A column as its distinct tidy cells, so that each is examined once."""

    def __init__(self, cells: NDArray[Any], na_values: Sequence[str] | None) -> None:
        self.codes, distinct = pd.factorize(cells)
        declared = {tidy(value) for value in na_values or ()}
        self.na_values = na_values
        tidied = (tidy(cell) if isinstance(cell, str) else cell for cell in distinct.tolist())
        self.cells: list[Cell] = ["" if as_text(cell) in declared else cell for cell in tidied]

    def words(self, missing: Collection[str] = ()) -> list[str]:
        """The distinct cells that are text and not missing, in order of appearance."""
        return [cell for cell in self.cells if isinstance(cell, str) and cell and cell.lower() not in missing]

    def first_row(self, cell: Cell) -> int:
        return int(np.argmax(self.codes == self.cells.index(cell)))


class MisfitError(Exception):
    """A cell is not of its column's kind."""

    def __init__(self, cell: Cell) -> None:
        self.cell = cell


def infer_kind(column: Column, decimal: str | None) -> Kind:
    """`decimal` is the mark that the user declared, if any."""
    words = column.words(MISSING_AMONG_NUMBERS)
    has_floats = any(not isinstance(cell, str) for cell in column.cells)
    if not has_floats and not column.words(MISSING if column.na_values is None else ()):
        return Kind("empty", MISSING)
    if (words or has_floats) and (number := _number_kind(words, decimal)):
        return number
    if words and not has_floats:
        missing = MISSING_AMONG_NUMBERS - {"none"}  # yes, no and none are three answers
        if _are_truth_values(column.words(missing)):
            return Kind("truth", missing)
        if all(ISO_DATE.fullmatch(word) for word in words) and not _dates(words).hasnans:
            return Kind("date", MISSING_AMONG_NUMBERS)
    if column.na_values is not None:
        return Kind("text")
    return Kind("text", MISSING - {"na"} if _are_codes(column.words(MISSING)) else MISSING)


def convert(column: Column, kind: Kind) -> Any:
    """The column's values as an array. Raises MisfitError."""
    cells = [
        None if cell == "" or (isinstance(cell, str) and cell.lower() in kind.missing) else cell
        for cell in column.cells
    ]
    if kind.holds == "number":
        numbers = np.array([np.nan if cell is None else _number(cell, kind) for cell in cells], dtype=float)
        return without_missing_codes(numbers, column.na_values, kind.decimal)[column.codes]
    texts = [None if cell is None else as_text(cell) for cell in cells]
    if kind.holds == "text":
        return np.array([np.nan if text is None else text for text in texts], dtype=object)[column.codes]
    for text in filter(None, texts):
        fits = text.lower() in TRUTH if kind.holds == "truth" else ISO_DATE.fullmatch(text)
        if kind.holds == "empty" or not fits:
            raise MisfitError(text)
    if kind.holds == "truth":
        return pd.array([TRUTH[text.lower()] if text else None for text in texts], "boolean")[column.codes]
    dates = _dates(texts)
    for date, invalid in zip(texts, dates.isna(), strict=True):
        if date and invalid:
            raise MisfitError(date)
    return dates.to_numpy()[column.codes]


def without_missing_codes(
    numbers: NDArray[np.float64], na_values: Sequence[str] | None, decimal: str | None
) -> NDArray[np.float64]:
    """Compare by value, so that a declared -99 also covers -99.0."""
    codes = [code for text in na_values or () if (code := parse_number(text, decimal or ".")) is not None]
    return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def narrowed(values: Any) -> Any:
    """Plain integers or booleans, where a whole column allows it."""
    if values.dtype == "boolean":
        return values if values.isna().any() else values.to_numpy(bool)
    if values.dtype == float and (values == np.rint(values)).all() and (abs(values) < EXACT_INTEGERS).all():
        return values.astype(np.int64)
    return values


def _number_kind(words: list[str], declared: str | None) -> Kind | None:
    unit = split_unit(words[0])[1] if words else ""
    marks = [declared] if declared else [".", ","]
    ambiguous = None
    for word in words:
        values = {mark: value for mark in marks if (value := parse_number(word, mark, unit)) is not None}
        marks = list(values)
        if not marks or _is_long_integer(word):
            return None
        if ambiguous is None and len(marks) == 2 and values["."] != values[","]:
            ambiguous = word
    if len(marks) == 1:
        return Kind("number", MISSING_AMONG_NUMBERS, marks[0], unit)
    return Kind("number", MISSING_AMONG_NUMBERS, None, unit, ambiguous)


def _number(cell: Cell, kind: Kind) -> float:
    if not isinstance(cell, str):
        return cell
    value = parse_number(cell, kind.decimal or ".", kind.unit)
    undecided = kind.decimal is None and parse_number(cell, ",", kind.unit) not in (None, value)
    if value is None and kind.decimal is None:
        value = parse_number(cell, ",", kind.unit)
    if value is None or undecided or _is_long_integer(cell):
        raise MisfitError(cell)
    return value


def _is_long_integer(word: str) -> bool:
    """As floats, two such identifiers could become one."""
    return len(word) >= 16 and word.isascii() and word.isdigit() and float(word) >= EXACT_INTEGERS


def _are_truth_values(words: list[str]) -> bool:
    if not all(word.lower() in TRUTH for word in words):
        return False
    letters = {word.lower() for word in words if len(word) == 1}
    # A lone F, or N beside T, is more likely a code for something else.
    return letters in ({"y", "n"}, {"t", "f"}) or not letters or any(len(word) > 2 for word in words)


def _are_codes(words: list[str]) -> bool:
    """Among DE and ZA, or EU and APAC, NA is a place."""
    return all(re.fullmatch("[A-Z]{2,5}", word) for word in words) and any(len(word) == 2 for word in words)


def _dates(texts: Sequence[str | None]) -> pd.DatetimeIndex:
    parsed = pd.to_datetime(np.array(texts, dtype=object), format="ISO8601", errors="coerce")
    return parsed.as_unit("us")
