"""How to read an outcome, decided once from what all its rows hold, in however many partitions."""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scorethin._base.checks import listing
from scorethin._base.classes import NO_CLASSES, Classes
from scorethin._base.errors import InputError
from scorethin._base.labels import Label
from scorethin._base.notes import Note, Notes, Rank
from scorethin._base.types import Floats

_MOST_LABELS = 1_000
_ROUNDING = 2.0**-26  # The tolerance of R's survival package: the root of the machine's precision.
_LAST_DIGITS = 2.0**-42


@dataclass(frozen=True)
class Coding:
    """Rows have the same summary under equal codings."""

    event: Any = None  # A binary outcome's label. None if y holds numbers.
    classes: Classes = NO_CLASSES  # Of a multinomial outcome.
    may_be_shares: bool = False  # No count of successes is above 1, though a count of trials is.
    one_is_censored: bool = False
    several_events: bool = False
    span: float = field(default=0.0, compare=False)  # Of the survival times.

    @property
    def notes(self) -> Notes:
        text = "The status is coded 1 and 2, so 2 was read as the event and 1 as censoring, as in R."
        return (Note(Rank.READING, text),) if self.one_is_censored else ()


class Evidence(Protocol):
    """What some rows say about the coding. Its size does not grow with theirs."""

    def merge(self, other: Any) -> "Evidence": ...

    def decide(self, any_real: bool) -> Coding: ...


