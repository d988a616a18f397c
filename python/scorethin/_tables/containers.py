"""The one way in: any library's table as named columns, and any library's column as a pandas Series.

A Series from here keeps integers exact, marks what is null or masked, and is categorical if the
container declares an order of its labels.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scorethin._base.checks import listing
from scorethin._base.errors import InputError


def is_a(value: object, library: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in classes))


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def has_masks(value: Any) -> bool:
    """Whether it is a masked array, or a list of masked rows."""
    return any(map(np.ma.isMaskedArray, value if isinstance(value, list | tuple) else [value]))


def _is_mapping(value: object) -> bool:
    return isinstance(value, Mapping) and not is_sparse(value)  # One sparse format is a dict.


class Frame(NamedTuple):
    labels: Sequence[Any]
    n_rows: int
    column: Callable[[Any], Any]  # By label, in a container that `as_series` reads.

    def names(self, what: str) -> dict[str, Any]:
        """Each column's label, by its name."""
        names = {str(label): label for label in self.labels}
        if len(names) < len(self.labels):
            repeated = [name for name, count in Counter(map(str, self.labels)).items() if count > 1]
            raise InputError(f"{what} has more than one column named {listing(repeated)}. Rename them.")
        return names


def as_frame(data: Any) -> Frame | None:
    """None if the container has no named columns."""
    if isinstance(data, np.ndarray):
        fields = data.dtype.names
        return Frame(fields, len(data), data.__getitem__) if fields and data.ndim else None
    if is_a(data, "polars", "LazyFrame"):
        data = data.collect()
    if isinstance(data, pd.DataFrame) or is_a(data, "polars", "DataFrame"):
        return Frame(list(data.columns), len(data), data.__getitem__)
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        indexes = (data.schema.pandas_metadata or {}).get("index_columns", ())
        labels = [name for name in data.schema.names if name not in indexes]
        return Frame(labels, len(data), lambda name: _arrow_column(data, name))
    if _is_mapping(data):
        if not (labels := list(data)):
            return Frame((), 0, data.__getitem__)
        if _is_single(first := data[labels[0]]):
            raise InputError(
                f"A dict must map each name to a column, but {labels[0]!r} has the single value {first!r}. "
                "Pass the values of the rows as a list or an array."
            )
        return Frame(labels, len(as_series(first, repr(labels[0]))), data.__getitem__)
    return None


def as_record(value: Any) -> list[tuple[Any, Any]] | None:
    """The labels and values of a single labelled row. None for anything else."""
    if isinstance(value, pd.Series):
        return list(value.items())
    if _is_mapping(value):
        return list(value.items()) if all(_is_single(item) for item in value.values()) else None
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(zip(value._fields, value, strict=True))
    if isinstance(value, np.void | np.ndarray) and value.dtype.names and not value.ndim:
        return [(name, np.asanyarray(value[name])[()]) for name in value.dtype.names]
    return None


def _is_single(item: object) -> bool:
    return pd.api.types.is_scalar(item) or item is np.ma.masked


def as_series(values: Any, what: str) -> "pd.Series[Any]":
    """One column, which may also be a table or a matrix of one column. Its index means nothing."""
    if isinstance(values, pd.Series) and values.dtype == np.float64:
        return values  # A wide table has thousands, and they need nothing.
    if (frame := as_frame(values)) is not None:
        if len(frame.labels) != 1:
            raise _wrong_shape(what, (frame.n_rows, len(frame.labels)))
        return as_series(frame.column(frame.labels[0]), what)
    if is_a(values, "polars", "Series"):
        values = _from_polars(values, what)
    elif is_a(values, "pyarrow", "Array", "ChunkedArray"):
        values = _from_arrow(values, what)
    elif isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = _from_pandas(values, what)
    else:
        values = _from_numpy(values, what)
    # Naming the type stops pandas from guessing another.
    series: pd.Series[Any] = pd.Series(values, dtype=object if values.dtype == object else None, copy=False)
    return series


