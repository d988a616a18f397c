"""`days()`: a date, time or duration as a number."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from scorethin._tables.columns import Array

_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AP]M)?", re.IGNORECASE)
_DURATION = re.compile(r"-?\d+ days?\b|P\d+[DW]|PT\d")
# The day cannot be taken for the month if the year comes first, or the month is a word.
_CLEAR_DATE = re.compile(r"\d{4}[-/.]\d|(?=.*\d{4})(?:\d\d?\W*)?[A-Za-z]{3}")
_EPOCH = datetime.date(1970, 1, 1)


def days(x: Any, origin: Any = None) -> Array:
    """Days, with their fraction, since `origin`: by default 1970-01-01 UTC, or midnight for a time."""
    counts, are_dates = _count(x)
    if origin is not None:
        start, from_dates = _count(origin)
        counts, are_dates = counts - start, are_dates | from_dates
    if len(are_dates) > 1:
        raise ValueError("it mixes dates with times of day or durations.")
    return counts


def _count(values: Any) -> tuple[Array, set[bool]]:
    """The days, and whether the values are dates."""
    index = pd.Index(np.ravel(values)).infer_objects()
    if isinstance(index, pd.DatetimeIndex):
        return _in_days((index.tz_convert(None) if index.tz else index).to_numpy()), {True}
    if isinstance(index, pd.TimedeltaIndex):
        return _in_days(index.to_numpy()), {False}
    codes, labels = index.factorize()
    moments = [_moment(label).to_numpy() for label in labels]
    return np.array([_in_days(moment) for moment in moments])[codes], {m.dtype.kind == "M" for m in moments}


def _moment(value: Any) -> Any:
    """A Timestamp for a date, and a Timedelta for a time of day or a duration."""
    match value.strip() if isinstance(value, str) else value:
        case str(text) if _CLOCK.fullmatch(text):
            return pd.Timestamp(f"{_EPOCH} {text}") - pd.Timestamp(_EPOCH)
        case str(text) if _DURATION.match(text):
            return pd.Timedelta(text)
        case str(text) if _CLEAR_DATE.match(text):
            return pd.Timestamp(text)
        case datetime.date() | np.datetime64():
            return pd.Timestamp(value)
        case pd.Period():
            return value.start_time
        case datetime.time():
            clock = datetime.datetime.combine(_EPOCH, value.replace(tzinfo=None)) - pd.Timestamp(_EPOCH)
            return pd.Timedelta(clock - (value.utcoffset() or datetime.timedelta()))
        case datetime.timedelta() | np.timedelta64():
            return pd.Timedelta(value)
    raise ValueError(
        f"{value!r} is not a date, time or duration that can be read in only one way. Write dates "
        "as 2021-12-31, or convert the column with pandas.to_datetime."
    )


def _in_days(moments: Any) -> Any:
    # Whole days and their fraction apart, so that the unit which a library stores changes no digit.
    per_day = np.timedelta64(1, "D") // np.array(1, f"m8[{np.datetime_data(moments.dtype)[0]}]")
    whole, rest = np.divmod(moments.astype(np.int64), per_day)
    return whole + rest / per_day
