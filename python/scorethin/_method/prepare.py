"""Before the first step: read the data once, to check and standardise them."""

from functools import partial

from scorethin._base.errors import InputError
from scorethin._base.notes import Notes
from scorethin._data.columns import Columns, Data, describe_columns
from scorethin._data.store import Store
from scorethin._data.summary import Summary, summarize
from scorethin._losses import Family


async def standardize(
    store: Store,
    names: tuple[str, ...],
    summary: Summary | None,
    family: Family,
    intercept: bool,
    literal: bool,
    columns: Columns | None = None,
) -> tuple[Data, Family, Notes]:
    """`summary` saves the pass, if it is known. `columns` are those of the same X with another outcome."""
    task, notes = partial(summarize, names=names), Notes()
    summary = summary or await store.total(task, Summary.merge)
    if summary.n_rows < 2:
        raise InputError("There is only one row to fit.")
    family = family.adapt(summary, intercept)
    if not family.any_real:  # Such a y is for the lasso alone.
        store, known, notes = await family.arranged(store, summary, literal)
        columns = columns if known is summary else None  # The rows may now have other weights.
        summary = known or await store.total(task, Summary.merge)
    columns = columns or describe_columns(
        summary, names, intercept=intercept, centred=intercept or not family.has_intercept
    )
    return Data(store.standardized(columns.standardization), summary, columns), family, notes
