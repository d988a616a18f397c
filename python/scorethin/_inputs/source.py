"""From the arguments of a public function to a data set, with what a result must say about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from numpy.typing import NDArray

from scorethin import _core
from scorethin._base.errors import InputError
from scorethin._base.notes import Note, Notes, Rank
from scorethin._data.part import Part
from scorethin._data.store import InMemory, Store
from scorethin._data.summary import Summary
from scorethin._losses import Family
from scorethin._tables.arrays import Table, as_table, describe_row
from scorethin._tables.containers import check_indexes
from scorethin._tables.lazy import collected
from scorethin._tables.lazy import is_dask as is_dask

from .absorbed import absorb
from .count_tables import counts_as_weights
from .lost_rows import missing_note
from .options import Options
from .sample import Sample, read_sample


@dataclass(frozen=True)
class Source:
    data: Store
    options: Options
    family: Family
    names: tuple[str, ...]
    named: bool  # Whether the caller named the columns.
    n_used: int
    n_missing: int
    n_weightless: int
    event_label: Any
    offsets: dict[str, str | None]  # "offset" or "exposure" if given, with its column if it was named.
    remarks: Notes = ()  # From reading a formula or a file.
    formula: str | None = None
    terms: dict[str, tuple[int, ...]] | None = None
    encoder: dict[str, Any] | None = None
    summary: Summary | None = None  # If reading the data has already found it.
    missing_in: Mapping[str, int] = field(default_factory=dict)  # How many values each column lacks.
    cluster_labels: NDArray[Any] | None = None
    absorbed: dict[str, int] | None = None  # The number of levels of each factor whose effects are.
    absorbed_columns: Sequence[int] = ()  # The positions of those that the effects explain whole.
    n_idle: int = 0  # Rows that they fit exactly.

    def __post_init__(self) -> None:
        if self.n_used == 1 and self.n_missing:
            raise InputError(f"There is only one row to fit. {self.notes[0].text}")

    @property
    def notes(self) -> Notes:
        notes = []
        if self.n_missing:
            notes.append(missing_note(self.n_missing, self.n_used, self.missing_in, self.formula, self.terms))
        if self.n_weightless:
            what = "weight or exposure" if "exposure" in self.offsets else "weight"
            what = "frequency or " * ("frequency" in self.options.given) + what
            notes.append(Note(Rank.CHANGED, f"{self.n_weightless:,} row(s) of {what} 0 were dropped."))
        return (*notes, *self.remarks)


def offsets_in(per_row: Mapping[str, Any]) -> dict[str, str | None]:
    given = {name: per_row[name] for name in ("offset", "exposure") if name in per_row}
    return {name: value if isinstance(value, str) else None for name, value in given.items()}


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
    inputs = collected({"X": x, "y": y, **per_row})
    locate = partial(describe_row, index=check_indexes(inputs))
    table, y = as_table(inputs.pop("X")), inputs.pop("y")
    return table, checked_sample(table, y, inputs, family, options, locate)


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
    source = Source(
        data=InMemory(part),
        options=options,
        family=family if family.classes is sample.classes else replace(family, classes=sample.classes),
        names=table.names,
        named=table.named,
        n_used=len(sample.rows.y),
        n_missing=sample.n_missing,
        missing_in=sample.missing_in,
        remarks=sample.notes + (() if family.any_real else counts_as_weights(sample.rows)),
        n_weightless=sample.n_weightless,
        event_label=sample.event_label,
        offsets=offsets_in(per_row),
        cluster_labels=sample.cluster_labels,
        n_idle=sample.n_idle,
    )
    if sample.rows.factors is None:
        return source
    found = absorb(part, family, table.names, options)
    return replace(
        source,
        data=InMemory(found.part),
        family=found.family,
        summary=found.summary,
        absorbed=sample.rows.factors.levels,
        absorbed_columns=found.columns,
        remarks=source.remarks + found.notes,
    )


def formula_intercept(in_formula: bool, family: Family, options: Options) -> bool:
    if in_formula and not options.intercept and family.has_intercept:
        raise InputError(
            'Factors are coded for the intercept that the formula has. Write "- 1" in it to remove that.'
        )
    return in_formula
