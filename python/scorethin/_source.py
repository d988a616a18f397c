"""From the arguments of a public function to a data set, with what a result must say about it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from . import _core
from ._data import Dataset, InMemory, Part
from ._errors import InputError
from ._families import Family
from ._inputs import Sample, Table, as_table, check_indexes, describe_row, read_sample
from ._options import Options
from ._problem import Problem, prepare
from ._summary import Summary


@dataclass(frozen=True)
class Source:
    data: Dataset
    options: Options
    family: Family
    names: tuple[str, ...]
    named: bool  # Whether the caller named the columns.
    n_missing: int
    n_weightless: int
    event_label: Any
    offsets: dict[str, str | None]  # "offset" or "exposure" if given, with its column if it was named.
    notes: list[str] = field(default_factory=list)
    formula: str | None = None
    terms: dict[str, tuple[int, ...]] | None = None
    encoder: dict[str, Any] | None = None
    summary: Summary | None = None  # If reading the data has already found it.

    def problem(self, summary: Summary | None = None) -> Problem:
        notes = list(self.notes)
        if self.n_missing:
            notes.append(f"{self.n_missing:,} row(s) with missing values were dropped.")
        if self.n_weightless:
            notes.append(f"{self.n_weightless:,} row(s) of weight 0 were dropped.")
        summary = summary or self.summary
        return prepare(self.data, self.names, self.terms, self.family, self.options, notes, summary)


def offsets_in(per_row: Mapping[str, Any]) -> dict[str, str | None]:
    given = {name: per_row[name] for name in ("offset", "exposure") if name in per_row}
    return {name: value if isinstance(value, str) else None for name, value in given.items()}


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__")


class StoredTable:
    """A table in files, which is read a partition at a time."""


def read_arrays(
    x: Any, y: Any, per_row: Mapping[str, Any], family: Family, options: Options
) -> tuple[Table, Sample]:
    for name, value in {"X": x, "y": y, **per_row}.items():
        if is_dask(value):
            raise InputError(
                f"{name} is a Dask collection, but this function needs all rows in memory. Pass "
                f"{name}.compute() if they fit there, or use fit or lasso, which take partitions."
            )
    index, table = check_indexes({"X": x, "y": y, **per_row}), as_table(x)
    return table, _read(table, y, per_row, family, options, partial(describe_row, index=index))


def _read(
    table: Table,
    y: Any,
    per_row: Mapping[str, Any],
    family: Family,
    options: Options,
    locate: Callable[[int], str],
) -> Sample:
    if not table.matrix.shape[0]:
        raise InputError("X has no rows.")
    sample = read_sample(table, y, per_row, family, options.missing, locate)
    if not len(sample.rows.y):
        raise InputError("No rows are left: each has a missing value or weight 0.")
    return sample


def from_sample(
    table: Table, sample: Sample, per_row: Mapping[str, Any], family: Family, options: Options
) -> Source:
    n_clusters = 0 if sample.cluster_labels is None else len(sample.cluster_labels)
    part = Part(sample.rows, _core.Design(sample.rows.x, options.n_threads), sample.locate, n_clusters)
    return Source(
        data=InMemory(part),
        options=options,
        family=family,
        names=table.names,
        named=table.named,
        n_missing=sample.n_missing,
        n_weightless=sample.n_weightless,
        event_label=sample.event_label,
        offsets=offsets_in(per_row),
    )


def from_arrays(x: Any, y: Any, per_row: Mapping[str, Any], family: Family, options: Options) -> Source:
    # A copy of a memory map keeps its class, but has no file.
    if (isinstance(x, np.memmap) and x.filename) or any(map(is_dask, (x, y, *per_row.values()))):
        from ._partitioned.arrays import partitioned_arrays

        return partitioned_arrays(x, y, per_row, family, options)
    return from_sample(*read_arrays(x, y, per_row, family, options), per_row, family, options)


def from_formula(
    formula: str, data: Any, per_row: Mapping[str, Any], family: Family, options: Options
) -> Source:
    if isinstance(data, str | os.PathLike | StoredTable) or any(map(is_dask, (data, *per_row.values()))):
        from ._partitioned.formula import partitioned_formula

        return partitioned_formula(formula, data, per_row, family, options)
    from ._formula import build_frame

    frame = build_frame(
        formula, data, extras=per_row, missing="drop" if options.missing == "drop" else "raise"
    )
    table = as_table(frame.matrix)._replace(names=frame.names, named=True)
    options = replace(options, intercept=formula_intercept(frame.intercept, family, options), missing="raise")
    sample = _read(table, frame.outcome, frame.extras, family, options, lambda row: f"row {frame.rows[row]}")
    return replace(
        from_sample(table, sample, per_row, family, options),
        n_missing=frame.n_dropped,
        notes=list(frame.notes),
        formula=formula,
        terms=frame.terms,
        encoder=frame.encoder.to_state(),
    )


def formula_intercept(in_formula: bool, family: Family, options: Options) -> bool:
    if in_formula and not options.intercept and family.has_intercept:
        raise InputError(
            'Factors are coded for the intercept that the formula has. Write "- 1" in it to remove that.'
        )
    return in_formula
