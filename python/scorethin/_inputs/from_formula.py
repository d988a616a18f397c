"""From a formula and a table to a source, in memory or in partitions."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from scorethin._base.notes import Note, Rank
from scorethin._losses import Family
from scorethin._tables.arrays import as_table
from scorethin._tables.lazy import collected

from .options import Options
from .source import Source, StoredTable, checked_sample, formula_intercept, from_sample, is_dask


def from_formula(
    formula: str, data: Any, per_row: Mapping[str, Any], family: Family, options: Options
) -> Source:
    per_row = collected({"data": data, **per_row})
    data = per_row.pop("data")
    if isinstance(data, str | os.PathLike | StoredTable) or any(map(is_dask, (data, *per_row.values()))):
        from .partitioned.formula import partitioned_formula

        return partitioned_formula(formula, data, per_row, family, options)
    from scorethin._tables.formula import build_frame

    frame = build_frame(
        formula, data, extras=per_row, missing="drop" if options.missing == "drop" else "raise"
    )
    encoder, rows = frame.encoder, frame.rows
    table = as_table(frame.matrix)._replace(names=encoder.names, named=True)
    options = replace(
        options, intercept=formula_intercept(encoder.intercept, family, options), missing="raise"
    )
    sample = checked_sample(
        table, frame.outcome, frame.extras, family, options, lambda row: f"row {rows.positions[row]}"
    )
    return replace(
        from_sample(table, sample, per_row, family, options),
        n_missing=rows.n_dropped,
        missing_in=rows.n_missing,
        remarks=(*sample.notes, *(Note(Rank.READING, text) for text in encoder.notes)),
        formula=formula,
        terms=encoder.terms,
        encoder=encoder.to_state(),
    )