def join_labels(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Both arrays in one, without turning numbers into text or long integers into floats."""
    return np.concatenate([first, second], dtype=None if first.dtype.kind == second.dtype.kind else object)


def _numbers(values: NDArray[Any]) -> NDArray[Any]:
    """With NaN for anything else, which the encoding will name."""
    if values.dtype.kind in "biuf":
        return values
    coded = [value.code if isinstance(value, Label) else value for value in values]
    return np.asarray(pd.to_numeric(np.array(coded, dtype=object), errors="coerce"), float)


class Labels(NamedTuple):
    """Of a binary outcome. The later of two labels is the event, as in R."""

    values: NDArray[Any]  # Few, and judged as all would be.
    declared: list[Any] | None

    @classmethod
    def of(cls, y: NDArray[Any], declared: list[Any] | None) -> "Labels":
        if y.dtype.kind not in "iuf" or not len(y):
            return cls(np.asarray(pd.unique(y))[: _MOST_LABELS + 1], declared)
        low, high = y.min(), y.max()
        return cls(np.array([low, y[((y != low) & (y != high)).argmax()], high], dtype=y.dtype), declared)

    def merge(self, other: "Labels") -> "Labels":
        both = (self.values, other.values)
        numeric = all(values.dtype.kind in "biuf" for values in both)
        declared = self.declared if self.declared == other.declared else None
        return self.of(np.concatenate(both) if numeric else join_labels(*both), declared)

    def decide(self, any_real: bool) -> Coding:
        values = self.values
        if values.dtype.kind == "b":
            return Coding(True)
        if values.dtype.kind in "iuf":
            low, high = min(values.tolist(), default=0), max(values.tolist(), default=0)
            if low >= 0 and high <= 1:
                return Coding()
            # Two whole numbers, such as 1 and 2 or -1 and 1, are codes.
            is_code = math.isfinite(low) and math.isfinite(high) and low == round(low) and high == round(high)
            if not (is_code and ((values == low) | (values == high)).all()) or (any_real and low == high):
                return Coding()
        labels = pd.unique(values).tolist()
        numeric = all(isinstance(label, numbers.Real) for label in labels)
        if numeric and len(labels) > 2:
            return Coding()
        if len(labels) == 1:
            raise InputError(f"y has only one class, {labels[0]!r}. Both outcomes are needed.")
        if len(labels) > _MOST_LABELS:
            raise InputError(
                f"A binary y needs two labels, but it has over {_MOST_LABELS:,}: {listing(labels[:8])}."
            )
        if len(labels) != 2:
            raise InputError(
                f"A binary y needs two labels, but it has {len(labels)}: {listing(labels)}. "
                'For more, use family="multinomial".'
            )
        if numeric:
            return Coding(max(labels))
        if self.declared is not None:
            return Coding(max(labels, key=self.declared.index))
        return Coding(max(labels, key=lambda label: (str(label).casefold(), str(label))))


class Successes(NamedTuple):
    """Of a binomial outcome with trials."""

    several: bool  # Whether some row has more than one.
    several_trials: bool

    @classmethod
    def of(cls, y: NDArray[Any], trials: Floats) -> "Successes":
        return cls(bool((_numbers(y) > 1).any()), bool((trials > 1).any()))

    def merge(self, other: "Successes") -> "Successes":
        return Successes(self.several or other.several, self.several_trials or other.several_trials)

    def decide(self, any_real: bool) -> Coding:
        return Coding(may_be_shares=self.several_trials and not self.several)


class Times(NamedTuple):
    """Of a survival outcome."""

    first: float
    last: float
    codes: frozenset[float]  # Of the status, with -1 for all that are no small whole number.

    @classmethod
    def of(cls, time: NDArray[Any], status: NDArray[Any]) -> "Times":
        time, status = _numbers(time).astype(np.float64, copy=False), _numbers(status)
        codes = frozenset(code if code in range(10) else -1 for code in pd.unique(status)[:11].tolist())
        return cls(float(time.min(initial=np.inf)), float(time.max(initial=0)), codes)

    def merge(self, other: "Times") -> "Times":
        return Times(min(self.first, other.first), max(self.last, other.last), self.codes | other.codes)

    def decide(self, any_real: bool) -> Coding:
        return Coding(
            one_is_censored=2 in self.codes and self.codes <= {1, 2},
            several_events=-1 not in self.codes and not self.codes <= {0, 1},
            span=self.last - self.first,
        )


def tie_rounded(time: Floats, span: float) -> Floats:
    """The times, with those that differ only by rounding made equal.

    The tolerance follows each time's size, so the unit does not matter. It is capped by the span of all
    times, since timestamps are large and yet exact.
    """
    ordered = np.sort(time)
    gaps, size = ordered[1:] - ordered[:-1], np.abs(ordered[1:])
    if not (close := (gaps > 0) & (gaps <= _ROUNDING * size)).any():
        return time
    distinct = np.union1d(ordered[:-1][close], ordered[1:][close])
    size = np.abs(distinct)
    tolerance = np.maximum(_ROUNDING * np.minimum(size, span), _LAST_DIGITS * size)
    near = np.diff(distinct) <= tolerance[1:]
    whole = (distinct % 1 == 0) & (size < 2**53)
    starts = np.flatnonzero(np.append(True, ~near | (whole[1:] & whole[:-1])))
    ends = np.append(starts[1:], len(distinct))
    # A long chain of near neighbours is dense data, not one time.
    narrow = distinct[ends - 1] - distinct[starts] <= 2 * tolerance[ends - 1]
    tied = np.where(np.repeat(narrow, ends - starts), np.repeat(distinct[starts], ends - starts), distinct)
    moved = tied != distinct
    return _exchanged(time, distinct[moved], tied[moved])


def _exchanged(values: Floats, old: Floats, new: Floats) -> Floats:
    """`old` ascends. A table of the values' last bits rules out most of them at once."""
    keys, table = (values + 0.0).view(np.uint64) & 0xFFFF, np.zeros(0x10000, dtype=bool)
    table[(old + 0.0).view(np.uint64) & 0xFFFF] = True
    rows, values = np.flatnonzero(table[keys]), values.copy()
    places = np.minimum(np.searchsorted(old, values[rows]), len(old) - 1)
    found = old[places] == values[rows]
    values[rows[found]] = new[places[found]]
    return values
