"""From a path to a table: whole, or in partitions if it is large. pyarrow loads on first use."""

import os
from collections.abc import Collection
from contextlib import suppress

from scorethin._base.errors import InputError
from scorethin._base.machine import memory_bytes
from scorethin._tables.files import ReadOptions, Table, Usage, naming

# A whole read holds the table and the model matrix, and sometimes a copy.
_MEMORY_SHARE = 6


def usage_of(formula: str, roles: Collection[str], exclude: Collection[str] = ()) -> Usage:
    from scorethin._tables.formula import mentions

    columns, subtracted = mentions(formula, roles)
    return Usage(columns, {*subtracted, *exclude} - set(roles), "\n".join([formula, *roles]))


def streamable_format(path: str) -> str | None:
    """The format, if it is Parquet or uncompressed text that can be read again."""
    from scorethin._tables.files.read import open_source

    with suppress(InputError):  # The reader says why.
        source, file_format = open_source(path, ReadOptions(), stream=True)
        if source is None or (file_format in ("parquet", "csv") and not source.is_packed):
            return file_format
    return None


def needs_streaming(path: str) -> bool:
    from pyarrow import parquet

    if (file_format := streamable_format(path)) is None or not os.path.isfile(path):
        return file_format is not None
    size = os.path.getsize(path)
    if file_format == "parquet":
        with suppress(OSError, ValueError):
            layout = parquet.read_metadata(path)
            size = max(size, 8 * layout.num_rows * layout.num_columns)
    return size > memory_bytes() // _MEMORY_SHARE


def open_table(path: str, options: ReadOptions, usage: Usage, *, stream: bool, shared: bool = False) -> Table:
    """A streamed table holds only the columns in use. `shared` says that a cluster will read it."""
    from scorethin._tables.files.read import open_source, read_whole

    if not stream:
        return read_whole(path, options, usage)
    from .partitioned.delimited import stream_delimited
    from .partitioned.parquet import stream_parquet

    with naming(path):
        source, file_format = open_source(path, options, stream=True)
        if source is not None and file_format in ("csv", "tsv"):
            return stream_delimited(path, source, options, usage, shared=shared)
        if source is not None and (file_format != "parquet" or source.is_packed):
            raise InputError("Only CSV and uncompressed Parquet are read in pieces. Unpack or convert it.")
    return stream_parquet(path, options, usage)
