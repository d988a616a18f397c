"""Rows that stand in a table without being observations: totals, footnotes, a repeated header."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scorethin._base.errors import InputError

from ._cells import as_text, tidy

TOTAL_LABEL = re.compile(
    r"((grand |sub-?)?totals?|totale?|totaal|sum|summe|gesamt(ergebnis|summe)?|total g[eé]n[eé]ral):?",
    re.IGNORECASE,
)
_REMEDY = (
    "Pass --skip-footer with the number of rows to drop from the end (blank ones do not count), "
    "or --skip-footer 0 if it is data."
)


def check_last_row(columns: Sequence[NDArray[Any]], where: str) -> None:
    """Refuse a last row that is labelled as a total, or is a lone remark."""
    filled = [
        (column, text)
        for column in columns
        if column[-1] == column[-1] and (text := tidy(as_text(column[-1])))
    ]
    for column, text in filled:
        is_total = TOTAL_LABEL.fullmatch(text) and (column == column[-1]).sum() == 1
        is_remark = len(filled) == 1 and len(columns) > 1 and re.search(r"[^\W\d]{2}[: ]", text)
        if is_total or is_remark:
            kind = "totals row" if is_total else "footnote"
            raise InputError(f"The last row, {where}, looks like a {kind} ({text[:60]!r}). {_REMEDY}")


def check_last_row_is_no_sum(columns: Mapping[str, Any], where: str) -> None:
    """Refuse a totals row that has no label."""
    numeric = {name: v for name, v in columns.items() if v.dtype.kind in "if" and np.isfinite(v[-1])}
    sums = [name for name, values in numeric.items() if _ends_with_sum(values)]
    # One small column can end with its sum by chance.
    if sums and 2 * len(sums) >= len(numeric) and len(sums) * len(numeric[sums[0]]) >= 12:
        raise InputError(
            f"The last row, {where}, looks like a totals row: its {sums[0]!r} "
            f"({numeric[sums[0]][-1]:g}) is the sum of the rows above. {_REMEDY}"
        )


def check_header_is_not_repeated(
    columns: Sequence[NDArray[Any]], names: Sequence[str], lines: NDArray[np.int64], place: str
) -> None:
    named = [(column, name) for column, name in zip(columns, names, strict=True) if name]
    if len(named) < 2 or any(column.dtype != object for column, _ in named):
        return
    rows = np.flatnonzero(np.logical_and.reduce([column == name for column, name in named]))
    if rows.size:
        raise InputError(
            f"{place.title()} {lines[rows[0]]} repeats the column names, as when files are joined. Delete it."
        )


def _ends_with_sum(values: NDArray[Any]) -> bool:
    above = values[:-1]
    if np.count_nonzero(np.isfinite(above) & (above != 0)) < 3 or np.isinf(above).any():
        return False
    return bool(values[-1] != 0 and np.isclose(np.nansum(above), values[-1], rtol=1e-6, atol=0))
