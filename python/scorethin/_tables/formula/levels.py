"""Count a factor's levels, and catch columns that only look like factors or measurements."""

import functools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError, TooLargeError
from scorethin._tables.columns import Array, Column, Kind

from .limits import MAX_LEVELS
from .names import quote

Level = str | int | float | bool

# As people write numbers: with separators, a decimal comma, a currency or a percent sign.
_NUMBER = re.compile(r"\s*[-+]?[$€£]?[.,]?\d[\d.,']*(?:[eE][-+]?\d+)?\s*%?\s*")
_WITH_UNIT = re.compile(r"\s*[-+]?\d[\d.,]*\s*((?:[^\W\d]|°)[^\d\s]{0,11})\s*")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\s*(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}"
    rf"|(?:\d\d?\W?{_MONTH}\W?|{_MONTH}\.? \d\d?,? )(?:\d\d){{1,2}})(?:[ T:].*)?"
)
_ID_NAME = re.compile(r"(?i:(?:^|[\W_])(?:id|key|index|row|rownames|obs)$|^id[\W_]|^unnamed: )|[a-z]I[dD]$")
_SUBJECT_NAME = re.compile(
    r"(?i:(?:^|[\W_])id(?:$|[\W_])|^(?:subj(?:ect)?|patient|participant|person|respondent|pid|hhid|userid)"
    r"[\W_]?(?:id|no|nr|number)?$)|[a-z]I[dD]$"
)
_FEW_LEVELS = 10


def to_level(value: Any) -> Level:
    """A label as a builtin. 1.0 is 1, as one missing value makes pandas read integers as floats."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if type(value) in (str, int, float, bool) else str(value)


def factorize(column: Column) -> tuple[Array, list[Level]]:
    """Each row's code, and the levels in order of first appearance."""
    codes, labels = column.factorized
    return codes, [to_level(label) for label in labels]


def crossed(columns: Sequence[Column]) -> Array:
    """One label for each combination of the columns' values, the same in every partition."""
    if len(columns) == 1:
        return np.array(columns[0].values)
    texts = [
        np.array([repr(level) for level in levels], object)[codes]
        for codes, levels in map(factorize, columns)
    ]
    return functools.reduce(lambda left, right: left + ", " + right, texts)


@dataclass(frozen=True)
class Tally:
    kind: Kind
    counts: Counter[Level]
    first_rows: dict[Level, int]
    declared: tuple[Level, ...] | None

    @classmethod
    def of(cls, column: Column, positions: Array, frequency: Array | None = None) -> "Tally":
        codes, levels = factorize(column)
        first, sizes = np.full(len(levels), len(codes)), np.bincount(codes, frequency).astype(np.int64)
        np.minimum.at(first, codes, np.arange(len(codes)))
        counts = Counter(dict(zip(levels, sizes.tolist(), strict=True)))
        declared = tuple(map(to_level, column.values.categories)) if column.kind == "category" else None
        return cls(column.kind, counts, dict(zip(levels, positions[first].tolist(), strict=True)), declared)

    def merge(self, other: "Tally", rows_before: int) -> "Tally":
        first_rows = {level: rows_before + row for level, row in other.first_rows.items()} | self.first_rows
        if self.declared == other.declared:
            return Tally(self.kind, self.counts + other.counts, first_rows, self.declared)
        return Tally("text", self.counts + other.counts, first_rows, None)

    def levels(self) -> list[Level]:
        if self.declared is not None:
            return [level for level in self.declared if level in self.counts]
        return sorted(self.counts, key=lambda level: (isinstance(level, str), level))

    def words(self) -> list[Level]:
        return [level for level in self.counts if not _NUMBER.fullmatch(str(level))]

    def example(self, level: Level) -> str:
        return f"{level!r} in row {self.first_rows[level]}"

    def check_size(self, label: str) -> None:
        if len(self.counts) > MAX_LEVELS:
            raise TooLargeError(
                f"The factor {label!r} has {len(self.counts):,} levels or more; the limit is "
                f"{MAX_LEVELS:,}. Merge its rare levels, or pass it as clusters=."
            )


def not_numbers(name: str, column: Column, positions: Array) -> InputError:
    if column.kind == "date":
        return InputError(
            f"Column {name!r} holds dates or times. Write days({quote(name)}) to make it a number."
        )
    tally = Tally.of(column, positions)
    example = tally.example((tally.words() or list(tally.counts))[0])
    return InputError(f"Column {name!r} must hold numbers, but has the label {example}.")


