"""X, y and the vectors beside them, checked and with unusable rows dropped from all together."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import InputError
from .._types import Booleans, Floats, Integers, Matrix, positions_of
from .arrays import Table, as_floats, as_vector, describe_row, is_sparse

if TYPE_CHECKING:
    from .._families import Family
    from .._families.base import Encoded

_LABELS = ("clusters", "strata")
_SCAN_VALUES = 2**20


@dataclass(frozen=True)
class Rows:
    """Rows ready for the core. Every weight is positive."""

    x: Matrix
    y: Floats  # With trials, the share of successes. For Cox, the time.
    event: Booleans | None = None
    weights: Floats | None = None  # Times the trials.
    trials: Floats | None = None
    offset: Floats | None = None  # Plus the log of the exposure.
    clusters: Integers | None = None  # Numbered in order of first appearance.
    strata: Integers | None = None
    variance: Floats | None = None  # Of y as it was given, like the noise.
    noise: Floats | None = None
    first_row: int = 0  # How many rows the partitions before this one hold.


@dataclass(frozen=True)
class Sample:
    """Rows, with what is needed to speak of them in the caller's terms."""

    rows: Rows
    event_label: Any  # Of a binary outcome given as labels.
    cluster_labels: NDArray[Any] | None
    used: Integers | None  # Positions in the input, if some rows are left out.
    n_missing: int
    n_weightless: int
    locate: Callable[[int], str]


class Usable(NamedTuple):
    """The rows that a fit can use, before their outcome is encoded."""

    x: Matrix
    outcome: dict[str, NDArray[Any]]
    vectors: dict[str, NDArray[Any]]
    used: Integers | None
    n_missing: int
    n_weightless: int
    locate: Callable[[int], str]


def read_sample(
    table: Table,
    y: Any,
    per_row: Mapping[str, Any],
    family: "Family",
    missing: str,
    locate: Callable[[int], str] = describe_row,
) -> Sample:
    """Check all but the values of X, which its first read does. `locate` names a row of the input."""
    usable = usable_rows(table, y, per_row, family, missing, locate)
    return as_sample(usable, family.encode(usable.outcome, y, usable.vectors.get("trials"), usable.locate))


def usable_rows(
    table: Table,
    y: Any,
    per_row: Mapping[str, Any],
    family: "Family",
    missing: str,
    locate: Callable[[int], str],
) -> Usable:
    x, count = table.matrix, table.matrix.shape[0]
    outcome = family.outcome_columns(y)
    vectors = {**outcome, **{name: read_vector(name, value, count) for name, value in per_row.items()}}
    for name, vector in vectors.items():
        if len(vector) != count:
            raise InputError(f"{name} has {len(vector)} rows, but X has {count}.")

    weightless = np.zeros(count, dtype=np.bool_)
    for name in ("weights", "trials"):
        if name in vectors:
            weightless |= vectors[name] == 0
    unusable = weightless | _find_missing(x, vectors, weightless, missing, locate)
    used, name_row = None, locate
    if unusable.any():
        used = positions = positions_of(~unusable)
        x, vectors = x[used], {name: vector[used] for name, vector in vectors.items()}

        def name_row(row: int) -> str:
            return locate(int(positions[row]))

    check_ranges({name: vectors[name] for name in per_row if name not in _LABELS}, name_row)
    family.check_vectors(per_row.keys())
    n_weightless = int(np.count_nonzero(weightless))
    n_missing = count - x.shape[0] - n_weightless
    outcome = {name: vectors.pop(name) for name in outcome}
    return Usable(x, outcome, vectors, used, n_missing, n_weightless, name_row)


