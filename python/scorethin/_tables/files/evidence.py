"""What a run of a column's cells says about the column, and the form in which the cells wait."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .cells import (
    CURRENCY,
    EXACT_INTEGERS,
    LEDGER_NEGATIVE,
    MISSING_AMONG_NUMBERS,
    TYPED,
    parse_number,
    split_unit,
    tidy,
)
from .dates import read_date
from .options import DATE_ORDERS

MOST_LEVELS = 2000
_GAPS = pa.array(["", *MISSING_AMONG_NUMBERS])
_DASH = re.compile(rf" ?(?:{CURRENCY} *-|- +{CURRENCY}) *| - {{2,4}}")  # an accountant's zero
_COMMA_TO_POINT = bytes.maketrans(b",", b".")
_NUMERALS = re.compile(rb"[-+.,\de]*")
_MAY_BE_DASH = r"^ ?[^\d\s]{0,4} *-( \D*)?$"
_TO_FLOATS, _TO_DATES = pc.CastOptions.safe(pa.float64()), pc.CastOptions.safe(pa.timestamp("us"))
_MAY_CONVERT = re.compile(rb"(?i)[-+.,? #\dn]|inf|missing")
_ISO_START = re.compile(rb"\d{4}-\d\d-\d\d")
_UNTIDY = re.compile("[\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\ufeff]")

Reading = tuple[str, str]  # A decimal mark and a unit; or an order of day, month and year, or "time".


_POINT = {(".", "")}


class Words(NamedTuple):
    """Cells whose meaning waits for the rest of the column."""

    distinct: Any  # Tidy. Some may repeat.
    codes: Any


@dataclass(slots=True)
class Evidence:
    readings: set[Reading] | None = None  # Those that fit every value. None before the first.
    doubt: tuple[str, int] | None = None  # The first cell on which readings differ, and its line.
    levels: dict[str, None] = field(default_factory=dict)  # The first distinct cells of `Words`.
    gaps: set[str] = field(default_factory=set)  # Spellings that may mean missing.
    traits: set[str] = field(default_factory=set)
    presumed: set[str] = field(default_factory=set)  # How runs were converted at once: a mark, or "".
    largest: float = 0  # Infinite if a value is negative.

    @property
    def has_plain_points(self) -> bool:
        """Whether later numbers that pyarrow can parse have nothing to add."""
        return self.readings == _POINT and not (self.gaps or self.levels)

    def allow(self, readings: set[Reading] | None) -> None:
        if readings is not None:
            self.readings = readings if self.readings is None else self.readings & readings

    def add(self, later: "Evidence") -> None:
        self.allow(later.readings)
        self.doubt, self.largest = self.doubt or later.doubt, max(self.largest, later.largest)
        if len(self.levels) < MOST_LEVELS:
            self.levels = dict.fromkeys([*(self.levels | later.levels)][:MOST_LEVELS])
        self.gaps |= later.gaps
        self.traits |= later.traits
        self.presumed |= later.presumed


class Rules(NamedTuple):
    na_values: list[str]
    bare_na_is_missing: bool  # As in a file that quotes its words.
    padded: bool


def read_cell(cell: str, traits: set[str]) -> dict[Reading, Any]:
    if cell.startswith(TYPED):
        return dict.fromkeys([(".", ""), (",", "")], float(cell[1:]))
    bare, unit = split_unit(cell)
    if values := {(mark, unit): v for mark in ".," if (v := parse_number(cell, mark, unit)) is not None}:
        if LEDGER_NEGATIVE.fullmatch(bare):
            traits.add("ledger")
        elif cell.isdigit() and cell.startswith("0") and len(cell) > 1:
            traits.add("leading zeros")
        # As floats, two long identifiers could become one.
        return {} if cell.isdigit() and values[".", ""] >= EXACT_INTEGERS else values
    return {(order, ""): value for order, value in read_date(cell, traits).items()}


def examine(cells: Any, lines: NDArray[np.int64], rules: Rules, *, presume: bool) -> tuple[Any, Evidence]:
    """Values, if `presume` allows and pyarrow converts the cells as they stand. Otherwise `Words`."""
    if cells.type == pa.float64():
        values = cells.to_numpy(zero_copy_only=False)
        # Without a reading, the column is read again as words: it may hold long identifiers.
        return values, Evidence(set() if (values >= EXACT_INTEGERS).any() else _POINT, presumed={"."})
    if presume and (found := _at_once(cells, lines, rules)):
        return found
    evidence = Evidence()
    if cells.null_count:
        evidence.traits |= {"bare NA"} if rules.bare_na_is_missing else set()
        cells = cells.fill_null("" if rules.bare_na_is_missing else "NA")
    if len(cells) > MOST_LEVELS and _is_free_text(cells[:100].to_pylist()):
        distinct, codes = cells, pa.array(np.arange(len(cells), dtype=np.int32))  # Not worth hashing.
    else:
        distinct, codes = (encoded := cells.dictionary_encode()).dictionary, encoded.indices
    distinct = _tidied(distinct, rules, evidence.traits)
    short = distinct.filter(pc.less(pc.binary_length(distinct), 12))
    evidence.gaps = set(short.filter(pc.is_in(pc.utf8_lower(short), _GAPS)).to_pylist()) - {""}
    for start in range(0, len(distinct), MOST_LEVELS):
        if evidence.readings == set() and len(evidence.levels) >= MOST_LEVELS:
            break
        batch = distinct[start : start + MOST_LEVELS].to_pylist()
        passed = {"", *evidence.gaps, *(filter(is_dash, batch) if "dash" in evidence.traits else ())}
        if len(evidence.levels) < MOST_LEVELS:
            evidence.levels |= dict.fromkeys(cell.lstrip(TYPED) for cell in batch if cell not in passed)
        for code, cell in enumerate(batch, start):
            if evidence.readings == set():
                break
            if cell not in passed:
                values = read_cell(cell, evidence.traits)
                evidence.allow(set(values))
                if (number := values.get((",", ""))) is not None:
                    evidence.largest = max(evidence.largest, number) if number >= 0 else np.inf
                if evidence.doubt is None and len(set(values.values())) > 1:
                    evidence.doubt = cell, int(lines[np.argmax(codes.to_numpy() == code)])
    evidence.levels = dict.fromkeys(islice(evidence.levels, MOST_LEVELS))
    return Words(distinct, codes), evidence


def _is_free_text(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and not any(read_cell(tidy(cell), set()) for cell in cells[:3])


def is_dash(cell: str) -> bool:
    return cell.startswith(TYPED) and "-" in cell and not any(map(str.isdigit, cell))


def _bytes(cells: Any) -> tuple[bytes, NDArray[np.int32]]:
    """All the cells' text, and where each begins."""
    _, offsets, data = cells.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return b"" if data is None else data.to_pybytes()[: bounds[-1]], bounds