def check_factor(name: str, tally: Tally, *, swept: bool) -> str | None:
    """Refuse a column that should not become a factor unless C() asks for it, or return a note."""
    term, n_rows, n_levels = quote(name), tally.counts.total(), len(tally.counts)
    write = f"write . - {term} + " if swept else "write "
    as_factor = f"{write}C({term}) to make it a factor"
    leave_out = f"Leave it out with . - {term}" if swept else "Leave it out"
    is_text = tally.kind == "text"
    if tally.kind == "date" or (
        swept and is_text and sum(bool(_DATE.fullmatch(str(v))) for v in tally.counts) >= 0.8 * n_levels
    ):
        raise InputError(
            f"Column {name!r} holds dates or times. {leave_out}, {write}days({term}) to make it a number, "
            f"or {as_factor}."
        )
    words = tally.words() if is_text else list(tally.counts)
    n_numbers, word_rows = n_levels - len(words), sum(tally.counts[word] for word in words)
    if words and n_numbers and (word_rows <= 0.1 * n_rows or n_numbers >= 4 * len(words)):
        raise InputError(
            f"Column {name!r} holds numbers, but also the text {tally.example(words[0])}. Correct it or "
            f"mark it as missing and convert the column to numbers, or {as_factor}."
        )
    if is_text and n_levels > _FEW_LEVELS:
        units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, map(str, tally.counts))}
        if len(units) == 1 and None not in units:
            raise InputError(
                f"Column {name!r} holds numbers with a unit, such as {tally.example(words[0])}. "
                f"Remove the unit from the cells, or {as_factor}."
            )
    if not words and n_levels > _FEW_LEVELS:
        example = tally.example(next(iter(tally.counts)))
        raise InputError(
            f"Column {name!r} holds numbers stored as text, such as {example}."
            f" {leave_out} if it is an identifier, convert it to numbers (in a file, look for a row of"
            f" units or another stray word), or {as_factor}."
        )
    if swept and n_levels > _FEW_LEVELS and n_levels >= 0.9 * n_rows:
        raise InputError(
            f"Column {name!r} looks like an identifier: it has {n_levels:,} different labels in "
            f"{n_rows:,} rows. {leave_out}, or {as_factor}."
        )
    if swept and n_levels > _FEW_LEVELS and (_SUBJECT_NAME.search(name) or 80 < n_rows <= 4 * n_levels):
        return _subject_note(name)
    return None if words else f"Column {name!r} holds numbers stored as text, and is used as a factor."


def _subject_note(name: str) -> str:
    return (
        f"Column {name!r} looks like an identifier with several rows each, and . made it a predictor. Those "
        f"rows may be dependent: pass it as clusters=. To leave it out, write . - {quote(name)}"
    )


@dataclass(frozen=True)
class Serial:
    """Evidence that a column of whole numbers only numbers the rows, or their subjects."""

    low: float
    high: float
    n_rows: int
    repeats: bool

    @classmethod
    def of(cls, name: str, column: Column) -> "Serial | None":
        values = column.values
        if values.dtype.kind == "b" or not all(float(v).is_integer() for v in values[:3]):
            return None
        if (is_subject := bool(_SUBJECT_NAME.search(name))) or _ID_NAME.search(name):
            is_serial = pd.Index(values.astype(np.float64)).is_unique
        else:
            is_serial = all((head[1:] > head[:-1]).all() for head in (values[:10], values))
        if not (is_serial or is_subject):
            return None
        return cls(float(values.min()), float(values.max()), len(values), not is_serial)

    def merge(self, other: "Serial") -> "Serial":
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Serial(low, high, self.n_rows + other.n_rows, self.repeats or other.repeats)

    def note(self, name: str, n_dropped: int) -> str | None:
        span = self.high - self.low + 1
        if _SUBJECT_NAME.search(name) and span > _FEW_LEVELS and (self.repeats or span < self.n_rows):
            return _subject_note(name)
        is_counter = span <= self.n_rows + n_dropped
        if span >= self.n_rows > _FEW_LEVELS and (is_counter or _ID_NAME.search(name)):
            return (
                f"Column {name!r} looks like an identifier or a row number, and . made it a predictor. "
                f"To leave it out, write . - {quote(name)}"
            )
        return None