def as_sample(usable: Usable, encoded: "Encoded") -> Sample:
    x, _, vectors, used, n_missing, n_weightless, locate = usable
    trials = vectors.get("trials")
    clusters, cluster_labels = pd.factorize(vectors["clusters"]) if "clusters" in vectors else (None, None)
    rows = Rows(
        x=x,
        y=encoded.y,
        event=encoded.event,
        weights=_combine(np.multiply, vectors.get("weights"), trials),
        trials=trials,
        offset=_combine(
            np.add, vectors.get("offset"), np.log(vectors["exposure"]) if "exposure" in vectors else None
        ),
        clusters=None if clusters is None else clusters.astype(np.int64, copy=False),
        strata=pd.factorize(vectors["strata"])[0].astype(np.int64) if "strata" in vectors else None,
        variance=vectors.get("variance"),
        noise=vectors.get("noise"),
    )
    return Sample(rows, encoded.event_label, cluster_labels, used, n_missing, n_weightless, locate)


def read_vector(name: str, value: Any, count: int) -> NDArray[Any]:
    if name in _LABELS:
        return as_vector(value, name)
    if name != "noise" and isinstance(value, int | float | np.number):
        value = np.full(count, value)
    return as_floats(as_vector(value, name), name)


def _combine(operation: np.ufunc, first: Floats | None, second: Floats | None) -> Floats | None:
    if first is None or second is None:
        return second if first is None else first
    combined: Floats = operation(first, second)
    return combined


def _find_missing(
    x: Matrix,
    vectors: Mapping[str, NDArray[Any]],
    ignored: Booleans,
    missing: str,
    locate: Callable[[int], str],
) -> Booleans:
    found = np.zeros_like(ignored)
    for name, vector in vectors.items():
        absent = np.isnan(vector) if vector.dtype.kind == "f" else pd.isna(vector)
        if missing == "raise" and absent.any() and (absent := absent & ~ignored).any():
            raise InputError(
                f"{name} is missing in {locate(int(absent.argmax()))}. "
                'Pass missing="drop" to leave such rows out.'
            )
        found |= absent
    if missing == "drop":
        for rows, _, values in _non_finite_cells(x):
            found[rows[np.isnan(values)]] = True
    return found


def check_ranges(vectors: Mapping[str, Floats], locate: Callable[[int], str]) -> None:
    for name, vector in vectors.items():
        valid, rule = np.isfinite(vector), "be finite"
        if valid.all() and name in ("weights", "trials", "variance"):
            valid, rule = vector >= 0, "not be negative"
        elif valid.all() and name == "exposure":
            valid, rule = vector > 0, "be positive"
        if not valid.all():
            row = int(valid.argmin())
            raise InputError(f"{name} must {rule}, but is {vector[row]:g} in {locate(row)}.")


def _non_finite_cells(x: Any) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp], Floats]]:
    """Rows, columns and values, a block at a time so that nothing has the size of X."""
    if is_sparse(x):
        stored = np.flatnonzero(~np.isfinite(x.data))
        yield np.searchsorted(x.indptr, stored, side="right") - 1, x.indices[stored], x.data[stored]
        return
    step = max(1, _SCAN_VALUES // max(1, x.shape[1]))
    for start in range(0, x.shape[0], step):
        block = x[start : start + step]
        if not (finite := np.isfinite(block)).all():
            rows, columns = np.nonzero(~finite)
            yield rows + start, columns, block[rows, columns]


def first_non_finite(x: Matrix) -> tuple[int, int, float] | None:
    """The row, column and value of the first NaN or infinity."""
    cells = (
        (int(rows[0]), int(columns[0]), float(values[0]))
        for rows, columns, values in _non_finite_cells(x)
        if len(rows)
    )
    return next(cells, None)


def explain_non_finite(
    x: Matrix, names: tuple[str, ...], column: int, locate: Callable[[int], str]
) -> InputError:
    """The reason why a column's variance came out as NaN or infinity."""
    if (cell := first_non_finite(x)) is None:
        return InputError(f"Column {names[column]!r} is too large to square. Rescale it.")
    place = f"{locate(cell[0])}, column {names[cell[1]]!r}"
    if np.isnan(cell[2]):
        return InputError(f'X is missing in {place}. Pass missing="drop" to leave such rows out.')
    return InputError(f"X is infinite in {place}. Correct or remove that value.")