def _tidied(distinct: Any, rules: Rules, traits: set[str]) -> Any:
    data = _bytes(distinct)[0]
    text = "" if data.isascii() else data.decode()
    declared = set(rules.na_values)

    def tidied(cell: str) -> str:
        if (_DASH.fullmatch(cell) or (cell == " - " and not rules.padded)) and tidy(cell) not in declared:
            traits.add("dash")
            return TYPED + tidy(cell)
        return "" if tidy(cell).lstrip(TYPED) in declared else tidy(cell)

    has_dash = b"-" in data and pc.any(pc.match_substring_regex(distinct, _MAY_BE_DASH)).as_py()
    if has_dash or declared or _UNTIDY.search(text) or not unicodedata.is_normalized("NFC", text):
        return pa.array(map(tidied, distinct.to_pylist()), pa.string(), size=len(distinct))
    return pc.utf8_trim_whitespace(distinct)


def _at_once(cells: Any, lines: NDArray[np.int64], rules: Rules) -> tuple[Any, Evidence] | None:
    data, bounds = _bytes(cells)
    if not _MAY_CONVERT.match(data):
        return None
    if not rules.na_values and (found := _convert(cells, data, bounds, lines)):
        return found
    if b"- " in data:  # It may be an accountant's zero.
        return None
    cells = pc.ascii_trim_whitespace(cells)
    is_gap = pc.is_in(pc.ascii_lower(cells), _GAPS)
    gaps = set(cells.filter(is_gap).unique().to_pylist()) - {"", *rules.na_values}
    cells = pc.if_else(pc.or_(is_gap, pc.is_in(cells, pa.array(rules.na_values, pa.string()))), "", cells)
    if found := _convert(cells, *_bytes(cells), lines):
        found[1].gaps = gaps
    return found


