"""Deciding what each column holds from the evidence of all its cells, and converting it."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import MISSING, TRUTH, TYPED, parse_number
from .dates import is_period
from .evidence import Evidence, Reading, Words, is_dash, read_cell
from .options import ReadOptions


class Kind(NamedTuple):
    holds: Literal["number", "truth", "date", "time", "text", "empty"]
    missing: frozenset[str] = frozenset()  # Spellings besides the blank.
    reading: Reading = ("", "")
    doubt: Literal["", "mark", "order", "list"] = ""  # What the column's own cells leave open.


_PLAIN = Kind("number", reading=(".", ""))


def decide(columns: Sequence[Evidence], options: ReadOptions, delimiter: str) -> list[Kind]:
    """A column whose own cells do not show the decimal mark takes that of the others, if they agree."""
    kinds = [_own_kind(column, options) for column in columns]
    shown = {kind.reading[0] for kind in kinds if kind.holds == "number" and not kind.doubt} - {""}
    for position, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        if kind.doubt == "list" and ("." in shown or (delimiter == "," and not shown)):
            kinds[position] = _text(column, options)._replace(doubt="list")
    shown |= {"," for kind in kinds if kind.doubt == "list" and kind.holds == "number"}
    for position, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        if kind.doubt == "mark" and column.doubt:
            # Where the comma has another job, 1.234 is what it seems.
            marks = shown | {"."} if delimiter == "," and "," not in column.doubt[0] else shown
            if len(marks) == 1:
                kinds[position] = kind._replace(reading=(min(marks), kind.reading[1]))
            else:
                kinds[position] = Kind("text", kind.missing, kind.reading, "mark")
    return kinds


def _own_kind(column: Evidence, options: ReadOptions) -> Kind:
    gaps = frozenset(column.gaps)
    if column.has_plain_points and options.decimal_mark != ",":
        return _PLAIN
    if column.readings is None:
        is_empty = not (column.traits & {"dash"} or gaps - _text(column, options).missing)
        return Kind("empty") if is_empty else _text(column, options)
    ways, unit = {way for way, _ in column.readings}, next((unit for _, unit in column.readings), "")
    if marks := ways.intersection(options.decimal_mark or ".,"):
        if len(marks) == 2:
            return Kind("number", gaps, ("", unit), "mark" if column.doubt else "")
        is_list = marks == {","} and not options.decimal_mark and _are_lists(column)
        return Kind("number", gaps, (marks.pop(), unit), "list" if is_list else "")
    if "time" in ways and "clock" in column.traits:
        return Kind("time", gaps, ("time", ""))
    if orders := ways.intersection([options.date_order] if options.date_order else ["dmy", "mdy", "ymd"]):
        # Points between the parts are a habit of those who put the day first.
        if len(orders) > 1 and column.doubt and not re.match(r"\d\d?\.", column.doubt[0]):
            return _text(column, options)._replace(doubt="order")
        return Kind("date", gaps, (min(orders), ""))
    # Yes, no and none are three answers.
    if not column.presumed and "none" not in map(str.lower, gaps) and _are_truth_values(column):
        return Kind("truth", gaps)
    return _text(column, options)


def _text(column: Evidence, options: ReadOptions) -> Kind:
    missing = {gap for gap in column.gaps if gap.lower() in MISSING and options.na_values is None}
    words = [*column.levels, *(column.gaps - missing)] if missing else []
    # Among DE and ZA, or EU and APAC, NA is a place.
    if all(re.fullmatch("[A-Z]{2,5}", word) for word in words) and any(len(word) == 2 for word in words):
        missing = {gap for gap in missing if gap.lower() != "na"}
    return Kind("text", frozenset(missing))


def _are_truth_values(column: Evidence) -> bool:
    if not all(word.lower() in TRUTH for word in column.levels):
        return False
    letters = {word.lower() for word in column.levels if len(word) == 1}
    # A lone F, or N beside T, is more likely a code for something else.
    return letters in ({"y", "n"}, {"t", "f"}) or not letters or any(len(w) > 2 for w in column.levels)


def _are_lists(column: Evidence) -> bool:
    """Whether 1,2 may be two answers to one question. 1,5 and 2,5 are halves."""
    found = [re.fullmatch(r"(\d\d?),([1-9]\d?)", cell) for cell in column.levels if "," in cell]
    pairs = [(int(pair[1]), int(pair[2])) for pair in found if pair]
    return (
        column.largest < 100
        and len(pairs) == len(found) > 0
        and all(a != b <= column.largest + 2 and (a < b or column.largest < 6) for a, b in pairs)
        and not (all(b == 5 for _, b in pairs) and (len(pairs) > 1 or column.largest < 4))
    )


def was_presumed_wrongly(column: Evidence, kind: Kind) -> bool:
    if kind.holds == "number":
        return not column.presumed <= {"", kind.reading[0]}
    return kind.holds != "date" and bool(column.presumed)


def convert(run: Any, kind: Kind, options: ReadOptions) -> Any:
    """NumPy's numbers, dates or times, or Arrow's text or truth values."""
    if isinstance(run, Words):
        if kind.holds == "text":
            cells = pc.ascii_ltrim(run.distinct, TYPED)
            is_missing = pc.is_in(run.distinct, pa.array(["", *kind.missing]))
            return pc.if_else(is_missing, None, cells).cast(pa.large_string()).take(run.codes)
        values = [_value(cell, kind) for cell in run.distinct.to_pylist()]
        if kind.holds == "truth":
            return pa.array(values, pa.bool_()).take(run.codes)
        dtype = {"number": "float64", "date": "datetime64[us]", "time": "timedelta64[us]"}[kind.holds]
        run = np.array(values, dtype)[run.codes.to_numpy()]
    # By value, so that a declared -99 also covers -99.0.
    if kind.holds == "number" and (codes := missing_codes(options, kind.reading[0] or ".")):
        return np.where(np.isin(run, codes), np.nan, run)
    return run


def missing_codes(options: ReadOptions, mark: str = ".") -> list[float]:
    return [code for text in options.na_values or () if (code := parse_number(text, mark)) is not None]


def _value(cell: str, kind: Kind) -> Any:
    if not cell or cell in kind.missing:
        return None
    if is_dash(cell):
        return 0 if kind.holds == "number" else None
    if kind.holds == "truth":
        return TRUTH[cell.lower()]
    if kind.holds != "number":
        return read_cell(cell, set())[kind.reading]
    if cell.startswith(TYPED):
        return float(cell[1:])
    return parse_number(cell, kind.reading[0] or ".", kind.reading[1])


def remarks(column: Evidence, kind: Kind) -> Iterator[str]:
    """What the user should know about how the column was read."""
    if kind is _PLAIN:
        return
    if kind.holds == "text":
        yield from _remarks_on_text(column, kind)
        return
    for gap in sorted(gap for gap in column.gaps if gap.lower() not in MISSING):
        yield f"Read {gap!r} as missing (if it means zero or an answer, replace it in the file)"
    if kind.doubt == "mark" and column.doubt and kind.reading[0] not in column.doubt[0]:
        mark = "point" if kind.reading[0] == "," else "comma"
        yield f"Read the {mark} as a thousands separator, from other columns (see --decimal)"
    if kind.reading[1] == "%":
        yield "Read percentages as fractions, 5% as 0.05"
    if kind.holds == "truth" and not {word.lower() for word in column.levels} & {"true", "false"}:
        yield "Read yes and no as True and False"
    if "dash" in column.traits and kind.holds == "number":
        yield "Read the dash of the accounting format as 0 (--na-values '-' makes it missing)"
    if "leading zeros" in column.traits and len(column.readings or ()) == 2 and not column.doubt:
        yield "Read as numbers, though leading zeros suggest codes"
    yield from (remark for trait, remark in _TRAITS.items() if trait in column.traits)


_TRAITS = {
    "ledger": "Read (5) and 5- as negative numbers",
    "zone": "Converted times with a zone to UTC",
    "short year": "Read two-digit years as 1969 to 2068",
}


def _remarks_on_text(column: Evidence, kind: Kind) -> Iterator[str]:
    if kind.doubt == "order":
        yield "Kept dates as text, as the day could be the month (--date-order dmy or mdy settles it)"
    if kind.doubt == "list":
        yield "Kept cells such as '1,2' as text, as they look like lists of answers (see --decimal)"
    if column.levels and all(map(is_period, column.levels)):
        yield "Kept months, quarters or weeks as text, though they are dates, so each is a level"
    gaps = {(gap, gap in kind.missing) for gap in column.gaps}
    for word, is_missing in sorted(gaps | ({("NA", True)} if "bare NA" in column.traits else set())):
        if is_missing:
            yield f"Read {word!r} as missing (--na-values '' keeps it as a level)"
        else:
            yield f"Kept {word!r} as a level (--na-values {word!r} makes it missing)"
    words = {*column.levels, *column.gaps}
    if len({word.lower() for word in words}) < len(words):
        yield "Kept levels apart that differ only in upper and lower case"
    elif len({unicodedata.normalize("NFKC", word).rstrip(".") for word in words}) < len(words):
        yield "Kept levels apart that differ only in a final point or the form of a letter"
