"""Opening the input: whole, or in partitions if it is large."""

import importlib.util
import os
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from scorethin._base.errors import InputError
from scorethin._base.machine import memory_bytes
from scorethin._tables.files import ReadOptions, Table, read_table

# A whole read holds the bytes, the table and the model matrix, and sometimes a copy.
_MEMORY_SHARE = 6
_NOT_PLAIN_TEXT = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"<stata_dta>")


def files_of(path: str) -> list[str]:
    """What no output may replace."""
    return [str(file) for file in Path(path).rglob("*")] if os.path.isdir(path) else [path]


def needs_streaming(path: str) -> bool:
    if path == "-" or not os.path.isfile(path):
        return path != "-" and os.path.isdir(path)
    try:
        with open(path, "rb") as file:
            start = file.read(16)
        size = os.path.getsize(path)
    except OSError:
        return False  # The reader says why.
    if start.startswith(b"PAR1"):
        size = max(size, _decoded_size(path))
    return size > memory_bytes() // _MEMORY_SHARE and not start.startswith(_NOT_PLAIN_TEXT)


def _decoded_size(path: str) -> int:
    try:
        from pyarrow import parquet

        layout = parquet.read_metadata(path)
    except (ImportError, OSError, ValueError):
        return 0  # The reader says why.
    return int(8 * layout.num_rows * layout.num_columns)


def _require_dask(purpose: str, *modules: str) -> None:
    if not all(map(importlib.util.find_spec, ("dask", *modules))):
        raise InputError(f'{purpose} needs Dask. In the scorethin source folder, run: pip install ".[dask]"')


def connection(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    _require_dask("--scheduler", "distributed")
    from scorethin._data.scheduling import connect

    return connect(address)


def open_data(
    path: str,
    options: ReadOptions,
    columns: Collection[str] | None,
    exclude: Collection[str],
    *,
    stream: bool,
) -> Table:
    if not stream:
        return read_table(path, options, columns=columns, exclude=exclude)
    _require_dask("Streaming a folder or a large file", "pyarrow")
    from scorethin._inputs.partitioned import open_table

    data, notes = open_table(path, options, columns=columns, exclude=exclude)
    partitioned: Any = data  # It has a DataFrame's `columns` and `drop`.
    return Table(partitioned, notes)


def check_excluded(table: Table, names: Collection[str]) -> None:
    from scorethin._tables.formula.names import suggest

    for name in names:
        if name not in table.data.columns and name not in table.left_out:
            hint = "Put spaces between names." if "," in name else suggest(name, table.data.columns)
            raise InputError(f"--exclude names {name!r}, which is not a column. {hint}")


def prepared(table: Table, unused: set[str], dropped: set[str]) -> Any:
    """The data for a formula, which may subtract a column that the reader left out as empty or repeated."""
    data = table.data
    if absent := unused.intersection(table.left_out):
        data = data.reindex(columns=[*data.columns, *absent])
    return data.drop(columns=list(dropped)) if dropped else data