def native(array: Any) -> Any:
    """In this machine's byte order, the only one that pandas can hash."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _wrong_shape(what: str, shape: tuple[int, ...]) -> InputError:
    return InputError(f"{what} must have one value for each row, but its shape is {shape}.")


def _nested(what: str) -> InputError:
    return InputError(f"{what} must hold one number or label in each row.")


def _from_numpy(values: Any, what: str) -> Any:
    if isinstance(values, list | tuple):
        # As objects, or NumPy would turn NaN among labels into text, and integers beside it into floats.
        values = np.array([None if item is np.ma.masked else item for item in values], dtype=object)
    mask = np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
    array = native(np.asarray(values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise _wrong_shape(what, array.shape)
    return array if mask is None else _with_gaps(array, mask.ravel())


def _with_gaps(array: Any, missing: Any) -> Any:
    if array.dtype.kind in "iu":
        return pd.arrays.IntegerArray(array, missing)
    if array.dtype.kind == "b":
        return pd.arrays.BooleanArray(array, missing)
    if array.dtype.kind in "fMm":
        return np.where(missing, np.array("nan" if array.dtype.kind == "f" else "NaT", array.dtype), array)
    return np.where(missing, None, array.astype(object))


def _from_pandas(values: Any, what: str) -> Any:
    if isinstance(values.dtype, np.dtype):
        return native(values.to_numpy())
    array = getattr(values, "array", values)
    if isinstance(array.dtype, pd.ArrowDtype):
        return _from_arrow(array.__arrow_array__(), what)
    return np.asarray(array) if isinstance(array.dtype, pd.SparseDtype) else array


def _from_polars(series: Any, what: str) -> Any:
    """Through NumPy, because `to_pandas` needs pyarrow."""
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype.is_nested():
        raise _nested(what)
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list())
    if str(dtype) in ("Int128", "UInt128"):
        narrow = series.cast(polars.Int64, strict=False)
        if narrow.null_count() > series.null_count():
            return np.array(series.to_list(), dtype=object)
        series = narrow
    if dtype.is_integer() and series.null_count():
        return _with_gaps(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    return series.to_numpy()


def _arrow_column(table: Any, name: str) -> Any:
    # The order of a polars Categorical's dictionary is an accident of the rows.
    if any(key.startswith(b"_PL_CATEGORICAL") for key in table.schema.field(name).metadata or ()):
        return np.asarray(_from_arrow(table[name], repr(name)), dtype=object)
    return table[name]


def _from_arrow(column: Any, what: str) -> Any:
    arrow = sys.modules["pyarrow"]
    if arrow.types.is_nested(column.type):
        raise _nested(what)
    if arrow.types.is_dictionary(column.type):
        whole = column.combine_chunks() if isinstance(column, arrow.ChunkedArray) else column
        places, labels = pd.factorize(as_series(whole.dictionary, what))
        codes = np.append(places, -1)[whole.indices.cast("int64").fill_null(-1).to_numpy()]
        return pd.Categorical.from_codes(codes, labels)
    if arrow.types.is_integer(column.type) and column.null_count:
        return _with_gaps(np.asarray(column.fill_null(0)), np.asarray(column.is_null()))
    return _from_pandas(column.to_pandas(date_as_object=False), what)


def parts_of(inputs: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The inputs, with a dict of columns or a pair such as (time, event) taken apart."""
    for name, value in inputs.items():
        if _is_mapping(value) or (isinstance(value, tuple) and len(value) == 2):
            for key, part in value.items() if _is_mapping(value) else enumerate(value):
                yield f"{name}[{key!r}]", part
        else:
            yield name, value


def check_indexes(inputs: Mapping[str, object]) -> "pd.Index[Any] | None":
    """The index that the pandas inputs share, if there are any."""
    first = None
    for name, value in parts_of(inputs):
        if not isinstance(value, pd.Series | pd.DataFrame):
            continue
        first = first or (name, value.index)
        if len(value) == len(first[1]) and not value.index.equals(first[1]):
            raise InputError(
                f"{first[0]} and {name} have different pandas indexes, so their rows may not match. "
                "Align them, or pass .to_numpy() to match rows by position."
            )
    return first[1] if first else None
