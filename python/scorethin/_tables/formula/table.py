"""Read columns from pandas, polars or a mapping, and find the complete rows."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scorethin._base.errors import InputError

from .names import suggest

Array = NDArray[Any]
Kind = Literal["number", "text", "category", "date"]
Missing = Literal["drop", "raise"]

_NUMPY_TYPE_OF_OBJECTS = {
    "boolean": "bool",
    "integer": "int64",
    "floating": "float64",
    "mixed-integer-float": "float64",
    "decimal": "float64",
}
_DATE_OBJECTS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}


@dataclass(frozen=True)
class Column:
    """Numbers (booleans among them) in a NumPy array, or anything else as a Categorical."""

    kind: Kind
    values: Any
    missing: Array | None = None

    def as_series(self, name: str) -> "pd.Series[Any]":
        if self.kind == "category":
            return pd.Series(self.values.remove_unused_categories(), name=name)
        return pd.Series(np.asarray(self.values), name=name, copy=True)


def read_column(name: str, series: "pd.Series[Any]") -> Column:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        values = series.to_numpy()
        return Column("number", values, _if_any(np.isnan(values)) if dtype.kind == "f" else None)
    if isinstance(dtype, pd.CategoricalDtype):
        return Column("category", series.array, _if_any(series.isna().to_numpy()))
    if dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers. Give its real and imaginary parts.")
    if dtype.kind in "biuf":
        target = {"b": "bool", "i": "int64", "u": "uint64", "f": "float64"}[dtype.kind]
        return _read_nullable(series, target)
    try:
        inferred = pd.api.types.infer_dtype(series.dropna().to_numpy())
        if inferred in _NUMPY_TYPE_OF_OBJECTS:
            return _read_nullable(series, _NUMPY_TYPE_OF_OBJECTS[inferred])
        codes, labels = pd.factorize(series)
    except (TypeError, OverflowError, NotImplementedError) as error:
        raise InputError(f"Column {name!r} must hold one number or label in each row ({error}).") from error
    return Column(
        "date" if inferred in _DATE_OBJECTS else "text",
        pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object)),
        _if_any(codes < 0),
    )


def _read_nullable(series: "pd.Series[Any]", target: str) -> Column:
    missing = series.isna().to_numpy(dtype=bool)
    values = np.zeros(len(series), dtype=target)
    values[~missing] = series[~missing].to_numpy(dtype=target)
    # A nullable float column can hold NaN beside its own marker.
    return Column("number", values, _if_any(missing | np.isnan(values)))


def _if_any(mask: Array) -> Array | None:
    return mask if mask.any() else None


def _is_polars(data: object, *classes: str) -> bool:
    return any(c.__module__.startswith("polars.") and c.__name__ in classes for c in type(data).__mro__)


def _from_polars(series: Any) -> "pd.Series[Any]":
    """Convert through NumPy, because `to_pandas` needs pyarrow."""
    if series.dtype.is_nested():
        raise InputError(f"Column {series.name!r} must hold one number or label in each row.")
    if type(series.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(series.to_numpy(), categories=series.dtype.categories.to_list()))
    if series.dtype.is_integer() and series.null_count():
        # Going through floats would merge long identifiers.
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy()))
    converted: pd.Series[Any] = pd.Series(series.to_numpy(), copy=False)
    return converted


def _to_series(name: str, values: Any) -> "pd.Series[Any]":
    if isinstance(values, pd.Series):
        return values
    if _is_polars(values, "Series"):
        return _from_polars(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if not isinstance(values, pd.api.extensions.ExtensionArray | np.ma.MaskedArray):
        # NumPy would turn a list of labels and NaN into text, "nan" included.
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(f"{name!r} must have one value for each row, but its shape is {values.shape}.")
    series: pd.Series[Any] = pd.Series(values, copy=False)
    return series


class Table:
    """The user's data. A column is converted when it is first asked for."""

    def __init__(self, data: Any) -> None:
        if _is_polars(data, "LazyFrame"):
            data = data.collect()
        self._index: pd.Index[Any] | None = None
        if isinstance(data, pd.DataFrame):
            keys, self.n_rows, self._index = list(data.columns), len(data), data.index
        elif _is_polars(data, "DataFrame"):
            keys, self.n_rows = data.columns, data.height
        elif isinstance(data, Mapping):
            keys = list(data)
            self.n_rows = len(_to_series(str(keys[0]), data[keys[0]])) if keys else 0
        else:
            raise InputError(
                "data must be a pandas or polars DataFrame, or a mapping of names to columns, "
                f"not {type(data).__name__}."
            )
        self._data = data
        self._columns: dict[str, Column] = {}
        self.names = {str(key): key for key in keys}
        if len(self.names) < len(keys):
            repeated = Counter(map(str, keys)).most_common(1)[0][0]
            raise InputError(f"The data has more than one column named {repeated!r}. Rename them.")

    def column(self, name: str) -> Column:
        if name not in self._columns:
            require_column(name, self.names)
            self._columns[name] = self.align(name, self._data[self.names[name]])
        return self._columns[name]

    def align(self, name: str, values: object) -> Column:
        """Read values that must match the table row for row."""
        series = _to_series(name, values)
        if len(series) != self.n_rows:
            raise InputError(f"{name!r} has {len(series)} values, but the data has {self.n_rows} rows.")
        if isinstance(values, pd.Series | pd.DataFrame):
            if self._index is None:
                self._index = series.index
            elif not self._index.equals(series.index):
                raise InputError(
                    f"The index of {name!r} differs from the data's. Align them, or pass "
                    ".to_numpy() if the rows are already in the same order."
                )
        return read_column(name, series)


