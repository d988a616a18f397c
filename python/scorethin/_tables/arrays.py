"""NumPy, pandas, polars and SciPy containers as plain arrays, without copies where possible."""

import functools
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scorethin._base.checks import listing
from scorethin._base.errors import InputError
from scorethin._base.types import INTERCEPT, Floats, Matrix

_USE_FORMULA = "Use fit_formula, which codes factors, or convert it to numbers."


class Table(NamedTuple):
    matrix: Matrix
    names: tuple[str, ...]
    named: bool  # Whether the caller gave the names.


def _is_polars(value: object, *classes: str) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(value, tuple(getattr(polars, name) for name in classes))


def is_frame(value: object) -> bool:
    return isinstance(value, pd.DataFrame) or _is_polars(value, "DataFrame")


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


@functools.lru_cache(maxsize=8)
def default_names(width: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(width))


def as_table(x: Any) -> Table:
    """X in a form that the core can borrow: float32 or float64, dense or compressed by rows."""
    if _is_polars(x, "LazyFrame"):
        x = x.collect()
    if isinstance(x, pd.Series) or _is_polars(x, "Series"):
        x = x.to_frame(str(x.name or "x0"))
    if is_frame(x):
        matrix = _from_pandas(x) if isinstance(x, pd.DataFrame) else _from_polars(x)
        if not isinstance(x.columns, pd.RangeIndex) or not x.columns.equals(pd.RangeIndex(x.shape[1])):
            return Table(matrix, _checked_names(x.columns), True)
    else:
        matrix = _from_sparse(x) if is_sparse(x) else _from_dense(x)
    return Table(matrix, default_names(matrix.shape[1]), False)


def _checked_names(labels: Any) -> tuple[str, ...]:
    names = tuple(map(str, labels))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"X has more than one column named {listing(repeated)}. Rename them.")
    return names


def check_intercept_name(names: tuple[str, ...]) -> None:
    if INTERCEPT in names:
        raise InputError(
            f"X has a column named {INTERCEPT!r}, the name of the intercept that is added for you. "
            "Drop or rename it, or pass intercept=False and keep it."
        )


def _from_pandas(frame: pd.DataFrame) -> Matrix:
    dtypes = set(frame.dtypes)
    if dtypes and all(isinstance(d, pd.SparseDtype) and d.fill_value == 0 for d in dtypes):
        return _from_sparse(frame.sparse.to_coo())  # type: ignore[attr-defined]
    if dtypes in ({np.dtype(np.float64)}, {np.dtype(np.float32)}):
        return _from_dense(frame.to_numpy())
    matrix = np.empty(frame.shape, order="F")
    for j, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "Mm":
            raise InputError(f"Column {name!r} of X has the type {column.dtype.name}. {_USE_FORMULA}")
        matrix[:, j] = as_floats(as_vector(column, "X"), f"Column {name!r} of X", _USE_FORMULA)
    return matrix


def _from_polars(frame: Any) -> Matrix:
    polars = sys.modules["polars"]
    for name, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype == polars.Boolean):
            raise InputError(f"Column {name!r} of X has the type {dtype}. {_USE_FORMULA}")
    single = all(dtype == polars.Float32 for dtype in frame.dtypes)
    return _from_dense(frame.cast(polars.Float32 if single else polars.Float64).to_numpy())


def _from_sparse(x: Any) -> Matrix:
    if x.ndim != 2 or x.dtype.kind not in "biuf":
        raise InputError("A sparse X must have two dimensions and real values.")
    # A new wrapper, since checking the format caches flags on it and may recast its arrays.
    matrix: Any = sys.modules["scipy.sparse"].csr_array(x)
    if matrix.dtype not in (np.float32, np.float64):
        matrix = matrix.astype(np.float64)
    try:
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"The sparse X is malformed: {error}.") from None
    contiguous = all(part.flags.c_contiguous for part in (matrix.data, matrix.indices, matrix.indptr))
    if not (contiguous and matrix.has_canonical_format):
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix  # type: ignore[no-any-return]


