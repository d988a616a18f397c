"""What a column holds: numbers, text, dates, or labels in a declared order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scorethin._base.errors import InputError
from scorethin._base.types import Floats

from .containers import as_series

Array = NDArray[Any]
Kind = Literal["number", "text", "category", "date"]

_NUMPY_TYPES = {"b": "bool", "i": "int64", "u": "uint64", "f": "float64"}
_NUMBER_OBJECTS = {"boolean", "integer", "floating", "mixed-integer-float", "decimal"}
_DATE_OBJECTS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
_EXACT_IN_FLOATS = 2.0**53


@dataclass(frozen=True)
class Column:
    """Numbers (booleans among them) in a NumPy array, or anything else as a Categorical."""

    kind: Kind
    values: Any
    missing: Array | None = None
    known_finite: bool = False

    @cached_property
    def factorized(self) -> tuple[Array, Any]:
        """Each row's code, and the labels in order of first appearance."""
        return pd.factorize(self.values)

    def as_series(self, name: str) -> "pd.Series[Any]":
        if self.kind == "category":
            return pd.Series(self.values.remove_unused_categories(), name=name)
        return pd.Series(np.asarray(self.values), name=name, copy=True)

    def as_vector(self) -> Array:
        """The values exactly, with NaN or None where they are missing."""
        if self.kind != "number":
            labels = np.asarray(self.values.categories, dtype=None if self.missing is None else object)
            vector: Array = (labels if self.missing is None else np.append(labels, [None]))[self.values.codes]
            return vector
        if self.missing is None:
            return np.asarray(self.values)
        if self.values.dtype.kind == "f":
            return self.as_floats()
        return np.where(self.missing, np.array(None), self.values.astype(object))

    def as_floats(self) -> Floats:
        """Of a column of numbers, with NaN where they are missing."""
        floats = np.require(self.values, np.float64, ["C", "A", "E"])
        return floats if self.missing is None else np.where(self.missing, np.nan, floats)


def read_column(name: str, values: object, what: str | None = None) -> Column:
    """`what` is how a message calls the values, if they are no column of a table."""
    what = what or f"Column {name!r}"
    series = as_series(values, what)
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        numbers = series.to_numpy()
        finite = dtype.kind != "f" or bool(np.isfinite(numbers).all())
        return Column("number", numbers, None if finite else _if_any(np.isnan(numbers)), finite)
    missing = series.isna().to_numpy(dtype=bool)
    if isinstance(dtype, pd.CategoricalDtype):
        return Column("category", series.array, _if_any(missing))
    if dtype.kind == "c":
        raise InputError(f"{what} holds complex numbers, not real numbers. Give its two parts separately.")
    if dtype.kind in _NUMPY_TYPES:
        return _spread(series[~missing].to_numpy(dtype=_NUMPY_TYPES[dtype.kind]), missing)
    try:
        present = series[~missing].to_numpy()
        if (inferred := pd.api.types.infer_dtype(present)) in _NUMBER_OBJECTS:
            return _spread(_from_objects(present, inferred), missing)
        codes, labels = pd.factorize(series)
    except (TypeError, OverflowError, NotImplementedError) as error:
        raise InputError(f"{what} must hold one number or label in each row ({error}).") from error
    return Column(
        "date" if inferred in _DATE_OBJECTS else "text",
        pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object)),
        _if_any(codes < 0),
    )


def _from_objects(objects: Array, inferred: str) -> Array:
    if inferred == "boolean":
        return objects.astype(bool)
    floats = objects.astype(np.float64)
    if np.abs(floats).max(initial=0) < _EXACT_IN_FLOATS:
        return floats.astype(np.int64) if inferred == "integer" else floats
    if inferred == "floating" or not np.isfinite(floats).all() or (floats % 1).any():
        return floats
    # Long identifiers, which floats would merge.
    whole = [int(number) for number in objects]
    fitting = (
        t for t in (np.int64, np.uint64) if np.iinfo(t).min <= min(whole) <= max(whole) <= np.iinfo(t).max
    )
    return np.array(whole, dtype=next(fitting, object))


def _spread(present: Array, missing: Array) -> Column:
    values = np.zeros(len(missing), dtype=present.dtype)
    values[~missing] = present
    # A nullable float column can hold NaN beside its own marker.
    return Column("number", values, _if_any(missing | pd.isna(values)))


def _if_any(mask: Array) -> Array | None:
    return mask if mask.any() else None


def declared_order(values: object) -> list[Any] | None:
    """The labels of a column in the order that its container declares, if it does."""
    if isinstance(values, np.ndarray | list):
        return None
    dtype = as_series(values, "y").dtype
    return dtype.categories.tolist() if isinstance(dtype, pd.CategoricalDtype) else None
