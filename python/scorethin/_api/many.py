"""`fit_many`: many outcomes on one X."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from scorethin import _core
from scorethin._base.batches import attempts, run
from scorethin._base.checks import flag
from scorethin._base.errors import InputError, ScorethinError
from scorethin._base.streams import Stream, generator
from scorethin._data.part import Part
from scorethin._data.per_row import read_vector
from scorethin._data.store import ManyOutcomes
from scorethin._data.summary import summarize, with_outcome
from scorethin._inputs.declarations import FitOptions
from scorethin._inputs.options import Options, read_options
from scorethin._inputs.sample import as_sample, usable_rows
from scorethin._inputs.source import from_sample
from scorethin._losses import Family, read_family
from scorethin._losses.outcomes import Encoded
from scorethin._losses.panels import absorbing
from scorethin._results.result import Result
from scorethin._tables.absorbed import absorbed_among
from scorethin._tables.arrays import Table, as_table, as_vector, describe_row
from scorethin._tables.containers import as_frame, check_indexes, has_masks
from scorethin._tables.lazy import any_dask, collected

from .analysis import OfColumns, analyse

_SIDE_BY_SIDE = 48  # Outcomes that share a read of X.
_SIDE_BY_SIDE_ROWS = 2**22  # Their rows together, which bounds the memory they hold.
_CACHED_VALUES = 2**19  # An X this small stays in cache, so sharing its reads gains nothing.


def fit_many(
    X: Any, Y: Any, *, progress: bool = True, client: Any = None, **options: Unpack[FitOptions]
) -> list[Result | ScorethinError]:
    """`fit` for each column of Y, with independent noise, sharing the work on X.

    Entry k of the list is the result for column k, or the error that it raised. Each result records a
    seed of its own, with which `fit` repeats it. `client` is a dask.distributed client to spread the
    outcomes over. The progress bar shows on a terminal or in a notebook.
    """
    from tqdm.auto import tqdm

    checked, per_row = read_options(options)
    family = read_family(checked.family, checked.shape, checked.reference)
    if not family.independent_rows:
        raise InputError(
            "A Cox outcome has two columns, so fit_many cannot take it. Call fit for each outcome."
        )
    if checked.noise_given:
        raise InputError("Each outcome needs noise of its own, so fit_many takes a seed instead of noise.")
    if any_dask(inputs := {"X": X, "Y": Y, **per_row}):
        raise InputError(
            "fit_many needs its data in memory. Call compute() on them, or call fit for each outcome."
        )
    index = check_indexes(per_row := collected(inputs))
    table = as_table(per_row.pop("X"))
    outcomes = _columns_of(per_row.pop("Y"), table.matrix.shape[0])
    seeds = generator(checked.seed, Stream.OUTCOME_SEEDS).integers(2**48, size=len(outcomes)).tolist()
    common = _Common(table, per_row, family, checked, partial(describe_row, index=index))
    jobs = list(zip(outcomes, seeds, strict=True))
    results: list[Result | ScorethinError] = []
    with tqdm(total=len(jobs), unit="outcome", disable=None if flag("progress", progress) else True) as bar:
        for batch in _batches(common, jobs) if client is None else _batches_on(client, common, jobs):
            results += batch
            bar.update(len(batch))
    return results


def _columns_of(outcomes: Any, count: int) -> list[Any]:
    if isinstance(outcomes, pd.DataFrame):  # Its labels may repeat.
        columns = [column for _, column in outcomes.items()]
    elif (frame := as_frame(outcomes)) is not None:
        columns = list(map(frame.column, frame.names("Y").values()))
    elif np.ndim(outcomes) == 2:
        columns = list((np.ma.array(outcomes) if has_masks(outcomes) else np.asarray(outcomes)).T)
    else:
        raise InputError(
            "Y must have a row for each row of X and a column for each outcome. For one outcome, use fit."
        )
    for length in {len(column) for column in columns} - {count}:
        raise InputError(f"Y has {length} rows, but X has {count}.")
    return columns


@dataclass(frozen=True)
class _Common:
    table: Table
    per_row: Mapping[str, Any]
    family: Family
    options: Options
    locate: Callable[[int], str]


def _batches(common: _Common, jobs: Sequence[tuple[Any, int]]) -> Iterator[list[Result | ScorethinError]]:
    table, per_row, family, options = common.table, common.per_row, common.family, common.options
    if absorbed := absorbed_among(per_row).values():
        absorbing(family)
    # Reading all but the outcome first makes a fault in the shared inputs one error, raised at once.
    shared = {name: own for name, own in per_row.items() if name not in absorbed}
    usable = usable_rows(
        table, np.zeros(table.matrix.shape[0]), shared, family, options.missing, common.locate
    )
    rows, (count, width) = as_sample(usable, Encoded(usable.outcome["y"])).rows, usable.x.shape
    if not count:
        raise InputError("No rows are left to fit.")
    design = _core.Design(rows.x, options.n_threads)
    columns = summarize(Part(rows, design, usable.locate), table.names)
    known: dict[Hashable, Any] = {}
    of_columns: list[OfColumns] = []
    used = slice(None) if usable.used is None else usable.used
    sizes = [
        read_vector(name, per_row.get(name, 1.0), table.matrix.shape[0]) for name in ("exposure", "trials")
    ]
    unexposed = np.flatnonzero((sizes[0] == 0) | (sizes[1] == 0))

    async def fit_one(y: Any, seed: int) -> Result:
        own_options, whole = replace(options, seed=seed), family.outcome_columns(y)["y"]
        values = np.ascontiguousarray(as_vector(whole[used], "y"))
        # If its rows differ from the others', nothing can be shared.
        if absorbed or pd.isna(values).any() or (whole[unexposed] != 0).any():
            own = usable_rows(table, y, per_row, family, options.missing, common.locate)
            if not own.x.shape[0]:
                raise InputError("No rows are left: each has a missing value or weight 0.")
            sample = as_sample(own, family.encode(own.outcome, y, own.vectors.get("trials"), own.locate))
            return run(analyse(from_sample(table, sample, per_row, family, own_options)))
        sample = as_sample(usable, family.encode({"y": values}, y, rows.trials, usable.locate))
        source = from_sample(table, sample, per_row, family, own_options)
        part = Part(sample.rows, design, usable.locate, source.data.n_clusters, common=known)
        return await analyse(
            replace(source, data=ManyOutcomes(part), summary=with_outcome(columns, part)), of_columns
        )

    size = max(1, min(_SIDE_BY_SIDE, _SIDE_BY_SIDE_ROWS // count)) if count * width > _CACHED_VALUES else 1
    size = math.ceil(len(jobs) / math.ceil(len(jobs) / size)) if jobs else 1  # No batch is left nearly empty.
    for first in range(0, len(jobs), size):
        found = run(attempts(fit_one(*job) for job in jobs[first : first + size]))
        # An error's frames hold the outcome's rows.
        yield [each if isinstance(each, Result) else each.with_traceback(None) for each in found]


def _fit_share(common: _Common, jobs: Sequence[tuple[Any, int]]) -> list[Result | ScorethinError]:
    return [result for batch in _batches(common, jobs) for result in batch]


def _batches_on(
    client: Any, common: _Common, jobs: Sequence[tuple[Any, int]]
) -> Iterator[list[Result | ScorethinError]]:
    """X goes to each worker once. Dask supplies the parallelism, so each task takes one thread."""
    if not all(hasattr(client, name) for name in ("scatter", "submit", "nthreads")):
        raise InputError(f"client must be a dask.distributed Client, not {type(client).__name__}.")
    size = max(1, min(2 * _SIDE_BY_SIDE, len(jobs) // max(1, 2 * sum(client.nthreads().values()))))
    sent = client.scatter(
        replace(common, options=replace(common.options, n_threads=1)), broadcast=True, hash=False
    )
    futures = [
        client.submit(partial(_fit_share, jobs=jobs[k : k + size]), sent, pure=False)
        for k in range(0, len(jobs), size)
    ]
    for future in futures:
        yield future.result()
