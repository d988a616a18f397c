"""`fit` on Dask collections and memory maps."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from scorethin._data.passes import Inputs, Passes
from scorethin._inputs.options import Options
from scorethin._inputs.sample import usable_rows
from scorethin._inputs.source import Source, is_dask
from scorethin._losses import Family
from scorethin._tables.arrays import as_table, check_indexes, describe_row

from .blocks import from_dask, from_memory, read_aligned, split_constants
from .census import Census, Loaded, refuse_unpartitionable, take_census
from .recipe import source_of


def _read(constants: Mapping[str, Any], family: Family, missing: str, inputs: Inputs) -> Loaded:
    per_row = {**inputs, **constants}
    x, y = per_row.pop("X"), per_row.pop("y")
    if not x.shape[0]:
        return Loaded(0)
    check_indexes(inputs)
    table = as_table(x)
    usable = usable_rows(table, y, per_row, family, missing, describe_row)
    return Loaded(x.shape[0], usable, y, table.names, table.named)


def partitioned_arrays(
    x: Any, y: Any, per_row: Mapping[str, Any], family: Family, options: Options
) -> Source:
    refuse_unpartitionable(family, per_row)
    vectors, constants = split_constants(per_row)
    reader = partial(_read, constants, family, options.missing)

    def read(passes: Passes) -> Source:
        census = passes.run(partial(take_census, reader, family, passes.kernel_threads), Census.merge)
        return source_of(passes, reader, census, per_row, family, options)

    blocks = from_dask("X", x) if is_dask(x) else from_memory(x)
    return read_aligned("X", blocks, {"y": y, **vectors}, options.n_threads, read)