def _convert(
    cells: Any, data: bytes, bounds: NDArray[np.int32], lines: NDArray[np.int64]
) -> tuple[Any, Evidence] | None:
    mark = "," if b"," in data else "." if b"." in data else ""
    if not data or (mark == "," and b"." in data):
        return None
    filled = bounds[1:] > bounds[:-1]
    if mark == "," or not filled.all():
        valid = pa.py_buffer(np.packbits(filled, bitorder="little"))
        pointed = pa.py_buffer(data.translate(_COMMA_TO_POINT) if mark == "," else data)
        cells = pa.StringArray.from_buffers(len(cells), pa.py_buffer(bounds), pointed, valid)
    with suppress(pa.ArrowInvalid):
        target = _TO_DATES if _ISO_START.match(data) else _TO_FLOATS
        if not _NUMERALS.fullmatch(data, 0, 200):  # Each cell that fails is slow, so few are tried first.
            pc.call_function("cast", [cells[:20]], target)
        values = pc.call_function("cast", [cells], target).to_numpy(zero_copy_only=False)
        if values.dtype.kind == "M":
            return values, Evidence({(order, "") for order in DATE_ORDERS}, presumed={""})
        if evidence := _weigh(values, data, bounds, mark, lines):
            return values, evidence
    return None


def _weigh(
    values: NDArray[np.float64], data: bytes, bounds: NDArray[np.int32], mark: str, lines: NDArray[np.int64]
) -> Evidence | None:
    """What `read_cell` would find in these numbers. None if it has to look."""
    high, low = values[values.argmax()], values[values.argmin()]
    if high != high:
        high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    may_be_list = mark == "," and 0 <= low <= high < 100 and b",0" not in data
    if not -EXACT_INTEGERS < low <= high < EXACT_INTEGERS or may_be_list:
        return None
    largest = high if low >= 0 and not mark else np.inf
    evidence = Evidence({(mark, "")}, presumed={mark}, largest=largest)
    # Only a cell such as 1.234 or 123.456 can be read with the other mark.
    first = data[: bounds[1]]
    if mark and mark.encode() in first and first[-4:-3] != mark.encode():
        return evidence
    codes, starts, ends = np.frombuffer(data, np.uint8), bounds[:-1], bounds[1:]
    if mark:
        grouped = (codes.take(ends - 4, mode="clip") == ord(mark)) & (ends - starts > 4)
        grouped &= (abs(values) >= 1) & (abs(values) < 1000)
        if np.count_nonzero(codes == ord(mark)) > np.count_nonzero(grouped):
            return evidence
        row = int(grouped.argmax())
        evidence.doubt = data[starts[row] : ends[row]].decode(), int(lines[row])
    evidence.readings = {(".", ""), (",", "")}
    if np.count_nonzero((codes.take(starts, mode="clip") == ord("0")) & (ends - starts > 1)):
        evidence.traits.add("leading zeros")
    return None if mark and (evidence.traits or b"e" in data or b"E" in data) else evidence
