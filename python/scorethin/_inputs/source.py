"""From the arguments of a public function to a data set, with what a result must say about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from scorethin import _core
from scorethin._base.errors import InputError
from scorethin._base.notes import Note, Notes, Rank
from scorethin._data.store import Dataset, InMemory, Part
from scorethin._data.summary import Summary
from scorethin._losses import Family
from scorethin._tables.arrays import Table, as_table, check_indexes, describe_row

from .options import Options
from .sample import Sample, read_sample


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
    remarks: Notes = ()  # From reading a formula or a file.
    formula: str | None = None
    terms: dict[str, tuple[int, ...]] | None = None
    encoder: dict[str, Any] | None = None
    summary: Summary | None = None  # If reading the data has already found it.

    @property
    def notes(self) -> Notes:
        dropped = {"with missing values": self.n_missing, "of weight 0": self.n_weightless}
        texts = [f"{count:,} row(s) {why} were dropped." for why, count in dropped.items() if count]
        return (*self.remarks, *(Note(Rank.CHANGED, text) for text in texts))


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
    return table, checked_sample(table, y, per_row, family, options, partial(describe_row, index=index))


def checked_sample(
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


def formula_intercept(in_formula: bool, family: Family, options: Options) -> bool:
    if in_formula and not options.intercept and family.has_intercept:
        raise InputError(
            'Factors are coded for the intercept that the formula has. Write "- 1" in it to remove that.'
        )
    return in_formula
