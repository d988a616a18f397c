"""Before the first step: read the data once, to check and standardise them."""

from functools import partial

from scorethin._base.errors import InputError
from scorethin._data.columns import Data, describe_columns
from scorethin._data.store import Dataset
from scorethin._data.summary import Summary, summarize
from scorethin._losses import Family


async def standardize(
    store: Dataset, names: tuple[str, ...], family: Family, intercept: bool, summary: Summary | None
) -> tuple[Data, Family]:
    """`summary` saves the pass, if it is known."""
    summary = summary or await store.total(partial(summarize, names=names), Summary.merge)
    if summary.n_rows < 2:
        raise InputError("There is only one row to fit.")
    family = family.adapt(summary, intercept)
    columns = describe_columns(
        summary, names, intercept=intercept, centred=intercept or not family.has_intercept
    )
    return Data(store.standardized(columns.standardization), summary, columns), family