def _to_array(value: Any, what: str) -> NDArray[Any]:
    if isinstance(value, np.ma.MaskedArray):
        kind = np.float64 if value.dtype.kind in "biuf" else object
        return np.where(np.ma.getmaskarray(value), np.nan, value.data.astype(kind))
    try:
        return np.asarray(value)
    except ValueError:
        raise InputError(f"The rows of {what} differ in length.") from None


def _from_dense(x: Any) -> Matrix:
    array = _to_array(x, "X")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise InputError(f"X must have two dimensions (rows and columns), not {array.ndim}.")
    if array.dtype not in (np.float32, np.float64):
        if array.dtype.kind in "biuf":
            return array.astype(np.float64)
        columns = [as_floats(array[:, j], f"Column 'x{j}' of X", _USE_FORMULA) for j in range(array.shape[1])]
        return np.array(columns).reshape(array.shape[::-1]).T
    axes = zip(array.strides, array.shape, strict=True)
    has_lines = any(stride == array.itemsize and length > 1 for stride, length in axes)
    whole_steps = all(stride % array.itemsize == 0 for stride in array.strides)
    return array if has_lines and whole_steps and array.flags.aligned else array.copy()


def as_vector(value: Any, what: str) -> NDArray[Any]:
    """One value for each row, of any type. Missing values are NaN or None."""
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series | pd.Index) and not isinstance(value.dtype, np.dtype):
        numeric = pd.api.types.is_numeric_dtype(value.dtype)
        # Large nullable integers may be labels, so they become floats only to hold NaN.
        if value.hasnans:
            return np.asarray(value.to_numpy(np.float64 if numeric else object, na_value=np.nan))
        return np.asarray(value.to_numpy())
    if isinstance(value, str):
        raise InputError(f"{what} is the name {value!r}. Pass the values, or use fit_formula.")
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value[:1000]):
        value = np.array(value, dtype=object)  # Otherwise NumPy turns NaN into the text "nan".
    array = _to_array(value.to_numpy() if _is_polars(value, "Series", "DataFrame") else value, what)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{what} must have one value for each row, but its shape is {array.shape}.")
    return array


def as_floats(
    vector: NDArray[Any],
    what: str,
    remedy: str = "Convert it to numbers.",
    locate: Callable[[int], str] = "row {}".format,
) -> Floats:
    if vector.dtype.kind in "biuf":
        return np.require(vector, np.float64, ["C", "A", "E"])
    if vector.dtype.kind not in "OUST":
        raise InputError(f"{what} has the type {vector.dtype}, not real numbers. {remedy}")
    floats = np.full(len(vector), np.nan)
    culprits = []
    for row in np.flatnonzero(~pd.isna(vector.astype(object))):
        try:
            floats[row] = float(vector[row])
        except (TypeError, ValueError):
            culprits = [row]
            break
        if isinstance(vector[row], str | bytes) and not culprits:
            culprits = [row]  # Blamed only if no stray word turns up.
    for row in culprits:
        value = vector[row].item() if isinstance(vector[row], np.generic) else vector[row]
        raise InputError(f"{what} holds {value!r} in {locate(int(row))}, which is not a number. {remedy}")
    return floats


def check_indexes(inputs: Mapping[str, object]) -> "pd.Index[Any] | None":
    """The index that the pandas inputs share, if there are any."""
    first = None
    for name, value in inputs.items():
        if not isinstance(value, pd.Series | pd.DataFrame):
            continue
        first = first or (name, value.index)
        if len(value) == len(first[1]) and not value.index.equals(first[1]):
            raise InputError(
                f"{first[0]} and {name} have different pandas indexes, so their rows may not match. "
                "Align them, or pass .to_numpy() to match rows by position."
            )
    return first[1] if first else None


def describe_row(position: int, index: "pd.Index[Any] | None" = None) -> str:
    label = position if index is None else index[position : position + 1].tolist()[0]
    return f"row {position}" if label == position else f"row {position} (index {label!r})"