def require_column(name: str, names: Mapping[str, object]) -> None:
    if name not in names:
        raise InputError(f"The data has no column {name!r}. {suggest(name, names)}")


class Rows:
    """The rows of a table that have a value in each of the given columns and extras."""

    def __init__(
        self,
        table: Table,
        names: Iterable[str],
        extras: Mapping[str, object],
        missing: Missing,
        remedy: str = 'Fill it in, or pass missing="drop".',
    ) -> None:
        if missing not in ("drop", "raise"):
            raise InputError(f'missing must be "drop" or "raise", not {missing!r}.')
        self.table = table
        self._extras = {
            role: table.column(given) if isinstance(given, str) else table.align(role, given)
            for role, given in extras.items()
            if given is not None
        }
        columns = [(name, table.column(name)) for name in names]
        for role, column in self._extras.items():
            columns.append((given if isinstance(given := extras[role], str) else role, column))
        incomplete = np.zeros(table.n_rows, dtype=bool)
        self.n_missing: Counter[str] = Counter()
        for name, column in columns:
            if column.missing is None:
                continue
            if missing == "raise":
                raise InputError(
                    f"Column {name!r} has a missing value in row {column.missing.argmax()}. {remedy}"
                )
            incomplete |= column.missing
            self.n_missing[name] = int(column.missing.sum())
        self.positions = np.flatnonzero(~incomplete)
        self.n_dropped = table.n_rows - len(self.positions)

    def __len__(self) -> int:
        return len(self.positions)

    def column(self, name: str) -> Column:
        return self._complete(self.table.column(name))

    def extras(self) -> dict[str, Array]:
        return {role: np.array(self._complete(column).values) for role, column in self._extras.items()}

    def _complete(self, column: Column) -> Column:
        return Column(column.kind, column.values[self.positions]) if self.n_dropped else column

    def require_finite(self, values: Array, label: str) -> None:
        finite = np.isfinite(values)
        if not finite.all():
            first = tuple(np.argwhere(~finite)[0])
            raise InputError(
                f"The term {label!r} is {values[first]} in row {self.positions[first[0]]}. "
                "Every value must be finite: change the term, or leave the row out."
            )
