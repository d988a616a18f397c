"""Turn a formula and data into the arrays that a fit needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from scorethin._base.errors import InputError

from .encoder import Encoder
from .evaluate import Evaluator
from .learning import read, survey_rows
from .matrix import Matrix
from .names import columns_of
from .table import Array, Missing, Rows, Table


@dataclass(frozen=True)
class ModelFrame:
    matrix: Matrix  # Without the intercept.
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    intercept: bool
    outcome: "pd.Series[Any] | pd.DataFrame"
    extras: dict[str, Array]
    rows: Array  # Positions in the data of the rows kept.
    n_dropped: int
    notes: tuple[str, ...]
    encoder: Encoder

    def columns_of(self, name: str) -> tuple[int, ...]:
        """The positions of a column or a term."""
        return columns_of(name, self.names, self.terms)


def build_frame(
    formula: str,
    data: object,
    *,
    extras: Mapping[str, object],
    missing: Missing,
    exclude: Sequence[str] = (),
) -> ModelFrame:
    """Learn the formula's levels and transforms from the complete rows of `data`, and encode them.

    Each of `extras` is a column's name, an array with a value for each row, or None. `.` leaves out
    the columns named there and in `exclude`.
    """
    parsed, rows = read(formula, data, extras, missing, exclude)
    return _frame(survey_rows(parsed, rows, whole=True).encoder(), rows)


def frame_with(
    encoder: Encoder, partition: object, extras: Mapping[str, object], missing: Missing
) -> ModelFrame:
    """Encode one partition, which may be empty, with an encoder learnt from all of them."""
    return _frame(encoder, Rows(Table(partition), encoder.required_columns, extras, missing))


def _frame(encoder: Encoder, rows: Rows) -> ModelFrame:
    outcome = [Evaluator(v, rows, encoder.states).column().as_series(v.label) for v in encoder.outcome]
    extras = rows.extras()
    if encoder.offsets:
        if "offset" in extras:
            raise InputError("The offset is given twice. Use offset() in the formula or offset=, not both.")
        extras["offset"] = encoder.offset_of(rows)
    return ModelFrame(
        matrix=encoder.matrix_of(rows),
        names=encoder.names,
        terms=encoder.terms,
        intercept=encoder.intercept,
        outcome=outcome[0] if len(outcome) == 1 else pd.concat(outcome, axis=1),
        extras=extras,
        rows=rows.positions,
        n_dropped=rows.n_dropped,
        notes=encoder.notes,
        encoder=encoder,
    )
